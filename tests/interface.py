"""The public interface as lines of text. Run this to print them."""

import inspect
from dataclasses import fields, is_dataclass

import napari_subpixel as sp
from napari_subpixel.cli.parser import build_parser


def public_interface():
    for name in sp.__all__:
        thing = getattr(sp, name)
        if is_dataclass(thing):
            members = {field.name for field in fields(thing)} | set(dir(thing))
            yield from (f"{name} .{member}" for member in sorted(members) if member[0] != "_")
        elif callable(thing):
            for place, each in enumerate(inspect.signature(thing).parameters.values()):
                where = f" at {place}" * (each.kind is each.POSITIONAL_OR_KEYWORD)
                yield f"{name} {each.replace(annotation=each.empty)}{where}"
    for name, command in build_parser()._subparsers._group_actions[0].choices.items():
        for action in command._actions[1:]:
            yield from (
                f"subpixel {name} {flag}" for flag in action.option_strings or [action.metavar]
            )


if __name__ == "__main__":
    print(*public_interface(), sep="\n")

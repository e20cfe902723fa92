"""A panel's settings as a command and as Python, and a run of that command over a folder."""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any

from magicgui.widgets import FileEdit, PushButton
from qtpy.QtWidgets import QApplication

from .._steps import Steps
from ..io.images.reading import can_read, stem
from . import fields as inputs
from .panel import Outcome, Panel
from .runner import sentence

_MOST_FAILURES = 5


@dataclass(frozen=True)
class Recipe:
    """A job by its command's name and its function's. A path stands for the image in that file."""

    command: str
    function: str
    arguments: Mapping[str, Any]
    source: str | None
    ending: str = ".ome.tif"

    def words(self, source: Path, out: Path) -> list[str]:
        """Return the command's arguments."""
        words = [self.command, str(source), str(out)]
        for name, value in self.arguments.items():
            flag = name.replace("_", "-")
            if name == "z_axis":
                words.append("--no-depth" if value is False else "--depth")
            elif isinstance(value, bool):
                words.append(f"--{flag}" if value else f"--no-{flag}")
            elif name == "frames":
                first, last = value
                words += ["--frames", str(first or 0), "inf" if last is None else str(last)]
            else:
                words.append(f"--{flag}={value}")
        return words

    def _paths(self) -> tuple[Path, Path]:
        source = Path(self.source or "input.tif")
        return source, source.with_name(f"{stem(source)}_{self.command}{self.ending}")

    def as_command(self) -> str:
        """Return a line for this system's shell."""
        join: Any = subprocess.list2cmdline if os.name == "nt" else shlex.join
        return join(["subpixel", *self.words(*self._paths())])

    def as_python(self) -> str:
        """Return a script."""

        def spelt(name: str, value: Any) -> str:
            if name == "z_axis" and value is not False:
                return 'image.get_axis_num("z")'
            if not isinstance(value, Path):
                return repr(value)
            if value.suffix.lower() == ".onnx":
                return (
                    f"sp.run_onnx_model(image, {str(value)!r}, {self.arguments.get('factor', 2)})"
                )
            return repr(str(value)) if name == "calibration" else f"sp.open_image({str(value)!r})"

        source, out = self._paths()
        arguments = dict(self.arguments)
        masking = ", mask_clouds=True" if arguments.pop("mask_clouds", False) else ""
        given = "".join(f", {name}={spelt(name, value)}" for name, value in arguments.items())
        save = "write_localizations" if self.ending == ".csv" else "save_image"
        return (
            f"import napari_subpixel as sp\n\nimage = sp.open_image({str(source)!r}{masking})\n"
            f"result = sp.{self.function}(image{given})\nsp.{save}(result, {str(out)!r})\n"
        )


def changed(settings: Any, *left_out: str) -> dict[str, Any]:
    """Return the fields of settings that are not at their defaults."""
    pairs = ((f.name, f.default, getattr(settings, f.name)) for f in fields(settings))
    return {
        name: value
        for name, default, value in pairs
        if name not in left_out and (default is MISSING or value != default)
    }


def file_of(layer: Any) -> Path:
    """Return the file that a layer shows."""
    if not layer.source.path:
        raise ValueError(f"A command needs {layer.name} as a file; save it, and open that.")
    return Path(layer.source.path)


def repeat_inputs(panel: Panel, recipe: Callable[[], Recipe]) -> Any:
    """Return the buttons that copy a panel's recipe, and run it over a folder."""

    def copy(spell: Callable[[Recipe], str]) -> None:
        try:
            QApplication.clipboard().setText(text := spell(recipe()))
            panel.say(f"Copied:\n{text}")
        except (ValueError, TypeError) as error:
            panel.fail(sentence(error))

    command, python = (PushButton(text=f"Copy {n}", name=n) for n in ("command", "Python"))
    command.clicked.connect(lambda: copy(Recipe.as_command))
    python.clicked.connect(lambda: copy(Recipe.as_python))
    folder = FileEdit(label="Folder", mode="d", name="folder")
    tip = "Results go into a new folder within it. Those that exist are kept."
    run = panel.button("Run on each file", lambda: _over(folder.value, recipe()), tip)
    run.name, run.label = "run", ""
    buttons = inputs.group(
        command, python, layout="horizontal", labels=False, name="copy", label=""
    )
    return inputs.group(buttons, folder, run)


def _over(folder: Path, recipe: Recipe) -> Steps[Outcome]:
    if folder == Path() or not folder.is_dir():
        raise ValueError("Choose the folder that holds the files.")
    results = folder / f"subpixel-{recipe.command}"
    sources = [p for p in sorted(folder.iterdir()) if p.suffix and p.name[0] != "." and can_read(p)]
    if not sources:
        raise ValueError(f"{folder} holds no image that can be read.")
    stems, done, kept, notes = [stem(each) for each in sources], 0, 0, []
    for number, (source, name) in enumerate(zip(sources, stems, strict=True)):
        out = results / f"{name if stems.count(name) == 1 else source.name}{recipe.ending}"
        if out.exists():
            kept += 1
            continue
        said = yield from _ran(recipe.words(source, out), number / len(sources))
        done += out.exists()
        notes += [f"{source.name}: {line}" for line in said]
    lines = [f"Wrote {done} of {len(sources)} results to {results}"]
    if kept:
        lines.append(f"{kept} were there already, and were kept.")
    more = [f"… and {len(notes) - _MOST_FAILURES} more"] if len(notes) > _MOST_FAILURES else []
    return Outcome("\n".join(lines + notes[:_MOST_FAILURES] + more))


def _ran(words: list[str], share: float) -> Steps[list[str]]:
    """Run the command in a process of its own, and return its errors and warnings."""
    command = [sys.executable, "-m", "napari_subpixel", *words]
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log) as process:
            try:
                while process.poll() is None:
                    yield share
                    time.sleep(0.05)
            finally:
                process.kill()
        log.seek(0)
        lines = log.read().splitlines()
    said = [line.partition("subpixel: ")[2] for line in lines if "subpixel: " in line]
    return said or (lines[-1:] or ["it failed"] if process.returncode else [])

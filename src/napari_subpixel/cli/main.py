"""Parse a command, run it, and turn every expected failure into one line."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from importlib import import_module
from typing import Any

from .parser import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    # A console or a pipe on Windows may have no σ or ×.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    options = vars(build_parser().parse_args(arguments))
    module, function = options.pop("handler").split(".")
    try:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
            if address := options.pop("scheduler", None):
                stack.enter_context(_client(address))
            with _without_collecting() if arguments is None else nullcontext():
                handler = getattr(import_module(f".{module}", __package__), function)
            handler(**options)
    except (ValueError, TypeError, OSError, MemoryError) as error:
        _say(f"error: {str(error) or 'out of memory; lower --tile-size or --factor'}")
        return 1
    except KeyboardInterrupt:
        _say("stopped; the same command resumes from what was finished")
        return 130
    return 0


@contextmanager
def _without_collecting() -> Iterator[None]:
    """What is imported stays to the end, so searching it for garbage would only take time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def _say(message: str) -> None:
    print("subpixel:", *message.split(), file=sys.stderr)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs dask's distributed: pip install distributed") from None
    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise OSError(f"No scheduler answers at {address}; check --scheduler.") from error

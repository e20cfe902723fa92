"""Watch the compiler, and share its work with a second process.

numba compiles one kernel at a time in each process, but processes share what they leave on disk.
"""

import gc
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from dask.system import CPU_COUNT
from numba.core import event

from .._steps import Steps

_PACKAGE = __name__.partition(".")[0]
_POLL_SECONDS = 0.05


class _Compilations(event.Listener):
    """Counts our compilations under way; loading a kernel from disk is not one."""

    def __init__(self) -> None:
        self.count, self._lock = 0, threading.Lock()
        self._was_collecting = False
        #: Whether one of them is being, or was, compiled for the disk.
        self.can_keep = False

    def on_start(self, compilation: Any) -> None:
        if _is_ours(compilation):
            self.can_keep |= compilation.data["dispatcher"].stats.cache_path is not None
            self.begin()

    def on_end(self, compilation: Any) -> None:
        if _is_ours(compilation):
            self.end()

    def begin(self) -> None:
        """The compiler makes millions of objects, so the search for garbage waits for its end."""
        with self._lock:
            if not self.count:
                self._was_collecting = gc.isenabled()
                gc.disable()
            self.count += 1

    def end(self) -> None:
        with self._lock:
            self.count -= 1
            if not self.count and self._was_collecting:
                gc.enable()


def _is_ours(compilation: Any) -> bool:
    return str(compilation.data["dispatcher"].py_func.__module__).partition(".")[0] == _PACKAGE


_compilations = _Compilations()
event.register("numba:compile", _compilations)


def is_compiling() -> bool:
    """Tell whether some thread is waiting for the compiler."""
    return _compilations.count > 0


def side_by_side(first: Callable[[], None], second: Callable[[], None]) -> Steps[None]:
    """Call `first`. If that needs the compiler, have another process call `second` meanwhile.

    Both are functions of a module that only call kernels. If the other process cannot help,
    nothing is lost but time: its kernels are then compiled here when they are needed.
    """
    helper = None
    with ThreadPoolExecutor(1, "subpixel-compiler") as pool, ExitStack() as stack:
        here = pool.submit(first)
        is_worth_trying = CPU_COUNT > 1
        while wait([here], _POLL_SECONDS).not_done:
            if is_worth_trying and is_compiling() and _compilations.can_keep:
                helper, is_worth_trying = stack.enter_context(_calling(second)), False
            yield 0.0
        here.result()
        while helper and not _has_ended(helper):
            yield 0.0


@contextmanager
def _calling(function: Callable[[], None]) -> Iterator["subprocess.Popen[bytes] | None"]:
    """Call a function in a process that finds its modules where this one does."""
    # Its exit frees its memory sooner than a search for garbage would.
    script = (
        "import gc, os, sys; gc.disable(); sys.path[:] = sys.argv[1:]; "
        f"from {function.__module__} import {function.__name__} as call; call(); os._exit(0)"
    )
    command, quiet = [sys.executable, "-c", script, *map(str, sys.path)], subprocess.DEVNULL
    process = None
    # A frozen application's executable is the application, and no Python.
    if sys.executable and not getattr(sys, "frozen", False):
        with suppress(OSError):
            process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
    _compilations.begin()
    try:
        yield process
    finally:
        _compilations.end()
        if process:
            process.kill()
            process.wait()


def _has_ended(process: "subprocess.Popen[bytes]") -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(_POLL_SECONDS)
    return process.returncode is not None

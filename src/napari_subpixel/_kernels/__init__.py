"""How numba kernels are compiled, and how one pass is shared among cores.

Kernels release the GIL and run on ordinary threads. numba's own parallel mode is not used,
because its default backend aborts the process when two threads enter it at once.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, cached_property, update_wrapper
from itertools import chain, pairwise
from typing import Any, TypeVar

import numba
from dask.system import CPU_COUNT

from . import compiling  # noqa: F401 (it listens to the compiler from now on)

T = TypeVar("T")
R = TypeVar("R")
#: Below this many elements for each thread, waking it costs more than it saves.
_LEAST_SHARE = 100_000
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_ALWAYS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_cores = ContextVar("cores", default=1)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and keep the result on disk wherever a folder can be written."""
    options |= _ALWAYS
    options.setdefault("fastmath", _FAST_MATH)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a kernel's helper into its callers. With one caller, that is the quickest way."""
    return kernel(function, inline="always")


def nested(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a kernel that calls others or is called by them, with its sums in their order.

    numba optimises a callee again within each caller, and which copy runs depends on whether it
    was compiled or loaded. If they could round differently, so would a first and a second run.
    """
    return _Nested(function, options | {"fastmath": {"contract", "nsz"}})


class _Nested:
    """A kernel that is compiled for Python only if Python calls it.

    The code that unpacks Python's arguments is often larger than the kernel. A caller holds its own
    copy of each callee, so only what Python calls has to be kept on disk.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self.py_func, self._options = function, options

    @cached_property
    def _for_python(self) -> Any:
        return kernel(self.py_func, **self._options)

    @cached_property
    def _for_kernels(self) -> Any:
        options: dict[str, Any] = self._options | _ALWAYS | {"no_cpython_wrapper": True}
        return numba.njit(**options)(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        return self._for_kernels._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self._for_python(*arguments)


def leaf(function: Callable[..., Any]) -> Any:
    """Compile a nested kernel that allocates nothing, and so need not count references."""
    return nested(function, _nrt=False)


def cores() -> int:
    """Return how many threads the current task may keep busy."""
    return _cores.get()


@contextmanager
def using_cores(count: int) -> Iterator[None]:
    """Let the current task keep this many threads busy."""
    token = _cores.set(max(count, 1))
    try:
        yield
    finally:
        _cores.reset(token)


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, hence one pool for each process."""
    return ThreadPoolExecutor(CPU_COUNT, "subpixel-strip")


def in_strips(compiled: Any, count: int, elements: int, *arguments: Any) -> list[Any]:
    """Call ``compiled(*arguments, start, stop)`` on strips that cover ``range(count)``."""
    strips = max(1, min(cores(), count, elements // _LEAST_SHARE))
    edges = [count * i // strips for i in range(strips + 1)]
    others = [
        _helpers(os.getpid()).submit(compiled, *arguments, start, stop)
        for start, stop in pairwise(edges[1:])
    ]
    return [compiled(*arguments, 0, edges[1]), *(other.result() for other in others)]


def for_each(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return the function of each item, with the items shared among this task's cores."""

    def strip(start: int, stop: int) -> list[R]:
        with using_cores(1):
            return [function(item) for item in items[start:stop]]

    return list(chain.from_iterable(in_strips(strip, len(items), len(items) * _LEAST_SHARE)))

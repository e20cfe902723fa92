"""Let a cluster's workers read a job's input and write its tiles, where they see the same files."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from .arrays import LazyArray, Window, read


@dataclass(frozen=True)
class Reopenable(LazyArray):
    """A file's array that is sent as the way to open it again. `reopen` can be pickled."""

    reopen: Callable[[], Any]
    #: Tells whether a process sees the same file.
    is_seen: Callable[[], bool]
    token: str = field(default_factory=lambda: uuid4().hex)

    def __reduce__(self) -> Any:
        return LazyArray, (self.shape, self.dtype, _Opener(self.token, self.reopen))


@dataclass(frozen=True)
class _Opener:
    """Opens nothing until pixels are read, since the scheduler unpickles a task too."""

    token: str
    reopen: Callable[[], Any] = field(compare=False)

    def __call__(self, window: Window) -> np.ndarray:
        with _opening:
            array = _opened(self)
        return read(array, window)


_opening = threading.Lock()


@lru_cache(maxsize=4)
def _opened(opener: _Opener) -> Any:
    return opener.reopen()


def is_shared(client: Any, arrays: list[Any], folder: Path) -> bool:
    """Tell whether every worker sees these arrays' files, and can write into this very folder."""
    if client is None or not all(isinstance(each, Reopenable) for each in arrays):
        return False
    probe = folder.resolve() / f"plan-{uuid4().hex}"
    probe.touch()
    try:
        answers = client.run(_sees, [each.is_seen for each in arrays], probe)
    finally:
        probe.unlink()
    return bool(answers) and all(answers.values())


def _sees(checks: list[Callable[[], bool]], probe: Path) -> bool:
    return os.access(probe, os.W_OK) and all(check() for check in checks)

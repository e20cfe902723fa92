"""Lazy arrays for formats that give a plane at a time."""

from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path

import numpy as np

from ....chunks.arrays import LazyArray, Window
from ...errors import reading


def from_planes(
    path: Path,
    outer: Sequence[int],
    plane: Sequence[int],
    dtype: np.dtype,
    get: Callable[..., np.ndarray],
) -> LazyArray:
    """Return a view of the planes that `get` reads, given a plane's index and the window of it."""

    def fetch(window: Window) -> np.ndarray:
        block = np.empty([part.stop - part.start for part in window], dtype)
        places = product(*(range(part.start, part.stop) for part in window[: len(outer)]))
        with reading(path):
            for at, index in zip(np.ndindex(block.shape[: len(outer)]), places, strict=True):
                block[at] = get(index, window[len(outer) :])
        return block

    return LazyArray((*map(int, outer), *map(int, plane)), np.dtype(dtype), fetch)

"""Lazy arrays for formats that give a plane at a time, or whose pixels lie plainly in a file."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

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


def from_bytes(path: Path, dtype: Any, offset: int, shape: Sequence[int]) -> LazyArray:
    """Return a view of uncompressed pixels, in this machine's byte order."""
    stored, shape = np.dtype(dtype), tuple(map(int, shape))
    if offset + math.prod(shape) * stored.itemsize > path.stat().st_size:
        raise ValueError(f"it is cut off, or too short for the shape {shape} that it claims")

    def fetch(window: Window) -> np.ndarray:
        with reading(path):
            # A map that is dropped after each read keeps the file out of resident memory.
            block = np.memmap(path, stored, "r", offset, shape)[window]
            return np.array(block, stored.newbyteorder("="))

    return LazyArray(shape, stored.newbyteorder("="), fetch)

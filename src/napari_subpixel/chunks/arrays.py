"""Read windows from any kind of array, and describe arrays that are read on demand."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise, product
from typing import Any

import numpy as np

Window = tuple[slice, ...]


def read(array: Any, window: Window) -> np.ndarray:
    """Return a window's pixels, computed in this thread. A mask is kept."""
    block = array[window]
    return np.asanyarray(block.compute(scheduler="synchronous") if is_dask(block) else block)


def read_many(array: Any, windows: Sequence[Window]) -> list[np.ndarray]:
    """Return several windows, computing only once any chunk that they share."""
    if not is_dask(array):
        return [read(array, window) for window in windows]
    import dask

    return list(dask.compute(*(array[window] for window in windows), scheduler="synchronous"))


def is_dask(array: Any) -> bool:
    """Tell whether an array is dask's, without importing dask.array."""
    return hasattr(array, "__dask_graph__")


def float_type(array: Any) -> np.dtype:
    """Return the type of results: float64 for float64 input or wider, else float32."""
    return np.dtype("f8" if array.dtype.kind == "f" and array.dtype.itemsize >= 8 else "f4")


def whole(shape: Sequence[int]) -> Window:
    """Return the window that covers an array."""
    return tuple(slice(0, n) for n in shape)


def blocks_of(shape: Sequence[int], size: Sequence[int]) -> list[Window]:
    """Return windows of at most this size that cover an array, in the order of its pixels."""
    pairs = zip(shape, size, strict=True)
    return list(product(*([slice(i, min(i + k, n)) for i in range(0, n, k)] for n, k in pairs)))


@dataclass(frozen=True)
class LazyArray:
    """An array whose windows come from a function. Unlike dask's, it costs nothing per chunk."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Window], np.ndarray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        index = index if isinstance(index, tuple) else (index,)
        index += (slice(None),) * (self.ndim - len(index))
        picks = [range(n)[part] for n, part in zip(self.shape, index, strict=True)]
        spans = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        if all(spans):
            ends = [sorted((span[0], span[-1])) for span in spans]
            block = self.fetch(tuple(slice(first, last + 1) for first, last in ends))
        else:
            block = np.empty([len(span) for span in spans], self.dtype)
        return block[tuple(0 if isinstance(p, int) else slice(None, None, p.step) for p in picks)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)


def rearranged(array: Any, order: Sequence[int | None]) -> Any:
    """Return a view with these axes. None adds one of length 1; those left out are cut to one."""
    if list(order) == list(range(len(array.shape))):
        return array
    kept = [axis for axis in order if axis is not None]
    dropped = [axis for axis in range(len(array.shape)) if axis not in kept]

    def fetch(window: Window) -> np.ndarray:
        parts = dict(zip(order, window, strict=True))
        block = read(array, tuple(parts.get(a, slice(0, 1)) for a in range(len(array.shape))))
        return block.transpose(kept + dropped).reshape([s.stop - s.start for s in window])

    return LazyArray(tuple(1 if a is None else array.shape[a] for a in order), array.dtype, fetch)


def cropped(array: Any, region: Window) -> LazyArray:
    """Return a view of a window."""

    def fetch(window: Window) -> np.ndarray:
        pairs = zip(region, window, strict=True)
        return read(array, tuple(slice(r.start + w.start, r.start + w.stop) for r, w in pairs))

    return LazyArray(tuple(part.stop - part.start for part in region), array.dtype, fetch)


def channel_of(array: Any, channel: int, axis: int = 0) -> Any:
    """Return a view of one channel, without the channels' axis."""
    window = list(whole(array.shape))
    window[axis] = slice(channel, channel + 1)
    return rearranged(cropped(array, tuple(window)), [a for a in range(len(window)) if a != axis])


def cached(array: Any, chunks: Sequence[int], count: int) -> LazyArray:
    """Return a view of a plane that reads whole chunks, and keeps the last so many."""

    @lru_cache(maxsize=count)
    def chunk(*index: int) -> np.ndarray:
        parts = zip(index, chunks, array.shape, strict=True)
        return read(array, tuple(slice(i * n, min((i + 1) * n, end)) for i, n, end in parts))

    def fetch(window: Window) -> np.ndarray:
        rows, columns = (
            range(w.start // n, -(-w.stop // n)) for w, n in zip(window, chunks, strict=True)
        )

        def piece(*index: int) -> np.ndarray:
            parts = zip(window, index, chunks, strict=True)
            return chunk(*index)[
                tuple(slice(max(w.start - i * n, 0), w.stop - i * n) for w, i, n in parts)
            ]

        return np.block([[piece(i, j) for j in columns] for i in rows])

    return LazyArray(tuple(array.shape), array.dtype, fetch)


def mapped(array: Any, function: Callable[[np.ndarray], np.ndarray], dtype: Any) -> LazyArray:
    """Return a view through a function of each pixel."""
    return LazyArray(array.shape, np.dtype(dtype), lambda window: function(read(array, window)))


def stacked(arrays: Sequence[Any]) -> LazyArray:
    """Return a view of arrays of one shape along a new first axis."""
    dtype = np.result_type(*{array.dtype for array in arrays})

    def fetch(window: Window) -> np.ndarray:
        blocks = [read(array, window[1:]) for array in arrays[window[0]]]
        stack = np.ma.stack if any(map(np.ma.isMaskedArray, blocks)) else np.stack
        return stack(blocks).astype(dtype, copy=False)

    return LazyArray((len(arrays), *arrays[0].shape), dtype, fetch)


def joined(arrays: Sequence[Any]) -> LazyArray:
    """Return a view of arrays one after another along their first axis."""
    edges = list(accumulate((array.shape[0] for array in arrays), initial=0))

    def fetch(window: Window) -> np.ndarray:
        first, last = window[0].start, window[0].stop
        return np.concatenate(
            [
                read(
                    array, (slice(max(first, start) - start, min(last, stop) - start), *window[1:])
                )
                for array, (start, stop) in zip(arrays, pairwise(edges), strict=True)
                if start < last and stop > first
            ]
        )

    return LazyArray((edges[-1], *arrays[0].shape[1:]), arrays[0].dtype, fetch)


def as_dask(array: Any, chunks: Any = "auto") -> Any:
    """Return a dask array, wrapping any other kind without reading it."""
    import dask.array

    if is_dask(array):
        return array
    meta = np.empty((0,) * len(array.shape), array.dtype)
    return dask.array.from_array(array, chunks, name=False, asarray=False, fancy=False, meta=meta)

"""Add coarser levels to a stored array, each half the size of the one before."""

from pathlib import Path
from typing import Any

import numpy as np

from .._steps import Steps, at_once, stage
from ..detector.missing import encoded, with_nan
from .arrays import blocks_of
from .store import new_array, open_array
from .workers import Task, distribute

_CHUNK = 512
#: The coarsest level has no side longer than this.
_SMALLEST = 1024


def add_levels(store: Path, nodata: float | None, labels: bool) -> Steps[list[Any]]:
    """Write arrays 1, 2… beside array 0, and return them all."""
    levels, done = [open_array(store / "0", "r")], 0.0
    while max(levels[-1].shape[-2:]) > _SMALLEST:
        steps = _halve(levels[-1], store / str(len(levels)), nodata, labels)
        levels.append((yield from stage(steps, done, done := (3 + done) / 4)))
    return levels


def _halve(finer: Any, path: Path, nodata: float | None, labels: bool) -> Steps[Any]:
    shape = (*finer.shape[:-2], *(-(-n // 2) for n in finer.shape[-2:]))
    chunks = (1,) * (len(shape) - 2) + (_CHUNK, _CHUNK)
    coarser = new_array(path, shape, chunks, finer.dtype, finer.metadata.dimension_names)
    windows = blocks_of(shape, chunks)

    def prepare(number: int) -> Task[np.ndarray]:
        *outer, rows, columns = windows[number]
        block = finer[*outer, *(slice(2 * s.start, 2 * s.stop) for s in (rows, columns))]
        return at_once, (np.asarray, block[..., ::2, ::2]) if labels else (_means, block, nodata)

    def deliver(number: int, block: np.ndarray) -> None:
        coarser[windows[number]] = block

    yield from distribute(len(windows), prepare, deliver, locally=True)
    return coarser


def _means(block: np.ndarray, nodata: float | None) -> np.ndarray:
    """Average each 2 × 2 square's valid pixels."""
    odd = [(0, n % 2 * (axis >= block.ndim - 2)) for axis, n in enumerate(block.shape)]
    values = np.pad(with_nan(block, nodata), odd, "edge")
    valid = ~np.isnan(values)
    values[~valid] = 0
    sums, counts = (
        sum(each[..., i::2, j::2] for i in (0, 1) for j in (0, 1)) for each in (values, valid)
    )
    with np.errstate(invalid="ignore"):
        return encoded(np.divide(sums, counts), block.dtype, nodata)

"""The haze that reaches a block of a widefield stack from around it, or leaves it for good.

A block's solve mirrors the block at its sides, so light that leaves comes back, and the true
neighbours send none. Both errors are smooth. So a much wider part of the stack is first solved with
binned pixels. What the block's own operator makes of that solution, less what the wide one does, is
the error, and is added to the block's data. The wide solution is also the block's start.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from .._kernels.smoothing import smoothed
from .._steps import Steps
from ..detector.missing import enlarged
from ..optics.volume import Volume
from .solvers.bounded import Pixels

#: So many pixels along y and along x make one of the wide solve.
BINNING = 4
#: Its margin with no data, in binned pixels.
_MARGIN = 10

#: Solves binned pixels with this operator, and returns the solution.
WideSolver = Callable[[Pixels, Volume], Steps[np.ndarray]]


@dataclass(frozen=True)
class Haze:
    """Three stacks with the shape of a block and its margins."""

    #: What to add to the block's data.
    correction: np.ndarray
    #: The wide solution, and what the block's own operator makes of it.
    start: np.ndarray
    predicted: np.ndarray


def haze_around(
    pixels: Pixels,
    corner: tuple[int, ...],
    shape: tuple[int, ...],
    volume: Volume,
    solve: WideSolver,
) -> Steps[Haze]:
    """Return the haze of a block with its margins, which lies at `corner` in these wider pixels.

    Its sides are multiples of `BINNING`. It may reach beyond the pixels, and does so along z.
    """
    margins, block = [(-corner[0], shape[0] + corner[0] - len(pixels.data))], [slice(None)]
    for first, side, length in zip(corner[1:], shape[1:], pixels.data.shape[1:], strict=True):
        before = _MARGIN + -(-first // BINNING)
        needed = before + -(-(length - first) // BINNING) + _MARGIN
        total = fft.next_fast_len(max(needed, before + side // BINNING), real=True)
        margins.append((before * BINNING - first, (total - before) * BINNING + first - length))
        block.append(slice(before, before + side // BINNING))
    inside = (
        _binned(np.pad(np.ones((1, *pixels.data.shape[1:]), bool), [(0, 0), *margins[1:]])) == 1
    )
    wide = Pixels(
        _binned(np.pad(pixels.data, margins, "edge")),
        inside & (_binned(np.pad(pixels.known, margins)) > 0.5),
        _binned(np.pad(pixels.at_least, margins)) > 0.25,
    )
    binned = volume.binned(BINNING)
    solution = yield from solve(wide, binned)
    own = np.ascontiguousarray(solution[tuple(block)])
    predicted = binned.apply(own)
    correction = predicted - binned.apply(solution)[tuple(block)]
    return Haze(*(_unbinned(each) for each in (correction, own, predicted)))


def _binned(stack: np.ndarray) -> np.ndarray:
    planes, height, width = stack.shape
    rows = stack.reshape(planes, height // BINNING, BINNING, width).sum(2, dtype=np.float32)
    return rows.reshape(planes, -1, width // BINNING, BINNING).sum(3) / np.float32(BINNING**2)


def _unbinned(stack: np.ndarray) -> np.ndarray:
    return smoothed(enlarged(stack, BINNING), 0.55 * BINNING)

"""A frame's background: static structure, and a smooth surface that is fitted with the spots."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._kernels import nested
from .canvas import Canvas, row_of

#: The distance between the surface's knots, in PSF widths.
SPACING = 9
#: Spots hold part of any error in the background, so a plain step would fall short.
_STRIDE = 1.6
#: A step of under this many noise deviations anywhere ends the fit of the surface.
_SETTLED = 0.06


class Background(NamedTuple):
    """The level, and the bases of a quadratic spline whose knots lie too far apart for a spot."""

    level: np.ndarray
    top: np.ndarray
    down: np.ndarray
    left: np.ndarray
    across: np.ndarray
    #: The last step's largest change, in noise deviations. Setting it high resumes the fit.
    moved: np.ndarray


def background_at(level: np.ndarray, spacing: float) -> Background:
    """Return a background that starts at this level, which it changes in place."""
    rows, columns = (_basis(n, max(spacing, 8)) for n in level.shape)
    return Background(level, *rows, *columns, np.array([np.inf]))


@lru_cache(maxsize=16)
def _basis(length: int, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's first knot, and the shares of that one and the next two."""
    first, t = np.divmod(np.linspace(0, max(round(length / spacing), 1) - 1e-6, length), 1)
    shares = np.column_stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2])
    return first.astype(np.int64), shares.astype(np.float32)


@nested
def take_up(canvas: Canvas, background: Background) -> None:
    """Move each knot by the weighted mean of the residual around it, unless that has settled.

    Repeated, this is Jacobi's iteration towards the least-squares surface.
    """
    level, top, down, left, across, moved = background
    if moved[0] < _SETTLED:
        return
    width, rows, columns = canvas.width, top[-1] + 3, left[-1] + 3
    sums, weighted = np.zeros((rows, 2, width), np.float32), np.empty(width, np.float32)
    for i in range(canvas.height):
        residual, weight = row_of(canvas, canvas.residual, i), row_of(canvas, canvas.weight, i)
        for j in range(width):
            weighted[j] = weight[j] * residual[j]
        for a in range(3):
            pulls, masses, share = sums[top[i] + a, 0], sums[top[i] + a, 1], down[i, a]
            for j in range(width):
                pulls[j] += share * weighted[j]
                masses[j] += share * weight[j]
    knots, moved[0] = np.empty((2, columns)), 0
    for k in range(rows):
        for column in range(columns):
            knots[0, column], knots[1, column] = 0, 1e-30
        for j in range(width):
            for a in range(3):
                knots[0, left[j] + a] += across[j, a] * sums[k, 0, j]
                knots[1, left[j] + a] += across[j, a] * sums[k, 1, j]
        area = canvas.height * width / ((rows - 2) * (columns - 2))
        for column in range(columns):
            knots[0, column] *= _STRIDE / knots[1, column]
            moved[0] = max(moved[0], abs(knots[0, column]) * np.sqrt(knots[1, column] / area))
        for j in range(width):
            step = across[j, 0] * knots[0, left[j]] + across[j, 1] * knots[0, left[j] + 1]
            sums[k, 0, j] = step + across[j, 2] * knots[0, left[j] + 2]
    for i in range(canvas.height):
        residual, row = row_of(canvas, canvas.residual, i), level[i]
        first, second, third = sums[top[i], 0], sums[top[i] + 1, 0], sums[top[i] + 2, 0]
        p, q, r = down[i, 0], down[i, 1], down[i, 2]
        for j in range(width):
            weighted[j] = p * first[j] + q * second[j] + r * third[j]
        for j in range(width):
            row[j] += weighted[j]
            residual[j] -= weighted[j]

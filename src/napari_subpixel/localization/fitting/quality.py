"""How well each spot fits, and what its residual says of its shape."""

import math

import numpy as np

from ..._kernels import nested
from .canvas import LIGHT, Canvas, corner, render, shape_misfit, stamp_at
from .spots import PHOTONS, SHAPE, X, Y

#: The columns of `qualities`: the reduced χ²; the change in σ² that the residual asks for; and the
#: error in position that is to be expected because the spot may be two molecules.
CHI_SQUARE, WIDENING, HIDDEN_PAIR = range(3)
#: The odds of such a pair before its elongation is seen.
_PAIR_ODDS = 0.003
#: The layers of `cutouts`, after a spot's four stamps.
RESIDUAL, WEIGHT, LEVEL, EXPECTED = range(4, 8)
#: A spot's core is where it has this share of a usual spot's peak.
CORE = 0.02


@nested
def qualities(canvas: Canvas, spots: np.ndarray, image: np.ndarray, peak: float) -> np.ndarray:
    """Judge each spot's core by the camera's noise alone."""
    out, size = np.empty((len(spots), 3)), 2 * canvas.reach + 2
    for k, spot in enumerate(spots):
        trace, plus, cross, information = shape_misfit(canvas, spot[Y], spot[X], spot[SHAPE])
        out[k, WIDENING] = 2 * trace / (information * spot[PHOTONS] + 1e-30)
        evidence = min((plus**2 + cross**2) / (information + 1e-30), 40.0)
        odds = _PAIR_ODDS * math.exp(evidence / 2) / (1 + evidence)
        apart = 2 * math.hypot(plus, cross) / (information * spot[PHOTONS] + 1e-30)
        out[k, HIDDEN_PAIR] = math.sqrt(min(apart, canvas.sigma**2) * odds / (1 + odds))
        top, left = math.floor(spot[Y]) - canvas.reach, math.floor(spot[X]) - canvas.reach
        first, stamp, squares, count = (
            corner(canvas, spot[Y], spot[X]),
            stamp_at(canvas, 0, LIGHT),
            0.0,
            0,
        )
        for i in range(size):
            for j in range(size):
                at = first + i * canvas.stride + j
                if (
                    canvas.stamps[stamp + 2 * canvas.span * i + j] > CORE * peak
                    and canvas.weight[at]
                ):
                    residual = canvas.residual[at]
                    squares += residual**2 / max(image[top + i, left + j] - residual, 0.3)
                    count += 1
        out[k, CHI_SQUARE] = squares / max(count - 3 - (canvas.shapes > 1), 1)
    return out


@nested
def cutouts(canvas: Canvas, spots: np.ndarray, image: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the layers of each spot's window, as (spot, layer, row, column)."""
    size = 2 * canvas.reach + 2
    out = np.zeros((len(spots), EXPECTED + 1, size, size), np.float32)
    for k, spot in enumerate(spots):
        render(canvas, spot[Y], spot[X], spot[SHAPE], np.int64(0))
        top, left = math.floor(spot[Y]) - canvas.reach, math.floor(spot[X]) - canvas.reach
        for i in range(size):
            for j in range(size):
                at = corner(canvas, spot[Y], spot[X]) + i * canvas.stride + j
                for part in range(RESIDUAL):
                    out[k, part, i, j] = canvas.stamps[
                        stamp_at(canvas, 0, part) + 2 * canvas.span * i + j
                    ]
                if canvas.weight[at]:
                    out[k, RESIDUAL, i, j], out[k, WEIGHT, i, j] = (
                        canvas.residual[at],
                        canvas.weight[at],
                    )
                    out[k, LEVEL, i, j] = level[top + i, left + j]
                    out[k, EXPECTED, i, j] = image[top + i, left + j] - canvas.residual[at]
    return out

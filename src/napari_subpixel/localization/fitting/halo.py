"""The faint wings of bright spots, beyond their windows."""

import math

import numpy as np

from ..._kernels import leaf
from ..psf.model import HANDOVER, WING_CORE
from .canvas import Canvas, row_of
from .spots import PHOTONS, X, Y

#: A halo is drawn until it falls to so many photons a pixel, or for so many windows.
_FAINTEST = 0.3
_FARTHEST = 6


@leaf
def paint_halos(canvas: Canvas, spots: np.ndarray, wing: float, as_variance: bool) -> None:
    """Add this share of each spot's photons as its halo to the model.

    Real wings have rings and speckle, so with `as_variance` the square of the whole wing is instead
    added to the variance.
    """
    start = 2.5 * canvas.sigma if as_variance else canvas.reach - HANDOVER
    core, inner, one = np.float32(WING_CORE * canvas.sigma), np.float32(start**2), np.float32(1)
    ramp = 1 / ((start + HANDOVER) ** 2 - inner)
    for spot in spots:
        height = np.float32(wing * spot[PHOTONS] * core / (2 * np.pi))
        radius = min(math.pow(abs(height) / _FAINTEST, 1 / 3), _FARTHEST * canvas.reach)
        if radius < canvas.reach - 1:
            continue
        y, x = spot[Y], spot[X]
        left, right = max(math.ceil(x - radius), 0), min(int(x + radius) + 1, canvas.width)
        for i in range(max(math.ceil(y - radius), 0), min(int(y + radius) + 1, canvas.height)):
            row = row_of(canvas, canvas.weight if as_variance else canvas.residual, i)[left:right]
            down, first = np.float32(i - y) ** 2, np.float32(left - x)
            for j in range(len(row)):
                square = down + (first + np.float32(j)) ** 2
                soft = square + core * core
                share = min(max((square - inner) * np.float32(ramp), np.float32(0)), one)
                light = height * share / (soft * np.sqrt(soft))
                row[j] = row[j] / (one + row[j] * light * light) if as_variance else row[j] - light

"""The joint fit off the grid: Newton steps on one spot at a time, and their uncertainty.

Spots are rows (y, x, shape, photons, split). The canvas's weights are one over the model, so that
least squares, with the weights renewed now and then, is the Poisson fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels import inlined, leaf, nested
from .canvas import (
    DOWN,
    LIGHT,
    RESHAPED,
    RIGHT,
    SLOTS,
    Canvas,
    exchange,
    kept_near,
    overlap,
    products,
    render,
    stamp_at,
)
from .spots import PHOTONS, SHAPE, X, Y, nearest

SPLIT = PHOTONS + 1
#: The columns of `uncertainties`.
PLACE_ERROR, PHOTONS_ERROR, SHAPE_ERROR = range(3)
#: Longer steps than Newton's let overlapping spots of one shape settle several times sooner.
_OVER_RELAXATION = 1.5
_SHAPED_RELAXATION = 1.1
#: A step that lowers χ² by less than this lets its spot sit out some sweeps.
_SETTLED = 2e-3
#: The priors are Student's, so that a bead or a stray can disagree with them.
_TAILS = 10.0
_SHAPE_TAILS = 4.0
#: A prior on each position, in PSF widths, that keeps coincident spots' uncertainty finite.
_POSITION_SPREAD = 0.45


class Brightness(NamedTuple):
    """What is known of one molecule's photons. An infinite spread means nothing."""

    typical: float = 1.0
    #: The standard deviation of their logarithm.
    spread: float = math.inf
    #: The odds that a spot holds one molecule more.
    odds: float = 0.0


@leaf
def deviations(prior: Brightness, photons: float) -> float:
    """Return how many spreads above the typical brightness a spot is."""
    return math.log(photons / prior.typical) / prior.spread if prior.odds else 0.0


@leaf
def brightness_cost(prior: Brightness, photons: float) -> float:
    """Return −2 log of the prior, less its least value."""
    return _TAILS * math.log1p(deviations(prior, photons) ** 2 / _TAILS)


@leaf
def _spring(prior: Brightness, photons: float) -> tuple[float, float]:
    """Return the prior's pull on the photons, and its stiffness."""
    away, width = deviations(prior, photons), photons * prior.spread
    return -away / (width * (1 + away**2 / _TAILS)), 1 / (width**2 * (1 + away**2 / _TAILS))


@leaf
def shape_cost(canvas: Canvas, shape: float) -> float:
    """Return −2 log of the prior on a spot's shape, less its least value."""
    return _SHAPE_TAILS * math.log1p(((shape - canvas.usual) / canvas.spread) ** 2 / _SHAPE_TAILS)


@leaf
def _shape_stiffness(canvas: Canvas, shape: float) -> float:
    return 1 / (canvas.spread**2 + (shape - canvas.usual) ** 2 / _SHAPE_TAILS)


@leaf
def step(canvas: Canvas, spot: np.ndarray, prior: Brightness) -> float:
    """Move one spot towards its best place, shape and photons; return the change in χ²."""
    y, x, shape, photons = spot[Y], spot[X], spot[SHAPE], spot[PHOTONS]
    sums = products(canvas, y, x, shape)
    (level, nn, ny, nx, ns), (down, yy, yx, ys), (right, xx, xs), (wanted, ss) = sums
    force, stiffness = _spring(prior, photons)
    # Eliminate the photons and then the shape, and solve for photons times each change.
    level, a = level + force, nn + stiffness + 1e-30
    p, q, r = ny / a, nx / a, ns / a
    yy, xx = yy * 1.001 - p * p * a, xx * 1.001 - q * q * a
    yx, down, right = yx - p * q * a, down - p * level, right - q * level
    deeper, u, v, stride = 0.0, 0.0, 0.0, _OVER_RELAXATION
    if canvas.shapes > 1:
        stiffness, stride = _shape_stiffness(canvas, shape), _SHAPED_RELAXATION
        wanted = wanted - r * level + stiffness * (canvas.usual - shape) / photons
        b = ss * 1.01 - r * r * a + stiffness / photons**2 + 1e-30
        if not ((shape <= 0 and wanted < 0) or (shape >= canvas.shapes - 1 and wanted > 0)):
            deeper, u, v = wanted / b, (ys - p * r * a) / b, (xs - q * r * a) / b
            yy, xx, yx = yy - u * u * b, xx - v * v * b, yx - u * v * b
            down, right = down - u * wanted, right - v * wanted
    scale = stride / ((yy * xx - yx * yx) * photons + 1e-60)
    dy, dx = (xx * down - yx * right) * scale, (yy * right - yx * down) * scale
    shorten = min(1.0, 0.4 * canvas.sigma / (math.sqrt(dy * dy + dx * dx) + 1e-30))
    dy, dx, longest = dy * shorten, dx * shorten, canvas.shapes / 8
    ds = min(max(stride * deeper / photons - u * dy - v * dx, -longest), longest)
    y2, x2, shape2 = kept_near(canvas, y + dy, x + dx, shape + ds)
    gained = stride * level / a - photons * (p * (y2 - y) + q * (x2 - x) + r * (shape2 - shape))
    spot[Y], spot[X], spot[SHAPE] = y2, x2, shape2
    spot[PHOTONS] = max(photons + gained, 0.3 * photons, 1e-3)
    return exchange(canvas, (y, x, shape, photons), (y2, x2, shape2, spot[PHOTONS]))


@nested
def relax(canvas: Canvas, spots: np.ndarray, prior: Brightness, sweeps: int) -> None:
    """Step every spot in turn, so many times."""
    wakes = np.zeros(len(spots), np.int64)
    for sweep in range(sweeps):
        for i in range(len(spots)):
            if wakes[i] <= sweep and abs(step(canvas, spots[i], prior)) < _SETTLED:
                wakes[i] = sweep + 4


@nested
def uncertainties(canvas: Canvas, spots: np.ndarray, prior: Brightness) -> np.ndarray:
    """Return each spot's Cramér-Rao bound on y or x, on its photons, and on its shape.

    All that is unknown of its nearest neighbours counts too. Spots are in order of y.
    """
    near, out, parts = np.empty(SLOTS, np.int64), np.zeros((len(spots), 3)), 3 + (canvas.shapes > 1)
    fisher, radius = np.empty((4 * SLOTS, 4 * SLOTS)), (4 + 2 * (parts - 3)) * canvas.sigma
    for i in range(len(spots)):
        count = nearest(spots, len(spots), i, radius, near)
        for m in range(count):
            a = spots[near[m]]
            render(canvas, a[Y], a[X], a[SHAPE], m)
            for row in range(parts * m, parts * (m + 1)):
                for column in range(row + 1):
                    n, r, c = column // parts, row % parts, column % parts
                    b, ours, theirs = spots[near[n]], stamp_at(canvas, m, r), stamp_at(canvas, n, c)
                    scale = (a[PHOTONS] if r else 1.0) * (b[PHOTONS] if c else 1.0)
                    fisher[row, column] = scale * overlap(canvas, a, ours, b, theirs)
            at = parts * m
            fisher[at, at] += _spring(prior, a[PHOTONS])[1] + (2 / a[PHOTONS]) ** 2
            for r in (DOWN, RIGHT):
                fisher[at + r, at + r] += (_POSITION_SPREAD * canvas.sigma) ** -2
            if parts > RESHAPED:
                loose = (4 / canvas.shapes) ** 2
                fisher[at + RESHAPED, at + RESHAPED] += _shape_stiffness(canvas, a[SHAPE]) + loose
        # Eliminating the neighbours, in the lower triangle, leaves the spot's own information.
        for last in range(parts * count - 1, parts - 1, -1):
            for r in range(last):
                share = fisher[last, r] / fisher[last, last]
                for c in range(r + 1):
                    fisher[r, c] -= share * fisher[last, c]
        _invert(fisher, parts)
        out[i, PLACE_ERROR] = math.sqrt(abs(fisher[DOWN, DOWN] + fisher[RIGHT, RIGHT]) / 2)
        out[i, PHOTONS_ERROR] = math.sqrt(abs(fisher[LIGHT, LIGHT]))
        out[i, SHAPE_ERROR] = math.sqrt(abs(fisher[RESHAPED, RESHAPED])) if parts > RESHAPED else 0
    return out


@inlined
def _invert(matrix: np.ndarray, size: int) -> None:
    """Invert in place the first rows of a symmetric matrix whose lower triangle is given."""
    for r in range(size):
        for c in range(r):
            matrix[c, r] = matrix[r, c]
    for k in range(size):
        pivot, matrix[k, k] = 1 / matrix[k, k], 1
        for c in range(size):
            matrix[k, c] *= pivot
        for r in range(size):
            if r != k:
                share, matrix[r, k] = matrix[r, k], 0
                for c in range(size):
                    matrix[r, c] -= share * matrix[k, c]

"""A frame's residual, and the few operations on one spot from which every fit is built.

A spot is a Gaussian integrated over pixels, so it is a column profile times a row profile.
Each operation touches only the spot's window. The frame has a margin of zero weight.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .._kernels import inlined, leaf
from .._kernels.lanes import LANES, counting, load, store, total, zeros

#: Profiles are tabulated at so many positions within a pixel, and corrected by their slope.
_PHASES = 64
#: y, x and photons.
Spot = tuple[float, float, float]


class Canvas(NamedTuple):
    """Flat, padded images in units whose variance is their mean, and the spot's tables."""

    residual: np.ndarray
    weight: np.ndarray
    profile: np.ndarray
    slope: np.ndarray
    sigma: float
    height: int
    width: int
    stride: int
    #: A window starts this far before the spot's pixel, and has 2 · reach + 2 rows.
    reach: int
    #: The window's width: a whole number of vectors.
    span: int

    def view(self, flat: np.ndarray) -> np.ndarray:
        """Return the frame within one of the padded images."""
        margin = self.reach + 2
        return flat.reshape(-1, self.stride)[margin:, margin:][: self.height, : self.width]


def reach_of(sigma: float) -> int:
    """Return how many pixels from its own a spot is drawn."""
    return math.ceil(3.4 * sigma)


def blank_canvas(shape: tuple[int, ...], sigma: float) -> Canvas:
    """Return a canvas of zeros for a frame of this shape."""
    (height, width), reach = shape, reach_of(sigma)
    span = LANES * math.ceil((2 * reach + 2) / LANES)
    stride = width + reach + 4 + span + LANES
    residual, weight = np.zeros((2, (height + 2 * reach + 6) * stride), np.float32)
    tables = _tables(sigma, reach, span)
    return Canvas(residual, weight, *tables, float(sigma), height, width, stride, reach, span)


def spot_profile(distance: np.ndarray, sigma: float) -> np.ndarray:
    """Return the share of a spot's light, along one axis, in pixels at these distances."""
    return ndtr((distance + 0.5) / sigma) - ndtr((distance - 0.5) / sigma)


@lru_cache(maxsize=8)
def _tables(sigma: float, reach: int, span: int) -> tuple[np.ndarray, np.ndarray]:
    """Each phase has a window between zeros, so that it can be read from a neighbour's origin."""
    distance = np.arange(2 * reach + 2) - reach - np.arange(_PHASES + 1)[:, None] / _PHASES
    ahead, behind = (spot_profile(distance + step, sigma) for step in (-1e-4, 1e-4))
    tables = np.zeros((2, _PHASES + 2, 2 * span), np.float32)
    tables[:, :-1, span : span + 2 * reach + 2] = (ahead + behind) / 2, (ahead - behind) / 2e-4
    return tables[0].ravel(), tables[1].ravel()


@inlined
def row_of(canvas: Canvas, flat: np.ndarray, row: int) -> np.ndarray:
    """Return one row of the frame within one of the padded images."""
    first = (canvas.reach + 2 + row) * canvas.stride + canvas.reach + 2
    return flat[first : first + canvas.width]


@inlined
def _seen_from(canvas: Canvas, position: float, origin: float) -> tuple[int, Any]:
    """Return where a spot's profile starts in the tables, in the window of a spot at `origin`."""
    pixel = math.floor(position)
    phase = int((position - pixel) * _PHASES + 0.5)
    shift = min(max(math.floor(origin) - pixel, -canvas.span), canvas.span)
    return (2 * phase + 1) * canvas.span + shift, np.float32(position - pixel - phase / _PHASES)


@inlined
def corner(canvas: Canvas, y: float, x: float) -> int:
    """Return the flat index of the first pixel of a spot's window."""
    return (math.floor(y) + 2) * canvas.stride + math.floor(x) + 2


@inlined
def _down(canvas: Canvas, place: tuple[int, float], row: int) -> tuple[float, float]:
    at = np.uint64(place[0] + row)
    return canvas.profile[at] + place[1] * canvas.slope[at], canvas.slope[at]


@inlined
def _across(canvas: Canvas, place: tuple[int, float], column: int) -> tuple[Any, Any]:
    slope = load(canvas.slope, place[0] + column)
    return load(canvas.profile, place[0] + column) + slope * place[1], slope


@inlined
def _take(canvas: Canvas, at: int, light: Any) -> Any:
    """Take a vector of light from the residual, and return each lane's change in χ²."""
    before = load(canvas.residual, at)
    store(canvas.residual, at, before - light)
    return (light - before - before) * light * load(canvas.weight, at)


@inlined
def kept_near(canvas: Canvas, y: float, x: float) -> tuple[float, float]:
    """Return the nearest position whose window lies within the margin."""
    return min(max(y, -1.9), canvas.height + 0.9), min(max(x, -1.9), canvas.width + 0.9)


@leaf
def paint(canvas: Canvas, y: float, x: float, photons: float) -> float:
    """Add a spot to the model, which takes it from the residual. Return the change in χ²."""
    rows, columns = _seen_from(canvas, y, y), _seen_from(canvas, x, x)
    change = zeros(canvas.residual)
    for column in range(0, canvas.span, LANES):
        at, across = corner(canvas, y, x) + column, _across(canvas, columns, column)[0] * photons
        for row in range(2 * canvas.reach + 2):
            change = change + _take(canvas, at, across * _down(canvas, rows, row)[0])
            at += canvas.stride
    return total(change)


@leaf
def repaint(canvas: Canvas, old: Spot, new: Spot) -> float:
    """Replace one spot by another, in one pass if they share a window. Return the change in χ²."""
    (y, x, photons), (y2, x2, photons2) = old, new
    if corner(canvas, y, x) != corner(canvas, y2, x2):
        return paint(canvas, y, x, -photons) + paint(canvas, y2, x2, photons2)
    rows, columns = _seen_from(canvas, y, y), _seen_from(canvas, x, x)
    rows2, columns2 = _seen_from(canvas, y2, y), _seen_from(canvas, x2, x)
    change = zeros(canvas.residual)
    for column in range(0, canvas.span, LANES):
        at, across = corner(canvas, y, x) + column, _across(canvas, columns, column)[0] * photons
        across2 = _across(canvas, columns2, column)[0] * photons2
        for row in range(2 * canvas.reach + 2):
            light = across2 * _down(canvas, rows2, row)[0] - across * _down(canvas, rows, row)[0]
            change = change + _take(canvas, at, light)
            at += canvas.stride
    return total(change)


@leaf
def newton_terms(canvas: Canvas, y: float, x: float) -> Any:
    """Return the weighted products of a unit spot and its slopes in y and x: the three with the
    residual, and the six with each other (nn, ny, nx, yy, yx, xx).
    """
    rows, columns = _seen_from(canvas, y, y), _seen_from(canvas, x, x)
    n = dy = dx = nn = ny = nx = yy = yx = xx = zero = zeros(canvas.weight)
    for column in range(0, canvas.span, LANES):
        at = corner(canvas, y, x) + column
        plain = sloped = neither = one = both = zero
        for row in range(2 * canvas.reach + 2):
            weight, residual = load(canvas.weight, at), load(canvas.residual, at)
            a, da = _down(canvas, rows, row)
            flat, steep = weight * a, weight * da
            plain, sloped = plain + flat * residual, sloped + steep * residual
            neither, one, both = neither + flat * a, one + steep * a, both + steep * da
            at += canvas.stride
        u, du = _across(canvas, columns, column)
        n, dy, dx = n + plain * u, dy + sloped * u, dx + plain * du
        nn, ny, nx = nn + neither * (u * u), ny + one * (u * u), nx + neither * (u * du)
        yy, yx, xx = yy + both * (u * u), yx + one * (u * du), xx + neither * (du * du)
    pulls = total(n), total(dy), total(dx)
    return pulls, (total(nn), total(ny), total(nx), total(yy), total(yx), total(xx))


@leaf
def pull(canvas: Canvas, y: float, x: float) -> float:
    """Return the weighted residual's product with a unit spot."""
    rows, columns = _seen_from(canvas, y, y), _seen_from(canvas, x, x)
    product = zeros(canvas.weight)
    for column in range(0, canvas.span, LANES):
        at, plain = corner(canvas, y, x) + column, zeros(canvas.weight)
        for row in range(2 * canvas.reach + 2):
            weighted = load(canvas.residual, at) * load(canvas.weight, at)
            plain, at = plain + weighted * _down(canvas, rows, row)[0], at + canvas.stride
        product = product + plain * _across(canvas, columns, column)[0]
    return total(product)


@leaf
def overlap(canvas: Canvas, y: float, x: float, y2: float, x2: float, out: np.ndarray) -> None:
    """Write the 3 × 3 weighted products of one unit spot and its slopes with another's."""
    rows, columns = _seen_from(canvas, y, y), _seen_from(canvas, x, x)
    rows2, columns2 = _seen_from(canvas, y2, y), _seen_from(canvas, x2, x)
    out[:] = 0
    for column in range(0, canvas.span, LANES):
        at = corner(canvas, y, x) + column
        both = first = second = neither = zeros(canvas.weight)
        for row in range(2 * canvas.reach + 2):
            weight = load(canvas.weight, at)
            (a, da), (b, db) = _down(canvas, rows, row), _down(canvas, rows2, row)
            neither, both = neither + weight * (a * b), both + weight * (da * db)
            first, second = first + weight * (da * b), second + weight * (a * db)
            at += canvas.stride
        (u, du), (v, dv) = _across(canvas, columns, column), _across(canvas, columns2, column)
        out[0, 0] += total(neither * (u * v))
        out[0, 1] += total(second * (u * v))
        out[0, 2] += total(neither * (u * dv))
        out[1, 0] += total(first * (u * v))
        out[1, 1] += total(both * (u * v))
        out[1, 2] += total(first * (u * dv))
        out[2, 0] += total(neither * (du * v))
        out[2, 1] += total(second * (du * v))
        out[2, 2] += total(neither * (du * dv))


@leaf
def shape_misfit(canvas: Canvas, y: float, x: float) -> tuple[float, float, float, float]:
    """Return how the residual would widen a unit spot: the scores of its covariance's trace,
    of yy − xx and of 2xy, and the information in each of the three.
    """
    rows, columns = _seen_from(canvas, y, y), _seen_from(canvas, x, x)
    inverse = np.float32(1 / (canvas.sigma**2 + 1 / 12))
    trace = plus = cross = information = zero = zeros(canvas.weight)
    for column in range(0, canvas.span, LANES):
        at, plain, sloped, curved, both = corner(canvas, y, x) + column, zero, zero, zero, zero
        for row in range(2 * canvas.reach + 2):
            a, da = _down(canvas, rows, row)
            weight = load(canvas.weight, at)
            weighted = weight * load(canvas.residual, at)
            plain, sloped = plain + weighted * a, sloped + weighted * da
            both = both + weight * (da * da)
            curved = curved + weighted * ((math.floor(y) - canvas.reach + row - y) * da - a)
            at += canvas.stride
        u, du = _across(canvas, columns, column)
        distance = counting(canvas.weight) + (math.floor(x) - canvas.reach + column - x)
        down, right = curved * u * inverse, plain * (distance * du - u) * inverse
        trace, plus = trace + (down + right), plus + (down - right)
        cross, information = cross + sloped * du * 2, information + both * (du * du) * 4
    return total(trace), total(plus), total(cross), total(information)

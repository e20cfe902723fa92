"""A frame's residual, and the few operations on one spot from which every fit is built.

A spot is interpolated from its model's table. Each operation touches only the spot's window.
The frame has a margin of zero weight.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import inlined, leaf
from ..._kernels.lanes import LANES, aligned, counting, lesser, load, store, total, zeros
from ..psf.model import SpotModel

#: A rendered spot is four stamps: its light, and the slopes of that in y, x and shape.
LIGHT, DOWN, RIGHT, RESHAPED = range(4)
#: How many spots can be rendered at a time.
SLOTS = 5
#: y, x, shape and photons.
Spot = tuple[float, float, float, float]


class Canvas(NamedTuple):
    """Flat, padded images in units whose variance is their mean, and the spot's table."""

    residual: np.ndarray
    weight: np.ndarray
    table: np.ndarray
    #: Each row of a stamp is followed by as many zeros, so that it can be read from beside.
    stamps: np.ndarray
    height: int
    width: int
    stride: int
    reach: int
    #: The window's width: a whole number of vectors.
    span: int
    phases: int
    shapes: int
    sigma: float
    usual: float
    spread: float

    def view(self, flat: np.ndarray) -> np.ndarray:
        """Return the frame within one of the padded images."""
        margin = self.reach + 2
        return flat.reshape(-1, self.stride)[margin:, margin:][: self.height, : self.width]


def blank_canvas(shape: tuple[int, ...], model: SpotModel) -> Canvas:
    """Return a canvas of zeros for a frame of this shape."""
    (height, width), reach, (shapes, *_, size, span) = shape, model.reach, model.table.shape
    stride = width + reach + 4 + span + LANES
    residual, weight = np.zeros((2, (height + 2 * reach + 6) * stride), np.float32)
    stamps = aligned((1 + SLOTS * 4 * size * 2) * span // LANES, residual)
    sizes = (height, width, stride, reach, span, model.phases, shapes)
    shape_prior = (float(model.sigma), float(model.usual), float(model.spread))
    return Canvas(residual, weight, model.table.ravel(), stamps, *sizes, *shape_prior)


@inlined
def row_of(canvas: Canvas, flat: np.ndarray, row: int) -> np.ndarray:
    """Return one row of the frame within one of the padded images."""
    first = (canvas.reach + 2 + row) * canvas.stride + canvas.reach + 2
    return flat[first : first + canvas.width]


@inlined
def corner(canvas: Canvas, y: float, x: float) -> int:
    """Return the flat index of the first pixel of a spot's window."""
    return (math.floor(y) + 2) * canvas.stride + math.floor(x) + 2


@inlined
def stamp_at(canvas: Canvas, slot: int, part: int) -> int:
    """Return the flat index of a stamp's first pixel."""
    return canvas.span * (1 + (4 * slot + part) * (4 * canvas.reach + 4))


@leaf
def kept_near(canvas: Canvas, y: float, x: float, shape: float) -> tuple[float, float, float]:
    """Return the nearest place whose window lies within the margin, and the nearest shape."""
    y, x = min(max(y, -1.9), canvas.height + 0.9), min(max(x, -1.9), canvas.width + 0.9)
    return y, x, min(max(shape, 0.0), canvas.shapes - 1.0)


@leaf
def _cell(canvas: Canvas, y: float, x: float, shape: float) -> Any:
    """Return where the first of the windows around a spot starts, and how far on the spot is."""
    phases = canvas.phases
    down, right = (y - math.floor(y)) * phases, (x - math.floor(x)) * phases
    i, j = min(int(down), phases - 1), min(int(right), phases - 1)
    k = max(min(int(shape), canvas.shapes - 2), 0)
    at = ((k * (phases + 1) + i) * (phases + 1) + j) * (2 * canvas.reach + 2) * canvas.span
    return at, np.float32(down - i), np.float32(right - j), np.float32(shape - k)


@leaf
def draw(canvas: Canvas, y: float, x: float, shape: float, slot: int) -> None:
    """Write a unit spot's light into a slot."""
    first, down, right, deeper = _cell(canvas, y, x, shape)
    table, stamps, span, size = canvas.table, canvas.stamps, canvas.span, 2 * canvas.reach + 2
    beside, below = size * span, size * span * (canvas.phases + 1)
    for layer in range(1 + (deeper > 0)):
        share = deeper if layer else np.float32(1) - deeper
        lower = share * down
        a, b, c, d = (
            (share - lower) * (1 - right),
            (share - lower) * right,
            lower * (1 - right),
            lower * right,
        )
        for column in range(0, span, LANES):
            at = first + layer * below * (canvas.phases + 1) + column
            to = stamp_at(canvas, slot, LIGHT) + column
            for _ in range(size):
                light = load(table, at) * a + load(table, at + beside) * b
                light = light + load(table, at + below) * c + load(table, at + below + beside) * d
                store(stamps, to, light + load(stamps, to) if layer else light)
                at, to = at + span, to + 2 * span


@inlined
def _with_slopes(canvas: Canvas, at: int, down: float, right: float) -> Any:
    """Return a vector of one shape's light between its phases, and its slopes for each phase."""
    table, beside = canvas.table, (2 * canvas.reach + 2) * canvas.span
    below = at + beside * (canvas.phases + 1)
    upper, lower = load(table, at), load(table, below)
    across, under = load(table, at + beside) - upper, load(table, below + beside) - lower
    upper = upper + across * right
    fall = lower + under * right - upper
    return upper + fall * down, fall, across + (under - across) * down


@inlined
def _parts(canvas: Canvas, at: int, down: float, right: float, deeper: float) -> Any:
    """Return a vector of each of the four stamps."""
    light, dy, dx = _with_slopes(canvas, at, down, right)
    ds, phases = zeros(canvas.table), np.float32(canvas.phases)
    if canvas.shapes > 1:
        at += (2 * canvas.reach + 2) * canvas.span * (canvas.phases + 1) * (canvas.phases + 1)
        other, other_dy, other_dx = _with_slopes(canvas, at, down, right)
        ds, dy, dx = other - light, dy + (other_dy - dy) * deeper, dx + (other_dx - dx) * deeper
        light = light + ds * deeper
    return light, dy * phases, dx * phases, ds


@leaf
def render(canvas: Canvas, y: float, x: float, shape: float, slot: int) -> None:
    """Write a unit spot's light and its slopes into a slot."""
    first, down, right, deeper = _cell(canvas, y, x, shape)
    stamps, span, size = canvas.stamps, canvas.span, 2 * canvas.reach + 2
    for column in range(0, span, LANES):
        at, to = first + column, stamp_at(canvas, slot, LIGHT) + column
        for _ in range(size):
            light, dy, dx, ds = _parts(canvas, at, down, right, deeper)
            store(stamps, to, light)
            store(stamps, to + DOWN * 2 * size * span, dy)
            store(stamps, to + RIGHT * 2 * size * span, dx)
            store(stamps, to + RESHAPED * 2 * size * span, ds)
            at, to = at + span, to + 2 * span


@leaf
def _take(canvas: Canvas, first: int, old: float, new: float) -> float:
    """Take so many photons of slots 0 and 1 from a window; return the change in χ²."""
    residual, stamps, change = canvas.residual, canvas.stamps, zeros(canvas.residual)
    other = stamp_at(canvas, 1, LIGHT) - stamp_at(canvas, 0, LIGHT)
    for column in range(0, canvas.span, LANES):
        at, source = first + column, stamp_at(canvas, 0, LIGHT) + column
        for _ in range(2 * canvas.reach + 2):
            light = load(stamps, source) * old + load(stamps, source + other) * new
            before = load(residual, at)
            store(residual, at, before - light)
            change = change + (light - before - before) * light * load(canvas.weight, at)
            at, source = at + canvas.stride, source + 2 * canvas.span
    return total(change)


@leaf
def paint(canvas: Canvas, y: float, x: float, shape: float, photons: float) -> float:
    """Add a spot to the model, which takes it from the residual. Return the change in χ²."""
    draw(canvas, y, x, shape, np.int64(1))
    return _take(canvas, corner(canvas, y, x), np.float64(0), photons)


@leaf
def exchange(canvas: Canvas, old: Spot, new: Spot) -> float:
    """Replace the spot that is in slot 0 by another. Return the change in χ²."""
    before, after = corner(canvas, old[0], old[1]), corner(canvas, new[0], new[1])
    draw(canvas, new[0], new[1], new[2], np.int64(1))
    if before == after:
        return _take(canvas, after, -old[3], new[3])
    none = np.float64(0)
    return _take(canvas, before, -old[3], none) + _take(canvas, after, none, new[3])


@leaf
def pull(canvas: Canvas, y: float, x: float, shape: float) -> tuple[float, float]:
    """Return a unit spot's weighted products with the residual and with itself."""
    draw(canvas, y, x, shape, np.int64(0))
    product = own = zeros(canvas.weight)
    for column in range(0, canvas.span, LANES):
        at, source = corner(canvas, y, x) + column, stamp_at(canvas, 0, LIGHT) + column
        for _ in range(2 * canvas.reach + 2):
            light = load(canvas.stamps, source)
            weighted = light * load(canvas.weight, at)
            product, own = product + weighted * load(canvas.residual, at), own + weighted * light
            at, source = at + canvas.stride, source + 2 * canvas.span
    return np.float64(total(product)), np.float64(total(own))


@leaf
def products(canvas: Canvas, y: float, x: float, shape: float) -> Any:
    """Draw a unit spot into slot 0. For each of its four stamps, return the weighted products
    with the residual, with itself, and with the stamps after it.
    """
    first, down, right, deeper = _cell(canvas, y, x, shape)
    nr = nn = ny = nx = ns = yr = yy = yx = ys = xr = xx = xs = sr = ss = zeros(canvas.table)
    for column in range(0, canvas.span, LANES):
        source, at = first + column, corner(canvas, y, x) + column
        to = stamp_at(canvas, 0, LIGHT) + column
        for _ in range(2 * canvas.reach + 2):
            n, dy, dx, ds = _parts(canvas, source, down, right, deeper)
            store(canvas.stamps, to, n)
            weight, r = load(canvas.weight, at), load(canvas.residual, at)
            a, b, c, d = n * weight, dy * weight, dx * weight, ds * weight
            nr, nn, ny, nx, ns = nr + a * r, nn + a * n, ny + a * dy, nx + a * dx, ns + a * ds
            yr, yy, yx, ys = yr + b * r, yy + b * dy, yx + b * dx, ys + b * ds
            xr, xx, xs, sr, ss = xr + c * r, xx + c * dx, xs + c * ds, sr + d * r, ss + d * ds
            source, at, to = source + canvas.span, at + canvas.stride, to + 2 * canvas.span
    return (
        (total(nr), total(nn), total(ny), total(nx), total(ns)),
        (total(yr), total(yy), total(yx), total(ys)),
        (total(xr), total(xx), total(xs)),
        (total(sr), total(ss)),
    )


@leaf
def overlap(canvas: Canvas, a: np.ndarray, first: int, b: np.ndarray, second: int) -> Any:
    """Return the weighted product of two stamps, of spots whose rows start with y and x."""
    down, right = math.floor(b[0]) - math.floor(a[0]), math.floor(b[1]) - math.floor(a[1])
    size, span, product = 2 * canvas.reach + 2, canvas.span, zeros(canvas.weight)
    if abs(right) >= size:
        return np.float32(0)
    for column in range(0, span, LANES):
        for row in range(max(down, 0), min(size + down, size)):
            weight = load(canvas.weight, corner(canvas, a[0], a[1]) + row * canvas.stride + column)
            ours = load(canvas.stamps, first + 2 * span * row + column)
            theirs = load(canvas.stamps, second + 2 * span * (row - down) + column - right)
            product = product + weight * ours * theirs
    return total(product)


@leaf
def shape_misfit(canvas: Canvas, y: float, x: float, shape: float) -> tuple[float, ...]:
    """Return how the residual would widen a unit spot: the scores of its covariance's trace,
    of yy − xx and of 2xy, and the information in each of the three.
    """
    render(canvas, y, x, shape, np.int64(0))
    stamps, size = canvas.stamps, 2 * canvas.reach + 2
    step, inverse = 2 * size * canvas.span, np.float32(1 / (canvas.sigma**2 + 1 / 12))
    trace = plus = cross = information = zeros(stamps)
    for column in range(0, canvas.span, LANES):
        at, source = corner(canvas, y, x) + column, stamp_at(canvas, 0, LIGHT) + column
        across = counting(stamps) + (math.floor(x) - canvas.reach + column - x)
        for row in range(size):
            light, dy = load(stamps, source), load(stamps, source + DOWN * step)
            down = dy * (math.floor(y) - canvas.reach + row - y) - light
            right, twist = load(stamps, source + RIGHT * step) * across - light, dy * across * 2
            weight = load(canvas.weight, at)
            weighted = weight * load(canvas.residual, at)
            trace, plus = trace + weighted * (down + right), plus + weighted * (down - right)
            cross, information = cross + weighted * twist, information + weight * twist * twist
            at, source = at + canvas.stride, source + 2 * canvas.span
    scores = total(trace) * inverse, total(plus) * inverse, total(cross) * inverse
    return scores[0], scores[1], scores[2], total(information) * inverse * inverse


@leaf
def add_variance(canvas: Canvas, y: float, x: float, shape: float, variance: float) -> None:
    """Add so many times a unit spot to the variance whose inverse the weights are."""
    draw(canvas, y, x, shape, np.int64(0))
    for column in range(0, canvas.span, LANES):
        at, source = corner(canvas, y, x) + column, stamp_at(canvas, 0, LIGHT) + column
        for _ in range(2 * canvas.reach + 2):
            weight, light = load(canvas.weight, at), load(canvas.stamps, source)
            light = light - lesser(light, zeros(canvas.weight)) * 2
            store(canvas.weight, at, weight / (weight * light * variance + 1))
            at, source = at + canvas.stride, source + 2 * canvas.span

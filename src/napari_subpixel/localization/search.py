"""Find the nodes of the fine grid at which a spot would explain more than the threshold.

Separable filters find the pixels that are worth a look. The spot's own table then climbs the grid.
"""

import math
from typing import NamedTuple

import numpy as np

from .._kernels import leaf, nested
from .._kernels.lanes import LANES, any_less, lesser, load, store, zeros
from .canvas import Canvas, pull
from .model import SpotModel
from .spots import PHOTONS, SHAPE, X, Y

#: The column of a node's weighted norm.
NORM = PHOTONS + 1
#: The filters sit on whole pixels and weigh them roughly, so they may score this much too low.
_LENIENCE = 0.72
_CLIMBS = 4
_GANG = 4 * LANES


class Dictionary(NamedTuple):
    """The grid's nodes along a pixel, its shapes, their filters, and room for two padded images."""

    factor: int
    atoms: np.ndarray
    taps: np.ndarray
    owners: np.ndarray
    room: np.ndarray


def dictionary_of(model: SpotModel, factor: int, canvas: Canvas) -> Dictionary:
    """Return the dictionary for a canvas."""
    room = np.zeros((2, len(canvas.weight) + _GANG), np.float32)
    return Dictionary(factor, np.array(model.atoms, float), *model.filters, room)


@leaf
def _correlate(
    source: np.ndarray,
    at: int,
    step: int,
    taps: np.ndarray,
    out: np.ndarray,
    count: int,
    keep: float,
) -> None:
    """Add to keep · out. Four sums go at once, since each addition waits for the one before."""
    for j in range(0, count, _GANG):
        a, b = load(out, j) * keep, load(out, j + LANES) * keep
        c, d = load(out, j + 2 * LANES) * keep, load(out, j + 3 * LANES) * keep
        for t in range(len(taps)):
            first, tap = at + j + t * step, taps[t]
            a, b = a + load(source, first) * tap, b + load(source, first + LANES) * tap
            c = c + load(source, first + 2 * LANES) * tap
            d = d + load(source, first + 3 * LANES) * tap
        store(out, j, a)
        store(out, j + LANES, b)
        store(out, j + 2 * LANES, c)
        store(out, j + 3 * LANES, d)


@nested
def _filter(canvas: Canvas, dictionary: Dictionary) -> None:
    """Write into the second room each pixel's best score among the atoms."""
    taps, owners, scaled, best = (
        dictionary.taps,
        dictionary.owners,
        dictionary.room[0],
        dictionary.room[1],
    )
    for k in range(len(canvas.weight)):
        scaled[k] = canvas.residual[k] * np.sqrt(canvas.weight[k])
    size, stride, width = taps.shape[2], canvas.stride, canvas.width
    line, score = (
        np.zeros(width + size + 2 * _GANG, np.float32),
        np.zeros(width + _GANG, np.float32),
    )
    for i in range(canvas.height):
        first = (canvas.reach + 2 + i) * stride + canvas.reach + 2
        for term in range(len(taps)):
            down, across, at = taps[term, 0], taps[term, 1], first - size // 2 * (stride + 1)
            _correlate(scaled, at, stride, down, line, width + size, np.float32(0))
            goes_on = term > 0 and owners[term - 1] == owners[term]
            _correlate(line, np.int64(0), np.int64(1), across, score, width, np.float32(goes_on))
            if term + 1 == len(taps) or owners[term + 1] != owners[term]:
                for j in range(0, width, LANES):
                    sums = load(score, j)
                    other = load(best, first + j) if owners[term] else sums
                    store(best, first + j, sums + other - lesser(sums, other))
        store(best, first + width, zeros(line))


@leaf
def _score(canvas: Canvas, y: float, x: float, shape: float) -> tuple[float, float]:
    product, own = pull(canvas, y, x, shape)
    norm = math.sqrt(own + 1e-24)
    return product / norm, norm


@leaf
def _on_grid(pixel: int, before: float, at: float, after: float, factor: int) -> float:
    """Return the node that is nearest to the top of a parabola."""
    place = pixel + (before - after) / min(2 * (before - 2 * at + after), -1e-9)
    return (
        math.floor((min(max(place, pixel - 0.49), pixel + 0.49) + 0.5) * factor) + 0.5
    ) / factor - 0.5


@leaf
def _climb(canvas: Canvas, dictionary: Dictionary, threshold: float, node: np.ndarray) -> bool:
    """Move a node to the best one near it, and tell whether that violates optimality."""
    best, norm, step = -1.0, 1.0, 1 / dictionary.factor
    for shape in dictionary.atoms:
        score, length = _score(canvas, node[Y], node[X], shape)
        if score > best:
            best, norm, node[SHAPE] = score, length, shape
    for _ in range(_CLIMBS * (best > 0.9 * threshold)):
        y, x = node[Y], node[X]
        for way in range(4):
            down, right = y + step * ((way == 0) - (way == 1)), x + step * ((way == 2) - (way == 3))
            if -0.5 < down < canvas.height - 0.5 and -0.5 < right < canvas.width - 0.5:
                score, length = _score(canvas, down, right, node[SHAPE])
                if score > best:
                    best, norm, node[Y], node[X] = score, length, down, right
        if y == node[Y] and x == node[X]:
            break
    node[PHOTONS], node[NORM] = best / norm, norm
    return best > threshold * 1.001


@nested
def with_violators(
    canvas: Canvas, dictionary: Dictionary, threshold: float, nodes: np.ndarray
) -> np.ndarray:
    """Return the rows, and after them new ones with the photons that the residual asks for."""
    _filter(canvas, dictionary)
    best, stride, least = dictionary.room[1], canvas.stride, np.float32(_LENIENCE * threshold)
    found, count = (
        np.empty((len(nodes) + canvas.height * canvas.width // 2 + 1, nodes.shape[1])),
        len(nodes),
    )
    for i in range(count):
        for column in range(nodes.shape[1]):
            found[i, column] = nodes[i, column]
    for i in range(canvas.height):
        first = (canvas.reach + 2 + i) * stride + canvas.reach + 2
        for block in range(0, canvas.width, LANES):
            if not any_less(zeros(best) + least, load(best, first + block)):
                continue
            for j in range(block, min(block + LANES, canvas.width)):
                at = first + j
                score, above, left = best[at], best[at - stride], best[at - 1]
                below, right = best[at + stride], best[at + 1]
                if score <= max(least, above, left) or score < max(below, right):
                    continue
                found[count, Y] = _on_grid(i, above, score, below, dictionary.factor)
                found[count, X] = _on_grid(j, left, score, right, dictionary.factor)
                count += _climb(canvas, dictionary, threshold, found[count])
    return found[:count]

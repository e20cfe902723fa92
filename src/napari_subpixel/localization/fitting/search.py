"""Find the nodes of the fine grid at which a spot would explain more than the threshold.

Separable filters find the pixels that are worth a look. The spot's own table then climbs the grid.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels import inlined, leaf, nested
from ..._kernels.lanes import LANES, aligned, any_less, load, store, where_less, zeros
from ..psf.model import SpotModel
from .canvas import Canvas, pull
from .spots import PHOTONS, SHAPE, X, Y

#: The column of a node's weighted norm.
NORM = PHOTONS + 1
#: The filters sit on whole pixels and weigh them roughly, so they may score this much too low.
_LENIENCE = 0.72
_CLIMBS = 4
#: How many rows are filtered at once.
_GANG = 4


class Dictionary(NamedTuple):
    """The grid's nodes along a pixel, its shapes, their filters, and room for two padded images."""

    factor: int
    atoms: np.ndarray
    taps: np.ndarray
    owners: np.ndarray
    room: np.ndarray


def dictionary_of(model: SpotModel, factor: int, canvas: Canvas) -> Dictionary:
    """Return the dictionary for a canvas."""
    room = np.zeros((2, len(canvas.weight) + _GANG * canvas.stride), np.float32)
    return Dictionary(factor, np.array(model.atoms, float), *model.filters, room)


@leaf
def _correlate(
    source: np.ndarray, at: int, apart: int, taps: np.ndarray, out: np.ndarray, to: int, keep: float
) -> None:
    """Add to keep · out the taps' products with four runs of vectors, which start so far apart.

    Four go at once, since each addition waits for the one before.
    """
    a, b = load(out, to) * keep, load(out, to + LANES) * keep
    c, d = load(out, to + 2 * LANES) * keep, load(out, to + 3 * LANES) * keep
    for t in range(len(taps)):
        first, tap = at + t * LANES, taps[t]
        a, b = a + load(source, first) * tap, b + load(source, first + apart) * tap
        c = c + load(source, first + 2 * apart) * tap
        d = d + load(source, first + 3 * apart) * tap
    store(out, to, a)
    store(out, to + LANES, b)
    store(out, to + 2 * LANES, c)
    store(out, to + 3 * LANES, d)


@inlined
def _filter(canvas: Canvas, dictionary: Dictionary) -> None:
    """Write into the second room each pixel's best score among the atoms.

    It goes by blocks of a vector's width, on copies in which no vector straddles two cache lines.
    """
    taps, owners = dictionary.taps, dictionary.owners
    scaled, best, none = dictionary.room[0], dictionary.room[1], np.float32(0)
    for k in range(len(canvas.weight)):
        scaled[k] = canvas.residual[k] * np.sqrt(canvas.weight[k])
    size, stride, origin = taps.shape[2], canvas.stride, (canvas.reach + 2) * (canvas.stride + 1)
    tallest, columns, run = _GANG * (size + 2), -(-canvas.width // LANES), size * LANES
    rows, score = tallest + size + _GANG, aligned(np.int64(_GANG), best)
    shifted, across = aligned(_GANG * size, best), aligned(len(taps) * rows, best)
    for block in range(-(-canvas.height // tallest) * columns):
        top = block // columns * tallest
        first = origin + top * stride + block % columns * LANES
        height = min(tallest, canvas.height - top)
        for i in range(0, height + size - 1, _GANG):
            for row in range(_GANG):
                at = first + (i + row) * stride - size // 2 * (stride + 1)
                for t in range(size):
                    store(shifted, row * run + t * LANES, load(scaled, at + t))
            for term in range(len(taps)):
                to = (term * rows + i) * LANES
                _correlate(shifted, np.int64(0), run, taps[term, 1], across, to, none)
        for i in range(0, height, _GANG):
            for term in range(len(taps)):
                at = (term * rows + i) * LANES
                keep = np.float32(term > 0 and owners[term - 1] == owners[term])
                _correlate(across, at, np.int64(LANES), taps[term, 0], score, np.int64(0), keep)
                if term + 1 == len(taps) or owners[term + 1] != owners[term]:
                    for row in range(min(_GANG, height - i)):
                        to, sums = first + (i + row) * stride, load(score, row * LANES)
                        other = load(best, to) if owners[term] else sums
                        store(best, to, where_less(sums, other, other, sums))
    for i in range(canvas.height):
        store(best, origin + i * stride + canvas.width, zeros(best))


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


@inlined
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

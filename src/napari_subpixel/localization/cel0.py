"""CEL0 with non-negativity on a fine grid, by iteratively reweighted ℓ1.

With T the threshold in noise deviations and ‖a‖ a node's weighted column norm, each round is

    minimise ½‖Ax − b‖² + Σ w x over x ≥ 0,    w = max(T‖a‖ − ‖a‖² x, 0) from the round before.

Only the active nodes are visited. Neighbouring columns are nearly parallel, which stalls
single coordinate steps, so each node is solved exactly together with a neighbour.
"""

from functools import lru_cache

import numpy as np

from .._kernels import kernel, leaf
from .._kernels.lanes import LANES, lesser, load, store, zeros
from .background import BACKGROUND_STRIDE, Background, take_up
from .canvas import Canvas, overlap, paint, pull, spot_profile
from .spots import PHOTONS, X, Y, living, nearest

#: The active set's further columns.
NORM, COST = 3, 4


@lru_cache(maxsize=8)
def grid_of(factor: int, sigma: float, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes' offsets within a pixel, and the profile of a spot at each."""
    offsets = (np.arange(factor) + 0.5) / factor - 0.5
    taps = spot_profile(np.arange(-reach, reach + 1) - offsets[:, None], sigma)
    return offsets, np.array([taps, taps**2], np.float32)


@kernel
def solve_on_grid(
    canvas: Canvas,
    background: Background,
    grid: tuple[np.ndarray, np.ndarray],
    threshold: float,
    rounds: tuple[int, int, int],
) -> np.ndarray:
    """Return the active nodes, after so many rounds of plain ℓ1, of reweighted ℓ1, and sweeps.

    Each round activates the nodes that most violate optimality, and descends.
    """
    (offsets, taps), (plain, reweighted, sweeps) = grid, rounds
    shape = (canvas.height, len(offsets) ** 2, -(-canvas.width // LANES) * LANES)
    inverse_norms, scores = np.empty(shape, np.float32), np.empty(shape, np.float32)
    _correlate(canvas, canvas.weight, taps[1], inverse_norms)
    flat = inverse_norms.reshape(-1)
    for k in range(len(flat)):
        flat[k] = np.float32(1) / np.sqrt(flat[k] + np.float32(1e-24))
    nodes, weighted = np.empty((0, 5)), np.empty(len(canvas.weight), np.float32)
    for round_ in range(plain + reweighted):
        for k in range(len(weighted)):
            weighted[k] = canvas.residual[k] * canvas.weight[k]
        _correlate(canvas, weighted, taps[0], scores)
        nodes = living(_activated(nodes, scores, inverse_norms, offsets, canvas.width, threshold))
        _descend(canvas, nodes, threshold, round_ >= plain, sweeps)
        if round_ >= plain:
            take_up(canvas, background, np.float64(BACKGROUND_STRIDE))
    return living(nodes)


@kernel
def _correlate(canvas: Canvas, image: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """Write the image's product with the spot at each node, as (row, phase, column)."""
    factor, size = taps.shape
    flat, columns = out.reshape(-1), out.shape[2]
    line = np.zeros(columns + size + LANES, np.float32)
    for i in range(canvas.height):
        for p in range(factor):
            for j in range(0, canvas.width + size, LANES):
                sums = zeros(line)
                for t in range(size):
                    sums = sums + load(image, (i + 2 + t) * canvas.stride + 2 + j) * taps[p, t]
                store(line, j, sums)
            for j in range(0, columns, LANES):
                for q in range(factor):
                    sums = zeros(line)
                    for t in range(size):
                        sums = sums + load(line, j + t) * taps[q, t]
                    store(flat, ((i * factor + p) * factor + q) * columns + j, sums)


@kernel
def _activated(
    nodes: np.ndarray,
    scores: np.ndarray,
    inverse_norms: np.ndarray,
    offsets: np.ndarray,
    width: int,
    threshold: float,
) -> np.ndarray:
    """Add the nodes whose normalised score is a local maximum above the threshold."""
    height, phases, columns = scores.shape
    best = np.zeros((height + 2, columns + 2), np.float32)
    flat, a, b = best.reshape(-1), scores.reshape(-1), inverse_norms.reshape(-1)
    for i in range(height):
        for j in range(0, columns, LANES):
            lowest = zeros(flat)
            for phase in range(phases):
                at = (i * phases + phase) * columns + j
                lowest = lesser(load(a, at) * load(b, at) * -1, lowest)
            store(flat, (i + 1) * (columns + 2) + j + 1, lowest * -1)
    best[:, width + 1 :] = 0
    found, count = np.empty((len(nodes) + height * width, 5)), len(nodes)
    for i in range(count):
        for column in range(5):
            found[i, column] = nodes[i, column]
    for i in range(height):
        for j in range(width):
            score = best[i + 1, j + 1]
            if score <= threshold * 1.001:
                continue
            above, below = max(best[i, j + 1], best[i + 1, j]), best[i + 2, j + 1]
            if score <= above or score < max(below, best[i + 1, j + 2]):
                continue
            phase = 0
            while phase < phases - 1 and scores[i, phase, j] * inverse_norms[i, phase, j] < score:
                phase += 1
            found[count, Y] = i + offsets[phase // len(offsets)]
            found[count, X] = j + offsets[phase % len(offsets)]
            # Not quite zero, so that the node counts as living.
            found[count, PHOTONS], found[count, NORM] = 1e-20, 1 / inverse_norms[i, phase, j]
            found[count, COST] = threshold * found[count, NORM]
            count += 1
    return found[:count]


@leaf
def _pair_step(canvas: Canvas, a: np.ndarray, b: np.ndarray, shared: float) -> None:
    """Minimise exactly over two nodes, whose columns have the product `shared`."""
    aa, bb = a[NORM] ** 2, b[NORM] ** 2
    p = pull(canvas, a[Y], a[X]) - a[COST] + aa * a[PHOTONS] + shared * b[PHOTONS]
    q = pull(canvas, b[Y], b[X]) - b[COST] + bb * b[PHOTONS] + shared * a[PHOTONS]
    determinant = aa * bb - shared**2
    first, second = (bb * p - shared * q) / determinant, (aa * q - shared * p) / determinant
    if not (first >= 0 and second >= 0 and determinant > 1e-4 * aa * bb):
        first, second = max(p, 0) / aa, max(q, 0) / bb
        first, second = (first, 0.0) if first * p >= second * q else (0.0, second)
    paint(canvas, a[Y], a[X], first - a[PHOTONS])
    paint(canvas, b[Y], b[X], second - b[PHOTONS])
    a[PHOTONS], b[PHOTONS] = first, second


@kernel
def _descend(
    canvas: Canvas, nodes: np.ndarray, threshold: float, reweight: bool, sweeps: int
) -> None:
    """Sweep over the nodes, which are in order of y."""
    count, block = len(nodes), np.empty((3, 3))
    partners, shared, near = (
        np.empty((count, 2), np.int64),
        np.empty((count, 2)),
        np.empty(3, np.int64),
    )
    for i in range(count):
        node = nodes[i]
        if reweight:
            node[COST] = node[NORM] * max(threshold - node[NORM] * node[PHOTONS], 0)
        found = nearest(nodes, count, i, 2.5 * canvas.sigma, near)
        for k in range(2):
            j = partners[i, k] = near[min(k + 1, found - 1)]
            if j != i:
                overlap(canvas, node[Y], node[X], nodes[j, Y], nodes[j, X], block)
                shared[i, k] = block[0, 0]
    for sweep in range(sweeps):
        for i in range(count):
            node, j = nodes[i], partners[i, sweep % 2]
            if j != i:
                _pair_step(canvas, node, nodes[j], shared[i, sweep % 2])
                continue
            step = (pull(canvas, node[Y], node[X]) - node[COST]) / node[NORM] ** 2
            step = max(step, -node[PHOTONS])
            paint(canvas, node[Y], node[X], step)
            node[PHOTONS] += step

"""CEL0 with non-negativity on a fine grid of places and shapes, by iteratively reweighted ℓ1.

With T the threshold in noise deviations and ‖a‖ a node's weighted column norm, each round is

    minimise ½‖Ax − b‖² + Σ w x over x ≥ 0,    w = max(T‖a‖ − ‖a‖² x, 0) from the round before.

Only the active nodes are visited. Neighbouring columns are nearly parallel, which stalls
single coordinate steps, so each node is solved exactly together with a neighbour.
"""

import numpy as np

from ..._kernels import inlined, nested
from .background import Background, take_up
from .canvas import LIGHT, Canvas, draw, overlap, paint, pull, stamp_at
from .search import NORM, Dictionary, with_violators
from .spots import PHOTONS, SHAPE, X, Y, living, nearest, order_by

#: The active set's last column.
COST = NORM + 1


@nested
def solve_on_grid(
    canvas: Canvas,
    background: Background,
    dictionary: Dictionary,
    threshold: float,
    rounds: tuple[int, int, int],
) -> np.ndarray:
    """Return the active nodes, after so many rounds of plain ℓ1, of reweighted ℓ1, and sweeps.

    Each round activates the nodes that most violate optimality, and descends.
    """
    plain, reweighted, sweeps = rounds
    nodes = np.empty((0, COST + 1))
    for round_ in range(plain + reweighted):
        count = len(nodes)
        nodes = with_violators(canvas, dictionary, threshold, nodes)
        for i in range(count, len(nodes)):
            # Not quite zero, so that the node counts as living.
            nodes[i, PHOTONS], nodes[i, COST] = 1e-20, threshold * nodes[i, NORM]
        nodes = living(nodes)
        _descend(canvas, nodes, threshold, round_ >= plain, sweeps)
        if round_ >= plain:
            take_up(canvas, background)
    return living(nodes)


@inlined
def _pair_step(canvas: Canvas, a: np.ndarray, b: np.ndarray, shared: float) -> None:
    """Minimise exactly over two nodes, whose columns have the product `shared`."""
    aa, bb = a[NORM] ** 2, b[NORM] ** 2
    p = pull(canvas, a[Y], a[X], a[SHAPE])[0] - a[COST] + aa * a[PHOTONS] + shared * b[PHOTONS]
    q = pull(canvas, b[Y], b[X], b[SHAPE])[0] - b[COST] + bb * b[PHOTONS] + shared * a[PHOTONS]
    determinant = aa * bb - shared**2
    first, second = (bb * p - shared * q) / determinant, (aa * q - shared * p) / determinant
    if not (first >= 0 and second >= 0 and determinant > 1e-4 * aa * bb):
        first, second = max(p, 0) / aa, max(q, 0) / bb
        first, second = (first, 0.0) if first * p >= second * q else (0.0, second)
    paint(canvas, a[Y], a[X], a[SHAPE], first - a[PHOTONS])
    paint(canvas, b[Y], b[X], b[SHAPE], second - b[PHOTONS])
    a[PHOTONS], b[PHOTONS] = first, second


@inlined
def _descend(
    canvas: Canvas, nodes: np.ndarray, threshold: float, reweight: bool, sweeps: int
) -> None:
    """Sweep over the nodes, which are in order of y."""
    count, near = len(nodes), np.empty(3, np.int64)
    partners, shared = np.empty((count, 2), np.int64), np.empty((count, 2))
    ours, theirs = stamp_at(canvas, 0, LIGHT), stamp_at(canvas, 1, LIGHT)
    for i in range(count):
        node = nodes[i]
        if reweight:
            node[COST] = node[NORM] * max(threshold - node[NORM] * node[PHOTONS], 0)
        found = nearest(nodes, count, i, 2.5 * canvas.sigma, near)
        for k in range(2):
            j = partners[i, k] = near[min(k + 1, found - 1)]
            if j != i:
                draw(canvas, node[Y], node[X], node[SHAPE], np.int64(0))
                draw(canvas, nodes[j, Y], nodes[j, X], nodes[j, SHAPE], np.int64(1))
                shared[i, k] = overlap(canvas, node, ours, nodes[j], theirs)
    for sweep in range(sweeps):
        for i in range(count):
            node, j = nodes[i], partners[i, sweep % 2]
            if j != i:
                _pair_step(canvas, node, nodes[j], shared[i, sweep % 2])
                continue
            step = (pull(canvas, node[Y], node[X], node[SHAPE])[0] - node[COST]) / node[NORM] ** 2
            step = max(step, -node[PHOTONS])
            paint(canvas, node[Y], node[X], node[SHAPE], step)
            node[PHOTONS] += step


@nested
def without_satellites(canvas: Canvas, nodes: np.ndarray, threshold: float) -> np.ndarray:
    """Drop each node whose neighbour can take over its light for less than a node's price.

    Such a pair is a local minimum of CEL0, which no reweighting leaves.
    """
    near, ours, theirs = (
        np.empty(2, np.int64),
        stamp_at(canvas, 0, LIGHT),
        stamp_at(canvas, 1, LIGHT),
    )
    for i in order_by(nodes, np.int64(PHOTONS)):
        if nearest(nodes, len(nodes), i, 2.5 * canvas.sigma, near) < 2:
            continue
        a, b = nodes[i], nodes[near[1]]
        on_a, on_b = pull(canvas, a[Y], a[X], a[SHAPE]), pull(canvas, b[Y], b[X], b[SHAPE])
        draw(canvas, a[Y], a[X], a[SHAPE], np.int64(0))
        draw(canvas, b[Y], b[X], b[SHAPE], np.int64(1))
        gained = (on_b[0] + a[PHOTONS] * overlap(canvas, a, ours, b, theirs)) / on_b[1]
        rise = a[PHOTONS] * (2 * on_a[0] + a[PHOTONS] * on_a[1]) - gained**2 * on_b[1]
        if rise < threshold**2 and b[PHOTONS] + gained > 0:
            paint(canvas, a[Y], a[X], a[SHAPE], -a[PHOTONS])
            paint(canvas, b[Y], b[X], b[SHAPE], gained)
            a[PHOTONS], b[PHOTONS] = 0, b[PHOTONS] + gained
    return living(nodes)

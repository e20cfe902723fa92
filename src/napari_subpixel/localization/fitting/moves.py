"""Change the number of spots: remove one, or split one, where that lowers the total cost.

The cost is χ², plus a price for each spot, plus the priors. A move is tried, the
spots around it are refitted, and it is undone unless the cost has fallen.
"""

import math

import numpy as np

from ..._kernels import inlined, leaf
from .canvas import Canvas, draw, exchange, kept_near, pull, shape_misfit
from .fit import SPLIT, Brightness, brightness_cost, deviations, shape_cost, step
from .spots import PHOTONS, SHAPE, X, Y, living, nearest, order_by

#: A spot of more molecules than this is a bead or an aggregate, and is left whole.
_MOST_COINCIDENT = 8
_NEIGHBOURS = 6
#: The most that a lobe of a real spot was seen to hold of its photons.
_LOBE = 0.25
_TRIAL_SWEEPS = 6


def gather(canvas: Canvas, nodes: np.ndarray, radius: float) -> np.ndarray:
    """Turn grid nodes, in order of y, into spots, joining those within the radius."""
    spots = np.column_stack([nodes[:, :SPLIT], np.zeros(len(nodes))])
    order = np.argsort(-spots[:, PHOTONS], kind="stable")
    _join(canvas, spots, order, radius, np.empty(8, np.int64))
    return living(spots)


@leaf
def _join(
    canvas: Canvas, spots: np.ndarray, order: np.ndarray, radius: float, near: np.ndarray
) -> None:
    for i in order:
        if spots[i, PHOTONS] > 0:
            for j in near[1 : nearest(spots, len(spots), i, radius, near)]:
                _absorb(canvas, spots[i], spots[j])


@leaf
def _place(
    canvas: Canvas, spot: np.ndarray, y: float, x: float, shape: float, photons: float
) -> float:
    old = spot[Y], spot[X], spot[SHAPE], spot[PHOTONS]
    draw(canvas, spot[Y], spot[X], spot[SHAPE], np.int64(0))
    spot[Y], spot[X], spot[SHAPE] = kept_near(canvas, y, x, shape)
    spot[PHOTONS] = photons
    return exchange(canvas, old, (spot[Y], spot[X], spot[SHAPE], photons))


@leaf
def _drop(canvas: Canvas, spot: np.ndarray) -> float:
    return _place(canvas, spot, spot[Y], spot[X], spot[SHAPE], np.float64(0))


@leaf
def _absorb(canvas: Canvas, keeper: np.ndarray, other: np.ndarray) -> float:
    photons = keeper[PHOTONS] + other[PHOTONS]
    share = other[PHOTONS] / photons
    y, x = keeper[Y] + share * (other[Y] - keeper[Y]), keeper[X] + share * (other[X] - keeper[X])
    shape = keeper[SHAPE] + share * (other[SHAPE] - keeper[SHAPE])
    return _place(canvas, keeper, y, x, shape, photons) + _drop(canvas, other)


@leaf
def _prices(
    canvas: Canvas, spots: np.ndarray, group: np.ndarray, price: float, prior: Brightness
) -> float:
    cost = 0.0
    for j in group:
        if spots[j, PHOTONS] > 0:
            cost += price + brightness_cost(prior, spots[j, PHOTONS])
            cost += shape_cost(canvas, spots[j, SHAPE]) if canvas.shapes > 1 else 0.0
    return cost


@leaf
def _keep_if_better(
    canvas: Canvas,
    spots: np.ndarray,
    group: np.ndarray,
    saved: np.ndarray,
    change: float,
    price: float,
    prior: Brightness,
) -> bool:
    """Refit a group after a move that changed χ², less the old prices, by `change`."""
    for sweep in range(_TRIAL_SWEEPS):
        gain = 0.0
        for j in group:
            if spots[j, PHOTONS] > 0:
                gain -= step(canvas, spots[j], prior)
        change -= gain
        cost = change + _prices(canvas, spots, group, price, prior)
        if cost < 0:
            return True
        if sweep and cost > abs(gain) * 2 * (_TRIAL_SWEEPS - sweep):
            break
    for k, j in enumerate(group):
        _place(canvas, spots[j], saved[k, Y], saved[k, X], saved[k, SHAPE], saved[k, PHOTONS])
    return False


@leaf
def _save(spots: np.ndarray, group: np.ndarray, saved: np.ndarray) -> None:
    for k, j in enumerate(group):
        for column in range(SPLIT):
            saved[k, column] = spots[j, column]


@inlined
def remove_spots(
    canvas: Canvas, spots: np.ndarray, threshold: float, price: float, prior: Brightness
) -> np.ndarray:
    """Drop spots that are under the threshold, and those that their neighbours can explain."""
    near, saved = np.empty(_NEIGHBOURS, np.int64), np.empty((_NEIGHBOURS, SPLIT))
    for i in order_by(spots, np.int64(PHOTONS)):
        spot = spots[i]
        alone = spot[PHOTONS] ** 2 * pull(canvas, spot[Y], spot[X], spot[SHAPE])[1]
        if not alone >= threshold**2:
            _drop(canvas, spot)
            continue
        group = near[: nearest(spots, len(spots), i, 3.5 * canvas.sigma, near)]
        if len(group) < 2:
            continue
        other = spots[group[1]]
        apart = ((spot[Y] - other[Y]) ** 2 + (spot[X] - other[X]) ** 2) / canvas.sigma**2
        # What the pair's elongation is worth before any neighbour adapts, roughly.
        worth = (
            alone * min(apart**2 / 32, 1) * (other[PHOTONS] / (spot[PHOTONS] + other[PHOTONS])) ** 2
        )
        if canvas.shapes == 1 and worth > 8 * (price + brightness_cost(prior, spot[PHOTONS])):
            continue
        if prior.odds and deviations(prior, spot[PHOTONS]) > -1:
            continue
        _save(spots, group, saved)
        change = -_prices(canvas, spots, group, price, prior)
        if apart < 6:
            change += _absorb(canvas, other, spot)
        else:
            change += _drop(canvas, spot)
        _keep_if_better(canvas, spots, group, saved, change, price, prior)
    return living(spots)


@inlined
def split_spots(canvas: Canvas, whole: np.ndarray, price: float, prior: Brightness) -> np.ndarray:
    """Split spots that are elongated, or that hold several molecules' photons."""
    used = count = len(whole)
    spots = np.zeros((count * _MOST_COINCIDENT, SPLIT + 1))
    for i in range(count):
        for column in range(SPLIT + 1):
            spots[i, column] = whole[i, column]
    near = np.empty(_NEIGHBOURS + _MOST_COINCIDENT, np.int64)
    saved = np.empty((len(near), SPLIT))
    for i in range(count):
        spot = spots[i]
        y, x, photons = spot[Y], spot[X], spot[PHOTONS]
        _, plus, cross, information = shape_misfit(canvas, y, x, spot[SHAPE])
        elongation = math.hypot(plus, cross) / (information + 1e-30)
        crowded = deviations(prior, photons) > 1
        parts = max(2, round(photons / prior.typical)) if crowded else 2
        if parts > _MOST_COINCIDENT or not (crowded or elongation**2 * information > price / 3):
            continue
        found = nearest(spots[:used], count, i, 3.5 * canvas.sigma, near[:_NEIGHBOURS])
        group = near[: found + parts - 1]
        for k in range(1, parts):
            group[found + k - 1] = used + k - 1
        _save(spots, group, saved)
        change = -_prices(canvas, spots, group, price, prior)
        # Two halves at ±d add d² / 4 of the photons to the elongation.
        half = min(max(2 * math.sqrt(elongation / photons), 0.15), canvas.sigma)
        shape = canvas.usual if canvas.spread < math.inf else spot[SHAPE]
        for k in range(parts):
            angle = math.atan2(cross, plus) / 2 + 2 * math.pi * k / parts
            part = spots[used + k - 1] if k else spot
            dy, dx = half * math.cos(angle), half * math.sin(angle)
            change += _place(canvas, part, y + dy, x + dx, shape, photons / parts)
        if _keep_if_better(canvas, spots, group, saved, change, price, prior):
            spot[SPLIT] = max(spot[SPLIT], np.float64(crowded))
            for j in group[found:]:
                spots[j, SPLIT] = spot[SPLIT]
            used += parts - 1
    return living(spots[:used])


@inlined
def drop_outshone(canvas: Canvas, spots: np.ndarray) -> np.ndarray:
    """Drop what may be the rings and lobes of a far brighter spot, whose shape is not known yet."""
    near = np.empty(4 * _NEIGHBOURS, np.int64)
    for i in order_by(spots, np.int64(PHOTONS)):
        spot = spots[i]
        for j in near[1 : nearest(spots, len(spots), i, 10 * canvas.sigma, near)]:
            apart = ((spot[Y] - spots[j, Y]) ** 2 + (spot[X] - spots[j, X]) ** 2) / canvas.sigma**2
            if spot[PHOTONS] < spots[j, PHOTONS] * min(_LOBE, 2.5 / apart):
                _drop(canvas, spot)
                break
    return living(spots)

"""Decide whether a movie's molecules are alike enough for photons to count them."""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from .fitting.fit import Brightness
from .fitting.frame import PHOTONS_ERROR, Method
from .fitting.spots import PHOTONS, X, Y

_LEAST_SPOTS = 60
#: On simulated movies, splitting invented more than it found beyond this spread.
_WIDEST_SPREAD = 0.32
_NARROWEST_SPREAD = 0.06
#: Molecules closer than this, in PSF widths, are usually fitted as one spot.
_UNRESOLVED = 0.85
_COUNTS = np.arange(1, 7)[:, None]
#: The share of spots that the mixture need not explain.
_STRAYS = 0.02


def measure_brightness(tables: list[np.ndarray], method: Method) -> Brightness:
    """Return the prior that the frames' tables support, which may be none.

    The more isolated spots are fitted as holding 1, 2, 3… log-normal molecules. The peak's
    lower side must not be the threshold's doing.
    """
    tables = [table for table in tables if len(table)]
    if sum(map(len, tables)) < _LEAST_SPOTS:
        return Brightness()
    room = np.concatenate(
        [KDTree(t[:, [Y, X]]).query(t[:, [Y, X]], [2])[0].ravel() for t in tables]
    )
    spots = np.concatenate(tables)[room >= min(np.percentile(room, 40), 4 * method.spot.sigma)]
    logs, errors = np.log(spots[:, PHOTONS]), spots[:, PHOTONS_ERROR] / spots[:, PHOTONS]
    odds = _coincidence_odds(tables, _UNRESOLVED * method.spot.sigma)

    def cost(guess: np.ndarray) -> float:
        centre, spread = guess
        variance = spread**2 / _COUNTS + errors**2
        bells = np.exp(-0.5 * (logs - centre - np.log(_COUNTS)) ** 2 / variance)
        weights = (1 - odds) * odds ** (_COUNTS - 1) / np.sqrt(2 * np.pi * variance)
        return float(-np.log((weights * bells).sum(0) + _STRAYS / 4).mean())

    bounds = [(logs.min(), logs.max()), (_NARROWEST_SPREAD, 2)]
    start = (np.percentile(logs, 50 * (1 - odds)), 0.2)
    centre, spread = minimize(cost, start, method="Nelder-Mead", bounds=bounds, tol=3e-3).x
    faintest_seen = max(method.threshold, method.lone_threshold) * np.percentile(
        spots[:, PHOTONS_ERROR], 5
    )
    if spread > _WIDEST_SPREAD or faintest_seen > np.exp(centre - 2.5 * max(spread, 0.2)):
        return Brightness()
    return Brightness(float(np.exp(centre)), float(spread), odds)


def _coincidence_odds(tables: list[np.ndarray], radius: float) -> float:
    """Return how often molecules coincide: as often as those of different frames do.

    This owes nothing to brightness, which alone cannot tell overlaps from bright molecules.
    """
    if len(tables) == 1:
        places = tables[0][:, [Y, X]]
        expected = len(places) * np.pi * radius**2 / np.prod(np.ptp(places, axis=0) + 1)
    else:
        tree = KDTree(np.concatenate(tables)[:, [Y, X]])
        expected = (tree.count_neighbors(tree, radius) - tree.n) / tree.n / (len(tables) - 1)
    return float(np.clip(expected, 0.005, 0.6))

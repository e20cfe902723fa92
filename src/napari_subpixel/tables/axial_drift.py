"""Drift along z: from fiducials, or from molecules that lie at one place at different times."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .._steps import Steps
from .drift import joined, stretches_of
from .fiducials import drift_of_fiducials, fiducial_rows
from .table import errors, positions

#: Rows in a stretch, the most stretches, and the most rows that are paired.
_STRETCH, _MOST_STRETCHES, _MOST_ROWS = 1000, 50, 150_000
#: Molecules are paired within so many pixels, with at most so many others.
_RADIUS, _NEIGHBOURS = 0.4, 12
#: The fiducials' rules are in pixels, so z is counted in about as many nm.
_UNIT = 100.0


def axial_path(rows: pd.DataFrame, lateral: np.ndarray, by_fiducials: bool) -> Steps[np.ndarray]:
    """Return each frame's drift of z in nm, given rows with a z and their drift in y and x."""
    if by_fiducials:
        beads, numbers = yield from fiducial_rows(rows, len(lateral))
        error, z = errors(beads, 20, "uncertainty_z") / _UNIT, beads["z"] / _UNIT
        path = drift_of_fiducials(beads.assign(y=z, x=z, uncertainty=error), numbers, len(lateral))
        if path is not None:
            return path[:, 0] * _UNIT
    return _by_pairs(rows, lateral)


def _by_pairs(rows: pd.DataFrame, lateral: np.ndarray) -> np.ndarray:
    """Shift each stretch until its molecules are level with their neighbours from other ones."""
    rows = rows.sort_values("frame", kind="stable").iloc[:: len(rows) // _MOST_ROWS + 1]
    frames, z = rows["frame"].to_numpy(np.int64), rows["z"].to_numpy(float)
    if len(rows) < 20:
        return np.zeros(len(lateral))
    stretches = stretches_of(frames, _STRETCH, _MOST_STRETCHES)
    count, places = len(stretches), positions(rows) - lateral[frames]
    owner = np.repeat(np.arange(count), [s.stop - s.start for s in stretches])
    near = KDTree(places).query(places, _NEIGHBOURS, distance_upper_bound=_RADIUS)[1]
    i, j = np.nonzero(near < len(z))[0], near[near < len(z)]
    i, j = i[apart := owner[i] != owner[j]], j[apart]
    a, b, shifts = owner[i], owner[j], np.zeros(count)
    # The window narrows, so that pairs from structures above one another drop out.
    for window in np.geomspace(400, 2.5 * np.median(errors(rows, 25, "uncertainty_z")), 20):
        misfit = z[i] - shifts[a] - z[j] + shifts[b]
        weights = np.exp(-0.5 * (misfit / window) ** 2)
        links = np.bincount(a * count + b, weights, count**2).reshape(count, count)
        pulls = np.bincount(a, weights * misfit, count) - np.bincount(b, weights * misfit, count)
        shifts += np.linalg.lstsq(np.diag(links.sum(0) + links.sum(1)) - links - links.T, pulls)[0]
    shifts[np.bincount(a, minlength=count) < 10] = np.nan
    if np.isnan(shifts).all():
        return np.zeros(len(lateral))
    path = joined([frames[s] for s in stretches], shifts[:, None], np.arange(len(lateral)))[:, 0]
    return path - path[0]

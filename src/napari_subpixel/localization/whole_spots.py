"""One row for each spot, for tracking: rows whose light runs together become one."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .fitting.fit import SPLIT
from .fitting.frame import PHOTONS_ERROR, PLACE_ERROR, WIDENING
from .fitting.spots import PHOTONS, X, Y

#: Two spots have no clear dark gap between them while they lie within so many widths.
_TOUCHING = 4.4


def whole_spots(table: np.ndarray, sigma: float) -> np.ndarray:
    """Return a frame's table with each group of touching rows as one, at its centre of light."""
    pairs = KDTree(table[:, [Y, X]]).query_pairs(_TOUCHING * sigma, output_type="ndarray")
    if not len(pairs):
        return table
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(table),) * 2)
    count, groups = connected_components(links, directed=False)
    photons = np.bincount(groups, table[:, PHOTONS])
    shares = table[:, PHOTONS] / photons[groups]
    whole = np.array([np.bincount(groups, shares * column) for column in table.T], float).T
    apart = np.square(table[:, [Y, X]] - whole[groups][:, [Y, X]]).sum(1)
    scatter = np.bincount(groups, shares * apart) / 2
    whole[:, PHOTONS], whole[:, SPLIT] = photons, 0
    whole[:, WIDENING] += scatter
    # The parts' own errors are mostly in how they share the light, which does not move its centre.
    joined = np.bincount(groups, minlength=count) > 1
    least = np.full(count, np.inf)
    np.minimum.at(least, groups, table[:, PLACE_ERROR])
    whole[joined, PLACE_ERROR] = np.sqrt(least**2 + scatter / photons)[joined]
    whole[:, PHOTONS_ERROR] = np.sqrt(np.bincount(groups, np.square(table[:, PHOTONS_ERROR])))
    return whole

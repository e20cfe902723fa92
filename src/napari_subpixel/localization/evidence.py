"""How much evidence a row needs in this movie: on its own, and as a second molecule in a spot.

Both limits assume the camera's noise and a spot that fits. Real movies have more of either kind of
misfit, which would turn into rows. So both are measured on trial fits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from .fitting.canvas import shape_misfit
from .fitting.frame import PHOTONS_ERROR, FrameFit
from .fitting.spots import PHOTONS, X, Y

Trial = Sequence[tuple[FrameFit, np.ndarray]]

_LEAST_ROWS = 20
_LEAST_SPOTS = 6
#: The threshold is raised by at most this factor, and never past this share of the rows.
_MOST_RAISED = 1.9
_MOST_DROPPED = 0.7
#: Rows are counted in a Gaussian window of this width in the logarithm of their significance.
_WINDOW = 0.1
#: A valley holds less than this share of the rows on either side of it.
_VALLEY = 0.5
#: The upper quartile of χ² with two degrees of freedom.
_QUARTILE = 2.77
#: The price of a second molecule at the usual threshold, and by how many of those it should exceed
#: what nine lone spots in ten would gain.
_USUAL_PRICE = 11.2
_MARGIN = 2.0
#: Rows are a close pair within so many widths, and neighbours within so many.
_CLOSE = 2.5
_NEAR = 6.0
#: The usual price is for spots with so many close ones. With fewer, the odds of a pair are lower.
_USUAL_CLOSE = 0.25
#: From this overdispersion on, the user is told what draws the spots out.
_NOTABLE = 5.0


def _significance(table: np.ndarray) -> np.ndarray:
    return table[:, PHOTONS] / table[:, PHOTONS_ERROR]


def above(trial: Trial, threshold: float) -> list[tuple[FrameFit, np.ndarray]]:
    """Return the fits with only the rows that reach a threshold."""
    return [(fit, table[_significance(table) >= threshold]) for fit, table in trial]


def all_clear(peaks: Trial) -> bool:
    """Tell whether nearly all spots are so clear that a faint one is likely to be noise."""
    significance = np.concatenate([_significance(table) for _, table in peaks])
    return len(significance) > _LEAST_ROWS and np.percentile(significance, 15) > 8


def threshold_above_noise(peaks: Trial, threshold: float) -> float:
    """Return the significance at the valley between false rows and molecules, if there is one.

    An EMCCD's tail and a textured background pile rows up just above any threshold. Molecules form
    a hump of their own. Where they reach down to the threshold there is no valley, and it stays.
    """
    significance = np.concatenate([_significance(table) for _, table in above(peaks, threshold)])
    if len(significance) < _LEAST_ROWS:
        return threshold
    tried = threshold * np.exp(np.arange(0, 4, _WINDOW / 4))
    # The window is mirrored at the threshold, below which no row can lie.
    mirrored = np.r_[significance, threshold**2 / significance]
    density = np.exp(-0.5 * (np.log(mirrored / tried[:, None]) / _WINDOW) ** 2).sum(1)
    allowed = tried <= _MOST_RAISED * threshold
    # Of a valley with a flat floor, the near side is taken.
    lowest = int(np.argmax(density[allowed] <= density[allowed].min() + 0.3))
    sides = min(density[: lowest + 1].max(), density[lowest:].max())
    if density[lowest] > _VALLEY * sides or np.mean(significance < tried[lowest]) > _MOST_DROPPED:
        return threshold
    return float(round(tried[lowest], 1))


@dataclass(frozen=True)
class PairEvidence:
    """How many times the usual χ² a second molecule within a spot has to gain."""

    scale: float = 1.0
    #: Whether the spots stray so far from the model that the user should know.
    notable: bool = False


def pair_evidence(peaks: Trial, sigma: float) -> PairEvidence:
    """Measure it on fits in which no peak was taken for several molecules.

    A spot's elongation, over its error, follows χ² with two degrees of freedom if the model fits.
    Motion and a PSF that changes draw out most spots, and true pairs in a sparse movie only a few.
    """
    rows = np.array(
        [
            (spot[PHOTONS], *shape_misfit(fit.canvas, *spot[:PHOTONS])[1:])
            for fit, table in peaks
            for spot in table
        ]
    )
    if len(rows) < _LEAST_SPOTS:
        return PairEvidence()
    photons, plus, cross, information = rows.T
    elongation = (plus**2 + cross**2) / (information + 1e-30)
    # Misfit grows with the light, so the brighter spots show it best and suffer most from it.
    overdispersion = np.percentile(elongation[photons >= np.median(photons)], 75) / _QUARTILE
    # Splitting gains about this statistic, so a price far beyond most spots' only loses true pairs.
    enough = np.percentile(elongation, 90) / _USUAL_PRICE + _MARGIN
    scale = max(float(min(overdispersion, enough)), 1.0)
    close = len(rows) * math.pi * (_CLOSE * sigma) ** 2 / sum(fit.image.size for fit, _ in peaks)
    is_notable = scale >= _NOTABLE and len(rows) >= _LEAST_ROWS
    scale *= 1 + max(2 * math.log(_USUAL_CLOSE / close), 0) / _USUAL_PRICE
    return PairEvidence(scale, is_notable)


def has_too_many_pairs(trial: Trial, peaks: Trial, sigma: float) -> bool:
    """Tell whether far more rows lie close together than the movie's density explains.

    Molecules switch on by chance, so the peaks of all frames together show how often two are close.
    The closest of those are one molecule seen again. So the count is taken further out, and scaled
    as if they lay along lines, which of all structures gives the most.
    """

    def pairs_between(places: np.ndarray, least: float, most: float) -> float:
        tree = KDTree(places)
        return float(np.ptp(tree.count_neighbors(tree, [least * sigma, most * sigma]))) / 2

    places = np.concatenate([table[:, [Y, X]] for _, table in peaks])
    near = pairs_between(places, _CLOSE, _NEAR) / max(math.comb(len(places), 2), 1)
    chance = near * _CLOSE / (_NEAR - _CLOSE)
    expected = chance * sum(math.comb(len(table), 2) for _, table in trial)
    seen = sum(pairs_between(table[:, [Y, X]], 0, _CLOSE) for _, table in trial)
    return seen > 1.5 * expected + 3 * math.sqrt(expected + 1)


def offset_of_table(peaks: Trial, round_peaks: Trial) -> np.ndarray:
    """Return what to add to a learnt spot's (y, x) so that it lies where a round Gaussian does.

    A table that is learnt from dim spots is a little off centre. Both fits are of the same frames,
    so their noise cancels.
    """
    offsets = [np.empty((0, 2))]
    for (fit, ours), (_, theirs) in zip(peaks, round_peaks, strict=False):
        if len(ours) and len(theirs):
            places = theirs[:, [Y, X]]
            distances, nearest = KDTree(places).query(ours[:, [Y, X]])
            offsets.append((places[nearest] - ours[:, [Y, X]])[distances < 0.3 * fit.canvas.sigma])
    found = np.concatenate(offsets)
    return found.mean(0) if len(found) >= _LEAST_SPOTS else np.zeros(2)

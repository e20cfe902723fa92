"""Pansharpening: give a coarse band the detail of the fine bands beside it.

1. The fine bands are degraded as the band was. Where the band's detail follows theirs, by a local
   regression, it is lent the same share of their finer detail.
2. What that leaves of the band is deconvolved as far as it fits the sensor's model (`misfit`), and
   is else only interpolated.
3. Dark detail is kept above the value of no light, and the light that this adds is taken back.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._kernels.smoothing import smoothed
from ..detector.missing import filled
from ..optics.resampling import Line, lift, linear, resampled, sensor
from .misfit import implausible_part, least_nearby, without_misfit

#: In coarse pixels, the σ below which all is detail, and that of the regression's window and of the
#: smoothing of its coefficients. Then the ridge towards the whole scene's fit, as a share of the
#: scene's covariance. All were chosen on two Sentinel-2 scenes by Wald's protocol.
_DETAIL = 0.6
_WINDOW = 1.25
_SMOOTHING = 0.8
_RIDGE = 0.07
_FINE_DETAIL = 1.1
#: A band's detail is an outlier beyond so many times what the fine bands' usually gives.
_OUTLIER = 5.5
#: Detail darkens by a ratio below this share of the darkest coarse pixel nearby.
_KNEE = 0.5
#: In coarse pixels, the σ over which added light is taken back.
_BROAD = 1.0
#: How many coarse pixels away a tile's border still shows.
REACH = 20


@dataclass(frozen=True)
class Relation:
    """How a band follows the fine ones over the whole scene."""

    #: Its blur in its own pixels.
    sigma: float
    #: The covariance of the fine bands' detail, and its coefficients in the band's.
    covariance: tuple[tuple[float, ...], ...] = ()
    coefficients: tuple[float, ...] = ()
    #: From 0 for fine bands that explain nothing to 1.
    trust: float = 0.0
    #: How much of what they leave is not detail: see `misfit`.
    misfit: float = 0.0
    #: The σ, in fine pixels, by which the lent detail is smoothed.
    softening: float = 0.0


def detail_of(planes: np.ndarray) -> np.ndarray:
    """Return what smoothing takes from coarse planes."""
    return planes - smoothed(planes, _DETAIL)


def degraded(guides: np.ndarray, lines: tuple[Line, Line], sigma: float) -> np.ndarray:
    """Return fine planes as a coarse band's sensor would see them."""
    return np.stack([resampled(each, *(sensor(line, sigma) for line in lines)) for each in guides])


def local_coefficients(
    band: np.ndarray, guides: np.ndarray, known: np.ndarray | None, relation: Relation
) -> list[np.ndarray]:
    """Regress a band's detail on that of the degraded fine bands, around each pixel."""
    count, covariance = len(guides), _RIDGE * np.array(relation.covariance, np.float32)
    weighted, pulls = (
        guides if known is None else guides * known,
        covariance @ np.array(relation.coefficients, np.float32),
    )
    rows = [
        [smoothed(weighted[a] * guides[b], _WINDOW) + covariance[a, b] for b in range(a + 1)]
        for a in range(count)
    ]
    right = [smoothed(weighted[a] * band, _WINDOW) + pulls[a] for a in range(count)]
    # Elimination in the lower triangle, for all pixels at once.
    for last in reversed(range(count)):
        rows[last][last] = np.maximum(rows[last][last], 1e-4 * covariance[last, last])
        for a in range(last):
            share = rows[last][a] / rows[last][last]
            right[a] -= share * right[last]
            for b in range(a + 1):
                rows[a][b] -= share * rows[last][b]
    for a in range(count):
        for b in range(a):
            right[a] -= rows[a][b] * right[b]
        right[a] /= rows[a][a]
    return right


class Guides:
    """A tile's fine bands, with NaN where missing, ready for each of its coarse bands."""

    def __init__(self, planes: np.ndarray) -> None:
        missing = np.isnan(planes).any(0)
        self.known = (~missing).astype(np.float32) if missing.any() else None
        self.planes = planes if self.known is None else np.stack([filled(each) for each in planes])
        self._details: dict[float, np.ndarray] = {}

    def detail(self, ratio: float) -> np.ndarray:
        """Return what they hold beyond a coarse grid."""
        if ratio not in self._details:
            detail = self.planes - smoothed(self.planes, _FINE_DETAIL * ratio)
            self._details[ratio] = detail if self.known is None else detail * self.known
        return self._details[ratio]

    def known_on(
        self, lines: tuple[Line, Line], sigma: float, band: np.ndarray
    ) -> np.ndarray | None:
        """Return which coarse pixels owe nothing to missing ones of either input; None for all."""
        unknown = np.isnan(band)
        if self.known is not None:
            unknown |= degraded(self.known[None], lines, sigma)[0] < 0.98
        for axis, line in enumerate(lines):
            beyond = np.abs(line.centres() - (line.fine - 1) / 2) > line.fine / 2
            unknown |= np.expand_dims(beyond, 1 - axis)
        return ~ndimage.maximum_filter(unknown, 3) if unknown.any() else None


def lent_detail(
    band: np.ndarray, guides: Guides, lines: tuple[Line, Line], relation: Relation, strength: float
) -> np.ndarray:
    """Return the detail that the fine bands lend a band, which has NaN where missing."""
    fine = np.zeros([line.fine for line in lines], np.float32)
    if not relation.trust:
        return fine
    seen = detail_of(degraded(guides.planes, lines, relation.sigma))
    known = guides.known_on(lines, relation.sigma, band)
    own = _without_outliers(detail_of(filled(band)), seen, relation)
    shares = local_coefficients(own, seen, known, relation)
    for share, detail in zip(shares, guides.detail(lines[0].ratio), strict=True):
        share = smoothed(share * np.float32(relation.trust * strength), _SMOOTHING)
        share = resampled(share, *map(linear, lines))
        fine += np.multiply(share, detail, out=share)
    return smoothed(fine, relation.softening) if relation.softening else fine


def _without_outliers(band: np.ndarray, guides: np.ndarray, relation: Relation) -> np.ndarray:
    """Cut down detail that is far stronger than the fine bands' could explain, as a fire's is.

    The regression would else magnify their faint texture there into speckle.
    """
    covariance, coefficients = np.array(relation.covariance), np.array(relation.coefficients)
    usual_ratio = coefficients @ covariance @ coefficients / np.trace(covariance)
    energy = smoothed(np.square(guides).sum(0), _WINDOW) + np.float32(np.trace(covariance))
    limit = _OUTLIER * np.sqrt(np.float32(usual_ratio) * energy)
    return np.clip(band, -limit, limit)


def pansharpened(
    band: np.ndarray,
    guides: Guides,
    lines: tuple[Line, Line],
    relation: Relation,
    strength: float,
    dark: float,
) -> np.ndarray:
    """Return a band, with NaN where missing, on the fine grid and without gaps.

    The result is not below `dark`, the value of no light, except around pixels that are.
    """
    data, sigma = filled(band), relation.sigma
    fine = lent_detail(band, guides, lines, relation, strength)
    remainder = data - degraded(fine[None], lines, sigma)[0]
    implausible = implausible_part(remainder, data - np.float32(dark))
    detail = without_misfit(remainder - implausible, sigma, relation.misfit)
    fine += resampled(detail, *(lift(line, sigma) for line in lines))
    fine += resampled(implausible, *map(linear, lines))
    raised = _above_dark(fine.copy(), data, lines, dark)
    return _without_added_light(raised, raised - fine, data, lines, sigma, dark)


def _without_added_light(
    fine: np.ndarray,
    added: np.ndarray,
    data: np.ndarray,
    lines: tuple[Line, Line],
    sigma: float,
    dark: float,
) -> np.ndarray:
    """Dim the fine plane by a smooth ratio, which takes back the light that was added to it."""
    if not added.any():
        return fine
    excess = smoothed(degraded(added[None], lines, sigma)[0], _BROAD)
    light = smoothed(np.abs(data - np.float32(dark)), _BROAD)
    share = resampled(excess / (light + excess + np.float32(1e-20)), *map(linear, lines))
    fine -= share * (fine - np.float32(dark))
    return fine


def _above_dark(
    fine: np.ndarray, data: np.ndarray, lines: tuple[Line, Line], dark: float
) -> np.ndarray:
    """Let detail darken by a ratio, where as a difference it would take most of the light."""
    darkest = least_nearby(data) - np.float32(dark)
    knee = resampled(_KNEE * np.maximum(darkest, 0), *map(linear, lines))
    low = fine < knee + np.float32(dark)
    if (darkest < 0).any():
        rows, columns = (np.clip(line.owners(), 0, line.coarse - 1) for line in lines)
        low &= (darkest >= 0)[rows][:, columns]
    knee, light = knee[low], fine[low] - np.float32(dark)
    # The curve leaves the identity at the knee with the same slope, and never reaches zero.
    fine[low] = dark + knee * (knee / (2 * knee - light))
    return fine

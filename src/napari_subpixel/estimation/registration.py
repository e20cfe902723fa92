"""How coarse bands lie on fine ones, how blurred they are, and how much the fine ones explain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import scipy

from .._kernels.smoothing import smoothed
from ..detector.missing import filled
from ..optics.resampling import Line
from ..restoration.misfit import measure_misfit
from ..restoration.pansharpening import (
    Guides,
    Relation,
    degraded,
    detail_of,
    lent_detail,
    local_coefficients,
)

#: Bands are sought so many coarse pixels from where their files put them.
_SEARCH = 3
#: Below this share of the detail explained, neither a shift nor a blur can be measured.
_MEASURABLE = 0.15
#: A shift of fewer fine pixels is left alone.
_NEGLIGIBLE = 0.06
#: Detail that is smoothed by this σ, in coarse pixels, hardly depends on the blur.
_BROAD = 1.2
#: Fine detail of this strength contradicts a stated blur.
_TOO_STRONG = 1.25
#: The blur of a usual satellite band, whose MTF is 0.3.
USUAL_SIGMA = 0.39
#: Trust rises from none to full between these shares of the detail, beyond what chance explains.
_TRUST = (0.04, 0.16)
#: And between these shares that one fit for the whole scene explains, which chance hardly gives.
_OVERALL = (0.01, 0.03)


@dataclass(frozen=True)
class Sample:
    """A window of one band and of the fine bands, with NaN where missing."""

    band: np.ndarray
    guides: Guides
    lines: tuple[Line, Line]

    def moved(self, shift: Sequence[float]) -> "Sample":
        """Return the sample with the band so many fine pixels further on."""
        down, across = (
            line._replace(corner=line.corner + by)
            for line, by in zip(self.lines, shift, strict=True)
        )
        return replace(self, lines=(down, across))

    def details(
        self, sigma: float, smoothing: float = 0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the band's detail, that of the degraded fine bands, and where both are known.

        `smoothing` is a σ in coarse pixels, and gives broader detail.
        """
        known = self.guides.known_on(self.lines, sigma, self.band)
        band, seen = filled(self.band), degraded(self.guides.planes, self.lines, sigma)
        if smoothing:
            band, seen = smoothed(band, smoothing), smoothed(seen, smoothing)
        return (
            detail_of(band),
            detail_of(seen),
            np.ones(band.shape, bool) if known is None else known,
        )


def _moments(details: Sequence[tuple[np.ndarray, ...]]) -> np.ndarray:
    """Return the mean products of the fine bands' details and, last, the band's."""
    values = np.hstack(
        [np.vstack([seen[:, known], band[known][None]]) for band, seen, known in details]
    )
    moments = np.einsum("an,bn->ab", values, values, dtype=float) / max(values.shape[1], 1)
    return moments + np.diag(1e-5 * np.diag(moments) + 1e-12 * moments.max() + 1e-30)


def _explained(moments: np.ndarray) -> float:
    return float(
        moments[-1, :-1] @ np.linalg.solve(moments[:-1, :-1], moments[:-1, -1]) / moments[-1, -1]
    )


def registered(samples: Sequence[Sample], sigma: float | None) -> tuple[np.ndarray, float]:
    """Return the band's shift in fine pixels, and the share of it that is then explained.

    The guides are degraded to the band's grid, and their detail is regressed on the band's. The
    shift that explains most is sought among whole coarse pixels, and refined by Nelder–Mead.
    The blur `sigma`, in the band's pixels, is refined with it if it is None.
    """
    ratio, start = samples[0].lines[0].ratio, USUAL_SIGMA if sigma is None else sigma
    details = [each.details(start) for each in samples]
    search = min(_SEARCH, min(samples[0].band.shape) // 8)

    def at_whole_pixels(steps: tuple[int, ...]) -> float:
        rolled = [
            (np.roll(b, steps, (0, 1)), seen, k & np.roll(k, steps, (0, 1)))
            for b, seen, k in details[:2]
        ]
        return _explained(_moments(rolled))

    rough = max(product(range(-search, search + 1), repeat=2), key=at_whole_pixels)
    if at_whole_pixels(rough) < _MEASURABLE:
        return np.zeros(2), 0.0

    def unexplained(guess: np.ndarray) -> float:
        blur = abs(guess[2]) if sigma is None else sigma
        seen = (
            degraded(each.guides.planes, each.moved(guess[:2] * ratio).lines, blur)
            for each in samples
        )
        moved = [
            (b, detail_of(s), k & inner)
            for (b, _, k), s, inner in zip(details, seen, inners, strict=True)
        ]
        return math.log(max(1 - _explained(_moments(moved)), 1e-9))

    inners = [
        np.pad(np.ones(np.subtract(b.shape, 2 * search), bool), search) for b, _, _ in details
    ]
    first = np.array([*rough, start] if sigma is None else rough, float)
    options = {
        "initial_simplex": [first, *(first + 0.2 * np.eye(len(first)))],
        "xatol": 0.01,
        "fatol": 0.01,
    }
    best = scipy.optimize.minimize(
        unexplained, first, method="Nelder-Mead", options=options | {"maxfev": 90}
    )
    shift = best.x[:2] * ratio
    shift = np.round(shift, 2) if np.abs(shift).max() >= _NEGLIGIBLE else np.zeros(2)
    return shift, 1 - math.exp(best.fun)


def blur_of(samples: Sequence[Sample]) -> float | None:
    """Return a band's σ in its own pixels, unless the fine bands explain little of it.

    The right σ explains most, but noise and aliasing in the band favour more blur than there is.
    They do not bias a regression's slope. So σ is at most that with which the mix of fine bands
    that fits the band's broad detail also has the strength of its fine detail.
    """
    tried = np.linspace(0, 0.48, 13)
    shares, strengths = zip(*(_fit_with_blur(samples, sigma) for sigma in tried), strict=True)
    if max(shares) <= 2 * _MEASURABLE:
        return None
    as_strong = np.argmin(np.abs(np.subtract(strengths, 1)))
    return float(tried[min(np.argmax(shares), as_strong)])


def is_sharper_than(samples: Sequence[Sample], sigma: float) -> bool:
    """Tell whether a band has far more fine detail than a blur allows, as if it was sharpened."""
    share, strength = _fit_with_blur(samples, sigma)
    return share > 2 * _MEASURABLE and strength > _TOO_STRONG


def _fit_with_blur(samples: Sequence[Sample], sigma: float) -> tuple[float, float]:
    """Return the share of a band's fine detail that is explained, and its strength.

    The strength is 1 if the mix of fine bands that fits the broad detail predicts it.
    """
    fine = _moments([each.details(sigma) for each in samples[:3]])
    broad = _moments([each.details(sigma, _BROAD) for each in samples[:3]])
    mix = np.linalg.solve(broad[:-1, :-1], broad[:-1, -1])
    return _explained(fine), float(mix @ fine[:-1, -1] / (mix @ fine[:-1, :-1] @ mix + 1e-30))


def related(samples: Sequence[Sample], sigma: float) -> tuple[Relation, float]:
    """Return how a band follows the fine ones, and the share of its detail that they explain."""
    details = [each.details(sigma) for each in samples]
    moments = _moments(details)
    covariance = moments[:-1, :-1]
    relation = Relation(
        sigma,
        tuple(map(tuple, covariance.tolist())),
        tuple(np.linalg.solve(covariance, moments[:-1, -1]).tolist()),
    )

    def explained(turned: bool) -> float:
        left = total = 1e-30
        for band, seen, known in details:
            if turned:
                band, known = band[::-1, ::-1], known & known[::-1, ::-1]
            prior = replace(relation, coefficients=(0.0,) * len(seen)) if turned else relation
            fitted = np.multiply(local_coefficients(band, seen, known, prior), seen).sum(0)
            left += np.square(band - fitted)[known].sum(dtype=float)
            total += np.square(band)[known].sum(dtype=float)
        return float(1 - left / total)

    # A local fit explains something by chance, even of a band that is turned around.
    chance = explained(True)
    share = max((explained(False) - chance) / (1 - chance + 1e-9), 0)
    trust = np.interp(share, _TRUST, (0, 1)) * np.interp(_explained(moments), _OVERALL, (0, 1))
    relation = replace(relation, trust=float(trust))
    remainders = [_remainder(each, relation) for each in samples[:3]]
    return replace(relation, misfit=measure_misfit(remainders, sigma)), share


def _remainder(sample: Sample, relation: Relation) -> np.ndarray:
    """Return what the lent detail leaves of a band, less its broad colours, where that is known."""
    lent = lent_detail(sample.band, sample.guides, sample.lines, relation, 1.0)
    remainder = filled(sample.band) - degraded(lent[None], sample.lines, relation.sigma)[0]
    remainder -= smoothed(remainder, 4.0)
    known = sample.guides.known_on(sample.lines, relation.sigma, sample.band)
    return remainder if known is None else remainder * smoothed(known.astype(np.float32), 1.0)

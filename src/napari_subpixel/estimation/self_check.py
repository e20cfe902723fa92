"""The self-check: measure which detail another exposure would repeat, and keep only that.

A few patches are solved twice: as they are, which gives x, and with a little more noise of the
measured kind. The change, scaled to the noise's full size, is d: what the noise does to the result.

- **What repeats.** In a ring of frequency, 1 − power(d) / power(x) predicts how well the results of
  two exposures correlate. Finer detail than the image resolves is kept only while that is over 1/7.
- **The weight, and the finest detail to keep.** Stein's unbiased estimate of the error,
  ‖Ax − b‖² + 2 ⟨Ad, n⟩ up to a constant, needs only d and the added noise n (Ramani, Blu and Unser,
  IEEE Trans. Image Process. 17, 1540, 2008). Each frequency counts as it does once the blur is
  undone. The weight is doubled for as long as that error falls, each time with its best cut-off. It
  is never lowered, since the estimate trusts the model and the data may not deserve that.
- **The fit.** What the result leaves of the data should be no more than noise.

Patches are solved without magnification, which costs least and leaves the noise's effect the same.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._kernels.smoothing import smoothed
from .._steps import Steps, stage
from ..detector.missing import filled
from ..detector.noise_spectrum import cosine_frequencies
from ..restoration.perturbation import noise_deviations, noise_response
from ..restoration.planes import Restorer
from ..restoration.priors import PRIORS
from ..restoration.recording import passband
from .spectrum import MOST_EXTRAPOLATION, period_at_limit

_SIDE = 96
_MOST_PATCHES = 4
#: Where noise makes less than this share of the busiest patch's slopes, the weight is high enough.
_HARMLESS_NOISE = 0.05
_MOST_DOUBLINGS = 4
#: The cut-off's period is at most so many times that of the finest detail that the image holds.
_SOFTEST = 1.5
#: A frequency's error counts as divided by its transfer squared plus this, so that those which the
#: blur has erased do not drown the rest.
_LEAST_TRANSFER = 0.1
#: Rings to each cycle a pixel.
_RINGS = 48


@dataclass(frozen=True)
class Check:
    """What the self-check found."""

    #: What the weight must be multiplied by.
    weight_ratio: float
    #: The period of the finest detail to keep, in pixels. None if all of it may stay.
    finest_period: float | None
    #: The most that the result multiplies the contrast of any ring of the image by.
    amplification: float
    #: The residual of the busiest patch, in deviations of the noise.
    misfit: float


class _Rings(NamedTuple):
    """Sums of products in each ring, over patches that were solved at one weight."""

    #: Of the result x, the change d, and the data b.
    x_x: np.ndarray
    d_d: np.ndarray
    b_b: np.ndarray
    x_b: np.ndarray
    #: The terms of Stein's estimate that grow with a filter's gain squared, and with its gain.
    quadratic: np.ndarray
    linear: np.ndarray

    @property
    def frequencies(self) -> np.ndarray:
        return (np.arange(len(self.x_x)) + 0.5) / _RINGS

    def plus(self, other: "_Rings") -> "_Rings":
        return _Rings(*np.add(self, other))

    def noise_share(self) -> float:
        """Return the share of the result's squared slopes that noise accounts for."""
        slopes = np.square(self.frequencies)
        return float(self.d_d @ slopes / (self.x_x @ slopes + 1e-300))

    def repeating_period(self) -> float:
        """Return the period at which two exposures' results stop correlating, 2 at the least."""
        repeats = 1 - self.d_d / (self.x_x + 1e-300)
        # The first ring holds a few samples of a patch's shading, and nothing to judge detail by.
        return period_at_limit(self.frequencies[1:], repeats[1:])

    def gains(self, period: float | None) -> np.ndarray:
        return passband(np.square(self.frequencies), period or 0.0)

    def error(self, period: float | None) -> float:
        """Return Stein's estimate for the result with this cut-off."""
        gains = self.gains(period)
        return float(self.quadratic @ np.square(gains) + self.linear @ gains)

    def best_period(self, of_image: float) -> float | None:
        """Return the cut-off with the least error among those that keep only what repeats."""
        repeating = self.repeating_period()
        if repeating <= max(of_image / MOST_EXTRAPOLATION, 2):
            return None
        periods = np.linspace(min(repeating, of_image), _SOFTEST * of_image, 12)
        return float(min(periods, key=self.error))

    def amplification(self, period: float | None) -> float:
        return float(np.max((self.gains(period) * self.x_b / (self.b_b + 1e-300))[1:]))


def self_check(
    restorer: Restorer, windows: Sequence[np.ndarray], image_resolution: float, may_smooth: bool
) -> Steps[Check | None]:
    """Check a restorer of factor 1 on windows of shape (1, y, x). None if they are too small.

    `image_resolution` is the period at which the image's own detail sinks into its noise. Unless
    the check `may_smooth`, it only measures.
    """
    patches = _patches(windows, image_resolution)
    if not patches:
        return None
    trial = _Trial(patches, image_resolution)
    busiest, misfit = yield from stage(trial.of_patch(restorer, 0), 0, 0.1)
    if not may_smooth or busiest.noise_share() < _HARMLESS_NOISE:
        return Check(1.0, None, busiest.amplification(None), misfit)
    trials, errors = [], []
    for step in range(_MOST_DOUBLINGS + 1):
        steps = trial.of_all(restorer.scaled(2.0**step), busiest if step == 0 else None)
        rings = yield from stage(steps, 0.1 + 0.18 * step, 0.28 + 0.18 * step)
        trials.append(rings)
        errors.append(rings.error(rings.best_period(image_resolution)))
        if step > 0 and errors[-1] > errors[-2]:
            break
    doublings = _lowest_point(errors)
    best = trials[round(doublings)]
    period = best.best_period(image_resolution)
    return Check(2.0**doublings, period, best.amplification(period), misfit)


def _patches(windows: Sequence[np.ndarray], resolution: float) -> list[np.ndarray]:
    """Return nearly complete patches that do not overlap, those with the most structure first."""
    if not windows or min(windows[0].shape[1:]) < 16:
        return []
    side = max(_SIDE, 32 * math.ceil(resolution / 3))
    rows, columns = (
        np.linspace(0, max(length - side, 0), max(round(length / side - 0.3), 1)).astype(int)
        for length in windows[0].shape[1:]
    )
    patches = [w[:, y : y + side, x : x + side] for w in windows for y in rows for x in columns]

    def structure(patch: np.ndarray) -> float:
        slopes = np.abs(np.diff(smoothed(filled(patch[0]), resolution / 4)))
        return float(slopes.sum() * np.isfinite(patch).mean() ** 8)

    ranked = sorted(patches, key=structure, reverse=True)
    complete = [patch for patch in ranked if np.isfinite(patch).mean() > 0.5]
    # The weight serves all that is worth looking at, and not only the brightest of it.
    return complete[:: max(len(complete) // (2 * _MOST_PATCHES), 1)][:_MOST_PATCHES]


@dataclass(frozen=True)
class _Trial:
    """The patches to solve. Each gets the same added noise at every weight."""

    patches: Sequence[np.ndarray]
    image_resolution: float

    def of_all(self, restorer: Restorer, first: _Rings | None) -> Steps[_Rings]:
        """Return the sums over all patches. Those of the first may be at hand."""
        if first is None:
            first, _ = yield from stage(self.of_patch(restorer, 0), 0, 0)
        for number in range(1, len(self.patches)):
            share = number / len(self.patches)
            rings, _ = yield from stage(self.of_patch(restorer, number), share, share)
            first = first.plus(rings)
        return first

    def of_patch(self, restorer: Restorer, number: int) -> Steps[tuple[_Rings, float]]:
        """Solve a patch with and without more noise, and return its sums and its misfit."""
        patch, acquisition = self.patches[number], restorer.acquisitions[0]
        response = yield from noise_response(restorer, patch, seed=number)
        valid = np.isfinite(patch[0])
        result, change = filled(response.result[0]), np.nan_to_num(response.change[0])
        fitted = acquisition.apply(result)
        data = np.where(valid, patch[0], fitted)
        planes = [
            result,
            change,
            data,
            fitted,
            acquisition.apply(change),
            response.noise[0] * valid,
        ]
        spectra = fft.dctn(np.stack(planes), axes=(1, 2), norm="ortho")
        spectra[:, 0, 0] = 0
        x, d, b, a_x, a_d, n = spectra

        frequency = np.hypot(*np.ix_(*map(cosine_frequencies, valid.shape)))
        # Clipping takes noise from a bright patch. It has no more than its finest detail shows.
        finest = frequency > min(1 / self.image_resolution, 0.4)
        present = min(np.square(b[finest]).sum() / (np.square(n[finest]).sum() + 1e-300), 1)
        transfer = np.exp(-2 * (np.pi * acquisition.width * frequency) ** 2)
        counts = 1 / (transfer**2 + _LEAST_TRANSFER)
        products = (x * x, present * d * d, b * b, x * b)
        terms = (counts * a_x * a_x, 2 * counts * (present * a_d * n - a_x * b))
        ring = (frequency * _RINGS).astype(int).ravel()
        sums = _Rings(*(np.bincount(ring, each.ravel()) for each in (*products, *terms)))
        return sums, _misfit(restorer, patch, data - fitted)


def _misfit(restorer: Restorer, patch: np.ndarray, residual: np.ndarray) -> float:
    """Return the residual in deviations of the noise, away from gaps."""
    deviations = residual / noise_deviations(restorer.settings, patch)[0]
    clear = ~np.isnan(smoothed(patch[0], max(restorer.acquisitions[0].width, 1)))
    if clear.sum() < 100:
        return 0.0
    return float(np.sqrt(np.mean(np.square(deviations[clear]))))


def _lowest_point(errors: Sequence[float]) -> float:
    """Return where evenly spaced errors are lowest, by a parabola through the nearest three."""
    best = int(np.argmin(errors))
    if best in (0, len(errors) - 1):
        return float(best)
    before, at, after = errors[best - 1 : best + 2]
    return best + 0.5 * (before - after) / (before - 2 * at + after)


def unmagnified(restorer: Restorer) -> Restorer:
    """Return a restorer that smooths as much at factor 1, and at a strength of 1."""
    settings = restorer.settings
    assert not isinstance(settings.weight, str)
    # Finer pixels add up more slopes, and the same curvature.
    weight = settings.weight * settings.factor ** (2 - PRIORS[settings.prior].order)
    return replace(restorer, settings=replace(settings, factor=1, weight=weight, weight_scale=1.0))

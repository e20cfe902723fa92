"""Choose how significant a molecule must be, and what a second one in a spot must gain.

A threshold is in standard errors of a molecule's photons.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from .._kernels.smoothing import smoothed
from .._steps import Steps
from .evidence import (
    PairEvidence,
    above,
    all_clear,
    has_too_many_pairs,
    offset_of_table,
    pair_evidence,
    threshold_above_noise,
)
from .locator import Locator
from .psf.model import gaussian_model
from .trials import (
    ENOUGH_SPOTS,
    USUAL_THRESHOLD,
    Sample,
    Trial,
    with_method,
)

#: In a movie whose molecules are all clear, a faint row is more likely noise.
_CLEAR_THRESHOLD = 5.0
#: Those among which the whitest residual is sought.
_THRESHOLDS = (3.0, 3.5, 4.0, 5.0, 6.5, 8.0, 11.0, 16.0)
#: The rise in a pair's price beyond which trial fits are made again.
_REFIT_BEYOND = 2.0
#: That price is doubled at most so often, since some specimens do hold pairs that shine together.
_MOST_DOUBLINGS = 2


def automatic_threshold(trial: Trial) -> float:
    """Return the threshold, raised if the residual is rougher than the camera's model says."""
    fits = [fit for fit, _ in trial[:4]]
    sigma, known = fits[0].canvas.sigma, np.array([fit.weight > 0 for fit in fits])
    scores = smoothed(np.array([fit.residual * np.sqrt(fit.weight) for fit in fits]), sigma)[known]
    spread = (
        np.ptp(np.percentile(scores, [16, 84])) * math.sqrt(math.pi) * sigma if known.any() else 1
    )
    return float(round(USUAL_THRESHOLD * spread, 1)) if spread > 1.1 else USUAL_THRESHOLD


def weigh_evidence(
    locator: Locator, sample: Sample, trial: Trial, threshold: float
) -> Steps[tuple[Locator, Trial, PairEvidence]]:
    """Settle what a row needs in a sparse movie, by fits that take each peak for one molecule.

    The trial is made again if it holds noise or fragments, which are no measure of a molecule.
    """
    settings, spot = locator.settings, locator.method.spot
    unsplit = with_method(locator, separate=False, threshold=threshold)
    peaks = yield from sample.fit(unsplit, ENOUGH_SPOTS)
    if settings.threshold == "auto":
        # Spots that are far from round may leave faint peaks beside them, and so may splitting.
        is_clear = all_clear(above(peaks, threshold)) or all_clear(above(trial, threshold))
        least = _CLEAR_THRESHOLD if is_clear else 0.0
        threshold = threshold_above_noise(peaks, threshold)
        locator = with_method(locator, lone_threshold=max(threshold, least))
    peaks = above(peaks, threshold)
    pairs = pair_evidence(peaks, spot.sigma)
    if settings.calibration is None and not spot.centre.any():
        same = replace(sample, frames=sample.frames[: len(peaks)])
        gaussian = gaussian_model(float(spot.widths[round(spot.usual)]))
        round_peaks = yield from same.fit(with_method(unsplit, spot=gaussian), math.inf)
        locator = replace(locator, centre=offset_of_table(peaks, round_peaks))
    locator = with_method(locator, pair_scale=pairs.scale)
    if pairs.scale > _REFIT_BEYOND or has_too_many_pairs(trial, peaks, spot.sigma):
        trial = yield from sample.fit(locator, ENOUGH_SPOTS)
        for _ in range(_MOST_DOUBLINGS):
            if not has_too_many_pairs(trial, peaks, spot.sigma):
                break
            locator = with_method(locator, pair_scale=2 * locator.method.pair_scale)
            trial = yield from sample.fit(locator, ENOUGH_SPOTS)
    return locator, above(trial, threshold), pairs


def whitest_threshold(locator: Locator, sample: Sample) -> Steps[float]:
    """Return the threshold whose weighted residual has the least autocorrelation."""
    costs = []
    for threshold in _THRESHOLDS:
        strict = with_method(locator, threshold=threshold)
        fits = [strict.fit(frame, sample.area, sample.static)[0] for frame in sample.frames[:2]]
        power = np.abs(fft.fft2([fit.residual * np.sqrt(fit.weight) for fit in fits])) ** 2 + 1e-15
        costs.append(np.mean(power**2) / np.mean(power) ** 2)
        yield len(costs) / len(_THRESHOLDS)
    return _THRESHOLDS[int(np.argmin(costs))]

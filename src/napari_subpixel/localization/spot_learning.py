"""Learn a movie's PSF from its own molecules.

Where spots are sparse, each may have its own width, as out of focus. Where they overlap, a wide
spot is more likely two, so all share one shape. Widths are Gaussian σ, in pixels.
"""

import math
from dataclasses import replace

import numpy as np

from .._steps import Steps, stage
from .fitting.frame import CHI_SQUARE, WIDENING
from .fitting.spots import PHOTONS
from .locator import Locator
from .movie_noise import MovieNoise
from .psf import refitting
from .psf.astigmatism import Elongation
from .psf.model import gaussian_model
from .psf.refitting import Profile
from .settings import PSF_SIGMA_LIMITS
from .trials import (
    USUAL_THRESHOLD,
    Sample,
    Trial,
    median_of,
    with_method,
)

USUAL_SIGMA = 1.2
#: Refitting lets spots hide about half of an error in σ, so votes are counted for more.
_VOTE_GAIN = 1.8
#: With fewer other peaks than this within six widths, a wide spot is one out of focus.
_SPARSE = 0.55
#: With more than this, it is two molecules. Between the two limits, both models are tried.
_CROWDED = 2.0
#: A shape that is free gains χ² from pairs that it hides, so it costs this much for each spot.
_SHAPE_PRICE = 5.0
_REFITS = 6
#: The least and the most by which molecules are taken to differ from beads, as shares of the peak.
_BEAD_ERRORS = (0.012, 0.06)


def allowed_sigma(sigma: float) -> float:
    """Return a width within the limits of the settings."""
    return float(np.clip(sigma, *PSF_SIGMA_LIMITS))


def learn_spot(locator: Locator, sample: Sample, noise: MovieNoise) -> Steps[tuple[Locator, Trial]]:
    """Learn one shape or many, or both if the crowding leaves it open, and keep the better."""
    sigma = locator.method.spot.sigma
    profile = Profile(sigma)
    trial = yield from stage(
        sample.fit(with_method(locator, spot=profile.model(), separate=False), 150), 0, 0.1
    )
    crowding, learnt = refitting.neighbours_of(trial, sigma), []
    if crowding > _SPARSE:
        learnt.append((yield from stage(_learn_one_shape(locator, sample, noise), 0.1, 0.5)))
    keep_width = locator.settings.psf_sigma is not None
    astigmatic = sample.elongation is Elongation.BY_DEPTH
    first = refitting.first_profile(profile, trial, keep_width, astigmatic)
    if first and crowding < _CROWDED:
        learnt.append((yield from stage(_learn_shapes(locator, first, sample, noise), 0.5, 1)))
    if len(learnt) > 1:
        some, costs = replace(sample, frames=sample.frames[: len(learnt[0][1])]), []
        for each, _ in learnt:
            costs.append(
                _cost((yield from some.fit(replace(each, camera=learnt[0][0].camera), math.inf)))
            )
        learnt = [learnt[np.argmin(costs)]]
    if learnt:
        return learnt[0]
    return with_method(locator, spot=replace(profile, spread=0.1, error=0.015).model()), trial


def learn_model_error(
    locator: Locator, sample: Sample, noise: MovieNoise
) -> Steps[tuple[Locator, Trial]]:
    """Beads gave the spot. What is left to learn is how far the molecules differ from it."""
    for round_ in range(2):
        trial = yield from stage(sample.fit(locator, 150), round_ / 2, (round_ + 1) / 2)
        spot, rows = locator.method.spot, np.concatenate([table for _, table in trial])
        if len(rows) >= 10:
            rows = rows[rows[:, PHOTONS] >= np.median(rows[:, PHOTONS])]
            excess = np.median((rows[:, CHI_SQUARE] - 1) / (rows[:, PHOTONS] * spot.peak))
            error = float(np.clip(math.sqrt(max(excess, 0)), *_BEAD_ERRORS))
            spot = replace(spot, error=error, bright=5 * median_of(trial, PHOTONS))
        locator = with_method(noise.corrected(locator, trial), spot=spot)
    return locator, trial


def _learn_shapes(
    locator: Locator, profile: Profile, sample: Sample, noise: MovieNoise
) -> Steps[tuple[Locator, Trial]]:
    """Fit the spots and their profile in turn. As the model's error shrinks, it lets spots in."""
    keep_width = locator.settings.psf_sigma is not None
    profile = replace(profile, sigma=allowed_sigma(profile.sigma))
    peaks_only = 3 if profile.axis else 0
    for number in range(_REFITS):
        if number == peaks_only + 1 and sample.static is not None:
            # It leaves out the beads' light, which is known better by now.
            static = with_method(locator, spot=profile.model()).static(sample.frames, sample.area)
            sample = replace(sample, static=static)
        trial = yield from sample.fit(
            with_method(locator, spot=profile.model(), separate=number >= peaks_only), 300
        )
        before, locator = locator, noise.corrected(locator, trial) if number in (1, 4) else locator
        learnt = refitting.refit(profile, trial, keep_width)
        profile = (
            learnt
            if locator.camera.slope > 0.8 * before.camera.slope
            else replace(learnt, error=profile.error)
        )
        yield (number + 1) / _REFITS
    return with_method(locator, spot=profile.model()), trial


def _learn_one_shape(
    locator: Locator, sample: Sample, noise: MovieNoise
) -> Steps[tuple[Locator, Trial]]:
    """Where spots overlap, all vote on one width. If wings then explain more, they are learnt."""
    sigma = locator.method.spot.sigma
    winged = Profile(sigma, (), wing=refitting.WIDEST_WING, error=0.02)
    plain, trial = yield from stage(_width_by_vote(locator, sample, noise), 0, 0.5)
    start = allowed_sigma(locator.settings.psf_sigma or 0.88 * sigma)
    locator = with_method(plain, spot=replace(winged, sigma=start).model())
    # Bright wings are explained by fragments, which then vote for a width that is far too small.
    if plain.method.spot.sigma > 0.93 * sigma and median_of(trial, CHI_SQUARE) < 1.1:
        other = yield from replace(sample, frames=sample.frames[: len(trial)]).fit(
            locator, math.inf
        )
        if _cost(other) > _cost(trial):
            return plain, trial
    winged = replace(winged, sigma=start, error=refitting.FIRST_ERROR / 2)
    return (yield from stage(_learn_shapes(locator, winged, sample, noise), 0.5, 1))


def _width_by_vote(
    locator: Locator, sample: Sample, noise: MovieNoise
) -> Steps[tuple[Locator, Trial]]:
    """Change a Gaussian's width until the residuals ask for no more change."""
    sigma = locator.method.spot.sigma
    for attempt in range(6):
        trial = yield from sample.fit(
            with_method(locator, spot=gaussian_model(allowed_sigma(sigma)))
        )
        before = (locator, sigma)
        locator = noise.corrected(locator, trial) if attempt == 0 else locator
        votes = np.concatenate([table[:, WIDENING] for _, table in trial])
        if locator.settings.psf_sigma is None and len(votes) >= 3:
            change = np.clip(_VOTE_GAIN * np.median(votes), -0.4 * sigma**2, 0.8 * sigma**2)
            sigma = math.sqrt(sigma**2 + change)
        if locator is before[0] and abs(sigma / before[1] - 1) < 0.015:
            break
        yield (attempt + 1) / 6
    return with_method(
        locator,
        spot=replace(
            gaussian_model(allowed_sigma(sigma)), bright=5 * median_of(trial, PHOTONS) or math.inf
        ),
    ), trial


def _cost(trial: Trial) -> float:
    """Return χ² by the camera's noise alone, plus a threshold's worth for each spot."""
    squares = [
        (fit.residual**2 / np.maximum(fit.image - fit.residual, 1))[fit.weight > 0].sum()
        for fit, _ in trial
    ]
    price = USUAL_THRESHOLD**2 + _SHAPE_PRICE * (trial[0][0].canvas.shapes > 1)
    return float(sum(squares) + price * sum(len(table) for _, table in trial))

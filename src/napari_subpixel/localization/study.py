"""Settle a movie's camera, spot, threshold and brightness from a sample of its frames.

1. Measure the camera from the noise of the busiest area (`movie_noise`).
2. Guess the PSF's width from the spectrum, and find hot pixels and the static background.
3. Learn the PSF by trial fits, or with a calibration only how far it is off (`spot_learning`).
4. Choose the evidence that a molecule needs, alone and beside another (`thresholds`).
5. Measure whether molecules are alike enough for their photons to count them (`brightness`).
6. Warn of what still does not fit (`misfit`).
"""

from dataclasses import replace

import numpy as np

from .._steps import Steps, stage
from .brightness import measure_brightness
from .camera import Camera, lasting_hot_pixels
from .evidence import (
    PairEvidence,
)
from .fitting.frame import Method
from .locator import Area, Locator
from .misfit import misfit_warnings
from .movie_noise import MovieNoise, despiked
from .psf.astigmatism import Elongation, elongation_of
from .psf.depth_model import spot_model
from .psf.model import SpotModel, gaussian_model
from .psf.width import width_from_spectrum
from .settings import LocalizeSettings
from .spot_learning import USUAL_SIGMA, allowed_sigma, learn_model_error, learn_spot
from .thresholds import automatic_threshold, weigh_evidence, whitest_threshold
from .trials import ENOUGH_SPOTS, USUAL_THRESHOLD, Sample, Trial, busiest_area, with_method

#: A threshold that leaves a blank movie with no rows.
_NEVER_REACHED = 1e30
#: Fewer frames do not tell a hot pixel from a molecule.
_FEWEST_FRAMES = 4
#: Fewer spots do not show the PSF's width.
_FEWEST_SPOTS = 10


def study_movie(
    frames: np.ndarray, area: Area, dtype: np.dtype, settings: LocalizeSettings
) -> Steps[Locator]:
    """Study frames, cut to an area, that were read as `dtype` and have NaN where missing."""
    sample = _busiest_sample(frames, area)
    noise = MovieNoise(sample, frames, dtype, settings)
    if noise.camera is None:
        blank = Camera(notes=("The movie is blank, or too small for its noise to be measured.",))
        spot = _first_spot(settings, settings.psf_sigma)
        return Locator(settings, blank, Method(spot, _NEVER_REACHED, settings.factor))

    sigma = settings.psf_sigma
    if sigma is None and settings.calibration is None:
        sigma = _width_of(noise.even)
    method = Method(_first_spot(settings, sigma), USUAL_THRESHOLD, settings.factor)
    locator = _with_hot_pixels(Locator(settings, noise.camera, method), frames, area)
    sample = replace(sample, static=locator.static(sample.frames, sample.area))

    learn = learn_model_error if settings.calibration else learn_spot
    locator, trial = yield from stage(learn(locator, sample, noise), 0, 0.75)
    notes = locator.camera.notes
    was_assumed = sigma is None and settings.calibration is None
    if was_assumed and sum(len(table) for _, table in trial) < _FEWEST_SPOTS:
        notes = (*notes, f"Too few molecules show the PSF's width; {USUAL_SIGMA} was assumed.")

    locator, trial, pairs = yield from stage(_settle_evidence(locator, sample, trial), 0.75, 1)
    elongation = Elongation.NONE if settings.calibration else sample.elongation
    warnings = (*locator.camera.warnings, *misfit_warnings(elongation, pairs, trial, settings))
    return replace(locator, camera=replace(locator.camera, notes=notes, warnings=warnings))


def _busiest_sample(frames: np.ndarray, area: Area) -> Sample:
    busiest = busiest_area(frames)
    in_movie = tuple(
        slice(whole.start + part.start, whole.start + part.stop)
        for whole, part in zip(area, busiest, strict=True)
    )
    pixels = np.ascontiguousarray(frames[:, *busiest])
    return Sample(pixels, in_movie, elongation_of(pixels, USUAL_SIGMA))


def _width_of(frames: np.ndarray) -> float | None:
    """Return the PSF's σ by the frames' spectrum, if that shows it."""
    rough = width_from_spectrum(np.stack([despiked(frame) for frame in frames]))
    return allowed_sigma(1.02 * rough) if rough else None


def _first_spot(settings: LocalizeSettings, sigma: float | None) -> SpotModel:
    if settings.calibration:
        return spot_model(settings.calibration)
    return gaussian_model(sigma or USUAL_SIGMA)


def _with_hot_pixels(locator: Locator, frames: np.ndarray, area: Area) -> Locator:
    if len(frames) < _FEWEST_FRAMES:
        return locator
    photons = [locator.in_photons(frame, area)[0] for frame in frames]
    hot = lasting_hot_pixels(photons, locator.method.spot.sigma)
    return replace(locator, hot=hot + [side.start for side in area])


def _settle_evidence(
    locator: Locator, sample: Sample, trial: Trial
) -> Steps[tuple[Locator, Trial, PairEvidence]]:
    """Give the locator its thresholds, its prior on brightness, and the user's own choices."""
    settings = locator.settings
    may_split = settings.split and settings.refine
    if may_split:
        trial += yield from stage(sample.fit(locator, 2 * ENOUGH_SPOTS, len(trial)), 0, 0.2)
    threshold = (
        automatic_threshold(trial) if isinstance(settings.threshold, str) else settings.threshold
    )
    locator, pairs = replace(locator, centre=locator.method.spot.centre), PairEvidence()
    shapes_vary = trial[0][0].canvas.shapes > 1
    if shapes_vary:
        steps = weigh_evidence(locator, sample, trial, threshold)
        locator, trial, pairs = yield from stage(steps, 0.2, 0.2)
    if may_split and settings.overlapping:
        brightness = measure_brightness([table for _, table in trial], locator.method)
        locator = with_method(locator, brightness=brightness)
    locator = with_method(
        locator, threshold=threshold, penalty=settings.penalty, refine=settings.refine
    )
    if settings.threshold == "whiteness":
        whitest = yield from stage(whitest_threshold(locator, sample), 0.2, 1)
        locator = with_method(locator, threshold=whitest)
    return locator, trial, pairs

"""Settle a movie's camera, spot, threshold and brightness from a sample of its frames."""

import math
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
from scipy import fft, ndimage

from .._kernels import cores, in_strips
from .._kernels.smoothing import smoothed
from .._steps import Steps, stage
from ..detector.missing import filled
from ..detector.noise import NoiseLine, noise_samples
from .brightness import measure_brightness
from .camera import SOUND, Camera, evened, lasting_hot_pixels, measure_camera, with_saturation
from .evidence import (
    PairEvidence,
    above,
    all_clear,
    has_too_many_pairs,
    offset_of_table,
    pair_evidence,
    threshold_above_noise,
)
from .fitting.frame import CHI_SQUARE, WIDENING, FrameFit, Method
from .fitting.spots import PHOTONS
from .locator import Area, Locator
from .psf import teaching
from .psf.astigmatism import Elongation, elongation_of
from .psf.depth_model import spot_model
from .psf.model import gaussian_model
from .psf.teaching import Profile
from .psf.width import width_from_spectrum
from .settings import PSF_SIGMA_LIMITS, LocalizeSettings

_AUTOMATIC_THRESHOLD, _CLEAR_THRESHOLD = 4.0, 5.0
_THRESHOLDS = (3.0, 3.5, 4.0, 5.0, 6.5, 8.0, 11.0, 16.0)
_USUAL_SIGMA = 1.2
_SIDE = 160
#: A fit costs about as much as so many plain passes over its frame.
_PASSES = 1000
#: Trial fits go on until they have so many spots. The noise is measured on so many pixels.
_ENOUGH_SPOTS, _ENOUGH_PIXELS = 450, 150_000
#: Refitting lets spots hide about half of an error in σ, so votes are counted for more.
_VOTE_GAIN = 1.8
#: With few other peaks within six widths, a wide spot is one out of focus; with many, it is two.
#: Between these, both are tried.
_SPARSE, _CROWDED = 0.55, 2.0
#: A shape that is free gains χ² from pairs that it hides, so it costs this much for each spot.
_SHAPE_PRICE = 5.0
_LESSONS = 6
#: The least and the most by which molecules are taken to differ from beads, as shares of the peak.
_BEAD_ERRORS = (0.012, 0.06)
#: The median reduced χ² beyond which the user is warned.
_POOR_FIT = 2.5
#: The rise in a pair's price beyond which trial fits are made again.
_REFIT_BEYOND = 2.0
#: That price is doubled at most so often, since some specimens do hold pairs that shine together.
_MOST_DOUBLINGS = 2

Trial = list[tuple[FrameFit, np.ndarray]]


@dataclass(frozen=True, eq=False)
class _Sample:
    """Frames that are cut to their busiest area, and their static background."""

    frames: np.ndarray
    area: Area
    static: np.ndarray | None = None

    def fit(self, locator: Locator, spots: float = _ENOUGH_SPOTS, first: int = 0) -> Steps[Trial]:
        """Fit as many frames at a time as there are cores, and keep only those that are needed."""

        def fitted(frames: np.ndarray, start: int, stop: int) -> Trial:
            return [locator.fit(frame, self.area, self.static) for frame in frames[start:stop]]

        trial: Trial = []
        for start in range(first, len(self.frames), cores()):
            some = self.frames[start : start + cores()]
            for each in chain(*in_strips(fitted, len(some), _PASSES * some.size, some)):
                trial.append(each)
                if sum(len(table) for _, table in trial) >= spots:
                    return trial
            yield 0.0
        return trial


def study_movie(
    frames: np.ndarray, area: Area, dtype: np.dtype, settings: LocalizeSettings
) -> Steps[Locator]:
    """Study frames, cut to an area, that were read as `dtype` and have NaN where missing."""
    busiest = _busiest(frames)
    part = tuple(
        slice(a.start + b.start, a.start + b.stop) for a, b in zip(area, busiest, strict=True)
    )
    sample = _Sample(np.ascontiguousarray(frames[:, *busiest]), part)
    spot = spot_model(settings.calibration) if settings.calibration else None
    method = Method(
        spot or gaussian_model(settings.psf_sigma or _USUAL_SIGMA),
        _AUTOMATIC_THRESHOLD,
        settings.factor,
    )
    noise = _Noise(sample, frames, dtype, settings)
    if noise.camera is None:
        blank = Camera(notes=("The movie is blank, or too small for its noise to be measured.",))
        return Locator(settings, blank, replace(method, threshold=1e30))
    sigma, notes = spot.sigma if spot else settings.psf_sigma, []
    if sigma is None:
        rough = width_from_spectrum(np.stack([_despiked(frame) for frame in noise.even]))
        sigma = _allowed(1.02 * rough if rough else _USUAL_SIGMA)
    else:
        rough = sigma
    locator = Locator(settings, noise.camera, replace(method, spot=spot or gaussian_model(sigma)))
    if len(frames) >= 4:
        hot = lasting_hot_pixels([locator.in_photons(frame, area)[0] for frame in frames], sigma)
        locator = replace(locator, hot=hot + [side.start for side in area])
    sample = replace(sample, static=locator.static(sample.frames, part))

    learn = _learn_error if settings.calibration else _learn_spot
    locator, trial = yield from stage(learn(locator, sample, noise), 0, 0.75)
    if not rough and sum(len(table) for _, table in trial) < 10:
        notes.append(f"Too few molecules show the PSF's width; {_USUAL_SIGMA} was assumed.")
    if settings.split and settings.refine:
        trial += yield from stage(sample.fit(locator, 2 * _ENOUGH_SPOTS, len(trial)), 0.75, 0.8)
    given = _automatic(trial) if isinstance(settings.threshold, str) else settings.threshold
    locator, pairs = replace(locator, centre=locator.method.spot.centre), PairEvidence()
    if trial[0][0].canvas.shapes > 1:
        steps = _weigh_evidence(locator, sample, trial, given)
        locator, trial, pairs = yield from stage(steps, 0.8, 0.8)
    if settings.split and settings.refine and settings.overlapping:
        brightness = measure_brightness([table for _, table in trial], locator.method)
        locator = _with(locator, brightness=brightness)
    locator = _with(locator, threshold=given, penalty=settings.penalty, refine=settings.refine)
    if settings.threshold == "whiteness":
        whitest = yield from stage(_whitest(locator, sample), 0.8, 1)
        locator = _with(locator, threshold=whitest)
    camera = locator.camera
    by = Elongation.NONE if settings.calibration else elongation_of(sample.frames, _USUAL_SIGMA)
    warnings = (*camera.warnings, *_about_shape(by, pairs, trial, settings))
    return replace(
        locator, camera=replace(camera, notes=(*camera.notes, *notes), warnings=warnings)
    )


def _weigh_evidence(
    locator: Locator, sample: _Sample, trial: Trial, threshold: float
) -> Steps[tuple[Locator, Trial, PairEvidence]]:
    """Settle what a row needs in a sparse movie, by fits that take each peak for one molecule.

    The trial is made again if it holds noise or fragments, which are no measure of a molecule.
    """
    settings, spot = locator.settings, locator.method.spot
    unsplit = _with(locator, separate=False, threshold=threshold)
    peaks = yield from sample.fit(unsplit, _ENOUGH_SPOTS)
    if settings.threshold == "auto":
        # Spots that are far from round may leave faint peaks beside them, and so may splitting.
        is_clear = all_clear(above(peaks, threshold)) or all_clear(above(trial, threshold))
        least = _CLEAR_THRESHOLD if is_clear else 0.0
        threshold = threshold_above_noise(peaks, threshold)
        locator = _with(locator, alone=max(threshold, least))
    peaks = above(peaks, threshold)
    pairs = pair_evidence(peaks, spot.sigma)
    if settings.calibration is None and not spot.centre.any():
        same = replace(sample, frames=sample.frames[: len(peaks)])
        gaussian = gaussian_model(float(spot.widths[round(spot.usual)]))
        round_peaks = yield from same.fit(_with(unsplit, spot=gaussian), math.inf)
        locator = replace(locator, centre=offset_of_table(peaks, round_peaks))
    locator = _with(locator, pair_scale=pairs.scale)
    if pairs.scale > _REFIT_BEYOND or has_too_many_pairs(trial, peaks, spot.sigma):
        trial = yield from sample.fit(locator, _ENOUGH_SPOTS)
        for _ in range(_MOST_DOUBLINGS):
            if not has_too_many_pairs(trial, peaks, spot.sigma):
                break
            locator = _with(locator, pair_scale=2 * locator.method.pair_scale)
            trial = yield from sample.fit(locator, _ENOUGH_SPOTS)
    return locator, above(trial, threshold), pairs


def _learn_spot(locator: Locator, sample: _Sample, noise: "_Noise") -> Steps[tuple[Locator, Trial]]:
    """Learn one shape or many, or both if the crowding leaves it open, and keep the better."""
    sigma = locator.method.spot.sigma
    profile = Profile(sigma)
    trial = yield from stage(
        sample.fit(_with(locator, spot=profile.model(), separate=False), 150), 0, 0.1
    )
    crowding, learnt = teaching.neighbours_of(trial, sigma), []
    if crowding > _SPARSE:
        learnt.append((yield from stage(_learn_one_shape(locator, sample, noise), 0.1, 0.5)))
    keep_width = locator.settings.psf_sigma is not None
    if crowding < _CROWDED and (taught := teaching.first_lesson(profile, trial, keep_width)):
        learnt.append((yield from stage(_learn_shapes(locator, taught, sample, noise), 0.5, 1)))
    if len(learnt) > 1:
        some, costs = replace(sample, frames=sample.frames[: len(learnt[0][1])]), []
        for each, _ in learnt:
            costs.append(
                _cost((yield from some.fit(replace(each, camera=learnt[0][0].camera), math.inf)))
            )
        learnt = [learnt[np.argmin(costs)]]
    if learnt:
        return learnt[0]
    return _with(locator, spot=replace(profile, spread=0.1, error=0.015).model()), trial


def _learn_error(
    locator: Locator, sample: _Sample, noise: "_Noise"
) -> Steps[tuple[Locator, Trial]]:
    """Beads gave the spot. What is left to learn is how far the molecules differ from it."""
    for round_ in range(2):
        trial = yield from stage(sample.fit(locator, 150), round_ / 2, (round_ + 1) / 2)
        spot, rows = locator.method.spot, np.concatenate([table for _, table in trial])
        if len(rows) >= 10:
            rows = rows[rows[:, PHOTONS] >= np.median(rows[:, PHOTONS])]
            excess = np.median((rows[:, CHI_SQUARE] - 1) / (rows[:, PHOTONS] * spot.peak))
            error = float(np.clip(math.sqrt(max(excess, 0)), *_BEAD_ERRORS))
            spot = replace(spot, error=error, bright=5 * _median(trial, PHOTONS))
        locator = _with(noise.corrected(locator, trial), spot=spot)
    return locator, trial


class _Noise:
    """A movie's camera: first from its frames, and then from what a fit leaves of them."""

    def __init__(
        self, sample: _Sample, frames: np.ndarray, dtype: np.dtype, settings: LocalizeSettings
    ) -> None:
        some = sample.frames[: max(_ENOUGH_PIXELS // sample.frames[0].size, 1)]
        self.settings, self.camera = settings, None
        self.limits = with_saturation(Camera(fill=_fill_value(frames)), frames, dtype)
        unknown = (some == self.limits.fill) | (some >= self.limits.saturation)
        self.even = evened(np.where(some == self.limits.fill, np.nan, some), settings, sample.area)
        self._sound = np.where(unknown, np.nan, self.even)
        levels, squares = noise_samples(self._sound, self._sound)
        if len(levels) >= 16:
            self.span = float(np.ptp(np.percentile(levels, [0.1, 99.5])))
            self.camera = self._from(levels, squares)

    def _from(self, levels: np.ndarray, squares: np.ndarray) -> Camera:
        # The sharpest detail of the brightest spots is not all noise.
        usual = levels <= np.percentile(levels, 99.7)
        camera = measure_camera(NoiseLine(levels[usual], squares[usual]), self.span, self.settings)
        return replace(camera, saturation=self.limits.saturation, fill=self.limits.fill)

    def corrected(self, locator: Locator, trial: Trial) -> Locator:
        """Few frames measure the noise less well, so only a clear leak of spots is corrected."""
        fits = [fit for fit, _ in trial][: len(self.even)]
        residuals = [
            np.where(f.state == SOUND, f.residual, np.nan) * locator.camera.slope for f in fits
        ]
        levels, squares = noise_samples(self._sound[: len(fits)], np.array(residuals))
        camera = self._from(levels, squares) if len(levels) >= 16 else locator.camera
        clear = 0.95 if 2 * len(fits) >= len(self.even) and fits[0].canvas.shapes > 1 else 0.8
        leaked = camera.slope < clear * locator.camera.slope
        return replace(locator, camera=camera) if leaked else locator


def _fill_value(frames: np.ndarray) -> float:
    """Return 0 if the camera's offset keeps all real pixels well above it."""
    some = frames[:4].ravel()[:: frames[:4].size // 50_000 | 1]
    others = some[(some != 0) & ~np.isnan(some)]
    if not len(others) or np.ptp(others) == 0:
        return math.nan
    darkest, dark, middle = np.percentile(others, [0.1, 5, 30])
    return 0.0 if darkest > 2 * (middle - dark) > 0 else math.nan


def _learn_shapes(
    locator: Locator, profile: Profile, sample: _Sample, noise: _Noise
) -> Steps[tuple[Locator, Trial]]:
    """Alternate fits and lessons. The model's error shrinks as it learns, and lets spots in."""
    keep_width = locator.settings.psf_sigma is not None
    profile = replace(profile, sigma=_allowed(profile.sigma))
    peaks_only = 3 if profile.axis else 0
    for number in range(_LESSONS):
        if number == peaks_only + 1 and sample.static is not None:
            # It leaves out the beads' light, which is known better by now.
            static = _with(locator, spot=profile.model()).static(sample.frames, sample.area)
            sample = replace(sample, static=static)
        trial = yield from sample.fit(
            _with(locator, spot=profile.model(), separate=number >= peaks_only), 300
        )
        before, locator = locator, noise.corrected(locator, trial) if number in (1, 4) else locator
        learnt = teaching.lesson(profile, trial, keep_width)
        profile = (
            learnt
            if locator.camera.slope > 0.8 * before.camera.slope
            else replace(learnt, error=profile.error)
        )
        yield (number + 1) / _LESSONS
    return _with(locator, spot=profile.model()), trial


def _learn_one_shape(
    locator: Locator, sample: _Sample, noise: _Noise
) -> Steps[tuple[Locator, Trial]]:
    """Where spots overlap, all vote on one width. If wings then explain more, they are learnt."""
    sigma = locator.method.spot.sigma
    winged = Profile(sigma, (), wing=teaching.WIDEST_WING, error=0.02)
    plain, trial = yield from stage(_voted(locator, sample, noise), 0, 0.5)
    start = _allowed(locator.settings.psf_sigma or 0.88 * sigma)
    locator = _with(plain, spot=replace(winged, sigma=start).model())
    # Bright wings are explained by fragments, which then vote for a width that is far too small.
    if plain.method.spot.sigma > 0.93 * sigma and _median(trial, CHI_SQUARE) < 1.1:
        other = yield from replace(sample, frames=sample.frames[: len(trial)]).fit(
            locator, math.inf
        )
        if _cost(other) > _cost(trial):
            return plain, trial
    winged = replace(winged, sigma=start, error=teaching.FIRST_ERROR / 2)
    return (yield from stage(_learn_shapes(locator, winged, sample, noise), 0.5, 1))


def _median(trial: Trial, column: int) -> float:
    values = np.concatenate([table[:, column] for _, table in trial])
    return float(np.median(values)) if len(values) else 0.0


def _voted(locator: Locator, sample: _Sample, noise: _Noise) -> Steps[tuple[Locator, Trial]]:
    """Change a Gaussian's width until the residuals ask for no more change."""
    sigma = locator.method.spot.sigma
    for attempt in range(6):
        trial = yield from sample.fit(_with(locator, spot=gaussian_model(_allowed(sigma))))
        before = (locator, sigma)
        locator = noise.corrected(locator, trial) if attempt == 0 else locator
        votes = np.concatenate([table[:, WIDENING] for _, table in trial])
        if locator.settings.psf_sigma is None and len(votes) >= 3:
            change = np.clip(_VOTE_GAIN * np.median(votes), -0.4 * sigma**2, 0.8 * sigma**2)
            sigma = math.sqrt(sigma**2 + change)
        if locator is before[0] and abs(sigma / before[1] - 1) < 0.015:
            break
        yield (attempt + 1) / 6
    return _with(
        locator,
        spot=replace(
            gaussian_model(_allowed(sigma)), bright=5 * _median(trial, PHOTONS) or math.inf
        ),
    ), trial


def _cost(trial: Trial) -> float:
    """Return χ² by the camera's noise alone, plus a threshold's worth for each spot."""
    squares = [
        (fit.residual**2 / np.maximum(fit.image - fit.residual, 1))[fit.weight > 0].sum()
        for fit, _ in trial
    ]
    price = _AUTOMATIC_THRESHOLD**2 + _SHAPE_PRICE * (trial[0][0].canvas.shapes > 1)
    return float(sum(squares) + price * sum(len(table) for _, table in trial))


def _automatic(trial: Trial) -> float:
    """Return the threshold, raised if the residual is rougher than the camera's model says."""
    fits = [fit for fit, _ in trial[:4]]
    sigma, known = fits[0].canvas.sigma, np.array([fit.weight > 0 for fit in fits])
    scores = smoothed(np.array([fit.residual * np.sqrt(fit.weight) for fit in fits]), sigma)[known]
    spread = (
        np.ptp(np.percentile(scores, [16, 84])) * math.sqrt(math.pi) * sigma if known.any() else 1
    )
    return float(round(_AUTOMATIC_THRESHOLD * spread, 1)) if spread > 1.1 else _AUTOMATIC_THRESHOLD


def _about_shape(
    by: Elongation, pairs: PairEvidence, trial: Trial, settings: LocalizeSettings
) -> list[str]:
    """Warn of spots that do not fit, and name the cause where it shows."""
    if by is Elongation.BY_DEPTH:
        return [
            "The spots are astigmatic, as through a cylindrical lens. Give a calibration from "
            "beads: without one there is no z, and where spots overlap a molecule may be counted "
            "twice."
        ]
    if not settings.overlapping:
        return []
    effect = f"Close pairs need {pairs.scale:.0f} times the usual evidence, so some are one row"
    if pairs.notable and by is Elongation.BY_PLACE:
        return [f"The spots' shape changes over the field. {effect}; a smaller region helps."]
    if pairs.notable:
        return [
            "Spots are drawn out in ways that the model lacks, as by motion during the exposure. "
            f"{effect}; for tracking, turn overlapping off."
        ]
    misfits = np.concatenate([table[:, CHI_SQUARE] for _, table in trial])
    if len(misfits) < 10 or np.median(misfits) < _POOR_FIT:
        return []
    return [
        f"The spots do not fit the model: their median chi_square is {np.median(misfits):.1f}, "
        "where noise gives 1. Close molecules will be missed; check that the movie is raw data."
    ]


def _with(locator: Locator, **changes: Any) -> Locator:
    return replace(locator, method=replace(locator.method, **changes))


def _allowed(sigma: float) -> float:
    return float(np.clip(sigma, *PSF_SIGMA_LIMITS))


def _despiked(frame: np.ndarray) -> np.ndarray:
    """Cut lone pixels down to twice their brightest neighbour's height."""
    frame = filled(frame)
    cross = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], bool)
    beside = ndimage.maximum_filter(frame, footprint=cross, mode="mirror")
    return np.minimum(frame, 2 * beside - np.percentile(frame, 1))


def _busiest(frames: np.ndarray) -> Area:
    """Return the square in which most pixels are bright at some time."""
    side = max(_SIDE, math.isqrt(_ENOUGH_PIXELS * 2 // len(frames)))
    if max(frames.shape[1:]) <= side:
        return tuple(slice(0, n) for n in frames.shape[1:])
    brightest = filled(np.fmax.reduce(frames, 0))
    detail = ndimage.uniform_filter(brightest, 3) - ndimage.uniform_filter(brightest, 15)
    bright = np.clip(detail, 0, np.percentile(detail, 99.9)) ** 2
    activity = ndimage.uniform_filter(bright, side, mode="constant")
    centre = np.unravel_index(np.argmax(activity), activity.shape)
    starts = [
        max(min(c - side // 2, n - side), 0) for c, n in zip(centre, bright.shape, strict=True)
    ]
    return tuple(slice(s, min(s + side, n)) for s, n in zip(starts, bright.shape, strict=True))


def _whitest(locator: Locator, sample: _Sample) -> Steps[float]:
    """Return the threshold whose weighted residual has the least autocorrelation."""
    costs = []
    for threshold in _THRESHOLDS:
        strict = _with(locator, threshold=threshold)
        fits = [strict.fit(frame, sample.area, sample.static)[0] for frame in sample.frames[:2]]
        power = np.abs(fft.fft2([fit.residual * np.sqrt(fit.weight) for fit in fits])) ** 2 + 1e-15
        costs.append(np.mean(power**2) / np.mean(power) ** 2)
        yield len(costs) / len(_THRESHOLDS)
    return _THRESHOLDS[int(np.argmin(costs))]

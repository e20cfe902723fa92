"""Measure one channel on sample windows: its bad pixels, its levels, its noise and its spectrum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from .._kernels.smoothing import smoothed
from .._statistics import subsample
from ..detector import defects
from ..detector.image_noise import ImageNoise, measure_noise
from ..detector.missing import filled
from ..detector.noise_spectrum import NoiseSpectrum
from .prior_choice import SLOPES
from .spectrum import Spectrum, measure_spectrum

_SAMPLED_VALUES = 2**15
#: The background lies this share of the mean light below the darkest areas.
_BACKGROUND_MARGIN = 0.1
#: The dark's variance is taken as at least this share of the mean. Precisions that range more
#: widely rest on a level that is itself unsure, and slow the solver.
_LEAST_DARK_VARIANCE = 0.15
#: Where texture hides the noise, it may still be this share of the finest detail, or of all detail.
_HIDDEN_IN_FINEST = 0.2
_HIDDEN_IN_DETAIL = 0.004
_ROUNDING_NOISE = 0.25
#: A few pixels may lie any distance from the rest. Beyond so many spans they would overflow.
_WILDEST = 1e4


@dataclass(frozen=True)
class BadPixels:
    """The values that mark bad pixels, and a note on each kind that was seen."""

    fill_value: float | None = None
    saturation: float | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Noise:
    """A channel's noise, in the image's units."""

    #: The standard deviation at the mean level, and that at the background.
    typical: float
    dark: float
    #: The variance that each unit of light adds.
    gain: float = 0.0
    spectrum: NoiseSpectrum = NoiseSpectrum()  # noqa: RUF009  It is frozen.
    #: False where texture hides the noise, so that its size is a guess.
    measured: bool = True


@dataclass(frozen=True)
class Measurement:
    """What a channel's pixels say, in the image's units."""

    #: The light above the background in units of `span`, as (window, y, x) with no gap.
    light: np.ndarray
    #: From the 0.5th to the 99.5th percentile.
    span: float
    background: float
    #: Zero unless the image holds negative values.
    lower_bound: float | None
    #: The mean light above the background.
    mean_light: float
    #: The signal to noise of the brightest structures.
    peak: float
    noise: Noise
    #: In units of `span`. None if the windows are too small or too plain.
    spectrum: Spectrum | None
    bad: BadPixels


def measure_channel(
    windows: Sequence[np.ndarray], next_frames: Sequence[np.ndarray], dtype: np.dtype
) -> Measurement:
    """Measure windows of one shape, with NaN where missing, that were read as `dtype`.

    `next_frames` holds the same windows a frame or a plane later, or nothing.
    """
    lower_bound = 0.0 if min(map(np.nanmin, windows)) >= 0 else None
    valid, bad = _without_bad_pixels(windows, dtype)
    values = np.concatenate([window[np.isfinite(window)] for window in valid])
    low, high = np.percentile(subsample(values, _SAMPLED_VALUES), [0.5, 99.5])
    span = float(high - low) or float(np.ptp(values)) or 1.0
    limits = (low - _WILDEST * span, high + _WILDEST * span)
    valid = [np.clip(window, *limits) for window in valid]
    mean = float(np.clip(values, limits[0], high).mean())
    whole = np.stack([filled(window) for window in valid])
    smooth = smoothed((whole - low) / span, 2)[np.isfinite(valid)]
    darkest = float(low + span * np.percentile(subsample(smooth, _SAMPLED_VALUES), 0.5))

    if len(next_frames) and np.isfinite(next_frames).any():
        next_frames, _ = _without_bad_pixels(next_frames, dtype)
    found = measure_noise(valid, next_frames)
    colour = found.spectrum if found else NoiseSpectrum()
    spectrum = measure_spectrum([(each - low) / span for each in valid], SLOPES["hessian"], colour)
    if found and found.variance_at(mean) > 0:
        typical = math.sqrt(found.variance_at(mean))
    else:
        found, typical = None, span * _hidden_noise(spectrum)
    if dtype.kind != "f" and (found is None or found.gain < _ROUNDING_NOISE):
        # Photons that are counted one by one are the only whole numbers that were never rounded.
        typical = max(typical, _ROUNDING_NOISE)

    typical = max(typical, 1e-9 * span)
    background = darkest - _BACKGROUND_MARGIN * max(mean - darkest, typical)
    if lower_bound is not None:
        background = max(background, lower_bound)
    noise = _noise(found, typical, mean - background)
    peak = max(high - darkest, 0) / math.sqrt(
        noise.dark**2 + noise.gain * max(high - background, 0)
    )
    return Measurement(
        light=(whole - background) / span,
        span=span,
        background=background,
        lower_bound=lower_bound,
        mean_light=mean - background,
        peak=peak,
        noise=noise,
        spectrum=spectrum,
        bad=bad,
    )


def _without_bad_pixels(
    windows: Sequence[np.ndarray], dtype: np.dtype
) -> tuple[list[np.ndarray], BadPixels]:
    """Return the windows with NaN for hot, dead, filled and saturated pixels."""
    noise = defects.rough_noise(windows)
    fill, saturation = defects.fill_value(windows, noise), defects.saturation_level(windows, dtype)
    if dtype.kind != "f":
        noise = max(noise, 1.0)
    valid, seen = [], set()
    for window in windows:
        hot = defects.outliers(window, noise, blur=0.5)
        blank, clipped = window == fill, (window == saturation) & ~hot
        kinds = {"zero fill left out": blank, "saturated pixels": clipped}
        seen |= {note for note, where in kinds.items() if where.sum() > 2}
        valid.append(np.where(hot | blank | _specks(clipped), np.nan, window))
    if np.isfinite(valid).sum() < 0.05 * np.isfinite(windows).sum():
        return list(windows), BadPixels()
    return valid, BadPixels(fill, saturation, tuple(sorted(seen)))


def _specks(clipped: np.ndarray) -> np.ndarray:
    """Return saturated areas with their flanks, which would outweigh the specimen.

    Scattered pixels that noise drove to the top of the range are nearly right, and are kept.
    """
    if not clipped.any():
        return clipped
    return ndimage.maximum_filter(ndimage.minimum_filter(clipped, 3), 11)


def _hidden_noise(spectrum: Spectrum | None) -> float:
    """Return the white noise to allow for where the scene shows at every frequency."""
    if spectrum is None:
        return 1e-3
    hidden = max(_HIDDEN_IN_FINEST * spectrum.finest, _HIDDEN_IN_DETAIL * spectrum.detail)
    return max(spectrum.noise, hidden)


def _noise(found: ImageNoise | None, typical: float, mean_light: float) -> Noise:
    """Return the noise as the solver takes it: its size in the dark, and its growth from there."""
    if found is None:
        return Noise(typical, typical, measured=False)
    from_light = found.gain * mean_light
    if from_light < 0.02 * typical**2:
        return Noise(typical, typical, 0.0, found.spectrum)
    dark_variance = max(typical**2 - from_light, _LEAST_DARK_VARIANCE * typical**2)
    return Noise(typical, math.sqrt(dark_variance), found.gain, found.spectrum)

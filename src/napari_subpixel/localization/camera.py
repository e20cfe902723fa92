"""From a camera's counts to units whose variance is their mean, leaving out bad pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._kernels import kernel
from ..detector.noise import NoiseLine
from .settings import LocalizeSettings

#: A pixel is hot if it is so many deviations sharper than any spot can be.
_HOT = 4.0
#: No pixel is trusted to better than a hundredth of the brightest, since no PSF model is.
_LEAST_SLOPE = 1e-4
#: The measured gain over the given one lies within these, on an sCMOS camera or an EMCCD.
_LEAST_EXCESS = 0.6
_MOST_EXCESS = 2.8
#: What holds for nearly every movie, and so is recorded and not said.
ROUTINE_NOTES = _GAIN_NOTE, _OFFSET_NOTE = (
    "Gain was estimated from the noise, which cannot tell it from an EMCCD's excess "
    "noise: on an EMCCD the true photons are twice those reported. On an sCMOS with no "
    "maps they may be off by 1.6 times.",
    "The offset was estimated, and is low by any read noise.",
)


@dataclass(frozen=True, eq=False)
class Camera:
    """The variance of counts is `slope` · (counts − `zero`); photons are (counts − offset) / gain.

    Read noise lowers `zero` below the offset, and an EMCCD's excess noise doubles `slope`.
    """

    slope: float = 1.0
    zero: float = 0.0
    gain: float = 1.0
    offset: float = 0.0
    saturation: float = math.inf
    #: The value of pixels that registration or cropping left empty.
    fill: float = math.nan
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def measure_camera(line: NoiseLine, span: float, settings: LocalizeSettings) -> Camera:
    """Combine the measured noise with what was given. `span` is the frames' range of counts."""
    gain, offset, read = (
        None if value is None else float(np.mean(value))
        for value in (settings.gain, settings.offset, settings.read_noise)
    )
    notes, warnings, read_variance = [], [], (read or 0.0) ** 2
    implied = math.nan
    if offset is not None and line.level > offset and line.variance > read_variance:
        implied = (line.variance - read_variance) / (line.level - offset)
    if gain is not None:
        ratio = line.slope / gain if line.determined else 1
        emccd, wrong = 1.5 < ratio < _MOST_EXCESS, not _LEAST_EXCESS < ratio < _MOST_EXCESS
        slope = line.slope if wrong else gain * (2 if emccd else 1)
        if wrong:
            warnings.append(_about_gain(gain, line.slope))
        if emccd:
            notes.append("The noise is about twice what the gain gives, as on an EMCCD.")
    elif line.determined:
        slope = line.slope
        notes.append(_GAIN_NOTE)
    else:
        slope = implied if implied > 0 else math.sqrt(line.variance) / 10
        notes.append(
            "The movie spans too few levels to tell gain from offset, so photons are in "
            "arbitrary units; give the gain."
        )
    slope = slope if gain else max(slope, _LEAST_SLOPE * span)
    zero = line.level - max(line.variance / slope, slope)
    if offset is None:
        offset = zero + read_variance / slope
        if read is None:
            notes.append(_OFFSET_NOTE)
    elif line.determined and not np.ndim(settings.offset):
        warnings += _about_offset(offset, zero, line)
    if gain and read is not None and settings.offset is not None and not warnings:
        # The whole camera was given, and the noise does not contradict it.
        zero = min(offset - read_variance / slope, line.level - slope)
    return Camera(slope, zero, gain or slope, offset, notes=tuple(notes), warnings=tuple(warnings))


def _about_gain(given: float, measured: float) -> str:
    if abs(math.log(given * measured)) < 0.3:
        cause = f"{given:g} looks like electrons per count, whose inverse is {1 / given:.3g}"
    elif given > measured:
        cause = (
            "it may be the sensitivity in electrons per count, or include an EM gain that was off"
        )
    else:
        cause = "it may be electrons per count, or leave out the EM gain"
    return (
        f"The gain of {given:g} contradicts the noise, which shows about {measured:.2g} counts per "
        f"photon: {cause}. Positions are not affected, but photons are; correct it or leave it out."
    )


def _about_offset(given: float, zero: float, line: NoiseLine) -> list[str]:
    """Read noise puts the true offset above `zero`, and it cannot be above the darker pixels."""
    noise, light = math.sqrt(line.variance), line.level - zero
    if zero - 0.5 * light - noise < given < line.level + noise:
        return []
    cause = "it may have been subtracted already" if given > zero else "the movie may still hold it"
    return [
        f"The offset of {given:g} contradicts the noise, which shows about {zero:.0f} counts: "
        f"{cause}. Only the background column is affected; correct it or leave it out."
    ]


def with_saturation(camera: Camera, frames: np.ndarray, dtype: np.dtype) -> Camera:
    """Find the level at which the camera clips: a plateau at the top, or the type's limit."""
    top = np.fmax.reduce(frames, None)
    at_top = frames == top
    plateau = (at_top[:, 1:] & at_top[:, :-1]).sum() + (at_top[:, :, 1:] & at_top[:, :, :-1]).sum()
    below = np.max(frames, where=frames < top, initial=-np.inf)
    if (
        at_top.sum() >= 3
        and (plateau or at_top.sum() > 8)
        and at_top.sum() > 2 * (frames == below).sum()
        and at_top.mean() < 0.3
    ):
        return replace(camera, saturation=float(top))
    return replace(camera, saturation=np.iinfo(dtype).max if dtype.kind in "iu" else math.inf)


def evened(counts: np.ndarray, settings: LocalizeSettings, window: Any) -> np.ndarray:
    """Return counts as a camera would give them whose pixels all had the maps' means."""
    offset, gain = settings.offset, settings.gain
    pedestal = 0.0 if offset is None else float(np.mean(offset))
    if np.ndim(offset):
        counts = counts - offset[window] + pedestal
    if np.ndim(gain):
        counts = (counts - pedestal) * (gain.mean() / gain[window]) + pedestal
    return counts


def read_noise_shift(camera: Camera, settings: LocalizeSettings, window: Any) -> Any:
    """Return how much each pixel's read variance exceeds the usual one, in the fit's units."""
    read = settings.read_noise
    if not np.ndim(read):
        return 0.0
    return np.maximum(read[window] ** 2 - np.median(read[::4, ::4]) ** 2, 0) / camera.slope**2


#: What a pixel's value says. Saturated ones bound the light from below.
VALID = 1
UNKNOWN = 0
SATURATED = -1


@kernel
def to_photons(
    counts: np.ndarray, camera: tuple[float, ...], image: np.ndarray, state: np.ndarray
) -> int:
    """Scale counts by (zero, slope, saturation, fill), and return how many pixels are not valid."""
    zero, inverse = np.float32(camera[0]), np.float32(1 / camera[1])
    saturation, fill, invalid = np.float32(camera[2]), np.float32(camera[3]), 0
    for i in range(len(counts)):
        row, light, kinds = counts[i], image[i], state[i]
        for j in range(len(row)):
            known = abs(row[j]) < np.float32(np.inf) and row[j] != fill
            light[j] = (row[j] - zero) * inverse if known else np.float32(np.nan)
            kinds[j] = known * (1 - 2 * (row[j] >= saturation))
            invalid += kinds[j] != VALID
    return invalid


def hot_pixels(image: np.ndarray, sigma: float, deviations: float = _HOT) -> np.ndarray:
    """Return the (y, x) that stand out more sharply than a spot can."""
    # Molecules in better focus than most are somewhat narrower than σ.
    falloff = math.exp(-0.5 / ((0.85 * sigma) ** 2 + 1 / 12))
    return _too_sharp(image, falloff, deviations)


def lasting_hot_pixels(images: Sequence[np.ndarray], sigma: float) -> np.ndarray:
    """Return the (y, x) that are too sharp in most of the frames, if only by a little."""
    votes = np.zeros(images[0].shape, int)
    for image in images:
        # A median scatters a quarter more than a mean does.
        votes[tuple(hot_pixels(image, 0.9 * sigma, 1.25 * _HOT / math.sqrt(len(images))).T)] += 1
    return np.argwhere(votes > len(images) / 2)


@kernel
def _too_sharp(image: np.ndarray, falloff: float, deviations: float) -> np.ndarray:
    """Over any background, a spot leaves a pixel's neighbours at least `falloff` of its height."""
    (height, width), count = image.shape, 0
    found, beside = np.empty((height * width // 4 + 1, 2), np.int64), np.empty(width, np.float32)
    quarter, least = np.float32(0.25), np.float32(deviations**2)
    for i in range(height):
        row, above, below = image[i], image[abs(i - 1)], image[height - 1 - abs(height - 2 - i)]
        inner, before, after, over, under = beside[1:], row[:-2], row[2:], above[1:], below[1:]
        for j in range(width - 2):
            inner[j] = (over[j] + under[j] + before[j] + after[j]) * quarter
        beside[0] = (above[0] + below[0] + 2 * row[1]) * quarter
        beside[-1] = (above[-1] + below[-1] + 2 * row[-2]) * quarter
        suspects = 0
        for j in range(width):
            suspects += (row[j] - beside[j]) * abs(row[j] - beside[j]) > least * beside[j]
        for j in range(width if suspects else 0):
            if not (row[j] - beside[j]) * abs(row[j] - beside[j]) > least * beside[j]:
                continue
            up, down = image[abs(i - 2)], image[height - 1 - abs(height - 3 - i)]
            left, right = abs(j - 2), width - 1 - abs(width - 3 - j)
            floor = min(up[left], up[right], down[left], down[right], beside[j])
            floor = min(floor + np.sqrt(max(floor, 0)), beside[j])
            most = floor + (beside[j] - floor) / falloff
            variance = max(most, 1) * (1 + 0.25 / falloff**2)
            if row[j] - most > deviations * np.sqrt(variance) and count < len(found):
                found[count, 0], found[count, 1], count = i, j, count + 1
    return found[:count]

"""The structure that a background has in every frame: a cell's edge, dirt, uneven light.

Molecules blink and this does not. So it is the mean of a pixel's quiet frames, wherever those
scatter no more than photons do. Under crowds of molecules, and under beads, it is interpolated.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ..._kernels.smoothing import smoothed

#: With fewer frames, a molecule that stays on cannot be told from the background.
LEAST_FRAMES = 8
#: How many frames a pattern is measured on.
FRAMES = 40
_SMOOTHING = 1.0
#: The noise that is left after that smoothing, for unit variance.
_SMOOTHED_NOISE = 1 / (2 * math.sqrt(math.pi) * _SMOOTHING)
#: Noise alone puts the 40th percentile one deviation above the 10th.
_CALM = 2.6


def scaled_to(smooth: np.ndarray, static: np.ndarray | None) -> np.ndarray:
    """Return a first background for a smoothed frame: flat, or the pattern as it has bleached."""
    if static is None:
        darker = np.sort(smooth[_some(smooth)], axis=None)
        return np.full(smooth.shape, darker[len(darker) * 15 // 100], np.float32)
    offset, scale = _likeness(smooth, static)
    return static * np.float32(scale) + np.float32(offset)


def _some(image: np.ndarray) -> tuple[slice, slice]:
    step = max(math.isqrt(image.size // 1500), 2)
    return np.s_[::step, ::step]


def _likeness(smooth: np.ndarray, static: np.ndarray) -> tuple[float, float]:
    """Regress a frame on the pattern, discounting the pixels that molecules brighten."""
    light, pattern = (each[_some(smooth)].ravel().astype(float) for each in (smooth, static))
    variance, spread = np.maximum(pattern, 1), pattern - pattern.mean()
    scale = np.median(light) / max(np.median(pattern), 1)
    misfit = light - scale * pattern
    for _ in range(3):
        weights = 1 / (variance + 4 * np.maximum(misfit, 0) ** 2)
        spread = pattern - weights @ pattern / weights.sum()
        # A pattern with hardly any contrast bleaches as the whole does.
        scale = ((weights * spread) @ light + scale) / ((weights * spread) @ spread + 1)
        offset = weights @ (light - scale * pattern) / weights.sum()
        misfit = light - scale * pattern - offset
    return offset, scale


def static_pattern(
    frames: np.ndarray, sigma: float, light_of: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray | None:
    """Return the pattern of scaled frames with no gaps, or None if a smooth surface will do.

    `light_of` fits spots at (y, x, height) in an image, and returns their light.
    """
    if len(frames) < LEAST_FRAMES:
        return None
    smooth = smoothed(frames, _SMOOTHING)
    rough = _quantiles(smooth[:: len(smooth) // 5], 0.4)[0]
    changes = np.array([_likeness(each, rough) for each in smooth], np.float32)
    offsets, scales = changes[:, 0, None, None], np.maximum(changes[:, 1, None, None], 0.05)
    smooth = (smooth - offsets) / scales
    low, middle, high = _quantiles(smooth, 0.1, 0.25, 0.4)
    noise = _SMOOTHED_NOISE * np.sqrt(np.maximum(middle * scales.mean() + offsets.mean(), 1))
    noise *= np.mean(1 / scales)
    quiet = smooth < middle + 3.3 * noise
    mean = np.einsum("fyx,fyx->yx", (frames - offsets) / scales, quiet) / quiet.sum(0)
    busy = smoothed((high - low) / noise, 1) > _CALM
    known, beads = ~ndimage.maximum_filter(busy, 3), _beads(mean, noise, sigma)
    if len(beads):
        mean -= light_of(mean.astype(np.float32), beads)
        reach = math.ceil(3.5 * sigma)
        for y, x in beads[:, :2].astype(int):
            known[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1] = False
    if known.mean() < 0.3:
        return None
    fine, broad = _bridged(mean, known, sigma), _bridged(mean, known, 5 * sigma)
    # What a smooth surface leaves, in deviations of one frame's matched filter.
    left = np.abs(fine - 2 * broad + smoothed(broad, 5 * sigma)) * sigma / noise
    if (known & (left > 1.5)).sum() < 8:
        return None
    sharp = known & ndimage.maximum_filter(left > 0.7, 5)
    return np.where(sharp, mean, _bridged(mean, known, 1.5 * sigma)).astype(np.float32)


def _quantiles(frames: np.ndarray, *shares: float) -> list[np.ndarray]:
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(frames, 0, -1)))
    return [ordered[..., round(share * (len(frames) - 1))] for share in shares]


def _beads(mean: np.ndarray, noise: np.ndarray, sigma: float) -> np.ndarray:
    """Return (y, x, height) of spots that never go out. They are to be located, like any other."""
    smooth, reach = smoothed(mean, 0.7 * sigma), math.ceil(3.5 * sigma)
    peaks = (smooth == ndimage.maximum_filter(smooth, 3)) & (
        smooth - smoothed(mean, 3 * sigma) > 1.5 * noise
    )
    angles, found = np.arange(16) * np.pi / 8, []
    for y, x in np.argwhere(peaks):
        rows = np.clip(np.rint(y + reach * np.sin(angles)).astype(int), 0, len(smooth) - 1)
        columns = np.clip(np.rint(x + reach * np.cos(angles)).astype(int), 0, smooth.shape[1] - 1)
        ring = np.sort(smooth[rows, columns])
        height = smooth[y, x] - ring[4]
        if ring[-3] - ring[4] < 0.4 * height:
            found.append((y, x, mean[y, x] - ring[4]))
    return np.reshape(found, (-1, 3))


def _bridged(values: np.ndarray, known: np.ndarray, sigma: float) -> np.ndarray:
    """Smooth the known values, and reach as far as it takes where there are none."""
    sums, mass = smoothed(np.stack([values * known, known]), sigma)
    if mass.min() < 0.1 and sigma < 16:
        wider = _bridged(values, known, 3 * sigma)
    else:
        wider = values[known].mean()
    lacking = np.maximum(0.1 - mass, 0)
    return (sums + lacking * wider) / (mass + lacking)

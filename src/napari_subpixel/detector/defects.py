"""Pixels that do not show the scene: hot and dead ones, untagged fill, and saturated ones."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .._statistics import subsample

#: The counts at which cameras of 8, 12, 14 and 16 bits clip.
_FULL_SCALES = (255, 4095, 16383, 65535)
_HOT_DEVIATIONS = 8.0
_AROUND = np.indices((5, 5)).reshape(2, -1)


def outliers(
    plane: np.ndarray, noise: float, blur: float, gain: float = 0.0, background: float = 0.0
) -> np.ndarray:
    """Return the pixels, alone or in pairs, that stand out more sharply than the blur allows.

    The variance of the noise is noise² + gain · (level − background).
    """
    # A point of light is this many times higher than its neighbours, with a margin.
    ratio = np.clip(1.5 * math.exp(0.5 / (blur**2 + 1 / 12)), 3, 12)
    padded = np.pad(plane, 2, "reflect" if min(plane.shape) > 2 else "edge")
    beside = padded[1:-3, 2:-2] + padded[3:-1, 2:-2] + padded[2:-2, 1:-3] + padded[2:-2, 3:-1]
    rise = plane - beside / 4
    least = noise**2 + gain * np.maximum(plane - background, 0)
    y, x = np.nonzero(rise**2 > (0.7 * _HOT_DEVIATIONS) ** 2 * least)
    sign = np.sign(rise[y, x])
    around = np.sort(sign[:, None] * padded[y[:, None] + _AROUND[0], x[:, None] + _AROUND[1]])
    middle, third = around[:, 12], around[:, -3]
    height = sign * plane[y, x] - middle
    level = np.maximum(plane[y, x], sign * middle) - background
    spread = np.sqrt(noise**2 + gain * np.maximum(level, 0))
    found = np.zeros(plane.shape, bool)
    found[y, x] = (height > _HOT_DEVIATIONS * spread) & (height > ratio * (third - middle))
    return found


def stays_fill(planes: np.ndarray, value: float) -> np.ndarray:
    """Return the fill that the result keeps. A lone pixel of that value is a dead one."""
    fill = planes == value
    if fill.any():
        fill &= ndimage.correlate(fill.astype(np.uint8), np.ones((1, 3, 3)), mode="constant") > 1
    return fill


def rough_noise(windows: Sequence[np.ndarray]) -> float:
    """Return a robust level of the finest detail, which is at least that of white noise."""
    detail = np.abs(np.diff(np.diff(np.stack(windows)[:4], axis=1), axis=2)).ravel()
    detail = detail[detail > 0]
    return float(np.median(subsample(detail, 2**14)) / 1.35) if len(detail) else 0.0


def fill_value(windows: Sequence[np.ndarray], noise: float) -> float | None:
    """Return 0 if zeros are fill, which the scene drops to in one step, and not dark pixels."""
    stack = np.stack(windows)
    others = stack[(stack != 0) & ~np.isnan(stack)]
    others = subsample(others, 2**14)
    if not len(others) or not noise or np.ptp(others) == 0 or others.min() < 0:
        return None
    dark, middle = np.percentile(others, [1, 50])
    if dark > 4 * noise:
        return 0.0
    solid = ndimage.minimum_filter(stack == 0, (1, 5, 5))
    rim = stack[ndimage.maximum_filter(solid, (1, 7, 7)) & (stack > 0)]
    return 0.0 if len(rim) and np.median(rim) > max(4 * noise, 0.3 * middle) else None


def saturation_level(windows: Sequence[np.ndarray], dtype: np.dtype) -> float | None:
    """Return the level that bright pixels pile up at, or else a camera's full scale."""
    stack = np.stack(windows)
    top = np.nanmax(stack)
    at_top = stack == top
    touching = (at_top[:, 1:] & at_top[:, :-1]).sum() + (at_top[..., 1:] & at_top[..., :-1]).sum()
    below = stack[stack < top]
    # A drawing's white is no saturation: nothing leads up to it.
    if touching >= 3 and at_top.mean() < 0.3 and at_top.sum() > 2 * (below == below.max()).sum():
        return float(top)
    scales = [float(full) for full in _FULL_SCALES if top <= full <= _largest(dtype)]
    return scales[0] if scales and at_top.mean() < 0.3 else None


def _largest(dtype: np.dtype) -> float:
    return np.iinfo(dtype).max if dtype.kind in "iu" else 0

"""Gaussian smoothing of planes with mirrored borders, several times quicker than scipy's."""

import math
from functools import lru_cache

import numpy as np

from . import kernel


def smoothed(planes: np.ndarray, sigma: float) -> np.ndarray:
    """Return the last two axes smoothed, in single precision. NaN spreads for 3 σ."""
    planes = np.ascontiguousarray(planes, np.float32)
    stack = planes.reshape(-1, *planes.shape[-2:])
    out = np.empty(stack.shape, np.float32)
    _convolve(
        stack.copy() if not stack.flags.writeable else stack,
        *_plan(*planes.shape[-2:], float(sigma)),
        out,
    )
    return out.reshape(planes.shape)


@lru_cache(maxsize=32)
def _plan(height: int, width: int, sigma: float) -> tuple[np.ndarray, ...]:
    """Return the mirrored rows and columns, and the taps."""
    reach = math.ceil(3 * sigma)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(sigma, 1e-6)) ** 2)
    rows, columns = (np.pad(np.arange(n), reach, "symmetric") for n in (height, width))
    return rows, columns, (taps / taps.sum()).astype(np.float32)


@kernel
def _convolve(
    planes: np.ndarray, rows: np.ndarray, columns: np.ndarray, taps: np.ndarray, out: np.ndarray
) -> None:
    width, reach = planes.shape[2], len(taps) // 2
    padded = np.empty(len(columns), np.float32)
    line = padded[reach:]
    for c in range(len(planes)):
        for i in range(planes.shape[1]):
            source, tap = planes[c, i], taps[reach]
            for j in range(width):
                line[j] = tap * source[j]
            for t in range(reach):
                source, mirror = planes[c, rows[i + t]], planes[c, rows[i + 2 * reach - t]]
                tap = taps[t]
                for j in range(width):
                    line[j] += tap * (source[j] + mirror[j])
            for j in range(reach):
                padded[j], line[width + j] = line[columns[j]], line[columns[reach + width + j]]
            target, tap = out[c, i], taps[reach]
            for j in range(width):
                target[j] = tap * line[j]
            for t in range(reach):
                source, mirror, tap = padded[t:], padded[2 * reach - t :], taps[t]
                for j in range(width):
                    target[j] += tap * (source[j] + mirror[j])

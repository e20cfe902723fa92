"""Measure the PSF's width: roughly, from the frames' spectrum."""

import numpy as np
from scipy import fft

_RINGS = 24


def width_from_spectrum(frames: np.ndarray) -> float | None:
    """Return σ from the fall of the power, which for scattered spots is exp(−σ²k²) plus noise.

    None if the frames hold too little besides noise.
    """
    frames = frames - frames.mean(0) if len(frames) > 2 else frames
    rows, columns = frames.shape[1:]
    taper = np.outer(*(np.minimum(4 * np.hanning(n + 2)[1:-1], 1) for n in (rows, columns)))
    power = (np.abs(fft.rfft2((frames - frames.mean((1, 2), keepdims=True)) * taper)) ** 2).mean(0)
    k = 2 * np.pi * np.hypot(fft.fftfreq(rows)[:, None], fft.rfftfreq(columns))
    noise = power[k >= 0.8 * k.max()].mean()
    ring = (k / np.pi * _RINGS).astype(int).ravel()
    counts = np.bincount(ring)
    signal, squares = (
        np.bincount(ring, v.ravel()) / np.maximum(counts, 1) for v in (power - noise, k**2)
    )
    # The first rings hold the background and the specimen's shape.
    clear = signal > noise * np.maximum(0.2, 6 / np.sqrt(np.maximum(counts, 1) * len(frames)))
    last = 2 + int(np.argmin(np.append(clear[2:_RINGS], False)))
    used = slice(max(2, last // 3), last)
    if last - used.start < 2:
        return None
    variance = -np.polyfit(squares[used], np.log(signal[used]), 1)[0] - 1 / 12
    return float(np.sqrt(variance)) if variance > 0.25 else None

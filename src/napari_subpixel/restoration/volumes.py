"""Deconvolve one block of a stack in depth, with the solver and the detector's model of planes."""

from dataclasses import replace

import numpy as np
from scipy import fft, signal

from .._steps import Steps
from ..optics.volume import Volume
from .priors.steered import DeepFibres
from .recording import Recording
from .solvers.bounded import Pixels, minimize_bounded

ITERATIONS = 34
#: Margins with no data give light from beyond the stack somewhere to come from: planes, and pixels.
_DEEP_MARGIN, _SIDE_MARGIN = 14, 8
#: Planes differ from their neighbours' trend by less than this share without any flicker.
_STEADY = 0.004


def without_flicker(data: np.ndarray, known: np.ndarray, dark: float) -> np.ndarray:
    """Even out the planes' exposures. In a widefield stack their light cannot change abruptly."""
    everywhere = known.all(0)
    light = data[:, everywhere].mean(1, dtype=float) - dark if everywhere.any() else np.zeros(1)
    if len(light) < 7 or light.min() <= 0:
        return data
    excess = np.log(light) - signal.savgol_filter(np.log(light), min(11, (len(light) - 1) | 1), 2)
    excess *= np.interp(excess.std(), [_STEADY, 2 * _STEADY], [0, 1])
    return (dark + (data - dark) * np.exp(-excess)[:, None, None]).astype(np.float32)


def deconvolved(
    pixels: Pixels,
    recording: Recording,
    volume: Volume,
    scale: float,
    weight: float,
    limit: int | None,
    history: list[float],
) -> Steps[np.ndarray]:
    """Return a block's fine planes. `scale` is the typical curvature of the recorded ones."""
    shape, factor, data = pixels.data.shape, volume.factor, pixels.data
    if volume.widefield and np.isfinite(recording.floor):
        data = without_flicker(data, pixels.known, recording.floor)
    wanted = (_DEEP_MARGIN, _SIDE_MARGIN, _SIDE_MARGIN)
    extra = [
        fft.next_fast_len(n + 2 * m, real=True) - n for n, m in zip(shape, wanted, strict=True)
    ]
    margins = [(more // 2, more - more // 2) for more in extra]
    block = Pixels(
        np.pad(data, margins, "edge"),
        np.pad(pixels.known, margins),
        np.pad(pixels.at_least, margins),
    )
    prior = DeepFibres(edge_scale=scale)
    steps = minimize_bounded(
        block,
        replace(recording, hazy=False),
        volume,
        prior,
        weight,
        0.0,
        limit or ITERATIONS,
        history,
    )
    zooms = (1, factor, factor)
    fine = (yield from steps)[
        tuple(slice(a * z, (a + n) * z) for (a, _), n, z in zip(margins, shape, zooms, strict=True))
    ]
    # Light that left the stack would otherwise brighten it, by however deep the PSF happens to be.
    dark = recording.floor if np.isfinite(recording.floor) else float(data.min())
    return dark + (fine - dark) * np.float32(volume.share_seen)

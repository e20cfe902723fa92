"""What noise does to a result, found by solving again with a little more of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.smoothing import smoothed
from .._steps import Steps, stage
from ..detector.missing import filled
from .planes import Restorer
from .recording import level_window
from .settings import ResolveSettings
from .volumes import Area

#: The share of the noise that is added: enough to stand above rounding, and little enough that the
#: result is still that of an image as noisy as this one.
STEP = 0.25


@dataclass(frozen=True)
class Response:
    """A result, noise such as another exposure would have, and the change that it makes."""

    result: np.ndarray
    noise: np.ndarray
    change: np.ndarray


def noise_deviations(settings: ResolveSettings, planes: np.ndarray) -> np.ndarray:
    """Return the noise's standard deviation at each pixel, by the settings."""
    assert settings.noise_sigma is not None
    levels = smoothed(
        np.stack([filled(plane) for plane in planes]), level_window(settings.resolution)
    )
    light = np.maximum(levels.astype(float) - (settings.background or 0.0), 0)
    return np.sqrt(settings.noise_sigma**2 + settings.noise_gain * light)


def noise_like(settings: ResolveSettings, planes: np.ndarray, seed: int) -> np.ndarray:
    """Return noise such as another exposure of these planes would have."""
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], planes.shape)
    noise = settings.noise_colour.coloured(signs * noise_deviations(settings, planes))
    # It would saturate in the same places.
    noise[planes == settings.saturation] = 0
    return noise


def noise_response(
    restorer: Restorer,
    planes: np.ndarray,
    seed: int,
    ignored: Any = False,
    area: Area | None = None,
) -> Steps[Response]:
    """Solve planes, with NaN where missing, as they are and with noise added."""
    noise = noise_like(restorer.settings, planes, seed)
    result, _ = yield from stage(restorer(planes, ignored=ignored, area=area), 0, 0.5)
    other, _ = yield from stage(restorer(planes + STEP * noise, ignored=ignored, area=area), 0.5, 1)
    return Response(result, noise, (other - result) / STEP)


def uncertainty(
    restorer: Restorer, planes: np.ndarray, ignored: Any = False, area: Area | None = None
) -> Steps[np.ndarray]:
    """Return the standard deviation that noise gives each pixel of the result.

    It is the size of one change, averaged over a few resolved details around the pixel.
    """
    settings = restorer.settings
    change = (yield from noise_response(restorer, planes, 0, ignored, area)).change
    unit = settings.noise_sigma or 1.0
    window = settings.factor * max(0.6 * (settings.resolution or 0), 2)
    valid = np.isfinite(change)
    squares, counts = smoothed(np.stack([np.square(np.nan_to_num(change / unit)), valid]), window)
    return np.where(valid, unit * np.sqrt(squares / np.maximum(counts, 1e-6)), np.nan)

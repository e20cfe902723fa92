"""Measure a movie's camera from a sample of its frames."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._statistics import subsample
from ..detector.missing import filled
from ..detector.noise import NoiseLine, noise_samples
from .camera import VALID, Camera, evened, measure_camera, with_saturation
from .locator import Locator
from .settings import LocalizeSettings
from .trials import ENOUGH_PIXELS, Sample, Trial


class MovieNoise:
    """A movie's camera: first from its frames, and then from what a fit leaves of them."""

    def __init__(
        self, sample: Sample, frames: np.ndarray, dtype: np.dtype, settings: LocalizeSettings
    ) -> None:
        some = sample.frames[: max(ENOUGH_PIXELS // sample.frames[0].size, 1)]
        self.settings, self.camera = settings, None
        self.limits = with_saturation(Camera(fill=_fill_value(frames)), frames, dtype)
        unknown = (some == self.limits.fill) | (some >= self.limits.saturation)
        self.even = evened(np.where(some == self.limits.fill, np.nan, some), settings, sample.area)
        self._valid = np.where(unknown, np.nan, self.even)
        levels, squares = noise_samples(self._valid, self._valid)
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
            np.where(f.state == VALID, f.residual, np.nan) * locator.camera.slope for f in fits
        ]
        levels, squares = noise_samples(self._valid[: len(fits)], np.array(residuals))
        camera = self._from(levels, squares) if len(levels) >= 16 else locator.camera
        clear = 0.95 if 2 * len(fits) >= len(self.even) and fits[0].canvas.shapes > 1 else 0.8
        leaked = camera.slope < clear * locator.camera.slope
        return replace(locator, camera=camera) if leaked else locator


def _fill_value(frames: np.ndarray) -> float:
    """Return 0 if the camera's offset keeps all real pixels well above it."""
    some = subsample(frames[:4].ravel(), 50_000)
    others = some[(some != 0) & ~np.isnan(some)]
    if not len(others) or np.ptp(others) == 0:
        return math.nan
    darkest, dark, middle = np.percentile(others, [0.1, 5, 30])
    return 0.0 if darkest > 2 * (middle - dark) > 0 else math.nan


def despiked(frame: np.ndarray) -> np.ndarray:
    """Cut lone pixels down to twice their brightest neighbour's height."""
    frame = filled(frame)
    cross = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], bool)
    beside = ndimage.maximum_filter(frame, footprint=cross, mode="mirror")
    return np.minimum(frame, 2 * beside - np.percentile(frame, 1))

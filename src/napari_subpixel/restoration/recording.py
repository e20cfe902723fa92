"""What a real detector's pixels say: how much each one counts, and how dark the scene can be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from .._kernels.cosine import cosine_transform
from .._kernels.smoothing import smoothed
from .._statistics import subsample
from ..detector.missing import enlarged, filled
from ..detector.noise_spectrum import NoiseSpectrum, cosine_frequencies
from ..optics.acquisition import Acquisition
from ..optics.volume import Volume
from .curvature import curvature_of
from .differences import gradient_of
from .priors import PRIORS
from .settings import ResolveSettings

#: The share of the light under all structure that is taken for haze. More cost detail in actin.
_HAZE = 0.25
#: A pixel's variance is judged from its neighbourhood, so that noise does not pick the weights.
_LEVEL_WINDOW = 1.5
#: Light is conserved over areas of this σ, in input pixels.
_LIGHT_WINDOW = 6.0


@dataclass(frozen=True)
class Recording:
    """One channel's detector, and the scales of its sample, for the normalised image."""

    lower_bound: float = -math.inf
    background: float = -math.inf
    #: The variance at a level above the background is 1 + growth · level times that in the dark.
    growth: float = 0.0
    #: The mean light above the background.
    brightness: float = 1.0
    #: Whether light under all structure is haze, as it is unless the model has depth.
    hazy: bool = True
    noise_spectrum: NoiseSpectrum = NoiseSpectrum()  # noqa: RUF009  It is frozen.
    #: The period of the finest detail that the result may have, in input pixels.
    resolution: float | None = None

    @property
    def floor(self) -> float:
        """The level of no light, as far as it is known."""
        return max(self.background, self.lower_bound)

    @property
    def precision(self) -> float:
        """The weight on a typical pixel."""
        return 1 / (1 + self.growth * self.brightness)

    def precisions(self, data: np.ndarray) -> np.ndarray:
        """Return the weight on each pixel."""
        if not self.growth:
            return np.ones(data.shape, np.float32)
        return 1 / (
            1
            + self.growth
            * np.maximum(smoothed(data, level_window(self.resolution)) - self.background, 0)
        )

    def floor_and_haze(
        self, data: np.ndarray, acquisition: Acquisition | Volume
    ) -> tuple[np.ndarray, ...]:
        """Return two fine images. Where the data is darker than the background, they follow it."""
        if self.background == -math.inf or not self.hazy:
            floor = np.full(data.shape, max(self.floor, -1e30), np.float32)
            haze = floor if self.background > -math.inf else np.zeros_like(floor)
        else:
            width = acquisition.width
            side = (1, *[2 * math.ceil(4 * width) + 5] * 2)
            darkest = ndimage.minimum_filter(smoothed(data, 2), side)
            under = smoothed(ndimage.maximum_filter(darkest, side), 3 * width + 2)
            # Falling twice as fast as the data, the floor clears any dark detail within it.
            floor = self.background + 2 * np.minimum(darkest - self.background, 0)
            floor = np.maximum(smoothed(floor, 2), self.lower_bound)
            haze = floor + _HAZE * np.maximum(under - floor, 0)
        return enlarged(floor, acquisition.factor), enlarged(haze, acquisition.factor)


def level_window(resolution: float | None) -> float:
    """Return the σ over which a pixel's level is judged. A dimmer image needs a wider one."""
    return max(_LEVEL_WINDOW, (resolution or 0) / 2.5)


def passband(squared_frequency: np.ndarray, period: float) -> np.ndarray:
    """Return the gains of the filter that leaves out detail of a shorter period than this.

    It is Butterworth's, of the sixth order: it keeps half at that period, and 98% at twice that.
    """
    relative = squared_frequency * period**2
    return 1 / (1 + relative * relative * relative)


def band_limited(fine: np.ndarray, period: float) -> np.ndarray:
    """Return planes, which are overwritten, with only the `passband` of this period."""
    down, across = (
        np.square(cosine_frequencies(length)).astype(np.float32) for length in fine.shape[-2:]
    )
    spectrum = cosine_transform(fine)
    spectrum *= passband(down[:, None] + across, period)
    return cosine_transform(spectrum, inverse=True)


def unclipped(data: np.ndarray, saturated: np.ndarray) -> np.ndarray:
    """Return a first guess in which saturated areas go on rising as their flanks do."""
    if not saturated.any() or saturated.all():
        return data
    depth = np.stack([ndimage.distance_transform_edt(plane) for plane in saturated])
    flanks = ndimage.maximum_filter(saturated, (1, 5, 5)) & ~saturated
    slopes, counts = smoothed(np.stack([flanks * np.hypot(*gradient_of(data)), flanks]), 4)
    return (data + np.minimum(depth, 6) * slopes / (counts + 1e-3)).astype(np.float32)


def conserve_light(
    fine: np.ndarray, floor: np.ndarray, data: np.ndarray, fitted: np.ndarray, known: np.ndarray
) -> None:
    """Scale the light above the floor, so that each area has as much as was recorded there.

    A fit that counts dark pixels for more loses a few percent of it at low photon counts.
    """
    factor = fine.shape[-1] // data.shape[-1]
    light = np.maximum(fitted - floor[:, ::factor, ::factor], 0)
    lacking, held = smoothed(np.stack([known * (data - fitted), known * light]), _LIGHT_WINDOW)
    fine += (fine - floor) * enlarged(np.clip(lacking / (held + 1e-6), -0.5, 0.5), factor)


def study_recording(
    windows: Sequence[np.ndarray],
    acquisition: Acquisition,
    settings: ResolveSettings,
    offset: float,
    data_range: float,
) -> tuple[Recording, float]:
    """Return the recording of normalised windows, and the typical size of their differences."""
    low, background = (
        -math.inf if value is None else min(max((value - offset) / data_range, -1e12), 1e12)
        for value in (settings.lower_bound, settings.background)
    )
    recording, order = Recording(low, max(low, background)), PRIORS[settings.prior].order
    if background == -math.inf and not settings.noise_gain:
        recording = Recording(low)
    elif settings.noise_gain:
        assert settings.noise_sigma
        growth = settings.noise_gain * data_range / settings.noise_sigma**2
        recording = replace(recording, growth=growth)
    recording = replace(
        recording, noise_spectrum=settings.noise_colour, resolution=settings.resolution
    )
    smooth = smoothed(np.stack([filled(window) for window in windows]), max(acquisition.width, 0.6))
    differences = curvature_of(smooth) if order == 2 else gradient_of(smooth)
    known = ~np.isnan(windows)
    base = recording.background if math.isfinite(recording.background) else 0.0
    # In a blank scene with one speck, less would overflow the priors' weights.
    sizes = np.sqrt(np.square(differences).sum(0))
    scale = max(_typical(sizes, known), 1e-5 * max(float(sizes.max()), 1))
    brightness = max(_typical(smooth - base, known), 1e-4)
    return replace(recording, brightness=brightness), scale / acquisition.factor**order


def _typical(values: np.ndarray, known: np.ndarray) -> float:
    """Return a mean that a speck of dust cannot pull."""
    values = values[known]
    return float(np.minimum(values, np.percentile(subsample(values, 2**14), 97)).mean())

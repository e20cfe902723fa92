"""Deconvolve one block of a stack in depth, with the solver and the detector's model of planes."""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import fft

from .._steps import Steps, stage
from ..optics.volume import Volume
from .haze import BINNING, Haze, haze_around
from .priors.deep import DEEP_PRIORS
from .settings import ResolveSettings
from .solvers.bounded import Pixels, minimize_bounded
from .weights import Calibration

#: For a model that states none, as those of format 1 do not.
ITERATIONS = 34
_WIDE_ITERATIONS = 20
#: Binned pixels have less noise, and an operator that is less exact.
_WIDE_WEIGHT = 3.0
#: Margins with no data give light from beyond the stack somewhere to come from: planes, and pixels.
_DEEP_MARGIN = 14
_SIDE_MARGIN = 8
#: Planes differ from their neighbours' trend by less than this share without any flicker.
_STEADY = 0.004
#: A model's weight is for a PSF with this share of its light in the plane in focus. The more planes
#: a block has, the smaller that share is, and the brighter the solution that explains the data.
_USUAL_SHARE_IN_FOCUS = 1 / 64
#: A PSF with more than this has ended within the block, so the block's planes no longer matter.
_MOST_SHARE_IN_FOCUS = 1 / 32

Area = tuple[slice, slice]


@dataclass(frozen=True)
class Deconvolved:
    """A block's fine planes, and the recording that they would give."""

    fine: np.ndarray
    fitted: np.ndarray


def without_flicker(data: np.ndarray, known: np.ndarray, dark: float) -> np.ndarray:
    """Even out the planes' exposures. In a widefield stack their light cannot change abruptly."""
    everywhere = known.all(0)
    if len(data) < 7 or not everywhere.any():
        return data
    light = data.mean((1, 2), dtype=float, where=everywhere) - dark
    if light.min() <= 0:
        return data
    excess = np.log(light) - scipy.signal.savgol_filter(
        np.log(light), min(11, (len(light) - 1) | 1), 2
    )
    excess *= np.interp(excess.std(), [_STEADY, 2 * _STEADY], [0, 1])
    dark32 = np.float32(dark)
    return dark32 + (data - dark32) * np.exp(-excess).astype(np.float32)[:, None, None]


class Block:
    """An area of normalised planes, within margins that have no data.

    The planes around the area only tell what haze reaches it.
    """

    def __init__(self, pixels: Pixels, area: Area, volume: Volume, found: Calibration) -> None:
        self.volume, self.found = volume, found
        self.recorded = pixels.data[:, *area]
        if volume.widefield and np.isfinite(found.recording.floor):
            steady = without_flicker(pixels.data, pixels.known, found.recording.floor)
            pixels = replace(pixels, data=steady)
        self.pixels, self.area = pixels, area
        self.has_haze = volume.widefield and not volume.format_1_planes
        planes, *sides = self.recorded.shape
        unit = BINNING if self.has_haze else 1
        self.shape = (
            fft.next_fast_len(planes + 2 * _DEEP_MARGIN, real=True),
            *(unit * fft.next_fast_len(-(-(n + 2 * _SIDE_MARGIN) // unit), True) for n in sides),
        )
        extra = np.subtract(self.shape, self.recorded.shape).tolist()
        self.margins = [(more // 2, more - more // 2) for more in extra]
        self.inner = tuple(
            slice(a, n - b) for (a, b), n in zip(self.margins, self.shape, strict=True)
        )

    def _minimize(
        self,
        pixels: Pixels,
        volume: Volume,
        prior: str,
        scales: tuple[float, float],
        iterations: int,
        history: list[float],
        **arrays: np.ndarray | None,
    ) -> Steps[np.ndarray]:
        """Solve padded pixels, with the weight and the typical difference times `scales`."""
        weight, recording = self.found.weight * scales[0], replace(self.found.recording, hazy=False)
        if not volume.format_1_planes:
            in_focus = float(volume.plane_shares(pixels.data.shape).max())
            weight *= min(in_focus, _MOST_SHARE_IN_FOCUS) / _USUAL_SHARE_IN_FOCUS
        kind = DEEP_PRIORS[prior](edge_scale=self.found.edge_scale * scales[1])
        return minimize_bounded(
            pixels, recording, volume, kind, weight, 0.0, iterations, history, **arrays
        )

    def haze(self, prior: str) -> Steps[Haze | None]:
        """Return the haze from around the area, if the PSF spreads any."""
        if not self.has_haze:
            return None
        order, factor = DEEP_PRIORS[prior].order, self.volume.factor
        # The same specimen costs the same, whatever the size of its pixels.
        scales = (_WIDE_WEIGHT * factor ** (2 - order) / BINNING**order, BINNING * factor**order)

        def solve(pixels: Pixels, volume: Volume) -> Steps[np.ndarray]:
            return self._minimize(pixels, volume, prior, scales, _WIDE_ITERATIONS, [])

        firsts = (0, *(part.start for part in self.area))
        corner = tuple(first - a for first, (a, _) in zip(firsts, self.margins, strict=True))
        return (yield from haze_around(self.pixels, corner, self.shape, self.volume, solve))

    def solve(
        self,
        settings: ResolveSettings,
        haze: Haze | None,
        history: list[float],
        noise: np.ndarray | float = 0.0,
    ) -> Steps[Deconvolved]:
        """Deconvolve the area, with this noise added to it."""
        steady, factor = self.pixels.data[:, *self.area], self.volume.factor
        data = np.pad(steady + np.float32(noise), self.margins, "edge")
        if haze:
            within = data[self.inner] + haze.correction[self.inner]
            data = haze.predicted.copy()
            data[self.inner] = within
        masks = (self.pixels.known, self.pixels.at_least)
        padded = Pixels(data, *(np.pad(mask[:, *self.area], self.margins) for mask in masks))
        fitted, iterations = np.empty(self.shape, np.float32), settings.max_num_iter or ITERATIONS
        fine = yield from self._minimize(
            padded,
            self.volume,
            settings.prior,
            (1, 1),
            iterations,
            history,
            fitted=fitted,
            start=haze.start if haze else None,
        )
        zoomed = (slice(part.start * factor, part.stop * factor) for part in self.inner[1:])
        fine = fine[self.inner[0], *zoomed]
        # Light that left the stack would otherwise brighten it, by however deep the PSF is.
        floor = self.found.recording.floor
        dark = floor if np.isfinite(floor) else float(steady.min())
        share = np.float32(self.volume.share_seen(self.shape, len(steady)))
        # Neither the haze nor the lamp's flicker is a fault of the fit.
        fitted = self.recorded + np.float32(noise) + (fitted - data)[self.inner]
        return Deconvolved(dark + (fine - dark) * share, fitted)


def deconvolved(
    pixels: Pixels,
    area: Area,
    volume: Volume,
    settings: ResolveSettings,
    found: Calibration,
    history: list[float],
) -> Steps[np.ndarray]:
    """Return the fine planes of an area of normalised pixels."""
    block = Block(pixels, area, volume, found)
    haze = yield from stage(block.haze(settings.prior), 0, 0.2)
    return (yield from stage(block.solve(settings, haze, history), 0.2, 1)).fine

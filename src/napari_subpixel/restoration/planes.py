"""Super-resolve the planes of one tile: one channel, or several that are solved together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import fft

from .._steps import Steps, stage
from ..detector.defects import outliers
from ..detector.missing import enlarged, filled
from ..optics.acquisition import Acquisition
from ..optics.interpolation import bicubic
from ..optics.volume import Volume
from .differences import gradient_of
from .priors import PRIORS, TVTV
from .settings import ResolveSettings
from .solvers.bounded import ITERATIONS, Pixels, minimize_bounded
from .solvers.minimize import minimize
from .solvers.problem import Problem
from .volumes import Area, deconvolved
from .weights import Calibration, calibrate

#: ITU-R BT.601.
LUMINANCE = np.array([0.299, 0.587, 0.114])


@dataclass(frozen=True)
class Restorer:
    """All that a tile needs besides its pixels, which are float64 with NaN where missing."""

    settings: ResolveSettings
    channels: range
    dtype: np.dtype
    calibrations: tuple[Calibration, ...] = ()
    #: With this, the planes of a tile are those of a stack, and are solved together.
    volume: Volume | None = field(default=None, kw_only=True)

    @property
    def acquisitions(self) -> list[Acquisition]:
        """The forward model of each plane that is solved."""
        channels = [1] if self.settings.luminance_only else self.channels
        return [self.settings.acquisition(channel) for channel in channels]

    def scaled(self, ratio: float) -> "Restorer":
        """Return the restorer with its weights multiplied."""
        found = tuple(replace(each, weight=each.weight * ratio) for each in self.calibrations)
        return replace(self, calibrations=found)

    def solved(self, planes: np.ndarray) -> np.ndarray:
        """Return the planes that the solver works on: the channels, or their luminance."""
        if self.settings.luminance_only:
            return np.einsum("c,cyx->yx", LUMINANCE, planes[:3])[None]
        return planes

    def calibrate(self, windows: Sequence[np.ndarray]) -> Steps[tuple[Calibration, ...]]:
        """Settle ranges and weights from sample windows of shape (channel, y, x)."""
        windows, found = [self.solved(window) for window in windows], []
        count = len(self.acquisitions)
        for plane, acquisition in enumerate(self.acquisitions):
            steps = calibrate([w[plane] for w in windows], acquisition, self.settings, count)
            found.append((yield from stage(steps, plane / count, (plane + 1) / count)))
        return tuple(found)

    def __call__(
        self,
        planes: np.ndarray,
        guide: np.ndarray | None = None,
        ignored: Any = False,
        area: Area | None = None,
        precision: np.ndarray | None = None,
    ) -> Steps[tuple[np.ndarray, list[float]]]:
        """Return the fine planes and the solver's history. `ignored` pixels are interpolated.

        `precision` is how many times as much as the model says each pixel of a plane counts.
        Of a stack in depth only an `area` may be solved, and is then all that is returned.
        """
        factor, missing = self.settings.factor, np.isnan(planes)
        unknown = missing | ignored
        calibrations = self.calibrations
        if not all(each.data_range for each in calibrations):
            # The sample was blank, which this tile need not be.
            own = yield from stage(self.calibrate([planes]), 0, 0)
            calibrations = tuple(
                a if a.data_range else b for a, b in zip(calibrations, own, strict=True)
            )
        if unknown.any():
            planes = np.stack([filled(plane) for plane in np.where(unknown, np.nan, planes)])
        data = self.solved(planes)
        if guide is not None:
            guide = self.solved(np.stack([filled(plane) for plane in guide]))
        area = area or (slice(0, data.shape[1]), slice(0, data.shape[2]))
        if self.volume and calibrations[0].data_range:
            fine, history = yield from self._solve_in_depth(data, calibrations[0], ~unknown, area)
        else:
            steps = self._solve(data[:, *area], guide, calibrations, ~unknown[:, *area], precision)
            fine, history = yield from steps
        missing = missing[:, *area]
        if self.settings.luminance_only:
            share = (np.arange(len(planes)) < 3)[:, None, None]
            fine = (bicubic(planes - share * data, factor) + share * fine).astype(self.dtype)
        if missing.any():
            fine[enlarged(missing, factor)] = np.nan
        return fine, history

    def pixels(self, data: np.ndarray, found: Calibration, known: np.ndarray) -> Pixels:
        """Return a stack that has no gap as the solver in depth takes it."""
        unit = np.clip(found.normalised(data), -1e6, 1e6).astype("f4")
        return Pixels(unit, known, data == self.settings.saturation)

    def _solve_in_depth(
        self, data: np.ndarray, found: Calibration, known: np.ndarray, area: Area
    ) -> Steps[tuple[np.ndarray, list[float]]]:
        assert self.volume
        settings, history = self.settings, list[float]()
        pixels = self.pixels(data, found, known)
        fine = yield from deconvolved(pixels, area, self.volume, settings, found, history)
        fine = fine.astype(self.dtype) * found.data_range + found.offset
        if settings.lower_bound is not None:
            np.maximum(fine, settings.lower_bound, out=fine)
        return fine, history

    def _solve(
        self,
        data: np.ndarray,
        guide: np.ndarray | None,
        calibrations: Sequence[Calibration],
        known: np.ndarray,
        precision: np.ndarray | None,
    ) -> Steps[tuple[np.ndarray, list[float]]]:
        """Return the fine planes of (channel, y, x) in the data's units, and the convergence.

        Blank channels are only enlarged. The others are scaled to a unit range, mirrored into a
        margin, solved together, and then cut and scaled back.
        """
        settings, factor = self.settings, self.settings.factor
        live = [
            c
            for c, each in enumerate(calibrations)
            if each.data_range and (guide is not None or np.ptp(data[c]))
        ]
        result = np.empty((len(data), *(n * factor for n in data.shape[1:])), self.dtype)
        for c in set(range(len(data))) - set(live):
            result[c] = enlarged(data[c], factor)
        if not live:
            return result, []
        acquisitions = [self.acquisitions[c] for c in live]
        weights = np.array([calibrations[c].weight for c in live])
        margins = [_margins(n, acquisitions[0]) for n in data.shape[1:]]

        def padded(planes: np.ndarray, zoom: int = 1) -> np.ndarray:
            return np.pad(planes, [(0, 0), *(np.multiply(margins, zoom))], "symmetric")

        def prepared(planes: np.ndarray, zoom: int = 1) -> np.ndarray:
            unit = np.array([calibrations[c].normalised(planes[c]) for c in live])
            # Beyond these, squares and their products overflow in single precision.
            limit, dtype = (1e6, np.float32) if settings.bounded else (1e12, self.dtype)
            return padded(np.clip(unit, -limit, limit, out=unit).astype(dtype), zoom)

        edge_scale = float(np.mean([calibrations[c].edge_scale for c in live]))
        width = factor * max(acquisitions[0].width, 1)
        prior = PRIORS[settings.prior](
            settings.isotropic, len(live) > 1, edge_scale, blur_width=width
        )
        if settings.bounded:
            history: list[float] = []
            pixels = Pixels(prepared(data), padded(known), padded(data == settings.saturation))
            if precision is not None:
                pixels = replace(pixels, precision=padded(precision))
            model = (calibrations[0].recording, acquisitions[0], prior, weights[0])
            stop = (settings.tol or 0.0, settings.max_num_iter or ITERATIONS)
            fine = yield from minimize_bounded(pixels, *model, *stop, history)
        else:
            problem = Problem(prepared(data), acquisitions, weights)
            start, history = None if guide is None else prepared(guide, factor), problem.history
            if start is not None:
                slope = gradient_of(start, problem.periodic)
                prior = TVTV(False, False, edge_scale, slope, settings.beta)
            tv_weights = np.array([calibrations[c].tv_weight for c in live])
            fine = yield from minimize(problem, prior, settings, tv_weights, start)
        (top, _), (left, _) = np.multiply(margins, factor)
        for c, plane in zip(live, fine[:, top:, left:], strict=True):
            plane = plane[: result.shape[1], : result.shape[2]]
            np.multiply(plane, calibrations[c].data_range, out=result[c], casting="same_kind")
            result[c] += calibrations[c].offset
        if settings.lower_bound is not None:
            # Rounding in the change of units may have crossed it.
            np.maximum(result, settings.lower_bound, out=result)
        return result, history


def left_out(restorer: Restorer, planes: np.ndarray) -> np.ndarray:
    """Return the pixels that a restorer's settings give no say: fill, and hot or dead ones."""
    settings = restorer.settings
    ignored = np.zeros(planes.shape, bool)
    if settings.fill_value is not None:
        ignored |= planes == settings.fill_value
    if settings.hot_pixels and settings.noise_sigma:
        blur = math.sqrt(max(restorer.acquisitions[0].width ** 2 - 1 / 12, 0))
        model = (settings.noise_sigma, blur, settings.noise_gain, settings.background or 0.0)
        ignored |= np.stack([outliers(plane, *model) for plane in planes])
    return ignored


def valid_pixels(restorer: Restorer, windows: list[np.ndarray]) -> list[np.ndarray]:
    """Return sample windows with NaN for the pixels that are bad or saturated."""
    level = restorer.settings.saturation
    return [np.where(left_out(restorer, each) | (each == level), np.nan, each) for each in windows]


def blur_reach(acquisition: Acquisition) -> int:
    """Return how many input pixels away the blur still matters."""
    return math.ceil(5 * acquisition.width)


def halo_of(settings: ResolveSettings, acquisition: Acquisition) -> int:
    """Return how many input pixels away a tile's border still shows."""
    # The windows of the bounded solver's haze and of its priors grow with the blur.
    of_blur = blur_reach(acquisition) * (3 if settings.bounded else 1)
    return of_blur + PRIORS[settings.prior].reach + math.ceil(2 * (settings.resolution or 0))


def _margins(length: int, acquisition: Acquisition) -> tuple[int, int]:
    """Return the mirrored margins that hide a periodic solve's wrap."""
    if acquisition.symmetric:
        return 0, 0
    margin = blur_reach(acquisition) + 8
    return margin, fft.next_fast_len(length + 2 * margin) - length - margin

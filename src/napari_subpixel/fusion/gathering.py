"""Gather frames onto the fine grid: the image, still blurred, that all of them are samples of.

It minimises Σ w (Wz − y)² + Σ R(ν) |ẑ(ν)|² by conjugate gradients, where W samples z at each
frame's pixels and w says which of them agree with the reference. R rises steeply with the
frequency ν. It fills in what no frame measured, and it keeps the frames' slow differences from
passing for detail near one cycle a pixel, which a pixel's area erases. `sharpen`'s solver then
undoes the blur.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .._kernels.cosine import cosine_transform
from ..detector.missing import enlarged, filled
from ..detector.noise_spectrum import cosine_frequencies
from ..optics.resampling import Banded, lanczos, resampled
from .agreement import Comparison, Tolerance
from .frames import Patch
from .warping import Warp

#: R at the frames' Nyquist frequency, in units of one frame's say, and the power by which it rises.
#: From 0.02 to 0.1, and from 5 to 12, real and simulated dates scored within 0.4 dB.
_AT_NYQUIST = 0.05
_RISE = 7
_ITERATIONS = 4
#: Frames are compared with the reference, and then once more with the image that all gave.
ROUNDS = 2


@dataclass(frozen=True)
class Match:
    """How one channel of some frames relates to the first of them, which is the reference.

    A frame less its offset, over its gain, lies in about the unit range.
    """

    gains: tuple[float, ...]
    offsets: tuple[float, ...]
    #: For each round.
    tolerances: tuple[Tolerance, ...] = ()
    #: The value of areas that hold no data, though the file does not say so.
    fill: float | None = None
    #: How many times finer the grid is on which they are gathered.
    factor: int = 1
    #: The period of the finest detail that the frames share, if choosing that grid measured it.
    resolution: float | None = None

    def normalised(self, values: np.ndarray) -> np.ndarray:
        """Return frames under the reference's light, with NaN where missing."""
        gains, offsets = (
            np.array(each, np.float32).reshape(-1, 1, 1) for each in (self.gains, self.offsets)
        )
        unit = np.clip((values - offsets) / gains, -1e4, 1e4)
        return unit if self.fill is None else np.where(values == self.fill, np.nan, unit)

    def restored(self, image: np.ndarray) -> np.ndarray:
        """Return a normalised image in the reference's units."""
        return image.astype(float) * self.gains[0] + self.offsets[0]


class Gathering:
    """One patch on its way to the fine grid. It begins as the reference, interpolated."""

    def __init__(self, patch: Patch, match: Match) -> None:
        values = match.normalised(patch.values)
        self.warp = Warp(patch.shifts, values.shape[1:], match.factor)
        self.known = np.isfinite(values)
        self.weights = self.known.astype(np.float32)
        start = _with_gaps_filled(values)
        self.values = np.where(self.known, values, start)
        self.image = interpolated(start, self.warp)

    def compare(self) -> Comparison:
        """Return the frames beside what the present image predicts of them."""
        return Comparison(self.values, self.warp.sample(self.image), self.weights, self.known)

    def weigh(self, comparison: Comparison, tolerance: Tolerance) -> None:
        """Weigh the pixels, and take each frame's own light off it."""
        # A cloud first spoils the light around it, until it is known for one.
        again = replace(comparison, weights=comparison.agreement(tolerance), earlier=comparison)
        self.weights = again.agreement(tolerance)
        self.values = self.values - again.light

    def solve(self) -> None:
        """Move the image to the one that the weighted frames show."""
        self.image = least_squares(self.warp, self.values, self.weights, self.image)

    def counts(self) -> np.ndarray:
        """Return how many frames saw each pixel of the reference's grid."""
        return self.weights.sum(0)

    def result(self) -> np.ndarray:
        """Return the normalised image, with NaN where no frame saw anything."""
        unseen = enlarged(~self.known.any(0), self.warp.factor)
        return np.where(unseen, np.nan, self.warp.inner(self.image))


def gathered(patch: Patch, match: Match) -> Gathering:
    """Gather a patch by tolerances that were fitted before."""
    gathering = Gathering(patch, match)
    for tolerance in match.tolerances:
        gathering.weigh(gathering.compare(), tolerance)
        gathering.solve()
    return gathering


def _with_gaps_filled(values: np.ndarray) -> np.ndarray:
    """Return the reference, and the median of the other frames where it is missing."""
    plane = values[0].copy()
    seen_by_others = np.isnan(plane) & np.isfinite(values).any(0)
    if seen_by_others.any():
        plane[seen_by_others] = np.nanmedian(values[:, seen_by_others], 0)
    return filled(plane)


def interpolated(plane: np.ndarray, warp: Warp) -> np.ndarray:
    """Return a plane of the reference's grid on the fine one, with its margin."""
    fine = resampled(plane, *(_enlarging(length, warp.factor) for length in plane.shape))
    return warp.padded(fine)


@lru_cache(maxsize=32)
def _enlarging(length: int, factor: int) -> Banded:
    return lanczos((np.arange(length * factor) + 0.5) / factor - 0.5, length)


def least_squares(
    warp: Warp, values: np.ndarray, weights: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Return the fine image that best gives these frames."""
    penalty = _penalty(warp.fine_shape, warp.factor)
    usual = np.float32(max(weights.sum(0).mean(), 1) / warp.factor**2)
    scales = 1 / (penalty + usual)

    def pull(spectrum: np.ndarray, less: np.ndarray | float = 0.0) -> np.ndarray:
        misfit = warp.sample(cosine_transform(spectrum.copy(), inverse=True)) - less
        return cosine_transform(warp.spread(weights * misfit)) + penalty * spectrum

    spectrum = cosine_transform(start.copy()) * (usual * scales)
    residual = -pull(spectrum, values)
    direction = scales * residual
    size = _dot(residual, direction)
    for _ in range(_ITERATIONS):
        change = pull(direction)
        curvature = _dot(direction, change)
        if not curvature > 1e-20:
            break
        step = np.float32(size / curvature)
        spectrum += step * direction
        residual -= step * change
        scaled = scales * residual
        size, before = _dot(residual, scaled), size
        direction = scaled + np.float32(size / before) * direction
    return cosine_transform(spectrum, inverse=True)


@lru_cache(maxsize=8)
def _penalty(shape: tuple[int, ...], factor: int) -> np.ndarray:
    """Return R for the cosine transform of a fine image."""
    in_nyquists = 2 * factor * np.hypot(*np.ix_(*map(cosine_frequencies, shape)))
    # With no finer grid there are no aliases to part, and the reference fixes every frequency.
    size = _AT_NYQUIST / factor**2 if factor > 1 else 0.0
    return (size * in_nyquists**_RISE).astype(np.float32)


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """BLAS would start threads of its own, beside those that work on other tiles."""
    return float(np.einsum("yx,yx->y", first, second).sum(dtype=float))

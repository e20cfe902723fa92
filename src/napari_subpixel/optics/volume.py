"""Blur in three dimensions: the operator A for a stack."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, ndimage

from .._kernels.cosine import cosine_transform
from .microscope import Microscope
from .psf import core_sigma

#: The planes and pixels from a computed PSF's centre that tell its width and its kind.
_CORE_PLANES, _CORE_RADIUS = 12, 31
#: A measured PSF counts as its own mirror image while they differ by less than this share.
_SYMMETRIC = 0.02


@dataclass(frozen=True, eq=False)
class Volume:
    """The operator A for a stack: a microscope, or a PSF with odd sizes and the input's voxels."""

    optics: Microscope | np.ndarray
    #: The step between planes, in input pixels.
    z_ratio: float
    factor: int = 1
    #: For a model of format 1, whose brightness was set by them: the planes of the whole stack.
    format_1_planes: int | None = None

    @cached_property
    def core(self) -> np.ndarray:
        """The PSF around its centre."""
        if isinstance(self.optics, Microscope):
            return self.optics.psf(_CORE_PLANES, _CORE_RADIUS)
        return self.optics

    @cached_property
    def symmetric(self) -> bool:
        """Whether the PSF is its own mirror image along y and along x, but for its noise."""
        if isinstance(self.optics, Microscope):
            return True
        smooth = ndimage.gaussian_filter(self.optics, 0.7)
        most = _SYMMETRIC * np.linalg.norm(smooth)
        return all(np.linalg.norm(smooth - np.flip(smooth, axis)) <= most for axis in (1, 2))

    @cached_property
    def width(self) -> float:
        """The σ of the plane in focus, in input pixels."""
        return core_sigma(self.core[self.core.max((1, 2)).argmax()]) / 1.3

    @cached_property
    def widefield(self) -> bool:
        """Whether planes far from focus get about as much light as the one in it."""
        sums = self.core.sum((1, 2))
        return bool(np.median(sums) > 0.5 * sums.max())

    def transfer(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the transfer function on a block, for a PSF of unit sum. It must not be changed.

        If `symmetric`, its frequencies are those of a real Fourier transform along z and of cosine
        transforms along y and x. Otherwise they are those of `rfftn`.
        """
        return _on_block(self, shape)[0]

    def apply(self, stack: np.ndarray) -> np.ndarray:
        """Return a block of the input's voxels blurred, with the borders that its solve has."""
        transfer = self.transfer(stack.shape)
        if not self.symmetric:
            return fft.irfftn(fft.rfftn(stack) * transfer, stack.shape)
        spectrum = fft.rfft(cosine_transform(stack.copy()), axis=0) * transfer
        blurred = np.ascontiguousarray(fft.irfft(spectrum, len(stack), axis=0))
        return cosine_transform(blurred, inverse=True)

    def binned(self, pixels: int) -> "Volume":
        """Return the operator of factor 1 for pixels that are so many times as wide."""
        return _binned(self, pixels)

    def plane_shares(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the share of a point's light in each plane of a block, from its own onwards."""
        return _on_block(self, shape)[1]

    def share_seen(self, shape: tuple[int, ...], planes: int) -> float:
        """Return the share of the light from so many planes of a block that falls within them."""
        if self.format_1_planes:
            sums = self.core.sum((1, 2))
            apart = np.abs(np.arange(len(sums)) - len(sums) // 2)
            return float(sums @ np.maximum(1 - apart / self.format_1_planes, 0) / sums.sum())
        apart = np.subtract.outer(np.arange(planes), np.arange(planes))
        return float(self.plane_shares(shape)[apart].sum() / planes)

    def within(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the PSF as far as it reaches in a block, whose planes wrap around."""
        half = shape[0] // 2
        if isinstance(self.optics, Microscope):
            psf = self.optics.psf(half, min(self.optics.reach(half), max(shape[1:]) - 1))
        else:
            if self.format_1_planes:
                half = (shape[0] - 1) // 2
            cut = max(len(self.optics) // 2 - half, 0)
            psf = self.optics[cut : len(self.optics) - cut].astype(np.float32)
        if len(psf) > shape[0]:
            # Both ends fall on the same plane.
            psf[[0, -1]] /= 2
        return psf / psf.sum(dtype=float).astype(np.float32)


@lru_cache(maxsize=4)
def _binned(volume: Volume, pixels: int) -> Volume:
    optics = volume.optics
    if isinstance(optics, Microscope):
        wider = replace(optics, pixel_size=optics.pixel_size * pixels)
        return Volume(wider, volume.z_ratio / pixels)
    # A binned pixel's light falls on a binned pixel by a triangle of their distance.
    triangle = pixels - np.abs(np.arange(1 - pixels, pixels))
    for axis in (1, 2):
        radius = optics.shape[axis] // 2
        margins = [(0, 0)] * 3
        margins[axis] = (-radius % pixels + pixels,) * 2
        spread = ndimage.correlate1d(np.pad(optics, margins), triangle, axis, mode="constant")
        optics = spread.take(range(0, spread.shape[axis], pixels), axis)
    return Volume(optics, volume.z_ratio / pixels)


@lru_cache(maxsize=6)
def _on_block(volume: Volume, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    psf = volume.within(shape)
    places = [(np.arange(n) - n // 2) for n in psf.shape]
    wrapped = np.zeros(shape, np.float32)
    shares = np.bincount(places[0] % shape[0], psf.sum((1, 2), dtype=float), shape[0])
    if not volume.symmetric:
        np.add.at(wrapped, np.ix_(*(at % n for at, n in zip(places, shape, strict=True))), psf)
        return fft.rfftn(wrapped), shares
    down, across = (
        np.cos(np.pi * np.outer(np.arange(n), at) / n).astype(np.float32)
        for n, at in zip(shape[1:], places[1:], strict=True)
    )
    for place, plane in zip(places[0], psf, strict=True):
        wrapped[place] += down @ plane @ across.T
    return fft.rfft(wrapped, axis=0), shares

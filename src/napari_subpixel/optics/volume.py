"""Blur in three dimensions: a stack's PSF, computed or measured, and its exact solve."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, signal, special

from .._kernels import in_strips, kernel
from .._kernels.cosine import cosine_transform, hartley_transform
from .psf import core_sigma
from .solve import laplacian_of

#: A PSF is held so many pixels and planes from its centre.
_RADIUS, _DEPTH = 31, 24
#: A real objective is a little worse than its label.
_REAL_APERTURE = 0.98
#: The exciting light's wavelength, as a share of the emitted one's.
_STOKES = 0.92


@dataclass(frozen=True, eq=False)
class Volume:
    """The operator A for a stack. `psf` has odd sizes and the input's voxels."""

    psf: np.ndarray
    #: The step between planes, in input pixels.
    z_ratio: float
    factor: int = 1
    #: How many planes the whole stack has.
    planes: int = 1
    #: Borders along y and x are mirrored.
    symmetric = True

    @cached_property
    def width(self) -> float:
        """The σ of the plane in focus, in input pixels."""
        return core_sigma(self.psf[self.psf.max((1, 2)).argmax()]) / 1.3

    @cached_property
    def widefield(self) -> bool:
        """Whether planes far from focus get about as much light as the one in it."""
        sums = self.psf.sum((1, 2))
        return bool(np.median(sums) > 0.5 * sums.max())

    @cached_property
    def share_seen(self) -> float:
        """The share of the PSF that falls within the stack, for a specimen that fills it."""
        sums, apart = self.psf.sum((1, 2)), np.abs(np.arange(len(self.psf)) - len(self.psf) // 2)
        return float(sums @ np.maximum(1 - apart / self.planes, 0) / sums.sum())


class VolumeSolve:
    """The solve of `optics.solve` through a stack, for LᵀL = Laplacian ** order + ridge.

    Borders are mirrored along y and x, and periodic along z, where the caller's margin hides the
    wrap. The PSF passes nothing beyond the input's band, so F is the first block of frequencies.
    """

    def __init__(self, volume: Volume, shape: tuple[int, ...], order: int, ridge: float) -> None:
        factor, fold = volume.factor, _fold(volume, shape)
        deep = 2 * np.sin(np.pi * fft.rfftfreq(shape[0])) / (volume.z_ratio * factor)
        laplacian = laplacian_of([n * factor for n in shape[1:]], False) + deep[:, None, None] ** 2
        self.psi = 1 / (laplacian.astype(np.float32) ** order + np.float32(ridge))
        band = self.psi[:, : shape[1], : shape[2]]
        self.psi_fold = band * fold
        self.eta = band * np.square(fold).sum(0) + np.float32(1e-10)

    def fit(self, images: np.ndarray, data: np.ndarray, slack: float) -> np.ndarray:
        """Replace the stack's Lᵀv by x, and return Ax in the place of the data."""
        for stack in (images, data):
            hartley_transform(cosine_transform(stack))
        arguments = (images, data, self.psi, self.psi_fold, self.eta, np.float32(slack))
        in_strips(_fit_spectra, len(self.psi), images.size, *arguments)
        for stack in (images, data):
            cosine_transform(hartley_transform(stack), inverse=True)
        return data


def _fold(volume: Volume, shape: tuple[int, ...]) -> np.ndarray:
    """Return F's real and imaginary parts, for the frequencies along z up to half."""
    cut = max(len(volume.psf) // 2 - (shape[0] - 1) // 2, 0)
    psf = volume.psf[cut : len(volume.psf) - cut]
    offsets = [np.arange(n) - n // 2 for n in psf.shape]
    down, across = (
        np.cos(np.pi * np.outer(np.arange(n), o) / n)
        for n, o in zip(shape[1:], offsets[1:], strict=True)
    )
    wrapped = np.zeros(shape, np.float32)
    wrapped[offsets[0]] = down @ (psf / psf.sum() / volume.factor) @ across.T
    fold = fft.rfft(wrapped, axis=0)
    return np.stack([fold.real, fold.imag])


@kernel
def _fit_spectra(
    spectrum: np.ndarray,
    wanted: np.ndarray,
    psi: np.ndarray,
    psi_fold: np.ndarray,
    eta: np.ndarray,
    slack: float,
    start: int,
    stop: int,
) -> None:
    """Hartley's planes k and −k go together: H[−k] − i H[k] is (1 − i) times Fourier's."""
    depth, height, width = spectrum.shape
    room = np.empty((4, width), np.float32)
    real, imaginary, real_seen, imaginary_seen = room[0], room[1], room[2], room[3]
    for k in range(start, stop):
        back = (depth - k) % depth
        for i in range(height):
            a, b, scale = spectrum[back, i], spectrum[k, i], psi[k, i]
            for j in range(width):
                real[j] = a[j] * scale[j]
            for j in range(width):
                imaginary[j] = b[j] * scale[j]
            if i < wanted.shape[1]:
                c, d = wanted[back, i], wanted[k, i]
                u, v, e = psi_fold[0, k, i], psi_fold[1, k, i], eta[k, i]
                for j in range(len(c)):
                    inverse = np.float32(1) / (e[j] + slack)
                    real_seen[j] = (c[j] - u[j] * a[j] - v[j] * b[j]) * inverse
                    imaginary_seen[j] = (d[j] - u[j] * b[j] + v[j] * a[j]) * inverse
                for j in range(len(c)):
                    p, q = real_seen[j], imaginary_seen[j]
                    real[j] += u[j] * p - v[j] * q
                    imaginary[j] += u[j] * q + v[j] * p
                for j in range(len(c)):
                    c[j] -= slack * real_seen[j]
                for j in range(len(d) * (back != k)):
                    d[j] -= slack * imaginary_seen[j]
            for j in range(width):
                a[j] = real[j]
            for j in range(width):
                b[j] = imaginary[j]


def coarsest_step(wavelength: float, aperture: float, index: float) -> float:
    """Return the z step beyond which planes share too little to be solved together."""
    return wavelength / (index - math.sqrt(index**2 - aperture**2))


def computed_psf(
    wavelength: float,
    aperture: float,
    index: float,
    pixel_size: float,
    z_step: float,
    confocal: bool,
) -> np.ndarray:
    """Return scalar diffraction, integrated over pixels. A pinhole is one Airy unit wide."""
    aperture, depths = _REAL_APERTURE * aperture, np.arange(_DEPTH + 1) * z_step
    # Radii are tabulated, and each pixel is the mean of three by three samples.
    axis = (np.arange(3 * (2 * _RADIUS + 1)) - 3 * _RADIUS - 1) * pixel_size / 3
    radii = np.arange(0, 1.5 * axis[-1], min(pixel_size / 3, wavelength / 30))
    which = np.hypot(axis[:, None], axis) / radii[1]
    below, part = which.astype(int), (which % 1).astype(np.float32)

    def focused(length: float) -> np.ndarray:
        count = int(np.clip(3 * (radii[-1] + depths[-1]) * aperture / length, 100, 1500))
        k = (np.arange(count) + 0.5) / count * aperture / length
        phases = np.exp(2j * np.pi * np.outer(depths, np.sqrt((index / length) ** 2 - k**2)))
        profiles = np.abs((phases * k) @ special.j0(2 * np.pi * np.outer(k, radii))) ** 2
        # Scaled so that each plane would hold one photon, were it unbounded.
        profiles = (profiles * 2 * np.pi * 2 * k[0] / k.sum() * (pixel_size / 3) ** 2).astype("f4")
        return profiles[:, below] * (1 - part) + profiles[:, below + 1] * part

    light = focused(wavelength)
    if confocal:
        near = axis[np.abs(axis) <= 0.61 * wavelength / aperture]
        pinhole = np.hypot(near[:, None], near) <= 0.61 * wavelength / aperture
        light = signal.fftconvolve(light, pinhole[None], "same") * focused(_STOKES * wavelength)
    light = light.reshape(len(depths), -1, 3, 2 * _RADIUS + 1, 3).sum((2, 4), dtype=float)
    if not confocal:
        # What spreads beyond the window is a haze, which the window has to stand for.
        light += np.maximum(1 - light.sum((1, 2), keepdims=True), 0) / light[0].size
    return np.concatenate([light[:0:-1], light])


def measured_psf(stack: np.ndarray) -> np.ndarray:
    """Return the PSF in a stack of one or more beads: centred, averaged, background removed."""
    if not np.isfinite(stack).all() or min(stack.shape) < 3:
        raise ValueError("psf must be a stack (z, y, x) of finite values; pass a stack of beads.")
    calm = ndimage.gaussian_filter(stack, 0.8)
    focus = np.unravel_index(calm.argmax(), calm.shape)[0]
    dark = np.percentile(stack[focus], 25)
    brightest = calm.max(0) - dark
    if not brightest.max() > 5 * 1.5 * np.median(np.abs(calm[focus] - np.median(calm[focus]))):
        raise ValueError("psf shows no bead above its background; pass a stack of beads.")
    places = np.argwhere(
        (brightest == ndimage.maximum_filter(brightest, 7)) & (brightest > 0.3 * brightest.max())
    )
    centres = np.array([_centre_of(stack - dark, calm[:, y, x].argmax(), y, x) for y, x in places])
    middle = np.array(stack.shape) // 2
    if len(centres) == 1 and (np.abs(centres[0] - middle) <= (3, 0.1, 0.1)).all():
        # It is centred already, and an aberrated PSF is not brightest in its own focus.
        centres[0] = middle
    apart = np.abs(centres[:, None, 1:] - centres[:, 1:]).max(2) + np.diag(
        np.full(len(centres), np.inf)
    )
    room = np.minimum(
        np.minimum(centres, np.array(stack.shape) - 1 - centres)[:, 1:].min(1), apart.min(1) / 2
    )
    radius = int(min(np.percentile(room, 60), _RADIUS))
    centres = centres[room >= radius]
    if radius < 3:
        raise ValueError("psf's beads lie too near each other or the border; pass a sparser stack.")
    depth = int(
        min(np.median(np.minimum(centres[:, 0], len(stack) - 1 - centres[:, 0])), 2 * _DEPTH)
    )
    grid = np.mgrid[-depth : depth + 1, -radius : radius + 1, -radius : radius + 1]
    spline = ndimage.spline_filter(stack - dark, mode="nearest")
    beads = [
        ndimage.map_coordinates(
            spline, grid + at[:, None, None, None], mode="nearest", prefilter=False
        )
        for at in centres
    ]
    return np.mean(beads, 0)


def _centre_of(light: np.ndarray, z: int, y: int, x: int) -> list[float]:
    top, left = max(y - 3, 0), max(x - 3, 0)
    core = light[z, top : y + 4, left : x + 4]
    down, across = ndimage.center_of_mass(np.maximum(core - 0.3 * core.max(), 0))
    return [z, top + down, left + across]

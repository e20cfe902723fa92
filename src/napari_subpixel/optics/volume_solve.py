"""The exact solve of `optics.solve` through a stack, for LᵀL = Laplacian ** order + ridge.

Borders are periodic along z, where the caller's margin hides the wrap. Along y and x they are
mirrored if the PSF is its own mirror image, and else periodic too. The PSF passes nothing beyond
the input's band, so the fold F is the block of the lowest frequencies.
"""

from typing import Any

import numpy as np
from scipy import fft

from .._kernels import cores, in_strips, kernel
from .._kernels.cosine import cosine_transform, hartley_transform
from .solve import laplacian_of
from .volume import Volume

#: Keeps frequencies that the blur has erased from being divided by zero.
_LEAST_TRANSFER = np.float32(1e-10)


def _inverse_penalty(
    volume: Volume, down: np.ndarray, in_plane: np.ndarray, order: int, ridge: float
) -> np.ndarray:
    """Return Ψ, given the frequencies along z and the spectrum of a plane's Laplacian."""
    deep = 2 * np.sin(np.pi * down) / (volume.z_ratio * volume.factor)
    laplacian = in_plane.astype(np.float32) + np.square(deep, dtype=np.float32)[:, None, None]
    return 1 / (laplacian**order + np.float32(ridge))


class MirroredSolve:
    """For a symmetric PSF: cosine transforms along y and x, and Hartley's along z."""

    def __init__(self, volume: Volume, shape: tuple[int, ...], order: int, ridge: float) -> None:
        transfer = volume.transfer(shape) / np.float32(volume.factor)
        fold = np.stack([transfer.real, transfer.imag])
        in_plane = laplacian_of([n * volume.factor for n in shape[1:]], False)
        self.psi = _inverse_penalty(volume, fft.rfftfreq(shape[0]), in_plane, order, ridge)
        band = self.psi[:, : shape[1], : shape[2]]
        self.psi_fold = band * fold
        self.eta = band * np.square(fold).sum(0) + _LEAST_TRANSFER

    def fit(self, images: np.ndarray, data: np.ndarray, slack: float) -> np.ndarray:
        """Replace the stack's Lᵀv by x, and return Ax in the place of the data."""
        for stack in (images, data):
            hartley_transform(cosine_transform(stack))
        arguments = (images, data, self.psi, self.psi_fold, self.eta, np.float32(slack))
        in_strips(_fit_spectra, len(self.psi), images.size, *arguments)
        for stack in (images, data):
            cosine_transform(hartley_transform(stack), inverse=True)
        return data


class PeriodicSolve:
    """For any PSF, such as a light sheet's that leans: Fourier transforms along all three axes."""

    def __init__(self, volume: Volume, shape: tuple[int, ...], order: int, ridge: float) -> None:
        factor, (planes, height, width) = volume.factor, shape
        in_plane = laplacian_of((height * factor, width * factor), True)
        in_plane = in_plane[:, : width * factor // 2 + 1]
        self.psi = _inverse_penalty(volume, fft.fftfreq(planes), in_plane, order, ridge)
        down, across = fft.fftfreq(height)[:, None], fft.rfftfreq(width)
        self.band: tuple[Any, ...] = np.s_[:, :, :]
        self.fold = volume.transfer(shape)
        if factor > 1:
            self.band = np.s_[:, np.rint(down[:, 0] * height).astype(int), : len(across)]
            # An input pixel's centre lies this far, in input pixels, from its first fine pixel's.
            shift = np.exp(2j * np.pi * (down + across) * (factor - 1) / (2 * factor))
            # The highest frequency of an even length has no phase to shift.
            shift[(np.abs(down) == 0.5) | (across == 0.5)] = 0
            self.fold = self.fold * (shift / factor).astype(np.complex64)
        self.psi_fold = self.psi[self.band] * self.fold.conj()
        self.eta = (self.psi_fold * self.fold).real + _LEAST_TRANSFER

    def fit(self, images: np.ndarray, data: np.ndarray, slack: float) -> np.ndarray:
        """Replace the stack's Lᵀv by x, and return Ax in the place of the data."""
        spectrum, wanted = (fft.rfftn(s, norm="ortho", workers=cores()) for s in (images, data))
        spectrum *= self.psi
        misfit = wanted - self.fold * spectrum[self.band]
        misfit *= 1 / (self.eta + np.float32(slack))
        spectrum[self.band] += self.psi_fold * misfit
        wanted -= np.float32(slack) * misfit
        for stack, result in ((images, spectrum), (data, wanted)):
            stack[...] = fft.irfftn(result, stack.shape, norm="ortho", workers=cores())
        return data


def solve_in_depth(
    volume: Volume, shape: tuple[int, ...], order: int, ridge: float
) -> MirroredSolve | PeriodicSolve:
    """Return the solve that is exact for this PSF on a block of this shape."""
    kind = MirroredSolve if volume.symmetric else PeriodicSolve
    return kind(volume, shape, order, ridge)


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

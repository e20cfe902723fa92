"""The exact minimiser of ‖Ax − b‖² / slack + ‖Lx − v‖², at the cost of one transform pair.

L is the identity, differences, or both stacked, and Ψ the inverse of LᵀL's spectrum. In the
transform's basis A is a fold F with one entry in each column, so η = F Ψ Fᵀ is diagonal:

    X₀ = Ψ C(Lᵀv),    e = Cb − F X₀,    x = C⁻¹(X₀ + Ψ Fᵀ e / (slack + η)).

The residual's spectrum is e · slack / (slack + η), so that every slack can be judged before one
is chosen. A slack of zero is the projection onto Ax = b.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from .._kernels import cores, in_strips, kernel
from .._kernels.cosine import cosine_transform
from .acquisition import Acquisition


class Solve(ABC):
    """The solve for one operator and one coarse shape. It holds no state of any image."""

    #: Whether differences wrap around the borders; if not, the last one is zero.
    periodic: bool

    def __init__(
        self, acquisition: Acquisition, shape: tuple[int, ...], dtype: np.dtype, gradient: bool
    ) -> None:
        self.factor, self.shape, self.dtype = acquisition.factor, shape, dtype
        self.gradient = gradient
        self.fine_shape: tuple[int, ...] = (shape[0] * self.factor, shape[1] * self.factor)
        fold = self._fold_coefficients(acquisition)
        self.mean_gain = abs(fold[0, 0])
        if gradient:
            laplacian = laplacian_of(self.fine_shape, self.periodic)
            laplacian[0, 0] = np.inf
        else:
            laplacian = np.ones(self.fine_shape)
        self._weigh(fold, laplacian)

    def _weigh(self, fold: np.ndarray, normal_spectrum: np.ndarray) -> None:
        self.psi = (1 / normal_spectrum).astype(self.dtype)
        self.psi_fold = self.psi * fold
        # The floor keeps frequencies that the blur has erased from being divided by zero.
        floor = np.finfo(self.dtype).eps ** 2 * 1e4
        self.eta = np.abs(self._fold(self.psi_fold, fold.conj())) + floor

    def penalised(self, order: int, ridge: float) -> "Solve":
        """Return the solve for LᵀL = Laplacian ** order + ridge, from that for the identity."""
        assert not self.gradient
        solve = copy(self)
        laplacian = laplacian_of(self.fine_shape, self.periodic).astype(self.dtype)
        solve._weigh(self.psi_fold, laplacian**order + ridge)
        return solve

    def fit(
        self,
        images: np.ndarray,
        data: np.ndarray,
        slack: float,
        whitening: np.ndarray | None = None,
    ) -> np.ndarray:
        """Replace each plane's Lᵀv by x, and return Ax in the place of the data.

        `whitening` is a filter W at the data's `frequencies`. The operator is then WA.
        """
        slacks = self.dtype.type(slack) if whitening is None else slack / np.square(whitening)
        for image, plane in zip(images, data, strict=True):
            wanted = self.transform(plane)
            if whitening is not None:
                wanted /= whitening
            spectrum, misfit = self.misfit(image, wanted)
            assign(image, self.complete(spectrum, misfit, slacks))
            wanted -= misfit * (slacks / (self.eta + slacks))
            if whitening is not None:
                wanted *= whitening
            assign(plane, self.invert(wanted))
        return data

    def frequencies(self) -> tuple[np.ndarray, ...]:
        """Return the frequencies of the data's transform along y and x, in cycles a pixel."""
        if self.periodic:
            return tuple(np.abs(fft.fftfreq(length)) for length in self.shape)
        return tuple(np.arange(length) / (2 * length) for length in self.shape)

    def filtered(self, planes: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Return planes of the data's shape, with each of their `frequencies` multiplied."""
        return np.stack([self.invert(self.transform(plane.copy()) * gains) for plane in planes])

    def misfit(self, adjoint: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return C(Lᵀv) and e, given Lᵀv, which is overwritten, and Cb."""
        spectrum = self.transform(adjoint)
        return spectrum, data - self._fold(self.psi_fold, spectrum)

    def complete(self, spectrum: np.ndarray, misfit: np.ndarray, slack: Any) -> np.ndarray:
        """Return x, given what `misfit` returned, and one slack or one for each frequency.

        The spectrum is overwritten.
        """
        correction = misfit / (self.eta + self.dtype.type(slack))
        if self.gradient:
            correction[0, 0] = 0
        self._unfold(spectrum, correction, 1)
        if self.gradient:
            # Differences say nothing of the mean, so the data alone settles it.
            spectrum[0, 0] = misfit[0, 0] / self.mean_gain
        return self.invert(spectrum)

    def __call__(self, adjoint: np.ndarray, data: np.ndarray, slack: float) -> np.ndarray:
        """Return x, given Lᵀv, which is overwritten, and Cb."""
        return self.complete(*self.misfit(adjoint, data), slack)

    def back_project(self, fine: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Return Aᵀ(b − Ax), given x, which is overwritten, and Cb. L must be the identity."""
        spectrum, misfit = self.misfit(fine, data)
        self._unfold(spectrum, misfit, 0)
        return self.invert(spectrum)

    @abstractmethod
    def transform(self, plane: np.ndarray) -> np.ndarray:
        """Return the orthonormal transform of a plane, which may be overwritten."""

    @abstractmethod
    def invert(self, spectrum: np.ndarray) -> np.ndarray:
        """Return the plane with this transform, which may be overwritten."""

    @abstractmethod
    def _fold_coefficients(self, acquisition: Acquisition) -> np.ndarray:
        """Return F's one entry for each fine frequency."""

    @abstractmethod
    def _fold(self, coefficients: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """Sum the products over the fine frequencies that alias to each coarse one."""

    @abstractmethod
    def _unfold(self, spectrum: np.ndarray, coarse: np.ndarray, keep: int) -> None:
        """Replace the spectrum by keep · Ψ · spectrum + Ψ Fᵀ coarse."""


class CosineSolve(Solve):
    """Mirrored borders and symmetric taps, in the orthonormal DCT-II."""

    periodic = False

    def transform(self, plane: np.ndarray) -> np.ndarray:
        return cosine_transform(plane)

    def invert(self, spectrum: np.ndarray) -> np.ndarray:
        return cosine_transform(spectrum, inverse=True)

    def _fold_coefficients(self, acquisition: Acquisition) -> np.ndarray:
        waves = []
        for axis, n in enumerate(self.shape):
            k = np.arange(n * self.factor)
            turn, place = np.divmod(k, 2 * n)
            gain = (-1.0) ** turn * np.sign(n - place) / np.sqrt(self.factor)
            gain[(place == 0) & (k > 0)] *= np.sqrt(2)
            angles = np.outer(k, acquisition.offsets(axis)) * (np.pi / len(k))
            waves.append(gain[:, None] * np.cos(angles))
        # Not by BLAS, whose threads go on spinning beside ours.
        half = np.einsum("ka,ab->kb", waves[0], acquisition.taps)
        return np.einsum("kb,bl->kl", half, waves[1].T.copy()).astype(self.dtype)

    def _fold(self, coefficients: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        coarse = np.empty(self.shape, self.dtype)
        in_strips(_fold_rows, len(coarse), spectrum.size, coefficients, spectrum, coarse)
        return coarse

    def _unfold(self, spectrum: np.ndarray, coarse: np.ndarray, keep: int) -> None:
        arguments = (spectrum, coarse, self.psi, self.psi_fold, self.dtype.type(keep))
        in_strips(_unfold_rows, len(coarse), spectrum.size, *arguments)


class FourierSolve(Solve):
    """Periodic borders and any taps. The caller hides the wrap in a mirrored margin."""

    periodic = True

    def transform(self, plane: np.ndarray) -> np.ndarray:
        return fft.fft2(plane, norm="ortho", workers=cores())

    def invert(self, spectrum: np.ndarray) -> np.ndarray:
        return fft.ifft2(spectrum, norm="ortho", overwrite_x=True, workers=cores()).real.copy()

    def _fold_coefficients(self, acquisition: Acquisition) -> np.ndarray:
        wrapped = np.zeros(self.fine_shape, self.dtype)
        places = (
            np.rint(acquisition.offsets(axis) + (self.factor - 1) / 2).astype(int) % n
            for axis, n in enumerate(self.fine_shape)
        )
        np.add.at(wrapped, np.ix_(*places), acquisition.taps)
        return fft.fft2(wrapped).conj() / self.factor

    def _aliases(self, fine: np.ndarray) -> np.ndarray:
        return fine.reshape(self.factor, self.shape[0], self.factor, self.shape[1])

    def _fold(self, coefficients: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        return self._aliases(coefficients * spectrum).sum((0, 2))

    def _unfold(self, spectrum: np.ndarray, coarse: np.ndarray, keep: int) -> None:
        spectrum *= keep * self.psi
        self._aliases(spectrum)[...] += self._aliases(self.psi_fold).conj() * coarse[:, None]


def laplacian_of(shape: Sequence[int], periodic: bool) -> np.ndarray:
    """Return the spectrum of a plane's differences, squared and summed over both axes."""
    angle = np.pi if periodic else np.pi / 2
    rows, columns = (4 * np.sin(angle * np.arange(n) / n) ** 2 for n in shape)
    return rows[:, None] + columns


def assign(target: np.ndarray, result: np.ndarray) -> None:
    """Copy a transform's result, unless it was computed in place."""
    if not np.may_share_memory(target, result):
        target[...] = result


@lru_cache(maxsize=6)
def solve_for(
    acquisition: Acquisition, shape: tuple[int, ...], dtype: np.dtype, gradient: bool
) -> Solve:
    """Return the solve that is exact for this operator; L is the identity unless `gradient`."""
    kind = CosineSolve if acquisition.symmetric else FourierSolve
    return kind(acquisition, shape, dtype, gradient)


@kernel
def _fold_rows(
    coefficients: np.ndarray, spectrum: np.ndarray, coarse: np.ndarray, start: int, stop: int
) -> None:
    """Aliases come in blocks of the coarse size, and every second block runs backwards."""
    n, m = coarse.shape
    factor = len(spectrum) // n
    sums = np.empty((2, m), coarse.dtype)
    for i in range(start, stop):
        sums[:] = 0
        for p in range(factor):
            row = p * n + ((n - i) % n if p % 2 else i)
            for q in range(factor):
                total, a, b = sums[q % 2], coefficients[row, q * m :], spectrum[row, q * m :]
                for j in range(m):
                    total[j] += a[j] * b[j]
        coarse[i, 0] = sums[0, 0]
        for j in range(1, m):
            coarse[i, j] = sums[0, j] + sums[1, m - j]


@kernel
def _unfold_rows(
    spectrum: np.ndarray,
    coarse: np.ndarray,
    psi: np.ndarray,
    psi_fold: np.ndarray,
    keep: float,
    start: int,
    stop: int,
) -> None:
    n, m = coarse.shape
    factor = len(spectrum) // n
    backwards = np.zeros(m, coarse.dtype)
    for i in range(start, stop):
        for j in range(1, m):
            backwards[j] = coarse[i, m - j]
        for p in range(factor):
            row = p * n + ((n - i) % n if p % 2 else i)
            for q in range(factor):
                source = backwards if q % 2 else coarse[i]
                out, a, b = spectrum[row, q * m :], psi[row, q * m :], psi_fold[row, q * m :]
                for j in range(m):
                    out[j] = keep * a[j] * out[j] + b[j] * source[j]

"""A frame's shift against the reference: found by correlation, and smooth over the field."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from .._kernels.smoothing import smoothed
from ..detector.missing import filled

#: How many of the terms 1, y, x, y², yx and x² a field may have: constant, affine or quadratic.
_ORDERS = (1, 3, 6)
_FEWEST_CELLS_A_TERM = 5


@dataclass(frozen=True)
class Field:
    """The shift along y and along x in pixels, as polynomials over an image of this shape."""

    shape: tuple[int, ...]
    coefficients: tuple[tuple[float, ...], ...] = ((0.0,), (0.0,))

    def terms(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the terms at these places, along a new first axis."""
        y, x = np.broadcast_arrays(2 * y / self.shape[0] - 1, 2 * x / self.shape[1] - 1)
        return np.stack([np.ones_like(y), y, x, y * y, y * x, x * x])

    def at(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the shifts at these places, with y's and x's along a new first axis."""
        return np.tensordot(self.coefficients, self.terms(y, x)[: len(self.coefficients[0])], 1)

    @property
    def middle(self) -> tuple[float, float]:
        """The shift in the middle of the image."""
        return self.coefficients[0][0], self.coefficients[1][0]

    @property
    def variation(self) -> float:
        """How far the shift in a corner differs from that in the middle, at the most."""
        corners = self.at(np.array([[0], [self.shape[0]]]), np.array([0, self.shape[1]]))
        return float(np.hypot(*(corners - np.reshape(self.middle, (2, 1, 1)))).max())

    def fitted(self, places: np.ndarray, shifts: np.ndarray, precisions: np.ndarray) -> "Field":
        """Return the simplest field that explains shifts (cell, 2) with precisions (cell, 2, 2).

        Further terms must pay for themselves by Schwarz's criterion, counted twice since the
        errors of neighbouring cells are alike. Cells that stray from the rest count for less.
        """
        terms, best = self.terms(*places.T).T, (np.inf, self)
        strengths = np.trace(precisions, axis1=1, axis2=2)
        if not strengths.sum() > 0:
            return self
        cells = max(int((strengths > 0.02 * strengths.mean()).sum()), 1)
        for count in _ORDERS:
            if count > 1 and cells < _FEWEST_CELLS_A_TERM * count:
                break
            coefficients, misfit = _robust_fit(terms[:, :count], shifts, precisions)
            cost = cells * np.log(misfit + 1e-30) + 2 * count * np.log(2 * cells)
            if cost < best[0]:
                best = cost, Field(self.shape, tuple(map(tuple, coefficients.tolist())))
        return best[1]


def _robust_fit(
    terms: np.ndarray, shifts: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the coefficients, and the sum of the cells' misfits, each softened."""
    weights, size = np.ones(len(terms)), 2 * terms.shape[1]
    pulls = np.einsum("cab,cb->ca", precisions, shifts)
    for _ in range(3):
        weighted = terms * weights[:, None]
        matrix = np.einsum("cab,cij->aibj", precisions, weighted[:, :, None] * terms[:, None])
        solution = np.linalg.lstsq(matrix.reshape(size, size), (pulls.T @ weighted).ravel(), 1e-6)
        coefficients = solution[0].reshape(2, -1)
        errors = shifts - terms @ coefficients.T
        misfits = np.einsum("ca,cab,cb->c", errors, precisions, errors)
        weights = 1 / np.sqrt(1 + misfits / (2 * misfits.mean() + 1e-30))
    return coefficients, float(weights @ misfits)


class Peak(NamedTuple):
    """The best shift, and by how many deviations its correlation stands out from all others."""

    shift: np.ndarray
    significance: float


def detail_of(plane: np.ndarray) -> np.ndarray:
    """Return a plane's band of middling detail, which is zero in and beside its gaps."""
    missing, whole = np.isnan(plane), filled(plane)
    whole = whole - whole.mean()
    detail = smoothed(whole, 0.7) - smoothed(whole, 3)
    if missing.any():
        detail[ndimage.maximum_filter(missing, 3)] = 0
    return detail


def detail_spectrum(plane: np.ndarray) -> np.ndarray:
    """Return the spectrum of the detail, evened out so that no cloud outweighs the rest."""
    detail = detail_of(plane)
    energy = smoothed(np.square(detail), 3)
    detail /= np.sqrt(energy + 0.3 * np.median(energy) + 1e-30)
    # The borders lie alike in every frame, and would vote for no shift.
    down, across = (np.minimum(np.minimum(k, k[::-1]) / 6, 1) for k in map(np.arange, plane.shape))
    detail *= down[:, None] * across
    return fft.rfft2(detail / (np.linalg.norm(detail) + 1e-30))


def peak_of(cross_spectrum: np.ndarray, shape: tuple[int, ...], reach: float = np.inf) -> Peak:
    """Return the peak, no further than `reach`, of the reference's spectrum times a conjugate."""
    correlation = fft.irfft2(cross_spectrum, shape)
    down, across = (np.rint(fft.fftfreq(length, 1 / length)) for length in shape)
    near = (np.abs(down) <= reach)[:, None] & (np.abs(across) <= reach)
    row, column = np.unravel_index(np.where(near, correlation, -np.inf).argmax(), shape)
    shift = np.array([down[row], across[column]])
    for axis, (line, at) in enumerate([(correlation[:, column], row), (correlation[row], column)]):
        before, top, after = line.take([at - 1, at, at + 1], mode="wrap")
        if before + after < 2 * top:
            shift[axis] += np.clip(0.5 * (before - after) / (before - 2 * top + after), -0.5, 0.5)
    spread = 1.48 * np.median(np.abs(correlation[::2, ::2]))
    return Peak(shift, float(correlation[row, column] / (spread + 1e-12)))


def pixel_coverage(shifts: np.ndarray) -> float:
    """Return how evenly shifts (frame, 2) cover the pixel: 0 if they are whole, 1 at best.

    It is the share of the first alias that averaging the frames cancels, along y and x.
    """
    return float(1 - np.abs(np.exp(2j * np.pi * shifts).mean(0)).mean())

"""Separable operators between two grids of any ratio and offset, as a banded matrix for each axis.

An axis has `coarse` pixels, each `ratio` fine ones wide, whose first begins at `corner` fine pixels
from the edge of the first of `fine` ones.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._kernels import kernel


class Line(NamedTuple):
    """The two grids along one axis."""

    coarse: int
    fine: int
    ratio: float
    corner: float

    def centres(self) -> np.ndarray:
        """Return where the coarse pixels' centres lie, counting fine centres as whole numbers."""
        return self.corner + (np.arange(self.coarse) + 0.5) * self.ratio - 0.5

    def owners(self) -> np.ndarray:
        """Return the coarse pixel that each fine centre lies in, which may be none of them."""
        place = (np.arange(self.fine) + 0.5 - self.corner) / self.ratio
        return np.floor(
            np.where(np.abs(place - self.coarse) < 1e-6, place - 0.5, place + 1e-6)
        ).astype(int)


def covering(
    fine: Sequence[slice], shape: Sequence[int], ratio: float, corner: Sequence[float]
) -> tuple[tuple[slice, ...], tuple[Line, Line]]:
    """Return the window of a coarse plane that covers a fine window, and how the two lie."""
    parts, lines = [], []
    for part, start, size in zip(fine, corner, shape, strict=True):
        first = int(np.clip(math.floor((part.start - start) / ratio + 1e-6), 0, size - 1))
        last = int(np.clip(math.ceil((part.stop - start) / ratio - 1e-6), first + 1, size))
        parts.append(slice(first, last))
        offset = round(start + first * ratio - part.start, 4)
        lines.append(Line(last - first, part.stop - part.start, ratio, offset))
    return tuple(parts), (lines[0], lines[1])


class Banded(NamedTuple):
    """Row i has its taps from column `starts[i]` on."""

    starts: np.ndarray
    taps: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Banded":
        """Keep the entries that matter, of a matrix whose rows add up to 1."""
        counts = np.abs(matrix) > 2e-5 * np.abs(matrix).max(1, keepdims=True)
        first, last = counts.argmax(1), matrix.shape[1] - counts[:, ::-1].argmax(1)
        width = (last - first).max()
        starts = np.minimum(first, matrix.shape[1] - width)
        taps = np.take_along_axis(matrix, starts[:, None] + np.arange(width), 1)
        return cls(starts, (taps / taps.sum(1, keepdims=True)).astype(np.float32))


def resampled(plane: np.ndarray, down: Banded, across: Banded) -> np.ndarray:
    """Apply a matrix along each axis. Only the smaller of the two planes is ever transposed."""

    def along_rows(matrix: Banded, rows: np.ndarray) -> np.ndarray:
        out = np.empty((len(matrix.starts), rows.shape[1]), np.float32)
        _mix_rows(np.require(rows, np.float32, ["C", "W"]), *matrix, out)
        return out

    if len(down.starts) < len(plane):
        return np.ascontiguousarray(along_rows(across, along_rows(down, plane).T).T)
    return along_rows(down, along_rows(across, plane.T).T)


@kernel
def _mix_rows(rows: np.ndarray, starts: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    count = taps.shape[1]
    for i in range(len(out)):
        target, source, tap = out[i], rows[starts[i] + count - 1], taps[i, count - 1] * (count % 2)
        for j in range(len(target)):
            target[j] = tap * source[j]
        for t in range(0, count - 1, 2):
            first, second, a, b = (
                rows[starts[i] + t],
                rows[starts[i] + t + 1],
                taps[i, t],
                taps[i, t + 1],
            )
            for j in range(len(target)):
                target[j] += a * first[j] + b * second[j]


def _mirrored(places: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """Return the matrix with these weights at these columns, which are mirrored at the ends."""
    places = places % (2 * size)
    matrix = np.zeros((len(places), size))
    np.add.at(
        matrix,
        (np.arange(len(places))[:, None], np.minimum(places, 2 * size - 1 - places)),
        weights,
    )
    return matrix / matrix.sum(1, keepdims=True)


def _sensor(line: Line, sigma: float) -> np.ndarray:
    width, centres = sigma * line.ratio, line.centres()[:, None]
    reach = math.ceil(line.ratio / 2 + 4.5 * width) + 1
    places = np.rint(centres).astype(int) + np.arange(-reach, reach + 1)
    edges = places - centres + np.array([line.ratio, -line.ratio])[:, None, None] / 2
    # A fine pixel is itself an area, which accounts for a twelfth of a pixel² of the blur.
    below = (
        ndtr(edges / math.sqrt(width**2 - 1 / 12)) if width > 0.5 else np.clip(edges + 0.5, 0, 1)
    )
    return _mirrored(places, below[0] - below[1], line.fine)


@lru_cache(maxsize=256)
def sensor(line: Line, sigma: float) -> Banded:
    """Return A: a Gaussian blur of σ coarse pixels, and then each coarse pixel's area."""
    return Banded.of(_sensor(line, sigma))


@lru_cache(maxsize=256)
def lift(line: Line, sigma: float) -> Banded:
    """Return the smoothest inverse of A, which gives a fine line that A takes back to the data."""
    # Coarse pixels that lie mostly beyond the fine ones say nothing of their own.
    inside = np.abs(line.centres() - (line.fine - 1) / 2) < line.fine / 2 + 0.01
    inside = inside if inside.any() else ~inside
    forward, places = _sensor(line, sigma)[inside], np.arange(line.fine)
    spread = np.exp(-np.abs(places[:, None] - places) / (8 * line.ratio)) @ forward.T
    gram = forward @ spread
    matrix = np.zeros((line.fine, line.coarse))
    matrix[:, inside] = np.linalg.solve(gram + 1e-7 * np.eye(len(gram)), spread.T).T
    return Banded.of(matrix)


@lru_cache(maxsize=64)
def linear(line: Line) -> Banded:
    """Return linear interpolation onto the fine grid."""
    place = np.interp(np.arange(line.fine), line.centres(), np.arange(line.coarse))[:, None]
    return Banded.of(np.maximum(1 - np.abs(place - np.arange(line.coarse)), 0))


@lru_cache(maxsize=16)
def shifting(size: int, shift: float) -> Banded:
    """Return Lanczos's interpolation at each pixel plus the shift."""
    return lanczos(np.arange(size) + shift, size)


def lanczos(wanted: np.ndarray, size: int) -> Banded:
    """Return Lanczos's interpolation at these places of a line."""
    wanted = wanted[:, None]
    places = np.floor(wanted).astype(int) + np.arange(-4, 6)
    return Banded.of(
        _mirrored(places, np.sinc(places - wanted) * np.sinc((places - wanted) / 5), size)
    )

"""Count localisations on a grid: as pictures, and as spectra for correlation."""

import math

import numpy as np
import pandas as pd
from scipy import fft

from .. import _checks
from .._kernels import kernel
from .._steps import Steps
from .table import errors, movie_shape, positions

RENDERINGS = ("gaussian", "histogram")
_BATCH = 200_000
#: The axes of a volume, and the columns of the places and widths that are drawn in it.
Z, Y, X = range(3)


def render(
    table: pd.DataFrame, factor: float, method: str, weights: np.ndarray | None = None
) -> Steps[np.ndarray]:
    """Return an image over the movie, `factor` times finer, whose sum is the number of rows."""
    return (yield from draw(*on_grid(table, factor, method), weights))[0]


def on_grid(
    table: pd.DataFrame, factor: float, method: str
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Return the shape of a volume of one plane, and each row's place and widths in its bins."""
    shape = [1, *(math.ceil(n * factor - 1e-9) for n in movie_shape(table)[1:])]
    places = np.c_[np.zeros(len(table)), (positions(table) + 0.5) * factor - 0.5]
    widths = errors(table, 1 / factor) * factor * (method == "gaussian")
    return shape, places, widths[:, None] * [0, 1, 1]


def draw(
    shape: list[int], places: np.ndarray, widths: np.ndarray, weights: np.ndarray | None = None
) -> Steps[np.ndarray]:
    """Return a volume with a Gaussian of unit sum, or of its weight, at each place."""
    _checks.fits_in_memory("The rendered image", 4 * math.prod(shape), "use larger bins")
    image, weights = (
        np.zeros(shape, np.float32),
        np.ones(len(places)) if weights is None else weights,
    )
    for first in range(0, len(places), _BATCH):
        some = (
            np.array(each[first : first + _BATCH], order="C") for each in (places, widths, weights)
        )
        _draw(image, *some)
        yield first / len(places)
    return image


def bright_level(picture: np.ndarray) -> float:
    """Return the value that a picture should show as white, so that a few hot spots do not rule."""
    lit = picture[picture > 1e-3 * picture.max()]
    return float(np.percentile(lit, 99.5)) if lit.size else 1.0


@kernel
def _bell(centre: float, width: float, size: int, out: np.ndarray) -> tuple[int, int]:
    """Write a Gaussian of unit sum within the axis; return its first pixel and its length."""
    centre = min(max(centre, -0.5), size - 0.501)
    reach, middle = min(math.ceil(3.5 * width), len(out) // 2 - 1), math.floor(centre + 0.5)
    first, count = (
        max(middle - reach, 0),
        min(middle + reach, size - 1) + 1 - max(middle - reach, 0),
    )
    scale = 1 / (math.sqrt(2) * width + 1e-12)
    start = below = math.erf((first - 0.5 - centre) * scale)
    for i in range(count):
        above = math.erf((first + i + 0.5 - centre) * scale)
        out[i], below = above - below, above
    for i in range(count):
        out[i] /= below - start
    return first, count


@kernel
def _draw(image: np.ndarray, places: np.ndarray, widths: np.ndarray, weights: np.ndarray) -> None:
    planes, rows, columns = np.empty(128), np.empty(128), np.empty(128)
    for k in range(len(places)):
        first, depth = _bell(places[k, Z], widths[k, Z], image.shape[0], planes)
        top, height = _bell(places[k, Y], widths[k, Y], image.shape[1], rows)
        left, width = _bell(places[k, X], widths[k, X], image.shape[2], columns)
        for c in range(depth):
            for i in range(height):
                share = weights[k] * planes[c] * rows[i]
                for j in range(width):
                    image[first + c, top + i, left + j] += share * columns[j]


class Folding:
    """A square, periodic grid. A field that is larger is folded onto it, so that cost is bounded.

    Folding keeps correlations at short range, and only adds unrelated molecules to them.
    """

    def __init__(self, places: np.ndarray, step: float, largest: int) -> None:
        self.step = step
        span = np.ptp(places, axis=0).max() / step if len(places) else 0
        self.size = fft.next_fast_len(int(np.clip(1.15 * span, 64, largest)), real=True)
        #: In cycles for each bin.
        self.frequency = np.hypot(fft.fftfreq(self.size)[:, None], fft.rfftfreq(self.size))

    def spectrum(self, places: np.ndarray) -> np.ndarray:
        """Return the transform of the counts."""
        return fft.rfft2(_share_out(places / self.step, self.size))


@kernel
def _share_out(places: np.ndarray, size: int) -> np.ndarray:
    """Sharing each count among four bins keeps shifts smaller than a bin."""
    image = np.zeros((size, size), np.float32)
    for y, x in places:
        i, j = math.floor(y), math.floor(x)
        for di in range(2):
            for dj in range(2):
                image[(i + di) % size, (j + dj) % size] += (1 - abs(y - i - di)) * (
                    1 - abs(x - j - dj)
                )
    return image

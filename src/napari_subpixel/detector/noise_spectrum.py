"""How a detector's noise is spread over spatial frequencies."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

Table = tuple[tuple[float, ...], ...]

#: A stripe is taken to keep its level for this many pixels, whatever the size of a tile.
STRIPE_LENGTH = 256
#: Stripes wider than this many pixels cannot be told from the scene's own shading.
_WIDEST_STRIPE = 32
#: Where little noise is left, so is little of the scene, and the model of the blur is least sure.
#: No frequency is therefore trusted as if it had less than this share of the noise's power.
_LEAST_POWER = 0.25


@dataclass(frozen=True)
class NoiseSpectrum:
    """The power of noise at each frequency, as a multiple of that at low frequencies.

    A colour camera, a scan line and resampling all make neighbouring pixels share their noise.
    That takes power from the high frequencies, often along one axis more than along the other.
    """

    #: The power at evenly spaced frequencies from 0 to 0.5 cycles a pixel: y down, x across.
    table: Table | None = None
    #: The standard deviation of an offset that each row has, and of one that each column has, as
    #: multiples of the noise's.
    stripes: tuple[float, float] = (0.0, 0.0)

    @property
    def is_white(self) -> bool:
        """Whether each pixel's noise is its own."""
        return self.table is None and not any(self.stripes)

    def power(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Return the power on the grid of these frequencies along y and x, in cycles a pixel."""
        power = np.ones((len(down), len(across)))
        if self.table is not None:
            table = np.array(self.table)
            by_row = _interpolation(down, table.shape[0])
            by_column = _interpolation(across, table.shape[1])
            power = np.einsum("yb,xb->yx", np.einsum("ya,ab->yb", by_row, table), by_column)
        rows, columns = self.stripes
        power += rows**2 * np.outer(_across_stripes(down), _along_stripes(across))
        power += columns**2 * np.outer(_along_stripes(down), _across_stripes(across))
        return power

    def whitening(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Return the filter after which every frequency deserves the same trust."""
        return 1 / np.sqrt(np.maximum(self.power(down, across), _LEAST_POWER))

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """Give this spectrum to planes of white noise."""
        if self.is_white:
            return white
        power = self.power(*(cosine_frequencies(length) for length in white.shape[-2:]))
        spectrum = fft.dctn(white, axes=(-2, -1), norm="ortho") * np.sqrt(power)
        return fft.idctn(spectrum, axes=(-2, -1), norm="ortho")


def cosine_frequencies(length: int) -> np.ndarray:
    """Return the frequencies of a line's cosine transform, in cycles a pixel."""
    return np.arange(length) / (2 * length)


def _interpolation(frequencies: np.ndarray, knots: int) -> np.ndarray:
    """Return the matrix that interpolates linearly between evenly spaced knots."""
    places = 2 * frequencies * (knots - 1)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(knots)), 0)


def _along_stripes(frequencies: np.ndarray) -> np.ndarray:
    return STRIPE_LENGTH * np.exp(-np.square(frequencies * STRIPE_LENGTH))


def _across_stripes(frequencies: np.ndarray) -> np.ndarray:
    return 1 - np.exp(-np.square(frequencies * _WIDEST_STRIPE * 2))

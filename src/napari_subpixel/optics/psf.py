"""Point spread functions: Gaussian widths from what users know, and measured ones."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from .. import _checks

MAX_PSF_SIZE = 513
_HALF_PIXEL_SHIFT = np.array([-1, 9, 9, -1]) / 16


def gaussian_taps(sigma: float) -> np.ndarray:
    """Return a Gaussian of unit sum, cut off at four times its width."""
    if sigma < 1e-3:
        return np.ones(1)
    radius = math.ceil(4 * sigma)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps / taps.sum()


def sigma_from_optics(wavelength: float, numerical_aperture: float, pixel_size: float) -> float:
    """Return the width in pixels of the Gaussian closest to an Airy spot, 0.21 λ / NA."""
    return (
        0.21
        * _checks.positive("wavelength", wavelength)
        / _checks.positive("numerical aperture", numerical_aperture)
        / _checks.positive("pixel size", pixel_size)
    )


def sigma_from_mtf(mtf: float) -> float:
    """Return the Gaussian width that, with square pixels, gives this MTF at Nyquist."""
    pixel_alone = 2 / math.pi
    optics = _checks.positive("MTF at Nyquist", mtf, most=pixel_alone) / pixel_alone
    return math.sqrt(2 * math.log(1 / optics)) / math.pi


def checked_psf(psf: Any) -> np.ndarray:
    """Return a measured PSF as a plane of floats."""
    psf = np.asarray(_checks.pixels("psf", psf), float)
    if psf.size != psf.shape[-2] * psf.shape[-1]:
        raise ValueError(f"psf has shape {psf.shape}; pass the one plane that is in focus.")
    psf = psf.reshape(psf.shape[-2:])
    if max(psf.shape) > MAX_PSF_SIZE:
        raise ValueError(f"psf has shape {psf.shape}; crop it to {MAX_PSF_SIZE} pixels or fewer.")
    if not (np.isfinite(psf).all() and psf.sum() > 1e-9 * np.abs(psf).sum()):
        raise ValueError("psf must hold finite values with a positive sum; pass a bead's image.")
    return psf


def centred(psf: np.ndarray) -> np.ndarray:
    """Give a PSF odd sizes and unit sum.

    An axis of even length n is centred on pixel n / 2 or between the middle two,
    whichever is nearer to the centre of mass.
    """
    for _ in range(2):
        n = len(psf)
        if n % 2 == 0:
            between = psf.sum(1) @ np.arange(n) / psf.sum() < n / 2 - 0.25
            shift = _HALF_PIXEL_SHIFT if between else np.array([1.0, 0.0])
            psf = np.apply_along_axis(np.convolve, 0, psf, shift)
        psf = psf.T
    return psf / psf.sum()


def bead_as_psf(bead: np.ndarray) -> np.ndarray:
    """Return a bead's image less its background, centred, with odd sizes and unit sum.

    One that is so already is returned as it is.
    """
    bead = checked_psf(bead)
    if all(n % 2 for n in bead.shape) and abs(bead.sum() - 1) < 1e-9 and _is_centred(bead):
        return bead
    rim = np.ones(bead.shape, bool)
    rim[1:-1, 1:-1] = False
    light = bead - (np.median(bead[rim]) if min(bead.shape) > 5 else 0)
    if not light.max() > 3 * light[rim].std():
        raise ValueError("psf shows no bead above its background; pass one bead's image.")
    centre = _centre(light)
    reach = np.maximum(np.minimum(centre, np.array(light.shape) - 1 - centre) + 0.5, 0).astype(int)
    places = np.indices(2 * reach + 1) + (centre - reach)[:, None, None]
    light = ndimage.map_coordinates(light, places, order=5, mode="nearest")
    return checked_psf(light) / light.sum()


def _centre(light: np.ndarray) -> np.ndarray:
    """Return the centre of mass of a spot's core, which noise far from it does not pull."""
    return np.array(ndimage.center_of_mass(np.maximum(light - 0.2 * light.max(), 0)))


def _is_centred(light: np.ndarray) -> bool:
    return bool(np.abs(_centre(light) - (np.array(light.shape) - 1) / 2).max() < 0.1)


def core_sigma(psf: np.ndarray) -> float:
    """Return the σ, before the pixel's area, of the Gaussian that is as concentrated as a PSF."""
    return math.sqrt(max(psf.sum() ** 2 / np.square(psf).sum() / (4 * math.pi) - 1 / 12, 0))

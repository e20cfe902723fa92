"""The PSF in depth with which models of format 1 were made, so that they give their own pixels.

It ends 24 planes and 31 pixels from its centre. New models use `microscope`, whose PSF is whole.
"""

import numpy as np
import scipy
from scipy import special

_RADIUS, _DEPTH = 31, 24
_REAL_APERTURE = 0.98
#: The exciting light's wavelength, as a share of the emitted one's.
_STOKES = 0.92


def cut_off(psf: np.ndarray) -> np.ndarray:
    """Return as much of a measured PSF as format 1 used, mirrored along y and x as it did."""
    reach = np.minimum(np.array(psf.shape) // 2, (2 * _DEPTH, _RADIUS, _RADIUS))
    psf = psf[
        tuple(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(psf.shape, reach, strict=True))
    ]
    psf = psf + psf[:, ::-1]
    return (psf + psf[:, :, ::-1]) / 4


def cut_off_psf(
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
        light = scipy.signal.fftconvolve(light, pinhole[None], "same") * focused(
            _STOKES * wavelength
        )
    light = light.reshape(len(depths), -1, 3, 2 * _RADIUS + 1, 3).sum((2, 4), dtype=float)
    if not confocal:
        # What spreads beyond the window is a haze, which the window has to stand for.
        light += np.maximum(1 - light.sum((1, 2), keepdims=True), 0) / light[0].size
    return np.concatenate([light[:0:-1], light])

"""A microscope's PSF in depth, by scalar diffraction (Born and Wolf; Gibson and Lanni)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

#: The exciting light's wavelength, as a share of the emitted one's.
_STOKES = 0.92
#: The radius of an Airy spot, in wavelengths over the aperture.
_AIRY = 0.61
_PINHOLE_SAMPLES = 160
#: From this argument on, the first terms of Hankel's expansion are within 2e-6 of J₀.
_FAR = 64.0


@dataclass(frozen=True)
class Microscope:
    """The optics and the voxels of one channel. Lengths are in nm."""

    wavelength: float
    aperture: float
    #: The immersion's refractive index.
    index: float
    pixel_size: float
    z_step: float
    #: A confocal pinhole's diameter in Airy units; None for widefield.
    pinhole: float | None = None
    #: Spherical aberration: a in a phase of 6a(ρ⁴ − ρ²) radians, at the pupil's radius ρ.
    aberration: float = 0.0
    #: The specimen's refractive index if it is not the immersion's, and the focus's depth in it.
    specimen_index: float | None = None
    depth: float = 0.0

    @property
    def usable_aperture(self) -> float:
        """The aperture, less the rays that a specimen of a low index cannot send."""
        return min(self.aperture, 0.999 * (self.specimen_index or self.index))

    def reach(self, planes: int) -> int:
        """Return how many pixels from its centre the PSF has light, so many planes from focus."""
        aperture = self.usable_aperture
        rings = 8 * self.wavelength / aperture * max(self.pinhole or 0, 1)
        if self.pinhole is not None:
            return math.ceil(rings / self.pixel_size) + 2
        cone = planes * self.z_step * aperture / math.sqrt(self.index**2 - aperture**2)
        return math.ceil((cone + rings) / self.pixel_size) + 2

    def psf(self, planes: int, radius: int) -> np.ndarray:
        """Return the light in each pixel, to so many planes and pixels from the centre.

        A widefield plane would hold one photon if it had no bounds.
        """
        depths = np.arange(-planes, planes + 1) * self.z_step
        pinhole = (self.pinhole or 0) * _AIRY * self.wavelength / self.aperture
        step = min(self.pixel_size / 3, self.wavelength / 20)
        radii = np.arange(0, 1.42 * (radius + 1) * self.pixel_size + pinhole + 2 * step, step)
        profiles = self._profiles(self.wavelength, depths, radii)
        if self.pinhole is not None:
            detected = profiles @ _through_pinhole(radii, pinhole)
            profiles = detected * self._profiles(_STOKES * self.wavelength, depths, radii)
        # Samples along a pixel's side lie at most a quarter of the finest period apart.
        samples = int(
            np.clip(math.ceil(4 * self.pixel_size * self.aperture / self.wavelength), 3, 8)
        )
        pixels = _in_pixels(len(radii), radius, self.pixel_size / step, samples)
        quadrant = (profiles @ pixels).reshape(len(depths), radius + 1, radius + 1)
        mirrored = np.abs(np.arange(-radius, radius + 1))
        return quadrant[:, mirrored][:, :, mirrored].astype(np.float32)

    def _profiles(self, wavelength: float, depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Return the photons that would fall on a pixel's area, at each depth and radius."""
        aperture = self.usable_aperture
        count = int(np.clip(3 * (radii[-1] + depths[-1]) * aperture / wavelength, 100, 2000))
        rho = (np.arange(count) + 0.5) / count
        sideways = rho * aperture / wavelength
        defocus = 2 * np.pi * np.sqrt((self.index / wavelength) ** 2 - sideways**2)
        phase = 6 * self.aberration * (rho**4 - rho**2)
        if self.specimen_index:
            within = 2 * np.pi * np.sqrt((self.specimen_index / wavelength) ** 2 - sideways**2)
            mismatch = self.depth * (within - defocus)
            # Most of it only moves the focus, and the stack's planes are where the focus lay.
            phase += mismatch - np.polyval(
                np.polyfit(defocus, mismatch, 1, w=np.sqrt(rho)), defocus
            )
        phases = np.outer(depths, defocus) + phase
        rings = _bessel(np.outer((2 * np.pi * sideways).astype("f4"), radii.astype("f4")))
        rings *= rho.astype("f4")[:, None]
        real, imaginary = (part(phases).astype("f4") @ rings for part in (np.cos, np.sin))
        light = np.square(real) + np.square(imaginary)
        return light * np.float32(
            2 * np.pi * (aperture / wavelength * self.pixel_size) ** 2 / count / rho.sum()
        )


def _bessel(x: np.ndarray) -> np.ndarray:
    """Return J₀ in single precision. Far out, Hankel's expansion is several times quicker."""
    inverse = 1 / np.maximum(x, np.float32(_FAR))
    values = np.cos(x - np.float32(np.pi / 4) - inverse / 8)
    values *= np.sqrt(inverse * np.float32(2 / np.pi))
    near = x < _FAR
    values[near] = special.j0(x[near])
    return values


def _sampling(places: np.ndarray, radii: int) -> sparse.csr_array:
    """Return the matrix that takes a profile to its means over each row of fractional places."""
    places = np.minimum(places, radii - 1.001)
    below = places.astype(int)
    part = (places - below).astype(np.float32)
    columns = np.broadcast_to(np.arange(len(places))[:, None], places.shape).ravel()
    weights = np.concatenate([1 - part, part], axis=None) / np.float32(places.shape[1])
    where = (np.concatenate([below, below + 1], axis=None), np.tile(columns, 2))
    return sparse.csr_array((weights, where), (radii, len(places)))


def _in_pixels(radii: int, radius: int, pixel: float, samples: int) -> sparse.csr_array:
    """Return the matrix from a profile to a quadrant of pixels, each `pixel` radii wide."""
    within = (np.arange(samples) + 0.5) / samples - 0.5
    axis = ((np.arange(radius + 1)[:, None] + within) * pixel).astype(np.float32)
    places = np.hypot(axis[:, None, :, None], axis[None, :, None, :])
    return _sampling(places.reshape(-1, samples**2), radii)


def _through_pinhole(radii: np.ndarray, pinhole: float) -> sparse.csr_array:
    """Return the matrix from a profile to its mean over a disc of this radius around each point."""
    # A sunflower's seeds cover a disc evenly.
    turns = np.arange(_PINHOLE_SAMPLES) + 0.5
    seeds = pinhole * np.sqrt(turns / _PINHOLE_SAMPLES) * np.exp(1j * turns * np.pi * (3 - 5**0.5))
    return _sampling(np.abs(radii[:, None] + seeds) / radii[1], len(radii))


def coarsest_step(wavelength: float, aperture: float, index: float) -> float:
    """Return the z step beyond which planes share too little to be solved together."""
    return wavelength / (index - math.sqrt(index**2 - aperture**2))

"""A PSF in depth from a stack of beads, or from a stack that holds the PSF itself."""

import base64
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

#: A PSF is kept to so many planes and pixels from its centre.
_MOST_PLANES, _MOST_RADIUS = 64, 63
#: Voxels that differ by less than this share count as the same.
_SAME_VOXELS = 0.01
#: A stored PSF has this many levels of its root between nothing and its peak.
_LEVELS = 4095


@dataclass(frozen=True, eq=False)
class MeasuredPsf:
    """Light as (z, y, x), and its voxels in nm where its file gives them."""

    light: Any
    z_step: float | None = None
    pixel_size: float | None = None

    def resampled(self, z_step: float | None, pixel_size: float | None) -> np.ndarray:
        """Return the centred light on these voxels. Where a size is not known, it is kept."""
        ratios = np.ones(3)
        if z_step and self.z_step:
            ratios[0] = z_step / self.z_step
        if pixel_size and self.pixel_size:
            ratios[1:] = pixel_size / self.pixel_size
        if np.abs(ratios - 1).max() < _SAME_VOXELS:
            return self.light
        # A larger pixel gathers light over its area. A plane is a sample, however far the next is.
        widths = np.sqrt(np.maximum(ratios**2 - 1, 0) / 12) * [0, 1, 1]
        centre = np.array(self.light.shape) // 2
        reach = np.minimum(centre / ratios + 1e-6, [_MOST_PLANES, _MOST_RADIUS, _MOST_RADIUS])
        reach = reach.astype(int)
        if reach.min() < 1:
            raise ValueError(
                "psf is smaller than three of the stack's voxels; check the voxels in both files."
            )
        light = ndimage.gaussian_filter(self.light, widths)
        offset = centre - ratios * reach
        return ndimage.affine_transform(light, ratios, offset, tuple(2 * reach + 1), mode="nearest")


def packed(psf: np.ndarray) -> dict[str, Any]:
    """Return a PSF as text that can be stored, to within its own photon noise."""
    roots = np.sign(psf) * np.sqrt(np.abs(psf) / np.abs(psf).max())
    levels = np.rint(roots * _LEVELS).astype("<i2")
    return {
        "shape": list(psf.shape),
        "roots": base64.b64encode(zlib.compress(levels.tobytes())).decode(),
    }


def unpacked(stored: Any) -> np.ndarray:
    """Return the PSF that `packed` stored."""
    try:
        count = int(np.prod(stored["shape"]))
        raw = zlib.decompressobj().decompress(base64.b64decode(stored["roots"]), 2 * count + 1)
        roots = np.frombuffer(raw, "<i2").reshape(stored["shape"]) / _LEVELS
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise ValueError("The PSF in these settings is damaged; give the psf again.") from error
    return roots * np.abs(roots)


def measured_psf(stack: np.ndarray) -> np.ndarray:
    """Return the PSF in a stack of one or more beads: centred, averaged, background removed."""
    if not np.isfinite(stack).all() or min(stack.shape) < 3:
        raise ValueError("psf must be a stack (z, y, x) of finite values; pass a stack of beads.")
    stack = _unwrapped(stack)
    smooth = ndimage.gaussian_filter(stack, 0.8)
    focus = np.unravel_index(smooth.argmax(), smooth.shape)[0]
    dark = np.percentile(stack[focus], 25)
    noise = 1.5 * np.median(np.abs(smooth[focus] - np.median(smooth[focus])))
    if not smooth.max() - dark > 5 * noise:
        raise ValueError("psf shows no bead above its background; pass a stack of beads.")
    light = stack - dark
    centres, radius = _lone_beads(light, smooth - dark)
    from_faces = np.minimum(centres[:, 0], len(stack) - 1 - centres[:, 0])
    planes = int(min(np.median(from_faces), _MOST_PLANES))
    grid = np.mgrid[-planes : planes + 1, -radius : radius + 1, -radius : radius + 1]
    spline = ndimage.spline_filter(light, mode="nearest")
    total = np.zeros(grid.shape[1:])
    for centre in centres:
        places = grid + centre[:, None, None, None]
        total += ndimage.map_coordinates(spline, places, mode="nearest", prefilter=False)
    return total / len(centres)


def _unwrapped(stack: np.ndarray) -> np.ndarray:
    """Return a PSF with its centre in the middle, if it was at the corner, as for a transform."""
    z, y, x = np.unravel_index(stack.argmax(), stack.shape)
    if y > 0 or x > 0:
        return stack
    # A bead that merely lies at the corner does not go on at the opposite borders.
    if min(stack[z, -1, 0], stack[z, 0, -1]) < 0.5 * min(stack[z, 1, 0], stack[z, 0, 1]):
        return stack
    return np.fft.fftshift(stack, (0, 1, 2) if z == 0 else (1, 2))


def _lone_beads(light: np.ndarray, smooth: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the centres of the beads that have room around them, and that room in pixels."""
    brightest = smooth.max(0)
    peaks = (brightest == ndimage.maximum_filter(brightest, 7)) & (
        brightest > 0.3 * brightest.max()
    )
    centres = np.array(
        [_centre(light, int(smooth[:, y, x].argmax()), y, x) for y, x in np.argwhere(peaks)]
    )
    middle, last = np.array(light.shape) // 2, np.array(light.shape) - 1
    if len(centres) == 1 and (np.abs(centres[0] - middle) <= (3, 0.1, 0.1)).all():
        # It is centred already, and an aberrated PSF is not brightest in its own focus.
        centres[0] = middle
    apart = np.abs(centres[:, None, 1:] - centres[:, 1:]).max(2)
    np.fill_diagonal(apart, np.inf)
    room = np.minimum(np.minimum(centres, last - centres)[:, 1:].min(1), apart.min(1) / 2)
    radius = int(min(np.percentile(room, 60), _MOST_RADIUS))
    if radius < 3:
        raise ValueError("psf's beads lie too near each other or the border; pass a sparser stack.")
    return centres[room >= radius], radius


def _centre(light: np.ndarray, z: int, y: int, x: int) -> list[float]:
    top, left = max(y - 3, 0), max(x - 3, 0)
    core = light[z, top : y + 4, left : x + 4]
    down, across = ndimage.center_of_mass(np.maximum(core - 0.3 * core.max(), 0))
    first = max(z - 2, 0)
    along = light[first : z + 3, y, x]
    (deep,) = ndimage.center_of_mass(np.maximum(along - 0.5 * along.max(), 0))
    return [first + deep, top + down, left + across]

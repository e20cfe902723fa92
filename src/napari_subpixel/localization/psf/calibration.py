"""A table of the spot over depth: how beads give one."""

import math
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, ndimage

from ... import _checks
from ..._steps import Steps, stage
from .averaging import average, resampling
from .beads import RADIUS, cut_beads

#: Precision is stated for a molecule of so many photons, over so many in each pixel.
PHOTONS = 3000
BACKGROUND = 30
#: The column of z in a precision.
AXIAL = 2
#: In nm: that molecule's worst usable precision in z, and the step between the table's planes.
_USABLE = 100.0
_STEP = 40.0
#: Two depths this far apart, in nm, are confused if their χ² differs by less than this.
_APART = 300.0
_CONFUSED = 12.0
#: The windows that fill whole vectors best, and the rim's share of the peak that they may cut off.
_REACHES = (7, 11, 15, 23)
_RIM = 0.004
#: The fewest planes of a stack, and of a usable table.
_LEAST_PLANES = 7
_LEAST_USABLE = 10


@dataclass(frozen=True, eq=False)
class DepthTable:
    """`psf` (z, y, x) is one photon's image in camera pixels, at each of the depths `z` in nm."""

    psf: np.ndarray
    z: np.ndarray
    pixel_size: float | None
    #: The z that a fit gives each bead (rows) in each of those planes, or NaN.
    fitted_z: np.ndarray
    #: How many beads were left out, by reason.
    rejected: dict[str, int]

    @property
    def z_range(self) -> tuple[float, float]:
        """The usable depths, in nm."""
        return float(self.z[0]), float(self.z[-1])

    @cached_property
    def precision(self) -> np.ndarray:
        """Each depth's Cramér-Rao bounds (y, x in pixels; z in nm), for 3,000 photons over 30."""
        return _bounds(self.psf, self.z[1] - self.z[0])


def identity_of(table: DepthTable) -> dict[str, Any]:
    """Return what a result keeps of its calibration."""
    return {"z_range": list(table.z_range), "checksum": zlib.crc32(table.psf.tobytes())}


def calibrate(
    stacks: Sequence[Any], z_step: float, pixel_size: float | None, repeats: int = 1
) -> Steps[DepthTable]:
    """Return the table that stacks (z, y, x) of beads give, with so many frames at each step."""
    repeats = _checks.whole("repeats", repeats, least=1)
    if _checks.positive("z_step", z_step, most=400) < 1:
        raise ValueError(f"z_step is in nm, and {z_step} looks like µm; multiply it by 1000.")
    pixel_size = None if pixel_size is None else _checks.positive("pixel_size", pixel_size)
    beads, rejected = [], Counter[str]()
    for stack in [_checked(each, repeats) for each in stacks]:
        yield 0.0
        if not np.isfinite(stack := np.asarray(stack[:]).squeeze()).all():
            raise ValueError("The bead stack has missing pixels; crop them away.")
        found, reasons = cut_beads(stack.reshape(-1, repeats, *stack.shape[1:]))
        beads += found
        rejected.update(reasons)
    if not beads:
        listed = ", ".join(f"{count} {reason}" for reason, count in rejected.items())
        raise ValueError(
            f"No usable beads were found{(f' ({listed})' if listed else '')}; "
            "pass a z-stack of bright, unsaturated beads that lie well apart."
        )
    mean = yield from stage(average(beads, z_step), 0.1, 0.9)
    rejected.update(["double or misshapen"] * mean.unlike)
    focus, centre = _origin(mean.light)
    ends = np.array([-focus, len(mean.light) - 1 - focus]) * z_step / _STEP
    z = np.arange(math.ceil(ends[0]), math.floor(ends[1]) + 1) * _STEP
    down, across = (
        resampling(np.arange(-RADIUS, RADIUS + 1) + at, 2 * RADIUS + 1) for at in centre
    )
    deep = resampling(focus + z / z_step, len(mean.light))
    psf = down @ np.tensordot(deep, mean.light, 1) @ across.T
    psf /= psf[np.abs(z).argmin()].sum()
    usable = _usable(psf, z)
    psf, planes = _trimmed(psf[usable]), np.rint(focus + z[usable] / z_step).astype(int)
    planes = planes.clip(0, len(mean.light) - 1)
    fitted = np.array([_fitted_planes(bead[planes], mean.light) for bead in mean.beads])
    fitted_z = z[usable] + (fitted - planes) * z_step
    return DepthTable(psf.astype("f4"), z[usable], pixel_size, fitted_z, dict(rejected))


def _checked(stack: Any, repeats: int) -> Any:
    stack = _checks.pixels("The bead stack", stack)
    long = [n for n in stack.shape if n > 1]
    if len(long) != 3 or long[0] < _LEAST_PLANES * repeats or min(long[1:]) < 9:
        raise ValueError(
            f"The bead stack has shape {tuple(stack.shape)}; it needs (z, y, x) of one channel, "
            f"with {_LEAST_PLANES} planes or more."
        )
    if long[0] % repeats:
        raise ValueError(
            f"The bead stack's {long[0]} frames are no multiple of repeats, {repeats}."
        )
    _checks.fits_in_memory("The bead stack", 2 * math.prod(long) * stack.dtype.itemsize, "crop it")
    return stack


def _origin(light: np.ndarray) -> tuple[float, tuple[float, ...]]:
    """Return the plane in which the spot is brightest, and the spot's centre there."""
    sharpness = ndimage.gaussian_filter(light, (0, 0.6, 0.6)).max((1, 2))
    focus = float(
        np.average(range(len(light)), weights=(sharpness - 0.7 * sharpness.max()).clip(0))
    )
    plane = light[round(focus)]
    return focus, ndimage.center_of_mass(np.maximum(plane - 0.4 * plane.max(), 0))


def _bounds(psf: np.ndarray, step: float) -> np.ndarray:
    side = psf.shape[1]
    slope = (resampling(np.arange(side) + 0.01, side) - np.eye(side)) / 0.01
    slopes = PHOTONS * np.stack([slope @ psf, psf @ slope.T, np.gradient(psf, step, axis=0)], 1)
    design = np.concatenate([slopes, np.stack([psf, np.ones_like(psf)], 1)], 1)
    design = design / np.sqrt(PHOTONS * psf.clip(0) + BACKGROUND)[:, None]
    fisher = np.einsum("kayx,kbyx->kab", design, design) + 1e-12 * np.eye(5)
    return np.sqrt(np.linalg.inv(fisher).diagonal(0, 1, 2)[:, :3])


def _usable(psf: np.ndarray, z: np.ndarray) -> slice:
    """Return the planes around the focus whose depth a fit can tell."""
    if len(z) < _LEAST_USABLE:
        raise ValueError(
            f"The bead stack spans only {np.ptp(z):.0f} nm; check z_step, or record 1 µm or more."
        )
    # The square root evens out photon noise. Any lateral shift and any brightness may match.
    roots = 2 * np.sqrt(PHOTONS * ndimage.gaussian_filter(psf, (0, 0.7, 0.7)).clip(0) + BACKGROUND)
    roots -= roots.mean((1, 2), keepdims=True)
    spectra, energy = fft.rfft2(roots), np.square(roots).sum((1, 2))
    shared = np.array([fft.irfft2(s * spectra.conj(), psf.shape[1:]).max((1, 2)) for s in spectra])
    left = np.where(np.abs(z[:, None] - z) >= _APART, energy[:, None] - shared**2 / energy, np.inf)
    precise = ndimage.median_filter(_bounds(psf, _STEP)[:, AXIAL], 3, mode="nearest") < _USABLE
    good, focus = precise & (left.min(1) > _CONFUSED), int(np.abs(z).argmin())
    runs = ndimage.label(good)[0]
    planes = np.flatnonzero(runs == runs[focus])
    if not good[focus] or len(planes) < _LEAST_USABLE or 0 in (z[planes[0]], z[planes[-1]]):
        raise ValueError(
            "These beads cannot tell above the focus from below it; put in the cylindrical lens "
            "or the phase mask, and record a stack that passes through the focus."
        )
    return slice(planes[0], planes[-1] + 1)


def _trimmed(psf: np.ndarray) -> np.ndarray:
    """Cut to the smallest window whose rim is dark."""
    distance = np.abs(np.indices(psf.shape[1:]) - RADIUS).max(0)
    dark = (r for r in _REACHES if psf[:, distance == r].mean(1).max() < _RIM * psf.max())
    return psf[:, *[slice(cut := RADIUS - next(dark, _REACHES[-1]) - 2, psf.shape[1] - cut)] * 2]


def _fitted_planes(planes: np.ndarray, model: np.ndarray) -> np.ndarray:
    """Return the plane of the model, not a whole one, that each of a bead's planes is most like."""
    places = np.linspace(0, len(model) - 1, 10 * len(model))
    core = np.s_[:, RADIUS - 9 : RADIUS + 10, RADIUS - 9 : RADIUS + 10]
    shapes = resampling(places, len(model)) @ model[core].reshape(len(model), -1)
    shapes -= shapes.mean(1, keepdims=True)
    scores = planes[core].reshape(len(planes), -1) @ shapes.T / np.linalg.norm(shapes, axis=1)
    return np.where(np.isnan(scores[:, 0]), np.nan, places[scores.argmax(1)])

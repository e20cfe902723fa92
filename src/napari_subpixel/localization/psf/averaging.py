"""Align beads in three dimensions, and average them into one smooth stack."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from ..._steps import Steps
from .beads import RADIUS, Bead

#: Beads are compared within so many pixels of their centres.
_CORE = np.s_[:, RADIUS - 9 : RADIUS + 10, RADIUS - 9 : RADIUS + 10]
#: A bead is a double if it differs from the others by this share, and by so many times the usual.
_UNLIKE = 0.08
_TIMES_USUAL = 2.5
#: In nm. No objective's spot changes with a shorter period along z, so what does is noise.
_SHORTEST_PERIOD = 350.0


@dataclass(frozen=True, eq=False)
class Average:
    """The smooth mean, and each bead on its grid and at its scale, NaN where it has no plane."""

    light: np.ndarray
    beads: list[np.ndarray]
    #: How many beads were left out for their shape, and by what share the others differ from it.
    unlike: int
    misfit: float


def resampling(places: np.ndarray, length: int) -> np.ndarray:
    """Return the matrix that reads a line at these places, and gives zero far beyond its ends."""
    spline = make_interp_spline(np.arange(length), np.eye(length), min(5, length - 1))
    inside = np.abs(places[:, None] - (length - 1) / 2) <= length / 2
    return spline(np.clip(places, 0, length - 1)) * inside


def _moved(light: np.ndarray, shift: np.ndarray, planes: int) -> np.ndarray:
    """Return so many planes of a stack, read `shift` further on."""
    deep, down, across = (
        resampling(np.arange(count) + by, n)
        for count, by, n in zip((planes, *light.shape[1:]), shift, light.shape, strict=True)
    )
    moved = down @ np.tensordot(deep, light, 1) @ across.T
    return np.where(np.abs(deep).sum(1)[:, None, None] > 0, moved, np.nan)


def _aligned(bead: np.ndarray, model: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return the shift that lays a bead's core on a model's, its scale, and their misfit."""
    products = model.reshape(len(model), -1) @ bead.reshape(len(bead), -1).T
    offsets = range(1 - len(model), len(bead))
    shift = np.array([max(offsets, key=products.trace), 0.0, 0.0])
    design = np.stack([model, *np.gradient(model), np.ones_like(model)], -1)[:, 2:-2, 2:-2]
    for _ in range(5):
        moved = _moved(bead, shift, len(model))[:, 2:-2, 2:-2]
        known = ~np.isnan(moved)
        if known.mean() < 0.3:
            return shift, 1.0, math.inf
        scale, *slopes, _ = fit = np.linalg.lstsq(design[known], moved[known])[0]
        shift -= np.clip(np.divide(slopes, max(scale, 1e-30)), -1.5, 1.5)
    misfit = np.linalg.norm(moved[known] - design[known] @ fit) / np.linalg.norm(moved[known])
    return shift, float(scale), float(misfit)


def average(beads: list[Bead], z_step: float) -> Steps[Average]:
    """Start from the bead that most others resemble, and align all with their mean twice."""
    blur = (min(60 / z_step, 3), 0.6, 0.6)
    cores = [ndimage.gaussian_filter(bead.light, blur)[_CORE] for bead in beads]

    def oddity(model: np.ndarray) -> float:
        # Of two that differ, the sharper is the single bead.
        misfits = [_aligned(core, model)[2] for core in cores[:9]]
        return float(np.median(misfits) * np.abs(model).sum() / model.max())

    model = min(cores[:9], key=oddity)
    for round_ in range(2):
        fits = []
        for core in cores:
            fits.append(_aligned(core, model))
            yield (round_ + len(fits) / len(cores)) / 2
        misfits = np.array([misfit for *_, misfit in fits])
        usual = np.sort(misfits)[len(beads) // 2 if len(beads) > 2 else 0]
        kept = np.flatnonzero(misfits <= max(_UNLIKE, _TIMES_USUAL * usual))
        moved = [_moved(beads[k].light, fits[k][0], len(model)) / fits[k][1] for k in kept]
        weights = np.array(
            [fits[k][1] * beads[k].own * ~np.isnan(m) for k, m in zip(kept, moved, strict=True)]
        )
        mean = (np.nan_to_num(moved) * weights).sum(0) / (weights.sum(0) + 1e-30)
        model = ndimage.gaussian_filter(mean, blur)[_CORE]
    covered = (~np.isnan(moved)[:, :, 0, 0]).mean(0) >= 0.5
    light = _smoothed(mean[covered], z_step)
    return Average(
        light, [m[covered] for m in moved], len(beads) - len(kept), float(np.median(misfits[kept]))
    )


def _smoothed(light: np.ndarray, z_step: float) -> np.ndarray:
    """Smooth along z (Whittaker), and sideways wherever the detail is no more than the noise."""
    identity = np.eye(len(light))
    third = np.diff(identity, 3, axis=0)
    stiffness = (2 * math.sin(math.pi * min(z_step / _SHORTEST_PERIOD, 0.45))) ** -6
    smoother = np.linalg.inv(identity + stiffness * third.T @ third)
    smooth = np.tensordot(smoother, light, 1)
    left = np.square(smoother).sum() / np.square(identity - smoother).sum()
    noise = left * ndimage.gaussian_filter(np.square(light - smooth), (2, 1.5, 1.5))
    broad = ndimage.gaussian_filter(smooth, (0, 1, 1))
    power = ndimage.gaussian_filter(np.square(smooth - broad), (2, 1.5, 1.5))
    return broad + (smooth - broad) * np.maximum(1 - 0.8 * noise / (power + 1e-300), 0)

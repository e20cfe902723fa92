"""The spot model whose shapes are the depths of a calibration.

Past each end the table goes on as a guess. A molecule from there is then fitted there and can be
flagged, instead of being explained by several within the range.
"""

import math

import numpy as np
from scipy import ndimage

from .averaging import resampling
from .calibration import DepthTable
from .model import SpotModel, fine_axis, phases_for, wing_profile

#: In nm: between CEL0's depths, how far the guess goes, and over how much its trend is measured.
_ATOM_STEP = 240.0
_BEYOND = 480.0
_TREND = 600.0


def spot_model(table: DepthTable) -> SpotModel:
    """Return the model. Its window hands over to a halo, as a learnt spot's does."""
    step, side = table.z[1] - table.z[0], table.psf.shape[1]
    beyond, trend, reach = round(_BEYOND / step), round(_TREND / step), side // 2 - 2
    psf = table.psf.astype(float)
    before, after = (_continued(each[-trend:], beyond) for each in (psf[::-1], psf))
    sigma = 0.85 * math.sqrt(psf.clip(0).sum((1, 2)).max() / psf.max() / (2 * math.pi))
    axis = fine_axis(reach, phases_for(2 * sigma))
    reading = resampling(axis + side // 2, side)
    fine = reading @ np.concatenate([before[::-1], psf, after]) @ reading.T
    halo, inside = wing_profile(axis[:, None] ** 2 + axis**2, sigma, reach)
    rim = (inside > 0) & (inside < 1)
    wing = np.median(fine[beyond:-beyond, rim].mean(1)) / halo[rim].mean()
    depths = table.z[0] + step * (np.arange(len(fine)) - beyond)
    atoms = np.linspace(0, len(psf) - 1, round(np.ptp(table.z) / _ATOM_STEP) + 1) + beyond
    if np.ptp(table.z) < 2 * _TREND:
        atoms = np.r_[beyond / 2, atoms, len(fine) - 1 - beyond / 2]
    return SpotModel(
        (fine * inside).astype(np.float32),
        reach,
        sigma,
        wing=max(float(wing), 0.0),
        usual=float(np.abs(depths).argmin()),
        atoms=tuple(np.rint(atoms)),
        error=0.02,
        depths=depths,
    )


def _continued(planes: np.ndarray, count: int) -> np.ndarray:
    """Return further planes: the last one, stretched. A beam's covariance is quadratic in z."""
    grid, middle = np.indices(planes.shape[1:]).reshape(2, -1), np.full(2, planes.shape[1] // 2)
    cores = [np.maximum(plane - 0.1 * plane.max(), 0).ravel() for plane in planes]
    spreads = np.array([np.cov(grid, aweights=core, bias=True).ravel() for core in cores])
    curve = np.polynomial.polynomial.polyfit(np.arange(1 - len(planes), 1), spreads, 2)
    # It can only open outwards.
    bend = _power(curve[2].reshape(2, 2), 1, 0)
    last, further = _power(curve[0].reshape(2, 2), 1, 0.1), []
    for k in range(1, count + 1):
        spread = last + k * curve[1].reshape(2, 2) + k**2 * bend
        back = _power(last, 0.5, 0) @ _power(spread, -0.5, 0.7 * np.linalg.eigvalsh(last)[0])
        plane = ndimage.affine_transform(planes[-1], back, middle - back @ middle, mode="nearest")
        further.append(plane * np.linalg.det(back))
    # Near the end, what stretching misses of the table's own last change goes on too.
    missed, steps = (
        (planes[-2] - planes[-4]) / 2 - (further[0] - planes[-1]),
        np.arange(1, count + 1),
    )
    return np.maximum(further + missed * (steps * np.exp(-steps / 8))[:, None, None], 0)


def _power(matrix: np.ndarray, exponent: float, least: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, least) ** exponent @ vectors.T

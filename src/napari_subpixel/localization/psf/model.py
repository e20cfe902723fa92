"""The spot: a table of one photon's image over shapes and over places within a pixel.

A shape is a width for a spot that was learnt from the movie, and a depth for one from beads.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.special import ndtr

from ..._kernels.lanes import LANES, aligned

#: A wing falls as (r² + c²)^−1.5, like a diffraction spot's, with c at so many widths.
WING_CORE = 2.0
#: The window hands the wing over to the halo across so many pixels.
HANDOVER = 2.0
#: A spot is lopsided if it is brightest so many widths from its middle. Noise alone does less.
_LOPSIDED = 0.15


@dataclass(frozen=True, eq=False)
class SpotModel:
    """`fine` holds each shape's share of the light in pixels at the distances of `fine_axis`.

    Shapes are counted in rows of `fine`, and what lies between two rows is interpolated.
    """

    fine: np.ndarray
    #: A spot's window starts this far before its pixel, and has 2 · reach + 2 rows.
    reach: int
    #: The Gaussian σ of a usual spot.
    sigma: float
    #: The share of the light in the wing, part of which lies beyond the window.
    wing: float = 0.0
    #: The usual shape, and how widely shapes vary.
    usual: float = 0.0
    spread: float = math.inf
    #: The shapes that CEL0 chooses among.
    atoms: tuple[float, ...] = (0.0,)
    #: By what share of its peak a real spot's pixels differ from the table's.
    error: float = 0.005
    #: The photons beyond which a spot is a bead or an aggregate, and is trusted less.
    bright: float = math.inf
    #: Each shape's z in nm, if the model is from beads.
    depths: np.ndarray | None = None

    @property
    def phases(self) -> int:
        return (self.fine.shape[1] - 1) // (2 * self.reach + 2)

    @cached_property
    def peak(self) -> float:
        """The highest pixel of a usual spot of one photon."""
        return float(self.fine[round(self.usual)].max())

    @cached_property
    def narrowest(self) -> float:
        """The σ of a round Gaussian that is as peaked as the sharpest likely spot."""
        sharpest = self.fine.max() if math.isinf(self.spread) else self.peak
        return min(
            math.sqrt(max(1 / (2 * math.pi * sharpest) - 1 / 12, 0.1)),
            self.sigma * math.exp(-min(self.spread, 10) / 20 * (len(self.fine) > 1)),
        )

    @cached_property
    def centre(self) -> np.ndarray:
        """Where a lopsided spot is brightest, which is where it is said to lie; else zero."""
        spot = ndimage.gaussian_filter(self.fine[round(self.usual)], 0.3 * self.phases)
        top = np.array(ndimage.center_of_mass(np.maximum(spot - 0.9 * spot.max(), 0)))
        offset = top / self.phases - (self.reach + 1)
        if math.isfinite(self.spread) and np.hypot(*offset) > _LOPSIDED * self.sigma:
            return offset
        return np.zeros(2)

    @cached_property
    def table(self) -> np.ndarray:
        return by_phase(self.fine, self.reach)

    @cached_property
    def widths(self) -> np.ndarray:
        """The σ of the round Gaussian that fits each shape's core best."""
        axis = fine_axis(self.reach, self.phases)[:: max(self.phases // 2, 1)]
        spots = self.fine[:, :: max(self.phases // 2, 1), :: max(self.phases // 2, 1)]
        tried = self.sigma * np.exp(np.linspace(-0.9, 1.4, 47))
        lines = spot_profile(axis, tried[:, None])
        lines /= np.linalg.norm(lines, axis=1, keepdims=True)
        scores = np.einsum("ty,kyt->kt", lines, spots @ lines.T)
        best = np.clip(scores.argmax(1), 1, len(tried) - 2)
        before, at, after = (scores[np.arange(len(best)), best + k] for k in (-1, 0, 1))
        beside = np.clip(
            (before - after) / np.minimum(2 * (before - 2 * at + after), -1e-30), -1, 1
        )
        return tried[best] * (tried[1] / tried[0]) ** beside

    @cached_property
    def filters(self) -> tuple[np.ndarray, np.ndarray]:
        """Separable terms (down, across) that add up to each atom at unit norm, and their atom."""
        terms, owners = [], []
        for number, shape in enumerate(self.atoms):
            left, sizes, right = np.linalg.svd(
                self.fine[round(shape), :: self.phases, :: self.phases]
            )
            energy = np.cumsum(sizes**2)
            count = int(np.searchsorted(energy, 0.95 * energy[-1])) + 1
            sizes = sizes / np.sqrt(energy[count - 1])
            terms += [(left[:, k] * sizes[k], right[k]) for k in range(count)]
            owners += [number] * count
        taps = np.array(terms, np.float32)
        used = np.flatnonzero(np.abs(taps).max((0, 1)) > 0.06 * np.abs(taps).max())
        cut = max(min(used[0], taps.shape[2] - 1 - used[-1]), 1)
        return taps[..., cut:-cut].copy(), np.array(owners)


def gaussian_model(sigma: float) -> SpotModel:
    """Return a model of one Gaussian shape."""
    reach = math.ceil(3.4 * sigma)
    line = spot_profile(fine_axis(reach, phases_for(sigma)), sigma)
    return SpotModel(np.outer(line, line)[None], reach, float(sigma))


def phases_for(sigma: float) -> int:
    """Return how many places in a pixel keep interpolation within 0.2% of the peak."""
    return int(np.clip(math.ceil(8.8 / sigma), 2, 12))


def fine_axis(reach: int, phases: int) -> np.ndarray:
    """Return every distance from a spot at which a pixel of its window can lie."""
    return np.arange(-(reach + 1) * phases, (reach + 1) * phases + 1) / phases


def by_phase(fine: np.ndarray, reach: int) -> np.ndarray:
    """Return windows of whole vectors, as (shape, phase in y, phase in x, row, column)."""
    size = 2 * reach + 2
    phases = (fine.shape[1] - 1) // size
    index = (np.arange(size) + 1) * phases - np.arange(phases + 1)[:, None]
    shape = (len(fine), phases + 1, phases + 1, size, -(-size // LANES) * LANES)
    count = math.prod(shape)
    table = aligned(count // LANES, np.empty(0, np.float32))[:count].reshape(shape)
    table[..., :size] = fine[:, index[:, None, :, None], index[None, :, None, :]]
    return table


def spot_profile(distance: np.ndarray, sigma: float | np.ndarray) -> np.ndarray:
    """Return the share of a Gaussian's light, along one axis, in pixels at these distances."""
    return ndtr((distance + 0.5) / sigma) - ndtr((distance - 0.5) / sigma)


def wing_profile(squares: np.ndarray, sigma: float, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a wing of unit sum at these squared distances, and the window's share of it."""
    core = WING_CORE * sigma
    inside = (reach**2 - squares) / (reach**2 - (reach - HANDOVER) ** 2)
    return core / (2 * np.pi) / (squares + core**2) ** 1.5, np.clip(inside, 0, 1)


def halo_share(sigma: float, reach: int) -> float:
    """Return the share of a wing that lies beyond the window."""
    return WING_CORE * sigma / math.hypot(reach - HANDOVER / 2, WING_CORE * sigma)

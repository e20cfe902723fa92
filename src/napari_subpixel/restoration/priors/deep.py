"""Priors for a stack. Each costs the length of a voxel's differences along all three axes."""

from dataclasses import dataclass

import numpy as np

from ..._kernels import in_strips, kernel
from .base import Prior


@dataclass
class Solid(Prior):
    """Total variation, for filled bodies such as nuclei. A surface costs its area."""

    #: The weight of each voxel.
    local: np.ndarray | None = None

    #: Differences under so many typical ones cost their square, so that slopes get no steps.
    corner = 8.0

    def _local(self, differences: np.ndarray) -> np.ndarray:
        if self.local is None:
            self.local = np.ones(differences.shape[1:], np.float32)
        return self.local

    def value(self, gradient: np.ndarray) -> float:
        length, corner = np.sqrt(np.square(gradient).sum(0)), self.corner * self.edge_scale
        rounded = np.minimum(length, corner)
        cost = length - rounded + np.square(rounded) / (2 * corner or 1)
        return float((self._local(gradient) * cost).sum(dtype=float))

    def prox(self, point: np.ndarray, step: float, out: np.ndarray) -> None:
        flat = (
            point.reshape(len(point), -1),
            self._local(point).ravel(),
            out.reshape(len(out), -1),
        )
        in_strips(
            _shrink_evenly,
            point[0].size,
            point.size,
            *flat,
            np.float32(step),
            np.float32(self.corner * self.edge_scale),
        )


@dataclass
class DeepFibres(Solid):
    """The Hessian's norm, for fibres, spots and membranes.

    Bright places cost less, as in Richardson-Lucy.
    """

    #: The level of no light, and the typical light above it.
    haze: np.ndarray | float = 0.0
    brightness: float = 1.0

    order = 2
    corner = 0.0
    settles_after = 25
    _UPDATE_EVERY = 6

    def learns_at(self, iteration: int) -> bool:
        return 0 < iteration < self.settles_after and not iteration % self._UPDATE_EVERY

    def adapt(self, gradient: np.ndarray, images: np.ndarray) -> None:
        self.local = 2.0 / (np.maximum(images - self.haze, 0) / self.brightness + 1.0)


#: By the names that they have for planes.
DEEP_PRIORS: dict[str, type[Solid]] = {"tv": Solid, "fibres": DeepFibres}


@kernel
def _shrink_evenly(
    point: np.ndarray,
    local: np.ndarray,
    out: np.ndarray,
    step: float,
    corner: float,
    start: int,
    stop: int,
) -> None:
    share = np.empty(1024, np.float32)
    for at in range(start, stop, 1024):
        count, weights = min(1024, stop - at), local[at:]
        for j in range(count):
            share[j] = 1e-30
        for k in range(len(point)):
            source = point[k, at:]
            for j in range(count):
                share[j] += source[j] * source[j]
        for j in range(count):
            pull = step * weights[j]
            share[j] = np.float32(1) - pull / max(np.sqrt(share[j]), corner + pull)
        for k in range(len(point)):
            source, target = point[k, at:], out[k, at:]
            for j in range(count):
                target[j] = source[j] * share[j]

"""The passes of `bounded` over a prior's differences K: of either order, in planes or in depth.

Each kind gives Kx (`of`), writes Kᵀ(2t − q) (`aim`), and moves q by Kx − t (`advance`).
"""

from dataclasses import dataclass

import numpy as np

from ..._kernels import in_strips
from .. import curvature, differences

RELAXATION = np.float32(1.8)
_ONE = np.float32(1)


@dataclass(frozen=True)
class Slopes:
    """For a prior on the gradient."""

    periodic: bool

    def of(self, images: np.ndarray) -> np.ndarray:
        return differences.gradient_of(images, self.periodic)

    def aim(self, point: np.ndarray, split: np.ndarray, out: np.ndarray) -> None:
        in_strips(differences.adjoint_of_target, out.shape[1], out.size, point, split, _ONE, out)

    def advance(self, images: np.ndarray, point: np.ndarray, split: np.ndarray) -> None:
        arguments = (images, point, split, RELAXATION, _ONE, self.periodic)
        in_strips(differences.advance, images.shape[1], images.size, *arguments)


@dataclass(frozen=True)
class Curvatures:
    """For a prior on the Hessian."""

    periodic: bool

    def of(self, images: np.ndarray) -> np.ndarray:
        return curvature.curvature_of(images, self.periodic)

    def aim(self, point: np.ndarray, split: np.ndarray, out: np.ndarray) -> None:
        arguments = (point, split, self.periodic, out)
        in_strips(curvature.adjoint_of_target, out.shape[1], out.size, *arguments)

    def advance(self, images: np.ndarray, point: np.ndarray, split: np.ndarray) -> None:
        arguments = (images, point, split, RELAXATION, self.periodic)
        in_strips(curvature.advance, images.shape[1], images.size, *arguments)


@dataclass(frozen=True)
class ThroughStack:
    """Those of a plane, and the components that reach along z.

    The mixed curvatures never wrap along y and x, which matters only at the far edge of a margin.
    """

    in_plane: Slopes | Curvatures
    #: A fine pixel's side over the step between planes.
    closeness: np.float32

    def of(self, images: np.ndarray) -> np.ndarray:
        components = 3 if isinstance(self.in_plane, Slopes) else 6
        point, zero = (np.zeros((components, *images.shape), np.float32) for _ in range(2))
        self.advance(images / RELAXATION, point, zero)
        return point

    def aim(self, point: np.ndarray, split: np.ndarray, out: np.ndarray) -> None:
        self.in_plane.aim(point, split, out)
        kernels = differences if isinstance(self.in_plane, Slopes) else curvature
        arguments = (point, split, self.closeness, out)
        in_strips(kernels.adjoint_in_depth, len(out), out.size, *arguments)

    def advance(self, images: np.ndarray, point: np.ndarray, split: np.ndarray) -> None:
        self.in_plane.advance(images, point, split)
        kernels = differences if isinstance(self.in_plane, Slopes) else curvature
        arguments = (images, point, split, RELAXATION, self.closeness)
        in_strips(kernels.advance_in_depth, len(images), images.size, *arguments)

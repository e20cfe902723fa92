"""Where a layer lies in the world, and where a finer one has to lie to cover it exactly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag


@dataclass(frozen=True, eq=False)
class Placement:
    """Index i lies at affine(rotate · shear · scale · i + translate), as in napari."""

    scale: np.ndarray
    translate: np.ndarray
    rotate: np.ndarray
    shear: np.ndarray
    affine: np.ndarray
    units: tuple[Any, ...]
    axis_labels: tuple[str, ...]

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Placement":
        """Read it from a layer's keyword arguments."""
        scale = np.array(options["scale"], float)
        shear = np.eye(len(scale))
        if np.ndim(options["shear"]) == 2:
            shear[...] = options["shear"]
        else:
            shear[np.triu_indices(len(scale), 1)] = options["shear"]
        translate, rotate, affine = (
            np.array(options[k], float) for k in ("translate", "rotate", "affine")
        )
        units, labels = tuple(options["units"]), tuple(options["axis_labels"])
        return cls(scale, translate, rotate, shear, affine, units, labels)

    @property
    def ndim(self) -> int:
        return len(self.scale)

    def _linear(self) -> np.ndarray:
        return self.rotate @ self.shear * self.scale

    def in_world(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix and the offset that take an index to the world."""
        outer, offset = self.affine[:-1, :-1], self.affine[:-1, -1]
        return outer @ self._linear(), outer @ self.translate + offset

    def finer(self, zooms: Sequence[float], start: Any = 0) -> "Placement":
        """Return the placement of a grid so many times finer, over the pixels from `start`."""
        steps = 1 / np.array(zooms[: self.ndim], float)
        first = np.broadcast_to(start, len(zooms))[: self.ndim] + (steps - 1) / 2
        return replace(
            self, scale=self.scale * steps, translate=self.translate + self._linear() @ first
        )

    def only(self, axes: Sequence[int]) -> "Placement":
        """Return the placement of a layer that has just these axes."""
        axes, with_offset = list(axes), [*axes, self.ndim]
        return Placement(
            self.scale[axes],
            self.translate[axes],
            self.rotate[np.ix_(axes, axes)],
            self.shear[np.ix_(axes, axes)],
            self.affine[np.ix_(with_offset, with_offset)],
            tuple(self.units[axis] for axis in axes),
            tuple(self.axis_labels[axis] for axis in axes),
        )

    def options(self) -> dict[str, Any]:
        """Return it as a layer's keyword arguments."""
        return vars(self) | {"shear": self.shear[np.triu_indices(self.ndim, 1)]}

    def with_depth(self, step: float, origin: float = 0.0) -> "Placement":
        """Return this placement of (y, x) with an axis z before them. Lengths are in its pixels."""
        pixel = np.sqrt(abs(np.linalg.det(self.in_world()[0])))
        return Placement(
            np.r_[step * pixel, self.scale],
            np.r_[origin * pixel, self.translate],
            block_diag(1, self.rotate),
            block_diag(1, self.shear),
            block_diag(1, self.affine),
            (self.units[-1], *self.units),
            ("z", *self.axis_labels),
        )

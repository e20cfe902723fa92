"""What a prior is. Differences have shape (component, plane, y, x), for planes of unit range."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np


@dataclass
class Prior(ABC):
    """A penalty on the gradient, or on the curvature.

    `edge_scale` is their typical size in the channel, settled once for all its tiles.
    `blur_width` is the blur's σ in fine pixels, and at least one input pixel.
    """

    isotropic: bool = True
    coupled: bool = False
    edge_scale: float = 1.0
    blur_width: float = field(default=1.0, kw_only=True)

    #: 1 for a penalty on the gradient, and 2 for one on the curvature.
    order: ClassVar[int] = 1
    #: R(cx) = c ** degree · R(x), for small gradients at least.
    degree: ClassVar[float] = 1.0
    #: Convex priors are solved to a tolerance, and the others by raising the penalty.
    convex: ClassVar[bool] = True
    #: Measured ratio of the best weight to the one that dimensions predict from TV's.
    weight_ratio: ClassVar[float] = 1.0
    #: No iteration before this ends a solve: a start can look converged, and `adapt` may act.
    settles_after: ClassVar[int] = 2
    #: How many input pixels away a tile's border still shows, beyond the blur's reach.
    reach: ClassVar[int] = 12

    @abstractmethod
    def value(self, gradient: np.ndarray) -> float:
        """Return R."""

    @abstractmethod
    def prox(self, point: np.ndarray, step: float, out: np.ndarray) -> None:
        """Write the minimiser t of step · R(t) + ½‖t − point‖²."""

    def learns_at(self, iteration: int) -> bool:
        """Tell whether the prior has local parameters to renew at this iteration."""
        return False

    def adapt(self, gradient: np.ndarray, images: np.ndarray) -> None:  # noqa: B027
        """Learn from the current estimate and its differences."""

"""The data term shared by every solver, and the record of a solver's progress."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...optics.acquisition import Acquisition
from ...optics.solve import Solve, assign, solve_for


@dataclass
class Problem:
    """Minimise Σ ‖A x − b‖² / 2λ + R(x) over planes that each have their own A, b and λ."""

    data: np.ndarray
    acquisitions: Sequence[Acquisition]
    weights: np.ndarray
    #: The relative change at each iteration, as solvers advance.
    history: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.factor = self.acquisitions[0].factor
        self.periodic = not self.acquisitions[0].symmetric
        planes, rows, columns = self.data.shape
        self.fine_shape = (planes, rows * self.factor, columns * self.factor)
        self.spectra = [
            solve.transform(plane.copy())
            for solve, plane in zip(self.solves(gradient=True), self.data, strict=True)
        ]

    def solves(self, *, gradient: bool) -> list[Solve]:
        """Return each plane's solve, for splitting on the gradient or on the image."""
        shape, dtype = self.data.shape[1:], self.data.dtype
        return [solve_for(each, shape, dtype, gradient) for each in self.acquisitions]

    def fit(self, solves: list[Solve], images: np.ndarray, penalty: float) -> None:
        """Replace each Lᵀv by the minimiser of the data term plus penalty · ½‖Lx − v‖²."""
        for solve, image, data, weight in zip(
            solves, images, self.spectra, self.weights, strict=True
        ):
            assign(image, solve(image, data, weight * penalty))

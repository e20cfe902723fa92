"""Quick solves of one small block of a stack, with which priors and PSFs are compared."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._steps import Steps, finish, stage
from ..chunks.sampling import SampleBlock
from ..detector.missing import filled
from ..optics.volume import Volume
from ..restoration.haze import Haze
from ..restoration.perturbation import noise_deviations, noise_like
from ..restoration.planes import Restorer, left_out, valid_pixels
from ..restoration.volumes import Area, Block, Deconvolved

_ITERATIONS = 12
#: So many pixels along the block's sides are left out of its misfit.
_RIM = 4


@dataclass(frozen=True)
class Trials:
    """A block, and the model of its detector as arguments of `super_resolve`."""

    restorer: Restorer
    model: dict[str, Any]
    #: Planes from all over the stack, which settle its scales.
    windows: list[np.ndarray]
    #: (z, y, x) with no gap, which of its voxels are valid, and the area that is solved.
    planes: np.ndarray
    valid: np.ndarray
    area: Area
    #: The noise's standard deviation at the mean level.
    typical_noise: float
    #: For each PSF that was tried. It is smooth, and hardly depends on the prior or its weight.
    _hazes: dict[Any, Haze | None] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        restorer: Restorer,
        model: dict[str, Any],
        windows: list[np.ndarray],
        block: SampleBlock,
        typical_noise: float,
    ) -> "Trials":
        """Return the trials of a block, whose bad pixels have no say."""
        plain = replace(restorer, settings=replace(restorer.settings, **model))
        valid = np.isfinite(block.planes) & ~left_out(plain, block.planes)
        planes = np.stack([filled(plane) for plane in np.where(valid, block.planes, np.nan)])
        return cls(restorer, model, windows, planes, valid, block.area, typical_noise)

    def weight(self, strength: float) -> float:
        """Return the weight that so many noise deviations amount to."""
        dark, span = self.model["noise_sigma"], self.model["data_range"]
        return float(strength * dark**2 / self.typical_noise / span)

    def allowing_for(self, misfit: float) -> "Trials":
        """Return the trials with the noise raised by what the PSF leaves unexplained."""
        excess = self.typical_noise * math.sqrt(max(misfit**2 - 1, 0))
        model = self.model | {"noise_sigma": math.hypot(self.model["noise_sigma"], excess)}
        return replace(self, model=model, typical_noise=math.hypot(self.typical_noise, excess))

    def solver(self, prior: str, strength: float) -> Restorer:
        """Return a calibrated restorer of factor 1."""
        stated: dict[str, Any] = {"prior": prior, "weight": self.weight(strength)}
        stated |= {"weight_scale": 1.0, "factor": 1, "max_num_iter": _ITERATIONS}
        settings = replace(self.restorer.settings, **self.model | stated)
        solver = replace(self.restorer, settings=settings)
        calibrations = finish(solver.calibrate(valid_pixels(solver, self.windows)))
        return replace(solver, calibrations=calibrations)

    def noise(self, solver: Restorer) -> np.ndarray:
        """Return noise such as another exposure of the area would have."""
        return noise_like(solver.settings, self.planes[:, *self.area], seed=0)

    def solve(self, solver: Restorer, volume: Volume, noise: Any = 0.0) -> Steps[Deconvolved]:
        """Solve the area with this PSF, and with this noise added. All is in the image's units."""
        found, settings = solver.calibrations[0], solver.settings
        scale = found.data_range or 1.0
        block = Block(solver.pixels(self.planes, found, self.valid), self.area, volume, found)
        key = id(volume.optics) if isinstance(volume.optics, np.ndarray) else volume.optics
        if key not in self._hazes:
            self._hazes[key] = yield from stage(block.haze(settings.prior), 0, 0)
        solved = yield from stage(block.solve(settings, self._hazes[key], [], noise / scale), 0, 0)
        return Deconvolved(
            *(x.astype(float) * scale + found.offset for x in (solved.fine, solved.fitted))
        )

    def misfit(self, solver: Restorer, solved: Deconvolved) -> float:
        """Return the residual in noise deviations."""
        data = self.planes[:, *self.area]
        deviations = (data - solved.fitted) / noise_deviations(solver.settings, data)
        counted = self.valid[:, *self.area] & (data != solver.settings.saturation)
        if min(data.shape[1:]) >= 4 * _RIM:
            inner = np.s_[:, _RIM:-_RIM, _RIM:-_RIM]
            deviations, counted = deviations[inner], counted[inner]
        return float(np.sqrt(np.square(deviations[counted]).sum() / max(counted.sum(), 1)))

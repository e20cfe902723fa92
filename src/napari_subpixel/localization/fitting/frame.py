"""Locate the molecules of one frame, in units whose variance is their mean."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..._kernels.smoothing import smoothed
from ..psf.model import SpotModel
from . import fit, stages
from .background import SPACING, background_at
from .cel0 import solve_on_grid, without_satellites
from .fit import SPLIT, Brightness, uncertainties
from .moves import gather
from .quality import CHI_SQUARE as _CHI_SQUARE
from .quality import HIDDEN_PAIR, qualities
from .quality import WIDENING as _WIDENING
from .search import dictionary_of
from .spots import PHOTONS, SHAPE, X, Y, living
from .static import scaled_to


@dataclass(frozen=True)
class _Schedule:
    """How much work each part of a frame's fit gets."""

    #: Rounds of plain ℓ1 and of reweighted ℓ1 on the grid, and the sweeps in each round.
    plain: int
    reweighted: int
    sweeps: int
    #: How often, at most, spots come and go off the grid; and how often they then settle.
    refines: int = 1
    settles: int = 1


_ONE_SHAPE = _Schedule(plain=3, reweighted=2, sweeps=2)
#: Nodes of a fixed shape would gather around a spot of another, so most are added during the fit.
_MANY_SHAPES = _Schedule(plain=0, reweighted=1, sweeps=3)
#: Spots in depth are wide, and trade light with the background and with each other.
_IN_DEPTH = _Schedule(plain=2, reweighted=3, sweeps=4, refines=2, settles=2)
#: For a result that stays on the grid.
_GRID_ONLY = _Schedule(plain=60, reweighted=40, sweeps=6)
#: The distance between the background's knots for spots in depth, in their widths.
_DEEP_SPACING = 18
#: A second spot beside another has fewer places to arise by chance than a spot alone has.
#: Its price is this share of the squared threshold.
_PRICE = 0.7
#: With a brightness prior the price is −2 log odds, plus the χ² that it gains by fitting noise.
_OVERFIT = 2.0
#: The model's errors in neighbouring pixels go together, so that they can pass for a molecule.
#: While spots come and go they count so many times; and so many times more on the grid.
_ERROR_INFLATION = 3.0
_GRID_ERROR = 1.5
#: How often spots come and go in one refinement.
_ROUNDS = 2
#: The further columns of a frame's table.
PLACE_ERROR, PHOTONS_ERROR, SHAPE_ERROR = (
    SPLIT + 1 + k for k in (fit.PLACE_ERROR, fit.PHOTONS_ERROR, fit.SHAPE_ERROR)
)
CHI_SQUARE, WIDENING = (SHAPE_ERROR + 1 + k for k in (_CHI_SQUARE, _WIDENING))
BACKGROUND = -1


@dataclass(frozen=True)
class Method:
    """What a frame's fit needs to know of its movie."""

    spot: SpotModel
    threshold: float = 4.0
    factor: int = 4
    penalty: str = "cel0"
    refine: bool = True
    brightness: Brightness = field(default_factory=Brightness)
    #: Whether a peak may be taken for several molecules. Not before their shape is known.
    separate: bool = True
    #: A threshold that a spot must pass on its own, though it does not raise the price of a pair.
    lone_threshold: float = 0.0
    #: What the price of a second molecule is multiplied by.
    pair_scale: float = 1.0


class FrameFit:
    """`spots` holds rows (y, x, shape, photons, split) once `run` has ended.

    `state` says which pixels are valid. `shift` is a known part of the background, which stands
    for a pixel's own read noise. `static` is the structure that the background has in all frames.
    """

    def __init__(
        self,
        image: np.ndarray,
        state: np.ndarray,
        method: Method,
        shift: np.ndarray | float = 0,
        static: np.ndarray | None = None,
    ) -> None:
        self.method, self.state, model = method, state, method.spot
        self.image = image + np.float32(shift) if np.ndim(shift) else image
        self._smoothed = smoothed(image, 0.66)
        self.static = scaled_to(self._smoothed, static)
        spacing = SPACING if model.depths is None else _DEEP_SPACING
        self.background = background_at(self.static.copy(), spacing * model.sigma)
        self._frame = stages.frame_of(self.image, state, self.background, model)
        self.canvas = canvas = self._frame.canvas
        self.residual, self.weight = canvas.view(canvas.residual), canvas.view(canvas.weight)
        self._dictionary = dictionary_of(model, method.factor, canvas)
        error = _GRID_ERROR * _ERROR_INFLATION * model.error
        stages.start(self._frame, image, self._smoothed, error)
        self.spots = self._halos = np.empty((0, SPLIT + 1))

    def run(self, seeds: np.ndarray) -> "FrameFit":
        """Solve on the grid, and then refine. Seeds are (y, x, height) of saturated spots."""
        self.spots = self._on_grid(self._seeded(seeds))
        if self.method.refine:
            self._refine()
        return self

    @property
    def _threshold(self) -> float:
        return float(max(self.method.threshold, self.method.lone_threshold))

    @property
    def _schedule(self) -> _Schedule:
        if self.method.spot.depths is not None:
            return _IN_DEPTH
        return _MANY_SHAPES if self.canvas.shapes > 1 else _ONE_SHAPE

    def _seeded(self, seeds: np.ndarray) -> np.ndarray:
        """Take the light of saturated spots out of the residual, and return their rows."""
        model = self.method.spot
        spots = np.zeros((len(seeds), SPLIT + 1))
        spots[:, [Y, X, PHOTONS]] = seeds / [1, 1, model.peak]
        spots[:, SHAPE] = model.usual
        if len(spots):
            stages.seed(self._frame, spots, _ERROR_INFLATION * model.error)
        return spots

    def _on_grid(self, seeded: np.ndarray) -> np.ndarray:
        """Return the spots that CEL0 finds, by reweighted ℓ1 on the fine grid, and the seeded."""
        method, canvas = self.method, self.canvas
        schedule = self._schedule if method.refine else _GRID_ONLY
        plain, reweighted = schedule.plain, schedule.reweighted
        if method.penalty == "l1":
            plain, reweighted = plain + reweighted, 0
        rounds = (plain, reweighted, schedule.sweeps)
        nodes = solve_on_grid(canvas, self.background, self._dictionary, self._threshold, rounds)
        if not method.refine and method.penalty == "cel0":
            nodes = without_satellites(canvas, nodes, self._threshold)
        spots = gather(canvas, nodes, 0.6 * method.spot.sigma if method.refine else 0.0)
        return living(np.vstack([spots, seeded])) if len(seeded) else spots

    def _refine(self) -> None:
        """Fit the spots off the grid. Add, split, merge or drop one where that pays its price."""
        method, prior = self.method, self.method.brightness
        error = _ERROR_INFLATION * method.spot.error
        if method.separate:
            for told, price in self._prices():
                for _ in range(self._schedule.refines):
                    count = len(self.spots)
                    self._separate(error, told, price)
                    if len(self.spots) == count:
                        break
        else:
            self._move([stages.DROP_LOBES] * 2 * _ROUNDS, error, prior)
        self._move([stages.STAY] * self._schedule.settles, method.spot.error, prior)

    def _separate(self, error: float, prior: Brightness, price: float) -> None:
        """Split spots and thin them out. Where shapes vary, also add what the grid missed."""
        if self.canvas.shapes == 1:
            self._move([stages.SPLIT_UP, stages.THIN_OUT] * _ROUNDS, error, prior, price)
            return
        for _ in range(_ROUNDS):
            self._move([stages.SPLIT_UP], error, prior, price)
            self.spots = stages.with_missed(
                self.canvas, self._dictionary, self._threshold, self.spots
            )
            self._move([stages.THIN_OUT], error, prior, price)

    def _move(self, moves: list[int], error: float, prior: Brightness, price: float = 0.0) -> None:
        """Let the spots settle before each move."""
        rules = (float(error), self._threshold, price, prior)
        self.spots, self._halos = stages.refine(
            self._frame, self.spots, self._halos, np.array(moves), *rules
        )

    def _prices(self) -> list[tuple[Brightness, float]]:
        """Return the χ² that a second molecule must gain: with no prior, and then with any."""
        method, prior = self.method, self.method.brightness
        usual = _PRICE * float(method.threshold) ** 2
        prices = [(Brightness(), method.pair_scale * usual)]
        if prior.odds:
            prices.append((prior, method.pair_scale * (_OVERFIT - 2 * math.log(prior.odds))))
        return prices

    def table(self) -> np.ndarray:
        """Return the rows of the spots within the frame, with the further columns."""
        spots, (height, width) = self.spots, self.image.shape
        bounds = uncertainties(self.canvas, spots, self.method.brightness)
        rows = np.clip(np.rint(spots[:, Y]), 0, height - 1).astype(int)
        columns = np.clip(np.rint(spots[:, X]), 0, width - 1).astype(int)
        inside = (np.abs(spots[:, Y] - rows) < 0.75) & (np.abs(spots[:, X] - columns) < 0.75)
        quality = qualities(self.canvas, spots, self.image, self.method.spot.peak)
        bounds[:, fit.PLACE_ERROR] = np.hypot(bounds[:, fit.PLACE_ERROR], quality[:, HIDDEN_PAIR])
        table = np.column_stack([spots, bounds, quality, self.background.level[rows, columns]])
        return table[inside & (spots[:, PHOTONS] > 0)]

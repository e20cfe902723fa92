"""Locate the molecules of one frame, in units whose variance is their mean.

Each stage is one kernel, because threads that often return to Python wait for each other.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._kernels import nested
from ..._kernels.smoothing import smoothed
from ..camera import SATURATED, VALID
from ..psf.model import SpotModel
from . import fit
from .background import SPACING, Background, background_at, take_up
from .canvas import Canvas, add_variance, blank_canvas, paint, row_of
from .cel0 import solve_on_grid, without_satellites
from .fit import SPLIT, Brightness, relax, uncertainties
from .halo import paint_halos
from .moves import drop_outshone, gather, remove_spots, split_spots
from .quality import CHI_SQUARE as _CHI_SQUARE
from .quality import HIDDEN_PAIR, qualities
from .quality import WIDENING as _WIDENING
from .search import Dictionary, dictionary_of, with_violators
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
_LEAST_VARIANCE = np.float32(0.3)
#: The model's errors in neighbouring pixels go together, so that they can pass for a molecule.
#: While spots come and go they count so many times; and so many times more on the grid.
_ERROR_INFLATION = 3.0
_GRID_ERROR = 1.5
#: A wing is so many times less sure than a core, for each pixel of σ over which its errors add up.
_WING_ERROR = 50.0
_SWEEPS = 4
_ROUNDS = 2
_FLOOR_ROUNDS = 5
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


class _Frame(NamedTuple):
    """What the kernels share. The image includes each pixel's own read noise."""

    canvas: Canvas
    background: Background
    dictionary: Dictionary
    image: np.ndarray
    state: np.ndarray
    wing: float
    #: The spot's highest pixel for one photon, and the photons beyond which it is trusted less.
    peak: float
    bright: float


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
        self.canvas = canvas = blank_canvas(image.shape, model)
        self.residual, self.weight = canvas.view(canvas.residual), canvas.view(canvas.weight)
        self.image = image + np.float32(shift) if np.ndim(shift) else image
        self._smoothed = smoothed(image, 0.66)
        self.static = scaled_to(self._smoothed, static)
        spacing = SPACING if model.depths is None else _DEEP_SPACING
        self.background = background_at(self.static.copy(), spacing * model.sigma)
        dictionary = dictionary_of(model, method.factor, canvas)
        scales = (float(model.wing), model.peak, float(model.bright))
        self._frame = _Frame(canvas, self.background, dictionary, self.image, state, *scales)
        _start(self._frame, image, self._smoothed, _GRID_ERROR * _ERROR_INFLATION * model.error)
        self.spots = np.empty((0, SPLIT + 1))

    def run(self, seeds: np.ndarray) -> "FrameFit":
        """Solve on the grid, and then refine. Seeds are (y, x, height) of saturated spots."""
        spots = self._on_grid(self._seeded(seeds))
        self.spots = self._refined(spots) if self.method.refine else spots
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
            _seed(self._frame, spots, _ERROR_INFLATION * model.error)
        return spots

    def _on_grid(self, seeded: np.ndarray) -> np.ndarray:
        """Return the spots that CEL0 finds, by reweighted ℓ1 on the fine grid, and the seeded."""
        method, canvas = self.method, self.canvas
        schedule = self._schedule if method.refine else _GRID_ONLY
        plain, reweighted = schedule.plain, schedule.reweighted
        if method.penalty == "l1":
            plain, reweighted = plain + reweighted, 0
        rounds = (plain, reweighted, schedule.sweeps)
        dictionary = self._frame.dictionary
        nodes = solve_on_grid(canvas, self.background, dictionary, self._threshold, rounds)
        if not method.refine and method.penalty == "cel0":
            nodes = without_satellites(canvas, nodes, self._threshold)
        spots = gather(canvas, nodes, 0.6 * method.spot.sigma if method.refine else 0.0)
        return living(np.vstack([spots, seeded])) if len(seeded) else spots

    def _refined(self, spots: np.ndarray) -> np.ndarray:
        """Fit the spots off the grid. Add, split, merge or drop one where that pays its price."""
        method, frame, prior = self.method, self._frame, self.method.brightness
        error, halos = _ERROR_INFLATION * method.spot.error, np.empty((0, SPLIT + 1))
        if method.separate:
            for told, price in self._prices():
                for _ in range(self._schedule.refines):
                    count = len(spots)
                    spots, halos = _refine(frame, spots, halos, error, self._threshold, price, told)
                    if len(spots) == count:
                        break
        else:
            for _ in range(2 * _ROUNDS):
                spots, halos = _settle(frame, spots, halos, error, prior)
                spots = drop_outshone(self.canvas, spots)
        for _ in range(self._schedule.settles):
            spots, halos = _settle(frame, spots, halos, float(method.spot.error), prior)
        return spots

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


@nested
def _start(frame: _Frame, image: np.ndarray, smooth: np.ndarray, error: float) -> None:
    """Guess at the background, discounting bright pixels, and weigh pixels by their own light."""
    canvas, background, zero = frame.canvas, frame.background, np.float32(0)
    for round_ in range(_FLOOR_ROUNDS + 1):
        last = round_ == _FLOOR_ROUNDS or background.moved[0] < 0.3
        for i in range(canvas.height):
            residual, weight = row_of(canvas, canvas.residual, i), row_of(canvas, canvas.weight, i)
            level, light, state, seen, shifted = (
                background.level[i],
                smooth[i],
                frame.state[i],
                image[i],
                frame.image[i],
            )
            if last:
                for j in range(canvas.width):
                    above = max(light[j] - level[j], zero)
                    variance = (
                        level[j] + above + shifted[j] - seen[j] + (np.float32(error) * above) ** 2
                    )
                    weight[j] = np.float32(state[j] == VALID) / max(variance, _LEAST_VARIANCE)
                for j in range(canvas.width):
                    residual[j] = seen[j] - level[j]
                continue
            for j in range(canvas.width):
                residual[j] = light[j] - level[j]
                above = max(residual[j] + residual[j], zero)
                weight[j] = np.float32(state[j] == VALID) / (
                    max(level[j], np.float32(1)) + above * above
                )
        if last:
            break
        take_up(canvas, background)
    background.moved[0] = np.inf


@nested
def _add_model_variance(frame: _Frame, spots: np.ndarray, error: float) -> None:
    """Add the model's own error to the variance."""
    for spot in spots:
        photons = spot[PHOTONS]
        size = photons * min(error * max(photons / frame.bright, 1) ** 0.4, max(error, 0.15))
        add_variance(frame.canvas, spot[Y], spot[X], spot[SHAPE], size**2 * frame.peak)
    paint_halos(
        frame.canvas,
        spots,
        frame.wing * frame.canvas.sigma * min(error * _WING_ERROR, 1.5),
        np.bool_(True),
    )


@nested
def _seed(frame: _Frame, spots: np.ndarray, error: float) -> None:
    """Fit saturated spots to their flanks, which CEL0 would take for a ring of molecules."""
    for spot in spots:
        paint(frame.canvas, spot[Y], spot[X], spot[SHAPE], spot[PHOTONS])
    relax(frame.canvas, spots, Brightness(1.0, np.inf, 0.0), np.int64(2 * _SWEEPS))
    _add_model_variance(frame, spots, error)


@nested
def _settle(
    frame: _Frame, spots: np.ndarray, halos: np.ndarray, error: float, prior: Brightness
) -> tuple[np.ndarray, np.ndarray]:
    """Renew the halos, the background, the weights and the spots. Return spots and halos."""
    canvas = frame.canvas
    paint_halos(canvas, halos, -frame.wing, np.bool_(False))
    halos = living(spots)
    paint_halos(canvas, halos, frame.wing, np.bool_(False))
    take_up(canvas, frame.background)
    for i in range(canvas.height):
        residual, weight = row_of(canvas, canvas.residual, i), row_of(canvas, canvas.weight, i)
        image, state = frame.image[i], frame.state[i]
        for j in range(canvas.width):
            counts = (state[j] == VALID) | ((state[j] == SATURATED) & (residual[j] > 0))
            weight[j] = np.float32(counts) / max(image[j] - residual[j], _LEAST_VARIANCE)
    _add_model_variance(frame, spots, error)
    relax(canvas, spots, prior, np.int64(_SWEEPS))
    return living(spots), halos


@nested
def _refine(
    frame: _Frame,
    spots: np.ndarray,
    halos: np.ndarray,
    error: float,
    threshold: float,
    price: float,
    prior: Brightness,
) -> tuple[np.ndarray, np.ndarray]:
    """Alternate the joint fit with moves that change the number of spots."""
    canvas = frame.canvas
    for _ in range(_ROUNDS):
        spots, halos = _settle(frame, spots, halos, error, prior)
        spots = split_spots(canvas, spots, price, prior)
        if canvas.shapes > 1:
            count = len(spots)
            relax(canvas, spots, prior, np.int64(_SWEEPS))
            spots = with_violators(canvas, frame.dictionary, threshold, spots)
            for spot in spots[count:]:
                paint(canvas, spot[Y], spot[X], spot[SHAPE], spot[PHOTONS])
                spot[SPLIT] = 0
        spots, halos = _settle(frame, spots, halos, error, prior)
        spots = remove_spots(canvas, spots, threshold, price, prior)
    return spots, halos

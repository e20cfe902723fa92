"""Locate the molecules of one frame, in units whose variance is their mean.

Each stage is one kernel, because threads that often return to Python wait for each other.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._kernels import nested
from ..._kernels.smoothing import smoothed
from ..camera import SATURATED, SOUND
from ..psf.model import SpotModel
from . import fit
from .background import SPACING, Background, background_at, take_up
from .canvas import Canvas, blank_canvas, doubt, paint, row_of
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

#: Rounds of plain ℓ1, of reweighted ℓ1, and sweeps in each: for a start that will be refined, with
#: one shape and with many, and for a result that stays on the grid. Nodes of a fixed shape would
#: gather around a spot of another, so with many shapes the later ones are added during the fit.
_QUICK, _SHAPED, _THOROUGH = (3, 2, 2), (0, 1, 3), (60, 40, 6)
#: For spots in depth, which are wide and trade light with the background and with each other: those
#: rounds, how many times they are refined and settled, and the background's knots in their widths.
_DEEP, _DEEP_REFINES, _DEEP_SETTLES, _DEEP_SPACING = (2, 3, 4), 2, 2, 18
#: A second spot beside another has fewer places to arise by chance than a spot alone has.
#: Its price is this share of the squared threshold.
_PRICE = 0.7
#: With a brightness prior the price is −2 log odds, plus the χ² that it gains by fitting noise.
_OVERFIT = 2.0
_LEAST_VARIANCE = np.float32(0.3)
#: The model's errors in neighbouring pixels go together, so that they can pass for a molecule.
#: While spots come and go they count so many times; and so many times more on the grid.
_WARINESS, _GRID_ERROR = 3.0, 1.5
#: A wing is so many times less sure than a core, for each pixel of σ over which its errors add up.
_WING_ERROR = 50.0
_SWEEPS, _ROUNDS, _FLOOR_ROUNDS = 4, 2, 5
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
    alone: float = 0.0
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

    `state` says which pixels are sound. `shift` is a known part of the background, which stands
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
        self._calm = smoothed(image, 0.66)
        self.static = scaled_to(self._calm, static)
        spacing = SPACING if model.depths is None else _DEEP_SPACING
        self.background = background_at(self.static.copy(), spacing * model.sigma)
        dictionary = dictionary_of(model, method.factor, canvas)
        scales = (float(model.wing), model.peak, float(model.bright))
        self._frame = _Frame(canvas, self.background, dictionary, self.image, state, *scales)
        _start(self._frame, image, self._calm, _GRID_ERROR * _WARINESS * model.error)
        self.spots = np.empty((0, SPLIT + 1))

    def run(self, seeds: np.ndarray) -> "FrameFit":
        """Solve on the grid, and then refine. Seeds are (y, x, height) of saturated spots."""
        method, frame, threshold = (
            self.method,
            self._frame,
            float(max(self.method.threshold, self.method.alone)),
        )
        model, canvas, shaped = method.spot, self.canvas, self.canvas.shapes > 1
        wary, known = _WARINESS * model.error, np.zeros((len(seeds), SPLIT + 1))
        known[:, [Y, X, PHOTONS]], known[:, SHAPE] = seeds / [1, 1, model.peak], model.usual
        if len(known):
            _seed(frame, known, wary)
        deep = model.depths is not None
        start = _DEEP if deep else _SHAPED if shaped else _QUICK
        plain, reweighted, sweeps = start if method.refine else _THOROUGH
        if method.penalty == "l1":
            plain, reweighted = plain + reweighted, 0
        rounds = (plain, reweighted, sweeps)
        nodes = solve_on_grid(canvas, self.background, frame.dictionary, threshold, rounds)
        if not method.refine and method.penalty == "cel0":
            nodes = without_satellites(canvas, nodes, threshold)
        spots = gather(canvas, nodes, 0.6 * model.sigma if method.refine else 0.0)
        spots = living(np.vstack([spots, known])) if len(known) else spots
        if method.refine:
            prior, halos = method.brightness, np.empty((0, SPLIT + 1))
            usual = _PRICE * float(method.threshold) ** 2
            stages = [(Brightness(), method.pair_scale * usual)]
            if prior.odds:
                stages.append((prior, method.pair_scale * (_OVERFIT - 2 * math.log(prior.odds))))
            for _ in range(0 if method.separate else 2 * _ROUNDS):
                spots, halos = _settle(frame, spots, halos, wary, prior)
                spots = drop_outshone(canvas, spots)
            for told, price in stages * method.separate:
                for _ in range(_DEEP_REFINES if deep else 1):
                    count = len(spots)
                    spots, halos = _refine(frame, spots, halos, wary, threshold, price, told)
                    if len(spots) == count:
                        break
            for _ in range(_DEEP_SETTLES if deep else 1):
                spots, halos = _settle(frame, spots, halos, float(model.error), prior)
        self.spots = spots
        return self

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
def _start(frame: _Frame, image: np.ndarray, calm: np.ndarray, error: float) -> None:
    """Guess at the background, discounting bright pixels, and weigh pixels by their own light."""
    canvas, background, zero = frame.canvas, frame.background, np.float32(0)
    for round_ in range(_FLOOR_ROUNDS + 1):
        last = round_ == _FLOOR_ROUNDS or background.moved[0] < 0.3
        for i in range(canvas.height):
            residual, weight = row_of(canvas, canvas.residual, i), row_of(canvas, canvas.weight, i)
            level, light, state, seen, shifted = (
                background.level[i],
                calm[i],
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
                    weight[j] = np.float32(state[j] == SOUND) / max(variance, _LEAST_VARIANCE)
                for j in range(canvas.width):
                    residual[j] = seen[j] - level[j]
                continue
            for j in range(canvas.width):
                residual[j] = light[j] - level[j]
                above = max(residual[j] + residual[j], zero)
                weight[j] = np.float32(state[j] == SOUND) / (
                    max(level[j], np.float32(1)) + above * above
                )
        if last:
            break
        take_up(canvas, background)
    background.moved[0] = np.inf


@nested
def _doubt(frame: _Frame, spots: np.ndarray, error: float) -> None:
    """Add the model's own error to the variance."""
    for spot in spots:
        photons = spot[PHOTONS]
        size = photons * min(error * max(photons / frame.bright, 1) ** 0.4, max(error, 0.15))
        doubt(frame.canvas, spot[Y], spot[X], spot[SHAPE], size**2 * frame.peak)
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
    _doubt(frame, spots, error)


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
            counts = (state[j] == SOUND) | ((state[j] == SATURATED) & (residual[j] > 0))
            weight[j] = np.float32(counts) / max(image[j] - residual[j], _LEAST_VARIANCE)
    _doubt(frame, spots, error)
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

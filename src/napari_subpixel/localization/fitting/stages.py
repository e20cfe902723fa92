"""The stages of a frame's fit.

Each is one kernel, because threads that often return to Python wait for each other.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels import inlined, nested
from ..camera import SATURATED, VALID
from ..psf.model import SpotModel
from .background import Background, take_up
from .canvas import Canvas, add_variance, blank_canvas, paint, row_of
from .fit import SPLIT, Brightness, relax
from .halo import paint_halos
from .moves import drop_outshone, remove_spots, split_spots
from .search import Dictionary, with_violators
from .spots import PHOTONS, SHAPE, X, Y, living

_LEAST_VARIANCE = np.float32(0.3)
#: A wing is so many times less sure than a core, for each pixel of σ over which its errors add up.
_WING_ERROR = 50.0
_SWEEPS = 4
_FLOOR_ROUNDS = 5
#: What may be done to the spots once they have settled.
STAY, SPLIT_UP, THIN_OUT, DROP_LOBES = range(4)


class Frame(NamedTuple):
    """What the kernels share. The image includes each pixel's own read noise."""

    canvas: Canvas
    background: Background
    image: np.ndarray
    state: np.ndarray
    wing: float
    #: The spot's highest pixel for one photon, and the photons beyond which it is trusted less.
    peak: float
    bright: float


def frame_of(
    image: np.ndarray, state: np.ndarray, background: Background, model: SpotModel
) -> Frame:
    """Return a frame that holds no spots yet."""
    scales = (float(model.wing), model.peak, float(model.bright))
    return Frame(blank_canvas(image.shape, model), background, image, state, *scales)


@nested
def start(frame: Frame, image: np.ndarray, smooth: np.ndarray, error: float) -> None:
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
def _add_model_variance(frame: Frame, spots: np.ndarray, error: float) -> None:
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
def seed(frame: Frame, spots: np.ndarray, error: float) -> None:
    """Fit saturated spots to their flanks, which CEL0 would take for a ring of molecules."""
    for spot in spots:
        paint(frame.canvas, spot[Y], spot[X], spot[SHAPE], spot[PHOTONS])
    relax(frame.canvas, spots, Brightness(1.0, np.inf, 0.0), np.int64(2 * _SWEEPS))
    _add_model_variance(frame, spots, error)


@inlined
def _settle(
    frame: Frame, spots: np.ndarray, halos: np.ndarray, error: float, prior: Brightness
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
def refine(
    frame: Frame,
    spots: np.ndarray,
    halos: np.ndarray,
    moves: np.ndarray,
    error: float,
    threshold: float,
    price: float,
    prior: Brightness,
) -> tuple[np.ndarray, np.ndarray]:
    """Alternate the joint fit with moves that change the number of spots."""
    canvas = frame.canvas
    for move in moves:
        spots, halos = _settle(frame, spots, halos, error, prior)
        if move == SPLIT_UP:
            spots = split_spots(canvas, spots, price, prior)
            if canvas.shapes > 1:
                relax(canvas, spots, prior, np.int64(_SWEEPS))
        elif move == THIN_OUT:
            spots = remove_spots(canvas, spots, threshold, price, prior)
        elif move == DROP_LOBES:
            spots = drop_outshone(canvas, spots)
    return spots, halos


@nested
def with_missed(
    canvas: Canvas, dictionary: Dictionary, threshold: float, spots: np.ndarray
) -> np.ndarray:
    """Return the spots, and after them those that the residual still holds."""
    count = len(spots)
    spots = with_violators(canvas, dictionary, threshold, spots)
    for spot in spots[count:]:
        paint(canvas, spot[Y], spot[X], spot[SHAPE], spot[PHOTONS])
        spot[SPLIT] = 0
    return spots

"""ADMM for a real detector: a weight on each pixel, bounds, and a prior of either order.

It minimises Σ p (Ax − b)² / 2λ + R(Kx) over x ≥ floor, where p is each pixel's precision and a
saturated pixel costs only while Ax is below it. Beside t = Kx it splits off z = Ax and y = x, so
that x is still the exact solve of `optics.solve`. Each splitting keeps one point q, as in `admm`.
Where the noise has a spectrum, A and b are both followed by the filter that whitens it.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels import in_strips, kernel
from ..._kernels.smoothing import smoothed
from ..._steps import Steps
from ...detector.missing import enlarged
from ...optics.acquisition import Acquisition
from ...optics.solve import Solve, solve_for
from ...optics.volume import Volume
from ...optics.volume_solve import MirroredSolve, PeriodicSolve, solve_in_depth
from ..priors import Fibres, Prior
from ..priors.deep import DeepFibres
from ..recording import Recording, band_limited, conserve_light, unclipped
from .passes import RELAXATION, Curvatures, Slopes, ThroughStack

#: Enough for the priors that learn. A fixed count also treats every tile alike.
ITERATIONS = 27
# These penalties came nearest to the references in that count.
#: On t, in weights per typical difference.
_ON_PRIOR = 0.33
#: On z, in typical precisions.
_ON_DATA = 0.5
#: On y it is the lesser of two: so many typical precisions, and so many weights.
_ON_BOUND = 0.01
_ON_BOUND_PER_WEIGHT = 100.0
#: What the three are multiplied by for a stack, whose blur passes far less of any detail.
_IN_DEPTH = (0.035, 0.25, 0.02)


@dataclass(frozen=True)
class Pixels:
    """Normalised planes with no gap, which of them are `known`, and which only `at_least` so."""

    data: np.ndarray
    known: np.ndarray
    at_least: np.ndarray
    #: What each pixel's precision is multiplied by, as where several frames were gathered.
    precision: np.ndarray | float = 1.0


def minimize_bounded(
    pixels: Pixels,
    recording: Recording,
    acquisition: Acquisition | Volume,
    prior: Prior,
    weight: float,
    tol: float,
    limit: int,
    history: list[float],
    fitted: np.ndarray | None = None,
    start: np.ndarray | None = None,
) -> Steps[np.ndarray]:
    """Return the fine planes, and add each iteration's relative change in Ax to the history.

    An iteration aims x at its three split copies, solves for it exactly, and then moves each copy:
    t by the prior's proximal map, z towards the data by each pixel's precision, and y onto the
    floor. At the end x is limited to the measured resolution, and given the data's light. Values
    are in units of the data's range.

    The last Ax is left in `fitted`, if that is given. `start` is a guess at x on the data's grid.
    """
    data, factor = pixels.data, acquisition.factor
    weight = max(weight, 1e-9)
    on_prior, on_data, ridge = _penalties(recording, acquisition, prior, weight)
    order, solve = _operators(acquisition, prior, data, ridge)
    floor, haze = recording.floor_and_haze(data, acquisition)
    if isinstance(prior, Fibres | DeepFibres):
        prior.haze, prior.brightness = haze, recording.brightness
    precision = recording.precisions(data) * pixels.known * pixels.precision
    trust = precision / (precision + np.float32(on_data))
    ceiling = np.where(pixels.at_least, data, np.float32(np.inf))

    seen = np.array(unclipped(data, pixels.at_least), np.float32, order="C")
    # The iterations are too few to flatten noise that is much finer than all that is resolved.
    first_guess = enlarged(seen if start is None else start, factor)
    images = smoothed(first_guess, max(0.8, (recording.resolution or 0) / 3) * factor)
    fit, whitened = solve.fit, data
    if isinstance(solve, Solve) and not recording.noise_spectrum.is_white:
        whitening = recording.noise_spectrum.whitening(*solve.frequencies()).astype(np.float32)
        fit, seen = partial(solve.fit, whitening=whitening), solve.filtered(seen, whitening)
        whitened = np.where(pixels.at_least, data, seen)
    point = order.of(images)
    split, bound_point, data_point = point.copy(), images.copy(), seen.copy()
    fitted = np.empty_like(seen) if fitted is None else fitted
    fitted[...], target = seen, seen.copy()
    sides = [each.ravel() for each in (target, data_point, seen, fitted)]
    sides += [np.array(each, np.float32).ravel() for each in (whitened, trust, ceiling)]
    del precision, trust, ceiling, first_guess
    for iteration in range(limit):
        order.aim(point, split, images)
        flat = (images.ravel(), bound_point.ravel(), floor.ravel())
        in_strips(_aim_at_floor, images.size, images.size, *flat, np.float32(ridge))
        fit(images, target, on_prior / on_data)
        order.advance(images, point, split)
        in_strips(_advance_floor, images.size, images.size, *flat, RELAXATION)
        change = sum(in_strips(_advance_data, data.size, data.size, *sides, RELAXATION))
        if prior.learns_at(iteration):
            prior.adapt(split if isinstance(order, ThroughStack) else order.of(images), images)
        prior.prox(point, weight / on_prior, split)
        history.append(float(change / data.size / prior.edge_scale))
        if history[-1] < tol and iteration >= prior.settles_after:
            break
        yield (iteration + 1) / limit
    return _finished(images, floor, pixels, recording, acquisition)


class _Penalties(NamedTuple):
    on_prior: float
    on_data: float
    #: The penalty on the bound, for each fine pixel, over that on the prior.
    ridge: float


def _penalties(
    recording: Recording, acquisition: Acquisition | Volume, prior: Prior, weight: float
) -> _Penalties:
    for_prior, for_data, for_bound = _IN_DEPTH if isinstance(acquisition, Volume) else (1, 1, 1)
    on_prior = for_prior * _ON_PRIOR * weight / prior.edge_scale
    on_data = for_data * _ON_DATA * recording.precision
    on_bound = for_bound * min(_ON_BOUND * recording.precision, _ON_BOUND_PER_WEIGHT * weight)
    return _Penalties(on_prior, on_data, on_bound / acquisition.factor**2 / on_prior)


def _operators(
    acquisition: Acquisition | Volume, prior: Prior, data: np.ndarray, ridge: float
) -> tuple[Slopes | Curvatures | ThroughStack, Solve | MirroredSolve | PeriodicSolve]:
    """Return K, the differences that the prior takes, and the exact solve for x."""
    periodic = not acquisition.symmetric
    in_plane = Curvatures(periodic) if prior.order == 2 else Slopes(periodic)
    if isinstance(acquisition, Volume):
        along_z = np.float32(1 / (acquisition.z_ratio * acquisition.factor))
        solve = solve_in_depth(acquisition, data.shape, prior.order, ridge)
        return ThroughStack(in_plane, along_z), solve
    plain = solve_for(acquisition, data.shape[1:], data.dtype, False)
    return in_plane, plain.penalised(prior.order, ridge)


def _finished(
    images: np.ndarray,
    floor: np.ndarray,
    pixels: Pixels,
    recording: Recording,
    acquisition: Acquisition | Volume,
) -> np.ndarray:
    """Hold x to its floor and to the measured resolution, and give it the data's light."""
    data, factor = pixels.data, acquisition.factor
    np.maximum(images, floor, out=images)
    if recording.resolution:
        images = np.maximum(band_limited(images, recording.resolution * factor), floor)
    if (recording.growth or recording.resolution) and isinstance(acquisition, Acquisition):
        recorded = acquisition.apply(images[0])[None].astype(np.float32)
        conserve_light(images, floor, data, recorded, pixels.known & ~pixels.at_least)
    return images


@kernel
def _aim_at_floor(
    out: np.ndarray, point: np.ndarray, floor: np.ndarray, ridge: float, start: int, stop: int
) -> None:
    """Add ridge · (2y − q), where y is q raised to the floor."""
    out, point, floor = out[start:stop], point[start:stop], floor[start:stop]
    for i in range(len(out)):
        raised = max(point[i], floor[i])
        out[i] += ridge * (raised + raised - point[i])


@kernel
def _advance_floor(
    x: np.ndarray, point: np.ndarray, floor: np.ndarray, relaxation: float, start: int, stop: int
) -> None:
    x, point, floor = x[start:stop], point[start:stop], floor[start:stop]
    for i in range(len(x)):
        point[i] += relaxation * (x[i] - max(point[i], floor[i]))


@kernel
def _advance_data(
    target: np.ndarray,
    point: np.ndarray,
    seen: np.ndarray,
    fitted: np.ndarray,
    data: np.ndarray,
    trust: np.ndarray,
    ceiling: np.ndarray,
    relaxation: float,
    start: int,
    stop: int,
) -> float:
    """Take Ax from `target`, and leave the next 2z − q there. Return how far Ax has moved."""
    change = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        now = target[i]
        q = point[i] + relaxation * (now - seen[i])
        z = q + trust[i] * (data[i] - min(q, ceiling[i]))
        change += abs(now - fitted[i])
        point[i], seen[i], fitted[i], target[i] = q, z, now, z + z - q
    return change

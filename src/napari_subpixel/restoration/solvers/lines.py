"""The ℓ0 gradient by solves along lines, after Storath and Weinmann.

ADMM on x = u₁ = … = u_d, where each copy counts the jumps in one direction only.
"""

import math

import numpy as np
from scipy import ndimage

from ..._kernels import in_strips, kernel
from ..._kernels.lanes import LANES
from ..._steps import Steps
from .admm import share_done
from .potts import line_table, solve_lines
from .problem import Problem

#: Each direction and the cost of a jump along it. With diagonals, a straight edge costs 1 to
#: 1.17 times its length; this share restored curved shapes a little better than the evenest.
_AXES = {(1, 0): 1.0, (0, 1): 1.0}
_COMPASS = {(1, 0): 0.6, (0, 1): 0.6, (1, 1): 0.2, (1, -1): 0.2}
#: A lower start erases blurred detail, and a higher one keeps TV's soft edges as steps.
_FIRST_PENALTY = 1.3
#: The penalty's growth at each iteration, for each direction: slower finds better minima.
_GROWTH = 1.008
#: Edges find their places while the penalty is low, so the growth quickens as a power of it.
#: Along the axes alone, the faster power lost 1.5 dB on a QR code.
_HASTE_OF_AXES, _HASTE_OF_COMPASS = 1.0, 1.5
#: Up to this growth, images scored alike, and it left the energy within 4% of that at 1.25.
_FASTEST = 1.5
#: The copies agree once the penalty has risen about this much, so few iterations take long strides.
_RISE = 400.0
#: The bounds look so many input pixels each way, and allow this share of the range beyond it.
_NEARBY = 6
_OVERSHOOT = 0.1


def _plausible(start: np.ndarray, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return bounds a little beyond the start's nearby extremes.

    A jump costs the same at any height, so without them one wild pixel can stand for a texture.
    """
    size = 2 * _NEARBY * problem.factor + 1
    low, high = (
        f(start, size, axes=(1, 2)) for f in (ndimage.minimum_filter, ndimage.maximum_filter)
    )
    # Regions whose contrast is under about √λ have to stay free to merge.
    margin = _OVERSHOOT * (high - low) + math.sqrt(problem.weights.max())
    return low - margin, high + margin


@kernel
def _clip(
    values: np.ndarray, low: np.ndarray, high: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """Write the values within their bounds, and leave zeros in their place."""
    values, low, high, out = values[start:stop], low[start:stop], high[start:stop], out[start:stop]
    for k in range(len(out)):
        out[k], values[k] = min(max(values[k], low[k]), high[k]), 0


def flatten(
    problem: Problem, images: np.ndarray, isotropic: bool, tol: float, limit: int
) -> Steps[float]:
    """Make the planes nearly flat in place, with shared jumps; return the last penalty."""
    directions, haste = (_COMPASS, _HASTE_OF_COMPASS) if isotropic else (_AXES, _HASTE_OF_AXES)
    planes, *shape = images.shape
    tables = [line_table(tuple(shape), direction) for direction in directions]
    flat, real = images.reshape(planes, -1), images.dtype.type
    multipliers = np.zeros((len(directions), *flat.shape), images.dtype)
    target, solves = np.zeros_like(images), problem.solves(gradient=False)
    low, high = _plausible(images, problem)
    penalty = _FIRST_PENALTY
    for iteration in range(limit):
        pace = len(directions) * min(penalty / _FIRST_PENALTY, _RISE) ** haste
        growth = max(min(_GROWTH**pace, _FASTEST), _RISE ** (1 / limit))
        gap = 0.0
        for d, (cost, (lines, stride)) in enumerate(zip(directions.values(), tables, strict=True)):
            state = (flat, multipliers[d], target.reshape(planes, -1), lines, stride)
            scalars = (2 * cost / penalty, real(1 / growth), real(1 / len(directions)))
            blocks = math.ceil(len(lines) / LANES)
            gap += sum(in_strips(solve_lines, blocks, 4 * flat.size, *state, *scalars))
        penalty = min(penalty * growth, 1e12)
        change = gap / multipliers.size
        problem.history.append(change)
        problem.fit(solves, target, penalty * len(directions))
        in_strips(
            _clip, images.size, images.size, *(each.ravel() for each in (target, low, high, flat))
        )
        if change < tol:
            break
        yield share_done(change, tol, iteration, limit)
    return penalty

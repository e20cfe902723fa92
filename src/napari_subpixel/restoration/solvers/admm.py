"""ADMM on the splitting t = Dx, for any prior with a proximal map.

With the point q = t + u, where u is the scaled multiplier, one iteration is

    x = the exact solve for the target t − u,    q += relaxation · (Dx − t),    t = prox(q).

A relaxation of 1 is plain ADMM. Gao et al.'s symmetric ADMM, which updates u by r before t and
by 1 after it, is the same iteration with a relaxation of 1 + r.
"""

import math

import numpy as np

from ..._kernels import in_strips
from ..._steps import Steps
from ..differences import adjoint_of_target, advance, gradient_of
from ..priors import Prior
from .problem import Problem

RELAXATIONS = {"admm": 1.0, "symmetric_admm": 1.85, "linearized_admm": 1.85}
#: The largest step for which the linearised iteration converges: 1 / ‖D‖².
_LINEAR_STEP = 1 / 8
#: The schedule of steps, in edge scales, that came within 0.2% of TV's least energy soonest.
FIRST_STEP = 16.0
_LAST_STEP = 0.5
_PENALTY_GROWTH = 1.13
_HARDENING = 1.03


class Splitting:
    """The state of the iteration. `step` is the inverse of the penalty."""

    def __init__(
        self,
        problem: Problem,
        step: float,
        solver: str = "symmetric_admm",
        start: np.ndarray | None = None,
    ) -> None:
        self.problem, self.step = problem, step
        self.relaxation = RELAXATIONS[solver]
        self.linearized = solver == "linearized_admm"
        self.solves = problem.solves(gradient=not self.linearized)
        dtype = problem.data.dtype
        if start is None and self.linearized:
            start = problem.data.repeat(problem.factor, 1).repeat(problem.factor, 2)
        if start is None:
            self.images = np.zeros(problem.fine_shape, dtype)
            self.split = np.zeros((2, *problem.fine_shape), dtype)
        else:
            self.images = start.copy()
            self.split = gradient_of(start, problem.periodic)
        self.point = self.split.copy()
        self.carry = 1.0

    def raise_penalty(self, ratio: float, *, keep_multiplier: bool = True) -> None:
        """Multiply the penalty. To keep the multiplier, its scaled form has to shrink."""
        self.step /= ratio
        self.carry = 1 / ratio if keep_multiplier else 1.0

    def aim(self) -> None:
        """Overwrite the images with Dᵀ(t − u), ready for the solve."""
        images = self.images
        arguments = (self.point, self.split, images.dtype.type(self.carry), images)
        in_strips(adjoint_of_target, images.shape[1], images.size, *arguments)

    def fit(self) -> None:
        """Update x."""
        if not self.linearized:
            self.aim()
            self.problem.fit(self.solves, self.images, 1 / self.step)
            return
        previous, slope = self.images.copy(), gradient_of(self.images, self.problem.periodic)
        self.aim()
        self.images -= sum(np.roll(slope[a], 1, a + 1) - slope[a] for a in (0, 1))
        self.images *= _LINEAR_STEP
        self.images += previous
        self.problem.fit(self.solves, self.images, 1 / (self.step * _LINEAR_STEP))

    def shrink(self, prior: Prior) -> float:
        """Update u and t, and return how far Dx was from t, relative to its size."""
        images, real = self.images, self.images.dtype.type
        arguments = (self.point, self.split, real(self.relaxation), real(self.carry))
        sums = in_strips(
            advance, images.shape[1], images.size, images, *arguments, self.problem.periodic
        )
        self.carry = 1.0
        prior.prox(self.point, self.step, self.split)
        gap, size = map(sum, zip(*sums, strict=True))
        # A plane with far fewer edges than its channel needs no more absolute accuracy than it.
        change = float(gap / max(size, 0.25 * prior.edge_scale * images.size))
        self.problem.history.append(change)
        return change


def share_done(change: float, tol: float, iteration: int, limit: int) -> float:
    """Estimate progress from whichever end is nearer: the tolerance or the iteration limit."""
    converged = math.log(change) / math.log(tol) if 0 < tol < change < 1 else 0.0
    return max(converged**2, (iteration + 1) / limit)


def converge(state: Splitting, prior: Prior, tol: float, limit: int) -> Steps[np.ndarray]:
    """Iterate on a convex prior. Long steps place the edges, and short ones finish them."""
    for iteration in range(limit):
        state.fit()
        if prior.learns_at(iteration):
            prior.adapt(state.split, state.images)
        change = state.shrink(prior)
        if change < tol and iteration >= prior.settles_after:
            break
        if state.step > _LAST_STEP * prior.edge_scale:
            state.raise_penalty(_PENALTY_GROWTH)
        yield share_done(change, tol, iteration, limit)
    return state.images


def harden(state: Splitting, prior: Prior, tol: float, limit: int) -> Steps[np.ndarray]:
    """Iterate on a prior that is not convex, raising the penalty until Dx and t agree.

    As in Cascarano et al.'s code, the penalty is k (1 + ε)ᵏ times its first value,
    and the scaled multiplier is left as it is.
    """
    for iteration in range(limit):
        change = state.shrink(prior)
        if change < tol and iteration:
            break
        growth = (iteration + 2) / (iteration + 1) * _HARDENING
        state.raise_penalty(growth if state.step > 1e-12 else 1, keep_multiplier=False)
        state.fit()
        yield share_done(change, tol, iteration, limit)
    return state.images

"""Pick the solver that suits a prior, and run it from a good start."""

from dataclasses import replace

import numpy as np

from ..._steps import Steps, stage
from ..priors import L0, Prior, Tikhonov, TotalVariation
from ..settings import ResolveSettings
from .admm import FIRST_STEP, RELAXATIONS, Splitting, converge, harden
from .lines import flatten
from .problem import Problem
from .regions import fuse_regions, refit

#: This change leaves TV's energy up to about 0.2% above its minimum.
_TOLERANCE = 3e-3
#: The solves along lines, and their start, which they move far from.
_LINES_TOLERANCE = 1e-3
_START_TOLERANCE = 2e-2
_ITERATION_LIMIT = 500
#: Ripples in the start turn into false regions, so it is smoother than the best TV solution.
_START_SMOOTHING = 1.6
#: Cascarano et al.'s first step is L²λ. With little noise that is too short to leave TV's start.
_LEAST_FIRST_STEP = 0.05


def minimize(
    problem: Problem,
    prior: Prior,
    settings: ResolveSettings,
    tv_weights: np.ndarray,
    start: np.ndarray | None = None,
) -> Steps[np.ndarray]:
    """Return the fine planes x that minimise ‖Ax − b‖² / 2 + λ R(∇x).

    Tikhonov's prior takes one exact solve, and other convex ones ADMM. A prior that is not convex
    starts from TV at `tv_weights`, and is approached as the penalty grows. For ℓ0 the flat regions
    are then found, and each is given the value that fits the data best.
    """
    solver = settings.solver
    if solver == "auto" and isinstance(prior, Tikhonov):
        images = np.zeros(problem.fine_shape, problem.data.dtype)
        problem.fit(problem.solves(gradient=True), images, 1.0)
        return images
    if solver == "auto":
        solver = "lines" if isinstance(prior, L0) else "symmetric_admm" if prior.convex else "admm"
    limit = settings.max_num_iter or _ITERATION_LIMIT
    tol = _LINES_TOLERANCE if solver == "lines" else _TOLERANCE
    tol = tol if settings.tol is None else settings.tol
    if prior.convex:
        state = Splitting(problem, FIRST_STEP * prior.edge_scale, solver, start)
        return (yield from converge(state, prior, tol, limit))

    easier = replace(problem, weights=_START_SMOOTHING * tv_weights, history=[])
    tv = TotalVariation(prior.isotropic, prior.coupled, prior.edge_scale)
    rough = _START_TOLERANCE if solver == "lines" else _TOLERANCE
    state = Splitting(easier, FIRST_STEP * prior.edge_scale)
    images = yield from stage(converge(state, tv, rough, _ITERATION_LIMIT), 0, 0.1)
    if solver in RELAXATIONS:
        step = max(problem.factor**2 * float(problem.weights.mean()), _LEAST_FIRST_STEP)
        state = Splitting(problem, step, solver, images)
        images = yield from stage(harden(state, prior, tol, limit), 0.1, 1)
        if not isinstance(prior, L0):
            return images
        penalty = 1 / state.step
    else:
        penalty = yield from stage(flatten(problem, images, prior.isotropic, tol, limit), 0.1, 1)
    labels = fuse_regions(images, 2 / penalty)
    for image, solve, data in zip(
        images, problem.solves(gradient=False), problem.spectra, strict=True
    ):
        image[...] = refit(labels, image, solve, data)
        yield 1.0
    return images

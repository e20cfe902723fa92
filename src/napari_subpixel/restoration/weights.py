"""Settle a channel's range, noise and weight once, for all its tiles and time points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from .._statistics import subsample
from .._steps import Steps, stage
from ..optics.acquisition import Acquisition
from ..optics.solve import assign
from .differences import gradient_of
from .patches import choose_patches, noise_ceiling
from .priors import PRIORS, TVTV, Prior, TotalVariation
from .recording import Recording, study_recording
from .residual import Residuals
from .settings import ResolveSettings
from .solvers.admm import Splitting
from .solvers.minimize import minimize
from .solvers.problem import Problem

_RANGE_PERCENTILES = (0.1, 99.9)
_PILOT_ITERATIONS = 12
_RULE_ITERATIONS = 40
_PILOT_STEP = 4.0
#: A residual above the noise may also come from an overstated blur, which needs its weight.
_MOST_RELIEF = 6.0
#: Multiples of the automatic weight among which a rule chooses, for priors that are not convex.
_CANDIDATES = 2.0 ** np.arange(-4, 5)

Rule = Callable[[Residuals], float]


@dataclass(frozen=True)
class Calibration:
    """What was settled for one channel. All but the first two refer to the normalised image."""

    offset: float = 0.0
    #: Zero if the sample held no two different values.
    data_range: float = 0.0
    edge_scale: float = 1.0
    weight: float = 0.0
    #: The weight of the TV solution from which other priors start.
    tv_weight: float = 0.0
    #: None if a given weight made it needless to estimate.
    noise: float | None = None
    recording: Recording = Recording()  # noqa: RUF009  It is frozen.

    def normalised(self, plane: np.ndarray) -> np.ndarray:
        """Return the plane in about the unit range."""
        return (plane - self.offset) / (self.data_range or 1.0)


def calibrate(
    windows: Sequence[np.ndarray], acquisition: Acquisition, settings: ResolveSettings, planes: int
) -> Steps[Calibration]:
    """Study windows of one channel, which will share its edges among so many `planes`."""
    values = np.concatenate([window[np.isfinite(window)] for window in windows] or [[]])
    if not len(values) or values.min() == values.max():
        return Calibration()
    low, high = np.percentile(subsample(values, 2**17), _RANGE_PERCENTILES)
    if high - low <= 1e-6 * np.ptp(values) and np.median(values) in (low, high):
        low, high = values.min(), values.max()
    found = Calibration(float(low), settings.data_range or float(high - low))
    windows = [found.normalised(window) for window in windows]
    if not settings.bounded:
        return (yield from _weighed(found, windows, acquisition, settings, planes))
    # As in the solver, since squares of more would overflow.
    windows = [np.clip(window, -1e6, 1e6) for window in windows]
    recording, scale = study_recording(
        windows, acquisition, settings, found.offset, found.data_range
    )
    if isinstance(settings.weight, str):
        found = yield from _weighed(found, windows, acquisition, settings, planes)
        weight = found.weight * recording.precision
    else:
        weight = settings.weight * settings.weight_scale
    return replace(found, edge_scale=scale, weight=weight, recording=recording)


def _weighed(
    found: Calibration,
    windows: Sequence[np.ndarray],
    acquisition: Acquisition,
    settings: ResolveSettings,
    planes: int,
) -> Steps[Calibration]:
    """Settle the weight for noise that is the same everywhere, from normalised windows."""
    patches = choose_patches(windows)
    if np.ptp(patches) == 0:
        return Calibration()
    study = Study(patches, acquisition, settings)
    found = replace(found, edge_scale=study.edge_scale)
    kind, weight = PRIORS[settings.prior], settings.weight
    if weight == "auto" and settings.prior == "tv_tv":
        weight = 0.0
    if not isinstance(weight, str) and kind.convex:
        return replace(found, weight=weight * settings.weight_scale)

    tv_weight, noise = yield from stage(study.pilot(noise_ceiling(windows)), 0, 0.5)
    if settings.noise_sigma and not settings.noise_gain:
        noise = settings.noise_sigma / found.data_range
    # λ R(x) has the dimension of σ², and σ² / λ_TV that of a gradient.
    automatic = kind.weight_ratio * tv_weight**kind.degree * noise ** (2 - 2 * kind.degree)
    if weight == "auto":
        weight = automatic * planes ** (1 - kind.degree / 2)
    elif isinstance(weight, str):
        weight = yield from stage(study.by_rule(noise, automatic, tv_weight), 0.5, 1)
        weight *= planes ** (1 - kind.degree / 2)
    assert not isinstance(weight, str)
    weight *= settings.weight_scale
    return replace(found, weight=weight, tv_weight=tv_weight * planes**0.5, noise=noise)


class Study:
    """Trial solves on a channel's normalised patches."""

    def __init__(
        self, patches: np.ndarray, acquisition: Acquisition, settings: ResolveSettings
    ) -> None:
        if not acquisition.symmetric:
            # Mirrored both ways, a patch has no jump where the periodic solve wraps it.
            patches = np.pad(patches, [(0, 0), *((0, n) for n in patches.shape[1:])], "symmetric")
        count = len(patches)
        self.settings = settings
        self.problem = Problem(patches.astype(np.float32), [acquisition] * count, np.ones(count))
        self.solve = solve = self.problem.solves(gradient=True)[0]
        tikhonov = Residuals(self.problem.spectra, solve.eta)
        self.likeliest, self.whitest = tikhonov.likeliest()[0], tikhonov.whitest()
        keep = solve.eta / (solve.eta + max(self.likeliest, self.whitest / 4))
        smooth = np.stack([solve.invert(spectrum * keep) for spectrum in self.problem.spectra])
        slope = np.hypot(*gradient_of(smooth, solve.periodic)).mean()
        self.edge_scale = max(float(slope) / acquisition.factor, 1e-5)

    def _prior(self, kind: type[Prior]) -> Prior:
        return kind(
            self.settings.isotropic and self.settings.prior != "tv_tv", False, self.edge_scale
        )

    def iterate(
        self, prior: Prior, rule: Rule, iterations: int
    ) -> Steps[tuple[float, Residuals, Splitting]]:
        """Run ADMM, letting a rule choose the weight in each exact solve (Pragliola et al.)."""
        solve, state = self.solve, Splitting(self.problem, _PILOT_STEP * self.edge_scale)
        for iteration in range(iterations):
            state.aim()
            pairs = list(map(solve.misfit, state.images, self.problem.spectra))
            residuals = Residuals([misfit for _, misfit in pairs], solve.eta)
            slack = rule(residuals)
            for image, pair in zip(state.images, pairs, strict=True):
                assign(image, solve.complete(*pair, slack))
            if prior.learns_at(iteration):
                prior.adapt(state.split, state.images)
            state.shrink(prior)
            yield iteration / iterations
        return slack, residuals, state

    def pilot(self, ceiling: float) -> Steps[tuple[float, float]]:
        """Return TV's automatic weight, and the noise, which is at most the ceiling.

        Whiteness over-smooths where texture is fine or noise is low. The correction to its
        logarithm is a least-squares fit to the best weights of simulated acquisitions.
        """
        prior, count = self._prior(TotalVariation), _PILOT_ITERATIONS
        slack, residuals, state = yield from self.iterate(prior, Residuals.whitest, count)
        noise = max(residuals.deviation(slack), 1e-6)
        if noise > ceiling:
            least = slack / _MOST_RELIEF
            steps = self.iterate(prior, lambda r: np.clip(r.matching(ceiling), least, slack), count)
            slack, _, state = yield from stage(steps, 1, 1)
            # The further whiteness overshoots, the less it says, and the more the calm parts do.
            noise = ceiling * max(ceiling / noise, 0.5)
        lengths = np.hypot(*gradient_of(state.images, self.solve.periodic)) + 1e-12
        mean, rms = float(lengths.mean()), math.sqrt(np.square(lengths, dtype=float).mean())
        correction = (
            -0.08
            - 0.12 * np.clip(math.log(self.whitest / self.likeliest), 0, 6)
            + 0.57 * math.log(self.edge_scale / mean)
            - 0.46 * math.log(rms / mean)
        )
        return slack * state.step * math.exp(np.clip(correction, -2.2, 0.3)), noise

    def by_rule(self, noise: float, automatic: float, tv_weight: float) -> Steps[float]:
        """Return the weight that the whiteness or the discrepancy principle picks."""
        settings, whiteness = self.settings, self.settings.weight == "whiteness"
        kind = PRIORS[settings.prior]
        rule = Residuals.whitest if whiteness else lambda residuals: residuals.matching(noise)
        if kind.degree == 2:
            return rule(Residuals(self.problem.spectra, self.solve.eta))
        if kind.convex:
            # TV-TV's two terms add their slopes wherever they act at all.
            guided = kind is TVTV
            prior = self._prior(TotalVariation if guided else kind)
            slack, _, state = yield from self.iterate(prior, rule, _RULE_ITERATIONS)
            return slack * state.step / (1 + settings.beta if guided else 1)
        second, fourth = yield from self.residual_moments(automatic * _CANDIDATES, tv_weight)
        costs = fourth / second**2 if whiteness else np.abs(np.log(second / noise**2))
        return float(automatic * _CANDIDATES[np.argmin(costs)])

    def residual_moments(self, weights: np.ndarray, tv_weight: float) -> Steps[np.ndarray]:
        """Solve at each weight; return the mean square and fourth power of residual spectra."""
        moments, patches = np.zeros((2, len(weights))), self.problem.data
        count = len(weights) * len(patches)
        for done, (index, patch) in enumerate(product(range(len(weights)), patches)):
            problem = Problem(patch[None], self.problem.acquisitions[:1], weights[[index]])
            prior = self._prior(PRIORS[self.settings.prior])
            steps = minimize(problem, prior, self.settings, np.array([tv_weight]))
            fine = yield from stage(steps, done / count, (done + 1) / count)
            misfit = problem.solves(gradient=False)[0].misfit(fine[0], problem.spectra[0])[1]
            power = np.abs(misfit.ravel()[1:]).astype(float) ** 2 + 1e-30
            moments[:, index] += power.mean(), np.square(power).mean()
        return moments / len(patches)


def whiteness_curve(
    windows: Sequence[np.ndarray],
    acquisition: Acquisition,
    settings: ResolveSettings,
    found: Calibration,
) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """Return weights around the chosen one, and the whiteness at each. Lower is whiter."""
    if not found.weight or settings.prior == "tv_tv" or settings.bounded:
        return np.empty(0), np.empty(0)
    study = Study(choose_patches([found.normalised(w) for w in windows]), acquisition, settings)
    weights = found.weight * _CANDIDATES
    second, fourth = yield from study.residual_moments(weights, found.tv_weight)
    return weights, fourth / second**2

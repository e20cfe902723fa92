"""Learn a movie's spot from its own molecules.

A spot is a Gaussian whose width depends on its shape, plus a wing, plus smooth corrections in rings
and low harmonics that depend on the shape too. After a fit, the residuals of the isolated spots are
regressed on those terms, with each spot's own place, shape, photons and background left free.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from ..fitting.canvas import DOWN, LIGHT, RESHAPED, RIGHT
from ..fitting.frame import SHAPE_ERROR, FrameFit
from ..fitting.quality import CORE, EXPECTED, LEVEL, RESIDUAL, WEIGHT, cutouts
from ..fitting.spots import PHOTONS, SHAPE, X, Y
from .model import (
    SpotModel,
    by_phase,
    fine_axis,
    halo_share,
    phases_for,
    spot_profile,
    wing_profile,
)

Trial = Sequence[tuple[FrameFit, np.ndarray]]
#: The logarithms of the widths that round spots take, relative to the usual one, and the same for
#: the ratio of an astigmatic spot's widths to it.
_ROUND = np.linspace(-0.4, 0.8, 13)
_ASTIGMATIC = np.linspace(-0.72, 0.72, 13)
#: The harmonics of the corrections, and how many rings each has.
_HARMONICS = ((0, 10), (1, 5), (2, 6), (3, 4), (4, 5), (5, 2), (6, 3), (7, 2), (8, 2))
_MOST_SPOTS = 400
_LEAST_SPOTS = 12
#: The prior deviation of each correction's sum of squares, relative to the spot's own.
_CORRECTION = 0.05
#: The model's error before anything is learnt, and the least that it is ever given.
FIRST_ERROR = 0.05
LEAST_ERROR = 0.005
#: A spot's own level, four stamps and two ramps are not quite free. The four would otherwise let
#: the table drift in size, place and width, which no residual can see.
_ANCHOR = np.array([1e-5, 0.1, 0.1, 0.1, 0.03, 1e-5, 1e-5])
_MISSED = 0.03
#: A bead has at least so many times the photons of a usual molecule.
_BEAD_LIGHT = 8
_LEAST_SPREAD = 0.02
_SOME_SPREAD = 0.04
#: A diffraction spot's wing, beside a Gaussian of unit sum. Any more near the spot is a correction.
WIDEST_WING = 0.35


@dataclass(frozen=True, eq=False)
class Profile:
    """What is learnt. Shapes are in the units of `axis`, which is empty for one fixed shape."""

    sigma: float
    axis: tuple[float, ...] = tuple(_ROUND)
    astigmatic: bool = False
    wing: float = 0.0
    #: For the powers 0, 1 and 2 of the shape, the size of each correction.
    corrections: np.ndarray | None = None
    #: The shapes that were seen, beyond which the corrections stay as they are.
    seen: tuple[float, float] = (0.0, 0.0)
    usual: float = 0.0
    spread: float = 0.25
    error: float = FIRST_ERROR
    bright: float = math.inf

    @property
    def reach(self) -> int:
        """Seven pixels fill one vector, and a wider window is only taken where it is needed."""
        wanted = (6.0 if self.astigmatic else 5.3) * self.sigma
        return 7 if wanted <= 7.4 else math.ceil(wanted)

    def powers(self, shapes: np.ndarray) -> np.ndarray:
        """Return each shape's weights on the corrections."""
        return (4 * (np.clip(shapes, *self.seen) - self.usual))[:, None] ** np.arange(3)

    def model(self) -> SpotModel:
        """Return the table."""
        axis, reach = np.array(self.axis or [0.0]), self.reach
        distances, terms = fine_axis(reach, phases_for(self.sigma)), _terms(self.sigma, reach)
        down, across = (axis + axis**2, axis**2 - axis) if self.astigmatic else (axis, axis)
        rows, columns = (
            spot_profile(distances, self.sigma * np.exp(w)[:, None]) for w in (down, across)
        )
        fine = rows[:, :, None] * columns[:, None] + self.wing * terms[0]
        if self.corrections is not None:
            fine += np.tensordot(self.powers(axis) @ self.corrections, terms[1:], 1)
        light = fine.sum((1, 2)) / phases_for(self.sigma) ** 2 + self.wing * halo_share(
            self.sigma, reach
        )
        usual, step = (
            float(np.interp(self.usual, axis, np.arange(len(axis)))),
            np.ptp(axis[:2]) or 1,
        )
        atoms = [usual]
        if self.axis and self.spread > 0.08:
            atoms = sorted({usual, *np.interp(self.seen, axis, np.arange(len(axis))).tolist()})
        return SpotModel(
            fine / light[:, None, None],
            reach,
            self.sigma,
            self.wing / light[round(usual)],
            usual,
            self.spread / step,
            tuple(atoms),
            self.error,
            self.bright,
        )


@lru_cache(maxsize=2)
def _terms(sigma: float, reach: int) -> np.ndarray:
    """Return the wing within the window, and then the corrections, each as strong as a spot."""
    y = fine_axis(reach, phases_for(sigma))[:, None]
    radius, turn = np.hypot(y, y.T), np.exp(1j * np.arctan2(y, y.T))
    wing, inside = wing_profile(radius**2, sigma, reach)
    spot = np.linalg.norm(spot_profile(y, sigma)) ** 2
    terms = []
    for order, count in _HARMONICS:
        # Rings lie closer together near the centre, and the last ends with the window.
        place = (radius / reach) ** 0.8 * (count + 0.5 + bool(order))
        for ring in range(bool(order), count + bool(order)):
            bump = np.exp(-1.4 * (place - ring) ** 2) * inside
            bump *= np.minimum(radius / sigma / max(order / 3, 1), 1) ** order
            terms.append(bump * (turn**order).real)
            if order:
                terms.append(bump * (turn**order).imag)
    return np.array([wing * inside] + [each * spot / np.linalg.norm(each) for each in terms], "f4")


@lru_cache(maxsize=2)
def _windows(sigma: float, reach: int) -> np.ndarray:
    """Return the terms as (phase in y, phase in x, term, pixel). The wing fills the corners."""
    y = fine_axis(reach, phases_for(sigma))[:, None]
    terms = np.concatenate(
        [wing_profile(y**2 + y.T**2, sigma, reach)[0][None], _terms(sigma, reach)[1:]]
    )
    table = np.moveaxis(by_phase(terms, reach)[..., : 2 * reach + 2], 0, 2)
    return table.reshape(*table.shape[:3], -1)


def neighbours_of(trial: Trial, sigma: float) -> float:
    """Return how many other molecules usually lie within six widths of one."""
    places = [table[:, [Y, X]] for _, table in trial if len(table)]
    pairs = sum(
        KDTree(each).query_ball_point(each, 6 * sigma, return_length=True).sum() for each in places
    )
    return pairs / max(sum(map(len, places)), 1) - 1


def _isolated(trial: Trial, sigma: float) -> list[tuple[FrameFit, np.ndarray]]:
    """Return each frame's spots that are clear, well inside it and apart, but not beads."""
    every_spot = np.concatenate([table for _, table in trial])
    typical = np.median(every_spot[:, PHOTONS])
    brightest = KDTree(every_spot[every_spot[:, PHOTONS] >= _BEAD_LIGHT * typical][:, [Y, X]])
    chosen = []
    for fit, table in trial:
        if not len(table):
            continue
        places = table[:, [Y, X]]
        room = KDTree(places).query(places, [2])[0][:, 0]
        inside = (
            (places > 1.5 * sigma) & (places < np.array(fit.image.shape) - 1 - 1.5 * sigma)
        ).all(1)
        # A bead is bright and stays. A molecule that is as bright shows the spot best of all.
        times_seen = brightest.query_ball_point(places, sigma, return_length=True)
        is_bead = (table[:, PHOTONS] >= _BEAD_LIGHT * typical) & (times_seen > len(trial) / 2)
        is_clear = table[:, PHOTONS] > 0.3 * typical
        chosen.append((fit, table[(room > 3.5 * sigma) & inside & is_clear & ~is_bead]))
    return chosen


def _spread(values: np.ndarray) -> float:
    return float(1.48 * np.median(np.abs(values - np.median(values))))


def first_profile(
    profile: Profile, trial: Trial, keep_width: bool, astigmatic: bool
) -> Profile | None:
    """Return a profile of the spots' usual width, or None if too few are seen."""
    chosen = _isolated(trial, profile.sigma) if any(len(table) for _, table in trial) else []
    if sum(len(table) for _, table in chosen) < 3:
        return None
    spots = np.concatenate([table for _, table in chosen])
    widths = np.interp(spots[:, SHAPE], np.arange(len(profile.axis)), profile.axis)
    sigma = profile.sigma * math.exp(
        0 if keep_width else np.percentile(widths, 25 if astigmatic else 50)
    )
    return Profile(sigma, tuple(_ASTIGMATIC if astigmatic else _ROUND), astigmatic)


def refit(profile: Profile, trial: Trial, keep_width: bool) -> Profile:
    """Return the profile corrected by the residuals of a fit that used it."""
    chosen = _isolated(trial, profile.sigma) if any(len(table) for _, table in trial) else []
    if sum(len(table) for _, table in chosen) < _LEAST_SPOTS:
        return replace(profile, error=max(profile.error / 2, 0.015))
    spots = np.concatenate([table for _, table in chosen])[:_MOST_SPOTS]
    layers = np.concatenate(
        [
            cutouts(fit.canvas, table, fit.image, fit.background.level - fit.static)
            for fit, table in chosen
        ]
    )[:_MOST_SPOTS]
    layers, photons = layers.reshape(*layers.shape[:2], -1), spots[:, PHOTONS]
    error, trust = _errors(layers, photons)
    learnt = replace(profile, error=error, bright=3 * float(np.median(photons)))
    shapes = np.zeros(len(spots))
    if profile.axis:
        shapes = np.interp(spots[:, SHAPE], np.arange(len(profile.axis)), profile.axis)
        noise = np.median(spots[:, SHAPE_ERROR]) * np.ptp(profile.axis[:2])
        middle = profile.usual if keep_width else np.median(shapes)
        away = np.percentile(np.abs(shapes - middle), 80)
        # A fit under a prior draws shapes together, which adding their error undoes.
        spread = max(min(math.hypot(away / 1.28, noise), 1.3 * away), _LEAST_SPREAD)
        low, high = np.percentile(shapes, [1.5, 98.5])
        learnt = replace(
            learnt, spread=spread, seen=(min(low, profile.usual), max(high, profile.usual))
        )
    powers = learnt.powers(shapes)[:, : 3 if profile.axis and learnt.spread > _SOME_SPREAD else 1]
    wing, corrections = _regressed(profile, spots, layers, trust, powers)
    if profile.axis and not keep_width and learnt.spread <= _SOME_SPREAD:
        # The corrections do not depend on the shape here, so the usual one may move.
        learnt = replace(learnt, usual=float(np.median(shapes)))
    # The less a spot is like a Gaussian, the more of it the corrections will have missed too.
    error = max(error, min(_MISSED * float(np.linalg.norm(corrections[0])), 0.012))
    return replace(learnt, error=error, wing=wing, corrections=corrections)


def _errors(layers: np.ndarray, photons: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the model's error, and a weight on each spot that is small for a hidden pair."""
    light, known = layers[:, LIGHT], layers[:, WEIGHT] > 0
    peak = light.max(1, keepdims=True)
    core, variance = known & (light > CORE * peak), np.maximum(layers[:, EXPECTED], 0.3)
    squares = np.square(layers[:, RESIDUAL]) * core
    freedom = np.maximum(core.sum(1) - 4, 1)
    leverage = (core * light * peak / variance).sum(1) * photons**2 + 1e-30
    brighter = photons >= np.median(photons)
    # What the pixels around the cores show is the fault of the camera's model, and not the spot's.
    around = (np.square(layers[:, RESIDUAL]) / variance)[known & ~core]
    noise = max(float(np.minimum(around, 16).mean()), 1.0) if len(around) else 1.0
    excesses = (((squares / variance).sum(1) - noise * (freedom - 2 / 3)) / leverage)[brighter]
    excess = np.median(excesses) - _spread(excesses) / math.sqrt(len(excesses))
    misfit = (squares * layers[:, WEIGHT]).sum(1) / freedom + 1e-30
    trust = np.minimum(1.8 * np.median(misfit) / misfit, 1) ** 2
    return float(np.clip(math.sqrt(max(excess, 0)), LEAST_ERROR, FIRST_ERROR)), trust


def _regressed(
    profile: Profile, spots: np.ndarray, layers: np.ndarray, trust: np.ndarray, powers: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the wing and the corrections that best explain the residuals.

    This is weighted least squares over all spots' windows. Each spot's own level, photons, place,
    shape and background slope are eliminated first, by their Schur complement. The normal equations
    that remain are summed with the weights `trust`, for each power of the shape, and solved under
    a Gaussian prior on the corrections. The wing is held between 0 and `WIDEST_WING`.
    """
    windows = _windows(profile.sigma, profile.reach)
    phases = np.rint(spots[:, [Y, X]] % 1 * (len(windows) - 1)).astype(int)
    terms = windows[phases[:, 0], phases[:, 1]] * spots[:, PHOTONS, None, None].astype("f4")
    # The smooth background has taken up part of the wing that is yet to be learnt.
    target = layers[:, RESIDUAL].copy()
    if profile.axis:
        target += layers[:, LEVEL]
    target -= (target * layers[:, WEIGHT]).sum(1, keepdims=True) / (
        layers[:, WEIGHT].sum(1, keepdims=True) + 1e-30
    )
    own = [np.ones_like(target), *(layers[:, k] for k in (LIGHT, DOWN, RIGHT, RESHAPED))]
    own += [
        np.broadcast_to(ramp.ravel(), target.shape)
        for ramp in np.indices((2 * profile.reach + 2,) * 2, "f4")
    ]
    design = np.concatenate([np.stack(own, 1), terms, target[:, None]], 1)
    design *= np.sqrt(layers[:, None, WEIGHT])
    products, free = (design @ design.transpose(0, 2, 1)).astype(float), len(own)
    nuisance = products[:, :free, :free]
    nuisance = nuisance + np.eye(free) * (_ANCHOR * nuisance + 1e-20)
    products = products[:, free:, free:] - products[:, free:, :free] @ np.linalg.solve(
        nuisance, products[:, :free, free:]
    )
    count, kinds = products.shape[1] - 1, powers.shape[1]
    pairs = (trust[:, None, None] * powers[:, :, None] * powers[:, None]).reshape(len(spots), -1)
    matrix = (pairs.T @ products[:, :-1, :-1].reshape(len(spots), -1)).reshape(
        kinds, kinds, count, count
    )
    matrix = matrix.transpose(0, 2, 1, 3).reshape(kinds * count, -1)
    pulls = ((trust[:, None] * powers).T @ products[:, :-1, -1]).ravel()
    now, stiffness = np.zeros((2, 3, count))
    now[0, 0], now[:, 1:] = profile.wing, 0 if profile.corrections is None else profile.corrections
    # One wing serves all shapes.
    stiffness[:, 1:], stiffness[1:, 0] = _CORRECTION**-2, 1e18
    stiffness[0, 0], now[kinds:] = 1 / 0.3**2, 0
    matrix += np.diag(stiffness[:kinds].ravel())
    pulls -= (stiffness * now)[:kinds].ravel()
    change = np.linalg.solve(matrix, pulls)
    allowed = np.clip(now[0, 0] + change[0], 0, WIDEST_WING) - now[0, 0]
    change = np.r_[allowed, np.linalg.solve(matrix[1:, 1:], pulls[1:] - matrix[1:, 0] * allowed)]
    now[:kinds] += change.reshape(kinds, -1)
    return float(now[0, 0]), now[:, 1:]

"""Blur and noise from the power spectrum.

Scenes have a power that falls as f^−β. Blur and the pixel's area multiply it by a known curve, its
aliases fold back, and noise adds a floor, which resampling or scanning bends down at high f.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..detector.missing import filled

#: Rings to each cycle a pixel are as many as this for each pixel of a patch's side.
_RINGS_PER_PIXEL = 1.5
#: The first rings hold the specimen's outline and the illumination; the last, few samples.
_FIRST_RING, _HIGHEST = 3, 0.6
#: How closely real scenes follow a power law, in natural logarithms of a ring's power.
_MODEL_ERROR = 0.06
#: Noise counts as correlated if white noise fits this many times worse.
_CORRELATED = 2.0
_MOST_PATCHES = 96
#: The parameters: the logarithms of the scene's and the noise's power, σ², β, and the noise's fall.
_SCENE, _NOISE, _VARIANCE, _SLOPE, _FALL, _LATE_FALL = range(6)


@dataclass(frozen=True)
class Spectrum:
    """A fitted spectrum, in the image's units and pixels."""

    #: The Gaussian σ before the pixel's area.
    blur: float
    #: β.
    slope: float
    #: The noise's standard deviation, were it as strong at all frequencies as within the band.
    noise: float
    #: The standard deviation of the detail, without noise. Zero if none stands out.
    detail: float
    #: The share of the finest detail's power that is noise.
    noise_share: float
    correlated: bool
    #: The root of the power of the finest detail.
    finest: float
    _measured: "_Measured" = field(repr=False)

    def for_scene(self, slope: tuple[float, float]) -> "Spectrum":
        """Fit again, for scenes of this usual β and spread, which settle what noise leaves open."""
        return _fitted(self._measured, slope)


def measure_spectrum(
    windows: Sequence[np.ndarray], slope: tuple[float, float], side: int = 64
) -> Spectrum | None:
    """Fit windows of one shape, with NaN where missing. None if they are too small or blank."""
    shape = tuple(min(side, n) for n in windows[0].shape)
    if min(shape) < 12:
        return None
    rings = _rings(shape)
    power, count = _mean_power(windows, shape, rings)
    if not power.min() > 0:
        return None
    errors = np.sqrt(2 / (count * rings.samples) + _MODEL_ERROR**2)
    found = _fitted(_Measured(rings, power, errors, _is_patchy(windows[0])), slope)
    if found.detail and found.blur > side / 28 and side < min(*windows[0].shape, 256):
        return measure_spectrum(windows, slope, 2 * side)
    return found


class _Measured(NamedTuple):
    rings: "_Rings"
    power: np.ndarray
    #: The standard deviations of the power's logarithms.
    errors: np.ndarray
    #: Whether fine detail lies in few places, as a scene's does and noise does not.
    patchy: bool


def _is_patchy(window: np.ndarray) -> bool:
    detail = np.abs(np.diff(np.diff(window, axis=0), axis=1))
    detail = detail[detail > 0]
    # Gaussian noise has a ratio of 0.67, and that of photons in a real image over 0.55.
    return bool(len(detail) and np.median(detail) < 0.5 * np.sqrt(np.square(detail).mean()))


def _fitted(measured: _Measured, slope: tuple[float, float]) -> Spectrum:
    rings, power, errors, patchy = measured
    scale = math.exp(np.log(power).mean())
    found = _fit(rings, np.log(power / scale), errors, slope, patchy)
    scene, noise = (scale * each[0] for each in rings.model(found[None])[:2])
    visible = (scene > 4 * errors * noise).any() and np.ptp(np.log(power)) > 5 * errors.mean()
    # The noise that matters is that at the frequencies where it rivals the scene.
    rivalry = np.minimum(scene, noise) * rings.samples + 1e-9 * noise
    level = (
        np.average(noise, weights=rivalry) if visible else np.average(power, weights=rings.samples)
    )
    return Spectrum(
        math.sqrt(found[_VARIANCE]),
        float(found[_SLOPE]),
        math.sqrt(level),
        math.sqrt(scene @ rings.samples / rings.used.size) * bool(visible),
        float(noise[-1] / (noise[-1] + scene[-1])),
        bool(found[_FALL] + found[_LATE_FALL] > 0.2),
        math.sqrt(noise[-1] + scene[-1]),
        measured,
    )


class _Rings:
    """The rings of a patch's cosine transform, less its two axes, where stripes and edges lie."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        down, right = np.meshgrid(*(np.arange(n) / (2 * n) for n in shape), indexing="ij")
        frequency = np.hypot(down, right)
        ring = (frequency * _RINGS_PER_PIXEL * min(shape)).astype(int)
        self.used = (down > 0) & (right > 0) & (ring >= _FIRST_RING) & (frequency < _HIGHEST)
        self.ring = np.unique(ring[self.used], return_inverse=True)[1]
        self.samples = np.bincount(self.ring)
        radius = np.bincount(self.ring, frequency[self.used])[:, None] / self.samples[:, None]
        # The model is evaluated at a few points of each ring, and at their nearest aliases.
        first = np.arccos(np.minimum(0.5 / radius, 1))
        angle = first + (np.pi / 4 - first) * np.array([0.25, 0.75])
        y, x = radius * np.cos(angle), radius * np.sin(angle)
        y, x = np.hstack([y, 1 - y, y, 1 - y]), np.hstack([x, x, 1 - x, 1 - x])
        self.pixel = np.square(np.sinc(y) * np.sinc(x)) / 2
        self.by_variance = -4 * np.pi**2 * (y**2 + x**2)
        self.by_slope = -np.log(np.hypot(y, x) / radius[0])
        self.by_fall = -((2 * radius) ** [2, 6]).T

    def model(self, guesses: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return for each guess the scene's and the noise's power, and the logarithm's slopes."""
        each = guesses.T[:, :, None, None]
        exponent = each[_SCENE] + each[_VARIANCE] * self.by_variance + each[_SLOPE] * self.by_slope
        terms = self.pixel * np.exp(np.clip(exponent, -200, 200))
        scene = terms.sum(2)
        noise = np.exp(guesses[:, [_NOISE]] + guesses[:, _FALL:] @ self.by_fall)
        slopes = [scene, noise, *((terms * by).sum(2) for by in (self.by_variance, self.by_slope))]
        slopes += [noise * by for by in self.by_fall]
        return scene, noise, np.stack(slopes, 2) / (scene + noise)[..., None]


_rings = lru_cache(maxsize=8)(_Rings)


def _mean_power(
    windows: Sequence[np.ndarray], shape: tuple[int, ...], rings: _Rings
) -> tuple[np.ndarray, float]:
    """Return each ring's power, and how many independent patches it is worth.

    No few patches may outweigh the rest, or a speck of dust would be taken for the specimen.
    """
    rows, columns = (
        np.linspace(0, n - side, math.ceil(1.6 * (n - side) / side) + 1).astype(int)
        for n, side in zip(windows[0].shape, shape, strict=True)
    )
    patches = [
        w[y : y + shape[0], x : x + shape[1]] for w in windows for y in rows for x in columns
    ]
    complete = np.array([1 - np.isnan(patch).mean() for patch in patches])
    weights = np.exp(30 * (complete - complete.max()))
    kept = np.flatnonzero(weights > 0.05)
    kept = kept[:: -(-len(kept) // _MOST_PATCHES)]
    stack = np.stack([filled(patches[k]) for k in kept])
    spectra = np.square(fft.dctn(stack, axes=(1, 2), norm="ortho"))[:, rings.used]
    power = np.stack([np.bincount(rings.ring, each) for each in spectra]) / rings.samples
    # Each patch is judged by its low, its middle and its high frequencies.
    bands = np.stack([part.mean(1) for part in np.array_split(power, 3, axis=1)], 1) + 1e-300
    cap = 3 * np.sort(bands, 0)[-min(max(5, len(kept) // 8), len(kept) // 2 + 1)]
    weights = weights[kept] * np.minimum(cap / bands, 1).min(1) + 1e-300
    overlap = min(len(windows) * windows[0].size / (len(kept) * stack[0].size), 1)
    weights /= weights.sum()
    return weights @ power, overlap / np.square(weights).sum()


def _fit(
    rings: _Rings, logs: np.ndarray, errors: np.ndarray, slope: tuple[float, float], patchy: bool
) -> np.ndarray:
    """Run Levenberg-Marquardt from several starts at once, with white and with correlated noise."""
    usual, spread = slope
    starts = [(sigma, fall) for fall in (0.0, 2.0) for sigma in (0.3, 1.0, 2.5)]
    guesses = np.array(
        [[logs[0], np.median(logs[-len(logs) // 3 :]) + f, s**2, 2, f, 0] for s, f in starts]
    )
    free = np.ones(guesses.shape, bool)
    free[guesses[:, _FALL] == 0, _FALL:] = False
    low, high = np.array([[-60, -60, 0, 0.5, 0, 0], [60, 60, 144, 4.5, 6, 6]])

    def evaluate(guesses: np.ndarray) -> tuple[np.ndarray, ...]:
        scene, noise, slopes = rings.model(guesses)
        misfit = (logs - np.log(scene + noise)) / errors
        away = (guesses[:, _SLOPE] - usual) / spread
        # A ring that is far off, as under a periodic pattern, counts linearly.
        soft = np.sqrt(1 + misfit**2 / 4)
        return 8 * (soft - 1).sum(1) + away**2, misfit, 1 / soft, slopes / errors[:, None], away

    state, damping = evaluate(guesses), np.full(len(guesses), 0.01)
    for _ in range(30):
        cost, misfit, weights, slopes, away = state
        pull = np.einsum("grp,gr->gp", slopes, weights * misfit)
        pull[:, _SLOPE] -= away / spread
        moving = free & ~((guesses <= low) & (pull < 0)) & ~((guesses >= high) & (pull > 0))
        slopes = slopes * moving[:, None]
        matrix = (slopes * weights[..., None]).transpose(0, 2, 1) @ slopes
        matrix[:, _SLOPE, _SLOPE] += spread**-2
        matrix += np.eye(6) * (matrix * damping[:, None, None] + 1e-2)
        step = np.linalg.solve(matrix, (pull * moving)[..., None])[..., 0]
        trials = np.clip(
            guesses + step / np.maximum(np.abs(step).max(1)[:, None] / 3, 1), low, high
        )
        tried = evaluate(trials)
        better, settled = tried[0] < cost, np.abs(tried[0] - cost) < 0.02 + 0.002 * cost
        for kept, new in zip((guesses, *state), (trials, *tried), strict=True):
            kept[better] = new[better]
        damping *= np.where(better, 0.3, 6)
        if settled.all():
            break
    costs = state[0]
    judged = np.where(free[:, _FALL], _CORRELATED * costs + 10, costs)
    # The texture of a sharp image can pass for correlated noise.
    judged[free[:, _FALL] & (guesses[:, _VARIANCE] < 0.5) & patchy] = np.inf
    return guesses[judged.argmin()]

"""Measure the blur from the power spectrum.

A scene's power falls with the frequency f as f^−β. The blur and the pixel's area multiply that by
a known curve, the aliases fold back, and noise adds a floor whose shape `detector` has measured.
The scene's power, β, the blur's σ² and the floor's height are fitted to rings of the spectrum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..detector.missing import filled
from ..detector.noise_spectrum import NoiseSpectrum, cosine_frequencies

#: Detail counts as resolved while two exposures' rings correlate by this much (Nieuwenhuizen et
#: al., Nature Methods 10, 557, 2013).
RESOLVED = 1 / 7
#: A prior may carry detail so many times beyond the finest that is resolved. On the real pairs,
#: leaving out all that is finer lost nothing against the sharper microscope.
MOST_EXTRAPOLATION = 1.8
#: Rings to each cycle a pixel are as many as this for each pixel of a patch's side.
_RINGS_PER_PIXEL = 1.5
#: The first rings hold the specimen's outline and the illumination.
_FIRST_RING = 3
#: Rings beyond this frequency hold few samples.
_HIGHEST = 0.6
#: How closely real scenes follow a power law, in natural logarithms of a ring's power.
_MODEL_ERROR = 0.06
_MOST_PATCHES = 96
#: The parameters: the logarithms of the scene's and the noise's power, σ², and β.
_SCENE, _NOISE, _VARIANCE, _SLOPE = range(4)
_LOWEST = np.array([-60, -60, 0, 0.5])
_HIGHEST_VALUES = np.array([60, 60, 144, 4.5])
_STARTING_BLURS = (0.3, 1.0, 2.5)


class SlopePrior(NamedTuple):
    """The usual β of a kind of scene, and how widely it varies."""

    usual: float
    spread: float


@dataclass(frozen=True)
class Spectrum:
    """A fitted spectrum, in the image's units and pixels."""

    #: The Gaussian σ before the pixel's area.
    blur: float
    #: β.
    slope: float
    #: The standard deviation of white noise that is as strong as the floor is at low frequencies.
    noise: float
    #: The standard deviation of the detail, without noise. Zero if none stands out.
    detail: float
    #: The root of the power of the finest detail.
    finest: float
    #: The period at which two exposures' rings would correlate by `RESOLVED`, at least 2 pixels.
    resolution: float
    _measured: "_Measured" = field(repr=False)

    def for_scene(self, slope: SlopePrior) -> "Spectrum":
        """Fit again for another kind of scene, which settles what the noise leaves open."""
        return _fitted(self._measured, slope)


def measure_spectrum(
    windows: Sequence[np.ndarray], slope: SlopePrior, noise: NoiseSpectrum, side: int = 64
) -> Spectrum | None:
    """Fit windows of one shape, with NaN where missing. None if they are too small or blank."""
    shape = tuple(min(side, n) for n in windows[0].shape)
    if min(shape) < 12:
        return None
    rings = _rings(shape)
    power, count = _mean_power(windows, shape, rings)
    if not power.min() > 0:
        return None
    floor = rings.means(noise.power(*map(cosine_frequencies, shape)))
    errors = np.sqrt(2 / (count * rings.samples) + _MODEL_ERROR**2)
    if noise.table is not None:
        # The less of the noise is left in a ring, the less exactly its table gives it.
        errors += 0.2 * np.abs(np.log(floor))
    found = _fitted(_Measured(rings, power, errors, floor), slope)
    if found.detail and found.blur > side / 28 and side < min(*windows[0].shape, 256):
        return measure_spectrum(windows, slope, noise, 2 * side)
    return found


def period_at_limit(frequencies: np.ndarray, correlations: np.ndarray) -> float:
    """Return the period, in pixels, at which rings' correlations first fall to `RESOLVED`."""
    falling = np.minimum.accumulate(correlations)
    return max(1 / float(np.interp(-RESOLVED, -falling, frequencies)), 2.0)


class _Measured(NamedTuple):
    rings: "_Rings"
    power: np.ndarray
    #: The standard deviations of the power's logarithms.
    errors: np.ndarray
    #: The noise's power in each ring, over that at low frequencies.
    floor: np.ndarray


def _fitted(measured: _Measured, slope: SlopePrior) -> Spectrum:
    rings, power, errors, floor = measured
    scale = math.exp(np.log(power).mean())
    found = _fit(measured._replace(power=power / scale), slope)
    scene, noise = (scale * each[0] for each in rings.model(found[None], floor)[:2])
    stands_out = (scene > 4 * errors * noise).any()
    if stands_out and np.ptp(np.log(power / floor)) > 5 * errors.min():
        detail = math.sqrt(scene @ rings.samples / rings.used.size)
        variance = scale * math.exp(found[_NOISE])
    else:
        detail = 0.0
        variance = float(power @ rings.samples / (floor @ rings.samples))
    return Spectrum(
        blur=math.sqrt(found[_VARIANCE]),
        slope=float(found[_SLOPE]),
        noise=math.sqrt(variance),
        detail=detail,
        finest=math.sqrt(noise[-1] + scene[-1]),
        resolution=period_at_limit(rings.radius, scene / (scene + noise)),
        _measured=measured,
    )


class _Rings:
    """The rings of a patch's cosine transform, less its two axes, where stripes and edges lie."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        down, right = np.meshgrid(*map(cosine_frequencies, shape), indexing="ij")
        frequency = np.hypot(down, right)
        ring = (frequency * _RINGS_PER_PIXEL * min(shape)).astype(int)
        self.used = (down > 0) & (right > 0) & (ring >= _FIRST_RING) & (frequency < _HIGHEST)
        self.ring = np.unique(ring[self.used], return_inverse=True)[1]
        self.samples = np.bincount(self.ring)
        self.radius = self.means(frequency)
        radius = self.radius[:, None]
        # The model is evaluated at a few points of each ring, and at their nearest aliases.
        first = np.arccos(np.minimum(0.5 / radius, 1))
        angle = first + (np.pi / 4 - first) * np.array([0.25, 0.75])
        y, x = radius * np.cos(angle), radius * np.sin(angle)
        y, x = np.hstack([y, 1 - y, y, 1 - y]), np.hstack([x, x, 1 - x, 1 - x])
        self.pixel = np.square(np.sinc(y) * np.sinc(x)) / 2
        self.by_variance = -4 * np.pi**2 * (y**2 + x**2)
        self.by_slope = -np.log(np.hypot(y, x) / radius[0])

    def means(self, spectrum: np.ndarray) -> np.ndarray:
        """Return a patch's spectrum averaged in each ring."""
        return np.bincount(self.ring, spectrum[self.used]) / self.samples

    def model(self, guesses: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return for each guess the scene's and the noise's power, and the logarithm's slopes."""
        each = guesses.T[:, :, None, None]
        exponent = each[_SCENE] + each[_VARIANCE] * self.by_variance + each[_SLOPE] * self.by_slope
        terms = self.pixel * np.exp(np.clip(exponent, -200, 200))
        scene = terms.sum(2)
        noise = np.exp(guesses[:, [_NOISE]]) * floor
        slopes = [scene, noise, *((terms * by).sum(2) for by in (self.by_variance, self.by_slope))]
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
    kept = kept[:: math.ceil(len(kept) / _MOST_PATCHES)]
    stack = np.stack([filled(patches[k]) for k in kept])
    spectra = np.square(fft.dctn(stack, axes=(1, 2), norm="ortho"))
    power = np.stack([rings.means(each) for each in spectra])
    # Each patch is judged by its low, its middle and its high frequencies.
    bands = np.stack([part.mean(1) for part in np.array_split(power, 3, axis=1)], 1) + 1e-300
    cap = 3 * np.sort(bands, 0)[-min(max(5, len(kept) // 8), len(kept) // 2 + 1)]
    weights = weights[kept] * np.minimum(cap / bands, 1).min(1) + 1e-300
    overlap = min(len(windows) * windows[0].size / (len(kept) * stack[0].size), 1)
    weights /= weights.sum()
    return weights @ power, overlap / np.square(weights).sum()


def _fit(measured: _Measured, slope: SlopePrior) -> np.ndarray:
    """Run Levenberg-Marquardt from several starts at once, and return the best parameters."""
    rings, power, errors, floor = measured
    logs = np.log(power)
    noise = np.median(np.log(power / floor)[len(logs) // 2 :])
    guesses = np.array([[logs[0], noise, blur**2, 2] for blur in _STARTING_BLURS])

    def evaluate(guesses: np.ndarray) -> tuple[np.ndarray, ...]:
        scene, noise, slopes = rings.model(guesses, floor)
        misfit = (logs - np.log(scene + noise)) / errors
        away = (guesses[:, _SLOPE] - slope.usual) / slope.spread
        # A ring that is far off, as under a periodic pattern, counts linearly.
        soft = np.sqrt(1 + misfit**2 / 4)
        return 8 * (soft - 1).sum(1) + away**2, misfit, 1 / soft, slopes / errors[:, None], away

    state, damping = evaluate(guesses), np.full(len(guesses), 0.01)
    for _ in range(30):
        cost, misfit, weights, slopes, away = state
        pull = np.einsum("grp,gr->gp", slopes, weights * misfit)
        pull[:, _SLOPE] -= away / slope.spread
        held = ((guesses <= _LOWEST) & (pull < 0)) | ((guesses >= _HIGHEST_VALUES) & (pull > 0))
        slopes = np.where(held[:, None], 0, slopes)
        matrix = (slopes * weights[..., None]).transpose(0, 2, 1) @ slopes
        matrix[:, _SLOPE, _SLOPE] += slope.spread**-2
        matrix += np.eye(len(_LOWEST)) * (matrix * damping[:, None, None] + 1e-2)
        step = np.linalg.solve(matrix, np.where(held, 0, pull)[..., None])[..., 0]
        step /= np.maximum(np.abs(step).max(1)[:, None] / 3, 1)
        trials = np.clip(guesses + step, _LOWEST, _HIGHEST_VALUES)
        tried = evaluate(trials)
        better, settled = tried[0] < cost, np.abs(tried[0] - cost) < 0.02 + 0.002 * cost
        for kept, new in zip((guesses, *state), (trials, *tried), strict=True):
            kept[better] = new[better]
        damping *= np.where(better, 0.3, 6)
        if settled.all():
            break
    return guesses[state[0].argmin()]

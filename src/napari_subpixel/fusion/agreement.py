"""Which pixels of each frame show what the reference shows, and under what light.

A frame is compared with what the present image predicts of it. The smooth part of the difference
is the light's, and is taken off. The rest should be no larger than noise and aliasing make it:
a pixel's weight is 1 / (1 + (e / 4 e₀)³), where e is the local mean of the squared difference
and e₀ what is usual for a pixel of its brightness and contrast.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

from .._kernels.smoothing import smoothed

#: The σ in pixels over which the light may vary, and that over which a difference is judged.
LIGHT_WINDOW = 8.0
_JUDGED_WINDOW = 1.2
#: A pixel has half its say where its difference is so many times the usual one.
_HALF_WEIGHT_AT = 4.0
_SAMPLED = 6000
#: e₀ is the sum of a constant, a multiple of the brightness and one of the squared slope.
Tolerance = tuple[float, ...]


class _Remembered:
    """A cached property. Python 3.11's has one lock, for which all instances' threads wait."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, _: type) -> Any:
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


@dataclass(frozen=True)
class Comparison:
    """Frames (frame, y, x) beside their prediction, in about the unit range and with no gap."""

    values: np.ndarray
    predicted: np.ndarray
    #: How far each pixel is trusted so far, which is 0 where it is missing.
    weights: np.ndarray
    known: np.ndarray
    #: The same with other weights, whose work is used again.
    earlier: "Comparison | None" = None

    @_Remembered
    def light(self) -> np.ndarray:
        """How much brighter than the prediction each frame is, but for the reference."""
        sums, shares = smoothed(
            np.stack([self.weights * (self.values - self.predicted), self.weights]), LIGHT_WINDOW
        )
        light = sums / (shares + np.float32(1e-3))
        light[0] = 0
        return light

    @_Remembered
    def residual(self) -> np.ndarray:
        return (self.values - self.predicted - self.light) * self.known

    @_Remembered
    def errors(self) -> np.ndarray:
        return smoothed(np.square(self.residual), _JUDGED_WINDOW)

    @_Remembered
    def causes(self) -> tuple[np.ndarray, np.ndarray]:
        """The brightness and the squared slope that both show, since a change excuses nothing."""
        if self.earlier is not None:
            return self.earlier.causes
        brightness = np.maximum(np.minimum(self.values - self.light, self.predicted), 0)
        slopes = np.minimum(_squared_slopes(self.values), _squared_slopes(self.predicted))
        return smoothed(brightness, _JUDGED_WINDOW), slopes

    def worked_out(self) -> "Comparison":
        """Return it with its errors and their causes computed, which is most of the work."""
        _ = self.errors, self.causes
        return self

    def agreement(self, tolerance: Tolerance) -> np.ndarray:
        """Return each pixel's weight. The reference agrees wherever it has a pixel."""
        constant, *multiples = map(np.float32, tolerance)
        usual = constant + multiples[0] * self.causes[0] + multiples[1] * self.causes[1]
        excess = np.minimum(self.errors / (np.float32(_HALF_WEIGHT_AT) * usual), 1e3)
        weights = self.known / (1 + excess * excess * excess)
        weights[0] = self.known[0]
        return weights


def _squared_slopes(planes: np.ndarray) -> np.ndarray:
    squares = np.zeros_like(planes)
    squares[:, 1:-1] = np.square(planes[:, 2:] - planes[:, :-2])
    squares[:, :, 1:-1] += np.square(planes[:, :, 2:] - planes[:, :, :-2])
    return smoothed(squares, _JUDGED_WINDOW)


def fit_tolerance(comparisons: list[Comparison]) -> Tolerance:
    """Fit e₀ to the pixels that agree, starting from the best 40% of them."""
    rows = []
    for each in comparisons:
        usable = np.flatnonzero(each.known[1:] & each.known[:1])
        usable = usable[:: max(len(usable) * len(comparisons) // _SAMPLED, 1) | 1]
        rows.append([part[1:].ravel()[usable] for part in (each.errors, *each.causes)])
    errors, *causes = np.hstack(rows).astype(float)
    if not errors.any():
        return 1e-8, 0.0, 0.0
    terms = np.stack([np.ones_like(errors), *causes], 1)
    least = max(0.02 * float(np.percentile(errors, 40)), 1e-8)
    tolerance = np.array([50 * least, 0, 0])
    for _ in range(8):
        usual = terms @ tolerance
        roots = (1 + (errors / usual / _HALF_WEIGHT_AT) ** 3) ** -0.5 / usual
        tolerance = nnls(terms * roots[:, None], errors * roots)[0]
        tolerance[0] = max(tolerance[0], least)
    return tuple(tolerance.tolist())


def fit_light(comparisons: list[Comparison]) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain and the offset that take the prediction to each frame.

    The gain is a ratio of contrasts, since the noise in both would flatten a regression.
    """
    moments = np.zeros((5, len(comparisons[0].values)))
    for each in comparisons:
        weights = each.weights * each.known[0]
        both = np.stack([each.values, each.predicted]) * weights
        near, wide = (
            smoothed(both, sigma) / (smoothed(weights, sigma) + np.float32(1e-3))
            for sigma in (1.5, 6)
        )
        contrasts = np.square(near - wide) * weights
        moments += np.concatenate([contrasts, both, weights[None]]).sum((2, 3), float)
    own, predicted, total, predicted_total, count = moments + 1e-12
    gains = np.clip(np.sqrt(own / predicted), 0.2, 5)
    offsets = (total - gains * predicted_total) / count
    gains[0], offsets[0] = 1, 0
    return gains, offsets

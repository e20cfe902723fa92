"""Measure a camera's noise on crowded frames, where no molecule reaches: the finest detail."""

import numpy as np
from scipy import ndimage

_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)
#: Squared details beyond this many variances are hot pixels or cosmic rays.
_OUTLIER = 16.0


def noise_samples(frames: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return local means, and squared details whose expectation is the variance at those means.

    The frames may stand for their residuals, though sharp spots then pass for some noise.
    """
    detail, level = residuals, frames
    for axis in (1, 2):
        detail = ndimage.correlate1d(detail, _FOURTH_DIFFERENCE, axis)
        level = ndimage.correlate1d(level, _FOURTH_DIFFERENCE**2, axis)
    level, detail = level[:, 2:-2, 2:-2].ravel(), detail[:, 2:-2, 2:-2].ravel()
    usable = np.isfinite(detail) & (np.abs(detail) > 1e-9 * np.abs(level))
    # The fit squares these again, which is beyond the range of single precision.
    return level[usable].astype(float), detail[usable].astype(float) ** 2


class NoiseLine:
    """variance = `variance` + `slope` · (level − `level`), by reweighted least squares.

    `level` is that of the darker pixels. `determined` tells whether the frames span enough
    levels to give the slope.
    """

    def __init__(self, levels: np.ndarray, squares: np.ndarray) -> None:
        self.level = float(np.percentile(levels, 25))
        # The median of χ² with one degree of freedom is 0.455.
        self.variance = float(np.median(squares[levels <= np.median(levels)])) / 0.455
        self.slope, error = 0.0, np.inf
        above = levels - self.level
        expected = self.variance * np.maximum(1, above / np.sqrt(self.variance) / 4)
        for _ in range(5):
            weights = (squares < _OUTLIER * expected) / expected**2
            mean, square = (np.average(v, weights=weights) for v in (above, squares))
            spread = (weights * (above - mean) ** 2).sum() + 1e-300
            self.slope = float((weights * (above - mean) * squares).sum() / spread)
            self.variance = max(float(square - self.slope * mean), self.variance / 4)
            # Neighbouring details are correlated: about 8 count as one.
            error = np.sqrt(2 * 8 / spread)
            expected = np.maximum(self.variance + self.slope * above, self.variance / 2)
        self.determined = bool(self.slope > 4 * error)

"""TV with local weights that are learnt along the iterations.

Pragliola et al. give each pixel one weight, the rate 1 / (ε + local size) of a half-Laplacian.
That gained nothing over plain TV on natural images. Here a pixel has two such weights, for the
slopes across and along its local edge, and the cost of the weighted length is rounded near zero
(Huber), so that gentle shading is not cut into steps.
"""

import numpy as np
from scipy import ndimage

from ..._kernels import in_strips, kernel
from .base import Prior

#: Chosen by PSNR on simulated acquisitions of natural images. The Gaussian window is in fine
#: pixels; ε and the rounding are in edge scales.
_WINDOW = 2.5
_SOFTNESS = 1.0
_ROUNDING = 0.5
_UPDATE_EVERY = 4


class WeightedTV(Prior):
    """If it is not isotropic, its two directions are the axes."""

    weight_ratio = 1.15
    settles_after = 13
    reach = 16
    #: The two squared weights, and the cosine and sine of the first one's direction.
    local: np.ndarray | None = None

    def _local(self, gradient: np.ndarray) -> np.ndarray:
        if self.local is None:
            self.local = np.ones((4, *gradient.shape[2:]), gradient.dtype)
            self.local[3] = 0
        return self.local

    def learns_at(self, iteration: int) -> bool:
        return 0 < iteration < self.settles_after and not iteration % _UPDATE_EVERY

    def adapt(self, gradient: np.ndarray, images: np.ndarray) -> None:
        local, (down, right) = self._local(gradient), gradient
        products = np.stack([down * down, right * right, down * right]).mean(1)
        first, second, cross = ndimage.gaussian_filter(products, _WINDOW, axes=(1, 2), truncate=3)
        if self.isotropic:
            angle = np.arctan2(2 * cross, first - second) / 2
            local[2:] = np.cos(angle), np.sin(angle)
            middle, spread = (first + second) / 2, np.hypot((first - second) / 2, cross)
            first, second = middle + spread, np.maximum(middle - spread, 0)
        local[:2] = (
            (_SOFTNESS + 1) / (_SOFTNESS + np.sqrt([first, second]) / self.edge_scale)
        ) ** 2

    def _rounding(self, gradient: np.ndarray) -> float:
        return _ROUNDING * self.edge_scale * gradient.shape[1] ** 0.5

    def value(self, gradient: np.ndarray) -> float:
        (first, second, cos, sin), (down, right) = self._local(gradient), gradient
        squares = first * (cos * down + sin * right) ** 2 + second * (sin * down - cos * right) ** 2
        length, corner = np.sqrt(squares.sum(0, dtype=float)), self._rounding(gradient)
        return float(np.where(length < corner, length**2 / corner / 2, length - corner / 2).sum())

    def prox(self, point: np.ndarray, step: float, out: np.ndarray) -> None:
        scalars = (point.dtype.type(step), point.dtype.type(self._rounding(point)))
        in_strips(_shrink, point.shape[2], point[0].size, point, self._local(point), out, *scalars)


@kernel
def _shrink(
    point: np.ndarray,
    local: np.ndarray,
    out: np.ndarray,
    step: float,
    corner: float,
    start: int,
    stop: int,
) -> None:
    """Each local component keeps n / (n + step · w²) of itself.

    n is the result's weighted length, or the corner if that is more; Newton's method finds it.
    """
    planes, width = point.shape[1], point.shape[3]
    room = np.empty((3, width), point.dtype)
    across, along, length = room[0], room[1], room[2]
    tiny = np.float32(1e-30)
    for i in range(start, stop):
        first, second, cos, sin = local[0, i], local[1, i], local[2, i], local[3, i]
        across[:], along[:], length[:] = 0, 0, corner
        for c in range(planes):
            down, right = point[0, c, i], point[1, c, i]
            for j in range(width):
                across[j] += first[j] * (cos[j] * down[j] + sin[j] * right[j]) ** 2
                along[j] += second[j] * (sin[j] * down[j] - cos[j] * right[j]) ** 2
        for _ in range(4):
            for j in range(width):
                a, b = length[j] + step * first[j], length[j] + step * second[j]
                p, q = across[j] / (a * a), along[j] / (b * b)
                move = (np.sqrt(p + q) - np.float32(1)) * (p + q) / (p / a + q / b + tiny)
                length[j] = max(length[j] + move, corner)
        for j in range(width):
            across[j] = length[j] / (length[j] + step * first[j])
            along[j] = length[j] / (length[j] + step * second[j])
        for c in range(planes):
            for j in range(width):
                down_j, right_j = point[0, c, i, j], point[1, c, i, j]
                a = across[j] * (cos[j] * down_j + sin[j] * right_j)
                b = along[j] * (sin[j] * down_j - cos[j] * right_j)
                # The differences across the border are zero, and have to stay so.
                out[0, c, i, j] = cos[j] * a + sin[j] * b if down_j else 0
                out[1, c, i, j] = sin[j] * a - cos[j] * b if right_j else 0

"""Priors on the curvature, which leave fibres, spots and shading free of TV's steps.

The cost is the Hessian's Frobenius norm (Lefkimmiatis et al.), with a weight on each of its three
components in the frame of the local fibre or edge. The weights are learnt along the iterations,
so that the result may bend sharply across a fibre and has to run smoothly along it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._kernels import in_strips, inlined, kernel
from ..._kernels.smoothing import smoothed
from .base import Prior

_UPDATE_EVERY = 6
_HALF = np.float32(0.5)
_ROOT_HALF = np.float32(0.5**0.5)


@dataclass
class Hessian(Prior):
    """Texture and shading. A component that is large nearby costs less."""

    #: The three squared weights, and the cosine and sine of twice the first one's direction.
    local: np.ndarray | None = None

    order = 2
    weight_ratio = 0.6
    settles_after = 19
    reach = 20
    #: The window, in blur widths, and the share of the typical curvature that every component is
    #: credited with. Chosen by PSNR on photographs and satellite bands.
    window, softness = 1.5, 1.0
    #: Curvature under this share of the typical one has no direction, or noise would grow worms.
    faint = 0.0

    def _local(self, curvature: np.ndarray) -> np.ndarray:
        if self.local is None:
            self.local = np.ones((5, *curvature.shape[1:]), np.float32)
            self.local[4] = 0
        return self.local

    def learns_at(self, iteration: int) -> bool:
        return 0 < iteration < self.settles_after and not iteration % _UPDATE_EVERY

    def adapt(self, gradient: np.ndarray, images: np.ndarray) -> None:
        local, window = self._local(gradient), self.window * self.blur_width
        down, right, twist = gradient
        local[3], local[4] = (down - right), twist * np.float32(2**0.5)
        local[3:] *= down + right
        local[3:] = smoothed(local[3:], window)
        _square_components(gradient.reshape(3, -1), local.reshape(5, -1))
        sizes = smoothed(local[:3], window)
        sizes += np.float32(self.faint * self.edge_scale) ** 2
        sizes /= self._typical_square(sizes)
        np.sqrt(sizes, out=sizes)
        sizes += self.softness
        np.divide((1 + self.softness) ** 2, np.square(sizes, out=sizes), out=local[:3])

    def _typical_square(self, sizes: np.ndarray) -> np.ndarray | float:
        """Return the mean square of a component whose weight is 1, given the local ones."""
        return 0.5 * self.edge_scale**2

    def value(self, gradient: np.ndarray) -> float:
        local = self._local(gradient)
        squares = local[:3] * np.square(_turned.py_func(*gradient, *local[3:]))
        return float(np.sqrt(squares.sum(0, dtype=float)).sum())

    def prox(self, point: np.ndarray, step: float, out: np.ndarray) -> None:
        flat = (each.reshape(len(each), -1) for each in (point, self._local(point), out))
        in_strips(_shrink, point[0].size, point.size, *flat, point.dtype.type(step))


@dataclass
class Fibres(Hessian):
    """Bright fibres and spots in the dark. Bright places cost less, as in Richardson-Lucy."""

    #: The light that is no structure's, on the fine grid, and the typical light above it.
    haze: np.ndarray | float = 0.0
    brightness: float = 1.0

    weight_ratio = 0.5
    #: Chosen on widefield recordings against SIM, and on simulated confocal images.
    window, softness, faint = 2.2, 0.3, 1.0
    _DARK, _POWER = 0.3, 1.3

    def adapt(self, gradient: np.ndarray, images: np.ndarray) -> None:
        super().adapt(gradient, images)
        light = np.maximum(images - self.haze, 0) / self.brightness + self._DARK
        # A power costs several times what these two do.
        self._local(gradient)[:3] *= np.exp(-2 * self._POWER * np.log(light / (1 + self._DARK)))

    def _typical_square(self, sizes: np.ndarray) -> np.ndarray:
        return (sizes[0] + sizes[1] + sizes[2]) / 3


@inlined
def _turned(down: float, right: float, twist: float, cos: float, sin: float) -> Any:
    """Return the components in another frame. The trace stays, and the rest turns twice as far."""
    mean, stretch, shear = (down + right) * _HALF, (down - right) * _HALF, twist * _ROOT_HALF
    turned = cos * stretch + sin * shear
    return mean + turned, mean - turned, (cos * shear - sin * stretch) / _ROOT_HALF


@kernel
def _square_components(curvature: np.ndarray, local: np.ndarray) -> None:
    """Give the directions unit length, and put the squared components in the weights' place."""
    cos, sin = local[3], local[4]
    for j in range(len(cos)):
        along = cos[j] + np.float32(1e-18)
        length = np.sqrt(along * along + sin[j] * sin[j]) + np.float32(1e-30)
        cos[j], sin[j] = along / length, sin[j] / length
    down, right, twist = curvature[0], curvature[1], curvature[2]
    first, second, third = local[0], local[1], local[2]
    for j in range(len(cos)):
        u, v, w = _turned(down[j], right[j], twist[j], cos[j], sin[j])
        first[j], second[j], third[j] = u * u, v * v, w * w


@kernel
def _shrink(
    point: np.ndarray, local: np.ndarray, out: np.ndarray, step: float, start: int, stop: int
) -> None:
    """Each local component keeps n / (n + step · w²) of itself.

    n is the result's weighted length, which Newton's method finds from below.
    """
    room = np.empty((7, 256), point.dtype)
    u, v, w, length, u2, v2, w2 = room[0], room[1], room[2], room[3], room[4], room[5], room[6]
    one, zero, tiny = np.float32(1), np.float32(0), np.float32(1e-30)
    for at in range(start, stop, 256):
        count = min(256, stop - at)
        down, right, twist = point[0, at:], point[1, at:], point[2, at:]
        first, second, third = local[0, at:], local[1, at:], local[2, at:]
        cos, sin = local[3, at:], local[4, at:]
        for j in range(count):
            u[j], v[j], w[j] = _turned(down[j], right[j], twist[j], cos[j], sin[j])
        for j in range(count):
            length[j] = 0
        for _ in range(4):
            for j in range(count):
                a = one / (length[j] + step * first[j])
                b = one / (length[j] + step * second[j])
                c = one / (length[j] + step * third[j])
                p, q = first[j] * (u[j] * a) ** 2, second[j] * (v[j] * b) ** 2
                r = third[j] * (w[j] * c) ** 2
                total = p + q + r
                move = (np.sqrt(total) - one) * (total / (p * a + q * b + r * c + tiny))
                length[j] = max(length[j] + move, zero)
        for j in range(count):
            n = length[j]
            u[j] *= n / (n + step * first[j])
            v[j] *= n / (n + step * second[j])
            w[j] *= n / (n + step * third[j])
        for j in range(count):
            u2[j], v2[j], w2[j] = _turned(u[j], v[j], w[j], cos[j], -sin[j])
        for k in range(3):
            source, target = room[4 + k], out[k, at:]
            for j in range(count):
                target[j] = source[j]

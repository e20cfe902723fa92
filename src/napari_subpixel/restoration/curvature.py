"""Second differences H, their adjoint, and the passes of ADMM that are fused with them.

The components are yy, xx and √2 · yx, so that their length is the Hessian's Frobenius norm and
HᵀH is the squared Laplacian, with mirrored borders as with periodic ones.
"""

import numpy as np

from .._kernels import inlined, kernel, leaf

_ROOT_2 = np.float32(2**0.5)


def curvature_of(images: np.ndarray, periodic: bool = False) -> np.ndarray:
    """Return Hx with shape (component, plane, y, x)."""
    point, zero = np.zeros((2, 3, *images.shape), np.float32)
    one, images = np.float32(1), np.array(images, np.float32, order="C")
    advance(images, point, zero, one, periodic, 0, images.shape[1])
    return point


@inlined
def _beside(i: int, n: int, periodic: bool) -> tuple[int, int]:
    if periodic:
        return (i + n - 1) % n, (i + 1) % n
    return max(i - 1, 0), min(i + 1, n - 1)


@kernel
def advance(
    images: np.ndarray,
    point: np.ndarray,
    split: np.ndarray,
    relaxation: float,
    periodic: bool,
    start: int,
    stop: int,
) -> None:
    """Add relaxation · (Hx − t) to q."""
    planes, n, m = images.shape
    room = np.empty((2, m + 2), images.dtype)
    left, here, right, slope, next_slope = room[0], room[0, 1:], room[0, 2:], room[1], room[1, 1:]
    before, after = _beside(0, m, periodic)[0], _beside(m - 1, m, periodic)[1]
    for c in range(planes):
        for i in range(start, stop):
            up, down = _beside(i, n, periodic)
            above, row, below = images[c, up], images[c, i], images[c, down]
            q, t = point[0, c, i], split[0, c, i]
            for j in range(m):
                here[j], slope[j] = row[j], below[j] - row[j]
                q[j] += relaxation * (below[j] - row[j] + above[j] - row[j] - t[j])
            left[0], here[m], slope[m] = row[before], row[after], slope[after]
            q, t = point[1, c, i], split[1, c, i]
            for j in range(m):
                q[j] += relaxation * (left[j] - here[j] + right[j] - here[j] - t[j])
            q, t = point[2, c, i], split[2, c, i]
            for j in range(m):
                q[j] += relaxation * (_ROOT_2 * (next_slope[j] - slope[j]) - t[j])


@leaf
def _target(point: np.ndarray, split: np.ndarray, at: int) -> float:
    return split[np.uint64(at)] + split[np.uint64(at)] - point[np.uint64(at)]


@kernel
def adjoint_of_target(
    point: np.ndarray, split: np.ndarray, periodic: bool, out: np.ndarray, start: int, stop: int
) -> None:
    """Write Hᵀv for v = 2t − q. With mirrored borders yx has no last row and no last column."""
    (planes, n, m), q, t = out.shape, point.reshape(-1), split.reshape(-1)
    room, xx, yx = np.empty((2, m + 2), out.dtype), out.size, 2 * out.size
    left, here, right, last_twist, twist = room[0], room[0, 1:], room[0, 2:], room[1], room[1, 1:]
    before, after = _beside(0, m, periodic)[0], _beside(m - 1, m, periodic)[1]
    for c in range(planes):
        for i in range(start, stop):
            (up, down), row = _beside(i, n, periodic), out[c, i]
            above, at, below = (c * n + up) * m, (c * n + i) * m, (c * n + down) * m
            lower = _ROOT_2 * np.float32(periodic or i < n - 1)
            upper = _ROOT_2 * np.float32(periodic or i > 0)
            for j in range(m):
                here[j] = _target(q, t, xx + at + j)
                twist[j] = lower * _target(q, t, yx + at + j) - upper * _target(
                    q, t, yx + above + j
                )
            left[0], here[m] = here[before], here[after]
            last_twist[0] = twist[m - 1] = twist[m - 1] * periodic
            for j in range(m):
                both = _target(q, t, at + j) + here[j]
                around = _target(q, t, above + j) + _target(q, t, below + j) + left[j] + right[j]
                row[j] = around - both - both + twist[j] - last_twist[j]


@kernel
def advance_in_depth(
    images: np.ndarray,
    point: np.ndarray,
    split: np.ndarray,
    relaxation: float,
    closeness: float,
    start: int,
    stop: int,
) -> None:
    """As `advance`, for the components zz, √2 · zy and √2 · zx of planes that wrap around.

    `closeness` is a pixel's side over the step between planes.
    """
    planes, n, m = images.shape
    rise, square, cross = np.empty(m + 1, images.dtype), closeness * closeness, _ROOT_2 * closeness
    next_rise = rise[1:]
    for c in range(start, stop):
        up, down = (c + planes - 1) % planes, (c + 1) % planes
        for i in range(n):
            above, row, below = images[up, i], images[c, i], images[down, i]
            q, t = point[3, c, i], split[3, c, i]
            for j in range(m):
                rise[j] = below[j] - row[j]
                q[j] += relaxation * (square * (below[j] - row[j] + above[j] - row[j]) - t[j])
            rise[m] = rise[m - 1]
            row, below = images[c, min(i + 1, n - 1)], images[down, min(i + 1, n - 1)]
            q, t = point[4, c, i], split[4, c, i]
            for j in range(m):
                q[j] += relaxation * (cross * (below[j] - row[j] - rise[j]) - t[j])
            q, t = point[5, c, i], split[5, c, i]
            for j in range(m):
                q[j] += relaxation * (cross * (next_rise[j] - rise[j]) - t[j])


@kernel
def adjoint_in_depth(
    point: np.ndarray, split: np.ndarray, closeness: float, out: np.ndarray, start: int, stop: int
) -> None:
    """Add those three components' share of Hᵀv."""
    (planes, n, m), q, t = out.shape, point.reshape(-1), split.reshape(-1)
    last_twist, square, cross = (
        np.zeros(m + 1, out.dtype),
        closeness * closeness,
        _ROOT_2 * closeness,
    )
    twist, zz, zy, zx = last_twist[1:], 3 * out.size, 4 * out.size, 5 * out.size
    for c in range(start, stop):
        up, down = (c + planes - 1) % planes, (c + 1) % planes
        for i in range(n):
            above, at, below = (up * n + i) * m, (c * n + i) * m, (down * n + i) * m
            row, back = out[c, i], zy - m * (i > 0)
            lower, upper = cross * np.float32(i < n - 1), cross * np.float32(i > 0)
            for j in range(m - 1):
                twist[j] = cross * (_target(q, t, zx + at + j) - _target(q, t, zx + above + j))
            for j in range(m):
                middle = _target(q, t, zz + at + j)
                around = _target(q, t, zz + above + j) + _target(q, t, zz + below + j)
                row[j] += square * (around - middle - middle) + twist[j] - last_twist[j]
            for j in range(m):
                this = _target(q, t, zy + at + j) - _target(q, t, zy + above + j)
                last = _target(q, t, back + at + j) - _target(q, t, back + above + j)
                row[j] += lower * this - upper * last

"""Forward differences D, their adjoint, and the passes of ADMM that are fused with them."""

import numpy as np

from .._kernels import inlined, kernel


def gradient_of(images: np.ndarray, periodic: bool = False) -> np.ndarray:
    """Return Dx with shape (direction, plane, y, x)."""
    end = [0 if periodic else -1]
    return np.stack([np.diff(images, axis=a, append=images.take(end, a)) for a in (1, 2)])


@inlined
def _relax(
    ahead: np.ndarray,
    here: np.ndarray,
    point: np.ndarray,
    split: np.ndarray,
    relaxation: float,
    carry: float,
) -> tuple[float, float]:
    gap = size = relaxation - relaxation
    for j in range(len(ahead)):
        difference = ahead[j] - here[j]
        point[j] = split[j] + carry * (point[j] - split[j]) + relaxation * (difference - split[j])
        gap += abs(difference - split[j])
        size += abs(difference)
    return gap, size


@kernel
def advance(
    images: np.ndarray,
    point: np.ndarray,
    split: np.ndarray,
    relaxation: float,
    carry: float,
    periodic: bool,
    start: int,
    stop: int,
) -> tuple[float, float]:
    """Set q to t + carry · (q − t) + relaxation · (Dx − t); return ‖Dx − t‖₁ and ‖Dx‖₁."""
    planes, n, m = images.shape
    gap = size = 0.0
    for c in range(planes):
        for i in range(start, stop):
            row = images[c, i]
            below = images[c, i + 1 if i + 1 < n else 0 if periodic else i]
            a, b = _relax(below, row, point[0, c, i], split[0, c, i], relaxation, carry)
            gap, size = gap + a, size + b
            q, t = point[1, c, i], split[1, c, i]
            a, b = _relax(row[1:], row, q, t, relaxation, carry)
            gap, size = gap + a, size + b
            if periodic:
                _relax(row[:1], row[m - 1 :], q[m - 1 :], t[m - 1 :], relaxation, carry)
    return gap, size


@kernel
def adjoint_of_target(
    point: np.ndarray, split: np.ndarray, carry: float, out: np.ndarray, start: int, stop: int
) -> None:
    """Write Dᵀv for v = t − carry · (q − t).

    With mirrored borders v ends in zeros, so the periodic formula serves both kinds.
    """
    planes, n, m = out.shape
    across = np.empty(m + 1, out.dtype)
    right = across[1:]
    for c in range(planes):
        for i in range(start, stop):
            q, t = point[1, c, i], split[1, c, i]
            for j in range(m):
                right[j] = t[j] - carry * (q[j] - t[j])
            across[0] = across[m]
            q, t, row = point[0, c, i], split[0, c, i], out[c, i]
            q_above, t_above = point[0, c, (i - 1) % n], split[0, c, (i - 1) % n]
            for j in range(m):
                step = t_above[j] - t[j]
                row[j] = step - carry * (q_above[j] - q[j] - step) + across[j] - right[j]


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
    """Do the same for the third difference, along z, which wraps around and is scaled."""
    for c in range(start, stop):
        here, below = images[c].ravel(), images[(c + 1) % len(images)].ravel()
        q, t = point[2, c].ravel(), split[2, c].ravel()
        for j in range(len(here)):
            q[j] += relaxation * (closeness * (below[j] - here[j]) - t[j])


@kernel
def adjoint_in_depth(
    point: np.ndarray, split: np.ndarray, closeness: float, out: np.ndarray, start: int, stop: int
) -> None:
    """Add that difference's share of Dᵀv, for v = 2t − q."""
    for c in range(start, stop):
        up = (c - 1) % len(out)
        q, t, row = point[2, c].ravel(), split[2, c].ravel(), out[c].ravel()
        q_above, t_above = point[2, up].ravel(), split[2, up].ravel()
        for j in range(len(row)):
            step = t_above[j] - t[j]
            row[j] += closeness * (step + step - q_above[j] + q[j])

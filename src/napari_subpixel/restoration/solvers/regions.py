"""Turn a nearly flat image into regions, and fit each region's value to the data."""

import numpy as np

from ..._kernels import inlined, kernel
from ...optics.solve import Solve

#: Few enough that regions too small for the data to settle stay near their start.
_REFIT_ITERATIONS = 3


@inlined
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def fuse_regions(images: np.ndarray, jump: float) -> np.ndarray:
    """Number from 0 the regions of planes that are nearly flat, and share their jumps.

    Neighbours join where that adds less squared error than their border costs, at `jump` for
    each pixel of it. The closest join first. Judging by regions' means, and not by pixels, keeps
    one doubtful pixel from joining a dark region to a bright one.
    """
    planes, rows, columns = images.shape
    count = rows * columns
    means = images.reshape(planes, count).T.astype(np.float64).copy()
    parent, area = np.arange(count), np.ones(count)
    edges, left = np.empty((2 * count, 2), np.int64), 0
    for here in range(count):
        for other in (here - 1 if here % columns else -1, here - columns):
            if other >= 0:
                edges[left, 0], edges[left, 1] = other, here
                left += 1
    for share in (1e-3, 1e-2, 0.1, 0.3, 1.0, 1.0):
        waiting, left = left, 0
        for edge in range(waiting):
            a, b = _root(parent, edges[edge, 0]), _root(parent, edges[edge, 1])
            if a == b:
                continue
            a, b = min(a, b), max(a, b)
            error, total = 0.0, area[a] + area[b]
            for c in range(planes):
                error += (means[a, c] - means[b, c]) ** 2 * area[a] * area[b] / total
            # A border is about as long as the smaller region's side.
            if error <= share * jump * np.sqrt(min(area[a], area[b])):
                for c in range(planes):
                    means[a, c] += (means[b, c] - means[a, c]) * area[b] / total
                parent[b], area[a] = a, total
            else:
                edges[left, 0], edges[left, 1] = a, b
                left += 1
    regions = 0
    for node in range(count):
        # A parent always comes before its children, so it already holds its label.
        if parent[node] == node:
            parent[node] = regions
            regions += 1
        else:
            parent[node] = parent[parent[node]]
    return parent.reshape(rows, columns)


def refit(labels: np.ndarray, image: np.ndarray, solve: Solve, data: np.ndarray) -> np.ndarray:
    """Return an image that is constant on each region, and near the least-squares fit.

    Conjugate gradients start from the image's means, preconditioned by the regions' areas.
    """
    area = np.bincount(labels.ravel())

    def gather(fine: np.ndarray) -> np.ndarray:
        return np.bincount(labels.ravel(), fine.ravel())

    def spread(values: np.ndarray) -> np.ndarray:
        return values.astype(image.dtype)[labels]

    values = gather(image) / area
    residual = gather(solve.back_project(spread(values), data))
    direction, size = residual / area, (residual**2 / area).sum()
    for _ in range(_REFIT_ITERATIONS):
        curved = -gather(solve.back_project(spread(direction), np.zeros_like(data)))
        curvature = (direction * curved).sum()
        if not curvature > 0:
            break
        values += size / curvature * direction
        residual -= size / curvature * curved
        previous, size = size, (residual**2 / area).sum()
        direction = residual / area + size / previous * direction
    return spread(values)

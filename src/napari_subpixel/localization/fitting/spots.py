"""Keep spots in order of y, and find neighbours. A spot is a row (y, x, shape, photons, …)."""

import numpy as np

from ..._kernels import leaf, nested

Y, X, SHAPE, PHOTONS = range(4)


@nested
def order_by(spots: np.ndarray, column: int) -> np.ndarray:
    """Return the rows in rising order, by a merge sort that compiles far sooner than numba's."""
    count, width = len(spots), 1
    order, merged = np.empty(count, np.int64), np.empty(count, np.int64)
    for i in range(count):
        order[i] = i
    while width < count:
        for first in range(0, count, 2 * width):
            middle, end = min(first + width, count), min(first + 2 * width, count)
            a, b = first, middle
            for k in range(first, end):
                if a < middle and (b == end or spots[order[a], column] <= spots[order[b], column]):
                    merged[k], a = order[a], a + 1
                else:
                    merged[k], b = order[b], b + 1
        order, merged, width = merged, order, 2 * width
    return order


@nested
def living(spots: np.ndarray) -> np.ndarray:
    """Return the spots that have photons, in order of y."""
    kept, count = np.empty(spots.shape), 0
    for i in order_by(spots, np.int64(Y)):
        if spots[i, PHOTONS] > 0:
            for column in range(spots.shape[1]):
                kept[count, column] = spots[i, column]
            count += 1
    return kept[:count]


@leaf
def nearest(spots: np.ndarray, count: int, i: int, radius: float, out: np.ndarray) -> int:
    """List spot i and its nearest living neighbours, nearest first; return how many.

    The first `count` rows are roughly in order of y, and later ones in none.
    """
    found, y, x = 1, spots[i, Y], spots[i, X]
    out[0] = i
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if spots[middle, Y] < y - radius - 1 else (low, middle)
    j = low
    while j < len(spots):
        if j < count and spots[j, Y] > y + radius + 1:
            j = count
            continue
        distance = (spots[j, Y] - y) ** 2 + (spots[j, X] - x) ** 2
        if distance < radius**2 and j != i and spots[j, PHOTONS] > 0:
            slot = found
            while slot > 1:
                other = out[slot - 1]
                if (spots[other, Y] - y) ** 2 + (spots[other, X] - x) ** 2 <= distance:
                    break
                if slot < len(out):
                    out[slot] = other
                slot -= 1
            if slot < len(out):
                out[slot], found = j, min(found + 1, len(out))
        j += 1
    return found

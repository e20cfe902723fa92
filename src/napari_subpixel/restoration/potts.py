"""The exact one-dimensional Potts problem, on every line of an image in one direction.

With e(k, r) the squared error of y[k:r] about its mean, the least cost of y[:r] is

    G[r] = jump + min over k < r of  G[k] + e(k, r).

It is found on 16 lines at once. The search goes back from r, and ends at a k that is a whole jump
behind on every line, since no earlier one can then win (Killick's pruning).
"""

from typing import Any

import numpy as np

from .._kernels import inlined, kernel, leaf
from .._kernels.lanes import LANES, aligned, any_less, lesser, load, store, total, where_less, zeros

#: The search takes so many steps between tests of its end, so lines have this margin before them.
_STEPS = 4
_MARGIN = _STEPS * LANES


def line_table(shape: tuple[int, ...], direction: tuple[int, int]) -> tuple[np.ndarray, int]:
    """Return rows (origin, begin, end), and a stride: flat indices are origin + k · stride.

    Unless lines are rows, k counts rows, so that neighbouring lines lie side by side in memory.
    """
    (rows, columns), (down, right) = shape, direction
    if not down:
        return np.array([(y * columns, 0, columns) for y in range(rows)]), 1
    x = np.arange((1 - rows) * (right > 0), columns + (rows - 1) * (right < 0))
    begin = {0: 0 * x, 1: -x, -1: x + 1 - columns}[right]
    end = begin + (columns if right else rows)
    return np.column_stack([x, begin.clip(0), end.clip(max=rows)]), columns + right


@inlined
def _search(
    values: np.ndarray, planes: int, length: int, jump: float, runs: np.ndarray, work: Any
) -> None:
    """Write at each sample the length of the best last run that ends with it.

    Sums are of differences from that sample, so that single precision is enough.
    NaN lies beyond the ends of lines: it joins no run, and ends the search.
    """
    least, sums, inverses = work
    size = len(values) // planes
    for r in range(_MARGIN, _MARGIN + length * LANES, LANES):
        last, best = load(values, r), load(least, r)
        summed = squares = zeros(values)
        run = count = summed + 1
        for c in range(1, planes):
            store(sums, c * LANES, summed)
        k, steps, cost = r, 0, best
        while any_less(cost, best + jump):
            for _ in range(_STEPS):
                k, steps, count = k - LANES, steps + 1, count + 1
                away = load(values, k) - last
                summed, squares = summed + away, squares + away * away
                explained = summed * summed
                for c in range(1, planes):
                    away = load(values, c * size + k) - load(values, c * size + r)
                    other, squares = load(sums, c * LANES) + away, squares + away * away
                    store(sums, c * LANES, other)
                    explained = explained + other * other
                cost = load(least, k) + squares - explained * inverses[np.uint64(steps)]
                before, best = best, lesser(cost, best)
                run = where_less(best, before, count, run)
        store(least, r + LANES, best + jump)
        store(runs, r - _MARGIN, run)


@leaf
def _average(values: np.ndarray, length: int, runs: np.ndarray, means: np.ndarray) -> None:
    """Follow the runs back from the end, and replace each sample by its run's mean."""
    left = summed = count = level = zero = zeros(values)
    half = zero + 0.5
    for at in range((length - 1) * LANES, -1, -LANES):
        summed = where_less(left, half, zero, summed) + load(values, at)
        count = where_less(left, half, zero, count) + 1
        left = where_less(left, half, load(runs, at), left) - 1
        store(means, at, summed / count)
        store(values, at, left)
    for at in range(0, length * LANES, LANES):
        level = where_less(load(values, at), half, load(means, at), level)
        store(values, at, level)


@leaf
def _extent(block: np.ndarray) -> tuple[int, int, int, int]:
    """Return a block's first k, the range in which it holds whole vectors, and its end."""
    first, low, high, end = block[0, 1], block[0, 1], block[0, 2], block[0, 2]
    for line in block:
        first, low = min(first, line[1]), max(low, line[1])
        high, end = min(high, line[2]), max(end, line[2])
    adjacent = len(block) == LANES and block[-1, 0] - block[0, 0] == LANES - 1
    return (first, low, high, end) if adjacent and low < high else (first, first, first, end)


@leaf
def _gather(state: Any, block: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Put x + m of each line in a lane."""
    (image, multiplier, _), (first, low, high, end) = state, _extent(block)
    for k in range(first, end):
        at, values = block[0, 0] + k * stride, zeros(out) + np.nan
        if low <= k < high:
            values = load(image, at) + load(multiplier, at)
        store(out, (k - first) * LANES, values)
    for lane in range(len(block)):
        origin = block[lane, 0]
        for begin, stop in ((block[lane, 1], low), (max(high, block[lane, 1]), block[lane, 2])):
            for k in range(begin, stop):
                at = np.uint64(origin + k * stride)
                out[np.uint64((k - first) * LANES + lane)] = image[at] + multiplier[at]


@leaf
def _scatter(
    state: Any, block: np.ndarray, stride: int, levels: np.ndarray, carry: float, share: float
) -> float:
    """Update m and the target from the lanes of u, and return ‖u − x‖₁."""
    (image, multiplier, target), (first, low, high, _) = state, _extent(block)
    gaps = zeros(levels)
    for k in range(low, high):
        at, level = block[0, 0] + k * stride, load(levels, (k - first) * LANES)
        away = load(image, at) - level
        carried = (away + load(multiplier, at)) * carry
        store(multiplier, at, carried)
        store(target, at, load(target, at) + (level - carried) * share)
        gaps = gaps - lesser(away, away * -1)
    gap = total(gaps)
    for lane in range(len(block)):
        origin = block[lane, 0]
        for begin, stop in ((block[lane, 1], low), (max(high, block[lane, 1]), block[lane, 2])):
            for k in range(begin, stop):
                place = np.uint64(origin + k * stride)
                value = levels[np.uint64((k - first) * LANES + lane)]
                gap += abs(image[place] - value)
                multiplier[place] = kept = carry * (image[place] - value + multiplier[place])
                target[place] += share * (value - kept)
    return gap


@kernel
def solve_lines(
    images: np.ndarray,
    multipliers: np.ndarray,
    target: np.ndarray,
    lines: np.ndarray,
    stride: int,
    jump: float,
    carry: float,
    share: float,
    start: int,
    stop: int,
) -> float:
    """Take one direction's ADMM step, on flattened planes that share their jumps.

    Let u minimise jump · (number of jumps) + ‖u − x − m‖². Then m becomes carry · (x + m − u),
    and the target gains share · (u − m). Returns ‖u − x‖₁. Strips count blocks of 16 lines.
    """
    planes, room = len(images), lines[:, 2].max() + _STEPS + 1
    values = aligned(planes * room, images)[: planes * room * LANES]
    runs, means, least = aligned(room, images), aligned(room, images), aligned(room, images)
    inverses = np.empty(room, images.dtype)
    for k in range(room):
        inverses[k] = 1 / (k + 1)
    values[:_MARGIN] = np.nan
    work, gap = (least, aligned(planes, images), inverses), 0.0
    for line in range(start * LANES, min(stop * LANES, len(lines)), LANES):
        block = lines[line : line + LANES]
        first, _, _, end = _extent(block)
        for c in range(planes):
            state = (images[c], multipliers[c], target[c])
            _gather(state, block, stride, values[c * room * LANES + _MARGIN :])
        if planes == 1:  # Spelt out, so that the compiler drops the loops over planes.
            _search(values, 1, end - first, jump, runs, work)
        else:
            _search(values, planes, end - first, jump, runs, work)
        for c in range(planes):
            levels = values[c * room * LANES + _MARGIN :]
            state = (images[c], multipliers[c], target[c])
            _average(levels, end - first, runs, means)
            gap += _scatter(state, block, stride, levels, carry, share)
    return gap

"""The one-dimensional Potts problem, on every line of an image in one direction.

With e(k, r) the squared error of y[k:r] about its mean, the least cost of y[:r] is

    G[r] = jump + min over k < r of  G[k] + e(k, r).

It is found on 16 lines at once. Every recent k is tried, which is exact for short runs. Of older
ones each line keeps only its few best, so that a long run costs no more than a short one.
"""

from functools import partial
from typing import Any

import numpy as np

from ..._kernels import kernel, leaf, nested
from ..._kernels.lanes import LANES, aligned, lesser, load, store, total, where_less, zeros

#: So many recent starts of a run are tried, so lines have this margin before them.
_STEPS = 12
#: So many older starts are kept. Each is a row of vectors: its cost, its length, and its means.
_VETERANS = 4
_COST = 0
_LENGTH = LANES
_MEAN = 2 * LANES
#: The columns of a table of lines.
_ORIGIN, _BEGIN, _END = range(3)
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


@partial(nested, _nrt=False, forceinline=True)
def _search(
    values: np.ndarray, planes: int, length: int, jump: float, runs: np.ndarray, work: Any
) -> None:
    """Write at each sample the length of the best last run that ends with it.

    Sums are of differences from that sample, so that single precision is enough.
    NaN lies beyond the ends of lines, and joins no run.
    """
    least, sums, veterans = work
    size, row, zero = len(values) // planes, _MEAN + planes * LANES, zeros(values)
    for at in range(0, _VETERANS * row, row):
        store(veterans, at + _COST, zero + np.inf)
    for r in range(_MARGIN, _MARGIN + length * LANES, LANES):
        last, best, run = load(values, r), load(least, r), zero + 1
        summed = squares = elder_run = zero
        elder = zero + np.inf
        for c in range(1, planes):
            store(sums, c * LANES, zero)
        for steps in range(1, _STEPS + 1):
            k = r - steps * LANES
            away = load(values, k) - last
            summed, squares = summed + away, squares + away * away
            explained = summed * summed
            for c in range(1, planes):
                away = load(values, c * size + k) - load(values, c * size + r)
                other, squares = load(sums, c * LANES) + away, squares + away * away
                store(sums, c * LANES, other)
                explained = explained + other * other
            cost = load(least, k) + squares - explained * (1 / (steps + 1))
            if 2 * steps > _STEPS:
                elder_run = where_less(cost, elder, zero + (steps + 1), elder_run)
                elder = lesser(cost, elder)
            else:
                run, best = where_less(cost, best, zero + (steps + 1), run), lesser(cost, best)
        run, best = where_less(elder, best, elder_run, run), lesser(elder, best)
        for at in range(0, _VETERANS * row, row):
            cost, count = load(veterans, at + _COST), load(veterans, at + _LENGTH) + 1
            share = (zero + 1) / count
            for c in range(planes):
                mean = load(veterans, at + _MEAN + c * LANES)
                away = load(values, c * size + r) - mean
                cost = cost + away * (away - away * share)
                store(veterans, at + _MEAN + c * LANES, mean + away * share)
            store(veterans, at + _COST, cost)
            store(veterans, at + _LENGTH, count)
            run, best = where_less(cost, best, count, run), lesser(cost, best)
        if r % (_MARGIN // 2) == 0:
            _promote(values, planes, r, elder, elder_run, veterans)
        store(least, r + LANES, best + jump)
        store(runs, r - _MARGIN, run)


@partial(nested, _nrt=False, forceinline=True, no_cpython_wrapper=True)
def _promote(
    values: np.ndarray, planes: int, r: int, cost: Any, count: Any, veterans: np.ndarray
) -> None:
    """Put a run that ends at r in the place of each line's worst veteran."""
    size, row, zero = len(values) // planes, _MEAN + planes * LANES, zeros(values)
    worst, which = zero - np.inf, zero
    for number in range(_VETERANS):
        own = lesser(load(veterans, number * row + _COST), zero + np.inf)
        which, worst = (
            where_less(worst, own, zero + number, which),
            where_less(worst, own, own, worst),
        )
    for part in range(0, row, LANES):
        new = cost if part == _COST else count
        if part >= _MEAN:
            at, new = (part - _MEAN) // LANES * size + r, zero
            for steps in range(_STEPS + 1):
                new = new + where_less(zero + steps, count, load(values, at - steps * LANES), zero)
            new = new / count
        for number in range(_VETERANS):
            apart, at = which - number, number * row + part
            store(veterans, at, where_less(apart * apart, zero + 0.5, new, load(veterans, at)))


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
    first, low, high, end = block[0, _BEGIN], block[0, _BEGIN], block[0, _END], block[0, _END]
    for line in block:
        first, low = min(first, line[_BEGIN]), max(low, line[_BEGIN])
        high, end = min(high, line[_END]), max(end, line[_END])
    adjacent = len(block) == LANES and block[-1, _ORIGIN] - block[0, _ORIGIN] == LANES - 1
    return (first, low, high, end) if adjacent and low < high else (first, first, first, end)


@leaf
def _gather(state: Any, block: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Put x + m of each line in a lane."""
    (image, multiplier, _), (first, low, high, end) = state, _extent(block)
    for k in range(first, end):
        at, values = block[0, _ORIGIN] + k * stride, zeros(out) + np.nan
        if low <= k < high:
            values = load(image, at) + load(multiplier, at)
        store(out, (k - first) * LANES, values)
    for lane in range(len(block)):
        origin = block[lane, _ORIGIN]
        for begin, stop in (
            (block[lane, _BEGIN], low),
            (max(high, block[lane, _BEGIN]), block[lane, _END]),
        ):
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
        at, level = block[0, _ORIGIN] + k * stride, load(levels, (k - first) * LANES)
        away = load(image, at) - level
        carried = (away + load(multiplier, at)) * carry
        store(multiplier, at, carried)
        store(target, at, load(target, at) + (level - carried) * share)
        gaps = gaps - lesser(away, away * -1)
    gap = total(gaps)
    for lane in range(len(block)):
        origin = block[lane, _ORIGIN]
        for begin, stop in (
            (block[lane, _BEGIN], low),
            (max(high, block[lane, _BEGIN]), block[lane, _END]),
        ):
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
    planes, room = len(images), lines[:, _END].max() + _STEPS + 1
    values = aligned(planes * room, images)[: planes * room * LANES]
    runs, means, least = aligned(room, images), aligned(room, images), aligned(room, images)
    veterans = aligned(_VETERANS * (2 + planes), images)
    values[:_MARGIN] = np.nan
    work, gap = (least, aligned(planes, images), veterans), 0.0
    for line in range(start * LANES, min(stop * LANES, len(lines)), LANES):
        block = lines[line : line + LANES]
        first, _, _, end = _extent(block)
        for c in range(planes):
            state = (images[c], multipliers[c], target[c])
            _gather(state, block, stride, values[c * room * LANES + _MARGIN :])
        if planes == 1:  # Spelt out, so that the compiler drops the loops over planes.
            _search(values, np.int64(1), end - first, jump, runs, work)
        else:
            _search(values, planes, end - first, jump, runs, work)
        for c in range(planes):
            levels = values[c * room * LANES + _MARGIN :]
            state = (images[c], multipliers[c], target[c])
            _average(levels, end - first, runs, means)
            gap += _scatter(state, block, stride, levels, carry, share)
    return gap

"""The orthonormal DCT-II of a plane and its inverse, in place, on 16 lines at a time.

Lines are paired into complex ones, which the transform keeps apart because it is linear.
Reordered (Makhoul), a line's DCT is X[k] = wᵏ V[k] + w⁻ᵏ V[−k], with V its Fourier transform
and w = exp(−iπ / 2n). The inverse is the transpose of those steps.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import fft

from . import cores, in_strips, inlined, kernel, leaf, nested
from .lanes import LANES, aligned, load, store, times_i, transpose, zeros

#: A stage costs in proportion to its prime. Beyond this one, scipy's transform is quicker.
_LARGEST_PRIME = 127


def prime_factors(n: int) -> list[int]:
    """Return the prime factors in rising order."""
    factors, prime = [], 2
    while prime * prime <= n:
        while n % prime == 0:
            factors.append(prime)
            n //= prime
        prime += 1
    return factors + [n] * (n > 1)


def cosine_transform(plane: np.ndarray, *, inverse: bool = False) -> np.ndarray:
    """Transform a contiguous plane in place, and return it."""
    assert plane.flags.c_contiguous
    for axis, n in enumerate(plane.shape):
        plan = _plan(n, plane.dtype)
        if plan is None:
            scipys = fft.idct if inverse else fft.dct
            plane[...] = scipys(plane, axis=axis, norm="ortho", overwrite_x=True, workers=cores())
        else:
            blocks = -(-plane.shape[1 - axis] // LANES)
            in_strips(_transform_blocks, blocks, plane.size, plane, axis, inverse, *plan)
    return plane


@lru_cache(maxsize=64)
def _plan(n: int, dtype: np.dtype) -> tuple[np.ndarray, ...] | None:
    primes = prime_factors(n)
    if max(primes, default=1) > _LARGEST_PRIME:
        return None
    twos = primes.count(2)
    radices = [4] * (twos // 2) + [2] * (twos % 2) + primes[twos:]
    # Where the in-place Fourier transform leaves each frequency, and which sample goes where.
    place = np.arange(n).reshape(radices or [1]).T.ravel()
    order = np.r_[np.arange(0, n, 2), np.arange(1, n, 2)[::-1]]
    k = np.arange(n)
    roots = np.exp(-2j * np.pi * k / n)
    shifts = np.exp(-0.5j * np.pi * k / n) / np.sqrt(np.where(k, 2 * n, 4 * n))
    pairs = (each.view(float).astype(dtype) for each in (roots, shifts))
    return np.array(radices, np.int64), place * LANES, order, *pairs


@inlined
def _turned(vector: Any, table: np.ndarray, k: int) -> Any:
    at = np.uint64(2 * k)
    return vector * table[at] + times_i(vector) * table[at + np.uint64(1)]


@leaf
def _radix_2(work: np.ndarray, n: int, span: int, roots: np.ndarray) -> None:
    gap, skip = span // 2 * LANES, n // span
    for first in range(0, n * LANES, span * LANES):
        for j in range(span // 2):
            at = first + j * LANES
            a, b = load(work, at), load(work, at + gap)
            store(work, at, a + b)
            store(work, at + gap, _turned(a - b, roots, j * skip))


@leaf
def _radix_4(work: np.ndarray, n: int, span: int, roots: np.ndarray) -> None:
    gap, skip = span // 4 * LANES, n // span
    for first in range(0, n * LANES, span * LANES):
        for j in range(span // 4):
            at, k = first + j * LANES, j * skip
            a, b = load(work, at), load(work, at + gap)
            c, d = load(work, at + 2 * gap), load(work, at + 3 * gap)
            odd = times_i(b - d)
            store(work, at, (a + c) + (b + d))
            store(work, at + gap, _turned((a - c) - odd, roots, k))
            store(work, at + 2 * gap, _turned((a + c) - (b + d), roots, 2 * k))
            store(work, at + 3 * gap, _turned((a - c) + odd, roots, 3 * k))


@partial(nested, _nrt=False, forceinline=True)
def _radix_odd(work: np.ndarray, n: int, span: int, roots: np.ndarray, prime: int) -> None:
    """Outputs q and −q share their sums of cosines and of sines. `work` has room beyond n."""
    gap, skip, spare = span // prime * LANES, n // span, n * LANES
    half, unit = prime // 2, n // prime
    for first in range(0, n * LANES, span * LANES):
        for j in range(span // prime):
            at = first + j * LANES
            total = zeroth = load(work, at)
            for r in range(1, half + 1):
                a, b = load(work, at + r * gap), load(work, at + (prime - r) * gap)
                store(work, spare + r * LANES, a + b)
                store(work, spare + (prime - r) * LANES, times_i(a - b))
                total = total + (a + b)
            store(work, at, total)
            for q in range(1, half + 1):
                even, odd, k = zeroth, zeros(work), 0
                for r in range(1, half + 1):
                    k = k + q if k + q < prime else k + q - prime
                    even = even + load(work, spare + r * LANES) * roots[np.uint64(2 * k * unit)]
                    odd = (
                        odd
                        + load(work, spare + (prime - r) * LANES)
                        * roots[np.uint64(2 * k * unit + 1)]
                    )
                store(work, at + q * gap, _turned(even + odd, roots, q * j * skip))
                mirror = prime - q
                store(work, at + mirror * gap, _turned(even - odd, roots, mirror * j * skip))


@leaf
def _fourier(work: np.ndarray, n: int, radices: np.ndarray, roots: np.ndarray) -> None:
    """Decimation in frequency. Naming the small primes lets the compiler unroll their loops."""
    span = n
    for radix in radices:
        if radix == 4:
            _radix_4(work, n, span, roots)
        elif radix == 2:
            _radix_2(work, n, span, roots)
        elif radix == 3:
            _radix_odd(work, n, span, roots, np.int64(3))
        elif radix == 5:
            _radix_odd(work, n, span, roots, np.int64(5))
        else:
            _radix_odd(work, n, span, roots, radix)
        span //= radix


@leaf
def _transform_lines(
    lines: np.ndarray, at: int, stride: int, inverse: bool, work: np.ndarray, plan: Any
) -> None:
    radices, place, order, roots, shifts = plan
    n = len(order)
    if inverse:
        store(work, 0, load(lines, at) * (2 * shifts[0]))
        for k in range(1, n):
            both = load(lines, at + k * stride) + times_i(load(lines, at + (n - k) * stride))
            store(work, k * LANES, _turned(both, shifts, k))
    else:
        for k in range(n):
            store(work, k * LANES, load(lines, at + order[k] * stride))
    _fourier(work, n, radices, roots)
    if inverse:
        for k in range(n):
            store(lines, at + order[k] * stride, load(work, place[k]))
    else:
        for k in range(n):
            a, b = load(work, place[k]), load(work, place[n - k if k else 0])
            both = (a + b) * shifts[2 * k] + times_i(a - b) * shifts[2 * k + 1]
            store(lines, at + k * stride, both)


@kernel
def _transform_blocks(
    plane: np.ndarray,
    axis: int,
    inverse: bool,
    radices: np.ndarray,
    place: np.ndarray,
    order: np.ndarray,
    roots: np.ndarray,
    shifts: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Columns are transformed where they lie. Rows, and columns left over, go through a copy."""
    plan, flat, width = (radices, place, order, roots, shifts), plane.reshape(-1), plane.shape[1]
    n, count = plane.shape[axis], plane.shape[1 - axis]
    along, across = (width, 1) if axis == 0 else (1, width)
    work, staged = aligned(n + _LARGEST_PRIME, plane), aligned(n, plane)
    for block in range(start, stop):
        at, lanes = block * LANES * across, min(LANES, count - block * LANES)
        if axis == 0 and lanes == LANES:
            _transform_lines(flat, at, width, inverse, work, plan)
            continue
        squares = n - n % LANES if lanes == LANES else 0
        for k in range(0, squares, LANES):
            transpose(flat, at + k, width, staged, k * LANES, LANES)
        for k in range(squares, n):
            for lane in range(LANES):
                staged[k * LANES + lane] = (
                    flat[at + k * along + lane * across] if lane < lanes else 0
                )
        _transform_lines(staged, np.int64(0), np.int64(LANES), inverse, work, plan)
        for k in range(0, squares, LANES):
            transpose(staged, k * LANES, LANES, flat, at + k, width)
        for k in range(squares, n):
            for lane in range(lanes):
                flat[at + k * along + lane * across] = staged[k * LANES + lane]

"""The orthonormal DCT-II of planes, and the Hartley transform through a stack, in place.

Lines go 16 at a time, paired into complex ones, which stay apart because the transform is linear.
Reordered (Makhoul), a line's DCT is X[k] = wᵏ V[k] + w⁻ᵏ V[−k], with V its Fourier transform
and w = exp(−iπ / 2n). The inverse is the transpose of those steps. The Hartley transform,
Re V − Im V, is the same sum with no reordering and exp(iπ / 4) for every wᵏ.
"""

import math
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


def cosine_transform(planes: np.ndarray, *, inverse: bool = False) -> np.ndarray:
    """Transform the last two axes of a contiguous array in place, and return it."""
    for axis in (planes.ndim - 2, planes.ndim - 1):
        if not _transformed(planes, axis, inverse, False):
            scipys = fft.idct if inverse else fft.dct
            planes[...] = scipys(planes, axis=axis, norm="ortho", overwrite_x=True, workers=cores())
    return planes


def hartley_transform(stack: np.ndarray) -> np.ndarray:
    """Transform the first axis of a contiguous array in place. It is its own inverse."""
    if not _transformed(stack, 0, False, True):
        spectrum = fft.fft(stack, axis=0, norm="ortho", workers=cores())
        np.subtract(spectrum.real, spectrum.imag, out=stack)
    return stack


def _transformed(array: np.ndarray, axis: int, inverse: bool, hartley: bool) -> bool:
    """Transform along an axis, and tell whether its length suited."""
    assert array.flags.c_contiguous
    if (plan := _plan(array.shape[axis], array.dtype, hartley)) is None:
        return False
    outer, inner = math.prod(array.shape[:axis]), math.prod(array.shape[axis + 1 :])
    blocks = -(-outer // LANES) if inner == 1 else outer * -(-inner // LANES)
    in_strips(_transform_blocks, blocks, array.size, array.reshape(-1), inner, inverse, *plan)
    return True


@lru_cache(maxsize=64)
def _plan(n: int, dtype: np.dtype, hartley: bool) -> tuple[np.ndarray, ...] | None:
    primes = prime_factors(n)
    if max(primes, default=1) > _LARGEST_PRIME:
        return None
    twos = primes.count(2)
    radices = [4] * (twos // 2) + [2] * (twos % 2) + primes[twos:]
    # Where the in-place Fourier transform leaves each frequency, and which sample goes where.
    k = np.arange(n)
    place, order = k.reshape(radices or [1]).T.ravel(), np.r_[k[::2], k[1::2][::-1]]
    # After the n roots comes a corner of each radix's own Fourier matrix.
    corners = [
        np.outer(np.arange(1, p // 2 + 2), np.arange(1, p // 2 + 1)) % p / p for p in radices
    ]
    roots = np.exp(-2j * np.pi * np.concatenate([k / n, *corners], axis=None))
    shifts = np.exp(-0.5j * np.pi * k / n) / np.sqrt(np.where(k, 2 * n, 4 * n))
    if hartley:
        order, shifts = k, np.full(n, (1 + 1j) / (2 * math.sqrt(n)))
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
def _radix_odd(
    work: np.ndarray, n: int, span: int, roots: np.ndarray, mix: int, prime: int
) -> None:
    """Outputs q and −q share their sums of cosines and of sines. `work` has room beyond n.

    The prime's own matrix starts at `mix` in the roots.
    """
    gap, skip, spare = span // prime * LANES, n // span, n * LANES
    half = prime // 2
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
            # Two go at once, since each addition waits for the one before.
            for q in range(1, half + 1, 2):
                even = next_even = zeroth
                odd = next_odd = zeros(work)
                for r in range(1, half + 1):
                    k = mix + 2 * ((q - 1) * half + r - 1)
                    m = k + 2 * half
                    a, b = load(work, spare + r * LANES), load(work, spare + (prime - r) * LANES)
                    even, odd = even + a * roots[np.uint64(k)], odd + b * roots[np.uint64(k + 1)]
                    next_even = next_even + a * roots[np.uint64(m)]
                    next_odd = next_odd + b * roots[np.uint64(m + 1)]
                for p in range(q, min(q + 2, half + 1)):
                    store(work, at + p * gap, _turned(even + odd, roots, p * j * skip))
                    mirror = prime - p
                    store(work, at + mirror * gap, _turned(even - odd, roots, mirror * j * skip))
                    even, odd = next_even, next_odd


@inlined
def _fourier(work: np.ndarray, n: int, radices: np.ndarray, roots: np.ndarray) -> None:
    """Decimation in frequency. Naming the small primes lets the compiler unroll their loops."""
    span, mix = n, 2 * n
    for radix in radices:
        if radix == 4:
            _radix_4(work, n, span, roots)
        elif radix == 2:
            _radix_2(work, n, span, roots)
        elif radix == 3:
            _radix_odd(work, n, span, roots, mix, np.int64(3))
        elif radix == 5:
            _radix_odd(work, n, span, roots, mix, np.int64(5))
        else:
            _radix_odd(work, n, span, roots, mix, radix)
        span, mix = span // radix, mix + 2 * (radix // 2 + 1) * (radix // 2)


@inlined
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
    flat: np.ndarray,
    inner: int,
    inverse: bool,
    radices: np.ndarray,
    place: np.ndarray,
    order: np.ndarray,
    roots: np.ndarray,
    shifts: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Columns, whose samples lie `inner` apart, are transformed where they lie.

    Rows, and columns left over, go through a copy.
    """
    n, rows = len(order), inner == 1
    count, across = (len(flat) // n, n) if rows else (inner, 1)
    work, staged = aligned(n + _LARGEST_PRIME, flat), aligned(n, flat)
    for block in range(start, stop):
        slab, first = divmod(block * LANES, -(-count // LANES) * LANES)
        at, lanes = slab * n * inner + first * across, min(LANES, count - first)
        copied = rows or lanes < LANES
        squares = n - n % LANES if lanes == LANES else 0
        if copied:
            for k in range(0, squares, LANES):
                transpose(flat, at + k, n, staged, k * LANES, LANES)
            for k in range(squares, n):
                store(staged, k * LANES, zeros(flat))
                for lane in range(lanes):
                    staged[np.uint64(k * LANES + lane)] = flat[
                        np.uint64(at + k * inner + lane * across)
                    ]
        lines, offset, stride = (staged, 0, LANES) if copied else (flat, at, inner)
        _transform_lines(
            lines, offset, stride, inverse, work, (radices, place, order, roots, shifts)
        )
        if copied:
            for k in range(0, squares, LANES):
                transpose(staged, k * LANES, LANES, flat, at + k, n)
            for k in range(squares, n):
                for lane in range(lanes):
                    flat[np.uint64(at + k * inner + lane * across)] = staged[
                        np.uint64(k * LANES + lane)
                    ]

"""Where a shifted frame's pixels lie on the fine grid: W, which samples there, and its adjoint.

A frame's pixel (i, j) shows what lies at (i, j) + shift in the reference. Shifts vary so slowly
that each block of pixels takes one, and is then sampled by Lanczos's taps along y and along x.
"""

from typing import Any

import numpy as np
from scipy import fft

from .._kernels import inlined, kernel
from .._kernels.lanes import LANES, aligned, load, store, zeros

#: The side of a block. A turn of half a degree moves its corners by 0.07 pixels from its middle.
BLOCK = 16
_TAPS = 6


def block_centres(length: int) -> np.ndarray:
    """Return the middle of each block along an axis."""
    firsts = np.arange(0, length, BLOCK)
    return (firsts + np.minimum(firsts + BLOCK, length) - 1) / 2


class Warp:
    """W for frames of one shape, with shifts of shape (frame, 2, block row, block column).

    The fine grid is the reference's, `factor` times finer with a `margin` of fine pixels or more.
    Its last row is never sampled, so a vector that runs past the end of a row stays within it.
    """

    def __init__(self, shifts: np.ndarray, shape: tuple[int, ...], factor: int) -> None:
        self.shape, self.factor = (len(shifts), *shape), factor
        self.margin = int(np.ceil(np.abs(shifts).max() * factor)) + _TAPS // 2 + 1
        self.fine_shape = tuple(
            fft.next_fast_len(length * factor + 2 * self.margin, real=True) for length in shape
        )
        places = (shifts + 0.5) * factor - 0.5 + self.margin
        self._firsts = np.floor(places).astype(np.int64) - (_TAPS // 2 - 1)
        distances = (self._firsts - places)[..., None] + np.arange(_TAPS)
        taps = np.sinc(distances) * np.sinc(distances / (_TAPS // 2))
        self._taps = (taps / taps.sum(-1, keepdims=True)).astype(np.float32)

    def sample(self, fine: np.ndarray) -> np.ndarray:
        """Return the frames that a fine image gives."""
        frames = np.empty(self.shape, np.float32)
        _sample(
            np.require(fine, np.float32, ["C", "W"]), self._firsts, self._taps, self.factor, frames
        )
        return frames

    def spread(self, frames: np.ndarray) -> np.ndarray:
        """Return the adjoint of `sample`."""
        fine = np.zeros(self.fine_shape, np.float32)
        _spread(
            np.require(frames, np.float32, ["C", "W"]), self._firsts, self._taps, self.factor, fine
        )
        return fine

    def inner(self, fine: np.ndarray) -> np.ndarray:
        """Return a fine image without its margin."""
        rows, columns = (slice(self.margin, self.margin + n * self.factor) for n in self.shape[1:])
        return fine[rows, columns]

    def padded(self, inner: np.ndarray) -> np.ndarray:
        """Return a fine image with its edges continued into the margin."""
        lacking = np.subtract(self.fine_shape, inner.shape) - self.margin
        return np.pad(inner, [(self.margin, after) for after in lacking], "edge")


@kernel
def _sample(
    fine: np.ndarray, firsts: np.ndarray, taps: np.ndarray, factor: int, frames: np.ndarray
) -> None:
    """For each row of a block, filter the fine image down and then across, and pick the pixels."""
    stride, width = fine.shape[1], frames.shape[2]
    room = BLOCK * factor + LANES
    lines, filtered = aligned(BLOCK * room // LANES, fine), aligned(BLOCK * room // LANES, fine)
    for k, a, b in np.ndindex(len(frames), firsts.shape[2], firsts.shape[3]):
        down, across = taps[k, 0, a, b], taps[k, 1, a, b]
        top, left = a * BLOCK, b * BLOCK
        rows, columns = min(BLOCK, frames.shape[1] - top), min(BLOCK, width - left)
        corner = (firsts[k, 0, a, b] + top * factor) * stride + firsts[k, 1, a, b] + left * factor
        length = (columns - 1) * factor + 1
        for i in range(rows):
            for j in range(0, length + _TAPS - 1, LANES):
                at = corner + i * factor * stride + j
                store(lines, i * room + j, _filtered(fine, at, stride, down))
        for i in range(rows):
            for at in range(i * room, i * room + length, LANES):
                store(filtered, at, _filtered(lines, at, 1, across))
        for i in range(rows):
            out = frames[k, top + i]
            for j in range(columns):
                out[np.uint64(left + j)] = filtered[np.uint64(i * room + j * factor)]


@kernel
def _spread(
    frames: np.ndarray, firsts: np.ndarray, taps: np.ndarray, factor: int, fine: np.ndarray
) -> None:
    """The steps of `_sample` in reverse. Each row of pixels lies between zeros."""
    stride, width = fine.shape[1], frames.shape[2]
    room = BLOCK * factor + 2 * LANES
    spaced = aligned(BLOCK * room // LANES, fine)
    for k, a, b in np.ndindex(len(frames), firsts.shape[2], firsts.shape[3]):
        down, across = taps[k, 0, a, b], taps[k, 1, a, b]
        top, left = a * BLOCK, b * BLOCK
        rows, columns = min(BLOCK, frames.shape[1] - top), min(BLOCK, width - left)
        corner = (firsts[k, 0, a, b] + top * factor) * stride + firsts[k, 1, a, b] + left * factor
        for i in range(rows):
            values = frames[k, top + i]
            for j in range(BLOCK):
                value = values[np.uint64(left + j)] if j < columns else np.float32(0)
                spaced[np.uint64(i * room + LANES + j * factor)] = value
        for i in range(rows):
            for j in range(0, (columns - 1) * factor + _TAPS, LANES):
                line = _filtered(spaced, i * room + LANES + j, -1, across)
                for t in range(_TAPS):
                    at = corner + (i * factor + t) * stride + j
                    store(fine, at, load(fine, at) + line * down[t])


@inlined
def _filtered(values: np.ndarray, at: int, step: int, taps: np.ndarray) -> Any:
    """Return the taps' sum over vectors that lie so many steps apart."""
    total = zeros(values)
    for t in range(_TAPS):
        total = total + load(values, at + t * step) * taps[t]
    return total

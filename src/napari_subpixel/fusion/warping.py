"""Where a shifted frame's pixels lie on the fine grid: W, which samples there, and its adjoint.

A frame's pixel (i, j) shows what lies at (i, j) + shift in the reference. Shifts vary so slowly
that each block of pixels takes one, and is then sampled by Lanczos's taps along y and along x.
"""

import numpy as np
from scipy import fft

from .._kernels import kernel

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
    line = np.empty(BLOCK * factor + _TAPS, np.float32)
    for k in range(len(frames)):
        for i in range(frames.shape[1]):
            for b in range(firsts.shape[3]):
                top, left = firsts[k, 0, i // BLOCK, b], firsts[k, 1, i // BLOCK, b]
                down, across = taps[k, 0, i // BLOCK, b], taps[k, 1, i // BLOCK, b]
                out = frames[k, i, b * BLOCK : (b + 1) * BLOCK]
                rows = fine[top + i * factor :, left + b * BLOCK * factor :]
                for j in range((len(out) - 1) * factor + _TAPS):
                    total = np.float32(0)
                    for t in range(_TAPS):
                        total += down[t] * rows[t, j]
                    line[j] = total
                for j in range(len(out)):
                    total = np.float32(0)
                    for t in range(_TAPS):
                        total += across[t] * line[np.uint64(j * factor + t)]
                    out[j] = total


@kernel
def _spread(
    frames: np.ndarray, firsts: np.ndarray, taps: np.ndarray, factor: int, fine: np.ndarray
) -> None:
    line = np.empty(BLOCK * factor + _TAPS, np.float32)
    for k in range(len(frames)):
        for i in range(frames.shape[1]):
            for b in range(firsts.shape[3]):
                top, left = firsts[k, 0, i // BLOCK, b], firsts[k, 1, i // BLOCK, b]
                down, across = taps[k, 0, i // BLOCK, b], taps[k, 1, i // BLOCK, b]
                values = frames[k, i, b * BLOCK : (b + 1) * BLOCK]
                length = (len(values) - 1) * factor + _TAPS
                line[:] = 0
                for t in range(_TAPS):
                    tap = across[t]
                    for j in range(len(values)):
                        line[np.uint64(j * factor + t)] += tap * values[j]
                for t in range(_TAPS):
                    row, tap = fine[top + i * factor + t, left + b * BLOCK * factor :], down[t]
                    for j in range(length):
                        row[j] += tap * line[j]

"""Read the same part of a scene from several frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..chunks.arrays import Window, read
from ..detector.missing import with_nan
from .shifts import Field
from .warping import block_centres


@dataclass(frozen=True)
class Patch:
    """Frames (frame, y, x) that lie within a pixel or so of the first, which is the reference.

    NaN marks missing pixels. `shifts` is what is left of each frame's, as `Warp` takes them.
    """

    values: np.ndarray
    shifts: np.ndarray


@dataclass(frozen=True)
class Frames:
    """Pixels as (frame, channel, z, y, x), and the values that mark missing ones."""

    data: Any
    nodata: float | None = None
    #: True for the pixels to leave out. One channel or plane of it may serve for all.
    mask: Any = None

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[-2:])

    def plane(
        self, frame: int, channel: int, z: int, window: Window, offset: Sequence[int] = (0, 0)
    ) -> np.ndarray:
        """Return what a frame shows of a window of the reference, given its whole shift."""
        plane = np.full([part.stop - part.start for part in window], np.nan, np.float32)
        source, target = [slice(n, n + 1) for n in (frame, channel, z)], []
        for part, by, length in zip(window, offset, self.plane_shape, strict=True):
            first, last = max(part.start - by, 0), min(part.stop - by, length)
            if last <= first:
                return plane
            source.append(slice(first, last))
            target.append(slice(first + by - part.start, last + by - part.start))
        values = with_nan(read(self.data, tuple(source)), self.nodata)
        if self.mask is not None:
            source[1:3] = (
                slice(n % size, n % size + 1)
                for n, size in zip((channel, z), self.mask.shape[1:3], strict=True)
            )
            values[read(self.mask, tuple(source)) != 0] = np.nan
        plane[tuple(target)] = np.clip(values[0, 0, 0], -1e30, 1e30)
        return plane

    def brightness(
        self, frame: int, channels: Sequence[int], z: int, window: Window, offset: Sequence[int]
    ) -> np.ndarray:
        """Return the mean of some channels."""
        return np.mean([self.plane(frame, channel, z, window, offset) for channel in channels], 0)

    def patch(
        self, fields: dict[int, Field], channels: Sequence[int], z: int, window: Window
    ) -> Patch:
        """Return a window of the frames that have these shifts, the reference's first."""
        rows, columns = (part.start + block_centres(part.stop - part.start) for part in window)
        values, shifts = [], []
        for frame, field in fields.items():
            shift = field.at(rows[:, None], columns)
            offset = np.rint(shift.mean((1, 2))).astype(int)
            values.append(self.brightness(frame, channels, z, window, offset.tolist()))
            shifts.append(shift - offset[:, None, None])
        return Patch(np.stack(values), np.stack(shifts))

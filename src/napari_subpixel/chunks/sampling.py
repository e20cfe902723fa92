"""Read a small, repeatable sample of an array, the same whatever its chunks and tiles."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from .._kernels.smoothing import smoothed
from .._steps import Steps
from ..detector.missing import with_nan
from .arrays import Window, cropped, is_dask, read_many, rearranged, whole
from .tiling import Layout, Tiling

_SIDE = 256
_WANTED = 16
#: The search for windows that are not blank gives up after this many.
_MOST_READ = 256
#: A stack's block has at most so many planes and pixels, and is sought in so many larger columns.
_BLOCK_PLANES, _BLOCK_SIDE = 36, 44
_COLUMNS, _COLUMN_PLANES, _COLUMN_SIDE = 6, 128, 160


def sample_windows(
    array: Any, layout: Layout, channels: range, nodata: float | None, with_next: bool = False
) -> Steps[list[np.ndarray]]:
    """Return windows of shape (channel, y, x) that are not blank, with NaN where missing.

    With `with_next`, the planes of a window from a stack are followed by those of its neighbour.
    """
    region = list(whole(layout.shape))
    if layout.channel_axis is not None:
        region[layout.channel_axis] = slice(channels.start, channels.stop)
    part = array[tuple(region)] if is_dask(array) else cropped(array, tuple(region))
    if layout.z_axis is not None:
        # Planes are sampled one by one, wherever z lies among the axes.
        order = sorted(range(len(layout.shape)), key=lambda axis: axis != layout.z_axis)
        channels_at = None if layout.channel_axis is None else order.index(layout.channel_axis)
        part, layout = rearranged(part, order), Layout(layout.shape, channels_at)
    layout = Layout(part.shape, layout.channel_axis)
    tiling = Tiling.around(layout, _SIDE, together=True)
    wanted = max(4, _WANTED * min(4, len(channels)) // len(channels))
    numbers = spread_out(len(tiling), _MOST_READ)
    found: list[np.ndarray] = []
    places: list[Window] = []
    for first in range(0, len(numbers), wanted):
        windows: list[Window] = [
            tiling.windows(tiling.position(number))[0] for number in numbers[first : first + wanted]
        ]
        for window, block in zip(windows, read_many(part, windows), strict=True):
            planes = with_nan(layout.to_planes(block), nodata)
            flat = planes.reshape(len(planes), -1)
            if (np.fmax.reduce(flat, 1) > np.fmin.reduce(flat, 1)).any():
                found.append(planes)
                places.append(window)
        if len(found) >= wanted:
            break
        yield len(found) / wanted
    found, places = found[:wanted], places[:wanted]
    if with_next and found and (axis := _frame_axis(layout)) is not None:
        beside = read_many(part, [_next_to(place, axis, layout.shape[axis]) for place in places])
        return [
            np.concatenate([planes, with_nan(layout.to_planes(block), nodata)])
            for planes, block in zip(found, beside, strict=True)
        ]
    return found


@dataclass(frozen=True)
class SampleBlock:
    """Planes (z, y, x) with NaN where missing, and a small area of them that has much in focus."""

    planes: np.ndarray
    area: tuple[slice, slice]
    #: How much detail the area holds.
    detail: float


def sample_block(
    array: Any, layout: Layout, channel: int, nodata: float | None
) -> Steps[SampleBlock]:
    """Return the busiest block of a few columns of a stack."""
    assert layout.z_axis is not None
    planes = min(layout.shape[layout.z_axis], _COLUMN_PLANES)
    region = list(whole(layout.shape))
    if layout.channel_axis is not None:
        region[layout.channel_axis] = slice(channel, channel + 1)
    part = array[tuple(region)] if is_dask(array) else cropped(array, tuple(region))
    layout = replace(layout, shape=part.shape)
    tiling = replace(Tiling.around(layout, _COLUMN_SIDE), depth=(planes, planes))
    numbers, blocks = spread_out(len(tiling), _COLUMNS), []
    for number in numbers:
        column = read_many(part, [tiling.windows(tiling.position(number))[0]])[0]
        blocks.append(_busiest_block(with_nan(layout.to_planes(column), nodata)))
        yield len(blocks) / len(numbers)
    return max(blocks, key=lambda block: block.detail)


def _busiest_block(column: np.ndarray) -> SampleBlock:
    """Return the block of a column that holds the most detail."""
    shape = np.minimum(column.shape, (_BLOCK_PLANES, _BLOCK_SIDE, _BLOCK_SIDE))
    detail = np.nan_to_num(np.abs(smoothed(column, 1) - smoothed(column, 3)))
    # A speck must not outweigh the specimen.
    detail = np.minimum(detail, np.percentile(detail[:, ::2, ::2], 99.5))
    # Twice as much counts in the block's middle, so that what it shows is not cut by its sides.
    sums = ndimage.uniform_filter(detail, shape) + ndimage.uniform_filter(detail, shape // 2 + 1)
    centres = tuple(
        slice(n // 2, size - (n - 1) // 2) for n, size in zip(shape, column.shape, strict=True)
    )
    corner = np.unravel_index(sums[centres].argmax(), sums[centres].shape)
    z, y, x = (slice(int(first), int(first + n)) for first, n in zip(corner, shape, strict=True))
    return SampleBlock(column[z].copy(), (y, x), float(sums[centres].max()))


def _frame_axis(layout: Layout) -> int | None:
    """Return the last axis that has several frames or planes, if any has."""
    others = set(range(len(layout.shape))) - {layout.channel_axis, *layout.plane_axes}
    return max((axis for axis in others if layout.shape[axis] > 1), default=None)


def _next_to(window: Window, axis: int, length: int) -> Window:
    """Return the window one step along an axis, or one step back from its end."""
    index = window[axis].start + 1
    if index == length:
        index -= 2
    return (*window[:axis], slice(index, index + 1), *window[axis + 1 :])


def spread_out(count: int, most: int) -> list[int]:
    """Return distinct numbers below `count`, ordered so that any first few are evenly spread."""
    stride = round(count * (math.sqrt(5) - 1) / 2)
    while math.gcd(stride, count) != 1:
        stride += 1
    return [(count // 2 + i * stride) % count for i in range(min(count, most))]

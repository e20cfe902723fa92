"""Read a small, repeatable sample of an array, the same whatever its chunks and tiles."""

import math
from typing import Any

import numpy as np

from .._steps import Steps
from ..detector.missing import with_nan
from .arrays import Window, cropped, is_dask, read_many, rearranged, whole
from .tiling import Layout, Tiling

_SIDE = 256
_WANTED = 16
#: The search for windows that are not blank gives up after this many.
_MOST_READ = 256


def sample_windows(
    array: Any, layout: Layout, channels: range, nodata: float | None
) -> Steps[list[np.ndarray]]:
    """Return windows of shape (channel, y, x) that are not blank, with NaN where missing."""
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
    for first in range(0, len(numbers), wanted):
        windows: list[Window] = [
            tiling.windows(tiling.position(number))[0] for number in numbers[first : first + wanted]
        ]
        for block in read_many(part, windows):
            planes = with_nan(layout.to_planes(block), nodata)
            flat = planes.reshape(len(planes), -1)
            if (np.fmax.reduce(flat, 1) > np.fmin.reduce(flat, 1)).any():
                found.append(planes)
        if len(found) >= wanted:
            break
        yield len(found) / wanted
    return found[:wanted]


def spread_out(count: int, most: int) -> list[int]:
    """Return distinct numbers below `count`, ordered so that any first few are evenly spread."""
    stride = round(count * (math.sqrt(5) - 1) / 2)
    while math.gcd(stride, count) != 1:
        stride += 1
    return [(count // 2 + i * stride) % count for i in range(min(count, most))]

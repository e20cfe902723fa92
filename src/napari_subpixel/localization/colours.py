"""Movies whose two colours share one camera: in alternating frames, or in its halves."""

from typing import Any

import numpy as np

from ..chunks.arrays import LazyArray, Window, read

#: The axis of (frame, y, x) that each way divides.
_DIVIDED = {"alternating": 0, "left_right": 2, "top_bottom": 1}
COLOURS = tuple(_DIVIDED)


def by_colour(movie: Any, way: str) -> LazyArray:
    """Return a view (colour, frame, y, x) of a movie (frame, y, x). An odd one out is dropped."""
    axis, shape = _DIVIDED[way], list(movie.shape)
    if shape[axis] < 2:
        raise ValueError(f"colours is {way!r}, but the movie has one frame; leave it out.")
    shape[axis] //= 2

    def part(colour: int, window: Window) -> np.ndarray:
        wanted, start, stop = list(window), window[axis].start, window[axis].stop
        if way == "alternating":
            wanted[axis] = slice(2 * start + colour, 2 * stop + colour - 1)
            return read(movie, tuple(wanted))[::2]
        first = colour * (movie.shape[axis] - shape[axis])
        wanted[axis] = slice(first + start, first + stop)
        return read(movie, tuple(wanted))

    def fetch(window: Window) -> np.ndarray:
        parts = [part(colour, window[1:]) for colour in range(window[0].start, window[0].stop)]
        return np.ma.stack(parts) if any(map(np.ma.isMaskedArray, parts)) else np.stack(parts)

    return LazyArray((2, *shape), movie.dtype, fetch)


def own_part(plane: Any, way: str | None, colour: int) -> Any:
    """Return a colour's part of something that may have a whole frame's shape."""
    if way in (None, "alternating") or np.ndim(plane) == 0:
        return plane
    return by_colour(plane[None], str(way))[colour, 0]

"""Cut an array into one tile for each channel, plane and area, with a halo around each."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .arrays import Window


class Span(NamedTuple):
    """Along one axis: what a tile reads, and the part of that which it answers for."""

    window: slice
    core: slice


@dataclass(frozen=True)
class Layout:
    """Which axes are y, x and the channels. Every other axis is looped over."""

    shape: tuple[int, ...]
    channel_axis: int | None = None
    #: An axis whose planes are solved together.
    z_axis: int | None = None

    @cached_property
    def plane_axes(self) -> tuple[int, int]:
        """The last two axes other than the channels'."""
        y, x = [
            axis for axis in range(len(self.shape)) if axis not in (self.channel_axis, self.z_axis)
        ][-2:]
        return y, x

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.plane_axes)

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    def zooms(self, factor: float) -> tuple[float, ...]:
        """Return each axis's magnification."""
        return tuple(factor if axis in self.plane_axes else 1 for axis in range(len(self.shape)))

    def scaled(self, factor: float) -> tuple[int, ...]:
        """Return the shape after magnification."""
        return tuple(int(n * z + 1e-6) for n, z in zip(self.shape, self.zooms(factor), strict=True))

    def _order(self) -> list[int]:
        last = [a for a in (self.channel_axis, self.z_axis) if a is not None] + list(
            self.plane_axes
        )
        return sorted(range(len(self.shape)), key=lambda a: last.index(a) if a in last else -1)

    def to_planes(self, block: np.ndarray) -> np.ndarray:
        """Return a tile's block as (channel, y, x)."""
        block = block.transpose(self._order())
        return block.reshape(-1, *block.shape[-2:])

    def from_planes(self, planes: np.ndarray) -> np.ndarray:
        """Return (channel, y, x) planes with the array's own axes."""
        shape = (1,) * len(self.shape) + planes.shape
        return planes.reshape(shape[-len(self.shape) :]).transpose(np.argsort(self._order()))


def layout_of(name: str, array: Any, channel_axis: int | None) -> Layout:
    """Return an array's layout, checking its channel axis."""
    shape = tuple(int(n) for n in array.shape)
    if channel_axis is None:
        return Layout(shape)
    if len(shape) < 3:
        raise ValueError(f"channel_axis is set, but {name} has only y and x; leave it out.")
    return Layout(shape, _checks.axis("channel_axis", channel_axis, len(shape)))


@dataclass(frozen=True)
class Tiling:
    """Tiles of `size` along y and x, read through windows of `window`.

    Windows at the borders move inwards, so that all have one shape and share one solve.
    With `together`, a tile holds every channel. Windows may pass the array's far ends by
    `overhang`, where it is mirrored.
    """

    layout: Layout
    size: tuple[int, ...]
    window: tuple[int, ...]
    together: bool = False
    overhang: tuple[int, ...] = (0, 0)
    #: The size and the window along the layout's z axis.
    depth: tuple[int, int] = (1, 1)
    #: If set, only a window of this size along y and x is computed. The rest is its context.
    solved: tuple[int, ...] | None = None

    @classmethod
    def around(cls, layout: Layout, side: int, halo: int = 0, together: bool = False) -> "Tiling":
        """Return tiles of even size, with at most this side."""
        size = tuple(math.ceil(n / math.ceil(n / side)) for n in layout.plane_shape)
        return cls(layout, size, tuple(n + 2 * halo for n in size), together)

    @cached_property
    def spans(self) -> list[list[Span]]:
        """The spans along each axis."""
        layout, spans = self.layout, []
        for axis, n in enumerate(layout.shape):
            size = width = n if self.together and axis == layout.channel_axis else 1
            end = n
            if axis in layout.plane_axes:
                which = layout.plane_axes.index(axis)
                end += self.overhang[which]
                size, width = self.size[which], min(self.window[which], end)
            if axis == layout.z_axis:
                size, width = (min(each, n) for each in self.depth)
            halo = (width - size) // 2
            starts = [(s, min(max(s - halo, 0), end - width)) for s in range(0, n, size)]
            spans.append([Span(slice(w, w + width), slice(s, min(s + size, n))) for s, w in starts])
        return spans

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(map(len, self.spans))

    def __len__(self) -> int:
        return math.prod(self.grid)

    def position(self, number: int) -> tuple[int, ...]:
        """Return a tile's place in the grid."""
        return tuple(int(i) for i in np.unravel_index(number, self.grid))

    def channel(self, position: tuple[int, ...]) -> int:
        """Return a tile's place along the channel axis."""
        return 0 if self.layout.channel_axis is None else position[self.layout.channel_axis]

    def area(self, position: tuple[int, ...]) -> tuple[slice, ...]:
        """Return the part of a tile's window, along y and x, that is computed."""
        parts = []
        for which, axis in enumerate(self.layout.plane_axes):
            window, core = self.spans[axis][position[axis]]
            length = window.stop - window.start
            width = min(self.solved[which], length) if self.solved else length
            first = core.start - window.start - (width - self.size[which]) // 2
            first = min(max(first, 0), length - width)
            parts.append(slice(first, first + width))
        return tuple(parts)

    def windows(self, position: tuple[int, ...], zoom: int = 1) -> tuple[Window, Window, Window]:
        """Return, magnified: what a tile reads, what it writes, and that within its `area`."""
        spans = [along[i] for along, i in zip(self.spans, position, strict=True)]
        zooms = [int(z) for z in self.layout.zooms(zoom)]
        reads, writes, inside = [], [], []
        areas = dict(zip(self.layout.plane_axes, self.area(position), strict=True))
        for axis, ((window, core), z) in enumerate(zip(spans, zooms, strict=True)):
            first = window.start + (areas[axis].start if axis in areas else 0)
            reads.append(slice(window.start * z, window.stop * z))
            writes.append(slice(core.start * z, core.stop * z))
            inside.append(slice((core.start - first) * z, (core.stop - first) * z))
        return tuple(reads), tuple(writes), tuple(inside)

"""Bands that were put on a finer grid by repeating their pixels, and their own pixels again."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....chunks.arrays import LazyArray, Window, channel_of, read, whole
from ....chunks.sampling import spread_out
from ....chunks.tiling import Layout, Tiling
from ....detector.missing import with_nan
from ....optics.resampling import covering
from ..record import Axis, Image
from .placement import placement

_SIDE, _WINDOWS, _MOST_READ = 128, 3, 12
#: A grid is believed once a band changes at this many of its lines, and nowhere else.
_FEWEST_LINES = 8
_COARSEST = 8


def picked_out(fine: Any, band: Image, grid: Image) -> Image:
    """Return a band with its pixels taken from a plane that repeats them on a finer grid."""
    ratio, corner = placement(band, grid)
    part, lines = covering(whole(fine.shape), band.data.shape, ratio, corner)
    # The first fine pixel in each coarse one.
    rows, columns = (
        np.minimum(np.searchsorted(line.owners(), np.arange(line.coarse)), line.fine - 1)
        for line in lines
    )

    def fetch(window: Window) -> np.ndarray:
        down, across = rows[window[0]], columns[window[1]]
        block = read(fine, (slice(down[0], down[-1] + 1), slice(across[0], across[-1] + 1)))
        return block[down - down[0]][:, across - across[0]]

    axes = tuple(
        replace(axis, origin=axis.origin + axis.scale * side.start)
        for axis, side in zip(band.axes, part, strict=True)
    )
    return replace(band, data=LazyArray((len(rows), len(columns)), fine.dtype, fetch), axes=axes)


class Repeats:
    """Where a scene's bands change from one pixel to the next, in a few windows of it."""

    def __init__(self, scene: Image) -> None:
        self.scene, count = scene, scene.size("c")
        shape = scene.data.shape[1:]
        #: Along y and along x: how often each band changes before each line, and could have.
        self._changes = [np.zeros((count, length), int) for length in shape]
        self._pairs, self._leaps = np.zeros((2, count), int)
        tiling, filled = Tiling.around(Layout(shape), _SIDE), 0
        for number in spread_out(len(tiling), _MOST_READ):
            filled += self._count(tiling.windows(tiling.position(number))[0])
            if filled == _WINDOWS:
                break

    def _count(self, window: Window) -> bool:
        """Add a window's changes, and tell whether it has any."""
        block = read(self.scene.data, (slice(0, self.scene.size("c")), *window))
        # A mask may have been laid over the bands after they were enlarged.
        block = with_nan(with_nan(block, self.scene.nodata), 0)
        for axis, (changes, part) in enumerate(zip(self._changes, window, strict=True), 1):
            steps = np.abs(np.diff(block, axis=axis))
            changes[:, part.start + 1 : part.stop] += (steps > 0).sum(3 - axis)
            self._pairs += np.isfinite(steps).sum((1, 2))
            least = np.where(steps > 0, steps, np.inf).min((1, 2), keepdims=True, initial=np.inf)
            self._leaps += (steps > 2.5 * least).sum((1, 2))
        return bool((steps > 0).any())

    def grid(self, channel: int) -> tuple[int, int, int]:
        """Return how wide a band's own pixels are, and a row and a column at which some begin."""
        rows, columns = (np.flatnonzero(changes[channel]) for changes in self._changes)
        if channel in self.scene.classes or min(len(rows), len(columns)) < _FEWEST_LINES:
            return 1, 0, 0
        ratio, across = (int(np.gcd.reduce(np.diff(lines))) for lines in (rows, columns))
        if ratio != across or ratio > _COARSEST:
            return 1, 0, 0
        return ratio, int(rows[0] % ratio), int(columns[0] % ratio)

    def blocky(self) -> list[int]:
        """Return the bands that repeat every other pixel or more, where another hardly does.

        A dim band of few levels repeats too, but then changes by only a level or two.
        """
        light = [c for c in range(self.scene.size("c")) if c not in self.scene.classes]
        changes = sum(each.sum(1) for each in self._changes)
        shares, leaps = changes / np.maximum(self._pairs, 1), self._leaps / np.maximum(changes, 1)
        if max(shares[light], default=0) < 0.9:
            return []
        return [c for c in light if 0.1 < shares[c] < 0.6 and leaps[c] > 0.7]

    def as_product(self, names: list[str]) -> Image:
        """Return the scene as a product with each band on its own grid, measured in its pixels."""
        scalings = (self.scene.geo or {}).get("bands") or [[1, 0, None]] * len(names)
        product = replace(
            self.scene,
            axes=(Axis("c"), Axis("y"), Axis("x")),
            rotation=None,
            channel_names=tuple(names),
            geo={"mapped": True, "crs": None, "bands": scalings},
        )
        return replace(product, native=tuple(self._band(product, c) for c in range(len(names))))

    def _band(self, product: Image, channel: int) -> Image:
        ratio, *phases = self.grid(channel)
        firsts = [-(-phase % ratio) for phase in phases]
        fine, name = channel_of(product.data, channel), product.channel_names[channel]
        shape = [-((first - n) // ratio) for first, n in zip(firsts, fine.shape, strict=True)]
        band = replace(
            product.with_channels([str(channel + 1)]),
            data=np.broadcast_to(0, shape),
            axes=tuple(
                Axis(letter, ratio, first + (ratio - 1) / 2)
                for letter, first in zip("yx", firsts, strict=True)
            ),
            name=name,
        )
        return picked_out(fine, band, product) if ratio > 1 else replace(band, data=fine)

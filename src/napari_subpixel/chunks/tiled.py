"""A computation that is done tile by tile, and the ways to obtain its result."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import product
from typing import Any, Self

import numpy as np

from .. import _checks
from .._steps import Steps, at_once, finish
from ..detector.missing import with_nan
from .arrays import LazyArray, Window, as_dask, read, rearranged
from .stitching import Stitching
from .tiling import Layout, Tiling
from .workers import Task, distribute

#: Takes each source's (channel, y, x) planes, and returns the result's. If the tiling has context,
#: it also takes the `area` to return.
Work = Callable[..., Steps[np.ndarray]]
Position = tuple[int, ...]


@dataclass(frozen=True)
class Tiled:
    """A result that has not been computed yet.

    Each source comes with its magnification relative to the tiling's grid, and `zoom` is the
    result's. `work` holds one function for each place along the channel axis.
    `order` lists the axes that the result has, if not all in turn; a tile's block has length 1
    along any that is left out.
    `afterwards` changes each finished block, knowing its place in the grid.
    """

    tiling: Tiling
    sources: Sequence[tuple[Any, int]]
    work: Sequence[Work]
    zoom: int
    dtype: np.dtype
    order: tuple[int, ...] = ()
    afterwards: Callable[[Position, np.ndarray], np.ndarray] | None = None
    #: What joins flat regions across tiles, in a result that is computed whole.
    stitching: Stitching | None = None

    def _kept(self, per_axis: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(per_axis[axis] for axis in self.order or range(len(per_axis)))

    def rearranged(self, order: Sequence[int]) -> "Tiled":
        """Return the plan of the result with these of its axes."""
        present = self._kept(range(len(self.tiling.grid)))
        return replace(self, order=tuple(present[axis] for axis in order))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._kept(self.tiling.layout.scaled(self.zoom))

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def chunks(self) -> tuple[int, ...]:
        """A chunk shape of one plane, such that no two tiles share a chunk."""
        axes = self.tiling.layout.plane_axes
        first = self.tiling.windows(self.tiling.position(0), self.zoom)[1]
        return self._kept([s.stop if axis in axes else 1 for axis, s in enumerate(first)])

    def target(self, number: int) -> Window:
        """Return the window of the result that a tile fills."""
        return self._kept(self.tiling.windows(self.tiling.position(number), self.zoom)[1])

    def task(self, number: int) -> Task[np.ndarray]:
        """Read a tile's inputs."""
        position = self.tiling.position(number)
        blocks = (read(array, self.tiling.windows(position, z)[0]) for array, z in self.sources)
        return self._detached()._compute, (position, *blocks)

    def _detached(self) -> Self:
        """Return the plan without its arrays, so that it is small enough to send."""
        return replace(self, sources=[(None, zoom) for _, zoom in self.sources])

    def _compute(self, position: Position, *blocks: np.ndarray) -> Steps[np.ndarray]:
        layout, work = self.tiling.layout, self.work[self.tiling.channel(position)]
        inputs = []
        for block, (_, zoom) in zip(blocks, self.sources, strict=True):
            for axis, part in enumerate(self.tiling.windows(position, zoom)[0]):
                if lacking := part.stop - part.start - block.shape[axis]:
                    mirrored = np.pad(np.arange(block.shape[axis]), (0, lacking), "symmetric")
                    block = block.take(mirrored, axis)
            inputs.append(layout.to_planes(block))
        if self.tiling.solved:
            work = partial(work, area=self.tiling.area(position))
        return self._finished(position, (yield from work(*inputs)))

    def _finished(self, position: Position, planes: np.ndarray) -> np.ndarray:
        block = self.tiling.layout.from_planes(planes)[self.tiling.windows(position, self.zoom)[2]]
        block = rearranged(block, self._kept(range(block.ndim)))[:]
        block = self.afterwards(position, block) if self.afterwards else block
        return block.astype(self.dtype, copy=False)

    def _dask_task(self, *blocks: np.ndarray, block_id: Position = ()) -> np.ndarray:
        axes = range(len(self.tiling.grid))
        places = dict(zip(self._kept(axes), block_id, strict=True))
        return finish(self._compute(tuple(places.get(a, 0) for a in axes), *blocks)).copy()

    def in_memory(self) -> Steps[np.ndarray]:
        """Compute the result as a numpy array."""
        check_fits(self.nbytes)
        result = np.empty(self.shape, self.dtype)

        def deliver(number: int, block: np.ndarray) -> None:
            result[self.target(number)] = block

        yield from distribute(len(self.tiling), self.task, deliver)
        yield from self.stitch(result)
        return result

    def stitch(self, result: Any) -> Steps[None]:
        """Finish a result whose tiles are all in place."""
        layout, axes = self.tiling.layout, self._kept(range(len(self.tiling.grid)))
        if self.stitching:
            cuts = {
                axes.index(a): [
                    slice(s.core.start * self.zoom, s.core.stop * self.zoom) for s in spans
                ]
                for a, spans in enumerate(self.tiling.spans)
                if a in layout.plane_axes
            }
            channels = axes.index(layout.channel_axis) if layout.channel_axis in axes else None
            yield from self.stitching(result, cuts, channels)

    def lazily(self) -> Any:
        """Return the result, whose axes must be in turn, as dask with a task for each tile."""
        import dask.array

        layout, spans = self.tiling.layout, self.tiling.spans
        inputs = []
        for array, zoom in self.sources:
            zooms = [int(z) for z in layout.zooms(zoom)]
            sizes = [along[0].core.stop * z for along, z in zip(spans, zooms, strict=True)]
            array = as_dask(array, tuple(sizes))
            for axis, (along, z) in enumerate(zip(spans, zooms, strict=True)):
                if axis in (*layout.plane_axes, layout.z_axis):
                    cuts = [slice(span.window.start * z, span.window.stop * z) for span in along]
                    pieces = [array[(slice(None),) * axis + (c,)].rechunk({axis: -1}) for c in cuts]
                    array = dask.array.concatenate(pieces, axis)
                else:
                    array = array.rechunk({axis: sizes[axis]})
            inputs.append(array)
        chunks = [
            tuple(int(z) * (span.core.stop - span.core.start) for span in along)
            for along, z in zip(spans, layout.zooms(self.zoom), strict=True)
        ]
        return dask.array.map_blocks(
            self._detached()._dask_task,
            *inputs,
            chunks=self._kept(chunks),
            drop_axis=sorted(set(range(len(spans))) - set(self._kept(range(len(spans))))),
            meta=np.empty((0,) * len(self.shape), self.dtype),
            name=f"subpixel-{uuid.uuid4().hex}",
        )

    def on_demand(self, keep: int = 64) -> LazyArray:
        """Return the result, computing tiles as they are read, and keeping so many of them."""
        spans, zooms = self.tiling.spans, self.tiling.layout.zooms(self.zoom)

        @lru_cache(maxsize=keep)
        def tile(number: int) -> np.ndarray:
            function, arguments = self.task(number)
            return finish(function(*arguments))

        def fetch(window: Window) -> np.ndarray:
            result = np.empty([part.stop - part.start for part in window], self.dtype)
            wanted = dict(zip(self._kept(range(len(spans))), window, strict=True))
            every = [wanted.get(axis, slice(0, 1)) for axis in range(len(spans))]
            touched = (
                [
                    i
                    for i, s in enumerate(along)
                    if s.core.start * z < w.stop and s.core.stop * z > w.start
                ]
                for along, z, w in zip(spans, zooms, every, strict=True)
            )
            for position in product(*touched):
                number = int(np.ravel_multi_index(position, self.tiling.grid))
                pairs = list(zip(window, self.target(number), strict=True))
                here = tuple(slice(max(t.start - w.start, 0), t.stop - w.start) for w, t in pairs)
                there = tuple(slice(max(w.start - t.start, 0), w.stop - t.start) for w, t in pairs)
                result[here] = tile(number)[there]
            return result

        return LazyArray(self.shape, self.dtype, fetch)

    def by_tiles(self) -> Any:
        """Return the result as dask, for a plan whose tiles each read their own windows."""
        chunks = self._kept([along[0].core.stop for along in self.tiling.spans])
        zooms = self._kept(self.tiling.layout.zooms(self.zoom))
        return as_dask(self.on_demand(keep=0), tuple(map(int, np.multiply(chunks, zooms))))

    def like(self, image: Any) -> Any:
        """Return numpy for a numpy image, and dask for any other."""
        return finish(self.in_memory()) if isinstance(image, np.ndarray) else self.lazily()


def unchanged(array: Any, nodata: float | None = None) -> Tiled:
    """Plan a copy of an array whose last axes are y and x, with NaN for any `nodata`."""
    work = partial(at_once, np.asanyarray) if nodata is None else partial(_marked, nodata)
    tiling = Tiling.around(Layout(tuple(array.shape)), 1024)
    return Tiled(tiling, [(array, 1)], [work], 1, array.dtype.newbyteorder("="))


def _marked(nodata: float, planes: np.ndarray) -> Steps[np.ndarray]:
    return at_once(with_nan, planes, nodata)


def check_fits(size: int) -> None:
    """Refuse a result that memory cannot hold."""
    remedy = "lower the factor, pass the image as a dask array, or write to a file"
    _checks.fits_in_memory("The result of this image at this factor", size, remedy)

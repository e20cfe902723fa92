"""Go below the finest band's pixel: that band is deconvolved, and then guides the others."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import fft

from .._steps import finish
from ..chunks.arrays import LazyArray, Window, read
from ..estimation.settings import SharpenSettings
from ..io.images.maps.placement import is_placed
from ..io.images.record import Image
from ..io.units import in_nanometres
from ..restoration.planes import halo_of
from ..restoration.settings import MAX_FACTOR
from .grids import dark_of
from .meaning import mtfs_of
from .sharpen import SharpenJob

#: A tile of the result reads a deconvolved band twice: as a guide, and as a band of its own.
_KEPT_WINDOWS = 3


def factor_for(image: Image | None, target: float, pixel_size: float | None = None) -> int:
    """Return the magnification to a pixel size, in a map's units or else in nm."""
    size = pixel_size
    if image is not None and is_placed(image):
        size = abs(image.axes[-1].scale)
    elif image is not None and size is None:
        size = in_nanometres(abs(image.axes[-1].scale), image.axes[-1].unit)
    if not size:
        raise ValueError(
            "target_pixel_size needs the image's own pixel size; give a factor instead."
        )
    factor = round(size / target)
    if not 1 <= factor <= MAX_FACTOR or not math.isclose(factor * target, size, rel_tol=1e-3):
        raise ValueError(
            f"target_pixel_size must be the finest pixel, {size:g}, divided by a whole number up "
            f"to {MAX_FACTOR}, such as {size / 2:g}; not {target:g}."
        )
    return factor


def deconvolved(band: Image, factor: int, asked: SharpenSettings) -> tuple[SharpenJob, Image]:
    """Return the job of a sharp band, and its result, which can be read once that is calibrated."""
    settings = SharpenSettings(
        factor, strength=asked.strength, channel_axis=band.channel_axis, nodata=band.nodata
    )
    names = band.channel_names or (band.name,)
    job = SharpenJob(
        band.data, settings.informed({"mtf": mtfs_of(band)}), names, None, band.classes
    )

    dark = min(dark_of(band, channel) for channel in range(band.size("c")))

    def coarser(part: slice) -> slice:
        return slice(part.start // factor, math.ceil(part.stop / factor))

    def solved(channel: int, part: tuple[tuple[int, int], ...]) -> np.ndarray:
        """Solve exactly what is asked for, with a halo, since tiles of its own would overlap."""
        plan, area = job.tiled(), [slice(*each) for each in part]
        settings = job.restorers[channel].settings
        halo = halo_of(settings, settings.acquisition(channel))
        wider = [
            _widened(coarser(side), halo, length)
            for side, length in zip(area, planes.shape[1:], strict=True)
        ]
        fine = finish(plan.work[channel](read(planes, (slice(channel, channel + 1), *wider))))
        rows, columns = (
            slice(side.start - around.start * factor, side.stop - around.start * factor)
            for side, around in zip(area, wider, strict=True)
        )
        return fine[0, rows, columns].astype(np.float32)

    planes, kept = band.arranged("cyx"), lru_cache(_KEPT_WINDOWS)(solved)

    def fetch(window: Window) -> np.ndarray:
        part = tuple((side.start, side.stop) for side in window[-2:])
        channels = [0] if band.channel_axis is None else range(window[0].start, window[0].stop)
        block = np.stack([kept(channel, part) for channel in channels])
        block = block.reshape([side.stop - side.start for side in window])
        # Ringing may not go below no light, unless the recorded pixel does.
        recorded = read(band.data, (*window[:-2], *map(coarser, window[-2:])))
        rows, columns = (
            np.arange(s.start, s.stop) // factor - s.start // factor for s in window[-2:]
        )
        floor = np.minimum(np.ma.getdata(recorded)[..., rows, :][..., columns], dark)
        np.maximum(block, floor, out=block, casting="unsafe")
        if band.nodata is not None:
            # Missing pixels are NaN by now, and a valid one must not pass for them.
            block[block == band.nodata] = np.nextafter(np.float32(band.nodata), np.float32(np.inf))
        return block

    finer = band.magnified(factor, LazyArray(job.shape, np.dtype(np.float32), fetch))
    return job, replace(finer, masked=False)


def _widened(part: slice, halo: int, length: int) -> slice:
    """Return a part with a halo, of a length that is quick to transform if there is room."""
    width = min(fft.next_fast_len(part.stop - part.start + 2 * halo), length)
    first = min(max(part.start - halo, 0), length - width)
    return slice(first, first + width)

"""A satellite product as a DataArray: its coarse bands are repeated onto the finest grid.

The notes keep each band's own grid. Its pixels are picked out of the array again, so a crop, a
choice of bands or a cloud mask is followed.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...chunks.arrays import channel_of, read
from ...io.images.maps.placement import on_grid_of
from ...io.images.maps.repeats import picked_out
from ...io.images.record import Axis, Image

_CHECKED_SIDE = 96


def grids_of(product: Image) -> list[dict[str, Any]] | None:
    """Return each channel's own grid as plain values."""
    if not product.native:
        return None
    native = {band.name: band for band in product.native}
    return [
        {"axes": [vars(axis) for axis in native[name].axes], "shape": native[name].data.shape}
        for name in product.channel_names
    ]


def with_native_bands(image: Image, grids: list[dict[str, Any]]) -> Image:
    """Return the record with its bands on their own grids, if its pixels still repeat."""
    if image.letters not in ("cyx", "yx") or len(set(image.channel_names)) != len(grids):
        return image
    try:
        bands = [_native_band(image, channel, grid) for channel, grid in enumerate(grids)]
    except ValueError:
        # The array has been resampled, and no longer fits the grids.
        return image
    if all(_repeats(image, channel, band) for channel, band in enumerate(bands)):
        return replace(image, native=tuple(bands))
    return image


def _native_band(image: Image, channel: int, grid: dict[str, Any]) -> Image:
    fine = channel_of(image.arranged("cyx"), channel)
    geo, name = image.geo or {}, image.channel_names[channel]
    mtfs = image.optics.get("mtf")
    band = replace(
        image,
        data=np.broadcast_to(0, grid["shape"]),
        axes=tuple(Axis(**axis) for axis in grid["axes"]),
        name=name,
        channel_names=(name,),
        classes=(0,) if channel in image.classes else (),
        geo=geo | {"bands": [geo["bands"][channel]]},
        optics={"mtf": mtfs[channel] if isinstance(mtfs, list) else mtfs},
    )
    return picked_out(fine, band, image)


def _repeats(image: Image, channel: int, band: Image) -> bool:
    """Tell whether the middle of a channel is its band's pixels repeated, wherever it has any."""
    fine = channel_of(image.arranged("cyx"), channel)
    middle = tuple(slice(n // 2, min(n // 2 + _CHECKED_SIDE, n)) for n in fine.shape)
    present, repeated = read(fine, middle), read(on_grid_of(band, image), middle)
    known = np.isfinite(present) & np.isfinite(repeated)
    known &= (present != image.nodata) & (repeated != image.nodata)
    return np.array_equal(present[known], repeated[known])

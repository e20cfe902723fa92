"""Put a map on another's grid: by whole pixels if the grids are alike, and else by resampling."""

from typing import Any

import numpy as np

from ....chunks.arrays import LazyArray, Window, read
from ..record import Image
from .geotiff import transform_of
from .placement import is_same_crs

#: How far Lanczos's kernel reaches, in pixels.
_REACH = 4


def on_map_of(image: Image, grid: Image) -> Any:
    """Return a view of a map of floats on another grid, with NaN where it has no pixel.

    Grids that differ only by a shift are matched to the nearest pixel. Resampling the rest would
    blur the very detail that the shift lets several frames resolve.
    """
    from rasterio import Affine
    from rasterio.warp import Resampling, reproject, transform

    ours, theirs = (np.reshape(tuple(transform_of(each)), (3, 3)) for each in (image, grid))
    crs, target_crs = ((each.geo or {}).get("crs") for each in (image, grid))
    is_same = not (crs and target_crs) or is_same_crs(crs, target_crs)
    is_alike = is_same and np.allclose(image.plane_matrix(), grid.plane_matrix(), 1e-6, 0)
    sizes = image.data.shape[-2:]

    def under(window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return the image's first and last row and column under a window of the grid."""
        rows, columns = np.meshgrid(*(np.linspace(side.start, side.stop, 5) for side in window))
        places = theirs @ [columns.ravel(), rows.ravel(), np.ones(rows.size)]
        if not is_same:
            places[:2] = np.nan_to_num(transform(target_crs, crs, *places[:2]), posinf=1e9)
        pixels = np.linalg.solve(ours, places)[1::-1]
        return pixels.min(1), pixels.max(1)

    def from_corner(matrix: np.ndarray, row: int, column: int) -> Any:
        return Affine(*(matrix @ [[1, 0, column], [0, 1, row], [0, 0, 1]])[:2].ravel())

    def fetch(window: Window) -> np.ndarray:
        block = np.full([side.stop - side.start for side in window], np.nan, image.data.dtype)
        if is_alike:
            first = offset + [side.start for side in window[-2:]]
            last = first + block.shape[-2:]
        else:
            low, high = under(window[-2:])
            first, last = low.astype(int) - _REACH, high.astype(int) + _REACH + 1
        start, stop = np.maximum(first, 0), np.minimum(last, sizes)
        if (stop <= start).any():
            return block
        source = read(image.data, (*window[:-2], *map(slice, start.tolist(), stop.tolist())))
        if is_alike:
            rows, columns = map(slice, start - first, stop - first)
            block[..., rows, columns] = source
            return block
        reproject(
            source.reshape(-1, *source.shape[-2:]),
            block.reshape(-1, *block.shape[-2:]),
            src_transform=from_corner(ours, *start),
            dst_transform=from_corner(theirs, window[-2].start, window[-1].start),
            src_crs=crs or target_crs or "EPSG:3857",
            dst_crs=target_crs or crs or "EPSG:3857",
            src_nodata=np.nan,
            dst_nodata=np.nan,
            resampling=Resampling.lanczos,
        )
        return block

    shape = (grid.size("y"), grid.size("x"))
    low, high = under(tuple(slice(0, length) for length in shape))
    if (high < 1).any() or (low > np.subtract(sizes, 1)).any():
        raise ValueError(f"{image.name} shows another place than {grid.name}; leave it out.")
    offset = np.rint(low).astype(int)
    return LazyArray((*image.data.shape[:-2], *shape), image.data.dtype, fetch)

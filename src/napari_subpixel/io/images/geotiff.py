"""GeoTIFF, and other rasters that GDAL reads, through rasterio.

A record's `geo` holds the CRS as WKT, the dataset's tags, each band's scale, offset and unit,
any control points or RPCs, and by how much the image was magnified since those were read.
"""

import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.rpc import RPC
from rasterio.windows import Window as Area

from ..._steps import Steps
from ...stacks.arrays import LazyArray, Window, blocks_of, read
from ..errors import reading
from ..units import unit_named
from .record import Axis, Image, in_order, stored_block, with_block

_TAG = "NAPARI_SUBPIXEL"
_COLOURS = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
# A filter set while reading would not be safe among threads.
warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)


@contextmanager
def _opened(path: Path, mode: str = "r", **profile: Any) -> Iterator[Any]:
    """A handle serves one thread, and closing it empties GDAL's cache."""
    with rasterio.Env(GDAL_CACHEMAX=64 * 2**20), rasterio.open(path, mode, **profile) as dataset:
        yield dataset


def read_geotiff(path: Path) -> Image:
    """Open a raster without reading its pixels."""
    with _opened(path) as source:
        flags = source.mask_flag_enums[0]
        # GDAL takes a fourth band for transparency, where it is nearly always near infrared.
        masked = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
        tags, (points, points_crs) = source.tags(), source.gcps
        crs = source.crs or points_crs
        geo = {
            "crs": crs.to_wkt() if crs else None,
            "tags": {key: value for key, value in tags.items() if key != _TAG},
            "bands": [
                list(each) for each in zip(source.scales, source.offsets, source.units, strict=True)
            ],
            "control_points": [[p.row, p.col, p.x, p.y, p.z] for p in points],
            "rpcs": source.rpcs.to_dict() if source.rpcs else None,
            "mapped": not source.transform.is_identity,
        }
        unit = unit_named(crs.linear_units) if source.crs and source.crs.is_projected else None
        axes, rotation = _axes(source.transform if geo["mapped"] else None, unit)
        names = tuple(name or "" for name in source.descriptions)
        shape, dtype = (source.count, *source.shape), np.dtype(source.dtypes[0])
        rest = {"nodata": source.nodata, "rgb": source.colorinterp == _COLOURS}

    def fetch(window: Window) -> np.ndarray:
        bands, *area = window
        with reading(path), _opened(path) as dataset:
            indexes = list(range(bands.start + 1, bands.stop + 1))
            return dataset.read(indexes, window=Area.from_slices(*area), masked=masked)

    image = in_order(
        LazyArray(shape, dtype, fetch),
        [Axis("c" if shape[0] > 1 else "?"), *axes],
        channel_names=names if any(names) else (),
        masked=masked,
        rotation=rotation,
        geo=geo,
        **rest,
    )
    return with_block(image, json.loads(tags.get(_TAG, "null")), "labels")


def _axes(transform: Any, unit: str | None) -> tuple[list[Axis], Any]:
    if transform is None:
        return [Axis("y"), Axis("x")], None
    matrix = np.array([[-transform.e, -transform.d], [transform.b, transform.a]])
    origin = np.array([-transform.f, transform.c]) + matrix.sum(1) / 2
    scales = np.hypot(*matrix)
    axes = [Axis(n, float(s), float(o), unit) for n, s, o in zip("yx", scales, origin, strict=True)]
    rotation = matrix / scales
    return axes, None if (rotation == np.eye(2)).all() else tuple(map(tuple, rotation.tolist()))


def _placement(image: Image) -> dict[str, Any]:
    geo = image.geo or {}
    factor, placement = geo.get("magnified", 1), {"crs": geo.get("crs")}
    if geo.get("mapped", True):
        matrix = image.plane_matrix()
        top, left = np.array([axis.origin for axis in image.axes[-2:]]) - matrix.sum(1) / 2
        (e, d), (b, a) = matrix
        placement["transform"] = rasterio.Affine(a, b, left, 0 - d, -e, -top)
    if points := geo.get("control_points"):
        placement["gcps"] = [GroundControlPoint(r * factor, c * factor, *p) for r, c, *p in points]
    if geo.get("rpcs"):
        rpcs = dict(geo["rpcs"])
        for axis in ("line", "samp"):
            rpcs[f"{axis}_off"] = (rpcs[f"{axis}_off"] + 0.5) * factor - 0.5
            rpcs[f"{axis}_scale"] *= factor
        placement["rpcs"] = RPC(**rpcs)
    return placement


def check_geotiff(image: Image) -> None:
    """Refuse an image that bands cannot hold."""
    if sum(image.size(letter) > 1 for letter in "tcz") > 1:
        raise ValueError("A GeoTIFF has only bands, rows and columns; write to .ome.zarr instead.")


def write_geotiff(image: Image, path: Path) -> Steps[None]:
    """Write a tiled, compressed GeoTIFF."""
    data = image.arranged(max("ctz", key=image.size) + "yx")
    count, height, width = data.shape
    geo, floats = image.geo or {}, data.dtype.kind == "f"
    nodata = math.nan if floats and image.nodata is None else image.nodata
    options = {"compress": "deflate", "zlevel": 1, "predictor": 3 if floats else 2}
    options |= {"tiled": True, "interleave": "band", "bigtiff": "if_safer"}
    options["photometric"] = "rgb" if image.rgb and count == 3 else "minisblack"
    size = {"count": count, "height": height, "width": width, "dtype": data.dtype.name}
    with _opened(
        path, "w", driver="GTiff", nodata=nodata, **size, **options, **_placement(image)
    ) as out:
        block = stored_block(replace(image, geo=None))
        out.update_tags(**geo.get("tags", {}), **{_TAG: json.dumps(block)})
        if len(image.channel_names) == count:
            out.descriptions = image.channel_names
        if len(geo.get("bands", ())) == count:
            out.scales, out.offsets, out.units = zip(*geo["bands"], strict=True)
        windows = blocks_of(data.shape, (1, 1024, 2048))
        for number, window in enumerate(windows):
            out.write(read(data, window), [window[0].stop], window=Area.from_slices(*window[1:]))
            yield number / len(windows)

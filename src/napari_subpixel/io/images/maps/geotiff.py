"""GeoTIFF, and other rasters that GDAL reads, through rasterio.

A record's `geo` holds the CRS as WKT, the dataset's tags, each band's scale, offset and unit,
its tags, a palette, any control points or RPCs, and by how much the image was magnified since.
rasterio is imported where it is used, so that only maps wait for GDAL to load.
"""

import json
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...._steps import Steps, at_once, stage
from ....chunks.arrays import LazyArray, Window, blocks_of, read
from ...errors import AmbiguousFileError, reading
from ...remote import GDAL_OPTIONS, Place, Url
from ...units import unit_named
from ..record import Axis, Image, in_order, is_class_name, stored_block, with_block

_TAG = "NAPARI_SUBPIXEL"
_COLOURS = ["red", "green", "blue"]
_CLASS_FILE = re.compile(r"(^|[_.-])(B?QA|QA_[A-Z]+|SCL|Fmask)(_\d+m)?$", re.I)
#: A larger map is cloud-optimised, with overviews.
_LARGEST_PLAIN = 1024
#: What a world file's ending may be, besides those made from the picture's own.
_SIDECARS = (".wld", ".rpb", "_rpc.txt")
# A filter set while reading would not be safe among threads.
warnings.filterwarnings(
    "ignore", "Dataset has no geotransform|The given matrix is equal to Affine.identity"
)


@contextmanager
def _opened(path: Place | str, mode: str = "r", **profile: Any) -> Iterator[Any]:
    """A handle serves one thread, and closing it empties GDAL's cache."""
    import rasterio

    # GDAL would leave a file of notes beside a compressed archive.
    options = {"GDAL_CACHEMAX": 128 * 2**20, "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO"}
    if isinstance(path, Url):
        # No other driver is tried, since some formats name further files to fetch.
        path, options, profile = path.for_gdal(), options | GDAL_OPTIONS, {"driver": "GTiff"}
    with rasterio.Env(**options), rasterio.open(path, mode, **profile) as dataset:
        yield dataset


def _area(rows: Any, columns: Any) -> Any:
    from rasterio.windows import Window as Area

    return Area.from_slices(rows, columns)


def has_map_sidecar(path: Path) -> bool:
    """Tell whether a file beside a picture places it on a map."""
    ending = path.suffix.lower()
    for each in (ending[:2] + ending[-1] + "w", ending + "w", *_SIDECARS):
        if any(path.with_name(path.stem + spelt).is_file() for spelt in (each, each.upper())):
            return True
    notes = path.with_name(path.name + ".aux.xml")
    return notes.is_file() and bool(re.search(rb"<(SRS|GeoTransform|GCPList)", notes.read_bytes()))


def read_rasters(path: Path) -> list[Image]:
    """Open whatever GDAL opens from local files. Each variable of a NetCDF file is an image."""
    with path.open("rb") as file:
        start = file.read(2**22).lstrip()
    if start.startswith(b"<") and re.search(
        rb">\s*(/vsi(?!zip|tar|gzip)|[^<>]*?\w+://)|<GDAL_WM|<WCS_", start
    ):
        raise AmbiguousFileError(f"{path} refers to data on a network; download that, and pass it.")
    with _opened(path) as source:
        parts = [] if source.count else source.subdatasets
    if not parts:
        return [read_geotiff(path)]
    return [replace(read_geotiff(part), name=part.rpartition(":")[2].strip("/")) for part in parts]


def _alpha_band(source: Any) -> int | None:
    """GDAL calls any fourth band of bytes alpha, though it may be infrared. Its values tell."""
    if source.count < 2 or source.colorinterp[-1].name != "alpha":
        return None
    values = source.read(source.count, out_shape=(min(source.height, 256), min(source.width, 256)))
    full = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else values.max()
    clear = np.isin(values, (0, 255, full)).mean() > 0.9 and values.any()
    return source.count if clear else None


def read_geotiff(path: Place | str) -> Image:
    """Open a raster without reading its pixels."""
    place = Path(path) if isinstance(path, str) else path
    with _opened(path) as source:
        flags, alpha = [flag.name for flag in source.mask_flag_enums[0]], _alpha_band(source)
        masked = "per_dataset" in flags and "alpha" not in flags
        colours = [colour.name for colour in source.colorinterp]
        count = source.count - bool(alpha)
        tags, (points, points_crs) = source.tags(), source.gcps
        crs = source.crs or points_crs
        geo = {
            "crs": crs.to_wkt() if crs else None,
            "tags": _lasting(source.tags(ns="IMAGERY") | tags),
            "bands": [
                list(each) for each in zip(source.scales, source.offsets, source.units, strict=True)
            ][:count],
            "band_tags": [
                _lasting(source.tags(band, ns="IMAGERY") | source.tags(band))
                for band in range(1, count + 1)
            ],
            "control_points": [[p.row, p.col, p.x, p.y, p.z] for p in points],
            "rpcs": source.rpcs.to_dict() if source.rpcs else None,
            "mapped": not source.transform.is_identity,
        }
        unit = unit_named(crs.linear_units) if source.crs and source.crs.is_projected else None
        axes, rotation = axes_of(source.transform if geo["mapped"] else None, unit)
        names = tuple(name or "" for name in source.descriptions[:count])
        shape, dtype = (count, *source.shape), np.result_type(*source.dtypes[:count])
        rest = {"nodata": source.nodata, "rgb": colours[:count] == _COLOURS}
        classes = [c for c, name in enumerate(names) if is_class_name(name)]
        if colours[0] == "palette":
            classes, geo["band_palette"] = [0], [list(each) for each in source.colormap(1).values()]
        elif count == 1 and _CLASS_FILE.search(Path(place.name).stem):
            classes = [0]

    def fetch(window: Window) -> np.ndarray:
        bands, *area = window
        with reading(place), _opened(path) as dataset:
            indexes, part = list(range(bands.start + 1, bands.stop + 1)), _area(*area)
            block = dataset.read(indexes, window=part, masked=masked, out_dtype=dtype)
            if alpha:
                clear = np.broadcast_to(dataset.read(alpha, window=part) == 0, block.shape)
                return np.ma.masked_where(clear, block)
            return block

    image = in_order(
        LazyArray(shape, dtype, fetch),
        [Axis("c" if shape[0] > 1 else "?"), *axes],
        channel_names=names if any(names) else (),
        masked=masked or bool(alpha),
        classes=tuple(classes),
        rotation=rotation,
        geo=geo,
        **rest,
    )
    return with_block(image, json.loads(tags.get(_TAG, "null")), "labels", "optics")


def overview(path: str, shape: tuple[int, ...], dtype: np.dtype) -> LazyArray:
    """Return a view of a file's first band at a smaller size, for display."""

    def fetch(window: Window) -> np.ndarray:
        with reading(Path(path)), _opened(path) as dataset:
            zooms = np.divide(dataset.shape, shape)
            spans = [(w.start * z, w.stop * z) for w, z in zip(window, zooms, strict=True)]
            size = [w.stop - w.start for w in window]
            return dataset.read(1, window=_area(*spans), out_shape=size, out_dtype=dtype)

    return LazyArray(shape, dtype, fetch)


def _lasting(tags: dict[str, str]) -> dict[str, str]:
    """Return the tags that still hold for a result."""
    stale = (_TAG, "STATISTICS_", "OVR_RESAMPLING")
    return {key: value for key, value in tags.items() if not key.startswith(stale)}


def axes_of(transform: Any, unit: str | None) -> tuple[list[Axis], Any]:
    """Return y and x, and any rotation, for GDAL's transform."""
    if transform is None:
        return [Axis("y"), Axis("x")], None
    matrix = np.array([[-transform.e, -transform.d], [transform.b, transform.a]])
    origin = np.array([-transform.f, transform.c]) + matrix.sum(1) / 2
    scales = np.hypot(*matrix)
    axes = [Axis(n, float(s), float(o), unit) for n, s, o in zip("yx", scales, origin, strict=True)]
    rotation = matrix / scales
    return axes, None if (rotation == np.eye(2)).all() else tuple(map(tuple, rotation.tolist()))


def transform_of(image: Image) -> Any:
    """Return GDAL's transform of a map."""
    from rasterio import Affine

    matrix = image.plane_matrix()
    top, left = np.array([axis.origin for axis in image.axes[-2:]]) - matrix.sum(1) / 2
    (e, d), (b, a) = matrix
    return Affine(a, b, left, 0 - d, -e, -top)


def _placement(image: Image) -> dict[str, Any]:
    from rasterio.control import GroundControlPoint
    from rasterio.rpc import RPC

    geo = image.geo or {}
    factor, placement = geo.get("magnified", 1), {"crs": geo.get("crs")}
    if geo.get("mapped", True):
        placement["transform"] = transform_of(image)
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


def _palette(image: Image) -> dict[int, tuple[int, ...]] | None:
    """Return the colours of a class map: its source's, or else ones that are told apart."""
    if image.data.dtype.name not in ("uint8", "uint16") or image.size("c") > 1:
        return None
    if image.labels:
        from matplotlib import colormaps

        colours = colormaps["tab20"](np.r_[0:20:2, 1:20:2], bytes=True).tolist()
        return {0: (0, 0, 0, 0)} | {n: tuple(colours[(n - 1) % 20]) for n in range(1, 256)}
    given = (image.geo or {}).get("band_palette")
    return dict(enumerate(map(tuple, given))) if given else None


def write_geotiff(image: Image, path: Path) -> Steps[None]:
    """Write a tiled, compressed GeoTIFF, which is cloud-optimised if it is large."""
    import rasterio.shutil

    floats = image.data.dtype.kind == "f"
    if max(image.size("y"), image.size("x")) <= _LARGEST_PLAIN:
        yield from _write_tiles(
            image, path, compress="deflate", zlevel=1, predictor=3 if floats else 2
        )
        return
    # GDAL orders a COG's parts by copying a finished file.
    plain = path.with_name(f"{path.stem}-plain.tif")
    yield from stage(_write_tiles(image, plain), 0, 0.3)
    resampling = "nearest" if image.labels or image.classes else "average"
    options = {"compress": "deflate", "level": 1, "predictor": "yes", "bigtiff": "if_safer"}
    options |= {"overview_resampling": resampling, "num_threads": "all_cpus"}
    with rasterio.Env(GDAL_CACHEMAX=256 * 2**20, COG_TMP_COMPRESSION="NONE"):
        yield from stage(
            at_once(partial(rasterio.shutil.copy, driver="COG", **options), plain, path), 0.3, 1
        )
    plain.unlink()


def _write_tiles(image: Image, path: Path, **options: Any) -> Steps[None]:
    data = image.arranged(max("ctz", key=image.size) + "yx")
    count, height, width = data.shape
    geo, palette = image.geo or {}, _palette(image)
    nodata = math.nan if data.dtype.kind == "f" and image.nodata is None else image.nodata
    made = image.provenance.get("segmentation", {}).get("method")
    nodata = 0 if image.labels and made in ("kmeans", "regions") else nodata
    options |= (
        {"tiled": True, "blockxsize": 512, "blockysize": 512} if not options else {"tiled": True}
    )
    options |= {"interleave": "band", "bigtiff": "if_safer"}
    options["photometric"] = (
        "palette" if palette else "rgb" if image.rgb and count == 3 else "minisblack"
    )
    size = {"count": count, "height": height, "width": width, "dtype": data.dtype.name}
    tags = dict(geo.get("tags", {}))
    if geo.get("control_points"):
        # GDAL hands control points over as of areas, and would move them again for this tag.
        tags.pop("AREA_OR_POINT", None)
    with _opened(
        path, "w", driver="GTiff", nodata=nodata, **size, **options, **_placement(image)
    ) as out:
        out.update_tags(**tags, **{_TAG: json.dumps(stored_block(replace(image, geo=None)))})
        if len(image.channel_names) == count:
            out.descriptions = image.channel_names
        if len(geo.get("bands", ())) == count:
            out.scales, out.offsets, out.units = zip(*geo["bands"], strict=True)
        for band, each in enumerate(geo.get("band_tags", [])[:count], 1):
            out.update_tags(band, **each)
        if palette:
            out.write_colormap(1, palette)
        windows = blocks_of(data.shape, (1, 2048, 4096))
        for number, window in enumerate(windows):
            out.write(read(data, window), [window[0].stop], window=_area(*window[1:]))
            yield number / len(windows)

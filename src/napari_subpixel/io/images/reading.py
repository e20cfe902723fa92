"""Open a file, a folder or several files as image records, without reading their pixels."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...chunks.arrays import LazyArray, Window, joined, mapped, read, stacked
from ...chunks.store import is_unfinished
from ..errors import AmbiguousFileError, UnreadableFileError, reading
from ..remote import Place, Url
from .maps.geotiff import read_geotiff, read_rasters
from .maps.products import as_scene, is_product, read_product
from .microscopy.cameras import read_dax, read_raw, read_spe
from .microscopy.deltavision import read_mrc
from .microscopy.imaris import read_imaris
from .microscopy.leica import read_lif
from .microscopy.micromanager import is_stack, read_separate_files
from .microscopy.ndtiff import ndtiff_index, read_ndtiff
from .microscopy.nikon import read_nd2
from .microscopy.ome_zarr import is_zarr, read_zarr
from .microscopy.other_vendors import VENDORS, read_with_bioio
from .microscopy.tiff import read_companion, read_tiff
from .microscopy.zeiss import read_czi
from .pictures import read_picture
from .record import Axis, Image, in_order, optics_from

READERS: dict[str, Callable[[Path, int | None], list[Image]]] = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk"), read_tiff),
    **dict.fromkeys((".png", ".jpg", ".jpeg"), read_picture),
    ".jp2": lambda path, _: [read_geotiff(path)],
    ".nd2": read_nd2,
    ".czi": read_czi,
    ".lif": read_lif,
    ".ome": read_companion,
    **dict.fromkeys((".dv", ".r3d", ".mrc", ".mrcs"), read_mrc),
    ".ims": read_imaris,
    ".raw": lambda path, axis: read_rasters(path) if _is_envi(path) else read_raw(path, axis),
    ".dax": read_dax,
    ".spe": read_spe,
    **dict.fromkeys(VENDORS, read_with_bioio),
}
#: Endings of other rasters, which GDAL reads. A folder's are not taken for frames.
RASTERS = (".vrt", ".img", ".dat", ".bil", ".bip", ".bsq", ".nc", ".asc", ".gpkg", ".hgt", ".ntf")
#: Nor are these, which often lie beside the frames that were exported from them.
_NO_FRAMES = (".dv", ".r3d", ".mrcs", ".ims", ".raw", ".dax", ".spe", *VENDORS)
_FEW_FILES = 4


def can_read(path: Place) -> bool:
    """Tell by its name, or by the names within it, whether a path may hold images."""
    if isinstance(path, Url):
        return path.is_zarr or path.name.lower().endswith((".tif", ".tiff"))
    if not path.exists():
        return False
    if path.is_dir():
        is_whole = is_zarr(path) or is_unfinished(path) or is_product(path) or ndtiff_index(path)
        return bool(is_whole or _image_files(path))
    return path.suffix.lower() in (*READERS, *RASTERS) or is_product(path)


def stem(path: Place) -> str:
    """Return a path's name without the endings of its format."""
    name = path.name if isinstance(path, Url) else Path(os.path.abspath(path)).name
    return re.sub(r"(\.ome)?\.\w+$", "", name, flags=re.IGNORECASE)


def open_images(path: Place, channel_axis: int | None = None, by_grid: bool = False) -> list[Image]:
    """Return every image at a path. `channel_axis` counts the axes as the file stores them.

    A satellite product is one image, or with `by_grid` one for each of its resolutions.
    """
    if isinstance(path, Path) and not path.exists():
        raise UnreadableFileError(f"{path} does not exist; check the path.")
    if isinstance(path, Path) and is_unfinished(path):
        raise UnreadableFileError(f"{path} is unfinished; run its command again to resume it.")
    with reading(path):
        if isinstance(path, Url):
            images = read_zarr(path, channel_axis) if path.is_zarr else [read_geotiff(path)]
        elif is_product(path):
            product = read_product(path)
            images = (
                _by_grid([b for b in product.native if not b.classes]) if by_grid else [product]
            )
        elif index := ndtiff_index(path):
            images = read_ndtiff(index, channel_axis)
        elif path.suffix.lower() in READERS and not path.is_dir():
            images = READERS[path.suffix.lower()](path, channel_axis)
        elif is_zarr(path):
            images = read_zarr(path, channel_axis)
        elif path.is_dir() and (files := _image_files(path)):
            images = open_files(files, channel_axis)
        else:
            images = _other_raster(path)
    numbered = sum(not image.labels for image in images) > 1
    return [
        replace(image, name=f"{stem(path)} {n}" if numbered else stem(path))
        if image.name == "image"
        else image
        for n, image in enumerate(images)
    ]


def _is_envi(path: Path) -> bool:
    return path.with_suffix(".hdr").is_file() or path.with_name(f"{path.name}.hdr").is_file()


def _other_raster(path: Path) -> list[Image]:
    try:
        return read_rasters(path) if path.is_file() else read_rasters(path / "hdr.adf")
    except OSError as error:
        if path.suffix.lower() in RASTERS[:1]:
            raise
        raise UnreadableFileError(
            f"{path} is not an image of a known kind; pass a zarr store, a "
            f"satellite product, a map that GDAL opens, or files of {', '.join(READERS)}."
        ) from error


def natural_order(path: Path) -> list[int | str]:
    """Return a key that sorts "frame 2" before "frame 10"."""
    return [int(p) if i % 2 else p.lower() for i, p in enumerate(re.split(r"(\d+)", stem(path)))]


def _image_files(folder: Path) -> list[Path]:
    endings = READERS.keys() - _NO_FRAMES
    files = (p for p in folder.iterdir() if p.suffix.lower() in endings and p.name[0] != ".")
    found = sorted(files, key=natural_order)
    # Results and crops are often saved beside a Micro-Manager run, and are no part of it.
    return [path for path in found if is_stack(path)] or found


def distinct(paths: Sequence[Place]) -> list[Place]:
    """Return the paths, less those that an earlier one brings with it."""
    firsts: dict[object, Place] = {}
    for number, path in enumerate(paths):
        firsts.setdefault(open_images(path)[0].family or number, path)
    return list(firsts.values())


def as_one_scene(images: list[Image], name: str) -> list[Image]:
    """Return images as one scene if they are its bands, at several resolutions."""
    scene = as_scene(images, name) if len(images) > 1 else None
    return [scene] if scene else images


def one_of(images: list[Image], source: Place, series: int | None) -> list[Image]:
    """Return the images that are not another's labels, or the chosen one of those."""
    images = [image for image in images if not image.labels] or images
    if series is not None and not 0 <= series < len(images):
        raise ValueError(f"{source} has {len(images)} image(s), so series {series} is not one.")
    return images if series is None else [images[series]]


def open_files(paths: Sequence[Place], channel_axis: int | None = None) -> list[Image]:
    """Stack files: as bands if they are maps, with an image for each grid, and else as frames."""
    local = [path for path in paths if isinstance(path, Path)]
    if len(local) == len(paths) and (separate := read_separate_files(local, channel_axis)):
        return separate
    found = open_images(paths[0])
    first = found[0]
    paths = distinct(paths) if first.family else paths
    if len(paths) == 1:
        return [replace(image, name="image") for image in open_images(paths[0], channel_axis)]
    if first.geo:
        return _by_grid([open_images(path)[0] for path in paths])
    if len(found) > 1:
        raise AmbiguousFileError(
            f"{paths[0]} holds several images, so it joins no others; pass it alone."
        )
    if "t" in first.letters or "z" in first.letters:
        return [_parts(paths, channel_axis)]
    if len(paths) <= _FEW_FILES and len(
        {(i := open_images(p)[0]).letters + str(i.data.shape) for p in paths}
    ) == len(paths):
        # Files that all differ in shape are no movie's frames.
        return [image for path in paths for image in open_images(path, channel_axis)]
    frames = stacked([_frame(path, first) for path in paths])
    kept = {name: getattr(first, name) for name in ("channel_names", "rgb", "nodata", "rotation")}
    return [in_order(frames, [Axis("t"), *first.axes], channel_axis, **kept)]


def _parts(paths: Sequence[Place], channel_axis: int | None) -> Image:
    """Join stacks along their first axis, as cameras write a long movie in several files."""
    parts = [open_images(path, channel_axis)[0] for path in paths]
    first = parts[0]
    if first.letters[0] == "c" or set("tz") <= set(first.letters):
        raise AmbiguousFileError(
            f"{paths[0]} has the axes {first.letters}, so it is not clear how files join; "
            "pass it alone, or put {name} in the output."
        )
    # The last file may hold a single frame, and so lack the axis.
    arrays = [
        p.arranged(first.letters) if p.letters == first.letters[1:] else p.data for p in parts
    ]
    for path, array in zip(paths, arrays, strict=True):
        if (array.shape[1:], array.dtype) != (first.data.shape[1:], first.data.dtype):
            raise UnreadableFileError(
                f"{path} holds {array.shape} {array.dtype}, which does not go on from "
                f"{first.data.shape} {first.data.dtype}; leave it out."
            )
    return replace(first, data=joined(arrays), levels=(), provenance={})


def _frame(path: Place, like: Image) -> LazyArray:
    """Frames are opened when they are read, since a movie may have a hundred thousand."""
    shape, dtype = like.data.shape, like.data.dtype

    def fetch(window: Window) -> np.ndarray:
        data = open_images(path)[0].data
        if (data.shape, data.dtype) != (shape, dtype):
            raise UnreadableFileError(
                f"{path} holds {data.shape} {data.dtype}, but the first frame {shape} {dtype}; "
                "move it out of the folder."
            )
        return read(data, window)

    return LazyArray(shape, dtype, fetch)


def _by_grid(bands: list[Image]) -> list[Image]:
    grids: dict[object, list[Image]] = {}
    for band in bands:
        crs = band.geo and band.geo["crs"]
        grids.setdefault((band.data.shape, band.axes, band.rotation, crs), []).append(band)
    return [_bands(each) for each in grids.values()]


def _bands(bands: list[Image]) -> Image:
    """Files of one band become channels, and files of several become time points."""
    first = bands[0]
    if len(bands) == 1:
        return first
    mixed = len({repr(band.nodata) for band in bands}) > 1

    def marked(band: Image) -> LazyArray:
        return mapped(band.data, lambda b: np.ma.masked_where(b == band.nodata, b), band.data.dtype)

    data = stacked([marked(band) if mixed else band.data for band in bands])
    masked = mixed or any(band.masked for band in bands)
    nodata = None if mixed else first.nodata
    image = replace(first, data=data, name="image", masked=masked, nodata=nodata, provenance={})
    if first.channel_axis is not None:
        return replace(image, axes=(Axis("t"), *first.axes))
    names = tuple(next(iter(band.channel_names), "") or band.name for band in bands)
    geo = (first.geo or {}) | {"bands": [(band.geo or {})["bands"][0] for band in bands]}
    geo |= {
        "band_tags": [(band.geo or {}).get("band_tags", [{}])[0] for band in bands],
        "band_palette": None,
    }
    classes = tuple(c for c, band in enumerate(bands) if band.classes)
    optics = optics_from(mtf=[band.optics.get("mtf") for band in bands])
    axes = (Axis("c"), *first.axes)
    return replace(image, axes=axes, channel_names=names, geo=geo, classes=classes, optics=optics)

"""Read TIFF files through tifffile: OME, ImageJ, Micro-Manager and plain."""

import logging
import math
import re
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ....chunks.arrays import LazyArray, Window, mapped
from ...errors import reading
from ...units import unit_named
from ..maps.geotiff import has_map_sidecar, read_geotiff
from ..record import Axis, Image, in_order, with_block
from .lsm import with_lsm_facts
from .micromanager import read_stack
from .ome_tiff import companion_xml, files_named, ome_metadata, ome_optics
from .planes import from_bytes

#: The tags of GeoTIFF's placement and keys, of GDAL's metadata and nodata, and of RPCs.
_MAP_TAGS = (33550, 33922, 34264, 34735, 42112, 42113, 50844)
_DAMAGE = re.compile(
    "invalid (page )?offset|corrupted|missing|failed to read(?! (display|comments))", re.IGNORECASE
)


class _Complaints(logging.Filter):
    """tifffile logs that a file is cut off, and goes on with the pages that are left."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.damage: list[str] = []

    def filter(self, record: logging.LogRecord) -> bool:
        if record.thread == self.thread and _DAMAGE.search(record.getMessage()):
            self.damage.append(record.getMessage())
        return record.thread != self.thread


@contextmanager
def _refusing_damage() -> Iterator[None]:
    complaints, logger = _Complaints(), tifffile.logger()
    logger.addFilter(complaints)
    try:
        yield
    finally:
        logger.removeFilter(complaints)
    if complaints.damage:
        raise ValueError(f"it is cut off, or a part is missing ({complaints.damage[0]})")


def read_tiff(path: Path, channel_axis: int | None) -> list[Image]:
    """Open each image in the file, without reading its pixels."""
    with _refusing_damage(), tifffile.TiffFile(path) as file:
        indexed = file.is_micromanager and file.micromanager_metadata
        if indexed and len(indexed.get("IndexMap", ())):
            return _with_ome(read_stack(path, indexed, channel_axis), file.ome_metadata)
        xml = companion_xml(path, file.ome_metadata) if file.ome_metadata else None
    with _refusing_damage(), tifffile.TiffFile(path, omexml=xml) as file:
        if not len(file.pages):
            raise ValueError("it holds no image")
        page = file.pages.first
        if has_map_sidecar(path) or any(tag in page.tags for tag in _MAP_TAGS):
            _check_complete(page, file.filehandle.size)
            return [read_geotiff(path)]
        if _written_page_by_page(file):
            return [_image(path, file, None, 0, channel_axis)]
        return [
            _image(path, file, number, position, channel_axis)
            for number, series in enumerate(file.series)
            if not (number and series.keyframe.is_reduced)
            for position in range(math.prod(_position_axes(series).values()))
        ]


def read_companion(path: Path, channel_axis: int | None) -> list[Image]:
    """Open the files that an OME companion describes."""
    names = files_named(path.read_text("utf-8"))
    if not names:
        raise ValueError("it names no file of pixels")
    return read_tiff(path.with_name(Path(names[0]).name), channel_axis)


def _with_ome(images: list[Image], xml: str | None) -> list[Image]:
    """Micro-Manager's XML has the pixel size where its summary does not."""
    found = []
    for number, image in enumerate(images):
        known, names, _ = ome_metadata(xml, number) if xml else ({}, (), None)
        names = names if len(names) == image.size("c") else image.channel_names
        found.append(
            replace(
                image, axes=tuple(known.get(a.name, a) for a in image.axes), channel_names=names
            )
        )
    return found


def _as_meant(data: LazyArray, page: Any, imagej: dict[str, Any] | None) -> LazyArray:
    """Return signed values for ImageJ's shifted ones, and colours for a palette's indices."""
    if imagej and data.dtype == np.uint16 and (imagej.get("c0"), imagej.get("c1")) == (-32768, 1):
        return mapped(data, lambda block: (block ^ 0x8000).view(np.int16), np.int16)
    if imagej or page.photometric != 3 or page.colormap is None:
        return data
    colours = (page.colormap.T >> (8 if page.colormap.max() > 255 else 0)).astype(np.uint8)
    # A palette that only grows brighter is a display's tint, and its indices are the light.
    if (np.diff(colours.astype(int), axis=0) >= 0).all():
        return data
    return LazyArray(
        (*data.shape, 3), colours.dtype, lambda w: colours[data[w[:-1]].astype(int)][..., w[-1]]
    )


def _written_page_by_page(file: Any) -> bool:
    """Appending frames to a file makes each a series, though they are one stack."""
    kinds = {(series.kind, series.shape, series.dtype) for series in file.series}
    return len(file.series) == len(file.pages) > 1 == len(kinds) and file.series[0].kind == "shaped"


def _check_complete(page: Any, size: int) -> None:
    ends = (start + n for start, n in zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends, default=0) > size:
        raise ValueError("it is cut off before the end of its pixels")
    key = page.keyframe
    too_few = len(page.dataoffsets) < math.prod(key.chunked)
    # No compression gains this much, unless tiles are left out, which shows as a size of zero.
    most = sum(page.databytecounts) * (16 if key.compression == 1 else 10**5)
    if too_few or (key.nbytes > most and all(page.databytecounts)):
        raise ValueError(f"its header claims the shape {key.shape}, which its pixels cannot fill")


def _position_axes(series: Any) -> dict[int, int]:
    """Return the axes of stage positions and of a mosaic's tiles, with their lengths."""
    letters = "RMP" if series.kind == "lsm" else "R"
    return {axis: n for axis, n in enumerate(series.shape) if series.axes[axis] in letters}


def _pixels(
    path: Path, series: Any, number: int | None, position: int, xml: str | None = None
) -> LazyArray:
    shape, dtype, offset = series.shape, np.dtype(series.dtype), series.dataoffset
    stored = dtype.newbyteorder(series.parent.byteorder)
    # In a set of files, the series belongs to the one that was opened, and its pages may not.
    holder = series.keyframe.parent if series.pages[0] is None else series.pages[0].parent
    contiguous = offset is not None and Path(holder.filehandle.path).resolve() == path.resolve()
    plain = from_bytes(path, stored, offset, shape) if contiguous else None
    if not contiguous:
        if any(page is None for page in series.pages):
            raise ValueError("some of its planes are missing")
        for page in (series.pages[0], series.pages[-1]):
            _check_complete(page, page.parent.filehandle.size)
    lock = threading.Lock()
    opened: list[Any] = []
    places = _position_axes(series)
    indexes = np.unravel_index(position, list(places.values())) if places else ()
    fixed = {axis: slice(int(at), int(at) + 1) for axis, at in zip(places, indexes, strict=True)}

    def chunked() -> Any:
        import zarr

        with lock:
            if not opened:
                file = tifffile.TiffFile(
                    path, omexml=xml, is_shaped=None if number is not None else False
                )
                weakref.finalize(array, file.close)
                opened.append(zarr.open(file.series[number or 0].aszarr(level=0), mode="r"))
        return opened[0]

    def fetch(window: Window) -> np.ndarray:
        window = tuple(fixed.get(axis, part) for axis, part in enumerate(window))
        with reading(path):
            return chunked()[window] if plain is None else plain[window]

    array = LazyArray(tuple(1 if a in fixed else n for a, n in enumerate(shape)), dtype, fetch)
    return array


def _image(
    path: Path, file: Any, number: int | None, position: int, channel_axis: int | None
) -> Image:
    if number is None:
        with tifffile.TiffFile(path, is_shaped=False) as plain:
            series = plain.series[0]
            data = _pixels(path, series, number, position)
    else:
        series = file.series[number]
        data = _pixels(path, series, number, position, file.ome_metadata)
    page, data = series.keyframe, _as_meant(data, series.keyframe, file.imagej_metadata)
    coloured = data.ndim > len(series.shape)
    letters = series.axes.lower() + "s" * coloured
    letters = letters if "c" in letters else letters.replace("s", "c")
    known, names, block = _resolution(page, file.imagej_metadata), _imagej_names(file), None
    if file.is_ome:
        described, ome_names, block = ome_metadata(file.ome_metadata, (number or 0) + position)
        known, names = known | described, ome_names or names
    files = files_named(file.ome_metadata) if file.is_ome else []
    image = in_order(
        data,
        [known.get(letter, Axis(letter if letter in "tczyx" else "?")) for letter in letters],
        channel_axis,
        channel_names=names,
        family=str(path.resolve().with_name(Path(files[0]).name)) if len(files) > 1 else "",
        rgb=channel_axis is None
        and (
            coloured
            or (series.axes.endswith("YXS") and data.shape[-1] == 3 and page.photometric in (2, 6))
        ),
    )
    if file.is_ome:
        image = replace(image, optics=ome_optics(file.ome_metadata, (number or 0) + position))
    if file.is_lsm:
        image = with_lsm_facts(image, file.lsm_metadata)
    if number and len(file.series) > 1 and series.name:
        image = replace(image, name=series.name)
    return with_block(
        image, block, "rotation", "nodata", "geo", "labels", "channel_names", "optics"
    )


def _resolution(page: Any, imagej: dict[str, Any] | None) -> dict[str, Axis]:
    """Dots per inch describe a printout, and only dots per centimetre a specimen."""
    imagej = imagej or {}
    unit = unit_named(imagej.get("unit")) or ("centimeter" if page.resolutionunit == 3 else None)
    per_unit = page.get_resolution() if unit or "unit" in imagej else (1, 1)
    shrink = 1e4 if unit == "centimeter" else 1
    scales = {a: shrink / dots if dots else 1.0 for a, dots in zip("xy", per_unit, strict=True)}
    scales["z"] = abs(float(imagej.get("spacing", 1))) * shrink or 1.0
    unit = "micrometer" if shrink > 1 else unit
    axes = {}
    for name, scale in scales.items():
        own = unit_named(imagej.get(f"{name}unit")) or unit
        if name != "z" or imagej:
            axes[name] = Axis(name, scale, 0 - float(imagej.get(f"{name}origin", 0)) * scale, own)
    if imagej.get("finterval"):
        axes["t"] = Axis("t", float(imagej["finterval"]), unit=unit_named(imagej.get("tunit", "s")))
    return axes


def _imagej_names(file: Any) -> tuple[str, ...]:
    metadata = file.imagej_metadata or {}
    labels = metadata.get("Labels")
    return tuple(labels[: metadata.get("channels", 0)]) if isinstance(labels, list) else ()

"""Movies whose frames lie uncompressed one after another: Picasso's raw, dax and spe."""

import re
import struct
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ....chunks.arrays import LazyArray, Window
from ...errors import AmbiguousFileError
from ...picasso_notes import picasso_notes
from ..record import Axis, Image, in_order
from .planes import from_bytes

_SPE_HEADER = 4100
_SPE_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}


def _sidecar(path: Path, ending: str) -> Path:
    beside = path.with_suffix(ending)
    if not beside.is_file():
        raise AmbiguousFileError(f"{path} has no header of its own; put {beside.name} beside it.")
    return beside


def _movie(data: LazyArray, channel_axis: int | None, nanometres: float | None = None) -> Image:
    plane = [Axis(a, nanometres / 1000, unit="micrometer") if nanometres else Axis(a) for a in "yx"]
    return in_order(data, [Axis("t" if data.shape[0] > 1 else "?"), *plane], channel_axis)


def read_raw(path: Path, channel_axis: int | None) -> list[Image]:
    """Open Picasso's movie, which its YAML file describes."""
    notes = picasso_notes(_sidecar(path, ".yaml"))
    if lacking := [key for key in ("Data Type", "Frames", "Height", "Width") if key not in notes]:
        raise AmbiguousFileError(f"{path.with_suffix('.yaml')} lacks {', '.join(lacking)}; add it.")
    dtype = np.dtype(notes["Data Type"]).newbyteorder(notes.get("Byte Order", "<"))
    data = from_bytes(path, dtype, 0, (notes["Frames"], notes["Height"], notes["Width"]))
    return [_movie(data, channel_axis, notes.get("Pixelsize", notes.get("Camera.Pixelsize")))]


def read_dax(path: Path, channel_axis: int | None) -> list[Image]:
    """Open a movie of the Zhuang lab's software, which its .inf file describes."""
    beside = _sidecar(path, ".inf")
    text = beside.read_text("latin-1")
    size = re.search(r"frame dimensions *= *(\d+) *x *(\d+)", text)
    frames = re.search(r"number of frames *= *(\d+)", text)
    if not size or not frames:
        raise AmbiguousFileError(f"{beside} lacks the frame dimensions or their number; add them.")
    dtype = ">u2" if "big endian" in text else "<u2"
    return [
        _movie(
            from_bytes(path, dtype, 0, (int(frames[1]), int(size[2]), int(size[1]))), channel_axis
        )
    ]


def read_spe(path: Path, channel_axis: int | None) -> list[Image]:
    """Open Princeton Instruments' movie, with an image for each region of the sensor."""
    with path.open("rb") as file:
        header = file.read(_SPE_HEADER)

        def field(kind: str, offset: int) -> int:
            return struct.unpack_from(f"<{kind}", header, offset)[0]

        dtype, frames = np.dtype(_SPE_TYPES[field("h", 108)]), field("i", 1446)
        regions = [(field("H", 656), field("H", 42))]
        stride = regions[0][0] * regions[0][1] * dtype.itemsize
        # From version 3 on, XML at the end lists the regions, and notes may follow each frame.
        if field("f", 1992) >= 3 and field("Q", 678):
            file.seek(field("Q", 678))
            block = ElementTree.fromstring(file.read()).findall(".//{*}DataBlock[@type='Frame']")[0]
            regions = [(int(each.attrib["height"]), int(each.attrib["width"])) for each in block]
            frames, stride = int(block.attrib["count"]), int(block.attrib["stride"])
        elif field("h", 1510) > 1:
            raise AmbiguousFileError(f"{path} has several regions; export them as TIFF.")
    records, start, images = from_bytes(path, "u1", _SPE_HEADER, (frames, stride)), 0, []
    for shape in regions:
        images.append(_movie(_region(records, start, shape, dtype), channel_axis))
        start += shape[0] * shape[1] * dtype.itemsize
    return images


def _region(records: LazyArray, start: int, shape: tuple[int, int], dtype: np.dtype) -> LazyArray:
    """Return a view of the pixels that begin at one place in each frame's bytes."""
    line = shape[1] * dtype.itemsize

    def fetch(window: Window) -> np.ndarray:
        frames, rows, columns = window
        block = records[frames, start + rows.start * line : start + rows.stop * line]
        return (
            np.ascontiguousarray(block).view(dtype).reshape(len(block), -1, shape[1])[..., columns]
        )

    return LazyArray((records.shape[0], *shape), dtype, fetch)

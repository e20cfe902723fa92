"""PNG and JPEG. Neither has axes or units, so ours keep those in a comment."""

import json
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image as Pillow
from PIL import ImageOps, JpegImagePlugin, PngImagePlugin

from ... import _checks
from ..._steps import Steps
from ...chunks.arrays import read, whole
from .maps.geotiff import has_map_sidecar, read_geotiff
from .record import Axis, Image, in_order, stored_block, with_block

_KEY = "napari-subpixel"
#: Deflate packs at most about 1,000 bytes into one, which hold up to 8 pixels each.
_MOST_PIXELS_PER_BYTE = 10_000
_LONGEST_COMMENT = 65_000


def read_picture(path: Path, channel_axis: int | None) -> list[Image]:
    """Read the whole picture, which these formats cannot give in parts."""
    if has_map_sidecar(path):
        return [read_geotiff(path)]
    content = path.read_bytes()
    png = content.startswith(b"\x89PNG")
    with (PngImagePlugin.PngImageFile if png else JpegImagePlugin.JpegImageFile)(path) as picture:
        count = picture.width * picture.height
        if count > _MOST_PIXELS_PER_BYTE * len(content):
            raise ValueError(f"it claims the absurd size {picture.width} × {picture.height}")
        _checks.fits_in_memory("it", 8 * count, "convert it to a tiled TIFF")
        text = picture.info.get(_KEY if png else "comment", "")
        if png:
            # Pillow would cut 16-bit colour to 8 bits.
            pixels = imagecodecs.png_decode(content)
        else:
            upright = ImageOps.exif_transpose(picture)
            pixels = np.asarray(upright if upright.mode == "L" else upright.convert("RGB"))
    image = in_order(pixels, [Axis(a) for a in "yxc"[: pixels.ndim]], channel_axis, rgb=True)
    text = text.decode("latin-1") if isinstance(text, bytes) else text
    block = json.loads(text) if text.startswith("{") and '"image": {"axes"' in text else None
    return [
        with_block(image, block, "axes", "rotation", "nodata", "geo", "labels", "channel_names")
    ]


def check_png(image: Image) -> None:
    """Refuse what a PNG cannot hold."""
    _check(image, "PNG", ("uint8", "uint16"), (1, 2, 3, 4))


def check_jpeg(image: Image) -> None:
    """Refuse what a JPEG cannot hold."""
    _check(image, "JPEG", () if image.labels else ("uint8",), (1, 3))


def _check(image: Image, kind: str, types: tuple[str, ...], channels: tuple[int, ...]) -> None:
    shape, dtype = tuple(image.data.shape), image.data.dtype.name
    if (
        image.size("t") * image.size("z") > 1
        or image.size("c") not in channels
        or dtype not in types
    ):
        raise ValueError(
            f"A {kind} cannot hold {shape} pixels of {dtype}; write to .tif or .ome.zarr."
        )
    size = image.size("c") * image.size("y") * image.size("x")
    _checks.fits_in_memory(f"The {kind}", 4 * size, "write to .tif or .ome.zarr")


def _whole(image: Image) -> np.ndarray:
    data = image.arranged("yxc" if image.size("c") > 1 else "yx")
    return np.ascontiguousarray(read(data, whole(data.shape)))


def write_png(image: Image, path: Path) -> Steps[None]:
    """Write a PNG, with a text chunk after its header."""
    yield 0.0
    content, header = bytes(imagecodecs.png_encode(_whole(image))), 33
    chunk = b"tEXt" + _KEY.encode() + b"\0" + json.dumps(stored_block(image)).encode()
    framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    path.write_bytes(content[:header] + framed + content[header:])


def write_jpeg(image: Image, path: Path) -> Steps[None]:
    """Write a JPEG of high quality."""
    yield 0.0
    comment = json.dumps(stored_block(image))
    if len(comment) > _LONGEST_COMMENT:
        raise ValueError("A JPEG has no room for these settings; write to .png or .tif.")
    Pillow.fromarray(_whole(image)).save(path, "JPEG", quality=95, subsampling=0, comment=comment)

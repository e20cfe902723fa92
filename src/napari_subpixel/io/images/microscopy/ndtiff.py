"""Pycro-Manager's NDTiff: a folder of files with one index, which says where each plane lies."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..record import Image
from .micromanager import positions_of
from .planes import from_bytes

_INDEX = "NDTiff.index"
#: The index's codes for 8 bits of grey and of colour. All others take 16 bits.
_GREY, _COLOUR = 0, 2


def ndtiff_index(path: Path) -> Path | None:
    """Return the index of the run that a folder holds, or that a file belongs to."""
    if not path.is_dir() and "NDTiffStack" not in path.name:
        return None
    folders = (path, path / "Full resolution") if path.is_dir() else (path.parent,)
    index = next((each / _INDEX for each in folders if (each / _INDEX).is_file()), None)
    if index is None or path.is_dir():
        return index
    return index if any(row[1] == path.name for row in tifffile.read_ndtiff_index(index)) else None


def read_ndtiff(index: Path, channel_axis: int | None) -> list[Image]:
    """Open each position or tile as an image."""
    rows = [row for row in tifffile.read_ndtiff_index(index) if row[2]]
    if not rows:
        raise ValueError("its index lists no plane")
    channels = list(dict.fromkeys(row[0].get("channel", 0) for row in rows))
    is_named = all(isinstance(each, str) for each in channels)
    planes: dict[tuple[Any, ...], Any] = {}
    for axes, name, *layout in rows:
        place = tuple(sorted((k, v) for k, v in axes.items() if k not in ("time", "channel", "z")))
        channel = channels.index(axes["channel"]) if is_named else axes.get("channel", 0)
        key = (place, axes.get("time", 0), channel, axes.get("z", 0))
        planes[key] = (index.with_name(Path(name).name), *layout[:5])
    summary = _summary(index.with_name(Path(rows[0][1]).name), *rows[0][7:9])
    summary["ChNames"] = channels if is_named else summary.get("ChNames")
    _plane(*list(planes.values())[-1])
    images = positions_of(index.parent, planes, summary, channel_axis, _plane)
    return [replace(image, family=str(index.resolve())) for image in images]


def _summary(path: Path, offset: int, length: int) -> dict[str, Any]:
    """The TIFF's resolution is a placeholder. The pixel size is in the run's or a plane's notes."""
    with path.open("rb") as file:
        summary = dict(tifffile.read_micromanager_metadata(file).get("Summary") or {})
        file.seek(offset)
        notes = json.loads(file.read(length).rstrip(b"\0") or "{}") or {}
    summary["PixelSize_um"] = summary.get("PixelSize_um") or notes.get("PixelSizeUm")
    return summary


def _plane(path: Path, offset: int, width: int, height: int, kind: int, packed: int) -> np.ndarray:
    if packed:
        raise ValueError("its planes are compressed, which NDTiff does not define")
    shape = (height, width, 3) if kind == _COLOUR else (height, width)
    return from_bytes(path, "u1" if kind in (_GREY, _COLOUR) else "<u2", offset, shape)[:]

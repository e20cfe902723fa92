"""Micro-Manager's runs: stacks with an index of their planes, and separate image files.

The index says which planes were really taken, where the summary says what was planned.
"""

import glob
import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ....chunks.arrays import Window
from ...errors import AmbiguousFileError
from ..record import Axis, Image, in_order
from .planes import from_planes

#: The names of separate files, from version 2 and from version 1.4.
_NAMES = (
    r"img_channel(?P<c>\d+)_position(?P<p>\d+)_time(?P<t>\d+)_z(?P<z>\d+)\.tiff?",
    r"img_(?P<t>\d{9})_(?P<c>.*)_(?P<z>\d{3})\.tiff?",
)
#: What follows the TIFF header in a stack, in either byte order.
_INDEX_MARKS = tuple((54773648).to_bytes(4, order) for order in ("little", "big"))
#: (position, t, c, z) to the arguments of the function that reads that plane.
Index = Mapping[tuple[Any, ...], tuple[Any, ...]]


def read_stack(path: Path, metadata: Mapping[str, Any], channel_axis: int | None) -> list[Image]:
    """Open each position of the run that a file belongs to."""
    prefix, marked, _ = path.name.partition("_MMStack")
    files = sorted(path.parent.glob(f"{glob.escape(prefix)}_MMStack*.tif")) if marked else [path]
    index: dict[tuple[Any, ...], tuple[Path, int]] = {}
    # The file that was asked for comes last, so that a stray copy cannot stand in for it.
    for file in [*(each for each in files if each.name != path.name), path]:
        rows = _index_of(file)
        index |= {(p, t, c, z): (file, at) for c, z, t, p, at in np.asarray(rows).tolist() if at}
    _plane(*max(index.values()))
    images = positions_of(path, index, metadata.get("Summary", {}), channel_axis)
    return [replace(image, family=str(path.resolve().with_name(prefix))) for image in images]


def _index_of(path: Path) -> Any:
    """Return a stack's index. A result or a crop that was saved beside it has none."""
    with path.open("rb") as file:
        if file.read(12)[8:] not in _INDEX_MARKS:
            return ()
        return tifffile.read_micromanager_metadata(file, {"IndexMap"}).get("IndexMap", ())


def is_stack(path: Path) -> bool:
    """Tell whether a file is part of a run's stack."""
    return "_MMStack" in path.name and len(_index_of(path)) > 0


def read_separate_files(paths: Sequence[Path], channel_axis: int | None) -> list[Image] | None:
    """Open files of one plane each, if their names are Micro-Manager's."""
    for pattern in _NAMES:
        matches = [re.fullmatch(pattern, path.name) for path in paths]
        if all(matches):
            parts = [match.groupdict() for match in matches if match]
            index = {
                tuple(p.get(k, "") for k in "ptcz"): (path, 0)
                for p, path in zip(parts, paths, strict=True)
            }
            try:
                summary = json.loads(
                    (paths[0].parent / "metadata.txt").read_text("utf-8", "replace")
                )["Summary"]
            except (OSError, ValueError, KeyError):  # A run that was stopped leaves it unclosed.
                summary = {}
            names = summary.get("ChNames") if "p" in parts[0] else sorted({p["c"] for p in parts})
            return positions_of(paths[0].parent, index, summary | {"ChNames": names}, channel_axis)
    return None


def _plane(path: Path, offset: int) -> np.ndarray:
    """Read the plane whose header lies at an offset, or with 0 the first."""
    with tifffile.TiffFile(path, is_mmstack=False, is_ome=False, is_imagej=False) as file:
        file.filehandle.seek(offset or file.pages.first.offset)
        page = tifffile.TiffPage(file, index=0)
        if page.dataoffsets[-1] + page.databytecounts[-1] > file.filehandle.size:
            raise ValueError("it is cut off before the end of its pixels")
        return page.asarray()


def positions_of(
    path: Path,
    index: Index,
    summary: Mapping[str, Any],
    channel_axis: int | None,
    plane: Callable[..., np.ndarray] = _plane,
) -> list[Image]:
    """Return an image for each position of an index."""
    steps = {"x": "PixelSize_um", "y": "PixelSize_um", "z": "z-step_um", "t": "Interval_ms"}
    known = {
        name: Axis(
            name, abs(float(summary[key])), unit="millisecond" if name == "t" else "micrometer"
        )
        for name, key in steps.items()
        if summary.get(key)
    }
    page, images = plane(*next(iter(index.values()))), []
    for position in sorted({key[0] for key in index}):
        times, channels, depths = (
            [*sorted({key[k] for key in index if key[0] == position})] for k in (1, 2, 3)
        )
        whole = [
            t for t in times if all((position, t, c, z) in index for c in channels for z in depths)
        ]
        if whole != times[: len(whole)] or len(whole) < max(len(times) - 1, 1):
            raise AmbiguousFileError(
                f"The channels or slices of {path} were not all taken at every time; export each "
                "channel on its own."
            )
        if len(whole) < len(times):
            warnings.warn(
                f"{path} was stopped within its last time point, which is left out.", stacklevel=1
            )

        def get(
            at: tuple[int, ...], window: Window, keys: Any = (position, whole, channels, depths)
        ) -> np.ndarray:
            return plane(
                *index[keys[0], *(along[i] for along, i in zip(keys[1:], at, strict=True))]
            )[window]

        data = from_planes(
            path, [len(whole), len(channels), len(depths)], page.shape, page.dtype, get
        )
        letters = [a if n > 1 else "?" for a, n in zip("tcz", data.shape, strict=False)] + list(
            "yxc"
        )
        axes = [known.get(letter, Axis(letter)) for letter in letters[: data.ndim]]
        names = tuple(summary.get("ChNames") or ())
        images.append(
            in_order(data, axes, channel_axis, channel_names=names, rgb=len(page.shape) > 2)
        )
    return images

"""Write an image, or the plan of one, so that no unfinished file ever bears its name."""

import math
import os
import shutil
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import in_bytes
from ..._steps import Steps, stage
from ...chunks.store import Workplace
from ...chunks.tiled import Tiled, unchanged
from ...detector.missing import encoded
from ..claims import check_unclaimed, claimed
from ..errors import UnreadableFileError, reading
from ..remote import Place, Url
from .maps.geotiff import check_geotiff, write_geotiff
from .microscopy.ome_tiff import check_ome_tiff, write_ome_tiff
from .microscopy.ome_zarr import finish_ome_zarr, is_zarr
from .microscopy.tiff import read_tiff
from .pictures import check_jpeg, check_png, write_jpeg, write_png
from .record import Image, stored_block

PICTURES = (".png", ".jpg", ".jpeg")
#: Those that hold any values, and not only a picture's.
VALUE_ENDINGS = (".tif", ".tiff", ".zarr")
ENDINGS = (*VALUE_ENDINGS, *PICTURES)


def _format(image: Image, path: Path) -> tuple[Callable[[Image], None], Any]:
    """Return a format's check, and its writer unless it is the store itself."""
    name = path.name.lower()
    if name.endswith(".zarr"):
        return lambda _: None, None
    if name.endswith(PICTURES):
        return (check_png, write_png) if name.endswith(".png") else (check_jpeg, write_jpeg)
    if image.geo and not name.endswith((".ome.tif", ".ome.tiff")):
        return check_geotiff, write_geotiff
    return check_ome_tiff, write_ome_tiff


@dataclass(frozen=True)
class Destination:
    """Where a result goes. Making it checks that it may go there."""

    path: Path
    overwrite: bool = False
    inputs: Sequence[Place] = ()
    endings: Sequence[str] = ENDINGS

    def __post_init__(self) -> None:
        path, real = self.path, self.path.resolve()
        if not path.name.lower().endswith(tuple(self.endings)):
            raise ValueError(f"{path} has no known ending; use one of {', '.join(self.endings)}.")
        local = [each for each in self.inputs if isinstance(each, Path)]
        for source in (each.resolve() for each in local if each.exists()):
            same = real.exists() and real.samefile(source)
            inside = source in real.parents and (is_zarr(source) or real.suffix.lower() in ENDINGS)
            if same or inside or real in source.parents:
                raise ValueError(f"{path} would change the input {source}; write somewhere else.")
        if path.is_dir() and not is_zarr(path):
            raise ValueError(f"{path} is a folder of other things; choose another name.")
        self.check_replacing()

    def check_replacing(self) -> None:
        """Refuse a path that exists, unless it may be overwritten."""
        if self.path.exists() and not self.overwrite:
            raise ValueError(f"{self.path} exists; pass --overwrite to replace it.")

    def check(self, image: Image) -> None:
        """Refuse an image that the format or the disk cannot hold, or a path in use."""
        check_unclaimed(self.path)
        check, write = _format(image, self.path)
        check(image)
        size = math.prod(image.data.shape) * image.data.dtype.itemsize
        size = (
            size * (4 / 3 if write is None else 3 if write is write_geotiff else 2)
            - Workplace(self.path).size()
        )
        folder = next(each for each in self.path.resolve().parents if each.exists())
        if size > (free := shutil.disk_usage(folder).free):
            raise ValueError(
                f"{self.path} needs up to {in_bytes(size)} for {image.name}'s "
                f"{tuple(image.data.shape)} pixels, and {in_bytes(free)} is free; make room, "
                "or lower the factor."
            )

    def save(self, image: Image) -> Steps[None]:
        """Compute the image into a store beside the path, and move it there when it is whole.

        A run that stops early resumes from the tiles in that store.
        """
        self.check(image)
        with claimed(self.path):
            # Another run may have written it while this one was measuring.
            self.check_replacing()
            yield from self._write(image)

    def _write(self, image: Image) -> Steps[None]:
        plan = image.data if isinstance(image.data, Tiled) else unchanged(image.data)
        write, place = _format(image, self.path)[1], Workplace(self.path)
        identity = {"result": stored_block(image), "inputs": [stamp(p) for p in self.inputs]}
        try:
            steps = place.fill(plan, image.letters, identity, self.overwrite, is_kept=write is None)
            array = yield from stage(steps, 0, 0.9)
        except UnreadableFileError:
            place.discard()
            raise
        image, result = replace(image, data=array), place.store
        if write is None:
            yield from stage(finish_ome_zarr(image, result), 0.9, 1)
        else:
            result = place.folder / f"result{self.path.suffix}"
            yield from stage(write(image, result), 0.9, 1)
            _check_written(result, self.path)
        if self.path.is_dir():
            self.path.rename(place.folder / "replaced")
        elif result.is_dir():
            self.path.unlink(missing_ok=True)
        # GDAL keeps beside a GeoTIFF what that cannot hold, such as a CRS with a rotated pole.
        notes, final = (each.with_name(each.name + ".aux.xml") for each in (result, self.path))
        if notes.exists():
            os.replace(notes, final)
        elif self.path.is_file():
            final.unlink(missing_ok=True)
        os.replace(result, self.path)
        place.discard()


def _check_written(result: Path, path: Path) -> None:
    """GDAL only logs that the disk filled up while it closed a file."""
    if result.suffix.lower() not in PICTURES:
        try:
            with reading(result):
                read_tiff(result, None)
        except UnreadableFileError as error:
            raise OSError(f"{path} could not be written in full; is the disk full?") from error


def stamp(path: Place) -> list[int]:
    """Return what changes when a file, or any file in a folder, is changed."""
    if isinstance(path, Url):
        return [zlib.crc32(str(path).encode())]
    found = [
        each.stat() for each in (path.rglob("*") if path.is_dir() else [path]) if each.is_file()
    ]
    return [
        len(found),
        sum(s.st_size for s in found),
        max((s.st_mtime_ns for s in found), default=0),
    ]


def with_type(image: Image, dtype: Any) -> Image:
    """Return a plan of floats as one of this type, with `nodata` in the place of NaN."""
    dtype, nodata = (
        np.dtype("u1" if np.dtype(dtype).kind == "b" else dtype).newbyteorder("="),
        image.nodata,
    )
    limits: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    if nodata is not None and not float(limits.min) <= nodata <= float(limits.max):
        nodata = None
    if dtype.kind == "f" and not image.geo:
        nodata = None
    if dtype.kind != "f" and nodata is None and image.masked:
        nodata = float(limits.min)
    plan = image.data if isinstance(image.data, Tiled) else unchanged(image.data, image.nodata)
    stitching = plan.stitching and replace(plan.stitching, nodata=nodata)
    plan = replace(
        plan, dtype=dtype, afterwards=partial(_encode, dtype, nodata), stitching=stitching
    )
    return replace(image, data=plan, nodata=nodata, masked=False)


def _encode(dtype: np.dtype, nodata: float | None, _: Any, block: np.ndarray) -> np.ndarray:
    return encoded(block, dtype, nodata)

"""Zeiss's czi files, through the optional czifile package."""

import threading
import weakref
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from ....chunks.arrays import Window
from ...errors import AmbiguousFileError, optional
from ..record import Axis, Image, in_order, modality_named, optics_from
from .planes import from_planes

#: The codes of its two kinds of zstd.
_ZSTD = (5, 6)


def read_czi(path: Path, channel_axis: int | None) -> list[Image]:
    """Open each scene as an image. A mosaic's tiles are laid where the stage put them."""
    czifile = optional("czifile", path)
    file = _File(czifile.CziFile(path), hasattr(czifile, "CziImage"))
    root = ElementTree.fromstring(file.czi.metadata())
    scenes: dict[tuple[int, ...], list[Any]] = {}
    for entry in file.czi.subblock_directory:
        # Smaller copies belong to a pyramid.
        if entry.stored_shape == entry.shape:
            start = file.along(entry, entry.start)
            key = tuple(at for name, at in start.items() if name not in "TCZYX0M")
            scenes.setdefault(key, []).append(entry)
    steps = {
        each.get("Id", "").lower(): float(each.findtext("Value") or 0) * 1e6
        for each in root.findall(".//Scaling/Items/Distance")
    }
    axes = [Axis(a, steps[a], unit="micrometer") if steps.get(a) else Axis(a) for a in "tczyx"]
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    colours = [
        each.findtext("Color") for each in root.findall(".//DisplaySetting/Channels/Channel")
    ]
    optics = optics_from(
        wavelength=[float(each.findtext("EmissionWavelength") or 0) for each in channels],
        numerical_aperture=_aperture(root),
        refractive_index=float(root.findtext(".//ObjectiveSettings/RefractiveIndex") or 0),
        modality=[modality_named(each.findtext("AcquisitionMode")) for each in channels],
        pinhole=[float(each.findtext("PinholeSizeAiry") or 0) for each in channels],
        colours=[each and "#" + each[-6:] for each in colours],
    )
    names, images = tuple(each.get("Name", "") for each in channels), []
    for _, entries in sorted(scenes.items()):
        data, rgb = _scene(path, entries, file)
        kept = [
            a if n > 1 or a.name in "yx" else Axis("?")
            for a, n in zip(axes, data.shape, strict=False)
        ]
        kept.append(Axis("c" if rgb else "?"))
        images.append(
            in_order(data, kept, channel_axis, channel_names=names, optics=optics, rgb=rgb)
        )
    return images


def _aperture(root: ElementTree.Element) -> float:
    """Return that of the objective that was used. Of several, none is guessed."""
    used = root.find(".//Information/Image/ObjectiveSettings/ObjectiveRef")
    lenses = root.findall(".//Information/Instrument/Objectives/Objective")
    if used is not None:
        lenses = [each for each in lenses if each.get("Id") == used.get("Id")]
    return float(lenses[0].findtext("LensNA") or 0) if len(lenses) == 1 else 0.0


class _File:
    """An open file, which closes when its last scene goes.

    czifile's current releases need Python 3.12. The last one for 3.11 has other names, and no zstd.
    """

    def __init__(self, czi: Any, is_current: bool) -> None:
        self.czi, self._is_current, self._lock = czi, is_current, threading.Lock()
        weakref.finalize(self, czi.close)

    def along(self, entry: Any, values: Any) -> dict[str, int]:
        """Return a block's values by axis. 0 is that of the colours, and S that of the scenes."""
        if not self._is_current:
            return dict(zip(entry.axes, values, strict=True))
        return dict(zip([*entry.dims[:-1], "0"], values, strict=True)) | {"S": entry.scene_index}

    def pixels(self, entry: Any) -> np.ndarray:
        """Return a block, with any colours in the order red, green, blue."""
        with self._lock:
            if self._is_current:
                return entry.read_segment_data(self.czi).data()
            if entry.compression not in _ZSTD:
                return entry.data_segment().data()
            packed = entry.data_segment().data(raw=True)
        block = _from_zstd(packed, entry.compression).view(np.dtype(entry.dtype).base)
        block = block.reshape(entry.shape)
        return block[..., [2, 1, 0, 3][: entry.shape[-1]]] if entry.shape[-1] >= 3 else block


def _from_zstd(packed: bytes, compression: int) -> np.ndarray:
    """The second kind has a header, which may say that all low bytes come before all high ones."""
    header = packed[: packed[0]] if compression == _ZSTD[1] else b""
    unpacked = np.frombuffer(imagecodecs.zstd_decode(packed[len(header) :]), np.uint8)
    is_split = len(header) == 3 and header[1] == 1 and header[2] & 1
    return unpacked.reshape(2, -1).T.ravel() if is_split else unpacked


def _scene(path: Path, entries: list[Any], file: _File) -> tuple[Any, bool]:
    def along(entry: Any, values: Any, absent: int) -> list[int]:
        return [file.along(entry, values).get(name, absent) for name in "TCZYX0"]

    starts = np.array([along(each, each.start, 0) for each in entries])
    sizes = np.array([along(each, each.shape, 1) for each in entries])
    starts -= starts.min(0)
    shape = (starts + sizes).max(0)
    tiles: dict[tuple[int, ...], list[int]] = {}
    if (sizes[:, :3] > 1).any() or (shape[1] > 1 and shape[5] > 1):
        raise AmbiguousFileError(
            f"{path} has blocks of several planes or colours; export it as OME-TIFF."
        )
    for number in sorted(range(len(entries)), key=lambda n: entries[n].mosaic_index or 0):
        tiles.setdefault(tuple(starts[number, :3]), []).append(number)
    dtype = np.dtype(entries[0].dtype).base

    def get(index: tuple[int, ...], window: Window) -> np.ndarray:
        if index not in tiles:
            raise ValueError(f"its plane (t, c, z) = {index} is missing")
        plane = np.zeros([part.stop - part.start for part in window[:2]] + [shape[5]], dtype)
        for number in tiles[index]:
            corner = starts[number, 3:5] - [part.start for part in window[:2]]
            first, last = (
                np.maximum(corner, 0),
                np.minimum(corner + sizes[number, 3:5], plane.shape[:2]),
            )
            if (last > first).all():
                tile = file.pixels(entries[number]).reshape(sizes[number, 3:])
                plane[tuple(map(slice, first, last))] = tile[
                    tuple(map(slice, first - corner, last - corner))
                ]
        return plane[..., window[2]]

    return from_planes(path, shape[:3], shape[3:], dtype, get), bool(shape[5] > 1)

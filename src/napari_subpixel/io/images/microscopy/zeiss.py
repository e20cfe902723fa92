"""Zeiss's czi files, through the optional czifile package."""

import threading
import weakref
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ....chunks.arrays import Window
from ...errors import AmbiguousFileError, optional
from ..record import Axis, Image, in_order, modality_named, optics_from
from .planes import from_planes


def read_czi(path: Path, channel_axis: int | None) -> list[Image]:
    """Open each scene as an image. A mosaic's tiles are laid where the stage put them."""
    file = optional("czifile", path).CziFile(path)
    root = ElementTree.fromstring(file.metadata())
    scenes: dict[tuple[int, ...], list[Any]] = {}
    for entry in file.subblock_directory:
        # Smaller copies belong to a pyramid.
        if entry.stored_shape == entry.shape:
            start = dict(zip(entry.axes, entry.start, strict=True))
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
        numerical_aperture=float(root.findtext(".//Objectives/Objective/LensNA") or 0),
        refractive_index=float(root.findtext(".//ObjectiveSettings/RefractiveIndex") or 0),
        modality=modality_named(channels[0].findtext("AcquisitionMode")) if channels else None,
        pinhole=[float(each.findtext("PinholeSizeAiry") or 0) for each in channels],
        colours=[each and "#" + each[-6:] for each in colours],
    )
    names, holder, images = tuple(each.get("Name", "") for each in channels), _Holder(), []
    weakref.finalize(holder, file.close)
    for _, entries in sorted(scenes.items()):
        data, rgb = _scene(path, entries, holder)
        kept = [
            a if n > 1 or a.name in "yx" else Axis("?")
            for a, n in zip(axes, data.shape, strict=False)
        ]
        kept.append(Axis("c" if rgb else "?"))
        images.append(
            in_order(data, kept, channel_axis, channel_names=names, optics=optics, rgb=rgb)
        )
    return images


class _Holder:
    """Keeps the file open, and one thread in it, for as long as any scene is used."""

    def __init__(self) -> None:
        self.lock = threading.Lock()


def _scene(path: Path, entries: list[Any], holder: _Holder) -> tuple[Any, bool]:
    def along(entry: Any, values: Any, absent: int) -> list[int]:
        return [dict(zip(entry.axes, values, strict=True)).get(name, absent) for name in "TCZYX0"]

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
                with holder.lock:
                    tile = entries[number].data_segment().data().reshape(sizes[number, 3:])
                plane[tuple(map(slice, first, last))] = tile[
                    tuple(map(slice, first - corner, last - corner))
                ]
        return plane[..., window[2]]

    return from_planes(path, shape[:3], shape[3:], dtype, get), bool(shape[5] > 1)

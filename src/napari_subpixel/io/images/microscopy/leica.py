"""Leica's lif files, through the optional liffile package."""

import threading
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ....chunks.arrays import Window
from ...errors import optional
from ..record import Axis, Image, in_order, modality_named, optics_from
from .planes import from_planes

#: Coordinates are in metres and seconds.
_UNITS = {"T": (1, "second")} | dict.fromkeys("ZYX", (1e6, "micrometer"))
_COLOURS = {
    "Red": "FF0000",
    "Green": "00FF00",
    "Blue": "0000FF",
    "Cyan": "00FFFF",
    "Magenta": "FF00FF",
    "Yellow": "FFFF00",
    "Gray": "FFFFFF",
}


def read_lif(path: Path, channel_axis: int | None) -> list[Image]:
    """Open each image, and each tile of a mosaic. A sweep of wavelengths becomes the channels."""
    # The images refer to the file, which closes when the last of them goes.
    file, lock, images = optional("liffile", path).LifFile(path), threading.Lock(), []
    for each in file.images:
        if each.is_flim or [d for d in each.dims if d != "S"][-2:] != ["Y", "X"]:
            continue
        bands = next((d for d in "SCλΛ" if d in each.dims), "")
        outer = [d for d in each.dims if d in ("T", "Z", bands) and d != "S"]
        others = [d for d in each.dims if d not in (*outer, "Y", "X", "S")]
        for place in product(*(range(each.sizes[d]) for d in others)):
            fixed = dict(zip(others, place, strict=True))
            image = _image(path, each, outer, fixed, lock, channel_axis)
            images.append(replace(image, name=" ".join([each.name, *map(str, place)])))
    if not images:
        raise ValueError("it holds no image with y and x")
    return images


def _image(
    path: Path,
    source: Any,
    outer: list[str],
    fixed: dict[str, int],
    lock: Any,
    channel_axis: int | None,
) -> Image:
    def get(index: tuple[int, ...], window: Window) -> np.ndarray:
        with lock:
            return source.frame(**fixed, **dict(zip(outer, index, strict=True)))[window]

    plane = [d for d in source.dims if d in "YXS"]
    data = from_planes(
        path, [source.sizes[d] for d in outer], [source.sizes[d] for d in plane], source.dtype, get
    )
    axes = []
    for dim in (*outer, *plane):
        places = source.coords.get(dim, ())
        if dim in _UNITS and len(places) > 1 and places[1] != places[0]:
            zoom, unit = _UNITS[dim]
            axes.append(Axis(dim.lower(), float(abs(places[1] - places[0]) * zoom), unit=unit))
        else:
            axes.append(Axis(dim.lower() if dim in _UNITS else "c"))
    hardware = source.attrs.get("HardwareSetting", {})
    setting = (
        hardware.get("ATLConfocalSettingDefinition")
        or hardware.get("ATLCameraSettingDefinition")
        or {}
    )
    sweep = next((d for d in outer if d in "λΛ"), None)
    light = [round(1e9 * each, 1) for each in source.coords[sweep]] if sweep else _detected(setting)
    luts = [each.get("LUTName") for each in source.xml_element.iter("ChannelDescription")]
    optics = optics_from(
        wavelength=light if sweep != "Λ" else None,
        numerical_aperture=setting.get("NumericalAperture"),
        refractive_index=setting.get("RefractionIndex"),
        modality=modality_named(hardware.get("DataSourceTypeName")),
        pinhole=setting.get("PinholeAiry"),
        colours=[each in _COLOURS and "#" + _COLOURS[each] for each in luts],
    )
    names = tuple(f"{each:g} nm" for each in light) if sweep else tuple(map(str, luts))
    return in_order(data, axes, channel_axis, channel_names=names, optics=optics, rgb="S" in plane)


def _detected(setting: dict[str, Any]) -> list[float]:
    """Return the middle of each active detector's band, in nm."""

    def listed(group: str, name: str) -> list[dict[str, Any]]:
        found = (setting.get(group) or {}).get(name, [])
        return found if isinstance(found, list) else [found]

    bands = {
        b.get("Channel"): (b.get("LeftWorld", 0) + b.get("RightWorld", 0)) / 2
        for b in listed("Spectro", "MultiBand")
    }
    return [
        bands.get(d.get("Channel"), 0)
        for d in listed("DetectorList", "Detector")
        if d.get("IsActive")
    ]

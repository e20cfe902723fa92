"""Leica's lif files, through the optional liffile package."""

import threading
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ....chunks.arrays import Window
from ...errors import AmbiguousFileError, optional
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
    """Open each image, and each tile of a mosaic. A sweep of wavelengths becomes the channels.

    A scan with no y, such as xz, has its other axis for rows.
    """
    # The images refer to the file, which closes when the last of them goes.
    file, lock, images = optional("liffile", path).LifFile(path), threading.Lock(), []
    for each in file.images:
        dims = [d for d in each.dims if d != "S"]
        if each.is_flim or len(dims) < 2 or dims[-1] != "X":
            continue
        bands = next((d for d in "SCλΛ" if d in each.dims), "")
        outer = [d for d in dims[:-2] if d in ("T", "Z", "Y", bands)]
        others = [d for d in dims[:-2] if d not in outer]
        name = each.name if "Y" in dims else f"{each.name} (x{dims[-2].lower()})"
        for place in product(*(range(each.sizes[d]) for d in others)):
            fixed = dict(zip(others, place, strict=True))
            image = _image(path, each, outer, fixed, lock, channel_axis)
            images.append(replace(image, name=" ".join([name, *map(str, place)])))
    if not images:
        raise AmbiguousFileError(f"{path} holds only lifetimes or lines; export an image of them.")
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

    plane = list(source.dims[-3 if "S" in source.dims else -2 :])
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
    if "Y" not in source.dims:
        rows = axes[len(outer)]
        axes[len(outer)] = replace(rows, name="y") if rows.name == "z" else Axis("y")
    hardware = source.attrs.get("HardwareSetting", {})
    setting = (
        hardware.get("ATLConfocalSettingDefinition")
        or hardware.get("ATLCameraSettingDefinition")
        or {}
    )
    sweep = next((d for d in outer if d in "λΛ"), None)
    light, pinholes = _detected(source.xml_element)
    if sweep:
        light, pinholes = [round(1e9 * each, 1) for each in source.coords[sweep]], []
    luts = [each.get("LUTName") for each in source.xml_element.iter("ChannelDescription")]
    optics = optics_from(
        wavelength=light if sweep != "Λ" else None,
        numerical_aperture=setting.get("NumericalAperture"),
        refractive_index=setting.get("RefractionIndex"),
        modality=modality_named(hardware.get("DataSourceTypeName")),
        pinhole=pinholes
        if len(set(pinholes)) > 1
        else next(iter(pinholes), setting.get("PinholeAiry")),
        colours=[each in _COLOURS and "#" + _COLOURS[each] for each in luts],
    )
    names = tuple(f"{each:g} nm" for each in light) if sweep else tuple(map(str, luts))
    return in_order(data, axes, channel_axis, channel_names=names, optics=optics, rgb="S" in plane)


def _detected(element: Any) -> tuple[list[float], list[float]]:
    """Return the middle of each channel's band in nm, and its pinhole in Airy units.

    Channels come in the order of a sequential scan's steps, and within a step in that of the active
    detectors. The main setting shows only the step that was chosen last.
    """
    main = element.find(
        "./Data/Image/Attachment[@Name='HardwareSetting']/ATLConfocalSettingDefinition"
    )
    if main is None:
        return [], []
    steps = element.findall("./Data/Image//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    light, pinholes = [], []
    for step in steps or [main]:
        bands = {
            band.get("Channel"): (
                float(band.get("LeftWorld", 0)) + float(band.get("RightWorld", 0))
            )
            / 2
            for setting in (main, step)
            for band in setting.findall("Spectro/MultiBand")
        }
        for detector in step.findall("DetectorList/Detector[@IsActive='1']"):
            light.append(bands.get(detector.get("Channel"), 0.0))
            pinholes.append(float(step.get("PinholeAiry") or main.get("PinholeAiry") or 0))
    return light, pinholes

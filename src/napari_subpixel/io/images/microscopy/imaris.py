"""Imaris 5.5 files, which are HDF5 with a volume for each level, time point and channel."""

from pathlib import Path
from typing import Any

import numpy as np

from ....chunks.arrays import Window
from ...errors import AmbiguousFileError
from ...units import unit_named
from ..record import Axis, Image, in_order, modality_named, optics_from
from .planes import from_planes

_VOLUME = "DataSet/ResolutionLevel 0/TimePoint {}/Channel {}"


def read_imaris(path: Path, channel_axis: int | None) -> list[Image]:
    """Open the finest level. Its volumes are padded to whole chunks, and that is cut off."""
    import h5py

    if not h5py.is_hdf5(path):
        raise AmbiguousFileError(f"{path} is from before Imaris 5.5; save it with a later one.")
    with h5py.File(path, "r") as file:
        times = len(file["DataSet/ResolutionLevel 0"])
        count = len(file["DataSet/ResolutionLevel 0/TimePoint 0"])
        first, about = file[_VOLUME.format(0, 0)], _notes(file.get("DataSetInfo/Image"))
        stated, dtype = _notes(first), first["Data"].dtype
        shape = [int(stated.get(f"ImageSize{a}") or about[a]) for a in "ZYX"]
        channels = [_notes(file.get(f"DataSetInfo/Channel {c}")) for c in range(count)]

    def get(index: tuple[int, ...], window: Window) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return file[_VOLUME.format(*index)]["Data"][window]

    axes, unit = (
        [Axis("t" if times > 1 else "?"), Axis("c" if count > 1 else "?")],
        about.get("Unit"),
    )
    for letter, length, number in zip("zyx", shape, "210", strict=True):
        extent = _number(about.get(f"ExtMax{number}")) - _number(about.get(f"ExtMin{number}"))
        axis = Axis(letter, abs(extent) / length, unit=unit_named(unit or "um"))
        axes.append(Axis("?") if (letter, length) == ("z", 1) else axis if extent else Axis(letter))
    optics = optics_from(
        wavelength=[_number(each.get("LSMEmissionWavelength")) for each in channels],
        numerical_aperture=_number(
            about.get("NumericalAperture") or channels[0].get("NumericalAperture")
        ),
        refractive_index=_number(channels[0].get("RefractionIndexImmersion")),
        modality=[
            modality_named(each.get("MicroscopeMode") or about.get("MicroscopeMode"))
            for each in channels
        ],
        colours=[_colour(each.get("Color", "")) for each in channels],
    )
    names = tuple(each.get("Name", "").replace("(name not specified)", "") for each in channels)
    data = from_planes(path, (times, count), shape, dtype, get)
    return [
        in_order(data, axes, channel_axis, channel_names=names if any(names) else (), optics=optics)
    ]


def _notes(group: Any) -> dict[str, str]:
    """Every attribute is text, stored as an array of single bytes."""
    return {
        name: value
        if isinstance(value, str)
        else np.asarray(value).tobytes().decode("utf-8", "replace").strip("\0")
        for name, value in (group.attrs.items() if group is not None else ())
    }


def _number(text: str | None) -> float:
    """Return a number that may be followed by its unit, or 0."""
    try:
        return float((text or "").split()[0])
    except (IndexError, ValueError):
        return 0.0


def _colour(text: str) -> str | None:
    shares = [round(255 * _number(each)) for each in text.split()]
    return "#{:02X}{:02X}{:02X}".format(*shares) if len(shares) == 3 else None

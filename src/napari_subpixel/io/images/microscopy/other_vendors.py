"""Formats that have no reader here, through bioio and whichever of its readers the user has."""

import importlib
from dataclasses import replace
from pathlib import Path

from ...errors import AmbiguousFileError, guarded
from ..record import Axis, Image, in_order

#: Whose format each ending is. bioio-bioformats reads them all, and needs Java.
VENDORS: dict[str, str] = {
    ".oib": "Olympus FluoView",
    ".oif": "Olympus FluoView",
    ".oir": "Olympus FluoView",
    ".vsi": "Olympus cellSens",
    ".zvi": "Zeiss AxioVision",
    ".sif": "Andor",
    ".dcimg": "Hamamatsu",
}


def read_with_bioio(path: Path, channel_axis: int | None) -> list[Image]:
    """Open each scene as an image."""
    advice = AmbiguousFileError(
        f"{path} is from {VENDORS.get(path.suffix.lower(), 'another vendor')}, and needs a reader: "
        "pip install bioio bioio-bioformats. Or convert it to OME-TIFF."
    )
    try:
        bioio = importlib.import_module("bioio")
    except ImportError:
        raise advice from None
    try:
        scenes = bioio.BioImage(path).scenes
    except Exception as error:
        if type(error).__name__ == "UnsupportedFileFormatError":
            raise advice from error
        raise
    images = []
    for scene in scenes:
        # The pixels of some readers follow the scene that was chosen last.
        file = bioio.BioImage(path)
        file.set_scene(scene)
        order, steps, axes = file.dims.order.lower(), file.physical_pixel_sizes, []
        for letter, length in zip(order, file.dask_data.shape, strict=True):
            step = getattr(steps, letter.upper(), None) if letter in "zyx" else None
            name = "?" if length == 1 and letter not in "yx" else letter.replace("s", "c")
            axes.append(Axis(name, float(step), unit="micrometer") if step else Axis(name))
        names = tuple(map(str, file.channel_names))
        data = guarded(file.dask_data, path)
        image = in_order(data, axes, channel_axis, channel_names=names, rgb="s" in order)
        images.append(replace(image, name=str(scene)) if len(scenes) > 1 else image)
    return images

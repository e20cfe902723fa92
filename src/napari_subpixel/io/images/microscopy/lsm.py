"""What Zeiss's lsm files, which are TIFF, say of their axes and their optics."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..record import Axis, Image, optics_from

#: A line scan or a single plane has a step far below this, in metres.
_LEAST_STEP = 1e-12


def with_lsm_facts(image: Image, facts: Mapping[str, Any]) -> Image:
    """Return the record with its steps, its channels' names and its optics."""
    known = {
        letter: Axis(letter, 1e6 * step, unit="micrometer")
        for letter in "zyx"
        if (step := facts.get(f"VoxelSize{letter.upper()}", 0)) > _LEAST_STEP
    }
    if interval := facts.get("TimeIntervall"):
        known["t"] = Axis("t", interval, unit="second")
    objective = (facts.get("ScanInformation") or {}).get("Objective", "")
    aperture = re.search(r"\d+ ?x/(\d[.,]\d+)", objective, re.I)
    bands = np.reshape(facts.get("ChannelWavelength", ()), (-1, 2))
    colours = facts.get("ChannelColors") or {}
    names = tuple(colours.get("ColorNames", ()))
    optics = optics_from(
        numerical_aperture=aperture and float(aperture[1].replace(",", ".")),
        wavelength=(1e9 * bands.mean(1)).round(1).tolist(),
        modality="confocal",
        colours=["#{:02X}{:02X}{:02X}".format(*each[:3]) for each in colours.get("Colors", ())],
    )
    return replace(
        image,
        axes=tuple(known.get(axis.name, axis) for axis in image.axes),
        channel_names=names if len(names) == image.size("c") else (),
        optics=optics,
    )

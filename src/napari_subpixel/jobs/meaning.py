"""What an image record means to a job, and what a job's result means as a record."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..io.images.maps.placement import is_placed
from ..io.images.maps.sensors import mtfs_named
from ..io.images.record import Axis, Image
from ..io.units import in_nanometres
from ..optics.beads import MeasuredPsf

#: More channels than this, with no axis of time or depth, are a movie's frames.
_MOST_COLOURS = 4
#: In nm.
_LARGEST_BEAD_PIXEL = 10_000


def movie_channel_axis(letters: Sequence[str], shape: Sequence[int]) -> int | None:
    """Return a movie's channel axis. Some writers label the frames of a plain stack as channels."""
    if "c" not in letters:
        return None
    axis = letters.index("c")
    return None if shape[axis] == 1 or (len(shape) == 3 and shape[axis] > _MOST_COLOURS) else axis


def pixel_size_nm(axes: Sequence[Axis]) -> float | None:
    """Return the side of a microscope's pixels, if it is known and they are square."""
    y, x = (in_nanometres(abs(axis.scale), axis.unit) for axis in axes[-2:])
    # Writers that know no size store one unit, and no camera of molecules has such pixels.
    plausible = x and y and abs(x / y - 1) < 1e-3 and 10 <= x < 1000
    return round(x, 6) if x and plausible else None


def as_labels(image: Image, data: Any, provenance: dict[str, Any]) -> Image:
    """Return the record of labels that lie on an image."""
    changes: dict[str, Any] = {"labels": True, "nodata": None, "masked": False, "levels": ()}
    return replace(image.without_channels(), data=data, provenance=provenance, **changes)


def mtfs_of(image: Image) -> Any:
    """Return the MTFs that a record states, or else those of the sensor that its names tell of."""
    stated = image.optics.get("mtf")
    if stated:
        return stated if np.size(stated) in (1, image.size("c")) else None
    # A result of ours bears its bands' names, and not their blur.
    if not is_placed(image) or image.provenance or (image.geo or {}).get("magnified", 1) != 1:
        return None
    names = image.channel_names or (image.name,)
    named = mtfs_named(names, [abs(image.axes[-1].scale)] * len(names))
    return named if any(named) and len(named) == image.size("c") else None


def optical_facts(image: Image) -> dict[str, Any]:
    """Return what a record says of the arguments of `sharpen`."""
    y, x = (in_nanometres(abs(axis.scale), axis.unit) for axis in image.axes[-2:])
    square = x and y and abs(x / y - 1) < 0.05
    facts = {
        name: value
        for name, value in image.optics.items()
        if not isinstance(value, list | tuple) or len(value) == image.size("c")
    }
    if mtfs := mtfs_of(image):
        facts["mtf"] = mtfs
    if "z" in image.letters:
        # A reader's guess that an axis is z comes with no step in a unit of length.
        step = in_nanometres(abs(image.axis("z").scale), image.axis("z").unit)
        facts["z_step"] = step or facts.get("z_step")
        facts |= {
            "z_axis": image.letters.index("z"),
            "planes": image.size("z"),
            "channels": image.size("c"),
        }
    return facts | {"pixel_size": x if square else None}


def as_psf(image: Image) -> MeasuredPsf:
    """Return a record of beads with the voxels that it states."""
    facts = optical_facts(image)
    pixel_size = facts["pixel_size"]
    # Writers that know no size store one inch or one micrometre, in every direction.
    if not pixel_size or pixel_size > _LARGEST_BEAD_PIXEL or pixel_size == 1000:
        return MeasuredPsf(image.data)
    return MeasuredPsf(image.data, facts.get("z_step"), pixel_size)

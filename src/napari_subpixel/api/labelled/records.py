"""Image records as DataArrays, and back."""

import json
from typing import Any

import numpy as np

from ...chunks.arrays import as_dask, mapped
from ...detector.missing import with_nan
from ...io.images.record import Axis, Image, in_order
from ...io.units import in_nanometres, unit_named
from .dims import channel_labels, letters_of, step_of
from .notes import NOTES, current_notes, notes_of
from .place import first_centre
from .products import grids_of, with_native_bands


def coordinates_of(image: Image, axis: Axis, length: int) -> tuple[np.ndarray, dict[str, Any]]:
    """Return an axis's pixel centres and their attributes: in µm, or in a map's own units."""
    micrometres = None if image.geo else in_nanometres(1e-3, axis.unit)
    zoom = _sign(axis.name, image.geo) * (micrometres or 1)
    step, unit = zoom * axis.scale, "micrometer" if micrometres else axis.unit
    attrs = {"step": step} | ({"units": unit} if unit else {})
    return zoom * axis.origin + step * np.arange(length), attrs


def _sign(letter: str, geo: dict[str, Any] | None) -> int:
    """A record's y is minus the northing."""
    return -1 if letter == "y" and geo and geo.get("mapped", True) else 1


def to_labelled(image: Image, side: int = 2048) -> Any:
    """Return a lazy DataArray, whose chunks are squares of this side."""
    import xarray

    coords: dict[str, Any] = {
        axis.name: (axis.name, *coordinates_of(image, axis, image.size(axis.name)))
        for axis in image.axes
    }
    if "c" in coords:
        coords["c"] = list(image.channel_names or range(image.size("c")))
    if image.geo and image.geo["crs"]:
        coords["spatial_ref"] = ((), 0, {"crs_wkt": image.geo["crs"]})
    data = image.data
    if image.masked:
        data = mapped(data, lambda block: with_nan(block).astype("f4"), "f4")
    notes = notes_of(image, data.dtype) | {"grids": grids_of(image)}
    attrs = image.optics | {NOTES: json.dumps(notes)}
    if image.nodata is not None:
        attrs |= {"nodata": image.nodata} | ({"_FillValue": image.nodata} if image.geo else {})
    lazy = as_dask(data, (*[1] * (len(image.axes) - 2), side, side))
    return xarray.DataArray(lazy, coords, list(image.letters), image.name, attrs).rename(image.name)


def from_labelled(array: Any, channel_axis: int | None = None) -> Image:
    """Return the record of a DataArray as it is now."""
    notes = current_notes(array)
    axes = [
        _axis(array, dim, letter, notes["geo"])
        for dim, letter in zip(array.dims, letters_of(array), strict=True)
    ]
    labels = channel_labels(array) or []
    rotation = notes.get("rotation")
    return in_order(
        array.data,
        axes,
        channel_axis,
        name=str(array.name or "image"),
        channel_names=tuple(labels) if all(isinstance(each, str) for each in labels) else (),
        nodata=notes["nodata"],
        geo=notes["geo"],
        rotation=rotation and tuple(map(tuple, rotation)),
        optics=notes["optics"],
        rgb=notes.get("rgb", False),
        labels=notes.get("labels", False),
        classes=tuple(notes["classes"]),
        provenance=notes.get("provenance", {}),
    )


def as_product(array: Any, image: Image) -> Image:
    """Return an array's record with the `native` bands of the product that it holds, if it does."""
    grids = current_notes(array)["grids"]
    return with_native_bands(image, grids) if grids else image


def _axis(array: Any, dim: Any, letter: str, geo: dict[str, Any] | None) -> Axis:
    step = None if letter == "c" else step_of(array, dim)
    if not step:
        return Axis(letter)
    attrs = array[dim].attrs
    is_users_length = array[dim].dtype.kind == "f" and "step" not in attrs and letter != "t"
    unit = unit_named(attrs.get("units", "um" if is_users_length and not geo else None))
    sign = _sign(letter, geo)
    return Axis(letter, float(sign * step), sign * first_centre(array, dim), unit)

"""A Dataset whose variables are bands, as odc-stac gives, to and from one DataArray."""

import json
import sys
from dataclasses import replace
from typing import Any

from ...io.images.maps.products import as_scene, with_bands
from .dims import channel_labels, letters_of
from .notes import NODATA_ATTRIBUTES, NOTES, current_notes
from .records import from_labelled, to_labelled

_BAND = "band"


def is_dataset(image: Any) -> bool:
    """Tell whether something is a Dataset, without importing xarray."""
    return "xarray" in sys.modules and isinstance(image, sys.modules["xarray"].Dataset)


def _bands(dataset: Any) -> list[str]:
    return [name for name, variable in dataset.data_vars.items() if variable.ndim >= 2]


def stacked_bands(dataset: Any) -> Any:
    """Return a Dataset's images as the bands of one DataArray, each with its own scale."""
    import xarray

    names = _bands(dataset)
    dataset = dataset.set_coords([name for name in dataset.data_vars if name not in names])
    dims = {dataset[name].dims for name in names}
    if len(dims) > 1 and (scene := _as_product(dataset, names)) is not None:
        return scene
    if len(dims) != 1 or "c" in letters_of(dataset[names[0]]):
        raise ValueError(
            "The Dataset's variables must be single bands with the same dims, or maps of one "
            "place at several resolutions; pass one of them."
        )
    bands = [dataset[name].assign_attrs(dataset.attrs | dataset[name].attrs) for name in names]
    notes = [
        current_notes(band if channel_labels(band) else band.assign_coords({_BAND: band.name}))
        for band in bands
    ]
    marks = [each["nodata"] for each in notes]
    nodata = marks[0]
    if len({repr(mark) for mark in marks}) > 1:
        # No one value marks what is missing in all of them.
        bands = [band.where(band != mark) for band, mark in zip(bands, marks, strict=True)]
        nodata = None
    array = xarray.concat(bands, _BAND, coords="minimal", compat="override")
    array = array.drop_vars([name for name in ("c", "channel") if name in array.coords])
    array = array.assign_coords({_BAND: [str(name) for name in names]}).rename(None)
    own = (NOTES, "scale_factor", "add_offset", *NODATA_ATTRIBUTES)
    array.attrs = {key: value for key, value in bands[0].attrs.items() if key not in own}
    if nodata is not None:
        array.attrs["nodata"] = nodata
    joint = current_notes(array)
    if joint["geo"]:
        joint["geo"]["bands"] = [each["geo"]["bands"][0] for each in notes]
    if all(each["grids"] for each in notes):
        joint["grids"] = [each["grids"][0] for each in notes]
    for name, value in notes[0]["optics"].items():
        if isinstance(value, list):
            value = [each["optics"].get(name, [None])[0] for each in notes]
        array.attrs[name] = joint["optics"][name] = value
    joint["lost_scaling"] = any(each.get("lost_scaling") for each in notes)
    joint["classes"] = [
        n for n, each in enumerate(notes) if each["classes"] or n in joint["classes"]
    ]
    return array.assign_attrs({NOTES: json.dumps(joint)})


def _as_product(dataset: Any, names: list[str]) -> Any:
    """Return bands of several resolutions on the finest grid, or None if they are no one scene."""
    records = []
    for name in names:
        band = dataset[name].assign_attrs(dataset.attrs | dataset[name].attrs)
        if band.ndim != 2:
            return None
        # Such dims are called y_20m and the like, which says nothing of their order.
        band = band.rename(dict(zip(band.dims, "yx", strict=True)))
        records.append(replace(from_labelled(band), name=str(name)))
    scene = as_scene(records, "image")
    if scene is None:
        return None
    scene = with_bands(scene, [band.name for band in scene.native])
    native = [replace(band, name=str(name)) for band, name in zip(scene.native, names, strict=True)]
    scene = replace(scene, native=tuple(native), channel_names=tuple(map(str, names)))
    return to_labelled(scene).rename(c=_BAND).rename(None)


def like_dataset(dataset: Any, result: Any) -> Any:
    """Return a result's bands as variables. A result without bands stays a DataArray."""
    import xarray

    if _BAND not in result.dims:
        return result
    variables = {}
    for name in _bands(dataset):
        band = result.sel({_BAND: str(name)})
        notes = json.dumps(current_notes(band))
        variables[name] = band.drop_vars(_BAND).assign_attrs({NOTES: notes})
    shared = {key: result.attrs[key] for key in dataset.attrs if key in result.attrs}
    return xarray.Dataset(variables, attrs=shared)

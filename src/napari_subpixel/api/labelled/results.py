"""Give a function's result the labels of the DataArray or Dataset that went in."""

import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from ...io.images.record import Image
from .datasets import is_dataset, like_dataset, stacked_bands
from .dims import is_labelled, letters_of, step_of
from .notes import NODATA_ATTRIBUTES, NOTES, OPTICS, current_notes
from .place import GRID_ATTRIBUTES, first_centre, grid_mapping_of
from .records import coordinates_of

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class OnOwnGrid:
    """Pixels in their source's order of axes, whose grid is not the source's made finer."""

    data: Any
    record: Image


def keeps_labels(function: F) -> F:
    """Let a function take its channel axis and nodata from a DataArray, and give one back."""
    signature = inspect.signature(function)
    first = next(iter(signature.parameters))

    @wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        given: Any = arguments[0] if arguments else options.get(first)
        if not is_labelled(given) and not is_dataset(given):
            return function(*arguments, **options)
        image = stacked_bands(given) if is_dataset(given) else given
        options.pop(first, None)
        letters = letters_of(image)
        if options.get("channel_axis") is None and "c" in letters and image.ndim > 2:
            options["channel_axis"] = letters.index("c")
        if options.get("nodata") is None:
            options["nodata"] = current_notes(image)["nodata"]
        result = function(image, *arguments[1:], **options)
        factor = signature.bind(image, *arguments[1:], **options).arguments.get("factor", 2)

        def labelled(data: Any) -> Any:
            array = with_labels_of(image, data, options.get("channel_axis"), factor)
            return like_dataset(given, array) if is_dataset(given) else array

        names = {each.name for each in fields(result)} if is_dataclass(result) else set()
        if "image" not in names:
            return labelled(result)
        if getattr(result, "uncertainty", None) is not None:
            result = replace(result, uncertainty=labelled(result.uncertainty))
        return replace(result, image=labelled(result.image))

    return cast(F, wrapper)


def with_labels_of(source: Any, result: Any, channel_axis: int | None, factor: float) -> Any:
    """Return a result with its source's labels. It may lack the channels, and then holds labels."""
    import xarray

    data = result.data if isinstance(result, OnOwnGrid) else result
    channel_dim = None if channel_axis is None else source.dims[channel_axis]
    others = [dim for dim in source.dims if dim != channel_dim]
    dims = others if len(others) == data.ndim else list(source.dims)
    lengths = {dim: data.shape[dims.index(dim)] for dim in others[-2:]}
    coords = {
        name: coordinate
        for name, coordinate in source.coords.items()
        if set(coordinate.dims) <= set(dims) - set(lengths)
    }
    notes = current_notes(source)
    notes |= {"provenance": {}, "labels": data.dtype.kind != "f", "dtype": data.dtype.name}
    notes |= {"grids": None, "nodata": None}
    if isinstance(result, OnOwnGrid):
        coords |= _own_plane(source, lengths, result.record)
        notes |= {"geo": result.record.geo, "optics": {}}
    else:
        # A degraded image is rounded up to whole pixels, so its size does not give the zoom.
        before, after = source.sizes[others[-1]], lengths[others[-1]]
        zoom = after / before if after >= before else 1 / factor
        coords |= _zoomed_plane(source, lengths, zoom, notes.get("rotation"))
        if notes["geo"]:
            notes["geo"]["magnified"] = notes["geo"].get("magnified", 1) * zoom
    if notes["labels"] and notes["geo"]:
        notes["geo"] = {k: v for k, v in notes["geo"].items() if not k.startswith("band")}
    if mapping := grid_mapping_of(source):
        coords[mapping] = ((), 0, _without(source[mapping].attrs, GRID_ATTRIBUTES))
    attrs = _without(source.attrs, (*NODATA_ATTRIBUTES, *GRID_ATTRIBUTES, *OPTICS))
    attrs |= notes["optics"] | {NOTES: json.dumps(notes)}
    array = xarray.DataArray(data, coords, dims, source.name, attrs)
    if mapping and "grid_mapping" not in attrs:
        array.encoding["grid_mapping"] = mapping
    return array


def _without(attrs: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name, value in attrs.items() if name not in names}


def _own_plane(source: Any, lengths: dict[Any, int], record: Image) -> dict[Any, Any]:
    letters = dict(zip(source.dims, letters_of(source), strict=True))
    coords = {}
    for (dim, length), usual in zip(lengths.items(), "yx", strict=True):
        axis = record.axis(letters[dim] if letters[dim] in ("y", "x") else usual)
        places, attrs = coordinates_of(record, axis, length)
        coords[dim] = (dim, places, source[dim].attrs | attrs)
    return coords


def _zoomed_plane(
    source: Any, lengths: dict[Any, int], zoom: float, rotation: Any
) -> dict[Any, Any]:
    """Return the coordinates of y and x for the same ground with pixels `zoom` times finer."""
    steps = np.array([step_of(source, dim) or 1 for dim in lengths])
    # The first pixel's centre moves along the axes, which may be turned.
    moves = np.abs(steps) * (1 / zoom - 1) / 2
    moves = np.sign(steps) * (np.array(rotation) @ moves if rotation else moves)
    coords = {}
    for (dim, length), step, move in zip(lengths.items(), steps, moves, strict=True):
        if step_of(source, dim):
            places = first_centre(source, dim) + move + step / zoom * np.arange(length)
            coords[dim] = (dim, places, source[dim].attrs | {"step": float(step / zoom)})
    return coords

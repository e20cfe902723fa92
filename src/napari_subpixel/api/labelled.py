"""Image records as xarray's DataArrays, and functions that give a DataArray for one."""

import inspect
import json
import sys
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from ..chunks.arrays import as_dask, mapped
from ..detector.missing import with_nan
from ..io.images.record import Axis, Image, in_order
from ..io.units import in_nanometres, unit_named
from ..jobs.meaning import optical_facts

F = TypeVar("F", bound=Callable[..., Any])
#: The attribute that holds, as JSON, what only a file needs.
_REST = "subpixel"
_OPTICS = (
    "numerical_aperture",
    "wavelength",
    "refractive_index",
    "specimen_index",
    "modality",
    "pinhole",
    "mtf",
    "colours",
)
_LETTERS = {"band": "c", "channel": "c", "time": "t", "frame": "t", "lat": "y", "lon": "x"}
_LETTERS |= {"latitude": "y", "longitude": "x"}


def is_labelled(image: Any) -> bool:
    """Tell whether something is a DataArray, without importing xarray."""
    return "xarray" in sys.modules and isinstance(image, sys.modules["xarray"].DataArray)


def to_labelled(image: Image) -> Any:
    """Return a lazy DataArray. Lengths are in µm, or on a map in its CRS's units."""
    import xarray

    coords: dict[str, Any] = {}
    for axis in image.axes:
        zoom = None if image.geo else in_nanometres(1e-3, axis.unit)
        sign = -1 if axis.name == "y" and image.geo and image.geo.get("mapped", True) else 1
        step, unit = sign * axis.scale * (zoom or 1), "micrometer" if zoom else axis.unit
        places = sign * axis.origin * (zoom or 1) + step * np.arange(image.size(axis.name))
        coords[axis.name] = (axis.name, places, {"step": step} | ({"units": unit} if unit else {}))
    if "c" in coords:
        coords["c"] = list(image.channel_names or range(image.size("c")))
    names = ("geo", "rotation", "rgb", "labels", "classes", "provenance")
    attrs = image.optics | {_REST: json.dumps({name: getattr(image, name) for name in names})}
    if image.nodata is not None:
        attrs |= {"nodata": image.nodata} | ({"_FillValue": image.nodata} if image.geo else {})
    if image.geo and image.geo["crs"]:
        coords["spatial_ref"] = ((), 0, {"crs_wkt": image.geo["crs"]})
    data = image.data
    if image.masked:
        data = mapped(data, lambda block: with_nan(block).astype("f4"), "f4")
    lazy = as_dask(data, (*[1] * (len(image.axes) - 2), 2048, 2048))
    return xarray.DataArray(lazy, coords, list(image.letters), image.name, attrs).rename(image.name)


def _letters(array: Any) -> list[str]:
    names = [_LETTERS.get(str(dim).lower(), str(dim).lower()) for dim in array.dims]
    return [name if name in tuple("tczyx") else "?" for name in names]


def _step(array: Any, dim: Any) -> float | None:
    if dim not in array.coords or array[dim].dtype.kind not in "iuf":
        return None
    places = array[dim].to_numpy().astype(float)
    return (
        (places[-1] - places[0]) / (len(places) - 1)
        if len(places) > 1
        else array[dim].attrs.get("step")
    )


def from_labelled(array: Any) -> Image:
    """Return a DataArray's record. Its coordinates are taken to be evenly spaced."""
    rest, letters = json.loads(array.attrs.get(_REST, "{}")), _letters(array)
    said = array["spatial_ref"].attrs if "spatial_ref" in array.coords else {}
    geo = rest.get("geo") or (
        {"crs": said["crs_wkt"], "mapped": True} if "crs_wkt" in said else None
    )
    axes, rotation = [], rest.get("rotation")
    names: tuple[str, ...] = ()
    for dim, letter in zip(array.dims, letters, strict=True):
        step = _step(array, dim) if letter != "c" else None
        sign = -1 if letter == "y" and geo and geo.get("mapped", True) else 1
        unit = unit_named(
            array[dim].attrs.get(
                "units",
                None
                if geo
                or array[dim].dtype.kind != "f"
                or "step" in array[dim].attrs
                or letter == "t"
                else "um",
            )
        )
        axes.append(
            Axis(letter, float(sign * step), sign * float(array[dim][0]), unit)
            if step
            else Axis(letter)
        )
        if letter == "c" and array[dim].dtype.kind in "UOT":
            names = tuple(map(str, array[dim].to_numpy()))
    count = array.shape[letters.index("c")] if "c" in letters else 1
    if geo and len(geo.get("bands", ())) != count:
        scaling = [array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0), None]
        same = {json.dumps(each) for each in geo.get("bands", ())}
        geo = geo | {
            "bands": [json.loads(same.pop()) if len(same) == 1 else scaling] * count,
            "band_tags": [],
        }
        rest["classes"] = ()
    nodata = array.attrs.get("nodata", array.attrs.get("_FillValue"))
    optics = {
        name: np.asarray(array.attrs[name]).tolist() for name in _OPTICS if name in array.attrs
    }
    return in_order(
        array.data,
        axes,
        name=str(array.name or "image"),
        channel_names=names,
        nodata=None if nodata is None else float(nodata),
        geo=geo,
        rotation=rotation and tuple(map(tuple, rotation)),
        optics={k: v for k, v in optics.items() if not isinstance(v, list) or len(v) == count},
        rgb=rest.get("rgb", False),
        labels=rest.get("labels", False),
        classes=tuple(rest.get("classes", ())),
        provenance=rest.get("provenance", {}),
    )


def facts_of(array: Any) -> dict[str, Any]:
    """Return what a DataArray says of the arguments of `sharpen`; nothing for another array."""
    if not is_labelled(array) or array.ndim > 5:
        return {}
    image = from_labelled(array)
    depth = {"z_axis": _letters(array).index("z")} if "z" in _letters(array) else {}
    return (
        {k: v for k, v in optical_facts(image).items() if k != "z_axis"}
        | depth
        | {"names": image.channel_names, "classes": image.classes}
    )


def _like(source: Any, data: Any, channel_axis: int | None, zoom: float) -> Any:
    """Return a result with its source's labels. It may lack the channels, and then holds labels."""
    import xarray

    dims = [
        dim
        for axis, dim in enumerate(source.dims)
        if channel_axis is None or axis != channel_axis % source.ndim
    ]
    plane, dims = dims[-2:], dims if len(dims) == data.ndim else list(source.dims)
    coords = {k: v for k, v in source.coords.items() if set(v.dims) <= set(dims) - set(plane)}
    for dim in plane:
        if step := _step(source, dim):
            places = (np.arange(data.shape[dims.index(dim)]) + 0.5) / zoom - 0.5
            coords[dim] = (
                dim,
                float(source[dim][0]) + step * places,
                source[dim].attrs | {"step": step / zoom},
            )
    if "spatial_ref" in coords:
        said = {k: v for k, v in coords["spatial_ref"].attrs.items() if k != "GeoTransform"}
        coords["spatial_ref"] = ((), 0, said)
    rest = json.loads(source.attrs.get(_REST, "{}")) | {
        "provenance": {},
        "labels": data.dtype.kind != "f",
    }
    if rest.get("geo"):
        rest["geo"]["magnified"] = rest["geo"].get("magnified", 1) * zoom
    if rest.get("rotation"):
        # The first pixel's centre moves along the turned axes.
        steps = np.array([abs(_step(source, dim) or 1) for dim in plane]) * (1 / zoom - 1) / 2
        signs = np.sign([_step(source, dim) or 1 for dim in plane])
        for dim, more in zip(plane, (rest["rotation"] @ steps - steps) * signs, strict=True):
            coords[dim] = (dim, coords[dim][1] + more, coords[dim][2])
    attrs = {k: v for k, v in source.attrs.items() if k not in ("nodata", "_FillValue")}
    return xarray.DataArray(data, coords, dims, source.name, attrs | {_REST: json.dumps(rest)})


def keeps_labels(function: F) -> F:
    """Let a function take its channel axis and nodata from a DataArray, and give one back."""
    signature = inspect.signature(function)

    @wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        first = next(iter(signature.parameters))
        image: Any = arguments[0] if arguments else options.get(first)
        if not is_labelled(image):
            return function(*arguments, **options)
        letters = _letters(image)
        if options.get("channel_axis") is None and "c" in letters and image.ndim > 2:
            options["channel_axis"] = letters.index("c")
        if options.get("nodata") is None:
            options["nodata"] = image.attrs.get("nodata", image.attrs.get("_FillValue"))
        result, axis = function(*arguments, **options), options.get("channel_axis")
        report = is_dataclass(result) and "image" in {each.name for each in fields(result)}
        data = result.image if report else result
        before = [n for a, n in enumerate(image.shape) if axis is None or a != axis % image.ndim][
            -1
        ]
        after = [
            n
            for a, n in enumerate(data.shape)
            if axis is None or data.ndim < image.ndim or a != axis % image.ndim
        ][-1]
        factor = signature.bind(*arguments, **options).arguments.get("factor", 2)
        zoom = after / before if after >= before else 1 / factor
        labelled = _like(image, data, axis, zoom)
        if getattr(result, "uncertainty", None) is not None:
            result = replace(result, uncertainty=_like(image, result.uncertainty, axis, zoom))
        return replace(result, image=labelled) if report else labelled

    return cast(F, wrapper)

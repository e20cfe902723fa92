"""Read OME-Zarr and plain zarr, and finish a store as OME-Zarr 0.5."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...._steps import Steps
from ....chunks.pyramid import add_levels
from ...errors import AmbiguousFileError, guarded
from ...remote import Place, Url, zarr_store
from ...units import unit_named
from ..maps.xarray_stores import with_conventions
from ..record import Axis, Image, in_order, letter_named, stored_block, with_block

_KEY = "napari-subpixel"
_KINDS = {"t": "time", "c": "channel"}
_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def is_zarr(path: Path) -> bool:
    """Tell whether a folder is a zarr array or group."""
    return any((path / marker).is_file() for marker in _MARKERS)


def read_zarr(path: Place, channel_axis: int | None) -> list[Image]:
    """Open each image in the store, and then their labels."""
    import zarr

    node = zarr.open(zarr_store(path), mode="r")
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None) or node.attrs.get(
            "_ARRAY_DIMENSIONS"
        )
        axes = [Axis(_letter({"name": name})) for name in names or "?" * node.ndim]
        image = in_order(guarded(node, path), axes, channel_axis)
        return [with_conventions(image, node, path, tuple(map(str, names))) if names else image]
    ome = _ome(node)
    if "multiscales" not in ome:
        if "plate" in ome:
            return _fields(path, node, channel_axis)
        parts = [name for name in _members(path, node) if name != "OME"]
        names = [
            n for n in sorted(parts, key=lambda n: (len(n), n)) if getattr(node[n], "ndim", 2) > 1
        ]
        if not names:
            raise ValueError("it holds no image")
        return [image for name in names for image in read_zarr(path / name, channel_axis)]
    images = [_multiscale(path, node, channel_axis)]
    for name in _ome(node["labels"]).get("labels", []) if "labels" in node else []:
        found = _multiscale(path, node["labels"][name], channel_axis)
        images.append(replace(found, name=name, labels=True))
    return images


def _fields(path: Place, plate: Any, channel_axis: int | None) -> list[Image]:
    """Return each field of each well of a plate, named like "A1 0"."""
    return [
        replace(image, name=f"{well.replace('/', '')} {field} {image.name}".removesuffix(" image"))
        for well in (each["path"] for each in _ome(plate)["plate"]["wells"])
        for field in (each["path"] for each in _ome(plate[well])["well"]["images"])
        for image in read_zarr(path / well / field, channel_axis)
    ]


def _members(path: Place, group: Any) -> list[str]:
    if not isinstance(path, Url):
        return [each.name for each in path.iterdir() if is_zarr(each)]
    if group.metadata.consolidated_metadata is None:
        raise AmbiguousFileError(
            f"{path} does not list what it holds; add the name of one of its arrays to the address."
        )
    return list(group.keys())


def _ome(node: Any) -> dict[str, Any]:
    return dict(node.attrs.get("ome", node.attrs))


def _letter(axis: dict[str, Any]) -> str:
    kind = axis.get("type")
    return letter_named(str(kind if kind in _KINDS.values() else axis["name"]))


def _level(array: Any, path: Place, version: str) -> Any:
    """Versions 0.2 and 0.3 keep their chunks in nested folders, without always saying so."""
    import zarr

    flat = getattr(array.metadata, "dimension_separator", "/") == "."
    may_be_nested = flat and version < "0.4" and not isinstance(path, Url)
    if may_be_nested and any(each.is_dir() for each in Path(str(path), array.path).iterdir()):
        nested = replace(array.metadata, dimension_separator="/")
        return zarr.Array(zarr.AsyncArray(nested, array.store_path))
    return array


def _flattened(steps: list[dict[str, Any]], path: Place) -> Iterator[dict[str, Any]]:
    for step in steps:
        if step["type"] == "sequence":
            yield from _flattened(step["transformations"], path)
        elif step["type"] == "identity" or (
            step["type"] in ("scale", "translation") and step["type"] in step
        ):
            yield step
        else:
            raise AmbiguousFileError(
                f"{path} is placed by a {step['type']} transformation, which is not read."
            )


def _multiscale(path: Place, group: Any, channel_axis: int | None) -> Image:
    ome = _ome(group)
    multiscale = ome["multiscales"][0]
    version = str(ome.get("version") or multiscale.get("version") or "0.4")
    if not re.match(r"0\.[1-6](\D|$)", version):
        raise AmbiguousFileError(
            f"{path} is OME-Zarr {version}, and 0.1 to 0.6 are read; convert it."
        )
    arrays = [
        guarded(_level(group[each["path"]], path, version), path) for each in multiscale["datasets"]
    ]
    ndim = arrays[0].ndim
    scale, origin = np.ones(ndim), np.zeros(ndim)
    for holder in (multiscale["datasets"][0], multiscale):
        for step in _flattened(holder.get("coordinateTransformations") or [], path):
            scale = scale * step.get("scale", 1)
            origin = origin * step.get("scale", 1) + step.get("translation", 0)
    systems = multiscale.get("coordinateSystems") or [multiscale]
    described = [
        a if isinstance(a, dict) else {"name": a} for a in systems[-1].get("axes", "tczyx")
    ]
    axes = [
        Axis(_letter(axis), float(s), float(o), unit_named(axis.get("unit")))
        for axis, s, o in zip(described, scale, origin, strict=True)
    ]
    names = tuple(str(each.get("label", "")) for each in ome.get("omero", {}).get("channels", []))
    rest = {"channel_names": names if any(names) else (), "labels": "image-label" in ome}
    image = in_order(arrays[0], axes, channel_axis, arrays[1:], **rest)
    return with_block(
        image, group.attrs.get(_KEY), "rotation", "nodata", "geo", "rgb", "optics", "classes"
    )


def finish_ome_zarr(image: Image, path: Path) -> Steps[None]:
    """Add the pyramid and the metadata to a folder that holds the image's pixels as array 0."""
    import zarr

    levels = yield from add_levels(path, image.nodata, image.labels)
    datasets = []
    for level in range(len(levels)):
        axes = image.magnified(0.5**level, None).axes
        steps = [
            {"type": "scale", "scale": [axis.scale for axis in axes]},
            {"type": "translation", "translation": [axis.origin for axis in axes]},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    described = [
        {"name": a.name, "type": _KINDS.get(a.name, "space")} | ({"unit": a.unit} if a.unit else {})
        for a in image.axes
    ]
    multiscale = {"name": image.name, "axes": described, "datasets": datasets}
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [multiscale]}
    if image.labels:
        ome["image-label"] = {}
    elif image.channel_names or image.rgb:
        ome["omero"] = {
            "channels": [_channel(image, levels[-1], c) for c in range(image.size("c"))]
        }
    zarr.open_group(path, mode="a", zarr_format=3).attrs.put(
        {"ome": ome, _KEY: stored_block(image)}
    )


def _channel(image: Image, coarsest: Any, channel: int) -> dict[str, Any]:
    """Viewers want a colour and a range beside each name."""
    middle = [n // 2 for n in coarsest.shape[:-2]]
    plane = coarsest[
        tuple(channel if a == "c" else i for a, i in zip(image.letters, middle, strict=False))
    ]
    values = plane[
        np.isfinite(plane) & (plane != (math.nan if image.nodata is None else image.nodata))
    ]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    colour = ("FF0000", "00FF00", "0000FF", "FFFFFF")[channel if image.rgb else 3]
    label = {"label": image.channel_names[channel]} if image.channel_names else {}
    return label | {"color": colour, "window": {"min": low, "max": high, "start": low, "end": high}}

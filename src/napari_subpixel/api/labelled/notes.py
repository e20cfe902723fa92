"""What a DataArray carries of its file beyond xarray's own labels, and how much of it still holds.

The notes are JSON in one attribute. Users select, reorder, compute and reproject, and xarray keeps
the attribute through all of that. So facts of a band are looked up by its label, the CRS is the one
that the array states now, and a scale is kept only for values that were not computed.
"""

import json
from typing import Any

import numpy as np

from ...io.images.maps.placement import is_same_crs
from ...io.images.record import Image, is_class_name
from .dims import channel_count, channel_labels
from .history import Values, values_of
from .place import crs_of

NOTES = "subpixel"
NODATA_ATTRIBUTES = ("nodata", "_FillValue")
OPTICS = (
    "numerical_aperture",
    "wavelength",
    "refractive_index",
    "specimen_index",
    "modality",
    "pinhole",
    "mtf",
    "colours",
)
_SCALING_ATTRIBUTES = ("scale_factor", "add_offset")
_NO_SCALING = [1, 0, None]


def notes_of(image: Image, dtype: Any) -> dict[str, Any]:
    """Return the notes for a record whose DataArray has this dtype."""
    names = ("geo", "rotation", "rgb", "labels", "classes", "provenance", "optics", "nodata")
    return {name: getattr(image, name) for name in names} | {
        "channels": list(image.channel_names or range(image.size("c"))),
        "dtype": np.dtype(dtype).name,
    }


def current_notes(array: Any) -> dict[str, Any]:
    """Return the notes as they would be written for the array as it is now.

    `lost_scaling` says that bands had a scale or an offset which can no longer be trusted.
    """
    stored = json.loads(array.attrs.get(NOTES, "{}"))
    count, labels = channel_count(array), channel_labels(array)
    picks = _picks(stored, labels, count)
    values = values_of(array, stored.get("dtype")) if stored else Values.AS_OPENED
    notes = stored | {
        "channels": labels or list(range(count)),
        "dtype": array.dtype.name,
        "optics": _optics(array, stored, picks, count),
        "nodata": _nodata(array, stored, values, bands_known=picks is not None),
        "grids": None,
    }
    geo, is_reprojected = _geo(array, stored)
    if is_reprojected:
        notes["rotation"] = None
    elif picks is not None and stored.get("grids"):
        notes["grids"] = _picked(stored["grids"], picks)
    if picks is not None and stored:
        notes["classes"] = [n for n, pick in enumerate(picks) if pick in stored.get("classes", ())]
        notes["rgb"] = stored.get("rgb", False) and picks == list(range(count))
    else:
        names = labels if geo and labels else []
        notes["classes"] = [n for n, name in enumerate(names) if is_class_name(str(name))]
    if geo:
        scalings, is_lost = _scalings(array, stored, picks, values, count)
        geo |= {"bands": scalings, "band_tags": _picked(geo.get("band_tags", []), picks) or []}
        if values is not Values.AS_OPENED:
            geo["band_palette"] = None
        is_stated = not array.attrs.keys().isdisjoint(_SCALING_ATTRIBUTES)
        notes["lost_scaling"] = not is_stated and (is_lost or stored.get("lost_scaling", False))
    return notes | {"geo": geo}


def _picks(stored: dict[str, Any], labels: list[Any] | None, count: int) -> list[int] | None:
    """Return which of the stored channels each present one is, or None if that cannot be told."""
    before = stored.get("channels")
    if before is None:
        # Such notes come from releases that did not list the channels.
        bands = (stored.get("geo") or {}).get("bands")
        return list(range(count)) if bands is None or len(bands) == count else None
    known = [label in before for label in labels or ()]
    if labels and all(known) and len(set(before)) == len(before):
        return [before.index(label) for label in labels]
    is_renamed = not any(known) or labels == before
    return list(range(count)) if is_renamed and count == len(before) else None


def _picked(values: list[Any], picks: list[int] | None) -> list[Any] | None:
    if picks is None or max(picks) >= len(values):
        return None
    return [values[pick] for pick in picks]


def _optics(
    array: Any, stored: dict[str, Any], picks: list[int] | None, count: int
) -> dict[str, Any]:
    """Lists follow their channels, unless the user has set them anew."""
    optics = {}
    for name in OPTICS:
        if name not in array.attrs:
            continue
        value = np.asarray(array.attrs[name]).tolist()
        if isinstance(value, list) and value == stored.get("optics", {}).get(name):
            value = _picked(value, picks)
        if value is not None and (not isinstance(value, list) or len(value) == count):
            optics[name] = value
    return optics


def _nodata(array: Any, stored: dict[str, Any], values: Values, bands_known: bool) -> float | None:
    """In a mask, and in an index of several bands, the file's mark is a value like any other."""
    stated = array.attrs.get("nodata", array.attrs.get("_FillValue"))
    if stated is None or array.dtype.kind == "b":
        return None
    is_new_quantity = values is Values.MASK or (values is Values.COMPUTED and not bands_known)
    if is_new_quantity and stated == stored.get("nodata"):
        return None
    return float(stated)


def _geo(array: Any, stored: dict[str, Any]) -> tuple[dict[str, Any] | None, bool]:
    """Return the map's facts, and whether its CRS has changed since they were stored."""
    geo, crs = stored.get("geo"), crs_of(array)
    if geo and (crs is None or is_same_crs(crs, geo["crs"])):
        return dict(geo), False
    if crs is None:
        return None, False
    return (geo or {}) | {"crs": crs, "mapped": True, "control_points": [], "rpcs": None}, True


def _scalings(
    array: Any, stored: dict[str, Any], picks: list[int] | None, values: Values, count: int
) -> tuple[list[Any], bool]:
    """Return each band's scale, offset and unit, and whether stored ones had to be given up."""
    before = (stored.get("geo") or {}).get("bands") or []
    if not array.attrs.keys().isdisjoint(_SCALING_ATTRIBUTES):
        scale, offset = array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)
        return [[float(scale), float(offset), None]] * count, False
    if values is Values.AS_OPENED and before:
        if kept := _picked(before, picks):
            return kept, False
        if all(each == before[0] for each in before):
            return [before[0]] * count, False
    had_scaling = any(each[:2] != _NO_SCALING[:2] for each in before)
    is_plain_mask = values is Values.MASK and (count == 1 or array.dtype.kind == "b")
    return [_NO_SCALING] * count, had_scaling and not is_plain_mask

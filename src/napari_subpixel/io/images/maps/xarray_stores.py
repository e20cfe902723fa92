"""Zarr arrays that xarray wrote, whose fill value, scale and place follow the CF conventions."""

import base64
import math
import struct
from dataclasses import replace
from typing import Any

import numpy as np

from ...remote import Place, zarr_store
from ...units import unit_named
from ..record import Image, letter_named


def with_conventions(image: Image, array: Any, path: Place, names: tuple[str, ...]) -> Image:
    """Add what an array's attributes, and the coordinates beside it, say of it."""
    import zarr

    attrs, labelled = array.attrs, "_ARRAY_DIMENSIONS" in array.attrs
    fill = attrs.get("_FillValue", attrs.get("missing_value"))
    if fill is None and labelled:
        fill = array.metadata.fill_value
    if isinstance(fill, str):
        fill = (
            float(fill)
            if fill.lstrip("-") in ("NaN", "Infinity")
            else struct.unpack("<d", base64.b64decode(fill))[0]
        )
    image = replace(image, nodata=None if fill is None or not math.isfinite(fill) else float(fill))
    try:
        group = zarr.open_group(zarr_store(path.parent), mode="r")
    except (OSError, ValueError):
        return image
    mapping = attrs.get("grid_mapping") or "spatial_ref"
    said = group[mapping].attrs if mapping in group else {}
    crs = said.get("crs_wkt") or said.get("spatial_ref")
    plane = [name for name in names if letter_named(name) not in ("c", "t")][-2:]
    if [letter_named(name) for name in plane] == ["x", "y"]:
        plane.reverse()
    ends = [group[name][:] for name in plane if name in group and group[name].shape[0] > 1]
    regular = len(ends) == 2 and all(np.ptp(np.diff(e)) <= 0.01 * abs(e[1] - e[0]) for e in ends)
    scaling = [
        float(attrs.get("scale_factor", 1)),
        float(attrs.get("add_offset", 0)),
        attrs.get("units"),
    ]
    if not crs and scaling[:2] == [1, 0]:
        return image
    geo: dict[str, Any] = {
        "crs": crs,
        "tags": {},
        "bands": [scaling] * image.size("c"),
        "mapped": bool(crs) and regular,
    }
    if geo["mapped"]:
        import rasterio

        from .geotiff import axes_of

        (dy, y), (dx, x) = (((e[-1] - e[0]) / (len(e) - 1), e[0]) for e in ends)
        system = rasterio.CRS.from_wkt(crs)
        unit = unit_named(system.linear_units) if system.is_projected else None
        axes, rotation = axes_of(rasterio.Affine(dx, 0, x - dx / 2, 0, dy, y - dy / 2), unit)
        image = replace(image, axes=(*image.axes[:-2], *axes), rotation=rotation)
    return replace(image, geo=geo)

"""Where a DataArray lies on a map now, by the conventions of CF, rioxarray and stackstac."""

from typing import Any

from ...io.images.maps.placement import crs_as_wkt
from .dims import letters_of, step_of

#: Attributes that describe a grid, and do not hold for a result on another.
GRID_ATTRIBUTES = ("transform", "resolution", "resolution_xy", "res", "spec", "GeoTransform")
_WKT_ATTRIBUTES = ("crs_wkt", "spatial_ref")


def grid_mapping_of(array: Any) -> str | None:
    """Return the name of the coordinate that holds the CRS, if one does."""
    holders = [
        name
        for name, coordinate in array.coords.items()
        if any(key in coordinate.attrs for key in _WKT_ATTRIBUTES)
    ]
    named = array.encoding.get("grid_mapping", array.attrs.get("grid_mapping"))
    return named if named in holders else next(iter(holders), None)


def crs_of(array: Any) -> str | None:
    """Return the CRS that the array states, as WKT."""
    if mapping := grid_mapping_of(array):
        attrs = array[mapping].attrs
        return next(attrs[key] for key in _WKT_ATTRIBUTES if key in attrs)
    stated = array.attrs.get("crs")
    if stated is None and "epsg" in array.coords and array["epsg"].ndim == 0:
        stated = int(array["epsg"])
    return None if stated is None else crs_as_wkt(stated)


def first_centre(array: Any, dim: Any) -> float:
    """Return the centre of the first pixel along a dim.

    stackstac's coordinates are the pixels' corners by default, which its `transform` shows.
    """
    first, step = float(array[dim][0]), step_of(array, dim)
    letter = letters_of(array)[array.dims.index(dim)]
    transform = array.attrs.get("transform")
    if not step or letter not in ("y", "x") or transform is None or isinstance(transform, str):
        return first
    width, _, left, _, height, top = tuple(transform)[:6]
    size, edge = (width, left) if letter == "x" else (height, top)
    pixels_from_edge = (first - edge) / size
    is_same_grid = abs(step / size - 1) < 1e-6
    if is_same_grid and abs(pixels_from_edge - round(pixels_from_edge)) < 0.01:
        return first + step / 2
    return first

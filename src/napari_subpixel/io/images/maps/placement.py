"""Match images by their place in the world, and cut an area out of a map."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ....chunks.arrays import LazyArray, Window, channel_of, cropped, read, whole
from ....optics.resampling import covering
from ..record import Image

_COARSEST = 24


def is_placed(image: Image) -> bool:
    return image.geo.get("mapped", True) if image.geo else False


def crs_as_wkt(stated: Any) -> str:
    """Return a CRS that is given by its code, its name or its text."""
    from rasterio.crs import CRS

    try:
        return CRS.from_user_input(stated).to_wkt()
    except ValueError as error:
        raise ValueError(
            f"The crs {stated!r} is not one that GDAL knows; give it in the form 'EPSG:4326'."
        ) from error


def is_same_crs(first: str | None, second: str | None) -> bool:
    """Compare two texts of WKT by their meaning."""
    if first == second or not first or not second:
        return first == second
    from rasterio.crs import CRS

    return CRS.from_wkt(first) == CRS.from_wkt(second)


def placement(image: Image, fine: Image) -> tuple[float, tuple[float, float]]:
    """Return how many fine pixels wide an image's are, and where on the fine grid they begin.

    Images that are not both maps are taken to cover the same ground, or to begin at the same
    corner if their sizes miss a whole ratio by less than a coarse pixel.
    """
    sizes = [np.array([each.size("y"), each.size("x")]) for each in (image, fine)]
    ratios = sizes[1] / sizes[0]
    whole_ratio = np.rint(ratios.mean())
    if (np.abs(sizes[1] - whole_ratio * sizes[0]) < whole_ratio).all():
        ratios = np.full(2, whole_ratio)
    matrix, first = np.diag(ratios), (ratios - 1) / 2
    if is_placed(image) and is_placed(fine):
        ours, theirs = ((each.geo or {}).get("crs") for each in (image, fine))
        if ours and theirs and not is_same_crs(ours, theirs):
            raise ValueError(f"{fine.name} and {image.name} have different CRSs; reproject one.")
        inverse = np.linalg.inv(fine.plane_matrix())
        apart = [a.origin - b.origin for a, b in zip(image.axes[-2:], fine.axes[-2:], strict=True)]
        matrix, first = inverse @ image.plane_matrix(), inverse @ apart
    ratio = round(float(matrix[0, 0]), 6)
    # Across the whole image, the two grids may part by a small share of a fine pixel.
    if np.abs((matrix - ratio * np.eye(2)) * sizes[0]).max() > 0.3 or not 1 <= ratio <= _COARSEST:
        raise ValueError(
            f"The pixels of {fine.name} must be from 1 to {_COARSEST} times finer than those of "
            f"{image.name}, equally along both axes and not turned; they are "
            f"{matrix[0, 0]:.4g} and {matrix[1, 1]:.4g} times."
        )
    corner = np.round(first + 0.5 - ratio / 2, 4)
    if (np.minimum(corner + ratio * sizes[0], sizes[1]) - np.maximum(corner, 0) < ratio).any():
        raise ValueError(f"{fine.name} does not cover {image.name}; pass bands of the same place.")
    return ratio, (float(corner[0]), float(corner[1]))


def on_grid_of(image: Image, fine: Image) -> Any:
    """Return a view of an image of one band, repeated onto a finer grid."""
    ratio, corner = placement(image, fine)
    plane = channel_of(image.arranged("cyx"), 0)

    def fetch(window: Window) -> np.ndarray:
        part, lines = covering(window, plane.shape, ratio, corner)
        rows, columns = (np.clip(line.owners(), 0, line.coarse - 1) for line in lines)
        return read(plane, part)[rows][:, columns]

    return LazyArray((fine.size("y"), fine.size("x")), image.data.dtype, fetch)


def _covered(image: Image, area: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the first pixel in an area, and the one after its last."""
    left, bottom, right, top = area
    origin = np.array([axis.origin for axis in image.axes[-2:]])
    corners = np.array([[-y, x] for y in (bottom, top) for x in (left, right)]) - origin
    edges = corners @ np.linalg.inv(image.plane_matrix()).T + 0.5
    shape = image.data.shape[-2:]
    first = np.clip(np.floor(edges.min(0) + 1e-6), 0, shape).astype(int)
    return first, np.clip(np.ceil(edges.max(0) - 1e-6), 0, shape).astype(int)


def within(image: Image, area: Sequence[float]) -> Image:
    """Return the part of a map within (left, bottom, right, top).

    Numbers that miss the map in its own CRS are tried as degrees of longitude and latitude.
    """
    if not is_placed(image):
        raise ValueError(f"{image.name} is not a map, so it has no area to choose.")
    origin, shape = np.array([axis.origin for axis in image.axes[-2:]]), image.data.shape[-2:]
    first, last = _covered(image, area)
    crs = (image.geo or {}).get("crs")
    if (last <= first).any() and crs and (np.abs(area) <= (180, 90, 180, 90)).all():
        from rasterio.warp import transform_bounds

        projected = transform_bounds("EPSG:4326", crs, *area)
        if np.isfinite(projected).all():
            first, last = _covered(image, projected)
    if (last <= first).any():
        ends = origin + (np.array([[0, 0], shape]) - 0.5) @ image.plane_matrix().T
        raise ValueError(
            f"The area lies outside {image.name}, which spans {ends[0, 1]:.10g} {-ends[1, 0]:.10g} "
            f"{ends[1, 1]:.10g} {-ends[0, 0]:.10g}; give left, bottom, right and top in its CRS, "
            "or in longitude and latitude."
        )
    window = (*whole(image.data.shape[:-2]), *map(slice, first.tolist(), last.tolist()))
    moved = origin + image.plane_matrix() @ first
    axes = [replace(a, origin=float(at)) for a, at in zip(image.axes[-2:], moved, strict=True)]
    geo: dict[str, Any] = (image.geo or {}) | {"control_points": [], "rpcs": None}
    return replace(
        image, data=cropped(image.data, window), axes=(*image.axes[:-2], *axes), levels=(), geo=geo
    )

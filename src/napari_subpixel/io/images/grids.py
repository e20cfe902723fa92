"""Match images by their place in the world, for pansharpening and for cutting out an area."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...estimation.settings import SharpenSettings
from ...optics.psf import sigma_from_mtf
from ...stacks.arrays import LazyArray, Window, channel_of, cropped, read, whole
from ...stacks.pansharpening import Band, PansharpenJob
from .record import Image

_COARSEST = 16


def _is_placed(image: Image) -> bool:
    return image.geo.get("mapped", True) if image.geo else False


def placement(image: Image, fine: Image) -> tuple[float, tuple[float, float]]:
    """Return how many fine pixels wide an image's are, and where on the fine grid they begin.

    Images that are not both maps are taken to cover the same ground.
    """
    sizes = [np.array([each.size("y"), each.size("x")]) for each in (image, fine)]
    matrix, first = np.diag(sizes[1] / sizes[0]), (sizes[1] / sizes[0] - 1) / 2
    if _is_placed(image) and _is_placed(fine):
        from rasterio.crs import CRS

        ours, theirs = ((each.geo or {}).get("crs") for each in (image, fine))
        if ours and theirs and CRS.from_wkt(ours) != CRS.from_wkt(theirs):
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


def bands_of(image: Image, fine: Image, is_fine: bool = False) -> list[Band]:
    """Return an image's channels as bands on the grid of a finer one."""
    if image.size("t") * image.size("z") > 1:
        raise ValueError(
            f"{image.name} has the axes {image.letters}; pansharpening takes one scene."
        )
    (ratio, corner), stack, bands = placement(image, fine), image.arranged("cyx"), []
    scalings, mtfs = (image.geo or {}).get("bands") or [], np.ravel(image.optics.get("mtf") or [])
    for c in range(image.size("c")):
        scale, offset = scalings[c][:2] if c < len(scalings) else (1, 0)
        bands.append(
            Band(
                channel_of(stack, c),
                (image.channel_names[c] if image.channel_names else "") or f"Band {c + 1}",
                ratio,
                corner,
                "classes" if c in image.classes else "fine" if is_fine else "light",
                image.nodata,
                sigma_from_mtf(mtfs[c]) if c < len(mtfs) and mtfs[c] else None,
                max(-offset / scale, 0.0) if scale > 0 else 0.0,
            )
        )
    return bands


def on_grid_of(image: Image, fine: Image) -> Any:
    """Return a view of an image of one band, repeated onto a finer grid."""
    band = bands_of(image, fine)[0]

    def fetch(window: Window) -> np.ndarray:
        part, lines = band.under(window)
        rows, columns = (np.clip(line.owners(), 0, line.coarse - 1) for line in lines)
        return read(band.data, part)[rows][:, columns]

    return LazyArray((fine.size("y"), fine.size("x")), image.data.dtype, fetch)


def pansharpening(
    image: Image, sharp: Sequence[Image], settings: SharpenSettings
) -> tuple[PansharpenJob, Image] | None:
    """Return the job, and its result's record less the pixels. None if no band is sharper.

    A product's finest bands are its sharp ones, unless others are given.
    """
    parts = [
        next(b for b in image.native if b.name == n) for n in image.channel_names if image.native
    ]
    spectral = [band for band in image.native if not band.classes]
    finest = [b for b in spectral if math.isclose(b.axes[-1].scale, image.axes[-1].scale)]
    own = not sharp
    if own and len(finest) == len(spectral):
        return None
    sharp = sharp or finest
    grid = (
        replace(sharp[0], axes=image.axes[-2:], data=channel_of(image.data, 0)) if own else sharp[0]
    )
    guides = [band for each in sharp for band in bands_of(each, grid) if band.kind != "classes"]
    if not guides or any(
        (band.ratio, band.corner[0] % 1, band.corner[1] % 1) != (1, 0, 0) for band in guides
    ):
        raise ValueError(
            "The sharp bands must be of light, and share one grid; pass the finest alone."
        )
    bands = [
        band
        for each in parts or [image]
        for band in bands_of(each, grid, own and any(each is other for other in finest))
    ]
    ratio, corner = placement(image, grid)
    result = image.magnified(ratio, None, labels=False, native=(), optics={})
    # The image's own record, moved to the first pixel of the sharp bands.
    moved = result.plane_matrix() @ corner
    axes = [
        replace(a, origin=float(a.origin - by))
        for a, by in zip(result.axes[-2:], moved, strict=True)
    ]
    if _is_placed(image) and _is_placed(grid):
        axes = list(grid.axes[-2:])
    outer = [image.axis("c")] * ("c" in image.letters)
    job = PansharpenJob(bands, guides, (grid.size("y"), grid.size("x")), settings)
    return job, replace(result, axes=(*outer, *axes))


def within(image: Image, area: Sequence[float]) -> Image:
    """Return the part of a map within (left, bottom, right, top), in the units of its CRS."""
    left, bottom, right, top = area
    if not _is_placed(image):
        raise ValueError(f"{image.name} is not a map, so it has no area to choose.")
    origin = np.array([axis.origin for axis in image.axes[-2:]])
    corners = np.array([[-y, x] for y in (bottom, top) for x in (left, right)]) - origin
    edges = corners @ np.linalg.inv(image.plane_matrix()).T + 0.5
    shape = image.data.shape[-2:]
    first = np.maximum(np.floor(edges.min(0) + 1e-6), 0).astype(int)
    last = np.minimum(np.ceil(edges.max(0) - 1e-6), shape).astype(int)
    if (last <= first).any():
        ends = origin + (np.array([[0, 0], shape]) - 0.5) @ image.plane_matrix().T
        raise ValueError(
            f"The area lies outside {image.name}, which spans {ends[0, 1]:.10g} {-ends[1, 0]:.10g} "
            f"{ends[1, 1]:.10g} {-ends[0, 0]:.10g}; give left, bottom, right and top in its CRS."
        )
    window = (*whole(image.data.shape[:-2]), *map(slice, first.tolist(), last.tolist()))
    moved = origin + image.plane_matrix() @ first
    axes = [replace(a, origin=float(at)) for a, at in zip(image.axes[-2:], moved, strict=True)]
    geo: dict[str, Any] = (image.geo or {}) | {"control_points": [], "rpcs": None}
    return replace(
        image, data=cropped(image.data, window), axes=(*image.axes[:-2], *axes), levels=(), geo=geo
    )

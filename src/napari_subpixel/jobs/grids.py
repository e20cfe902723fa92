"""Turn image records of several resolutions into a pansharpening job."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..chunks.arrays import channel_of
from ..estimation.settings import SharpenSettings
from ..io.images.maps.placement import is_placed, placement
from ..io.images.record import Image
from ..optics.psf import sigma_from_mtf
from .meaning import mtfs_of
from .pansharpen import Band, PansharpenJob


def dark_of(image: Image, channel: int) -> float:
    """Return the stored value of no light."""
    scalings = (image.geo or {}).get("bands") or []
    scale, offset = scalings[channel][:2] if channel < len(scalings) else (1, 0)
    return max(-offset / scale, 0.0) if scale > 0 else 0.0


def bands_of(image: Image, fine: Image, is_fine: bool = False) -> list[Band]:
    """Return an image's channels as bands on the grid of a finer one."""
    if image.size("t") * image.size("z") > 1:
        raise ValueError(
            f"{image.name} has the axes {image.letters}; pansharpening takes one scene."
        )
    (ratio, corner), stack, bands = placement(image, fine), image.arranged("cyx"), []
    mtfs = np.ravel(mtfs_of(image) or [])
    for c in range(image.size("c")):
        bands.append(
            Band(
                channel_of(stack, c),
                (image.channel_names[c] if image.channel_names else "") or f"Band {c + 1}",
                ratio,
                corner,
                "classes" if c in image.classes else "fine" if is_fine else "light",
                image.nodata,
                sigma_from_mtf(mtfs[c]) if c < len(mtfs) and mtfs[c] else None,
                dark_of(image, c),
                # A file of the input's type would clip there, and every way gives the same pixels.
                np.iinfo(stack.dtype).max if stack.dtype.kind in "iu" else math.inf,
            )
        )
    return bands


def finest_bands(product: Image) -> list[Image]:
    """Return a product's bands of light that were recorded on its grid."""
    step = product.axes[-1].scale
    return [b for b in product.native if not b.classes and math.isclose(b.axes[-1].scale, step)]


def has_sharp_bands(product: Image) -> bool:
    """Tell whether some of a product's bands of light are finer than others."""
    return 0 < len(finest_bands(product)) < sum(not band.classes for band in product.native)


def pansharpening(
    image: Image, sharp: Sequence[Image], settings: SharpenSettings
) -> tuple[PansharpenJob, Image]:
    """Return the job, and its result's record less the pixels.

    A product's finest bands are its sharp ones, unless others are given.
    """
    parts = [
        next(b for b in image.native if b.name == n) for n in image.channel_names if image.native
    ]
    finest, own = finest_bands(image), not sharp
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
    if is_placed(image) and is_placed(grid):
        axes = list(grid.axes[-2:])
    if result.geo and grid.geo and (grid.geo.get("rpcs") or grid.geo.get("control_points")):
        # These count the pixels of the grid that the result has.
        facts = {key: grid.geo.get(key) for key in ("rpcs", "control_points", "crs")}
        facts["magnified"] = grid.geo.get("magnified", 1)
        result = replace(result, geo=result.geo | facts)
    outer = [image.axis("c")] if "c" in image.letters else []
    job = PansharpenJob(bands, guides, (grid.size("y"), grid.size("x")), settings)
    return job, replace(result, axes=(*outer, *axes))

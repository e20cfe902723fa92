"""Mask what a scene's own quality band calls cloud, cirrus or a cloud's shadow."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ....chunks.arrays import LazyArray, Window, channel_of, read, stacked
from ....optics.resampling import covering
from ..record import Image
from .placement import on_grid_of, placement

#: For each kind of quality band, which of its values are clouded. They are those of ESA's scene
#: classes, of Landsat's Collection 2, of HLS 2.0, and of Sentinel-2's Level 1C on Earth Engine.
_CLOUDED: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "SCL": lambda values: np.isin(values, (3, 8, 9, 10)),
    "QA_PIXEL": lambda values: values & 0b11110 > 0,
    "FMASK": lambda values: values & 0b1110 > 0,
    "QA60": lambda values: values & 0b11 << 10 > 0,
}
_QUALITY_NAME = re.compile(rf"(?:^|[_.-])({'|'.join(_CLOUDED)})(?:_\d+m)?$", re.I)


def quality_kind(name: str) -> str | None:
    """Return the kind of quality band that a name speaks of, if its clouds can be read."""
    found = _QUALITY_NAME.search(name)
    return found[1].upper() if found else None


def clouds_of(image: Image) -> Any:
    """Return a view that is true under cloud, with the image's axes less its channels, or None."""
    for band in image.native:
        # Landsat's Collection 1 numbers its bits in another way.
        if (kind := quality_kind(band.name)) and "_BQA" not in band.source.upper():
            return _decoded(on_grid_of(band, image), kind, band.nodata)
    for channel, name in enumerate(image.channel_names):
        if (kind := quality_kind(name)) and image.channel_axis is not None:
            return _decoded(channel_of(image.data, channel, image.channel_axis), kind, image.nodata)
    return None


def _decoded(quality: Any, kind: str, nodata: float | None) -> LazyArray:
    def fetch(window: Window) -> np.ndarray:
        values = np.nan_to_num(np.ma.filled(read(quality, window), 0))
        return _CLOUDED[kind](values.astype(np.int64)) & (values != nodata)

    return LazyArray(tuple(quality.shape), np.dtype(bool), fetch)


def without_clouds(image: Image) -> Image:
    """Return a scene whose bands of light are missing under cloud."""
    clouds = clouds_of(image)
    if clouds is None:
        raise ValueError(
            f"{image.name} has no band that marks clouds; keep its SCL, QA_PIXEL (Collection 2), "
            "Fmask or QA60 with the other bands, or leave the clouds in."
        )
    if not image.native:
        return _masked(image, clouds)
    native = {
        band.name: band if band.classes else _masked(band, _on_band(clouds, band, image))
        for band in image.native
    }
    data = stacked([on_grid_of(native[name], image) for name in image.channel_names])
    masked = any(band.masked for band in native.values())
    return replace(image, data=data, native=tuple(native.values()), levels=(), masked=masked)


def _on_band(clouds: Any, band: Image, scene: Image) -> LazyArray:
    """Return which of a band's own pixels have any cloud in them."""
    ratio, corner = placement(band, scene)
    lines = covering(tuple(slice(0, n) for n in clouds.shape), band.data.shape, ratio, corner)

    def fetch(window: Window) -> np.ndarray:
        owners = [line.owners() + part.start for part, line in zip(*lines, strict=True)]
        under = [
            slice(*np.searchsorted(each, (part.start, part.stop)))
            for each, part in zip(owners, window, strict=True)
        ]
        block = np.zeros([part.stop - part.start for part in window], bool)
        rows, columns = np.nonzero(clouds[tuple(under)])
        block[
            owners[0][under[0]][rows] - window[0].start,
            owners[1][under[1]][columns] - window[1].start,
        ] = True
        return block

    return LazyArray(tuple(band.data.shape), np.dtype(bool), fetch)


def _masked(image: Image, clouds: Any) -> Image:
    axis = image.channel_axis

    def fetch(window: Window) -> np.ndarray:
        block = read(image.data, window)
        hidden = clouds[tuple(part for number, part in enumerate(window) if number != axis)]
        if axis is not None:
            is_light = ~np.isin(range(window[axis].start, window[axis].stop), image.classes)
            hidden = np.moveaxis(hidden[..., None] & is_light, -1, axis)
        if image.nodata is None:
            return np.ma.masked_where(hidden, block)
        block = block.copy()
        block[hidden] = image.nodata
        return block

    data = LazyArray(tuple(image.data.shape), image.data.dtype, fetch)
    return replace(image, data=data, levels=(), masked=image.masked or image.nodata is None)

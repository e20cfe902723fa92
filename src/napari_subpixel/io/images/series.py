"""Frames or dates of one scene as one image with a time axis: from a stack, or from many images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...chunks.arrays import mapped, stacked
from ...detector.missing import with_nan
from ..remote import Place
from .maps.clouds import clouds_of, without_clouds
from .maps.placement import is_placed
from .maps.products import is_product
from .maps.regridding import on_map_of
from .microscopy.ome_zarr import is_zarr
from .reading import as_one_scene, can_read, natural_order, one_of, open_files, open_images, stem
from .record import Axis, Image, in_order


@dataclass(frozen=True)
class Series:
    """One image that has a time axis, or several that have none. Clouds are masked already."""

    images: Sequence[Image]
    #: What each frame is called in a message.
    names: Sequence[str]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, images: Sequence[Image], frame_letter: str | None = None) -> "Series":
        """Take one stack, whose frames lie along t, z or else c, or an image for each frame."""
        if not images:
            raise ValueError("There are no frames; pass a stack, or several images.")
        masked = [clouds_of(image) is not None for image in images]
        notes: tuple[str, ...] = ()
        if any(masked):
            notes = ("Clouds were left out as the quality band marks them.",)
        images = [without_clouds(i) if has else i for i, has in zip(images, masked, strict=True)]
        if len(images) == 1:
            stack = _along_time(images[0], frame_letter)
            return cls([stack], [f"frame {number}" for number in range(stack.size("t"))], notes)
        for image in images:
            if image.size("t") > 1:
                raise ValueError(f"{image.name} is a series itself; pass it alone.")
        own = [_on_own_grid(image) for image in images]
        left_out = [name for name in images[0].channel_names if name not in own[0].channel_names]
        if left_out:
            notes += (
                f"{', '.join(left_out)} lie on other grids; choose them for a run of their own.",
            )
        names = [image.name for image in images]
        if len(set(names)) < len(names):
            names = [f"frame {number}" for number in range(len(images))]
        return cls(own, names, notes)

    @property
    def is_mapped(self) -> bool:
        """Whether the georeferencing vouches that all frames show one place."""
        return all(map(is_placed, self.images))

    def on_grid_of(self, reference: int) -> Image:
        """Return all frames as one image, on the grid of one of them."""
        if len(self.images) == 1:
            return self.images[0]
        grid = self.images[reference]
        frames = [self._frame(number, grid) for number in range(len(self.images))]
        axes = (Axis("t"), *(axis for axis in grid.axes if axis.name != "t"))
        return replace(grid, data=stacked(frames), axes=axes, levels=(), provenance={})

    def _frame(self, number: int, grid: Image) -> Any:
        image, name = self.images[number], self.names[number]
        if image.channel_names and sorted(image.channel_names) == sorted(grid.channel_names):
            image = image.with_channels(grid.channel_names) if all(grid.channel_names) else image
        letters = grid.letters.replace("t", "")
        sides = "cz" if self.is_mapped else "czyx"
        if any(image.size(letter) != grid.size(letter) for letter in sides):
            raise ValueError(
                f"{name} has the shape {tuple(image.data.shape)}, and the reference "
                f"{tuple(grid.data.shape)}; leave it out, or crop it."
            )
        dtype = np.result_type(image.data.dtype, np.float32)
        data = mapped(image.arranged(letters), lambda b: with_nan(b, image.nodata), dtype)
        if not self.is_mapped:
            return data
        return on_map_of(replace(image, data=data, name=name), grid)


def _along_time(image: Image, letter: str | None) -> Image:
    """Return a stack with the axis of its frames named t."""
    candidates = "tz" if image.rgb or image.native else "tzc"
    letter = letter or next((each for each in candidates if image.size(each) > 1), "t")
    if image.size(letter) < 2:
        raise ValueError(
            f"{image.name} has only one frame; pass a stack or several images, or use sharpen."
        )
    if letter == "t":
        return image
    if image.size("t") > 1:
        raise ValueError(f"{image.name} has a time axis, which must be the axis of its frames.")
    kept = image.without_channels() if letter == "c" else image
    letters = image.letters.replace("t", "")
    axes = [Axis("t") if each == letter else image.axis(each) for each in letters]
    ordered = in_order(image.arranged(letters), axes)
    return replace(kept, data=ordered.data, axes=ordered.axes, levels=())


def _on_own_grid(product: Image) -> Image:
    """Return a product's finest bands, less a lone pan band, on their own grid."""
    if not product.native:
        return product
    native = {band.name: band for band in product.native}
    grids: dict[float, list[str]] = {}
    for name in product.channel_names:
        if not native[name].classes:
            grids.setdefault(round(native[name].axes[-1].scale, 9), []).append(name)
    if not grids:
        return product
    names = grids[min(grids, key=lambda size: (len(grids[size]) < 2, size))]
    first = native[names[0]]
    return replace(
        product.with_channels(names),
        data=stacked([native[name].data for name in names]),
        axes=(Axis("c"), *first.axes),
        native=(),
    )


def open_frames(
    places: Sequence[Place], channel_axis: int | None = None, series: int | None = None
) -> list[Image]:
    """Return one stack, or an image for each date. A folder's maps are dates, and not bands."""

    def opened(place: Place) -> list[Image]:
        return as_one_scene(one_of(open_images(place, channel_axis), place, series), stem(place))

    folder = places[0] if len(places) == 1 else None
    if isinstance(folder, Path) and folder.is_dir() and not (is_zarr(folder) or is_product(folder)):
        within = [
            each
            for each in sorted(folder.iterdir(), key=natural_order)
            if each.name[0] != "." and can_read(each)
        ]
        if within and (within[0].is_dir() or opened(within[0])[0].geo):
            places = within
    if len(places) > 1 and (opened(places[0])[0].geo or any(map(_is_folder, places))):
        found = [opened(place) for place in places]
    elif len(places) > 1:
        found = [one_of(open_files(places, channel_axis), places[0], series)]
    else:
        found = [opened(places[0])]
    for place, images in zip(places, found, strict=False):
        if len(images) > 1:
            raise ValueError(f"{place} holds {len(images)} images; choose one with series.")
    return [images[0] for images in found]


def _is_folder(place: Place) -> bool:
    return isinstance(place, Path) and place.is_dir()

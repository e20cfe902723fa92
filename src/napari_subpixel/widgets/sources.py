"""A layer as a run sees it, and new layers that lie exactly on top of it."""

import hashlib
import os
import re
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Layer

from .._steps import Steps
from ..chunks.arrays import rearranged
from ..chunks.tiled import Tiled
from ..io.images.reading import open_images
from ..io.images.record import Image, name_axes
from ..io.images.writing import Destination
from ..jobs.plan import Subject
from ..plugin.channels import as_channels
from ..plugin.image_layers import (
    FILE,
    MADE,
    PRODUCT,
    LayerData,
    axis_letters,
    fitting_metadata,
    for_display,
    from_layer,
    guess_channel_axis,
    to_layer,
)
from ..plugin.placement import Placement
from . import fields

#: A result of more bytes than this goes into a store on disk.
LARGEST_IN_MEMORY = 2**29


@dataclass(frozen=True, eq=False)
class Source:
    """A copy of a layer's state, so that the layer may change or go while a run lasts."""

    data: Any
    options: dict[str, Any]
    kind: str
    path: str | None = None

    @classmethod
    def of(cls, layer: Any, wanted: str = "an image") -> "Source":
        """Take a layer's finest level and its settings."""
        if layer is None or layer is False:
            raise ValueError(f"Open {wanted} first, and choose its layer.")
        data, options, kind = layer.as_layer_data_tuple()
        data = data[0] if options.get("multiscale") else data
        metadata = fitting_metadata(options["metadata"], data.shape)
        return cls(data, dict(options, metadata=metadata), kind, layer.source.path)

    @property
    def name(self) -> str:
        return self.options["name"]

    @property
    def place(self) -> Placement:
        return Placement.of(self.options)

    @property
    def nodata(self) -> float | None:
        return self.options["metadata"].get(FILE, {}).get("nodata")

    def subject(self, channel_axis: int | None) -> Subject:
        """Return the layer as `sharpen` takes it. A product's composite stands for its bands."""
        letters = axis_letters(self.options, self.data.shape)
        try:
            record = self.record(channel_axis)
        except ValueError:  # No record holds a tilted layer, or one of more than five axes.
            return Subject(self.data)
        return Subject(self.data, record, letters.index("z") if "z" in letters else None)

    def bands(self) -> "Source":
        """Return the bands of the product that the layer is a composite of, or else itself."""
        product = self.options["metadata"].get(PRODUCT)
        if product is None or not self.options.get("rgb"):
            return self
        layer = Layer.create(*to_layer(product))
        return replace(Source.of(layer), path=self.path)

    def stated_channel_axis(self, channel_axis: int | None) -> dict[str, int]:
        """Return the argument that a command on the layer's file needs to find its channels."""
        letters = axis_letters(self.options, self.data.shape)
        if channel_axis is None or letters[channel_axis] == "c":
            return {}
        return {"channel_axis": channel_axis}

    def record(self, channel_axis: int | None) -> Image:
        """Return the layer as an image record, or the satellite product that it shows."""
        if product := self.options["metadata"].get(PRODUCT):
            return product
        return from_layer(self.data, self.options | {"multiscale": False}, self.kind, channel_axis)

    @property
    def classes(self) -> tuple[int, ...]:
        return tuple(self.options["metadata"].get(FILE, {}).get("classes", ()))

    @property
    def channel_names(self) -> tuple[str, ...]:
        return tuple(self.options["metadata"].get(FILE, {}).get("channel_names", ()))

    def image(
        self, suffix: str, place: Placement, made: dict[str, Any], factor: float = 1
    ) -> dict[str, Any]:
        """Return the options of an image layer that looks like this one."""
        names = ("rgb", "colormap", "contrast_limits", "gamma", "blending", "opacity")
        look = {name: self.options[name] for name in names if name in self.options}
        return look | self.derived(suffix, place, made, factor)

    def derived(
        self, suffix: str, place: Placement, made: dict[str, Any], factor: float = 1
    ) -> dict[str, Any]:
        """Return the options of any layer that is made from this one."""
        facts = dict(self.options["metadata"].get(FILE, {}))
        if geo := facts.get("geo"):
            facts["geo"] = geo | {"magnified": geo.get("magnified", 1) * factor}
        metadata = {FILE: facts, MADE: made | {"source": self.name}}
        return {"name": f"{self.name} {suffix}", "metadata": metadata} | place.options()

    def usual_folder(self) -> Path:
        """Return the folder of the layer's file if it can be written, or else one at home."""
        beside = Path(self.path).parent if self.path else None
        return beside if beside and os.access(beside, os.W_OK) else Path.home() / "napari-subpixel"

    def store(self, nbytes: int, folder: Path, suffix: str, settings: Any) -> Path | None:
        """Return where a result goes, unless it stays in memory. A repeated run resumes there."""
        if nbytes <= LARGEST_IN_MEMORY and not self.options.get("multiscale"):
            return None
        name = re.sub(r"[^\w-]+", "_", f"{self.name[:80]} {suffix}")
        name += "-" + hashlib.sha1(repr(settings).encode()).hexdigest()[:6]
        paths = (folder / f"{name}{f'-{n}' if n > 1 else ''}.ome.zarr" for n in count(1))
        return next(path for path in paths if not path.exists())


def record_of(layers: Sequence[Any], channel_axis: int | None = None) -> Image:
    """Return the record of a layer, or of layers that are the channels of one image."""
    records = [Source.of(layer).record(channel_axis) for layer in layers]
    return records[0] if len(records) == 1 else as_channels(records)


def computed(
    plan: Tiled, options: dict[str, Any], kind: str, channel_axis: int | None, store: Path | None
) -> Steps[LayerData]:
    """Return a plan's result as a layer: from memory, or as the pyramid of a store."""
    if store is None:
        return (yield from plan.in_memory()), options, kind
    image = from_layer(plan, options, kind, channel_axis)
    yield from Destination(store, overwrite=True).save(replace(image, nodata=None))
    stored = open_images(store)[0]
    names = name_axes(axis_letters(options, plan.shape), plan.shape, channel_axis)
    order = [stored.letters.index(name) if name else None for name in names]
    levels = [rearranged(level, order) for level in (stored.data, *stored.levels)]
    data = for_display(levels, [names.index(name) for name in "yx"], bool(options.get("rgb")))
    options["metadata"][MADE]["store"] = str(store)
    return data, options | {"multiscale": len(levels) > 1}, kind


class ChannelAxis:
    """A menu of a layer's axes, set to a guess whenever the layer changes."""

    def __init__(self, layer_menu: Any, guess: Any = guess_channel_axis) -> None:
        self._layer_menu, self._guess = layer_menu, guess
        self._shown: weakref.ref[Any] | None = None
        self.menu = fields.options("Channel axis", self._choices, "The axis of channels or bands")
        layer_menu.changed.connect(self.update)
        self.update()

    def _choices(self, _: Any) -> list[tuple[str, int]]:
        layer = self._layer_menu.value
        shape = () if layer is None else layer.data.shape
        axes = [(f"{axis} ({n} long)", axis) for axis, n in enumerate(shape) if len(shape) > 2]
        return [("none", -1), *axes]

    def update(self) -> None:
        """Guess again, if another layer is chosen."""
        layer = self._layer_menu.value
        shown = None if layer is None else weakref.ref(layer)
        if shown != self._shown:
            self._shown = shown
            self.menu.reset_choices()
            source = None if layer is None else Source.of(layer)
            guess = source and self._guess(source.options, source.data.shape)
            self.menu.value = -1 if guess is None else guess

    @property
    def value(self) -> int | None:
        return None if self.menu.value == -1 else self.menu.value


def current_index(viewer: Any, layer: Any) -> np.ndarray:
    """Return the layer's pixel under the viewer's sliders."""
    index = np.rint(
        layer.world_to_data(converted(viewer.dims.point, viewer.layers.extent.units, layer.units))
    ).astype(int)
    return np.clip(index, 0, np.array(layer.data.shape[: layer.ndim]) - 1)


def converted(point: Any, units: Any, wanted: Any) -> np.ndarray:
    """Return a place in other units, along the last axes. napari does this only when it draws."""
    point = np.array(point, float)
    for axis, (ours, theirs) in enumerate(
        zip(reversed(units or ()), reversed(wanted), strict=False), 1
    ):
        if axis <= len(point) and (1 * ours).is_compatible_with(theirs):
            point[-axis] *= (1 * ours).to(theirs).magnitude
    return point

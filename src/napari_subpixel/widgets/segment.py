"""The Segment widget."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image

from .._steps import Steps, stage
from ..jobs.resolve import ResolveJob
from ..jobs.segment import flattening, segmentation
from ..plugin.image_layers import FILE, MADE, PRODUCT, STRETCH, LayerData
from ..restoration.settings import MAX_FACTOR
from ..segmentation.settings import SegmentSettings
from . import fields
from .panel import Outcome, Panel
from .repeat import Recipe, changed, repeat_inputs
from .resolving import together
from .saving import Saver
from .sources import ChannelAxis, Source, computed

_METHODS = {
    "a mask (threshold)": "threshold",
    "cells or nuclei": "cells",
    "land cover (k-means)": "kmeans",
    "flat regions": "regions",
}


class SegmentPanel(Panel):
    """Label a layer, by default after making it finer and flat."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.layer = fields.layers(self.viewer, "Layer", Image)
        self.method = fields.options("Find", _METHODS)
        self.flatten = fields.switch(
            "Super-resolve first", True, "Into flat regions, or for cells with their edges kept"
        )
        self.factor = fields.whole("Magnification", 2, 1, MAX_FACTOR)
        self.classes = fields.whole("Classes", 5, 2, 255)
        self.min_size = fields.whole(
            "Smallest (px)", 16, 1, 10**7, "An area, in the labels' pixels"
        )
        self.dark = fields.switch("Objects are dark")
        self.channel_axis, self.size_note = ChannelAxis(self.layer), fields.note()
        extras = [self.classes, self.min_size, self.dark]
        inputs = fields.group(
            self.layer, self.method, *extras, self.flatten, self.factor, self.channel_axis.menu
        )
        self.saver = Saver(self)
        self.repeat = repeat_inputs(self, self.recipe)
        self.arrange(
            [inputs, fields.folds({"Repeat": self.repeat}), self.size_note],
            below=[self.saver.button],
        )
        self.follow(self.layer)
        self.named = {
            "channel_axis": self.channel_axis.menu,
            "n_classes": self.classes,
            "min_size": self.min_size,
        }
        fields.show_by(
            self.method, {"threshold": [self.dark], "cells": extras[1:], "kmeans": extras[:1]}
        )
        fields.show_by(self.flatten, {True: [self.factor]})
        self._suggested = self.method.value
        self.layer.changed.connect(self._layer_chosen)
        inputs.changed.connect(self._describe)
        self._layer_chosen()
        self._describe()

    def _layer_chosen(self) -> None:
        layer = self.layer.value
        self.flatten.value = layer is None or "settings" not in layer.metadata.get(MADE, {})
        # A method that the user chose stays.
        if self.method.value == self._suggested:
            is_scene = layer is not None and _is_scene(layer)
            self.method.value = self._suggested = "kmeans" if is_scene else "threshold"

    def _plan(self) -> tuple[Source, SegmentSettings, int | None, int, list[Path | None]]:
        shown = Source.of(self.layer.value)
        source = shown.bands()
        channel_axis = self.channel_axis.value if source is shown else 0
        chosen = (self.method.value, self.classes.value, self.min_size.value, self.dark.value)
        settings = SegmentSettings(*chosen, channel_axis, source.nodata)
        factor = self.factor.value if self.flatten.value else None
        size = 4 * math.prod(source.data.shape) * (factor or 1) ** 2
        folder = source.usual_folder()
        stores = [
            source.store(size, folder, name, (settings, factor)) for name in ("flat", "labels")
        ]
        return source, settings, factor, size, stores

    def _describe(self) -> None:
        size, stores = self._plan()[3:] if self.layer.value is not None else (0, [None])
        where = f"Results will take up to {size * 2 / 1e6:,.0f} MB, at and beside {stores[-1]}."
        self.size_note.value = where if stores[-1] else ""

    def recipe(self) -> Recipe:
        """Return the settings as a job on the layer's file."""
        source, settings, factor, *_ = self._plan()
        given = changed(settings, "channel_axis", "nodata") | ({"factor": factor} if factor else {})
        given |= source.stated_channel_axis(settings.channel_axis)
        return Recipe("segment", "segment", given, source.path, ".tif")

    def work(self) -> Steps[Outcome]:
        source, settings, factor, _, stores = self._plan()
        first = factor and ResolveJob(source.data, flattening(factor, settings))
        steps = _segment(source, settings, first or None, stores)
        return together(
            [steps], lambda results: self.saver.offer(results[0][-1:], self.layer.value)
        )


def _is_scene(layer: Any) -> bool:
    """Tell whether a layer holds several bands, or is a map in colour."""
    is_map = bool(layer.metadata.get(FILE, {}).get("geo"))
    return bool(layer.metadata.keys() & {PRODUCT, STRETCH}) or (is_map and layer.rgb)


def _segment(
    source: Source, settings: SegmentSettings, first: ResolveJob | None, stores: list[Path | None]
) -> Steps[Outcome]:
    layers: list[LayerData] = []
    axis, data, place, factor, done = settings.channel_axis, source.data, source.place, 1, 0.0
    if first:
        factor, done = first.settings.factor, 0.9
        yield from stage(first.calibrate(), 0, 0.1)
        place, settings = (
            place.finer(first.layout.zooms(factor)),
            replace(settings, nodata=None),
        )
        options = source.image(f"×{factor}", place, first.provenance(), factor)
        layers.append(
            (
                yield from stage(
                    computed(first.tiled(), options, "image", axis, stores[0]), 0.1, done
                )
            )
        )
        data = layers[0][0][0] if layers[0][1].get("multiscale") else layers[0][0]
    plan = yield from stage(segmentation(data, settings, first), done, done)
    kept = [a for a in range(place.ndim) if a != axis]
    options = source.derived("labels", place.only(kept), {"segmentation": asdict(settings)}, factor)
    facts = options["metadata"][FILE]
    facts |= {
        "nodata": None,
        "channel_names": (),
        "classes": (),
        "optics": {},
        "geo": facts.get("geo") and facts["geo"] | {"bands": [], "band_tags": []},
    }
    labels, options, _ = yield from stage(
        computed(plan, options, "labels", None, stores[1]), done, 1
    )
    if axis is not None and 0 < axis < place.ndim:
        # napari lines layers up by their last axes, so an inner axis cannot just be left out.
        levels = labels if options.get("multiscale") else [labels]
        levels = [_repeated(level, axis, data.shape[axis]) for level in levels]
        labels, options = levels if len(levels) > 1 else levels[0], options | place.options()
    return Outcome("Done.", [*layers, (labels, options, "labels")])


def _repeated(labels: Any, axis: int, count: int) -> Any:
    return np.stack([labels] * count, axis)

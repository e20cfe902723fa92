"""Before and after: a curtain between a source and its result, and a line profile through both."""

import contextlib
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from magicgui.widgets import PushButton, Slider
from qtpy.QtCore import QTimer
from scipy import ndimage
from vispy.visuals.filters import Clipper

from ..chunks.arrays import read
from . import fields
from .plots import Plot
from .sources import converted, current_index

_LINE = "profile"
_FAR = 100_000


class Curtain:
    """The source is shown left of a line across the canvas, and the result right of it."""

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.slider = Slider(value=50, max=100, readout=False, label="Before · after")
        self.slider.tooltip = "The source is left of the curtain, and the result right of it"
        self.drawn = fields.switch("Curtain", True, "Untick to see only the result")
        self.button = PushButton(text="Line profile", tooltip="Drag the line's ends to move it")
        self.plot = Plot()
        row = fields.group(self.drawn, self.button, layout="horizontal", labels=False)
        self.group = fields.group(fields.group(self.slider), row, self.plot, labels=False)
        self.group.visible = False
        self._pairs: Sequence[tuple[Any, Any]] = ()
        self._line: Any = None
        self._clips: list[tuple[Any, Any]] = []
        self._is_darkened = False
        # napari swaps a layer's visual after these events, so the curtain is hung once it has.
        self._later = QTimer(self.group.native, singleShot=True, interval=0)
        self._later.timeout.connect(self._rehang)
        for event in (viewer.dims.events.ndisplay, viewer.canvas.grid.events.enabled):
            event.connect(self._view_changed)
        viewer.layers.events.removed.connect(self._layer_removed)
        self.drawn.changed.connect(self._rehang)
        viewer.canvas.events.size.connect(self._move)
        self.slider.changed.connect(self._move)
        self.button.clicked.connect(self._add_line)
        viewer.dims.events.point.connect(self._draw_profile)

    def hang(self, pairs: Sequence[tuple[Any, Any]]) -> None:
        """Take (source, result) pairs in the place of the last ones."""
        earlier = {id(source): result for source, result in self._pairs}
        wanted = [s.visible or (id(s) in earlier and earlier[id(s)].visible) for s, _ in pairs]
        self._take_down()
        for (source, result), is_wanted in zip(pairs, wanted, strict=True):
            if id(source) in earlier:
                earlier[id(source)].visible = False
            # A channel that the user hid stays hidden.
            source.visible = result.visible = is_wanted or not any(wanted)
        self._pairs = pairs
        self._rehang()
        self._draw_profile()

    def _take_down(self) -> None:
        for layer in (layer for pair in self._pairs for layer in pair):
            layer.events.visible.disconnect(self._shown_or_hidden)
        for node, clipper in self._clips:
            with contextlib.suppress(Exception):
                node.detach(clipper)
        self._clips = []
        if self._is_darkened:
            self.viewer.canvas.background_color_override, self._is_darkened = None, False
        for source, result in self._pairs:
            # Light that adds up would be counted twice.
            if source.blending == "additive" and result.visible:
                source.visible = result not in self.viewer.layers

    def _view_changed(self, _: Any = None) -> None:
        if self._pairs:
            self._take_down()
            self._later.start()

    def _layer_removed(self, event: Any) -> None:
        if event.value is self._line:
            self._line, self.plot.visible = None, False
        elif any(event.value is layer for pair in self._pairs for layer in pair):
            self._rehang()

    def _rehang(self, _: Any = None) -> None:
        self._take_down()
        self._pairs = [p for p in self._pairs if all(layer in self.viewer.layers for layer in p)]
        self.group.visible = bool(self._pairs)
        is_flat = self.viewer.dims.ndisplay == 2 and not self.viewer.canvas.grid.enabled
        self.slider.enabled = is_flat
        if not (self._pairs and self.drawn.value and is_flat):
            return
        try:
            self._clip()
        except Exception:
            logging.getLogger("napari_subpixel").debug("There is no curtain", exc_info=True)
            self._take_down()
            self.slider.enabled = False
            return
        for source, result in self._pairs:
            source.visible = result.visible = source.visible or result.visible
            for layer in (source, result):
                layer.events.visible.connect(self._shown_or_hidden)
        # Beyond the lowest layer, light is added to the canvas, and a light theme's is white.
        canvas = self.viewer.canvas
        adds = any(result.blending == "additive" for _, result in self._pairs)
        if adds and canvas.background_color_override is None:
            canvas.background_color_override, self._is_darkened = "black", True

    def _clip(self) -> None:
        """napari's clipping planes leave flat images alone, so this reaches for its visuals."""
        visuals = self.viewer.window._qt_viewer.layer_to_visual
        for layer in (layer for pair in self._pairs for layer in pair):
            node, clipper = visuals[layer].node, Clipper()
            node.attach(clipper)
            self._clips.append((node, clipper))
        self._move()

    def _shown_or_hidden(self, event: Any) -> None:
        """A channel is shown on both sides or on neither."""
        for pair in self._pairs:
            for layer in pair if event.source in pair else ():
                if layer.visible != event.source.visible:
                    layer.visible = event.source.visible

    def _move(self, _: Any = None) -> None:
        for number, (node, clipper) in enumerate(self._clips):
            if node.canvas is None:
                continue
            # The gap between the two sides draws the curtain's edge.
            x = (node.canvas.physical_size[0] + 4) * self.slider.value / 100 - 2
            clipper.bounds = (x + 1 if number % 2 else x - 1 - _FAR, 0, _FAR, _FAR)
            node.update()

    def _add_line(self) -> None:
        if not self._pairs:
            return
        result, camera = self._pairs[0][1], self.viewer.scene.camera
        if self._line in self.viewer.layers:
            self.viewer.layers.remove(self._line)
        units, zoom = result.units[-2:], camera.zoom
        (y, x), half = camera.center[-2:], self.viewer.canvas.size[1] / zoom / 8
        ends = [
            converted((y, x + d), self.viewer.layers.extent.units, units) for d in (-half, half)
        ]
        look = {"edge_color": "white", "edge_width": half / 40, "units": units, "name": _LINE}
        self._line = self.viewer.add_shapes([ends], shape_type="line", **look)
        self._line.mode, self._line.selected_data = "direct", {0}
        self._line.events.data.connect(self._draw_profile)
        self._draw_profile()

    def _draw_profile(self, _: Any = None) -> None:
        if not self._pairs or self._line not in self.viewer.layers or not len(self._line.data):
            return
        start, end = self._line.data[-1][[0, -1]]
        active = self.viewer.layers.selection.active
        pair = next((each for each in self._pairs if active in each), self._pairs[-1])
        with self.plot.drawing() as (axes,):
            for layer, name in zip(pair, ("before", "after"), strict=True):
                values = profile(self.viewer, layer, start, end)
                axes.plot(np.linspace(0, np.hypot(*end - start), len(values)), values, label=name)
            axes.set(xlabel=f"{pair[0].units[-1]:~P}")
            axes.set_title(pair[0].name, parse_math=False)
            axes.legend()


def profile(viewer: Any, layer: Any, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the current plane's values, one for each pixel, between two places (y, x)."""
    data, here = layer.data[0] if layer.multiscale else layer.data, current_index(viewer, layer)
    before = layer.data_to_world(here)[:-2]
    ends = np.array([layer.world_to_data((*before, *place))[-2:] for place in (start, end)])
    places = np.linspace(ends[0], ends[1], int(min(np.hypot(*ends[1] - ends[0]), 4000)) + 2)
    last, values = np.array(data.shape[layer.ndim - 2 : layer.ndim]) - 1, []
    # A long line crosses far more pixels than it touches, so it is read in pieces.
    for piece in np.array_split(places, len(places) // 256 + 1):
        low = np.clip(np.floor(piece.min(0)), 0, last).astype(int)
        high = np.clip(np.ceil(piece.max(0)), 0, last).astype(int) + 1
        plane = np.asarray(read(data, (*here[:-2].tolist(), *map(slice, low, high))), float)
        plane = plane[..., :3].mean(-1) if layer.rgb else plane
        values.append(ndimage.map_coordinates(plane, (piece - low).T, order=1, cval=np.nan))
    return np.concatenate(values)

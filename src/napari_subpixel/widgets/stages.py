"""Buttons that switch between the movie with its rings, the rendering, and the cloud in 3-D."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any
from weakref import WeakSet

from magicgui.widgets import PushButton

from . import fields

MOVIE = "Movie"
RENDERING = "Rendering"
CLOUD = "In 3-D"
#: Of several panels, only the one that was used last follows napari's 3-D button.
_following: "WeakSet[Stages]" = WeakSet()


class Stages:
    """Each stage shows its own layers, and hides those of the others."""

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.layers: Mapping[str, Sequence[Any]] = {}
        self._shown, self._hidden = MOVIE, list[Any]()
        self._units: list[tuple[Any, Any]] = []
        self.buttons = {name: PushButton(text=name) for name in (MOVIE, RENDERING, CLOUD)}
        for name, button in self.buttons.items():
            button.native.clicked.connect(partial(self.show, name))
        self.group = fields.group(*self.buttons.values(), layout="horizontal", labels=False)
        self.group.visible = False
        viewer.dims.events.ndisplay.connect(self._follow)

    def offer(self, layers: Mapping[str, Sequence[Any]]) -> None:
        """Take a run's layers, and show the movie."""
        self.show(MOVIE)
        self.layers, self.group.visible = layers, True
        for name, button in self.buttons.items():
            button.visible = bool(layers.get(name))
        self._select(MOVIE)

    def show(self, stage: str, _: Any = None) -> None:
        """Show one stage."""
        if self.layers:
            self._select(stage)
            self.viewer.dims.ndisplay = 3 if stage == CLOUD else 2
            self._frame()

    def _select(self, stage: str) -> None:
        """A cloud's z would share the frames' slider, so it is among the layers only when shown."""
        listed, ours = self.viewer.layers, [e for each in self.layers.values() for e in each]
        self._shown = stage
        _following.clear()
        _following.add(self)
        for layer in self._hidden:
            layer.visible = True
        self._hidden = [e for e in listed if stage == CLOUD and e.visible and e not in ours]
        for layer in (*ours, *self._hidden):
            layer.visible = layer in self.layers[stage]
        self._lend_depth(self.layers[CLOUD] if stage == CLOUD else [])
        for cloud in self.layers[CLOUD]:
            if (cloud in listed) != (stage == CLOUD):
                (listed.remove if cloud in listed else listed.append)(cloud)

    def _lend_depth(self, clouds: Sequence[Any]) -> None:
        """Give hidden movies the unit of a cloud's z for a while, or napari drops all units."""
        for layer, units in self._units:
            layer.units = units
        self._units = [(e, e.units) for e in self.viewer.layers if clouds and e.ndim > 2]
        for layer, units in self._units:
            layer.units = (*units[:-3], clouds[0].units[0], *units[-2:])

    def _frame(self) -> None:
        """Point the camera at the cloud, since napari would at the middle of the hidden movie."""
        if self._shown == CLOUD:
            camera, corners = self.viewer.scene.camera, self.layers[CLOUD][0].extent.world
            camera.center, camera.angles = corners.mean(0), (0, 15, 50)
            camera.zoom = 0.8 * min(self.viewer.canvas.size) / (corners[1] - corners[0]).max()

    def _follow(self) -> None:
        """napari's own 3-D button would otherwise draw the frames as depth."""
        deep = self.viewer.dims.ndisplay == 3
        ready = self.layers.get(CLOUD) and all(e in self.viewer.layers for e in self.layers[MOVIE])
        if ready and self in _following and deep != (self._shown == CLOUD):
            self._select(CLOUD if deep else MOVIE)
            self._frame()

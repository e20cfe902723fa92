"""Buttons that switch between the movie with its rings, the rendering, and the cloud in 3-D."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from magicgui.widgets import PushButton

from . import fields

MOVIE, RENDERING, CLOUD = "On the movie", "Rendering", "In 3-D"


class Stages:
    """Each stage shows its own layers, and hides those of the others."""

    def __init__(self, viewer: Any) -> None:
        self.viewer = viewer
        self.layers: Mapping[str, Sequence[Any]] = {}
        self.buttons = {name: PushButton(text=name) for name in (MOVIE, RENDERING, CLOUD)}
        for name, button in self.buttons.items():
            button.native.clicked.connect(partial(self.show, name))
        self.group = fields.group(*self.buttons.values(), layout="horizontal", labels=False)
        self.group.visible = False
        viewer.dims.events.ndisplay.connect(self._follow)

    def offer(self, layers: Mapping[str, Sequence[Any]]) -> None:
        """Take a run's layers, and show the movie."""
        self.layers, self.group.visible = layers, True
        for name, button in self.buttons.items():
            button.visible = bool(layers.get(name))
        self.show(MOVIE)

    def show(self, stage: str, _: Any = None) -> None:
        """Show one stage."""
        self._select(stage)
        self.viewer.dims.ndisplay = 3 if stage == CLOUD else 2
        if stage == CLOUD:
            self.viewer.reset_view()

    def _select(self, stage: str) -> None:
        self._shown = stage
        for name, layers in self.layers.items():
            for layer in layers:
                layer.visible = name == stage

    def _follow(self) -> None:
        """napari's own 3-D button would otherwise draw the frames as depth."""
        deep = self.viewer.dims.ndisplay == 3
        present = any(layer in self.viewer.layers for layer in self.layers.get(CLOUD, ()))
        if present and deep != (self._shown == CLOUD):
            self._select(CLOUD if deep else MOVIE)

"""The button that saves a run's result whole, with its scale and its place on a map."""

import re
import weakref
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QFileDialog

from .._steps import Steps
from ..plugin.hooks import saving
from ..plugin.image_layers import FILE
from .panel import Outcome, Panel
from .sources import Source

_KINDS = "GeoTIFF or OME-TIFF (*.tif);;OME-Zarr (*.zarr)"


class Saver:
    """Offers to save the layers that a panel last made, as the channels of one file."""

    def __init__(self, panel: Panel) -> None:
        self._panel, self._folder = panel, Path.home()
        self._layers: list[weakref.ref[Any]] = []
        tip = "All its channels in one file, with the scale and the CRS"
        self.button = panel.button("Save result…", self._save, tip)
        self.button.visible = False

    def offer(self, layers: list[Any], source: Any) -> None:
        """Take a run's result."""
        self._layers, self.button.visible = list(map(weakref.ref, layers)), bool(layers)
        if source is not None and source.source.path:
            self._folder = Source.of(source).usual_folder()

    def _save(self) -> Steps[Outcome]:
        held = [each() for each in self._layers]
        layers = [each for each in held if each is not None and each in self._panel.viewer.layers]
        if not layers:
            raise ValueError("The result's layers have been deleted; press Run again.")
        first = layers[0]
        ending = ".tif" if first.metadata.get(FILE, {}).get("geo") else ".ome.tif"
        offered = self._folder / (re.sub(r"[^\w-]+", "_", first.name.replace("×", "x")) + ending)
        chosen, _ = QFileDialog.getSaveFileName(self._panel.native, "Save", str(offered), _KINDS)
        if not chosen:
            return _written(None, None)
        path = Path(chosen)
        return _written(saving(path, [each.as_layer_data_tuple() for each in layers]), path)


def _written(steps: Steps[None] | None, path: Path | None) -> Steps[Outcome]:
    if steps is None:
        return Outcome("Nothing was saved.")
    yield from steps
    return Outcome(f"Wrote {path}")

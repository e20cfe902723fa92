"""The Calibrate 3-D widget."""

from functools import partial
from pathlib import Path
from typing import Any

from magicgui.widgets import FileEdit
from napari.layers import Image

from .._steps import Steps
from ..api.calibration import BeadCalibration, calibrated, draw_checks
from ..plugin.point_layers import CALIBRATION, psf_layer
from . import fields
from .panel import Outcome, Panel
from .plots import Plot
from .sources import Source

_PLOT_HEIGHT = 170


class CalibratePanel(Panel):
    """Pick a stack of beads and press Run. The PSF's layer is then a choice in Locate molecules."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.layer = fields.layers(self.viewer, "Beads", Image, "A z-stack of beads")
        self.selected = fields.switch("And the selected layers", tooltip="For several stacks")
        self.z_step = fields.OptionalNumber("Step (nm)", "the layer's", "Between planes")
        self.pixel = fields.OptionalNumber("Pixel (nm)", "the layer's", "In the specimen")
        self.target = FileEdit(label="Save as", mode="w", filter="Calibration (*.json)")
        self.replace_file, self.plot = fields.switch("Replace the file"), Plot()
        inputs = (
            self.layer,
            self.selected,
            self.z_step,
            self.pixel,
            self.target,
            self.replace_file,
        )
        self.arrange([fields.group(*inputs)], below=[self.plot])
        self.follow(self.layer, [self.plot], lambda e: e.ndim > 2 and CALIBRATION not in e.metadata)
        self.named = {"z_step": self.z_step, "pixel_size": self.pixel}

    def work(self) -> Steps[Outcome]:
        first, path = self.layer.value, self.target.value
        others = [each for each in self.viewer.layers.selection if each in self.layer.choices]
        layers = dict.fromkeys([first, *others * self.selected.value])
        sources = [Source.of(each, "a stack of beads") for each in layers]
        if path.is_file() and not self.replace_file.value:
            raise ValueError(f"{path} exists; tick Replace the file, or choose another name.")
        stacks = [each.record(None) for each in sources]
        return self._calibrate(
            calibrated(stacks, self.z_step.number, self.pixel.number), sources[0], path
        )

    def _calibrate(
        self, steps: Steps[BeadCalibration], beads: Source, path: Path
    ) -> Steps[Outcome]:
        calibration = yield from steps
        if saved := path != Path():
            calibration.save(path)
        layer = psf_layer(calibration.psf, f"{beads.name} PSF", beads.place)
        layer[1]["metadata"] = {CALIBRATION: calibration}
        message = str(calibration) + (f"\nWrote {path}" if saved else "")
        return Outcome(message, [layer], partial(self._draw, calibration))

    def _draw(self, calibration: BeadCalibration, _: Any) -> None:
        self.viewer.reset_view()
        with self.plot.drawing(2, row_height=_PLOT_HEIGHT) as panels:
            draw_checks(calibration, panels)

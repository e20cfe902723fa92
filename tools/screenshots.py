"""Take the manual's pictures from the sample data: it needs a display of 1400 × 1200."""

import tempfile
import time
from pathlib import Path
from typing import Any

import napari
import numpy as np
from PIL import Image
from qtpy.QtWidgets import QApplication

from napari_subpixel.cli.main import main

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def opened(sample: str, *widgets: str) -> tuple[Any, ...]:
    """Return a viewer that shows a sample, and the widgets."""
    viewer = napari.Viewer()
    viewer.window.resize(1280, 860)
    viewer.open_sample("napari-subpixel", sample)
    return viewer, *(viewer.window.add_plugin_dock_widget("napari-subpixel", w)[1] for w in widgets)


def settle(*panels: Any) -> None:
    """Let the runs end, and the window catch up."""
    end = time.monotonic() + 1.5
    while time.monotonic() < end or any(panel.run for panel in panels):
        QApplication.processEvents()
        time.sleep(0.01)


def press(panel: Any, button: Any = None) -> None:
    """Click a button, by default Run, and wait."""
    (panel.run_button if button is None else button).native.click()
    settle(panel)


def save(viewer: Any, name: str) -> None:
    """Save the whole window, and close it."""
    settle()
    picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False))
    picture.convert("RGB").save(IMAGES / name, optimize=True)
    viewer.close()


viewer, resolve = opened("nuclei", "Super-resolve")
resolve.factor.value = 4
viewer.scene.camera.center, viewer.scene.camera.zoom = (17.5, 25.5), 30
settle()
press(resolve)
resolve.curtain.button.native.click()
save(viewer, "microscopy.png")

viewer, resolve = opened("burst", "Super-resolve")
resolve.factor.value, resolve.frames.value = 4, "one"
press(resolve)
viewer.dims.set_current_step(0, viewer.layers[-1].metadata["subpixel"]["settings"]["reference"])
viewer.reset_view()
save(viewer, "frames.png")

viewer, segment = opened("landscape", "Segment")
press(segment)
save(viewer, "land-cover.png")

viewer, locate, analyse = opened("molecules", "Locate molecules", "Analyse molecules")
press(locate)
analyse.step.value = "Filter"
analyse.limits["uncertainty"][1].value = "0.25"
locate.native.setFixedHeight(500)
viewer.window.resize(1280, 1150)
settle()
viewer.reset_view()
save(viewer, "molecules.png")

viewer, calibrate, locate = opened("molecules_in_depth", "Calibrate 3-D", "Locate molecules")
calibrate.layer.value, locate.layer.value = viewer.layers
press(calibrate)
locate.calibration.value = viewer.layers[-1]
press(locate)
locate.stages.show("Rendering")
viewer.window.resize(1280, 1120)
locate.native.setFixedHeight(510)
corners = next(each for each in viewer.layers if "by depth" in each.name).extent.world[:, -2:]
viewer.scene.camera.center, viewer.scene.camera.zoom = corners.mean(0), 560 / np.ptp(corners[:, 1])
save(viewer, "molecules-3d.png")

with tempfile.TemporaryDirectory() as folder:
    main(["demo", "--out", folder])
    Image.open(Path(folder, "before-after.png")).convert("RGB").save(
        IMAGES / "demo.png", optimize=True
    )

"""The demo in napari: a real micrograph is sharpened at once, and a movie waits."""

from typing import Any

import napari
from qtpy.QtCore import QTimer

from ..plugin import sample_hooks
from .localize import LocalizePanel
from .resolve import ResolvePanel


def build(viewer: Any) -> ResolvePanel:
    """Fill a viewer with the samples and the two main widgets, and start the first."""
    for (data, options, _), extra in (
        (sample_hooks.molecules()[0], {"scale": (1, 1.04, 1.04), "translate": (0, 0.39, 70)}),
        (sample_hooks.nuclei()[0], {}),
    ):
        viewer.add_image(data, **options | extra)
    resolve, locate = ResolvePanel(viewer), LocalizePanel(viewer)
    locate.layer.value, locate.pixel.number = viewer.layers[0], 100
    viewer.window.add_dock_widget(resolve, name="Super-resolve")
    viewer.window.add_dock_widget(locate, name="Locate molecules")
    # The canvas has its final size only once the docks are laid out.
    QTimer.singleShot(100, viewer.reset_view)
    resolve.start(resolve.work)
    return resolve


def show() -> None:
    """Open napari until the user closes it."""
    build(napari.Viewer(title="napari-subpixel demo"))
    napari.run()

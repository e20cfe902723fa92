"""Keep the units of all layers of one kind, and put those that count in pixels on a scale.

napari ignores all units, and says so, unless every layer's are of one kind.
"""

from typing import Any

import numpy as np

from ..io.units import unit_named
from .image_layers import MADE, LayerData

#: The key of the pixel size in nm that a layer was given here.
_GIVEN = "subpixel_given_pixel"


def give_pixel_size(viewer: Any, nanometres: float) -> None:
    """Scale all layers in pixels alike, so that they stay on top of each other."""
    # A size that was given before is corrected, also in the layers that were made since.
    earlier = next(
        (each.metadata[_GIVEN] for each in viewer.layers if _GIVEN in each.metadata), None
    )
    changed = False
    for layer in viewer.layers:
        is_in_pixels = unit_named(layer.units[-1]) is None
        is_ours = _GIVEN in layer.metadata or (MADE in layer.metadata and not layer.source.path)
        if not is_in_pixels and not (is_ours and earlier not in (None, nanometres)):
            continue
        zoom = nanometres / (earlier if earlier and not is_in_pixels else 1000)
        zooms = np.r_[np.ones(layer.ndim - 2), zoom, zoom]
        affine = layer.affine.affine_matrix.copy()
        affine[:-1, -1] *= zooms
        layer.scale, layer.translate = layer.scale * zooms, layer.translate * zooms
        layer.affine, layer.units = affine, (*layer.units[:-2], "micrometer", "micrometer")
        layer.metadata[_GIVEN], changed = nanometres, True
    if changed:
        viewer.canvas.overlays.scale_bar.visible = True
        viewer.reset_view()


def beside_the_movie(viewer: Any, layers: list[LayerData]) -> None:
    """Make tables' layers, which are about to be added, agree in their units with the rest."""
    for _, options, kind in layers:
        if kind != "points":
            continue
        table = options["metadata"][MADE]
        if table.get("pixel_size") and not table.get("stand_in"):
            give_pixel_size(viewer, table["pixel_size"])
        movie = next((each for each in viewer.layers if each.ndim == len(options["scale"])), None)
        if movie is not None and options["axis_labels"][0] == "t":
            options["scale"] = np.r_[movie.scale[0], options["scale"][1:]]
            options["units"] = (movie.units[0], *options["units"][1:])


def has_frames(viewer: Any) -> bool:
    """Tell whether some layer counts frames along the axis that a cloud's z would take."""
    units = [layer.units[-3] for layer in viewer.layers if layer.ndim > 2]
    return any(not (1 * unit).is_compatible_with("meter") for unit in units)


def lend_units_to_channels(layers: list[LayerData]) -> None:
    """Give an axis of channels, which has no unit, that of the axis whose slider it shares."""
    every = [options for _, options, _ in layers]
    for options in (each for each in every if "c" in each["axis_labels"]):
        axis = options["axis_labels"].index("c") - len(options["units"])
        units = [each["units"][axis] for each in every if len(each["units"]) >= -axis]
        options["units"][axis] = next((unit for unit in units if unit != "pixel"), "pixel")

"""A table's picture as an image record."""

import pandas as pd

from ..io.images.record import Axis, Image, in_order
from ..tables.table import movie_shape
from ..tables.views import View


def as_rendering(table: pd.DataFrame, view: View, pixel_size: float, bin_size: float) -> Image:
    """Return the record of a table's picture, which lies on a movie whose origin is zero."""
    bins = (bin_size / 1000, (bin_size - pixel_size) / 2000)
    steps = {"z": (view.z_step / 1000, view.z_origin / 1000), "y": bins, "x": bins}
    # A picture's rows are y, whatever they show.
    names = view.axes.replace("zx", "yx")
    axes = [
        Axis(name) if name == "c" else Axis(name, *steps[shown], unit="micrometer")
        for name, shown in zip(names, view.axes, strict=True)
    ]
    provenance = {"steps": table.attrs.get("steps", []), "movie_shape": movie_shape(table)}
    return in_order(
        view.picture, axes, name="rendering", rgb=names.endswith("c"), provenance=provenance
    )

"""The reader and the writer of tables that napari.yaml names."""

import math
from pathlib import Path
from typing import Any

import pandas as pd

from .._steps import Steps, finish
from ..io.images.reading import stem
from ..io.tables.files import companion, is_table, read_table, write_table
from ..io.tables.thunderstorm import UnknownPixelSizeError
from ..tables.table import movie_shape
from .calibrating import beside_the_movie, has_frames
from .hooks import Paths, Reader, current_viewer, reported, with_scale_bar
from .image_layers import LayerData
from .placement import Placement
from .point_layers import STAND_IN_PIXEL, columns_of, from_points, imported, pictures, usual_factor

#: Molecules that were spread evenly would lie at most so many bins apart in a first rendering.
_BINS_BETWEEN = 24


def _listed(path: Paths) -> list[Path]:
    return [Path(each) for each in (path if isinstance(path, list) else [path])]


def table_reader(path: Paths) -> Reader | None:
    """Offer to read tables of localisations, and leave other CSV files to napari."""
    return _read_tables if all(map(is_table, _listed(path))) else None


def _read_tables(path: Paths) -> list[LayerData]:
    viewer = current_viewer()
    by_frame = bool(viewer) and has_frames(viewer)
    opened = [finish(table_layers(each, by_frame=by_frame)) for each in _listed(path)]
    layers = [layer for each in opened for layer in each]
    if viewer:
        beside_the_movie(viewer, layers)
    return with_scale_bar(layers)


def table_layers(
    path: Path, pixel_size: float | None = None, units: str | None = None, by_frame: bool = False
) -> Steps[list[LayerData]]:
    """Open a table as its rendering and its points, which show one frame at a time.

    One in nm can be shown with no pixel size, which is asked for when it is needed.
    One with depths is a cloud of all frames, unless it is to lie on a movie `by_frame`.
    """
    try:
        table = read_table(path, pixel_size, units)
    except UnknownPixelSizeError:
        table = read_table(path, STAND_IN_PIXEL, units)
        table.attrs["stand_in"] = True
    points = imported(table, stem(path), by_frame)
    where = Placement.of(points[1]), columns_of(points[1])
    if not len(table):
        return [points]
    return [*(yield from pictures(table, stem(path), *where, _first_factor(table))), points]


def _first_factor(table: pd.DataFrame) -> int:
    """Return a magnification at which even a few molecules show when the whole field does."""
    side = _BINS_BETWEEN * math.sqrt(len(table))
    return min(usual_factor(table), math.ceil(side / max(movie_shape(table)[1:])))


@reported()
def write_points(path: str, data: Any, options: dict[str, Any]) -> list[str]:
    """Save a points layer as a table of localisations."""
    table = from_points(data, options)
    if table.attrs.get("stand_in"):
        raise ValueError(
            "The camera's pixel size is unknown; export from Analyse molecules, which asks."
        )
    finish(write_table(table, Path(path)))
    return [path, str(companion(Path(path)))]

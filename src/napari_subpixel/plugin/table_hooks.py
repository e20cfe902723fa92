"""The reader and the writer of tables that napari.yaml names."""

from pathlib import Path
from typing import Any

from .._steps import Steps, finish
from ..io.images.reading import stem
from ..io.tables.files import companion, is_table, read_table, write_table
from ..io.tables.thunderstorm import UnknownPixelSizeError
from .calibrating import beside_the_movie
from .hooks import Paths, Reader, current_viewer, reported, with_scale_bar
from .image_layers import LayerData
from .placement import Placement
from .point_layers import STAND_IN_PIXEL, columns_of, from_points, imported, pictures, usual_factor


def _listed(path: Paths) -> list[Path]:
    return [Path(each) for each in (path if isinstance(path, list) else [path])]


def table_reader(path: Paths) -> Reader | None:
    """Offer to read tables of localisations, and leave other CSV files to napari."""
    return _read_tables if all(map(is_table, _listed(path))) else None


def _read_tables(path: Paths) -> list[LayerData]:
    layers = [layer for each in _listed(path) for layer in finish(table_layers(each))]
    if viewer := current_viewer():
        beside_the_movie(viewer, layers)
    return with_scale_bar(layers)


def table_layers(
    path: Path, pixel_size: float | None = None, units: str | None = None
) -> Steps[list[LayerData]]:
    """Open a table as its rendering and its points, which show one frame at a time.

    One in nm can be shown with no pixel size, which is asked for when it is needed.
    """
    try:
        table = read_table(path, pixel_size, units)
    except UnknownPixelSizeError:
        table = read_table(path, STAND_IN_PIXEL, units)
        table.attrs["stand_in"] = True
    points = imported(table, stem(path))
    where = Placement.of(points[1]), columns_of(points[1])
    if not len(table):
        return [points]
    return [*(yield from pictures(table, stem(path), *where, usual_factor(table))), points]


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

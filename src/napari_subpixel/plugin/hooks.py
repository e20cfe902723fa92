"""The readers, writers and samples that napari.yaml names."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import samples
from .._steps import finish
from ..chunks.arrays import mapped
from ..io.images.maps.products import with_overviews
from ..io.images.reading import as_one_scene, can_read, open_files, open_images, stem
from ..io.images.writing import Destination, with_type
from ..io.remote import Place, located
from ..io.tables.files import companion, is_table, read_table, write_table
from ..io.tables.thunderstorm import UnknownPixelSizeError
from .channels import as_channels, to_layers
from .image_layers import LayerData, from_layer, to_layer
from .point_layers import STAND_IN_PIXEL, from_points, imported

#: The key of the files that a lazy layer goes on reading.
_READ_FROM = "subpixel_read_from"
Paths = str | list[str]
Reader = Callable[[Paths], list[LayerData]]


def _listed(path: Paths) -> list[Path]:
    return [Path(each) for each in (path if isinstance(path, list) else [path])]


def _places(path: Paths) -> list[Place]:
    return [located(each) for each in (path if isinstance(path, list) else [path])]


def image_reader(path: Paths) -> Reader | None:
    """Offer to read local images, and GeoTIFFs and zarr stores on the web."""
    try:
        return _read_images if all(map(can_read, _places(path))) else None
    except ValueError:
        return None


def _read_images(path: Paths) -> list[LayerData]:
    places = _places(path)
    files = [each for each in places if isinstance(each, Path)]
    images = open_images(places[0]) if len(places) == 1 else open_files(places)
    images = as_one_scene(images, stem(places[0]))
    layers = [layer for image in images for layer in to_layers(with_overviews(image))]
    for data, options, _ in layers:
        if not isinstance(data, np.ndarray):
            options["metadata"][_READ_FROM] = [str(each.resolve()) for each in files]
    return _with_scale_bar(layers)


def _with_scale_bar(layers: list[LayerData]) -> list[LayerData]:
    """A layer cannot ask for a scale bar, so the viewer that is reading it is told."""
    napari = sys.modules.get("napari")
    viewer = napari and napari.current_viewer()
    if viewer and any(options["units"][-1] != "pixel" for _, options, _ in layers):
        viewer.canvas.overlays.scale_bar.visible = True
    return layers


def table_reader(path: Paths) -> Reader | None:
    """Offer to read tables of localisations, and leave other CSV files to napari."""
    return _read_tables if all(map(is_table, _listed(path))) else None


def _read_tables(path: Paths) -> list[LayerData]:
    return [table_layer(each) for each in _listed(path)]


def table_layer(path: Path, pixel_size: float | None = None, units: str | None = None) -> LayerData:
    """Open a table. One in nm can be shown with no pixel size, which is asked for when needed."""
    try:
        table = read_table(path, pixel_size, units)
    except UnknownPixelSizeError:
        table = read_table(path, STAND_IN_PIXEL, units)
        table.attrs["stand_in"] = True
    return imported(table, stem(path))


@contextmanager
def _reported() -> Iterator[None]:
    """napari takes a writer's ValueError to mean that there is no writer, and hides the reason."""
    try:
        yield
    except ValueError as error:
        raise OSError(str(error)) from error


def _write(path: str, layers: list[LayerData]) -> list[str]:
    images, options = [from_layer(*layer) for layer in layers], layers[0][1]
    image = images[0] if len(images) == 1 else as_channels(images)
    read = [Path(p) for _, each, _ in layers for p in each["metadata"].get(_READ_FROM, ())]
    if Path(path).suffix.lower() in (".png", ".jpg", ".jpeg") and image.data.dtype.kind == "f":
        # An RGB result is float, but in its source's units.
        eight_bit = image.rgb and options["contrast_limits"][1] == 255
        image = with_type(image, "u1") if eight_bit else image
    elif image.data.dtype.kind == "b" or (image.data.dtype.kind == "f" and image.geo):
        image = with_type(image, image.data.dtype)
    elif image.labels and image.data.dtype.itemsize > 4:
        image = replace(image, data=mapped(image.data, _narrowed, "i4"))
    # napari has already asked whether to replace the file, which the layer may still read.
    finish(Destination(Path(path), True, read).save(image))
    return [path]


def _narrowed(labels: np.ndarray) -> np.ndarray:
    """Few formats and readers take 64-bit labels."""
    narrow = labels.astype("i4")
    if (narrow != labels).any():
        raise ValueError("Some labels are over 2,147,483,647; renumber them before saving.")
    return narrow


@_reported()
def write_image(path: str, data: Any, options: dict[str, Any]) -> list[str]:
    """Save an image layer."""
    return _write(path, [(data, options, "image")])


@_reported()
def write_channels(path: str, layers: list[LayerData]) -> list[str]:
    """Save image layers as the channels of one image."""
    return _write(path, layers)


@_reported()
def write_labels(path: str, data: Any, options: dict[str, Any]) -> list[str]:
    """Save a labels layer."""
    return _write(path, [(data, options, "labels")])


@_reported()
def write_points(path: str, data: Any, options: dict[str, Any]) -> list[str]:
    """Save a points layer as a table of localisations."""
    table = from_points(data, options)
    if table.attrs.get("stand_in"):
        raise ValueError(
            "The camera's pixel size is unknown; export from Analyse molecules, which asks."
        )
    finish(write_table(table, Path(path)))
    return [path, str(companion(Path(path)))]


def nuclei() -> list[LayerData]:
    """Open the real fluorescence image."""
    return _with_scale_bar([to_layer(samples.nuclei())])


def tissue() -> list[LayerData]:
    """Open the real micrograph."""
    return [to_layer(samples.tissue())]


def code() -> list[LayerData]:
    """Open the simulated code."""
    return [to_layer(samples.code())]


def landscape() -> list[LayerData]:
    """Open the simulated multispectral scene."""
    return _with_scale_bar(to_layers(samples.landscape()))


def burst() -> list[LayerData]:
    """Open the simulated burst."""
    return [to_layer(samples.burst())]


def molecules() -> list[LayerData]:
    """Open the simulated movie."""
    return _with_scale_bar([to_layer(samples.molecules())])


def molecules_in_depth() -> list[LayerData]:
    """Open the simulated beads and their movie."""
    return [to_layer(each) for each in samples.molecules_in_depth()]

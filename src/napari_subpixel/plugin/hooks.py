"""The readers and writers of images that napari.yaml names.

napari imports this while its window waits, so tables and samples have files of their own.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._steps import Steps, finish
from ..chunks.arrays import mapped
from ..io.images.maps.products import with_overviews
from ..io.images.reading import as_one_scene, can_read, open_files, open_images, stem
from ..io.images.record import Image
from ..io.images.writing import PICTURES, Destination, with_type
from ..io.remote import Place, located
from .calibrating import lend_units_to_channels
from .channels import as_channels, to_layers
from .image_layers import COMPOSITE, PRODUCT, LayerData, from_layer

#: The key of the files that a lazy layer goes on reading.
_READ_FROM = "subpixel_read_from"
Paths = str | list[str]
Reader = Callable[[Paths], list[LayerData]]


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
    lend_units_to_channels(layers)
    return with_scale_bar(layers)


def current_viewer() -> Any:
    """Return the viewer that is reading a file, if there is one."""
    napari = sys.modules.get("napari")
    return napari and napari.current_viewer()


def with_scale_bar(layers: list[LayerData]) -> list[LayerData]:
    """A layer cannot ask for a scale bar, so the viewer that is reading it is told."""
    viewer = current_viewer()
    if viewer and any(options["units"][-1] != "pixel" for _, options, _ in layers):
        viewer.canvas.overlays.scale_bar.visible = True
    return layers


@contextmanager
def reported() -> Iterator[None]:
    """napari takes a writer's ValueError to mean that there is no writer, and hides the reason."""
    try:
        yield
    except ValueError as error:
        raise OSError(str(error)) from error


def _record(layer: LayerData, as_picture: bool) -> Image:
    """A composite stands for its bands, unless a picture is asked for."""
    metadata = layer[1]["metadata"]
    bands = metadata.get(COMPOSITE) or metadata.get(PRODUCT)
    if bands is None or as_picture or not layer[1].get("rgb"):
        return from_layer(*layer)
    return bands


def _write(path: str, layers: list[LayerData]) -> list[str]:
    finish(saving(Path(path), layers))
    return [path]


def saving(path: Path, layers: list[LayerData]) -> Steps[None]:
    """Write layers as the channels of one image. The user has agreed to replace any file."""
    is_picture, options = path.suffix.lower() in PICTURES, layers[0][1]
    images = [_record(layer, is_picture) for layer in layers]
    image = images[0] if len(images) == 1 else as_channels(images)
    read = [Path(p) for _, each, _ in layers for p in each["metadata"].get(_READ_FROM, ())]
    if is_picture and image.data.dtype.kind == "f":
        # An RGB result is float, but in its source's units.
        eight_bit = image.rgb and options["contrast_limits"][1] == 255
        image = with_type(image, "u1") if eight_bit else image
    elif image.data.dtype.kind == "b" or (image.data.dtype.kind == "f" and image.geo):
        image = with_type(image, image.data.dtype)
    elif image.labels and image.data.dtype.itemsize > 4:
        image = replace(image, data=mapped(image.data, _narrowed, "i4"))
    return Destination(path, True, read).save(image)


def _narrowed(labels: np.ndarray) -> np.ndarray:
    """Few formats and readers take 64-bit labels."""
    narrow = labels.astype("i4")
    if (narrow != labels).any():
        raise ValueError("Some labels are over 2,147,483,647; renumber them before saving.")
    return narrow


@reported()
def write_image(path: str, data: Any, options: dict[str, Any]) -> list[str]:
    """Save an image layer."""
    return _write(path, [(data, options, "image")])


@reported()
def write_channels(path: str, layers: list[LayerData]) -> list[str]:
    """Save image layers as the channels of one image."""
    return _write(path, layers)


@reported()
def write_labels(path: str, data: Any, options: dict[str, Any]) -> list[str]:
    """Save a labels layer."""
    return _write(path, [(data, options, "labels")])

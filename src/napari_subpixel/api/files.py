"""Open and save images, with their axes, units, optics and place on a map."""

import os
from pathlib import Path
from typing import Any

from .. import _checks
from .._steps import finish
from ..io.images.reading import one_of, open_images
from ..io.images.writing import Destination, with_type
from .labelled import from_labelled, is_labelled, to_labelled


def open_image(path: str | os.PathLike[str], *, series: int | None = None) -> Any:
    """Return a file, a store, a folder or a satellite product as a lazy xarray.DataArray.

    Its dims are among t, c, z, y and x. Coordinates are pixel centres, in µm or in a map's CRS,
    and the channels' names. `attrs` hold what else is known, such as `numerical_aperture`,
    `wavelength` and `nodata`. A product's coarse bands are repeated onto its finest grid.

    Parameters
    ----------
    series : int, optional
        Which image, from 0, of a file that holds several.
    """
    series = None if series is None else _checks.whole("series", series)
    images = one_of(open_images(Path(path)), Path(path), series)
    if len(images) > 1:
        listed = ", ".join(f"{n}: {each.name}" for n, each in enumerate(images[:8]))
        raise ValueError(f"{path} holds {len(images)} images ({listed}); choose one with series.")
    array = to_labelled(images[0])
    array.encoding["source"] = os.path.abspath(path)
    return array


def save_image(image: Any, path: str | os.PathLike[str]) -> None:
    """Write a DataArray, or an array whose last axes are y and x, replacing any file of that name.

    The ending picks the format: ".tif" is a GeoTIFF for a map and else an OME-TIFF; ".zarr" is
    OME-Zarr. The file that the image is still being read from is refused.
    """
    if not is_labelled(image):
        import xarray

        image = xarray.DataArray(_checks.pixels("image", image))
    record, source = from_labelled(image), image.encoding.get("source")
    if record.data.dtype.kind == "b" or (record.data.dtype.kind == "f" and record.geo):
        record = with_type(record, record.data.dtype)
    finish(Destination(Path(path), True, [Path(source)] if source else []).save(record))

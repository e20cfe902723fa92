"""Open and save images, with their axes, units, optics and place on a map."""

import os
import warnings
from pathlib import Path
from typing import Any

from .. import _checks
from .._steps import finish
from ..io.images.maps.clouds import without_clouds
from ..io.images.reading import as_one_scene, one_of, open_images, stem
from ..io.images.writing import Destination, with_type
from ..io.remote import Url, located
from .labelled.datasets import is_dataset, stacked_bands
from .labelled.dims import is_labelled
from .labelled.notes import current_notes
from .labelled.records import from_labelled, to_labelled

#: dask reads whole chunks, so those that come over a network are small.
_FETCHED_SIDE = 512


def open_image(
    path: str | os.PathLike[str], *, series: int | None = None, mask_clouds: bool = False
) -> Any:
    """Return a file, a store, a folder or a satellite product as a lazy xarray.DataArray.

    Its dims are among t, c, z, y and x. Coordinates are pixel centres, in µm or in a map's CRS,
    and the channels' names. `attrs` hold what else is known, such as `numerical_aperture`,
    `wavelength` and `nodata`. A product's coarse bands are repeated onto its finest grid.
    A GeoTIFF or a .zarr store may be given by its http(s) address, and is then read in parts.

    Parameters
    ----------
    series : int, optional
        Which image, from 0, of a file that holds several.
    mask_clouds : bool
        Mark as missing what the scene's SCL, QA_PIXEL, Fmask or QA60 calls cloud or its shadow.
    """
    series = None if series is None else _checks.whole("series", series)
    place = located(path)
    images = as_one_scene(one_of(open_images(place), place, series), stem(place))
    if len(images) > 1:
        listed = ", ".join(f"{n}: {each.name}" for n, each in enumerate(images[:8]))
        raise ValueError(f"{place} holds {len(images)} images ({listed}); choose one with series.")
    is_masked = _checks.flag("mask_clouds", mask_clouds)
    image = without_clouds(images[0]) if is_masked else images[0]
    if isinstance(place, Url):
        return to_labelled(image, _FETCHED_SIDE)
    array = to_labelled(image)
    array.encoding["source"] = os.path.abspath(place)
    return array


def save_image(image: Any, path: str | os.PathLike[str]) -> None:
    """Write a DataArray, a Dataset of bands, or an array whose last axes are y and x.

    The ending picks the format: ".tif" is a GeoTIFF for a map and else an OME-TIFF; ".zarr" is
    OME-Zarr. Any file of that name is replaced, unless the image is still being read from it.
    A band's scale and offset are written only for values that were not computed from it.
    """
    if is_dataset(image):
        image = stacked_bands(image)
    if not is_labelled(image):
        import xarray

        image = xarray.DataArray(_checks.pixels("image", image))
    record, source = from_labelled(image), image.encoding.get("source")
    if current_notes(image).get("lost_scaling"):
        warnings.warn(
            "The values were computed from bands with a scale or an offset, which may no longer "
            "hold and was not written. If one does, set the attrs scale_factor and add_offset.",
            stacklevel=2,
        )
    if record.data.dtype.kind == "b" or (record.data.dtype.kind == "f" and record.geo):
        record = with_type(record, record.data.dtype)
    finish(Destination(Path(path), True, [Path(source)] if source else []).save(record))

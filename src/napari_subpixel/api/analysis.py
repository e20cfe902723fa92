"""Segment an image, and compare one with a reference."""

from dataclasses import replace
from typing import Any

from .. import _checks
from .._steps import finish
from ..jobs.segment import comparison, flattening, segmentation
from ..segmentation.settings import SegmentSettings
from .images import calibrated_job
from .labelled.results import keeps_labels


@keeps_labels
def segment(
    image: Any,
    method: str = "threshold",
    *,
    factor: int | None = None,
    n_classes: int = 5,
    min_size: int = 16,
    dark_objects: bool = False,
    channel_axis: int | None = None,
    nodata: float | None = None,
    seed: int = 0,
) -> Any:
    """Return labels for each plane. 0 is background, or a missing pixel.

    Parameters
    ----------
    image : array
        It may be a result of `super_resolve` with prior "l0". numpy gives numpy, and dask or
        zarr a lazy dask array.
    method : str
        "threshold": 1 above Otsu's threshold. "cells": a label for each object, with touching
        ones divided. "kmeans": classes from 1, darkest first, over all channels. "regions": a
        label for each flat region of an ℓ0 result.
    factor : int, optional
        First super-resolve by this factor, with coupled channels and the prior "l0", or
        "weighted_tv" for cells.
    n_classes, seed : int
        For "kmeans". The same seed gives the same classes.
    min_size : int
        For "cells": the fewest pixels in an object.
    dark_objects : bool
        For "threshold" and "cells", which use the channels' mean: objects are darker than
        their background.
    channel_axis : int, optional
        The labels do not have this axis.
    nodata : float, optional
        A value that marks missing pixels.

    Examples
    --------
    >>> from skimage import data
    >>> int(segment(data.coins()[100:240], "cells", min_size=200).max())
    12
    """
    settings = SegmentSettings(
        method, n_classes, min_size, dark_objects, channel_axis, nodata, seed
    )
    image, job = _checks.pixels("image", image), None
    if factor is not None:
        job = calibrated_job(image, flattening(factor, settings))
        image, settings = job.tiled().like(image), replace(settings, nodata=None)
    return finish(segmentation(image, settings, job)).like(image)


def compare(
    image: Any,
    reference: Any,
    *,
    coarse: Any = None,
    channel_axis: int | None = None,
    data_range: float | None = None,
    labels: bool = False,
) -> dict[str, float]:
    """Score an image against the truth, leaving out missing pixels.

    Parameters
    ----------
    coarse : array, optional
        The input that the image was made from.
    data_range : float, optional
        The peak in PSNR and SSIM. By default the reference's range.
    labels : bool
        Both arrays are labels, so only their foregrounds are compared.

    Returns
    -------
    dict
        "psnr" in dB; "ssim"; "jaccard", the overlap of the pixels above each array's Otsu
        threshold; and with `coarse`, "gain_over_bicubic" in dB.

    Examples
    --------
    >>> from skimage import data
    >>> from napari_subpixel import simulate_acquisition, super_resolve
    >>> coarse = simulate_acquisition(data.coins(), 2, noise_sigma=2)
    >>> compare(super_resolve(coarse, 2), data.coins(), coarse=coarse)["gain_over_bicubic"] > 1
    True
    """
    labels = _checks.flag("labels", labels)
    return finish(comparison(image, reference, coarse, channel_axis, data_range, labels))

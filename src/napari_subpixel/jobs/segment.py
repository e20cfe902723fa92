"""Segmentation of a whole stack, and its comparison with a reference."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._steps import Steps
from ..chunks.arrays import read, whole
from ..chunks.sampling import sample_windows
from ..chunks.tiled import Tiled
from ..chunks.tiling import Tiling, layout_of
from ..detector.missing import filled, with_nan
from ..optics.interpolation import bicubic
from ..restoration.settings import ResolveSettings
from ..segmentation import scores
from ..segmentation.labelling import Labeller
from ..segmentation.settings import SegmentSettings
from .resolve import ResolveJob

#: Bytes for each pixel of a plane that is labelled whole, on two threads.
_WORKING_BYTES = 200


def flattening(factor: int, settings: SegmentSettings, **blur: Any) -> ResolveSettings:
    """Return the settings of the solve that comes before a segmentation.

    ℓ0 closes the faint gaps between touching cells, so those get weighted TV.
    """
    prior = "weighted_tv" if settings.method == "cells" else "l0"
    axis, coupled = settings.channel_axis, settings.channel_axis is not None
    return ResolveSettings(
        factor, prior, channel_axis=axis, couple_channels=coupled, nodata=settings.nodata, **blur
    )


def segmentation(
    image: Any, settings: SegmentSettings, job: ResolveJob | None = None
) -> Steps[Tiled]:
    """Fit on a sample, and plan the labels. Objects can be of any size, so need whole planes.

    If a `job` made the image, the threshold is that of its input, of which a sample covers more.
    """
    image = _checks.pixels("image", image)
    layout = layout_of("image", image, settings.channel_axis)
    objects = settings.method in ("cells", "regions")
    side = max(layout.plane_shape) if objects else max(2048 // math.isqrt(layout.channels), 128)
    if objects:
        size = math.prod(layout.plane_shape) * (_WORKING_BYTES + 32 * layout.channels)
        remedy = "crop the image, or use threshold or kmeans, which work tile by tile"
        _checks.fits_in_memory(f"method {settings.method!r} on this image", size, remedy)
    sampled = image, layout, range(layout.channels), settings.nodata
    if job:
        settings = replace(settings, magnified=job.settings.factor)
    if job and settings.method != "kmeans":
        sampled = job.image, job.layout, range(layout.channels), job.settings.nodata
    windows = yield from sample_windows(*sampled)
    work = partial(_label, Labeller.fitted(windows, layout.channels, settings))
    dtype = np.dtype("u4" if objects else "u1")
    order = tuple(axis for axis in range(len(layout.shape)) if axis != layout.channel_axis)
    return Tiled(Tiling.around(layout, side, together=True), [(image, 1)], [work], 1, dtype, order)


def _label(labeller: Labeller, planes: np.ndarray) -> Steps[np.ndarray]:
    return labeller(with_nan(planes, labeller.settings.nodata))


def comparison(
    image: Any,
    reference: Any,
    coarse: Any,
    channel_axis: int | None,
    data_range: float | None,
    labels: bool,
) -> Steps[dict[str, float]]:
    """Score an image. The reference may be larger by what `simulate_acquisition` drops."""
    image, reference = _checks.pixels("image", image), _checks.pixels("reference", reference)
    layout = layout_of("image", image, channel_axis)
    spare = [r - n for r, n in zip(reference.shape, image.shape, strict=False)]
    if len(reference.shape) != len(image.shape) or not all(
        0 <= more < allowed for more, allowed in zip(spare, layout.zooms(8), strict=True)
    ):
        raise ValueError(
            f"reference has shape {reference.shape}; it needs the image's, {image.shape}."
        )
    _checks.fits_in_memory("Comparing", 80 * math.prod(layout.shape), "compare a part of the image")
    ours, theirs = (
        with_nan(layout.to_planes(read(a, whole(layout.shape)))) for a in (image, reference)
    )
    valid = np.isfinite(ours) & np.isfinite(theirs)
    if not valid.any():
        raise ValueError("image and reference have no valid pixel in common.")
    yield 0.2
    found = {"jaccard": scores.jaccard(ours, theirs, valid, labels)}
    if labels:
        return found
    span = _checks.positive(
        "data_range", np.ptp(theirs[valid]) or 1 if data_range is None else data_range
    )
    found = {
        name: getattr(scores, name)(ours, theirs, valid, span) for name in ("psnr", "ssim")
    } | found
    yield 0.8
    if coarse is not None:
        coarse = _checks.pixels("coarse", coarse)
        small = layout_of("coarse", coarse, channel_axis)
        factor = layout.plane_shape[0] // small.plane_shape[0]
        if small.scaled(factor) != layout.shape:
            raise ValueError(
                f"coarse has shape {coarse.shape}, which no factor makes {image.shape}."
            )
        planes = with_nan(small.to_planes(read(coarse, whole(small.shape))))
        baseline = bicubic(np.stack([filled(plane) for plane in planes]), factor)
        found["gain_over_bicubic"] = found["psnr"] - scores.psnr(baseline, theirs, valid, span)
    return found

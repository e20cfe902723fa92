"""The command that fuses several frames or dates into one finer image."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..estimation.settings import SharpenSettings
from ..io.images.maps.placement import within
from ..io.images.maps.products import with_bands
from ..io.images.series import Series, open_frames
from ..io.images.writing import VALUE_ENDINGS, Destination, with_type
from ..io.remote import Place
from ..jobs.fuse import FuseJob
from ..jobs.meaning import as_psf
from .common import result_type, single, watched


def fuse(
    inputs: list[Place],
    out: Path,
    overwrite: bool = False,
    channel_axis: int | None = None,
    series: int | None = None,
    dtype: str | None = None,
    frame_axis: str | None = None,
    reference: int | None = None,
    window: int | None = None,
    mask: Path | None = None,
    counts: Path | None = None,
    bands: str | None = None,
    area: Sequence[float] | None = None,
    **options: Any,
) -> None:
    """Fuse the inputs, which are one stack or an image for each frame."""
    protected = [*inputs, *options.get("psf", ()), *filter(None, [mask])]
    if "psf" in options:
        options["psf"] = [as_psf(single(path)) for path in options["psf"]]
    settings, destination = SharpenSettings(**options), Destination(out, overwrite, protected)
    if counts and counts.resolve() == out.resolve():
        raise ValueError("--counts needs a name of its own.")
    of_counts = counts and Destination(counts, overwrite, protected, VALUE_ENDINGS)
    images = open_frames(inputs, channel_axis, series)
    if bands and images[0].native:
        images = [with_bands(image, bands.split(",")) for image in images]
    frames = Series.of(images, frame_axis)
    if bands and not images[0].native:
        frames = replace(frames, images=[i.with_channels(bands.split(",")) for i in frames.images])
    masks = Series.of([single(mask)]).images[0] if mask else None
    if area:
        frames = replace(frames, images=[within(image, area) for image in frames.images])
        masks = masks and within(masks, area)
    job = FuseJob(frames, settings, reference, window, masks)
    kind = result_type(images[0], out, dtype)
    destination.check(with_type(job.result(), kind))
    watched(job.calibrate(), "aligning")
    print(*job.lines(), sep="\n")
    for text in job.warnings():
        warnings.warn(text, stacklevel=1)
    watched(destination.save(with_type(job.result(), kind)), "fusing")
    print(f"Wrote {out}")
    if of_counts:
        watched(of_counts.save(with_type(job.counts(), np.uint16)), "counting")
        print(f"Wrote {counts}")

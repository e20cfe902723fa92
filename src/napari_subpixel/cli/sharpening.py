"""The command that sharpens images with nothing given."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..estimation.settings import MEASURED, OF_BLUR, SharpenSettings
from ..io.images.maps.clouds import without_clouds
from ..io.images.maps.placement import within
from ..io.images.maps.products import with_bands
from ..io.images.record import Image
from ..io.images.writing import VALUE_ENDINGS, Destination, with_type
from ..io.remote import Place
from ..jobs.meaning import as_psf
from ..jobs.pansharpen import NO_UNCERTAINTY, PansharpenJob
from ..jobs.plan import Request, Subject, plan_sharpening
from ..jobs.sharpen import SharpenJob
from .common import earlier_run, given, paired, result_type, single, watched


def sharpen(
    inputs: list[Place],
    out: Path,
    overwrite: bool = False,
    channel_axis: int | None = None,
    series: int | None = None,
    dtype: str | None = None,
    settings: Path | None = None,
    sharp_bands: Sequence[Place] = (),
    bands: str | None = None,
    area: Sequence[float] | None = None,
    depth: bool | None = None,
    uncertainty: Path | None = None,
    target_pixel_size: float | None = None,
    mask_clouds: bool = False,
    **options: Any,
) -> None:
    """Sharpen each input. All of them are checked before the first is begun."""
    others = options.get("psf", [])
    beads = [single(path) for path in others]
    if beads:
        options["psf"] = [as_psf(each) for each in beads]
    sharp = [replace(single(path), name=path.name) for path in sharp_bands]
    earlier: dict[str, Any] = {}
    if settings:
        earlier = earlier_run(settings, SharpenSettings, "sharpen")
        dtype = dtype or earlier.get("dtype")
        channel_axis = given(channel_axis, earlier.get("file_channel_axis"))
        target_pixel_size = given(target_pixel_size, earlier.get("target_pixel_size"))
        mask_clouds = mask_clouds or earlier.get("mask_clouds", False)
        stored = earlier["settings"]
        if set(options) & set(OF_BLUR):
            # The stored models would overrule what is now said of the blur.
            stored, earlier = {k: v for k, v in stored.items() if k not in OF_BLUR}, {}
        elif stored.get("psf") == MEASURED and earlier.get("model_format") != 1:
            # Each channel's model holds its PSF.
            stored = stored | {"psf": None}
        options = stored | options
    if depth is None and "z_axis" in options:
        depth = options["z_axis"] is not None
    elif depth is not None:
        earlier = {}
    # A measured stack is for depth. The axis itself is each file's.
    if depth is None and beads and beads[0].size("z") > 1:
        depth = True
    options["z_axis"] = 0 if depth else None
    chosen, runs = SharpenSettings(**options), []
    pairs = paired(inputs, out, channel_axis, series, by_grid=False)
    maps: list[Destination | None] = [None] * len(pairs)
    if uncertainty:
        places = paired(inputs, uncertainty, channel_axis, series, by_grid=False)
        protected = [*inputs, *others, *sharp_bands]
        maps = [Destination(path, overwrite, protected, VALUE_ENDINGS) for _, path in places]
        if len(places) != len(pairs) or uncertainty.resolve() == out.resolve():
            raise ValueError("--uncertainty needs a name of its own, with {name} in it if OUT has.")
    for (image, path), map_destination in zip(pairs, maps, strict=True):
        destination = Destination(path, overwrite, [*inputs, *others, *sharp_bands])
        image = replace(image, nodata=given(chosen.nodata, image.nodata))
        image = _part(without_clouds(image) if mask_clouds else image, bands, area)
        own = replace(chosen, channel_axis=image.channel_axis, nodata=image.nodata)
        if depth and "z" not in image.letters:
            raise ValueError(f"{image.name} has no z axis; pass --no-depth.")
        request = Request(
            settings=replace(own, z_axis=image.letters.index("z")) if depth else own,
            sharp=[within(each, area) for each in sharp] if area else sharp,
            planes_only=depth is False,
            factor_stated="factor" in options and not settings,
            target_pixel_size=target_pixel_size,
            earlier=earlier,
            uncertainty=bool(uncertainty),
        )
        plan = plan_sharpening(Subject.of_record(image), request)
        job, record = plan.job, plan.record
        assert record is not None
        if uncertainty and isinstance(job, PansharpenJob):
            raise ValueError(NO_UNCERTAINTY.format(option="--uncertainty"))
        for text in plan.warnings:
            warnings.warn(text, stacklevel=1)
        kind = result_type(image, path, dtype)
        destination.check(_planned(record, job, kind))
        runs.append((record, job, kind, destination, map_destination))
    for record, job, kind, destination, map_destination in runs:
        watched(job.calibrate(), f"{record.name}: measuring")
        print(*job.lines(), sep="\n")
        lacking = (
            [f"The product lacks the files of {', '.join(record.absent)}."] if record.absent else []
        )
        for text in job.warnings() + lacking:
            warnings.warn(text, stacklevel=1)
        result = _planned(record, job, kind)
        made = result.provenance | {"dtype": dtype, "file_channel_axis": channel_axis}
        made["mask_clouds"] = mask_clouds
        watched(destination.save(replace(result, provenance=made)), record.name)
        print(f"Wrote {destination.path}")
        if map_destination and isinstance(job, SharpenJob):
            watched(map_destination.save(_uncertainty(record, job)), f"{record.name}: uncertainty")
            print(f"Wrote {map_destination.path}")


def _uncertainty(record: Image, job: SharpenJob) -> Image:
    """Return the record of the map, in which 0 is a value and not the image's mark for none."""
    made = job.uncertainty_provenance()
    spread = replace(record, data=job.uncertainty(), provenance=made, nodata=None, masked=True)
    return with_type(spread, np.float32)


def _part(image: Image, bands: str | None, area: Sequence[float] | None) -> Image:
    if bands:
        names = bands.split(",")
        image = with_bands(image, names) if image.native else image.with_channels(names)
    return within(image, area) if area else image


def _planned(record: Image, job: PansharpenJob | SharpenJob, dtype: Any) -> Image:
    plan = job.tiled()
    plan = plan.rearranged([1, 2]) if len(plan.shape) > len(record.axes) else plan
    # Sharp bands may reach beyond the image, which leaves pixels missing.
    masked = record.masked or isinstance(job, PansharpenJob)
    return with_type(replace(record, data=plan, provenance=job.provenance(), masked=masked), dtype)

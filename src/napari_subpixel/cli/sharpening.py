"""The command that sharpens images with nothing given."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..estimation.settings import OF_BLUR, SharpenSettings
from ..io.images.writing import Destination
from ..io.meaning import optical_facts
from ..stacks.sharpening import SharpenJob
from .common import earlier_run, given, paired, single, watched
from .images import planned_result, result_type


def sharpen(
    inputs: list[Path],
    out: Path,
    overwrite: bool = False,
    channel_axis: int | None = None,
    series: int | None = None,
    dtype: str | None = None,
    settings: Path | None = None,
    **options: Any,
) -> None:
    """Sharpen each input. All of them are checked before the first is begun."""
    others = [options["psf"]] if "psf" in options else []
    if others:
        options["psf"] = single(options["psf"]).data
    earlier: dict[str, Any] = {}
    if settings:
        earlier = earlier_run(settings, SharpenSettings, "sharpen")
        dtype = dtype or earlier.get("dtype")
        channel_axis = given(channel_axis, earlier.get("file_channel_axis"))
        stored = earlier["settings"]
        if set(options) & set(OF_BLUR):
            # The stored models would overrule what is now said of the blur.
            stored, earlier = {k: v for k, v in stored.items() if k not in OF_BLUR}, {}
        options = stored | options
    chosen, runs = SharpenSettings(**options), []
    for image, path in paired(inputs, out, channel_axis, series):
        destination = Destination(path, overwrite, [*inputs, *others])
        image = replace(image, nodata=given(chosen.nodata, image.nodata))
        own = replace(chosen, channel_axis=image.channel_axis, nodata=image.nodata)
        job = SharpenJob(
            image.data, own.informed(optical_facts(image)), image.channel_names, earlier
        )
        kind = result_type(image, path, dtype)
        destination.check(planned_result(image, job, kind))
        runs.append((image, job, kind, destination))
    for image, job, kind, destination in runs:
        watched(job.calibrate(), f"{image.name}: measuring")
        print(*job.lines(), sep="\n")
        for text in job.warnings():
            warnings.warn(text, stacklevel=1)
        result = planned_result(image, job, kind)
        made = result.provenance | {"dtype": dtype, "file_channel_axis": channel_axis}
        watched(destination.save(replace(result, provenance=made)), image.name)
        print(f"Wrote {destination.path}")

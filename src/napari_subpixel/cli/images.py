"""The commands that turn images into images."""

import shutil
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._steps import finish
from ..io.images.reading import open_images
from ..io.images.record import Image
from ..io.images.writing import Destination, with_type
from ..jobs.meaning import as_labels
from ..jobs.networks import Network
from ..jobs.resolve import ResolveJob
from ..jobs.segment import comparison, flattening, segmentation
from ..jobs.simulate import norm, observed
from ..restoration.settings import ResolveSettings
from ..segmentation.settings import SegmentSettings
from .common import earlier_run, given, paired, result_type, single, values, watched


def resolve(
    inputs: list[Path],
    out: Path,
    overwrite: bool = False,
    channel_axis: int | None = None,
    series: int | None = None,
    dtype: str | None = None,
    settings: Path | None = None,
    guide: Path | None = None,
    residual: Path | None = None,
    **options: Any,
) -> None:
    """Super-resolve each input. All of them are checked before the first is begun."""
    others = [path for path in (guide, options.get("psf")) if path]
    if "psf" in options:
        options["psf"] = single(options["psf"]).data
    if settings:
        earlier = earlier_run(settings, ResolveSettings, "resolve")
        options = earlier["settings"] | options
        dtype, channel_axis = (
            dtype or earlier.get("dtype"),
            given(channel_axis, earlier.get("file_channel_axis")),
        )
    chosen = ResolveSettings(**options)
    runs = []
    for image, path in paired(inputs, out, channel_axis, series):
        destination = Destination(path, overwrite, [*inputs, *others])
        image = replace(image, nodata=given(chosen.nodata, image.nodata))
        own = replace(chosen, channel_axis=image.channel_axis, nodata=image.nodata)
        job = ResolveJob(
            image.data, own, guide and _guide(guide, chosen.factor, channel_axis), image.classes
        )
        kind = result_type(image, path, dtype)
        destination.check(_result(image, job, kind))
        runs.append((image, job, kind, destination))
    if residual and (len(runs) > 1 or residual.resolve() == out.resolve()):
        raise ValueError("--residual needs one input and a name of its own.")
    leftover = Destination(residual, overwrite, [*inputs, *others]) if residual else None
    for image, job, kind, destination in runs:
        watched(job.calibrate(), f"{image.name}: choosing weights")
        extra = {"dtype": dtype, "file_channel_axis": channel_axis, "guide": guide and guide.name}
        result = _result(image, job, kind)
        watched(destination.save(replace(result, provenance=result.provenance | extra)), image.name)
        print(f"Wrote {destination.path}")
        if guide or leftover:
            _report_fit(image, job, destination.path, leftover)


def _result(image: Image, job: ResolveJob, dtype: Any) -> Image:
    """Return the record of a job's result, whose pixels are yet to be computed."""
    fine = image.magnified(
        job.settings.factor, job.tiled(), provenance=job.provenance(), labels=False, native=()
    )
    return with_type(fine, dtype)


def _guide(path: Path, factor: int, channel_axis: int | None) -> Any:
    onnx = path.suffix.lower() == ".onnx"
    return Network.load(path, factor) if onnx else values(single(path, channel_axis))


def _report_fit(image: Image, job: ResolveJob, path: Path, residual: Destination | None) -> None:
    stored = single(path)
    fine = values(replace(stored, data=stored.arranged(image.letters)))
    after = observed(fine, job.settings, image.data)
    if job.guide is not None:
        before = watched(norm(observed(job.guide, job.settings, image.data)), "checking the guide")
        print(
            f"|Ax - b| is {before:.4g} for the guide and {finish(norm(after)):.4g} for the result"
        )
    if residual:
        plan = replace(image, data=after, levels=(), nodata=None, rgb=False, provenance={})
        watched(residual.save(with_type(plan, np.float32)), "residual")
        print(f"Wrote {residual.path}")


def segment(
    inputs: list[Path],
    out: Path,
    overwrite: bool = False,
    channel_axis: int | None = None,
    series: int | None = None,
    factor: int | None = None,
    psf_sigma: Any = ResolveSettings.psf_sigma,
    **options: Any,
) -> None:
    """Label each input, after super-resolving it if a factor is given."""
    chosen, pairs = SegmentSettings(**options), paired(inputs, out, channel_axis, series)
    destinations = [Destination(path, overwrite, inputs) for _, path in pairs]
    for (image, path), destination in zip(pairs, destinations, strict=True):
        image = replace(image, nodata=given(chosen.nodata, image.nodata))
        own = replace(chosen, channel_axis=image.channel_axis, nodata=image.nodata)
        flat, provenance = path.with_name(f"{path.name}.l0.zarr"), {}
        job = None
        if factor is not None:
            job = ResolveJob(
                image.data, flattening(factor, own, psf_sigma=psf_sigma), classes=image.classes
            )
            watched(job.calibrate(), f"{image.name}: choosing weights")
            watched(
                Destination(flat, overwrite, inputs).save(_result(image, job, "f4")),
                image.name,
            )
            image, provenance = replace(open_images(flat)[0], name=image.name), job.provenance()
        try:
            own = replace(own, nodata=image.nodata)
            plan = watched(segmentation(image.data, own, job), f"{image.name}: sampling")
            labels = as_labels(image, plan, provenance | {"segmentation": asdict(own)})
            watched(destination.save(labels), f"{image.name}: labelling")
        finally:
            if factor is not None:
                shutil.rmtree(flat)
        print(f"Wrote {path}")


def compare(
    image: Path,
    reference: Path,
    coarse: Path | None = None,
    data_range: float | None = None,
    labels: bool = False,
) -> None:
    """Print the scores."""
    ours = single(image)
    arrays = values(ours), values(single(reference)), coarse and values(single(coarse))
    scores = finish(comparison(*arrays, ours.channel_axis, data_range, labels or ours.labels))
    for name, value in scores.items():
        print(f"{name}: {value:.4f}")

"""Sharpen an image with nothing given."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _checks
from .._steps import finish
from ..chunks.arrays import float_type
from ..chunks.tiled import check_fits
from ..chunks.tiling import layout_of
from ..estimation.settings import SharpenSettings
from ..io.images.maps.placement import is_placed
from ..io.images.record import ORDER, Image
from ..jobs.meaning import as_psf
from ..jobs.pansharpen import NO_UNCERTAINTY, PansharpenJob
from ..jobs.plan import Request, Subject, plan_sharpening
from .labelled.datasets import is_dataset, stacked_bands
from .labelled.dims import is_labelled, letters_of
from .labelled.records import as_product, from_labelled
from .labelled.results import OnOwnGrid, keeps_labels

PerChannel = float | Sequence[float | None] | None


def sharpen(
    image: Any,
    factor: int | None = None,
    *,
    strength: float = 1,
    channel_axis: int | None = None,
    nodata: float | None = None,
    tile_size: int | None = None,
    pixel_size: float | None = None,
    numerical_aperture: PerChannel = None,
    wavelength: PerChannel = None,
    mtf: PerChannel = None,
    psf_sigma: PerChannel = None,
    psf: Any = None,
    sharp_bands: Any = None,
    z_axis: int | None = None,
    z_step: float | None = None,
    refractive_index: float | None = None,
    modality: str | Sequence[str | None] | None = None,
    pinhole: PerChannel = None,
    specimen_index: float | None = None,
    target_pixel_size: float | None = None,
) -> Any:
    """Deconvolve and magnify an image, working out its blur, noise and look from its pixels.

    Each channel gets one model for all its planes. Hot pixels and zero fill are left out, and
    saturated pixels only bound the result from below. A warning says if the model does not fit.

    Parameters
    ----------
    image : array
        numpy, dask, zarr or xarray, whose labels give the channels and the optics. A Dataset's
        variables are bands. A satellite product from `open_image` is pansharpened, and so are
        bands that were enlarged to the others' grid by repeating their pixels.
        The last two axes other than `channel_axis` are y and x, and
        every other axis is looped over. It is never changed.
    factor : int, optional
        Magnification, from 1 (deconvolution) to 8. By default 2, or the ratio to `sharp_bands`.
    strength : float
        Below 1 is smoother, and above 1 sharper.
    channel_axis : int, optional
        The axis of channels or bands.
    nodata : float, optional
        A value that marks missing pixels, as NaN, infinity and a mask do.
    tile_size : int, optional
        A tile's side in input pixels.
    pixel_size, numerical_aperture, wavelength : optional
        Together they bound the blur. Lengths are in nm, and the wavelength is the emission's.
        The last two take one value, or one for each channel.
    mtf, psf_sigma, psf : optional
        One of them states the blur, for all channels or for each: a satellite band's MTF at
        Nyquist, pixel included; a Gaussian σ in pixels; or a bead's image with the image's
        pixels, which is centred and freed of its background.
    sharp_bands : array, optional
        Finer bands of the same ground, (band, y, x) or (y, x), for pansharpening. They are
        registered to the image, and lend it their detail wherever they explain its own. The
        result keeps the image's broad colours. `strength` then scales the detail that is lent.
        Two maps are matched by their coordinates, and the result has the grid of `sharp_bands`.
    z_axis : int or False, optional
        Deconvolve in depth along this axis; `factor` still magnifies y and x. By default that is
        done for a DataArray whose z step is fine enough for its optics. False keeps planes apart.
    z_step, refractive_index, modality : optional
        With the optics above they give the PSF in depth: the step in nm, the immersion's index, and
        "widefield" (the default) or "confocal", for all channels or for each. Or `psf` is a stack
        of beads, or a list with one for each channel. A DataArray with other voxels is resampled.
    pinhole, specimen_index : float, optional
        A confocal pinhole's diameter in Airy units (1), for all channels or for each; and the
        specimen's refractive index, if it is not the immersion's.
    target_pixel_size : float, optional
        Instead of `factor`: the result's pixel size, in a map's units or else in nm. The finest
        bands of a product, or labelled `sharp_bands`, are deconvolved to it and guide the rest.

    Returns
    -------
    array
        numpy for numpy, else a lazy dask array. In the image's units, with its mean light, and
        not negative unless the image is; float64 for float64, else float32; NaN exactly where
        the image is missing. Fine index j lies at input coordinate (j + 0.5) / factor − 0.5.

    Examples
    --------
    >>> from skimage import data
    >>> sharpen(data.coins()).shape
    (606, 768)
    """
    return sharpen_with_report(
        image,
        factor,
        strength=strength,
        channel_axis=channel_axis,
        nodata=nodata,
        tile_size=tile_size,
        pixel_size=pixel_size,
        numerical_aperture=numerical_aperture,
        wavelength=wavelength,
        mtf=mtf,
        psf_sigma=psf_sigma,
        psf=psf,
        z_axis=z_axis,
        z_step=z_step,
        refractive_index=refractive_index,
        modality=modality,
        pinhole=pinhole,
        specimen_index=specimen_index,
        sharp_bands=sharp_bands,
        target_pixel_size=target_pixel_size,
    ).image


@dataclass(frozen=True)
class SharpenReport:
    """A sharpened image, and what was found.

    Attributes
    ----------
    image : array
        What `sharpen` returns.
    found : list of str
        A line for each channel.
    models : list of dict
        For each channel, the arguments with which `super_resolve` gives the same result at the
        same factor and a strength of 1. Empty where sharp bands or depth were used.
    resolutions : list of float
        For each channel, the period of the finest detail that two exposures would share, in input
        pixels. It is 2 at the least, and NaN for classes, a blank channel or a pansharpened one.
    uncertainty : array or None
        If asked for: the standard deviation that noise gives each pixel of `image`.
    """

    image: Any
    found: list[str]
    models: list[dict[str, Any]]
    resolutions: list[float] = field(default_factory=list)
    uncertainty: Any = None


@keeps_labels
def sharpen_with_report(
    image: Any, factor: int | None = None, *, uncertainty: bool = False, **options: Any
) -> SharpenReport:
    """Run `sharpen` with the same arguments, and return a `SharpenReport`.

    `uncertainty` adds a map of how much noise moves each pixel, at the price of two more solves.

    Examples
    --------
    >>> from skimage import data
    >>> sharpen_with_report(data.coins()).found[0].startswith("Resolves")
    True
    """
    subject = _subject(image, options.get("channel_axis"))
    sharp_bands, planes_only = options.pop("sharp_bands", None), options.get("z_axis") is False
    target = options.pop("target_pixel_size", None)
    if planes_only:
        options["z_axis"] = None
    if options.get("psf") is not None:
        options["psf"] = _with_voxels(options["psf"])
    settings = SharpenSettings(2 if factor is None else factor, **options)
    if _checks.flag("uncertainty", uncertainty) and sharp_bands is not None:
        raise ValueError(NO_UNCERTAINTY.format(option="uncertainty"))
    if is_dataset(sharp_bands):
        sharp_bands = stacked_bands(sharp_bands)
    sharp = _sharp_records(subject, sharp_bands)
    if sharp_bands is not None and not sharp:
        if target is not None:
            raise ValueError("target_pixel_size with sharp_bands needs both as DataArrays.")
        guided = PansharpenJob.of_arrays(subject.data, sharp_bands, factor, settings)
        finish(guided.calibrate())
        for text in guided.warnings():
            warnings.warn(text, stacklevel=3)
        if guided.helps:
            return _pansharpened(guided, subject.data, settings.channel_axis)
        settings = guided.asked

    request = Request(
        settings, sharp, planes_only, factor is not None, target, uncertainty=uncertainty
    )
    plan = plan_sharpening(subject, request)
    job = plan.job
    if isinstance(job, PansharpenJob):
        if uncertainty:
            raise ValueError(NO_UNCERTAINTY.format(option="uncertainty"))
    elif isinstance(job.image, np.ndarray):
        check_fits(job.nbytes)
    finish(job.calibrate())
    for text in [*plan.warnings, *job.warnings()]:
        warnings.warn(text, stacklevel=3)
    if isinstance(job, PansharpenJob):
        letters = letters_of(image) if is_labelled(image) else []
        is_turned = [each for each in letters if each in "yx"] == ["x", "y"]
        report = _pansharpened(job, subject.data, settings.channel_axis, is_turned)
        if plan.record and is_placed(plan.record):
            return replace(report, image=OnOwnGrid(report.image, plan.record))
        return report
    return SharpenReport(
        image=job.tiled().like(job.image),
        found=job.lines(),
        models=job.provenance()["models"] if job.asked.z_axis is None else [],
        resolutions=[math.nan if each is None else each for each in job.resolutions()],
        uncertainty=job.uncertainty().like(job.image) if uncertainty else None,
    )


def _subject(image: Any, channel_axis: int | None) -> Subject:
    data = _checks.pixels("image", image)
    if not is_labelled(image) or image.ndim > len(ORDER):
        return Subject(data)
    if channel_axis is not None:
        channel_axis = _checks.axis("channel_axis", channel_axis, image.ndim)
    letters = letters_of(image)
    record = as_product(image, from_labelled(image, channel_axis))
    return Subject(data, record, letters.index("z") if "z" in letters else None)


def _sharp_records(subject: Subject, sharp_bands: Any) -> list[Image]:
    """Return the sharp bands as records, if both they and the image came with labels."""
    if subject.record is None or not is_labelled(sharp_bands):
        return []
    letters = letters_of(sharp_bands)
    has_unnamed_bands = len(letters) == 3 and "c" not in letters
    sharp = from_labelled(sharp_bands, 0 if has_unnamed_bands else None)
    return [sharp if sharp_bands.name else replace(sharp, name="sharp_bands")]


def _pansharpened(
    job: PansharpenJob, image: Any, channel_axis: int | None, is_turned: bool = False
) -> SharpenReport:
    """Return a calibrated job's result with the image's axes. In a turned one x comes first."""
    layout = layout_of("image", image, channel_axis)
    plane = layout.plane_axes[::-1] if is_turned else layout.plane_axes
    roles = [layout.channel_axis, *plane]
    axes = range(len(layout.shape))
    order = [roles.index(axis) for axis in axes if axis in roles]
    pixels = job.tiled(float_type(image)).rearranged(order).like(image)
    # A scene may have further axes of length 1, such as a cube's one date.
    pixels = pixels[tuple(slice(None) if axis in roles else None for axis in axes)]
    return SharpenReport(pixels, job.lines(), [], [math.nan] * layout.channels)


def _with_voxels(psf: Any) -> Any:
    """Return a PSF, or a list of them, with the voxels that each DataArray states."""
    if isinstance(psf, list | tuple) and any(map(is_labelled, psf)):
        return [_with_voxels(each) for each in psf]
    return as_psf(from_labelled(psf)) if is_labelled(psf) else psf

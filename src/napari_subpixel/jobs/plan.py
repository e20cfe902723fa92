"""From an image and settings to a run of `sharpen`.

The function, the command and the widget all come here. Nothing else chooses between planes, depth
and pansharpening, or says which grid and bands the result has.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _checks
from ..estimation.settings import SharpenSettings
from ..estimation.stated_depth import AS_ASKED, with_depth
from ..io.images.maps.placement import is_placed
from ..io.images.maps.repeats import Repeats
from ..io.images.maps.sensors import mtfs_named
from ..io.images.record import Axis, Image, in_order
from .finer import deconvolved, factor_for
from .grids import finest_bands, has_sharp_bands, pansharpening
from .meaning import optical_facts
from .pansharpen import MOST_GUIDES, PansharpenJob
from .sharpen import SharpenJob


@dataclass(frozen=True)
class Subject:
    """An image's pixels, with its axes in the caller's order, and its record.

    An array with no labels has no record, and neither has a layer that is tilted in depth.
    """

    data: Any
    record: Image | None = None
    #: The axis of `data` that is labelled z.
    z_axis: int | None = None

    @classmethod
    def of_record(cls, record: Image) -> "Subject":
        """Return the subject whose axes are in the record's order."""
        z_axis = record.letters.index("z") if "z" in record.letters else None
        return cls(record.data, record, z_axis)

    def facts(self) -> dict[str, Any]:
        """Return what is known of the arguments of `sharpen`."""
        facts = optical_facts(self.record) if self.record else {}
        if facts.pop("z_axis", None) is not None and self.z_axis is not None:
            facts["z_axis"] = self.z_axis
        return facts


@dataclass(frozen=True)
class Request:
    """What the user asks for. `settings.z_axis`, if given, asks for depth."""

    settings: SharpenSettings
    #: Finer bands of the same ground. A product has its own.
    sharp: Sequence[Image] = ()
    #: Whether a stack is solved plane by plane, even if its optics suit depth.
    planes_only: bool = False
    #: Whether the user stated `settings.factor`, which must then agree with any sharp bands.
    factor_stated: bool = False
    #: The result's pixel size, in a map's units or else in nm. It stands for the factor.
    target_pixel_size: float | None = None
    #: The provenance of an earlier result, whose models are used again.
    earlier: Mapping[str, Any] = field(default_factory=dict)
    #: Whether a map of uncertainty will be asked for, which only a deconvolution has.
    uncertainty: bool = False


@dataclass(frozen=True)
class Plan:
    """A job that has computed nothing yet, and its result's record without the pixels."""

    job: SharpenJob | PansharpenJob
    record: Image | None
    #: What the user should know of the choice, besides what the job will find.
    warnings: tuple[str, ...] = ()


def plan_sharpening(subject: Subject, request: Request) -> Plan:
    """Pansharpen if there are sharper bands. Else deconvolve, in depth if that suits."""
    record, target = subject.record, request.target_pixel_size
    if target is not None:
        target = _checks.number("target_pixel_size", target, least=1e-12)
        if request.factor_stated:
            raise ValueError("factor and target_pixel_size both set the grid; give only one.")
    if request.sharp or (record and has_sharp_bands(record)):
        return _guided(record, request)
    if target is not None:
        factor = factor_for(record, target, request.settings.pixel_size)
        request = replace(request, settings=replace(request.settings, factor=factor))
    repeats = _repeats_in(subject, request.settings)
    if repeats and (plan := _on_own_grids(repeats, record, request)):
        return plan
    if request.planes_only:
        settings, reason = request.settings.informed(subject.facts()), AS_ASKED
    else:
        settings, reason = with_depth(request.settings, subject.facts())
    job = SharpenJob(
        subject.data,
        settings,
        record.channel_names if record else (),
        request.earlier,
        record.classes if record else (),
        reason,
    )
    warnings = _about_repeated(record, repeats)
    if record is None:
        return Plan(job, None, warnings)
    return Plan(job, record.magnified(settings.factor, None, labels=False, native=()), warnings)


def _repeats_in(subject: Subject, settings: SharpenSettings) -> Repeats | None:
    """Look for repeated pixels in what may be one multispectral scene."""
    scene = subject.record
    if scene is None and len(subject.data.shape) == 3 and settings.channel_axis is not None:
        _checks.axis("channel_axis", settings.channel_axis, 3)
        scene = in_order(subject.data, [Axis("?")] * 3, settings.channel_axis)
    if scene is None or scene.letters != "cyx" or scene.native or scene.rgb:
        return None
    # One dye must not lend its detail to another.
    if settings.numerical_aperture or (not scene.geo and (scene.optics or scene.axes[-1].unit)):
        return None
    return Repeats(scene if settings.nodata is None else replace(scene, nodata=settings.nodata))


def _on_own_grids(repeats: Repeats, record: Image | None, request: Request) -> Plan | None:
    """Plan a scene as a product, if some of its bands repeat those of a coarser grid."""
    scene, settings = repeats.scene, request.settings
    light = [channel for channel in range(scene.size("c")) if channel not in scene.classes]
    fine = [channel for channel in light if repeats.grid(channel)[0] == 1]
    needs_solver = settings.psf is not None or settings.psf_sigma or request.uncertainty
    if needs_solver or request.earlier.get("models"):
        return None
    if not 0 < len(fine) < len(light) or len(fine) > MOST_GUIDES:
        return None
    settings.check_channels(scene.size("c"))
    names = list(scene.channel_names)
    if len(set(filter(None, names))) < scene.size("c"):
        names = [f"Band {channel + 1}" for channel in range(scene.size("c"))]
    product = repeats.as_product(names)
    metres = [band.axes[-1].scale * abs(scene.axes[-1].scale) for band in product.native]
    named = mtfs_named(names, metres) if is_placed(scene) else [None] * len(names)
    native = [
        replace(band, optics={"mtf": settings.of_channel("mtf", channel) or named[channel]})
        for channel, band in enumerate(product.native)
    ]
    in_pixels = replace(request, factor_stated=False, target_pixel_size=1 / settings.factor)
    job = _guided(replace(product, native=tuple(native)), in_pixels).job
    assert isinstance(job, PansharpenJob)
    job.target_pixel_size = request.target_pixel_size
    return Plan(job, record and record.magnified(settings.factor, None, labels=False, optics={}))


def _about_repeated(record: Image | None, repeats: Repeats | None) -> tuple[str, ...]:
    """Warn of bands that are about to be deconvolved on a grid finer than their own."""
    repeated, remedy = (
        [],
        "Keep one of the product's finest bands with them, and select afterwards.",
    )
    if record and record.native:
        step = abs(record.axes[-1].scale)
        light = [band for band in record.native if not band.classes]
        repeated = [band.name for band in light if abs(band.axes[-1].scale) > 1.001 * step]
    elif repeats:
        names = repeats.scene.channel_names
        repeated = [(names and names[c]) or f"band {c + 1}" for c in repeats.blocky()]
        remedy = (
            "Their own grid is used for an export in the scene's own CRS, "
            "with no PSF stated and no uncertainty asked for."
        )
    if not repeated:
        return ()
    return (
        f"The pixels of {', '.join(repeated)} are repeated from a coarser grid, and come out as "
        f"blocks. {remedy}",
    )


def _guided(record: Image | None, request: Request) -> Plan:
    if record is None:
        raise ValueError("The image is tilted or has too many axes; pansharpening takes one scene.")
    if request.settings.nodata is not None:
        record = replace(record, nodata=request.settings.nodata)
    record, sharp, first = _at_target(record, request)
    job, result = pansharpening(record, sharp, request.settings)
    job.first, job.target_pixel_size = first, request.target_pixel_size
    factor = request.settings.factor
    remedy = "To go below the sharp bands' pixel, give target_pixel_size (--target-pixel-size)."
    if request.factor_stated and all(band.ratio != factor for band in job.bands):
        raise ValueError(
            f"The sharp bands set the result's grid, and not a factor of {factor:g}. {remedy}"
        )
    if not first and all(band.kind != "light" for band in job.bands):
        return Plan(job, result, (f"These bands are on the finest grid, and are copied. {remedy}",))
    if request.factor_stated and record.native:
        return Plan(job, result, (f"The factor changes nothing for a product. {remedy}",))
    return Plan(job, result)


def _at_target(record: Image, request: Request) -> tuple[Image, Sequence[Image], list[SharpenJob]]:
    """Return the image and its sharp bands with the finest deconvolved, and the jobs for that."""
    target, finest = request.target_pixel_size, request.sharp or finest_bands(record)
    factor = 1 if target is None else factor_for(finest[0], target)
    if factor == 1:
        return record, request.sharp, []
    pairs = [deconvolved(band, factor, request.settings) for band in finest]
    jobs, finer = [job for job, _ in pairs], [band for _, band in pairs]
    if request.sharp:
        return record, finer, jobs
    by_name = {band.name: band for band in finer}
    native = tuple(by_name.get(band.name, band) for band in record.native)
    shape = (*record.data.shape[:-2], *(length * factor for length in record.data.shape[-2:]))
    # Only the grid of a product's record counts here: the pixels come from its native bands.
    grid = np.broadcast_to(np.zeros((), record.data.dtype), shape)
    return record.magnified(factor, grid, native=native), (), jobs

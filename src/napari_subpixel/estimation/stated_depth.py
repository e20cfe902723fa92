"""Whether a stack is deconvolved in depth and why, and the PSF that its settings state."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..optics.cut_off_psf import cut_off, cut_off_psf
from ..optics.microscope import Microscope, coarsest_step
from ..optics.volume import Volume
from .settings import SharpenSettings

_NEEDED = ("wavelength", "numerical_aperture", "refractive_index", "pixel_size", "z_step")
_FEWEST_PLANES = 5
#: A confocal pinhole's diameter in Airy units, unless it is given.
_USUAL_PINHOLE = 1.0
#: A stack's step in pixels, where only a measured PSF is given.
_USUAL_Z_RATIO = 2.5
AS_ASKED = "as asked"


def with_depth(settings: SharpenSettings, facts: Mapping[str, Any]) -> tuple[SharpenSettings, str]:
    """Return the settings with what a file says, its z axis too if that suits, and the reason."""
    informed = settings.informed(facts)
    if settings.z_axis is not None:
        return informed, AS_ASKED
    if "z_axis" not in facts:
        return informed, ""
    if (settings.psf, settings.psf_sigma, settings.mtf) != (None, None, None):
        return informed, "since the blur was given for a plane"
    informed.check_channels(facts["channels"])
    if obstacle := _obstacle(informed, facts["planes"], facts["channels"]):
        return informed, f"since {obstacle}"
    return replace(informed, z_axis=facts["z_axis"]), "since its optics and step suit"


def _optics(settings: SharpenSettings, channel: int) -> dict[str, Any]:
    return {name: settings.of_channel(name, channel) for name in _NEEDED}


def _lacking(optics: Mapping[str, Any]) -> list[str]:
    return [name for name, value in optics.items() if value is None]


def _obstacle(settings: SharpenSettings, planes: int, channels: int) -> str:
    """Say what keeps a stack from being solved in depth, if anything does."""
    if planes < _FEWEST_PLANES:
        return f"it has fewer than {_FEWEST_PLANES} planes"
    each = [_optics(settings, channel) for channel in range(channels)]
    lacking = min(map(_lacking, each), key=len)
    if settings.modality is None:
        lacking.append("kind of microscope")
    if lacking:
        return f"the file does not give the {', '.join(lacking).replace('_', ' ')}"
    steps = [
        coarsest_step(
            optics["wavelength"], optics["numerical_aperture"], optics["refractive_index"]
        )
        for optics in each
        if not _lacking(optics) and optics["numerical_aperture"] < optics["refractive_index"]
    ]
    if not steps:
        return "the file's aperture is not below its immersion's index"
    if (settings.z_step or 0) > min(steps):
        return f"its step of {settings.z_step:.0f} nm is over the {min(steps):.0f} nm that suit"
    return ""


def stated_volume(
    settings: SharpenSettings, channel: int, planes: int, must: bool
) -> Volume | None:
    """Return a channel's blur in depth. If it is not known, ask for what lacks, or return None."""
    z_step, pixel_size = settings.z_step, settings.pixel_size
    if settings.psf:
        psf = settings.of_channel("psf", channel)
        light = psf.resampled(z_step, pixel_size)
        z_step, pixel_size = z_step or psf.z_step, pixel_size or psf.pixel_size
        ratio = z_step / pixel_size if z_step and pixel_size else _USUAL_Z_RATIO
        return Volume(light, ratio, settings.factor)
    optics, modality = _optics(settings, channel), settings.of_channel("modality", channel)
    if modality is None and settings.modality is not None:
        # The file names the other channels' microscope, and for this one a kind with no model.
        return None
    if lacking := _lacking(optics):
        if not must:
            return None
        raise ValueError(
            f"Deconvolution in depth needs {', '.join(lacking)}; give that, or a measured psf."
        )
    microscope = Microscope(*optics.values())
    if microscope.aperture >= microscope.index:
        raise ValueError(
            f"numerical_aperture {microscope.aperture:g} must be below "
            f"refractive_index {microscope.index:g}, the immersion's."
        )
    if modality == "confocal":
        pinhole = settings.of_channel("pinhole", channel) or _USUAL_PINHOLE
        microscope = replace(microscope, pinhole=pinhole)
    if settings.specimen_index not in (None, microscope.index):
        # The stack is taken to begin at the coverslip, and one PSF serves for its middle.
        depth = planes * microscope.z_step / 2
        microscope = replace(microscope, specimen_index=settings.specimen_index, depth=depth)
    return Volume(microscope, microscope.z_step / microscope.pixel_size, settings.factor)


def format_1_volume(volume: Volume, planes: int) -> Volume:
    """Return the operator that a model of format 1 was made for."""
    optics = volume.optics
    if not isinstance(optics, Microscope):
        return replace(volume, optics=cut_off(optics), format_1_planes=planes)
    lengths = (optics.wavelength, optics.aperture, optics.index, optics.pixel_size, optics.z_step)
    psf = cut_off_psf(*lengths, confocal=optics.pinhole is not None)
    return replace(volume, optics=psf, format_1_planes=planes)

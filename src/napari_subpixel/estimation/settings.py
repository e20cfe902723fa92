"""Everything that defines a sharpening run, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from .. import _checks
from ..optics.beads import MeasuredPsf, measured_psf
from ..optics.psf import bead_as_psf, sigma_from_mtf, sigma_from_optics
from ..restoration.settings import MAX_FACTOR, MAX_PSF_SIGMA, ResolveSettings
from .finding import Known

#: One value, or one for each channel, any of which may be unknown.
PerChannel = float | tuple[float | None, ...] | None
#: The lowest and highest value that makes sense for each, and a hint for one that does not.
_RANGES = {
    "numerical_aperture": (0.01, 2.0, ""),
    "wavelength": (100.0, 20_000.0, " in nm"),
    "mtf": (0.001, 2 / np.pi, " at Nyquist, where the pixel alone leaves 0.64"),
    "psf_sigma": (0.0, MAX_PSF_SIGMA, " in pixels"),
    "pinhole": (0.05, 20.0, " in Airy units"),
}
#: What can say how much blur there is.
OF_BLUR = (
    *_RANGES,
    "pixel_size",
    "psf",
    "z_step",
    "refractive_index",
    "specimen_index",
    "modality",
)
MODALITIES = ("widefield", "confocal")
#: In nm. Larger pixels show the ground.
LARGEST_MICROSCOPE_PIXEL = 1e7
#: What the settings say of a measured PSF in depth, which is stored with the models.
MEASURED = "measured"


@dataclass(frozen=True)
class SharpenSettings:
    """The arguments of `sharpen`, which documents them, other than its images."""

    factor: int = 2
    strength: float = 1.0
    channel_axis: int | None = None
    nodata: float | None = None
    tile_size: int | None = None
    pixel_size: float | None = None
    numerical_aperture: PerChannel = None
    wavelength: PerChannel = None
    mtf: PerChannel = None
    psf_sigma: PerChannel = None
    #: Nested tuples: one PSF for all channels, or one for each. With `z_axis`, arrays.
    psf: tuple[Any, ...] | None = None
    z_axis: int | None = None
    z_step: float | None = None
    refractive_index: float | None = None
    modality: str | tuple[str | None, ...] | None = None
    pinhole: PerChannel = None
    specimen_index: float | None = None

    def __post_init__(self) -> None:
        check = _checks.Fields(self)
        check("factor", _checks.whole, least=1, most=MAX_FACTOR)
        check("strength", _checks.number, least=1e-3, most=1e3)
        check.optional("channel_axis", _checks.whole)
        check.optional("nodata", _checks.nodata)
        check.optional("tile_size", _checks.whole, least=8)
        check.optional("pixel_size", _pixel_size)
        for name in _RANGES:
            check.optional(name, _per_channel)
        check.optional("z_axis", _checks.whole)
        check.optional("z_step", _pixel_size)
        check.optional("refractive_index", _checks.number, least=1, most=2.5)
        check.optional("specimen_index", _checks.number, least=1, most=2.5)
        check.optional("modality", _modalities)
        check.optional("psf", _psfs if self.z_axis is None else _stacks)
        stated = [name for name in ("psf", "psf_sigma", "mtf") if getattr(self, name) is not None]
        if len(stated) > 1:
            raise ValueError(f"{' and '.join(stated)} each state the blur; give one of them.")

    def informed(self, facts: Mapping[str, Any]) -> "SharpenSettings":
        """Return the settings with what a file says in the place of what was not given."""
        settings = self
        for name in OF_BLUR:
            if getattr(self, name) is None and facts.get(name) is not None:
                try:
                    settings = replace(settings, **{name: facts[name]})
                except (TypeError, ValueError):
                    # Files hold placeholders such as an aperture of 0 or −1.
                    continue
        optical = ("numerical_aperture", "wavelength", "pixel_size")
        lacking = [name for name in optical if getattr(settings, name) is None]
        if self.z_axis is None and lacking and (self.numerical_aperture or self.wavelength):
            raise ValueError(
                f"The optics bound the blur only with {' and '.join(lacking)} too; "
                "give that, or leave them all out."
            )
        return settings

    def check_channels(self, count: int) -> None:
        """Check that values given for each channel match the channels."""
        for name in (*_RANGES, "psf", "modality"):
            value = getattr(self, name)
            if isinstance(value, tuple) and len(value) not in (1, count):
                raise ValueError(
                    f"{name} has {len(value)} values for {count} channel(s); give one, or one "
                    "for each and set channel_axis."
                )

    def of_channel(self, name: str, channel: int) -> Any:
        """Return one channel's value."""
        value = getattr(self, name)
        return value[channel % len(value)] if isinstance(value, tuple) else value

    def known(self, channel: int) -> Known:
        """Return what these settings say of a channel's blur."""
        mtf, sigma, psf = (self.of_channel(name, channel) for name in ("mtf", "psf_sigma", "psf"))
        optics = [self.of_channel(name, channel) for name in ("wavelength", "numerical_aperture")]
        least = None
        if self.pixel_size and all(optics):
            least = sigma_from_optics(optics[0], optics[1], self.pixel_size)
        known = Known(
            sigma, "as given", least, self.pixel_size, psf if self.z_axis is None else None
        )
        known = replace(known, z_step=self.z_step)
        if mtf is not None:
            return replace(known, blur=sigma_from_mtf(mtf), source="from the MTF", satellite=True)
        return replace(known, satellite=(self.pixel_size or 0) > LARGEST_MICROSCOPE_PIXEL)

    def shared(self) -> ResolveSettings:
        """Return what every channel's model has in common."""
        return ResolveSettings(
            self.factor,
            weight_scale=1 / self.strength,
            channel_axis=self.channel_axis,
            nodata=self.nodata,
            tile_size=self.tile_size,
        )

    def as_dict(self) -> dict[str, Any]:
        """Return the settings as keyword arguments."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return values | ({"psf": MEASURED} if self.z_axis is not None and self.psf else {})


def _pixel_size(name: str, value: Any) -> float:
    if _checks.positive(name, value) < 2:
        raise ValueError(f"{name} is in nm, and {value} looks like µm; multiply it by 1000.")
    return float(value)


def _per_channel(name: str, value: Any) -> PerChannel:
    least, most, hint = _RANGES[name]
    if isinstance(value, Real) or np.ndim(value) != 1:
        return _checks.number(name + hint + ("," if hint else ""), value, least=least, most=most)
    return tuple(None if each is None else _per_channel(name, each) for each in value)  # type: ignore[misc]


def _modalities(name: str, value: Any) -> str | tuple[str | None, ...]:
    if not isinstance(value, list | tuple | np.ndarray):
        return _checks.choice(name, value, MODALITIES)
    return tuple(None if each is None else _checks.choice(name, each, MODALITIES) for each in value)


def _each_psf(name: str, value: Any, axes: int) -> list[MeasuredPsf]:
    """Return each channel's light with so many axes, from one array or from a list of them."""
    listed = isinstance(value, list | tuple) and all(
        isinstance(each, MeasuredPsf) or np.ndim(each) >= axes for each in value
    )
    found = []
    for each in value if listed else [value]:
        psf = each if isinstance(each, MeasuredPsf) else MeasuredPsf(each)
        light = np.asarray(_checks.pixels(name, psf.light), float)
        if light.ndim < axes:
            raise ValueError("psf has two axes; with z_axis it needs (z, y, x).")
        found += [replace(psf, light=part) for part in light.reshape(-1, *light.shape[-axes:])]
    return found


def _psfs(name: str, value: Any) -> tuple[Any, ...]:
    planes = (bead_as_psf(psf.light) for psf in _each_psf(name, value, 2))
    return tuple(tuple(map(tuple, plane.tolist())) for plane in planes)


class _Distilled(MeasuredPsf):
    """One that is centred and freed of its background already."""


def _stacks(name: str, value: Any) -> tuple[MeasuredPsf, ...]:
    if isinstance(value, str) and value == MEASURED:
        raise ValueError(
            "Those settings used a measured stack as psf, which is not stored; give it again."
        )
    if isinstance(value, tuple) and all(isinstance(each, _Distilled) for each in value):
        return value
    return tuple(
        _Distilled(measured_psf(psf.light), psf.z_step, psf.pixel_size)
        for psf in _each_psf(name, value, 3)
    )

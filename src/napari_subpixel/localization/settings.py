"""Everything that defines a localisation run, checked once."""

import zlib
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .. import _checks

PSF_SIGMA_LIMITS = (0.5, 8.0)
PENALTIES = ("cel0", "l1")
THRESHOLD_RULES = ("auto", "whiteness")
CAMERA_MAPS = ("offset", "gain", "read_noise")


@dataclass(frozen=True, eq=False)
class LocalizeSettings:
    """The arguments of `localize`, which documents them, other than the movie."""

    psf_sigma: float | None = None
    offset: Any = None
    gain: Any = None
    read_noise: Any = None
    threshold: float | str = "auto"
    penalty: str = "cel0"
    factor: int = 4
    refine: bool = True
    split: bool = True
    region: Any = None
    channel_axis: int | None = None
    pixel_size: float | None = None

    def __post_init__(self) -> None:
        check = _checks.Fields(self)
        check.optional("psf_sigma", _checks.positive)
        check.optional(
            "psf_sigma", _checks.number, least=PSF_SIGMA_LIMITS[0], most=PSF_SIGMA_LIMITS[1]
        )
        check.optional("offset", _per_pixel, each=_checks.number)
        check.optional("gain", _per_pixel, each=_checks.positive)
        check.optional("read_noise", _per_pixel, each=lambda n, v: _checks.number(n, v, least=0))
        check("threshold", _threshold)
        check("penalty", _checks.choice, options=PENALTIES)
        check("factor", _checks.whole, least=1, most=8)
        check("refine", _checks.flag)
        check("split", _checks.flag)
        check.optional("region", _mask)
        check.optional("channel_axis", _checks.whole)
        check.optional("pixel_size", _checks.positive)

    def check_frame(self, shape: tuple[int, ...]) -> None:
        """Check that the maps and the region fit frames of this shape."""
        for name in (*CAMERA_MAPS, "region"):
            found = np.shape(getattr(self, name))
            if found and found != shape:
                raise ValueError(f"{name} has shape {found}; it needs a frame's, {shape}.")

    def identity(self) -> dict[str, Any]:
        """Return the settings as plain values, with a checksum in the place of each array."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: zlib.crc32(v.tobytes()) if np.ndim(v) else v for name, v in values.items()}

    def as_dict(self) -> dict[str, Any]:
        """Return the settings as plain values, with a word in the place of each array."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: "per pixel" if np.ndim(v) else v for name, v in values.items()}


def _per_pixel(name: str, value: Any, each: Any) -> Any:
    if np.ndim(value) == 0:
        return each(name, value)
    values = np.array(_checks.pixels(name, value), np.float32)
    for extreme in (values.min(), values.max()):
        each(f"every pixel of {name}", extreme)
    return values


def _threshold(name: str, value: Any) -> float | str:
    if isinstance(value, str):
        return _checks.choice(f"{name}, unless it is a number,", value, THRESHOLD_RULES)
    return _checks.number(name, value, least=1, most=1e6)


def _mask(name: str, value: Any) -> np.ndarray:
    mask = np.asarray(_checks.pixels(name, value)) != 0
    if not mask.any():
        raise ValueError(f"{name} covers no pixel; draw it on the movie, or leave it out.")
    return mask

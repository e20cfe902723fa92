"""Everything that defines a localisation run, checked once."""

import math
import zlib
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .. import _checks
from .colours import COLOURS, own_part
from .psf.calibration import DepthTable, identity_of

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
    calibration: DepthTable | None = None
    focal_shift: float = 1.0
    frames: tuple[int, int | None] | None = None
    overlapping: bool = True
    colours: str | None = None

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
        check("focal_shift", _checks.number, least=0.3, most=3)
        check.optional("frames", _frames)
        check("overlapping", _checks.flag)
        check.optional("colours", _checks.choice, options=COLOURS)
        if self.colours and self.channel_axis is not None:
            raise ValueError("colours and channel_axis each say where the colours are; give one.")
        if self.calibration is not None:
            check("pixel_size", self._as_calibrated, calibration=self.calibration)
        elif self.focal_shift != 1:
            raise ValueError("focal_shift scales z, which needs a calibration; give one.")

    def _as_calibrated(self, name: str, size: float | None, calibration: Any) -> float | None:
        if not isinstance(calibration, DepthTable):
            raise TypeError("calibration must be what calibrate_beads returns, or its file's path.")
        if self.psf_sigma is not None:
            raise ValueError("The calibration gives the spot's shape; leave psf_sigma out.")
        if size and calibration.pixel_size and abs(size / calibration.pixel_size - 1) > 0.02:
            raise ValueError(
                f"The movie's {name} is {size:g} nm and the beads' was {calibration.pixel_size:g}; "
                "calibrate with the same camera, binning and lenses."
            )
        return size or calibration.pixel_size

    def check_frame(self, shape: tuple[int, ...]) -> None:
        """Check that the maps and the region fit frames of this shape."""
        for name in (*CAMERA_MAPS, "region"):
            found = np.shape(getattr(self, name))
            if found and found != shape:
                raise ValueError(f"{name} has shape {found}; it needs a frame's, {shape}.")

    def of_colour(self, colour: int) -> "LocalizeSettings":
        """Return the settings for one of the `colours`. All share the first one's region."""
        maps = {name: own_part(getattr(self, name), self.colours, colour) for name in CAMERA_MAPS}
        return replace(self, **maps, region=own_part(self.region, self.colours, 0))

    def _values(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return values | {"calibration": self.calibration and identity_of(self.calibration)}

    def identity(self) -> dict[str, Any]:
        """Return the settings as plain values, with a checksum in the place of each array."""
        return {
            k: zlib.crc32(v.tobytes()) if np.ndim(v) > 1 else v for k, v in self._values().items()
        }

    def as_dict(self) -> dict[str, Any]:
        """Return the settings as plain values, with a word in the place of each array."""
        return {k: "per pixel" if np.ndim(v) > 1 else v for k, v in self._values().items()}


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


def _frames(name: str, value: Any) -> tuple[int, int | None]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"{name} must be (first, last), counted from 0; not {value!r}.")
    first, last = value
    first = 0 if first in (None, -math.inf) else _checks.whole(name, first, least=0)
    if last in (None, math.inf):
        return first, None
    return first, _checks.whole(f"the last of {name}", last, least=first)


def _mask(name: str, value: Any) -> np.ndarray:
    mask = np.asarray(_checks.pixels(name, value)) != 0
    if not mask.any():
        raise ValueError(f"{name} covers no pixel; draw it on the movie, or leave it out.")
    return mask

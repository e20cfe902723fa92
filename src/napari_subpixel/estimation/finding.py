"""What is known of a channel beforehand, what was found of it, and how that is said."""

import math
from dataclasses import dataclass
from typing import Any

from ..optics.acquisition import Rows

FWHM = 2 * math.sqrt(2 * math.log(2))
_UNITS = ((1e9, "m"), (1e6, "mm"), (1e3, "µm"), (1, "nm"))


@dataclass(frozen=True)
class Known:
    """What the file or the user says of a channel. Widths are Gaussian σ in pixels."""

    #: A blur to use as it is, and where it comes from.
    blur: float | None = None
    source: str = ""
    #: The least blur that the optics allow.
    diffraction: float | None = None
    #: In nm.
    pixel_size: float | None = None
    psf: Rows | None = None
    satellite: bool = False
    #: In nm.
    z_step: float | None = None
    #: How many times finer than the user's the pixels are, as once frames have been gathered.
    factor: int = 1

    def length(self, pixels: float) -> str:
        """Say a length in the user's units, to two figures."""
        if self.pixel_size is None:
            return f"{pixels / self.factor:.1f} pixels"
        size, unit = next(each for each in _UNITS if self.pixel_size >= each[0])
        rounded = float(f"{pixels * self.pixel_size / size:.2g}")
        return f"{rounded:g} {unit}"

    def width(self, sigma: float) -> str:
        """Say a blur's width in the user's units."""
        return f"{self.length(FWHM * sigma)} FWHM"


@dataclass(frozen=True)
class Finding:
    """A channel's model as arguments of `super_resolve`, and its description."""

    model: dict[str, Any]
    text: str
    warnings: tuple[str, ...] = ()
    #: The period of the finest detail that two exposures would share, in input pixels.
    resolution: float | None = None
    #: The same along z, in planes, for a stack that is deconvolved in depth.
    axial_resolution: float | None = None

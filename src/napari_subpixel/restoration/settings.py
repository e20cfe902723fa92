"""Everything that defines a super-resolution run, checked once."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .. import _checks
from ..detector.noise_spectrum import NoiseSpectrum
from ..optics.acquisition import Acquisition, Rows
from ..optics.interpolation import refine_psf
from ..optics.psf import checked_psf
from ..optics.sampling import SAMPLINGS
from .priors import PRIORS
from .solvers.admm import RELAXATIONS

MAX_FACTOR = 8
MAX_PSF_SIGMA = 32
MAX_RESOLUTION = 256
MAX_WEIGHT = 1e12
WEIGHT_RULES = ("auto", "whiteness", "discrepancy")
SOLVERS = ("auto", *RELAXATIONS, "lines")
PSF_GRIDS = ("fine", "input")


@dataclass(frozen=True)
class ResolveSettings:
    """The arguments of `super_resolve`, which documents them, other than the image and guide."""

    factor: int = 2
    prior: str = "tv"
    isotropic: bool = True
    weight: float | str = "auto"
    weight_scale: float = 1.0
    noise_sigma: float | None = None
    psf_sigma: float | Sequence[float] = 0.5
    psf: Rows | None = None
    psf_grid: str = "fine"
    sampling: str = "box"
    beta: float = 1.0
    solver: str = "auto"
    channel_axis: int | None = None
    couple_channels: bool = False
    luminance_only: bool = False
    nodata: float | None = None
    data_range: float | None = None
    tile_size: int | None = None
    tol: float | None = None
    max_num_iter: int | None = None
    noise_gain: float = 0.0
    background: float | None = None
    lower_bound: float | None = None
    saturation: float | None = None
    fill_value: float | None = None
    hot_pixels: bool = False
    noise_spectrum: Rows | None = None
    noise_stripes: Sequence[float] | None = None
    resolution: float | None = None

    def __post_init__(self) -> None:
        check = _checks.Fields(self)
        check("factor", _checks.whole, least=1, most=MAX_FACTOR)
        check("prior", _checks.choice, options=PRIORS)
        check("sampling", _checks.choice, options=SAMPLINGS)
        check("solver", _checks.choice, options=SOLVERS)
        check("psf_grid", _checks.choice, options=PSF_GRIDS)
        for name in ("isotropic", "couple_channels", "luminance_only", "hot_pixels"):
            check(name, _checks.flag)
        check("weight", _weight)
        check("weight_scale", _checks.positive, most=1e6)
        check("psf_sigma", _widths)
        check("beta", _checks.number, least=0, most=1e6)
        check.optional("psf", lambda _, psf: tuple(map(tuple, checked_psf(psf).tolist())))
        check.optional("noise_sigma", _checks.positive)
        check.optional("channel_axis", _checks.whole)
        check.optional("nodata", _checks.nodata)
        check.optional("data_range", _checks.positive)
        check.optional("tile_size", _checks.whole, least=8)
        check.optional("tol", _checks.number, least=0, most=1)
        check.optional("max_num_iter", _checks.whole, least=1)
        check("noise_gain", _checks.number, least=0)
        for name in ("background", "lower_bound", "saturation", "fill_value"):
            check.optional(name, _checks.number)
        check.optional("noise_spectrum", _power_table)
        check.optional("noise_stripes", _stripes)
        check.optional("resolution", _checks.positive, most=MAX_RESOLUTION)
        if self.bounded:
            self._check_bounded()
        if self.solver == "lines" and self.prior != "l0":
            raise ValueError(f"solver 'lines' needs prior 'l0'; use 'auto' for {self.prior!r}.")
        if self.couple_channels and self.luminance_only:
            raise ValueError("couple_channels and luminance_only exclude each other; choose one.")
        if self.couple_channels and self.prior == "tv_tv":
            raise ValueError("couple_channels does not apply to prior 'tv_tv'; turn it off.")

    @property
    def bounded(self) -> bool:
        """Whether the model needs `solvers.bounded`, and not only the exact data step."""
        levels = (
            self.background,
            self.lower_bound,
            self.saturation,
            self.fill_value,
            self.resolution,
        )
        detector = self.noise_gain or self.hot_pixels or any(v is not None for v in levels)
        return bool(detector) or not self.noise_colour.is_white or PRIORS[self.prior].order == 2

    @property
    def noise_colour(self) -> NoiseSpectrum:
        """The noise's spectrum and stripes as one object."""
        rows, columns = self.noise_stripes or (0.0, 0.0)
        return NoiseSpectrum(self.noise_spectrum, (rows, columns))

    def _check_bounded(self) -> None:
        what = (
            "noise_gain, noise_spectrum, noise_stripes, background, lower_bound, saturation, "
            "fill_value, hot_pixels and resolution"
        )
        if not PRIORS[self.prior].convex or self.prior == "tv_tv":
            raise ValueError(f"prior {self.prior!r} takes none of {what}; use 'weighted_tv'.")
        if self.couple_channels or self.luminance_only or self.solver != "auto":
            raise ValueError(
                f"With the priors 'hessian' and 'fibres', or any of {what}, channels are solved "
                "one by one; leave out couple_channels, luminance_only and solver."
            )
        if PRIORS[self.prior].order == 2 and self.weight in WEIGHT_RULES[1:]:
            raise ValueError(f"prior {self.prior!r} has no rule {self.weight!r}; use 'auto'.")
        if (self.noise_gain or self.hot_pixels) and self.noise_sigma is None:
            raise ValueError("noise_gain and hot_pixels need noise_sigma, the noise in the dark.")
        if self.noise_gain and self.background is None:
            raise ValueError("noise_gain needs background, the level from which the noise grows.")

    def acquisition(self, channel: int = 0) -> Acquisition:
        """Return a channel's forward model."""
        if self.psf is not None:
            return self._measured
        widths = self.psf_sigma
        width = widths[channel] if isinstance(widths, Sequence) else widths
        return Acquisition(self.factor, self.sampling, width)

    @cached_property
    def _measured(self) -> Acquisition:
        psf = self.psf
        if self.psf_grid == "input":
            psf = tuple(map(tuple, refine_psf(np.array(psf), self.factor).tolist()))
        return Acquisition(self.factor, self.sampling, psf=psf)

    def as_dict(self) -> dict[str, Any]:
        """Return the settings as keyword arguments."""
        return asdict(self)


def _weight(name: str, value: Any) -> float | str:
    if isinstance(value, str):
        return _checks.choice(f"{name}, unless it is a number,", value, WEIGHT_RULES)
    return _checks.number(name, value, least=0, most=MAX_WEIGHT)


def _widths(name: str, value: Any) -> float | tuple[float, ...]:
    if isinstance(value, Real) or np.ndim(value) != 1:
        return _checks.number(name, value, least=0, most=MAX_PSF_SIGMA)
    return tuple(_checks.number(name, each, least=0, most=MAX_PSF_SIGMA) for each in value)


def _numbers(value: Any) -> np.ndarray:
    """Return a value as floats, or as no numbers at all if it is ragged or holds text."""
    try:
        return np.array(value, float)
    except (TypeError, ValueError):
        return np.empty(0)


def _power_table(name: str, value: Any) -> Rows:
    table = _numbers(value)
    if table.ndim != 2 or min(table.shape) < 2 or not np.all((table >= 0) & (table <= 1e6)):
        raise ValueError(
            f"{name} must be a table of at least 2 × 2 powers from 0 to 1e6: frequencies from 0 "
            "to 0.5 cycles a pixel, with y down and x across."
        )
    return tuple(map(tuple, table.tolist()))


def _stripes(name: str, value: Any) -> tuple[float, ...]:
    if _numbers(value).shape != (2,):
        raise ValueError(f"{name} must be two numbers: one for the rows, and one for the columns.")
    return tuple(_checks.number(name, each, least=0, most=1e3) for each in value)

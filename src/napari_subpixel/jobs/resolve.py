"""Super-resolution of a whole stack: check it, settle each channel, and plan its tiles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from .. import _checks
from .._kernels.cosine import prime_factors
from .._steps import Steps, finish, stage
from ..chunks.arrays import float_type
from ..chunks.sampling import sample_windows
from ..chunks.stitching import Stitching
from ..chunks.tiled import Tiled
from ..chunks.tiling import Layout, Tiling, layout_of
from ..chunks.workers import Task, collect
from ..detector.defects import stays_fill
from ..detector.missing import enlarged, with_nan
from ..optics.acquisition import Acquisition
from ..restoration.planes import Restorer, blur_reach, halo_of, left_out, valid_pixels
from ..restoration.settings import ResolveSettings
from ..restoration.volumes import Area
from .networks import Network, network_result

#: A tile's side in fine pixels: halos cost more below it, and cache misses above.
_FINE_SIDE = 1024
#: Arrays of a tile's size that the hungriest solver holds at once, on each of two threads.
_WORKING_COPIES = 2 * 24
#: The most planes of a stack's block, and its halo in planes.
_DEEPEST = 128
_DEEP_HALO = 24
#: A block's fine voxels, and its halo in pixels.
_BLOCK_VOXELS = 9_000_000
_BLOCK_HALO = 32
#: The same for one whose haze is solved apart, and how much further it reads for that.
_HAZY_VOXELS = 6_500_000
_HAZY_HALO = 16
_HAZE_CONTEXT = 96
#: With a larger prime in a length, its transform costs more than a margin does.
_LARGEST_QUICK_PRIME = 47


def check_widths(settings: ResolveSettings, layout: Layout) -> None:
    """Check that widths given for each channel match the channels."""
    if isinstance(settings.psf_sigma, tuple) and len(settings.psf_sigma) != layout.channels:
        raise ValueError(
            f"psf_sigma has {len(settings.psf_sigma)} values for {layout.channels} "
            "channel(s); give one for each, and set channel_axis."
        )


class ResolveJob:
    """One image with one set of settings. Making it checks everything and computes nothing.

    The guide is an array, or a network that makes one. Channels of `classes` are only repeated.
    """

    def __init__(
        self, image: Any, settings: ResolveSettings, guide: Any = None, classes: Sequence[int] = ()
    ) -> None:
        self.classes = tuple(classes)
        self.image, self.settings = _checks.pixels("image", image), settings
        self.layout = layout = layout_of("image", self.image, settings.channel_axis)
        self.dtype, self.shape = float_type(self.image), layout.scaled(settings.factor)
        self.nbytes = math.prod(self.shape) * self.dtype.itemsize
        self.guide = self._checked_guide(guide)
        check_widths(settings, layout)
        if settings.luminance_only and layout.channels not in (3, 4):
            raise ValueError("luminance_only needs an RGB image; set channel_axis to its colours.")
        if settings.couple_channels and layout.channel_axis is None and len(layout.shape) > 2:
            raise ValueError("couple_channels needs channel_axis; say which axis holds the bands.")
        together = settings.couple_channels or settings.luminance_only
        size = layout.channels if together else 1
        groups = [range(first, first + size) for first in range(0, layout.channels, size)]
        self.restorers = [Restorer(settings, group, self.dtype) for group in groups]
        self.tiling = self._tiling(together)
        #: The solver's relative changes on the tile that was finished first in this process.
        self.history: list[float] = []

    def _checked_guide(self, guide: Any) -> Any:
        if (guide is None) == (self.settings.prior == "tv_tv"):
            raise ValueError(
                "guide and prior 'tv_tv' go together: give another method's result as the guide "
                "with that prior, and no guide with any other."
            )
        if guide is None or isinstance(guide, Network):
            return guide
        guide = _checks.pixels("guide", guide)
        if tuple(guide.shape) != self.shape:
            raise ValueError(
                f"guide has shape {tuple(guide.shape)}, but the result at factor "
                f"{self.settings.factor} has {self.shape}; change the factor or the guide."
            )
        return guide

    def _tiling(self, together: bool) -> Tiling:
        settings, layout = self.settings, self.layout
        if layout.z_axis is not None:
            return self._blocks(layout.shape[layout.z_axis])
        reach = max(blur_reach(a) for restorer in self.restorers for a in restorer.acquisitions)
        halo = max(halo_of(each.settings, a) for each in self.restorers for a in each.acquisitions)
        planes = layout.channels if settings.couple_channels else 1
        side = max(_FINE_SIDE // settings.factor // math.isqrt(max(planes // 2, 1)), 4 * halo)
        size = (settings.tile_size,) * 2 if settings.tile_size else Tiling.around(layout, side).size
        size = tuple(map(min, size, layout.plane_shape))
        window = tuple(fft.next_fast_len(n + 2 * halo) for n in size)
        pixels = math.prod(map(min, window, layout.plane_shape)) * planes * settings.factor**2
        remedy = "lower tile_size or the factor, or couple fewer channels"
        _checks.fits_in_memory("A tile", pixels * self.dtype.itemsize * _WORKING_COPIES, remedy)
        # A mirrored margin would spoil an exact fit at the border.
        exact = settings.weight == 0 or (settings.weight, settings.prior) == ("auto", "tv_tv")
        overhang = tuple(0 if exact else _to_quick_length(n, reach) for n in layout.plane_shape)
        window = tuple(
            n + more if one == n else width
            for n, more, one, width in zip(layout.plane_shape, overhang, size, window, strict=True)
        )
        return Tiling(layout, size, window, together, overhang)

    def _blocks(self, planes: int) -> Tiling:
        """Return overlapping blocks of a stack."""
        layout, factor = self.layout, self.settings.factor
        depth = (
            planes
            if planes <= _DEEPEST
            else math.ceil(planes / math.ceil(planes / (_DEEPEST - 2 * _DEEP_HALO)))
        )
        window = min(depth + 2 * _DEEP_HALO, planes)
        volumes = [each.volume for each in self.restorers if each.volume]
        hazy = any(volume.widefield and not volume.format_1_planes for volume in volumes)
        halo, most = (_HAZY_HALO, _HAZY_VOXELS) if hazy else (_BLOCK_HALO, _BLOCK_VOXELS)
        side = max(math.isqrt(most // (window + 28)) // factor - 2 * halo, 32)
        size = Tiling.around(layout, self.settings.tile_size or side).size
        windows = tuple(n + 2 * halo for n in size)
        voxels = window * math.prod(map(min, windows, layout.plane_shape)) * factor**2
        _checks.fits_in_memory(
            "A block", 4 * voxels * _WORKING_COPIES, "lower tile_size or the factor"
        )
        if not hazy:
            return Tiling(layout, size, windows, depth=(depth, window))
        wide = tuple(n + 2 * _HAZE_CONTEXT for n in windows)
        return Tiling(layout, size, wide, depth=(depth, window), solved=windows)

    def sample(self, restorer: Restorer) -> Steps[Any]:
        """Return the windows on which a group of channels is calibrated."""
        return sample_windows(self.image, self.layout, restorer.channels, self.settings.nodata)

    def make_guide(self) -> Steps[None]:
        """Replace a network by its result, which is computed as it is read."""
        if isinstance(self.guide, Network):
            how = (self.settings.factor, self.settings.channel_axis, self.settings.nodata)
            plan = yield from stage(network_result(self.image, self.guide, *how), 0, 0)
            self.guide = plan.on_demand()

    def calibrate(self) -> Steps[None]:
        """Settle each channel's range and weight."""

        def prepare(number: int) -> Task[Any]:
            restorer = self.restorers[number]
            return self.settler(restorer), (finish(self.sample(restorer)),)

        yield from self.make_guide()
        self.adopt((yield from collect(len(self.restorers), prepare)))

    def settler(self, restorer: Restorer) -> Callable[[Any], Steps[Restorer]]:
        """Return the task that settles a group of channels from its sample."""
        return partial(_settled, restorer)

    def adopt(self, restorers: list[Restorer]) -> None:
        """Take settled restorers, and plan the tiles for them."""
        self.restorers = restorers
        self.tiling = self._tiling(self.tiling.together)

    def chosen(self) -> dict[str, Any]:
        """Return each solved channel's weight, and its range and noise in the image's units."""
        found = [each for restorer in self.restorers for each in restorer.calibrations]
        return {
            "weights": [each.weight for each in found],
            "data_ranges": [each.data_range for each in found],
            "noise": [each.noise and each.noise * each.data_range for each in found],
        }

    def summary(self, restorers: Sequence[Restorer] = ()) -> str:
        """Say what was chosen for each settled channel, or for these."""
        weights = [
            f"{c.weight:.2g}" for each in restorers or self.restorers for c in each.calibrations
        ]
        more = "…" if len(weights) > 6 else ""
        return f"Weight: {', '.join(weights[:6])}{more}"

    def acquisitions(self) -> list[Acquisition]:
        """Return each channel's forward model."""
        return [each.settings.acquisition(c) for each in self.restorers for c in each.channels]

    def provenance(self) -> dict[str, Any]:
        """Return what a result keeps of how it was made."""
        return {"settings": self.settings.as_dict(), **self.chosen()}

    def tiled(self) -> Tiled:
        """Return the plan of the result, once the job is calibrated."""
        factor = self.settings.factor
        sources = [(self.image, 1)] + ([(self.guide, factor)] if self.guide is not None else [])
        work = [
            partial(_restore, restorer, self.history, self.classes) for restorer in self.restorers
        ]
        return Tiled(self.tiling, sources, work, factor, self.dtype, stitching=self._stitching())

    def _stitching(self) -> Stitching | None:
        settings = self.settings
        if settings.prior != "l0" or settings.luminance_only:
            return None
        jumps = [
            2 * settings.factor**2 * c.weight * c.data_range**2 / len(each.channels)
            for each in self.restorers
            for c in each.calibrations
        ]
        return Stitching([jump * (c not in self.classes) for c, jump in enumerate(jumps)])


def _to_quick_length(length: int, reach: int) -> int:
    """Return what to add to a length that is slow to transform."""
    if max(prime_factors(length), default=1) <= _LARGEST_QUICK_PRIME:
        return 0
    return int(fft.next_fast_len(length + reach + 4) - length)


def _settled(restorer: Restorer, windows: list[np.ndarray]) -> Steps[Restorer]:
    """Return the restorer with its ranges and weights."""
    found = yield from restorer.calibrate(valid_pixels(restorer, windows))
    return replace(restorer, calibrations=found)


def _restore(
    restorer: Restorer,
    history: list[float],
    classes: Sequence[int],
    *blocks: np.ndarray,
    area: Area | None = None,
) -> Steps[np.ndarray]:
    """Return a tile's fine planes, or those of an area of it."""
    settings = restorer.settings
    if area and restorer.volume is None:
        blocks, area = tuple(block[:, *area] for block in blocks), None
    planes, *guide = (with_nan(block, settings.nodata) for block in blocks)
    repeated = [n for n, channel in enumerate(restorer.channels) if channel in classes]
    if len(repeated) == len(restorer.channels):
        return enlarged(planes, settings.factor)
    if len(planes) > len(restorer.channels) and restorer.volume is None:
        parts = []
        for plane in planes:
            parts.append(
                (yield from stage(_restore(restorer, history, classes, plane[None]), 0, 0))
            )
        return np.concatenate(parts)
    fine, changes = yield from restorer(
        planes, guide[0] if guide else None, left_out(restorer, planes), area
    )
    if area:
        planes = planes[:, *area]
    if settings.fill_value is not None:
        fine[enlarged(stays_fill(planes, settings.fill_value), settings.factor)] = (
            settings.fill_value
        )
    fine[repeated] = enlarged(planes[repeated], settings.factor)
    history[:] = history or changes
    return fine

"""Fusion: align several frames of one scene, gather them on a finer grid, and deconvolve that."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from .. import _checks
from .._steps import Steps, at_once, stage
from ..chunks.arrays import float_type
from ..chunks.tiling import Layout, Tiling
from ..chunks.workers import Task, collect, distribute
from ..estimation.finding import Known
from ..estimation.settings import SharpenSettings
from ..fusion import report
from ..fusion.agreement import LIGHT_WINDOW
from ..fusion.alignment import SAMPLED_PIXELS, Alignment, Scene, align, clearest
from ..fusion.frames import Frames, Patch
from ..fusion.gathering import Match
from ..fusion.matching import matched
from ..fusion.study import Study, best_match, study_gathered
from ..fusion.tiles import FusedTiles, Group, counted, fused
from ..io.images.record import ORDER, Image
from ..io.images.series import Series
from ..optics.interpolation import refine_psf
from ..restoration.planes import Restorer, halo_of
from .meaning import optical_facts
from .sharpen import brief, said

#: The version of what a result stores of its fusion.
FUSION_FORMAT = 1
#: A tile's side in fine pixels, and the most pixels that all its frames may have together.
_FINE_SIDE = 1024
_MOST_PIXELS = 4_000_000
_BYTES_A_PIXEL = 160
_FEWEST_PIXELS = 16
#: The frames are aligned on the mean of at most so many channels.
_MOST_ALIGNED = 4


class FuseJob:
    """Frames with one set of settings. Making it checks everything and computes nothing.

    With a `window`, each frame is in turn the reference of those around it. The `mask` is the
    record of a stack that is nonzero for the pixels to leave out.
    """

    def __init__(
        self,
        series: Series,
        settings: SharpenSettings,
        reference: int | None = None,
        window: int | None = None,
        mask: Image | None = None,
    ) -> None:
        self.series, self.mask, self.count = series, mask, len(series.names)
        self.window = None if window is None else _checks.whole("window", window, least=3)
        if self.window and self.window % 2 == 0:
            raise ValueError(f"window must be odd, so that it has a middle; not {window}.")
        if reference is not None and self.window:
            raise ValueError("With a window each frame is its own reference; leave reference out.")
        if settings.z_axis is not None:
            raise ValueError("Frames are fused plane by plane; leave z_axis out.")
        self.reference = (
            None if reference is None else _checks.axis("reference", reference, self.count)
        )
        self.group_size = min(self.window or self.count, self.count)
        #: Frames hold no detail beyond a cycle a pixel, so the solver does any further magnifying.
        self.gathered_at = next((n for n in range(2, 9) if settings.factor % n == 0), 1)
        self.groups: list[Group] = []
        self.studies: dict[int, Study] = {}
        self._stated = settings
        self._take_grid_of(self.reference or 0)
        sampled = min(math.prod(self.frames.plane_shape), SAMPLED_PIXELS) * self.group_size
        _checks.fits_in_memory(
            "Aligning the frames", _BYTES_A_PIXEL * sampled, "pass fewer, or use a window"
        )

    def _take_grid_of(self, frame: int) -> None:
        self.stack = stack = self.series.on_grid_of(frame)
        self.asked = self._stated.informed(optical_facts(stack))
        self.asked.check_channels(stack.size("c"))
        data = stack.arranged(ORDER)
        if min(data.shape[-2:]) < _FEWEST_PIXELS:
            raise ValueError(
                f"The frames have {tuple(data.shape[-2:])} pixels, and a shift needs "
                f"{_FEWEST_PIXELS} along each side; check frame_axis and channel_axis."
            )
        self.light = [channel for channel in range(stack.size("c")) if channel not in stack.classes]
        if not self.light:
            raise ValueError("The frames hold only classes or flags, which are never blended.")
        nodata = stack.nodata if self.asked.nodata is None else self.asked.nodata
        self.frames = Frames(data, nodata, _checked_mask(self.mask, stack))
        aligned = self.light[:: math.ceil(len(self.light) / _MOST_ALIGNED)]
        self.scene = Scene(self.frames, aligned, stack.size("z") // 2)
        self.layout = Layout((self.count if self.window else 1, *data.shape[1:]), 1)

    def calibrate(self) -> Steps[None]:
        """Choose the reference, align the frames, and work out each channel's model."""
        if self.reference is None and not self.window:
            self.reference = yield from at_once(clearest, self.scene, self.count)
            self._take_grid_of(self.reference)
        count = self.layout.shape[0]
        # The middle image settles on which grid each channel is gathered, for all of them.
        steps = collect(1, lambda _: (self._group, (count // 2,)), locally=True)
        (middle,) = yield from stage(steps, 0, 0.6 / count)
        found = {count // 2: middle}

        def prepare(number: int) -> Task[Group] | None:
            return None if number == count // 2 else (self._group, (number, middle))

        others = distribute(count, prepare, found.__setitem__, locally=True)
        yield from stage(others, 0.6 / count, 0.7)
        self.groups = [found[number] for number in range(count)]
        studies = yield from stage(collect(len(self.light), self._study), 0.7, 1)
        self.studies = dict(zip(self.light, studies, strict=True))

    def _group(self, number: int, like: Group | None = None) -> Steps[Group]:
        """Align the frames of one image of the result, and match their light."""
        reference = number if self.reference is None else self.reference
        first = max(min(reference - self.group_size // 2, self.count - self.group_size), 0)
        others = [n for n in range(first, first + self.group_size) if n != reference]
        alignment = yield from stage(align(self.scene, reference, others, self.gathered_at), 0, 0.6)
        if not self.window:
            self._check_matches(alignment)
        matches, count = {}, len(alignment.fields)
        for channel in self.light:
            patches = self._patches(alignment, channel)
            factor = like.matches[channel].factor if like else 1
            if not patches:
                matches[channel] = Match((1.0,) * count, (0.0,) * count, factor=factor)
            elif like:
                matches[channel] = matched(patches, factor)[0]
            else:
                matches[channel] = best_match(patches, self.gathered_at)
            yield 0.6 + 0.4 * len(matches) / len(self.light)
        return Group(alignment, matches)

    def _check_matches(self, alignment: Alignment) -> None:
        names = self.series.names
        reference = names[next(iter(alignment.fields))]
        if alignment.foreign and not self.series.is_mapped:
            foreign = report.listed([names[frame] for frame in alignment.foreign])
            raise ValueError(
                f"Nothing in {foreign} matches {reference}. Leave out frames of another scene, and "
                "those that are turned or moved by a third of the field."
            )
        if len(alignment.fields) == 1:
            raise ValueError(
                f"No frame matches {reference}; choose a clearer reference, or use sharpen."
            )

    def _patches(self, alignment: Alignment, channel: int) -> list[Patch]:
        return [
            self.frames.patch(alignment.fields, [channel], self.scene.z, window)
            for window in alignment.windows
        ]

    @property
    def typical(self) -> Group:
        """The group with the most frames that lies nearest to the middle of the series."""
        middle = (self.count - 1) / 2
        return max(self.groups, key=lambda g: (len(g.alignment.fields), -abs(g.reference - middle)))

    def _study(self, number: int) -> Task[Study]:
        group, channel = self.typical, self.light[number]
        factor = group.matches[channel].factor
        shared = replace(
            self.asked.shared(), factor=self.asked.factor // factor, channel_axis=None, nodata=None
        )
        restorer = Restorer(shared, range(1), float_type(self.frames.data))
        known = _on_fine_grid(self.asked.known(channel), factor)
        patches = self._patches(group.alignment, channel)
        return study_gathered, (restorer, known, group.matches[channel], patches)

    def shifts(self) -> np.ndarray:
        """Return each frame's shift in the middle of the field, or NaN if it was not used."""
        shifts = np.full((self.count, 2), np.nan)
        for frame, field in self.typical.alignment.fields.items():
            shifts[frame] = field.middle
        return shifts

    def resolutions(self) -> list[float | None]:
        """Return each channel's resolution in the frames' pixels, or None where it has none."""
        studies = [self.studies.get(channel) for channel in range(self.layout.channels)]
        return [study.resolution if study else None for study in studies]

    def _channel_name(self, channel: int) -> str:
        name = self.stack.channel_names[channel] if self.stack.channel_names else ""
        return name or (f"Channel {channel}" if self.layout.channels > 1 else "")

    def lines(self) -> list[str]:
        """Say what was found: of all frames, of each channel, and of each frame."""
        group, names = self.typical, self.series.names
        used = f"{len(group.alignment.fields)} of {self.group_size} frames"
        first = f"{used} were fused onto {names[group.reference]}"
        if self.window:
            first = f"Each frame borrows from its neighbours. For one, {first}"
        covered = f"their shifts cover {report.coverage_of(group.alignment):.0%} of the pixel"
        channels = [
            said(self._channel_name(c), report.channel_line(study, self.asked.known(c)))
            for c, study in self.studies.items()
        ]
        frames = [row[""] for row in self.rows()]
        return [f"{first}; {covered}.", *self.series.notes, *channels, *frames]

    def rows(self) -> list[dict[str, str]]:
        """Return what was found of each frame, as a table's cells."""
        study = self.studies[self.light[0]]
        return report.frame_rows(self.typical.alignment, study, self.series.names)

    def warnings(self) -> list[str]:
        """Say which frames were dropped, and where the model does not fit."""
        dropped = {n for g in self.groups for n in (*g.alignment.foreign, *g.alignment.blank)}
        found = report.frame_warnings(
            self.typical.alignment, self.studies[self.light[0]], self.asked.factor
        )
        if dropped:
            names = report.listed([self.series.names[frame] for frame in sorted(dropped)])
            partner = (
                "Some neighbours do not match" if self.window else "The reference does not match"
            )
            found.append(
                f"{partner} {names}, so that was left out: it is clouded, blank or changed."
            )
        for channel, study in self.studies.items():
            found += [said(self._channel_name(channel), t) + "." for t in study.finding.warnings]
        return found

    def summary(self) -> str:
        """Return the first lines, and the warnings."""
        return brief(self.lines(), self.warnings())

    def provenance(self) -> dict[str, Any]:
        """Return what a result keeps of how it was made."""
        stated = {"reference": self.reference, "window": self.window}
        made = {
            "job": "fuse",
            "fusion_format": FUSION_FORMAT,
            "settings": self.asked.as_dict() | stated,
        }
        if not self.studies:
            return made
        fields = self.typical.alignment.fields
        return made | {
            "frames": [self.series.names[frame] for frame in fields],
            "shifts": [list(field.middle) for field in fields.values()],
            "resolutions": self.resolutions(),
            "found": self.lines(),
            "warnings": self.warnings(),
        }

    def _tiling(self, layout: Layout) -> Tiling:
        halo = math.ceil(3 * LIGHT_WINDOW)
        for restorer in (each.restorer for each in self.studies.values()):
            in_gathered = halo_of(restorer.settings, restorer.acquisitions[0])
            halo = max(halo, in_gathered * restorer.settings.factor // self.asked.factor + 4)
        side = min(_FINE_SIDE // self.asked.factor, math.isqrt(_MOST_PIXELS // self.group_size))
        size = Tiling.around(layout, self.asked.tile_size or max(side, 3 * halo)).size
        window = tuple(fft.next_fast_len(length + 2 * halo) for length in size)
        pixels = math.prod(map(min, window, layout.plane_shape)) * self.group_size
        _checks.fits_in_memory(
            "A tile", _BYTES_A_PIXEL * pixels, "lower tile_size, or use a window"
        )
        return Tiling(layout, size, window)

    def _planned(self, like: Image, channels: Sequence[int], work: list[Any]) -> Image:
        """Return the record of a result that has these of the frames' channels."""
        images, _, *rest = self.layout.shape
        plan = FusedTiles(
            self._tiling(Layout((images, len(channels), *rest), 1)),
            [(self.frames, 1)],
            work,
            self.asked.factor,
            float_type(self.frames.data),
            groups=self.groups,
            channels=channels,
        )
        axes = tuple(axis for axis in like.axes if self.window or axis.name != "t")
        data = plan.rearranged([ORDER.index(axis.name) for axis in axes])
        record = replace(like, axes=axes, provenance=self.provenance(), labels=False, masked=True)
        return record.magnified(self.asked.factor, data)

    def result(self) -> Image:
        """Return the result's record, whose plan can be computed once the job is calibrated."""
        channels = range(self.layout.channels)
        work = [partial(fused, self.studies.get(c), self.asked.factor) for c in channels]
        return self._planned(self.stack, channels, work)

    def counts(self) -> Image:
        """Return the record of how many frames saw each pixel, in the first channel of light."""
        work = partial(at_once, counted, self.asked.factor)
        record = self._planned(self.stack.without_channels(), self.light[:1], [work])
        made = record.provenance | {"job": "counts"}
        return replace(record, nodata=None, masked=False, provenance=made)


def _checked_mask(mask: Image | None, stack: Image) -> Any:
    if mask is None:
        return None
    lengths = [(mask.size(letter), stack.size(letter), letter) for letter in ORDER]
    if any(ours != theirs and (ours > 1 or letter in "tyx") for ours, theirs, letter in lengths):
        raise ValueError(
            f"mask has the shape {tuple(mask.data.shape)}, and the frames "
            f"{tuple(stack.data.shape)}; it needs a plane for each frame, on the reference's grid."
        )
    return mask.arranged(ORDER)


def _on_fine_grid(known: Known, factor: int) -> Known:
    """Return what is known of the frames' blur, as the blur of the gathered image."""

    def widened(sigma: float | None) -> float | None:
        # The area of a frame's pixel is now part of the blur.
        return None if sigma is None else math.sqrt((sigma * factor) ** 2 + (factor**2 - 1) / 12)

    psf = known.psf and tuple(map(tuple, refine_psf(np.array(known.psf), factor).tolist()))
    return replace(
        known,
        blur=widened(known.blur),
        diffraction=widened(known.diffraction),
        pixel_size=known.pixel_size and known.pixel_size / factor,
        psf=psf,
        factor=factor,
    )

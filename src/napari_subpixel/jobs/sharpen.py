"""Sharpening: work out each channel's model, and then super-resolve with it."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._steps import Steps, stage
from ..chunks.sampling import sample_block, sample_windows
from ..chunks.tiled import Tiled
from ..detector.missing import enlarged, with_nan
from ..estimation.depth import volume_of
from ..estimation.finding import Finding, Known
from ..estimation.prior_choice import LOOKS
from ..estimation.settings import SharpenSettings
from ..estimation.stated_depth import AS_ASKED, format_1_volume, stated_volume
from ..estimation.study import Sample, study_channel
from ..optics.volume import Volume
from ..restoration.perturbation import uncertainty
from ..restoration.planes import Restorer, left_out, valid_pixels
from ..restoration.volumes import Area
from .resolve import ResolveJob

#: The version of the models that a result stores. Format 2 may hold arguments of `super_resolve`
#: that format 1 lacks, and their defaults give format 1's pixels.
MODEL_FORMAT = 2
_MOST_LINES = 16
_GIST = (r"resolves ([\d.]+ \w+)", r"blur ([\d.]+ \w+)")


@dataclass(frozen=True)
class Sharpener(Restorer):
    """A channel's restorer, with what was found of the channel."""

    finding: Finding | None = None


class SharpenJob(ResolveJob):
    """`earlier` is what a result stores of its run, whose models are then used again.

    `depth_reason` says why a stack is, or is not, solved in depth.
    """

    def __init__(
        self,
        image: Any,
        settings: SharpenSettings,
        names: Sequence[str] = (),
        earlier: Mapping[str, Any] | None = None,
        classes: Sequence[int] = (),
        depth_reason: str = "",
    ) -> None:
        super().__init__(image, settings.shared(), classes=classes)
        self.asked, count = settings, self.layout.channels
        settings.check_channels(count)
        numbered = [f"Channel {channel}" if count > 1 else "" for channel in range(count)]
        names = names if len(names) == count else numbered
        self.names = [name or number for name, number in zip(names, numbered, strict=True)]
        self.stored = _stored(earlier or {}, count)
        for channel in classes:
            self.stored[channel] = Finding({"weight": 0.0}, "classes, repeated")
        self.depth_reason = depth_reason
        self.volumes: list[Volume | None] = [None] * count
        if settings.z_axis is not None:
            self._solve_in_depth(settings.z_axis, (earlier or {}).get("model_format"))

    def _solve_in_depth(self, z_axis: int, model_format: int | None) -> None:
        """Plan blocks in the place of tiles, and give each channel its stated PSF."""
        settings, layout = self.asked, self.layout
        z_axis = _checks.axis("z_axis", z_axis, len(layout.shape))
        others = len(layout.shape) - (2 if layout.channel_axis is None else 3)
        if z_axis == layout.channel_axis or not others:
            raise ValueError("z_axis needs an axis besides y, x and the channels; leave it out.")
        self.layout = replace(layout, z_axis=z_axis)
        self.shape = self.layout.scaled(settings.factor)
        self.tiling = self._tiling(False)
        # A channel of transmitted light has no wavelength, and is solved plane by plane.
        emitting = [bool(settings.of_channel("wavelength", c)) for c in range(layout.channels)]
        planes = layout.shape[z_axis]
        for channel, stored in enumerate(self.stored):
            if stored and model_format != 1:
                continue
            volume = stated_volume(
                settings, channel, planes, emitting[channel] or not any(emitting)
            )
            if volume and stored:
                volume = format_1_volume(volume, planes)
            self.volumes[channel] = volume

    def sample(self, restorer: Restorer) -> Steps[Sample]:
        """Return a channel's windows, and what more it takes to work out a model."""
        channel, nodata = restorer.channels.start, self.settings.nodata
        measuring = self.stored[channel] is None
        windows = yield from sample_windows(
            self.image, self.layout, restorer.channels, nodata, with_next=measuring
        )
        if not (measuring and self.volumes[channel] and windows):
            return Sample(windows)
        return Sample(windows, (yield from sample_block(self.image, self.layout, channel, nodata)))

    def settler(self, restorer: Restorer) -> Callable[[Sample], Steps[Restorer]]:
        channel = restorer.channels.start
        facts = (self.image.dtype, self.asked.known(channel), self.stored[channel])
        stated = replace(restorer, volume=self.volumes[channel])
        return partial(_sharpener, stated, self._way(channel), *facts)

    def _way(self, channel: int) -> str:
        """Say whether a channel of several planes is solved in depth, and why."""
        layout = self.layout
        if math.prod(layout.shape) == math.prod(layout.plane_shape) * layout.channels:
            return ""
        if self.volumes[channel]:
            return f"deconvolved in depth, {self.depth_reason or AS_ASKED}"
        if layout.z_axis is not None:
            return "plane by plane, since it has no wavelength or known kind of microscope"
        return f"plane by plane, {self.depth_reason or 'since no axis is known to be z'}"

    def findings(self, restorers: Sequence[Restorer] = ()) -> list[tuple[str, Finding]]:
        """Return the name and the finding of each settled channel, or of these."""
        return [
            (self.names[each.channels.start], each.finding)
            for each in restorers or self.restorers
            if isinstance(each, Sharpener) and each.finding
        ]

    def lines(self, restorers: Sequence[Restorer] = ()) -> list[str]:
        """Say what was found, in a line for each channel."""
        return [said(name, finding.text) for name, finding in self.findings(restorers)]

    def rows(self) -> list[dict[str, str]]:
        """Return the gist of each line as a table's cells, with the line itself under ""."""
        rows = []
        for (name, finding), line in zip(self.findings(), self.lines(), strict=True):
            resolves, blur = (re.search(each, finding.text) for each in _GIST)
            look = LOOKS.get(finding.model.get("prior", ""), "")
            cells = {"Resolves": resolves[1] if resolves else "", "Blur": blur[1] if blur else ""}
            rows.append(
                {"": line, "Channel": name} | cells | {"Found": look if blur else finding.text}
            )
        return rows

    def resolutions(self) -> list[float | None]:
        """Return each channel's resolution in input pixels, or None where it has none."""
        return [finding.resolution for _, finding in self.findings()]

    def uncertainty(self) -> Tiled:
        """Return the plan of the standard deviation that noise gives each pixel of the result."""
        return replace(self.tiled(), work=[partial(_uncertainty, each) for each in self.restorers])

    def uncertainty_provenance(self) -> dict[str, Any]:
        """Return what a map of uncertainty keeps of how it was made."""
        return self.provenance() | {"job": "uncertainty"}

    def warnings(self, restorers: Sequence[Restorer] = ()) -> list[str]:
        """Say where the model does not fit."""
        found = self.findings(restorers)
        return [said(name, text) + "." for name, finding in found for text in finding.warnings]

    def summary(self, restorers: Sequence[Restorer] = ()) -> str:
        """Return the first lines, and the warnings."""
        return brief(self.lines(restorers), self.warnings(restorers))

    def provenance(self) -> dict[str, Any]:
        findings = [finding for _, finding in self.findings()]
        return {
            "job": "sharpen",
            "model_format": MODEL_FORMAT,
            "settings": self.asked.as_dict(),
            "models": [finding.model for finding in findings],
            "found": [finding.text for finding in findings],
            "resolutions": self.resolutions(),
            "axial_resolutions": [finding.axial_resolution for finding in findings],
            "warnings": self.warnings(),
        }


def brief(lines: list[str], warnings: list[str]) -> str:
    """Return the first lines and warnings as one text."""
    more = [f"… and {len(lines) - _MOST_LINES} more"] if len(lines) > _MOST_LINES else []
    return "\n".join(lines[:_MOST_LINES] + more + [f"Warning: {w}" for w in warnings[:_MOST_LINES]])


def said(name: str, text: str) -> str:
    """Return a line about a channel, which may have no name."""
    return f"{name}: {text}" if name else text[:1].upper() + text[1:]


def _stored(earlier: Mapping[str, Any], count: int) -> list[Finding | None]:
    if earlier.get("model_format", MODEL_FORMAT) > MODEL_FORMAT:
        raise ValueError("These settings are from a later napari-subpixel; upgrade to use them.")
    models = earlier.get("models") or [None] * count
    if len(models) != count:
        raise ValueError(
            f"The stored settings are for {len(models)} channel(s), and the image has {count}; "
            "leave them out, or set channel_axis."
        )
    texts = earlier.get("found") or ["as stored"] * count
    lateral, axial = (
        earlier.get(key) or [None] * count for key in ("resolutions", "axial_resolutions")
    )
    return [
        Finding(model, text, (), *resolutions) if model else None
        for model, text, *resolutions in zip(models, texts, lateral, axial, strict=True)
    ]


def _sharpener(
    restorer: Restorer,
    way: str,
    dtype: np.dtype,
    known: Known,
    finding: Finding | None,
    sample: Sample,
) -> Steps[Restorer]:
    """Return a channel's restorer, with the stored model or with one that is worked out."""
    volume = restorer.volume
    if finding is None:
        finding = yield from stage(study_channel(restorer, sample, dtype, known), 0, 0.9)
        if volume and "depth" not in finding.model:
            volume, way = None, "plane by plane, since it shows nothing to deconvolve"
        if way:
            finding = replace(finding, text=f"{finding.text}; {way}")
    model = dict(finding.model)
    if "depth" in model:
        volume = volume_of(model.pop("depth"), restorer.settings.factor)
    found = replace(restorer, settings=replace(restorer.settings, **model))
    windows = valid_pixels(found, [window[:1] for window in sample.windows])
    calibrations = yield from stage(found.calibrate(windows), 0.9, 1)
    return Sharpener(
        found.settings, found.channels, found.dtype, calibrations, finding, volume=volume
    )


def _uncertainty(
    restorer: Restorer, block: np.ndarray, area: Area | None = None
) -> Steps[np.ndarray]:
    """Return a tile's uncertainty, which is NaN for a channel whose noise is not known."""
    settings = restorer.settings
    if area and restorer.volume is None:
        block = block[:, *area]
    planes = with_nan(block, settings.nodata)
    if settings.noise_sigma is None:
        return enlarged(np.full(planes.shape, np.nan), settings.factor)
    if restorer.volume:
        return (yield from uncertainty(restorer, planes, left_out(restorer, planes), area))
    parts = []
    for plane in planes[:, None]:
        parts.append((yield from uncertainty(restorer, plane, left_out(restorer, plane))))
    return np.concatenate(parts)

"""Sharpening: work out each channel's model, and then super-resolve with it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._steps import Steps, stage
from ..chunks.sampling import sample_windows
from ..chunks.tiled import Tiled
from ..detector.missing import enlarged, with_nan
from ..estimation.finding import Finding, Known
from ..estimation.settings import SharpenSettings
from ..estimation.study import study_channel
from ..optics.volume import Volume
from ..restoration.perturbation import uncertainty
from ..restoration.planes import Restorer, left_out, valid_pixels
from .resolve import ResolveJob

#: The version of the models that a result stores. Format 2 may hold arguments of `super_resolve`
#: that format 1 lacks, and their defaults give format 1's pixels.
MODEL_FORMAT = 2
_MOST_LINES = 16


@dataclass(frozen=True)
class Sharpener(Restorer):
    """A channel's restorer, with what was found of the channel."""

    finding: Finding | None = None


class SharpenJob(ResolveJob):
    """`earlier` is what a result stores of its run, whose models are then used again."""

    def __init__(
        self,
        image: Any,
        settings: SharpenSettings,
        names: Sequence[str] = (),
        earlier: Mapping[str, Any] | None = None,
        classes: Sequence[int] = (),
    ) -> None:
        super().__init__(image, settings.shared(), classes=classes)
        self.asked, count = settings, self.layout.channels
        settings.check_channels(count)
        self.volumes: list[Volume | None] = [None] * count
        if settings.z_axis is not None:
            z_axis = _checks.axis("z_axis", settings.z_axis, len(self.layout.shape))
            if z_axis == self.layout.channel_axis or len(self.layout.shape) < 3 + (
                self.layout.channel_axis is not None
            ):
                raise ValueError(
                    "z_axis needs an axis besides y, x and the channels; leave it out."
                )
            self.layout = replace(self.layout, z_axis=z_axis)
            self.shape = self.layout.scaled(settings.factor)
            # A channel of transmitted light has no wavelength, and is solved plane by plane.
            emitting = [c for c in range(count) if settings.of_channel("wavelength", c)] or range(
                count
            )
            volumes = (settings.volume(c, c in emitting) for c in range(count))
            self.volumes = [v and replace(v, planes=self.layout.shape[z_axis]) for v in volumes]
            self.tiling = self._tiling(False)
        numbered = [f"Channel {channel}" * (count > 1) for channel in range(count)]
        names = names if len(names) == count else numbered
        self.names = [name or number for name, number in zip(names, numbered, strict=True)]
        self.stored = _stored(earlier or {}, count)
        for channel in classes:
            self.stored[channel] = Finding({"weight": 0.0}, "classes, repeated")

    def sample(self, restorer: Restorer) -> Steps[list[np.ndarray]]:
        """Return a channel's windows, each with the next frame's if that can tell the noise."""
        measuring = self.stored[restorer.channels.start] is None
        return sample_windows(
            self.image, self.layout, restorer.channels, self.settings.nodata, with_next=measuring
        )

    def settler(self, restorer: Restorer) -> Callable[[list[np.ndarray]], Steps[Restorer]]:
        channel = restorer.channels.start
        facts = (self.image.dtype, self.asked.known(channel), self.stored[channel])
        source = (
            "measured PSF"
            if self.asked.psf
            else f"computed {self.asked.modality or 'widefield'} PSF"
        )
        return partial(_sharpener, replace(restorer, volume=self.volumes[channel]), source, *facts)

    def findings(self, restorers: Sequence[Restorer] = ()) -> list[tuple[str, Finding]]:
        """Return the name and the finding of each settled channel, or of these."""
        return [
            (self.names[each.channels.start], each.finding)
            for each in restorers or self.restorers
            if isinstance(each, Sharpener) and each.finding
        ]

    def lines(self, restorers: Sequence[Restorer] = ()) -> list[str]:
        """Say what was found, in a line for each channel."""
        return [_said(name, finding.text) for name, finding in self.findings(restorers)]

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
        return [_said(name, text) + "." for name, finding in found for text in finding.warnings]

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
            "warnings": self.warnings(),
        }


def brief(lines: list[str], warnings: list[str]) -> str:
    """Return the first lines and warnings as one text."""
    more = [f"… and {len(lines) - _MOST_LINES} more"] * (len(lines) > _MOST_LINES)
    return "\n".join(lines[:_MOST_LINES] + more + [f"Warning: {w}" for w in warnings[:_MOST_LINES]])


def _said(name: str, text: str) -> str:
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
    resolutions = earlier.get("resolutions") or [None] * count
    return [
        Finding(model, text, resolution=resolution) if model else None
        for model, text, resolution in zip(models, texts, resolutions, strict=True)
    ]


def _sharpener(
    restorer: Restorer,
    source: str,
    dtype: np.dtype,
    known: Known,
    finding: Finding | None,
    windows: list[np.ndarray],
) -> Steps[Restorer]:
    """Return a channel's restorer, with the stored model or with one that is worked out."""
    if finding is None:
        finding = yield from stage(study_channel(restorer, windows, dtype, known, source), 0, 0.9)
    found = replace(restorer, settings=replace(restorer.settings, **finding.model))
    sample = valid_pixels(found, [window[:1] for window in windows])
    calibrations = yield from stage(found.calibrate(sample), 0.9, 1)
    return Sharpener(
        found.settings, found.channels, found.dtype, calibrations, finding, volume=found.volume
    )


def _uncertainty(restorer: Restorer, block: np.ndarray) -> Steps[np.ndarray]:
    """Return a tile's uncertainty, which is NaN for a channel whose noise is not known."""
    settings = restorer.settings
    planes = with_nan(block, settings.nodata)
    if settings.noise_sigma is None:
        return enlarged(np.full(planes.shape, np.nan), settings.factor)
    if restorer.volume:
        return (yield from uncertainty(restorer, planes, left_out(restorer, planes)))
    parts = []
    for plane in planes[:, None]:
        parts.append((yield from uncertainty(restorer, plane, left_out(restorer, plane))))
    return np.concatenate(parts)

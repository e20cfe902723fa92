"""What Super-resolve does with sharp bands, or with a satellite product."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._steps import Steps, stage
from ..io.images.maps.products import with_overviews
from ..io.images.record import Axis, Image
from ..jobs.pansharpen import PansharpenJob
from ..plugin.channels import composite, stretch_of, to_layers
from ..plugin.image_layers import STRETCH, LayerData
from .panel import Outcome
from .records import around, computed_record
from .sources import Source


@dataclass(frozen=True)
class Pansharpening:
    """A job, its result's record and bytes, and the store that it needs if it is large."""

    job: PansharpenJob
    record: Image
    size: int
    store: Path | None
    #: The bands as they were, and how they are drawn in colour, if they are.
    before: Image
    stretch: Mapping[str, Any] | None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        job: PansharpenJob,
        record: Image,
        source: Source,
        channel_axis: int | None,
        folder: Path,
    ) -> "Pansharpening":
        """Find room for a planned result."""
        size = 4 * math.prod(job.tiling.layout.shape)
        key = (job.asked, job.target_pixel_size, [guide.name for guide in job.guides])
        axes = (Axis("c"), *record.axes[-2:])
        record = replace(record, axes=axes, nodata=None, masked=False)
        store, stretch = (
            source.store(size, folder, "sharpened", key),
            source.options["metadata"].get(STRETCH),
        )
        return cls(job, record, size, store, source.record(channel_axis), stretch)

    def run(self) -> Steps[Outcome]:
        """Sharpen all of it."""
        yield from stage(self.job.calibrate(), 0, 0.1)
        name, plan = f"{self.record.name} sharpened", self.job.tiled()
        result = replace(self.record, name=name, data=plan, provenance=self.job.provenance())
        result = yield from stage(computed_record(result, self.store), 0.1, 1)
        lines = ["Done.", *self.warnings, self.job.summary()]
        if self.store:
            lines.append(f"Stored at {self.store}")
        return Outcome("\n".join(lines), self._layers(result), rows=self.job.rows())

    def _layers(self, result: Image) -> list[LayerData]:
        """Return the bands, and a composite of some that changed, with the source's stretch.

        If the source's own shows none that changed, one of it is added to compare with.
        """
        layers = to_layers(result, split=False)
        if not self.stretch or len(layers) == 1:
            return layers
        changed = [n for n, band in enumerate(self.job.bands) if band.kind == "light"]
        stretch, before = self.stretch, []
        if changed and not self.job.first and not set(changed) & set(stretch["bands"]):
            finest = min(self.job.bands[n].ratio for n in changed)
            changed = [n for n in changed if self.job.bands[n].ratio == finest]
            stretch = stretch_of(self.before, [changed[-1], changed[len(changed) // 2], changed[0]])
            before = [composite(replace(with_overviews(self.before), native=()), stretch)]
        layers[0][1]["metadata"][STRETCH] = stretch
        return [*before, layers[0], composite(result, stretch)]

    def preview(self, centre: Sequence[float]) -> Steps[Outcome]:
        """Sharpen the square around a place in the world."""
        yield from stage(self.job.calibrate(), 0, 0.7)
        layers = around(self.record.with_data(self.job.tiled()), centre, split=False)
        return Outcome(f"Preview.\n{self.job.summary()}", layers, preview=True)

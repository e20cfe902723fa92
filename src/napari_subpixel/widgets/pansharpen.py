"""What Super-resolve does with sharp bands, or with a satellite product."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from .._steps import Steps, stage
from ..io.images.record import Axis, Image
from ..jobs.pansharpen import PansharpenJob
from ..plugin.channels import to_layers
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
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, job: PansharpenJob, record: Image, source: Source, folder: Path) -> "Pansharpening":
        """Find room for a planned result."""
        size = 4 * math.prod(job.tiling.layout.shape)
        key = (job.asked, job.target_pixel_size, [guide.name for guide in job.guides])
        axes = (Axis("c"), *record.axes[-2:])
        record = replace(record, axes=axes, nodata=None, masked=False)
        return cls(job, record, size, source.store(size, folder, "sharpened", key))

    def run(self) -> Steps[Outcome]:
        """Sharpen all of it."""
        yield from stage(self.job.calibrate(), 0, 0.1)
        name, plan = f"{self.record.name} sharpened", self.job.tiled()
        result = replace(self.record, name=name, data=plan, provenance=self.job.provenance())
        result = yield from stage(computed_record(result, self.store), 0.1, 1)
        lines = ["Done.", *self.warnings, self.job.summary()]
        if self.store:
            lines.append(f"Stored at {self.store}")
        return Outcome("\n".join(lines), to_layers(result, split=False))

    def preview(self, centre: Sequence[float]) -> Steps[Outcome]:
        """Sharpen the square around a place in the world."""
        yield from stage(self.job.calibrate(), 0, 0.7)
        layers = around(self.record.with_data(self.job.tiled()), centre, split=False)
        return Outcome(f"Preview.\n{self.job.summary()}", layers, preview=True)

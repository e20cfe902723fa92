"""What Super-resolve does with sharp bands, or with a satellite product."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .._steps import Steps, stage
from ..io.images.reading import open_images
from ..io.images.record import Axis, Image
from ..io.images.writing import Destination
from ..jobs.pansharpen import PansharpenJob
from ..plugin.channels import to_layers
from .panel import Outcome
from .sources import Source

_PREVIEW_SIDE = 480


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
        if self.store:
            yield from stage(Destination(self.store, overwrite=True).save(result), 0.1, 1)
            stored = open_images(self.store)[0]
            result = replace(result, data=stored.data, levels=stored.levels)
        else:
            result = replace(result, data=(yield from stage(plan.in_memory(), 0.1, 1)))
        lines = ["Done.", *self.warnings, self.job.summary()]
        if self.store:
            lines.append(f"Stored at {self.store}")
        return Outcome("\n".join(lines), to_layers(result, split=False))

    def preview(self, centre: Sequence[float]) -> Steps[Outcome]:
        """Sharpen the square around a place in the world."""
        yield from stage(self.job.calibrate(), 0, 0.7)
        record, shape = self.record, np.array(self.job.tiling.layout.plane_shape)
        origin = np.array([axis.origin for axis in record.axes[-2:]])
        middle = np.linalg.solve(record.plane_matrix(), centre - origin)
        first = np.clip(middle - _PREVIEW_SIDE / 2, 0, np.maximum(shape - _PREVIEW_SIDE, 0)).astype(
            int
        )
        data = self.job.tiled().on_demand()[:, *(slice(at, at + _PREVIEW_SIDE) for at in first)]
        moved = origin + record.plane_matrix() @ first
        axes = (
            Axis("c"),
            *(replace(a, origin=at) for a, at in zip(record.axes[1:], moved, strict=True)),
        )
        part = replace(record, name=f"{record.name} preview", data=data, axes=axes)
        return Outcome(
            f"Preview.\n{self.job.summary()}", to_layers(part, split=False)[-1:], preview=True
        )

"""What Super-resolve does with several frames of one scene."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from .._steps import Steps, stage
from ..jobs.fuse import FuseJob
from ..plugin.channels import to_layers
from ..plugin.image_layers import to_layer
from .panel import Outcome
from .records import around, computed_record

#: Takes a result's bytes and a word for it, and returns where to store it, or None for memory.
Room = Callable[[int, str], Path | None]


def fused(job: FuseJob, room: Room) -> Steps[Outcome]:
    """Fuse all of it, and add a hidden layer of how many frames saw each pixel."""
    yield from stage(job.calibrate(), 0, 0.3)
    result, counts = job.result(), job.counts()
    name, store = result.name, room(result.data.nbytes, "fused")
    result = yield from stage(
        computed_record(replace(result, name=f"{name} fused"), store), 0.3, 0.8
    )
    steps = computed_record(counts, room(counts.data.nbytes, "counts"))
    counts = yield from stage(steps, 0.8, 1)
    data, options, kind = to_layer(replace(counts, name=f"{name} frames used"))
    options |= {"visible": False, "colormap": "viridis", "contrast_limits": (0, job.group_size)}
    lines = ["Done.", job.summary(), *([f"Stored at {store}"] if store else [])]
    return Outcome("\n".join(lines), [(data, options, kind), *to_layers(result)], rows=job.rows())


def fused_preview(job: FuseJob, centre: Sequence[float]) -> Steps[Outcome]:
    """Fuse the square around a place in the world."""
    if job.window:
        raise ValueError("Each frame would have to be aligned for a preview; press Run instead.")
    yield from stage(job.calibrate(), 0, 0.8)
    return Outcome(f"Preview.\n{job.summary()}", around(job.result(), centre), preview=True)

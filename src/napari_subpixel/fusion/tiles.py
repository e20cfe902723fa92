"""The tiles of a fused result: what each reads, and what is done with it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._kernels.smoothing import smoothed
from .._steps import Steps, stage
from ..chunks.tiled import Tiled
from ..chunks.workers import Task
from ..detector.missing import enlarged
from ..restoration.planes import left_out
from .alignment import Alignment
from .frames import Patch
from .gathering import Match, gathered
from .study import Study


@dataclass(frozen=True)
class Group:
    """The frames that make one image of the result, and how each channel of them matches."""

    alignment: Alignment
    matches: dict[int, Match]

    @property
    def reference(self) -> int:
        return next(iter(self.alignment.fields))


@dataclass(frozen=True)
class FusedTiles(Tiled):
    """A plan over (image, channel, z, y, x), whose tiles read each frame at its own shift."""

    groups: Sequence[Group] = ()
    #: The channel that each of the plan's is made from.
    channels: Sequence[int] = ()

    def task(self, number: int) -> Task[np.ndarray]:
        position = self.tiling.position(number)
        group, channel = self.groups[position[0]], self.channels[position[1]]
        fields, match = group.alignment.fields, group.matches.get(channel)
        if match is None:
            fields = {group.reference: fields[group.reference]}
        window = self.tiling.windows(position)[0][-2:]
        patch = self.sources[0][0].patch(fields, [channel], position[2], window)
        # The store takes a checksum of all but a task's first argument.
        about = (position, patch.shifts, match)
        return replace(self._detached(), groups=())._from_frames, (about, patch.values)

    def _from_frames(self, about: tuple[Any, ...], values: np.ndarray) -> Steps[np.ndarray]:
        position, shifts, match = about
        planes = yield from self.work[position[1]](Patch(values, shifts), match)
        return self._finished(position, planes)

    def lazily(self) -> Any:
        return self.by_tiles()


def fused(study: Study | None, factor: int, patch: Patch, match: Match | None) -> Steps[np.ndarray]:
    """Gather a tile and deconvolve it. A channel with no study holds classes, and is repeated."""
    if study is None or match is None:
        return enlarged(patch.values, factor)
    yield 0.0
    gathering = gathered(patch, match)
    planes = match.restored(gathering.result())[None]
    counts = smoothed(enlarged(np.maximum(gathering.counts(), 1), match.factor), match.factor)
    precision = counts[None] / np.float32(study.usual_count)
    steps = study.restorer(planes, None, left_out(study.restorer, planes), precision=precision)
    return (yield from stage(steps, 0.5, 1))[0]


def counted(factor: int, patch: Patch, match: Match) -> np.ndarray:
    """Return how many frames saw each fine pixel of a tile."""
    return enlarged(np.rint(gathered(patch, match).counts())[None], factor)

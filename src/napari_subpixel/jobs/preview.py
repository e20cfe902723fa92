"""Solve a small part of an image quickly, with the weights that the whole would get."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._steps import Steps, stage
from ..chunks.arrays import Window, cropped
from ..restoration.planes import Restorer
from ..restoration.priors import PRIORS
from ..restoration.settings import ResolveSettings
from .resolve import ResolveJob

#: So many fine pixels are solved in about 0.1 s with a convex prior, and 0.2 s with another.
_CONVEX_PIXELS = 200_000
_OTHER_PIXELS = 45_000


def quick_side(settings: ResolveSettings, planes: int = 1) -> int:
    """Return the side, in input pixels, of the largest window that answers at once."""
    pixels = _CONVEX_PIXELS if PRIORS[settings.prior].convex else _OTHER_PIXELS
    return max(math.isqrt(pixels // planes) // settings.factor // 8 * 8, 16)


class Previewer:
    """Keeps each channel's calibration, so that a change of the weight's scale is quick."""

    def __init__(self, job: ResolveJob) -> None:
        self.job = job
        self.calibrated: dict[int, Restorer] = {}
        #: The restorers of the last window that was solved.
        self.shown: list[Restorer] = []

    def solve(self, window: Window, weight_scale: float) -> Steps[np.ndarray]:
        """Return the result over a window. Channels that are solved together are all solved."""
        job, axis = self.job, self.job.layout.channel_axis
        wanted = range(1) if axis is None else range(window[axis].start, window[axis].stop)
        groups = [n for n, each in enumerate(job.restorers) if set(each.channels) & set(wanted)]
        for number in set(groups) - set(self.calibrated):
            restorer = job.restorers[number]
            windows = yield from stage(job.sample(restorer), 0, 0)
            self.calibrated[number] = yield from stage(job.settler(restorer)(windows), 0, 0)
        yield from job.make_guide()
        restorers = [self.calibrated[number].scaled(weight_scale) for number in groups]
        first, last = restorers[0].channels.start, restorers[-1].channels.stop
        read = tuple(slice(first, last) if a == axis else part for a, part in enumerate(window))
        zooms = [int(zoom) for zoom in job.layout.zooms(job.settings.factor)]
        fine = tuple(
            slice(part.start * z, part.stop * z) for part, z in zip(read, zooms, strict=True)
        )
        guide: Any = None if job.guide is None else cropped(job.guide, fine)
        settings = replace(job.settings, psf_sigma=np.max(job.settings.psf_sigma))
        part = ResolveJob(cropped(job.image, read), settings, guide, job.classes)
        part.layout = replace(part.layout, z_axis=job.layout.z_axis)
        part.adopt(restorers)
        self.shown = restorers
        result = yield from part.tiled().in_memory()
        return result if axis is None else result.take([c - first for c in wanted], axis)

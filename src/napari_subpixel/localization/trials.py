"""Trial fits of a sample of frames, on which all that is measured of a movie rests."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from .._kernels import cores, for_each
from .._steps import Steps
from ..detector.missing import filled
from .fitting.frame import FrameFit
from .locator import Area, Locator
from .psf.astigmatism import Elongation

#: In standard errors of a molecule's photons.
USUAL_THRESHOLD = 4.0
#: The side of the area that is studied, in pixels.
_SIDE = 160
#: Trial fits go on until they have so many spots.
ENOUGH_SPOTS = 450
#: The noise is measured on so many pixels.
ENOUGH_PIXELS = 150_000

#: Each frame's fit, and its table.
Trial = list[tuple[FrameFit, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Sample:
    """Frames that are cut to their busiest area, and their static background."""

    frames: np.ndarray
    area: Area
    #: What draws the spots out, if anything does.
    elongation: Elongation
    static: np.ndarray | None = None

    def fit(self, locator: Locator, spots: float = ENOUGH_SPOTS, first: int = 0) -> Steps[Trial]:
        """Fit as many frames at a time as there are cores, and keep only those that are needed."""
        fit = partial(locator.fit, area=self.area, static=self.static)
        trial: Trial = []
        for start in range(first, len(self.frames), cores()):
            for each in for_each(fit, list(self.frames[start : start + cores()])):
                trial.append(each)
                if sum(len(table) for _, table in trial) >= spots:
                    return trial
            yield 0.0
        return trial


def with_method(locator: Locator, **changes: Any) -> Locator:
    """Return the locator with these fields of its method changed."""
    return replace(locator, method=replace(locator.method, **changes))


def median_of(trial: Trial, column: int) -> float:
    """Return a column's median over all frames, or 0 if there is no row."""
    values = np.concatenate([table[:, column] for _, table in trial])
    return float(np.median(values)) if len(values) else 0.0


def busiest_area(frames: np.ndarray) -> Area:
    """Return the square in which most pixels are bright at some time."""
    side = max(_SIDE, math.isqrt(ENOUGH_PIXELS * 2 // len(frames)))
    if max(frames.shape[1:]) <= side:
        return tuple(slice(0, n) for n in frames.shape[1:])
    brightest = filled(np.fmax.reduce(frames, 0))
    detail = ndimage.uniform_filter(brightest, 3) - ndimage.uniform_filter(brightest, 15)
    bright = np.clip(detail, 0, np.percentile(detail, 99.9)) ** 2
    activity = ndimage.uniform_filter(bright, side, mode="constant")
    centre = np.unravel_index(np.argmax(activity), activity.shape)
    starts = [
        max(min(c - side // 2, n - side), 0) for c, n in zip(centre, bright.shape, strict=True)
    ]
    return tuple(slice(s, min(s + side, n)) for s, n in zip(starts, bright.shape, strict=True))

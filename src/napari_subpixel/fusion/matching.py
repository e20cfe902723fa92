"""Fit how one channel of the frames matches the reference: its light, and its usual differences."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._kernels import for_each
from .._kernels.smoothing import smoothed
from .._statistics import subsample
from ..detector import defects
from .agreement import Tolerance, fit_light, fit_tolerance
from .frames import Patch
from .gathering import ROUNDS, Gathering, Match


def matched(
    patches: Sequence[Patch], factor: int, rounds: int = ROUNDS
) -> tuple[Match, list[Gathering]]:
    """Return the match of some patches, and the patches gathered by it.

    With no rounds the pixels are only weighed against the reference.
    """
    match = _rough_match(patches)
    rough = for_each(partial(Gathering, match=match), patches)
    recorded = [each.values for each in rough]
    _weigh(rough)
    gains, offsets = fit_light(
        [replace(each.compare(), values=own) for each, own in zip(rough, recorded, strict=True)]
    )
    match = replace(
        match,
        factor=factor,
        gains=tuple((gains * match.gains).tolist()),
        offsets=tuple((offsets * match.gains + match.offsets).tolist()),
    )
    gatherings, tolerances = for_each(partial(Gathering, match=match), patches), []
    if not rounds:
        for gathering, earlier in zip(gatherings, rough, strict=True):
            gathering.weights = earlier.weights
    for _ in range(rounds):
        tolerances.append(_weigh(gatherings))
        for_each(Gathering.solve, gatherings)
    return replace(match, tolerances=tuple(tolerances)), gatherings


def _weigh(gatherings: list[Gathering]) -> Tolerance:
    """Weigh the pixels by a tolerance that is fitted to all of them, and return that."""
    comparisons = for_each(lambda each: each.compare().worked_out(), gatherings)
    tolerance = fit_tolerance(comparisons)
    pairs = list(zip(gatherings, comparisons, strict=True))
    for_each(lambda pair: pair[0].weigh(pair[1], tolerance), pairs)
    return tolerance


def _rough_match(patches: Sequence[Patch]) -> Match:
    """Take the reference to the unit range, and give each frame its median and typical contrast."""
    references = [patch.values[0] for patch in patches if np.isfinite(patch.values[0]).any()]
    count = len(patches[0].values)
    if not references:
        return Match((1.0,) * count, (0.0,) * count)
    fill = defects.fill_value(references, defects.rough_noise(references))
    planes = np.stack([patch.values for patch in patches], 1)
    if fill is not None:
        planes[planes == fill] = np.nan
    values = planes[0][np.isfinite(planes[0])]
    low, high = np.percentile(subsample(values, 2**14), [0.5, 99.5]) if len(values) else (0, 1)
    span = float(high - low) or 1.0
    reference, *others = smoothed(planes, 0.8)[..., ::2, ::2]
    lights = [(1.0, float(low)), *(_rough_light(reference - low, each, span) for each in others)]
    return Match(
        tuple(gain * span for gain, _ in lights), tuple(offset for _, offset in lights), fill=fill
    )


def _rough_light(reference: np.ndarray, frame: np.ndarray, span: float) -> tuple[float, float]:
    """Return a frame's gain and offset by statistics that a cloud hardly moves."""
    steps = np.abs(np.diff([reference, frame])).reshape(2, -1)
    steps = steps[:, np.isfinite(steps).all(0)]
    if not steps.size:
        return 1.0, 0.0
    ours, theirs = np.percentile(steps, 70, 1) + 1e-6 * span
    gain = float(np.clip(theirs / ours, 1e-5, 1e5))
    return gain, float(np.nanmedian(frame - gain * reference))

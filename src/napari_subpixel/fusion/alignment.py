"""Align frames with a reference, on a few windows of the scene.

1. Correlate large windows, for each frame's shift to about a pixel, and to see that it matches.
2. Correlate each small window near that shift, and fit a smooth field to them.
3. Refine the fields by Gauss-Newton steps against the gathered image, whose aliases have cancelled,
   leaving out the pixels that disagree.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels import for_each
from .._kernels.smoothing import smoothed
from .._steps import Steps
from ..chunks.arrays import Window
from ..chunks.sampling import spread_out
from .frames import Frames
from .gathering import Gathering
from .matching import matched
from .shifts import Field, detail_of, detail_spectrum, peak_of
from .warping import BLOCK, block_centres

#: The windows that are correlated first, and those that are fitted: their side and their count.
_LARGE_SIDE, _LARGE_COUNT = 384, 2
_SMALL_SIDE, _SMALL_COUNT = 96, 9
SAMPLED_PIXELS = _SMALL_COUNT * _SMALL_SIDE**2
_MOST_TRIED = 36
#: Unrelated images reached 4.8, and dates that were half under cloud 9.8 at the least.
_LEAST_SIGNIFICANCE = 6.5
#: How far from the shift of the whole a small window's is sought, in pixels.
_LOCAL_REACH = 6
_REFINEMENTS = 3


@dataclass(frozen=True)
class Scene:
    """Frames, with the channels and the plane on which they are aligned."""

    frames: Frames
    channels: Sequence[int]
    z: int

    def read(self, frame: int, window: Window, offset: Sequence[int] = (0, 0)) -> np.ndarray:
        """Return a frame's brightness in a window."""
        return self.frames.brightness(frame, self.channels, self.z, window, offset)

    def windows(self, frame: int, side: int, count: int) -> list[Window]:
        """Return windows, spread over the scene, in which a frame shows something."""
        shape = self.frames.plane_shape
        sides = [length if length < 1.5 * side else side for length in shape]
        # A coarse grid comes first, so that the corners and the middle are all among them.
        places = []
        for across in (math.isqrt(count), math.isqrt(_MOST_TRIED)):
            rows, columns = (
                _starts(length, each, across) for length, each in zip(shape, sides, strict=True)
            )
            grid = [(row, column) for row in rows for column in columns]
            places += [grid[number] for number in spread_out(len(grid), len(grid))]
        found: list[tuple[float, Window]] = []
        for row, column in places:
            window = (slice(row, row + sides[0]), slice(column, column + sides[1]))
            if any(_overlap(window, other) > 0.4 for _, other in found):
                continue
            plane = self.read(frame, window)
            varies = np.fmax.reduce(plane, None) > np.fmin.reduce(plane, None)
            found.append((float(np.isfinite(plane).mean()) if varies else 0.0, window))
            if sum(share > 0.5 for share, _ in found) == count:
                break
        found = sorted(found, key=lambda each: -each[0])[:count]
        return [window for share, window in found if share > 0.3 * found[0][0]]


def _starts(length: int, side: int, most: int) -> list[int]:
    count = min(most, round(length / side))
    if count <= 1:
        return [(length - side) // 2]
    return np.linspace(0, length - side, count).astype(int).tolist()


def _overlap(first: Window, second: Window) -> float:
    return math.prod(
        max(min(a.stop, b.stop) - max(a.start, b.start), 0) / (a.stop - a.start)
        for a, b in zip(first, second, strict=True)
    )


@dataclass(frozen=True)
class Alignment:
    """The shifts of the frames that match, the reference's first, and the frames that do not."""

    fields: dict[int, Field]
    windows: list[Window]
    #: Those with detail of their own, and those with little or none, as under cloud.
    foreign: tuple[int, ...] = ()
    blank: tuple[int, ...] = ()


def _correlated(
    scene: Scene, reference: int, others: Sequence[int]
) -> tuple[dict[int, np.ndarray], list[Window]]:
    """Return the rough shifts of the frames that match the reference, and the windows used."""
    windows = scene.windows(reference, _LARGE_SIDE, _LARGE_COUNT)
    planes = [scene.read(reference, window) for window in windows]
    spectra, shifts = [detail_spectrum(plane) for plane in planes], {}
    for frame in others if windows else ():
        own = [detail_spectrum(scene.read(frame, window)) for window in windows]
        peak = peak_of(np.sum(np.multiply(spectra, np.conj(own)), 0), planes[0].shape)
        if peak.significance > _LEAST_SIGNIFICANCE:
            shifts[frame] = peak.shift
    return shifts, windows


def clearest(scene: Scene, count: int) -> int:
    """Return the frame that is most complete, and most like the median of all."""
    best: tuple[dict[int, np.ndarray], list[Window]] = {}, []
    # The first frame that is tried may itself be clouded.
    for probe in spread_out(count, 5):
        shifts, windows = _correlated(scene, probe, range(count))
        best = max(best, (shifts, windows), key=lambda each: len(each[0]))
        if len(shifts) > count / 2:
            break
    shifts, windows = best
    if len(shifts) < 2:
        return next(iter(shifts), 0)
    centre = np.median(list(shifts.values()), 0)
    planes = np.array(
        [
            [scene.read(frame, window, np.rint(shift - centre).astype(int)) for window in windows]
            for frame, shift in shifts.items()
        ]
    )[..., ::2, ::2].reshape(len(shifts), -1)
    planes = np.ma.masked_invalid(planes)
    planes -= np.ma.median(planes, 1, keepdims=True)
    planes /= np.ma.median(np.abs(planes), 1, keepdims=True) + 1e-30
    typical = np.ma.median(planes, 0)
    scores = [
        np.ma.filled(np.ma.corrcoef(plane, typical)[0, 1], 0) * plane.count() for plane in planes
    ]
    return list(shifts)[int(np.argmax(scores))]


def align(scene: Scene, reference: int, others: Sequence[int], factor: int) -> Steps[Alignment]:
    """Return the alignment of other frames with the reference."""
    shape = scene.frames.plane_shape
    rough, large = _correlated(scene, reference, others)
    yield 0.2
    unmatched = [frame for frame in others if frame not in rough]
    least = 0.5 * _contrast(scene, reference, large) if unmatched else 0.0
    foreign = tuple(frame for frame in unmatched if _contrast(scene, frame, large) > least)
    blank = tuple(frame for frame in unmatched if frame not in foreign)
    windows = scene.windows(reference, _SMALL_SIDE, _SMALL_COUNT)
    spectra = [detail_spectrum(scene.read(reference, window)) for window in windows]
    fields = {reference: Field(shape)}
    local = for_each(lambda n: _local_field(scene, n, rough[n], windows, spectra), list(rough))
    fields |= zip(rough, local, strict=True)
    for step in range(_REFINEMENTS if rough else 0):
        yield 0.3 + 0.7 * step / _REFINEMENTS
        patches = [scene.frames.patch(fields, scene.channels, scene.z, each) for each in windows]
        # Only the last steps are near enough for the frames' aliases to cancel.
        rounds = 1 if step == _REFINEMENTS - 1 and factor > 1 else 0
        gatherings = matched(patches, min(factor, 2) if rounds else 1, rounds)[1]
        fields = _refined(fields, windows, gatherings)
    return Alignment(fields, windows, foreign, blank)


def _contrast(scene: Scene, frame: int, windows: Sequence[Window]) -> float:
    """Return a frame's typical detail over its whole spread, which clouds make small."""
    planes = np.array([scene.read(frame, window) for window in windows])
    known = np.isfinite(planes)
    if not known.any():
        return 0.0
    details = np.abs([detail_of(plane) for plane in planes])
    return float(np.median(details[known]) / (planes[known].std(dtype=float) + 1e-30))


def _local_field(
    scene: Scene, frame: int, shift: np.ndarray, windows: list[Window], spectra: list[np.ndarray]
) -> Field:
    """Return the field through the shifts of the windows in which a frame clearly matches."""
    field, offset = Field(scene.frames.plane_shape, ((shift[0],), (shift[1],))), np.rint(shift)
    places, shifts = [], []
    for window, spectrum in zip(windows, spectra, strict=True):
        plane = scene.read(frame, window, offset.astype(int).tolist())
        peak = peak_of(spectrum * detail_spectrum(plane).conj(), plane.shape, _LOCAL_REACH)
        if peak.significance > _LEAST_SIGNIFICANCE:
            places.append([(part.start + part.stop - 1) / 2 for part in window])
            shifts.append(peak.shift + offset)
    if len(shifts) < 4:
        return field
    # A window holds many cells, which is what a field's terms are counted against.
    return field.fitted(
        np.repeat(places, 4, 0),
        np.repeat(shifts, 4, 0),
        np.tile(np.eye(2), (4 * len(shifts), 1, 1)),
    )


def _refined(
    fields: dict[int, Field], windows: list[Window], gatherings: list[Gathering]
) -> dict[int, Field]:
    """Return the fields after a Gauss-Newton step in each block, with the reference at rest."""
    places = []
    for window in windows:
        rows, columns = (part.start + block_centres(part.stop - part.start) for part in window)
        places.append(np.stack(np.meshgrid(rows, columns, indexing="ij"), -1).reshape(-1, 2))
    steps, precisions = zip(*for_each(_block_steps, gatherings), strict=True)
    where, moves, weights = np.vstack(places), np.hstack(steps), np.hstack(precisions)
    result = dict(fields)
    for number, (frame, field) in list(enumerate(fields.items()))[1:]:
        shifts = field.at(*where.T).T + moves[number] - moves[0]
        result[frame] = field.fitted(where, shifts, weights[number])
    return result


def _block_steps(gathering: Gathering) -> tuple[np.ndarray, np.ndarray]:
    """Return each block's further shift (frame, block, 2), and its precision (…, 2, 2)."""
    comparison = gathering.compare()
    weights = comparison.weights * (smoothed(comparison.known & comparison.known[0], 1.5) > 0.98)
    weights[:, :3] = weights[:, -3:] = weights[:, :, :3] = weights[:, :, -3:] = 0
    residual, mean = smoothed(
        np.stack([comparison.residual, comparison.predicted + comparison.residual / 2]), 1
    )
    down, across = np.gradient(mean, axis=(1, 2))
    products = np.stack([down * down, down * across, across * across, down, across]) * weights
    products[3:] *= residual
    for axis in (2, 3):
        products = np.add.reduceat(products, np.arange(0, products.shape[axis], BLOCK), axis)
    sums = np.moveaxis(products.reshape(5, len(weights), -1), 0, -1).astype(float)
    precisions = sums[..., [[0, 1], [1, 2]]]
    ridge = 1e-3 * (sums[..., 0] + sums[..., 2]) + 1e-20
    steps = np.linalg.solve(precisions + ridge[..., None, None] * np.eye(2), sums[..., 3:, None])
    return np.clip(steps[..., 0], -2, 2), precisions

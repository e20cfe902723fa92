"""Work out a gathered channel's model, and measure its resolution from two halves of the frames."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from .._kernels import for_each
from .._kernels.smoothing import smoothed
from .._steps import Steps, stage
from ..detector.noise_spectrum import cosine_frequencies
from ..estimation.finding import Finding, Known
from ..estimation.spectrum import RESOLVED
from ..estimation.study import Sample, study_channel
from ..restoration.planes import Restorer, valid_pixels
from .frames import Patch
from .gathering import ROUNDS, Gathering, Match, gathered, interpolated, least_squares
from .matching import matched
from .shifts import pixel_coverage

#: Below this, frames sample the same places in the pixel, and none tells an alias from detail.
LEAST_COVERAGE = 0.15
_RINGS_A_CYCLE = 24


@dataclass(frozen=True)
class Study:
    """How a gathered channel is deconvolved, and what was found of it."""

    restorer: Restorer
    finding: Finding
    #: How many frames saw a typical pixel of the sample, whose noise the model describes.
    usual_count: float
    #: The period of the finest detail that both halves show, in the frames' pixels.
    resolution: float | None
    #: The share of each frame's pixels in the sample that agreed with the reference.
    shares: tuple[float, ...]


def best_match(patches: Sequence[Patch], factor: int) -> Match:
    """Return the match on a grid so many times finer, if the frames share detail that needs it.

    Where they are not shifted, or noise hides their aliases, a finer grid would gather only noise.
    """
    if factor > 1 and pixel_coverage(patches[0].shifts.mean((2, 3))) > LEAST_COVERAGE:
        match, gatherings = matched(patches, factor)
        if (resolution := _resolution(gatherings) or 2) < 2:
            return replace(match, resolution=resolution)
    return matched(patches, 1)[0]


def study_gathered(
    restorer: Restorer, known: Known, match: Match, patches: Sequence[Patch]
) -> Steps[Study]:
    """Study patches of one channel. The restorer and what is known refer to the match's grid."""
    factor, gatherings = match.factor, for_each(partial(gathered, match=match), patches)
    yield 0.3
    images = [match.restored(each.result()) for each in gatherings]
    windows = [image[None] for image in images]
    if len(match.gains) > 1:
        # `sharpen` measures the noise of a movie in the difference between two frames, over √2.
        noises = [match.gains[0] * noise for noise in _noises(gatherings)]
        windows = [
            np.stack([image + floor, image + floor + np.sqrt(2) * (noise + other)])
            for image, noise, (floor, other) in zip(
                images, noises, _floors(noises, factor), strict=True
            )
        ]
    steps = study_channel(restorer, Sample(windows), np.dtype(float), known)
    finding = yield from stage(steps, 0.4, 0.9)
    is_negative = any((patch.values[0] < 0).any() for patch in patches)
    model: dict[str, Any] = finding.model | {
        "lower_bound": None if is_negative else 0.0,
        "fill_value": None,
    }
    restorer = replace(restorer, settings=replace(restorer.settings, **model))
    sample = valid_pixels(restorer, [image[None] for image in images])
    restorer = replace(restorer, calibrations=(yield from stage(restorer.calibrate(sample), 1, 1)))
    counts = np.concatenate([each.counts()[each.known.any(0)] for each in gatherings] or [[]])
    shares = np.mean([each.weights.mean((1, 2)) for each in gatherings] or [[1.0]], 0)
    resolution = match.resolution or _resolution(gatherings)
    if resolution and finding.resolution:
        # The self-check may have left out detail that the halves still share.
        resolution = max(resolution, finding.resolution / factor)
    return Study(
        restorer,
        replace(finding, model=model),
        max(float(np.median(counts)), 1.0) if len(counts) else 1.0,
        resolution,
        tuple(shares.tolist()),
    )


def _noises(gatherings: Sequence[Gathering]) -> list[np.ndarray]:
    """Return images that hold only such noise as the gathered ones do.

    They are gathered from the frames' residuals, every other one with its sign changed. The fit
    has taken up part of the noise, so white noise is sent the same way to see how much.
    """

    def solved(gathering: Gathering, values: np.ndarray) -> np.ndarray:
        # The few iterations leave a trace of their start, so noise takes the frames' very way.
        image = interpolated(values[0] * gathering.known[0], gathering.warp)
        for _ in range(ROUNDS):
            image = least_squares(gathering.warp, values, gathering.weights, image)
        return image

    def from_residuals(gathering: Gathering, values: np.ndarray, image: np.ndarray) -> np.ndarray:
        residuals = values - gathering.warp.sample(image)
        residuals[1::2] *= -1
        return gathering.warp.inner(solved(gathering, residuals))

    if not gatherings:
        return []
    trial = max(gatherings, key=lambda each: each.weights.sum())
    white = np.random.default_rng(0).standard_normal(trial.values.shape, np.float32)
    image = solved(trial, white)
    ratio = trial.warp.inner(image).std() / (from_residuals(trial, white, image).std() + 1e-6)
    return for_each(lambda each: ratio * from_residuals(each, each.values, each.image), gatherings)


def _floors(noises: Sequence[np.ndarray], factor: int) -> list[np.ndarray]:
    """Return for each window two draws of what its noise lacks of being white.

    Gathering leaves out what no frame measured, and the noise with it. Such frequencies are not
    known to be zero, so the model is worked out as if they were as noisy as the finest measured.
    """
    if factor == 1 or not noises:
        return [np.zeros(2)] * len(noises)
    frequency = factor * np.hypot(*np.ix_(*map(cosine_frequencies, noises[0].shape)))
    rings = (frequency * _RINGS_A_CYCLE).astype(int)
    power = np.square(fft.dctn(noises, axes=(1, 2), norm="ortho")).mean(0)
    means = np.bincount(rings.ravel(), power.ravel()) / np.maximum(np.bincount(rings.ravel()), 1)
    level = power[(frequency > 0.25) & (frequency < 0.5)].mean()
    lacking = np.sqrt(np.maximum(level - means, 0))[rings] * (frequency > 0.4)
    draws = np.random.default_rng(1).standard_normal((len(noises), 2, *power.shape), np.float32)
    # Shot noise is stronger where it is bright, and so is what it lacks.
    variances = smoothed(np.square(noises), 3 * factor)
    sizes = np.sqrt(variances / (variances.mean() + 1e-30))
    return list(fft.idctn(draws * lacking, axes=(2, 3), norm="ortho") * sizes[:, None])


def _resolution(gatherings: Sequence[Gathering]) -> float | None:
    """Return the period at which the rings of two halves' images stop correlating."""
    if not gatherings or len(gatherings[0].values) < 2:
        return None
    factor, sums = gatherings[0].warp.factor, np.zeros((3, _RINGS_A_CYCLE * 8))
    for first, second in for_each(lambda each: (_half(each, 0), _half(each, 1)), gatherings):
        frequency = factor * np.hypot(*np.ix_(*map(cosine_frequencies, first.shape)))
        rings = (frequency * _RINGS_A_CYCLE).astype(int).ravel()
        for row, product in zip(sums, (first * second, first**2, second**2), strict=True):
            row += np.bincount(rings, product.ravel(), len(row))
    last = _RINGS_A_CYCLE * factor // 2
    correlations = (sums[0] / np.sqrt(sums[1] * sums[2] + 1e-300))[1:last]
    frequencies = (np.arange(1, last) + 0.5) / _RINGS_A_CYCLE
    highest = float(np.interp(-RESOLVED, -np.minimum.accumulate(correlations), frequencies))
    return max(1 / highest, 2 / factor)


def _half(gathering: Gathering, parity: int) -> np.ndarray:
    """Return the spectrum of the image that every other frame gives, starting from none of them."""
    weights = gathering.weights.copy()
    weights[1 - parity :: 2] = 0
    warp = gathering.warp
    start = interpolated(smoothed(gathering.values[0], 4), warp)
    image = warp.inner(least_squares(warp, gathering.values, weights, start) - start)
    # What only one half saw would leave edges that the other lacks.
    seen = np.minimum(*(gathering.weights[k::2].sum(0) for k in (0, 1))) > 0.5
    taper = np.clip(2 * smoothed(np.pad(seen, 4), 1.5)[4:-4, 4:-4] - 1, 0, 1)
    return fft.dctn(image * warp.inner(interpolated(taper, warp)), norm="ortho")

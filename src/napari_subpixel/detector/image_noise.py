"""Measure the noise of an image, where a scene lies on top of it.

Noise is the same everywhere at one brightness, and scenes are not. So the image is cut into small
blocks, and each block's cosine transform is divided by the noise that its brightness suggests.
At a frequency where calm and busy blocks then have the same power, that power is noise. This is
the idea of Ponomarenko et al., "An automatic approach to lossy compression of AVIRIS images"
(2007), and of Colom et al. for correlated noise (2015).

1. Fit the variance as a line in the brightness, on the finest detail.
2. Compare calm and busy blocks in rings of frequency, to find the rings that hold only noise.
3. Among those, find the knee at which the scene's steep spectrum meets the noise's flat one.
4. Beyond the knee the noise's spectrum is what is measured. Within it, the scene hides the noise,
   whose spectrum is continued smoothly.
5. Fit the line again, on all the frequencies beyond the knee.

The difference between two frames holds less of the scene, and takes the image's place if it can.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from .missing import filled
from .noise_spectrum import STRIPE_LENGTH, NoiseSpectrum, cosine_frequencies

_BLOCK = 16
_MOST_BLOCKS, _FEWEST_BLOCKS = 1200, 24
_DOWN, _ACROSS = np.meshgrid(*[cosine_frequencies(_BLOCK)] * 2, indexing="ij")
_FREQUENCY = np.hypot(_DOWN, _ACROSS)
#: Stripes and straight edges lie on the transform's two axes, which are left out of every ring.
_OFF_AXES = (_DOWN > 0) & (_ACROSS > 0)
_RING = np.rint(_FREQUENCY * 2 * _BLOCK).astype(int)
#: Beyond the last ring, a scene's aliases flatten its spectrum as noise would.
_FIRST_RING, _LAST_RING = 2, 17
#: Busy blocks have at most this many times the power of calm ones in a ring of noise. Real and
#: simulated noise gave up to 1.15, and landscapes 1.5 or more.
_EVEN = 1.25
#: A scene's power falls at least as fast as this power of the frequency, and ever faster under
#: blur. So it takes noise to make the fall slower than this, or to ease it by as much.
_SLOWEST_SCENE = 1.0
#: A spectrum that falls more slowly than this power of the frequency is flat.
_FLAT = 0.15
#: Rounding to whole numbers has a variance of 1/12. A floor under this is no more than that.
_ROUNDING = 0.2
#: Bright spots on a dark ground are just like single photons that a wide filter has spread. Noise
#: that keeps less than the first share of its power must have the second of them in each grain.
_WIDELY_SPREAD, _FEWEST_PHOTONS = 0.3, 5.0
#: The rings beyond the knee from which the noise's spectrum is continued inwards.
_RINGS_CONTINUED = 3
#: Beyond a knee further out than this, only white noise can be told from a scene's aliases.
_LATEST_KNEE = 13
#: Noise counts as white while its power stays within this factor over the frequencies.
_WHITE = 1.35
#: Stripes count once they raise the power along an axis by this factor.
_STRIPED = 2.0


@dataclass(frozen=True)
class ImageNoise:
    """Noise whose variance is a line in the brightness. All is in the image's units.

    The variance is that of white noise as strong as this noise is at low frequencies.
    """

    level: float
    #: The variance at that level, and what each unit of light adds to it.
    variance: float
    gain: float
    spectrum: NoiseSpectrum

    def variance_at(self, level: float) -> float:
        """Return the variance at a brightness, which is negative below true darkness."""
        return self.variance + self.gain * (level - self.level)


def measure_noise(
    windows: Sequence[np.ndarray], next_frames: Sequence[np.ndarray] = ()
) -> ImageNoise | None:
    """Return the noise of windows of one shape, or None if texture hides it at every frequency.

    `next_frames` show the same places a frame or a plane later. NaN marks missing pixels.
    """
    planes = np.stack(windows)
    step = _rounding_step(planes)
    alone = _measure(planes, planes, step)
    pairs = [pair for pair in map(_mean_and_difference, windows, next_frames) if pair]
    if not pairs:
        return alone
    means, differences = (np.stack(planes) for planes in zip(*pairs, strict=True))
    between = _measure(means, differences, step)
    if between is None:
        return alone
    # Frames that were averaged or interpolated in time share noise, which their difference lacks.
    if alone is not None and _total(between, alone.level) < 0.5 * _total(alone, alone.level):
        return alone
    return between


def _total(noise: ImageNoise, level: float) -> float:
    """Return a pixel's variance at a brightness, which is less than that at low frequencies."""
    frequencies = cosine_frequencies(_BLOCK)[1:]
    return noise.variance_at(level) * float(noise.spectrum.power(frequencies, frequencies).mean())


def _mean_and_difference(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Return two frames' mean, and a difference with one frame's noise, if they are two exposures.

    They are not if they show different things or differ in brightness, or if one copies the other.
    """
    valid = np.isfinite(first) & np.isfinite(second)
    if valid.mean() < 0.25:
        return None
    a, b = (frame[valid] - frame[valid].mean() for frame in (first, second))
    spread_a, spread_b = a.std(), b.std()
    if not 0.8 * spread_a < spread_b < 1.25 * spread_a:
        return None
    correlation = np.mean(a * b) / (spread_a * spread_b)
    if not 0.1 < correlation < 1 - 1e-7:
        return None
    return (first + second) / 2, (first - second) / np.sqrt(2)


def _measure(brightness: np.ndarray, noisy: np.ndarray, step: float) -> ImageNoise | None:
    """Measure the noise in the planes `noisy`, as a function of the planes `brightness`."""
    levels, power = _blocks(brightness, noisy)
    if len(levels) < _FEWEST_BLOCKS:
        return None
    finest = power[:, _OFF_AXES & (_FREQUENCY > 0.25)].mean(1)
    if not np.percentile(finest, 75) > 0:
        return None
    rough = _fit_line(levels, finest)
    relative = power / rough.variances[:, None, None]
    calm, busy, typical = _by_activity(relative)
    knees = _knees(_ring_means(calm), _ring_means(busy), _ring_means(typical))
    blocks = np.isfinite(noisy).sum() / _BLOCK**2
    found = _likeliest_shape(typical * rough.variance / step**2, knees, blocks)
    if found is None:
        return None
    knee, shape = found
    # Where the noise has died away, rounding is all that is left, and it follows no line.
    only_noise = _OFF_AXES & (knee <= _RING) & (shape > 0.1 * shape[knee == _RING].mean())
    line = _fit_line(levels, (power[:, only_noise] / shape[only_noise]).mean(1))
    kept = float(shape.mean())
    if kept < _WIDELY_SPREAD and line.variance < _FEWEST_PHOTONS * kept * line.gain**2:
        return None
    table = None if np.ptp(shape) == 0 else _table(shape)
    stripes = _stripes(noisy, knee, NoiseSpectrum(table))
    return ImageNoise(line.level, line.variance, line.gain, NoiseSpectrum(table, stripes))


def _rounding_step(planes: np.ndarray) -> float:
    """Return the step to which pixels were rounded, which for floats is next to nothing."""
    steps = np.diff(np.unique(planes[0, :64, :64]))
    steps = steps[steps > 0]
    return float(steps.min()) if len(steps) else 1.0


def _blocks(brightness: np.ndarray, noisy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean brightness and the power spectrum of overlapping blocks that vary."""
    if min(noisy.shape[1:]) < _BLOCK:
        return np.empty(0), np.empty((0, _BLOCK, _BLOCK))
    step = max(round(np.sqrt(noisy.size / _MOST_BLOCKS)), 4)
    light, blocks = (
        sliding_window_view(planes, (_BLOCK, _BLOCK), (1, 2))[:, ::step, ::step].reshape(
            -1, _BLOCK, _BLOCK
        )
        for planes in (brightness, noisy)
    )
    levels = light.mean((1, 2))
    complete = np.isfinite(levels)
    levels, blocks = levels[complete], blocks[complete]
    # A constant block is clipped or drawn, unless it is merely one that no photon reached.
    recorded = (np.ptp(blocks, axis=(1, 2)) > 0) | (levels == 0)
    return levels[recorded], np.square(fft.dctn(blocks[recorded], axes=(1, 2), norm="ortho"))


@dataclass(frozen=True)
class _Line:
    level: float
    variance: float
    gain: float
    #: The line's value for each block, kept above zero.
    variances: np.ndarray


def _fit_line(levels: np.ndarray, measured: np.ndarray) -> _Line:
    """Fit blocks' variances by reweighted least squares, in which errors are relative.

    A block that is far above the line holds sharp detail, and loses its say.
    """
    level = float(levels.mean())
    above = levels - level
    variance, gain = float(measured.mean()), 0.0
    expected = np.full(len(levels), variance)
    for step in range(8):
        weights = 1 / np.square(expected / variance)
        if step >= 2:
            weights /= 1 + (measured / (2.5 * expected)) ** 6
        centre, mean = (np.average(each, weights=weights) for each in (above, measured))
        spread = np.average(np.square(above - centre), weights=weights)
        covariance = np.average((above - centre) * measured, weights=weights)
        gain = max(float(covariance / spread), 0.0) if spread > 0 else 0.0
        variance = max(float(mean - gain * centre), 1e-3 * variance)
        expected = np.maximum(variance + gain * above, 0.05 * variance)
    return _Line(level, variance, gain, expected)


def _by_activity(power: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the mean spectra of the calmest quarter of the blocks, the third, and the first three.

    The busiest quarter is left out, since a few objects may show in it at every frequency. Blocks
    are ranked on one colour of a chessboard of frequencies and measured on the other. Otherwise
    the calmest would be those in which the noise happened to be low.
    """
    black = np.indices((_BLOCK, _BLOCK)).sum(0) % 2 == 0
    usual = power.mean(0) + 1e-300
    quarters = np.empty((3, _BLOCK, _BLOCK))
    for ranked_on in (black, ~black):
        coarse = ranked_on & (_FREQUENCY > 0) & (_FREQUENCY < 0.3)
        order = np.argsort((power[:, coarse] / usual[coarse]).sum(1))
        for quarter, members in zip(quarters, np.array_split(order, 4), strict=False):
            quarter[~ranked_on] = power[members].mean(0)[~ranked_on]
    quarters += 1e-12 * quarters.max() + 1e-300
    return quarters[0], quarters[2], quarters.mean(0)


def _ring_means(spectrum: np.ndarray) -> np.ndarray:
    """Return the logarithm of each ring's mean power."""
    counts = np.bincount(_RING[_OFF_AXES])[: _LAST_RING + 1]
    sums = np.bincount(_RING[_OFF_AXES], spectrum[_OFF_AXES])[: _LAST_RING + 1]
    return np.log(np.where(counts > 0, sums, 1) / np.maximum(counts, 1))


def _knees(calm: np.ndarray, busy: np.ndarray, typical: np.ndarray) -> list[int]:
    """Return the rings at which the scene may end and leave only noise, given their logarithms.

    Calm and busy blocks must agree from there on. An even texture does that too, so the scene
    must also be seen to end: the spectrum levels off, or the blocks differed further in.
    """
    rings = np.arange(_FIRST_RING, _LAST_RING + 1)
    unevenness = ndimage.uniform_filter1d((busy - calm)[rings], 3, mode="nearest")
    inner, outer = rings[:-2], rings[2:]
    falls = (typical[inner] - typical[outer]) / np.log(outer / inner)
    eased = np.maximum.accumulate(falls) - falls
    levels_off = (falls < _SLOWEST_SCENE) | (eased > _SLOWEST_SCENE)
    evened = (np.maximum.accumulate(unevenness) - 2 * unevenness)[1:-1] > np.log(_EVEN)
    further_out = np.cumsum(unevenness[::-1])[::-1] / np.arange(len(rings), 0, -1)
    even = np.maximum(unevenness, further_out)[1:-1] < np.log(_EVEN)
    candidates = even & (levels_off | evened)
    # The scene's share is still falling for as long as the next ring's fall is gentler.
    ended = (falls < _FLAT) | (falls <= np.append(falls[1:], np.inf))
    return rings[1:-1][candidates & ended].tolist()


def _likeliest_shape(
    typical: np.ndarray, knees: Sequence[int], blocks: float
) -> tuple[int, np.ndarray] | None:
    """Return the knee and the noise's spectrum that explain the blocks with the least smoothing.

    Crowded spots under a blur look like correlated noise. So where a white floor lies under such a
    hump, and is not mere rounding, the floor is the noise and the hump is left to the scene.
    `typical` is in steps of that rounding, squared.
    """
    if not knees:
        return None
    rings = np.exp(_ring_means(typical))
    for knee in knees:
        shape = _noise_shape(typical, knee, blocks)
        if np.ptp(shape) == 0 and (knee == knees[0] or rings[knee] > _ROUNDING):
            return knee, shape
    if knees[0] > _LATEST_KNEE:
        return None
    return knees[0], _noise_shape(typical, knees[0], blocks)


def _noise_shape(typical: np.ndarray, knee: int, blocks: float) -> np.ndarray:
    """Return the noise's power at a block's frequencies, over that at the lowest.

    `blocks` counts the blocks that would fit side by side, which gives the scatter to expect.
    """
    logs = np.log(typical)
    logs[0], logs[:, 0] = logs[1], logs[:, 1]
    logs[0, 0] = logs[1, 1]
    beyond = knee <= _RING
    near = _OFF_AXES & beyond & (knee + _RINGS_CONTINUED > _RING)
    terms = np.stack([np.ones_like(_DOWN), -np.square(_DOWN), -np.square(_ACROSS)], -1)
    falls = np.linalg.lstsq(terms[near], logs[near])[0][1:]
    # Noise that rises with the frequency was sharpened, and is taken as flat within the knee.
    bent = terms[..., 1:] @ np.maximum(falls, 0)
    continued = bent + (logs - bent)[_OFF_AXES & (knee == _RING)].mean()
    logs = ndimage.uniform_filter(np.where(beyond, logs, continued), 3, mode="nearest")
    low, high = np.percentile(logs[beyond], [3, 97])
    if high - low < np.log(_WHITE) + 2 / np.sqrt(blocks):
        return np.ones_like(logs)
    return np.exp(logs - logs[0, 0])


def _table(shape: np.ndarray) -> tuple[tuple[float, ...], ...]:
    """Return a block's spectrum at every second frequency, and at the highest."""
    knots = [*range(0, _BLOCK, 2), _BLOCK - 1]
    return tuple(tuple(float(f"{power:.2g}") for power in row) for row in shape[knots][:, knots])


def _stripes(planes: np.ndarray, knee: int, spectrum: NoiseSpectrum) -> tuple[float, float]:
    """Return the deviations of the rows' and the columns' offsets, as multiples of the noise's.

    An offset for each row adds power only to the transform's first column, at all frequencies.
    """
    planes = np.stack([filled(plane) for plane in planes[:4, :STRIPE_LENGTH, :STRIPE_LENGTH]])
    down, across = (cosine_frequencies(length) for length in planes.shape[1:])
    power = np.square(fft.dctn(planes, axes=(1, 2), norm="ortho")) / spectrum.power(down, across)
    found = []
    for lines, frequencies in ((power, down), (power.swapaxes(1, 2), across)):
        lines = lines[:, frequencies >= min(knee / (2 * _BLOCK), 0.3)]
        beside = np.median(lines[..., 3:16])
        excess = np.median(lines[..., 0]) / beside if beside > 0 else 0.0
        # The median of few values is unsure.
        least = _STRIPED * (1 + 6 / np.sqrt(lines[..., 0].size))
        found.append(
            round(float(np.sqrt((excess - 1) / lines.shape[2])), 3) if excess > least else 0.0
        )
    return found[0], found[1]

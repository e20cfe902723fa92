"""Two measures of what a table resolves, in camera pixels."""

import math

import numpy as np
import pandas as pd
from scipy import ndimage

from .binning import Folding
from .linking import Neighbours
from .table import errors, positions

#: The usual threshold (Nieuwenhuizen et al.).
FRC_THRESHOLD = 1 / 7
#: Halves take turns in so many blocks of frames, so that a molecule's repeats stay together.
_BLOCKS = 20
_RINGS = 128
_LEAST_PAIRS = 20


def ring_correlation(table: pd.DataFrame) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the resolution, or NaN, and the curve: cycles per pixel, and correlation."""
    places, frames = positions(table), table["frame"].to_numpy(np.int64)
    if len(table) < 2:
        return math.nan, np.empty(0), np.empty(0)
    turns = frames - frames.min() if np.ptp(frames) else np.arange(len(frames))
    first = turns * min(_BLOCKS, turns.max() + 1) // (turns.max() + 1) % 2 == 0
    folding = Folding(
        places, float(np.clip(0.7 * np.median(errors(table, 0.07)), 0.01, 0.25)), 2048
    )
    a, b = (folding.spectrum(places[half]).astype(complex) for half in (first, ~first))
    count = min(_RINGS, folding.size // 2)
    rings = np.rint(folding.frequency * 2 * count).astype(int).ravel()
    cross, *powers = (
        np.bincount(rings, (p * q.conj()).real.ravel())[:count] for p, q in ((a, b), (a, a), (b, b))
    )
    curve = ndimage.gaussian_filter1d(
        cross / np.sqrt(np.prod(powers, 0) + 1e-30), 1, mode="nearest"
    )
    frequencies = np.arange(count) / (2 * count * folding.step)
    below = int(np.argmax(curve < FRC_THRESHOLD))
    if not below:
        return math.nan, frequencies, curve
    crossing = np.interp(FRC_THRESHOLD, curve[[below, below - 1]], frequencies[[below, below - 1]])
    return float(1 / crossing), frequencies, curve


def neighbour_precision(table: pd.DataFrame, radius: float) -> float:
    """Return σ along one axis, from distances between consecutive frames (Endesfelder et al.).

    They are fitted as repeats, which follow Rayleigh's law with σ√2, and other molecules,
    which are even over the disc. NaN if there are too few repeats.
    """
    rows, distances = Neighbours(table).earlier(1, radius, np.ones(len(table), bool))
    squares = distances[rows >= 0][:1_000_000] ** 2
    if len(squares) < _LEAST_PAIRS:
        return math.nan
    scale, share = float(np.percentile(squares, 30)) + 1e-12, 0.5
    for _ in range(100):
        repeats = share * np.exp(-squares / scale) / scale
        belongs = repeats / (repeats + (1 - share) / radius**2 + 1e-300)
        scale, share = float(np.average(squares, weights=belongs)) + 1e-12, belongs.mean()
    clear = share * len(squares) >= _LEAST_PAIRS and scale < radius**2 / 4
    return math.sqrt(scale / 4) if clear else math.nan

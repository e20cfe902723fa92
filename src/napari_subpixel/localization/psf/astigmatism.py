"""Tell from a movie's peaks alone, however crowded, what draws its spots out."""

import math
from enum import Enum, auto

import numpy as np
from scipy import ndimage

from ...detector.missing import filled

_ENOUGH_PEAKS = 300
_MOST_PIXELS = 300_000


class Elongation(Enum):
    """A cylindrical lens draws spots out by their depth, and poor optics by their place."""

    NONE = auto()
    BY_DEPTH = auto()
    BY_PLACE = auto()


def elongation_of(frames: np.ndarray, sigma: float) -> Elongation:
    """Tell whether peaks are drawn out by their place, or along the axes and not the diagonals.

    Pairs of molecules lie in any direction, and those on a fibre along only one. On real and
    simulated movies with no lens the ratio reached 1.3, and with a weak lens it was above 2.
    """
    found = []
    for frame in frames[: max(_MOST_PIXELS // frames[0].size, 1)]:
        found.append(_stretch(filled(frame), sigma))
        if sum(len(places) for places, _ in found) >= _ENOUGH_PEAKS:
            break
    places, stretch = (np.concatenate(parts) for parts in zip(*found, strict=True))
    if len(stretch) < 30:
        return Elongation.NONE
    if _share_by_place(places, stretch) > 0.5:
        return Elongation.BY_PLACE
    low, high = np.percentile(stretch.real, [15, 85])
    diagonal = max(np.ptp(np.percentile(stretch.imag, [15, 85])) / 2, 0.05)
    if min(-low, high) / diagonal > 1.25 + 5 / math.sqrt(len(stretch)):
        return Elongation.BY_DEPTH
    return Elongation.NONE


def _share_by_place(places: np.ndarray, stretch: np.ndarray) -> float:
    """Return how much of the spots' elongation a quadratic in their (y, x) explains."""
    y, x = ((places - places.mean(0)) / (places.std() + 1e-9)).T
    terms = np.column_stack([np.ones(len(y)), y, x, y * y, y * x, x * x])
    left = stretch - terms @ np.linalg.lstsq(terms, stretch)[0]
    return 1 - float(
        (np.median(np.abs(left)) / (np.median(np.abs(stretch - stretch.mean())) + 1e-30)) ** 2
    )


def _stretch(frame: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each clear peak's place, and its curvatures yy − xx + 2i · yx over yy + xx."""
    yy, xx, yx = (
        ndimage.gaussian_filter(frame, sigma, order, np.float32, truncate=5)
        for order in ((2, 0), (0, 2), (1, 1))
    )
    noise = np.median(np.abs(np.diff(frame))) / math.sqrt(2 * math.pi * sigma**6)
    smooth = ndimage.gaussian_filter(frame, 1, output=np.float32)
    peaks = (smooth == ndimage.maximum_filter(smooth, 5)) & (yy + xx < -6 * noise - 1e-9)
    peaks[:3] = peaks[-3:] = peaks[:, :3] = peaks[:, -3:] = False
    return np.argwhere(peaks), (yy - xx + 2j * yx)[peaks] / (yy + xx)[peaks]

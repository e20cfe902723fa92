"""Tell from a movie's peaks alone, however crowded, that it was taken with a cylindrical lens."""

import math

import numpy as np
from scipy import ndimage

from ...detector.missing import filled

_ENOUGH_PEAKS, _MOST_PIXELS = 300, 300_000


def lens_warnings(frames: np.ndarray, sigma: float) -> list[str]:
    """Warn if peaks are drawn out along one axis or the other, and not along the diagonals.

    Pairs of molecules lie in any direction, and those on a fibre along only one. On real and
    simulated movies with no lens the ratio reached 1.3, and with a weak lens it was above 2.
    """
    stretch = np.empty(0, complex)
    for frame in frames[: max(_MOST_PIXELS // frames[0].size, 1)]:
        stretch = np.r_[stretch, _stretch(filled(frame), sigma)]
        if len(stretch) >= _ENOUGH_PEAKS:
            break
    if len(stretch) < 30:
        return []
    low, high = np.percentile(stretch.real, [15, 85])
    diagonal = max(np.ptp(np.percentile(stretch.imag, [15, 85])) / 2, 0.05)
    warning = (
        "The spots are astigmatic, as through a cylindrical lens. Give a calibration from beads: "
        "without one there is no z, and where spots overlap a molecule may be counted twice."
    )
    return [warning] * bool(min(-low, high) / diagonal > 1.25 + 5 / math.sqrt(len(stretch)))


def _stretch(frame: np.ndarray, sigma: float) -> np.ndarray:
    """Return each clear peak's curvatures yy − xx + 2i · yx, as shares of yy + xx."""
    yy, xx, yx = (
        ndimage.gaussian_filter(frame, sigma, order, np.float32, truncate=5)
        for order in ((2, 0), (0, 2), (1, 1))
    )
    noise = np.median(np.abs(np.diff(frame))) / math.sqrt(2 * math.pi * sigma**6)
    calm = ndimage.gaussian_filter(frame, 1, output=np.float32)
    peaks = (calm == ndimage.maximum_filter(calm, 5)) & (yy + xx < -6 * noise - 1e-9)
    peaks[:3] = peaks[-3:] = peaks[:, :3] = peaks[:, -3:] = False
    return (yy - xx + 2j * yx)[peaks] / (yy + xx)[peaks]

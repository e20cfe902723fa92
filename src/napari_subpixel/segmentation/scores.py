"""How close an image is to a reference."""

import math

import numpy as np
from skimage.filters import threshold_otsu
from skimage.metrics import structural_similarity

from ..detector.missing import filled


def psnr(image: np.ndarray, reference: np.ndarray, valid: np.ndarray, data_range: float) -> float:
    """Return the peak signal-to-noise ratio in dB."""
    error = np.mean((image[valid] - reference[valid]) ** 2)
    return 10 * math.log10(data_range**2 / error) if error else math.inf


def ssim(image: np.ndarray, reference: np.ndarray, valid: np.ndarray, data_range: float) -> float:
    """Return the mean structural similarity of planes (plane, y, x), away from their borders."""
    side = min(7, (min(image.shape[1:]) - 1) | 1)
    if side < 3:
        return math.nan
    inner = np.s_[:, side // 2 : -(side // 2), side // 2 : -(side // 2)]
    maps = [
        structural_similarity(
            filled(a), filled(b), win_size=side, data_range=data_range, full=True
        )[1]
        for a, b in zip(image, reference, strict=True)
    ]
    values = np.array(maps)[inner][valid[inner]]
    return float(values.mean()) if values.size else math.nan


def jaccard(image: np.ndarray, reference: np.ndarray, valid: np.ndarray, labels: bool) -> float:
    """Return the overlap of the foregrounds: labels above 0, or values above Otsu's threshold."""
    a, b = (
        values > (0 if labels else threshold_otsu(values))
        for values in (image[valid], reference[valid])
    )
    return float((a & b).sum() / (a | b).sum()) if (a | b).any() else 1.0

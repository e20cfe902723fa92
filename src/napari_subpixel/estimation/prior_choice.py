"""Choose a prior by what the image is made of."""

import numpy as np
from scipy import ndimage

from .._kernels.smoothing import smoothed
from .spectrum import SlopePrior

LOOKS = {
    "fibres": "fibres and spots",
    "hessian": "texture and shading",
    "weighted_tv": "flat areas with edges",
}
#: The β of each kind of scene's power spectrum. Scenes vary two or three times as widely as is
#: said here, since the fit counts each ring apart, and a scene strays in many of them at once.
SLOPES = {
    "fibres": SlopePrior(1.6, 0.25),
    "hessian": SlopePrior(2.2, 0.2),
    "weighted_tv": SlopePrior(2.6, 0.06),
}
_MOST_WINDOWS = 6


def choose_prior(light: np.ndarray, blur: float, detail: float) -> str:
    """Judge windows of the light above the background, given detail over noise.

    Each pixel lies somewhere between the darkest and the brightest around it. Beside thin bright
    things most lie low; beside steps most lie at either end. The limits part 40 real and simulated
    images by the prior that restored them best.
    """
    scale = max(blur, 0.7) * (1 + 1 / max(detail, 0.5)) ** 0.7
    light = light[:: -(-len(light) // _MOST_WINDOWS)]
    smooth, side = smoothed(light, 0.7 * scale), 2 * int(3 * scale + 1) + 1
    every = np.s_[:, :: side // 6 + 1, :: side // 6 + 1]
    ridges = (smooth - smoothed(light, 2.2 * scale))[every]
    ridges = np.clip(ridges, *np.percentile(np.abs(ridges), 99.5) * np.array([-1, 1]))
    ridges -= ridges.mean()
    skewness = np.mean(ridges**3) / (ridges.std() ** 3 + 1e-30)
    low = ndimage.minimum_filter(smooth, side, axes=(1, 2))[every]
    span = ndimage.maximum_filter(smooth, side, axes=(1, 2))[every] - low + 1e-6
    place = (smooth[every] - low) / span
    weights = np.square(np.minimum(span, np.percentile(span, 97)))
    middle, bright = np.percentile(smooth[every], [50, 99.5])
    if skewness > 0.35 and np.average(place, weights=weights) < 0.465 and middle < 0.6 * bright:
        return "fibres"
    at_ends = np.average(np.abs(2 * place - 1), weights=weights)
    return "weighted_tv" if at_ends > 0.65 - 0.08 * min(blur, 1.25) else "hessian"

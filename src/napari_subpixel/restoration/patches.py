"""Choose the few patches on which a channel's weight is settled, and bound its noise."""

import math
from collections.abc import Sequence

import numpy as np

from ..detector.missing import filled

_SIDE = 64
#: Windows up to this many pixels are used whole.
_WHOLE = 128 * 128
_MOST_PATCHES = 12
_BLOCK = 6
#: In white noise the calmest blocks show about 0.55 of it, so the ceiling is twice the noise.
_CALM_PERCENTILE = 2
_HEADROOM = 3.6


def choose_patches(windows: Sequence[np.ndarray]) -> np.ndarray:
    """Return complete patches from windows of one shape, in which missing pixels are NaN.

    Patches are drawn in proportion to their contrast, so that an image that is mostly
    background is still judged by its objects.
    """
    shape = windows[0].shape
    if windows[0].size > _WHOLE:
        rows = min(shape[0], max(_SIDE, _SIDE**2 // shape[1]))
        shape = (rows, min(shape[1], _SIDE**2 // rows))
    corners = [
        np.linspace(0, n - side, -(-n // side)).astype(int)
        for n, side in zip(windows[0].shape, shape, strict=True)
    ]
    patches = np.stack(
        [
            w[y : y + shape[0], x : x + shape[1]]
            for w in windows
            for y in corners[0]
            for x in corners[1]
        ]
    )
    # Saturated areas and untagged fill hold no noise, and would hide the rest's.
    flat = patches.reshape(len(patches), -1)
    varies = np.abs(np.diff(flat)) > 0
    patches, flat = patches[varies.any(1)], flat[varies.any(1)]
    if not len(patches):
        return np.stack([filled(window[: shape[0], : shape[1]]) for window in windows[:1]])
    valid = np.isfinite(flat).mean(1)
    complete = valid >= 0.95 * valid.max()
    patches, contrast = patches[complete], np.nanstd(np.clip(flat[complete], -1, 2), axis=1) + 1e-9
    order = np.argsort(contrast.round(6), kind="stable")
    mass = np.cumsum(contrast[order])
    wanted = np.clip(len(windows) * windows[0].size // 8, _WHOLE, _MOST_PATCHES * _SIDE**2)
    count = max(1, wanted // patches[0].size)
    if count < len(patches):
        patches = patches[order[np.searchsorted(mass, (np.arange(count) + 0.5) / count * mass[-1])]]
    return np.stack([filled(patch) for patch in patches])


def noise_ceiling(windows: Sequence[np.ndarray]) -> float:
    """Return a level that the noise cannot pass, since calm parts of the image show less.

    Detail as fine as a pixel looks like noise, but does not lie everywhere. Only blocks as bright
    as the detail count, because photon noise is lower in the dark, and none that may be clipped.
    """
    rows, columns = (n // _BLOCK for n in windows[0].shape)
    cut = np.stack([window[: rows * _BLOCK, : columns * _BLOCK] for window in windows])
    blocks = cut.reshape(len(cut), rows, _BLOCK, columns, _BLOCK).transpose(2, 4, 0, 1, 3)
    blocks = blocks.reshape(_BLOCK, _BLOCK, cut.size // _BLOCK**2)
    blocks = blocks[..., (blocks == blocks.max((0, 1))).sum((0, 1)) < 3]
    variances = np.square(np.diff(np.diff(blocks, 2, axis=0), 2, axis=1) / 6).mean((0, 1))
    levels, known = blocks.mean((0, 1)), np.isfinite(variances)
    if not variances[known].any():
        return math.inf
    bright = known & (levels >= np.average(levels[known], weights=variances[known]))
    if bright.sum() < 4:
        return math.inf
    return _HEADROOM * math.sqrt(np.percentile(variances[bright], _CALM_PERCENTILE)) + 1e-6

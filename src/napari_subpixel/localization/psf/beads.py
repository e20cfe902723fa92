"""Find the beads in stacks, and cut the valid ones out."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

#: A bead is cut out to so many pixels from its centre.
RADIUS = 25
_MOST_BEADS = 40
#: A bead stands out of the noise by so many deviations, with this share of the brightest's light.
_CLEAR = 8.0
_FAINTEST = 0.08
#: Its neighbours and the border lie so many of its own radii away.
_FROM_OTHERS = 4.0
_FROM_BORDER = 2.0
#: In pixels. Lobes that lie far apart look like crowded beads, until they are blurred into one.
_SMOOTHINGS = (1.0, 3.0, 5.0)
_CROWDED = "too near another"


@dataclass(frozen=True, eq=False)
class Bead:
    """Counts around a bead, less the background, and which pixels are its own."""

    light: np.ndarray
    own: np.ndarray


def cut_beads(frames: np.ndarray) -> tuple[list[Bead], list[str]]:
    """Return a stack's valid beads, brightest first, and the reason for each that is left out.

    `frames` is (z, repeat, y, x).
    """
    for smoothing in _SMOOTHINGS:
        beads, reasons = _cut(frames, smoothing)
        if len(beads) >= reasons.count(_CROWDED):
            return beads, reasons
    return _cut(frames, _SMOOTHINGS[0])


def _cut(frames: np.ndarray, smoothing: float) -> tuple[list[Bead], list[str]]:
    stack = frames[:, 0] if frames.shape[1] == 1 else frames.mean(1, dtype=np.float32)
    mean = stack.mean(0, dtype=float)
    # A hot pixel or a cosmic ray is no bead.
    smooth = ndimage.gaussian_filter(ndimage.median_filter(mean, 3), smoothing)
    side = 2 * RADIUS + 1
    smooth -= ndimage.uniform_filter(ndimage.grey_opening(smooth, side), side)
    smooth -= np.percentile(smooth, 25)
    noise = np.median(np.abs(np.diff(mean))) / 3
    places, radii = _blobs(smooth, max(_CLEAR * noise, 1e-9 * np.abs(mean).max()))
    at_top = frames == frames.max()
    clipped = at_top.any((0, 1)) & (at_top.sum() > (3 if frames.dtype.kind == "f" else 2))
    beads: list[Bead] = []
    reasons = []
    for number, place in enumerate(np.rint(places).astype(int)):
        others, radius = np.delete(places, number, 0), np.median(radii)
        rows, columns = (np.arange(at - RADIUS, at + RADIUS + 1) for at in place)
        inside = [(at >= 0) & (at < n) for at, n in zip((rows, columns), mean.shape, strict=True)]
        window = np.ix_(rows.clip(0, len(mean) - 1), columns.clip(0, mean.shape[1] - 1))
        light = stack[:, window[0], window[1]]
        own = np.outer(*inside)
        distance = np.hypot(rows[:, None] - place[0], columns - place[1])
        for y, x in others[np.abs(others - place).max(1) < 3 * RADIUS]:
            own &= distance < np.hypot(rows[:, None] - y, columns - x)
        if clipped[window][own].any():
            reasons.append("saturated")
        elif min(*place, *(np.array(mean.shape) - 1 - place)) < _FROM_BORDER * radius:
            reasons.append("at the border")
        elif (np.hypot(*(others - place).T) < _FROM_OTHERS * radius).any():
            reasons.append(_CROWDED)
        elif len(beads) < _MOST_BEADS:
            beads.append(Bead(light - _background(light, own, distance), own))
    return beads, reasons


def _blobs(smooth: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each blob's centre and radius at half its height. Lobes that join there are one."""
    tops = (smooth == ndimage.maximum_filter(smooth, 5)) & (
        smooth > max(least, _FAINTEST * smooth.max())
    )
    taken, centres, radii = np.zeros(smooth.shape, bool), [], []
    for y, x in np.argwhere(tops)[np.argsort(-smooth[tops])][: 25 * _MOST_BEADS]:
        top, left = max(y - RADIUS, 0), max(x - RADIUS, 0)
        box = np.s_[top : y + RADIUS + 1, left : x + RADIUS + 1]
        above = smooth[box] - smooth[y, x] / 2
        labels = ndimage.label(above > 0)[0]
        blob = labels == labels[y - top, x - left]
        if not taken[box][blob].any() and blob.sum() < RADIUS**2:
            down, across = ndimage.center_of_mass(above * blob)
            centres.append((top + down, left + across))
            radii.append(np.sqrt(blob.sum() / np.pi))
        taken[box] |= blob
    return np.reshape(centres, (-1, 2)), np.array(radii)


def _background(light: np.ndarray, own: np.ndarray, distance: np.ndarray) -> float:
    """Return the level far from the bead, in the planes where least of its light gets there."""
    far = own & (distance >= np.percentile(distance[own], 60))
    return float(np.percentile(light[:, far].mean(1, dtype=float), 25))

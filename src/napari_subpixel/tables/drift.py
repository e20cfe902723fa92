"""Drift from the molecules themselves, by redundant cross-correlation (Wang et al.).

Every pair of a few long stretches gives a shift, and least squares reconciles them. Shorter
stretches are then each correlated with all the others together, which is the same redundancy
at one transform each, and a smoothing spline joins them. Jumps of the stage are found to the frame,
and taken off before that.
"""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import fft, ndimage
from scipy.interpolate import make_smoothing_spline

from .._steps import Steps, stage
from .binning import Folding
from .table import errors, positions

#: Localisations in a stretch, and the most stretches, for the first pass and the later ones.
_FIRST, _LATER = (2500, 16), (1500, 80)
_LARGEST_GRID = 1024
NO_STRUCTURE = "No structure recurs from frame to frame, so the drift cannot be measured."
#: A correlation's peak counts if it is so many deviations high, and more than so many pairs make.
_CLEAR_PEAK, _LEAST_PAIRS = 5.5, 4
#: A jump moves the picture by so many pixels, and by so many times what drift does meanwhile.
_LEAST_JUMP, _SUDDEN, _MOST_JUMPS = 0.3, 4.0, 6


def from_molecules(table: pd.DataFrame, count: int) -> Steps[np.ndarray | None]:
    """Return the (y, x) drift of so many frames since the first; None if no structure recurs."""
    order = np.argsort(table["frame"].to_numpy(), kind="stable")
    frames, places = table["frame"].to_numpy(np.int64)[order], positions(table)[order]
    if len(frames) < 20 or frames[0] == frames[-1]:
        return None
    step = float(np.clip(1.5 * np.median(errors(table, 0.12)), 0.08, 0.3))
    every, jumps = np.arange(count), np.zeros((count, 2))
    stretches = stretches_of(frames, *_FIRST)
    folding, original = Folding(places, 1.5 * step, _LARGEST_GRID), places
    for _ in range(_MOST_JUMPS):
        shifts = yield from stage(_between_pairs(folding, [places[s] for s in stretches]), 0.1, 0.4)
        if np.isnan(shifts).all():
            return None
        if (jump := _jump(folding, frames, places, stretches, shifts)) is None:
            break
        jumps[jump[0] :] += jump[1]
        places = original - jumps[frames]
    drift = joined([frames[s] for s in stretches], shifts, every)
    stretches, folding = stretches_of(frames, *_LATER), Folding(places, step, _LARGEST_GRID)
    for start in (0.4, 0.6, 0.8):
        parts = [places[s] - drift[frames[s]] for s in stretches]
        shifts = yield from stage(_against_the_rest(folding, parts), start, start + 0.2)
        if not np.isnan(shifts).all():
            shifts += [drift[frames[s]].mean(0) for s in stretches]
            drift = joined([frames[s] for s in stretches], shifts, every)
    return drift + jumps - drift[0]


def sharpness(table: pd.DataFrame, path: np.ndarray) -> float:
    """Return how well the first and the second half of a table coincide once a drift is off."""
    frames = table["frame"].to_numpy(np.int64)
    places, early = positions(table) - path[frames], frames < np.median(frames)
    step = float(np.clip(1.5 * np.median(errors(table, 0.12)), 0.08, 0.3))
    folding = Folding(positions(table), step, _LARGEST_GRID)
    product = folding.spectrum(places[early]) * folding.spectrum(places[~early]).conj()
    return float((product.real * _band(folding)).sum(dtype=float))


def shift_between(folding: Folding, start: np.ndarray, end: np.ndarray, within: int) -> np.ndarray:
    """Return the shift that lays places on others, within so many bins. NaN if none is clear."""
    product = folding.spectrum(end) * folding.spectrum(start).conj() * _band(folding)
    return _peak(product, folding, within)


def _jump(
    folding: Folding,
    frames: np.ndarray,
    places: np.ndarray,
    stretches: list[slice],
    shifts: np.ndarray,
) -> tuple[int, np.ndarray] | None:
    """Return the first frame after the largest sudden move between stretches, and that move."""
    known = np.flatnonzero(~np.isnan(shifts).any(1))
    moves = np.diff(shifts[known], axis=0)
    if len(moves) < 2:
        return None
    usual = np.median(moves, 0) * (len(moves) > 2)
    sizes = np.hypot(*(moves - usual).T)
    k = int(sizes.argmax())
    if sizes[k] < max(_LEAST_JUMP, _SUDDEN * np.median(np.delete(sizes, k))):
        return None
    rows = slice(stretches[known[k]].start, stretches[known[k + 1]].stop)
    # Each row votes for the side on which it lies where other stretches have molecules.
    others = [places[stretches[n]] - shifts[n] for n in np.delete(known, [k, k + 1])]
    squares = (2 * np.pi * folding.frequency) ** 2
    density = fft.irfft2(
        folding.spectrum(np.concatenate(others)) * np.exp(-squares), (folding.size,) * 2
    )
    density = np.log(np.maximum(density, 0) + 0.2 * np.average(density, weights=density.clip(0)))
    before, after = (
        ndimage.map_coordinates(
            density, (places[rows] - shifts[n]).T / folding.step, order=1, mode="grid-wrap"
        )
        for n in known[k : k + 2]
    )
    frame = int(frames[rows][np.cumsum(before - after).argmax()])
    starts = np.searchsorted(frames, [frame, frame + 1])
    frame += (before - after)[slice(*(starts - rows.start))].sum() > 0
    # A stretch on either side gives the move, along with a stretch's usual drift.
    cut, size = int(np.searchsorted(frames, frame)), (rows.stop - rows.start) // 2
    spectra = [
        folding.spectrum(places[max(a, 0) : b]) for a, b in ((cut - size, cut), (cut, cut + size))
    ]
    move = (
        _peak(spectra[1] * spectra[0].conj() * _band(folding), folding, folding.size // 4) - usual
    )
    return (frame, move) if np.hypot(*move) > 0.8 * sizes[k] else None


def stretches_of(frames: np.ndarray, size: int, most: int) -> list[slice]:
    """Cut sorted frames into stretches of about equal counts, and at every long gap."""
    count = int(np.clip(len(frames) // size, min(4, len(frames) // 10), most))
    cuts = np.searchsorted(frames, frames[np.arange(1, count) * len(frames) // count])
    gaps = np.flatnonzero(np.diff(frames) > max((frames[-1] - frames[0]) / count, 1)) + 1
    edges = np.unique([0, *cuts, *gaps, len(frames)])
    return list(map(slice, edges[:-1], edges[1:]))


def _band(folding: Folding) -> np.ndarray:
    """Keep detail that is coarser than the noise and finer than the specimen's outline."""
    squares = (2 * np.pi * folding.frequency) ** 2
    return (np.exp(-0.5 * squares) - np.exp(-32 * squares)).astype(np.float32)


def _peak(product: np.ndarray, folding: Folding, within: int) -> np.ndarray:
    """Return the shift at a correlation's peak, or NaN if it has no clear one."""
    correlation = fft.irfft2(product, (folding.size,) * 2)
    near = np.arange(-within - 1, within + 2)
    window = correlation[np.ix_(near, near)].astype(float)
    i, j = np.add(np.unravel_index(np.argmax(window[1:-1, 1:-1]), (len(near) - 2,) * 2), 1)
    one_pair = 1 / (2 * np.pi)
    if not window[i, j] > max(_CLEAR_PEAK * correlation.std(), _LEAST_PAIRS * one_pair):
        return np.full(2, np.nan)
    lines = window[i - 1 : i + 2, j], window[i, j - 1 : j + 2]
    beside = [np.clip((a - c) / min(2 * (a - 2 * b + c), -1e-30), -1, 1) for a, b, c in lines]
    return (near[[i, j]] + beside) * folding.step


def _between_pairs(folding: Folding, parts: list[np.ndarray]) -> Steps[np.ndarray]:
    spectra, band = [folding.spectrum(part) for part in parts], _band(folding)
    pairs, found = list(combinations(range(len(parts)), 2)), []
    for a, b in pairs:
        found.append(_peak(spectra[b] * spectra[a].conj() * band, folding, folding.size // 4))
        yield len(found) / len(pairs)
    measured, identity = np.reshape(found, (-1, 2)), np.eye(len(parts))
    clear = ~np.isnan(measured).any(1)
    design = np.reshape([identity[b] - identity[a] for a, b in pairs], (-1, len(parts)))[clear]
    # Reweighting leads to the least absolute misfit, which a wrong peak does not pull far.
    weights: np.ndarray = np.ones((len(design), 1))
    shifts: np.ndarray = np.zeros((len(parts), 2))
    for _ in range(20 * bool(len(design))):
        shifts = np.linalg.lstsq(design * weights, measured[clear] * weights)[0]
        misfit = np.linalg.norm(design @ shifts - measured[clear], axis=1, keepdims=True)
        weights = 1 / np.sqrt(np.maximum(misfit, folding.step / 2))
    return np.where(design.any(0, keepdims=True).T, shifts, np.nan)


def _against_the_rest(folding: Folding, parts: list[np.ndarray]) -> Steps[np.ndarray]:
    everything, band, shifts = folding.spectrum(np.concatenate(parts)), _band(folding), []
    total = sum(map(len, parts))
    for part in parts:
        own = folding.spectrum(part)
        shift = _peak(own * (everything - own).conj() * band, folding, 12)
        shifts.append(shift * (1 - len(part) / total))
        yield len(shifts) / len(parts)
    return np.array(shifts)


def joined(stretches: list[np.ndarray], shifts: np.ndarray, every: np.ndarray) -> np.ndarray:
    """Return a smooth curve through the stretches that have a shift, level beyond the data."""
    known = ~np.isnan(shifts).any(1)
    times, counts = np.array([(frames.mean(), len(frames)) for frames in stretches])[known].T
    every, span = np.clip(every, stretches[0][0], stretches[-1][-1]), np.ptp(times) + 1
    curves = []
    for shift in shifts[known].T:
        if len(times) < 6:
            curves.append(np.polyval(np.polyfit(times, shift, min(len(times) - 1, 2)), every))
            continue
        # The spline's search for its smoothing assumes samples about one unit apart.
        scale = len(times) / span
        spline = make_smoothing_spline(times * scale, shift, counts / counts.mean())
        inside = np.clip(every, times[0], times[-1]) * scale
        curves.append(spline(inside) + spline(inside, 1) * (every * scale - inside))
    return np.column_stack(curves)

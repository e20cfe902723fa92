"""Find beads that shine through a whole movie, and measure drift from them."""

from itertools import pairwise

import numpy as np
import pandas as pd

from .._steps import Steps
from .linking import link
from .table import errors, positions

#: In a shorter movie, a molecule may well stay on throughout.
_LEAST_FRAMES = 20
#: A fiducial is seen in this share of the frames, and in pieces of at least so many.
_COVERAGE, _LEAST_PIECE = 0.7, 6
_STEP, _GAP, _LONGEST_JUMP = 0.6, 2, 20.0
#: Beads are steady: the median change in the logarithm of their photons is below this. A place
#: where molecules take turns is not.
_STEADY = 0.12
#: Tracks are smoothed until their noise is this many pixels, over at most so many frames.
_FINE_ENOUGH, _LONGEST_WINDOW = 0.01, 101


def find_fiducials(table: pd.DataFrame, frames: int) -> Steps[np.ndarray]:
    """Return the number of each row's fiducial, or −1."""
    found = np.full(len(table), -1)
    if frames < _LEAST_FRAMES or len(table) < _COVERAGE * frames:
        return found
    chains = (yield from link(table, _STEP, _GAP))[0]
    rows = np.flatnonzero(np.bincount(chains)[chains] >= max(_LEAST_PIECE, frames // 50))
    times, places, error = table["frame"].to_numpy(), positions(table), errors(table, 0.1)
    rows = rows[np.lexsort((times[rows], chains[rows]))]
    logs = np.log(np.fmax(np.asarray(table.get("photons", np.ones(len(table))), float), 1e-9))
    channels = np.asarray(table.get("channel", np.zeros(len(table))))
    tracks: list[np.ndarray] = []
    pieces = np.split(rows, np.flatnonzero(np.diff(chains[rows])) + 1) if len(rows) else []
    for piece in sorted(pieces, key=lambda each: times[each[0]]):
        steps = np.hypot(*np.diff(places[piece], axis=0).T)
        dense = len(piece) > 0.85 * (np.ptp(times[piece]) + 1)
        still = np.median(steps) < max(3 * np.median(error[piece]), 0.15)
        if not (dense and still and np.median(np.abs(np.diff(logs[piece]))) < _STEADY):
            continue
        # After a jump of the stage, a bead goes on from a little way off.
        apart = [
            np.hypot(*(places[piece[0]] - places[track[-1]]))
            if 0 < times[piece[0]] - times[track[-1]] <= 2 * _GAP + 1
            and abs(np.median(logs[piece[:5]]) - np.median(logs[track[-5:]])) < 0.3
            and channels[piece[0]] == channels[track[-1]]
            else np.inf
            for track in tracks
        ]
        if min(apart, default=np.inf) < _LONGEST_JUMP:
            tracks[np.argmin(apart)] = np.concatenate([tracks[np.argmin(apart)], piece])
        elif times[piece[0]] <= (1 - _COVERAGE) * frames:
            tracks.append(piece)
    for number, track in enumerate(each for each in tracks if len(each) >= _COVERAGE * frames):
        found[track] = number
    return found


def fiducial_rows(table: pd.DataFrame, frames: int) -> Steps[tuple[pd.DataFrame, np.ndarray]]:
    """Return the rows that may be beads', and the number of each one's bead, or −1."""
    flagged = table[table["fiducial"].to_numpy(bool)] if "fiducial" in table else table
    return flagged, (yield from find_fiducials(flagged, frames))


def drift_of_fiducials(table: pd.DataFrame, numbers: np.ndarray, frames: int) -> np.ndarray | None:
    """Return each frame's (y, x) drift since the first, unless fiducials miss many frames."""
    from scipy.signal import savgol_filter

    rows, count = np.flatnonzero(numbers >= 0), numbers.max(initial=-1) + 1
    times, beads = table["frame"].to_numpy(np.int64)[rows], numbers[rows]
    seen = np.unique(times)
    if not count or np.diff([-1, *seen, frames]).max() > max(0.05 * frames, 5):
        return None
    places, weights = positions(table)[rows], errors(table, 0.1)[rows] ** -2.0

    def means(groups: np.ndarray, values: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
        sums = [np.bincount(groups, weights * each, size) for each in values.T]
        return np.column_stack(sums) / (np.bincount(groups, weights, size)[:, None] + 1e-300)

    # With three or more, a bead that has come loose is outvoted.
    drift, trusted = np.zeros((frames, 2)), np.ones(len(rows)) if count > 2 else weights
    for _ in range(12):
        homes = means(beads, places - drift[times], weights, count)
        drift = means(times, places - homes[beads], trusted, frames)
        scatter = means(beads, (places - homes[beads] - drift[times]) ** 2, weights, count).mean(1)
        trusted = 1 / (1 / weights + scatter[beads]) if count > 2 else weights
    path = np.column_stack([np.interp(np.arange(frames), seen, each) for each in drift[seen].T])
    steps = np.hypot(*np.diff(path, axis=0).T)
    noise = np.median(steps) / 1.67
    window = int(np.clip((noise / _FINE_ENOUGH) ** 2, 1, _LONGEST_WINDOW))
    jumps = np.flatnonzero(steps > max(8 * noise, 0.05)) + 1
    for start, stop in pairwise([0, *jumps, frames]):
        if (length := (min(window, stop - start) - 1) // 2 * 2 + 1) >= 5:
            path[start:stop] = savgol_filter(path[start:stop], length, 2, axis=0)
    return path - path[0]

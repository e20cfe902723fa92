"""Tell where a movie is too dense to resolve, and how it changes over time.

Molecules closer than a PSF's width are fitted as one, at a place where none of them is. How many
lie that close to a row follows from the light of its frame, counted in single molecules, and from
the share of all the movie's rows that lie that close. dSTORM's first frames, whose dyes are all on,
are the usual case.
"""

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree

from .._statistics import subsample
from .table import movie_shape, positions

#: Fewer rows or frames do not show where molecules can lie.
_LEAST_ROWS, _LEAST_FRAMES = 50, 40
_SAMPLED_ROWS = 20_000
#: A frame's light is averaged over so many frames, since few molecules give it only roughly.
_WINDOW = 9
#: No row is trusted that has this many molecules on average within a PSF's width.
_UNRESOLVABLE = 1.5
#: Nor is a row with `_SEVERAL` molecules' light that has the fewer, in a frame that is `_BUSIER`
#: than the movie's calm ones. In a calm frame it may be one bright molecule.
_DOUBTFUL, _SEVERAL, _BUSIER = 0.2, 1.6, 1.5


def too_dense(table: pd.DataFrame) -> np.ndarray:
    """Return which rows of a table from `localize` lie where molecules cannot be told apart."""
    flagged = np.zeros(len(table), bool)
    channels = np.asarray(table.get("channel", np.zeros(len(table))))
    for channel in np.unique(channels):
        rows = (channels == channel) & ~table["fiducial"].to_numpy(bool)
        if rows.sum() >= _LEAST_ROWS and table["frame"][rows].nunique() >= _LEAST_FRAMES:
            flagged[rows] = _too_dense(table[rows])
    return flagged


def _too_dense(rows: pd.DataFrame) -> np.ndarray:
    frames, photons = rows["frame"].to_numpy(np.int64), rows["photons"].to_numpy(float)
    frames = frames - frames.min()
    counts = np.bincount(frames)
    # The mean of the logarithms is not pulled by a few bright molecules.
    logs, rows_around = (
        ndimage.uniform_filter1d(each.astype(float), _WINDOW, mode="nearest")[frames]
        for each in (np.bincount(frames, np.log(photons)), counts)
    )
    light = rows_around * np.exp(logs / rows_around)
    calm_light = np.percentile(light[np.unique(frames, return_index=True)[1]], 30)
    one = np.median(photons[light <= calm_light])
    places = positions(rows)
    sample = subsample(places, _SAMPLED_ROWS)
    nearby = KDTree(sample).query_ball_point(places, rows["sigma"].median(), return_length=True)
    others = np.maximum(light / one - 1, 0) * nearby / len(sample)
    busy = light > _BUSIER * calm_light
    several = busy & (others > _DOUBTFUL) & (photons > _SEVERAL * one)
    return several | (others > _UNRESOLVABLE)


def dense_frames(table: pd.DataFrame) -> str:
    """Say how many rows are too dense, and in which frames. Nothing if none is."""
    flagged = np.asarray(table.get("too_dense", np.zeros(len(table))), bool)
    if not flagged.any():
        return ""
    frames = np.unique(table["frame"].to_numpy()[flagged])
    gap = max(np.ptp(table["frame"].to_numpy()) // 20, _WINDOW)
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > gap) + 1)
    spans = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    return (
        f"{flagged.sum():,} rows lie where molecules are too dense to resolve, in frames {spans}. "
        "They are flagged too_dense, and left out of renderings."
    )


def resolvable(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that are not too dense, as a table of the same movie."""
    if "too_dense" not in table or not table["too_dense"].any():
        return table
    rows = table[~table["too_dense"].to_numpy(bool)]
    rows.attrs = table.attrs | {"shape": movie_shape(table)}
    return rows

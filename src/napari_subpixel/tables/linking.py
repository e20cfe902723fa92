"""Follow molecules from frame to frame, and merge their repeats."""

import numpy as np
import pandas as pd

from .._kernels import kernel
from .._steps import Steps
from .table import errors, positions

#: In nm: how far apart in depth repeats may lie if their uncertainty is unknown, and in any case.
_USUAL_DEPTH, _DEPTH_LIMITS = 250.0, (100.0, 400.0)
#: The columns of `Neighbours.places`.
_Y, _X, _Z, _REACH = range(4)


class Neighbours:
    """A table's rows in order of channel, frame and y, which makes near ones quick to find."""

    def __init__(self, table: pd.DataFrame, longest_step: int = 1) -> None:
        times, places = table["frame"].to_numpy(np.int64), positions(table)
        if "channel" in table and len(table):
            channels = pd.factorize(table["channel"], use_na_sentinel=False)[0]
            times = times + channels * (times.max() + longest_step + 1)
        lowest, span = (places[:, _Y].min(), np.ptp(places[:, _Y]) + 1) if len(table) else (0, 1)
        self.order = np.argsort(times + (places[:, _Y] - lowest) / span, kind="stable")
        # Each row's depth, and how far in depth a repeat of it may lie.
        depths = np.asarray(table.get("z", np.zeros(len(table))), float)
        reach = 4 * np.asarray(table.get("uncertainty_z", np.full(len(table), np.nan)), float)
        reach = np.clip(np.nan_to_num(reach, nan=_USUAL_DEPTH), *_DEPTH_LIMITS)
        self.times, self.places = times[self.order], np.c_[places, depths, reach][self.order]

    def earlier(self, step: int, radius: float, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's nearest free row so many frames before, or −1, and how far it is."""
        return _earlier(self.times, self.places, step, radius, free)


@kernel
def _earlier(
    times: np.ndarray, places: np.ndarray, step: int, radius: float, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rows, distances, first = np.full(len(times), -1), np.full(len(times), radius), 0
    for i in range(len(times)):
        then, y, x = times[i] - step, places[i, _Y], places[i, _X]
        while times[first] < then or (times[first] == then and places[first, _Y] < y - radius):
            first += 1
        j = first
        while times[j] == then and places[j, _Y] <= y + radius:
            distance = np.hypot(places[j, _Y] - y, places[j, _X] - x)
            apart = abs(places[j, _Z] - places[i, _Z]) > max(places[i, _REACH], places[j, _REACH])
            if free[j] and distance <= distances[i] and not apart:
                rows[i], distances[i] = j, distance
            j += 1
    return rows, distances


@kernel
def _claim(wanted: np.ndarray, distances: np.ndarray, before: np.ndarray, free: np.ndarray) -> None:
    """Of the rows that want the same earlier one, the nearest gets it."""
    winners = np.full(len(wanted), -1)
    for i, j in enumerate(wanted):
        if j >= 0 and before[i] < 0 and (winners[j] < 0 or distances[i] < distances[winners[j]]):
            winners[j] = i
    for j, i in enumerate(winners):
        if i >= 0:
            before[i], free[j] = j, False


@kernel
def _chains(before: np.ndarray) -> np.ndarray:
    chains, count = np.empty(len(before), np.int64), 0
    for i, j in enumerate(before):
        chains[i] = count if j < 0 else chains[j]
        count += j < 0
    return chains


def link(
    table: pd.DataFrame, distance: float, max_gap: int
) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """Return the number of each row's run of repeats, and the first row of each run."""
    neighbours = Neighbours(table, max_gap + 1)
    before, free = np.full(len(table), -1), np.ones(len(table), bool)
    for step in range(1, max_gap + 2):
        # The second time, rows that lost their nearest take the next.
        for _ in range(2):
            _claim(*neighbours.earlier(step, distance, free), before, free)
            yield 0.7 * step / (max_gap + 1)
    chains = np.empty_like(before)
    chains[neighbours.order] = _chains(before)
    return chains, neighbours.order[before < 0]


def merge(table: pd.DataFrame, distance: float, max_gap: int) -> Steps[pd.DataFrame]:
    """Return a row for each run of repeats. Columns with no rule keep the run's first value."""
    chains, firsts = yield from link(table, distance, max_gap)
    merged = table.iloc[firsts].reset_index(drop=True)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(chains, values, len(merged))

    weights = errors(table, 1.0) ** -2
    mass = total(weights)
    for name in {"y", "x", "z", "sigma", "sx", "sy", "background", "chi_square"} & set(table):
        merged[name] = total(weights * table[name].to_numpy(float)) / mass
    if "uncertainty" in table:
        merged["uncertainty"] = np.where(merged["uncertainty"].isna(), np.nan, mass**-0.5)
    if "uncertainty_z" in table:
        merged["uncertainty_z"] = (
            np.sqrt(total((weights * table["uncertainty_z"].to_numpy(float)) ** 2)) / mass
        )
    if "photons" in table:
        merged["photons"] = total(table["photons"].to_numpy(float))
    for name in {"split", "out_of_range", "too_dense"} & set(table):
        merged[name] = total(table[name].to_numpy(float)) > 0
    repeats = table["detections"].to_numpy(float) if "detections" in table else np.ones(len(table))
    merged["detections"] = total(np.nan_to_num(repeats, nan=1)).astype(np.int64)
    return merged

"""Register the colours of a table on its first one, by beads or by the molecules themselves.

Either way the evidence is pairs of places that should coincide. Beads pair up directly. For
molecules, each part of the field gives one pair, by the shift between the two colours' pictures
there. A shift, an affine map or a quadratic one is fitted: whichever best predicts a pair that is
left out. The error of those predictions is what is reported as left.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .._statistics import subsample
from .._steps import Steps
from .binning import Folding
from .crowding import resolvable
from .drift import shift_between
from .table import checked, errors, movie_shape, positions

#: The terms of a shift, an affine map and a quadratic one.
_TERMS = (1, 3, 6)
#: Rows within so many pixels are one bead's, and beads within so many vote for the same shift.
_ONE_BEAD, _SAME_SHIFT = 1.0, 1.5
_MOST_BEADS = 300
#: A part of the field needs so many rows of each colour, and there are at most so many a side.
_ROWS_IN_PART, _MOST_PARTS = 400, 5
#: An image splitter may mirror one half.
_MIRRORS = ((1, 1), (1, -1), (-1, 1))


@dataclass(frozen=True, eq=False)
class Mapping:
    """Takes one colour's places to the first colour's. All is in pixels."""

    centre: np.ndarray
    mirror: tuple[int, int]
    #: For each term, what it adds to y and to x.
    coefficients: np.ndarray
    #: The RMS distance that is left between places that should coincide, or NaN.
    residual: float = np.nan
    pairs: int = 0

    def __call__(self, places: np.ndarray) -> np.ndarray:
        mirrored = self.centre + (places - self.centre) * self.mirror
        return (
            mirrored
            + _terms(mirrored, self.centre)[:, : len(self.coefficients)] @ self.coefficients
        )


def _terms(places: np.ndarray, centre: np.ndarray) -> np.ndarray:
    y, x = ((places - centre) / (centre.max() + 1)).T
    return np.column_stack([np.ones(len(y)), y, x, y * y, y * x, x * x])


def joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return tables of one colour each as one table, with a column that numbers them."""
    tables = [checked(table) for table in tables]
    if not tables or any("channel" in t and t["channel"].nunique() > 1 for t in tables):
        raise ValueError("Give one table for each colour, or one table with a column channel.")
    sizes = [size for table in tables if (size := table.attrs.get("pixel_size"))]
    if sizes and max(sizes) > 1.001 * min(sizes):
        raise ValueError(
            f"The tables' pixels differ, from {min(sizes):g} to {max(sizes):g} nm; "
            "read them all with one pixel_size."
        )
    parts = [table.assign(channel=number) for number, table in enumerate(tables)]
    flags = {name for table in tables for name in table.select_dtypes(bool)}
    for part in parts:
        part.attrs = {}
        part[sorted(flags - set(part))] = False
    result = pd.concat(parts, ignore_index=True)
    shape = tuple(np.max([movie_shape(table) for table in tables], 0).tolist())
    result.attrs = {"shape": shape, "pixel_size": sizes[0] if sizes else None}
    return result


def channels_of(table: pd.DataFrame, name: str = "table") -> list[Any]:
    """Return a table's colours in order, of which it must have several."""
    found = sorted(table["channel"].dropna().unique().tolist()) if "channel" in table else []
    if len(found) < 2:
        raise ValueError(
            f"{name} has only one colour; locate with channel_axis or colours, "
            "or pass a table for each colour."
        )
    return found


def register(table: pd.DataFrame, beads: pd.DataFrame | None) -> Steps[dict[Any, Mapping]]:
    """Return the mapping of each colour but the first."""
    first, *others = channels_of(table)
    if beads is not None and channels_of(beads, "beads") != [first, *others]:
        raise ValueError("beads must have the table's colours; locate them in the same way.")
    source = resolvable(table) if beads is None else beads
    centre = (np.array(movie_shape(table)[1:]) - 1) / 2
    found: dict[Any, Mapping] = {}
    for channel in others:
        yield len(found) / len(others)
        fixed, moving = (source[source["channel"] == each] for each in (first, channel))
        mapping = (_by_molecules if beads is None else _by_beads)(fixed, moving, centre)
        if mapping is None and beads is None:
            raise ValueError(
                f"Colours {first} and {channel} show no structure in common; give a table of "
                "beads that are seen in both."
            )
        if mapping is None:
            raise ValueError(
                f"The beads of colours {first} and {channel} do not pair up; record three or "
                "more that are seen in both."
            )
        found[channel] = mapping
    return found


def _fitted(fixed: np.ndarray, moving: np.ndarray, start: Mapping) -> Mapping:
    """Return the mapping that best predicts pairs that are left out, without stray pairs."""
    mirrored = start.centre + (moving - start.centre) * start.mirror
    kept, best = np.ones(len(fixed), bool), start
    if len(fixed) == 1:
        return Mapping(start.centre, start.mirror, fixed - mirrored, pairs=1)
    for _ in range(3):
        terms, moves = _terms(mirrored[kept], start.centre), (fixed - mirrored)[kept]
        fits = []
        for count in (n for n in _TERMS if n == 1 or 2 * n <= len(moves) + 2):
            inverse = np.linalg.pinv(terms[:, :count])
            own_pull = np.einsum("pt,tp->p", terms[:, :count], inverse)
            left = moves - terms[:, :count] @ inverse @ moves
            fits.append((np.hypot(*left.T) / np.maximum(1 - own_pull, 1e-9), inverse @ moves))
        distances, coefficients = min(fits, key=lambda fit: np.square(fit[0]).mean())
        residual = float(np.sqrt(np.square(distances).mean()))
        best = Mapping(start.centre, start.mirror, coefficients, residual, len(moves))
        kept[kept] = distances <= 4 * np.median(distances)
    return best


def _bead_places(rows: pd.DataFrame) -> np.ndarray:
    """Return each bead's mean place. The stage may have moved between frames, making more."""
    places = subsample(positions(rows), 20_000)
    tree, free, means = KDTree(places), np.ones(len(places), bool), []
    for number in range(len(places)):
        if free[number]:
            near = np.array(tree.query_ball_point(places[number], _ONE_BEAD))
            means.append((np.median(places[near], 0), len(near)))
            free[near] = False
    means.sort(key=lambda each: -each[1])
    return np.array([place for place, count in means[:_MOST_BEADS] if 4 * count >= means[0][1]])


def _by_beads(fixed: pd.DataFrame, moving: pd.DataFrame, centre: np.ndarray) -> Mapping | None:
    ours, theirs = _bead_places(fixed), _bead_places(moving)
    votes = []
    for mirror in _MIRRORS:
        shifts = (ours[:, None] - (centre + (theirs - centre) * mirror)).reshape(-1, 2)
        counts = KDTree(shifts).query_ball_point(shifts, _SAME_SHIFT, return_length=True)
        votes.append((counts.max(), Mapping(centre, mirror, shifts[[counts.argmax()]])))
    mapping = max(votes, key=lambda vote: vote[0])[1]
    # Beads near those that pair up already are the first to follow, as the mapping improves.
    for radius in (2 * _SAME_SHIFT, 2 * _SAME_SHIFT, _SAME_SHIFT):
        distances, nearest = KDTree(ours).query(mapping(theirs))
        paired = distances < radius
        if paired.sum() < min(3, max(len(ours), len(theirs))):
            return None
        mapping = _fitted(ours[nearest[paired]], theirs[paired], mapping)
    return mapping if mapping.pairs >= 0.3 * min(len(ours), len(theirs)) else None


def _by_molecules(fixed: pd.DataFrame, moving: pd.DataFrame, centre: np.ndarray) -> Mapping | None:
    ours, theirs = positions(fixed), positions(moving)
    if min(len(ours), len(theirs)) < 20:
        return None
    step = float(np.clip(1.5 * np.median(errors(fixed, 0.12)), 0.08, 0.3))
    # Coarse bins see the whole field as one, though its parts are shifted by different amounts.
    coarse, mapping = Folding(np.vstack([ours, theirs]), 0.7, 1024), None
    for mirror in _MIRRORS:
        shift = shift_between(coarse, centre + (theirs - centre) * mirror, ours, coarse.size // 3)
        if not np.isnan(shift).any():
            mapping = Mapping(centre, mirror, shift[None])
            break
    if mapping is None:
        return None
    side = int(np.clip(np.sqrt(min(len(ours), len(theirs)) / _ROWS_IN_PART), 1, _MOST_PARTS))
    for bin_size in (0.4, step, step):
        pairs = _pairs_of_parts(ours, theirs, mapping, side, bin_size)
        if len(pairs):
            mapping = _fitted(pairs[:, 0], pairs[:, 1], mapping)
    return mapping


def _pairs_of_parts(
    ours: np.ndarray, theirs: np.ndarray, mapping: Mapping, side: int, bin_size: float
) -> np.ndarray:
    """Return, for each part of the field, where its middle belongs and where it is."""
    moved, pairs = mapping(theirs), []
    low, size = ours.min(0), np.ptp(ours, axis=0) / side + 1e-9
    for part in product(range(side), repeat=2):
        here, there = (((each - low) // size == part).all(1) for each in (ours, moved))
        if min(here.sum(), there.sum()) < 20:
            continue
        shift = shift_between(Folding(ours[here], bin_size, 1024), moved[there], ours[here], 12)
        if not np.isnan(shift).any():
            middle = theirs[there].mean(0, keepdims=True)
            pairs.append([mapping(middle)[0] + shift, middle[0]])
    return np.array(pairs)

"""The steps from a table to a new one. Each records itself in the new table's `attrs`."""

from typing import Any

import numpy as np
import pandas as pd

from .. import _checks
from .._steps import Steps
from .linking import merge
from .table import Limits, checked, passing


def _recorded(table: pd.DataFrame, step: str, **settings: Any) -> pd.DataFrame:
    table.attrs = table.attrs | {
        "steps": [*table.attrs.get("steps", []), {"step": step} | settings]
    }
    return table


def corrected(table: pd.DataFrame, drift: Any) -> pd.DataFrame:
    """Return the table with each frame's drift taken off its positions."""
    frames, drift = checked(table)["frame"].to_numpy(np.int64), np.asarray(drift, float)
    needed = frames.max(initial=-1) + 1
    if (
        drift.shape[1:] not in ((2,), (2 + ("z" in table),))
        or len(drift) < needed
        or not np.isfinite(drift).all()
    ):
        raise ValueError(
            f"drift must be finite (y, x), or with z, for {needed} frames; not shape {drift.shape}."
        )
    paths = zip("yxz", drift.T, strict=False)
    moved = table.assign(**{name: table[name] - path[frames] for name, path in paths})
    return _recorded(moved, "correct_drift")


def merged(table: pd.DataFrame, distance: float, max_gap: int) -> Steps[pd.DataFrame]:
    """Return the table with each molecule's repeats as one row."""
    distance = _checks.positive("distance", distance, most=100)
    max_gap = _checks.whole("max_gap", max_gap, least=0, most=1000)
    result = yield from merge(checked(table), distance, max_gap)
    return _recorded(result, "merge", distance=distance, max_gap=max_gap)


def filtered(table: pd.DataFrame, limits: dict[str, Limits], **keeps: bool) -> pd.DataFrame:
    """Return the rows within the limits."""
    kept = table[passing(checked(table), limits, **keeps)].reset_index(drop=True)
    return _recorded(kept, "filter", **limits, **keeps)

"""The localisation table: a DataFrame in camera pixels, whose `attrs` describe its movie."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .. import _checks

REQUIRED = ("frame", "y", "x")
Limits = tuple[float | None, float | None] | None
_FLAGS = {
    "keep_too_dense": "too_dense",
    "keep_split": "split",
    "keep_fiducials": "fiducial",
    "keep_out_of_range": "out_of_range",
}


def checked(table: Any) -> pd.DataFrame:
    """Return the table if it has whole frames from 0 and finite positions."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"table must be a DataFrame, as localize returns, not {type(table).__name__}."
        )
    if lacking := [name for name in REQUIRED if name not in table]:
        raise ValueError(f"table has no column {', '.join(lacking)}; it needs frame, y and x.")
    for name in REQUIRED:
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float)
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise ValueError(f"table's {name} is not a number in row {bad[0] + 1}; drop such rows.")
        if name == "frame" and ((values < 0) | (values % 1 != 0)).any():
            raise ValueError("table's frames must be whole numbers from 0.")
    return table


def positions(table: pd.DataFrame) -> np.ndarray:
    """Return rows of (y, x)."""
    return np.column_stack([table["y"].to_numpy(float), table["x"].to_numpy(float)])


def has_depth(table: pd.DataFrame) -> bool:
    """Tell whether z varies. Some programs fill it with zeros in two dimensions."""
    return "z" in table and bool(table["z"].max() > table["z"].min())


def in_depth(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows whose z is known, as a table of the same movie."""
    if "z" not in table:
        raise ValueError("table has no column z; locate the molecules with a calibration.")
    outside = np.asarray(table.get("out_of_range", False), bool)
    rows = table[np.isfinite(table["z"].to_numpy(float)) & ~outside]
    rows.attrs = table.attrs | {"shape": movie_shape(table)}
    return rows


def movie_shape(table: pd.DataFrame) -> tuple[int, int, int]:
    """Return (frames, height, width): the movie's, or else the least that holds the table."""
    highest = [float(table[name].max()) if len(table) else 0.0 for name in REQUIRED]
    frames, height, width = (max(math.floor(value + 0.5) + 1, 1) for value in highest)
    known = table.attrs.get("shape")
    return (max(known[0], frames), known[1], known[2]) if known else (frames, height, width)


def pixel_size_of(table: pd.DataFrame, given: float | None, purpose: str) -> float:
    """Return the camera's pixel size in nm, which must be given or known."""
    size = table.attrs.get("pixel_size") if given is None else given
    if size is None:
        raise ValueError(f"{purpose} needs pixel_size, the camera's pixel in nm; give it.")
    return _checks.positive("pixel_size", size)


def errors(table: pd.DataFrame, usual: float, name: str = "uncertainty") -> np.ndarray:
    """Return each row's uncertainty; where it has none, the others' median or else `usual`."""
    values = table[name].to_numpy(float) if name in table else np.zeros(len(table))
    known = np.isfinite(values) & (values > 0)
    return np.where(known, values, np.median(values[known]) if known.any() else usual)


def passing(table: pd.DataFrame, limits: dict[str, Limits], **keeps: bool) -> np.ndarray:
    """Return which rows lie within each column's closed limits, and have no unwanted flag."""
    keep = np.ones(len(table), bool)
    for name, pair in limits.items():
        if pair is None:
            continue
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise TypeError(
                f"{name} must be (lowest, highest), with None for no limit; not {pair!r}."
            )
        if name not in table:
            raise ValueError(f"table has no column {name}; leave that limit out.")
        if table[name].dtype.kind not in "biuf":
            raise ValueError(
                f"table's {name} holds text, which has no range; leave that limit out."
            )
        low, high = (
            end if value is None or value == end else _checks.number(name, value)
            for value, end in zip(pair, (-math.inf, math.inf), strict=True)
        )
        if low > high:
            raise ValueError(f"{name} has its lowest value above its highest; swap them.")
        keep &= table[name].between(low, high).to_numpy(bool)
    for name, kept in keeps.items():
        if not _checks.flag(name, kept) and _FLAGS[name] in table:
            keep &= ~table[_FLAGS[name]].to_numpy(bool)
    return keep

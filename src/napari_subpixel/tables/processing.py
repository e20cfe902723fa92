"""The steps from a table to a new one. Each records itself in the new table's `attrs`."""

from typing import Any

import numpy as np
import pandas as pd

from .. import _checks
from .._steps import Steps
from .channels import register
from .linking import merge
from .table import Limits, checked, passing, positions


def _recorded(table: pd.DataFrame, step: str, /, **settings: Any) -> pd.DataFrame:
    table.attrs = table.attrs | {
        "steps": [*table.attrs.get("steps", []), {"step": step} | settings]
    }
    return table


def corrected(table: pd.DataFrame, drift: Any, source: str | None = None) -> pd.DataFrame:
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
    return _recorded(moved, "correct_drift", **({"source": source} if source else {}))


def merged(table: pd.DataFrame, distance: float, max_gap: int) -> Steps[pd.DataFrame]:
    """Return the table with each molecule's repeats as one row."""
    distance = _checks.positive("distance", distance, most=100)
    max_gap = _checks.whole("max_gap", max_gap, least=0, most=1000)
    result = yield from merge(checked(table), distance, max_gap)
    return _recorded(result, "merge", distance=distance, max_gap=max_gap)


def filtered(table: pd.DataFrame, limits: dict[str, Limits], **keeps: bool) -> pd.DataFrame:
    """Return the rows within the limits."""
    kept = table[passing(checked(table), limits, **keeps)].reset_index(drop=True)
    return _recorded(kept, "filter", **limits | keeps)


def aligned(table: pd.DataFrame, beads: pd.DataFrame | None) -> Steps[pd.DataFrame]:
    """Return the table with every colour moved onto the first."""
    mappings = yield from register(checked(table), None if beads is None else checked(beads))
    places, size, report = positions(table), table.attrs.get("pixel_size"), []
    for channel, mapping in mappings.items():
        rows = (table["channel"] == channel).to_numpy()
        places[rows] = mapping(places[rows])
        residual = None if np.isnan(mapping.residual) else mapping.residual
        report.append(
            {
                "channel": channel,
                "pairs": mapping.pairs,
                "mirrored": mapping.mirror != (1, 1),
                "residual": residual,
                "residual_nm": residual * size if residual is not None and size else None,
            }
        )
    moved = table.assign(y=places[:, 0], x=places[:, 1])
    source = "molecules" if beads is None else "beads"
    return _recorded(moved, "align_channels", source=source, channels=report)


def alignment_summary(table: pd.DataFrame) -> str:
    """Say what `aligned` did, and what is left."""
    step, lines = table.attrs["steps"][-1], []
    evidence = "beads" if step["source"] == "beads" else "parts of the field"
    for each in step["channels"]:
        left = "too few to tell what is left"
        if each["residual_nm"] is not None:
            left = f"{each['residual_nm']:.1f} nm is left"
        elif each["residual"] is not None:
            left = f"{each['residual']:.3f} pixels are left"
        action = "mirrored and aligned" if each["mirrored"] else "aligned"
        lines.append(
            f"Colour {each['channel']} was {action} on {each['pairs']} {evidence}: {left}."
        )
    return "\n".join(lines)

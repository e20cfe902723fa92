"""A figure of how a movie's molecules change over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_MOST_POINTS = 200
#: What is drawn, from the top: each column's median, after the count of rows.
_MEDIANS = {"photons": "photons", "chi_square": "misfit (χ²)"}
PANELS = 1 + len(_MEDIANS)


def draw_timeline(table: pd.DataFrame, panels: Sequence[Any]) -> None:
    """Plot molecules a frame, photons and misfit on three axes. Too dense frames are shaded."""
    frames = table["frame"].to_numpy(np.int64)
    step = int(np.ptp(frames)) // _MOST_POINTS + 1 if len(frames) else 1
    rows = table.assign(time=frames // step * step + (step - 1) / 2)
    channels = rows.groupby("channel") if "channel" in rows else [(0, rows)]
    for _, part in channels:
        by_time = part.groupby("time")
        panels[0].plot(by_time.size() / step)
        for axes, column in zip(panels[1:], _MEDIANS, strict=True):
            if column in part:
                axes.plot(by_time[column].median())
    for axes, title in zip(panels, ["molecules", *_MEDIANS.values()], strict=True):
        axes.set(ylabel=title, ylim=0)
        if "too_dense" in rows and len(rows):
            dense = rows.groupby("time")["too_dense"].mean() > 0.1
            shade = {"color": "orange", "alpha": 0.25, "linewidth": 0}
            axes.fill_between(
                dense.index, 0, 1, dense, transform=axes.get_xaxis_transform(), **shade
            )
    panels[-1].set(xlabel="frame")

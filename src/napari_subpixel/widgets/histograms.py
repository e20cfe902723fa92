"""The filter's histograms, across which a range is dragged."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.widgets import SpanSelector

from ..tables.table import Limits
from .plots import Plot

_TITLES = {
    "photons": "photons",
    "uncertainty": "uncertainty (px)",
    "chi_square": "misfit (χ²)",
    "z": "z (nm)",
    "frame": "frame",
}
_HEIGHT = 105
_MOST_ROWS = 100_000


class Histograms(Plot):
    """`dragged` is called with a column and its new limits. A click takes them off."""

    def __init__(self, dragged: Callable[[str, tuple[float | None, float | None]], None]) -> None:
        super().__init__()
        self._dragged = dragged
        self.selectors: dict[str, SpanSelector] = {}
        self.canvas.setToolTip("Drag across a histogram to keep that range; click to keep all")

    def draw(self, table: pd.DataFrame, keep: np.ndarray, limits: Mapping[str, Limits]) -> None:
        """Draw all rows in grey, and those that pass in colour."""
        some = slice(None, None, len(keep) // _MOST_ROWS + 1)
        columns = {name: table[name].to_numpy(float)[some] for name in _TITLES if name in table}
        columns = {name: values for name, values in columns.items() if np.isfinite(values).any()}
        for selector in self.selectors.values():
            selector.disconnect_events()
        self.selectors = {}
        if not columns:
            self.visible = False
            return
        with self.drawing(len(columns), row_height=_HEIGHT) as panels:
            for axes, (name, values) in zip(panels, columns.items(), strict=True):
                edges = np.histogram_bin_edges(np.nanpercentile(values, [0, 99.5]), 60)
                for rows, colour in ((values, "#666c76"), (values[keep[some]], "C0")):
                    axes.stairs(np.histogram(rows, edges)[0], edges, fill=True, color=colour)
                for limit in limits.get(name) or ():
                    if limit is not None:
                        axes.axvline(limit, color="orange")
                axes.set(xlabel=_TITLES[name], yticks=[], xlim=edges[[0, -1]])
                look: dict[str, Any] = {"facecolor": "orange", "alpha": 0.3}
                on_select = partial(self._selected, name)
                self.selectors[name] = SpanSelector(
                    axes, on_select, "horizontal", minspan=-1, props=look
                )

    def _selected(self, column: str, low: float, high: float) -> None:
        low, high = float(f"{low:.4g}"), float(f"{high:.4g}")
        self._dragged(column, (low, high) if high > low else (None, None))

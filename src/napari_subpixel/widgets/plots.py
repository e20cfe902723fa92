"""A small figure inside a panel."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from magicgui.widgets import Container
from matplotlib import rc_context
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure

#: A grey that can be read on napari's dark and light themes.
_STYLE: Any = dict.fromkeys(
    ("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"), "#7c828d"
) | {"font.size": 8, "axes.facecolor": "none", "legend.frameon": False}

_HEIGHT = 190


class Plot(Container):
    """Hidden until something is drawn."""

    def __init__(self) -> None:
        super().__init__(labels=False)
        self.figure = Figure((2.5, 2), facecolor="none", layout="constrained")
        self.canvas = FigureCanvasQTAgg(self.figure)
        self.canvas.setStyleSheet("background: transparent")
        self.canvas.setFixedHeight(_HEIGHT)
        self.margins = (0, 0, 0, 0)
        self.native.layout().addWidget(self.canvas)
        self.visible = False

    @contextmanager
    def drawing(self, count: int = 1, stacked: bool = False, row_height: int = 0) -> Iterator[Any]:
        """Give so many empty axes side by side or stacked, and show them afterwards.

        With a `row_height` they are stacked, each with an x axis of its own.
        """
        self.figure.clear()
        with rc_context(_STYLE):
            self.canvas.setFixedHeight(
                row_height * count or (_HEIGHT * count // 2 if stacked else _HEIGHT)
            )
            grid = (count, 1) if stacked or row_height else (1, count)
            yield self.figure.subplots(*grid, squeeze=False, sharex=stacked).ravel()
            self.visible = True
            self.canvas.draw()

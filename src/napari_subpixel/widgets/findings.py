"""A table of what was found of many bands or frames."""

from collections.abc import Mapping, Sequence
from html import escape

from magicgui.widgets import Container
from qtpy.QtWidgets import QHeaderView, QTableWidget, QTableWidgetItem

#: A row's cells by their column's title. Under "" is the whole finding, as a line of text.
Row = Mapping[str, str]
_ROW_HEIGHT, _MOST_SHOWN = 20, 13


class Findings(Container):
    """Hidden while it is empty. A row's whole finding is its tooltip."""

    def __init__(self) -> None:
        super().__init__(labels=False)
        self.margins, self.table = (0, 0, 0, 0), QTableWidget()
        self.table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.table.verticalHeader().hide()
        self.table.verticalHeader().setMinimumSectionSize(_ROW_HEIGHT)
        self.table.verticalHeader().setDefaultSectionSize(_ROW_HEIGHT)
        self.table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.table.horizontalHeader().setStretchLastSection(True)
        self.native.layout().addWidget(self.table)
        self.visible = False

    def fill(self, rows: Sequence[Row]) -> None:
        """Replace the rows."""
        titles = list(dict.fromkeys(title for row in rows for title in row if title))
        self.table.clear()
        self.table.setColumnCount(len(titles))
        self.table.setRowCount(len(rows))
        self.table.setHorizontalHeaderLabels(titles)
        for number, row in enumerate(rows):
            for column, title in enumerate(titles):
                cell = QTableWidgetItem(row.get(title, ""))
                cell.setToolTip(f"<p>{escape(row[''])}</p>")
                self.table.setItem(number, column, cell)
        self.table.setFixedHeight(_ROW_HEIGHT * min(len(rows), _MOST_SHOWN) + 46)
        self.visible = bool(rows)

"""The kinds of input that the panels are built from."""

from collections.abc import Mapping
from typing import Any

from magicgui import widgets
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QFormLayout, QLabel, QSizePolicy, QWidget

from ..plugin.channels import COMPOSITE


def options(label: str, choices: Any, tooltip: str = "") -> Any:
    """Return a menu of values, or of a mapping from what is shown to values."""
    choices = list(choices.items()) if isinstance(choices, Mapping) else choices
    menu = widgets.ComboBox(label=label, choices=choices, tooltip=tooltip)
    menu.native.setSizeAdjustPolicy(
        QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
    )
    menu.native.setMinimumContentsLength(12)
    return menu


def layers(viewer: Any, label: str, kinds: Any, tooltip: str = "", none: str = "") -> Any:
    """Return a menu of the viewer's layers of some kinds. `none` names an entry for no layer."""

    def choices(_: Any) -> list[tuple[str, Any]]:
        found = [(each.name, each) for each in viewer.layers if isinstance(each, kinds)]
        return ([(none, False)] if none else []) + [
            (n, each) for n, each in found if not only_shows(each)
        ]

    menu = options(label, choices, tooltip)
    if not none:
        # A composite lies just above its bands.
        layers, active = list(viewer.layers), viewer.layers.selection.active
        below = layers[: layers.index(active) + 1] if active in layers else []
        chosen = [each for each in below[-2:] if each in menu.choices]
        if chosen and (active in chosen or COMPOSITE in active.metadata):
            menu.value = chosen[-1]
    return menu


def only_shows(layer: Any) -> bool:
    """Tell whether a layer is a preview or a composite, which is no input."""
    return "subpixel_preview" in layer.metadata or COMPOSITE in layer.metadata


def whole(label: str, value: int, least: int, most: int, tooltip: str = "") -> Any:
    """Return a box for a whole number."""
    return widgets.SpinBox(label=label, value=value, min=least, max=most, tooltip=tooltip)


def real(label: str, value: float, most: float, step: float, tooltip: str = "") -> Any:
    """Return a box for a number from zero."""
    return widgets.FloatSpinBox(label=label, value=value, max=most, step=step, tooltip=tooltip)


def switch(text: str, value: bool = False, tooltip: str = "") -> Any:
    """Return a check box."""
    return widgets.CheckBox(text=text, value=value, tooltip=tooltip)


class OptionalNumber(widgets.LineEdit):
    """A number that may be left empty."""

    def __init__(self, label: str, empty: str, tooltip: str = "") -> None:
        super().__init__(label=label, tooltip=tooltip)
        self.native.setPlaceholderText(empty)

    @property
    def number(self) -> float | None:
        text = self.value.strip()
        try:
            # A comma before three digits may mark thousands, so it is not taken for a point.
            clear = len(text.rpartition(",")[2]) != 3 or text.startswith("0,")
            return float(text.replace(",", ".") if clear else text) if text else None
        except ValueError:
            raise ValueError(f"{self.label} must be a number or empty, not {text!r}.") from None

    @number.setter
    def number(self, value: float | None) -> None:
        self.value = "" if value is None else f"{value:.12g}"


def note() -> Any:
    """Return a label whose text wraps, can be copied, and is never taken for markup."""
    label = widgets.Label()
    label.native.setTextFormat(Qt.TextFormat.PlainText)
    label.native.setWordWrap(True)
    label.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return label


class Table(widgets.Container):
    """Rows of a name and a value."""

    def __init__(self) -> None:
        super().__init__(labels=False)
        self.margins, self.rows = (0, 0, 0, 0), dict[str, str]()
        self.native.layout().addWidget(body := QWidget())
        self._form = QFormLayout(body)
        self._form.setContentsMargins(0, 0, 0, 0)

    def fill(self, rows: Mapping[str, str], tooltip: str = "") -> None:
        """Replace the rows."""
        self.rows = dict(rows)
        while self._form.rowCount():
            self._form.removeRow(0)
        for name, value in rows.items():
            self._form.addRow(QLabel(f"{name}:"), QLabel(value, wordWrap=True))
        self.native.setToolTip(tooltip)


def group(*members: Any, **layout: Any) -> Any:
    """Return inputs under one another, with their labels."""
    container = widgets.Container(widgets=members, **layout)
    container.margins = (0, 0, 0, 0)
    return container


def folds(sections: Mapping[str, Any]) -> Any:
    """Return headings that each unfold a group. One is open at a time, so the panel stays short."""
    headings = {title: widgets.PushButton(text=title) for title in sections}

    def unfold(chosen: str | None) -> None:
        for title, heading in headings.items():
            shown = title == chosen and sections[title].native.isHidden()
            sections[title].visible = shown
            heading.text = f"{'−' if shown else '+'} {title}"

    for title, heading in headings.items():
        heading.native.setStyleSheet("text-align: left; background: transparent")
        heading.native.clicked.connect(lambda _=False, title=title: unfold(title))
    container = group(
        *(w for title in sections for w in (headings[title], sections[title])), labels=False
    )
    unfold(None)
    return container


def show_by(menu: Any, inputs: Mapping[Any, Any]) -> None:
    """Show only the inputs that belong to the menu's value. It must already be in a group."""

    def show() -> None:
        wanted = inputs.get(menu.value, ())
        for each in (each for members in inputs.values() for each in members):
            each.visible = any(each is other for other in wanted)

    menu.changed.connect(show)
    show()

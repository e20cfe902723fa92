"""The kinds of input that the panels are built from."""

from collections.abc import Mapping
from typing import Any

from magicgui import widgets
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtWidgets import QComboBox, QFormLayout, QLabel, QSizePolicy, QWidget

from ..io.images.record import is_class_name
from ..plugin.image_layers import COMPOSITE, FILE, MADE, STRETCH

#: A menu shows so many letters of a longer name: these from its start, and those from its end.
_START, _END = 11, 18
_LABEL_PADDING = 6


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
        found = [each for each in viewer.layers if isinstance(each, kinds) and not only_shows(each)]
        found.sort(key=_holds_classes)
        names = [_shortened(each.name) for each in found]
        # Names that differ only in their middles are shown whole.
        names = [n if names.count(n) == 1 else e.name for n, e in zip(names, found, strict=True)]
        return ([(none, False)] if none else []) + list(zip(names, found, strict=True))

    menu = options(label, choices, tooltip)
    if not none:
        selected = input_for(viewer, viewer.layers.selection.active)
        if selected in menu.choices and not _holds_classes(selected):
            menu.value = selected
    return menu


def _shortened(name: str) -> str:
    """Products' names begin alike, and results differ from their sources at the end."""
    return name if len(name) <= _START + _END + 1 else f"{name[:_START]}…{name[-_END:]}"


def _holds_classes(layer: Any) -> bool:
    facts = layer.metadata.get(FILE, {})
    if facts.get("classes"):
        return len(facts["classes"]) >= len(facts.get("channel_names") or [""])
    return bool(facts.get("geo")) and layer.ndim == 2 and is_class_name(layer.name)


def input_for(viewer: Any, layer: Any) -> Any:
    """Return the layer of bands that a composite shows, which lies beside it, or the layer."""
    if layer is None or not only_shows(layer) or COMPOSITE not in layer.metadata:
        return layer
    shape = tuple(layer.metadata[COMPOSITE].data.shape)
    bands = [e for e in viewer.layers if STRETCH in e.metadata and e.data.shape == shape]
    place = viewer.layers.index
    # A result's composite lies below its bands, and a file's above.
    is_made = MADE in layer.metadata
    return min(bands, key=lambda e: abs(place(e) - place(layer) - 0.1 * is_made), default=layer)


def only_shows(layer: Any) -> bool:
    """Tell whether a layer is a preview or a composite, which is no input."""
    return "subpixel_preview" in layer.metadata or (COMPOSITE in layer.metadata and layer.rgb)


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
    if container.labels and container.layout == "vertical":
        container.native.installEventFilter(_LabelAligner(container.native))
    return container


class _LabelAligner(QObject):
    """Keeps a group's labels equally wide. magicgui measures them before napari sets their font."""

    def eventFilter(self, group: Any, event: Any) -> bool:
        if event.type() in (QEvent.Type.Show, QEvent.Type.LayoutRequest):
            layout = group.layout()
            rows = (layout.itemAt(number).widget() for number in range(layout.count()))
            shown = [row for row in rows if row and row.layout() and not row.isHidden()]
            labels = [row.layout().itemAt(0).widget() for row in shown]
            widths = [label.fontMetrics().horizontalAdvance(label.text()) for label in labels]
            for label in labels:
                label.setFixedWidth(max(widths) + _LABEL_PADDING)
        return False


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
        sections[title].native.heading = heading
        heading.native.clicked.connect(lambda _=False, title=title: unfold(title))
    container = group(
        *(w for title in sections for w in (headings[title], sections[title])), labels=False
    )
    unfold(None)
    return container


def reveal(field: Any) -> None:
    """Unfold the section that holds an input."""
    holder = field.native
    while holder is not None:
        if hasattr(holder, "heading") and holder.isHidden():
            holder.heading.native.click()
        holder = holder.parent()


def show_by(menu: Any, inputs: Mapping[Any, Any]) -> None:
    """Show only the inputs that belong to the menu's value. It must already be in a group."""

    def show() -> None:
        wanted = inputs.get(menu.value, ())
        for each in (each for members in inputs.values() for each in members):
            each.visible = any(each is other for other in wanted)

    menu.changed.connect(show)
    show()

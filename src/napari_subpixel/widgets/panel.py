"""How every widget behaves: one run at a time, with progress, Cancel, and errors as sentences."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from magicgui.widgets import Container, ProgressBar, PushButton
from napari.layers import Layer
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QScrollArea

from .._kernels.compiling import is_compiling
from .._steps import Steps
from ..plugin.image_layers import LayerData
from . import fields
from .findings import Findings, Row
from .runner import Run, sentence
from .thumbnails import keep_thumbnail

_COMPILING = "Compiling for this computer. It takes up to a minute, the first time only."
#: They can be read on napari's dark and light themes.
_ERROR_STYLE = "color: #e5484d; font-weight: bold"
_WARNING_STYLE = "border-left: 3px solid #e09b1a; padding-left: 4px"
#: More findings than this are a table.
_MOST_LINES = 3


@dataclass
class Outcome:
    """What a run hands back. `then` is called on the GUI thread, with the new layers."""

    message: str
    layers: Sequence[LayerData] = field(default_factory=list)
    then: Callable[[list[Any]], None] | None = None
    #: Whether the layers replace the last preview.
    preview: bool = False
    #: The findings that the message holds as lines.
    rows: Sequence[Row] = ()


class Panel(Container):
    """A subclass gives its inputs to `arrange`, and defines `work`."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(labels=False)
        self.viewer = getattr(viewer, "__wrapped__", viewer)
        self.run_button, self.cancel_button = PushButton(text="Run"), PushButton(text="Cancel")
        self.progress, self.message = ProgressBar(max=1000), fields.note()
        self.run: Run | None = None
        self.findings = Findings()
        #: The input that stands for each argument that an error may name.
        self.named: dict[str, Any] = {}
        self._docked = self._delivering = False
        self._followed: tuple[Any, Callable[[Any], bool], Sequence[Any]] | None = None
        self._previews: list[Any] = []
        self._starters = [self.run_button]
        #: What to start when the run in hand has ended.
        self._next: Callable[[], Steps[Outcome]] | None = None
        self._timer = QTimer(self.native, interval=15)
        self._timer.timeout.connect(self._poll)
        # The message has its place only once the panel has been laid out again.
        self._scrolling = QTimer(self.native, singleShot=True, interval=30)
        self._scrolling.timeout.connect(self._scroll_to_message)
        self.run_button.clicked.connect(lambda: self.start(self.work))
        self.cancel_button.clicked.connect(self.cancel)
        events = self.viewer.layers.events
        for event in (events.inserted, events.removed, events.renamed):
            event.connect(self._layers_changed)

    def work(self) -> Steps[Outcome]:
        """Read the inputs, here on the GUI thread, and return steps that touch no widget."""
        raise NotImplementedError

    def follow(
        self, menu: Any, figures: Sequence[Any] = (), suits: Callable[[Any], bool] = lambda _: True
    ) -> None:
        """Keep a menu on the selected layer, and hide the figures of the one before."""
        self._followed = menu, suits, figures
        self.viewer.layers.selection.events.active.connect(self._selected)
        menu.changed.connect(self._forget)

    def _selected(self, _: Any = None) -> None:
        # A result is selected when it is added, and Run must not then take it for its input.
        if self._followed is None or self._delivering:
            return
        menu, suits, _figures = self._followed
        layer = fields.input_for(self.viewer, self.viewer.layers.selection.active)
        try:
            if layer in menu.choices and suits(layer):
                menu.value = layer
        except RuntimeError:  # Qt has deleted the closed panel.
            self.viewer.layers.selection.events.active.disconnect(self._selected)

    def _forget(self) -> None:
        if self._followed and not self._delivering and self.run is None:
            self.say("")
            for figure in (self.findings, *self._followed[2]):
                figure.visible = False

    def say(self, text: str) -> None:
        """Show a message, which is marked if it holds a warning."""
        self.message.native.setStyleSheet(_WARNING_STYLE if "Warning:" in text else "")
        self.message.value = text

    def fail(self, text: str) -> None:
        """Show an error in the widget's own words, and unfold the first input that it names."""
        text, culprits = re.sub(r" \(--[\w-]+\)", "", text), []

        def titled(match: re.Match[str]) -> str:
            # A plain word is an argument only where the sentence is about it.
            if match[0] not in self.named or not ("_" in match[0] or match.start() == 0):
                return match[0]
            culprits.append(self.named[match[0]])
            return f"“{culprits[-1].label or culprits[-1].text}”"

        self.message.native.setStyleSheet(_ERROR_STYLE)
        self.message.value = re.sub(r"(?<![\w/\\.-])\w+(?![\w/\\]|\.\w)", titled, text)
        culprits += [
            each for each in self.named.values() if each.label and text.startswith(each.label)
        ]
        if culprits:
            fields.reveal(culprits[0])
        self._scrolling.start()

    def _scroll_to_message(self) -> None:
        self._scroller.ensureWidgetVisible(self.message.native, 0, 10)

    def button(self, text: str, work: Callable[[], Steps[Outcome]], tooltip: str) -> Any:
        """Return another button that starts a run."""
        button = PushButton(text=text, tooltip=tooltip)
        button.clicked.connect(lambda: self.start(work))
        self._starters.append(button)
        return button

    def arrange(
        self, above: Sequence[Any], beside: Sequence[Any] = (), below: Sequence[Any] = ()
    ) -> None:
        """Lay out inputs above Run, buttons beside it, and anything else under the message."""
        row = fields.group(
            *beside, self.run_button, self.cancel_button, layout="horizontal", labels=False
        )
        body = fields.group(
            *above, row, self.progress, self.message, self.findings, *below, labels=False
        )
        body.native.layout().addStretch()
        self.append(body)
        # A dock that shares its side with another would otherwise cut the message short.
        self._scroller = scroller = QScrollArea(
            widgetResizable=True, frameShape=QScrollArea.Shape.NoFrame
        )
        scroller.setWidget(body.native)
        self.native.layout().addWidget(scroller)
        self.native.setMinimumSize(350, 130)
        self._show_state()

    def _layers_changed(self, _: Any = None) -> None:
        self._previews = [layer for layer in self._previews if layer in self.viewer.layers]
        try:
            self.reset_choices()
        except RuntimeError:  # Qt has deleted the closed panel.
            self.viewer.layers.events.disconnect(self)

    @property
    def previewing(self) -> bool:
        return bool(self._previews)

    def start(self, work: Callable[[], Steps[Outcome]], *, queue: bool = False) -> None:
        """Begin a run. While one is going, do nothing, or with `queue` begin after it."""
        if self.run is not None:
            self._next = work if queue else self._next
            return
        try:
            steps = work()
        except Exception as error:
            self.fail(sentence(error))
            return
        self.run, self._docked = Run(steps), self.native.parent() is not None
        self.native.destroyed.connect(self.run.cancel)
        self.say("Working…")
        self.progress.value = 0
        self._show_state()
        self._timer.start()

    def cancel(self) -> None:
        """Stop the run in hand, and drop its result."""
        if self.run is not None:
            self.run.cancel()
            self._next, self.message.value = None, "Cancelled."
            self._show_state()

    def _show_state(self) -> None:
        for button in self._starters:
            button.enabled = self.run is None
        self.cancel_button.enabled = self.progress.visible = bool(
            self.run and not self.run.cancelled
        )

    def _poll(self) -> None:
        run = self.run
        if run is None:
            return
        # napari takes a widget out of its dock to close it.
        if self._docked and self.native.parent() is None:
            self.cancel()
        if not run.ended:
            if not run.cancelled:
                self.progress.value = max(self.progress.value, min(int(1000 * run.share), 1000))
                self.message.value = _COMPILING if is_compiling() else "Working…"
            return
        self._timer.stop()
        self.native.destroyed.disconnect(run.cancel)
        self.run = None
        self._show_state()
        if run.error and not run.cancelled:
            self.fail(run.error)
        elif not run.cancelled:
            self._delivering = True
            try:
                self._deliver(run.result)
                self._report(run.result)
            except Exception as error:
                self.fail(sentence(error))
            finally:
                self._delivering = False
        work, self._next = self._next, None
        if work:
            self.start(work)

    def _report(self, outcome: Outcome) -> None:
        lines = outcome.message.splitlines()
        is_many = len(outcome.rows) > _MOST_LINES
        if is_many:
            tabulated = {row[""] for row in outcome.rows}
            lines = [line for line in lines if line not in tabulated and not line.startswith("…")]
        if outcome.layers:
            self.findings.fill(outcome.rows if is_many else ())
        self.say("\n".join(lines))

    def _deliver(self, outcome: Outcome) -> None:
        old, self._previews = self._previews, []
        if (
            outcome.preview
            and len(old) == len(outcome.layers) == 1
            and _updated(old[0], outcome.layers[0])
        ):
            self._previews = old
            return
        for layer in old:
            self.viewer.layers.remove(layer)
        added = [Layer.create(*layer) for layer in outcome.layers]
        for layer in added:
            layer.metadata.update({"subpixel_preview": True} if outcome.preview else {})
            self.viewer.add_layer(layer)
            keep_thumbnail(layer)
        self._previews = added if outcome.preview else []
        if outcome.then:
            outcome.then(added)


def _updated(layer: Any, new: LayerData) -> bool:
    """Change only an image's pixels if nothing else differs, which does not flicker."""
    data, options, kind = new
    same = kind == "image" and (layer.name, layer.data.shape) == (options["name"], data.shape)
    if same := same and all(
        (getattr(layer, k) == options[k]).all() for k in ("scale", "translate")
    ):
        layer.data = data
    return bool(same)

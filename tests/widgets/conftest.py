from types import SimpleNamespace

import pytest
from qtpy.QtWidgets import QApplication


@pytest.fixture
def viewer(make_napari_viewer):
    return make_napari_viewer(show=True)


@pytest.fixture
def dock(viewer):
    """Open a widget as the Plugins menu does."""
    return lambda name: viewer.window.add_plugin_dock_widget("napari-subpixel", name)[1]


@pytest.fixture
def wait(qtbot):
    def until_idle(panel):
        qtbot.waitUntil(lambda: panel.run is None, timeout=240_000)
        return panel.message.value

    return until_idle


@pytest.fixture
def press(wait):
    """Click a button, by default Run, and return the message that the run ends with."""

    def click(panel, button=None):
        (panel.run_button if button is None else button).native.click()
        return wait(panel)

    return click


@pytest.fixture(autouse=True)
def own_clipboard(monkeypatch):
    """Tests that run side by side share one display, and would read what the other copied."""
    texts = [""]
    clipboard = SimpleNamespace(setText=texts.append, text=lambda: texts[-1])
    monkeypatch.setattr(QApplication, "clipboard", staticmethod(lambda: clipboard))

"""One real viewer for all tests, and a newly docked widget for each."""

import gc

import napari
import pytest
from gui.driving import add_counts, settle
from napari.settings import get_settings
from qtpy.QtWidgets import QFileDialog


@pytest.fixture(scope="session")
def shared_viewer(qapp):
    # Keep the developer's own napari preferences out of it, and unchanged.
    settings = get_settings()
    settings._config_path = None
    settings.reset()
    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)
    yield viewer
    viewer.close()
    gc.unfreeze()


@pytest.fixture
def viewer(shared_viewer):
    # napari collects garbage whenever a layer is removed, which would walk all of napari.
    gc.freeze()
    yield shared_viewer
    shared_viewer.layers.clear()
    shared_viewer.theme = "dark"


@pytest.fixture
def widget(viewer, qtbot):
    """Docked as the Plugins menu does it."""
    dock, widget = viewer.window.add_plugin_dock_widget("napari-smre", "SMRE Restoration")
    yield widget
    if widget.parent() is not None:
        viewer.window.remove_dock_widget(dock)
    settle(qtbot, widget)
    widget.deleteLater()


@pytest.fixture
def layer(viewer, widget):
    """A small calibrated image, with its FWHM entered."""
    layer = add_counts(viewer)
    widget.form.psf.editor.fwhm.set(60)
    return layer


@pytest.fixture
def choose_file(monkeypatch):
    """Answers the next file dialogs with a path."""

    def choose(path):
        for dialog in ("getSaveFileName", "getOpenFileName"):
            monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path), ""))
        return path

    return choose

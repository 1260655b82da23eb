"""Opens napari with the widget docked."""

from pathlib import Path

import napari

from napari_smre.gui.reader import read_layers
from napari_smre.gui.widget import RestorationWidget


def open_viewer(path: str | Path | None) -> tuple[napari.Viewer, RestorationWidget]:
    """A viewer on the file, or on a simulated sample. A bad file raises before a window opens."""
    layers = [] if path is None else read_layers(path)
    viewer = napari.Viewer()
    for data, arguments, _ in layers:
        viewer.add_image(data, **arguments)
    if path is None:
        viewer.open_sample("napari-smre", "filaments")
    _, widget = viewer.window.add_plugin_dock_widget("napari-smre", "SMRE Restoration")
    return viewer, widget


def launch(path: str | Path | None) -> None:
    """Open the viewer, and return when the user closes it."""
    viewer, _ = open_viewer(path)
    viewer.reset_view()
    napari.run()

"""Opens napari with the widget docked."""

from pathlib import Path

import napari

from napari_smre.gui.widget import RestorationWidget
from napari_smre.io.reading import read_calibration


def open_viewer(path: str | Path | None) -> tuple[napari.Viewer, RestorationWidget]:
    """A viewer on the file, or on a simulated sample. A bad file raises before a window opens."""
    if path is not None and not Path(path).is_dir():
        read_calibration(Path(path))
    viewer = napari.Viewer()
    if path is None:
        viewer.open_sample("napari-smre", "filaments")
    else:  # Through napari, so that the layers know their file.
        viewer.open(path, plugin="napari-smre")
    _, widget = viewer.window.add_plugin_dock_widget("napari-smre", "SMRE Restoration")
    return viewer, widget


def launch(path: str | Path | None) -> None:
    """Open the viewer, and return when the user closes it."""
    viewer, _ = open_viewer(path)
    viewer.reset_view()
    napari.run()

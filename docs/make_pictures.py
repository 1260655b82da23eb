"""Regenerate docs/images/ from the simulated samples.

python docs/make_pictures.py        (with no display: xvfb-run -s "-screen 0 1280x800x24" ...)
"""

import os
import re
import tempfile
import time
from contextlib import chdir
from pathlib import Path

# Start from napari's defaults, and leave the user's own preferences unchanged.
os.environ["NAPARI_CONFIG"] = ""

from napari import Viewer
from PIL import Image, ImageQt
from qtpy.QtWidgets import QApplication, QPushButton, QWidget
from scipy.ndimage import gaussian_filter

from napari_smre.gui.launch import open_viewer
from napari_smre.gui.widget import RestorationWidget

IMAGES = Path(__file__).resolve().parent / "images"
LINE = [(173, 234), (195, 232)]


def settle(widget: RestorationWidget) -> None:
    """Handle events until the widget has been idle for half a second."""
    idle_since = time.monotonic()
    while time.monotonic() < idle_since + 0.5:
        QApplication.processEvents()
        time.sleep(0.005)
        folder = widget.result_buttons.folder
        if widget.session.running or widget.tasks.busy or (folder and folder.running):
            idle_since = time.monotonic()


def press(widget: RestorationWidget, text: str) -> None:
    """A button of the dock or of one of its dialogs."""
    next(button for button in widget.findChildren(QPushButton) if button.text() == text).click()
    settle(widget)


def save(view: QWidget, name: str) -> None:
    picture = ImageQt.fromqpixmap(view.grab()).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(IMAGES / name, optimize=True)


def experiment(viewer: Viewer, widget: RestorationWidget) -> None:
    """Follow experiment.md, on the files that its own example makes."""
    page = (IMAGES.parent / "experiment.md").read_text(encoding="utf-8")
    exec(re.findall(r"(?s)```python\n(.*?)```", page)[0], {})
    channels = viewer.open("experiment/control_1.ome.tif", plugin="napari-smre")
    for layer, fwhm in zip(channels, (70, 55), strict=True):
        viewer.layers.selection.active = layer
        widget.form.psf.editor.fwhm.set(fwhm)
    press(widget, "All channels")
    save(widget.window(), "channels.png")

    press(widget, "Restore folder…")
    tools = widget.result_buttons
    dialog = tools.folder
    # Relative, so that the picture shows no path of the machine that made it.
    dialog.folder.line_edit.value = "experiment"
    dialog.output.line_edit.value = "experiment/restored"
    dialog.extras["objects"].value = dialog.extras["colours"].value = True
    dialog.resize(900, 400)
    press(widget, "Start")
    save(dialog, "folder.png")

    for row in (1, 2):
        dialog.table.topLevelItem(row).setSelected(True)
    dialog.table.clicked.emit(dialog.table.currentIndex())
    dialog.close()
    settle(widget)
    next(x for x in tools.save_menu.actions() if x.text().startswith("Figure")).trigger()
    tools.dialog.raw.value = False
    settle(widget)
    save(tools.dialog, "figure.png")
    tools.open(None)


def main() -> None:
    IMAGES.mkdir(exist_ok=True)
    viewer, widget = open_viewer(None)
    window = widget.window()
    window.resize(1280, 800)
    settle(widget)
    viewer.reset_view()
    settle(widget)
    save(window, "before.png")

    widget.run()
    settle(widget)
    save(window, "widget.png")

    raw = viewer.layers["filaments"]
    press(widget, "Evidence")
    widget.result_buttons.turn_to("Measure")
    press(widget, "Profile")
    viewer.layers["Profile"].add_lines([LINE], edge_width=5)
    settle(widget)
    save(window, "evidence.png")
    for name in ("Profile", "filaments evidence"):
        viewer.layers.remove(name)

    blurred = gaussian_filter(raw.data.astype(float), 1.5)
    smoothed = viewer.add_image(blurred, name="smoothed", scale=raw.scale, units=raw.units)
    viewer.layers.selection.active = raw
    widget.result_buttons.turn_to("Judge")
    widget.check(smoothed)
    settle(widget)
    save(window, "residual.png")

    viewer.layers.clear()
    with tempfile.TemporaryDirectory(prefix="smre") as folder, chdir(folder):
        experiment(viewer, widget)
        viewer.layers.clear()

    viewer.theme = "light"
    widget.result_buttons.turn_to("Restore")
    rings = viewer.open_sample("napari-smre", "rings")[-1]
    corners = [rings.data_to_world(corner) for corner in ((60, 60), (200, 200))]
    outline = {"face_color": "transparent", "edge_color": "yellow", "edge_width": 15}
    widget.live.region.value = viewer.add_shapes([corners], units=rings.units, **outline)
    widget.live.switch.value = True
    settle(widget)
    widget.form.model.thresholds.q.set(4.5)
    settle(widget)
    save(window, "live.png")
    viewer.close()


if __name__ == "__main__":
    main()

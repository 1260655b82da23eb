"""What a user does to the widget, and images to do it with."""

import numpy as np
import tifffile
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QPushButton

from napari_smre import StedPSF
from napari_smre.imaging.specimens import simulate

# Only a hang may reach this: it has room for compiling the kernels on a busy machine.
PATIENCE = 300_000
PSF = StedPSF(60)


def counts(shape=(48, 56), seed=0, kind="filaments"):
    kernel = PSF.sample(shape, 20).kernel
    return simulate(kind, shape, kernel, 40, background=1, seed=seed)[0]


def add_counts(viewer, data=None, **arguments):
    data = counts() if data is None else data
    return viewer.add_image(data, **{"name": "raw", "scale": (20, 20), "units": "nm"} | arguments)


def camera(viewer):
    return getattr(viewer, "scene", viewer).camera  # napari 0.7 has no scene.


def press(widget, text):
    (button,) = (b for b in widget.findChildren(QPushButton) if b.text() == text)
    assert button.isEnabled(), f"{text} is disabled"
    button.click()


def pick(menu, start):
    menu.aboutToShow.emit()
    next(action for action in menu.actions() if action.text().startswith(start)).trigger()


def type_into(qtbot, field, text):
    field.box.selectAll()
    qtbot.keyClicks(field.box, f"{text}\r")


def wait(qtbot, condition):
    qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE)


def settle(qtbot, widget):
    """Wait until no thread works for the widget any more."""
    pool = QThreadPool.globalInstance()
    wait(
        qtbot, lambda: not (widget.session.running or widget.tasks.busy or pool.activeThreadCount())
    )


def run(qtbot, widget):
    press(widget, "Run")
    settle(qtbot, widget)
    return widget.layers.chosen().result


def hurry(widget):
    """Cut runs short, where only their sameness matters. Gives the same options for the API."""
    widget.form.advanced.numbers["max_iter"].set(20)
    return {"pixel_size": 20, "max_iter": 20}


def run_endlessly(qtbot, widget):
    """Start a run that will not end by itself, and wait for its first picture."""
    widget.form.model.preset.value = "Conservative"
    widget.form.model.tol.set(0)
    widget.form.advanced.dtype.value = "float64"
    widget.form.advanced.numbers["max_iter"].set(10**9)
    widget.form.advanced.numbers["tau"].set(1e-4)
    frames = record_frames(widget)
    press(widget, "Run")
    wait(qtbot, lambda: frames or not widget.session.running)
    assert widget.session.running, status(widget)
    return frames


def record_frames(widget):
    frames = []
    widget.session.frame_drawn.connect(frames.append)
    return frames


def status(widget):
    return widget.status.line.text()


def distance(image, reference):
    return np.linalg.norm(image - reference) / np.linalg.norm(reference)


def two_colours(path, seed=0, gain=1, nm=20):
    names = {"Channel": {"Name": ["red dye", "$far"]}}
    sizes = {"PhysicalSizeX": nm / 1000, "PhysicalSizeY": nm / 1000} if nm else {}
    data = np.stack([counts(seed=seed), counts(seed=seed + 1, kind="spots")]) * gain
    tifffile.imwrite(path, data.astype("uint16"), metadata={"axes": "CYX"} | names | sizes)
    return path


def open_with_psfs(viewer, widget, path):
    raws = viewer.open(path, plugin="napari-smre")
    for raw, fwhm in zip(raws, (50, 58), strict=True):
        viewer.layers.selection.active = raw
        widget.form.psf.editor.fwhm.set(fwhm)
    return raws


def save(qtbot, widget, what):
    pick(widget.result_buttons.save_menu, what)
    settle(qtbot, widget)

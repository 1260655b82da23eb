"""Restore folder: every file gets a row, nothing finished is lost, and a row opens."""

import threading

import numpy as np
import tifffile
from gui.driving import open_with_psfs, press, two_colours, wait
from qtpy.QtCore import Qt

import napari_smre as smre
from napari_smre.batch import job
from napari_smre.gui.record import source_of
from napari_smre.pipeline.result import Progress


def click_row(qtbot, table, number):
    place = table.visualItemRect(table.topLevelItem(number)).center()
    qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=place)


def test_a_folder_is_stopped_resumed_and_browsed(qtbot, viewer, widget, tmp_path, monkeypatch):
    files = [two_colours(tmp_path / f"{name}.ome.tif", seed) for seed, name in enumerate("acd")]
    (tmp_path / "b.tif").write_text("no image")
    open_with_psfs(viewer, widget, files[0])
    press(widget, "Restore folder…")
    dialog, real, reached = widget.result_buttons.folder, job.run, threading.Event()

    def endless_on_the_last(image, *arguments, **options):
        while np.array_equal(image, tifffile.imread(files[-1])):
            reached.set()
            yield Progress(stage="Restoring")
        return (yield from real(image, *arguments, **options))

    with monkeypatch.context() as patch:
        patch.setattr(job, "run", endless_on_the_last)
        press(dialog, "Start")
        wait(qtbot, lambda: reached.is_set() or not dialog.running)
        press(dialog, "Stop")
        wait(qtbot, lambda: not dialog.running)
    statuses = [row.status for row in dialog.table.rows]
    assert statuses == ["converged", "failed", "converged", "not done"], dialog.note.text()
    assert "b.tif" in dialog.table.topLevelItem(1).text(4)
    first = tmp_path / "restored" / "a_smre.ome.tif"
    written = first.stat().st_mtime_ns

    press(dialog, "Start")
    wait(qtbot, lambda: not dialog.running)
    assert dialog.note.text().startswith("3 converged, 1 failed")
    assert first.stat().st_mtime_ns == written
    psfs, raw = [smre.StedPSF(50), smre.StedPSF(58)], tifffile.imread(files[2])
    expected = smre.restore(raw, psfs, pixel_size=20, axes="CYX", narrow_psf=False).image

    for number in (2, 3):
        click_row(qtbot, dialog.table, number)
    names = [layer.name.split()[0] for layer in viewer.layers]
    assert names == ["a", "a", "d", "d", "d_smre", "d_smre"]
    for channel, result in enumerate(viewer.layers[-2:]):
        np.testing.assert_allclose(result.data, expected[channel], atol=1e-3)
        np.testing.assert_array_equal(source_of(result, viewer.layers).data, raw[channel])


def test_a_wrong_request_is_named(qtbot, widget, layer, tmp_path):
    press(widget, "Restore folder…")
    dialog = widget.result_buttons.folder
    press(dialog, "Start")
    assert "Choose the folder" in dialog.note.text()
    dialog.folder.value = tmp_path
    press(dialog, "Start")
    wait(qtbot, lambda: not dialog.running)
    assert "has no raw" in dialog.note.text() and not list(tmp_path.iterdir())

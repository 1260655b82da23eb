"""Restore folder: every file gets a row, nothing finished is lost, and a row opens."""

import threading

import numpy as np
import tifffile
from gui.driving import add_counts, counts, open_with_psfs, press, two_colours, type_into, wait
from napari.qt.threading import WorkerBase
from qtpy.QtCore import Qt

import napari_smre as smre
from napari_smre.batch import job
from napari_smre.batch.engine import Batch
from napari_smre.gui.record import source_of
from napari_smre.gui.run.tasks import Tasks
from napari_smre.pipeline.result import Progress, finish
from napari_smre.pipeline.settings import Settings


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


def test_another_day_finds_the_rows_and_the_tables(qtbot, viewer, widget, tmp_path):
    folder = tmp_path / "first"
    folder.mkdir()
    raw = two_colours(folder / "a.ome.tif", nm=None)
    settings = Settings(psf=smre.StedPSF(55), pixel_size=20, max_iter=5)
    finish(Batch([folder], f"{folder}/restored/", settings).run())
    folder = folder.rename(tmp_path / "moved")
    other = add_counts(viewer, counts((90, 90)))
    press(widget, "Restore folder…")
    dialog = widget.result_buttons.folder
    dialog.folder.value = folder
    click_row(qtbot, dialog.table, 0)
    assert [x.visible for x in viewer.layers] == [False, *[True] * 4] and viewer.layers[0] is other
    assert viewer.layers.extent.units is not None
    assert widget.form.settings().psf == settings.psf

    dialog.extras["evidence"].value = True
    widget.form.advanced.numbers["max_iter"].set(5)
    type_into(qtbot, widget.form.image.pixel_size, "20.0")
    press(dialog, "Start")
    wait(qtbot, lambda: not dialog.running)
    assert dialog.table.rows[0].message.startswith("Already done"), dialog.table.rows
    options = {"pixel_size": 20, "axes": "CYX", "windows": "lines", "narrow_psf": False}
    expected = smre.evidence_map(tifffile.imread(folder / raw.name), settings.psf, **options)
    written = tifffile.imread(folder / "restored" / "a_smre_evidence.ome.tif")
    np.testing.assert_allclose(written, expected)


def test_work_that_napari_abandons_on_closing_tidies_up(qtbot, qapp):
    tasks, steps = Tasks(qapp), []

    def endless():
        try:
            while True:
                steps.append("work")
                yield Progress(stage="")
        finally:
            steps.append("tidy")

    tasks.work("Working", endless, print)
    wait(qtbot, lambda: steps)
    WorkerBase.await_workers()
    assert steps[-1] == "tidy"
    tasks.forget()

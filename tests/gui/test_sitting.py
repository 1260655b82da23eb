"""Many images in one sitting: nothing is lost, and nothing is mislabelled."""

import numpy as np
import pytest
import tifffile
from gui.driving import (
    add_counts,
    camera,
    counts,
    pick,
    press,
    run,
    settle,
    status,
    type_into,
    wait,
)
from qtpy.QtCore import QPoint
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_smre import StedPSF
from napari_smre.io.reading import read_images


def test_a_preview_does_not_replace_the_full_result(qtbot, viewer, widget, layer):
    full = run(qtbot, widget).image.copy()
    camera(viewer).zoom *= 4
    widget.live.switch.value = True
    settle(qtbot, widget)
    assert viewer.layers["raw preview"].data.shape != full.shape
    np.testing.assert_array_equal(viewer.layers["raw SMRE"].data, full)


def test_a_renamed_result_is_not_overwritten(qtbot, viewer, widget, layer):
    first = run(qtbot, widget).image.copy()
    viewer.layers["raw SMRE"].name = "mine"
    widget.form.model.thresholds.q.set(9)
    run(qtbot, widget)
    np.testing.assert_array_equal(viewer.layers["mine"].data, first)
    assert not np.allclose(viewer.layers["raw SMRE"].data, first)


def test_run_and_save_follow_the_selection(qtbot, viewer, widget, layer, monkeypatch, tmp_path):
    first = run(qtbot, widget).image
    add_counts(viewer, counts(seed=1), name="b: 2")
    assert not np.allclose(run(qtbot, widget).image, first)
    assert status(widget).startswith("b: 2: Converged")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda _, __, name, ___: (name, ""))
    for name in ("raw SMRE", "b: 2 SMRE"):
        viewer.layers.selection.active = viewer.layers[name]
        pick(widget.result_buttons.save_menu, "Result")
        settle(qtbot, widget)
        saved = tifffile.imread(f"{name.replace(':', '_')}.ome.tif")
        np.testing.assert_array_equal(saved, viewer.layers[name].data)


def test_a_reopened_dock_knows_the_results(qtbot, viewer, widget, layer):
    run(qtbot, widget)
    viewer.window.remove_dock_widget(widget.parent())
    dock, again = viewer.window.add_plugin_dock_widget("napari-smre", "SMRE Restoration")
    try:
        assert again is not widget and again.form.settings().psf == StedPSF(60)
        assert again.chart.length
        press(again, "Copy methods")
        assert "FWHM 60 nm" in QApplication.clipboard().text()
    finally:
        viewer.window.remove_dock_widget(dock)
        settle(qtbot, again)
        again.deleteLater()


@pytest.mark.parametrize("reader", ["napari", "napari-smre"])
def test_a_saved_result_is_known_for_one(qtbot, viewer, widget, layer, tmp_path, reader):
    run(qtbot, widget)
    press(widget, "Copy methods")
    methods = QApplication.clipboard().text()
    assert "provably at most" in methods and "doi:" in methods
    viewer.layers["raw SMRE"].save(str(tmp_path / "a.ome.tif"), plugin="napari-smre")
    viewer.layers.clear()
    QApplication.clipboard().clear()
    viewer.open(tmp_path / "a.ome.tif", plugin=reader)
    press(widget, "Copy methods")
    assert QApplication.clipboard().text() == methods
    press(widget, "Run")
    assert not widget.session.running and "raw" in status(widget)


def test_a_typed_pixel_size_reaches_the_result_and_its_file(qtbot, viewer, widget, tmp_path):
    viewer.add_image(counts(), name="bare")
    widget.form.psf.editor.fwhm.set(60)
    type_into(qtbot, widget.form.image.pixel_size, "19,5")
    run(qtbot, widget)
    output = viewer.layers["bare SMRE"]
    assert (tuple(output.scale), str(output.units[0])) == ((19.5, 19.5), "nanometer")
    viewer.layers.save(str(tmp_path / "a.ome.tif"), selected=True)
    assert read_images(tmp_path / "a.ome.tif")[0].pixel_size == {"X": 19.5, "Y": 19.5}


def test_lifetime_bins_are_gated_in_the_dock(qtbot, viewer, widget, tmp_path):
    import ptufile

    photons = np.random.default_rng(0).poisson(1, (24, 20, 6)).astype("u2")
    ptufile.imwrite(tmp_path / "a.ptu", photons, 2.5e-8, 1e-9, 1e-5, pixel_resolution=0.02)
    bins, image = viewer.open(tmp_path / "a.ptu", plugin="napari-smre")
    assert widget.form.image.layer is image and not bins.visible
    viewer.layers.selection.active = bins
    widget.form.psf.editor.fwhm.set(60)
    widget.form.advanced.sum_axis.set("H")
    widget.form.advanced.sum_range.set((1, 4))
    assert run(qtbot, widget).image.sum() == pytest.approx(photons[..., 1:4].sum(), rel=0.03)


def test_a_series_of_volumes_needs_no_scrolling_on_a_laptop(qtbot, viewer, widget):
    along = {"scale": (1, 100, 40, 40), "units": ("pixel", *["nm"] * 3), "axis_labels": [*"TZYX"]}
    add_counts(viewer, np.ones((2, 5, 24, 24)), **along)
    widget.form.psf.editor.fwhm.set(60)
    wait(qtbot, lambda: "undersample" in widget.form.psf_view.notes.whole)
    window, model = widget.window(), widget.form.model
    window.resize(1366, 700)
    try:
        wait(qtbot, lambda: window.height() == 700)
        qtbot.wait(50)
        parts = (widget.form.psf.editor.fwhm, model.objective.native, model.thresholds.levels)
        for part in (*parts, model.thresholds.q, widget.run_buttons.run, widget.chart):
            assert part.visibleRegion().contains(QPoint(2, part.height() - 2))
    finally:
        window.resize(1280, 800)

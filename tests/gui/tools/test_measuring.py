"""Objects, regions and two colours in the dock."""

import numpy as np
import pandas as pd
import pytest
from gui.driving import PSF, add_counts, pick, press, settle, status, wait
from pipeline.measuring.emitters import image_of, scattered
from qtpy.QtWidgets import QApplication

import napari_smre as smre

PLACES = scattered(72, 18, np.random.default_rng(0))


def spots(places=PLACES, seed=1):
    return np.random.default_rng(seed).poisson(image_of(72, places, 700, 0.8) + 1)


@pytest.fixture
def raw(viewer, widget):
    layer = add_counts(viewer, spots())
    widget.form.psf.editor.fwhm.set(60)
    return layer


@pytest.fixture
def saved(qtbot, widget, choose_file, tmp_path):
    """Saves the current table, and reads it back. None if nothing was written."""

    def save():
        path = choose_file(tmp_path / "table.csv")
        path.unlink(missing_ok=True)
        pick(widget.result_buttons.save_menu, "Table")
        settle(qtbot, widget)
        return pd.read_csv(path) if path.exists() else None

    return save


def test_objects_become_points_and_go_out_of_date(qtbot, viewer, widget, raw, saved):
    measurement = widget.result_buttons.measurement
    press(widget, "Objects")
    assert "Measuring" in measurement.tallies.plots[0].legend.text
    settle(qtbot, widget)
    expected, points = smre.find_objects(raw.data, PSF, pixel_size=20), viewer.layers["raw objects"]
    np.testing.assert_allclose(points.data, expected[["y", "x"]])
    np.testing.assert_allclose(points.features.light, expected.light)
    assert tuple(points.scale) == (20, 20) and f": {len(PLACES)} objects" in status(widget)
    bars = [plot.plot.items[0].opts["height"].sum() for plot in measurement.tallies.plots]
    assert widget.plots.shown is measurement.tallies and bars == [len(PLACES)] * 3
    widget.form.model.preset.value = "Conservative"
    pd.testing.assert_frame_equal(saved(), expected)

    widget.form.psf.editor.fwhm.set(50)
    assert saved() is None and "out of date" in status(widget)
    wait(qtbot, lambda: not measurement.tallies.plots[0].plot.items)
    press(widget, "Objects")
    settle(qtbot, widget)
    assert saved().fwhm.mean() > expected.fwhm.mean() and len(viewer.layers) == 2


def test_every_shape_and_label_is_measured_as_it_is_edited(qtbot, viewer, widget, raw, saved):
    measurement = widget.result_buttons.measurement
    press(widget, "Regions")
    assert "Draw" in status(widget)
    shapes = viewer.layers["Regions"]
    shapes.add_rectangles([[(-5, -5), (17.5, 35.5)], [(100, 100), (120, 120)]])
    shapes.add_ellipses([[(45, 45), (9.3, 9.3)]])
    wait(qtbot, lambda: measurement.current)
    labels = np.zeros((72, 72), np.uint8)
    labels[:18, :36], labels[np.hypot(*np.mgrid[-45:27, -45:27]) < 9.3] = 1, 3
    expected = smre.measure_regions(raw.data, labels, PSF, pixel_size=20)
    pd.testing.assert_frame_equal(saved(), expected, rtol=0.01)

    painted = viewer.add_labels(labels, scale=raw.scale, units=raw.units)
    press(widget, "Regions")
    settle(qtbot, widget)
    painted.paint((63, 9), 8)
    assert measurement.current is None
    wait(qtbot, lambda: measurement.current)
    assert saved().label.tolist() == [1, 3, 8]
    viewer.add_labels(labels[:50], scale=raw.scale, units=raw.units)
    press(widget, "Regions")
    settle(qtbot, widget)
    assert "labels have shape (50, 72)" in status(widget) and saved() is None


def test_two_colours(qtbot, viewer, widget, raw, saved):
    add_counts(viewer, spots(PLACES[:8] + np.array([0, 1]), 2), name="green", blending="additive")
    widget.form.psf.editor.fwhm.set(60)
    widget.form.image.picker.value = raw
    press(widget, "Colours")
    dialog = widget.result_buttons.dialog
    for shift, distance in ((0, 20), (1, 0)):
        dialog.shift.setCurrentIndex(shift)
        assert saved() is None
        dialog.measure.click()
        settle(qtbot, widget)
        assert "50% of 16 lie within 60 nm" in status(widget)
        assert np.sort(saved().distance)[:8].mean() == pytest.approx(distance, abs=5)
    assert "distance" in viewer.layers["raw objects"].features
    assert len(viewer.layers["green objects"].data) == 8

    shapes = viewer.add_shapes([[(-1, -1), (35, 72)]], scale=raw.scale, units=raw.units)
    for seed, blending in enumerate(("translucent", "additive")):
        data = spots(PLACES + np.array([0, seed]), seed + 5)
        add_counts(viewer, data, name=f"beads {seed}", blending=blending)
    for layer, mask, shift in ((viewer.layers["beads 0"], 0, 0), (raw, 1, 2)):
        widget.form.image.picker.value = layer
        press(widget, "Colours")
        dialog = widget.result_buttons.dialog
        dialog.mask_choice.setCurrentIndex(mask)
        dialog.shift.setCurrentIndex(shift)
        dialog.measure.click()
        settle(qtbot, widget)
    assert dialog.mask_choice.currentText() == shapes.name
    table = saved()
    assert len(table) == np.sum(PLACES[:, 0] < 35) == 8 and table.distance.mean() < 6
    press(widget, "Copy methods")
    assert "over a mask" in QApplication.clipboard().text()

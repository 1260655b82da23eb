"""The reader, saving and loading."""

import csv

import numpy as np
import pytest
import tifffile
from gui.driving import counts, press, run, save, settle, status, wait
from qtpy.QtGui import QImage
from qtpy.QtWidgets import QApplication, QMessageBox

from napari_smre import StedPSF
from napari_smre.gui.launch import open_viewer
from napari_smre.gui.reader import get_reader


def test_a_saved_result_is_calibrated_and_reproduces(qtbot, widget, layer, choose_file, tmp_path):
    widget.form.model.fit.set(1.5)
    result = run(qtbot, widget)
    widget.form.model.fit.set(9)
    path = choose_file(tmp_path / "out.ome.tif")
    save(qtbot, widget, "Result")
    with tifffile.TiffFile(path) as file:
        np.testing.assert_array_equal(file.asarray(), result.image)
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    nm = {"nm": 1, "µm": 1000}[pixels.get("PhysicalSizeXUnit", "µm")]
    assert pixels["PhysicalSizeX"] * nm == pytest.approx(20)

    press(widget, "Load…")
    np.testing.assert_array_equal(run(qtbot, widget).image, result.image)


def test_history_chart_settings_and_methods(qtbot, widget, layer, choose_file, tmp_path):
    result, settings = run(qtbot, widget), widget.form.settings()
    choose_file(tmp_path / "run")
    for what in ("Convergence", "Chart", "Settings"):
        save(qtbot, widget, what)
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    assert [float(row["step"]) for row in rows] == pytest.approx(result.history["step"])
    assert QImage(str(tmp_path / "run.png")).pixelColor(1, 1).name() == "#ffffff"

    widget.form.model.preset.value = "Conservative"
    choose_file(tmp_path / "run.json")
    press(widget, "Load…")
    assert widget.form.settings() == settings

    press(widget, "Copy methods")
    assert "Luke" in QApplication.clipboard().text()


def test_a_file_is_not_replaced_unasked(qtbot, widget, layer, choose_file, tmp_path, monkeypatch):
    (tmp_path / "mine.json").write_text("mine")
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.No)
    choose_file(tmp_path / "mine")
    save(qtbot, widget, "Settings")
    assert (tmp_path / "mine.json").read_text() == "mine"

    before = widget.form.settings()
    choose_file(tmp_path / "mine.json")
    press(widget, "Load…")
    assert widget.status.line.is_warning
    assert widget.form.settings() == before


def test_saving_before_a_run_says_what_to_do(qtbot, widget):
    for what in ("Result", "Convergence", "Chart"):
        widget.status.say("")
        save(qtbot, widget, what)
        assert "Press Run first" in status(widget)


def test_the_reader_gives_a_named_layer_for_each_channel(viewer, widget, tmp_path):
    channels = np.stack([counts(), counts(seed=1)]).astype("uint16")
    sizes = {"PhysicalSizeX": 0.02, "PhysicalSizeY": 0.025}
    metadata = {"axes": "CYX", "Channel": {"Name": ["STAR RED", "ATTO 594"]}} | sizes
    tifffile.imwrite(tmp_path / "cell.ome.tif", channels, metadata=metadata)
    red, orange = viewer.open(tmp_path / "cell.ome.tif", plugin="napari-smre")
    assert (red.name, orange.name) == ("cell STAR RED", "cell ATTO 594")
    assert (tuple(red.scale), str(red.units[0])) == ((25, 20), "nanometer")
    np.testing.assert_array_equal(orange.data, channels[1])
    assert widget.form.image.layer is orange
    assert get_reader("notes.txt") is None


def test_real_imspector_channels_are_shown_together(viewer, widget, data_dir):
    first, second = viewer.open(data_dir / "imspector/dummy_2channel.msr", plugin="napari-smre")
    assert (first.colormap.name, second.blending) == ("green", "additive")
    assert widget.run_buttons.channels.isVisibleTo(widget)


def test_dim_8_bit_data_are_not_shown_black(viewer, tmp_path):
    tifffile.imwrite(tmp_path / "dim.tif", np.minimum(counts(), 8).astype("uint8"))
    (layer,) = viewer.open(tmp_path / "dim.tif", plugin="napari-smre")
    assert layer.contrast_limits == [0, 8]


def test_launch_opens_a_sample_that_is_ready_to_run(qtbot, shared_viewer, tmp_path):
    (tmp_path / "empty.tif").touch()
    with pytest.raises(ValueError, match="is empty"):
        open_viewer(tmp_path / "empty.tif")
    viewer, widget = open_viewer(None)
    try:
        wait(qtbot, widget.isVisible)
        assert widget.form.image.layer.name == "filaments"
        assert widget.form.settings_for_image().psf == StedPSF(70)
        settle(qtbot, widget)
    finally:
        viewer.close()


@pytest.mark.parametrize("reader", ["napari", "napari-smre"])
def test_a_real_imagej_file_is_calibrated(viewer, widget, data_dir, reader):
    viewer.open(data_dir / "sted" / "01_Block_1.tif", plugin=reader)
    assert widget.form.image.size_in_nm() == pytest.approx(20, rel=1e-3)

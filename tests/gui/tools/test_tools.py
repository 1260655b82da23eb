"""Evidence, profiles, comparing, sweeps and figures."""

import csv

import numpy as np
import pytest
from gui.driving import PSF, add_counts, camera, pick, press, run, settle, status, wait
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QImage
from scipy.signal import fftconvolve

import napari_smre as smre
from napari_smre.gui.record import record_of


@pytest.fixture
def ridge(qtbot, viewer, widget):
    x = np.arange(56) - 28 + np.zeros((48, 1))
    layer = add_counts(viewer, np.random.default_rng(0).poisson(2 + 40 * np.exp(-(x**2) / 14)))
    widget.form.psf.editor.fwhm.set(60)
    run(qtbot, widget)
    return layer


def draw_line(qtbot, viewer, widget, end):
    viewer.layers["Profile"].data = []
    viewer.layers["Profile"].add_lines([[(24, 10), end]], edge_width=9)
    wait(qtbot, lambda: (x := widget.profile.shown) and x.points[1] == pytest.approx(end))
    return widget.profile.shown.raw


def test_evidence_outlines_what_the_api_finds(qtbot, viewer, widget, ridge):
    press(widget, "Evidence")
    settle(qtbot, widget)
    supported = smre.evidence_map(ridge.data, PSF, pixel_size=20, windows="lines") > 1
    assert supported.any() and "finest scale" in status(widget)
    np.testing.assert_array_equal(viewer.layers["raw evidence"].data > 0, supported)


def test_the_profile_follows_its_line_and_is_saved(
    qtbot, viewer, widget, ridge, choose_file, tmp_path
):
    press(widget, "Profile")
    for end in ((24, 46), (30, 46)):
        shown = draw_line(qtbot, viewer, widget, end)
        expected = smre.line_profile(ridge.data, PSF, (24, 10), end, 9, pixel_size=20)
        assert shown.fwhm == pytest.approx(expected.fwhm, rel=1e-3)
    assert "FWHM" in status(widget)
    path = choose_file(tmp_path / "line.csv")
    pick(widget.result_buttons.save_menu, "Profile")
    settle(qtbot, widget)
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    assert any("restored" in name for name in header)
    assert [float(row[1]) for row in rows] == pytest.approx(expected.values)


def test_the_divider_uncovers_raw_or_restored(qtbot, widget, ridge):
    press(widget, "Compare")
    pair, middles = widget.result_buttons.dialog.pair, []
    for x in (0, pair.width() - 1):
        qtbot.mouseClick(pair, Qt.MouseButton.LeftButton, pos=QPoint(x, 50))
        picture = pair.grab().toImage()
        column = (
            picture.pixelColor(pair.width() // 2, y).red() for y in range(20, pair.height() - 20)
        )
        middles.append(np.mean(np.abs(np.diff(list(column)))))
    restored, raw = middles
    assert raw > 2 * restored


@pytest.mark.parametrize("name", ["q", "FWHM"])
def test_a_click_in_a_sweep_takes_its_value(qtbot, widget, ridge, name):
    pick(widget.result_buttons.sweep_menu, name)
    wait(qtbot, lambda: "sweep is complete" in status(widget))
    buttons = widget.result_buttons.dialog.buttons
    assert not any(button.icon().isNull() for button in buttons)
    buttons[1].click()
    settings = widget.form.settings()
    assert (settings.q, settings.psf.fwhm) == ((7, 60) if name == "q" else (None, 48))


def test_a_figure_is_saved_with_every_line(qtbot, viewer, widget, ridge, choose_file, tmp_path):
    ridge.name = r"$\frac{ <b>"
    press(widget, "Evidence")
    settle(qtbot, widget)
    press(widget, "Profile")
    viewer.layers["Profile"].add_lines([[(y, 10), (y, 46)] for y in (12, 30)], edge_width=9)
    pick(widget.result_buttons.save_menu, "Figure")
    dialog = widget.result_buttons.dialog
    assert dialog.outlines.value and dialog.profile.value
    dialog.chart.value = True
    for suffix in ("png", "svg", "pdf"):
        choose_file(tmp_path / f"figure.{suffix}")
        press(dialog, "Save…")
        settle(qtbot, widget)
    assert QImage(str(tmp_path / "figure.png")).width() > 2000
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
    text = (tmp_path / "figure.svg").read_text(encoding="utf-8")
    assert "Line 1: Own FWHM" in text and "Line 2: Own FWHM" in text


def test_a_dragged_picture_shows_another_field(qtbot, viewer, widget, ridge):
    camera(viewer).zoom *= 4
    wait(qtbot, lambda: np.ptp(ridge.corner_pixels[:, 1]) < 30)
    pick(widget.result_buttons.save_menu, "Figure")
    dialog = widget.result_buttons.dialog
    settle(qtbot, widget)
    before, start = dialog._montage().scenes[0].cut, dialog.preview.rect().center() - QPoint(99, 30)
    qtbot.mousePress(dialog.preview, Qt.MouseButton.LeftButton, pos=start)
    qtbot.mouseRelease(dialog.preview, Qt.MouseButton.LeftButton, pos=start + QPoint(3000, 0))
    after = dialog._montage().scenes[0].cut
    assert after.box == (before.box[0], (0, before.shape[1])) != before.box


def test_check_and_the_status_use_the_narrowed_psf(qtbot, viewer, widget):
    points = np.zeros((72, 72))
    points[14::22, 14::22] = 30_000
    mean = fftconvolve(points, PSF.sample(points.shape, 20).kernel, "same") + 1
    add_counts(viewer, np.random.default_rng(0).poisson(mean))
    widget.form.psf.editor.fwhm.set(78)
    run(qtbot, widget)
    result = viewer.layers[-1]
    assert f"FWHM {record_of(result).result.psf.fwhm:g} nm" in status(widget)
    assert "FWHM 78" not in status(widget)
    pick(widget.result_buttons.check_menu, "raw SMRE")
    settle(qtbot, widget)
    assert "agrees with the data" in status(widget)

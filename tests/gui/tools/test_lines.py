"""The Profile tool with several lines and paths."""

import csv

import numpy as np
import pytest
from gui.driving import PSF, add_counts, hurry, pick, press, run, settle, status, wait

import napari_smre as smre

PAIR, PATH, OUTSIDE = [(8, 4), (8, 40)], [(40, 1), (44, 40), (40, 78)], [(8, 4), (8, 300)]


@pytest.fixture
def image(viewer, widget):
    """Two ridges 8 pixels apart, above rings with a period of 10."""
    y, x = np.mgrid[:56, :80]
    specimen = np.where(y < 24, np.exp(-((abs(x - 22) - 4) ** 2) / 4), np.sin(x * np.pi / 10) ** 2)
    layer = add_counts(viewer, np.random.default_rng(0).poisson(2 + 40 * specimen))
    widget.form.psf.editor.fwhm.set(60)
    return layer.data


def saved(qtbot, widget, entry, path):
    pick(widget.result_buttons.save_menu, entry)
    settle(qtbot, widget)
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_every_line_is_saved_as_it_is_now(qtbot, viewer, widget, image, choose_file, tmp_path):
    press(widget, "Profile")
    shapes = viewer.layers["Profile"]
    shapes.add_lines([PAIR], edge_width=5)
    wait(qtbot, lambda: widget.profile.shown)
    assert "apart" in status(widget) and len(widget.profile.peaks.data) == 2

    shapes.add_rectangles([[(2, 2), (9, 9)]])
    shapes.add_lines([OUTSIDE])
    shapes.add_paths([PATH], edge_width=7)
    shapes.selected_data = set()
    assert widget.profile.shown is None
    widget.profile._follow()
    assert "Measuring line 3 of 3" in status(widget) and not widget.profile.raw.xData.size
    path = choose_file(tmp_path / "lines.csv")
    pair, outside, rings = saved(qtbot, widget, "Line measurements", path)
    expected = smre.line_profile(image, PSF, *PATH[::2], 7, via=PATH[1:2], pixel_size=20)
    assert float(rings["period_nm"]) == pytest.approx(expected.period, rel=1e-3)
    assert float(pair["separation_nm"]) == pytest.approx(160, abs=8) and not pair["period_nm"]
    assert outside["line"] == "2" and "outside the image" in outside["message"]

    rows = saved(qtbot, widget, "Profiles", choose_file(tmp_path / "profiles.csv"))
    assert [float(row["raw"]) for row in rows if row["line"] == "3"] == pytest.approx(
        expected.values, rel=1e-3
    )
    shapes.selected_data = {0}
    wait(qtbot, lambda: "Line 1 of 3: Two peaks" in status(widget))


def test_error_bars_are_a_band_about_the_restored_profile(qtbot, viewer, widget, image):
    hurry(widget)
    widget.form.advanced.intervals.value = True
    result = run(qtbot, widget)
    press(widget, "Profile")
    viewer.layers["Profile"].add_lines([PAIR], edge_width=1)
    wait(qtbot, lambda: widget.profile.shown)
    for curve, picture in zip(widget.profile.limits[2:], (result.low, result.high), strict=True):
        np.testing.assert_allclose(curve.yData, picture[8, 4:41], rtol=1e-3, atol=1e-3)

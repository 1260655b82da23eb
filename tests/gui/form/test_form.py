"""The form: defaults, links, calibration, PSFs and looks."""

import numpy as np
import pytest
import tifffile
from gui.driving import (
    PSF,
    add_counts,
    counts,
    hurry,
    pick,
    press,
    run,
    settle,
    status,
    type_into,
    wait,
)
from gui.form.every_setting import EVERY_SETTING
from napari.utils.theme import get_theme
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import QAbstractButton, QApplication, QComboBox, QLabel, QLineEdit, QSlider
from scipy.ndimage import gaussian_filter
from scipy.stats import norm

import napari_smre as smre
from napari_smre.pipeline.settings import OPTIONS, Settings


def test_the_defaults_are_those_of_the_api(widget, layer):
    assert widget.form.settings() == Settings(psf=PSF, pixel_size=20)


def test_every_setting_survives_the_form(widget, layer):
    for name in OPTIONS:
        assert any(getattr(s, name) != getattr(Settings(), name) for s in EVERY_SETTING), name
    for settings in EVERY_SETTING:
        widget.form.image.axes.set(None)
        widget.form.set_settings(settings)
        assert widget.form.settings() == settings


def test_q_and_confidence_follow_each_other(qtbot, widget, layer):
    form = widget.form.model.thresholds
    type_into(qtbot, form.levels, "2")
    windows = 48 * 56 + 47 * 55
    type_into(qtbot, form.confidence, "0.9")
    assert form.q.number() == pytest.approx(norm.isf(0.1 / (2 * windows)), abs=0.005)
    assert widget.form.settings().q is None
    type_into(qtbot, form.q, "4,5")
    assert form.confidence.number() == pytest.approx(1 - 2 * windows * norm.sf(4.5), abs=1e-4)
    assert widget.form.settings().q == 4.5


def test_conservative_takes_lines_unless_stored_settings_say_otherwise(widget, layer):
    model = widget.form.model
    model.preset.value = "Conservative"
    settings = widget.form.settings()
    result = smre.restore(
        layer.data, PSF, pixel_size=20, objective="quadratic", fit=0, windows="lines", max_iter=1
    )
    assert settings.windows == "lines"
    assert model.thresholds.q.number() == pytest.approx(result.q, abs=0.005)
    model.preset.value = "Detailed"
    assert widget.form.settings().windows == "squares"
    widget.form.set_settings(Settings(psf=PSF, objective="quadratic", fit=0))
    assert (model.preset.value, widget.form.settings().windows) == ("Conservative", "squares")


def test_only_conservative_promises_smoothness(widget, layer):
    model = widget.form.model
    assert (model.preset.value, model.note.text()) == ("Detailed", "")
    model.preset.value = "Conservative"
    assert (widget.form.settings().objective, widget.form.settings().fit) == ("quadratic", 0)
    assert "No rougher" in model.note.text()
    model.thresholds.q.set(2)
    assert model.note.text() == ""
    model.fit.set(1)
    assert model.preset.value == "Custom"


def test_counts_that_napari_takes_for_labels_get_a_remedy(viewer, widget, tmp_path):
    tifffile.imwrite(tmp_path / "wide.tif", counts().astype("int32"))
    viewer.open(tmp_path / "wide.tif", plugin="napari")
    assert "Convert to Image" in widget.form.image.note.text()


def test_the_form_follows_the_selection(viewer, widget):
    sample = viewer.open_sample("napari-smre", "rings")[-1]
    other = viewer.add_image(sample.data / 2, name="another")
    assert widget.form.image.layer is other
    viewer.layers.selection.active = sample
    assert widget.form.image.layer is sample


def test_an_unknown_pixel_size_is_asked_for_and_never_assumed(qtbot, viewer, widget, tmp_path):
    tifffile.imwrite(tmp_path / "bare.tif", counts().astype("uint16"), resolution=(72, 72))
    viewer.open(tmp_path / "bare.tif", plugin="napari")
    image, editor = widget.form.image, widget.form.psf.editor
    assert image.note.isVisible()
    assert "no pixel size" in image.note.text()
    editor.fwhm.set(60)
    press(widget, "Run")
    assert "Enter the pixel size" in status(widget)
    assert not widget.session.running

    editor.unit.value = "px"
    editor.fwhm.set(3)
    assert not image.note.isVisible()
    in_pixels = run(qtbot, widget).image
    editor.unit.value = "nm"
    editor.fwhm.set(60)
    type_into(qtbot, image.pixel_size, "20")
    np.testing.assert_allclose(run(qtbot, widget).image, in_pixels, atol=1e-3)


@pytest.mark.parametrize("reader", ["napari", "napari-smre"])
def test_a_file_gives_its_calibration_through_either_reader(viewer, widget, tmp_path, reader):
    metadata = {"axes": "ZYX", "spacing": 0.125, "unit": "um"}
    volume = np.ones((5, 16, 16), "uint16")
    tifffile.imwrite(
        tmp_path / "z.tif", volume, imagej=True, resolution=(40, 40), metadata=metadata
    )
    viewer.open(tmp_path / "z.tif", plugin=reader)
    assert widget.form.image.values() == {"axes": "ZYX", "pixel_size": (125, 25, 25)}


def test_each_layer_keeps_its_own_pixel_size(viewer, widget):
    image = widget.form.image
    first, second = viewer.add_image(counts()), viewer.add_image(counts(), scale=(0.02, 0.02))
    image.picker.value = first
    image.pixel_size.set(25)
    image.picker.value = second
    assert image.size_in_nm() is None
    assert "scale has no unit" in image.note.text()
    image.picker.value = first
    assert image.size_in_nm() == 25


def test_the_form_follows_a_layer_that_is_renamed_or_rescaled(viewer, widget, layer):
    image = widget.form.image
    add_counts(viewer, name="other")
    image.picker.value = layer
    layer.name = "renamed"
    assert (image.layer, image.picker.current_choice) == (layer, "renamed")
    layer.scale = (30, 30)
    assert image.size_in_nm() == 30
    image.pixel_size.set(25)
    layer.scale = (40, 40)
    assert image.size_in_nm() == 25
    assert "says 40 nm" in image.note.text()


def test_the_wheel_changes_no_setting(widget, layer):
    before, at = widget.form.settings(), QPointF(5, 5)
    keys = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase
    for control in (widget.form.model.objective.native, widget.form.model.fit.slider):
        QApplication.sendEvent(
            control, QWheelEvent(at, at, QPoint(), QPoint(0, -360), *keys, False)
        )
    assert widget.form.settings() == before


def test_an_unnamed_stack_is_not_taken_for_a_volume(qtbot, viewer, widget):
    channels = np.stack([counts(), counts(seed=1)])
    add_counts(viewer, channels, scale=(1, 20, 20))
    quick = hurry(widget)
    psf = widget.form.psf
    psf.editor.fwhm.set(60)
    press(widget, "Run")
    assert "Name the axes" in status(widget)

    type_into(qtbot, widget.form.image.axes, "cyx")
    psf.separate.value = True
    psf.channel.value = 1
    psf.editor.kind.value = "Gaussian"
    psf.editor.fwhm.set(50)
    second = smre.restore(channels[1], smre.GaussianPSF(50), **quick)
    np.testing.assert_allclose(run(qtbot, widget).image[1], second.image, atol=1e-3)

    settings = widget.form.settings()
    assert settings.psf == (PSF, smre.GaussianPSF(50))
    psf.separate.value = False
    widget.form.set_settings(settings)
    assert widget.form.settings() == settings


def test_a_sample_fills_in_the_form_and_leaves_nothing_behind(viewer, widget):
    for key in ("filaments", "rings", "beads"):
        viewer.open_sample("napari-smre", key)
        assert widget.form.image.layer.name == key
        assert widget.form.settings() == Settings(psf=smre.StedPSF(70), pixel_size=20)
    own = add_counts(viewer, scale=(30, 30))
    widget.form.image.picker.value = own
    assert (widget.form.psf.editor.fwhm.text, widget.form.image.size_in_nm()) == ("", 30)


def test_the_psf_is_shown_with_its_width_and_warnings(qtbot, widget, layer):
    view, editor = widget.form.psf_view, widget.form.psf.editor
    editor.fwhm.set(30)
    settle(qtbot, widget)
    assert "30 nm" in view.summary.text()
    assert "undersample" in view.notes.whole
    assert not view.thumbnail.pixmap().isNull()
    editor.kind.value = "Pulsed STED laser"
    settle(qtbot, widget)
    assert f"{0.51 * 640 / 1.4 / 16**0.5:.0f} nm" in view.summary.text()


def test_a_psf_comes_from_a_layer_or_a_file(qtbot, viewer, widget, layer, tmp_path):
    kernel = np.pad(smre.GaussianPSF(60).sample((48, 56), 20).kernel, ((0, 3), (0, 3))) * 900
    editor = widget.form.psf.editor
    editor.kind.value = "From a layer"
    press(widget, "Run")
    assert "choose its layer" in status(widget)
    editor.layer.value = add_counts(viewer, kernel, name="psf")
    assert widget.form.settings().psf == smre.MeasuredPSF(kernel, (20, 20))
    settle(qtbot, widget)
    assert "even" in widget.form.psf_view.notes.whole

    editor.kind.value = "From a file"
    for name, array in (("psf.tif", kernel), ("zero.tif", 0 * kernel)):
        tifffile.imwrite(tmp_path / name, array)
    editor.file.value = tmp_path / "psf.tif"
    assert widget.form.settings().psf == smre.MeasuredPSF(kernel)
    editor.file.value = tmp_path / "zero.tif"
    press(widget, "Run")
    settle(qtbot, widget)
    assert widget.status.line.is_warning
    assert "zero" in status(widget)


def test_a_psf_is_measured_from_beads(qtbot, viewer, widget, layer):
    points = np.zeros((160, 160))
    points[20::40, 20::40] = 5000
    beads = np.random.default_rng(0).poisson(gaussian_filter(points, 4 / 2.355) + 1)
    editor = widget.form.psf.editor
    editor.kind.value = "From beads"
    editor.layer.value = add_counts(viewer, beads, name="beads")
    press(widget, "Measure")
    settle(qtbot, widget)
    assert status(widget).startswith("16 beads")
    assert float(status(widget).split()[3]) == pytest.approx(80, rel=0.1)
    assert widget.form.settings().psf.sample((48, 56), 20).fwhm == pytest.approx((4, 4), rel=0.1)


def test_without_a_fwhm_run_takes_a_suggestion_and_says_so(qtbot, viewer, widget):
    add_counts(viewer, counts((128, 128)))
    pick(widget.form.measure_menu, "Resolution")
    settle(qtbot, widget)
    assert "nm (Fourier ring correlation" in status(widget)
    hurry(widget)
    run(qtbot, widget)
    assert 30 < widget.layers.chosen().settings.psf.fwhm < 120
    assert any("rough guess" in x.text() for x in widget.findChildren(QLabel) if x.isVisible())
    widget.form.image.picker.value = add_counts(viewer, name="another")
    assert widget.form.lacks_fwhm


def test_an_image_that_cannot_tell_its_fwhm_says_so_and_still_runs(qtbot, viewer, widget):
    add_counts(viewer, counts((128, 128), kind="texture"))
    pick(widget.form.measure_menu, "Suggest")
    settle(qtbot, widget)
    assert "cannot tell" in status(widget) and widget.form.lacks_fwhm
    hurry(widget)
    run(qtbot, widget)
    assert widget.layers.chosen().settings.psf.fwhm <= 80
    assert any("cautious guess" in x.text() for x in widget.findChildren(QLabel) if x.isVisible())


def test_every_control_has_a_tooltip(widget):
    def has_help(control):
        return control is not widget and (control.toolTip() or has_help(control.parentWidget()))

    for kind in (QLineEdit, QComboBox, QAbstractButton, QSlider):
        assert [control for control in widget.findChildren(kind) if not has_help(control)] == []


def test_it_fits_a_laptop_and_long_names_stay_plain_text(qtbot, viewer, widget, layer):
    layer.name = "<h1>a very long name</h1> " * 8
    run(qtbot, widget)
    press(widget, "Keep")
    window, scroll = widget.window(), widget.form_scroll
    wait(qtbot, lambda: not scroll.verticalScrollBar().isVisible())
    assert window.minimumSizeHint().width() <= 1280
    assert window.minimumSizeHint().height() <= 800
    assert widget.width() <= 360
    assert widget.form.minimumSizeHint().width() <= scroll.viewport().width()
    assert "<h1>" in status(widget)
    assert widget.status.line.textFormat() == Qt.TextFormat.PlainText


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_the_chart_follows_the_theme(viewer, widget, theme):
    viewer.theme = theme
    # A virtual display may have 16-bit colours.
    corner = widget.chart.grab().toImage().pixelColor(2, 2)
    assert corner.getRgb()[:3] == pytest.approx(get_theme(theme).background.as_rgb_tuple(), abs=8)

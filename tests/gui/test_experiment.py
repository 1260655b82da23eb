"""Several channels, several conditions, a movie, and coming back the next day."""

import json

import imageio_ffmpeg
import numpy as np
import pytest
import tifffile
from gui.driving import (
    add_counts,
    counts,
    open_with_psfs,
    pick,
    press,
    run,
    save,
    settle,
    status,
    two_colours,
    type_into,
    wait,
)
from qtpy.QtWidgets import QApplication

from napari_smre import StedPSF
from napari_smre.batch.engine import Batch
from napari_smre.gui.record import RECORD, source_of
from napari_smre.gui.view.montage import Montage
from napari_smre.gui.view.paper import Sheet, draw
from napari_smre.gui.view.scenes import open_scenes
from napari_smre.gui.view.video import video_frames
from napari_smre.io.settings_file import load_settings
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings


def test_channels_stay_together_until_the_next_day(qtbot, viewer, widget, choose_file, tmp_path):
    raws = open_with_psfs(viewer, widget, two_colours(tmp_path / "cell.ome.tif"))
    raws[1].colormap = "bop orange"
    press(widget, "All channels")
    settle(qtbot, widget)
    made = [widget.layers.output_of(raw).data for raw in raws]
    assert [widget.layers.output_of(raw).visible for raw in raws] == [True, True]
    press(widget, "Copy methods")
    methods = QApplication.clipboard().text()
    assert "FWHM 50 nm" in methods and "FWHM 58 nm" in methods and methods.count("doi:") == 1
    choose_file(tmp_path / "cell.ome.tif")
    save(qtbot, widget, "Result")
    assert "never replaced" in status(widget)
    result = choose_file(tmp_path / "out.ome.tif")
    save(qtbot, widget, "Result")
    np.testing.assert_array_equal(tifffile.imread(result), made)
    settings = choose_file(tmp_path / "settings.json")
    save(qtbot, widget, "Settings")
    assert load_settings(settings).psf == load_settings(result).psf == (StedPSF(50), StedPSF(58))

    viewer.layers.clear()
    saved = viewer.open(result, plugin="napari-smre")
    assert [x.colormap.name for x in saved] == ["green", "bop orange"]
    assert [x.blending for x in saved] == ["translucent", "additive"]
    viewer.open(two_colours(tmp_path / "other.ome.tif", seed=5), plugin="napari-smre")
    assert source_of(saved[0], viewer.layers) is None
    raws = viewer.open((tmp_path / "cell.ome.tif").rename(tmp_path / "b.tif"), plugin="napari-smre")
    assert [source_of(layer, viewer.layers) for layer in saved] == raws
    viewer.layers.selection.active = saved[0]
    assert widget.form.settings().psf == StedPSF(50)
    press(widget, "Compare")
    assert "(red dye) and" in widget.result_buttons.dialog.note.text()
    press(widget, "Copy methods")
    assert QApplication.clipboard().text() == methods


def test_selected_images_are_all_restored_and_share_a_scale(qtbot, viewer, widget, tmp_path):
    dim = open_with_psfs(viewer, widget, two_colours(tmp_path / "dim.ome.tif"))
    bright = viewer.open(two_colours(tmp_path / "bright.ome.tif", gain=3), plugin="napari-smre")
    viewer.layers.select_all()
    press(widget, "Run")
    settle(qtbot, widget)
    assert widget.status.brief.text().endswith("specimen.\n4 of 4 images converged.")
    records = [widget.layers.output_of(raw).metadata[RECORD] for raw in (*dim, *bright)]
    assert [record.settings.psf.fwhm for record in records] == [50, 58, 50, 58]

    scenes = sorted(open_scenes(viewer, widget.layers), key=lambda scene: scene.name)
    figure = draw(Sheet(Montage(tuple(scenes), with_raw=False)))
    shown = {axes.get_label(): axes.images[0].get_array() for axes in figure.axes if axes.images}
    assert shown["bright, red dye"].mean() == pytest.approx(
        3 * shown["dim, red dye"].mean(), rel=0.1
    )
    np.testing.assert_array_equal(shown["dim, merge"], shown["dim, red dye"] + shown["dim, $far"])
    press(widget, "Copy methods")
    assert QApplication.clipboard().text().count("Images were") == 1
    assert "methods of 2 images" in status(widget)


def test_only_a_typed_pixel_size_overrides_a_file(qtbot, viewer, widget, choose_file, tmp_path):
    open_with_psfs(viewer, widget, two_colours(tmp_path / "a.ome.tif"))
    run(qtbot, widget)
    for what, name in (("Result", "result.ome.tif"), ("Settings", "plain.json")):
        choose_file(tmp_path / name)
        save(qtbot, widget, what)
    assert json.loads((tmp_path / "plain.json").read_text())["settings"]["pixel_size"] is None
    type_into(qtbot, widget.form.image.pixel_size, "25")
    choose_file(tmp_path / "typed.json")
    save(qtbot, widget, "Settings")

    first, _ = viewer.open(two_colours(tmp_path / "b.ome.tif", 3, nm=15), plugin="napari-smre")
    for name, nm in (("result.ome.tif", 15), ("plain.json", 15), ("typed.json", 25)):
        choose_file(tmp_path / name)
        press(widget, "Load…")
        assert (widget.form.settings().pixel_size, widget.form.settings().psf.fwhm) == (nm, 58)
    viewer.layers.selection.active = first
    assert widget.form.settings().psf.fwhm == 50


def test_a_typed_size_and_a_guess_serve_all_selected_images(qtbot, viewer, widget):
    raws = [viewer.add_image(counts(seed=seed), name=f"{seed}") for seed in range(2)]
    type_into(qtbot, widget.form.image.pixel_size, "20")
    viewer.layers.select_all()
    units = []
    widget.session.frame_drawn.connect(lambda _: units.append(viewer.layers.extent.units))
    run(qtbot, widget)
    first, second = (widget.layers.output_of(raw).metadata[RECORD].settings for raw in raws)
    assert first == second and first.pixel_size == 20
    # napari warns of inconsistent units where this is None.
    assert None not in units
    assert open_scenes(viewer, widget.layers)[0].cut.scale_bar == (200, "200 nm")
    press(widget, "Copy methods")
    assert "guess" in QApplication.clipboard().text()


def test_a_result_beside_its_raw_file_in_pixels_sets_off_no_warning(
    qtbot, viewer, widget, choose_file, tmp_path, monkeypatch
):
    warnings = []
    monkeypatch.setattr("napari._vispy.canvas.show_warning", warnings.append)
    tifffile.imwrite(tmp_path / "raw.tif", counts().astype("uint16"))
    viewer.open(tmp_path / "raw.tif", plugin="napari")
    widget.form.psf.editor.fwhm.set(60)
    type_into(qtbot, widget.form.image.pixel_size, "20")
    run(qtbot, widget)
    choose_file(tmp_path / "out.ome.tif")
    save(qtbot, widget, "Result in 16")
    viewer.layers.clear()
    (raw,) = viewer.open(tmp_path / "raw.tif", plugin="napari")
    (saved,) = viewer.open(tmp_path / "out.ome.tif", plugin="napari-smre")
    wait(qtbot, lambda: widget.form.image.size_in_nm())
    assert source_of(saved, viewer.layers) is raw
    assert (widget.form.settings().pixel_size, *saved.scale, *raw.scale) == (20,) * 5
    assert not warnings


@pytest.mark.parametrize("whole", ["raw", "result", "split by hand"])
def test_raw_and_result_find_each_other_however_they_were_opened(
    qtbot, viewer, widget, tmp_path, monkeypatch, whole
):
    raw, result = two_colours(tmp_path / "a.ome.tif"), tmp_path / "b.ome.tif"
    finish(Batch([raw], result, Settings(psf=StedPSF(60), max_iter=2)).run())
    channels, warnings = tifffile.imread(raw), []
    monkeypatch.setattr("napari._vispy.canvas.show_warning", warnings.append)
    if whole == "split by hand":
        viewer.add_image(channels, channel_axis=0)
    else:
        viewer.open(raw, plugin="napari" if whole == "raw" else "napari-smre")
    viewer.open(result, plugin="napari" if whole == "result" else "napari-smre")

    def found():
        return [raw.data for x in viewer.layers if (raw := source_of(x, viewer.layers))]

    wait(qtbot, lambda: found() and viewer.layers.extent.units)
    np.testing.assert_array_equal(found(), channels)
    # No plugin can come between napari's own reader and its warning.
    assert whole == "result" or not warnings


def test_a_movie_becomes_a_video_and_a_strip(qtbot, viewer, widget, choose_file, tmp_path):
    movie = np.stack([counts((32, 41)) * gain for gain in (4, 2, 1)])
    along = {"scale": (1, 20, 20), "units": ("pixel", "nm", "nm"), "axis_labels": tuple("TYX")}
    add_counts(viewer, movie, metadata={"smre_step": 0.25}, **along)
    widget.form.psf.editor.fwhm.set(60)
    run(qtbot, widget)
    pick(widget.result_buttons.save_menu, "Movie")
    dialog, video = widget.result_buttons.dialog, choose_file(tmp_path / "a.mp4")
    dialog.rate.setValue(3)
    press(dialog, "Save video…")
    settle(qtbot, widget)
    assert imageio_ffmpeg.count_frames_and_secs(str(video))[0] == 3

    montage = Montage(tuple(open_scenes(viewer, widget.layers)), with_raw=False, frames=3)
    middles = [np.asarray(frame)[60:-60].mean() for frame in video_frames(montage)]
    assert middles[0] == pytest.approx(4 * middles[2], rel=0.15)
    titles = [axes.get_title("left") for axes in draw(Sheet(montage)).axes if axes.images]
    assert titles == ["0.00 s", "0.25 s", "0.50 s"]

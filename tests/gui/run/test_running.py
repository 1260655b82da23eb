"""Run, Pause and Stop, and every way in which a run can be cut off."""

import threading

import napari
import numpy as np
import pytest
from gui.driving import (
    PATIENCE,
    PSF,
    add_counts,
    counts,
    hurry,
    press,
    record_frames,
    run,
    run_endlessly,
    settle,
    status,
    type_into,
    wait,
)
from qtpy.QtCore import QThreadPool

import napari_smre as smre
from napari_smre.gui.run import requests
from napari_smre.gui.run.worker import Job
from napari_smre.pipeline.result import Progress
from napari_smre.pipeline.settings import Settings


def test_a_run_streams_into_one_layer_and_ends_like_the_api(qtbot, viewer, widget, layer):
    raw, shown = layer.data.copy(), []
    widget.session.frame_drawn.connect(lambda _: shown.append(viewer.layers[-1].data.tobytes()))
    result = run(qtbot, widget)

    assert len(set(shown[:-1]) - {shown[-1]}) >= 3
    assert [x.name for x in viewer.layers] == ["raw", "raw SMRE"]
    np.testing.assert_array_equal(
        viewer.layers[-1].data, smre.restore(raw, PSF, pixel_size=20).image
    )
    np.testing.assert_array_equal(layer.data, raw)
    assert widget.status.bar.value() == 100
    for words in (
        "Converged",
        "estimated",
        "(proved)",
        "counts per pixel",
        "not the specimen",
        "c\xa0=\xa00.",
    ):
        assert words in status(widget)
    assert 10 ** widget.chart.curves["bound"].getData()[1][-1] == pytest.approx(result.bound)

    plotted = 10 ** widget.chart.curves["step"].getData()[1]
    np.testing.assert_allclose(plotted, result.history["step"])
    assert widget.chart.tolerance.value() == pytest.approx(-2)

    run(qtbot, widget)
    assert len(viewer.layers) == 2
    assert widget.chart.length == result.iterations


def test_the_error_of_tv_is_proved(qtbot, widget, layer):
    widget.form.model.objective.value = "tv"
    widget.form.model.tv_weight.set(3)
    result = run(qtbot, widget)
    expected = smre.restore(layer.data, None, objective="tv", tv_weight=3, pixel_size=20)
    np.testing.assert_array_equal(result.image, expected.image)
    assert "(proved)" in status(widget) and "estimated" not in status(widget)


def test_pause_holds_the_solver_and_resume_lets_it_go_on(qtbot, widget, layer):
    frames = run_endlessly(qtbot, widget)
    press(widget, "Pause")
    wait(qtbot, lambda: status(widget).startswith("Paused"))
    held = frames[-1].iterations
    assert widget.chart.length == held
    press(widget, "Resume")
    wait(qtbot, lambda: frames[-1].iterations > held)
    assert not status(widget).startswith("Paused")


@pytest.mark.parametrize("paused", [False, True])
def test_stop_keeps_the_last_iterate(qtbot, viewer, widget, layer, paused):
    run_endlessly(qtbot, widget)
    if paused:
        press(widget, "Pause")
    press(widget, "Stop")
    settle(qtbot, widget)
    kept = widget.layers.chosen()
    assert kept.result.status == "stopped"
    assert status(widget).startswith("raw: Stopped after")
    options = vars(kept.settings) | {"max_iter": kept.result.iterations}
    np.testing.assert_array_equal(viewer.layers[-1].data, smre.restore(layer.data, **options).image)


@pytest.mark.parametrize("paused", [False, True])
@pytest.mark.parametrize("name", ["raw", "raw SMRE"])
def test_deleting_either_layer_stops_the_run(qtbot, viewer, widget, layer, name, paused):
    frames = run_endlessly(qtbot, widget)
    if paused:
        press(widget, "Pause")
    viewer.layers.remove(name)
    drawn = len(frames)
    settle(qtbot, widget)
    assert (len(frames), len(viewer.layers)) == (drawn, 1)
    assert f"{name} was deleted" in status(widget)

    viewer.layers.clear()
    add_counts(viewer)
    widget.form.set_settings(Settings(psf=PSF))
    assert run(qtbot, widget).status == "converged"


@pytest.mark.parametrize("how", ["removed", "hidden"])
def test_closing_the_dock_stops_the_run(qtbot, viewer, widget, layer, how):
    run_endlessly(qtbot, widget)
    widget.parent().destroyOnClose() if how == "removed" else widget.parent().close()
    settle(qtbot, widget)
    assert not widget.session.running
    assert np.isfinite(viewer.layers["raw SMRE"].data).all()


@pytest.mark.parametrize("how", ["viewer", "window"])
def test_closing_the_viewer_stops_a_paused_run(qtbot, shared_viewer, how):
    viewer = napari.Viewer()
    add_counts(viewer)
    dock, widget = viewer.window.add_plugin_dock_widget("napari-smre", "SMRE Restoration")
    widget.form.psf.editor.fwhm.set(60)
    run_endlessly(qtbot, widget)
    press(widget, "Pause")
    pool = QThreadPool.globalInstance()
    assert pool.activeThreadCount() > 0
    viewer.close() if how == "viewer" else dock.window().close()
    wait(qtbot, lambda: pool.activeThreadCount() == 0)


@pytest.mark.parametrize("error", [RuntimeError("odd"), MemoryError(), ValueError("<b>bad</b>")])
def test_a_failure_is_a_message_and_the_widget_goes_on(qtbot, widget, layer, monkeypatch, error):
    def failing(*_):
        yield Progress(stage="Preparing")
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(requests, "run", failing)
        press(widget, "Run")
        settle(qtbot, widget)
    assert widget.status.line.is_warning
    assert (str(error) or "memory") in status(widget)
    assert run(qtbot, widget).status == "converged"
    assert not widget.status.line.is_warning


def test_bad_input_is_named(qtbot, viewer, widget):
    press(widget, "Run")
    assert "Open an image" in status(widget)
    add_counts(viewer)
    type_into(qtbot, widget.form.psf.editor.fwhm, "sixty")
    press(widget, "Run")
    assert "FWHM must be a number, not 'sixty'" in status(widget)
    assert not widget.session.running


def test_deleting_the_image_clears_what_was_said_about_it(qtbot, viewer, widget, layer):
    run(qtbot, widget)
    viewer.layers.clear()
    assert (widget.chart.length, widget.status.bar.value()) == (0, 0)
    assert status(widget).startswith("Choose an image")


def test_a_run_that_ends_short_of_the_tolerance_says_why(qtbot, widget, layer):
    hurry(widget)
    widget.form.model.tol.set(1e-9)
    assert run(qtbot, widget).message in status(widget)
    assert widget.status.line.is_warning


def test_a_misfit_is_reported_with_its_cause(qtbot, widget, layer):
    spoilt = counts()
    spoilt[20, 30] = 5000
    layer.data = spoilt
    result = run(qtbot, widget)
    assert result.status == "infeasible"
    assert "hot pixel" in status(widget)
    assert widget.status.line.is_warning


def test_frames_never_queue_up_behind_a_busy_gui(qtbot):
    done, copies = threading.Event(), []

    def fast():
        for iteration in range(1, 2001):
            yield Progress(stage="", iteration=iteration, snapshot=lambda: copies.append(1))
        done.set()

    job, steps = Job(fast), []
    job.updated.connect(lambda update: steps.extend(update.steps))
    with qtbot.waitSignal(job.finished, timeout=PATIENCE):
        job.start()
        # No events are handled while this waits, as if a repaint took that long.
        assert done.wait(60)
    assert len(copies) == 1
    assert [step.iteration for step in steps] == list(range(1, 2001))


def test_a_paused_job_takes_no_step(qtbot):
    taken, held = [], []

    def counting():
        for iteration in range(1, 100):
            taken.append(iteration)
            yield Progress(stage="", iteration=iteration)

    job = Job(counting)
    job.paused = True
    job.updated.connect(lambda update: held.append(update.is_pause))
    with qtbot.waitSignal(job.finished, timeout=PATIENCE):
        job.start()
        wait(qtbot, lambda: held)
        job.stop()
    assert (held, taken) == ([True], [1])


def test_the_solver_runs_off_the_gui_thread(qtbot, widget, layer, monkeypatch):
    threads, real = [], requests.run
    monkeypatch.setattr(
        requests, "run", lambda *a: threads.append(threading.get_ident()) or real(*a)
    )
    run(qtbot, widget)
    assert threads
    assert threading.get_ident() not in threads


def test_a_stack_shows_the_current_slice_first_and_then_fills_in(qtbot, viewer, widget):
    movie = np.stack([counts(seed=seed) for seed in range(3)])
    add_counts(viewer, movie, scale=(1, 20, 20), units=("s", "nm", "nm"), axis_labels=tuple("tyx"))
    viewer.dims.set_current_step(0, 2)
    widget.form.psf.editor.fwhm.set(60)
    quick = hurry(widget)
    frames, places = record_frames(widget), []
    widget.session.frame_drawn.connect(lambda _: places.append(viewer.layers[-1].translate[0]))
    result = run(qtbot, widget)

    assert (frames[0].image.shape, places[0], places[-1]) == ((1, 48, 56), 2, 0)
    assert all(frame.image[-1].any() for frame in frames)
    assert viewer.dims.current_step[0] == 2
    expected = smre.restore(movie, PSF, axes="TYX", **quick)
    np.testing.assert_array_equal(result.image, expected.image)
    assert "worst" in status(widget)  # Whether or not every slice converges in the time allowed.

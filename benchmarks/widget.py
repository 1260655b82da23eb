"""What the widget costs: a streaming run against the API, and live tuning against a cold start.

    python benchmarks/widget.py [--size 1024] [--region 256] [--repeats 3]

It needs a display; without one, put `xvfb-run -s "-screen 0 1280x800x24"` in front.
Every figure is a ratio of medians from the same run, with the kernels already compiled.
"""

import argparse
import os
from collections.abc import Callable
from statistics import median
from time import perf_counter

os.environ["NAPARI_CONFIG"] = ""

import napari
from qtpy.QtCore import QEventLoop, QObject, QTimer
from qtpy.QtWidgets import QOpenGLWidget

import napari_smre as smre
from napari_smre.gui.widget import RestorationWidget
from napari_smre.imaging.specimens import simulate

PIXEL_SIZE = 20.0
PSF = smre.StedPSF(60)


def handle_events_until(condition: Callable[[], object]) -> None:
    """A real event loop: calling processEvents over and over would take a core from the solver."""
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: condition() and loop.quit())
    timer.start(5)
    loop.exec()
    timer.stop()


class Stopwatch(QObject):
    """Times an action up to its first picture on screen, and up to the end of its run."""

    def __init__(self, widget: RestorationWidget) -> None:
        super().__init__()
        self.widget = widget
        self.canvas = widget.window().findChild(QOpenGLWidget)
        self.times: dict[str, float] = {}
        self.canvas.frameSwapped.connect(self._painted)
        widget.session.frame_drawn.connect(self.note_new_data)
        widget.session.state_changed.connect(self._state_changed)

    def note_new_data(self) -> None:
        self.times.setdefault("data", perf_counter())

    def time(self, action: Callable[[], object]) -> tuple[float, float]:
        handle_events_until(lambda: not (self.widget.session.running or self.widget.tasks.busy))
        rested = perf_counter() + 0.3
        handle_events_until(lambda: perf_counter() > rested)
        self.times, start = {}, perf_counter()
        QTimer.singleShot(0, action)
        handle_events_until(lambda: "screen" in self.times and not self.widget.session.running)
        return self.times["screen"] - start, self.times.get("end", start) - start

    def _painted(self) -> None:
        if "data" in self.times:
            self.times.setdefault("screen", perf_counter())

    def _state_changed(self) -> None:
        if not self.widget.session.running:
            self.times["end"] = perf_counter()


def streaming(watch: Stopwatch, counts, repeats: int) -> None:
    api, streamed = [], []
    for _ in range(repeats + 1):
        start = perf_counter()
        smre.restore(counts, PSF, pixel_size=PIXEL_SIZE)
        api.append(perf_counter() - start)
        streamed.append(watch.time(watch.widget.run)[1])
    api_time, widget_time = median(api[1:]), median(streamed[1:])
    ratio = widget_time / api_time
    print("| Run | API | Widget | Ratio (target: at most 1.3) |\n|---|---|---|---|")
    print(f"| {len(counts)}² | {api_time:.2f} s | {widget_time:.2f} s | {ratio:.2f} |")


def live(watch: Stopwatch, viewer: napari.Viewer, side: int, repeats: int) -> None:
    widget = watch.widget
    source, model = widget.form.image.layer, widget.form.model
    first = (len(source.data) - side) // 2
    corners = [source.data_to_world((at, at)) for at in (first, first + side - 1)]
    widget.live.region.value = viewer.add_shapes([corners], face_color="transparent", units="nm")
    # With fit as a number, a cold start is not charged for choosing it.
    model.fit.set(float(f"{widget.layers.chosen().result.fit:.3g}"))
    watch.time(lambda: setattr(widget.live.switch, "value", True))
    output = widget.layers.output_of(source)

    def new_data() -> None:
        output.data = output.data.copy()
        watch.note_new_data()

    def cold_start() -> None:
        widget.session.cancel("timing a cold start.")
        widget.live.wanted.emit()

    repaint = median(watch.time(new_data)[0] for _ in range(3 * repeats))
    print(f"\nnapari's own repaint of new {side}² data: {1e3 * repaint:.0f} ms\n")
    print(
        "| 10% change of | First frame | In repaints (at most 3) "
        "| Converged | Cold start | Ratio (at most 0.5) |"
    )
    print("|---|---|---|---|---|---|")
    for field in (model.fit, model.thresholds.q, widget.form.psf.editor.fwhm):
        base, warm, cold = field.number(), [], []
        for repeat in range(repeats):
            value = round(base * (1.0 if repeat % 2 else 1.1), 6)
            warm.append(watch.time(lambda field=field, value=value: field.set(value)))
            cold.append(watch.time(cold_start)[1])
        frame, end = (median(times) for times in zip(*warm, strict=True))
        print(
            f"| {field.label} | {1e3 * frame:.0f} ms | {frame / repaint:.1f} | {1e3 * end:.0f} ms "
            f"| {1e3 * median(cold):.0f} ms | {end / median(cold):.2f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=1024, help="side of the image")
    parser.add_argument("--region", type=int, default=256, help="side of the live preview")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    shape = (options.size, options.size)
    counts, _ = simulate("filaments", shape, PSF.sample(shape, PIXEL_SIZE).kernel, 30, 0.5)
    viewer = napari.Viewer()
    viewer.window.resize(1280, 800)
    viewer.add_image(counts, scale=(PIXEL_SIZE, PIXEL_SIZE), units="nm")
    _, widget = viewer.window.add_plugin_dock_widget("napari-smre", "SMRE Restoration")
    widget.form.psf.set_value(PSF)
    watch = Stopwatch(widget)
    streaming(watch, counts, options.repeats)
    live(watch, viewer, options.region, options.repeats)
    viewer.close()


if __name__ == "__main__":
    main()

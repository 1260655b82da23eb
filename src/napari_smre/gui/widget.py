"""The dock widget: lays out the parts and connects them."""

from contextlib import suppress
from functools import cache
from typing import Any

from napari.layers import Image, Shapes
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QObject, QSize, QTimer
from qtpy.QtWidgets import QSizePolicy, QVBoxLayout, QWidget

from napari_smre.gui.adoption import adopt, reunite
from napari_smre.gui.context import Context
from napari_smre.gui.controls import FormScroller
from napari_smre.gui.export import Export
from napari_smre.gui.form.form import Form
from napari_smre.gui.record import record_of, source_of
from napari_smre.gui.run.buttons import RunButtons
from napari_smre.gui.run.live import LiveTuning
from napari_smre.gui.run.starter import Starter
from napari_smre.gui.run.tasks import Tasks
from napari_smre.gui.session import Session
from napari_smre.gui.tools.buttons import ToolButtons
from napari_smre.gui.tools.check import Checker
from napari_smre.gui.tools.profile import ProfilePlot
from napari_smre.gui.view.chart import Chart
from napari_smre.gui.view.layers import ResultLayers
from napari_smre.gui.view.plot_area import PlotArea
from napari_smre.gui.view.status import StatusPanel
from napari_smre.pipeline.frame.solve import warm_up

_CALIBRATION = ("scale", "affine", "units", "axis_labels", "data")
_warm_up_once = cache(warm_up)


class RestorationWidget(QWidget):
    """Restores an image layer, and shows the picture and its error while the solver runs."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        # napari's proxy wraps our own objects too, and then they no longer compare as they should.
        self._viewer = viewer = getattr(viewer, "__wrapped__", viewer)
        self.tasks = Tasks(self)
        # The kernels compile while the user is still choosing a file.
        self.tasks.submit(_warm_up_once, lambda _: None)
        self.status = StatusPanel()
        self.form = Form(viewer, self.tasks)
        self.form_scroll = FormScroller(self.form)
        self.live = LiveTuning(viewer, self.form.image.source)
        self.chart = Chart()
        self.plots = PlotArea(self.chart)
        self.layers = ResultLayers(viewer, lambda: self.form.image.layer)
        self.session = Session(self.layers, self.chart, self.status, self)
        self._context = Context(
            viewer, self, self.form, self.layers, self.status, self.tasks, self.plots
        )
        self._starter = Starter(self._context, self.session, self.live)
        self._checker = Checker(self._context)
        self.export = Export(self._context)
        self.run_buttons = RunButtons(self.session, self.tasks)
        self.profile = ProfilePlot(self._context)
        self.result_buttons = ToolButtons(self._context, self.export, self._checker, self.profile)
        self._lay_out()
        self._connect()
        self._follow_viewer(True)
        with suppress(ValueError):
            self.session.recall(self.layers.chosen_layer())

    def sizeHint(self) -> QSize:
        return QSize(320, 720)

    def run(self) -> None:
        """Restore the whole image."""
        self._starter.run()

    def check(self, layer: Image) -> None:
        """Add a map of where ``layer``, blurred by the PSF, contradicts the raw image."""
        self._checker.check(layer)

    def event(self, event: QEvent | None) -> bool:
        # Removing a dock sends its widget no close event, but does take away its parent.
        if event is not None and event.type() == QEvent.Type.ParentChange:
            if (dock := self.parentWidget()) is not None:
                dock.installEventFilter(self)
            else:
                self.form.remember()
                self._stop()
                self.result_buttons.close_tools()
                self.session.cancel("the panel was closed.")
                self.tasks.forget()
            self._follow_viewer(dock is not None)
        elif event is not None and event.type() == QEvent.Type.Close:
            self._stop()
        return super().event(event)

    def eventFilter(self, dock: QObject | None, event: QEvent | None) -> bool:
        if event is not None and event.type() == QEvent.Type.Close:
            self._stop()
        return False

    def _lay_out(self) -> None:
        self._column = layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 2, 6, 2)
        layout.setSpacing(4)
        for part in (self.form_scroll, self.run_buttons, self.live, self.status):
            layout.addWidget(part)
        layout.addWidget(self.plots, stretch=1)
        layout.addWidget(self.result_buttons)
        self.setMinimumWidth(320)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

    def _connect(self) -> None:
        guarded, form = self._context.guarded, self.form
        for start in (self.run_buttons.run, self.live.apply):
            start.clicked.connect(guarded(self.run))
        self.run_buttons.channels.clicked.connect(guarded(self._starter.run_channels))
        self.run_buttons.stop.clicked.connect(self._stop)
        form.more.clicked.connect(self._scroll_to_advanced)
        form.changed.connect(guarded(self._starter.preview))
        self.live.wanted.connect(guarded(self._starter.preview))
        form.model.load.clicked.connect(guarded(self.export.load_settings))
        form.image.layer_changed.connect(self._show_channels)
        form.image.picker.native.activated.connect(self._select_picked)
        for field in (form.image.pixel_size, form.image.z_step):
            field.box.editingFinished.connect(self._calibrate_results)
        measure, menu = form.measure, form.measure_menu
        menu.addAction("Suggest a FWHM from the image", guarded(measure.suggest_fwhm))
        menu.addAction("Resolution of the data (FRC)", guarded(measure.resolution))
        menu.addAction(form.take_optics)
        form.take_optics.triggered.connect(guarded(lambda: self.status.say(form.use_optics())))
        form.psf.beads_wanted.connect(guarded(measure.beads))
        self.session.frame_drawn.connect(form.model.show_chosen_fit)
        self.session.started.connect(self.plots.start_run)
        self.session.restored.connect(self.result_buttons.offer_judging)
        self.status.expanded.connect(self._expand_status)
        self.plots.changed.connect(lambda _: self.status.more.setChecked(False))
        measure.said.connect(self.status.say)
        self.tasks.failed.connect(self.status.fail)
        self.tasks.progressed.connect(self.status.working)

    def _follow_viewer(self, follow: bool) -> None:
        layers = self._viewer.layers
        for emitter, slot in (
            (layers.events.inserted, self._layer_added),
            (layers.events.removed, self._layer_removed),
            (layers.events, self._layer_changed),
            (layers.selection.events.active, self._layer_selected),
            (self._viewer.events.theme, self._set_theme),
        ):
            (emitter.connect if follow else emitter.disconnect)(slot)
        if follow:
            reunite(self._viewer)
            self._refresh()
            self._set_theme()

    def _stop(self) -> None:
        self.live.turn_off()
        if self.tasks.stop():
            self.status.say("Stopped.")
        self.session.stop()

    def _layer_added(self, event: Any) -> None:
        adopt(self._viewer, event.value)
        self._refresh()
        self._layer_selected()

    def _layer_selected(self, _: object = None) -> None:
        if not self.layers.is_arranging:
            self.form.image.follow_selection()
            if record_of(active := self._viewer.layers.selection.active):
                self.session.recall(active)

    def _select_picked(self) -> None:
        """So that Save and the tools cannot mean another image than the form does."""
        layers, picked = self._viewer.layers, self.form.image.layer
        active = layers.selection.active
        if not isinstance(active, Shapes) and source_of(active, layers) is not picked:
            layers.selection.active = picked

    def _layer_removed(self, event: Any) -> None:
        if self.session.forget(event.value):
            self.live.turn_off()
        self.layers.uncover(event.value)
        self._refresh()

    def _layer_changed(self, event: Any) -> None:
        if event.type == "name":
            self._refresh()
        elif event.type == "blending":
            self._show_channels()
        elif event.type in _CALIBRATION and self.form.image.layer in event.sources:
            self.form.image.recalibrate()

    def _calibrate_results(self) -> None:
        if (layer := self.form.image.layer) is not None and self.layers.results(layer):
            with suppress(ValueError):
                self.form.calibrate()

    def _expand_status(self, is_expanded: bool) -> None:
        self.plots.setHidden(is_expanded)
        self._column.setStretchFactor(self.status, int(is_expanded))

    def _scroll_to_advanced(self) -> None:
        # Once the layout has made room for it.
        bar, more = self.form_scroll.verticalScrollBar(), self.form.more
        assert bar is not None
        QTimer.singleShot(0, lambda: bar.setValue(more.y() if more.isChecked() else 0))

    def _refresh(self) -> None:
        self.form.reset_choices()
        self.live.region.reset_choices()
        self._show_channels()

    def _show_channels(self) -> None:
        self.run_buttons.channels.setVisible(len(self.form.channels) > 1)

    def _set_theme(self, _: object = None) -> None:
        self.plots.set_theme(self._viewer.theme)

"""The parts of the dock that all its tools use."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from napari.viewer import Viewer
from qtpy.QtWidgets import QWidget

from napari_smre.gui.form.form import Form
from napari_smre.gui.record import role_of
from napari_smre.gui.run.tasks import Tasks
from napari_smre.gui.source import Source
from napari_smre.gui.view.layers import ResultLayers
from napari_smre.gui.view.plot_area import PlotArea
from napari_smre.gui.view.status import StatusPanel
from napari_smre.pipeline.settings import Settings


@dataclass(frozen=True)
class Context:
    viewer: Viewer
    dock: QWidget
    form: Form
    layers: ResultLayers
    status: StatusPanel
    tasks: Tasks
    plots: PlotArea

    def prepared(self) -> tuple[Source, Settings]:
        """The image in the form, with the form's pixel size on its layer, and the settings."""
        self.form.image.source()
        settings = self.form.settings_for_image()
        self.form.calibrate()
        self.form.remember()
        return self.form.image.source(), settings

    def read_files(self) -> list[Path]:
        """The files of the raw images and of the PSF, which nothing may replace."""
        raws = [x.source.path for x in self.viewer.layers if role_of(x) is None]
        psfs = [editor.file.line_edit.value for editor in self.form.psf.editors]
        return [Path(name) for name in (*raws, *psfs) if name]

    def guarded(self, action: Callable[[], object]) -> Callable[..., None]:
        """A slot that shows the action's failure as a message."""

        def slot(*_: object) -> None:
            try:
                action()
            except Exception as error:
                self.status.fail(error)

        return slot

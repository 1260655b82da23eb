"""The parts of the dock that all its tools use."""

from collections.abc import Callable
from dataclasses import dataclass

from napari.layers import Image
from napari.viewer import Viewer
from qtpy.QtWidgets import QWidget

from napari_smre.gui.form.form import Form
from napari_smre.gui.record import source_of
from napari_smre.gui.run.tasks import Tasks
from napari_smre.gui.source import Source
from napari_smre.gui.source.region import visible_field
from napari_smre.gui.view.layers import ResultLayers
from napari_smre.gui.view.planes import Cut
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

    def pictured_result(self) -> tuple[Cut, Image]:
        """The part of the raw image that is on screen, and the chosen result of that image."""
        chosen = self.layers.chosen_layer()
        if (raw := source_of(chosen, self.viewer.layers)) is None:
            raise ValueError(f"The raw image of {chosen.name} is not open. Open it and press Run.")
        self.form.image.picker.value = raw
        source = self.form.image.source()
        return Cut.on_screen(self.viewer, source, visible_field(self.viewer, source)), chosen

    def guarded(self, action: Callable[[], object]) -> Callable[..., None]:
        """A slot that shows the action's failure as a message."""

        def slot(*_: object) -> None:
            try:
                action()
            except Exception as error:
                self.status.fail(error)

        return slot

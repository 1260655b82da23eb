"""The two rows of buttons."""

from collections.abc import Callable

from qtpy.QtWidgets import QMenu, QWidget

from napari_smre.gui.controls import button, side_by_side
from napari_smre.gui.export import Export
from napari_smre.gui.session import Session


class RunButtons(QWidget):
    """Run, Pause or Resume, and Stop, enabled as the session's state allows."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.run = button("Run", "Restore the whole image, and every slice of a stack.")
        self.run.setStyleSheet("QPushButton { font-weight: bold; }")
        self.pause = button("Pause", "Hold the run at this iteration, or let it go on.")
        self.stop = button("Stop", "End the run, and keep the picture as it is now.")
        side_by_side(self, self.run, self.pause, self.stop)
        self.pause.clicked.connect(session.toggle_pause)
        session.state_changed.connect(self._show_state)
        self._show_state()

    def _show_state(self) -> None:
        session = self._session
        previewing = session.request is not None and session.request.is_preview
        self.run.setEnabled(previewing or not session.running)
        self.pause.setEnabled(session.running)
        self.stop.setEnabled(session.running)
        self.pause.setText("Resume" if session.paused else "Pause")


class ResultButtons(QWidget):
    """What can be done with a result."""

    def __init__(
        self, export: Export, guarded: Callable[[Callable[[], object]], Callable[..., None]]
    ) -> None:
        super().__init__()
        self.check_menu, self.save_menu = QMenu(self), QMenu(self)
        self.keep = button("Keep", "Freeze the result as a layer of its own, for comparison.")
        check = button(
            "Check",
            "Show where a restoration, ours or any other layer, contradicts the raw image once "
            "it is blurred by the PSF. Adds a residual layer, in standard deviations.",
            self.check_menu,
        )
        save = button(
            "Save",
            "Save the selected result, its history, the chart or the settings.",
            self.save_menu,
        )
        self.methods = button(
            "Copy methods", "Copy a paragraph for a paper's methods section, with the citation."
        )
        for text, action in (
            ("Result as OME-TIFF…", export.save_result),
            ("Convergence history as CSV…", export.save_history),
            ("Chart as PNG…", export.save_chart),
            ("Settings…", export.save_settings),
        ):
            self.save_menu.addAction(text, guarded(action))
        self.methods.clicked.connect(guarded(export.copy_methods))
        side_by_side(self, self.keep, check, save, self.methods)

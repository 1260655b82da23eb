"""The buttons that start and end a run."""

from qtpy.QtWidgets import QWidget

from napari_smre.gui.controls import button, in_a_row
from napari_smre.gui.run.tasks import Tasks
from napari_smre.gui.session import Session


class RunButtons(QWidget):
    """Run, Pause or Resume, and Stop, enabled as the session's state allows."""

    def __init__(self, session: Session, tasks: Tasks) -> None:
        super().__init__()
        self._session, self._tasks = session, tasks
        self.run = button(
            "Run", "Restore the whole image with all its slices, or every image that is selected."
        )
        self.run.setStyleSheet("QPushButton { font-weight: bold; }")
        self.channels = button(
            "All channels",
            "Restore every channel of this image, each with the PSF that stands in the form when "
            "that channel is selected.",
        )
        self.pause = button("Pause", "Hold the run at this iteration, or let it go on.")
        self.stop = button("Stop", "End the run, and keep the picture as it is now.")
        in_a_row(self, self.run, self.channels, self.pause, self.stop)
        self.pause.clicked.connect(session.toggle_pause)
        session.state_changed.connect(self._show_state)
        tasks.state_changed.connect(self._show_state)
        self._show_state()

    def _show_state(self) -> None:
        session = self._session
        previewing = session.request is not None and session.request.is_preview
        for start in (self.run, self.channels):
            start.setEnabled(previewing or not session.running)
        self.pause.setEnabled(session.running)
        self.stop.setEnabled(session.running or self._tasks.stoppable)
        self.pause.setText("Resume" if session.paused else "Pause")

"""Whether napari could open a window here."""

import os
import subprocess
import sys
from importlib.util import find_spec

_BINDINGS = ("PyQt6", "PySide6", "PyQt5")
_PROBE = "from qtpy.QtWidgets import QApplication; a = QApplication([]); print(a.platformName())"


def display_problem() -> str | None:
    """Why no window can open, with the remedy; None if one can."""
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))):
        return "there is no display."
    if not any(map(find_spec, _BINDINGS)):
        return 'no Qt binding is installed. Add one with: pip install "napari-smre[qt]"'
    # Qt aborts the process in which it fails to start, so try it in another.
    probe = subprocess.run(
        [sys.executable, "-P", "-c", _PROBE], capture_output=True, text=True, errors="replace"
    )
    if probe.returncode:
        return f"there is no display that Qt can use. Qt says:\n{probe.stderr.strip()}"
    if probe.stdout.strip() in ("offscreen", "minimal"):
        return "there is no display, because QT_QPA_PLATFORM turns it off."
    return None

"""Set up everything in .venv, then open the demo or run the tests. Needs only Python.

python dev.py demo [FILE]
python dev.py test [PYTEST ARGUMENTS]
python dev.py lowest [PYTEST ARGUMENTS]    the tests, on the oldest versions that are allowed
"""

import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

OLDEST_PYTHON = (3, 11)
ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# What Qt's wheels expect of Linux: each library, and the Debian packages that bring it.
QT_LIBRARIES = {
    "libGL.so.1": "libgl1 libgl1-mesa-dri",
    "libEGL.so.1": "libegl1",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libfontconfig.so.1": "libfontconfig1",
    "libdbus-1.so.3": "libdbus-1-3",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-shape.so.0": "libxcb-shape0",
}
VIRTUAL_DISPLAY = {"Xvfb": "xvfb", "xauth": "xauth"}


def succeeds(*command, **options):
    return subprocess.call([str(part) for part in command], **options) == 0


def loads(library):
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def install_system_packages(programs):
    """Whether Qt's libraries and these programs are there, or could be installed."""
    missing = {name: package for name, package in QT_LIBRARIES.items() if not loads(name)}
    missing.update({name: package for name, package in programs.items() if not shutil.which(name)})
    if not missing:
        return True
    if not shutil.which("apt-get"):
        print("With your package manager, install what provides:", ", ".join(missing))
        return False
    packages = " ".join(missing.values()).split()
    install = ["apt-get", "install", "-y", "--no-install-recommends", *packages]
    # -n: use sudo only where it needs no password.
    as_root = [] if os.geteuid() == 0 else ["sudo", "-n"]
    if not as_root or (
        shutil.which("sudo") and succeeds(*as_root, "true", stderr=subprocess.DEVNULL)
    ):
        print("Installing system packages:", *packages, flush=True)
        succeeds(*as_root, "apt-get", "update", "-qq")
        if succeeds(*as_root, "env", "DEBIAN_FRONTEND=noninteractive", *install, "-qq"):
            return True
    print("System packages are missing. Run this, then try again:")
    print(f"  sudo apt-get update && sudo {shlex.join(install)}", flush=True)
    return False


def install_environment(extras):
    """Make .venv and fill it, unless it already holds what pyproject.toml asks for."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = VENV / f"installed-{extras}"
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing into {VENV}. The first time takes a few minutes.", flush=True)
    if not succeeds(sys.executable, "-m", "venv", VENV):
        sys.exit("No environment could be made. On Debian or Ubuntu: sudo apt install python3-venv")
    pip = [PYTHON, "-m", "pip", "install", "--disable-pip-version-check"]
    uv = [PYTHON, "-m", "uv", "pip", "install", "--quiet", "--python", PYTHON]
    project = ["--editable", f".[{extras}]"]
    # uv is several times faster, but does not know a mirror that only pip is set up for.
    with_uv = succeeds(*pip, "--quiet", "uv") and succeeds(*uv, *project, cwd=ROOT)
    if not with_uv and not succeeds(*pip, *project, cwd=ROOT):
        sys.exit("The installation failed, for the reason above. Run this again once it is mended.")
    stamp.write_text(wanted)


def demo(arguments):
    if sys.platform == "linux" and (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        install_system_packages({})
    install_environment("qt")
    return subprocess.call([str(PYTHON.with_name("napari-smre")), *arguments])


def install_lowest():
    """A second environment, with each direct dependency at its floor."""
    folder = VENV / "lowest"
    python, uv = folder / PYTHON.relative_to(VENV), [PYTHON, "-m", "uv", "--quiet"]
    install = [*uv, "pip", "install", "--python", python, "--resolution", "lowest-direct"]
    if not (
        succeeds(*uv, "venv", "--clear", "--python", PYTHON, folder)
        and succeeds(*install, "--editable", ".[qt,dev]", cwd=ROOT)
    ):
        sys.exit("The oldest versions could not be installed, for the reason above.")
    return python


def lowest(arguments):
    # Old libraries warn of each other's deprecations, which says nothing about us.
    return test(["-W", "default", *arguments], install_lowest)


def test(arguments, python=lambda: PYTHON):
    environment = dict(os.environ)
    # Without bytecode, each process that a test starts spends ten seconds on compiling its imports.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    if sys.platform == "linux":
        if not install_system_packages(VIRTUAL_DISPLAY):
            return 1
        # pytest-xvfb starts the display; napari cannot draw on Qt's offscreen platform.
        environment["QT_QPA_PLATFORM"] = "xcb"
    install_environment("qt,dev")
    pytest = [str(python()), "-m", "pytest", "-n", "2", *arguments]
    return subprocess.call(pytest, cwd=ROOT, env=environment)


if __name__ == "__main__":
    if sys.version_info < OLDEST_PYTHON:
        sys.exit("napari-smre needs Python {}.{} or later.".format(*OLDEST_PYTHON))
    task = {"demo": demo, "test": test, "lowest": lowest}.get("".join(sys.argv[1:2]))
    try:
        sys.exit(task(sys.argv[2:]) if task else __doc__)
    except KeyboardInterrupt:
        sys.exit(130)

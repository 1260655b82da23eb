import numpy as np
import pytest
import tifffile

from napari_smre.cli.main import main


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def write(tmp_path):
    """Write striped photon counts as a TIFF: an ImageJ one with 20 nm pixels, if given axes."""

    def write(name, axes="YX", shape=(32, 32), seed=0, **metadata):
        mean = 6 + 5 * np.sin(np.arange(shape[-1]) / 2)
        counts = np.random.default_rng(seed).poisson(mean, shape).astype("uint16")
        (tmp_path / name).parent.mkdir(exist_ok=True)
        metadata |= {"axes": axes, "unit": "um"}
        imagej = {"imagej": True, "resolution": (50, 50), "metadata": metadata} if axes else {}
        tifffile.imwrite(tmp_path / name, counts, **imagej)
        return counts

    return write


@pytest.fixture
def command(capsys):
    """Run ``napari-smre run`` with quick settings; gives the exit code and all that was printed."""

    def command(line):
        try:
            code = main(["run", "--fit", "1", "--tol", "0.05", *line.split()])
        except SystemExit as exit:
            code = exit.code
        return code, "".join(capsys.readouterr())

    return command

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real microscope files, which are not ours to commit."""
    folder = os.environ.get("SMRE_DATA")
    if not folder:
        pytest.skip("set SMRE_DATA to a folder of microscope files")
    return Path(folder)

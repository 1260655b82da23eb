"""Kernels run whether or not numba can keep what it compiles."""

import errno
import importlib.util

import pytest
from numba.core import caching, config

import napari_smre.papc  # noqa: F401


@pytest.fixture
def declare(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", "")
    source = tmp_path / "double.py"
    source.write_text("import numba\n@numba.njit(cache=True)\ndef double(x):\n    return 2 * x\n")

    def declare(package):
        spec = importlib.util.spec_from_file_location(f"{package}.double", source)
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module.double

    return declare


def test_a_kernel_is_cached_where_it_can_be(declare, tmp_path):
    assert declare("napari_smre")(2) == 4
    assert list(tmp_path.glob("__pycache__/*.nbc"))


def test_no_folder_can_be_written(declare, tmp_path, monkeypatch):
    # Files stand in the folders' way, since root may write anywhere.
    (tmp_path / "__pycache__").touch()
    monkeypatch.setattr(caching.AppDirs, "user_cache_dir", str(tmp_path / "__pycache__"))
    assert declare("napari_smre")(3) == 6
    with pytest.raises(RuntimeError, match="cannot cache"):
        declare("another_package")


def test_the_folder_is_full(declare, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_save_data", refuse)
    assert declare("napari_smre")(4) == 8

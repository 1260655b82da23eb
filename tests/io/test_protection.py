"""No route replaces what a run reads, and no two writers share an output."""

import mmap
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr

import napari_smre as smre
from napari_smre.cli.main import main
from napari_smre.io.atomic import atomic_path
from napari_smre.io.locks import OutputBusyError, exclusive
from napari_smre.io.reading import ImageFile, read_calibration
from napari_smre.io.stores import restore_to_store
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings

COUNTS = np.random.default_rng(5).poisson(7, (20, 24)).astype("u2")
QUICK = {"objective": "quadratic", "fit": 1, "max_iter": 2}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("raw.tif", COUNTS)
    zarr.save_group("all.zarr", raw=COUNTS, other=COUNTS)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def link(name, target):
    Path(name).symlink_to(target)
    return name


def hard_link():
    Path("hard.tif").hardlink_to("raw.tif")
    return "hard.tif"


def bare_mapping():
    with Path("raw.tif").open("rb") as file:
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return np.frombuffer(memory, "u2", 400).reshape(20, 20)


def delayed_read():
    name = "raw.tif"
    return da.from_delayed(dask.delayed(lambda: tifffile.imread(name))(), COUNTS.shape, "u2")


def store_of_links():
    zarr.open_group("view.zarr", mode="w")
    link("view.zarr/raw", Path("all.zarr/raw").absolute())
    return zarr.open_group("view.zarr", mode="r")["raw"]


ROUTES = {
    "path": (lambda: Path("raw.tif").absolute(), "all.zarr/../raw.tif"),
    "link": (lambda: link("link.tif", "raw.tif"), "raw.tif"),
    "hard link": (hard_link, "raw.tif"),
    "memmap": (lambda: np.asarray(tifffile.memmap("raw.tif", mode="r"))[2:].T, "raw.tif"),
    "dask on a memmap": (lambda: da.from_array(tifffile.memmap("raw.tif"), 8), "raw.tif"),
    "copy": (lambda: tifffile.imread("raw.tif").astype(float)[None], "raw.tif"),
    "mmap": (bare_mapping, "raw.tif"),
    "our lazy array": (lambda: read_calibration("raw.tif")[0].data[2:] + 1, "raw.tif"),
    "delayed": (delayed_read, "raw.tif"),
    "inside": (lambda: "all.zarr/raw", "all.zarr"),
    "link to inside": (lambda: link("link", "all.zarr/raw"), "all.zarr"),
    "link inside": (lambda: link("x.tif", link("all.zarr/x.tif", "../raw.tif")), "all.zarr"),
    "zarr": (lambda: zarr.open_group("all.zarr", mode="r")["raw"], "all.zarr"),
    "dask": (lambda: da.from_zarr("all.zarr", "raw").rechunk(8)[1:].astype("f4"), "all.zarr"),
    "store of links": (store_of_links, "all.zarr"),
}


@pytest.mark.parametrize("route", ROUTES)
def test_restore_to_file_keeps_its_input(route):
    opened, output = ROUTES[route]
    image, before = opened(), contents()
    with pytest.raises(ValueError, match="never replaced"):
        smre.restore_to_file(image, None, output, overwrite=True, **QUICK)
    assert contents() == before


def test_an_open_tiff_and_a_psf_are_inputs_too():
    with tifffile.imread("raw.tif", aszarr=True) as store:
        image = da.from_zarr(zarr.open(store, mode="r"))
        with pytest.raises(ValueError, match="never replaced"):
            smre.restore_to_file(image, None, "raw.tif", overwrite=True)
    with pytest.raises(ValueError, match="never replaced"):
        smre.restore_to_file(COUNTS, [tifffile.memmap("raw.tif")], "raw.tif", overwrite=True)


def test_another_image_of_the_same_shape_may_be_replaced():
    smre.restore_to_file(COUNTS[::-1], None, "raw.tif", overwrite=True, **QUICK)
    assert tifffile.imread("raw.tif").dtype == np.float32


def test_a_neighbour_of_the_input_may_be_replaced():
    image = da.from_zarr(zarr.open_group("all.zarr", mode="r")["raw"])
    for _ in range(2):
        smre.restore_to_file(image, None, "all.zarr/out.zarr", overwrite=True, **QUICK)
    np.testing.assert_array_equal(image, COUNTS)


@pytest.mark.parametrize(
    "line",
    [
        "all.zarr/other -o all.zarr --psf none",
        "all.zarr/raw -o raw.tif --psf raw.tif",
        "raw.tif -o made.tif --settings made.tif --q 7",
        "all.zarr/raw -o r.tif --psf r_evidence.ome.tif --evidence",
    ],
)
def test_the_command_keeps_all_that_it_reads(line, capsys):
    smre.restore_to_file(COUNTS, None, "made.tif", **QUICK)
    tifffile.imwrite("r_evidence.ome.tif", np.outer(*[[1.0, 4, 9, 4, 1]] * 2))
    before = contents()
    assert main(["run", *line.split(), "--overwrite", "--max-iter", "2"]) == 1
    assert "never replaced" in capsys.readouterr().err
    assert before.items() <= contents().items()


@pytest.mark.parametrize("name", ["a.zarr", "a.tif"])
def test_a_second_writer_is_refused_and_the_first_unharmed(name):
    settings = Settings(axes="TYX", **QUICK)
    movie = np.stack([COUNTS, 2 * COUNTS])
    with closing(restore_to_store(ImageFile(movie), name, settings)) as first:
        next(first)
        with pytest.raises(OutputBusyError, match="another run"):
            smre.restore_to_file(COUNTS, None, Path(name).absolute(), overwrite=True, **QUICK)
        assert np.asarray(finish(first).image).mean(axis=(1, 2)) == pytest.approx([7, 14], rel=0.2)
    assert not list(Path().glob("*.partial"))


def test_two_writers_of_a_small_file():
    with atomic_path("a.csv", overwrite=True) as partial:
        partial.write_text("first")
        with pytest.raises(OutputBusyError), atomic_path("a.csv", overwrite=True):
            pass
    assert Path("a.csv").read_text() == "first"


def test_a_killed_writer_blocks_nobody():
    script = (
        "import pathlib, napari_smre.io.locks as locks\n"
        "with locks.exclusive(pathlib.Path('a'), 'run'): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(OutputBusyError), exclusive(Path("a"), "run"):
            pass
        writer.kill()
    with exclusive(Path("a"), "run") as folder:
        assert folder.is_dir()
    assert not folder.exists()

import errno
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from pipeline.scenes import PSF, counts

import napari_smre as smre
from napari_smre.io import pyramid
from napari_smre.io.image_file import ImageFile
from napari_smre.io.reading import read_images
from napari_smre.io.result_file import read_metadata
from napari_smre.io.stores import restore_to_store
from napari_smre.io.tile_store import TileStore
from napari_smre.pipeline.parts import plan
from napari_smre.pipeline.settings import Settings

OPTIONS = {"psf": PSF, "fit": 1.0, "noise": smre.Poisson(), "tile": 32, "max_iter": 5}
both_formats = pytest.mark.parametrize("name", ["out.ome.zarr", "out.ome.tif"])


@pytest.fixture
def solves(monkeypatch):
    """The blocks that were solved, as opposed to resumed."""
    blocks, solve = [], plan.solve
    monkeypatch.setattr(plan, "solve", lambda b, *rest: blocks.append(b) or solve(b, *rest))
    return blocks


def stop_before_the_end(image, path, **changes):
    run = restore_to_store(ImageFile(image), path, Settings(**OPTIONS | changes))
    next(progress for progress in run if progress.stage.startswith("Writing"))
    run.close()


@both_formats
@pytest.mark.parametrize(
    ("axes", "shape"),
    [
        (None, (40, 50)),
        (None, (70,)),
        (None, (20, 1, 24)),
        ("TCYX", (2, 2, 20, 40)),
        ("YCZX", (34, 2, 3, 8)),
        ("HYTX", (2, 12, 3, 14)),
    ],
)
def test_the_file_holds_what_restore_gives(tmp_path, name, axes, shape):
    image = np.random.default_rng(0).poisson(9, shape)
    options = OPTIONS | {"axes": axes, "psf": None}
    expected = smre.restore(image, **options)
    result = smre.restore_to_file(da.from_array(image, 16), output=tmp_path / name, **options)
    np.testing.assert_array_equal(result.image, expected.image)
    assert read_metadata(tmp_path / name)["message"] == expected.message
    assert read_metadata(tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@both_formats
def test_rgba_keeps_its_alpha(tmp_path, name):
    image = np.dstack([*(counts(seed=seed) for seed in range(3)), np.full((48, 56), 255)])
    result = smre.restore_to_file(image, output=tmp_path / name, **OPTIONS)
    np.testing.assert_array_equal(result.image, smre.restore(image, **OPTIONS).image)


@both_formats
def test_calibration_goes_from_file_to_file(tmp_path, name):
    image = np.stack([counts(), counts(seed=1)])
    metadata = {"axes": "CYX", "PhysicalSizeX": 0.02, "PhysicalSizeY": 0.025}
    metadata["Channel"] = {"Name": ["actin", "tubulin"]}
    tifffile.imwrite(tmp_path / "in.ome.tif", image, metadata=metadata)
    options = OPTIONS | {"psf": smre.StedPSF(60)}
    smre.restore_to_file(tmp_path / "in.ome.tif", output=tmp_path / name, **options)
    (saved,) = read_images(tmp_path / name)
    assert (saved.axes, saved.channel_names) == ("CYX", ("actin", "tubulin"))
    assert saved.pixel_size == {"Y": 25, "X": 20}
    expected = smre.restore(image, axes="CYX", pixel_size=(25, 20), **options)
    np.testing.assert_array_equal(saved.data, expected.image)


def test_lower_resolutions_are_means(tmp_path, monkeypatch):
    monkeypatch.setattr(pyramid, "_SMALLEST_LEVEL", 16)
    smre.restore_to_file(counts((49, 56)), output=tmp_path / "a.zarr", pixel_size=20, **OPTIONS)
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    *_, last = group.attrs.get("ome", group.attrs)["multiscales"][0]["datasets"]
    assert [t[t["type"]] for t in last["coordinateTransformations"]] == [[80, 80], [30, 30]]
    expected = group["0"][:48].reshape(12, 4, 14, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(group[last["path"]][:], expected, rtol=1e-5)


@both_formats
def test_a_full_disk_leaves_nothing_finished_and_a_rerun_does_the_rest(
    tmp_path, name, monkeypatch, solves
):
    image, write, room = counts((96, 96)), TileStore.write, iter(range(4))

    def write_until_full(*arguments):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(TileStore, "write", write_until_full)
        smre.restore_to_file(image, output=tmp_path / name, **OPTIONS)
    assert not (tmp_path / name).exists()
    solves.clear()
    result = smre.restore_to_file(image, output=tmp_path / name, **OPTIONS)
    assert len(solves) == 9 - 4
    expected = smre.restore(image, **OPTIONS)
    np.testing.assert_array_equal(result.image, expected.image)
    assert result.message == expected.message
    assert result.history.tobytes() == expected.history.tobytes()


def test_a_killed_process_is_resumed(tmp_path, solves):
    np.save(tmp_path / "in.npy", counts())
    script = (
        "import os, numpy, napari_smre as smre, napari_smre.io.stores as stores\n"
        "stores.write_levels = lambda *_: os._exit(9)\n"
        "smre.restore_to_file(numpy.load('in.npy'), smre.StedPSF(3, unit='px'), 'a.zarr', tile=32)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 9
    assert not (tmp_path / "a.zarr").exists()
    smre.restore_to_file(counts(), smre.StedPSF(3, unit="px"), tmp_path / "a.zarr", tile=32)
    assert read_metadata(tmp_path / "a.zarr") and not solves


@pytest.mark.parametrize("earlier", [{"image": counts(seed=1)}, {"image": counts(), "fit": 2.0}])
def test_tiles_of_other_data_or_settings_are_not_used(tmp_path, earlier):
    stop_before_the_end(path=tmp_path / "a.zarr", **earlier)
    result = smre.restore_to_file(counts(), output=tmp_path / "a.zarr", **OPTIONS)
    np.testing.assert_array_equal(result.image, smre.restore(counts(), **OPTIONS).image)
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]


def test_damaged_tiles_are_done_again(tmp_path, solves):
    stop_before_the_end(counts(), tmp_path / "a.zarr")
    (folder,) = (tmp_path / "a.zarr.partial").iterdir()
    next(folder.glob("image/0/**/0/0")).unlink()
    next(folder.glob("image/0/**/0/1")).write_bytes(b"torn")
    (folder / "records/2.json").write_text('{"seal": "')
    solves.clear()
    result = smre.restore_to_file(counts(), output=tmp_path / "a.zarr", **OPTIONS)
    assert len(solves) == 3
    np.testing.assert_array_equal(result.image, smre.restore(counts(), **OPTIONS).image)


@both_formats
def test_an_output_is_replaced_only_when_asked_and_complete(tmp_path, name):
    path = tmp_path / name
    first = np.asarray(smre.restore_to_file(counts(), output=path, **OPTIONS).image)
    with pytest.raises(ValueError, match="already exists"):
        smre.restore_to_file(counts(seed=1), output=path, **OPTIONS)
    run = restore_to_store(ImageFile(counts(seed=1)), path, Settings(**OPTIONS), overwrite=True)
    next(progress for progress in run if progress.stage.startswith("Writing"))
    run.close()
    np.testing.assert_array_equal(read_images(path)[0].data, first)
    smre.restore_to_file(counts(seed=1), output=path, overwrite=True, **OPTIONS)
    expected = smre.restore(counts(seed=1), **OPTIONS).image
    np.testing.assert_array_equal(read_images(path)[0].data, expected)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("out.png", "ome.zarr"), ("missing/out.zarr", "no folder"), ("mine.zarr", "holds no result")],
)
def test_bad_outputs_are_refused_at_once(tmp_path, name, cause):
    (tmp_path / "mine.zarr").mkdir()
    with pytest.raises(ValueError, match=cause):
        restore_to_store(ImageFile(counts()), tmp_path / name, Settings(), overwrite=True)


@both_formats
def test_intervals_are_written_by_tiles_resumed_and_protected(tmp_path, solves, name):
    image, options = counts((30, 40)), OPTIONS | {"intervals": True}
    run = restore_to_store(ImageFile(image), tmp_path / name, Settings(**options))
    next(progress for progress in run if "_high" in progress.stage)
    run.close()
    assert [path.name for path in tmp_path.iterdir()] == [f"{name}.partial"]
    result = smre.restore_to_file(image, output=tmp_path / name, **options)
    assert len(solves) == 2
    expected = smre.restore(image, **options)
    assert result.uncertainty == pytest.approx(expected.uncertainty)
    for end in ("low", "high"):
        (saved,) = read_images(tmp_path / name.replace("out", f"out_{end}"))
        for pixels in (saved.data, getattr(result, end)):
            np.testing.assert_allclose(pixels, getattr(expected, end), rtol=1e-4, atol=1e-4)
    with pytest.raises(ValueError, match=r"out_low.* never replaced"):
        smre.restore_to_file(result.low, output=tmp_path / name, overwrite=True, **options)

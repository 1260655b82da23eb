"""What the napari reader makes of files, stacks of files and folders. No window is needed."""

import numpy as np
import ptufile
import pytest
import tifffile
from napari.components import ViewerModel

from napari_smre.gui import reader
from napari_smre.gui.source.calibration import calibrate, calibration_of

PLANES = np.random.default_rng(0).poisson(9, (3, 6, 7)).astype("u2")


def write(path, data, axes="YX", nm=20):
    sizes = {f"PhysicalSize{axis}": nm / 1000 for axis in "ZYX" if axis in axes}
    tifffile.imwrite(
        path, data, ome=True, photometric="minisblack", metadata={"axes": axes} | sizes
    )
    return str(path)


def opened(path):
    viewer = ViewerModel()
    for data, arguments, _ in reader.get_reader(path)(path):
        viewer.add_image(data, **arguments)
    return viewer.layers


@pytest.mark.parametrize("limit", [10**9, 0])
def test_files_stack_with_their_pixel_size_along_an_unknown_axis(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(reader, "LAZY_BYTES", limit)
    paths = [write(tmp_path / f"z{n}.tif", PLANES[i]) for i, n in enumerate((1, 2, 10))]
    (tmp_path / "notes.txt").touch()
    for given in (paths, str(tmp_path)):
        (layer,) = opened(given)
        np.testing.assert_array_equal(layer.data, PLANES)
        assert (calibration_of(layer).axes, calibration_of(layer).sizes) == (None, (None, 20, 20))
        assert "smre_states_time" not in layer.metadata


def test_files_that_differ_do_not_stack_but_their_folder_opens(tmp_path):
    paths = [write(tmp_path / "a.tif", PLANES[0]), write(tmp_path / "b.tif", PLANES[1, :5])]
    with pytest.raises(ValueError, match=r"a\.tif holds 6 × 7 YX, but b\.tif 5 × 7 YX"):
        opened(paths)
    (tmp_path / "c.tif").touch()
    assert [layer.name for layer in opened(str(tmp_path))] == ["a", "b"]


def test_a_stack_of_different_pixel_sizes_has_none(tmp_path):
    (layer,) = opened([write(tmp_path / f"{nm}.tif", PLANES[0], nm=nm) for nm in (20, 30)])
    assert not any(calibration_of(layer).sizes)


def test_a_folder_without_images_is_left_to_other_readers(tmp_path):
    (tmp_path / "a.png").touch()
    assert reader.get_reader(str(tmp_path)) is None


def test_space_comes_last(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", PLANES.T, metadata={"axes": "YXH"}, photometric="minisblack"
    )
    (layer,) = opened(str(tmp_path / "a.tif"))
    assert layer.axis_labels == ("H", "Y", "X")
    np.testing.assert_array_equal(layer.data, PLANES.swapaxes(1, 2))


def test_a_movie_beside_a_volume_keeps_the_units(tmp_path):
    write(tmp_path / "movie.tif", PLANES, "TYX")
    write(tmp_path / "volume.tif", PLANES, "ZYX")
    layers = opened(str(tmp_path))
    assert str(layers.extent.units[-1]) == "nanometer"
    assert [calibration_of(layer).axes for layer in layers] == ["TZYX", "ZYX"]
    assert [layer.metadata.get("smre_states_time") for layer in layers] == [True, None]


def test_a_pixel_size_that_is_typed_in_reaches_the_lifetime_bins(tmp_path):
    photons = PLANES.reshape(1, 6, 7, 1, 3)
    ptufile.imwrite(tmp_path / "a.ptu", photons, 2.5e-8, 1e-9, 1e-5, pixel_resolution=99)
    viewer = ViewerModel()
    for data, arguments, _ in reader.read_layers(tmp_path / "a.ptu"):
        layer = viewer.add_image(data, **arguments)
    calibrate(viewer, layer, [30, 30])
    assert [calibration_of(x).sizes for x in viewer.layers] == [(None, 30, 30), (30, 30)]


def test_lifetime_bins_do_not_share_the_slider_of_the_frames(tmp_path):
    photons = np.ones((3, 6, 7, 2, 20), "u2")
    ptufile.imwrite(tmp_path / "a.ptu", photons, 2.5e-8, 1e-9, 1e-5, has_frames=True)
    layers = opened(str(tmp_path / "a.ptu"))
    assert layers.extent.world[:, :2].T.tolist() == [[0, 19], [0, 2]]
    assert calibration_of(layers[0]).axes == "HTYX"
    np.testing.assert_array_equal(layers[0].data, np.full((20, 1, 6, 7), 3))

"""Zeiss files, written by Zeiss's own library."""

import pickle
import struct
import sys

import numpy as np
import pytest
from pylibCZIrw import czi

from napari_smre.io.reading import read_calibration, read_images

BOTH = pytest.mark.parametrize("read", [read_images, read_calibration])


def write_czi(path, planes, compression=None):
    """`planes` has the axes scene, T, C, Z, Y and X."""
    with czi.create_czi(str(path), compression_options=compression) as file:
        for scene, t, c, z in np.ndindex(planes.shape[:4]):
            plane = {"T": t, "C": c, "Z": z}
            file.write(planes[scene, t, c, z, ..., None], (100 * scene, -7), plane, scene=scene)
        file.write_metadata("", {0: "<b>red", 1: "green"}, 2e-8, 2.5e-8, 1e-7)


@BOTH
@pytest.mark.parametrize("compression", [None, "zstd1:"])
def test_zeiss_scenes_channels_and_calibration(tmp_path, read, compression):
    planes = np.random.default_rng(0).poisson(9, (2, 1, 2, 3, 12, 10)).astype("u2")
    write_czi(tmp_path / "a.czi", planes, compression)
    for image, expected in zip(read(tmp_path / "a.czi"), planes[:, 0], strict=True):
        assert (image.axes, image.pixel_size) == ("CZYX", {"X": 20, "Y": 25, "Z": 100})
        assert image.channel_names == ("<b>red", "green")
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), expected)
        np.testing.assert_array_equal(image.data[1, 1:, 2:9:3, 4], expected[1, 1:, 2:9:3, 4])


def test_without_its_reader_a_zeiss_file_names_the_command(tmp_path, monkeypatch):
    write_czi(tmp_path / "a.czi", np.ones((1, 1, 2, 1, 4, 4), "u2"))
    monkeypatch.setitem(sys.modules, "pylibCZIrw.czi", None)
    with pytest.raises(ValueError, match=r'pip install "napari-smre\[czi\]"'):
        read_images(tmp_path / "a.czi")


def write_tiles(path, *tiles):
    """Each is pixels, a place, a plane and a scene."""
    with czi.create_czi(str(path)) as file:
        for pixels, place, plane, scene in tiles:
            file.write(np.atleast_3d(pixels), place, plane, scene=scene)
        file.write_metadata("", {0: "a", 1: "b", 2: "c"}, 2e-8, 2e-8, 1e-7)
    return path


@BOTH
def test_channels_of_different_types_keep_their_values(tmp_path, read):
    planes = [np.full((6, 7), v, kind) for v, kind in ((200, "u1"), (0.5, "f4"), (60000, "u2"))]
    path = write_tiles(
        tmp_path / "a.czi", *((p, (0, 0), {"C": c}, 0) for c, p in enumerate(planes))
    )
    np.testing.assert_array_equal(read(path)[0].data, planes)


@BOTH
def test_each_scene_has_its_own_planes_and_channels(tmp_path, read):
    where = [(1, 0, z) for z in (3, 4, 5)] + [(2, c, 4) for c in (1, 2)]
    tiles = [(np.full((6, 7), 10 * c + z, "u2"), (0, 0), {"C": c, "Z": z}, s) for s, c, z in where]
    volume, plane = read(write_tiles(tmp_path / "a.czi", *tiles))
    assert (volume.axes, plane.axes, plane.channel_names) == ("ZYX", "CYX", ("b", "c"))
    np.testing.assert_array_equal(volume.data[:, 0, 0], [3, 4, 5])
    np.testing.assert_array_equal(plane.data[:, 0, 0], [14, 24])
    assert not volume.notes


@BOTH
def test_what_was_not_acquired_is_missing_and_not_dark(tmp_path, read):
    places = [((0, 0), 0), ((4, 2), 0), ((0, 0), 2)]
    tiles = [(np.full((4, 5), 9, "u2"), place, {"T": t}, 0) for place, t in places]
    (image,) = read(write_tiles(tmp_path / "a.czi", *tiles))
    expected = np.full((3, 6, 9), np.nan)
    expected[::2, :4, :5] = expected[0, 2:, 4:] = 9
    np.testing.assert_array_equal(image.data, expected)
    np.testing.assert_array_equal(image.data[0, 1::2, 3], expected[0, 1::2, 3])
    assert "missing data" in image.notes[0]


def test_a_full_mosaic_keeps_its_type_beside_a_colour_channel(tmp_path):
    tiles = [(np.full((4, 5), 9, "u2"), (x, 0), {"C": 0}, 0) for x in (0, 4)]
    blue = np.zeros((4, 5, 3), "u1") + np.uint8([7, 0, 0])
    grey, colour = read_images(write_tiles(tmp_path / "a.czi", *tiles, (blue, (0, 0), {"C": 1}, 0)))
    assert (grey.data.shape, grey.data.dtype, grey.notes) == ((4, 9), "u2", ())
    assert (colour.channel_names[2], colour.data[0, 0].tolist()) == ("Blue", [0, 0, 7])


def test_a_header_that_claims_too_many_pixels_is_refused(tmp_path):
    write_czi(path := tmp_path / "a.czi", np.ones((1, 1, 2, 1, 13, 11), "u2"))
    content = path.read_bytes()
    for axis, start, side in ((b"X", 0, 11), (b"Y", -7, 13)):
        entry = struct.pack("<4sii", axis, start, side)
        content = content.replace(entry, entry[:8] + struct.pack("<i", 200_000))
    path.write_bytes(content)
    with pytest.raises(ValueError, match="it claims"):
        read_images(path)


@pytest.mark.parametrize("share", [0.002, 0.02, 0.5, 0.99])
def test_a_file_cut_short_is_refused(tmp_path, share):
    write_czi(path := tmp_path / "a.czi", np.ones((1, 1, 2, 1, 90, 90), "u2"))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        read_calibration(path)

import pickle

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr

from napari_smre.io.formats import tiff
from napari_smre.io.reading import read_calibration, read_images, read_psf
from napari_smre.io.zarr_arrays import HAS_FORMAT_3

STACK = np.random.default_rng(0).poisson(20, (5, 40, 48)).astype("uint16")
LAYOUTS = {
    "plain": {},
    "bare": {"metadata": None},
    "big-endian": {"byteorder": ">"},
    "bigtiff": {"bigtiff": True},
    "lzw": {"compression": "lzw", "rowsperstrip": 8},
    "bare-zlib": {"compression": "zlib", "metadata": None},
    "tiled": {"compression": "zlib", "tile": (16, 16)},
    "imagej": {"imagej": True, "metadata": {"axes": "TYX"}},
    "imagej-one-header": {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}},
    "ome": {"ome": True, "metadata": {"axes": "ZYX"}},
    "ome-zlib": {"ome": True, "compression": "zlib", "metadata": {"axes": "ZYX"}},
}


@pytest.fixture
def written(tmp_path):
    def write(data, **options):
        tifffile.imwrite(tmp_path / "cell.tif", data, **options)
        return tmp_path / "cell.tif"

    return write


@pytest.mark.parametrize("layout", LAYOUTS)
def test_large_tiffs_are_lazy_and_survive_pickling(written, layout, monkeypatch):
    path = written(STACK, **LAYOUTS[layout])
    (small,) = read_images(path)
    assert isinstance(small.data, np.ndarray)
    assert small.name == "cell"
    np.testing.assert_array_equal(small.data, STACK)
    monkeypatch.setattr(tiff, "LAZY_BYTES", 100)
    monkeypatch.chdir(path.parent)
    (large,) = read_images(path.name)
    monkeypatch.chdir(path.parent.parent)
    assert isinstance(large.data, da.Array)
    sent = pickle.loads(pickle.dumps(large.data))
    np.testing.assert_array_equal(sent, STACK)
    np.testing.assert_array_equal(sent[3, 7:30, 20:], STACK[3, 7:30, 20:])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_file_cut_anywhere_is_refused_or_read_in_full(written, layout):
    path = written(STACK, **LAYOUTS[layout])
    whole, axes = path.read_bytes(), read_images(path)[0].axes
    refused = 0
    for length in [5, 8, 100, *range(300, len(whole), 397), len(whole) - 20]:
        path.write_bytes(whole[:length])
        try:
            (image,) = read_calibration(path)
        except ValueError as error:
            assert "truncated" in str(error)
            refused += 1
        else:
            np.testing.assert_array_equal(image.data, STACK)
            assert image.axes == axes
    assert refused > 10


@pytest.mark.parametrize("unit", ["um", "micron", "microns", "\\u00B5m"])
def test_imagej_calibration(written, unit):
    metadata = {"axes": "ZCYX", "unit": unit, "spacing": 0.125, "Labels": ["a", "b"] * 5}
    data = np.stack([STACK, STACK], 1)
    (image,) = read_images(written(data, imagej=True, resolution=(50, 40), metadata=metadata))
    assert (image.axes, image.channel_names) == ("ZCYX", ("a", "b"))
    assert image.pixel_size == {"Z": 125, "Y": 25, "X": 20}


def test_ome_calibration_for_each_series(tmp_path):
    sizes = {"PhysicalSizeX": 0.02, "PhysicalSizeY": 30, "PhysicalSizeYUnit": "nm"}
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as file:
        names = {"Name": "cell", "Channel": {"Name": ["STAR RED", "Ålexa"]}}
        file.write(STACK[:2], metadata={"axes": "CYX", **sizes, **names})
        file.write(STACK[0], metadata={"Name": "cell", "PhysicalSizeX": 0.05})
    first, second = read_images(tmp_path / "two.ome.tif")
    assert (first.name, second.name) == ("cell (1)", "cell (2)")
    assert (first.axes, first.channel_names) == ("CYX", ("STAR RED", "Ålexa"))
    assert (first.pixel_size, second.pixel_size) == ({"Y": 30, "X": 20}, {"X": 50})


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {}),
        ({"resolution": (72, 72), "resolutionunit": "INCH"}, {}),
        ({"resolution": (118.11, 118.11), "resolutionunit": "CENTIMETER"}, {}),
        ({"resolution": (72, 72), "imagej": True, "metadata": {"unit": "inch"}}, {}),
        ({"resolution": (1, 1), "imagej": True, "metadata": {"unit": "pixel"}}, {}),
        ({"ome": True, "metadata": {"PhysicalSizeX": 352.78, "PhysicalSizeY": 352.78}}, {}),
        ({"resolution": (5e5, 5e5), "resolutionunit": "CENTIMETER"}, {"Y": 20, "X": 20}),
    ],
)
def test_printing_resolutions_are_not_pixel_sizes(written, options, expected):
    assert read_images(written(STACK[0], **options))[0].pixel_size == expected


@pytest.mark.parametrize(
    ("options", "axes"),
    [
        ({}, ""),
        ({"metadata": None}, ""),
        ({"description": "ImageJ=1.53t\nimages=5\nslices=5\n", "metadata": None}, ""),
        ({"metadata": {"axes": "HYX"}}, "HYX"),
        ({"ome": True, "metadata": {"axes": "EYX"}}, "EYX"),
    ],
)
def test_only_a_stated_z_is_z(written, options, axes):
    assert read_images(written(STACK, **options))[0].axes == axes


def test_rgb_is_grey_or_channels(written):
    opaque = np.full_like(STACK[0], 65535)
    (grey,) = read_images(written(np.stack([STACK[0]] * 3 + [opaque], -1), photometric="rgb"))
    assert grey.axes == "YX"
    np.testing.assert_array_equal(grey.data, STACK[0])
    (colour,) = read_images(written(np.moveaxis(STACK[:3], 0, -1), photometric="rgb"))
    assert (colour.axes, colour.channel_names) == ("YXC", ("Red", "Green", "Blue"))


@pytest.mark.skipif(not HAS_FORMAT_3, reason="test_ome.py has a store for zarr 2")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_ome_zarr(tmp_path, zarr_format):
    group = zarr.open_group(tmp_path / "a.ome.zarr", mode="w", zarr_format=zarr_format)
    group.create_array("s0", data=STACK[:2], chunks=(1, 16, 16))
    space = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    scale = [{"type": "scale", "scale": [1, 0.03, 0.02]}]
    pyramid = {
        "axes": [{"name": "dye", "type": "channel"}, *space],
        "datasets": [{"path": "s0", "coordinateTransformations": scale}],
    }
    ome = {"multiscales": [pyramid], "omero": {"channels": [{"label": "a"}, {"label": "b"}]}}
    group.attrs.update({"ome": ome} if zarr_format == 3 else ome)
    (image,) = read_images(tmp_path / "a.ome.zarr")
    assert (image.name, image.axes, image.channel_names) == ("a", "CYX", ("a", "b"))
    assert image.pixel_size == {"Y": 30, "X": 20}
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), STACK[:2])


@pytest.mark.parametrize("read", [read_images, read_calibration])
def test_the_fingerprint_follows_the_pixels(written, read):
    path = written(STACK)
    before = read(path)[0].fingerprint
    assert read(path)[0].fingerprint == before
    assert read(written(STACK[:2]))[0].fingerprint != before


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no file"),
        (b"", "is empty"),
        (b"\x89PNG\r\n\x1a\n" + bytes(50), "is not a TIFF"),
        (b"OMAS_BF\n\xff\xff\x01", "truncated"),
        (b"\x70\0\0\0\x10", "truncated"),
    ],
)
def test_bad_files_name_their_cause(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "bad.tif").write_bytes(content)
    with pytest.raises(ValueError, match=f"bad.tif.*{cause}|{cause}.*bad.tif"):
        read_images(tmp_path / "bad.tif")


def test_a_sound_file_is_not_called_damaged(written):
    path = written(STACK[0], compression="zlib")
    content = path.read_bytes()
    path.write_bytes(content[:-200] + bytes(200))
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_images(path)
    path.write_bytes(content)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.tags["Compression"].overwrite(32809)  # ThunderScan, which has no codec.
    for sound in (path, path / "inside.tif"):
        with pytest.raises(ValueError, match="could not be read"):
            read_images(sound)


def test_a_psf_file_keeps_its_pixel_size_and_must_be_space(written):
    calibration = {"imagej": True, "resolution": (100, 100)}
    psf = read_psf(written(STACK[0], **calibration, metadata={"unit": "um"}))
    assert psf.pixel_size == (10, 10)
    with pytest.raises(ValueError, match="file of its own"):
        read_psf(written(STACK, **calibration, metadata={"axes": "CYX"}))

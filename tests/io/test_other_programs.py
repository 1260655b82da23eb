"""Our files as Fiji reads and rewrites them, ImageJ's as we read them, and 16-bit results."""

import errno
import itertools
import json
import os
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import zarr

import napari_smre as smre
from napari_smre.cli.main import main
from napari_smre.gui.writer import write_image
from napari_smre.io import ome_tiff, pyramid
from napari_smre.io.reading import read_calibration, read_images
from napari_smre.io.result_file import read_metadata, read_record, save_result
from napari_smre.pipeline.settings import Settings

RNG = np.random.default_rng(11)
QUICK = {"objective": "quadratic", "fit": 1, "max_iter": 3}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_xml_survives_what_bio_formats_does_to_it(make_result):
    names = ["Ω µ 緑", "two\nlines &#181;"]
    result = make_result(np.ones((3, 2, 4, 5, 6)), notes=names)
    settings = Settings(axes="TCZYX", pixel_size=(500, 40, 40))
    save_result(
        "r.tif", result, settings, channel_names=names, channel_colours=["00FF00", "FF00FF"]
    )
    # Bio-Formats' XMLTools.sanitizeXML
    root = ElementTree.fromstring(tifffile.tiffcomment("r.tif").replace("&#", "& "))
    assert root.find(".//{*}Pixels").get("PhysicalSizeZUnit") == "µm"
    assert [(x.get("Name"), x.get("Color")) for x in root.iterfind(".//{*}Channel")] == [
        (names[0], "16711935"),
        ("two lines &#181;", "-16711681"),
    ]


@pytest.mark.parametrize("axes", ["TCZYX", "YZTXC"])
@pytest.mark.parametrize("order", ["".join(x) for x in itertools.permutations("TCZ")])
def test_a_result_that_was_exported_in_another_order(make_result, axes, order):
    image = RNG.random([{"Y": 5, "X": 6}.get(axis, 2) for axis in axes], "float32")
    save_result("r.tif", make_result(image), Settings(axes=axes))
    described = {"axes": order + "YX", "Description": json.dumps(read_metadata("r.tif"))}
    planes = image.transpose([axes.index(axis) for axis in described["axes"]])
    tifffile.imwrite("again.ome.tif", planes, metadata=described, photometric="minisblack")
    for read in (read_images, read_calibration):
        (again,) = read("again.ome.tif")
        assert again.axes == axes
        np.testing.assert_array_equal(again.data, image)


def test_axes_that_were_changed_since_overrule_the_record():
    record = json.dumps({"axes": "CZYX", "shape": [2, 3, 5, 6]})
    planes = RNG.random((3, 2, 5, 6), "float32")
    metadata = {"axes": "TZYX", "Description": record}
    tifffile.imwrite("a.ome.tif", planes, metadata=metadata, photometric="minisblack")
    (image,) = read_images("a.ome.tif")
    assert (image.axes, image.data.shape) == ("TZYX", planes.shape)


@pytest.mark.parametrize(
    ("lines", "axes", "step", "note"),
    [
        ("unit=micron spacing=0.025", "", None, "not taken"),
        ("unit=micron spacing=25 zunit=nm", "", None, "not taken"),
        ("unit=micron spacing=0.2", "ZYX", 200, ""),
        ("unit=micron", "", None, ""),
        ("unit=micron spacing=0.025 hyperstack=true", "ZYX", 25, "Set Scale"),
        ("unit=micron hyperstack=true", "ZYX", 1000, "default"),
        ("unit=nm hyperstack=true", "ZYX", None, ""),
        ("hyperstack=true", "ZYX", None, ""),
    ],
)
def test_imagejs_spacing(lines, axes, step, note):
    description = "\n".join(["ImageJ=1.54f", "images=6", "slices=6", *lines.split(), ""])
    tags = {"description": description, "metadata": None, "resolution": (40, 40)}
    tifffile.imwrite("a.tif", np.ones((6, 7, 8), "u2"), resolutionunit=1, **tags)
    (image,) = read_images("a.tif")
    assert (image.axes, image.pixel_size.get("Z")) == (axes, step)
    assert [note in each for each in image.notes] == [True] * bool(note)


@pytest.mark.parametrize(("unit", "position"), [({}, {}), ({"PositionXUnit": ["mm"]}, {"X": 2e6})])
def test_a_position_needs_its_unit(unit, position):
    metadata = {"axes": "YX", "Plane": {"PositionX": [2.0]} | unit}
    tifffile.imwrite("a.ome.tif", np.ones((5, 6), "u1"), metadata=metadata)
    assert read_images("a.ome.tif")[0].position == position


@pytest.mark.parametrize("dtype", ["u2", "i8", ">f4", "bool"])
@pytest.mark.parametrize("axes", ["ZX", "TZX", "ZY", "XY", "YXZ"])
def test_napari_writes_any_scan_with_its_calibration(axes, dtype):
    data = RNG.poisson(1, (3, 5, 6)[-len(axes) :]).astype(dtype)
    sizes = {axis: nm for axis, nm in {"Z": 150, "Y": 30, "X": 25}.items() if axis in axes}
    meta = {"axis_labels": axes, "scale": [sizes.get(axis, 1) for axis in axes]}
    meta["units"] = ["nm" if axis in sizes else "pixel" for axis in axes]
    (image,) = read_images(*write_image("a.tif", data, meta))
    assert (image.axes, image.pixel_size, read_record("a.tif")) == (axes, sizes, None)
    np.testing.assert_array_equal(image.data, data)


def test_napari_marks_our_maps_and_spares_a_file_that_the_layer_reads():
    write_image("a.tif", np.ones((5, 6), "f4"), {"metadata": {"smre_role": "evidence"}})
    assert read_record("a.tif")
    with pytest.raises(ValueError, match="never replaced"):
        write_image("a.tif", read_calibration("a.tif")[0].data[1:], {})


@pytest.mark.parametrize("mishap", ["end", "middle"])
@pytest.mark.parametrize("writer", ["result", "tiled", "layer", "colour"])
def test_bytes_that_are_lost_in_silence_cost_no_file(make_result, monkeypatch, writer, mishap):
    close = tifffile.TiffWriter.close

    def close_badly(file):
        path = file.filehandle.path
        close(file)
        with tifffile.TiffFile(path) as written:
            start = written.pages[0].dataoffsets[-1]
        with open(path, "r+b") as raw:  # noqa: PTH123
            raw.seek(start + 4)
            raw.truncate() if mishap == "end" else raw.write(bytes(8))

    image = 1 + RNG.random((20, 24, 3), "float32")
    tifffile.imwrite("a.tif", image[0])
    monkeypatch.setattr(tifffile.TiffWriter, "close", close_badly)
    if writer == "tiled":
        monkeypatch.setattr(ome_tiff, "_LARGEST_UNTILED", 100)
        monkeypatch.setattr(ome_tiff, "_TILE", 16)
    with pytest.raises(OSError, match="disk may be full") as raised:
        if writer in ("result", "tiled"):
            save_result("a.tif", make_result(image[..., 0]), Settings(), overwrite=True)
        else:
            write_image("a.tif", image, {"rgb": writer == "colour"})
    assert (raised.value.errno, os.listdir()) == (errno.EIO, ["a.tif"])  # noqa: PTH208
    np.testing.assert_array_equal(tifffile.imread("a.tif"), image[0])


@pytest.mark.parametrize(("low", "high"), [(0.5, 3), (-40, 9e6), (0, 0), (-2, -1)])
def test_16_bits_clip_nothing_and_record_their_scale(make_result, low, high):
    image = RNG.uniform(low, high, (2, 9, 7))
    save_result("r.tif", make_result(image), Settings(axes="CYX"), bits=16)
    stored, scale = tifffile.imread("r.tif"), read_metadata("r.tif")["integer_scale"]
    assert (stored.dtype, stored.max()) == (np.uint16, 65535 if high else 0)
    assert scale["offset"] == pytest.approx(min(image.min(), 0))
    step = (high - min(low, 0)) / 65535
    for intensities in (scale["offset"] + scale["scale"] * stored, read_images("r.tif")[0].data):
        np.testing.assert_allclose(intensities, image, rtol=0, atol=0.53 * step)


@pytest.mark.parametrize("name", ["r.tif", "r.zarr"])
def test_16_bits_from_restore_to_file(name, monkeypatch):
    monkeypatch.setattr(pyramid, "_SMALLEST_LEVEL", 32)
    counts, options = RNG.poisson(9, (30, 44)), QUICK | {"tile": 32}
    floats = np.asarray(smre.restore_to_file(counts, None, "f.tif", **options).image)
    result = smre.restore_to_file(counts, None, name, bits=16, **options)
    for image in (result.image, read_images(name)[0].data):
        np.testing.assert_allclose(image, floats, atol=floats.max() / 65535)
    if name == "r.zarr":
        fine, coarse = (zarr.open(f"r.zarr/{level}", mode="r")[:] for level in "01")
        assert fine.dtype == coarse.dtype == np.uint16
        assert coarse.mean() == pytest.approx(fine.mean(), abs=0.3)
    with pytest.raises(ValueError, match="bits must be"):
        smre.restore_to_file(counts, None, "eight.tif", bits=8)


def test_16_bits_from_the_command(capsys):
    tifffile.imwrite("a.tif", RNG.poisson(9, (20, 24)).astype("u2"))
    line = "run a.tif -o r.tif --psf none --objective quadratic --fit 1 --tol 0.1"
    assert [main(f"{line} --bits {bits}".split()) for bits in (16, 16, 32)] == [0, 0, 1]
    said = capsys.readouterr().err
    assert all(x in said for x in ("the stored integer", "Already done", "is not in 32 bits"))
    assert tifffile.imread("r.tif").dtype == np.uint16

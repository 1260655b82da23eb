"""Odd but valid OME files, and what independent readers make of ours."""

import json
import uuid
from pathlib import Path

import ngff_zarr
import numpy as np
import ome_types
import pytest
import tifffile
import zarr

import napari_smre as smre
from napari_smre.batch.paths import find_inputs
from napari_smre.io.atomic import atomic_path
from napari_smre.io.names import safe_stem
from napari_smre.io.reading import read_images
from napari_smre.io.zarr_arrays import HAS_FORMAT_3

PLANE = np.random.default_rng(0).poisson(8, (24, 20)).astype("u2")


def write_set(folder, count):
    """One file for each image, each with the XML of all. Image n has pixels of 10(n + 1) nm."""
    ids = [uuid.UUID(int=n + 1).urn for n in range(count)]
    images = "".join(
        f'<Image ID="Image:{n}"><Pixels ID="Pixels:{n}" DimensionOrder="XYZCT" Type="uint16" '
        f'SizeX="20" SizeY="24" SizeZ="1" SizeC="1" SizeT="1" PhysicalSizeX="0.0{n + 1}" '
        f'PhysicalSizeY="0.0{n + 1}"><Channel ID="Channel:{n}:0" SamplesPerPixel="1"/>'
        f'<TiffData PlaneCount="1"><UUID FileName="{n}.ome.tif">{ids[n]}</UUID></TiffData>'
        "</Pixels></Image>"
        for n in range(count)
    )
    for n in range(count):
        head = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{ids[n]}">'
        xml = f'<?xml version="1.0"?>{head}{images}</OME>'
        tifffile.imwrite(folder / f"{n}.ome.tif", PLANE + n, description=xml, metadata=None)


def test_a_multi_file_set_gives_each_image_once_with_its_own_pixel_size(tmp_path):
    write_set(tmp_path, 3)
    (only,), _ = find_inputs([tmp_path])
    assert [image.pixel_size["X"] for image in read_images(only)] == [10, 20, 30]


def test_a_file_of_a_set_that_was_copied_alone_keeps_its_pixel_size(tmp_path):
    write_set(tmp_path, 2)
    (tmp_path / "0.ome.tif").unlink()
    (image,) = read_images((tmp_path / "1.ome.tif").rename(tmp_path / "copy.ome.tif"))
    assert image.pixel_size == {"X": 20, "Y": 20}
    np.testing.assert_array_equal(image.data, PLANE + 1)


def test_a_missing_companion_is_named_and_nothing_called_damaged(tmp_path):
    write_set(tmp_path, 2)
    first = tmp_path / "0.ome.tif"
    xml = tifffile.tiffcomment(first)
    second = xml[xml.rindex("<TiffData") : xml.rindex("</Pixels>")].replace("Pl", 'FirstZ="1" Pl')
    one_image = xml[: xml.index("</Pixels>")].replace('SizeZ="1"', 'SizeZ="2"')
    tifffile.tiffcomment(first, f"{one_image}{second}</Pixels></Image></OME>")
    assert read_images(first)[0].axes == "ZYX"
    (tmp_path / "1.ome.tif").unlink()
    with pytest.raises(ValueError, match=r"tif has some of its planes in 1\.ome\.tif"):
        read_images(first)


@pytest.mark.parametrize("thumbnail_first", [False, True])
def test_a_thumbnail_is_no_image(tmp_path, thumbnail_first):
    pages = [(PLANE, 0), (PLANE[:7, :9].astype("u1"), 1)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for pixels, kind in pages[:: -1 if thumbnail_first else 1]:
            file.write(pixels, subfiletype=kind, metadata=None)
    assert [image.data.shape for image in read_images(tmp_path / "a.tif")] == [PLANE.shape]


def write_group(folder, attributes):
    folder.mkdir(exist_ok=True)
    (folder / ".zgroup").write_text('{"zarr_format": 2}')
    (folder / ".zattrs").write_text(json.dumps(attributes))


def write_field(folder, version):
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "yx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [20, 20]}]}
    write_group(folder, {"multiscales": [{"version": version, "axes": axes, "datasets": [level]}]})
    zarr.save_array(str(folder / "0"), PLANE, **({"zarr_format": 2} if HAS_FORMAT_3 else {}))


def test_a_plate_gives_its_fields_and_a_newer_version_says_so(tmp_path):
    plate = tmp_path / "plate.zarr"
    write_group(plate, {"plate": {"wells": [{"path": "A/1"}, {"path": "A/2"}]}})
    write_group(plate / "A", {})
    for well in ("1", "2"):
        write_group(plate / "A" / well, {"well": {"images": [{"path": "0"}]}})
        write_field(plate / "A" / well / "0", "0.4")
    assert [image.name for image in read_images(plate)] == ["A/1/0", "A/2/0"]
    write_field(tmp_path / "new.zarr", "0.7")
    with pytest.raises(ValueError, match=r"is OME-Zarr 0\.7"):
        read_images(tmp_path / "new.zarr")


@pytest.fixture
def movie(tmp_path):
    place = {"PositionX": [3.0] * 4, "PositionY": [-1.5] * 4}
    place |= {"PositionXUnit": ["µm"] * 4, "PositionYUnit": ["µm"] * 4}
    place |= {f"{name}Unit": ["µm"] * 4 for name in place}
    metadata = {"axes": "TCYX", "PhysicalSizeX": 0.02, "PhysicalSizeY": 0.02, "Plane": place}
    metadata |= {"TimeIncrement": 250, "TimeIncrementUnit": "ms", "Channel": {"Name": ["a", "b"]}}
    tifffile.imwrite(tmp_path / "in.ome.tif", np.tile(PLANE, (2, 2, 1, 1)), metadata=metadata)
    return tmp_path / "in.ome.tif"


def test_ome_types_reads_our_tiff(movie, tmp_path):
    smre.restore_to_file(movie, None, tmp_path / "out.ome.tif", max_iter=2)
    pixels = ome_types.from_tiff(tmp_path / "out.ome.tif").images[0].pixels
    assert [channel.name for channel in pixels.channels] == ["a", "b"]
    assert (pixels.physical_size_x, pixels.time_increment) == (0.02, 0.25)
    assert (pixels.planes[0].position_y, pixels.planes[0].position_x) == (-1.5, 3)


def test_ngff_zarr_reads_our_store(movie, tmp_path):
    result = smre.restore_to_file(movie, None, tmp_path / "out.zarr", max_iter=2)
    pyramid = ngff_zarr.from_ngff_zarr(str(tmp_path / "out.zarr"))
    channels, image = pyramid.metadata.omero.channels, pyramid.images[0]
    assert [channel.color for channel in channels] == ["00FF00", "FF00FF"]
    assert channels[0].window.end > 5
    assert (image.scale["t"], image.scale["x"], image.translation["x"]) == (0.25, 20, 3000)
    np.testing.assert_array_equal(image.data, result.image)
    (again,) = read_images(tmp_path / "out.zarr")
    assert again.channel_names == ("a", "b")
    assert (again.time_step, again.position) == (0.25, {"Y": -1500, "X": 3000})


def test_a_file_that_windows_holds_open_costs_no_result(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    (tmp_path / "a.txt").write_text("old")
    monkeypatch.setattr(Path, "replace", refuse)
    writing = atomic_path(tmp_path / "a.txt", overwrite=True)
    with pytest.raises(ValueError, match="open in another program"), writing as partial:
        partial.write_text("new")
    assert [(tmp_path / name).read_text() for name in ("a.txt", "a-2.txt")] == ["old", "new"]


def test_any_name_gives_a_stem_that_windows_takes():
    rng, pieces = np.random.default_rng(0), [*'<>:"/\\|?*. \t', "nul", "CON", "é", "緑" * 40, "a"]
    for _ in range(500):
        stem = safe_stem("".join(rng.choice(pieces, rng.integers(0, 5))))
        assert stem and not set(stem) & set('<>:"/\\|?*\t') and len(stem.encode()) < 200
        assert stem[-1] not in ". " and stem.split(".")[0].strip().lower() not in ("nul", "con")

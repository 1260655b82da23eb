"""Imspector and Leica files: small ones built here, and real ones where SMRE_DATA has them."""

import pickle
import struct

import numpy as np
import pytest

from napari_smre.io.reading import read_calibration, read_images

PIXELS = np.arange(3 * 4 * 5, dtype="<u2").reshape(3, 4, 5)


def obf_bytes(dimensions, copies=1):
    """Version 2 stacks of PIXELS. ``dimensions`` is (label, unit, length) from X upwards."""
    labels, units, lengths = zip(*dimensions, strict=True)
    content = struct.pack("<10sLQL", b"OMAS_BF\n\xff\xff", 1, 26, 0)
    si = b"".join(
        struct.pack("<18ld", unit == "m", 1, 0, 1, unit == "s", 1, *[0, 1] * 6, 1.0)
        for unit in ("", *units, *[""] * 12)
    )
    footer = struct.pack("<L", 128 + len(si)) + bytes(124) + si
    footer += b"".join(struct.pack("<L", len(label)) + label.encode() for label in labels)
    body = b"STED" + PIXELS.tobytes() + footer
    for left in reversed(range(copies)):
        head = struct.pack("<16sLL15L", b"OMAS_BF_STACK\n\xff\xff", 2, 3, 5, 4, 3, *[0] * 12)
        head += struct.pack("<30d", *lengths, *[0] * 27)
        following = len(content) + len(head) + 44 + len(body) if left else 0
        content += head + struct.pack("<5L3Q", 4, 0, 0, 4, 0, 0, PIXELS.nbytes, following) + body
    return content


def lif_bytes(outer_id):
    """One series of PIXELS whose slowest axis has this Leica dimension number."""
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{size}" Origin="0" '
        f'Length="{(size - 1) * 2e-8}" Unit="m" BytesInc="{stride}" BitInc="0"/>'
        for number, size, stride in [(1, 5, 2), (2, 4, 10), (outer_id, 3, 40)]
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        '<Element Name="cell"><Data><Image><ImageDescription><Channels>'
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="1" Unit="" '
        'NameOfMeasuredQuantity="" LUTName="Red" IsLUTInverted="0" BytesInc="0" BitInc="0"/>'
        f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
        '<Memory Size="120" MemoryBlockID="M"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, 120, 0x2A, 1) + "M".encode("utf-16-le")
    return header + block + PIXELS.tobytes()


@pytest.mark.parametrize(
    ("third", "axes", "z"),
    [
        (("ExpControl Z", "m", 3e-7), "ZYX", {"Z": 100}),
        (("ExpControl T", "s", 30), "TYX", {}),
        (("Time", "s", 25e-9), "HYX", {}),
        (("Wavelength", "m", 3e-7), "EYX", {}),
        (("Power", "", 3), "QYX", {}),
    ],
)
def test_imspector_axes_and_stacks_of_one_name(tmp_path, third, axes, z):
    plane = [("ExpControl X", "m", 1e-7), ("ExpControl Y", "m", 1e-7)]
    (tmp_path / "a.obf").write_bytes(obf_bytes([*plane, third], copies=2))
    first, second = read_images(tmp_path / "a.obf")
    assert (first.name, second.name) == ("STED (1)", "STED (2)")
    assert (second.axes, second.pixel_size) == (axes, {"X": 20, "Y": 25} | z)
    np.testing.assert_array_equal(second.data, PIXELS)


@pytest.mark.parametrize("read", [read_images, read_calibration])
@pytest.mark.parametrize(("outer", "axes", "z"), [(3, "ZYX", {"Z": 20}), (5, "EYX", {})])
def test_leica_axes(tmp_path, read, outer, axes, z):
    (tmp_path / "a.lif").write_bytes(lif_bytes(outer))
    (image,) = read(tmp_path / "a.lif")
    assert (image.axes, image.pixel_size) == (axes, {"X": 20, "Y": 20} | z)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), PIXELS)
    (tmp_path / "a.lif").write_bytes(lif_bytes(outer)[:-10])
    with pytest.raises(ValueError, match="truncated"):
        read(tmp_path / "a.lif")


@pytest.mark.parametrize(
    ("file", "axes", "shapes", "nm"),
    [
        ("sted/tubulin.tiff", ["YX"], [(224, 224)], []),
        ("sted/01_Block_1.tif", ["YX"], [(224, 224)], [20, 20]),
        ("beads/M01_20nm_crimson_beads.tif", ["YX"], [(125, 125)], [40, 40]),
        (
            "confocal-3d/DeconvolutionSampleVerticalGrid1AU-crop.tif",
            ["ZYX"],
            [(21, 150, 150)],
            [22, 22, 125],
        ),
        ("confocal-3d/psf.tif", [""], [(45, 45, 45)], []),
        ("imspector/data_analysis_example.msr", ["YX"] * 3, [(200, 200)] * 3, []),
        ("imspector/dummy_2channel.msr", ["YX"] * 2, [(750, 750)] * 2, [20, 20]),
        (
            "leica/xz-example.lif",
            ["TCZX", "YCZX", "CZX"],
            [(20, 2, 128, 128), (23, 2, 128, 128), (2, 512, 512)],
            [140.3, 140.3],
        ),
    ],
)
def test_real_files(data_dir, file, axes, shapes, nm):
    images = read_images(data_dir / file)
    assert [image.axes for image in images] == axes
    assert [image.data.shape for image in images] == shapes
    assert sorted(images[0].pixel_size.values()) == pytest.approx(nm, rel=0.002)
    for image, lazy in zip(images, read_calibration(data_dir / file), strict=True):
        np.testing.assert_array_equal(image.data, lazy.data)


def test_a_real_file_without_stacks_says_so(data_dir):
    with pytest.raises(ValueError, match="holds no images"):
        read_images(data_dir / "imspector/dummy_4channel.msr")


@pytest.mark.parametrize("file", ["imspector/data_analysis_example.msr", "leica/xz-example.lif"])
@pytest.mark.parametrize("share", [0.01, 0.4, 0.7])
def test_real_files_cut_short(data_dir, tmp_path, file, share):
    whole = (data_dir / file).read_bytes()
    (tmp_path / "cut").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="truncated"):
        read_images(tmp_path / "cut")

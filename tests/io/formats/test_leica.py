"""Leica's series, in small files built here."""

import pickle
import struct

import numpy as np
import pytest

from napari_smre.io.reading import read_calibration, read_images

BOTH = pytest.mark.parametrize("read", [read_images, read_calibration])
PIXELS = np.arange(3 * 2 * 4 * 5, dtype="<u2").reshape(3, 2, 4, 5)
PLANE = [(1, 5, 2), (2, 4, 10)]


def series(data, dimensions=PLANE, channels=((16, 0, 0),), hardware="", name="cell"):
    """A dimension is Leica's number, a length and a stride; a channel is bits, offset and tag."""
    sides = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{size}" Origin="0" BitInc="0" '
        f'Length="{(size - 1) * 2e-8}" Unit="{"s" if number == 4 else "m"}" BytesInc="{stride}"/>'
        for number, size, stride in dimensions
    )
    described = "".join(
        f'<ChannelDescription DataType="{int(bits == 32)}" ChannelTag="{tag}" Resolution="{bits}" '
        f'LUTName="Red" BytesInc="{offset}"/>'
        for bits, offset, tag in channels
    )
    image = (
        f"<Image><ImageDescription><Channels>{described}</Channels><Dimensions>{sides}"
        f"</Dimensions></ImageDescription><Attachment>{hardware}</Attachment></Image>"
    )
    return name, image, bytes(data)


def write_lif(path, *every):
    elements, blocks = "", b""
    for key, (name, image, data) in enumerate(every):
        memory = f'<Memory Size="{len(data)}" MemoryBlockID="{key}"/>'
        elements += f'<Element Name="{name}"><Data>{image}</Data>{memory}</Element>'
        blocks += struct.pack("<IIBQBIH", 0x70, 16, 0x2A, len(data), 0x2A, 1, ord(str(key))) + data
    project = f'<Element Name="project"><Children>{elements}</Children></Element>'
    xml = f'<LMSDataContainerHeader Version="2">{project}</LMSDataContainerHeader>'
    header = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml))
    path.write_bytes(header + xml.encode("utf-16-le") + blocks)
    return path


@BOTH
@pytest.mark.parametrize(("outer", "letter"), [(3, "Z"), (4, "T"), (5, "E"), (11, "Q")])
def test_axes(tmp_path, read, outer, letter):
    stack = series(PIXELS, [*PLANE, (outer, 3, 80)], [(16, 0, 0), (16, 40, 0)])
    (image,) = read(path := write_lif(tmp_path / "a.lif", stack))
    assert (image.axes, image.states_time) == (f"{letter}CYX", letter == "T")
    assert image.pixel_size == {axis: 20 for axis in "ZYX" if axis in image.axes}
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), PIXELS)
    np.testing.assert_array_equal(image.data[1, :, 1::2, 3], PIXELS[1, :, 1::2, 3])
    np.testing.assert_array_equal(image.data[1:, 1, 2], PIXELS[1:, 1, 2])
    whole = path.read_bytes()
    for length in (200, 201, -len(PIXELS.tobytes()) - 5, -10):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            read(path)


@BOTH
def test_every_series_is_read_or_named(tmp_path, read):
    first, second, halves = PIXELS[0, 0], PIXELS[0, 1], PIXELS[1, 0].astype("f4") / 2
    path = write_lif(
        tmp_path / "a.lif",
        series(first.tobytes()),
        series(b"", name="empty"),
        series(second.tobytes()),
        series(
            first.tobytes() + halves.tobytes(), channels=[(16, 0, 0), (32, 40, 0)], name="mixed"
        ),
        ("decays", '<SingleMoleculeDetection IsImage="true"/>', b"photons"),
        series(PIXELS.tobytes()[:100], [*PLANE, (4, 6, 40)], name="stopped"),
    )
    images = read(path)
    assert [image.name for image in images] == ["cell (1)", "cell (2)", "mixed", "stopped"]
    for image, expected in zip(images, (first, second, [first, halves], PIXELS[0]), strict=True):
        np.testing.assert_array_equal(image.data, expected)
    assert [note.split()[0] for note in images[-1].notes] == ["stopped", "empty", "decays"]


def test_a_file_with_only_an_empty_series_is_not_called_damaged(tmp_path):
    with pytest.raises(ValueError, match=r"a\.lif holds no pixels"):
        read_images(write_lif(tmp_path / "a.lif", series(b"")))


@BOTH
def test_colour_with_padded_rows(tmp_path, read):
    rows = np.arange(4 * 16, dtype="u1").reshape(4, 16)
    snap = series(rows, [(1, 5, 3), (2, 4, 16)], [(8, 0, 3), (8, 1, 2), (8, 2, 1)])
    (image,) = read(write_lif(tmp_path / "a.lif", snap))
    np.testing.assert_array_equal(image.data, rows[:, :15].reshape(4, 5, 3)[..., ::-1])


def setting(lines, sted=0, power=30, bands=()):
    sources = [("White", nm, 5) for nm in lines] + [("STED 2", sted, power)] * bool(sted)
    inside = "".join(
        f'<Aotf LightSourceName="{name}">'
        f'<LaserLineSetting LaserLine="{nm}" IntensityDev="{on}"/></Aotf>'
        for name, nm, on in sources
    )
    for n, edge in enumerate(bands):
        inside += (
            f'<MultiBand Channel="{n}" LeftWorld="{edge}"/><Detector Channel="{n}" IsActive="1"/>'
        )
    return (
        f'<ATLConfocalSettingDefinition NumericalAperture="1.3" IsSTEDActive="{int(sted > 0)}">'
        f'{inside}<STED_DepletionLine Wavelength="{sted}"/></ATLConfocalSettingDefinition>'
    )


def sequence(*settings):
    return (
        f"{settings[0]}<LDM_Block_Sequential_List>{''.join(settings)}</LDM_Block_Sequential_List>"
    )


@pytest.mark.parametrize(
    ("hardware", "expected"),
    [
        (setting([514, 670], 660), [(None, 660)] * 2),
        (setting([514, 670], 660, bands=[520, 680]), [(514, 660), (670, None)]),
        (setting([561, 633], 775, power=0), [(None, None)] * 2),
        (sequence(setting([594], 775), setting([405])), [(594, 775), (405, None)]),
        (sequence(setting([594], 775), setting([594], 775, power=0)), [(594, 775), (594, None)]),
        (sequence(*(setting([nm], 775) for nm in (561, 594, 640))), [(None, 775)] * 2),
    ],
    ids=range(6),
)
def test_each_channel_has_its_own_lasers_or_none(tmp_path, hardware, expected):
    two = series(PIXELS[0], channels=[(16, 0, 0), (16, 40, 0)], hardware=hardware)
    (image,) = read_images(write_lif(tmp_path / "a.lif", two))
    assert [(each.excitation, each.depletion) for each in image.optics] == expected
    assert image.optics[0].na == 1.3

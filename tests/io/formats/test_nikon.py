"""Nikon files, built here as nd2 reads them."""

import pickle
import struct
import zlib

import imagecodecs
import nd2
import numpy as np
import pytest

from napari_smre.io.reading import read_calibration, read_images

BOTH = pytest.mark.parametrize("read", [read_images, read_calibration])
FRAMES = np.random.default_rng(0).integers(1, 4000, (12, 2, 4, 5)).astype("<u2")
TIME, PLACES, DEPTH = 1, 2, 4


def variant(name, value):
    """Nikon's binary form of nested names and values."""
    label = bytes([len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(variant(*item) for item in value.items())
        head = struct.pack("<IQ", len(value), 1 + len(label) + 12 + len(body))
        return b"\x0b" + label + head + body + bytes(8 * len(value))
    if isinstance(value, str):
        return b"\x08" + label + f"{value}\0".encode("utf-16-le")
    kind, form = {bool: (1, "?"), int: (2, "<i"), float: (6, "<d")}[type(value)]
    return bytes([kind]) + label + struct.pack(form, value)


def experiment(loops):
    (kind, count), *inner = loops
    asked = {"dStart": 0.0, "dPeriod": 100.0, "dDuration": 0.0, "dZStep": 0.25}
    points = {"Points": {f"p{n}": {"dPosX": 7.0 + n} for n in range(count)}}
    following = {"ppNextLevelEx": {"i": experiment(inner)}} if inner else {}
    return {"eType": kind, "uLoopPars": {"uiCount": count} | asked | points} | following


def write_nd2(path, loops, stored=range(12), *, times="list", compression=2, **picture):
    """Frames follow each other after 250 ms, although 100 ms were asked for."""
    planes = {
        f"a{n}": {"sDescription": name, "pFluorescentProbe": {"m_sName": name}}
        for n, name in enumerate("ab")
    }
    picture = {
        **{"bCalibrated": True, "dCalibration": 0.04, "dObjectiveNA": 1.4, "dXPos": 7.0},
        **{"sPicturePlanes": {"uiCount": 2, "sPlaneNew": planes}, **picture},
    }
    attributes = {
        **{"uiWidth": 5, "uiHeight": 4, "uiComp": 2, "uiWidthBytes": 20, "uiBpcInMemory": 16},
        **{"uiBpcSignificant": 12, "uiSequenceCount": len(stored), "eCompression": compression},
    }
    chunks = {
        "ImageAttributesLV!": variant("SLxImageAttributes", attributes),
        "ImageMetadataSeqLV|0!": variant("SLxPictureMetadata", picture),
    }
    if loops:
        chunks["ImageMetadataLV!"] = variant("SLxExperiment", experiment(loops))
    if times == "list":
        chunks["CustomData|AcqTimesCache!"] = (250.0 * np.arange(max(stored) + 1)).tobytes()
    for n in stored:
        pixels = FRAMES[n].transpose(1, 2, 0).tobytes()
        stamp = struct.pack("<d", 250 * n * (times == "stamps"))
        chunks[f"ImageDataSeq|{n}!"] = stamp + (pixels if compression else zlib.compress(pixels))

    def chunk(name, data, room):
        return struct.pack(f"<IIQ{room}s", 0x0ABECEDA, room, len(data), name.encode()) + data

    content, table = chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, data in chunks.items():
        table += name.encode() + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data, 4072)
    table += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk("ND2 FILEMAP SIGNATURE NAME 0001!", table, 32))
    return path


@BOTH
@pytest.mark.parametrize("compression", [0, 2])
def test_a_whole_series(tmp_path, read, compression):
    loops = [(TIME, 3), (PLACES, 2), (DEPTH, 2)]
    (image,) = read(path := write_nd2(tmp_path / "a.nd2", loops, compression=compression))
    assert (image.axes, image.pixel_size) == ("TPZCYX", {"Z": 250, "Y": 40, "X": 40})
    assert (image.channel_names, image.optics[1].na, image.notes) == (("a", "b"), 1.4, ())
    assert (image.time_step, image.states_time, image.position["X"]) == (1, True, 7000)
    expected = FRAMES.reshape(3, 2, 2, 2, 4, 5)
    np.testing.assert_array_equal(nd2.imread(path), expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image.data)), expected)
    np.testing.assert_array_equal(image.data[1:, 1, :, 0, ::2], expected[1:, 1, :, 0, ::2])


@pytest.mark.parametrize(("times", "step"), [("stamps", 0.75), (None, None)])
def test_without_a_list_of_times(tmp_path, times, step):
    (image,) = read_images(write_nd2(tmp_path / "a.nd2", [(TIME, 4), (DEPTH, 3)], times=times))
    assert (image.data.shape[:2], image.time_step, image.position["X"]) == ((4, 3), step, 7000)
    assert bool(image.notes) == (step is None)


@BOTH
@pytest.mark.parametrize(
    ("stored", "sides"),
    [(range(9), (3, 3)), (range(7), (3, 3)), (range(2), (2,)), ([0, 1, 2, 3, 5], (2, 3))],
)
def test_a_run_that_was_stopped(tmp_path, read, stored, sides):
    (image,) = read(write_nd2(tmp_path / "a.nd2", [(TIME, 50), (DEPTH, 3)], stored))
    expected = np.full((np.prod(sides), 2, 4, 5), np.nan)
    expected[stored] = FRAMES[stored]
    np.testing.assert_array_equal(image.data, expected.reshape(*sides, 2, 4, 5))
    assert image.axes == "TZCYX"[2 - len(sides) :]
    assert f"stopped after {max(stored) + 1} of 150" in image.notes[0]


@pytest.mark.parametrize(("loops", "axes"), [([], "QCYX"), ([(TIME, 5)], "TCYX")])
def test_frames_beyond_the_plan_are_kept(tmp_path, loops, axes):
    (image,) = read_images(write_nd2(tmp_path / "a.nd2", loops))
    assert image.axes == axes
    np.testing.assert_array_equal(image.data, FRAMES)


@pytest.mark.parametrize(
    ("picture", "axes", "sizes", "step"),
    [
        ({"ePictureYAxis": 2, "dTimeAxisCalibration": 2.0}, "CTX", {"X": 40}, 0.002),
        ({"ePictureXAxis": 2, "dTimeAxisCalibration": -1.0}, "CYT", {"Y": 40}, None),
        ({"ePictureYAxis": 3, "dZAxisCalibration": 0.1}, "CZX", {"X": 40, "Z": 100}, None),
        ({"bCalibrated": False}, "CYX", {}, None),
    ],
)
def test_line_scans(tmp_path, picture, axes, sizes, step):
    (image,) = read_images(write_nd2(tmp_path / "a.nd2", [], [0], **picture))
    assert (image.axes, image.pixel_size, image.time_step) == (axes, sizes, step)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"loops": [(5, 12)]}, "could not be read"), ({"loops": [], "compression": 1}, "lossy")],
)
def test_only_a_file_cut_short_is_called_so(tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause) as raised:
        read_images(path := write_nd2(tmp_path / "a.nd2", **options))
    assert "damaged" not in str(raised.value)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        read_images(path)


def test_the_first_format_of_jpeg_2000_boxes(tmp_path):
    def xml(**values):
        return b"".join(map(element, values.items()))

    def element(item):
        name, value = item
        if isinstance(value, bytes):
            return b"<%b>%b</%b>" % (name.encode(), value, name.encode())
        kind = {bool: "bool", int: "lx_int32", float: "double", str: "CLxStringW"}[type(value)]
        return f'<{name} runtype="{kind}" value="{value}"/>'.encode()

    plane = xml(a0=xml(OpticalConfigName="a", Color=0, CompCount=1))
    picture = xml(
        Calibrated=True, Calibration=0.04, PicturePlanes=xml(Count=1, CompCount=1, Plane=plane)
    )
    loop = xml(Count=3, ZLow=0.0, ZHigh=1.0, ZHome=0.0, ZStep=0.5)
    boxes = [
        (b"jP  ", b"\r\n\x87\n"),
        (b"jp2h", struct.pack(">I4siihBB", 22, b"ihdr", 4, 5, 1, 15, 7)),
        (b"AIM1", xml(root=xml(Type=DEPTH, LoopPars=loop))),
    ]
    for frame in FRAMES[:3, 0]:
        boxes += [
            (b"LUNK", imagecodecs.jpeg2k_encode(frame)),
            (b"VCAL", b"<a/>"),
            (b"VIMD", xml(root=picture)),
        ]
    content, table = b"", struct.pack(">I", len(boxes))
    for kind, data in boxes:
        table += struct.pack("<4s4sQ", kind, kind, len(content))
        content += struct.pack(">I4s", 8 + len(data), kind) + data
    ending = b"LABORATORY IMAGING ND BOX MAP 00" + struct.pack("<Q", len(table) + 40)
    (tmp_path / "a.nd2").write_bytes(content + table + ending)
    (image,) = read_images(tmp_path / "a.nd2")
    assert (image.axes, image.pixel_size) == ("ZYX", {"Z": 500, "Y": 40, "X": 40})
    np.testing.assert_array_equal(image.data, FRAMES[:3, 0])

"""PicoQuant's photon streams: some written by ptufile, and some record by record."""

import pickle

import numpy as np
import ptufile
import pytest

from napari_smre.io.formats import ptu_scan
from napari_smre.io.reading import read_images
from napari_smre.io.stores import restore_to_file

IMSPECTOR = {
    "CreatorSW_Name": "Imspector",
    "ImgHdr_LineStart": 0,
    "ImgHdr_LineStop": 1,
    "ImgHdr_Frame": 2,
}
START, STOP, FRAME, DWELL = 1, 2, 4, 150


def write_ptu(path, frames=2):
    photons = np.random.default_rng(0).poisson(0.6, (frames, 24, 20, 2, 6)).astype("u2")
    ptufile.imwrite(path, photons, 2.5e-8, 1e-9, 1e-5, pixel_resolution=0.02, has_frames=True)
    return photons


def test_picoquant_opens_as_intensity_and_can_be_gated(tmp_path):
    photons = write_ptu(tmp_path / "a.ptu")
    (image,) = read_images(tmp_path / "a.ptu")
    assert (image.axes, image.pixel_size) == ("TCYX", {"X": 20, "Y": 20})
    np.testing.assert_array_equal(image.data, photons.sum(axis=-1).transpose(0, 3, 1, 2))
    bins = image.for_summing("H").data
    np.testing.assert_array_equal(bins[:, 2:5], photons.sum(axis=0).transpose(2, 3, 0, 1)[:, 2:5])
    gate = {"sum_axis": "H", "sum_range": (2, 5)}
    result = restore_to_file(tmp_path / "a.ptu", None, tmp_path / "a.ome.tif", **gate)
    assert float(result.image.sum()) == pytest.approx(photons[..., 2:5].sum(), rel=0.02)


def write_scan(path, frames, *, markers=(START, STOP, FRAME), dwell=DWELL, **tags):
    """A frame has counts by line, column and detector. One stray photon follows each line."""
    events, now = [], 500
    for lines in frames:
        events.append((now, 64 | markers[2], 0))
        for line in lines:
            now += 700
            events.append((now, 64 | markers[0], 0))
            for (x, detector), count in np.ndenumerate(line):
                events += [(now + x * dwell + dwell // 2, detector, 100 * x)] * count
            now += len(line) * dwell
            events += [(now, 64 | markers[1], 0), (now + 300, 0, 0)]
        now += 2000
    records, wraps = [], 0
    for time, channel, delay in (event for event in events if event[1] != 64):
        records += [127 << 25 | 1] * (time // 1024 - wraps) + [
            channel << 25 | delay << 10 | time % 1024
        ]
        wraps = time // 1024
    header = {
        **{"Measurement_Mode": 3, "Measurement_SubMode": 3, "ImgHdr_Dimensions": 3},
        **{"TTResultFormat_TTTRRecType": 0x01010304, "TTResultFormat_BitsPerRecord": 32},
        **{"MeasDesc_GlobalResolution": 1e-7, "MeasDesc_Resolution": 1e-12},
        **{"ImgHdr_LineStart": 1, "ImgHdr_LineStop": 2, "ImgHdr_Frame": 3},
        **{"ImgHdr_PixY": 6, "ImgHdr_PixX": 7, "ImgHdr_TimePerPixel": DWELL * 1e-4},
        **{"TTResult_NumberOfRecords": len(records), **tags, "Header_End": None},
    }
    content = b"PQTTTR\0\x001.0.00\0\0"
    for name, value in header.items():
        for index, item in enumerate(value) if isinstance(value, list) else [(-1, value)]:
            content += ptufile.ptufile.encode_tag(name, item, index)
    path.write_bytes(content + np.array(records, "<u4").tobytes())
    return path


def counts(*shape):
    return np.random.default_rng(3).poisson(0.8, shape)


@pytest.mark.parametrize("block", [2**20, 37])
@pytest.mark.parametrize("steps", [1, 3])
def test_imspector_frames_and_line_steps(tmp_path, monkeypatch, steps, block):
    monkeypatch.setattr(ptu_scan, "_BLOCK_RECORDS", block)
    truth = counts(4, 6, steps, 7, 2)
    path = write_scan(tmp_path / "a.ptu", truth.reshape(4, -1, 7, 2), **IMSPECTOR)
    (image,) = read_images(path)
    np.testing.assert_array_equal(image.data, truth.transpose(0, 2, 4, 1, 3).reshape(4, -1, 6, 7))
    assert image.channel_names[-1] == ("Step 3 detector 2" if steps > 1 else "Detector 2")
    assert image.time_step == pytest.approx((6 * steps * (700 + 7 * DWELL) + 2000) * 1e-7)
    assert any(note.startswith(f"{24 * steps} of the") for note in image.notes)
    # Column x has the delay 100 x ps, and bins of 1 ps are joined by 50.
    bins = pickle.loads(pickle.dumps(image.for_summing("H").data))
    np.testing.assert_array_equal(bins.sum(axis=1), image.data.sum(axis=0))
    np.testing.assert_array_equal(bins[1, 6, :, 3], image.data[:, 1, :, 3].sum(axis=0))


@pytest.mark.parametrize(
    ("labels", "axes"), [("XYT", "TYX"), ("XYZ", "ZYX"), ("XZY", "YZX"), ("XYZT", "QYX")]
)
def test_frames_are_times_only_if_imspector_says_so(tmp_path, labels, axes):
    tags = IMSPECTOR | {"UsrAIScanAx_Label": [*(f"ExpControl {a}" for a in labels), "None"]}
    (image,) = read_images(write_scan(tmp_path / "a.ptu", counts(4, 6, 7, 1), **tags))
    assert (image.axes, image.states_time, bool(image.time_step)) == (axes, *["T" in axes] * 2)
    gated = image.for_summing("H").data.sum(axis=-3)
    np.testing.assert_array_equal(gated, image.data.sum(axis=0) if "T" in axes else image.data)


@pytest.mark.parametrize(
    ("odd", "note"),
    [
        ({"ImgHdr_PixY": 9}, "has 6 lines"),
        ({"ImgHdr_PixY": 5}, "has 6 lines"),
        ({"dwell": 190}, "markers were used"),
        ({"ImgHdr_TimePerPixel": 0.0}, "flew back"),
        ({"TTResult_NumberOfRecords": 0}, "flew back"),
        ({"markers": (START, STOP, 0)}, "no frame markers"),
        ({"markers": (START, 0, FRAME)}, "flew back"),
        (
            {"markers": (8, 4, 1), "ImgHdr_LineStart": 4, "ImgHdr_LineStop": 3, "ImgHdr_Frame": 1},
            "flew",
        ),
    ],
)
def test_the_markers_outrank_the_header(tmp_path, odd, note):
    truth = counts(3, 6, 7, 1)
    (image,) = read_images(write_scan(tmp_path / "a.ptu", truth, **odd))
    np.testing.assert_array_equal(image.data, truth[..., 0])
    assert note in " ".join(image.notes)


def test_unfinished_frames_are_left_out_and_their_photons_counted(tmp_path):
    truth = counts(4, 6, 7, 1)
    (image,) = read_images(
        write_scan(tmp_path / "a.ptu", [truth[0, 4:], *truth[1:3], truth[3, :3]])
    )
    np.testing.assert_array_equal(image.data, truth[1:3, ..., 0])
    said, lost = " ".join(image.notes), truth[0, 4:].sum() + truth[3, :3].sum() + 17
    assert all(x in said for x in ("first frame has only 2", "last frame has only 3", f"{lost} of"))


def test_inputs_without_photons_are_no_channels(tmp_path):
    truth = counts(1, 6, 7, 6) * [0, 1, 0, 0, 0, 1]
    (image,) = read_images(write_scan(tmp_path / "a.ptu", truth))
    assert image.channel_names == ("Detector 2", "Detector 6")
    np.testing.assert_array_equal(image.data, [truth[0, ..., 1], truth[0, ..., 5]])
    np.testing.assert_array_equal(image.for_summing("H").data.sum(axis=1), image.data)


@pytest.mark.parametrize(("both_ways", "sine"), [(True, 0), (False, 95), (True, 80)])
def test_bidirectional_and_sinusoidal_scans_match_ptufile(tmp_path, both_ways, sine):
    tags = {"ImgHdr_BiDirect": both_ways, "ImgHdr_SinCorrection": sine, "ImgHdr_PixX": 21}
    path = write_scan(tmp_path / "a.ptu", counts(2, 6, 7, 1), ImgHdr_TimePerPixel=0.005, **tags)
    with ptufile.PtuFile(path) as file:
        expected = file.decode_image(dtime=-1).squeeze()
    np.testing.assert_array_equal(read_images(path)[0].data, expected)


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        ({"markers": (0, 0, 0)}, "no line markers"),
        ({"Measurement_SubMode": 1}, "no scanned image"),
        ({"ImgHdr_PixX": 200_000}, "it claims"),
    ],
)
def test_what_gives_no_image_is_refused(tmp_path, odd, cause):
    with pytest.raises(ValueError, match=cause):
        read_images(write_scan(tmp_path / "a.ptu", counts(2, 6, 7, 1), **odd))


def test_an_image_with_none_of_the_photons_is_refused(tmp_path):
    with pytest.raises(ValueError, match="has 12 photons, and none inside"):
        read_images(write_scan(tmp_path / "a.ptu", 0 * counts(2, 6, 7, 1)))


@pytest.mark.parametrize("length", [12, 70, 300, -40])
def test_a_file_cut_short_is_refused(tmp_path, length):
    write_ptu(path := tmp_path / "a.ptu")
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match="truncated"):
        read_images(path)

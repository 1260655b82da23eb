"""Real files, where SMRE_DATA has them."""

import liffile
import nd2
import numpy as np
import pytest
import tifffile

from napari_smre.io.reading import read_calibration, read_images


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
        ("nikon/FRC_GaAsP_AU04.nd2", ["YX"], [(512, 512)], [51.8, 51.8]),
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


def test_a_real_nikon_file_gives_its_optics(data_dir):
    (image,) = read_images(data_dir / "nikon/FRC_GaAsP_AU04.nd2")
    assert image.optics[0].known == {"na": 1.45, "excitation": 488, "emission": 525}


def test_a_real_file_without_stacks_says_so(data_dir):
    with pytest.raises(ValueError, match="holds no images"):
        read_images(data_dir / "imspector/dummy_4channel.msr")


@pytest.mark.parametrize(
    "file",
    ["imspector/data_analysis_example.msr", "leica/xz-example.lif", "nikon/FRC_GaAsP_AU04.nd2"],
)
@pytest.mark.parametrize("share", [0.01, 0.4, 0.7])
def test_real_files_cut_short(data_dir, tmp_path, file, share):
    whole = (data_dir / file).read_bytes()
    (tmp_path / "cut").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="truncated"):
        read_images(tmp_path / "cut")


def test_imspector_saves_one_scan_alike_as_msr_and_ptu(data_dir):
    _, stack, _ = read_images(data_dir / "imspector/10micros_1.msr")
    (stream,) = read_images(data_dir / "imspector/10micros_1.ptu")
    assert stack.pixel_size == {"Y": 20, "X": 20}
    # The stack has under half of the stream's photons, in the same pixels.
    assert np.minimum(stack.data, stream.data).sum() > 0.9 * stack.data.sum()


def test_line_steps_match_an_independent_decoding(data_dir):
    (image,) = read_images(data_dir / "rulers/ruler-a.ptu")
    dyes = np.stack([image.data[:, [0, 2]].sum(1), image.data[:, [5, 7]].sum(1)], 1)
    np.testing.assert_array_equal(dyes, tifffile.imread(data_dir / "rulers/ruler-a.tif"))


def test_a_real_nikon_series_has_its_measured_time_step(data_dir):
    (image,) = read_images(data_dir / "nikon/cluster.nd2")
    np.testing.assert_array_equal(image.data, nd2.imread(data_dir / "nikon/cluster.nd2"))
    assert (image.axes, image.time_step) == ("TZCYX", pytest.approx(10.65, abs=0.01))


def test_a_real_leica_file_matches_liffile(data_dir):
    images = read_images(data_dir / "leica/xz-example.lif")
    for n, image in enumerate(images):
        np.testing.assert_array_equal(
            image.data, liffile.imread(data_dir / "leica/xz-example.lif", n)
        )
    assert [each.excitation for each in images[0].optics] == [488, 552]
    assert images[0].time_step == 0.53

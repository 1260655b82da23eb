import csv
import json
from dataclasses import replace
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import pytest
import tifffile

import napari_smre as smre
from napari_smre.imaging.noise import Gaussian
from napari_smre.imaging.notes import Kind, Note
from napari_smre.imaging.psf import DepletionPSF, StedPSF
from napari_smre.io import ome_tiff
from napari_smre.io.atomic import OutputExistsError, atomic_path, unused_path
from napari_smre.io.methods import methods_paragraph
from napari_smre.io.reading import read_images
from napari_smre.io.result_file import read_metadata, result_metadata, save_history, save_result
from napari_smre.pipeline.result import Status
from napari_smre.pipeline.settings import Settings


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("axes", "shape"),
    [
        ("X", (7,)),
        ("YX", (1, 7)),
        ("YX", (7, 1)),
        ("XY", (4, 3)),
        ("ZX", (6, 7)),
        ("YXC", (6, 7, 3)),
        ("YCZX", (5, 2, 6, 7)),
        ("TZCYX", (2, 3, 4, 1, 3)),
        ("HTYX", (3, 2, 6, 4)),
    ],
)
def test_any_axes_come_back_as_they_were_saved(tmp_path, make_result, axes, shape, lazy):
    image = np.random.default_rng(0).random(shape)
    sizes = {axis: nm for axis, nm in {"Z": 125, "Y": 22.5, "X": 20}.items() if axis in axes}
    result = make_result(da.from_array(image, chunks=2) if lazy else image)
    save_result(tmp_path / "r.ome.tif", result, Settings(), axes=axes, pixel_size=sizes)
    (saved,) = read_images(tmp_path / "r.ome.tif")
    assert (saved.axes, saved.pixel_size, saved.data.dtype) == (axes, sizes, np.float32)
    np.testing.assert_array_equal(saved.data, image.astype("float32"))


def test_other_programs_see_a_calibrated_ome_tiff(tmp_path, make_result, monkeypatch):
    monkeypatch.setattr(ome_tiff, "_LARGEST_UNTILED", 100)
    monkeypatch.setattr(ome_tiff, "_TILE", 16)
    image = np.random.default_rng(0).random((3, 2, 20, 37), dtype="float32")
    settings = Settings(axes="ZCYX", pixel_size=(125, 25, 20))
    save_result(tmp_path / "r.ome.tif", make_result(image), settings)
    with tifffile.TiffFile(tmp_path / "r.ome.tif") as file:
        assert (file.series[0].kind, file.series[0].axes) == ("ome", "CZYX")
        assert file.pages[0].is_tiled
        np.testing.assert_array_equal(file.asarray(), image.swapaxes(0, 1))
        pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
    assert [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"] == ["0.125", "0.025", "0.02"]
    assert pixels.get("PhysicalSizeXUnit") == "µm"


def test_users_text_stays_text(tmp_path, make_result):
    names = ('<b>"µ" &amp; & </Channel>', "緑\x00")
    result = make_result(np.ones((2, 4, 5)), notes=names, error=np.nan)
    save_result(tmp_path / "r.tif", result, Settings(axes="CYX"), channel_names=names)
    assert read_images(tmp_path / "r.tif")[0].channel_names == (names[0], "緑\ufffd")
    record = read_metadata(tmp_path / "r.tif")
    assert (record["notes"], record["error"], record["status"]) == (list(names), None, "converged")
    assert record["noise"] == {"model": "poisson", "gain": 2, "offset": 100, "read_noise": 0}
    json.dumps(result_metadata(result, Settings()), allow_nan=False)


def test_history_is_a_plain_table(tmp_path, make_result):
    save_history(tmp_path / "h.csv", make_result(np.ones(3)).history)
    assert list(csv.reader((tmp_path / "h.csv").read_text().splitlines())) == [
        ["iteration", "step", "rate", "error", "violation"],
        ["1", "0.5", "", "", "1.0"],
        ["2", "0.25", "0.5", "0.008", "0.0"],
    ]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.ome.tif"
    path.write_text("old")
    with pytest.raises(OutputExistsError), atomic_path(path, overwrite=False) as partial:
        partial.write_text("new")
    with pytest.raises(KeyboardInterrupt), atomic_path(path, overwrite=True) as partial:
        partial.write_text("ne")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    assert unused_path(path).name == "a-2.ome.tif"


def test_a_file_that_appears_during_the_write_is_kept(tmp_path):
    with pytest.raises(OutputExistsError), atomic_path(tmp_path / "a", overwrite=False) as partial:
        partial.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


def test_the_methods_name_the_network_only_for_a_result_of_todays():
    data = np.random.default_rng(0).poisson(np.linspace(1, 30, 24), (24, 24))
    result = smre.restore(data, None)
    text = methods_paragraph(result, Settings())
    assert text.startswith("Images were denoised with") and "neural network" in text
    assert f"an estimated {result.uncertainty:.0%} from the specimen" in text
    stored = methods_paragraph(replace(result, method="", uncertainty=np.nan), Settings())
    assert "earlier default method" in stored and "network" not in stored
    assert "not its distance to the specimen" in stored


def test_the_methods_paragraph_is_true_to_the_run(make_result):
    settings = Settings(psf=(StedPSF(60), DepletionPSF("cw")), pixel_size=20, axes="CYX")
    text = methods_paragraph(make_result(np.ones(3)), settings)
    for fact in ("FWHM 60 nm", "CW STED", "weight 3.5", "q = 5.25", "95%", "an estimated 0.8%"):
        assert fact in text
    assert "Luke and Ron Shefi" in text
    assert "arXiv:1702.08770 (2017), doi:" in text
    assert "the worst one's" in text
    stopped = make_result(np.ones(3), status=Status.STOPPED, error=np.nan, fit=0, noise=Gaussian(2))
    text = methods_paragraph(stopped, Settings(objective="quadratic", fit=0, q=3))
    assert "stopped before convergence" in text
    assert not any(word in text for word in ("misfit", "confidence", "nan", "Poisson"))
    proved = methods_paragraph(
        make_result(np.ones(3), error_is_bound=True), Settings(objective="tv")
    )
    assert "at most 0.8%" in proved
    assert "windows" not in proved


def test_the_methods_cover_every_channel_of_every_image(make_result):
    blank, cut = Note(Kind.BLANK_SLICE), Note(Kind.CLIPPED)

    def image(gain, notes):
        first = make_result(np.empty(0), noise=smre.Poisson(gain), psf=StedPSF(60), notes=(cut,))
        second = make_result(np.empty(0), noise=Gaussian(4), psf=StedPSF(45), notes=(cut, *notes))
        return replace(first, channels=(first, second))

    settings = Settings(psf=(StedPSF(60), StedPSF(45)), pixel_size=(20, 20), axes="CYX")
    others = [(image(3, [blank]), settings)]
    text = methods_paragraph(image(2, []), settings, names=["red", "far"], others=others)
    assert "Poisson (gain 2 to 3, offset 0) for red and Gaussian (σ = 4) for far." in text
    assert "FWHM 60 nm for red and a STED model of FWHM 45 nm for far." in text
    assert text.count(cut) == 1 and f"For far: In 1 of 2 images: {blank}" in text
    assert "pixel size was 20 nm" in text

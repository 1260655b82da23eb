from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_smre as smre
from napari_smre.cli.flags import run_parser, settings_from
from napari_smre.imaging.psf import StedPSF
from napari_smre.io.formats import tiff
from napari_smre.io.reading import read_images
from napari_smre.io.result_file import read_metadata
from napari_smre.io.settings_file import load_settings, save_settings
from napari_smre.pipeline.settings import OPTIONS, Settings


def parsed(line):
    flags = run_parser().parse_intermixed_args(["a.tif", "-o", "b", *line.split()])
    return settings_from(flags)[0]


def test_the_command_gives_the_apis_result(write, command):
    counts = write("a.tif")
    code, said = command("a.tif -o new/b.ome.tif --fwhm 60")
    assert code == 0
    assert "1 converged" in said
    expected = smre.restore(counts, StedPSF(60), pixel_size=20, fit=1, tol=0.05)
    (saved,) = read_images("new/b.ome.tif")
    np.testing.assert_array_equal(saved.data, expected.image)
    assert saved.pixel_size == {"Y": 20, "X": 20}
    assert command("a.tif -o again.tif --settings new/b.ome.tif")[0] == 0
    np.testing.assert_array_equal(tifffile.imread("again.tif"), expected.image)


def test_every_setting_has_a_flag():
    help = run_parser().format_help()
    assert all(f"--{name.replace('_', '-')}" in help for name in OPTIONS)
    line = "--fwhm 3px --fwhm 60 --levels 2,8 --noise poisson:2,-5 --no-nonnegative --max-iter 1e3"
    assert parsed(line) == Settings(
        psf=(StedPSF(3, unit="px"), StedPSF(60)),
        levels=(2, 8),
        noise=smre.Poisson(2, -5),
        nonnegative=False,
        max_iter=1000,
    )
    assert parsed("--psf none --levels 3") == Settings(levels=(1, 2, 3))
    assert parsed("--psf none --levels 3,") == Settings(levels=(3,))
    assert parsed("--fwhm 60 --axial-fwhm 500").psf == StedPSF(60, 500)


def test_flags_override_the_preset_and_the_preset_the_file():
    save_settings("s.json", Settings(psf=StedPSF(50), objective="huber", q=3, tol=0.1))
    assert parsed("--settings s.json --preset Conservative --fit 2 --confidence 0.9") == Settings(
        psf=StedPSF(50), objective="quadratic", fit=2, confidence=0.9, tol=0.1
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("a.tif -o out", "Give the PSF"),
        ("a.tif -o out --fwhm -3", "fwhm"),
        ("a.tif -o out --fwhm 60 --confidence 95", "confidence must be"),
        ("a.tif -o out --fwhm 60 --noise gaussian", "gaussian:SIGMA"),
        ("a.tif -o out --fwhm 60 --axial-fwhm 3px", "in its unit"),
        ("a.tif -o out --psf missing.tif", "no file missing.tif"),
        ("a.tif -o out.png --fwhm 60", "not a .tif"),
        ("a.tif b.tif -o out.tif --fwhm 60", "Give -o a folder"),
    ],
)
def test_a_bad_command_writes_nothing(write, command, line, cause):
    write("a.tif")
    code, said = command(line)
    assert code == 2
    assert cause in said
    assert [path.name for path in Path().iterdir()] == ["a.tif"]


def test_an_unknown_pixel_size_is_asked_for(write, command):
    write("a.tif", axes="")
    code, said = command("a.tif -o b.tif --fwhm 60")
    assert code == 1
    assert "--pixel-size" in said
    assert command("a.tif -o b.tif --fwhm 60 --pixel-size 20")[0] == 0
    assert command("a.tif -o c.tif --fwhm 3px")[0] == 0
    np.testing.assert_allclose(tifffile.imread("b.tif"), tifffile.imread("c.tif"), atol=1e-3)
    assert read_images("c.tif")[0].pixel_size == {}


def test_an_ambiguous_stack_is_never_a_volume(write, command):
    write("a.tif", axes="", shape=(2, 24, 24))
    code, said = command("a.tif -o b.tif --fwhm 3px --axial-fwhm 3px")
    assert code == 1
    assert "--axes" in said
    assert command("a.tif -o b.tif --fwhm 3px --axes tyx")[0] == 0
    assert read_images("b.tif")[0].axes == "TYX"


def test_one_pixel_size_leaves_a_volumes_z_step_alone(write, command):
    write("a.tif", axes="ZYX", shape=(5, 16, 16), spacing=0.1)
    code, said = command("a.tif -o b.tif --fwhm 60 --axial-fwhm 200 --pixel-size 25")
    assert code == 0
    assert "The file gives 20 nm along X; 25 nm was used" in said
    assert load_settings("b.tif").pixel_size == (100, 25, 25)


def test_each_channel_has_its_own_psf(write, command):
    counts = write("a.tif", axes="CYX", shape=(2, 32, 32), Labels=["red", "green"])
    assert command("a.tif -o b.tif --fwhm 40 --fwhm 70")[0] == 0
    (saved,) = read_images("b.tif")
    assert saved.channel_names == ("red", "green")
    second = smre.restore(counts[1], StedPSF(70), pixel_size=20, fit=1, tol=0.05)
    np.testing.assert_allclose(saved.data[1], second.image, atol=1e-3)


@pytest.mark.parametrize("output", ["b.ome.zarr", "b.ome.tif"])
def test_large_inputs_go_to_disk_tile_by_tile(write, command, monkeypatch, output):
    write("a.tif", shape=(48, 64))
    assert command("a.tif -o whole.tif --fwhm 50")[0] == 0
    monkeypatch.setattr(tiff, "LAZY_BYTES", 100)
    assert command(f"a.tif -o {output} --fwhm 50 --tile 32")[0] == 0
    (saved,), whole = read_images(output), tifffile.imread("whole.tif")
    assert np.linalg.norm(np.asarray(saved.data) - whole) < 0.1 * np.linalg.norm(whole)
    assert saved.pixel_size == {"Y": 20, "X": 20}
    assert "Already done" in command(f"a.tif -o {output} --fwhm 50 --tile 32")[1]


def test_a_run_that_does_not_converge_is_written_and_tells(write, command):
    write("a.tif")
    assert command("a.tif -o b.tif --fwhm 60 --max-iter 2")[0] == 3
    assert read_metadata("b.tif")["status"] == "max_iter"


def test_an_input_is_never_replaced(write, command):
    counts = write("a.tif")
    code, said = command("a.tif -o ./a.tif --fwhm 60 --overwrite")
    assert code == 1
    assert "never replaced" in said
    np.testing.assert_array_equal(tifffile.imread("a.tif"), counts)


def test_a_guessed_fwhm_stays_a_guess_until_a_flag_replaces_it(command):
    tifffile.imwrite("g.tif", np.random.default_rng(0).poisson(9, (20, 24)).astype("u2"))
    settings = Settings(psf=smre.StedPSF(3, unit="px"), objective="quadratic", fit=1, tol=0.1)
    save_settings("s.json", settings, is_fwhm_guessed=True)
    assert "is a guess" in command("g.tif -o first.tif --settings s.json")[1]
    assert "is a guess" in command("g.tif -o second.tif --settings first.tif")[1]
    assert "guess" not in command("g.tif -o third.tif --settings s.json --fwhm 3px")[1]

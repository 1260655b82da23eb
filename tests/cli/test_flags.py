"""Numbers as people type them, and the flags that add to a run."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_smre as smre
from napari_smre.io.settings_file import load_settings


@pytest.mark.parametrize(
    "flag", ["--q 4,5", "--fwhm 4,5", "--noise gaussian:4,5", "--saturation 4,5", "--fit 4,5"]
)
def test_a_decimal_comma_is_named(write, command, flag):
    write("a.tif")
    code, text = command(f"a.tif -o b.tif --fwhm 60 {flag}")
    assert code == 2 and "has a comma" in text and "4.5" in text


def test_where_both_readings_are_valid_the_list_wins_and_a_warning_says_so(write, command):
    write("a.tif")
    _, text = command("a.tif -o b.tif --fwhm 60 --pixel-size 19,25 --noise poisson:1,0")
    assert "taken as 19 by 25 nm. If you meant 19.25" in text and "gain 1, offset 0" in text
    assert load_settings("b.tif").pixel_size == (19, 25)
    assert "taken as" not in command("a.tif -o c.tif --fwhm 60 --pixel-size 19.0,25")[1]


def test_evidence_is_written_once_and_is_no_input(write, command):
    counts = write("in/a.tif")
    for _ in range(2):
        code, text = command("in -o in --fwhm 60 --evidence --prove")
        assert code == 0 and "1 converged" in text and "at most" in text
    expected = smre.evidence_map(counts, smre.StedPSF(60), pixel_size=20)
    np.testing.assert_allclose(tifffile.imread("in/a_smre_evidence.ome.tif"), expected)


def test_an_axis_is_summed(write, command):
    counts = write("a.tif", "TYX", (5, 32, 32))
    assert command("a.tif -o b.tif --fwhm 60 --sum-axis T --sum-range 1:4")[0] == 0
    assert tifffile.imread("b.tif").sum() == pytest.approx(counts[1:4].sum(), rel=0.05)


def test_settings_of_version_1_run_with_a_note(write, command):
    write("a.tif")
    Path("s.json").write_text('{"format": "napari-smre settings", "version": 1, "settings": {}}')
    code, text = command("a.tif -o b.tif --settings s.json")
    assert code == 0 and "default method changed" in text

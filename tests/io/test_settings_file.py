import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

from napari_smre.imaging.noise import Gaussian, Poisson
from napari_smre.imaging.psf import DepletionPSF, GaussianPSF, MeasuredPSF, StedPSF
from napari_smre.io.reading import read_images
from napari_smre.io.result_file import read_metadata, save_result
from napari_smre.io.settings_file import (
    METHOD_CHANGED,
    load_settings,
    load_with_notes,
    save_settings,
)
from napari_smre.pipeline.restore import run
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings

# Written by each version of each format. Never regenerate them: every release must open these.
FIXTURES = Path(__file__).parent / "fixtures"
FROZEN = Settings(
    psf=(
        StedPSF(60, 300),
        GaussianPSF(3.5, unit="px"),
        DepletionPSF("gated", 595, 1.3, 8, 0.1, 0.7),
        MeasuredPSF(np.outer([1, 3, 1], [0.1, 2, 1 / 3]), pixel_size=(10, 12)),
        None,
    ),
    pixel_size=(25, 20),
    objective="huber",
    fit=2.5,
    levels=3,
    confidence=0.9,
    q=4,
    decay=0.93,
    huber_alpha=0.25,
    tv_weight=0.05,
    noise=Poisson(2, 100),
    saturation=4095,
    nonnegative=False,
    tol=1e-3,
    max_iter=500,
    dtype="float64",
    tau=0.02,
    tile=256,
    axes="CYX",
)


def test_version_1_files_open():
    assert load_settings(FIXTURES / "settings-v1.json") == FROZEN
    result = FIXTURES / "result-v1.ome.tif"
    assert load_settings(result) == FROZEN
    assert (read_metadata(result)["status"], read_metadata(result)["error"]) == ("converged", 0.008)
    (image,) = read_images(result)
    assert (image.axes, image.pixel_size) == ("CYX", {"Y": 25, "X": 20})
    assert image.channel_names == tuple("abcde")
    np.testing.assert_array_equal(image.data, np.arange(60).reshape(5, 3, 4))


def test_version_2_files_open():
    added = {
        "line_offset": -2,
        "align": "both",
        "sum_axis": "C",
        "sum_range": (1, 4),
        "prove": True,
    }
    frozen = replace(FROZEN, noise=Poisson(2, 100, 1.5), **added)
    result = FIXTURES / "result-v2.ome.tif"
    assert load_settings(FIXTURES / "settings-v2.json") == load_settings(result) == frozen
    assert read_metadata(result)["bound"] == 0.02


def test_version_3_files_open():
    added = {"windows": "lines", "time_window": 3, "intervals": True, "narrow_psf": False}
    frozen = Settings(psf=StedPSF(60), pixel_size=20, axes="TYX", **added)
    result = FIXTURES / "result-v3.ome.tif"
    assert load_settings(FIXTURES / "settings-v3.json") == load_settings(result) == frozen
    record = read_metadata(result)
    assert record["method"] == "adaptive-1-0459e9aafb0d"
    assert record["uncertainty"] == pytest.approx(0.069796, rel=1e-4)
    assert read_images(result)[0].data.sum() == pytest.approx(8255.496)


@pytest.mark.parametrize(
    ("version", "objective", "notes"),
    [
        (1, "adaptive", [METHOD_CHANGED]),
        (1, "huber", []),
        (2, "adaptive", [METHOD_CHANGED]),
        (3, "adaptive", []),
    ],
)
def test_settings_of_an_earlier_default_method_say_so(tmp_path, version, objective, notes):
    document = {"format": "napari-smre settings", "version": version}
    (tmp_path / "s.json").write_text(json.dumps(document | {"settings": {"objective": objective}}))
    assert load_with_notes(tmp_path / "s.json")[:2] == (Settings(objective=objective), notes)


def test_mutated_settings_load_or_are_refused_in_words(tmp_path):
    rng, document = (
        np.random.default_rng(0),
        json.loads((FIXTURES / "settings-v2.json").read_text()),
    )
    nested = json.loads("[" * 400 + "]" * 400)
    odd = [None, -1, 1e300, "", "é", [], {}, [[1]], {"model": []}, True, nested, [None, "a"]]
    refused = 0
    for _ in range(400):
        mutated = node = json.loads(json.dumps(document))
        while True:
            key = rng.choice(list(node)) if isinstance(node, dict) else rng.integers(len(node))
            if not (node[key] and isinstance(node[key], dict | list)) or rng.random() < 0.1:
                break
            node = node[key]
        node[key] = odd[rng.integers(len(odd))]
        (tmp_path / "s.json").write_text(json.dumps(mutated))
        try:
            load_settings(tmp_path / "s.json")
        except ValueError as error:
            refused += "s.json" in str(error)
    assert refused > 250


@pytest.mark.parametrize(
    "settings", [FROZEN, Settings(), Settings(noise=Gaussian(0.1), q_absolute=0.3, levels=(4,))]
)
def test_settings_come_back_equal(tmp_path, settings):
    save_settings(tmp_path / "s.json", settings)
    assert load_settings(tmp_path / "s.json") == settings


def test_a_saved_result_reproduces_itself(tmp_path):
    rng = np.random.default_rng(0)
    counts = rng.poisson(5 + 4 * np.sin(np.arange(32) / 3), (32, 32))
    settings = Settings(psf=np.outer([1, 4, 2], [1, 3, 1]) / 7, tol=0.05)
    save_result(tmp_path / "r.ome.tif", finish(run(counts, settings)), settings)
    again = finish(run(counts, load_settings(tmp_path / "r.ome.tif")))
    np.testing.assert_array_equal(again.image, tifffile.imread(tmp_path / "r.ome.tif"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_by_windows_editors(tmp_path, encoding):
    text = (FIXTURES / "settings-v1.json").read_text()
    (tmp_path / "s.txt").write_text(text, encoding=encoding, newline="\r\n")
    assert load_settings(tmp_path / "s.txt") == FROZEN


def test_whole_numbers_may_have_a_point(tmp_path):
    values = json.loads((FIXTURES / "settings-v1.json").read_text(), parse_int=float)
    (tmp_path / "s.json").write_text(json.dumps(values))
    assert load_settings(tmp_path / "s.json") == FROZEN


def document(settings, **top):
    return json.dumps({"format": "napari-smre settings", "version": 1, "settings": settings} | top)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (document({"confidance": 0.9}), "'confidance'.*'confidence'"),
        (document({}, tol=0.1), "Unknown key 'tol'"),
        (document({"psf": {"model": "sted", "FWHM": 60}}), "'FWHM'.*'fwhm'"),
        (document({"psf": {"model": "sted"}}), "needs 'fwhm'"),
        (document({"psf": {"model": "airy"}}), "sted, gaussian.*'airy'"),
        (document({"psf": 60}), "psf must be"),
        (document({"psf": {"model": "measured", "array": {"shape": [3]}}}), "damaged"),
        (document({"noise": {"model": "poisson", "gain": -1}}), "gain must be"),
        (document({"tol": "0,01"}), "tol must be a number"),
        (document({}, version=4), "Update napari-smre"),
        (document({}, version="one"), "version"),
        (document([]), "braces"),
        (document({"q": 3}).replace('"q": 3', '"q": 3, "q": 4'), "'q' is given twice"),
        (document({"q": 3}).replace("3", "3,5"), "line 1"),
        ("[1, 2]", "not a settings file"),
        ("", "empty"),
    ],
)
def test_mistakes_are_named(tmp_path, text, cause):
    (tmp_path / "s.json").write_text(text)
    with pytest.raises(ValueError, match=rf"s\.json.*{cause}"):
        load_settings(tmp_path / "s.json")


def test_a_raw_image_has_no_settings(tmp_path):
    tifffile.imwrite(tmp_path / "raw.ome.tif", np.ones((5, 5), "uint8"))
    with pytest.raises(ValueError, match="not a result"):
        load_settings(tmp_path / "raw.ome.tif")

import csv
import json
import os
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

from napari_smre import GaussianPSF, StedPSF
from napari_smre.batch import engine
from napari_smre.batch.engine import Batch
from napari_smre.batch.extras import EXTRAS, Map, Table
from napari_smre.imaging.objectives import adaptive, is_current, method_of
from napari_smre.io.reading import ImageFile, read_images
from napari_smre.io.result_file import read_metadata
from napari_smre.pipeline.result import Progress, finish
from napari_smre.pipeline.settings import Settings

QUICK = Settings(objective="quadratic", fit=1, tol=0.1)


@pytest.fixture(autouse=True)
def days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["one/a", "one/b", "one/c", "two/a"]):
        Path(name).parent.mkdir(exist_ok=True)
        counts = np.random.default_rng(seed).poisson(8 + 5 * np.sin(np.arange(20)), (16, 20))
        tifffile.imwrite(f"{name}.tif", counts.astype("u2"))


def done(inputs, output="out", settings=QUICK, **options):
    batch = Batch(inputs.split(), output, settings, **options)
    finish(batch.run())
    return batch


def table(path="out/summary.csv", *columns):
    rows = csv.DictReader(Path(path).read_text("utf-8-sig").splitlines())
    return [
        tuple(row[name].replace(os.sep, "/") for name in columns or ("input", "status"))
        for row in rows
    ]


@pytest.fixture
def totals(monkeypatch):
    """A table of each image's photons. Gives the names of the images that were measured."""
    measured = []

    def measure(job):
        yield Progress(stage="Counting")
        measured.append(job.image.name)
        return pd.DataFrame({"photons": [job.image.data.sum()], "unknown": [np.nan]})

    monkeypatch.setitem(EXTRAS, "totals", Table("totals", "", measure))
    return measured


def test_closing_stops_and_the_next_batch_does_the_rest(capsys, totals):
    first = Batch(["one"], "out", QUICK, extras=("totals",))
    with closing(first.run()) as updates:
        seen = next(x for x in updates if x.number == 1 and x.progress and x.progress.iteration)
        # What a kill would leave.
        assert table()[0] == ("one/a.tif", "converged")
        assert table("out/totals.csv", "input") == [("one/a.tif",)]
    assert seen.file == Path("one/b.tif")
    assert [row.status for row in first.rows] == ["converged", "not done", "not done"]
    assert not list(Path("out").glob("*.partial"))
    again = Batch(["one"], "out", QUICK, extras=("totals",))
    messages = [x.finished.message for x in again.run() if x.finished]
    assert ["Already done" in message for message in messages] == [True, False, False]
    assert totals == ["a", "b", "c"]
    assert table(again.tables["totals"], "input", "photons", "unknown") == [
        (f"one/{name}.tif", str(tifffile.imread(f"one/{name}.tif").sum()), "") for name in "abc"
    ]
    assert capsys.readouterr() == ("", "")


def test_a_table_grows_over_batches_and_an_edited_one_is_kept(totals):
    done("one/a.tif", extras=("totals",))
    done("one/b.tif", extras=("totals",))
    assert table("out/totals.csv", "input") == [("one/a.tif",), ("one/b.tif",)]
    edited = Path("out/totals.csv").read_bytes() + b"mine,,1\n"
    Path("out/totals.csv").write_bytes(edited)
    done("two", extras=("totals",), overwrite=True)
    assert Path("out/totals.csv").read_bytes() == edited
    assert table("out/totals-2.csv", "input") == [("one/b.tif",), ("two/a.tif",)]
    assert done("two", "r.tif", extras=("totals",)).tables == {"totals": Path("r_totals.csv")}


def test_an_extra_is_made_later_and_its_failure_costs_no_result(monkeypatch):
    def double(job):
        if job.image.name == "b":
            raise RuntimeError("a fault of ours")
        yield Progress(stage="Doubling")
        return 2 * job.image.data

    monkeypatch.setitem(EXTRAS, "double", Map("double", "", double))
    done("one/a.tif")
    a, b, c = done("one", extras=("double",)).rows
    assert (a.status, b.status, c.status) == ("converged", "failed", "converged")
    assert "a fault of ours" in b.message and Path(b.output).exists()
    (doubled,) = read_images("out/a_smre_double.ome.tif")
    np.testing.assert_array_equal(doubled.data, 2 * tifffile.imread(a.input))


@pytest.mark.parametrize("output", ["out", "out/a_smre.ome.tif"])
def test_the_summary_credits_no_input_with_anothers_result(output):
    done("one/a.tif one/b.tif")
    assert done("two", output).rows[0].status == "failed"
    assert table()[0] == ("one/a.tif", "converged")
    done("two", str(Path(output).absolute()), overwrite=True)
    assert table()[:2] == [("one/a.tif", "replaced"), ("one/b.tif", "converged")]


def test_one_input_by_two_paths_has_one_row():
    done("two")
    done(str(Path("two").absolute()))
    assert len(table()) == 1


def test_nothing_that_we_worked_out_is_taken_for_raw_data():
    done("two/a.tif", "two/r.tif", extras=("evidence",))
    done("two/a.tif", "two/z.zarr")
    Path("two/r_evidence.ome.tif").rename("two/renamed.tif")
    assert Batch(["two"], "out", QUICK).inputs == [Path("two/a.tif")]
    by_wildcard = Batch(sorted(Path("two").glob("*.tif")), "out", QUICK)
    assert (by_wildcard.inputs, len(by_wildcard.passed_over)) == ([Path("two/a.tif")], 2)


def test_a_rerun_looks_at_each_file_a_fixed_number_of_times(monkeypatch):
    real, looks = os.stat, []

    def looks_for(count):
        Path(f"in{count}").mkdir()
        for number in range(count):
            Path(f"in{count}/{number}.tif").write_bytes(Path("two/a.tif").read_bytes())
            Path(f"in{count}/{number}_smre.ome.tif").write_bytes(Path("r.tif").read_bytes())
        looks.clear()
        rows = done(f"in{count}", f"in{count}").rows
        assert all("Already done" in row.message for row in rows)
        return len(looks)

    done("two", "r.tif")
    monkeypatch.setattr(os, "stat", lambda *a, **k: looks.append(1) or real(*a, **k))
    assert looks_for(40) < 5 * looks_for(10)


def test_a_second_batch_leaves_the_image_at_work_alone():
    first = Batch(["two"], "out", QUICK)
    with closing(first.run()) as updates:
        next(x for x in updates if x.progress and x.progress.iteration)
        a, b = done("one/a.tif one/b.tif", overwrite=True).rows
        finish(updates)
    assert "being written by another run" in a.message
    assert dict(table()) == {
        "one/a.tif": "failed",
        "one/b.tif": b.status,
        "two/a.tif": "converged",
    }


def test_images_share_the_psf_and_the_row_says_whose_data_disagree():
    Path("spots").mkdir()
    points = np.zeros((48, 48))
    points[12::24, 12::24] = 6000
    for name, fwhm in (("right", 4.2), ("sharp", 2.8)):
        light = gaussian_filter(points, fwhm / 2.355) + 1
        tifffile.imwrite(f"spots/{name}.tif", np.random.default_rng(3).poisson(light).astype("u2"))
    settings = Settings(psf=GaussianPSF(4, unit="px"), max_iter=2)
    for _ in range(2):
        right, sharp = done("spots", settings=settings).rows
        assert (right.psf, "% as wide" in sharp.psf) == ("", True)
        assert [read_metadata(row.output)["psf"]["fwhm"] for row in (right, sharp)] == [4, 4]
    assert table("out/summary.csv", "psf") == [("",), (sharp.psf,)]
    right, sharp = done("spots", settings=settings, one_psf=False).rows
    assert "Already done" in right.message and "other settings (narrow_psf)" in sharp.message
    (alone,) = done("spots/sharp.tif", "alone", settings).rows
    assert read_metadata(alone.output)["psf"]["fwhm"] < 3.5


def test_channels_that_are_separate_images_get_their_own_psf(monkeypatch):
    names = ["red {1}", "overview {2}", "green {1}"]
    images = [ImageFile(tifffile.imread("two/a.tif"), "YX", name=name) for name in names]
    monkeypatch.setattr(engine, "read_images", lambda _: images)
    psfs = StedPSF(2, unit="px"), StedPSF(3, unit="px")
    red, overview, green = done("two", settings=replace(QUICK, psf=psfs)).rows
    assert [read_metadata(row.output)["psf"]["fwhm"] for row in (red, green)] == [2, 3]
    assert "There are 2 PSFs" in overview.message


@pytest.mark.parametrize(
    ("objective", "method", "is_kept"),
    [("adaptive", None, False), ("adaptive", "adaptive-1-0f", False), ("quadratic", None, True)],
)
def test_an_older_methods_result_is_neither_done_nor_replaced_unasked(objective, method, is_kept):
    settings, path = replace(QUICK, objective=objective, max_iter=2), Path("r.tif")
    done("two", "r.tif", settings)
    today = f'"method": "{method_of(objective)}"'
    older = tifffile.tiffcomment(path).replace(today, f'"method": {json.dumps(method)}')
    tifffile.tiffcomment(path, older)
    before, (row,) = path.read_bytes(), done("two", "r.tif", settings).rows
    assert ("Already done" if is_kept else "older method") in row.message
    assert path.read_bytes() == before
    done("two", "r.tif", settings, overwrite=True)
    assert is_current(read_metadata(path)["method"], objective)


def test_the_method_follows_the_weights(monkeypatch):
    monkeypatch.setattr(adaptive, "__file__", "code.py")
    methods = set()
    for weights in (b"first", b"second"):
        Path("weights.npz").write_bytes(weights)
        methods.add(method_of.__wrapped__("adaptive"))
    assert len(methods) == 2


def test_a_summary_of_the_first_release_is_continued():
    Path("out").mkdir()
    header = "input,image,status,error,iterations,output,message"
    Path("out/summary.csv").write_text(f"{header}\nold.tif,,failed,,,,Empty.\n")
    done("two")
    assert table() == [("old.tif", "failed"), ("two/a.tif", "converged")]


@pytest.mark.parametrize("output", ["r.ome.tif", "r.zarr"])
def test_intervals_are_added_beside_a_finished_result(output):
    settings, low = Settings(max_iter=2), Path(output.replace("r.", "r_low."))
    done("two", output, settings)
    made = Path(output).stat()
    (row,) = done("two", output, replace(settings, intervals=True)).rows
    assert Path(output).stat().st_mtime_ns == made.st_mtime_ns
    assert row.uncertainty == read_metadata(output)["uncertainty"] > 0
    lower, image = (np.asarray(read_images(path)[0].data) for path in (low, output))
    assert (lower <= image).all() and np.mean(lower < image) > 0.9
    assert read_metadata(low) is None
    assert "Already done" in done("two", output, replace(settings, intervals=True)).rows[0].message
    (row,) = done("one/b.tif", output, settings, overwrite=True).rows
    assert f"{low} is left from an earlier run" in row.message


@pytest.mark.parametrize("output", ["r.ome.tif", "r.zarr"])
def test_each_channel_keeps_its_own_noise_and_notes(output):
    light = np.random.default_rng(0).poisson(8 + 5 * np.sin(np.arange(64) / 3), (2, 60, 64))
    raw = (light + np.reshape([0, 32768], (2, 1, 1))).astype("u2")
    about = {"axes": "CYX", "Channel": {"Name": ["red", "far"]}}
    tifffile.imwrite("both.ome.tif", raw, metadata=about)
    psfs = StedPSF(3, unit="px"), StedPSF(1.5, unit="px")
    (row,) = done("both.ome.tif", output, replace(QUICK, psf=psfs)).rows
    channels = read_metadata(output)["channels"]
    assert [x["noise"]["offset"] for x in channels] == [0, 32768]
    assert [x["settings"]["psf"]["fwhm"] for x in channels] == [3, 1.5]
    assert "2 of 2 channels" in row.message and "far: The pixels undersample" in row.message


def test_a_later_batch_that_stops_or_fails_loses_no_finished_rows(totals):
    done("one", extras=("totals",))
    with closing(Batch(["one"], "out", QUICK, extras=("totals",)).run()) as updates:
        next(updates)
    assert {status for _, status in table()} == {"converged"}
    done("one", settings=replace(QUICK, q=3), extras=("totals",))
    assert {status for _, status in table()} == {"failed"}
    assert len(table("out/totals.csv", "input")) == 3

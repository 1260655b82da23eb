import csv
import os
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

from napari_smre.batch.engine import Batch
from napari_smre.batch.extras import EXTRAS, Map, Table
from napari_smre.io.reading import read_images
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


def test_an_extra_of_the_result_is_made_later_and_its_failure_costs_no_result(monkeypatch):
    def double(job):
        if job.image.name == "b":
            raise RuntimeError("a fault of ours")
        return 2 * (yield from job.restored()).image

    monkeypatch.setitem(EXTRAS, "double", Map("double", "", double))
    done("one/a.tif")
    a, b, c = done("one", extras=("double",)).rows
    assert (a.status, b.status, c.status) == ("converged", "failed", "converged")
    assert "a fault of ours" in b.message and Path(b.output).exists()
    (doubled,) = read_images("out/a_smre_double.ome.tif")
    np.testing.assert_array_equal(doubled.data, 2 * tifffile.imread(a.output))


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

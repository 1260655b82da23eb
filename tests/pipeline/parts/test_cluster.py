"""A real cluster of worker processes, on loopback."""

import time

import dask.array as da
import numpy as np
import psutil
import pytest
import tifffile
from pipeline.scenes import PSF, counts

import napari_smre as smre
from napari_smre.cli.main import main
from napari_smre.io.reading import read_calibration
from napari_smre.io.stores import restore_to_store
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings

distributed = pytest.importorskip("distributed")
OPTIONS = {"psf": PSF, "fit": 1.0, "tile": 32}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def busy_workers(client):
    return [worker for worker, keys in client.processing().items() if keys]


@pytest.mark.parametrize("persisted", [False, True])
def test_a_cluster_gives_the_result_of_threads(client, persisted):
    image = client.persist(da.from_array(counts(), 24)) if persisted else counts()
    result = smre.restore(image, client=client, **OPTIONS)
    expected = smre.restore(counts(), **OPTIONS)
    np.testing.assert_array_equal(result.image, expected.image)
    assert result.message == expected.message


def test_the_command_gives_its_work_to_a_scheduler(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("in.tif", counts())
    line = ["run", "in.tif", "--psf", "none", "--fit", "1", "--tile", "32", "-o"]
    before = client.cluster.scheduler.n_tasks
    assert main([*line, "there.tif", "--scheduler", client.scheduler.address]) == 0
    assert client.cluster.scheduler.n_tasks >= before + 4
    assert main([*line, "here.tif"]) == 0
    np.testing.assert_array_equal(tifffile.imread("there.tif"), tifffile.imread("here.tif"))


def test_closing_the_run_frees_the_workers(client):
    endless = {"tol": 0, "max_iter": 10**9, "dtype": "float64", "tau": 1e-6}
    run = smre.restore_iter(counts(), client=client, **OPTIONS, **endless)
    next(_ for _ in run if len(busy_workers(client)) == 2)
    time.sleep(0.3)
    run.close()
    # With one thread each, the workers can only answer if the tiles have let go.
    answers = [client.submit(abs, -1, workers=worker, pure=False) for worker in client.nthreads()]
    assert [answer.result(timeout=60) for answer in answers] == [1, 1]


def test_a_killed_worker_changes_nothing(client, tmp_path):
    image = counts((160, 160))
    tifffile.imwrite(tmp_path / "in.tif", image)
    (source,) = read_calibration(tmp_path / "in.tif")
    run = restore_to_store(source, tmp_path / "out.ome.zarr", Settings(**OPTIONS), client=client)
    progress = next(progress for progress in run if progress.fraction > 0)
    assert progress.fraction < 0.9
    (victim, *_) = (nanny.pid for nanny in client.cluster.workers.values())
    psutil.Process(victim).kill()
    result = finish(run)
    assert victim not in (nanny.pid for nanny in client.cluster.workers.values())
    np.testing.assert_array_equal(result.image, smre.restore(image, **OPTIONS).image)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.tif", "out.ome.zarr"]

"""Running on a cluster that someone else started."""

import logging
import socket
from dataclasses import replace

import dask
import pytest
from distributed import Client, LocalCluster, Security

from chocho_dask import ChochoError
from chocho_dask.cluster import connect as cluster
from chocho_dask.cluster.connect import Placement, connect
from chocho_dask.pipeline import probe
from chocho_dask.tasks import share, task
from tests.cluster.commands import chocho
from tests.pipeline.folders import long
from tests.products import assert_same_columns

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """Of a TLS cluster whose worker has two BLAS threads. Dask's configuration holds the key."""
    security, folder = Security.temporary(), tmp_path_factory.mktemp("tls")
    (folder / "cert").write_text(security.tls_client_cert)
    (folder / "key").write_text(security.tls_client_key)
    files = {"ca-file": "cert", "client.cert": "cert", "client.key": "key"}
    config = {f"distributed.comm.tls.{key}": str(folder / name) for key, name in files.items()}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENBLAS_NUM_THREADS", "2")
        theirs = LocalCluster(n_workers=1, threads_per_worker=1, security=security, **LOOPBACK)
    with theirs, dask.config.set(config):
        yield theirs.scheduler_address


@long
def test_same_columns_on_a_joined_cluster(address, small_day, small_run, tmp_path):
    result = chocho("run", small_day / "granules", "--output", tmp_path, "--scheduler", address)
    assert result.exit_code == 0
    assert_same_columns(tmp_path.glob("S5P_*_L2__*"), small_run.l2_files)
    assert not list(tmp_path.rglob(".probe-*"))


def test_threads_are_capped_for_the_run_alone(address):
    def threads():
        import numpy  # noqa: F401
        from threadpoolctl import threadpool_info

        return max(pool["num_threads"] for pool in threadpool_info())

    with Client(address, set_as_default=False) as owner:
        assert owner.submit(threads, pure=False).result() == 2
        with connect(Placement(scheduler=address), False) as tasks:
            assert tasks.result(tasks.submit("test", threads)) == 1
        assert owner.submit(threads, pure=False).result() == 2


@pytest.mark.filterwarnings("error:Sending large graph")
def test_a_large_shared_value_draws_no_warning(client):
    with connect(Placement(), False) as tasks:
        shared = share(bytes(30_000_000))
        assert tasks.compute(task("test", len, shared)) == 30_000_000


def test_the_cluster_is_watched_however_short_the_waits(client):
    looks = []
    with connect(Placement(), False) as tasks:
        future = tasks.submit("test", abs, -1)
        future.result()
        watched = replace(tasks, watch=lambda: looks.append(1))
        assert [watched.result(future) for _ in range(3)] == [1, 1, 1]
    assert len(looks) >= 3


def test_a_workers_warning_arrives_once(address, caplog):
    def warn():
        logging.getLogger("chocho_dask.somewhere").warning("%d%% of the rows", 100)

    with connect(Placement(scheduler=address), False) as tasks:
        for _ in range(3):
            tasks.result(tasks.submit("test", warn))
    assert caplog.messages.count("100% of the rows") == 1


def test_missing_credentials_are_explained(address):
    with (
        dask.config.set({"distributed.comm.tls.ca-file": None}),
        pytest.raises(ChochoError, match=r"(?s)cannot join.*TLS__CA_FILE"),
        connect(Placement(scheduler=address), False),
    ):
        pass


def test_a_scheduler_that_is_not_there():
    with socket.socket() as unserved, dask.config.set({"distributed.comm.timeouts.connect": 0.2}):
        unserved.bind(("127.0.0.1", 0))
        placement = Placement(scheduler=f"127.0.0.1:{unserved.getsockname()[1]}")
        with pytest.raises(ChochoError, match="cannot join"), connect(placement, False):
            pass


@long
def test_a_cluster_without_workers_is_given_up(small_day, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_WAIT_SECONDS", 0)
    with LocalCluster(n_workers=0, **LOOPBACK) as empty:
        words = ["--output", tmp_path, "--scheduler", empty.scheduler_address]
        with pytest.raises(ChochoError, match="has had no workers"):
            chocho("run", small_day / "granules", *words)


@pytest.mark.parametrize(
    ("name", "elsewhere", "message"),
    [
        ("_sample", lambda job: [job.output / "unmounted"], "cannot read .*unmounted"),
        ("_new_folder", lambda _, parent: str(parent / "unseen"), "does not share the folder"),
        ("__version__", "0.0.1", "has chocho-dask .* and this is 0.0.1"),
    ],
)
def test_a_worker_that_differs_is_found_before_any_work(
    address, small_day, tmp_path, monkeypatch, name, elsewhere, message
):
    """The patch holds in the client alone, so the worker is asked for what it does not have."""
    monkeypatch.setattr(probe, name, elsewhere)
    with pytest.raises(ChochoError, match=f"^the worker on .* {message}"):
        chocho("run", small_day / "granules", "--output", tmp_path, "--scheduler", address)
    assert not list(tmp_path.glob("S5P*"))

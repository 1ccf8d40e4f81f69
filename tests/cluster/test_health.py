"""When a run gives up on its cluster: the rules on a made-up clock, and then real workers."""

import asyncio
import os
from dataclasses import replace

import dask
import pytest
from distributed import Client, Event, LocalCluster

from chocho_dask import ChochoError
from chocho_dask.cluster import health
from chocho_dask.cluster.connect import Placement, connect
from chocho_dask.cluster.health import ClusterState, Health, WorkerLoad
from tests.cluster.commands import start_chocho, wait_until
from tests.pipeline.folders import long

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
IDLE = WorkerLoad("a", "nanny-a", 300_000_000, 2_000_000_000, paused=False, task=None)
BUSY = IDLE._replace(address="b", nanny="nanny-b", task="fit")
PAUSED = IDLE._replace(memory=1_700_000_000, paused=True)


@pytest.fixture(autouse=True)
def every_look_counts(monkeypatch):
    monkeypatch.setattr(health, "_INTERVAL", 0)


class Watched:
    def __init__(self, *workers):
        self.now, self.state = (
            0,
            ClusterState(list(workers), pending=True, finished=0, killed_at=0),
        )
        self.health = Health(lambda: self.state, 3600, "buy more", lambda: self.now)

    def run(self, seconds, **changes):
        self.state = replace(self.state, **changes)
        for _ in range(seconds):
            self.health.watch()
            self.now += 1


def test_a_paused_worker_stops_the_run_only_once_nothing_else_moves():
    cluster = Watched(PAUSED, BUSY)
    cluster.run(100)
    for finished in range(1, 5):
        cluster.run(25, finished=finished, workers=[PAUSED, BUSY._replace(task=None)])
    message = r"paused 1 of 2 .* 1\.7 GB of its 2 GB.* at least 3 GB: buy more.* to resume"
    with pytest.raises(ChochoError, match=message):
        cluster.run(10)
    with pytest.raises(ChochoError, match=message):
        cluster.run(1, finished=9, workers=[BUSY])


@pytest.mark.parametrize(
    ("workers", "seconds", "message"),
    [
        ([IDLE], 600, "can reach each other"),
        ([IDLE, BUSY], 3600, "fit is stuck on the worker b"),
        ([], 3600, "no workers for 3600 s"),
    ],
)
def test_every_standstill_has_an_end(workers, seconds, message):
    cluster = Watched(*workers)
    cluster.run(seconds)
    with pytest.raises(ChochoError, match=message):
        cluster.run(3)


def test_time_without_work_or_in_a_queue_is_no_standstill():
    cluster = Watched(PAUSED)
    cluster.run(5000, pending=False)
    cluster.now += 5000
    cluster.run(3000, pending=True, workers=[])
    cluster.now += 500
    cluster.run(25, workers=[PAUSED])
    with pytest.raises(ChochoError, match="paused"):
        cluster.run(10)


def restart(cluster, times, seconds, *others):
    for _ in range(times):
        reborn = IDLE._replace(address=f"a{cluster.now}")
        cluster.run(seconds, workers=[reborn, *others], finished=cluster.now)


def test_restarts_stop_the_run_only_if_they_are_frequent_and_spare_no_worker():
    cluster = Watched(IDLE)
    restart(cluster, 10, 400)
    restart(cluster, 10, 5, BUSY)
    with pytest.raises(ChochoError, match=r"keep dying.* at least 1 GB"):
        restart(cluster, 1, 5)


def test_workers_that_are_killed_before_they_join():
    cluster = Watched()
    cluster.run(30, killed_at=900_000_000)
    with pytest.raises(ChochoError, match=r"killed for using 0\.9 GB.* at least 1\.4 GB"):
        cluster.run(3)


def test_a_real_paused_worker(monkeypatch):
    """This process is the worker, and is larger than its limit."""
    monkeypatch.setattr(health, "_SHORT_OF_MEMORY", 0)
    options = {"processes": False, "protocol": "tcp", "memory_limit": "50MB", **LOOPBACK}
    with (
        LocalCluster(n_workers=1, **options) as theirs,
        Client(theirs, set_as_default=False) as client,
    ):
        watcher = Health(lambda: health.look_at(client), 60, "buy more")
        wait_until(lambda: health.look_at(client).workers[0].paused)
        future = client.submit(abs, -1)
        with pytest.raises(ChochoError, match=r"paused 1 of 1 .* of its 0\.05 GB"):
            wait_until(watcher.watch)
        assert not future.done()


def test_a_real_worker_is_seen_to_run_its_task(client):
    def running():
        return health.look_at(client).workers[0].task

    wait_until(lambda: running() is None)
    future = client.submit(Event.wait, event := Event(), key="stuck-1")
    try:
        assert wait_until(running) == "stuck"
    finally:
        event.set()
    future.result()
    wait_until(lambda: running() is None)


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(health, "_ANSWER", 0.1)

    async def silence(**_):
        await asyncio.Event().wait()

    with LocalCluster(n_workers=0, **LOOPBACK) as theirs:
        theirs.scheduler.handlers["run_function"] = silence
        placement = Placement(scheduler=theirs.scheduler_address)
        with pytest.raises(ChochoError, match="not answered"), connect(placement, False) as tasks:
            tasks.watch()


@long
def test_a_task_that_kills_local_workers():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        pytest.raises(ChochoError, match=r"died repeatedly.* at least 1 GB, and these had"),
        connect(Placement(workers=1), False) as tasks,
    ):
        tasks.client.submit(os._exit, 1).result()


@long
def test_a_run_on_too_small_a_worker_ends_with_the_amount_needed(small_day, tmp_path):
    """Whether Dask pauses the worker or kills it depends on when it looks."""
    options = {"n_workers": 1, "threads_per_worker": 1, "memory_limit": "200MB", **LOOPBACK}
    with LocalCluster(**options) as theirs:
        words = ["--output", tmp_path, "--scheduler", theirs.scheduler_address]
        with start_chocho("run", small_day / "granules", *words) as run:
            try:
                messages = run.communicate(timeout=600)[1]
            finally:
                run.kill()
    assert run.returncode == 1
    assert "Each worker needs at least 1 GB" in messages
    assert "Traceback" not in messages

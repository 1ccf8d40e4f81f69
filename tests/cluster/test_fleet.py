"""The rules for submitting and cancelling jobs, against a made-up batch system and clock."""

import pytest

from chocho_dask import ChochoError
from chocho_dask.cluster.fleet import Fleet, JobStatus
from chocho_dask.settings.cluster import ClusterSettings


class Site:
    def __init__(self, folder, limit=100, **keys):
        self.now, self.limit, self.demand, self.answers = 0, limit, 0, True
        self.submitted = self.asked = 0
        self.jobs, self.busy, self.joined = {}, {}, {}
        self.fleet = Fleet(self, ClusterSettings(**keys), folder, lambda: self.now)

    def submit(self):
        if len(self.jobs) >= self.limit:
            raise ChochoError("QOSMaxSubmitJobPerUserLimit")
        self.submitted += 1
        self.jobs[str(self.submitted)] = "PENDING (Priority)"
        return str(self.submitted)

    def cancel(self, jobs):
        for job in jobs:
            self.jobs.pop(job, None)
            self.busy.pop(job, None)

    def job_status(self):
        return JobStatus(dict(self.busy), self.demand)

    def ages(self):
        return {job: self.now - time for job, time in self.joined.items()}

    def queue(self):
        self.asked += 1
        return dict(self.jobs) if self.answers else None

    def run(self, seconds):
        for _ in range(seconds):
            self.fleet.watch()
            self.now += 1

    def start_jobs(self, busy=True):
        self.busy = dict.fromkeys(self.jobs, busy)
        self.joined = dict.fromkeys(self.jobs, self.now) | self.joined


def test_a_successor_is_submitted_once_before_the_workers_retire(tmp_path):
    site = Site(tmp_path, jobs=2, walltime="01:00:00")
    site.run(100)
    site.start_jobs()
    site.run(44 * 60)
    assert site.submitted == 2
    site.run(2 * 60)
    assert list(site.jobs) == ["1", "2", "3", "4"]


def test_a_jobs_life_counts_from_its_joining_however_late_that_is_seen(tmp_path):
    site = Site(tmp_path, walltime="01:00:00")
    site.run(1)
    site.start_jobs()
    site.now += 46 * 60
    site.run(1)
    assert list(site.jobs) == ["1", "2"]


def test_a_job_that_came_and_went_between_two_looks_is_replaced(tmp_path):
    """The wait for a worker starts anew, too."""
    site = Site(tmp_path, wait="1:00")
    site.run(55)
    site.start_jobs()
    site.cancel(["1"])
    site.run(55)
    assert list(site.jobs) == ["2"]
    with pytest.raises(ChochoError, match="no worker joined for 60 s; job 2 is PENDING"):
        site.run(10)


def test_a_job_that_came_and_went_while_slurm_was_asked_is_replaced(tmp_path):
    site = Site(tmp_path)
    site.run(1)

    def slow_queue():
        del site.queue
        site.start_jobs()
        site.cancel(["1"])
        return site.queue()

    site.queue = slow_queue
    site.run(1)
    assert list(site.jobs) == ["2"]


def test_a_job_whose_node_is_cut_off_is_replaced_though_slurm_says_that_it_runs(tmp_path):
    site = Site(tmp_path)
    site.run(1)
    for _ in range(3):  # As when a worker is restarted.
        site.start_jobs()
        site.run(1)
        site.busy = {}
        site.run(55)
    assert list(site.jobs) == ["1"]
    site.run(10)
    assert list(site.jobs) == ["2"]


def test_jobs_that_never_join_are_not_replaced(tmp_path):
    site = Site(tmp_path, jobs=2)
    site.run(1)
    site.cancel(["1", "2"])
    with pytest.raises(ChochoError, match="ended before any worker joined"):
        site.run(1)
    assert site.submitted == 2


def test_jobs_are_replaced_for_as_long_as_tasks_finish(tmp_path):
    site = Site(tmp_path)

    def lose_the_job():
        site.run(5)
        site.start_jobs()
        site.run(5)
        site.cancel(list(site.jobs))
        site.run(5)

    for _ in range(10):
        lose_the_job()
        site.fleet.listening(None)("fit", 0, 1)
    assert list(site.jobs) == ["11"]
    lose_the_job()
    lose_the_job()
    with pytest.raises(ChochoError, match=r"(?s)3 SLURM jobs in a row.*again to resume"):
        lose_the_job()
    with pytest.raises(ChochoError, match="3 SLURM jobs in a row"):
        site.run(1)
    assert not site.jobs


def test_an_adaptive_fleet_follows_the_demand_but_keeps_busy_jobs(tmp_path):
    site = Site(tmp_path, jobs=1, max_jobs=4)
    site.run(1)
    assert len(site.jobs) == 1
    site.demand = 9
    site.run(1)
    assert len(site.jobs) == 4
    site.busy, site.demand = {"1": False, "2": False, "3": True}, 0
    site.run(30)
    assert len(site.jobs) == 4
    site.run(60)
    assert list(site.jobs) == ["1", "3"]


def test_a_limit_on_jobs_does_not_stop_the_run(tmp_path, caplog):
    site = Site(tmp_path, limit=2, jobs=3)
    site.run(10)
    assert len(site.jobs) == 2
    assert caplog.text.count("QOSMaxSubmitJobPerUserLimit") == 1
    site.limit = 3
    site.run(30)
    assert len(site.jobs) == 3


def test_a_silent_controller_is_not_taken_for_ended_jobs_nor_pestered(tmp_path):
    site = Site(tmp_path)
    site.answers = False
    site.run(3000)
    assert site.submitted == 1
    assert site.asked < 3000 / 20


@pytest.mark.parametrize("command", ["queue", "submit"])
def test_a_slow_controller_is_given_a_pause_after_each_answer(tmp_path, command):
    """Every wait begins with a look, so each would otherwise be held up."""
    site = Site(tmp_path, limit=1, jobs=2)
    site.run(200)
    answer, calls = getattr(site, command), []

    def answer_slowly():
        calls.append(site.now)
        site.now += 60
        return answer()

    setattr(site, command, answer_slowly)
    site.run(100)
    assert 3 <= len(calls) <= 4

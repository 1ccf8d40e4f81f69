"""The disk limit, with days that are used as a run uses them but not processed."""

import json
import os
import shutil
from contextlib import contextmanager
from datetime import date
from types import SimpleNamespace

import pytest

import chocho_dask
from chocho_dask import ChochoError, Settings
from chocho_dask.archive.account import Login
from chocho_dask.archive.choice import choose_files, days_between
from chocho_dask.archive.disk import Disk, parse_size
from chocho_dask.archive.supply import Supply
from chocho_dask.archive.web import Web
from tests.fetching.holdings import occupied, stand_ins
from tests.fetching.troubles import TROUBLES

DAYS = [f"2021-08-{day}" for day in range(11, 17)]


@pytest.fixture
def service(serve):
    return serve(x for day in DAYS for x in stand_ins(day, [9]))


@pytest.fixture
def day_size(service):
    return 3 * len(service.items[0].body)


@contextmanager
def supplying(service, folder, limit, days=DAYS):
    settings = Settings(archive=service.archive())
    web, span = Web(settings.archive), map(date.fromisoformat, (days[0], days[-1]))
    chosen = choose_files(web, days_between(*span), settings, None)
    supply = Supply(web, Login(web), Disk(folder, limit, web.stop), chosen, [])
    supply.prepare()
    with supply.running():
        yield supply, chosen


def use(service, folder, limit, days=DAYS):
    """The most that the folder held."""
    sizes = []
    service.watch = lambda *_: sizes.append(occupied(folder))
    with supplying(service, folder, limit, days) as (supply, chosen):
        for day in chosen:
            assert supply.wait_for(day) == {}
            assert all(supply.path(file).exists() for file in day.files)
            sizes.append(occupied(folder))
            supply.release(day.day)
    return max(sizes)


@pytest.mark.parametrize(
    ("days", "trouble"),
    [(1, "none"), (1.5, "cut"), (2, "zips"), (2, "cut, with no length or checksum known")],
)
def test_the_limit_holds_and_nothing_comes_twice(service, tmp_path, day_size, days, trouble):
    sizes = {item.name: len(item.body) for item in service.items}
    TROUBLES[trouble](service)
    assert day_size <= use(service, tmp_path, int(days * day_size)) <= days * day_size
    assert sorted(name for name, start, _ in service.sent if not start) == sorted(sizes)


def test_the_next_day_arrives_while_this_one_is_in_use(service, tmp_path, day_size):
    with supplying(service, tmp_path, 9 * day_size) as (supply, chosen):
        supply.wait_for(chosen[0])
        with supply._changed:
            assert supply._changed.wait_for(lambda: supply._ready == 2, 60)
    assert occupied(tmp_path) == 2 * day_size


def test_a_day_that_cannot_fit_is_refused_before_any_download(service, tmp_path, day_size):
    with pytest.raises(ChochoError, match=r"2021-08-11 needs \d+\.\d kB of granules at once"):
        use(service, tmp_path, day_size - 1)
    assert not service.grants and not service.sent


def test_a_day_of_unknown_size_that_cannot_fit_is_refused_too(service, tmp_path, day_size):
    for item in service.items:
        item.says["ContentLength"] = 0
    with pytest.raises(ChochoError, match="does not fit into the disk limit"):
        use(service, tmp_path, day_size - 1)
    assert occupied(tmp_path) < day_size


def test_only_a_run_s_own_downloads_are_deleted(service, tmp_path, day_size):
    use(service, tmp_path, None, DAYS[:2])
    assert occupied(tmp_path) == 2 * day_size
    chocho_dask.fetch(tmp_path, Settings(archive=service.archive()), first_day=DAYS[0])
    fetched = {x for x in tmp_path.glob("S5P*") if x.name[20:28] == "20210811"}
    changed, *ours = sorted(set(tmp_path.glob("S5P*")) - fetched)
    os.utime(changed)
    (copied := tmp_path / service.items[7].name).write_bytes(service.items[7].body)
    use(service, tmp_path, day_size, DAYS[2:])
    assert len(fetched) == 3 and all(path.exists() for path in (*fetched, changed, copied))
    assert not any(path.exists() for path in ours)


def test_the_list_cannot_name_a_file_elsewhere(service, tmp_path, day_size):
    (other := tmp_path / service.items[0].name).write_text("mine")
    (folder := tmp_path / "in").mkdir()
    files = {f"../{other.name}": [4, other.stat().st_mtime_ns]}
    (folder / ".downloads.json").write_text(json.dumps({"format_version": 1, "files": files}))
    use(service, folder, day_size)
    assert other.exists()
    (folder / ".downloads.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ChochoError, match="its format version is 2"):
        use(service, folder, day_size)


def test_a_lower_limit_than_before_frees_space(service, tmp_path, day_size):
    use(service, tmp_path, None)
    assert use(service, tmp_path, day_size, DAYS[-1:]) == day_size


def test_a_disk_smaller_than_the_limit_is_not_filled(service, tmp_path, day_size, monkeypatch):
    def usage(_):
        return SimpleNamespace(free=2 * day_size - occupied(tmp_path))

    monkeypatch.setattr(shutil, "disk_usage", usage)
    assert use(service, tmp_path, 99 * day_size) < 2 * day_size


def test_sizes_as_people_write_them():
    given = ["100GB", "100 gb", "100G", "0.1TB", "1e11", 10**11, 1e11, "100000000000B"]
    assert {parse_size(x) for x in given} == {10**11} and parse_size("1.5 GiB") == 3 * 2**29
    for wrong in ("", "GB", "0GB", "-1GB", "1,5TB", "100 GBytes", float("nan")):
        with pytest.raises(ChochoError, match="is not a size such as 100GB"):
            parse_size(wrong)

"""`run --fetch` against the loopback archive, beside runs from local files."""

import json
import os
import random
import shutil
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import chocho_dask
from chocho_dask import ChochoError
from chocho_dask.cli import app
from chocho_dask.cluster.connect import Placement
from chocho_dask.formats.granules.catalogue import read_catalogue
from chocho_dask.formats.settings_file import format_settings
from chocho_dask.pipeline import fetched
from chocho_dask.pipeline.job import Job
from tests import products
from tests.fetching.holdings import granules, occupied, variant
from tests.fetching.service import PASSWORD
from tests.fetching.troubles import TROUBLES
from tests.pipeline import folders
from tests.pipeline.folders import AMAZON, AMAZON_BOX, DAY, long


@pytest.fixture
def service(serve, tiny):
    return serve(granules(tiny.granules))


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def run(service, output):
    def call(inputs=None, sections=(), **options):
        settings = folders.settings(archive=service.archive(), **dict(sections))
        options = {"first_day": DAY, "last_day": DAY} | options
        service.sent.clear()
        return chocho_dask.run(inputs, output, settings, fetch=True, **options)

    return call


def assert_equal_l2(found, expected):
    found, expected = products.by_orbit(found), products.by_orbit(expected)
    assert found and np.isfinite(next(iter(found.values()))[products.COLUMN]).any()
    np.testing.assert_equal(found, expected)


def downloaded(service, part=""):
    return sorted({int(name[52:57]) for name, *_ in service.sent if part in name})


QUICK = ("cut without Range", "paging", "tokens expire", "5xx", "zips")


@pytest.mark.parametrize(
    "troubles", [QUICK, *(pytest.param([x], marks=long) for x in TROUBLES)], ids=", ".join
)
def test_the_l2_equals_that_from_local_files(service, run, output, tiny, troubles):
    for trouble in troubles:
        TROUBLES[trouble](service)
    summary = run()
    assert summary.status == 0
    assert_equal_l2(summary.l2_files, folders.l2(tiny.output))
    written = b"".join(path.read_bytes() for path in output.rglob("*") if path.is_file())
    assert b"token-" not in written and PASSWORD.encode() not in written


@long
def test_a_finished_day_needs_no_granule_no_account_and_no_worker(
    service, run, output, monkeypatch
):
    first = run(bbox=AMAZON_BOX, max_disk="1GB")
    assert not (output / "store").exists()
    shutil.rmtree(output / "granules")
    with monkeypatch.context() as patch:
        patch.delenv("CDSE_PASSWORD"), patch.delattr(fetched, "connect")
        again = run(bbox=AMAZON_BOX)
    assert again.days[0].l2 == [replace(x, written=False) for x in first.days[0].l2] != []

    # Neither a lost L2 file nor other quality limits change the auxiliary files.
    expected = products.read(*first.l2_files)
    first.l2_files[0].unlink()
    np.testing.assert_equal(products.read(*run(bbox=AMAZON_BOX).l2_files), expected)
    assert downloaded(service, "RA_BD4") == [AMAZON]
    assert run(sections={"quality": {"rms": 1e-4}}, bbox=AMAZON_BOX).days[0].l2[0].written
    assert downloaded(service) == []

    (old,) = service.named(f"RA_BD4.*{folders.WEST}")
    service.items.append(replace(variant(old, "_020100_", "_030000_"), body=old.body))
    (day,) = run(bbox=AMAZON_BOX).days
    assert service.items[-1].name in products.attributes(day.radiance_reference)["input_files"]


def test_the_inputs_serve_in_place_of_downloads(service, run, tiny):
    inputs = [*folders.auxiliary(tiny.output), *tiny.granules.glob("*_IR_*")]
    summary = run(inputs, bbox=AMAZON_BOX)
    assert downloaded(service) == [AMAZON] and summary.days[0].background == inputs[0]


def test_a_day_done_without_fetch_needs_no_download(service, run, output, tiny):
    folders.copy(tiny.output, output)
    chocho_dask.run(folders.of_orbits(tiny.granules, AMAZON), output, folders.settings())
    assert run().l2_files == folders.l2(output) and not service.sent


def test_running_a_part_of_a_fetched_day_again_keeps_its_record(service, run, output):
    first = run()
    part = folders.of_orbits(output / "granules", AMAZON)
    (day,) = chocho_dask.run(part, output, folders.settings()).days
    assert [x.written for x in day.l2] == [False]
    shutil.rmtree(output / "granules")
    assert run().l2_files == first.l2_files and not service.sent


def test_a_day_done_from_the_user_s_files_needs_no_download_once_they_are_gone(
    service, run, output, tiny, tmp_path
):
    def plan(*inputs):
        settings, day = folders.settings(archive=service.archive()), date.fromisoformat(DAY)
        job = Job(read_catalogue(inputs), output, settings, None, day, day)
        return (
            fetched.FetchingRun(job, Placement(), fetched.FetchOptions()).describe().splitlines()[0]
        )

    shutil.rmtree(folders.copy(tiny.output, output) / "done")
    own = folders.copy(tiny.granules, tmp_path / "own")
    first = run(own)
    assert len(first.l2_files) == 3 and run().l2_files == first.l2_files and not service.sent
    assert "nothing to do" in plan(own)

    (item,) = service.named(f"RA_BD4.*{AMAZON}")
    item.says["ContentLength"] = len(item.body) + 1  # The user's was an excerpt.
    assert "nothing to do" in plan(own) and "7 files to download" in plan()
    item.says.clear()
    service.items.append(variant(item, "_020100_", "_030000_"))
    assert "1 files to download" in plan(own) and "7 files to download" in plan()
    service.items.pop()
    os.utime(own / item.name, (0, 0))
    assert "0 files to download" in plan(own)


@long
def test_a_file_of_the_user_s_that_was_damaged_is_downloaded_once_it_is_gone(run, tiny, tmp_path):
    own = shutil.copy(next(tiny.granules.glob(f"*RA_BD4*_{AMAZON}_*")), tmp_path)
    folders.ruin_scanlines(Path(own), [48])
    assert run(own).status == 3
    assert_equal_l2(run().l2_files, folders.l2(tiny.output))


@long
@pytest.mark.parametrize("lack", ["absent", "offline"])
def test_a_day_without_the_pacific_borrows_until_it_has_its_own(
    service, run, output, tmp_path, lack
):
    earlier = list(granules(folders.tiny_day(tmp_path, "2021-08-14")))
    pacific = [x for x in earlier if x.name[52:57] in ("19872", "19885")]
    assert len(pacific) == 4
    service.items += [x for x in earlier if lack == "offline" or x not in pacific]
    for item in pacific:
        item.says["Online"] = False
    limit = sum(len(item.body) for item in earlier) * 11 // 10
    options = {"first_day": "2021-08-14", "bbox": AMAZON_BOX, "max_disk": limit}
    options["sections"] = {"input": {"borrow_days": 1}}

    borrower, lender = run(**options).days
    assert borrower.error is None and borrower.background == lender.background
    assert "borrowed from 2021-08-15" in products.attributes(borrower.l2[0].path)["comment"]
    assert np.isfinite(products.read(borrower.l2[0].path)[products.COLUMN]).any()
    assert occupied(output / "granules") <= limit
    shutil.rmtree(output / "granules")
    assert run(**options).days[0].l2[0].path == borrower.l2[0].path and not service.sent

    (old,) = service.named(f"RA_BD4.*{folders.WEST}")
    service.items.append(replace(variant(old, "_020100_", "_030000_"), body=old.body))
    again, anew = run(**options).days
    assert again.background == anew.background != lender.background
    assert anew.background.name in products.attributes(again.l2[0].path)["input_files"]

    service.items += [x for x in pacific if x not in service.items]
    for item in pacific:
        item.says.clear()
    own, _ = run(**options).days
    assert "_20210814T" in own.background.name and not own.left_out
    assert "borrowed" not in products.attributes(own.l2[0].path)["comment"]


@long
def test_a_day_is_done_again_once_its_offline_file_is_back(service, run, tiny):
    (item,) = service.named(f"NO2.*{AMAZON}")
    item.says["Online"] = False
    for _ in range(2):
        summary = run(last_day="2021-08-16")
        (left,), (_, missing) = summary.days[0].left_out, summary.days
        assert summary.status == 3 and f"{item.name}: it is offline" in left.cause
        assert "the archive has no radiance file" in missing.error
    item.says.clear()
    assert_equal_l2(run().l2_files, folders.l2(tiny.output))
    assert downloaded(service) == [AMAZON]


def test_damage_that_no_checksum_revealed_is_mended_by_the_next_run(service, run, tiny, tmp_path):
    (item,) = service.named(f"RA_BD4.*{AMAZON}")
    (path := tmp_path / "copy").write_bytes(whole := item.body)
    folders.ruin_scanlines(path, [48])
    item.says["Checksum"], item.body = [], path.read_bytes()
    assert run().status == 3
    item.body = whole
    assert_equal_l2(run().l2_files, folders.l2(tiny.output))
    assert [name for name, *_ in service.sent] == [item.name]


@pytest.mark.parametrize("name", ["CDSE_PASSWORD", "CDSE_S3_SECRET_KEY"])
def test_workers_inherit_no_secret(run, tiny, tmp_path, monkeypatch, name):
    def connect(*_):
        raise ChochoError(f"the password is {os.environ.get(name)}")

    monkeypatch.setenv(name, PASSWORD)
    monkeypatch.setattr("chocho_dask.cluster.connect._start_local", connect)
    monkeypatch.setattr("chocho_dask.cluster.connect._active_client", lambda: None)
    with pytest.raises(ChochoError, match="the password is None"):
        chocho_dask.run(tiny.granules, tmp_path / "local")
    with pytest.raises(ChochoError, match="the password is None"):
        run()
    assert os.environ[name] == PASSWORD


def test_downloads_end_when_every_day_fails_alike(serve, client, output, monkeypatch):
    from tests.fetching.holdings import stand_ins

    service = serve(x for day in range(10, 20) for x in stand_ins(f"2021-08-{day}", [0]))
    monkeypatch.setattr(
        fetched, "run_day", lambda _, job, day, reach: (fetched.DaySummary(str(day), "no"), True)
    )
    settings, days = folders.settings(archive=service.archive()), ("2021-08-10", "2021-08-19")
    with pytest.raises(ChochoError, match=r"^three days failed alike, so no more are tried: no$"):
        chocho_dask.run(None, output, settings, fetch=True, first_day=days[0], last_day=days[1])
    assert len(downloaded(service, "RA_BD4")) < 10


def test_the_manual_s_command(service, output, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(format_settings(folders.settings(archive=service.archive())))
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8").splitlines()
    line = next(x for x in readme if x.startswith("chocho run --fetch"))
    words = [*line.split()[1:], "--settings", "s.toml"]
    plan = CliRunner().invoke(app, [*words, "--dry-run"], catch_exceptions=False).stdout
    assert f"{DAY}  7 files to download" in plan and not Path("amazon").exists()
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == 3 and "30 of 31 days failed" in result.stdout
    assert chocho_dask.grid("amazon", 5)[products.COLUMN].notnull().any()
    assert "several gases" not in caplog.text
    for wrong in (["--fetch"], ["--day", DAY], ["x", "--max-disk", "1GB"]):
        assert CliRunner().invoke(app, ["run", "--output", "x", *wrong]).exit_code == 2


@long
def test_ten_days_in_the_room_of_three_survive_kills(serve, client, tmp_path, output):
    days = [f"2021-08-{day}" for day in range(10, 20)]
    for day in days:
        folders.tiny_day(tmp_path / "local", day, rows=2, scanlines=64)
    service = serve(granules(tmp_path / "local" / "granules"))
    limit = 3 * sum(len(item.body) for item in service.items) // len(days)
    folder, whole, twice, sizes = output / "granules", set(), [], []

    def watch(item=None, start=0):
        whole.update(path.name for path in folder.glob("S5P_*"))
        twice.extend([item.name] if item and item.name in whole else [])
        sizes.append(occupied(folder))

    service.watch, service.pause = watch, 0.02
    warm_up = {"inputs": str(tmp_path / "local"), "output": str(tmp_path / "expected")}
    request = {"inputs": None, "output": str(output), "sections": {"archive": service.archive()}}
    request |= {"fetch": True, "max_disk": limit, "first_day": days[0], "last_day": days[-1]}
    command = [
        sys.executable,
        "-m",
        "tests.pipeline.forked",
        json.dumps(warm_up | {"sections": {}}),
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    draw, codes = random.Random(0), []
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes) as runner:
        while 0 not in codes:
            moment = draw.choice(
                [("granules/", draw.randint(1, 90)), ("out/", draw.randint(1, 900))]
            )
            print(json.dumps([request | {"kill": moment}]), file=runner.stdin, flush=True)
            codes += json.loads(runner.stdout.readline())
            watch()
            assert codes[-1] in (0, -9) and len(codes) < 200
        sent = len(service.sent)
        print(json.dumps([request]), file=runner.stdin, flush=True)
        assert json.loads(runner.stdout.readline()) == [0] and len(service.sent) == sent
    resumed = Counter(start > 0 for _, start, _ in service.sent)
    print(
        f"{len(codes) - 1} kills, {resumed[True]} resumed, peak {max(sizes) / limit:.3f} of limit"
    )
    assert len(codes) > 5 and twice == [] and limit / 2 < max(sizes) <= limit
    assert_equal_l2(folders.l2(output), folders.l2(tmp_path / "expected"))

"""Records of many days: cropped, caught up, with days and files that fail, and on a real store."""

import json
import os
import random
import shutil
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import chocho_dask
from chocho_dask import ChochoError
from chocho_dask.archive.disk import LOCK_NAME
from chocho_dask.cli import app
from chocho_dask.formats.granules.cropped import read_crop
from chocho_dask.formats.locks import exclusive
from chocho_dask.formats.settings_file import format_settings
from chocho_dask.pipeline import fetched
from chocho_dask.pipeline.job import DaySummary
from tests import products
from tests.fetching import store
from tests.fetching.holdings import granules, occupied, stand_ins, variant
from tests.fetching.service import Item
from tests.outside import needs
from tests.pipeline import folders
from tests.pipeline.folders import AMAZON, AMAZON_BOX, DAY, long


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out"


def run(service, output, archive=(), **options):
    settings = folders.settings(archive=service.archive(**dict(archive)))
    days = {} if options.get("catch_up") else {"first_day": DAY, "last_day": DAY}
    service.sent.clear()
    return chocho_dask.run(None, output, settings, fetch=True, **days | options)


def assert_equal_in_box(found, expected):
    """Every variable of every pixel in the box, to the bit."""
    found, expected = products.by_orbit(found), products.by_orbit(expected)
    assert found and found.keys() == expected.keys()
    for orbit, theirs in expected.items():
        west, south, east, north = AMAZON_BOX
        latitude, longitude = theirs["latitude"], theirs["longitude"]
        inside = (
            (west <= longitude) & (longitude <= east) & (south <= latitude) & (latitude <= north)
        )
        assert np.isfinite(theirs[products.COLUMN][inside]).any()
        for name, values in theirs.items():
            if np.shape(values)[: inside.ndim] == inside.shape:
                np.testing.assert_array_equal(found[orbit][name][inside], values[inside], name)


def test_a_cropped_day_gives_the_columns_of_whole_files(serve, tiny, output, tmp_path):
    service = serve(granules(tiny.granules))
    summary = run(service, output, bbox=AMAZON_BOX, crop=True)
    whole = chocho_dask.run(tiny.granules, tmp_path / "whole", folders.settings(), bbox=AMAZON_BOX)
    assert_equal_in_box(summary.l2_files, whole.l2_files)
    assert len(list(output.glob("granules/*RA_BD4*.cropped.nc"))) == 3 and service.keys == {}

    for bbox in (None, (-75, -40, -50, 5)):
        with pytest.raises(ChochoError, match=r"it is cropped to \d+ of its 96 scanlines, for lat"):
            chocho_dask.run(output / "granules", tmp_path / "holes", folders.settings(), bbox=bbox)
    found = products.by_orbit(run(service, output, crop=True).l2_files)
    np.testing.assert_equal(found, products.by_orbit(folders.l2(tiny.output)))


@long
def test_a_thinned_pacific_is_used_only_if_the_settings_say_so(serve, client, output, tmp_path):
    service = serve(granules(folders.tiny_day(tmp_path, scanlines=256)))
    (thin,) = run(service, output, {"pacific_share": 0.5}, bbox=AMAZON_BOX, crop=True).days
    counted = products.read(thin.radiance_reference)["number_radiances"].sum()
    assert "pacific_share = 0.5" in products.attributes(thin.l2[0].path)["settings"]
    with pytest.raises(ChochoError, match=r"a share of 0\.5 of the Pacific.*lacks some of the Pac"):
        chocho_dask.run(output / "granules", tmp_path / "x", folders.settings(), bbox=AMAZON_BOX)
    (full,) = run(service, output, bbox=AMAZON_BOX, crop=True).days
    assert 0.2 < counted / products.read(full.radiance_reference)["number_radiances"].sum() < 0.8


def test_a_box_on_a_finished_day_downloads_nothing_and_keeps_the_record(serve, tiny, output):
    service = serve(granules(tiny.granules))
    whole = run(service, output).l2_files
    chocho_dask.run(output / "granules", output, folders.settings(), bbox=AMAZON_BOX)
    shutil.rmtree(output / "granules")
    part = run(service, output, bbox=AMAZON_BOX, crop=True).l2_files
    assert part == folders.l2(output, AMAZON) and not service.sent
    assert run(service, output).l2_files == whole and not service.sent


@pytest.mark.parametrize("crop", [False, pytest.param(True, marks=long)])
def test_a_granule_that_was_damaged_on_the_disk_is_fetched_again(serve, tiny, output, crop):
    service, options = serve(granules(tiny.granules)), {"crop": crop}
    settings = folders.settings(archive=service.archive())
    chocho_dask.fetch(output / "granules", settings, first_day=DAY, **options)
    (path,) = output.glob(f"granules/*RA_BD4*_{AMAZON}_*")
    folders.ruin_scanlines(path, [48])
    assert "download it again" in run(service, output, **options).days[0].left_out[0].cause
    path.unlink()
    assert run(service, output, **options).status == 0
    assert {name[:83] for name, *_ in service.sent} == {path.name[:83]}


@pytest.fixture
def made(monkeypatch, client):
    """The days that get as far as being processed, which is then left out."""
    days = []

    def run_day(tasks, job, day, reach):
        days.append(int(str(day)[8:]))
        return DaySummary(str(day), run_day.errors.get(days[-1])), True

    run_day.errors = {}
    monkeypatch.setattr(fetched, "run_day", run_day)
    return days


def august(*days):
    return [x for day in days for x in stand_ins(f"2021-08-{day}", [0, 13])]


def without_no2(items, *days):
    return [x for x in items if not ("NO2" in x.name and x.start.day in days)]


def test_days_without_no2_cost_no_download_and_stop_nothing(serve, output, made):
    service = serve(without_no2(august(*range(10, 19)), 10, 11, 13))
    summary = run(service, output, first_day="2021-08-10", last_day="2021-08-18")
    assert sorted(made) == [12, 14, 15, 16, 17, 18] and summary.status == 3
    assert "the archive has no L2__NO2___ file" in summary.days[0].left_out[0].cause
    starts = {x.name: x.start.day for x in service.items}
    assert {starts[name] for name, *_ in service.sent} == set(made)


def test_old_days_that_fail_alike_do_not_stop_a_resumed_run(serve, output, made):
    service = serve(august(*range(10, 20)))
    fetched.run_day.errors |= dict.fromkeys((11, 12, 14), "no clear pixel")
    for last in (13, 19):
        made.clear()
        run(service, output, first_day="2021-08-10", last_day=f"2021-08-{last}")
    assert sorted(made) == [11, 12, *range(14, 20)]


def test_catching_up(serve, output, made, caplog):
    def catch_up(**options):
        made.clear()
        return run(service, output, catch_up=True, **options).status, sorted(made)

    late = [x for x in august(11, 13) if "NO2" in x.name]
    service = serve(without_no2(august(10, 11, 12, 13), 11, 13))
    with pytest.raises(ChochoError, match="has no finished day to go on from"):
        catch_up()
    assert catch_up(first_day="2021-08-10") == (3, [10, 12])
    assert catch_up() == (3, []) and not service.sent

    # Of the 14th there is only the first orbit, and of the 15th only NO2 in near-real time.
    service.items += [*late, *stand_ins("2021-08-14", [0])]
    assert catch_up() == (0, [11, 13])
    service.items += stand_ins("2021-08-14", [13], sun=False)
    service.items += [variant(x, "OFFL", "NRTI") if "NO2" in x.name else x for x in august(15)]
    with exclusive(output / "granules" / LOCK_NAME, threading.Event()):
        assert catch_up() == (0, []) and "another run is downloading" in caplog.text
    assert catch_up() == (0, [14])

    service.items += august(16)
    assert catch_up(archive={"pacific_share": 0.5}, crop=True) == (0, [15, 16])
    assert "another release, box or settings stay as they are" in caplog.text


def test_catching_up_fills_an_old_day_that_was_made_from_some_orbits(
    serve, tiny, output, monkeypatch
):
    monkeypatch.setattr("chocho_dask.pipeline.catch_up._SETTLING", np.timedelta64(0, "D"))
    service = serve(granules(tiny.granules))
    some = folders.of_orbits(tiny.granules, folders.EAST, AMAZON)
    assert len(chocho_dask.run(some, output, folders.settings()).l2_files) == 2
    assert len(run(service, output, catch_up=True).l2_files) == 3


def test_the_example_for_cron(serve, output, made, tmp_path):
    lines = (Path(__file__).parents[2] / "deploy" / "catch-up.cron").read_text().splitlines()
    (line,) = [x for x in lines if x[:1].isdigit()]
    words = line.partition(">>")[0].split()[6:]
    settings = folders.settings(archive=serve(august(10)).archive())
    (tmp_path / "s.toml").write_text(format_settings(settings))
    words += ["--output", output, "--settings", tmp_path / "s.toml", "--from", "2021-08-10"]
    words += ["--bbox", "-180", "-80", "180", "80"]
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert (result.exit_code, made) == (0, [10])
    assert CliRunner().invoke(app, ["run", "x", "--output", "y", "--crop"]).exit_code == 2


def test_only_l2_files_come_without_radiances(serve, tmp_path):
    items = list(stand_ins(DAY, [0, 6, 9]))
    shapes = {x.name[52:57]: x.footprint for x in items if x.footprint}
    no2 = [replace(x, footprint=shapes[x.name[52:57]]) for x in items if "NO2" in x.name]
    pal = [variant(x, "OFFL_L2__NO2___", "PAL__L2__CHOCHO") for x in no2[:2]]
    others = [variant(x, "NO2___", kind) for x in no2 for kind in ("CHOCHO", "HCHO__")]
    service = serve([*no2, *pal, *others])

    def fetch(only, **options):
        settings = folders.settings(archive=service.archive())
        summary = chocho_dask.fetch(tmp_path, settings, first_day=DAY, only=only, **options)
        return sorted(f"{x.name[4:19]} {x.name[55:57]}" for x in summary.paths), summary.missing

    official = ["OFFL_L2__CHOCHO 95", "PAL__L2__CHOCHO 86", "PAL__L2__CHOCHO 92"]
    assert fetch("official") == (official, {})
    regional = [official[0], "OFFL_L2__HCHO__ 95", "OFFL_L2__NO2___ 95", official[1]]
    found, missing = fetch("official, hcho,no2", bbox=AMAZON_BOX, last_day="2021-08-16")
    assert found == regional and "2021-08-16 hcho" in missing
    service.close("pal")
    assert fetch(["official"])[0] == [f"OFFL_L2__CHOCHO {x}" for x in (86, 92, 95)]
    with pytest.raises(ChochoError, match="'co' is not one of the products official, hcho, no2"):
        fetch("co")


@long
def test_cropped_glyoxal_files_give_the_same_map_of_their_box(serve, client, tmp_path, caplog):
    day = folders.tiny_day(tmp_path, orbits=(0, 9), rows=12, scanlines=600, chunks=(50, 12, 497))
    path = chocho_dask.run(day, tmp_path / "l2", folders.settings()).l2_files[1]
    (like,) = [x for x in granules(day) if f"_{AMAZON}_" in x.name and "NO2" in x.name]
    name = path.name.replace(path.name[:8], "S5P_PAL_")
    service = serve([Item(name, path.read_bytes(), like.start, like.footprint)])
    settings, box = folders.settings(archive=service.archive()), (-75, -15, -50, -5)
    options = {"first_day": DAY, "only": "official", "bbox": box, "crop": True}
    (cropped,) = chocho_dask.fetch(tmp_path / "in", settings, **options).paths
    assert 0 < read_crop(cropped).held.mean() < 0.6 and not service.grants
    ours, theirs = (chocho_dask.grid(x, 1, bbox=box)[products.COLUMN] for x in (cropped, path))
    assert theirs.notnull().any() and "cropped" in caplog.text
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    assert chocho_dask.open_l2(cropped).sizes["scanline"] == read_crop(cropped).held.sum()
    (whole := tmp_path / name).write_bytes(path.read_bytes())
    assert chocho_dask.open_l2([cropped, whole]).encoding["sources"] == [str(whole)]
    (refined,) = chocho_dask.refine(cropped, tmp_path / "refined")
    assert read_crop(refined).places == read_crop(cropped).places
    assert chocho_dask.open_l2(refined)[f"{products.COLUMN}_refined"].notnull().any()


@pytest.fixture
def real_store(tmp_path):
    needs(store.find_rclone(), "needs rclone 1.68 or later, as from conda-forge")
    (tmp_path / "store" / "eodata").mkdir(parents=True)
    return tmp_path / "store"


def test_a_real_store_checks_the_signatures(serve, tiny, real_store, tmp_path, monkeypatch):
    service = serve(granules(tiny.granules))
    store.upload(service.items, real_store)
    monkeypatch.delenv("CDSE_PASSWORD")
    monkeypatch.setenv("CDSE_S3_ACCESS_KEY", store.KEY)
    with store.s3_server(real_store) as server:
        settings = folders.settings(archive=service.archive(s3=server.url))
        options = {"first_day": DAY, "bbox": AMAZON_BOX, "crop": True}
        monkeypatch.setenv("CDSE_S3_SECRET_KEY", "another")
        with pytest.raises(ChochoError, match=r"refuses the key.*SignatureDoesNotMatch"):
            chocho_dask.fetch(tmp_path / "in", settings, **options)
        monkeypatch.setenv("CDSE_S3_SECRET_KEY", store.SECRET)
        files = chocho_dask.fetch(tmp_path / "in", settings, **options).files
    assert [x.action for x in files if "RA_BD4" in x.path.name] == ["crop"] * 3
    assert not service.sent


@long
def test_thirty_days_on_a_small_disk_survive_kills(serve, real_store, tmp_path, output):
    days = [f"2021-08-{day:02d}" for day in range(1, 31)]
    for day in days:
        folders.tiny_day(tmp_path / "local", day, orbits=(0, 9), rows=3, scanlines=96)
    service = serve(granules(tmp_path / "local" / "granules"))
    service.new_key, service.max_keys = lambda: (store.KEY, store.SECRET), 9
    store.upload(service.items, real_store)
    whole = sum(len(item.body) for item in service.items)
    limit, sizes, ended = 2 * whole // len(days), [], threading.Event()

    def watch():
        while not ended.wait(0.02):
            sizes.append(occupied(output / "granules"))

    common = {"bbox": AMAZON_BOX, "sections": {}}
    expected = common | {"inputs": str(tmp_path / "local"), "output": str(tmp_path / "expected")}
    command = [sys.executable, "-m", "tests.pipeline.forked", json.dumps(expected)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    draw, codes = random.Random(0), []
    with (
        store.s3_server(real_store) as server,
        subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes) as runner,
    ):
        request = common | {"inputs": None, "output": str(output), "fetch": True, "crop": True}
        request |= {"max_disk": limit, "first_day": days[0], "last_day": days[-1]}
        request["sections"] = {"archive": service.archive(s3=server.url)}
        threading.Thread(target=watch, daemon=True).start()
        while 0 not in codes:
            moments = [(r"granules/\.S5P", 120), (r"rename.*\.unpacked", 20), ("out/S5P", 300)]
            pattern, most = draw.choice(moments)
            moment = pattern, draw.randint(1, most)
            print(json.dumps([request | {"kill": moment}]), file=runner.stdin, flush=True)
            codes += json.loads(runner.stdout.readline())
            assert codes[-1] in (0, -9) and len(codes) < 100
        ended.set()
        requests, size = server.take_counts()
    print(f"{len(codes) - 1} kills, {requests} requests, {size / whole:.2f} of the whole bytes")
    print(f"at most {max(sizes) / limit:.2f} of the limit, which is 2 of 30 days")
    assert len(codes) > 3 and limit / 2 < max(sizes) <= limit and size < 0.7 * whole
    assert len(folders.l2(output)) == 30 and service.keys == {}
    assert_equal_in_box(folders.l2(output), folders.l2(tmp_path / "expected"))
    written = b"".join(x.read_bytes() for x in output.rglob("*") if x.is_file())
    assert (
        store.SECRET.encode() not in written and os.environ["CDSE_PASSWORD"].encode() not in written
    )

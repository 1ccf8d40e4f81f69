"""Reruns: what they keep, what they redo, and what they clear away."""

import json
import os
import shutil
import time

import numpy as np
import pytest
import xarray as xr

import chocho_dask
from chocho_dask import ChochoError
from chocho_dask.cluster.progress import Progress
from chocho_dask.cluster.tasks import Tasks, attempt
from chocho_dask.tasks import task, total
from tests import products
from tests.amf.test_surface_files import write_omi
from tests.pipeline import folders
from tests.pipeline.folders import AMAZON, DAY, EAST, WEST, assert_tidy, l2, settings, stamps


@pytest.fixture
def output(tiny, tmp_path):
    """A finished day's folder, to change."""
    return folders.copy(tiny.output, tmp_path / "output")


def written(summary):
    return {int(x.path.name[52:57]) for day in summary.days for x in day.l2 if x.written}


def test_a_finished_day_is_not_rewritten_even_after_a_move(tiny, output, tmp_path):
    before = stamps(output)
    (output / f".report_{DAY}.html.0a1b2c3d.part").touch()
    summary = chocho_dask.run(folders.copy(tiny.granules, tmp_path / "moved"), output, settings())
    assert stamps(output) == before
    assert summary.l2_files == l2(output)
    assert set(summary.days[0].seconds) == {"survey", "check"}


@pytest.mark.parametrize("key", ["albedo_file", "sea_profile_file"])
def test_a_new_albedo_or_a_priori_reuses_the_fit(tiny, output, tmp_path, key):
    path = tmp_path / "file"
    write_omi(path) if key == "albedo_file" else path.write_text("0.1 20\n5 20\n")
    kept = stamps(output, "store/**/*") | stamps(output, "*RARBD4*")
    summary = chocho_dask.run(tiny.granules, output, settings(amf={key: path}))
    assert stamps(output, "store/**/*") | stamps(output, "*RARBD4*") == kept
    assert written(summary) == {WEST, AMAZON, EAST}
    assert_tidy(output)
    factor = "glyoxal_reference_sector_mean_air_mass_factor"
    old, new = (products.read(folders.auxiliary(x)[0])[factor] for x in (tiny.output, output))
    assert not np.allclose(old, new, rtol=1e-3, equal_nan=True)


def test_a_new_fit_replaces_every_product_and_store(tiny, output):
    old = {path.name for path in output.glob("store/*/*.zarr")}
    summary = chocho_dask.run(tiny.granules, output, settings(fit={"window": (436.0, 459.0)}))
    assert written(summary) == {WEST, AMAZON, EAST}
    assert_tidy(output)
    assert not old & {path.name for path in output.glob("store/*/*.zarr")}


def test_a_new_version_of_a_granule_redoes_it_alone(tiny, output, tmp_path):
    granules = folders.copy(tiny.granules, tmp_path / "granules")
    (old,) = granules.glob(f"*_RA_*_{AMAZON}_*")
    # A reprocessing also moves the times in the name.
    shutil.copy(old, granules / f"{old.name[:34]}1{old.name[35:58]}04{old.name[60:]}")
    assert written(chocho_dask.run(granules, output, settings())) == {AMAZON}
    assert_tidy(output)


def test_damage_to_products_and_stores_is_mended(tiny, output):
    for path in l2(output):
        os.truncate(path, path.stat().st_size // 2)
    first, second, _ = sorted(output.glob("store/*/*.zarr"))
    os.truncate(first / "fitted_root_mean_square" / "c.1.0", 0)
    os.truncate(second / "fitted_slant_columns" / "zarr.json", 0)
    chocho_dask.run(tiny.granules, output, settings())
    assert_tidy(output)
    products.assert_same_columns(l2(output), l2(tiny.output))


def test_another_processors_files_and_users_copies_stay(tiny, output):
    ours, background = l2(output, AMAZON)[0], folders.auxiliary(output)[0]
    theirs = shutil.copy(ours, output / ours.name.replace("USER", "PAL_"))
    folders.disown(theirs)
    copies = [shutil.copy(x, x.with_suffix(".old.nc")) for x in (ours, background)]
    chocho_dask.run(tiny.granules, output, settings(amf={"albedo_error": 0.03}))
    assert all(path.exists() for path in (theirs, *copies))


def test_the_store_opens_in_xarray_with_the_products_slant_columns(tiny):
    (path,) = tiny.output.glob(f"store/{DAY}/*_{AMAZON}-*.zarr")
    store = xr.open_zarr(path, consolidated=False, chunks=None)
    assert store.attrs["format_version"] == 1
    expected = products.read(l2(tiny.output, AMAZON)[0])["fitted_slant_columns"]
    fitted = np.isfinite(store["fitted_slant_columns"].values)
    assert fitted.any()
    np.testing.assert_array_equal(store["fitted_slant_columns"].values[fitted], expected[fitted])


@folders.long
def test_the_store_goes_where_asked_and_only_stays_if_asked(tiny, output, tmp_path):
    chocho_dask.run(tiny.granules, output, settings(processing={"keep_store": False}))
    assert_tidy(output, stores=0)

    new, elsewhere = tmp_path / "new", tmp_path / "scratch"
    chocho_dask.run(tiny.granules, new, settings(processing={"keep_store": False}))
    assert not (new / "store").exists()
    l2(new, AMAZON)[0].unlink()
    chocho_dask.run(tiny.granules, new, settings(processing={"store": elsewhere}))
    assert not (new / "store").exists()
    assert len(list(elsewhere.glob(f"{DAY}/*_{AMAZON}-*.zarr"))) == 1


@folders.long
def test_a_rerun_with_a_damaged_pacific_granule_rewrites_nothing(tiny, tmp_path):
    granules, output = folders.copy(tiny.granules, tmp_path / "granules"), tmp_path / "output"
    folders.ruin_scanlines(next(granules.glob(f"*_RA_*_{EAST}_*")), range(96))
    assert chocho_dask.run(granules, output, settings()).status == 3
    assert_tidy(output, granules=2, stores=2)
    before = stamps(output)
    assert chocho_dask.run(granules, output, settings()).status == 3
    assert stamps(output) == before


def test_an_abandoned_attempt_ends_its_tasks(client):
    folder = os.fspath(client.cluster.workers[0].local_directory)

    def slow(number):
        with open(f"{folder}/block-{number}", "w") as file:  # noqa: PTH123
            time.sleep(0.4)
            return file.write("done")

    def blocks():
        return {x.name: x.stat().st_size for x in os.scandir(folder) if "block-" in x.name}

    with pytest.raises(ChochoError), attempt(Tasks(client, Progress())) as tasks:
        tasks.start(total("slow", [task("slow", slow, x) for x in range(40)]))
        while not blocks():
            time.sleep(0.01)
        raise ChochoError("the day failed")
    left = blocks()
    assert 0 < len(left) < 40
    assert all(left.values()), "a task was still running"
    assert not any("slow" in str(key) for key in client.cluster.scheduler.tasks)
    assert client.submit(abs, -1).result(timeout=30) == 1


class SlowToSend:
    def __reduce__(self):
        time.sleep(1.2)
        return str, ("arrived",)


def test_a_result_may_take_longer_to_arrive_than_a_wait_lasts(client):
    tasks = Tasks(client, Progress())
    assert tasks.result(tasks.submit("slow", SlowToSend)) == "arrived"
    assert tasks.result(tasks.submit("quick", abs, -1)) == 1


def test_each_run_leaves_a_log_and_a_summary(tiny, tmp_path):
    (log,) = tiny.output.glob("logs/*.log")
    assert all(f"wrote {path}" in log.read_text() for path in l2(tiny.output))
    summary = json.loads(log.with_suffix(".json").read_text())
    assert (summary["format_version"], summary["status"], summary["error"]) == (1, 0, None)
    (day,) = summary["days"]
    assert [x["path"] for x in day["l2"]] == [str(path) for path in l2(tiny.output)]
    qa = products.read(day["l2"][0]["path"])["qa_value"]
    assert (day["l2"][0]["pixels"], day["l2"][0]["good"]) == (qa.size, (qa >= 50).sum())

    with pytest.raises(ChochoError, match="no granule starts") as failure:
        chocho_dask.run(tiny.granules, tmp_path, first_day="2021-08-16")
    (log,) = tmp_path.glob("logs/*.log")
    summary = json.loads(log.with_suffix(".json").read_text())
    assert (summary["status"], summary["error"]) == (1, str(failure.value))
    assert str(failure.value) in log.read_text()

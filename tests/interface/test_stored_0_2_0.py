"""What release 0.2.0 stored opens whole, and today's files still have all that it had.

The numbers here are those in the files. If a test fails, mend the reader: never the file.
"""

import json
import shutil
import threading
import tomllib

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr

import chocho_dask
from chocho_dask import steps
from chocho_dask.analysis.report.record import read_record
from chocho_dask.archive.disk import LIST_NAME, Disk
from chocho_dask.pipeline.done import DayRecord
from chocho_dask.simulate import read_truth
from tests.interface import test_stored as first
from tests.interface.stored.make import AMAZON
from tests.interface.test_stored import BACKGROUND, COLUMN, L2, PIXEL, REFERENCE, close, today

STORED = first.STORED.with_name("0.2.0")
REFINED = f"{COLUMN}_refined"
#: The pixel's column, and the sum of a grid's cells, in mol/m2.
VERTICAL, GRIDDED = 3.48920002579689e-05, 0.00020204066909994495

__all__ = ["today"]  # It is a fixture.


def stored(pattern):
    return first.stored(pattern, STORED)


@pytest.mark.parametrize("pattern", [L2, "refined.nc"])
def test_l2_files_open_with_the_refined_column(pattern):
    l2 = chocho_dask.open_l2(stored(pattern)).compute(scheduler="synchronous")
    assert float(l2[COLUMN][PIXEL]) == close(VERTICAL)
    with netCDF4.Dataset(stored(pattern)) as file:
        floats = [x for x in first.variables(file).values() if x.dtype == np.float32 and x.ndim > 1]
        assert REFINED in [variable.name for variable in floats]
        for variable in floats:
            expected = np.ma.filled(variable[:], np.nan).squeeze()
            np.testing.assert_array_equal(l2[variable.name].squeeze(), expected, variable.name)


def test_a_run_takes_the_auxiliary_files_and_settings(today, tmp_path):
    inputs = [today.radiance, today.no2, today.irradiance, stored(REFERENCE), stored(BACKGROUND)]
    settings = tomllib.loads(stored("settings.toml").read_text("utf-8"))
    settings["processing"]["report"] = False
    summary = chocho_dask.run(inputs, tmp_path, chocho_dask.Settings(**settings))
    again = chocho_dask.open_l2(summary.l2_files)
    # A tenth of a real pixel's error leaves room for corrections to the retrieval.
    assert float(again[COLUMN][PIXEL]) == pytest.approx(VERTICAL, abs=5e13 / 6.02214e19)


def test_the_background_keeps_its_sums_for_refining():
    background = steps.open_auxiliary(stored(BACKGROUND))
    with netCDF4.Dataset(stored(BACKGROUND)) as file:
        names = [name for name in file.variables if name.startswith("refinement_")]
        sums = [name for name in names if file[name].dimensions != (name,)]
        assert len(sums) == 3
        for name in sums:
            np.testing.assert_array_equal(background[name], file[name][:])


def test_the_store_holds_the_slant_columns_of_the_l2_file():
    store, l2 = first.open_zarr(stored("store.zarr")), chocho_dask.open_l2(stored(L2))
    assert np.isfinite(store.fitted_slant_columns[(*PIXEL, 0)])
    np.testing.assert_array_equal(store.fitted_slant_columns, l2.fitted_slant_columns)


@pytest.mark.parametrize("name", ["grid.nc", "grid.zarr", "grid.tif", "grid_with_kernels.nc"])
def test_grids_merge(name):
    assert float(chocho_dask.merge_grids(stored(name))[COLUMN].sum()) == close(GRIDDED)


def test_a_grid_s_averaging_kernels_take_a_profile(tmp_path):
    (profile := tmp_path / "profile.txt").write_text("1000 100\n800 50\n500 10\n100 0\n")
    seen, grid = (
        chocho_dask.apply_kernels(stored("grid_with_kernels.nc"), profile),
        xr.load_dataset(stored("grid_with_kernels.nc")),
    )
    assert float(grid.averaging_kernel.sum()) == pytest.approx(825.3536, rel=1e-5)
    (smoothed,) = (x for name, x in seen.data_vars.items() if "smoothed" in name)
    assert int((smoothed > 0).sum()) == int((grid["count"] > 0).sum()) > 0


def test_ratios_and_series_open():
    ratio = xr.load_dataset(stored("ratio.nc")).glyoxal_to_formaldehyde_ratio
    assert float(ratio.sum()) == close(0.4040813190070572)
    ((columns,), (ratios,)) = (
        first.rows(stored(f"series_of_{x}.csv")) for x in ("columns", "ratios")
    )
    assert (float(columns["column"]), columns["region"]) == (close(1.423480897e15), "Amazon")
    assert float(ratios["ratio"]) == close(0.04727491653)


def test_the_records_open(tmp_path):
    done = DayRecord.model_validate_json(stored("done.json").read_bytes())
    assert stored(L2).name in [str(l2.path) for l2 in done.summary.l2]
    assert stored(L2).name in read_record(STORED, "2021-08-15").l2_files
    assert AMAZON in read_truth(STORED)
    shutil.copy(stored("downloads.json"), tmp_path / LIST_NAME)
    listed = json.loads(stored("downloads.json").read_bytes())["files"]
    assert Disk(tmp_path, None, threading.Event())._read_list() == listed != {}


def layout(path):
    if path.suffix == ".tif":
        with rasterio.open(path) as file:
            return {*file.tags(), *zip(file.descriptions, file.units, strict=True)}
    # Two of the records are keyed by the names of files.
    return {x for x in first.layout(path) if "S5P_" not in x}


@pytest.mark.parametrize("path", sorted(STORED.iterdir()), ids=lambda path: path.name[:20])
def test_today_s_files_keep_every_name_shape_and_unit(today, path):
    pattern = f"{path.name[:20]}*" if path.name.startswith("S5P") else path.name
    ours = first.stored(pattern, today.examples)
    if path.suffix == ".toml":
        theirs, now = (set(first.keys(tomllib.loads(x.read_text("utf-8")))) for x in (path, ours))
    else:
        theirs, now = layout(path), layout(ours)
    assert theirs
    assert theirs <= now

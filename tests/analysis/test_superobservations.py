"""One overpass on a model's cells, against the true means of simulated fields."""

import numpy as np
import pytest
import xarray as xr

from chocho_dask import ChochoError, apply_kernels, grid, merge_grids
from tests.analysis.l2_files import COLUMN, as_dataset, squares, write_l2
from tests.analysis.pages import chocho
from tests.analysis.test_kernel_grids import BOX, write_with_kernels
from tests.pipeline.folders import long

pytestmark = pytest.mark.usefixtures("in_this_thread")
MOLECULES, SAMPLING = 6.02214e19, f"{COLUMN}_sampling_error"
#: A pixel's side in degrees, and the pixels along latitude and longitude.
SIDE, SHAPE = 0.05, (800, 1000)


def random_field(random, length, power=1.5):
    """Unit variance, with a power law of eddies below `length` degrees."""
    up, across = np.fft.fftfreq(SHAPE[0], SIDE)[:, None], np.fft.rfftfreq(SHAPE[1], SIDE)
    spectrum = (1 + (2 * np.pi * length) ** 2 * (up**2 + across**2)) ** (-power / 2)
    field = np.fft.irfft2(np.fft.rfft2(random.normal(size=SHAPE)) * spectrum, SHAPE)
    return field / field.std()


def trial(seed, length, power, scatter, cloud_length, cloudy, cell=(2, 2.5)):
    """Each seen cell's error in sigmas, with the sampling error and without it."""
    random = np.random.default_rng(seed)
    truth = 4e14 / MOLECULES * np.exp(scatter * random_field(random, length, power))
    clouds = random_field(random, cloud_length, 2)
    noise = 9e14 / MOLECULES
    l2 = as_dataset(
        truth + random.normal(0, noise, SHAPE),
        squares(*SHAPE, south=-18, size=SIDE),
        "2021-08-15T12:00",
        qa=clouds > np.quantile(clouds, cloudy),
        precision=noise,
    )
    cells = grid(l2, cell, period="orbit", bbox=(0, -18, 50, 22)).squeeze()
    rows, columns = cells[COLUMN].shape
    means = truth.reshape(rows, SHAPE[0] // rows, columns, -1).mean(axis=(1, 3))
    seen = cells["count"].values > 0
    errors, precision = (
        (cells[COLUMN] - means).values[seen],
        cells[f"{COLUMN}_precision"].values[seen],
    )
    return errors / np.hypot(precision, cells[SAMPLING].values[seen]), errors / precision


@pytest.mark.parametrize(
    ("length", "power", "scatter", "cloud_length", "cloudy", "cell"),
    [
        pytest.param(1, 1.5, 0.5, 0.5, 0.5, (2, 2.5), id="usual"),
        pytest.param(3, 1.5, 0.5, 2, 0.6, (2, 2.5), id="fronts", marks=long),
        pytest.param(0.2, 1.5, 0.7, 0.5, 0.6, (2, 2.5), id="patchy", marks=long),
        pytest.param(1, 1.5, 0.1, 1, 0.5, (2, 2.5), id="flat", marks=long),
        pytest.param(1, 1.5, 0.7, 0.5, 0.6, (1, 1), id="small cells", marks=long),
    ],
)
def test_reduced_chi_square_against_the_true_cell_means(
    length, power, scatter, cloud_length, cloudy, cell
):
    trials = [trial(seed, length, power, scatter, cloud_length, cloudy, cell) for seed in (10, 11)]
    whole, noise_only = (np.mean(np.concatenate(x) ** 2) for x in zip(*trials, strict=True))
    assert 0.8 <= whole <= 1.25
    assert noise_only > 1.25 or scatter < 0.2


def test_an_overpass_stays_whole_across_granules_and_midnight(tmp_path):
    ones = np.full((4, 4), 1e-6)
    for start, orbit, south, value in (
        ("2021-08-15T23:59:58", 7, 0, 1),
        ("2021-08-16T00:00:02", 8, 1, 3),  # A near-real-time granule may state the next orbit.
        ("2021-08-16T01:41:00", 8, 0, 5),
    ):
        corners = squares(4, 4, south=south, size=0.25)
        when = {"start": start, "orbit": orbit, "step": 1000}
        write_l2(tmp_path, value * ones, corners=corners, random=1e-8, **when)
    for output in (None, tmp_path / "o.nc", tmp_path / "o.zarr", tmp_path / "o.tif"):
        cells = grid(tmp_path, "2x1", period="orbit", bbox=(0, 0, 1, 2), output=output).squeeze()
        assert cells.time_bounds.values.astype("M8[s]").astype(str).tolist() == [
            ["2021-08-15T23:59:58", "2021-08-16T00:00:06"],
            ["2021-08-16T01:41:00", "2021-08-16T01:41:04"],
        ]
        np.testing.assert_allclose(cells[COLUMN], [2e-6, 5e-6], rtol=1e-6)
        np.testing.assert_allclose(cells.coverage, [1, 0.5])
        seconds = (cells.observation_day.values - 4245) * 86400  # After 2021-08-16 00:00.
        np.testing.assert_allclose(seconds, [1.5, 6061.5], atol=1e-3)
        assert cells[SAMPLING].values[0] == 0 < cells[SAMPLING].values[1]
        merged = merge_grids(output or cells)
        xr.testing.assert_allclose(merged, grid(tmp_path, (2, 1), bbox=(0, 0, 1, 2)), atol=1e-18)


def test_superobservations_have_kernels_and_take_a_profile(tmp_path, caplog):
    random = np.random.default_rng(0)
    paths = [write_with_kernels(tmp_path / "l2", day, random) for day in (1, 2)]
    options = "--period", "orbit", "--resolution", "2x2.5", "--bbox", *BOX
    chocho("grid", tmp_path / "l2", *options, "--output", tmp_path / "o.nc")
    cells = xr.load_dataset(tmp_path / "o.nc")
    daily = grid(paths, (2, 2.5), period="day", bbox=BOX, kernels=True)
    np.testing.assert_array_equal(cells.averaging_kernel, daily.averaging_kernel)
    np.testing.assert_allclose(
        merge_grids(cells).averaging_kernel, merge_grids(daily).averaging_kernel
    )
    profile = xr.DataArray([2e-11, 1e-11], coords={"pressure": [1e5, 5e4]})
    own, expected = (apply_kernels(x, profile).glyoxal_smoothed_column for x in (cells, daily))
    assert (expected > 0).sum() > 10
    np.testing.assert_allclose(own, expected)
    assert "no averaging kernels" not in caplog.text
    assert "averaging_kernel" not in grid(paths, 2, period="orbit", output=tmp_path / "o.tif")
    assert "no averaging kernels, since the grid is too large or a GeoTIFF" in caplog.text
    with pytest.raises(ChochoError, match="only from L2 files"):
        merge_grids(cells, period="orbit")

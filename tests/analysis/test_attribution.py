"""`chocho compare` of two folders and of Datasets: planted differences, and where it finds them.

Differences are planted by hand, with the equation of the column written out here, or through the
settings of `reprocess`.
"""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import chocho_dask
from chocho_dask import ChochoError, Settings, steps
from chocho_dask.formats.products import layout
from tests.analysis.l2_files import as_official
from tests.analysis.pages import Page, chocho, table
from tests.pipeline.folders import long
from tests.products import COLUMN, MOLECULES

pytestmark = pytest.mark.usefixtures("in_this_thread")

FITTED, SLANT, FACTOR = "fitted_slant_columns", "glyoxal_slant_column_corrected", layout.FACTOR
THRESHOLD = 2e16 / MOLECULES


@pytest.fixture(scope="module")
def opened(small_run):
    return chocho_dask.open_l2(small_run.l2_files).compute(scheduler="synchronous")


@pytest.fixture(scope="module")
def l2(opened):
    """With towns: one pixel in twenty has up to 6e16 more NO2."""
    random, fitted = np.random.default_rng(1), opened[FITTED].copy(deep=True)
    more = random.uniform(0, 3 * THRESHOLD, fitted.shape[:2])
    fitted[..., 3] += more * (random.random(more.shape) < 0.05)
    return opened.assign({FITTED: fitted})


def no2(l2):
    return l2[FITTED].values[..., 2:4].sum(axis=-1)


def planted(l2, *, fit=0.0, correction=0.0, **variables):
    """Add `fit` to the fitted glyoxal, and subtract a further `correction` from it."""
    new = l2.copy(deep=True)
    new[FITTED].values[..., 0] += fit
    new[SLANT].values[...] += fit - correction
    for name, values in variables.items():
        new[name].values[...] = values
    new[COLUMN].values[...] += new[SLANT].values / new[FACTOR].values - l2[SLANT] / l2[FACTOR]
    return new


def with_factors(l2, settings=None, **variables):
    scene = l2.isel(file=0).assign(variables)
    factors = steps.air_mass_factors(scene, settings or Settings()).compute()
    names = (FACTOR, "averaging_kernel", "glyoxal_profile_apriori", "surface_albedo")
    return planted(l2, **{name: factors[name].values for name in names})


def noise(l2, size, seed=0):
    return np.random.default_rng(seed).normal(0, size / MOLECULES, l2[COLUMN].shape)


def stripes(l2):
    return noise(l2, 1e14)[0] + l2["latitude"].values * 2e12 / MOLECULES


PLANTS = {
    "noise in the fit": ("slant column", lambda l2: planted(l2, fit=noise(l2, 2e14))),
    "an offset in the fit": ("slant column", lambda l2: planted(l2, fit=1e-6)),
    "NO2 in the fit": ("slant column", lambda l2: planted(l2, fit=0.01 * no2(l2))),
    "a line": ("NO2 correction", lambda l2: planted(l2, correction=0.005 * no2(l2))),
    "a bend": (
        "NO2 correction",
        lambda l2: planted(l2, correction=0.01 * np.maximum(no2(l2) - 1.37 * THRESHOLD, 0)),
    ),
    "a line with a step": (
        "NO2 correction",
        lambda l2: planted(l2, correction=(no2(l2) > THRESHOLD) * (0.01 * no2(l2) - 1e-6)),
    ),
    "an offset": ("background", lambda l2: planted(l2, correction=1e-6)),
    "stripes": ("background", lambda l2: planted(l2, correction=stripes(l2))),
    "bands": ("background", lambda l2: planted(l2, correction=2e-6 * (l2["latitude"].values > 0))),
    "a rough one": ("background", lambda l2: planted(l2, correction=noise(l2, 1e14))),
    "a factor": ("air mass factor", lambda l2: planted(l2, **{FACTOR: l2[FACTOR] * 1.2})),
    "brighter": ("albedo", lambda l2: with_factors(l2, surface_albedo=l2.surface_albedo + 0.03)),
    "land for sea": (
        "profile",
        lambda l2: with_factors(l2, land_ocean_flag=1 - l2.land_ocean_flag.clip(0, 1)),
    ),
    "fewer": (
        "screening",
        lambda l2: planted(l2, qa_value=l2.qa_value.where(l2.solar_zenith_angle < 40, 0)),
    ),
    "the column alone": ("unexplained", lambda l2: l2.assign({COLUMN: l2[COLUMN] * 1.1})),
}


@pytest.mark.parametrize("plant", PLANTS)
def test_a_planted_difference_is_found_in_its_source(l2, plant):
    source, change = PLANTS[plant]
    other = change(l2)
    result = chocho_dask.compare(l2, other)
    share = result["share"].to_series()
    assert share[source] == pytest.approx(1, abs=0.05)
    inside = {"albedo", "profile"}
    others = share.drop(["total", source, *(["air mass factor"] if source in inside else [])])
    assert others.abs().max() < 0.05
    means = [float(x[COLUMN].where(x.qa_value >= 0.5).astype(float).mean()) for x in (l2, other)]
    parts = result["part_of_bias"].to_series()
    assert parts["total"] == pytest.approx(means[1] - means[0], rel=1e-6)
    assert parts.drop(["total", *inside]).sum() == pytest.approx(parts["total"], rel=1e-6)


def test_several_differences_are_told_apart(l2):
    """Different fits, with different NO2, under another correction and another background."""
    other = planted(l2, fit=noise(l2, 1e13) + 0.004 * no2(l2))
    other[FITTED].values[..., 2] += noise(l2, 3e14, seed=1)
    ours, theirs = (np.maximum(no2(x) - THRESHOLD, 0) for x in (l2, other))
    correction = 0.02 * theirs - 0.0142 * ours
    other = planted(other, correction=correction + stripes(l2))
    result = chocho_dask.compare(l2, other)
    slopes = [result[x].to_series() for x in ("no2_slope", "polluted_no2_slope")]
    assert slopes[0]["slant column"] == pytest.approx(0.004, rel=0.05)
    assert slopes[1]["NO2 correction"] == pytest.approx(0.0142 - 0.02, rel=0.05)
    good = l2["qa_value"].values >= 0.5
    for source, amount in (("NO2 correction", correction), ("background", stripes(l2))):
        expected = -(amount / l2[FACTOR].values)[good].mean()
        assert result["part_of_bias"].sel(source=source) == pytest.approx(expected, rel=0.05)


def test_the_albedo_and_a_profile_on_other_layers_are_told_apart(l2):
    albedo = l2.surface_albedo + 0.03
    both = with_factors(l2, Settings(amf={"plume_height": 2}), surface_albedo=albedo)
    # The other side's layers run downward.
    result = chocho_dask.compare(l2, both.isel(layer=slice(None, None, -1)))
    share = result["share"].to_series()
    assert share["albedo"] + share["profile"] == pytest.approx(1, abs=0.05)
    assert min(abs(share["albedo"]), abs(share["profile"])) > 0.1


@long
@pytest.mark.parametrize(
    ("source", "tables"),
    [
        ("background", {"background": {"reference_column": 2e14}}),
        ("profile", {"amf": {"plume_height": 4}}),
        ("air mass factor", {"amf": {"clouds": True}}),
        ("screening", {"quality": {"cloud_fraction": 0.05}}),
    ],
)
def test_a_setting_shows_in_its_source(small_run, tmp_path, source, tables):
    chocho_dask.reprocess(
        small_run.l2_files, tmp_path, Settings(**tables, refine={"enabled": False})
    )
    result = chocho_dask.compare(small_run.l2_files[0].parent, tmp_path)
    assert result["share"].sel(source=source) == pytest.approx(1, abs=0.05)


def test_the_command_takes_official_files_and_ours(shared, small_run, tmp_path):
    official = tmp_path / "official"
    official.mkdir()
    for ours in small_run.l2_files[:2]:
        path = as_official(shared / "real/PAL_L2__CHOCHO_layout_2024.txt", ours, official)
        with netCDF4.Dataset(path, "a") as file:
            details = file[layout.DETAILS]
            details[SLANT][:] += 0.008 * details[FITTED][..., 2:4].sum(axis=-1)
            file[f"PRODUCT/{COLUMN}"][:] = details[SLANT][:] / details[FACTOR][:]
    said = chocho("compare", official, ours.parent, "--output", tmp_path)
    assert "320 scanlines are shared, of 320 and 480" in said
    assert any(x.split()[:3] == ["NO2", "correction", "100.0%"] for x in said.splitlines())
    rows = {row["source"]: row for row in table(tmp_path / "sources.csv")}
    assert float(rows["NO2 correction"]["no2_slope"]) == pytest.approx(-0.008, rel=0.05)
    assert float(rows["total"]["part_of_bias"]) < -1e13
    assert "of which albedo" in Page(tmp_path / "comparison.html").text
    assert set(chocho_dask.compare(path, ours).dims) == {"variable"}


def test_the_results_of_steps_are_compared(small_day, small_run):
    radiance, no2_file = (sorted(small_day.glob(f"granules/*{x}*"))[1] for x in ("_RA_", "_NO2_"))
    granule = chocho_dask.open_granule(radiance, no2_file)
    factors = steps.air_mass_factors(granule)
    against_file = chocho_dask.compare(small_run.l2_files[1], factors).sel(variable=FACTOR)
    assert (against_file["largest_difference"], against_file["count"] > 100) == (0, True)
    brighter = steps.air_mass_factors(granule.assign(surface_albedo=granule.surface_albedo + 0.02))
    bias = chocho_dask.compare(factors, brighter.isel(ground_pixel=[1, 4]))["bias"]
    assert bias.sel(variable="surface_albedo") == pytest.approx(0.02, rel=1e-4)
    with pytest.raises(ChochoError, match="min_qa needs a qa_value"):
        chocho_dask.compare(factors, brighter, min_qa=0.5)

    name = "glyoxal_reference_sector_mean_air_mass_factor"
    background = steps.open_auxiliary(small_run.days[0].background)
    result = chocho_dask.compare(background, background.assign({name: background[name] * 2}))
    assert result["slope"].sel(variable=name) == pytest.approx(2)


HABITS = {
    "where": lambda l2: l2.where(l2.qa_value >= 0.5),
    "where and drop": lambda l2: l2.where((l2.latitude > 0).compute(), drop=True),
    "sel": lambda l2: l2.sel(ground_pixel=[1, 2, 5]),
    "sortby": lambda l2: l2.sortby("time", ascending=False).sortby("ground_pixel", ascending=False),
    "transpose": lambda l2: l2.transpose(),
    "concat": lambda l2: xr.concat(
        [l2.isel(scanline=slice(200, None)), l2.isel(scanline=slice(200))],
        "scanline",
        data_vars="all",
        coords="different",
        compat="equals",
    ),
    "arithmetic": lambda l2: l2 * 1.0,
}


@pytest.mark.parametrize("habit", HABITS)
def test_ordinary_operations_neither_break_nor_swell_a_dataset(opened, habit):
    changed = HABITS[habit](opened)
    assert changed.nbytes < 1.15 * opened.nbytes
    column = chocho_dask.compare(opened, changed).sel(variable=COLUMN)
    assert (column["count"], column["largest_difference"]) == (changed[COLUMN].count(), 0)


def test_means_are_compared_and_stale_units_are_not_believed(small_run, opened):
    for dimension in ("scanline", "ground_pixel", ...):
        mean = opened.mean(dimension, keep_attrs=True)
        assert chocho_dask.compare(mean, mean)["count"][0] == mean[COLUMN].count()
    molecules = chocho_dask.open_l2(small_run.l2_files, units="molec cm-2")
    assert abs(chocho_dask.compare(opened, molecules)["relative_bias"][0]) < 1e-6
    for stale in (opened[COLUMN] * MOLECULES, molecules[COLUMN] / MOLECULES):
        with pytest.raises(ChochoError, match=r"other Dataset: .* correct its attribute units"):
            chocho_dask.compare(opened, opened.assign({COLUMN: stale}))

"""A granule that has been indexed or rechunked is still read from its file, and only in part.

Following the indexing rests on how Dask names and builds its layers. If Dask changes that, the
steps stay right and turn slow, and these tests fail.
"""

import os
import pickle
import shutil

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import chocho_dask
from chocho_dask import ChochoError, Settings, steps
from chocho_dask.formats.hdf5.reader import Reader
from chocho_dask.steps import fit_input, graphs
from tests.products import COLUMN

COLUMNS, FACTOR = "fitted_slant_columns", "glyoxal_tropospheric_air_mass_factor"


@pytest.fixture
def reads(monkeypatch):
    """The shape of each part of the radiance that is read from a file."""
    shapes, raw = [], Reader.raw

    def record(self, variable, *args, **options):
        values = raw(self, variable, *args, **options)
        if variable.name.endswith("/radiance"):
            shapes.append(values.shape)
        return values

    monkeypatch.setattr(Reader, "raw", record)
    return shapes


@pytest.fixture(scope="module")
def loaded(day):
    return day.amazon.compute(scheduler="synchronous")


@st.composite
def indexers(draw, size):
    low = draw(st.integers(0, size - 1))
    if draw(st.booleans()):
        return draw(st.lists(st.integers(-size, size - 1), min_size=1, max_size=70))
    step = draw(st.sampled_from([1, 1, 3, -1, -7]))
    return slice(low, draw(st.integers(low + 1, size)) if step > 0 else None, step)


@settings(max_examples=25)
@given(data=st.data())
def test_any_chain_of_indexing_keeps_the_recipe_and_the_values(day, loaded, data):
    names = ["radiance", "latitude_bounds", "measurement_quality", "surface_albedo"]
    names.append("scene_inhomogeneity_factor")
    lazy, expected = day.amazon[names], loaded[names]
    for _ in range(data.draw(st.integers(1, 3))):
        dimensions = data.draw(st.sets(st.sampled_from(sorted(lazy.dims)), min_size=1))
        index = {x: data.draw(indexers(lazy.sizes[x])) for x in sorted(dimensions)}
        lazy, expected = lazy.isel(index), expected.isel(index)
        if data.draw(st.booleans()):
            lazy = lazy.chunk(scanline=data.draw(st.integers(20, 90)), ground_pixel=40)
    arrays = {name: lazy[name].data for name in names}
    plan = graphs.plan(lambda block: block.read(*names), arrays)
    assert not plan.arrays
    (ours,) = dask.compute(*graphs.run_on_blocks("read", plan, [range(lazy.sizes["scanline"])]))
    for name in names:
        np.testing.assert_array_equal(ours[name], expected[name], err_msg=name)
    np.testing.assert_array_equal(lazy.radiance, expected.radiance)


@pytest.mark.parametrize(
    "index",
    [
        {"scanline": slice(61, 103)},
        {"scanline": slice(None, None, -7), "spectral_channel": slice(150, 340)},
        {"scanline": [90, 70, 80], "ground_pixel": slice(2, 5)},
        {"ground_pixel": [0, 3, 4]},
    ],
)
def test_a_selection_gives_the_columns_of_the_whole_from_the_window_alone(day, reads, index):
    granule = day.amazon.isel(index).chunk(scanline=30, spectral_channel=100)
    slant, factors = steps.slant_columns(granule, day.model), steps.air_mass_factors(granule)
    ours = slant.compute()
    assert np.isfinite(ours[COLUMNS][..., 0]).mean() > 0.5
    of_rows = {"number_of_calibrations": index.get("ground_pixel", slice(None))}
    xr.testing.assert_identical(ours, day.slant[1].isel(index | of_rows, missing_dims="ignore"))
    expected = day.factors[1].isel(index, missing_dims="ignore")
    xr.testing.assert_identical(factors.compute(), expected)
    l2 = steps.vertical_columns(ours, factors, day.background)
    whole = day.l2.isel(index, missing_dims="ignore")
    for name in (COLUMN, f"{COLUMN}_trueness", "glyoxal_reference_sector_mean_scd"):
        np.testing.assert_array_equal(l2[name], whole[name])
    scanlines, rows, channels = np.transpose(reads)
    assert scanlines.sum() == granule.sizes["scanline"]
    assert rows.max() == np.ptp(granule.ground_pixel_in_file.values) + 1
    assert channels.max() < 200


@pytest.mark.parametrize(
    "edit",
    [
        lambda x: x * 2,
        lambda x: x.roll(scanline=3),
        lambda x: (x + 1).isel(scanline=slice(5, None)),
        lambda x: x.copy(data=x.data.persist()).isel(scanline=slice(5, None)),
        lambda x: x.isel(scanline=3).expand_dims("scanline"),
        lambda x: x.copy(data=x.data[None][0]),
    ],
)
def test_anything_but_indexing_makes_an_ordinary_array(day, edit):
    assert graphs.made_by(edit(day.amazon.radiance.variable).data) is None


def test_short_chunks_share_tasks_as_long_as_those_of_the_whole(day, reads):
    granule = day.amazon.isel(scanline=slice(None, None, 2)).chunk(scanline=5)
    ours = steps.slant_columns(granule, day.model)[COLUMNS]
    assert ours.chunksizes["scanline"] == (5,) * 16
    np.testing.assert_array_equal(ours, day.slant[1][COLUMNS][::2])
    assert sorted(shape[0] for shape in reads) == [30, 50]


def test_a_long_chunk_is_fitted_in_parts(day, reads):
    ours = steps.slant_columns(day.amazon.chunk(scanline=-1), day.model)[COLUMNS]
    np.testing.assert_array_equal(ours, day.slant[1][COLUMNS])
    assert ours.chunksizes["scanline"] == (160,)
    assert sorted(shape[0] for shape in reads) == [32, 128]


def test_one_spectrum_is_read_by_itself(day, loaded, reads):
    spectrum = day.amazon.radiance.variable.isel(scanline=70, ground_pixel=2).values
    np.testing.assert_array_equal(spectrum, loaded.radiance[70, 2])
    assert [shape[0] for shape in reads] == [1]


def test_a_pickled_granule_gives_the_same_fit(day):
    granule = pickle.loads(pickle.dumps(day.amazon.isel(scanline=slice(70, 75))))
    ours = steps.slant_columns(granule, day.model)[COLUMNS]
    np.testing.assert_array_equal(ours, day.slant[1][COLUMNS][70:75])


def test_a_granule_that_is_opened_twice_is_fitted_once(day, monkeypatch):
    fits, fit_block = [], fit_input.fit_block
    monkeypatch.setattr(
        fit_input, "fit_block", lambda *a, **k: fits.append(1) or fit_block(*a, **k)
    )
    twins = [chocho_dask.open_granule(*day.pairs[1]).isel(scanline=slice(9, 99)) for _ in range(2)]
    dask.compute(*(steps.slant_columns(x, day.model)[COLUMNS].data for x in twins))
    assert len(fits) == 1


def test_other_settings_or_another_version_of_a_file_share_no_key(day, tmp_path):
    def key(**amf):
        return steps.air_mass_factors(day.amazon, Settings(amf=amf))[FACTOR].data.name

    profile, keys = tmp_path / "sea.txt", [key(), key(albedo_error=0.03)]
    for text in ("# altitude_km ppt\n0 10\n2 5\n9 1\n", "# altitude_km ppt\n0 10\n2 25\n9 1\n"):
        profile.write_text(text)
        keys.append(key(sea_profile_file=profile))
    assert len(set(keys)) == 4
    assert (key(), key(sea_profile_file=profile)) == (keys[0], keys[-1])


@pytest.mark.parametrize("replaced", [0, 1], ids=["radiance", "NO2"])
def test_a_file_that_is_replaced_after_opening_is_refused(day, tmp_path, replaced):
    paths = [shutil.copy(path, tmp_path) for path in day.pairs[1]]
    granule = chocho_dask.open_granule(*paths)
    os.replace(shutil.copy(day.pairs[0][replaced], tmp_path / "other"), paths[replaced])  # noqa: PTH105
    with pytest.raises(ChochoError, match=f"{paths[replaced]}: the file changed after it was op"):
        steps.slant_columns(granule, day.model).compute()

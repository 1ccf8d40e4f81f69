"""Measured sky spectra from 418 to 484 nm, taken by `chocho run` all the way to L2."""

import numpy as np
import pytest

from chocho_dask.flags import ERROR_BITS, Flag
from tests import products
from tests.archives.granules import SUN, changed
from tests.pipeline.folders import long
from tests.real_spectra import figures
from tests.real_spectra.sky import MEASURED, Sky

FLAGS = "processing_quality_flags"


@pytest.fixture(scope="module")
def sky(shared):
    return Sky(shared)


@pytest.fixture(scope="module")
def land(client, sky, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sky")
    return figures.run_sky(sky, sky.write(folder / "granules"))


def test_every_sunlit_spectrum_gets_a_vertical_column(sky, land):
    sunlit = np.r_[sky.zenith < 75, [True] * len(sky.raised)]
    assert sunlit[:MEASURED].sum() == 28
    assert (land[FLAGS][~sunlit] == Flag.SOLAR_ZENITH_OUT_OF_RANGE).all()
    assert not (land[FLAGS][sunlit] & (ERROR_BITS | Flag.CALIBRATION_BORROWED)).any()
    assert np.abs(land[products.COLUMN][sunlit]).max() * products.MOLECULES < 1e17
    assert np.median(land["fitted_root_mean_square"][sunlit]) < 4e-4


def test_the_slant_columns_are_qdoass(land):
    for name, (excess, ratio) in figures.sky_against_qdoas(land).items():
        assert excess.shape == (168,)
        assert np.abs(excess).max() < 0.1, name
        assert np.median(ratio) == pytest.approx(1, abs=0.03), name


def test_added_glyoxal_comes_back(sky, land):
    assert figures.sky_recovered(sky, land) == pytest.approx(1, abs=0.02)


def test_wavelengths_rounded_to_two_decimals_give_the_same_columns(client, sky, land, tmp_path):
    rounded = figures.run_sky(sky, sky.write(tmp_path / "granules", decimals=2))
    assert np.array_equal(rounded[FLAGS] & ERROR_BITS, land[FLAGS] & ERROR_BITS)
    assert np.abs(figures.sky_change(rounded, land)).max() < 0.5


@long
def test_a_row_without_an_irradiance_borrows_and_is_flagged(client, sky, land, tmp_path, caplog):
    granules = sky.write(tmp_path / "granules")
    with changed(next(granules.glob("*_IR_*")), f"{SUN}/OBSERVATIONS/irradiance") as values:
        values[:, 2] = 0
    spoilt = figures.run_sky(sky, granules)
    borrowed = spoilt[FLAGS] & Flag.CALIBRATION_BORROWED != 0
    assert borrowed[:, 2].all() and borrowed.sum() == len(borrowed)
    assert np.array_equal(spoilt[FLAGS] & ERROR_BITS, land[FLAGS] & ERROR_BITS)
    assert np.abs(figures.sky_change(spoilt, land)[:, 0]).max() < 0.5
    assert "1 of 6 rows could not be calibrated, and borrow" in caplog.text

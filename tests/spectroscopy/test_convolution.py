import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from chocho_dask.errors import InputError
from chocho_dask.spectroscopy import convolution
from chocho_dask.spectroscopy.convolution import convolve, regrid, uniform_grid
from chocho_dask.spectroscopy.interpolation import Spline
from chocho_dask.spectroscopy.spectrum import SlitTable, Spectrum
from tests.spectroscopy import instrument
from tests.spectroscopy.instrument import GRID, SUN

SHAPES = st.fixed_dictionaries(
    {"fwhm": st.floats(0.3, 0.7), "shape": st.floats(2, 4), "skew": st.floats(-0.2, 0.2)}
)
OFFSET = np.linspace(-1.5, 1.5, 257)


def table(nodes, responses, offset=OFFSET):
    slits = SlitTable(np.array([nodes]), offset, 7 * np.array([responses]), "slit.txt")
    return convolution.resample(slits, (435, 460))


@given(SHAPES)
def test_the_super_gaussian_has_its_width_and_is_centred_on_its_centroid(shape):
    offset = convolution.offset_grid(2)
    response = convolution.super_gaussian(offset, **shape)
    assert np.average(offset, weights=response) == pytest.approx(0, abs=1e-6)
    assert convolution.full_width(offset, response) == pytest.approx(shape["fwhm"], abs=3e-4)


@given(SHAPES, st.floats(430, 431))
def test_convolution_with_a_table_equals_the_direct_sum(shape, start):
    wavelength = start + 0.1937 * np.arange(60)
    slits = table([450.0], [instrument.slit(OFFSET, **shape)])
    result = convolve(GRID, SUN.values[None], slits, wavelength[None])[0, 0]
    assert result == pytest.approx(instrument.observe(SUN.values, wavelength, **shape), rel=1e-5)


def test_a_slit_at_positive_offsets_shows_a_line_at_longer_wavelengths():
    slits = table([450.0], [np.exp(-(((OFFSET - 0.3) / 0.2) ** 2))])
    line = (GRID == 450).astype(float)
    wavelength = np.arange(449, 451, 0.05)
    seen = convolve(GRID, line[None], slits, wavelength[None])[0, 0]
    assert wavelength[seen.argmax()] == pytest.approx(450.3)


def test_slits_blend_between_the_wavelengths_of_the_table():
    slits = table([440.0, 460.0], [instrument.slit(OFFSET, fwhm) for fwhm in (0.4, 0.6)])
    wavelength = np.array([430, 445, 470.0])
    narrow, wide = (instrument.observe(SUN.values, wavelength, fwhm=fwhm) for fwhm in (0.4, 0.6))
    expected = narrow + np.array([0, 0.25, 1]) * (wide - narrow)
    result = convolve(GRID, SUN.values[None], slits, wavelength[None])[0, 0]
    assert result == pytest.approx(expected, rel=1e-5)


def test_channels_without_a_wavelength_or_off_the_grid_are_nan():
    slits = table([450.0], [instrument.slit(OFFSET)])
    wavelength = np.array([[np.nan, 405.5, 450, 494.5], [np.nan] * 4])
    result = convolve(GRID, SUN.values[None], slits, wavelength)
    assert np.flatnonzero(np.isfinite(result)).tolist() == [2]


@pytest.mark.parametrize(
    ("nodes", "stretch", "cause"),
    [([300.0, 400.0], 1, "has slits for"), ([450.0], 10, "beyond"), ([450.0], 0.1, "narrower")],
)
def test_unsuitable_slit_tables_are_refused(nodes, stretch, cause):
    with pytest.raises(InputError, match=f"slit.txt.*{cause}"):
        table(nodes, [instrument.slit(OFFSET)] * len(nodes), OFFSET * stretch)


@given(st.floats(449, 451))
def test_a_line_narrower_than_the_grid_keeps_its_area(centre):
    wavelength = np.arange(448, 452, 0.0005)
    line = Spectrum(wavelength, np.exp(-(((wavelength - centre) / 0.002) ** 2)), "")
    area = regrid(line, uniform_grid(445, 455)).sum() * convolution.STEP
    assert area == pytest.approx(0.002 * np.sqrt(np.pi), rel=1e-6)


def test_a_coarse_spectrum_is_regridded_without_kinks():
    wavelength, grid = np.arange(400, 500, 2.0), uniform_grid(435, 460)
    coarse = Spectrum(wavelength, np.sin(wavelength / 4), "")
    assert regrid(coarse, grid) == pytest.approx(np.sin(grid / 4), abs=3e-4)


@given(st.integers(0, 1000))
def test_the_spline_is_scipys_through_the_known_samples(seed):
    rng = np.random.default_rng(seed)
    x, y = np.cumsum(rng.uniform(0.1, 1, 30)), rng.normal(size=30)
    y[rng.integers(1, 29, 3)] = np.nan
    expected = CubicSpline(x[~np.isnan(y)], y[~np.isnan(y)], bc_type="natural", extrapolate=False)
    at = np.linspace(x[0] - 1, x[-1] + 1, 50)
    values, slope = Spline(x, y).with_slope(at)
    np.testing.assert_allclose([values, slope], [expected(at), expected(at, 1)], atol=1e-10)

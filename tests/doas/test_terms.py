from dataclasses import replace

import netCDF4
import numpy as np
import pytest
from pydantic import ValidationError
from scipy.interpolate import CubicSpline

from chocho_dask.doas.absorbers import warn_of_short_spectra
from chocho_dask.doas.terms import Spectroscopy, build_basis, list_terms, required_spectra
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.flags import Flag
from chocho_dask.formats.spectra.published import load_spectra
from chocho_dask.settings.fit import Absorber, CalibrationSettings, FitSettings
from chocho_dask.spectroscopy.spectrum import SlitTable, Spectrum
from tests.spectroscopy.instrument import GRID, SUN, differential, labels, lines, observe, slit

CALIBRATION = CalibrationSettings()
GASES = {"glyoxal": 1e-19 * lines(2, 60, 0.3), "NO2_296K": 1e-19 * lines(3, 300, 0.1)}
FIT = FitSettings(absorbers=[{"name": name} for name in (*GASES, "Ring")])
SPECTRA = Spectroscopy(SUN, {name: Spectrum(GRID, one, name) for name, one in GASES.items()}, None)
LABEL = labels(3)
# The irradiance is Doppler-shifted by 0.011 nm, and the two are labelled with different errors.
IRRADIANCE = Spectrum(LABEL + 0.031, observe(SUN.values, LABEL + 0.001), "irradiance.nc")
TRUE = LABEL - 0.01 + 2e-4 * (LABEL - 447.5)
SKY = SUN.values * np.exp(-5e15 * GASES["NO2_296K"])
REFERENCE = Spectrum(LABEL, observe(SKY, TRUE), "reference.nc")


def build(irradiance=IRRADIANCE, reference=REFERENCE, spectra=SPECTRA, fit=FIT, **calibration):
    return build_basis(irradiance, reference, spectra, fit, CalibrationSettings(**calibration))


def window(basis, row=0):
    return (basis.wavelength[row] >= 435) & (basis.wavelength[row] <= 460)


def linear_fit(basis, radiance):
    """Row 0's coefficients, by name."""
    inside = window(basis)
    terms = basis.cross_sections[0][:, inside]
    design = np.vstack([terms, np.vander(basis.wavelength[0, inside] - 447.5, 4).T]).T
    norms = np.linalg.norm(design, axis=0)
    depth = np.log(basis.reference[0] / radiance)[inside]
    found = np.linalg.lstsq(design / norms, depth)[0] / norms
    return {term.name: value for term, value in zip(basis.terms, found, strict=False)}


def test_the_reference_is_aligned_and_absorption_before_the_slit_is_recovered():
    basis = build()
    assert not basis.flags.any()
    assert np.abs(basis.wavelength - TRUE)[:, window(basis)].max() < 3e-4
    found = linear_fit(basis, observe(SKY * np.exp(-2e15 * GASES["glyoxal"]), TRUE[0]))
    assert found["glyoxal"] == pytest.approx(2e15, rel=1e-3)


def test_the_alignment_does_not_depend_on_the_references_labels():
    mislabelled = build(reference=replace(REFERENCE, wavelength=LABEL + 0.2))
    basis = build()
    assert np.abs(mislabelled.wavelength - basis.wavelength)[:, window(basis)].max() < 1e-4


def test_the_i0_correction_follows_its_equation():
    basis = build()
    at = basis.wavelength[0, window(basis)]
    absorbed = SUN.values * np.exp(-5e15 * GASES["NO2_296K"])
    expected = np.log(observe(SUN.values, at) / observe(absorbed, at)) / 5e15
    assert (
        np.abs(basis.cross_sections[0, 1, window(basis)] - expected).max() < 1e-4 * expected.max()
    )
    assert np.abs(observe(GASES["NO2_296K"], at) - expected).max() > 1e-2 * expected.max()


def test_stray_light_is_a_positive_offset_and_a_wider_slit_a_negative_resol():
    basis = build()
    stray = 1e-3 * REFERENCE.values[0, window(basis)].mean()
    assert linear_fit(basis, REFERENCE.values[0] + stray)["Offset_0"] == pytest.approx(1e-3, 0.01)
    wider = observe(SKY, TRUE[0], fwhm=0.55 * 1.01)
    assert linear_fit(basis, wider)["resol"] == pytest.approx(-0.01, rel=0.25)


def test_pukite_terms_mend_glyoxal_and_leave_the_no2_column():
    sigma = GASES["NO2_296K"]
    radiance = observe(SKY * np.exp(-1e17 * sigma * (1 + 0.01 * (GRID - 447.5))), TRUE[0])
    plain = linear_fit(build(), radiance)
    pukite = linear_fit(build(fit=FIT.model_copy(update={"pukite": True})), radiance)
    assert pukite["NO2_296K"] == pytest.approx(plain["NO2_296K"], rel=1e-9)
    assert pukite["Pukite_wavelength"] == pytest.approx(1e15, rel=0.01)
    assert abs(pukite["glyoxal"]) < 0.1 * abs(plain["glyoxal"])


def test_terms_that_are_not_fitted_are_listed_as_nan():
    basis = build(fit=FIT.model_copy(update={"offset_terms": 1, "resol": False}))
    assert [term.name for term in basis.terms[3:]] == ["Offset_0", "Offset_1", "resol"]
    assert np.isnan(basis.cross_sections[:, 3:]).all(axis=(0, 2)).tolist() == [False, True, True]
    assert not basis.flags.any()


def test_columns_are_scaled_to_the_products_units():
    scales = {term.name: term.scale for term in list_terms(FitSettings())}
    assert scales["glyoxal"] * 6.02214e23 == pytest.approx(1e4)
    assert scales["O4"] * 6.02214e23**2 == pytest.approx(1e10)
    assert scales["Liquid Water"] == scales["Ring"] == 1


def test_either_spectrum_can_stand_alone():
    solar, earth = build(reference=None), build(irradiance=None)
    assert np.array_equal(solar.reference, IRRADIANCE.values)
    assert np.abs(solar.wavelength - LABEL - 0.001).max() < 1e-4
    assert np.abs(earth.wavelength - TRUE)[:, window(earth)].max() < 3e-4


def test_without_calibration_the_labels_stay_and_a_slit_table_needs_no_sun():
    offset = np.linspace(-1.2, 1.2, 241)
    table = SlitTable(np.array([[450.0]]), offset, slit(offset)[None, None], "")
    fit = FitSettings(absorbers=[Absorber(name="glyoxal", i0_column=0)])
    for spectra in (SPECTRA, replace(SPECTRA, solar=None, slits=table)):
        basis = build(spectra=spectra, fit=fit, enabled=False)
        assert np.array_equal(basis.wavelength, LABEL)
        expected = observe(GASES["glyoxal"], LABEL[0, window(basis)])
        assert basis.cross_sections[0, 0, window(basis)] == pytest.approx(expected, abs=2e-23)


@pytest.mark.filterwarnings("error")
def test_bad_rows_are_flagged_and_leave_the_others_alone():
    solar, earth = IRRADIANCE.values.copy(), REFERENCE.values.copy()
    earth[0], earth[1] = np.nan, 1
    solar[1] = solar[2, 150] = earth[2, 170] = np.nan
    fit = FIT.model_copy(update={"pukite": True})
    basis = build(replace(IRRADIANCE, values=solar), replace(REFERENCE, values=earth), fit=fit)
    assert basis.flags.tolist() == [Flag.REFERENCE_MISSING, Flag.CALIBRATION_FAILED, 0]
    assert np.abs(basis.wavelength - TRUE)[2, window(basis, 2)].max() < 3e-4
    last = Spectrum(IRRADIANCE.wavelength[2:], solar[2:], ""), Spectrum(LABEL[2:], earth[2:], "")
    alone = build(*last, SPECTRA.rows(slice(2, 3)), fit)
    np.testing.assert_allclose(alone.cross_sections[0], basis.cross_sections[2], rtol=1e-9)


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).uniform(1, 2, LABEL.shape),
        np.ones(LABEL.shape),
        np.roll(REFERENCE.values, 9, axis=1),
    ],
)
def test_a_reference_without_the_suns_lines_is_flagged(values):
    basis = build(reference=replace(REFERENCE, values=values))
    assert basis.flags.tolist() == [Flag.CALIBRATION_FAILED] * 3


@pytest.mark.parametrize("convolved", [False, True])
@pytest.mark.parametrize(
    ("wavelength", "cause"),
    [
        (GRID[:2000], "covers 405.00 to 424.99"),
        (np.r_[GRID[:9], GRID[-9:]], "gap"),
        (np.tile(GRID, (2, 1)), "2 rows"),
    ],
)
def test_an_unsuitable_cross_section_is_named(convolved, wavelength, cause):
    spectra = Spectroscopy(SUN, {"x": Spectrum(wavelength, wavelength * 1e-22, "x.txt")}, None)
    fit = FitSettings(absorbers=[Absorber(name="x", file="x.txt", convolved=convolved)])
    with pytest.raises(InputError, match=f"x.txt: .*{cause}"):
        build(spectra=spectra, fit=fit)


@pytest.mark.parametrize("options", [{}, {"i0_column": 1e15}, {"convolved": True}])
@pytest.mark.parametrize("side", [1, -1])
def test_a_cross_section_that_stops_inside_the_window_is_continued_as_in_qdoas(
    options, side, caplog
):
    known = side * (GRID - 445) >= 0
    short = Spectrum(GRID[known], 1e-19 * (1 + 0.2 * np.abs(GRID[known] - 445)), "x.txt")
    fit = FitSettings(absorbers=[Absorber(name="x", file="x.txt", **options)])
    offset = np.arange(-100, 101) / 100
    slits = SlitTable(np.zeros((1, 1)), offset, slit(offset)[None, None], "")
    basis = build(spectra=Spectroscopy(SUN, {"x": short}, slits), fit=fit, enabled=False)
    wavelength, term = basis.wavelength[0, window(basis)], basis.cross_sections[0, 0, window(basis)]
    inward = side * (wavelength - 445)
    assert not basis.flags.any()
    assert term[inward < -1.1] * 1e19 == pytest.approx(1 if options else 0, abs=1e-6)
    if not options:
        weights = slit(wavelength[inward > -0.9, None] - short.wavelength)
        expected = weights @ short.values / weights.sum(axis=1)
        assert term[inward > -0.9] / expected == pytest.approx(1, abs=0.01)
    warn_of_short_spectra(fit, {"x": short})
    assert f"x.txt has no data {'below' if side > 0 else 'above'} 445.00 nm" in caplog.text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fault", ["missing", "noise", "no wavelengths"])
def test_a_row_whose_irradiance_fails_borrows_from_its_neighbours(fault):
    label, solar = IRRADIANCE.wavelength.copy(), IRRADIANCE.values.copy()
    solar[1] = np.random.default_rng(0).uniform(1, 2, 360) if fault == "noise" else np.nan
    label[1] = np.nan if fault == "no wavelengths" else label[1]
    basis, whole = build(Spectrum(label, solar, "")), build()
    assert basis.borrowed.tolist() == [False, True, False] and not basis.flags.any()
    assert np.isnan(basis.calibration.shift[1]).all()
    assert np.abs(basis.wavelength - TRUE)[1, window(basis, 1)].max() < 3e-4
    ours, true = (x.cross_sections[1, 0, window(basis, 1)] for x in (basis, whole))
    assert np.abs(ours - true).max() < 2e-3 * true.max()


def test_no_row_borrows_when_all_fail():
    basis = build(replace(IRRADIANCE, values=np.ones(LABEL.shape)))
    assert basis.flags.tolist() == [Flag.CALIBRATION_FAILED] * 3


@pytest.mark.parametrize("sun", ["atlas", "convolved"])
@pytest.mark.parametrize("convolved", [False, True])
def test_the_calibration_fits_an_absorber_in_any_form(sun, convolved):
    """Bands as deep as ozone's in the ultraviolet, under a tabulated slit."""
    ozone, offset, grid = 1e-20 * lines(4, 40, 0.5), np.linspace(-1.2, 1.2, 241), GRID[200:-200:4]
    earth = Spectrum(LABEL, observe(SUN.values * np.exp(-1e19 * ozone), LABEL + 0.02), "")
    spectra = Spectroscopy(
        SUN if sun == "atlas" else Spectrum(grid, observe(SUN.values, grid), ""),
        {
            "O3": Spectrum(grid, observe(ozone, grid), "")
            if convolved
            else Spectrum(GRID, ozone, "")
        },
        SlitTable(np.array([[450.0]]), offset, slit(offset)[None, None], ""),
    )
    fit = FitSettings(absorbers=[Absorber(name="O3", file="x", convolved=convolved, i0_column=0)])
    options = {"spectra": spectra, "fit": fit, "solar_convolved": sun == "convolved"}
    found, without = (build(None, earth, **options, absorbers=x).calibration for x in (None, ()))
    # Only the atlas with a fine cross-section gives the I0 effect.
    exact = sun == "atlas" and not convolved
    assert found.shift == pytest.approx(-0.02, abs=2e-4 if exact else 1.5e-3)
    assert not np.abs(without.shift + 0.02).max() < 3e-3


def test_the_calibrations_absorbers_must_be_the_fits():
    with pytest.raises(SettingsError, match=r"calibration\.absorbers: BrO is none of"):
        required_spectra(FIT, CalibrationSettings(absorbers=["BrO"]))


def test_required_spectra():
    assert required_spectra(FIT, CALIBRATION) == {"solar", "glyoxal", "NO2_296K"}
    convolved = FitSettings(absorbers=[Absorber(name="Ring", file="x", convolved=True)])
    own_sun = CalibrationSettings(solar_file="sun.nc", solar_convolved=True)
    assert required_spectra(convolved, own_sun) == set()
    assert required_spectra(convolved, CalibrationSettings(enabled=False)) == set()
    with pytest.raises(SettingsError, match="glyoxal needs a high-resolution solar spectrum"):
        required_spectra(FIT, own_sun)


def test_a_built_in_absorber_brings_its_unit_and_names_are_distinct():
    given = [{"name": "O4"}, {"name": "O3", "file": "x"}, {"name": "H2O", "i0_column": 0}]
    completed = [(x.unit, x.i0_column) for x in FitSettings(absorbers=given).absorbers]
    assert completed == [("cm5 molec-2", 0), ("cm2 molec-1", 2e19), ("cm2 molec-1", 0)]
    with pytest.raises(ValidationError, match="O3 is listed twice"):
        FitSettings(absorbers=[{"name": "O3"}] * 2)


def read(path, *names):
    with netCDF4.Dataset(path) as file:
        return [np.ma.filled(file[name][:].astype(float), np.nan).squeeze() for name in names]


def convolved_file(shared, name):
    wavelength, values = read(shared / f"day/qdoas/{name}.nc", "wavelength", "qdoas_matrix")
    return Spectrum(np.broadcast_to(wavelength, values.shape), values, name)


@pytest.fixture(scope="module")
def day(shared):
    """The simulated day's irradiance and reference."""
    group = "BAND4_IRRADIANCE/STANDARD_MODE"
    names = f"{group}/INSTRUMENT/calibrated_wavelength", f"{group}/OBSERVATIONS/irradiance"
    solar = read(next(shared.glob("day/granules/*IR_UVN*")), *names)
    names = "reference_wavelength", "reference_radiance"
    return Spectrum(*solar, ""), Spectrum(
        *read(shared / "day/qdoas/radiance_reference.nc", *names), ""
    )


def test_the_fitted_slit_gives_the_simulated_days_true_cross_sections(shared, day):
    spectra = load_spectra(shared / "spectra", required_spectra(FitSettings(), CALIBRATION))
    basis = build(*day, Spectroscopy(spectra.pop("solar"), spectra, None), FitSettings())
    error, fwhm = read(shared / "day/truth.nc", "irradiance_wavelength_error", "slit_fwhm")
    assert basis.calibration.shift.mean(axis=1) == pytest.approx(-error, abs=6e-4)
    assert basis.calibration.slit_fwhm.mean(axis=1) == pytest.approx(fwhm, abs=1e-3)
    names = ["chocho", "o3", "no2_220", "no2_294", "h2o", "o4", "ring", "h2o_liq"]
    for term, name in enumerate(names):
        true = convolved_file(shared, f"xs_{name}")
        for row in (0, 14, 29):
            at = basis.wavelength[row, window(basis, row)]
            ours = differential(at, basis.cross_sections[row, term, window(basis, row)])
            theirs = differential(at, CubicSpline(true.wavelength[row], true.values[row])(at))
            assert np.std(ours - theirs) < (0.03 if name == "ring" else 0.001) * np.std(theirs)


def test_calibration_and_alignment_are_qdoas(shared, day):
    names = [path.stem for path in shared.glob("day/qdoas/xs_*.nc")]
    fit = FitSettings(absorbers=[Absorber(name=n, file=n, convolved=True) for n in names])
    files = {name: convolved_file(shared, name) for name in names}
    spectra = Spectroscopy(convolved_file(shared, "solar"), files, None)
    solar, earth = (
        build(day[0], reference, spectra, fit, solar_convolved=True, squeeze=False)
        for reference in (None, day[1])
    )
    results = [f"QDOAS/chocho/{n}" for n in ("Calib/Shift(Ref)", "Calib/RMS", "Ref2-Ref1 Shift")]
    shift, rms, alignment = read(shared / "day/qdoas/result_19886.nc", *results)
    assert earth.calibration.shift == pytest.approx(shift, abs=3e-6)
    assert earth.calibration.rms == pytest.approx(rms, rel=3e-3)
    for row in range(30):
        first, second = (
            np.interp(447.5, one.label[row], one.wavelength[row] - one.label[row])
            for one in (solar, earth)
        )
        assert first - second == pytest.approx(alignment[100, row], abs=5e-5)

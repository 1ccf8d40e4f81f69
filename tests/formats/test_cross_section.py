import netCDF4
import numpy as np
import pytest

from chocho_dask.errors import InputError
from chocho_dask.formats.spectra.cross_section import read_cross_section, read_solar
from chocho_dask.settings.fit import Absorber

WAVELENGTH = np.array([430.0, 440.0, 450.0])
VALUES = np.array([2e-19, 5e-19, 3e-19])


def read(folder, *columns, name="X", **options):
    np.savetxt(folder / "xs.txt", np.column_stack(columns))
    return read_cross_section(Absorber(name=name, file=folder / "xs.txt", **options))


def test_descending_and_repeated_wavelengths(tmp_path):
    spectrum = read(tmp_path, [450, 440, 440, 430], [3e-19, 4e-19, 6e-19, 2e-19])
    np.testing.assert_array_equal(spectrum.wavelength, WAVELENGTH)
    np.testing.assert_allclose(spectrum.values, VALUES)


def test_one_column_per_row_needs_convolved(tmp_path):
    columns = (WAVELENGTH, VALUES, VALUES * np.nan, 2 * VALUES)
    spectrum = read(tmp_path, *columns, convolved=True)
    np.testing.assert_array_equal(spectrum.values, columns[1:])
    np.testing.assert_array_equal(spectrum.wavelength, [WAVELENGTH] * 3)
    with pytest.raises(InputError, match="3 columns of values"):
        read(tmp_path, *columns)


@pytest.mark.parametrize(
    ("wavelength", "values", "options", "cause"),
    [
        (WAVELENGTH * 10, VALUES, {}, "angstroms"),
        (1e7 / WAVELENGTH, VALUES, {}, "wavenumbers"),
        (WAVELENGTH / 1e3, VALUES, {}, "micrometres"),
        ([430, 450, 440, 460], [1e-19] * 4, {}, "440 follows 450"),
        (WAVELENGTH, VALUES * 1e19, {}, "reach 5,"),
        (WAVELENGTH, VALUES * 1e-27, {}, "cm2 molec-1"),
        (WAVELENGTH, VALUES * 1e-4, {"name": "glyoxal"}, "cm2 molec-1"),
        (WAVELENGTH, VALUES * 1e-4, {"name": "NO2_220K"}, "cm2 molec-1"),
        (WAVELENGTH, VALUES, {"unit": "cm5 molec-2"}, "cm5 molec-2"),
        (WAVELENGTH, [5e-5] * 3, {"name": "Liquid Water", "unit": "m-1"}, "m-1"),
        (WAVELENGTH, VALUES * 0, {"unit": "1"}, "zero or missing"),
        (WAVELENGTH, VALUES * 1e-27, {"unit": "1"}, "too large to store"),
    ],
)
def test_refusals(tmp_path, wavelength, values, options, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, wavelength, values, **options)


@pytest.mark.parametrize(
    ("text", "medium"),
    [
        ("sigma,wavelength (nm)\n2e-19,400\n5e-19,500\n", "vacuum"),
        ("# index wavelength sigma error\n0 400 2e-19 1e-21\n1 500 5e-19 1e-21\n", "vacuum"),
        ("wavenumber (cm-1)\tsigma\n20000\t5e-19\n25000\t2e-19\n", "vacuum"),
        ("Wavelength [Å];sigma\n4000;2e-19\n5000;5e-19\n", "vacuum"),
        ("wavelength (nm, air),sigma\n400,2e-19\n500,5e-19\n", "air"),
    ],
)
def test_a_header_is_obeyed(tmp_path, text, medium):
    (tmp_path / "xs.csv").write_text(text, "utf-8")
    spectrum = read_cross_section(Absorber(name="X", file=tmp_path / "xs.csv"))
    expected = [400.113, 500.139] if medium == "air" else [400, 500]
    assert spectrum.wavelength == pytest.approx(expected, abs=1e-3)
    assert spectrum.values.tolist() == [2e-19, 5e-19]


#: The same lines of a table. The wavelengths in air are from the formula of Edlen (1966).
CELLS = {
    "a": ["399.887", "449.874", "499.861"],
    "v": ["400", "450", "500"],
    "A": ["3998.87", "4498.74", "4998.61"],
    "n": ["25000", "22222.22", "20000"],
    "s": ["2e-19", "5e-19", "3e-19"],
    "e": ["1e-21", "2e-21", "1e-21"],
}


def table(folder, header, columns, separator="\t", name="xs.txt"):
    lines = map(separator.join, zip(*(CELLS[column] for column in columns), strict=True))
    (folder / name).write_text("\n".join([header, *lines]), "utf-8")
    return folder / name


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        *((f"{name}\tsigma", "as") for name in ("lambdaAir", "WLAIR", "airwavelength", "λ_air")),
        ("air_nm\txs", "as"),
        ("sigma\tWaveAir\terror", "sae"),
        ("wavelength (air)\tsigma\nnm\tcm2", "as"),
        ("wavelength sigma\n(nm, air) (cm2 molec-1)\n----- -----", "as"),
        ("NO2\nWavelength\tsigma\nair\t294 K\n[Å]\t[cm2]", "As"),
        ("# wavelength air   cross section\n# nm   cm2 per molecule", "as"),
        ("wavelength in air cross section", "as"),
        ("* Column 1 : Wavelength in Air [nm]\n* Column 2 : Cross section\n* 2004", "as"),
        ("* X-Axis = Wavelength air [nm]\n* Y-Axis = NO2", "as"),
        ("# Wavelengths are given in standard air.\nwavelength sigma", "as"),
        ("; air wavelengths, not converted to vacuum", "as"),
        ("# medium: air", "as"),
        ("lambdaAir\tlambdaVac\twavenumber\tsigma", "avns"),
        ("lambda_air lambda_vac wavenumber sigma\nnm nm cm-1 cm2", "avns"),
        ("Vac (nm) Air (nm) xs (cm2) error (cm2)", "vase"),
        ("Wavelength air (A) Wavelength vacuum (nm) sigma (cm2)", "Avs"),
        ("wavelength wavenumber sigma", "ans"),
        ("", "avns"),
        ("", "vas"),
        ("# Measured in synthetic air, with air-broadened lines", "vs"),
        ("# wavelength, air broadened cross section", "vs"),
        ("# Original on air wavelengths\n# Conversion from air to vac with QDOAS", "vs"),
        ("# The source has air wavelengths\nwavelength_vac sigma_air", "vs"),
        ("# air broadened", "vs"),
        ("# Converted from air wavelengths", "vs"),
        ("# The original data are on air wavelengths", "vs"),
        ("# wavelength air2vac, then the cross section", "vs"),
        ("# Wavelengths in air; to convert from air to vacuum, use Edlen", "as"),
        ("# air wavelengths", "as"),
        ("# O2 pairs\nwavelength sigma(lambda)", "vs"),
    ],
)
def test_air_and_vacuum_are_told_apart(tmp_path, caplog, header, columns):
    path = table(tmp_path, header, columns)
    for spectrum in (read_cross_section(Absorber(name="NO2", file=path)), read_solar(path)):
        assert spectrum.wavelength == pytest.approx([400, 450, 500], abs=1e-3)
        assert spectrum.values.tolist() == [2e-19, 5e-19, 3e-19]
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(("header", "columns"), [("wl_air\tsigma", "as"), ("", "avns")])
def test_a_line_of_nan_does_not_hide_the_medium(tmp_path, header, columns):
    path = table(tmp_path, header, columns)
    path.write_text(path.read_text() + "\n" + "\t".join(["NaN"] * len(columns)))
    spectrum = read_cross_section(Absorber(name="NO2", file=path))
    assert spectrum.wavelength == pytest.approx([400, 450, 500], abs=1e-3)


def test_columns_that_a_legend_passes_over_are_kept(tmp_path):
    path = table(tmp_path, "# Column 1: wavelength in air\n# Column 2-3: each row", "ase")
    spectrum = read_cross_section(Absorber(name="NO2", file=path, convolved=True))
    assert spectrum.values.shape == (2, 3)
    assert spectrum.wavelength[0] == pytest.approx([400, 450, 500], abs=1e-3)


def test_a_vacuum_column_is_not_converted_again(tmp_path, caplog):
    path = table(tmp_path, "", "avs")
    spectrum = read_cross_section(Absorber(name="NO2", file=path, medium="air"))
    assert spectrum.wavelength.tolist() == [400, 450, 500]
    assert 'medium = "air" is not applied' in caplog.text


@pytest.mark.parametrize(
    ("header", "name", "warning"),
    [
        ("", "no2_220K_air.xs", "despite its name"),
        ("# On air wavelengths\n# Wavelength in vacuum", "no2.xs", "both air and vacuum"),
    ],
)
def test_a_doubt_about_the_medium_is_named(tmp_path, caplog, header, name, warning):
    spectrum = read_cross_section(
        Absorber(name="NO2", file=table(tmp_path, header, "vs", " ", name))
    )
    assert spectrum.wavelength.tolist() == [400, 450, 500] and warning in caplog.text


@pytest.mark.parametrize("name", ["air_first", "air_units", "four_units"])
def test_glyoxals_peak_is_found_in_vacuum(shared, caplog, name):
    path = shared / "cases" / "more" / f"{name}.txt"
    spectrum = read_cross_section(Absorber(name="glyoxal", file=path))
    peak = (spectrum.values * (spectrum.wavelength < 445)).argmax()
    assert spectrum.wavelength[peak] == pytest.approx(440.26, abs=0.013)
    assert "peak" not in caplog.text


def test_a_netcdf_file_may_say_air(tmp_path):
    absorber = grouped(tmp_path / "xs.nc", 1)
    with netCDF4.Dataset(absorber.file, "a") as file:
        file["QDOAS_CROSS_SECTION_FILE/wavelength"].long_name = "wavelength in air"
    assert read_cross_section(absorber).wavelength[2] == pytest.approx(450.126, abs=1e-3)


def test_the_form_of_the_mpi_mainz_glyoxal(tmp_path, caplog):
    air = np.arange(250_031, 526_169) / 1000
    values = 1e-20 + 9e-19 * np.exp(-(((air - 440.138) / 0.03) ** 2))
    path = tmp_path / "CHOCHO_Volkamer(2005)_296K_250.031-526.168nm(0.001nm).txt"
    path.write_text("".join(map("{:.3f}\t{:.5E}\r\n".format, air.tolist(), values.tolist())))
    spectrum = read_cross_section(Absorber(name="glyoxal", file=path, medium="air"))
    assert spectrum.wavelength[spectrum.values.argmax()] == pytest.approx(440.262, abs=0.001)
    assert not caplog.records
    read_cross_section(Absorber(name="CHOCHO", file=path))
    assert "peak is at 440.14 nm" in caplog.text


def test_the_public_glyoxal_copy_warns(shared, caplog):
    path = shared / "spectra" / "glyoxal_volkamer2005_296K.txt"
    read_cross_section(Absorber(name="glyoxal", file=path))
    assert "440.39 nm" in caplog.text


def test_qdoas_matrix(shared):
    solar = read_solar(shared / "day" / "qdoas" / "solar.nc")
    with netCDF4.Dataset(solar.source) as dataset:
        np.testing.assert_array_equal(solar.values, dataset["qdoas_matrix"][:])
        np.testing.assert_array_equal(solar.wavelength[29], dataset["wavelength"][:])


def grouped(path, rows):
    dataset = netCDF4.Dataset(path, "w")
    group = dataset.createGroup("QDOAS_CROSS_SECTION_FILE")
    group.createDimension("dim_y", rows)
    group.createDimension("n_wavelength", 3)
    group.createVariable("wavelength", "f8", ("n_wavelength",))[:] = WAVELENGTH
    storage = {"zlib": True, "chunksizes": (1, 3)}
    group.createVariable("cross_section", "f8", ("dim_y", "n_wavelength"), **storage)[0] = VALUES
    dataset.close()
    return Absorber(name="X", file=path, convolved=True)


def test_qdoas_group_with_an_unwritten_row(tmp_path):
    spectrum = read_cross_section(grouped(tmp_path / "any.xs", 2))
    np.testing.assert_array_equal(spectrum.values, [VALUES, [np.nan] * 3])


def test_declared_size_is_limited(tmp_path):
    with pytest.raises(InputError, match="limit"):
        read_cross_section(grouped(tmp_path / "huge.nc", 10**9))


def test_other_netcdf_is_refused(tmp_path):
    netCDF4.Dataset(tmp_path / "other.nc", "w").close()
    with pytest.raises(InputError, match="qdoas_matrix"):
        read_solar(tmp_path / "other.nc")

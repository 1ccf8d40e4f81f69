"""HITRAN's cross-sections, written here by its documented format."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chocho_dask import limits
from chocho_dask.errors import InputError
from chocho_dask.formats.spectra.cross_section import read_cross_section
from chocho_dask.settings.fit import Absorber

VALUES = np.array([1e-19, -2e-21, 3e-19, 0, 5e-19, 6e-19, 7e-19, 8e-19, 9e-19, 1e-19, 2e-19])


def xsc(values=VALUES, first=20000.0, last=25000.0, *, molecule="NO2", kelvin=294.0, form="10.3E"):
    head = f"{molecule:>20}{first:10.4f}{last:10.4f}{len(values):7d}{kelvin:7.2f}{760:6.1f}"
    head += f"{max(values):10.3E} .032{'A gas':>15}    air 42\n"
    rows = (values[at : at + 10] for at in range(0, len(values), 10))
    return head + "".join("".join(f"{x:{form}}" for x in row) + "\n" for row in rows)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("hitran") / "any name.txt"

    def reader(text, name="X", **options):
        path.write_text(text)
        return read_cross_section(Absorber(name=name, file=path, **options))

    return reader


def test_wavenumbers_become_vacuum_wavelengths(read, caplog):
    spectrum = read(xsc(), "NO2_294K", medium="air")
    assert spectrum.wavelength[[0, 5, 10]] == pytest.approx([400, 444.444444, 500], abs=1e-6)
    np.testing.assert_array_equal(spectrum.values, VALUES[::-1])
    assert 'in vacuum, so medium = "air" is not applied' in caplog.text


@given(
    seed=st.integers(0, 2**32),
    molecule=st.sampled_from(["NO2", "C2H2O2", "CH3COCHO", "OClO", "(CHO)2"]),
    form=st.sampled_from(["10.3E", "10.4E", "10.3e", "12.4E"]),
    edit=st.sampled_from(["none", "strip", "pad", "comment", "infrared"]),
)
def test_any_grid_however_its_fields_touch(read, seed, molecule, form, edit):
    random = np.random.default_rng(seed)
    first, last = np.round([random.uniform(9000, 21000), random.uniform(24000, 45000)], 4)
    values = random.uniform(-1e-20, 9e-19, random.integers(2, 45))
    text = xsc(values, first, last, molecule=molecule, form=form)
    text = {
        "strip": text.strip(),
        "pad": text.rstrip() + " 0.000E+00" * (-len(values) % 10),
        "comment": "! From HITRAN\n" + text,
        "infrared": xsc(VALUES, 700, 1780) + text,
    }.get(edit, text)
    spectrum = read(text)
    step = (last - first) / (len(values) - 1)
    np.testing.assert_allclose(1e7 / spectrum.wavelength, last - step * np.arange(len(values)))
    np.testing.assert_allclose(spectrum.values, values[::-1], rtol=6e-4)


def test_collision_induced_absorption_comes_in_pairs(read):
    head = f"{'O2-O2':>20}{20000:10.3f}{25000:10.3f}{3:7d}{293:7.1f} 6.600E-46 -.999\n"
    spectrum = read(
        head + "20000.0 1.0E-47\n22500.0 6.6E-46\n25000.0 -2.0E-49\n", "O4", unit="cm5 molec-2"
    )
    assert spectrum.wavelength == pytest.approx([400, 444.444444, 500])
    assert spectrum.values.tolist() == [-2e-49, 6.6e-46, 1e-47]


def test_the_file_of_o4_begins_in_the_infrared(read):
    def block(first, last):
        head = f"{'O2-O2':>20}{first:10.3f}{last:10.3f}{2:7d}{193.4:7.1f} 6.600E-46 0.500\n"
        return head + f"{first:10.4f} -1.000E-47\n{last:10.4f}  6.600E-46\n"

    infrared, visible = block(1150, 1950), block(20000, 25000)
    spectrum = read(infrared + visible, "O4", unit="cm5 molec-2")
    assert spectrum.wavelength.tolist() == [400, 500]
    with pytest.raises(InputError, match="nothing in the UV or visible"):
        read(infrared, "O4", unit="cm5 molec-2")


def test_a_table_in_nm_may_keep_the_header_as_its_title(read):
    spectrum = read(xsc().partition("\n")[0] + "\n430 1e-19\n440 2e-19\n")
    assert spectrum.wavelength.tolist() == [430, 440]


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        (xsc()[:-11], "X", "announces 11 values, and 10 follow"),
        (xsc()[:-5], "X", "cut short"),
        (xsc()[:-2], "X", "cut short"),
        (xsc() + " 1.000E-19\n", "X", "and 12 follow"),
        (xsc().replace("3.000E-19", "*********"), "X", r"line 2: '\*+' is no part of a number"),
        (xsc(first=700, last=1780), "X", "nothing in the UV or visible: NO2 at 294 K from 700"),
        (xsc() + xsc(kelvin=220), "X", "2 spectra .* at 220 K .* keep one"),
        (xsc(molecule="H2CO"), "glyoxal", "says H2CO, but the absorber is glyoxal"),
    ],
    ids=lambda value: value[-12:],
)
def test_refusals(read, text, name, cause):
    with pytest.raises(InputError, match=cause):
        read(text, name)


@pytest.mark.parametrize("limit", ["MAX_HITRAN_BYTES", "MAX_HITRAN_VALUES"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 10)
    with pytest.raises(InputError, match="than the limit of"):
        read(xsc())

import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chocho_dask.errors import SettingsError
from chocho_dask.formats.settings_file import format_settings, read_settings, read_toml
from chocho_dask.settings import Settings
from chocho_dask.settings.base import Section

ABSORBER = "[[fit.absorbers]]\n"
DEFAULT_LINES = format_settings(Settings(), comments=False).splitlines()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("settings") / "my.toml"


def read(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return read_settings(path)


@pytest.mark.parametrize("comments", [True, False])
def test_defaults_round_trip(path, comments):
    text = format_settings(Settings(), comments)
    assert read(path, text) == read(path, "") == Settings()
    assert ("# Fitted wavelengths, in nm.\nwindow = [435.0, 460.0]\n" in text) == comments
    assert ("\n# slit_file =\n" in text) == comments


@given(st.text(st.characters(codec="utf-8")), st.floats(0, 1e17))
def test_any_text_and_number_round_trip(path, text, number):
    absorber = {"name": f"x{text}", "file": f"/x{text}", "i0_column": number}
    data = {"output": {"institution": text}, "fit": {"absorbers": [absorber]}}
    settings = Settings.model_validate(data)
    assert read(path, format_settings(settings)) == settings


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_files_as_people_save_them(path, encoding):
    text = '[input]\r\nspectra = "été"\r\n[errors]\r\nslant_trueness =\xa01,5D14 # x\r\n'
    settings = read(path, text, encoding)
    assert settings.input.spectra == path.parent / "été"
    assert settings.errors.slant_trueness == 1.5e14


def test_a_built_in_name_brings_its_unit_and_i0_column(path):
    text = (
        f'{ABSORBER}name = "O4"\n{ABSORBER}name = "O3"\n{ABSORBER}name = "H2O"\ni0_column = 0\n'
        f'{ABSORBER}name = "glyoxal"\nfile = "a"\n'
        f'{ABSORBER}name = "NO2_220K"\nfile = "b"\nconvolved = true\n'
    )
    absorbers = read(path, text).fit.absorbers
    assert absorbers[0].unit == "cm5 molec-2"
    assert [absorber.i0_column for absorber in absorbers] == [0, 2e19, 0, 1e15, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[fit]\nwindwo = [1, 2]", "fit.windwo: unknown setting; did you mean window?"),
        ("[calibraton]", "did you mean calibration?"),
        ("[output]\nweighted = true", "did you mean fit.weighted?"),
        ("[fit]\nzzz = 1", "known: window, centre"),
        (f'{ABSORBER}name = "O3"\nmedum = "air"', "fit.absorbers[1].medum: unknown setting; did"),
        (f'{ABSORBER}file = "a"', "fit.absorbers[1].name: is missing"),
        (f'{ABSORBER}name = "BrO"', "'BrO' needs a file"),
        (f'{ABSORBER}name = "O3"\n' * 2, "O3 is listed twice"),
        (f'{ABSORBER}name = "O3"\nmedium = "air"', "medium describes a file"),
        ('[fit.absorbers]\nname = "O3"', "[[double]]"),
        ("version = 2\nnovelty = 1", "upgrade chocho-dask"),
        ("[fit]\nwindow = [460, 435]", "fit.window: the first number must be below"),
        ("[fit]\nwindow = [435,5, 460]", "fit.window: the list should have at most 2"),
        ("[fit]\npolynomial_degree = 9", "less than or equal to 8 (found 9)"),
        ("[fit]\noffset_terms = true", "fit.offset_terms: should be a number"),
        ("[fit]\ncentre = nan", "finite"),
        ("[fit]\nspike_tolerance = 1,000", "write a number as"),
        ("[fit]\nshift = True", "write true or false"),
        ('[input]\nspectra = "C:\\spectra"', "single quotes"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_each_fault_gets_one_line(path, text, message):
    with pytest.raises(SettingsError) as caught:
        read(path, text)
    (line,) = str(caught.value).splitlines()
    assert line.startswith(f"{path}: ")
    assert message in line


@given(
    st.sampled_from([index for index, line in enumerate(DEFAULT_LINES) if " = " in line]),
    st.sampled_from(["-1", "1e400", '""', "[]", "[[1]]", "{a = 1}", "2021-08-15", "true", "", "3"]),
)
def test_any_value_gives_settings_or_a_message(path, index, value):
    lines = DEFAULT_LINES.copy()
    lines[index] = f"{lines[index].split()[0]} = {value}"
    try:
        settings = read(path, "\n".join(lines))
    except SettingsError as error:
        assert str(error).startswith(f"{path}: ")
    else:
        assert read(path, format_settings(settings)) == settings


def test_other_models(path):
    class Cluster(Section):
        queue: str
        extra: dict[str, str] = {}  # noqa: RUF012 - pydantic copies it

    cluster = Cluster(queue="long", extra={"a b": '"c"'})
    path.write_text(format_settings(cluster))
    assert read_toml(path, Cluster) == cluster


def test_reading_settings_needs_no_numpy():
    code = "import sys, chocho_dask.formats.settings_file; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("key", ["input.irradiance", "amf.model_file", "processing.store"])
def test_an_empty_path_is_refused_by_name(tmp_path, key):
    (tmp_path / "s.toml").write_text(f'{key} = ""')
    with pytest.raises(SettingsError, match=f"{key}.*is empty"):
        read_settings(tmp_path / "s.toml")

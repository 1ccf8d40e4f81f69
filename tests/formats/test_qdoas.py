from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.qdoas.convert import convert_project
from chocho_dask.formats.settings_file import format_settings, read_settings

PROJECT = """<qdoas><paths><path index="3">data</path></paths>
<project name="p">
 <selection><sza min="0" max="60"/><record/><geolocation selected="none"/></selection>
 <analysis method="ODF" fit="instr" interpolation="spline" converge="0.000100"/>
 <lowpass_filter selected="none"/>
 <calibration method="ODF" ref="%3/sun.txt">
  <line shape="none"/><polynomial shift="1"/><window min="410" max="490" intervals="5"/>
  <preshift calculate="false"/><linear xpoly="3" offpoly="none"/>
  <shift_stretches><shift_stretch shfit="nonlinear" stfit="1st"><symbol name="Ref"/>
  </shift_stretch></shift_stretches>
 </calibration>
 <instrumental format="tropomi"><tropomi band="BAND4" trackSelection=""/></instrumental>
 <slit ref="%3/sun.txt"><slit_func type="file"><file file="%3\\slit.txt"/></slit_func></slit>
 <analysis_window name="w" kurucz="ref" refsel="file" min="433" max="458,5" resol_fwhm="0.6">
  <files refone="data/irradiance.nc" minlat="-5" maxlat="5" minlon="150" maxlon="250"/>
  <cross_sections>
   <cross_section sym="NO2" cstype="io" ccio="1e16" ccfit="true" csfile="%3/no2.txt"/>
   <cross_section sym="dimer" cstype="std" ccio="1" ccfit="true" csfile="%3/o4.txt"
    ortho="Differential XS"/>
  </cross_sections>
  <linear xpoly="5" xbase="2" offpoly="0" offizero="true"/><nonlinear/>
  <shift_stretches><shift_stretch shfit="true" stfit="none"><symbol name="Spectrum"/>
  </shift_stretch></shift_stretches>
  <gaps><gap/></gaps><outputs><output sym="NO2" sfact="1.000"/></outputs>
 </analysis_window>
</project></qdoas>"""
ATTRIBUTES = [(e.tag, key) for e in ElementTree.fromstring(PROJECT).iter() for key in e.attrib]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    (folder / "data").mkdir()
    for name in ("sun.txt", "slit.txt", "irradiance.nc"):
        (folder / "data" / name).touch()
    for name, value in {"no2": 5e-19, "o4": 5e-47, "scaled": 5.0}.items():
        (folder / "data" / f"{name}.txt").write_text(f"440 {value}\n450 {value}\n")
    return folder


def convert(folder, where="project", text=PROJECT, **attributes):
    root = ElementTree.fromstring(text)
    root.find(f".//{where}").attrib.update(attributes)
    (folder / "project.xml").write_bytes(ElementTree.tostring(root))
    return convert_project(folder / "project.xml")


def test_the_calibration_fits_those_of_its_cross_sections_that_the_window_has(folder):
    listed = '<cross_section sym="NO2" ccfit="true"/><cross_section sym="O3" ccfit="true"/>'
    text = PROJECT.replace("<preshift", f"<cross_sections>{listed}</cross_sections><preshift")
    settings, notes = convert(folder, text=text)
    assert settings.calibration.absorbers == ("NO2",)
    assert notes == ['cross_section sym="O3": the calibration can only fit absorbers of the window']
    (folder / "saved.toml").write_text(format_settings(settings))
    assert read_settings(folder / "saved.toml") == settings


def test_the_simulated_days_project(shared, tmp_path):
    folder = shared / "day" / "qdoas"
    settings, notes = convert_project(folder / "glyoxal.xml")
    assert notes == []
    assert settings.input.radiance_reference.samefile(folder / "radiance_reference.nc")
    assert "L1B_IR_UVN" in settings.input.irradiance.name
    assert settings.calibration.solar_convolved and not settings.calibration.squeeze
    assert not settings.heterogeneity.enabled
    fit = settings.fit
    assert (fit.centre, fit.offset_terms, fit.resol, fit.resol_fwhm) == (447.5, 2, True, 0.54)
    assert (fit.spike_tolerance, fit.max_solar_zenith, fit.stretch) == (5, 75, True)
    assert [(absorber.name, absorber.unit) for absorber in fit.absorbers] == [
        *((name, "cm2 molec-1") for name in ("chocho", "no2_220", "no2_294", "o3")),
        *[("o4", "cm5 molec-2"), ("h2o", "cm2 molec-1"), ("h2o_liq", "m-1")],
        *((name, "1") for name in ("ring", "het1", "het2", "resid")),
    ]
    assert all(absorber.convolved and absorber.file.is_file() for absorber in fit.absorbers)
    (tmp_path / "elsewhere.toml").write_text(format_settings(settings))
    assert read_settings(tmp_path / "elsewhere.toml") == settings


def test_a_project_that_convolves(folder):
    settings, notes = convert(folder)
    fit, calibration = settings.fit, settings.calibration
    assert notes == []
    assert settings.reference.source == "irradiance"
    assert (fit.window, fit.polynomial_degree, fit.offset_terms) == ((433, 458.5), 5, 1)
    assert (fit.weighted, fit.shift, fit.stretch, fit.resol) == (True, True, False, False)
    assert (fit.spike_tolerance, fit.max_solar_zenith, fit.resol_fwhm) == (999.9, 60, 0.6)
    assert [(a.unit, a.i0_column, a.convolved) for a in fit.absorbers] == [
        ("cm2 molec-1", 1e16, False),
        ("cm5 molec-2", 0, False),
    ]
    assert (calibration.range, calibration.windows, calibration.squeeze) == ((410, 490), 5, True)
    assert (calibration.shift_degree, calibration.continuum_degree) == (1, 3)
    assert calibration.slit_file == folder / "data" / "slit.txt"
    assert not calibration.solar_convolved


def test_other_choices(folder):
    assert convert(folder, "sza", max="0")[0].fit.max_solar_zenith == 180
    assert not convert(folder, "analysis_window", kurucz="none")[0].calibration.enabled
    sector = convert(folder, "analysis_window", refsel="auto")[0].reference
    assert (sector.source, sector.latitude, sector.longitude) == ("radiance", (-5, 5), (150, 250))
    assert convert(folder, "line", shape="supergauss")[0].calibration.slit_file is None
    assert convert(folder, "cross_section", corrtype="pukite")[0].fit.pukite
    assert convert(folder, "cross_section", cstype="ring")[0].fit.absorbers[0].name == "Ring"
    assert convert(folder, "cross_section", csfile="%3/scaled.txt")[0].fit.absorbers[0].unit == "1"
    assert len(convert(folder, "cross_section", ccfit="false")[0].fit.absorbers) == 1


@pytest.mark.parametrize(
    "option",
    [
        "sza min 10",
        "record max 100",
        "geolocation selected circle",
        "analysis method ML+SVD",
        "analysis interpolation linear",
        "analysis max_iterations 1",
        "lowpass_filter selected kaiser",
        "line shape gauss",
        "window division sliding",
        "preshift calculate true",
        "calibration/linear offpoly 0",
        "tropomi trackSelection 1-10",
        "slit fwhmcor true",
        "slit_func type gaussian",
        "analysis_window kurucz spec",
        "analysis_window refsel auto",
        "files reftwo absent.nc",
        "cross_section ortho dimer",
        "cross_section ccfit false",
        "cross_section cstype ring",
        "cross_section corrtype molecular_ring",
        "cross_section amftype wave",
        "cross_section csfile %3/scaled.txt",
        "cross_section csfile %3/sun.txt",
        "analysis_window/linear offizero false",
        "analysis_window/linear offpoly 3",
        "nonlinear o0fit true",
        "nonlinear u1fit true",
        "analysis_window//shift_stretch stfit 2nd",
        "gap min 440",
        "output sfact 1e15",
    ],
)
def test_each_option_that_is_not_honoured_is_named(folder, option):
    where, attribute, value = option.split()
    (note,) = convert(folder, where, **{attribute: value})[1]
    assert f'{attribute}="{value}"' in note


@pytest.mark.parametrize(
    ("first", "second", "stretched", "noted"),
    [
        ('fit="true"', 'fit="true" init="1.1"', True, ""),
        ('fit="true"', 'fit="false"', True, 'sfp fit="false"'),
        ('init="1.000"', "", False, ""),
        ('init="1.1"', "", False, 'sfp init="1.1"'),
    ],
)
def test_a_slit_table_is_stretched_if_the_project_fits_it(folder, first, second, stretched, noted):
    flanks = f'<sfps><sfp index="1" {first}/><sfp index="2" {second}/></sfps><preshift'
    text = PROJECT.replace("<preshift", flanks)
    settings, notes = convert(folder, "line", text, shape="file", slfFile="%3/slit.txt")
    assert settings.calibration.slit_stretch == stretched
    assert "".join(note.partition(":")[0] for note in notes) == noted


def test_a_shifted_cross_section_is_named_and_not_taken_for_the_spectrum(folder):
    settings, (note,) = convert(folder, "analysis_window//symbol", name="NO2")
    assert not settings.fit.shift
    assert "NO2 cannot be shifted" in note


def test_the_first_enabled_window_is_used(folder):
    text = PROJECT.replace("<analysis_window", '<analysis_window disable="true"/><analysis_window')
    text = text.replace("</project>", '<analysis_window name="second"/></project>')
    _, notes = convert(folder, text=text)
    assert notes == ['analysis_window name="second": only the first, w, is converted']


@pytest.mark.parametrize(
    ("where", "change", "cause"),
    [
        ("instrumental", {"format": "omi"}, "not TROPOMI"),
        ("tropomi", {"band": "BAND7"}, "only BAND3 to BAND6"),
        ("project", {"disable": "true"}, "no enabled project"),
        ("analysis_window", {"min": "blue"}, "no number"),
        ("files", {"refone": "%7/a.nc"}, "lacks that index"),
    ],
)
def test_refusals(folder, where, change, cause):
    with pytest.raises(InputError, match=cause):
        convert(folder, where, **change)


@given(st.sampled_from(ATTRIBUTES), st.sampled_from(["", "-1", "nan", "1e99", "0.5", "é" * 300]))
def test_any_value_gives_settings_or_a_message(folder, attribute, value):
    try:
        settings, _ = convert(folder, attribute[0], **{attribute[1]: value})
    except ChochoError as error:
        assert "project.xml" in str(error)
    else:
        assert all(absorber.file.is_absolute() for absorber in settings.fit.absorbers)

"""The manual's links lead somewhere, its commands parse, and its examples run where they can."""

import contextlib
import re
import shlex
import shutil
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from typer.main import get_command
from typer.testing import CliRunner

import chocho_dask
from chocho_dask import simulate
from chocho_dask.cli import app, job_order
from chocho_dask.formats.spectra import published
from chocho_dask.pipeline import single
from chocho_dask.pipeline.day import attempts
from chocho_dask.simulate.spectra import embedded_spectra
from tests import products
from tests.amf.test_model_field import model, write_netcdf
from tests.analysis import plumes
from tests.analysis.l2_files import write_amazon, write_formaldehyde
from tests.examples import CLAIMS, FUNCTIONS, example_of, run_example
from tests.pipeline import folders

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "luts/README.md"]
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.M | re.S)
PROGRAMS = {"chocho": app, "chocho_pre": job_order.pre_app, "chocho_main": job_order.main_app}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ +(.+)$", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def dead_links(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


def blocks(page, *languages):
    return [code for kind, code in FENCED.findall(page.read_text("utf-8")) if kind in languages]


def command_lines(page):
    code = "".join(blocks(page, "sh", "")).replace("\\\n", " ")
    lines = re.findall(r"^ *(?:uv run )?(chocho(?:_pre|_main)? [^|&\n]*)", code, re.M)
    return [shlex.split(line, comments=True) for line in lines]


def split_redirection(words):
    return (words[:-2], words[-1]) if words[-2] == ">" else (words, None)


def parse(words):
    """Raises what the command line would say about wrong usage, and runs nothing."""
    program, *rest = split_redirection(words)[0]
    command = get_command(PROGRAMS[program])
    if program == "chocho" and not rest[0].startswith("-"):
        command = command.commands[rest.pop(0)]
    if not {"--help", "--version"} & set(rest):
        command.make_context(program, rest)


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    assert list(dead_links(page)) == []


@each_page
def test_paths_in_the_repository_exist(page):
    tops = "benchmarks|chocho_dask|deploy|docs|luts|notebooks|tests"
    paths = re.findall(rf"(?<![\w/.-])(?:{tops})/[\w/.*-]*\w\b", page.read_text("utf-8"))
    assert [path for path in paths if not any(ROOT.glob(path))] == []


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\((docs/[\w-]+\.md)", prose(ROOT / "README.md")))
    for name in list(linked):
        linked |= {f"docs/{x}" for x in re.findall(r"\]\(([\w-]+\.md)", prose(ROOT / name))}
    assert {f"docs/{page.name}" for page in ROOT.glob("docs/*.md")} <= linked


@each_page
def test_commands_parse(page):
    for words in command_lines(page):
        parse(words)
    # Sentences name a command with only some of its arguments.
    commands = get_command(app).commands
    for name, rest in re.findall(r"`chocho\s+([a-z]+)([^`]*)`", prose(page)):
        options = {x for param in commands[name].params for x in param.opts + param.secondary_opts}
        assert set(re.findall(r"--[\w-]+", rest)) <= {*options, "--help"}


def test_the_checks_notice_faults(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `b`\n[1](#a-b) [2](#c) [3](gone.md)\n```sh\n# c\nchocho run x --outptu y\n```\n"
    )
    assert list(dead_links(page)) == ["#c", "gone.md"]
    with pytest.raises(Exception, match="No such option"):
        parse(*command_lines(page))


PROJECT = """<qdoas><project name="glyoxal">
 <analysis method="ODF" fit="none" interpolation="spline"/>
 <instrumental format="tropomi"><tropomi band="BAND4"/></instrumental>
 <slit ref="solar.txt"><slit_func type="file"><file file="slit.txt"/></slit_func></slit>
 <analysis_window name="chocho" kurucz="none" refsel="file" min="435" max="460">
  <files refone="{irradiance}" reftwo="{reference}"/>
  <cross_sections>
   <cross_section sym="chocho" cstype="std" ccfit="true" csfile="glyoxal.txt"/>
   <cross_section sym="no2" cstype="std" ccfit="true" csfile="NO2_220K.txt"/>
   <cross_section sym="o4" cstype="std" ccfit="true" csfile="O4.txt"/>
   <cross_section sym="h2o" cstype="std" ccfit="true" csfile="H2O.txt"/>
  </cross_sections>
  <linear xpoly="3" offpoly="1" offizero="true"/>
 </analysis_window>
</project></qdoas>"""


def write_qdoas_project(folder, reference):
    for role, spectrum in embedded_spectra().items():
        np.savetxt(folder / f"{role}.txt", np.c_[spectrum.wavelength, spectrum.values])
    offset = np.linspace(-1, 1, 101)
    np.savetxt(folder / "slit.txt", np.c_[offset, np.exp(-((offset / 0.32) ** 2))])
    irradiance = next(folder.glob("granules/*_IR_*"))
    (folder / "project.xml").write_text(PROJECT.format(irradiance=irradiance, reference=reference))


def write_station_tables(folder):
    """The manual's own, with the station moved under one of the tiny day's few good pixels, and
    its measurement to that overpass."""
    stations, series = (
        x for x in blocks(ROOT / "docs/comparing.md", "") if x.startswith("station,")
    )
    l2 = products.read(folder / "official.nc")
    place = ",".join(str(l2[name][l2["qa_value"] >= 50][0]) for name in ("latitude", "longitude"))
    (folder / "stations.csv").write_text(stations.replace("50.80,4.36", place))
    (folder / "series.csv").write_text(series.replace("12:30", "16:30"))


@pytest.fixture(scope="module")
def desk(client, tmp_path_factory):
    """A folder with the files that the examples name. The pages share it."""
    folder = tmp_path_factory.mktemp("manual")
    quick = chocho_dask.Settings(processing={"report": False})
    summary = chocho_dask.run(folders.tiny_day(folder), folder / "l2", quick)
    shutil.copy(*folders.l2(folder / "l2", folders.AMAZON), folder / "official.nc")
    shutil.copy(ROOT / "deploy/cluster.toml", folder)
    (folder / "apriori.toml").write_text(*blocks(ROOT / "docs/air-mass-factors.md", "toml"))
    write_netcdf(folder / "model.nc", model())
    write_qdoas_project(folder, summary.days[0].radiance_reference)
    chocho_dask.grid(folder / "l2", 5, period="day", output=folder / "daily/15.nc")
    shutil.copytree(folder / "l2", folder / "official", ignore=shutil.ignore_patterns("store"))
    write_station_tables(folder)
    write_amazon(folder / "regions.geojson")
    fire = plumes.scene(0, 1, toward=270)
    plumes.write(folder / "fire", fire)
    plumes.era5(folder / "era5.nc", [fire.speed], [fire.toward])
    write_formaldehyde(folder / "hcho", *folders.l2(folder / "l2", folders.AMAZON))
    return folder


def can_run(words):
    """Downloads, clusters and job orders have tests of their own, with their own servers."""
    outside = {"spectra", "--spectra", "--cluster", "--scheduler", "chocho_pre", "chocho_main"}
    if {"fetch", "--fetch"} & set(words):  # Even a dry run asks the catalogue.
        return False
    return "--dry-run" in words or not outside & set(words)


def at_the_desk(words):
    """The arguments as a shell would expand them, with the manual's archive on the desk."""
    for word in words:
        word = {"/data/s5p": "granules", "/data/glyoxal": "l2"}.get(word, word)
        yield from sorted(map(str, Path().glob(word))) if "*" in word else [word]


RUNNABLE = dict.fromkeys(
    shlex.join(words) for page in PAGES for words in command_lines(page) if can_run(words)
)


def names_taken_as_given():
    """What the Python examples leave to the reader."""
    (ours,) = folders.l2(Path("l2"), folders.AMAZON)
    l2 = products.read(ours)
    scanline, ground_pixel = pixel = tuple(map(int, np.argwhere(l2["qa_value"] >= 50)[0]))
    return {
        "chocho_dask": chocho_dask,
        "np": np,
        "Path": Path,
        "path": ours,
        "our_file": ours,
        "official_file": "official.nc",
        "radiance_file": next(Path().glob(f"granules/*_RA_*_{folders.AMAZON}_*")),
        "no2_file": next(Path().glob(f"granules/*_NO2_*_{folders.AMAZON}_*")),
        "irradiance_file": next(Path().glob("granules/*_IR_*")),
        "reference_file": folders.auxiliary(Path("l2"))[1],
        "sun": next(Path().glob("granules/*_IR_*")),
        "pacific": folders.auxiliary(Path("l2"))[1],
        "scanline": scanline,
        "ground_pixel": ground_pixel,
        "surface_pressure": l2["surface_pressure"][pixel],
        "pressure": l2["glyoxal_profile_apriori_pressure"][pixel],
        "vmr": l2["glyoxal_profile_apriori"][pixel],
        "averaging_kernel": l2["averaging_kernel"][pixel],
        "factor": l2["glyoxal_tropospheric_air_mass_factor"][pixel],
    }


@pytest.fixture
def names(desk, monkeypatch):
    monkeypatch.chdir(desk)
    monkeypatch.setattr(published, "_download", lambda *_: pytest.fail("it tried a download"))
    plt.switch_backend("agg")
    yield names_taken_as_given()
    plt.close("all")


def offline(code):
    """Fetching has tests of its own, against a server of theirs."""
    return not re.search(r"fetch\(|fetch=|Client\(", code)


@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
def test_python_examples_give_results(page, names):
    for code in filter(offline, blocks(page, "python")):
        run_example(code, names)
    if page.name in CLAIMS:
        CLAIMS[page.name](names)


def test_an_example_without_a_result_is_noticed():
    lazy = xr.DataArray([1.0, 2.0]).chunk()
    run_example("a = x.where(x > 1)", {"x": lazy})
    for code in ("a = x.where(x > 2)", "x.where(x > 2).mean()", "a = [Path('never written')]"):
        with pytest.raises(AssertionError):
            run_example(code, {"x": lazy, "Path": Path})


@pytest.fixture(scope="module")
def listing(desk):
    """The names that the steps' examples take from the manual's listing of a day."""
    with contextlib.chdir(desk):
        exec(blocks(ROOT / "docs/steps.md", "python")[0], found := {})
    return found | {"granule": found["granules"][0]}


@folders.long
@pytest.mark.parametrize("name", [k for k, x in FUNCTIONS.items() if offline(example_of(x))])
def test_the_example_in_a_docstring_gives_results(name, listing, names, monkeypatch):
    monkeypatch.setattr(attempts, "report_day", lambda *_: None)
    monkeypatch.setattr(single, "load_spectra", lambda *_: embedded_spectra())
    run_example(example_of(FUNCTIONS[name]), listing | names)


@pytest.mark.parametrize("line", RUNNABLE)
def test_commands_run(desk, line, monkeypatch):
    monkeypatch.chdir(desk)
    monkeypatch.setattr(published, "_download", lambda *_: pytest.fail("it tried a download"))
    # Drawing takes most of a tiny run, and `chocho report` is among the commands.
    monkeypatch.setattr(attempts, "report_day", lambda *_: None)
    if line.startswith("chocho demo"):
        full = simulate.simulate_day
        tiny = simulate.Scene(orbits=1, rows=2, scanlines=48, clouds=False)
        monkeypatch.setattr(simulate, "simulate_day", lambda folder, _: full(folder, tiny))
    # That folder stems from a download, which is not run here.
    line = line.replace("chocho grid amazon ", "chocho grid l2 ")
    words, target = split_redirection(shlex.split(line))
    result = CliRunner().invoke(app, list(at_the_desk(words[1:])), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert result.stdout
    if target:
        Path(target).write_text(result.stdout)
    for option, value in pairwise(words):
        if option in ("--output", "--map"):
            assert Path(*at_the_desk([value])).exists()

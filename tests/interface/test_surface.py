"""What is public stays: surface.txt holds every fact that a user's program may rely on."""

import re
import tomllib
from datetime import date

import pytest

import chocho_dask
from chocho_dask.analysis import csv_file
from chocho_dask.analysis.grids import grid_file
from chocho_dask.analysis.plumes import plume
from chocho_dask.analysis.reading import pixel_file
from chocho_dask.analysis.report.record import ReportRecord
from chocho_dask.archive import disk, s3
from chocho_dask.formats.granules import cropped
from chocho_dask.formats.products import product, slant_store
from chocho_dask.pipeline import done, records
from chocho_dask.pipeline.job import DaySummary, LeftOut
from chocho_dask.settings.cluster import ClusterSettings
from chocho_dask.simulate import truth
from tests.interface import surface

UPDATE = "python -m tests.interface.surface"


@pytest.fixture(scope="module")
def facts():
    return surface.facts()


def test_nothing_released_is_gone_or_changed(facts):
    lost = surface.lost(surface.released(), facts)
    assert not lost, "users' programs rely on these:\n" + "\n".join(lost)


def test_additions_are_made_on_purpose(facts):
    new = sorted(facts - surface.released())
    assert not new, f"to support these for good, run `{UPDATE}`:\n" + "\n".join(new)


def test_only_additions_keep_a_function_s_facts():
    def facts_of(function):
        return set(surface.function_facts("f", function))

    old = facts_of(lambda a, b=1, *, c=2: None)
    assert old < facts_of(lambda a, b=1, d=3, *, e=4, c=2: None)
    assert not surface.lost(old, facts_of(lambda a=0, b=1, *, c=2: None))
    for broken in (
        lambda a, b=1: None,
        lambda a, b=2, *, c=2: None,
        lambda x, b=1, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, d=3, b=1, *, c=2: None,
        lambda a, b=1, *, c=2, d: None,
    ):
        assert surface.lost(old, facts_of(broken))


@pytest.mark.parametrize(
    ("faults", "status"),
    [
        ([{}, {}], 0),
        ([{"error": "no irradiance"}], 1),
        ([{}, {"error": "no irradiance"}], 3),
        ([{"left_out": [LeftOut("a granule", "damaged")]}], 3),
    ],
)
def test_exit_statuses(faults, status):
    days = [DaySummary(str(date(2021, 8, day)), **own) for day, own in enumerate(faults, 1)]
    assert chocho_dask.RunSummary(days, 0.0).status == status


def test_the_page_is_in_step():
    page = surface.PAGE.read_text("utf-8")
    assert page == surface.page_in_step(), f"run `{UPDATE}`"
    assert [name for name in chocho_dask.__all__ if f"`{name}" not in page] == []


def test_the_page_gives_each_format_s_version():
    section = surface.PAGE.read_text("utf-8").partition("## Stored formats")[2]
    listed = {name: int(n) for name, n in re.findall(r"^\| (.+?) \| (\d+) \|", section, re.M)}
    products = ("L2__CHOCHO", "AUX_RARBD4", "AUX_BGCHO_", "Fit file", "Calibration file")
    assert listed == {
        **dict.fromkeys(products, product.FORMAT_VERSION),
        "Store of slant columns": slant_store.FORMAT_VERSION,
        "Grid (L3), netCDF or Zarr": grid_file.FORMAT_VERSION,
        "Grid (L3), GeoTIFF": grid_file.FORMAT_VERSION,
        "Ratio grid, netCDF, Zarr or GeoTIFF": grid_file.FORMAT_VERSION,
        "Table of a series": csv_file.FORMAT_VERSION,
        "Tables of plumes": csv_file.FORMAT_VERSION,
        "Outlines of plumes": plume.FORMAT_VERSION,
        "Kernels file": pixel_file.FORMAT_VERSION,
        "Collocation and comparison tables": csv_file.FORMAT_VERSION,
        "Report record": ReportRecord.model_fields["format_version"].default,
        "Record of a finished day": done.FORMAT_VERSION,
        "List of downloads": disk.FORMAT_VERSION,
        "Cropped granule": cropped.FORMAT_VERSION,
        "Note of an S3 key": s3.FORMAT_VERSION,
        "Run summary": records.FORMAT_VERSION,
        "Settings": chocho_dask.Settings().version,
        "Cluster file": ClusterSettings().version,
        "Simulator's truth": truth.FORMAT_VERSION,
    }


def test_one_release_number_everywhere():
    project = tomllib.loads((surface.ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    cited = re.search(r"^version: (.+)$", (surface.ROOT / "CITATION.cff").read_text("utf-8"), re.M)
    assert project["version"] == cited[1] == chocho_dask.__version__

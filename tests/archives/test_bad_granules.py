"""A bad granule is named and left out, and the others get the columns they would get without it."""

import re
import shutil

import numpy as np
import pytest

import chocho_dask
from chocho_dask.errors import ChochoError
from chocho_dask.formats.granules.l1b import open_radiance_file
from chocho_dask.simulate import Scene, simulate_day
from tests.archives.granules import (
    MODE,
    NO_REPORT,
    WEB_PAGE,
    changed,
    damage_chunk,
    files,
    name,
    pack,
)
from tests.products import assert_same_columns, attributes, read

#: By the orbit's place in the day. Orbits 0, 12 and 13 cross the Pacific.
CAUSES = {
    0: "truncated or damaged",
    1: "L2__NO2___.*truncated or damaged",
    2: "truncated or damaged",
    3: "web page",
    4: "truncated or damaged",
    5: "no L2__NO2___ file",
    6: "no scanline has the time",
    7: "not on the date in its name",
    8: "no row has valid, rising values",
    10: "it has no group",
    12: "no row has wavelengths that match",
}
GOOD = (9, 13)
WAVELENGTH = f"{MODE}/INSTRUMENT/nominal_wavelength"


@pytest.fixture(scope="module")
def day(client, tmp_path_factory):
    folder, places = tmp_path_factory.mktemp("bad_granules"), sorted([*CAUSES, *GOOD])
    simulate_day(folder, Scene(orbits=tuple(places), rows=4, scanlines=60))
    *by_place, sun = files(folder / "granules")
    radiance, no2 = (dict(zip(places, paths, strict=True)) for paths in by_place)
    (folder / "good").mkdir()
    for path in (sun, *(paths[place] for place in GOOD for paths in (radiance, no2))):
        shutil.copy(path, folder / "good")

    # Outside the reference's sector, so that the granule has already added to the day's sums.
    latitude = read(radiance[0])["latitude"].mean(axis=1)
    damage_chunk(radiance[0], int(np.abs(latitude - 30).argmin()))
    damage_chunk(no2[1], 0, "PRODUCT/SUPPORT_DATA/INPUT_DATA/cloud_pressure_crb")
    pack(no2[1].with_suffix(".zip"), {no2[1].name: no2[1]})
    radiance[2].write_bytes(radiance[2].read_bytes()[:200_000])
    radiance[3].write_bytes(WEB_PAGE)
    damage_chunk(radiance[4], 30)
    open_radiance_file(radiance[4])
    pack(radiance[4].with_suffix(".zip"), {radiance[4].name: radiance[4]})
    no2[5].replace(no2[6])
    with changed(radiance[7], f"{MODE}/OBSERVATIONS/delta_time") as values:
        values += 3 * 86_400_000
    with changed(radiance[8], WAVELENGTH) as values:
        values *= 1e-9
    shutil.copy(no2[10], radiance[10])
    with changed(radiance[12], WAVELENGTH) as values:
        values += 0.4
    return folder, radiance


@pytest.fixture(scope="module")
def summary(day):
    return chocho_dask.run(day[0] / "granules", day[0] / "out", NO_REPORT)


@pytest.mark.parametrize("place", CAUSES)
def test_the_granule_is_named_with_its_cause(day, summary, place):
    (left,) = [x for x in summary.days[0].left_out if day[1][place].name in x.granule]
    assert re.search(CAUSES[place], left.cause)
    assert ".scratch" not in left.granule + left.cause


def test_nothing_of_the_bad_granules_is_in_the_products(day, summary):
    folder = day[0]
    assert summary.status == 3
    expected = chocho_dask.run(folder / "good", folder / "expected", NO_REPORT)
    assert_same_columns(summary.l2_files, expected.l2_files, tolerance=0)
    for kind in ("radiance_reference", "background"):
        ours, theirs = (getattr(x.days[0], kind) for x in (summary, expected))
        np.testing.assert_equal(read(ours), read(theirs))
        used = [[y for y in attributes(x)["input_files"] if "AUX" not in y] for x in (ours, theirs)]
        assert used[0] == used[1]
    assert len(list((folder / "out").glob("*.nc"))) == len(GOOD) + 2
    assert not list((folder / "out").rglob("*.part"))


def test_a_damaged_irradiance_is_not_replaced_by_another_in_silence(day, tmp_path):
    sun = files(shutil.copytree(day[0] / "good", tmp_path / "in"))[2]
    shutil.copy(sun, sun.with_name(name("L1B_IR_UVN", 19910, "20210816T180000_20210816T194130")))
    sun.write_bytes(sun.read_bytes()[:-500])
    pack(tmp_path / "in" / "sun.zip", {sun.name: sun})
    with pytest.raises(ChochoError, match=r"sun\.zip:S5P.*truncated.*Remove it to use the next"):
        chocho_dask.run(tmp_path / "in", tmp_path / "out")

import os
import zipfile

import numpy as np
import pytest

from chocho_dask.errors import InputError
from chocho_dask.formats.granules.catalogue import read_catalogue
from chocho_dask.formats.granules.l1b import open_radiance_file
from chocho_dask.formats.granules.sources import unpack
from tests.archives.granules import name

NO2, SUN = "L2__NO2___", "L1B_IR_UVN"
MINUTES = [f"20210815T01{x:02}00_20210815T01{x + 5:02}12" for x in (0, 5, 10)]


def catalogue_of(folder, *names):
    for filename in names:
        (folder / filename).write_bytes(b"\x89HDF")
    return read_catalogue([folder])


def zipped(path, *members):
    with zipfile.ZipFile(path, "w") as archive:
        for member in members:
            archive.writestr(member, b"\x89HDF granule")
    return path


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        (name(version="01_010000"), name(cls="NRTI", span=MINUTES[0])),
        (name(version="03_010000"), name(version="02_020000", cls="RPRO")),
        (name(version="03_020101"), name(cls="RPRO")),
        (name(cls="RPRO"), name(made="20240101T000000")),
        (name(), name(cls="PAL_", made="20240101T000000")),
        (name(cls="PAL_"), name(cls="NRTI", made="20240101T000000")),
        (name(made="20240101T000000"), name()),
        (name(), name(end="_reduced.nc")),
    ],
)
def test_the_documented_order_of_versions(tmp_path, winner, loser):
    catalogue = catalogue_of(tmp_path, winner, loser)
    assert [x.filename for x in catalogue.radiances] == [winner]
    (passed,) = catalogue.superseded
    assert loser in passed.path and winner in passed.reason


def test_a_whole_second_download_wins_over_the_broken_first(tmp_path):
    (tmp_path / name(end=".nc.1")).write_bytes(b"\x89HDF and the rest")
    assert catalogue_of(tmp_path, name()).radiances[0].filename.endswith(".nc.1")


@pytest.mark.parametrize(
    ("filename", "reason"),
    [
        (name(end=".nc.part"), "unfinished download"),
        (name(end=".nc.crdownload"), "unfinished download"),
        ("._" + name(), "hidden"),
        (name(end=".nc.md5"), "extension .md5"),
        (name("L1B_RA_BD3"), "another product (L1B_RA_BD3)"),
        ("notes.txt", "not named like"),
        ("download.zip", "not a zip archive"),
    ],
)
def test_each_file_passed_over_has_its_reason(tmp_path, filename, reason):
    catalogue = catalogue_of(tmp_path, filename)
    assert not catalogue.radiances
    assert [reason in x.reason for x in catalogue.passed_over] == [True]


def test_link_loops_pipes_and_patterns(tmp_path):
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / "knot").symlink_to("knot")
    os.mkfifo(tmp_path / name(orbit=1))
    (tmp_path / name(orbit=2)).symlink_to("unmounted")
    catalogue_of(tmp_path, name())
    catalogue = read_catalogue([tmp_path, tmp_path / "*19886*", tmp_path / name()])
    assert sorted(x.name.orbit for x in catalogue.radiances) == [2, 19886]
    assert not catalogue.superseded
    with pytest.raises(InputError, match="No such file"):
        open_radiance_file(tmp_path / name(orbit=2))
    with pytest.raises(InputError, match="no such file or folder"):
        read_catalogue([tmp_path / "*.hdf"])


def test_the_irradiance_is_the_nearest_of_any_orbit_day_or_class(tmp_path):
    before = name(SUN, 19860, "20210813T050000_20210813T064130")
    after = name(SUN, 19905, "20210816T090000_20210816T104130", cls="NRTI")
    catalogue = catalogue_of(tmp_path, before, after)
    assert catalogue.irradiance_for(np.datetime64("2021-08-15")).filename == after
    assert catalogue.irradiance_for(np.datetime64("2021-08-14")).filename == before


def test_the_overlap_of_a_neighbour_is_no_no2_file(tmp_path):
    radiances = [name(cls="NRTI", span=span) for span in MINUTES]
    catalogue = catalogue_of(tmp_path, *radiances, *(name(NO2, span=x) for x in MINUTES[:2]))
    assert [len(catalogue.no2_for(x)) for x in catalogue.radiances] == [2, 2, 0]


def test_an_archive_under_a_granules_name_never_goes_missing_unnoticed(tmp_path):
    cut = zipped(tmp_path / name(orbit=1, end=".zip"), name(orbit=1))
    cut.write_bytes(cut.read_bytes()[:-30])
    zipped(tmp_path / name(orbit=2, end=".zip"), "readme.txt")
    sources = read_catalogue([tmp_path]).radiances
    assert len(sources) == 2
    for source in sources:
        with pytest.raises(InputError, match="zip archive that is truncated, damaged or without"):
            open_radiance_file(unpack(source, tmp_path))


def test_another_unreadable_archive_gets_a_warning(tmp_path, caplog):
    cut = zipped(tmp_path / "august.zip", name())
    cut.write_bytes(cut.read_bytes()[:-30])
    assert not read_catalogue([tmp_path]).radiances
    assert "august.zip: the zip archive cannot be read" in caplog.text


@pytest.mark.parametrize("folder", ["../", "{}/elsewhere/", "..\\"])
def test_a_members_name_does_not_decide_where_it_goes(tmp_path, folder):
    archive = zipped(tmp_path / "a.zip", folder.format(tmp_path) + name(end="_x.nc"))
    (source,) = read_catalogue([archive]).radiances
    target = unpack(source, tmp_path / "scratch")
    assert set(tmp_path.rglob("*")) == {archive, tmp_path / "scratch", target}
    assert target == tmp_path / "scratch" / name()


def test_a_member_with_a_wrong_checksum_leaves_no_copy(tmp_path):
    archive = zipped(tmp_path / "a.zip", name())
    archive.write_bytes(archive.read_bytes().replace(b"granule", b"granulE"))
    with pytest.raises(InputError, match=r"a\.zip:S5P.*cannot be unpacked"):
        unpack(read_catalogue([archive]).radiances[0], tmp_path / "scratch")
    assert not list((tmp_path / "scratch").iterdir())

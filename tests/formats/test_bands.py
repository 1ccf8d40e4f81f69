"""Radiances and irradiances of other bands than glyoxal's."""

import shutil
import zipfile

import netCDF4
import numpy as np
import pytest

from chocho_dask.errors import InputError
from chocho_dask.formats.granules.l1b import band_of, open_radiance_file, read_irradiance
from chocho_dask.formats.granules.sources import single_source
from chocho_dask.simulate import Scene, simulate_day
from tests.archives.granules import files


@pytest.fixture(scope="module")
def band_4(tmp_path_factory):
    folder = tmp_path_factory.mktemp("band_4")
    simulate_day(folder, Scene(orbits=1, rows=2, scanlines=8))
    (radiance,), _, sun = files(folder / "granules")
    return radiance, sun


def as_band(path, band, folder):
    copy = shutil.copy(path, folder / path.name.replace("BD4", f"BD{band}"))
    with netCDF4.Dataset(copy, "a") as dataset:
        (group,) = (name for name in dataset.groups if name.startswith("BAND4"))
        dataset.renameGroup(group, group.replace("4", str(band)))
    return copy


@pytest.mark.parametrize("band", [3, 5, 6])
def test_the_band_is_the_one_that_the_file_holds(band_4, tmp_path, band):
    radiance, sun = (as_band(path, band, tmp_path) for path in band_4)
    assert single_source(radiance).name.kind == f"L1B_RA_BD{band}"
    file = open_radiance_file(radiance.rename(tmp_path / "renamed.nc"))
    assert file.band == band
    expected = open_radiance_file(band_4[0]).read(["radiance"])
    np.testing.assert_equal(file.read(["radiance"]), expected)
    np.testing.assert_equal(read_irradiance(sun, band).values, read_irradiance(band_4[1]).values)


def test_a_name_that_contradicts_the_file_is_refused(band_4, tmp_path):
    misnamed = as_band(band_4[0], 3, tmp_path).rename(tmp_path / band_4[0].name)
    with pytest.raises(InputError, match="no band-4 radiance file"):
        open_radiance_file(misnamed)


def test_the_short_wave_infrared_is_refused(band_4, tmp_path):
    radiance = as_band(band_4[0], 7, tmp_path)
    with pytest.raises(InputError, match="bands 3 to 6"):
        open_radiance_file(radiance)
    with pytest.raises(InputError, match="BD3 to BD6"):
        single_source(radiance)


def test_an_archive_of_several_bands_means_band_4(band_4, tmp_path):
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for band in "34":
            archive.writestr(band_4[0].name.replace("BD4", f"BD{band}"), b"\x89HDF")
    assert single_source(tmp_path / "both.zip").filename == band_4[0].name


def test_the_bands_of_well_known_windows():
    windows = [(312, 326), (328.5, 359), (405, 465), (435, 460), (685, 710), (734, 758)]
    assert [band_of(window) for window in windows] == [3, 3, 4, 4, 5, 6]
    assert band_of((270, 290), range(1, 7)) == 1

"""Real damaged and wrong files, and simulated values under the headers of real files."""

import re
import shutil
import subprocess

import netCDF4
import numpy as np
import pytest

from chocho_dask import open_granule
from chocho_dask.errors import InputError
from chocho_dask.flags import Flag
from chocho_dask.formats.granules.l1b import open_radiance_file, read_irradiance
from chocho_dask.simulate import Scene, simulate_day
from tests.archives.granules import files, flags_before_the_fit
from tests.outside import needs
from tests.products import read

SIZES = {"scanline": 8, "ground_pixel": 4, "pixel": 4, "spectral_channel": 497}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    simulate_day(folder, Scene(orbits=1, rows=4, scanlines=8))
    (radiance,), (no2,), sun = files(folder / "granules")
    return radiance, no2, sun


def under_header(header, simulated, folder, **sizes):
    """The real header, renamed to band 4 and made small, with the simulated file's values."""
    needs(shutil.which("ncgen"), "needs ncgen")
    text = re.sub(
        r"BAND[78]_", lambda x: {"7": "BAND3_", "8": "BAND4_"}[x[0][4]], header.read_text()
    )
    # The server that listed the irradiance put some dimensions into a group that lacks them.
    text = text.replace("/PROCESSOR/", "")
    for dimension, size in (SIZES | sizes).items():
        text = re.sub(rf"(?m)^(\s+{dimension} = )\d+", rf"\g<1>{size}", text)
    (folder / "header.cdl").write_text(text)
    path, values = folder / simulated.name, read(simulated)
    subprocess.run(["ncgen", "-4", "-o", path, folder / "header.cdl"], check=True)
    with netCDF4.Dataset(path, "a") as dataset:
        dataset.set_auto_maskandscale(False)
        groups = [x for name, x in dataset.groups.items() if name.startswith(("BAND4", "PRODUCT"))]
        for group in groups:
            groups += group.groups.values()
            for name, variable in group.variables.items():
                if name in values and values[name].dtype != object:
                    variable[...] = values[name].reshape(variable.shape)
    return path


def test_real_radiance_and_no2_headers(shared, simulated, tmp_path):
    headers = (shared / "real" / x for x in ("L1B_RA_BD8_OFFL_010000.cdl", "NO2_NRTI_001108.cdl"))
    paths = [under_header(*pair, tmp_path) for pair in zip(headers, simulated[:2], strict=True)]
    real, plain = (open_granule(*x).compute(scheduler="sync") for x in (paths, simulated[:2]))
    # The simulator's small pixels are of variable length, so they were not copied.
    assert real.scene_inhomogeneity_factor.isnull().all()
    assert real.equals(plain.assign(scene_inhomogeneity_factor=real.scene_inhomogeneity_factor))
    file = open_radiance_file(paths[0])
    assert file.codes["ground_pixel_quality"].mask("geolocation_error") == 128
    scanline = file.codes["measurement_quality"]
    assert (scanline.mask("saa"), scanline.mask("spacecraft_manoeuvre")) == (16, 32)
    assert "transient" in real.spectral_channel_quality.flag_meanings
    assert not (flags_before_the_fit(paths[0]) & Flag.GEOLOCATION_ERROR).any()
    assert file.read_small_pixels(range(8))[0].shape == (8, 4, 6)


def test_a_real_irradiance_header(shared, simulated, tmp_path):
    header = shared / "real" / "L1B_IR_SIR_OFFL_010000.cdl"
    real = read_irradiance(under_header(header, simulated[2], tmp_path, scanline=1))
    np.testing.assert_array_equal(real.values, read_irradiance(simulated[2]).values)


@pytest.mark.parametrize("pattern", ["S5P_OFFL_L2__NO2*.nc", "*L2__CH4*.nc4", "rar_*.nc"])
def test_real_files_of_the_wrong_kind_or_without_variables(shared, simulated, pattern):
    (path,) = (shared / "real").glob(pattern)
    for attempt, cause in (
        (open_radiance_file, "it is no radiance file of bands 3 to 6"),
        (read_irradiance, "it holds no band-4 irradiance"),
        (lambda no2: open_granule(simulated[0], no2), "it has no variable /PRODUCT/"),
    ):
        with pytest.raises(InputError, match=f"{re.escape(path.name)}: {cause}"):
            attempt(path)

"""truth.nc, which holds what went into a simulated day's spectra."""

from pathlib import Path

import netCDF4
import numpy as np

from chocho_dask.arrays import Array
from chocho_dask.errors import InputError
from chocho_dask.formats.files import check_format_version, open_netcdf
from chocho_dask.simulate.forward import Detector
from chocho_dask.simulate.orbit import Orbit
from chocho_dask.simulate.scene import Fields

FILE_NAME = "truth.nc"
FORMAT_VERSION = 1

#: Each variable's netCDF type and comment. `read_truth` turns the type u1 into booleans.
_PER_PIXEL = {
    "latitude": ("f4", "degrees north"),
    "longitude": ("f4", "degrees east"),
    "solar_zenith_angle": ("f4", "degrees"),
    "cloud_fraction": ("f4", "share of the pixel's area"),
    "brightness": ("f4", "radiance over irradiance near 450 nm without absorption, sr-1"),
    "glyoxal_vertical_column": ("f4", "molec cm-2"),
    "glyoxal_slant_column": ("f4", "molec cm-2; absolute, and without the stripe"),
    "stripe": ("f4", "false glyoxal slant column of this row and orbit, molec cm-2"),
    "no2_slant_column": ("f4", "stratosphere and troposphere, molec cm-2"),
    "tropospheric_no2": ("f4", "slant column, molec cm-2"),
    "heterogeneity": ("f4", "(A - B) / (A + B) of the halves of the small-pixel radiances"),
    "shift": ("f4", "true minus nominal wavelength, beyond the row's error, nm"),
    "spike_channel": ("i2", "channel of the spike, or -1"),
    "gap_channel": ("i2", "the missing channel, or -1"),
    "spiked": ("u1", "one channel has an unflagged spike"),
    "gap": ("u1", "one channel is missing"),
    "missing": ("u1", "the whole spectrum is missing"),
    "no_cloud_data": ("u1", "the NO2 file has fill values for the cloud"),
    "land": ("u1", "the pixel's centre is on land"),
}
#: Only the hard scene has these.
_DETAIL = {
    "town": ("f4", "the towns' part of the glyoxal vertical column, molec cm-2"),
    "fire": ("f4", "the part of fires that are a few pixels wide, molec cm-2"),
    "small_fire": ("f4", "the part of fires that are one pixel wide, molec cm-2"),
    "sand": ("f4", "share of the ground that is sand"),
    "lake": ("u1", "a lake, which the NO2 file gives as land"),
}
#: Only the realistic scene has these. Its cloud_fraction is that of the low cloud.
_REALISTIC = {
    "town": _DETAIL["town"],
    "fire": ("f4", "the plumes' part of the glyoxal vertical column, molec cm-2"),
    "high_plume": ("f4", "the part of `fire` at 6 to 8 km, and not at 2 to 4 km, molec cm-2"),
    "smoke": ("f4", "optical depth at 448 nm"),
    "thin_cloud": ("f4", "share of the pixel's area under a cloud of optical depth 1 at 4 to 6 km"),
    "lake_width": ("i2", "km across the lake that the pixel's centre lies in, or 0"),
    "hill_width": ("i2", "km across the hill, 1 km high, that the pixel's centre lies on, or 0"),
    "colour_width": ("i2", "km across the coloured ground that the pixel's centre lies on, or 0"),
    "colour_band": ("i2", "which absorption band the coloured ground has, or -1"),
    "sand": _DETAIL["sand"],
    "surface_albedo": ("f4", "at 448 nm"),
}
_OTHER_GASES = {
    "formaldehyde_vertical_column": ("f4", "molec cm-2"),
    "no2_vertical_column": ("f4", "tropospheric, molec cm-2"),
}
_PER_ROW = {
    "slit_fwhm": "nm",
    "slit_skew": "(a - b) / (a + b) of the half widths, a at positive pixel minus light wavelength",
    "irradiance_wavelength_error": "true minus labelled wavelength at 447.5 nm, nm",
    "radiance_wavelength_error": "true minus labelled wavelength at 447.5 nm, nm",
}


def start_truth(dataset: netCDF4.Dataset, detector: Detector, scanlines: int) -> None:
    """Write the attributes, and the slits and wavelength errors, which all orbits share."""
    dataset.setncatts({"product_type": "truth", "format_version": np.int32(FORMAT_VERSION)})
    dataset.createDimension("scanline", scanlines)
    dataset.createDimension("ground_pixel", len(detector.slit_fwhm))
    for name, comment in _PER_ROW.items():
        variable = dataset.createVariable(name, "f8", ("ground_pixel",))
        variable.comment = comment
        variable[:] = getattr(detector, name)


def start_orbit(dataset: netCDF4.Dataset, orbit: Orbit) -> netCDF4.Group:
    """Create an orbit's group, with its times and with empty variables for its pixels."""
    group = dataset.createGroup(f"orbit_{orbit.number}")
    more = _REALISTIC if orbit.scene.realistic else _DETAIL if orbit.scene.detail else {}
    if orbit.scene.other_gases:
        more = more | _OTHER_GASES
    for name, (kind, comment) in (_PER_PIXEL | more).items():
        variable = group.createVariable(name, kind, ("scanline", "ground_pixel"), fill_value=False)
        variable.comment = comment
    delta = group.createVariable("delta_time", "i4", ("scanline",))
    delta.units = f"milliseconds since {orbit.scene.day} 00:00:00"
    delta[:] = orbit.milliseconds(np.arange(orbit.scene.scanlines))
    return group


def write_truth(group: netCDF4.Group, state: Fields) -> None:
    """Fill the variables of an orbit's group at the state's scanlines, which are consecutive."""
    scanlines = slice(state["scanline"][0], state["scanline"][-1] + 1)
    for name, variable in group.variables.items():
        if name != "delta_time":
            variable[scanlines] = state[name].astype(variable.dtype)


def read_truth(folder: Path) -> dict[int, dict[str, Array]]:
    """The truth of a simulated day by orbit number. Each orbit also gets the per-row arrays."""
    path = folder / FILE_NAME
    with open_netcdf(path) as dataset:
        check_format_version(path, getattr(dataset, "format_version", 0), FORMAT_VERSION)
        if not _PER_ROW.keys() <= dataset.variables.keys():
            raise InputError(path, "this is not a truth file from `chocho simulate`")
        dataset.set_auto_mask(False)
        return {
            int(label.removeprefix("orbit_")): {
                name: variable[:].astype(bool) if variable.dtype == np.uint8 else variable[:]
                for name, variable in (dataset.variables | group.variables).items()
            }
            for label, group in dataset.groups.items()
        }

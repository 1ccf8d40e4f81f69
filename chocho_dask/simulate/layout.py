"""The variables of the three input products, as the headers of real files give them."""

from typing import Any, NamedTuple

import netCDF4
import numpy as np

from chocho_dask.simulate.scene import Scene

FLOAT_FILL = np.float32(netCDF4.default_fillvals["f4"])

_FLAGS = {
    "spectral_channel_quality": {
        "missing": 1, "bad_pixel": 2, "processing_error": 8, "saturated": 16, "transient": 32,
        "rts": 64, "underflow": 128,
    },
    "ground_pixel_quality": {
        "solar_eclipse": 1, "sun_glint_possible": 2, "descending": 4, "night": 8,
        "geo_boundary_crossing": 16, "geolocation_error": 128,
    },
    "measurement_quality": {
        "proc_skipped": 1, "no_residual": 2, "saa": 16, "spacecraft_manoeuvre": 32, "sub_grp": 128,
        "irr_out_of_range": 256, "sub_group": 4096,
    },
}  # fmt: skip
_FLAGS["geolocation_flags"] = _FLAGS["ground_pixel_quality"]


def flag(variable: str, meaning: str) -> int:
    return _FLAGS[variable][meaning]


class Variables(NamedTuple):
    """Variables that differ only in name. Their first dimension, `time`, is left out."""

    group: str
    names: str
    kind: str
    dimensions: tuple[str, ...]
    units: str = "1"


_LINE = ("scanline",)
_PIXEL = (*_LINE, "ground_pixel")
_CUBE = (*_PIXEL, "spectral_channel")
_SUN = ("scanline", "pixel", "spectral_channel")
_RADIANCE_UNITS = "mol.m-2.nm-1.sr-1.s-1"


def _geolocation(centres: str, group: str, corner: str) -> list[Variables]:
    return [
        Variables(centres, "latitude", "f4", _PIXEL, "degrees_north"),
        Variables(centres, "longitude", "f4", _PIXEL, "degrees_east"),
        Variables(group, "latitude_bounds", "f4", (*_PIXEL, corner), "degrees_north"),
        Variables(group, "longitude_bounds", "f4", (*_PIXEL, corner), "degrees_east"),
        Variables(group, "solar_zenith_angle solar_azimuth_angle", "f4", _PIXEL, "degree"),
        Variables(group, "viewing_zenith_angle viewing_azimuth_angle", "f4", _PIXEL, "degree"),
        Variables(group, "satellite_latitude", "f4", _LINE, "degrees_north"),
        Variables(group, "satellite_longitude", "f4", _LINE, "degrees_east"),
        Variables(group, "satellite_altitude", "f4", _LINE, "m"),
        Variables(group, "satellite_orbit_phase", "f4", _LINE),
    ]


RADIANCE = [
    Variables("OBSERVATIONS", "radiance", "f4", _CUBE, _RADIANCE_UNITS),
    Variables("OBSERVATIONS", "radiance_noise radiance_error", "i1", _CUBE),
    Variables("OBSERVATIONS", "spectral_channel_quality quality_level", "u1", _CUBE),
    Variables("OBSERVATIONS", "ground_pixel_quality", "u1", _PIXEL),
    Variables("OBSERVATIONS", "measurement_quality", "u2", _LINE),
    *_geolocation("GEODATA", "GEODATA", "ncorner"),
    Variables("GEODATA", "earth_sun_distance", "f4", (), "au"),
    Variables("INSTRUMENT", "nominal_wavelength", "f4", _CUBE[1:], "1e-09 m"),
]
SMALL_PIXELS = {
    "variable": [
        Variables("OBSERVATIONS", "small_pixel_radiance", "vlen", _PIXEL, _RADIANCE_UNITS)
    ],
    # The form that OPeNDAP servers deliver.
    "padded": [
        Variables(
            "OBSERVATIONS",
            "small_pixel_radiance",
            "f4",
            (*_PIXEL, "small_pixel_radiance_vlen"),
            _RADIANCE_UNITS,
        ),
        Variables("OBSERVATIONS", "small_pixel_radiance_vlen_index", "i4", _PIXEL),
    ],
    "absent": [],
}
IRRADIANCE = [
    Variables("OBSERVATIONS", "irradiance", "f4", _SUN, "mol.m-2.nm-1.s-1"),
    Variables("OBSERVATIONS", "irradiance_noise irradiance_error", "i1", _SUN),
    Variables("OBSERVATIONS", "spectral_channel_quality quality_level", "u1", _SUN),
    Variables("OBSERVATIONS", "measurement_quality", "u2", _LINE),
    Variables("GEODATA", "earth_sun_distance", "f4", (), "au"),
    Variables("INSTRUMENT", "calibrated_wavelength nominal_wavelength", "f4", _SUN[1:], "1e-09 m"),
]
_RESULTS, _INPUT = "SUPPORT_DATA/DETAILED_RESULTS", "SUPPORT_DATA/INPUT_DATA"
_L2_GEOLOCATION = _geolocation("", "SUPPORT_DATA/GEOLOCATIONS", "corner")
NO2 = [
    *_L2_GEOLOCATION,
    Variables("SUPPORT_DATA/GEOLOCATIONS", "geolocation_flags", "u1", _PIXEL),
    Variables(_RESULTS, "cloud_fraction_crb_nitrogendioxide_window", "f4", _PIXEL),
    Variables(_RESULTS, "cloud_radiance_fraction_nitrogendioxide_window", "f4", _PIXEL),
    Variables(_INPUT, "cloud_fraction_crb aerosol_index_354_388", "f4", _PIXEL),
    Variables(_INPUT, "cloud_pressure_crb surface_pressure", "f4", _PIXEL, "Pa"),
    Variables(_INPUT, "surface_altitude surface_altitude_precision", "f4", _PIXEL, "m"),
    Variables(_INPUT, "surface_albedo surface_albedo_nitrogendioxide_window", "f4", _PIXEL),
    Variables(_INPUT, "snow_ice_flag surface_classification", "u1", _PIXEL),
]
_QA = Variables("", "qa_value", "u1", _PIXEL)
_NO2, _HCHO = "nitrogendioxide_tropospheric_column", "formaldehyde_tropospheric_vertical_column"
NO2_COLUMN = [_QA, Variables("", f"{_NO2} {_NO2}_precision", "f4", _PIXEL, "mol m-2")]
FORMALDEHYDE = [
    *_L2_GEOLOCATION,
    _QA,
    Variables("", f"{_HCHO} {_HCHO}_precision", "f4", _PIXEL, "mol m-2"),
    Variables(_RESULTS, f"{_HCHO}_trueness", "f4", _PIXEL, "mol m-2"),
]


def define(root: netCDF4.Group, layout: list[Variables], scene: Scene) -> None:
    """Create empty variables below the group that holds their dimensions."""
    for group, names, kind, dimensions, units in layout:
        parent = root.createGroup(group) if group else root
        for name in names.split():
            options: dict[str, Any] = {}
            datatype: Any = kind
            if kind == "vlen":
                datatype = parent.createVLType(np.float32, f"{name}_type")
            else:
                options = _storage(root, dimensions, scene)
                # 255, the usual fill value of a byte, means ocean in the snow and ice flag.
                fill = 254 if name == "snow_ice_flag" else netCDF4.default_fillvals[kind]
                options["fill_value"] = fill
            variable = parent.createVariable(name, datatype, ("time", *dimensions), **options)
            variable.units = units
            if name == "qa_value":
                variable.scale_factor, variable.add_offset = np.float32(0.01), np.float32(0)
            if name in _FLAGS:
                variable.flag_values = variable.flag_masks = np.array(
                    [0, *_FLAGS[name].values()], kind
                )
                variable.flag_meanings = " ".join(["no_error", *_FLAGS[name]])


def _storage(root: netCDF4.Group, dimensions: tuple[str, ...], scene: Scene) -> dict[str, Any]:
    sizes = [len(root.dimensions[name]) for name in dimensions]
    if dimensions == _CUBE:
        sizes = [min(pair) for pair in zip(sizes, scene.chunks, strict=True)]
    elif dimensions[:2] == _PIXEL:
        sizes[0] = min(sizes[0], 512)
    filters = {"compression": "zlib", "complevel": scene.deflate_level, "shuffle": scene.shuffle}
    return {"chunksizes": [1, *sizes]} | (filters if scene.deflate_level else {})

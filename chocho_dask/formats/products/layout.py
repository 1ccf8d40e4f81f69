"""Every variable that the products hold. Official names and texts are kept, misprints too."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import netCDF4
import numpy as np

from chocho_dask.columns.refined.means import CORRELATED_PIXELS
from chocho_dask.flags import Flag, RefinementFlag

CORNERS = 4

PRODUCT = "PRODUCT"
DETAILS = "PRODUCT/SUPPORT_DATA/DETAILED_RESULTS"
CALIBRATIONS = f"{DETAILS}/WAVELENGTH_CALIBRATIONS"
GEOLOCATIONS = "PRODUCT/SUPPORT_DATA/GEOLOCATIONS"
INPUTS = "PRODUCT/SUPPORT_DATA/INPUT_DATA"
BACKGROUND = f"{INPUTS}/BACKGROUND_CORRECTION"

SCANLINE = ("time", "scanline")
PIXEL = (*SCANLINE, "ground_pixel")
TERM = "number_of_slant_columns"
COLUMN = "glyoxal_tropospheric_vertical_column"
FACTOR = "glyoxal_tropospheric_air_mass_factor"
FLAGS = "processing_quality_flags"
DESTRIPED = f"{COLUMN}_destriped"
REFINED = f"{COLUMN}_refined"
REFINED_SLANT = "glyoxal_slant_column_refined"
REFINEMENT_FLAGS = "refinement_flags"
#: The global attribute that says which method made a file's refined column, and today's number.
#: Files of method 1 lack both the attribute and the variables in `REFINED_TRUENESS`.
REFINEMENT_METHOD, CURRENT_METHOD = "refinement_method", 2
REFINED_TRUENESS = (
    f"{REFINED}_trueness",
    f"{REFINED}_kernel_trueness",
    f"{REFINED_SLANT}_trueness",
)

#: All of a float32's mantissa. For geolocation, and for whatever a qa limit is compared with.
EXACT = 23


@dataclass(frozen=True)
class Variable:
    """How one variable is stored."""

    name: str
    dtype: str
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    #: Mantissa bits that a per-pixel float keeps.
    bits: int = EXACT
    #: The fill value, where it is neither NaN nor netCDF's default for the integer type.
    special_fill: int | None = None

    @property
    def fill(self) -> float:
        if self.special_fill is not None:
            return self.special_fill
        return np.nan if self.dtype[0] == "f" else int(netCDF4.default_fillvals[self.dtype])

    @property
    def per_pixel(self) -> bool:
        return self.dimensions[:3] == PIXEL


def _plain(name: str, dtype: str, dimensions: tuple[str, ...], **attributes: Any) -> Variable:
    return Variable(name, dtype, dimensions, attributes)


def _index(name: str, long_name: str = "", **attributes: Any) -> Variable:
    long_name = long_name or f"{name} dimension index"
    return _plain(name, "i4", (name,), units="1", long_name=long_name, **attributes)


def _pixel(
    name: str,
    long_name: str,
    units: str = "1",
    *,
    bits: int = 12,
    dtype: str = "f4",
    last: str | None = None,
    fill: int | None = None,
    **attributes: Any,
) -> Variable:
    coordinates = "/PRODUCT/longitude /PRODUCT/latitude"
    attributes = {"units": units, "long_name": long_name, **attributes, "coordinates": coordinates}
    return Variable(name, dtype, (*PIXEL, last) if last else PIXEL, attributes, bits, fill)


def _column(name: str, long_name: str, **options: Any) -> Variable:
    return _pixel(name, long_name, "mol m-2", **options, **_CONVERSIONS)


def _valid(low: float, high: float) -> dict[str, Any]:
    return {"valid_min": np.float32(low), "valid_max": np.float32(high)}


def _centre(name: str, units: str, limit: float) -> Variable:
    return _plain(
        name, "f4", PIXEL, long_name=f"pixel center {name}", units=units, standard_name=name,
        **_valid(-limit, limit), bounds=f"/{GEOLOCATIONS}/{name}_bounds",
    )  # fmt: skip


def _angle(name: str, subject: str) -> Variable:
    azimuth = "azimuth" in name
    sense = (
        "clockwise from the North (East = 90, South = 180, West = 270)"
        if azimuth
        else "away from the vertical"
    )
    return _pixel(
        name, name.replace("_", " "), "degree", bits=EXACT, standard_name=name,
        comment=f"{subject} at the ground pixel location on the reference ellipsoid. "
        f"Angle is measured {sense}",
        **_valid(-180 if azimuth else 0, 180),
    )  # fmt: skip


def _satellite(name: str, long_name: str, units: str, comment: str, *valid: float) -> Variable:
    attributes = {"comment": comment, "long_name": long_name, "units": units, **_valid(*valid)}
    return Variable(f"satellite_{name}", "f4", SCANLINE, attributes)


def _subwindows(name: str, long_name: str, units: str) -> Variable:
    dimensions = ("number_of_calibrations", "number_of_subwindows")
    return _plain(name, "f4", dimensions, units=units, long_name=long_name)


def _by_name(*variables: Variable) -> dict[str, Variable]:
    return {variable.name: variable for variable in variables}


_CONVERSIONS: dict[str, Any] = {
    "multiplication_factor_to_convert_to_DU": "2241.15",
    "multiplication_factor_to_convert_to_molecules_percm2": "6.02214e+19",
}
_GLYOXAL = "troposphere_mole_content_of_glyoxal"
_KERNEL_TRUENESS = "systematic error of the air mass factor for the kernel tropospheric glyoxal"
_INTERPOLATED = "interpolated in space and time on ground pixel"
_FROM_NO2 = "Extracted from S5p NO2 OFL product"
_SUB_SATELLITE = "of the spacecraft sub-satellite point on the WGS84 reference ellipsoid"
_SNOW_ICE = {
    0: "snow-free_land",
    **{percent: f"sea_ice_{percent}_percent" for percent in range(1, 101)},
    101: "permanent_ice",
    103: "snow",
    252: "mixed_pixels_at_coastlines",
    253: "suspect_ice_value",
    254: "corners",
    255: "ocean",
}
_BINS = ("lat_nbins", "ground_pixel")
_SECTOR_TABLE = (
    _plain("glyoxal_reference_sector_mean_air_mass_factor", "f4", _BINS, units="1"),
    _plain("glyoxal_reference_sector_mean_air_mass_factor_trueness", "f4", _BINS, units="1"),
    _plain("glyoxal_reference_sector_mean_model_scd", "f4", _BINS, units="mol m-2"),
    _plain("glyoxal_reference_sector_mean_scd", "f4", _BINS, units="mol m-2"),
    _plain("number_of_reference_sector_mean_obs", "i4", _BINS, units="1"),
)
_EQUATORIAL_TABLE = tuple(
    Variable(v.name.replace("reference", "equatorial"), v.dtype, _BINS[1:], v.attributes)
    for v in _SECTOR_TABLE
)

# fmt: off
#: L2__CHOCHO, by group. A dimension is defined in the group of its coordinate variable.
L2: dict[str, dict[str, Variable]] = {
    PRODUCT: _by_name(
        _plain("time", "i4", ("time",), units="seconds since 2010-01-01 00:00:00",
               standard_name="time", axis="T", long_name="reference time for the measurements",
               comment="The time in this variable corresponds to the time in the time_reference "
               "global attribute"),
        _index("scanline", "along-track dimension index", axis="Y",
               comment="This coordinate variable defines the indices along track; index starts "
               "at 0"),
        _index("ground_pixel", "across-track dimension index", axis="X",
               comment="This coordinate variable defines the indices across track, from west to "
               "east; index starts at 0"),
        _index("corner", "pixel corner index",
               comment="This coordinate variable defines the indices for the pixel corners; index "
               "starts a 0 (counter-clockwise, starting from south-western corner of the pixel in "
               "ascending part of the orbit)."),
        _index("layer"),
        _plain("delta_time", "i4", SCANLINE,
               long_name="offset from reference start time of measurement"),
        _centre("latitude", "degrees_north", 90),
        _centre("longitude", "degrees_east", 180),
        _pixel("qa_value", "data quality value", dtype="u1", scale_factor=0.01, add_offset=0.0,
               valid_min=np.uint8(0), valid_max=np.uint8(100),
               comment="A continuous quality descriptor, varying between 0 (no data) and 1 (full "
               "quality data). Recommend to ignore data with qa_value < 0.5"),
        _column(COLUMN, "vertical column of glyoxal", bits=15, standard_name=_GLYOXAL),
        _column(f"{COLUMN}_precision", "random error of vertical column density",
                standard_name="troposphere_mole_content_of glyoxal standard_error"),
        _column(DESTRIPED, "vertical column of glyoxal after the stripe filter", bits=15),
    ),
    DETAILS: _by_name(
        _index(TERM),
        _pixel("averaging_kernel", "total column averaging kernel", last="layer"),
        _pixel("fitted_radiance_shift", "radiance wavelength shift from the doas fit", "nm",
               bits=15),
        _pixel("fitted_radiance_squeeze", "radiance wavelength squeeze/stretch from the doas fit",
               bits=15),
        _pixel("fitted_root_mean_square", "root mean square from the doas fit", bits=EXACT),
        _column("fitted_slant_columns", "slant columns of all absorbers", dtype="f8", last=TERM,
                bits=EXACT),
        _column("fitted_slant_columns_precision", "slant columns errors of all absorbers",
                last=TERM),
        _pixel("glyoxal_profile_apriori", f"a priori profile (vmr) {_INTERPOLATED}", last="layer"),
        _pixel("glyoxal_profile_apriori_pressure",
               f"Pressure grid of a priori profile (Pa) {_INTERPOLATED}", "Pa", last="layer",
               bits=15, comment="Layer centres, from the surface up. Edges lie midway between "
               "centres, the lowest at surface_pressure and the highest at 0."),
        _column("glyoxal_slant_column_corrected", "corrected slant column density", bits=15),
        _column("glyoxal_slant_column_corrected_trueness",
                "systematic error of the slant column density"),
        _pixel(FACTOR, "tropospheric air mass factor", bits=EXACT),
        _pixel(f"{FACTOR}_kernel_trueness", _KERNEL_TRUENESS),
        _pixel(f"{FACTOR}_precision", "random error of the tropospheric air mass factor"),
        _pixel(f"{FACTOR}_trueness", "systematic error of the tropospheric air mass factor"),
        _pixel(f"{COLUMN}_kernel_trueness", _KERNEL_TRUENESS, "mol m-2"),
        _column(f"{COLUMN}_trueness", "Systematic error of vertical column density"),
        _pixel("scene_inhomogeneity_factor",
               "0: homogeneous scene; large values: degree of heterogeneity (+/-1 max)", bits=EXACT,
               source="Computed using small radiance measurements, given in L1 files."),
        _pixel("scene_mean_radiance", "mean radiance in the fit window", "mol.m-2.nm-1.sr-1.s-1"),
        _pixel(FLAGS, "processing quality flags", dtype="u4",
               comment="Bits 0 to 15 say why a pixel has no column. The higher bits only inform.",
               flag_masks=np.array(list(Flag), np.uint32),
               flag_meanings=" ".join(name.lower() for name in Flag.__members__)),
    ),
    CALIBRATIONS: _by_name(
        _index("number_of_calibrations"),
        _index("number_of_subwindows"),
        _subwindows("calibration_subwindows_root_mean_square", "calibration rms per subwindow",
                    "1"),
        _subwindows("calibration_subwindows_shift",
                    "irradiance wavelengths shift fitted values per subwindow", "nm"),
        _subwindows("calibration_subwindows_squeeze",
                    "irradiance wavelengths squeeze fitted values per subwindow", "1"),
        _subwindows("calibration_subwindows_wavelength",
                    "calibration wavelength center in each subwindow", "nm"),
        _subwindows("slit_fwhm", "full width at half maximum of the slit per subwindow", "nm"),
    ),
    GEOLOCATIONS: _by_name(
        _plain("latitude_bounds", "f4", (*PIXEL, "corner"), units="degrees_north"),
        _plain("longitude_bounds", "f4", (*PIXEL, "corner"), units="degrees_east"),
        _satellite("altitude", "satellite altitude", "m",
                   "The altitude of the spacecraft relative to the WGS84 reference ellipsoid",
                   7e5, 9e5),
        _satellite("latitude", "sub-satellite latitude", "degrees_north",
                   f"Latitude {_SUB_SATELLITE}", -90, 90),
        _satellite("longitude", "sub-satellite longitude", "degrees_east",
                   f"Longitude {_SUB_SATELLITE}", -180, 180),
        _satellite("orbit_phase", "fractional satellite orbit phase", "1",
                   "Relative offset (0.0 ... 1.0) of the measurement in the orbit", -0.02, 1.02),
        _angle("solar_azimuth_angle", "Solar azimuth angle"),
        _angle("solar_zenith_angle", "Solar zenith angle"),
        _angle("viewing_azimuth_angle", "Satellite azimuth angle"),
        _angle("viewing_zenith_angle", "Zenith angle of the satellite"),
    ),
    INPUTS: _by_name(
        _pixel("aerosol_index_354_388", "Aerosol index from 388 and 354 nm", bits=15,
               standard_name="ultraviolet_aerosol_index", radiation_wavelength="354.0, 388.0"),
        _pixel("cloud_fraction_crb", "effective radiometric cloud fraction", bits=EXACT,
               source=_FROM_NO2,
               comment="Retrieved effective radiometric cloud fraction derived in NO2 fitting "
               "window"),
        _pixel("cloud_pressure_crb", "cloud radiometric optical centroid pressure", "Pa", bits=15,
               source=_FROM_NO2, comment="Retrieved atmospheric pressure at the level of cloud."),
        _pixel("land_ocean_flag", "land/ocean mask", dtype="u1",
               comment="flag indicating whether center of ground pixel is over lands or oceans",
               source="Derived from surface_classification variable in S5p Operational OFL NO2 "
               "Product", flag_meanings="water land", flag_values="0UB, 1UB"),
        # 255, the type's usual fill value, means ocean here.
        _pixel("snow_ice_flag", "snow-ice mask", dtype="u1", fill=254,
               comment="flag indicating snow/ice at center of ground pixel",
               source="snow/ice variable in S5p Operational OFL NO2 product",
               flag_meanings=" ".join(_SNOW_ICE.values()),
               flag_values=", ".join(f"{code}UB" for code in _SNOW_ICE)),
        _pixel("surface_albedo", "surface albedo", bits=15, standard_name="surface_albedo"),
        _pixel("surface_altitude", "surface altitude", "m", bits=EXACT,
               standard_name="surface_altitude"),
        _pixel("surface_classification", "Surface classification", dtype="u1",
               source="Surface classification variable extracted from S5p Operational OFL NO2 "
               "product"),
        _pixel("surface_pressure", "surface_air_pressure", "Pa", bits=EXACT,
               standard_name="surface_air_pressure",
               source="The NO2 product, or the a priori model if the settings say so"),
    ),
    BACKGROUND: _by_name(
        _plain("lat_nbins", "f4", ("lat_nbins",), units="degrees_north",
               long_name="center of the latitude bin"),
        *_SECTOR_TABLE,
        *_EQUATORIAL_TABLE,
        _plain("glyoxal_tropospheric_column_reference", "f4", ("time",), units="mol m-2",
               standard_name=_GLYOXAL,
               long_name="reference tropospheric column in the reference sector", **_CONVERSIONS),
        _plain("glyoxal_tropospheric_column_reference_trueness", "f4", ("time",), units="mol m-2",
               long_name="Systematic error of the reference tropospheric column in the reference "
               "sector", **_CONVERSIONS),
    ),
}

#: What refining adds to those groups.
L2_REFINED: dict[str, dict[str, Variable]] = {
    PRODUCT: _by_name(
        _column(REFINED, "vertical column of glyoxal, with less noise and bias", bits=15,
                comment="Not part of the official algorithm. The qa value, air mass factor "
                "and averaging kernel are those of the standard column."),
        _column(f"{REFINED}_precision", "random error of the refined vertical column",
                correlated_pixels=np.int32(CORRELATED_PIXELS),
                comment="Neighbours share some of it: a mean of many more than correlated_pixels "
                "pixels of one overpass has the standard column's precision."),
    ),
    DETAILS: _by_name(
        _column(REFINED_SLANT, "corrected slant column density, with less noise and bias", bits=15),
        _column(f"{REFINED_SLANT}_precision", "random error of the refined slant column"),
        _column(f"{REFINED_SLANT}_trueness", "systematic error of the refined slant column",
                bits=10),
        _column(f"{REFINED}_trueness", "systematic error of the refined vertical column", bits=10),
        _column(f"{REFINED}_kernel_trueness", "systematic error of the refined vertical column, "
                "without that of the profile's shape", bits=10),
        _pixel(REFINEMENT_FLAGS, "why the refined column is nearer to the standard one", dtype="u1",
               flag_masks=np.array(list(RefinementFlag), np.uint8),
               flag_meanings=" ".join(name.lower() for name in RefinementFlag.__members__)),
    ),
}

AUX_BACKGROUND = _by_name(
    _index("lat_nbins"), _index("ground_pixel"), *_SECTOR_TABLE, *_EQUATORIAL_TABLE
)

_SPECTRA = ("col_dim", "spectral_dim")
AUX_REFERENCE = _by_name(
    _index("col_dim"),
    _index("spectral_dim"),
    _plain("reference_wavelength", "f8", _SPECTRA, units="1e-09 m",
           standard_name="radiation_wavelength"),
    _plain("reference_radiance", "f8", _SPECTRA, units="mol.m-2.nm-1.sr-1.s-1",
           long_name="spectral photon radiance"),
    _plain("use_row", "i4", ("col_dim",), long_name="1 if the row has a radiance, else 0"),
    _plain("number_radiances", "i2", ("col_dim",), long_name="number of spectra averaged"),
)
AUX_HETEROGENEITY = _by_name(
    _index("heterogeneity_term",
           comment="common residual, scene_heterogeneity1, scene_heterogeneity2"),
    _plain("heterogeneity_cross_section", "f8", ("col_dim", "heterogeneity_term", "spectral_dim"),
           units="1", long_name="optical depth of each term on the reference's channels"),
    _plain("number_heterogeneity_spectra", "i4", ("col_dim", "heterogeneity_term"), units="1",
           long_name="number of residuals averaged"),
)
# fmt: on

#: The L2 variables without their groups.
L2_VARIABLES = {name: variable for group in L2.values() for name, variable in group.items()}
REFINED_VARIABLES = L2_REFINED[PRODUCT] | L2_REFINED[DETAILS]


def refined_by(method: int) -> list[str]:
    """The variables that a method of refining gives. Method 0 stands for no refined column."""
    return [x for x in REFINED_VARIABLES if method > (x in REFINED_TRUENESS)]


#: What `chocho fit` writes, all at the root.
FIT = {
    name: L2_VARIABLES[name]
    for name in (
        *(*PIXEL, TERM, "delta_time", "latitude", "longitude"),
        *("solar_zenith_angle", "viewing_zenith_angle"),
        *(name for name in L2[DETAILS] if name.startswith("fitted_")),
        *("scene_inhomogeneity_factor", FLAGS, *L2[CALIBRATIONS]),
    )
}

"""Settings of the air mass factors and of their errors."""

from os import PathLike
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, model_validator

from chocho_dask.settings.base import Section, UserPath

#: What the tables for smoke cover, in settings and for single pixels alike. Heights are in km.
PLUME_RANGES = {
    "plume_height": (1, 10),
    "plume_thickness": (0.2, 4),
    "aerosol_optical_depth": (0, 3),
    "single_scattering_albedo": (0.8, 1),
}


def _within(name: str) -> object:
    return Field(ge=PLUME_RANGES[name][0], le=PLUME_RANGES[name][1])


def _paths(given: object) -> object:
    """Refuse anything but paths in one message. Pydantic would give one for each allowed type."""
    paths = given if isinstance(given, list | tuple) else [given]
    if given is not None and not (paths and all(isinstance(x, str | PathLike) for x in paths)):
        raise ValueError("should be a path in quotes, or a list of paths in brackets")
    return given


class AmfSettings(Section):
    """Air mass factors: a priori profiles, the surface, plumes and clouds, and uncertainties."""

    model_file: Annotated[UserPath | tuple[UserPath, ...] | None, BeforeValidator(_paths)] = None
    """A chemistry model's profiles for land, in place of the built-in shape: a netCDF file, a
    folder, a pattern, or a list of these."""
    model_variable: str | None = None
    """Glyoxal's variable in the model file, if its name or standard name does not show it."""
    model_is_climatology: bool = False
    """Use the model file for any year, by the date within the year."""
    model_time_stamp: Literal["start", "middle", "end"] | None = None
    """For means without time bounds: whether their times mark the "start", "middle" or "end"."""
    model_mean_period: Literal["hour", "day", "week", "month", "year"] | None = None
    """Their length, if the times do not show it: "hour", "day", "week", "month" or "year"."""
    model_over_sea: bool = False
    """Use the model's profiles over water too."""
    sea_profile_file: UserPath | None = None
    """A text file of height and mixing ratio (pptv), instead of the built-in marine shape."""
    sea_profile_height: Literal["km", "hPa"] = "km"
    """The unit of that file's heights, unless its heading names one."""
    surface_pressure: Literal["no2", "model"] = "no2"
    """The NO2 file's, or the model's moved to the pixel's altitude (equation 6-11)."""
    albedo_file: UserPath | None = None
    """The OMI or TROPOMI LER climatology. Without it, the NO2 file's albedo is used."""
    climatology_file: UserPath | None = None
    """A netCDF map of noise-free columns for the trueness. Without it, the a priori's are used."""
    climatology_variable: str | None = None
    """The column's variable in that file, if there is more than one candidate."""

    plume_height: Annotated[float, _within("plume_height")] | None = None
    """Put all glyoxal in a plume whose middle is this many km above the ground, from 1 to 10."""
    plume_thickness: Annotated[float, _within("plume_thickness")] = 2.0
    """From the plume's bottom to its top, from 0.2 to 4 km."""
    aerosol_optical_depth: Annotated[float, _within("aerosol_optical_depth")] = 0.0
    """Of smoke that fills the plume, at 448 nm, up to 3."""
    single_scattering_albedo: Annotated[float, _within("single_scattering_albedo")] = 0.9
    """Of that smoke, at 448 nm, from 0.8 to 1."""
    clouds: bool = False
    """Correct for clouds, with the NO2 file's cloud fraction and cloud pressure."""

    albedo_error: NonNegativeFloat = 0.02
    """Uncertainty of the surface albedo."""
    profile_error_hpa: NonNegativeFloat = 50.0
    """Uncertainty of the pressure that has half of the a priori column below it."""
    relative_systematic_error: NonNegativeFloat = 0.15
    """Error of the radiative transfer (aerosol, wavelength), as a share of the air mass factor."""
    relative_random_error: NonNegativeFloat = 0.05
    """Error from residual clouds, as a share of the air mass factor."""

    @model_validator(mode="after")
    def _sources_agree(self) -> Self:
        needs = {
            "model_variable": "model_file",
            "model_is_climatology": "model_file",
            "model_time_stamp": "model_file",
            "model_mean_period": "model_file",
            "model_over_sea": "model_file",
            "climatology_variable": "climatology_file",
        }
        for name, file in needs.items():
            if getattr(self, name) and getattr(self, file) is None:
                raise ValueError(f"{name} needs {file}")
        if self.surface_pressure == "model" and self.model_file is None:
            raise ValueError('surface_pressure = "model" needs model_file')
        if self.model_over_sea and self.sea_profile_file is not None:
            raise ValueError("give either model_over_sea or sea_profile_file, not both")
        if self.plume_height is not None and self.plume_thickness > 2 * self.plume_height:
            raise ValueError(
                f"a plume_thickness of {self.plume_thickness:g} km around a plume_height of "
                f"{self.plume_height:g} km would reach below the ground"
            )
        return self

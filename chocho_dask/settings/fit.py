"""Settings of the wavelength calibration, of the DOAS fit and of its absorbers."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from chocho_dask.settings.base import Interval, Section, UserPath


class Absorber(Section):
    """One cross-section of the fit."""

    name: str = Field(min_length=1)
    """Name in the products. Without a file, it picks a built-in spectrum."""
    file: UserPath | None = None
    """Text table, HITRAN file or QDOAS netCDF file that holds the cross-section."""
    convolved: bool = False
    """The file is already at the instrument's resolution."""
    medium: Literal["vacuum", "air"] = "vacuum"
    """Wavelength scale of the file."""
    unit: Literal["cm2 molec-1", "cm5 molec-2", "cm4 molec-2", "m-1", "1"] = "cm2 molec-1"
    """The cross-section's unit. Its column is in mol m-2, mol2 m-5, mol2 m-4, m or as fitted."""
    i0_column: float = Field(0.0, ge=0)
    """Typical slant column for the I0 correction, in the inverse of that unit; 0 for none."""


DEFAULT_ABSORBERS = (
    Absorber(name="glyoxal", i0_column=1e15),
    Absorber(name="O3", i0_column=2e19),
    Absorber(name="NO2_220K", i0_column=5e15),
    Absorber(name="NO2_296K", i0_column=5e15),
    Absorber(name="H2O", i0_column=1e23),
    Absorber(name="O4", unit="cm5 molec-2"),
    Absorber(name="Ring", unit="1"),
    Absorber(name="Liquid Water", unit="m-1"),
)
BUILT_IN = {absorber.name: absorber for absorber in DEFAULT_ABSORBERS}


def complete_absorbers(absorbers: tuple[Absorber, ...]) -> tuple[Absorber, ...]:
    """Check the names, and let a built-in name bring the unit and I0 column that are left out."""
    for absorber in absorbers:
        if absorber.file is None:
            _check_built_in(absorber)
    return tuple(_with_defaults(absorber) for absorber in absorbers)


def _check_built_in(absorber: Absorber) -> None:
    if absorber.name not in BUILT_IN:
        raise ValueError(
            f"{absorber.name!r} needs a file, or one of the built-in names: " + ", ".join(BUILT_IN)
        )
    built_in = BUILT_IN[absorber.name]
    for key in sorted({"convolved", "medium", "unit"} & absorber.model_fields_set):
        if getattr(absorber, key) != getattr(built_in, key):
            raise ValueError(f"{key} describes a file, but {absorber.name!r} has none")


def _with_defaults(absorber: Absorber) -> Absorber:
    built_in = BUILT_IN.get(absorber.name)
    if built_in is None:
        return absorber
    given = absorber.model_fields_set
    unit = absorber.unit if "unit" in given else built_in.unit
    inherits = "i0_column" not in given and unit == built_in.unit and not absorber.convolved
    i0_column = built_in.i0_column if inherits else absorber.i0_column
    return absorber.model_copy(update={"unit": unit, "i0_column": i0_column})


GLYOXAL_NAMES = r"glyoxal|chocho|c2h2o2|gly($|_)"


def _ultraviolet_to_visible(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] < 200 or pair[1] > 1000:
        raise ValueError("wavelengths lie between 200 and 1000 nm")
    return pair


_Wavelengths = Annotated[Interval, AfterValidator(_ultraviolet_to_visible)]


def is_glyoxal(name: str) -> bool:
    return re.match(GLYOXAL_NAMES, name.lower()) is not None


class CalibrationSettings(Section):
    """Wavelength calibration of the irradiance against the solar atlas."""

    enabled: bool = True
    """False keeps the wavelengths of the input files."""
    range: _Wavelengths = (420.0, 480.0)
    """Wavelengths that the sub-windows cover, in nm."""
    windows: int = Field(7, ge=1, le=50)
    """Number of contiguous sub-windows."""
    shift_degree: int = Field(3, ge=0, le=5)
    """Degree of the polynomial through the sub-windows' shifts."""
    continuum_degree: int = Field(2, ge=0, le=5)
    """Degree of the polynomial that takes up the continuum in each sub-window."""
    squeeze: bool = True
    """Fit a squeeze with each sub-window's shift."""
    solar_file: UserPath | None = None
    """Solar spectrum in vacuum, in place of the built-in atlas."""
    solar_convolved: bool = False
    """The solar file is already at the instrument's resolution."""
    slit_file: UserPath | None = None
    """TROPOMI key data or a QDOAS slit table. Without one, the slit is fitted."""
    slit_stretch: bool = False
    """Fit a stretch of each flank of the slit file's functions."""
    slit_degree: int = Field(2, ge=0, le=5)
    """Degree of the polynomial through the sub-windows' slit widths or stretches."""
    absorbers: tuple[str, ...] | None = None
    """Names in fit.absorbers to fit too. By default O3, NO2, O4 and Ring, for a radiance."""

    @model_validator(mode="after")
    def _stretch_can_be_fitted(self) -> Self:
        if self.slit_stretch and (self.solar_convolved or not (self.enabled and self.slit_file)):
            raise ValueError(
                "slit_stretch needs a slit_file, enabled = true and solar_convolved = false"
            )
        return self


class FitSettings(Section):
    """The DOAS fit."""

    window: _Wavelengths = (435.0, 460.0)
    """Fitted wavelengths, in nm."""
    centre: float | None = None
    """Wavelength about which stretch and offset are taken; by default the window's centre."""
    polynomial_degree: int = Field(3, ge=0, le=8)
    """Degree of the closure polynomial."""
    offset_terms: int = Field(2, ge=0, le=3)
    """Intensity offset: 0 for none, 1 constant, 2 linear, 3 quadratic."""
    resol: bool = True
    """Fit a change of slit width."""
    resol_fwhm: float = Field(0.54, gt=0, le=5)
    """Slit width in nm, of which the fitted change is a fraction."""
    shift: bool = True
    """Fit a wavelength shift of the radiance."""
    stretch: bool = True
    """Fit a wavelength stretch of the radiance."""
    pukite: bool = False
    """Fit the two Pukite terms of NO2, in place of the correction for strong NO2."""
    weighted: bool = False
    """Weight channels by the noise that the radiance file states."""
    spike_tolerance: float = Field(5.0, gt=1)
    """Channels whose residual exceeds this many times the RMS leave the fit."""
    max_fits: int = Field(3, ge=1, le=20)
    """Most fits of one spectrum; 1 turns spike removal off."""
    min_channel_share: float = Field(0.75, gt=0, le=1)
    """Share of the window's channels that a spectrum needs."""
    max_solar_zenith: float = Field(75.0, gt=0, le=180)
    """Pixels are fitted up to this solar zenith angle, in degrees."""
    absorbers: tuple[Absorber, ...] = Field(DEFAULT_ABSORBERS, min_length=1, max_length=40)
    """The cross-sections, in the order of the products. A list here replaces the whole default."""

    @field_validator("absorbers")
    @classmethod
    def _distinct_and_complete(cls, absorbers: tuple[Absorber, ...]) -> tuple[Absorber, ...]:
        names = [absorber.name for absorber in absorbers]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"{name} is listed twice")
            if name == "resol" or name.startswith(("Offset_", "Pukite_")):
                raise ValueError(f"the name {name} belongs to another term of the fit")
        return complete_absorbers(absorbers)

    @property
    def centre_wavelength(self) -> float:
        return sum(self.window) / 2 if self.centre is None else self.centre

    @property
    def glyoxal_index(self) -> int | None:
        """Absorbers are known by their names and units, since users bring their own lists."""
        return next((i for i, x in enumerate(self.absorbers) if is_glyoxal(x.name)), None)

    @property
    def liquid_water_index(self) -> int | None:
        return next((i for i, x in enumerate(self.absorbers) if x.unit == "m-1"), None)

    @property
    def no2_indices(self) -> list[int]:
        gases = ((i, x.name) for i, x in enumerate(self.absorbers) if x.unit == "cm2 molec-1")
        return [i for i, name in gases if name.upper().startswith("NO2")]

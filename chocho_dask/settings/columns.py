"""Settings of the steps from slant columns to vertical columns. Columns are in molec/cm2."""

from typing import Literal

from pydantic import Field

from chocho_dask.settings.base import Latitudes, Longitudes, Section


class No2CorrectionSettings(Section):
    """The correction of the glyoxal slant column under strong NO2 absorption."""

    enabled: bool = True
    """Apply the correction."""
    threshold: float = Field(2e16, ge=0, le=1e19)
    """NO2 slant column (molec/cm2) above which it applies."""
    slope: float = Field(0.0142, ge=-1, le=1)
    """False glyoxal per unit of NO2 slant column above the threshold, for the default fit."""


class BackgroundSettings(Section):
    """The correction that ties the columns over the remote Pacific to a reference value."""

    latitude: Latitudes = (-40.0, 40.0)
    """Sector of the latitude-by-row table, south and north."""
    longitude: Longitudes = (165.0, 220.0)
    """Sector of both steps, west and east."""
    equatorial_latitude: Latitudes = (-15.0, 15.0)
    """Sector of each row's own offset, south and north."""
    latitude_bins: int = Field(4, ge=1, le=180)
    """Number of equal latitude bins in the table."""
    rows_per_bin: int = Field(15, ge=1, le=1000)
    """Width of the table's row bins."""
    min_observations: int = Field(5, ge=1)
    """Pixels that a row or a bin needs. One with fewer is filled from its neighbours."""
    reference_column: float = Field(1e14, ge=0, le=1e17)
    """Vertical column (molec/cm2) assumed in the sector."""
    max_cloud_fraction: float = Field(0.2, gt=0)
    """Only pixels with a cloud fraction below this count."""
    max_solar_zenith: float = Field(70.0, gt=0, le=90)
    """Only pixels with a solar zenith angle (degrees) below this count."""
    max_rms: float = Field(2e-3, gt=0)
    """Only pixels with a fit RMS below this count."""
    screen_plumes: bool = False
    """Leave plumes out of the sector, as the refined column always does."""


class ErrorSettings(Section):
    """The systematic errors that are assumed, not computed."""

    slant_trueness: float = Field(1e14, ge=0, le=1e17)
    """Systematic error (molec/cm2) of a slant column, in the sector as elsewhere."""
    reference_column_trueness: float = Field(5e13, ge=0, le=1e17)
    """Systematic error (molec/cm2) of the column assumed in the sector."""


class QualitySettings(Section):
    """The limits beyond which a pixel's qa_value is lowered."""

    solar_zenith: float = Field(70.0, ge=40, le=90)
    """From this solar zenith angle (degrees) on, 0.8 less its cosine is subtracted."""
    max_solar_zenith: float = Field(85.0, gt=0, le=90)
    """Above this solar zenith angle (degrees), qa_value is 0."""
    liquid_water: float = Field(10.0, ge=0)
    """Above this liquid water path (m), 0.2 is subtracted."""
    liquid_water_land: float = Field(2.0, ge=0)
    """Above this liquid water path (m) over land, 0.51 is subtracted."""
    liquid_water_rows: int = Field(9, ge=1, le=99)
    """That limit applies to the mean of the land pixels among this many neighbouring rows."""
    cloud_fraction: float = Field(0.2, ge=0)
    """Above this cloud fraction, 2.5 times the fraction is subtracted."""
    air_mass_factor: float = Field(0.3, ge=0)
    """Below this air mass factor, 0.51 is subtracted."""
    rms: float = Field(2e-3, gt=0)
    """Above this fit RMS, 0.51 is subtracted."""


class RefineSettings(Section):
    """The refined column, which has less noise and is written beside the standard one."""

    enabled: bool = True
    """Write it."""


class StripeSettings(Section):
    """A per-orbit stripe filter, whose result is written beside the unfiltered column."""

    enabled: bool = False
    """Apply the filter."""
    method: Literal["median", "fourier"] = "median"
    """Either one offset per row and orbit, or offsets that change slowly along the track."""
    rows: int = Field(31, ge=3, le=1000)
    """Structure narrower than about this many rows can be a stripe."""
    scanlines: int = Field(2000, ge=2)
    """For the Fourier method, structure longer than about this many scanlines can be a stripe."""

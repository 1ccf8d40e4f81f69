"""Settings of the day's reference spectra, its inputs, how the work is cut, and its products."""

from typing import Literal

from pydantic import Field

from chocho_dask.settings.base import Latitudes, Longitudes, Section, UserPath


class InputSettings(Section):
    """Files that take the place of what a run would download, find or derive."""

    spectra: UserPath | None = None
    """Folder of reference spectra. Without it they are downloaded once, and cached."""
    irradiance: UserPath | None = None
    """L1B_IR_UVN file to use, in place of the nearest one among the inputs."""
    radiance_reference: UserPath | None = None
    """AUX_RARBD4 file to use, in place of one derived from the day."""
    background: UserPath | None = None
    """AUX_BGCHO_ file to use, in place of one derived from the day."""
    borrow_days: int = Field(0, ge=0, le=366)
    """A day without Pacific coverage may use the auxiliary files of a day up to this far away."""


class ReferenceSettings(Section):
    """The spectrum that radiances are divided by."""

    source: Literal["radiance", "irradiance"] = "radiance"
    """Either the day's mean Pacific radiance, or the solar irradiance."""
    latitude: Latitudes = (-15.0, 15.0)
    """Sector of the mean radiance, south and north."""
    longitude: Longitudes = (180.0, 240.0)
    """Sector of the mean radiance, west and east."""


class HeterogeneitySettings(Section):
    """The common residual and the two pseudo cross-sections for unevenly lit scenes."""

    enabled: bool = True
    """Fit the three terms."""
    file: UserPath | None = None
    """AUX_RARBD4 file of an earlier run whose terms are reused, in place of the day's."""
    limit: float = Field(0.08, gt=0, lt=1)
    """A scene whose factor lies beyond plus or minus this is heterogeneous."""
    latitude: Latitudes = (-40.0, 40.0)
    """Sector whose residuals are averaged, south and north."""
    longitude: Longitudes = (165.0, 240.0)
    """Sector whose residuals are averaged, west and east."""
    min_spectra: int = Field(5, ge=1)
    """Spectra of its kind that a row needs for each term."""


class ProcessingSettings(Section):
    """How the work is cut and kept. None of this changes a column."""

    chunk_scanlines: int | None = Field(None, ge=1)
    """Scanlines per task; by default chosen from the files' own chunks."""
    store: UserPath | None = None
    """Folder of the Zarr stores of slant columns; by default `store` in the output folder."""
    keep_store: bool = True
    """Keep the slant columns, so that a rerun with other AMF settings need not fit again."""
    report: bool = True
    """Write a page for each day, from which to tell whether the day is good."""


class OutputSettings(Section):
    """How the products name themselves and their maker."""

    file_class: str = Field("USER", pattern=r"^[A-Z0-9_]{4}$")
    """Four capitals, digits or underscores, which follow S5P_ in each file name."""
    institution: str = "unspecified"
    """The `institution` attribute."""
    processing_center: str = "unspecified"
    """The `processing_center` attribute."""
    whole_second_times: bool = False
    """Write the coverage times without milliseconds, as satpy needs them."""

"""The settings of a run: typed, validated and frozen."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from chocho_dask.errors import SettingsError
from chocho_dask.settings.amf import AmfSettings
from chocho_dask.settings.archive import ArchiveSettings
from chocho_dask.settings.base import Section, refuse_newer
from chocho_dask.settings.columns import (
    BackgroundSettings,
    ErrorSettings,
    No2CorrectionSettings,
    QualitySettings,
    RefineSettings,
    StripeSettings,
)
from chocho_dask.settings.faults import describe_faults
from chocho_dask.settings.fit import CalibrationSettings, FitSettings
from chocho_dask.settings.run import (
    HeterogeneitySettings,
    InputSettings,
    OutputSettings,
    ProcessingSettings,
    ReferenceSettings,
)

__all__ = ["Settings"]

_VERSION = 1


class InvalidSettings(ValidationError, SettingsError):
    """What `Settings(...)` raises. Programs may catch it as our error or as pydantic's."""

    def __str__(self) -> str:
        return "\n".join(describe_faults(Settings, self))


class _WithOurError(type(Section)):  # type: ignore[misc]
    """A metaclass, since an `__init__` of our own would hide a file's folder from its paths."""

    def __call__(cls, *arguments: Any, **tables: Any) -> Any:
        try:
            return super().__call__(*arguments, **tables)
        except ValidationError as error:
            details: Any = error.errors()
            raise InvalidSettings.from_exception_data(
                error.title, details, hide_input=True
            ) from None


class Settings(Section, metaclass=_WithOurError):
    """Settings of chocho-dask. A key that is left out keeps its default."""

    # An address may hold a password by mistake.
    model_config = ConfigDict(hide_input_in_errors=True)

    version: int = Field(_VERSION, ge=1, le=_VERSION)
    """Version of this file's format."""
    input: InputSettings = Field(default_factory=InputSettings)
    reference: ReferenceSettings = Field(default_factory=ReferenceSettings)
    calibration: CalibrationSettings = Field(default_factory=CalibrationSettings)
    fit: FitSettings = Field(default_factory=FitSettings)
    heterogeneity: HeterogeneitySettings = Field(default_factory=HeterogeneitySettings)
    no2_correction: No2CorrectionSettings = Field(default_factory=No2CorrectionSettings)
    amf: AmfSettings = Field(default_factory=AmfSettings)
    background: BackgroundSettings = Field(default_factory=BackgroundSettings)
    errors: ErrorSettings = Field(default_factory=ErrorSettings)
    quality: QualitySettings = Field(default_factory=QualitySettings)
    refine: RefineSettings = Field(default_factory=RefineSettings)
    stripes: StripeSettings = Field(default_factory=StripeSettings)
    output: OutputSettings = Field(default_factory=OutputSettings)
    processing: ProcessingSettings = Field(default_factory=ProcessingSettings)
    archive: ArchiveSettings = Field(default_factory=ArchiveSettings)

    @model_validator(mode="before")
    @classmethod
    def _refuse_newer(cls, data: Any) -> Any:
        return refuse_newer(data, _VERSION, "settings")


def changed_keys(old: Settings, new: Settings, *tables: str) -> list[str]:
    """The keys of some tables whose values differ, as "table.key"."""
    return [
        f"{table}.{key}"
        for table in tables
        for key, value in getattr(new, table)
        if _comparable(value) != _comparable(getattr(getattr(old, table), key))
    ]


def _comparable(value: object) -> object:
    """A file counts by its name, since recorded settings may come from another machine."""
    if isinstance(value, BaseModel):
        return {key: _comparable(item) for key, item in value}
    if isinstance(value, tuple):
        return [_comparable(item) for item in value]
    return value.name if isinstance(value, Path) else value

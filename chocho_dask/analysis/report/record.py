"""What a run knows of a day and its L2 files do not say, kept as JSON beside the report."""

import logging
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from chocho_dask.errors import InputError
from chocho_dask.formats.files import atomic
from chocho_dask.formats.text import read_text

log = logging.getLogger(__name__)


class _Stored(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class ExampleFit(_Stored):
    """The fitted channels of one pixel."""

    orbit: int
    scanline: int
    row: int
    latitude: float
    longitude: float
    #: The term that is glyoxal, with its slant column and precision in molec/cm2.
    glyoxal: str
    column: float
    precision: float
    wavelength: list[float]
    residual: list[float]
    optical_depths: dict[str, list[float]]

    @model_validator(mode="after")
    def _check_shapes(self) -> "ExampleFit":
        lengths = {len(x) for x in (self.wavelength, self.residual, *self.optical_depths.values())}
        if len(lengths) > 1 or self.glyoxal not in self.optical_depths:
            raise ValueError("its spectra do not fit together")
        return self


class ReportRecord(_Stored):
    format_version: Literal[1] = 1
    l2_files: list[str]
    #: The cause for each granule.
    left_out: dict[str, str]
    seconds: dict[str, float]
    example: ExampleFit | None
    #: The most that plumes in the Pacific sector shift a standard slant column, in molec/cm2.
    plume_shift: float | None = None


def report_path(folder: Path, day: str) -> Path:
    return folder / f"report_{day}.html"


def write_record(folder: Path, day: str, record: ReportRecord) -> None:
    with atomic(report_path(folder, day).with_suffix(".json")) as partial:
        partial.write_text(record.model_dump_json(), encoding="utf-8")


def read_record(folder: Path, day: str) -> ReportRecord | None:
    """None if there is none, or, with a warning, if it cannot be used."""
    path = report_path(folder, day).with_suffix(".json")
    try:
        return ReportRecord.model_validate_json(read_text(path)) if path.exists() else None
    except InputError as error:
        log.warning("%s", error)
    except ValidationError:
        log.warning("%s: it is damaged, or of a newer chocho-dask, and is not used", path)
    return None

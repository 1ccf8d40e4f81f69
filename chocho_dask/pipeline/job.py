"""What a run was asked to do, and what came of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import numpy as np

from chocho_dask.errors import ChochoError
from chocho_dask.formats.granules.catalogue import Catalogue
from chocho_dask.formats.job_order import Output
from chocho_dask.geography import Box
from chocho_dask.settings import Settings


@dataclass(frozen=True)
class Job:
    catalogue: Catalogue
    output: Path
    settings: Settings
    #: Where columns are wanted; None for everywhere.
    region: Box | None = None
    #: The days to process; None for no limit.
    first_day: date | None = None
    last_day: date | None = None
    #: For the products' `history`.
    command: str = "chocho run"
    #: False stops after the auxiliary products.
    write_l2: bool = True
    #: By file type, the products that go elsewhere than into `output`, or under another name.
    places: Mapping[str, Output] = field(default_factory=dict)

    def place(self, kind: str) -> Output:
        return self.places.get(kind, Output(self.output, is_directory=True))

    @property
    def store(self) -> Path:
        return self.settings.processing.store or self.output / "store"

    def scratch(self, day: np.datetime64) -> Path:
        """Holds unpacked archives and spooled blocks while the day is being processed."""
        return self.store / str(day) / ".scratch"


@dataclass(frozen=True)
class L2Summary:
    """One L2 file."""

    path: Path
    #: False if the file was already there, and current.
    written: bool
    pixels: int
    #: Pixels with a column, and those with a qa_value of 0.5 or more.
    retrieved: int
    good: int


@dataclass(frozen=True)
class LeftOut:
    """A granule that got no L2 file, or only a part of its columns."""

    granule: str
    cause: str


@dataclass
class DaySummary:
    """One day of a run."""

    #: As YYYY-MM-DD.
    day: str
    #: Why the day failed, or None.
    error: str | None = None
    radiance_reference: Path | None = None
    background: Path | None = None
    report: Path | None = None
    l2: list[L2Summary] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    #: The granules whose L2 file lacks much of its columns, since an input covers only a part.
    incomplete: list[LeftOut] = field(default_factory=list)
    #: Wall time of each stage. Stages overlap.
    seconds: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class RunSummary:
    """What `run` did. It is also saved as JSON in the output's `logs` folder.

    Attributes
    ----------
    days
        For each day: its auxiliary files and report, its `l2` files, the granules that were
        `left_out` or are `incomplete`, and the `error` that stopped it, if any.
    seconds
        The wall time.
    l2_files
        The paths of all L2 files, whether they were written now or were already current.
    status
        The exit status that `chocho run` would have.
    """

    days: list[DaySummary]
    seconds: float

    @property
    def l2_files(self) -> list[Path]:
        return [l2.path for day in self.days for l2 in day.l2]

    @property
    def status(self) -> int:
        """The exit status: 0 complete, 3 if something is missing, 1 if every day failed."""
        if self.days and all(day.error for day in self.days):
            return 1
        return 3 if any(day.error or day.left_out or day.incomplete for day in self.days) else 0


def raise_if_failed(summary: RunSummary) -> None:
    if summary.status == 1:
        days = summary.days
        lines = [f"{day.day}: {day.error}" for day in days]
        lines += [f"  left out {x.granule}: {x.cause}" for day in days for x in day.left_out]
        raise ChochoError("\n".join(lines))

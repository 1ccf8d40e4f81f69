"""The output folder: which of its products are current, and which a new one replaces."""

import glob
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np

from chocho_dask.formats.files import open_netcdf, opens
from chocho_dask.formats.granules.sources import AuxiliaryFile
from chocho_dask.formats.job_order import Output
from chocho_dask.formats.names import L2, ProductName, overlap, parse_auxiliary_name, parse_name
from chocho_dask.formats.products.product import new_product, read_fingerprint
from chocho_dask.pipeline.job import Job


@dataclass(frozen=True)
class ProductVersions:
    """The files that are versions of one product, finished or not, and where a new one goes."""

    place: Output
    #: In a folder, a version's name fits the glob `pattern`, and passes `accepts`.
    pattern: str
    accepts: Callable[[str], bool]
    file_class: str
    #: Where a new version is written, under its standard name.
    workspace: Path

    @classmethod
    def auxiliary(cls, job: Job, day: np.datetime64, kind: str) -> "ProductVersions":
        return cls._of(job, day, kind, f"S5P_*_{kind}_*", partial(_is_of_day, day))

    @classmethod
    def l2(cls, job: Job, day: np.datetime64, granule: ProductName) -> "ProductVersions":
        pattern = f"S5P_*_{L2}_*_{granule.orbit:05d}_*"
        return cls._of(job, day, L2, pattern, partial(_is_of_granule, granule))

    @classmethod
    def _of(
        cls, job: Job, day: np.datetime64, kind: str, pattern: str, accepts: Callable[[str], bool]
    ) -> "ProductVersions":
        place = job.place(kind)
        workspace = place.path if place.is_directory else job.scratch(day)
        return cls(place, pattern, accepts, job.settings.output.file_class, workspace)

    def fingerprints(self) -> dict[Path, str]:
        """The fingerprint of each finished version that chocho-dask made."""
        return {path: digest for path in self._versions() if (digest := read_fingerprint(path))}

    def deliver(self, written: Path) -> Path:
        """Give a file in the workspace the name that was ordered for it, if one was."""
        if self.place.is_directory:
            return written
        with new_product(self.place.path) as hidden:
            shutil.move(written, hidden)
            with netCDF4.Dataset(hidden, "a") as dataset:
                dataset.id = self.place.path.stem
        return self.place.path

    def keep_only(self, successor: Path) -> None:
        """Remove the other versions, except for those that another processor made."""
        for path in self._versions():
            if path != successor and self._is_ours(path):
                path.unlink(missing_ok=True)

    def sweep(self) -> None:
        """Remove what killed writers left."""
        place = self.place.path
        if not self.place.is_directory:
            unfinished = list(place.parent.glob(f".{glob.escape(place.name)}.*.part"))
        else:
            hidden = place.glob(f".{self.pattern}.part")
            unfinished = [x for x in hidden if self.accepts(x.name[1:].rsplit(".", 2)[0])]
        for path in unfinished:
            path.unlink(missing_ok=True)

    def _versions(self) -> list[Path]:
        if not self.place.is_directory:
            return [self.place.path]
        return sorted(x for x in self.place.path.glob(self.pattern) if self.accepts(x.name))

    def _is_ours(self, path: Path) -> bool:
        """Whether a run made the file: it has a fingerprint, or is damaged and of our class."""
        if read_fingerprint(path) is not None:
            return True
        return path.name[4:8] == self.file_class and not opens(path)


def same_granule(one: ProductName, other: ProductName) -> bool:
    """A whole orbit and its near-real-time granules are versions of one another."""
    shorter = min(x.end - x.start for x in (one, other))
    return one.orbit == other.orbit and bool(2 * overlap(one, other) >= shorter)


def _is_of_granule(granule: ProductName, filename: str) -> bool:
    name = parse_name(filename)
    return name is not None and name.suffix == ".nc" and same_granule(name, granule)


def _is_of_day(day: np.datetime64, filename: str) -> bool:
    """Whether it names a day's auxiliary file. A copy with a longer name is the user's."""
    name = parse_auxiliary_name(filename)
    return name is not None and bool(name.day == day) and filename[67:] == ".nc"


def auxiliary_files(folder: Path) -> list[AuxiliaryFile]:
    names = ((path, parse_auxiliary_name(path.name)) for path in folder.glob("S5P_*_AUX_*"))
    return [AuxiliaryFile(path, name, named=False) for path, name in names if name]


def l2_files(folder: Path, day: np.datetime64) -> list[Path]:
    names = ((path, parse_name(path.name)) for path in folder.glob(f"S5P_*_{L2}_*.nc"))
    return sorted(path for path, name in names if name and name.likely_day == day)


@dataclass(frozen=True)
class Origin:
    """What one of our products says of its making."""

    #: As TOML.
    settings: str
    input_files: list[str]


def read_origin(path: Path) -> Origin | None:
    """None for another processor's file."""
    with open_netcdf(path) as dataset:
        if str(getattr(dataset, "processor_name", "")) != "chocho-dask":
            return None
        names = np.atleast_1d(getattr(dataset, "input_files", []))
        return Origin(str(getattr(dataset, "settings", "")), [str(name) for name in names])


def remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)

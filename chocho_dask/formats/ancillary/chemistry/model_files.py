"""Finding the files of a chemistry model."""

from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path

from chocho_dask import limits
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import is_netcdf
from chocho_dask.formats.granules.sources import expand
from chocho_dask.formats.text import first_bytes

ModelPaths = str | PathLike[str] | Iterable[str | PathLike[str]]

#: Parts of names: of a file without a surface pressure, and of its companion that has one.
_BESIDE = (
    (".SpeciesConc.", ".StateMet."),
    (".SatDiagn.", ".SatDiagnEdge."),
    ("data_mlev", "data_sfc"),
    ("data_plev", "data_sfc"),
)
_ADVICE = {
    b"GRIB": "this is GRIB; ask for netCDF instead, or convert it with `grib_to_netcdf`",
    b"PK\x03\x04": "this is a zip archive; unpack it, and give the folder",
}


def as_paths(given: ModelPaths) -> list[Path]:
    paths = [Path(given)] if isinstance(given, str | PathLike) else [Path(x) for x in given]
    if not paths:
        raise ChochoError("no model file was given")
    return paths


def short_name(given: ModelPaths) -> str:
    first, *others = as_paths(given)
    return f"{first.name} and {len(others)} more" if others else first.name


def model_files(given: ModelPaths) -> tuple[Path, ...]:
    """Every file that a model is read from: those named, and the netCDF files of folders."""
    found: dict[Path, Path] = {}
    for path in as_paths(given):
        for file in _files(path):
            found.setdefault(file.resolve(), file)
            if len(found) > limits.MAX_MODEL_FILES:
                cause = f"a model may have at most {limits.MAX_MODEL_FILES} files"
                raise InputError(path, f"{cause}; give a pattern that matches the days you need")
    return tuple(sorted(found.values()))


def foreign_format(path: Path) -> str | None:
    """What to do with a file of a kind in which models come, but which is not netCDF."""
    return _ADVICE.get(first_bytes(path, 4))


def _files(given: Path) -> Iterator[Path]:
    matches = expand(given)
    if matches == [given.expanduser().absolute()] and not matches[0].is_dir():
        files = matches
    else:
        entries = [entry for match in matches for entry in _entries(match)]
        files = [entry for entry in entries if _is_meant(entry)]
        if not files:
            odd = next((entry for entry in entries if foreign_format(entry)), None)
            if odd is not None:
                raise InputError(odd, str(foreign_format(odd)))
            raise InputError(given, "it holds no netCDF file; subfolders are not searched")
    for file in files:
        yield file
        for old, new in _BESIDE:
            if old in file.name and (other := file.with_name(file.name.replace(old, new))).exists():
                yield other


def _entries(path: Path) -> list[Path]:
    try:
        return sorted(path.iterdir()) if path.is_dir() else [path]
    except OSError as error:
        raise InputError(path, f"the folder cannot be read ({error.strerror})") from error


def _is_meant(path: Path) -> bool:
    """Whether a file is netCDF or is named so. A damaged one is thus reported, not skipped."""
    if path.name.startswith(".") or path.is_dir():
        return False
    named = path.suffix.lower() in (".nc", ".nc4") or (
        path.name.startswith("wrfout_") and not path.suffix
    )
    return named or (path.is_file() and is_netcdf(path))

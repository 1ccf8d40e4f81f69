"""Writing a file so that its name never shows a part of it, and opening one with checks."""

import math
import os
import re
import shutil
import threading
import traceback
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from chocho_dask import limits
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.hdf5.crash_guard import harm_from, open_dataset
from chocho_dask.formats.text import first_bytes

StrPath = str | os.PathLike[str]

#: netCDF and HDF5 are not thread-safe. Hold this from opening a file to closing it.
LIBRARY_LOCK = threading.RLock()
#: Reading a variable-length variable may take `MAX_HEADER_SECONDS` for each this many elements.
_ELEMENTS_PER_HEADER_TIME = 200_000
#: How a file starts: netCDF-4, and the three classic formats.
_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
NETCDF, ZARR, GEOTIFF, PNG = "netCDF", "Zarr", "GeoTIFF", "PNG"
#: The file name endings that choose each output format. Messages suggest the first.
_ENDINGS = {
    NETCDF: (".nc", ".nc4", ".cdf", ".netcdf"),
    ZARR: (".zarr",),
    GEOTIFF: (".tif", ".tiff"),
    PNG: (".png",),
}
#: A file name ending that names some format, as .csv does and .2021, .v2 or .part do not.
_FORMAT = re.compile(r"\.(?!(v\d+|tmp|temp|part)$)[a-z][a-z0-9]{0,7}")
_NO_FOLDER = {
    *(ending for endings in _ENDINGS.values() for ending in endings),
    *(".csv", ".xlsx", ".txt", ".html", ".pdf", ".json", ".geojson", ".gpkg", ".shp", ".zip"),
}
#: Statistics, overviews and masks. A GIS would show them in place of the new file's.
_SIDECARS = (".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")
_SCHEME = re.compile(r"[a-z][\w+.:-]+:", re.IGNORECASE)


@contextmanager
def atomic(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a hidden name beside `path`, and rename that to `path` once it is whole.

    If `durable`, wait until it is on the disk, so that it is whole after a power cut too.
    """
    refuse_url(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if durable:
            with partial.open("r+b") as written:
                os.fsync(written.fileno())
        partial.replace(path)
        remove_sidecars(path)
    except (OSError, RuntimeError) as error:  # netCDF4 raises RuntimeError on a full disk.
        raise write_error(path, error) from error
    except UnicodeEncodeError:
        raise ChochoError(f"cannot write {path}: its path or an attribute is not UTF-8") from None
    finally:
        if partial.exists():
            partial.unlink()


def remove_sidecars(path: Path) -> None:
    """Delete what a GIS has stored beside an earlier file of this name, as GDAL itself would."""
    for ending in _SIDECARS:
        with suppress(OSError):  # With the ending, the name may be too long for a file.
            path.with_name(path.name + ending).unlink()


def refuse_url(output: StrPath, choices: str = "") -> None:
    """Refuse a URL as an output. `Path` would turn `s3://bucket` into a local folder `s3:`."""
    parts = Path(output).parts
    for at, part in enumerate(parts[:-1]):
        if _SCHEME.fullmatch(part) and part not in Path.cwd().parts:
            shown = f"{part}//{'/'.join(parts[at + 1 :])}"
        elif at == 1 and parts[0] == os.sep and part.startswith("vsi"):  # GDAL's form of a URL
            shown = str(output)
        else:
            continue
        ending = f", under a name that ends in {choices}" if choices else ""
        raise ChochoError(
            f"{shown}: the output must be a local path, and this is a URL; write to a local or "
            f"mounted folder{ending}, and upload from there"
        )


def output_format(output: Path, formats: Sequence[str]) -> str:
    """Which of `formats` an output's name asks for: the first, if it names no format at all."""
    choices = " or ".join(f"{_ENDINGS[name][0]} for {name}" for name in formats)
    refuse_url(output, choices)
    ending = output.suffix.lower()
    for name in formats:
        if ending in _ENDINGS[name]:
            return name
    if _FORMAT.fullmatch(ending):
        raise ChochoError(f"{output}: this output cannot be a {ending} file; end it in {choices}")
    return formats[0]


def check_target(output: Path, *inputs: Path | None, kind: str | None = None) -> None:
    """Refuse an output file's name if it is a URL, a folder or one of the `inputs`.

    If `kind` gives the format to be written, a name that ends like another format is refused too.
    """
    refuse_url(output)
    if output.is_dir():
        raise ChochoError(f"{output}: the output must be a file, and this is a folder")
    if output.exists() and any(x and x.exists() and output.samefile(x) for x in inputs):
        raise ChochoError(f"{output}: the output would overwrite an input")
    if kind is not None:
        output_format(output, [kind])


def check_folder(output: StrPath) -> Path:
    """An output folder's path. A URL, or a file in its place, is refused before the work."""
    refuse_url(output)
    folder = Path(output).expanduser()
    if folder.exists() and not folder.is_dir():
        raise ChochoError(f"{folder}: the output must be a folder, and this is a file")
    if not folder.exists() and folder.suffix.lower() in _NO_FOLDER:
        raise ChochoError(
            f"{folder}: the output must be a folder, and this is named like a file; leave out "
            f"the {folder.suffix}"
        )
    return folder


def write_error(path: Path, error: Exception) -> ChochoError:
    """The error for a failed write. HDF5 does not report a full disk, so that is checked here."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    full = shutil.disk_usage(folder).free < 2**20
    cause = "the disk is full" if full else getattr(error, "strerror", None) or str(error)
    return ChochoError(f"cannot write {path}: {cause}")


@contextmanager
def open_netcdf(path: Path) -> Iterator[netCDF4.Dataset]:
    """Open a netCDF file for reading. Any failure to open or read it becomes an InputError."""
    with LIBRARY_LOCK:
        try:
            with open_dataset(path) as dataset:
                is_classic = dataset.data_model.startswith("NETCDF3")
                if is_classic and path.stat().st_size < least_size(dataset):
                    raise InputError(path, "the file is truncated; download or copy it again")
                yield dataset
        except Exception as error:
            if not is_read_failure(error):
                raise
            raise InputError(path, read_failure(path, error)) from error


@contextmanager
def open_download(path: Path) -> Iterator[netCDF4.Dataset]:
    """As `open_netcdf`, for a file that may be damaged badly enough to stop the library."""
    refuse_harm(path)
    with open_netcdf(path) as dataset:
        yield dataset


def refuse_harm(path: Path, variable: str = "", part: Sequence[tuple[int, int]] = ()) -> None:
    """Refuse a file that hangs or crashes HDF5 when a child process reads it.

    The child reads the header, or else a `part` of a variable-length `variable`.
    """
    elements = math.prod(stop - start for start, stop in part)
    seconds = limits.MAX_HEADER_SECONDS * max(elements / _ELEMENTS_PER_HEADER_TIME, 1)
    reading = ("h5py", variable, part) if variable else ("netCDF4",)
    if harm := harm_from(path, seconds, *reading):
        raise InputError(path, f"the file is damaged; download it again (it {harm} HDF5)")


def is_read_failure(error: Exception) -> bool:
    """Whether an error came from reading a file, and is no bug of ours.

    netCDF4 and h5py raise nearly any type for an odd file, so any error from inside them counts.
    """
    frames = traceback.walk_tb(error.__traceback__)
    packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames}
    return isinstance(error, OSError | RuntimeError) or bool(packages & {"netCDF4", "h5py"})


def read_failure(path: Path, error: Exception) -> str:
    """Say in users' words why a netCDF file could not be read."""
    try:
        with path.open("rb") as file:
            head = file.read(512)
    except OSError as problem:
        return f"cannot be read ({problem.strerror})"
    if not head:
        return "the file is empty"
    if head.lstrip().lower().startswith((b"<!doctype", b"<html", b"<?xml", b"{")):
        return "this is a web page or a server's message, not netCDF; download it again"
    if head.startswith(b"PK"):
        return "this is a zip archive that is truncated, damaged or without a granule of this name"
    if not any(head):
        return "the file starts with zeros, as an unfinished download does; download it again"
    if not head.startswith(_SIGNATURES):
        return "this is not a netCDF file"
    # An OSError prints the path, which the message already starts with.
    detail = getattr(error, "strerror", None) or error
    return f"the file is truncated or damaged; download it again ({detail})"


def is_netcdf(path: Path) -> bool:
    """Judged by the content, since names vary. False for a file that cannot be read."""
    return first_bytes(path, 4) in _SIGNATURES


def opens(path: Path) -> bool:
    try:
        with open_netcdf(path):
            return True
    except InputError:
        return False


def least_size(dataset: netCDF4.Dataset) -> int:
    """The bytes that a classic file's header and values take, without optional padding.

    netCDF reads the missing end of a truncated classic file as zeros, and gives no error.
    """
    count = 8 if dataset.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if dataset.data_model == "NETCDF3_CLASSIC" else 8

    def counted(size: int) -> int:
        return count + size + -size % 4

    def attributes(owner: Any) -> int:
        size = 4 + count
        for name in owner.ncattrs():
            value = owner.getncattr(name)
            length = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
            size += counted(len(name)) + 4 + counted(length)
        return size

    size = 3 * (4 + count) + attributes(dataset)
    size += sum(counted(len(name)) + count for name in dataset.dimensions)
    for name, variable in dataset.variables.items():
        size += counted(len(name)) + count * (2 + variable.ndim) + attributes(variable) + 4 + offset
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size


def check_format_version(path: str | PathLike[str], found: object, newest: int) -> None:
    """Refuse a file that a later release wrote. docs/interface.md lists the formats' versions."""
    if not isinstance(found, int | np.integer) or found > newest:
        cause = f"its format version is {found}, and this chocho-dask reads up to {newest}"
        raise InputError(path, f"{cause}; upgrade chocho-dask")

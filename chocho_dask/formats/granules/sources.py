"""Finding input granules among folders, files and zip archives."""

import glob
import io
import logging
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from chocho_dask import limits
from chocho_dask.errors import InputError
from chocho_dask.formats.files import atomic
from chocho_dask.formats.names import (
    IRRADIANCE,
    NO2,
    RADIANCE,
    RADIANCE_BANDS,
    AuxiliaryName,
    ProductName,
    parse_auxiliary_name,
    parse_name,
)

log = logging.getLogger(__name__)

#: The endings of a finished download. wget adds a number to a second one: `.nc.1`.
_COMPLETE = re.compile(r"|\.(?:nc4?|h5|zip|\d+)")
_ZIP_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error)
_PARTIAL = (".part", ".partial", ".crdownload", ".download", ".incomplete", ".tmp", ".filepart")


@dataclass(frozen=True)
class Source:
    """An input granule: a file, or a member of a zip archive."""

    path: Path
    member: str | None
    #: The granule's own file name, and its fields.
    filename: str
    name: ProductName
    size: int
    #: Modification time, or a member's checksum.
    stamp: int

    def __str__(self) -> str:
        return str(self.path) if self.member is None else f"{self.path}:{self.member}"

    @property
    def identity(self) -> tuple[str, int, int]:
        """What tells a changed file from the same one, also in another folder."""
        return self.filename, self.size, self.stamp


@dataclass(frozen=True)
class PassedOver:
    path: str
    reason: str


@dataclass(frozen=True)
class AuxiliaryFile:
    path: Path
    name: AuxiliaryName
    #: The user named this file, not just a folder that holds it.
    named: bool


Entry = Source | AuxiliaryFile | PassedOver


def find_sources(inputs: Iterable[str | Path]) -> list[Entry]:
    """What each file among folders, files and patterns is. A file found twice counts once."""
    found: list[Entry] = []
    tops = [match for given in inputs for match in expand(given)]
    named, visited, seen = set(tops), set[Path](), set[tuple[str, str]]()
    for path in (path for top in tops for path in walk(top, visited, found)):
        key = (os.path.realpath(path), path.name)
        if key in seen:
            continue
        seen.add(key)
        if auxiliary := parse_auxiliary_name(path.name):
            found.append(AuxiliaryFile(path, auxiliary, path in named))
        else:
            found.extend(_examine(path, (RADIANCE, IRRADIANCE, NO2)))
    return found


def single_source(path: Path) -> Source:
    """The radiance granule that a file is or holds, of any band that can be fitted."""
    if not path.is_file():
        raise InputError(path, "there is no such file")
    radiances = [x for x in _examine(path.absolute(), RADIANCE_BANDS) if isinstance(x, Source)]
    # If a zip archive holds several bands, band 4 is taken.
    radiances = [source for source in radiances if source.name.kind == RADIANCE] or radiances
    if len(radiances) != 1:
        raise InputError(path, f"it is not one granule named S5P_..._{RADIANCE}_... (BD3 to BD6)")
    return radiances[0]


def expand(given: str | Path) -> list[Path]:
    """The path if it exists, and else what it matches as a pattern."""
    path = Path(given).expanduser()
    if os.path.lexists(path):
        return [path.absolute()]
    if matches := sorted(glob.glob(str(path), recursive=True)):  # noqa: PTH207
        return [Path(match).absolute() for match in matches]
    raise InputError(given, "there is no such file or folder")


def walk(path: Path, visited: set[Path], notes: list[Entry]) -> Iterator[Path]:
    """The files at or under a path. Folders that are passed over go into `notes`."""
    if not os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises without permission.)
        yield path
    elif path.resolve() not in visited:  # Links may form a loop.
        visited.add(path.resolve())
        try:
            children = sorted(path.iterdir())
        except OSError as error:
            notes.append(_unreadable(path, f"the folder cannot be read ({error.strerror})"))
            return
        for child in children:
            if (child.name.startswith(".") or child.suffix == ".zarr") and os.path.isdir(child):  # noqa: PTH112
                notes.append(PassedOver(str(child), "a hidden folder or a Zarr store"))
            else:
                yield from walk(child, visited, notes)


def _examine(path: Path, kinds: Collection[str]) -> Iterator[Source | PassedOver]:
    name = _usable_name(path.name, kinds)
    may_be_archive = path.suffix.lower() == ".zip" and not path.name.startswith(".")
    if isinstance(name, str) and not (may_be_archive and parse_name(path.name) is None):
        yield PassedOver(str(path), name)
        return
    size, stamp, fault = 0, 0, "not a zip archive, or an empty one"
    try:
        status = path.stat()
        size, stamp = status.st_size, status.st_mtime_ns
        if not path.is_file():
            yield PassedOver(str(path), "not a regular file")
            return
        members = list(_members(path, kinds))
        yield from members
        if any(isinstance(name, str) or isinstance(member, Source) for member in members):
            return
    except _ZIP_ERRORS as error:
        size, fault = 0, f"the zip archive cannot be read ({error})"
    if isinstance(name, str):
        yield _unreadable(path, fault)
    else:
        # Under a granule's name, even a broken link is reported when the granule is opened.
        yield Source(path, None, path.name, name, size, stamp)


def _unreadable(path: Path, reason: str) -> PassedOver:
    """Pass over a folder or an archive with a warning, since it may hold granules."""
    log.warning("passed over %s: %s", path, reason)
    return PassedOver(str(path), reason)


def _usable_name(filename: str, kinds: Collection[str]) -> ProductName | str:
    """The fields of an input granule's name, or why the file is not one."""
    name = parse_name(filename)
    extension = Path(filename).suffix.lower()
    if filename.startswith("."):
        return "a hidden file"
    if extension in _PARTIAL:
        return "an unfinished download"
    if name is None:
        return "not named like an S5P granule"
    if name.kind not in kinds:
        return f"another product ({name.kind})"
    if not _COMPLETE.fullmatch(extension):
        return f"not netCDF, by its extension {extension}"
    return name


def _members(path: Path, kinds: Collection[str]) -> Iterator[Source | PassedOver]:
    """What a zip archive holds. A file that is none, whatever its name, holds nothing."""
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return
    with _open_archive(path) as archive:
        members = [member for member in archive.infolist() if not member.filename.endswith("/")]
    if len(members) > limits.MAX_ARCHIVE_MEMBERS:
        raise zipfile.BadZipFile(f"it exceeds the limit of {limits.MAX_ARCHIVE_MEMBERS} files")
    for member in members:
        filename = re.split(r"[/\\]", member.filename)[-1]
        name = _usable_name(filename, kinds)
        if isinstance(name, str):
            yield PassedOver(f"{path}:{member.filename}", name)
        else:
            yield Source(path, member.filename, filename, name, member.file_size, member.CRC)


class _BoundedReads(io.BufferedReader):
    """Refuses a huge list of members, which zipfile would read in one piece and then parse."""

    def read(self, size: int | None = -1, /) -> bytes:
        if (size or 0) > limits.MAX_ARCHIVE_INDEX_BYTES:
            limit = limits.MAX_ARCHIVE_INDEX_BYTES // 2**20
            raise zipfile.BadZipFile(f"its list of files exceeds the limit of {limit} MiB")
        return super().read(size)


@contextmanager
def _open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    with _BoundedReads(io.FileIO(path)) as file, zipfile.ZipFile(file) as archive:
        yield archive


def named_as_given(error: InputError, sources: Iterable[Source]) -> InputError:
    """An error about an unpacked copy, made to name the archive instead."""
    packed = {_unpacked_name(x): str(x) for x in sources if x.member is not None}
    return InputError(packed.get(Path(error.path).name, error.path), error.cause)


def _unpacked_name(source: Source) -> str:
    # These 83 characters match the pattern of S5P names, so they cannot lead out of the folder.
    return f"{source.filename[:83]}.nc"


def unpack(source: Source, folder: Path) -> Path:
    """The granule as a file. A member is unpacked into `folder`, under a name of our making."""
    if source.member is None:
        return source.path
    target = folder / _unpacked_name(source)
    with open_member(source) as packed:
        if not target.exists():
            with atomic(target) as partial:
                with partial.open("wb") as file:
                    shutil.copyfileobj(packed, file, 2**20)
                # Two workers may unpack it at once. Both copies get the archive's date, so that a
                # reader of one does not take the other for a changed file.
                os.utime(partial, ns=(source.path.stat().st_mtime_ns,) * 2)
    return target


def packed_granule(path: Path, filename: str) -> Source:
    """The member of a zip archive that bears this name, whatever its product type."""
    try:
        with _open_archive(path) as archive:
            for member in archive.infolist():
                own = re.split(r"[/\\]", member.filename)[-1]
                if own == filename and (name := parse_name(own)):
                    return Source(path, member.filename, own, name, member.file_size, member.CRC)
    except _ZIP_ERRORS as error:
        raise InputError(path, f"the zip archive cannot be read ({error})") from error
    raise InputError(path, "it is a zip archive without a granule of this name")


@contextmanager
def open_member(source: Source) -> Iterator[IO[bytes]]:
    """Reading stops at the declared size, and then checks the checksum."""
    try:
        with _open_archive(source.path) as archive:
            member = archive.getinfo(source.member or "")
            _check_size(source, member)
            with archive.open(member) as packed:
                yield packed
    except (*_ZIP_ERRORS, KeyError) as error:
        raise InputError(str(source), f"it cannot be unpacked ({error})") from error


def _check_size(source: Source, member: zipfile.ZipInfo) -> None:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(str(source), "it is packed with another method than deflate; unpack it")
    if member.file_size > limits.MAX_UNPACKED_BYTES:
        limit = limits.MAX_UNPACKED_BYTES // 2**30
        raise InputError(str(source), f"unpacked, it exceeds the limit of {limit} GiB")
    if member.file_size > limits.MAX_PACKING_RATIO * member.compress_size:
        limit = limits.MAX_PACKING_RATIO
        raise InputError(
            str(source), f"it would unpack to over the limit of {limit} times its size"
        )

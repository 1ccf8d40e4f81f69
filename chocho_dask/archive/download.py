"""Bringing one file: resumed where it broke off, verified, and named only when whole."""

import errno
import functools
import hashlib
import logging
import shutil
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import requests

from chocho_dask import limits
from chocho_dask.archive.choice import DayFiles
from chocho_dask.archive.disk import Disk, partial_path, size_of, unpacked_path
from chocho_dask.archive.ranges import is_journal
from chocho_dask.archive.search import RemoteFile
from chocho_dask.archive.transfer import QUOTA, Transfers, content_range
from chocho_dask.archive.web import Failure, Unreachable
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import is_netcdf, write_error
from chocho_dask.formats.granules.sources import open_member, packed_granule

log = logging.getLogger(__name__)

#: A file that arrives damaged this often is damaged at the source, and each try costs gigabytes.
MAX_TRIES = 3
OFFLINE = "it is offline. Order it in the Data Workspace of the Copernicus Data Space"
#: A callback, which gets a file, the bytes of it that have arrived, and the bytes expected.
Count = Callable[[RemoteFile, int, int], None]


class NotDelivered(ChochoError):
    """One file cannot be had, and the others go on. Any other error ends all downloads."""


class Downloader:
    """Downloads whole files. All threads that download share one."""

    def __init__(self, transfers: Transfers, disk: Disk, count: Count) -> None:
        self._transfers, self._disk, self._count = transfers, disk, count

    def bring(self, day: DayFiles, file: RemoteFile) -> None:
        with fetching(self._disk, file):
            partial, damage = partial_path(self._disk.folder, file.filename), ""
            if is_journal(partial):
                partial.unlink()
            self._disk.reserve(day, file.filename, file.size)
            for _ in range(MAX_TRIES):
                try:
                    self._until_whole(day, file, partial)
                    return self._name(day, file, partial)
                except Corrupt as error:
                    damage = str(error)
                    log.debug("%s arrived damaged: %s", file.filename, damage)
                    for path in (partial, unpacked_path(self._disk.folder, file.filename)):
                        path.unlink(missing_ok=True)
            raise NotDelivered(f"it arrived damaged {MAX_TRIES} times: {damage}")

    def _until_whole(self, day: DayFiles, file: RemoteFile, partial: Path) -> None:
        # A run may have been killed after the last byte arrived, and before the file got its name.
        if 0 < size_of(partial) == file.size or looks_whole(partial):
            return

        def rest() -> dict[str, str]:
            return {"Range": f"bytes={have}-"} if (have := size_of(partial)) else {}

        def get(headers: Callable[[], dict[str, str]]) -> None:
            receive = functools.partial(self._receive, day, file, partial)
            self._transfers.get(file, headers, receive, progress=lambda: size_of(partial))

        try:
            get(rest)
        except Failure as failure:
            if failure.status == 416:
                return  # There is no more; verifying it will tell if that is right.
            if not rest() or failure.status in (None, 401, 404, 429):
                raise
            get(dict)  # The service may refuse ranges. The part stays until the whole file starts.

    def _receive(
        self, day: DayFiles, file: RemoteFile, partial: Path, response: requests.Response
    ) -> None:
        have, total = _extent(response)
        if have > size_of(partial):
            partial.unlink(missing_ok=True)
            raise Failure("the service sent another part of the file", passing=True)
        reserved = self._reserve(day, file, max(total or 0, have))
        with partial.open("ab") as out:
            out.truncate(have)
            for piece in self._transfers.pieces(response):
                if (have := have + len(piece)) > reserved:
                    reserved = self._reserve(day, file, have)
                out.write(piece)
                self._count(file, have, reserved)
        # Without a stated length, a connection that was cut looks like the end of the file.
        if have < total if total is not None else _is_begun(partial):
            raise Failure("the file ended early", passing=True)

    def _reserve(self, day: DayFiles, file: RemoteFile, size: int) -> int:
        if size > limits.MAX_UNPACKED_BYTES:
            raise NotDelivered(f"it exceeds the limit of {limits.MAX_UNPACKED_BYTES >> 30} GiB")
        self._disk.reserve(day, file.filename, size)
        return max(size, file.size)

    def _name(self, day: DayFiles, file: RemoteFile, partial: Path) -> None:
        if not partial.exists():
            raise Corrupt("it is empty")
        if not is_zip(partial):
            verify(partial, file)
            return self._disk.finish(file, partial, file.filename)
        whole = unpacked_path(self._disk.folder, file.filename)
        with self._disk.doubling:
            extra = size_of(partial)
            unzip(partial, whole, file, lambda n: self._disk.reserve(day, file.filename, extra + n))
            self._disk.finish(file, whole, file.filename)


@contextmanager
def fetching(disk: Disk, file: RemoteFile) -> Iterator[None]:
    """Wrap the work on one file: free its reserved room after, and put errors in users' words."""
    try:
        try:
            yield
        finally:
            disk.settle(file.filename)
    except Failure as failure:
        raise _final(file, failure) from None
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise write_error(disk.folder / file.filename, error) from None
        raise ChochoError(
            f"cannot write to {disk.folder}: the disk is full. Make room, and give the same "
            "command again to go on from here"
        ) from None


def _extent(response: requests.Response) -> tuple[int, int | None]:
    """Where in the file the body starts, and the file's length if that is stated."""
    if response.status_code == 206 or content_range(response):
        return content_range(response) or (limits.MAX_UNPACKED_BYTES, None)
    encoded = response.headers.get("Content-Encoding", "identity") != "identity"
    return 0, None if encoded else response.raw.length_remaining


def _is_begun(path: Path) -> bool:
    """Whether the file starts like a granule or a zip archive, but is not whole."""
    with path.open("rb") as file:
        return file.read(4) in (b"\x89HDF", b"PK\x03\x04") and not looks_whole(path)


def _final(file: RemoteFile, failure: Failure) -> ChochoError:
    """What to tell the user once trying again is of no use."""
    cause, again = failure.cause, "Give the same command again later, to go on from here"
    if isinstance(failure, Unreachable):
        return ChochoError(f"cannot download: {cause}. {again}")
    if file.needs_login and (failure.status == 429 or "quota" in cause.lower()):
        return ChochoError(f"the service refuses further downloads: {cause}. {QUOTA}. {again}")
    if file.needs_login and failure.status == 401:
        return ChochoError(f"the download service does not accept this account's token: {cause}")
    return NotDelivered(f"it cannot be downloaded: {cause}")


class Corrupt(Exception):
    """The message says what is wrong with the file."""


def is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def looks_whole(path: Path) -> bool:
    """Judge without the catalogue: HDF5 states its length, and a zip ends in a list of members."""
    try:
        if is_zip(path):
            return zipfile.is_zipfile(path)
        with path.open("rb") as file:
            head = file.read(64)
        return 0 < _stated_length(head) <= path.stat().st_size
    except OSError:
        return False


def _stated_length(head: bytes) -> int:
    """The end-of-file address in a superblock (HDF5 file format specification, II.A), or 0."""
    if not head.startswith(b"\x89HDF\r\n\x1a\n") or len(head) < 64:
        return 0
    version = head[8]
    width, addresses = (head[13], 24 + 4 * version) if version < 2 else (head[9], 12)
    return int.from_bytes(head[addresses + 2 * width : addresses + 3 * width], "little")


def matches(path: Path, file: RemoteFile) -> bool:
    """Whether the file has the catalogue's checksum or, if none is listed, its size."""
    if file.md5 is None:
        return file.size in (0, path.stat().st_size)
    with path.open("rb") as opened:
        digest = hashlib.file_digest(opened, lambda: hashlib.md5(usedforsecurity=False))
    return digest.hexdigest() == file.md5


def verify(path: Path, file: RemoteFile) -> None:
    """Raise Corrupt unless this is the granule."""
    if not matches(path, file):
        what = "checksum" if file.md5 else f"size, {path.stat().st_size} bytes,"
        raise Corrupt(f"its {what} is not the catalogue's")
    if file.md5 is None and not file.size and not looks_whole(path):
        raise Corrupt("it ends early" if is_netcdf(path) else "it is not a netCDF file")


def unzip(packed: Path, target: Path, file: RemoteFile, make_room: Callable[[int], None]) -> None:
    """Unpack and verify. The catalogue's checksum may be of the zip or of the granule in it."""
    try:
        source = packed_granule(packed, file.filename)
        with open_member(source) as member:
            make_room(source.size)
            with target.open("wb") as out:
                shutil.copyfileobj(member, out, 2**20)
    except InputError as error:
        if isinstance(cause := error.__cause__, OSError) and cause.errno is not None:
            raise cause from None  # The disk's fault, and not the archive's.
        raise Corrupt(error.cause) from None
    if not matches(packed, file):
        verify(target, file)

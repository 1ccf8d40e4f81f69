"""Bringing one file: resumed where it broke off, verified, and named only when whole."""

import errno
import hashlib
import logging
import os
import re
import shutil
import threading
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import requests

from chocho_dask import limits
from chocho_dask.archive.account import Login
from chocho_dask.archive.choice import DayFiles
from chocho_dask.archive.disk import Disk, partial_path, size_of, unpacked_path
from chocho_dask.archive.search import RemoteFile
from chocho_dask.archive.web import Backoff, Failure, Interrupted, Unreachable, Web
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import is_netcdf, write_error
from chocho_dask.formats.granules.sources import open_member, packed_granule

log = logging.getLogger(__name__)

#: A file that arrives damaged this often is damaged at the source, and each try costs gigabytes.
_MAX_CORRUPT = 3
_PIECE_BYTES = 2**20
_QUOTA = (
    "Either the account's quota is used up (12 TB in 30 days), or another program is using its "
    "four connections"
)
OFFLINE = "it is offline. Order it in the Data Workspace of the Copernicus Data Space"


class NotDelivered(ChochoError):
    """One file cannot be had, and the others go on. Any other error ends all downloads."""


class _Connections:
    """How many downloads may be open. An account beyond its quota is granted only one."""

    def __init__(self, web: Web) -> None:
        self._web, self._changed = web, threading.Condition()
        self._allowed, self._open, self._receiving, self._alone = web.settings.connections, 0, 0, 0

    @contextmanager
    def turn(self) -> Iterator[None]:
        with self._changed:
            while self._open >= self._allowed:
                self._changed.wait(0.2)
                if self._web.stop.is_set():
                    raise Interrupted
            self._open += 1
        try:
            yield
        finally:
            with self._changed:
                self._open -= 1
                self._changed.notify_all()

    @contextmanager
    def receiving(self) -> Iterator[None]:
        with self._changed:
            self._receiving += 1
        try:
            yield
        finally:
            with self._changed:
                self._receiving -= 1
                self._allowed = min(self._allowed + 1, self._web.settings.connections)

    def give_way(self) -> bool:
        """After a 429: if our other downloads explain it, allow fewer at once and return True."""
        with self._changed:
            if not self._receiving:
                return False
            self._allowed, self._alone = self._receiving, self._alone + (self._receiving == 1)
            if self._alone == 4 and self._receiving == 1:
                log.warning("the service grants only one download at a time. %s", _QUOTA)
            return True


class _Tokens:
    """Which tokens the service has accepted, to tell an expired one from one that never works."""

    def __init__(self, web: Web) -> None:
        self._web, self._changed = web, threading.Condition()
        self._accepted: set[str | None] = set()
        self._offered = Counter[str | None]()

    @contextmanager
    def offering(self, token: str | None) -> Iterator[None]:
        with self._changed:
            self._offered[token] += 1
        try:
            yield
        except Failure as failure:
            if failure.status not in (None, 401):
                self.accept(token)
            raise
        finally:
            with self._changed:
                self._offered[token] -= 1
                self._changed.notify_all()

    def accept(self, token: str | None) -> None:
        with self._changed:
            self._accepted.add(token)
            self._changed.notify_all()

    def has_served(self, token: str) -> bool:
        """Whether the token was ever accepted. It first waits for requests still under way."""
        with self._changed:
            while self._offered[token] and token not in self._accepted:
                self._changed.wait(0.2)
                if self._web.stop.is_set():
                    raise Interrupted
            return token in self._accepted


class Downloader:
    """Shared by the threads that download. `count` is told how many bytes have arrived."""

    def __init__(
        self, web: Web, login: Login, disk: Disk, count: Callable[[RemoteFile, int], None]
    ) -> None:
        self._web, self._login, self._disk, self._count = web, login, disk, count
        self._connections, self._unzipping = _Connections(web), threading.Lock()
        self._tokens = _Tokens(web)

    def bring(self, day: DayFiles, file: RemoteFile) -> None:
        try:
            try:
                self._disk.reserve(day, file.filename, file.size)
                self._until_verified(day, file)
            finally:
                self._disk.settle(file.filename)
        except Failure as failure:
            raise _final(file, failure) from None
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise write_error(self._disk.folder / file.filename, error) from None
            raise ChochoError(
                f"cannot write to {self._disk.folder}: the disk is full. Make room, and give the "
                "same command again to go on from here"
            ) from None

    def _until_verified(self, day: DayFiles, file: RemoteFile) -> None:
        partial, damage = partial_path(self._disk.folder, file.filename), ""
        for _ in range(_MAX_CORRUPT):
            try:
                self._until_whole(day, file, partial)
                return self._name(day, file, partial)
            except Corrupt as error:
                damage = str(error)
                log.debug("%s arrived damaged: %s", file.filename, damage)
                for path in (partial, unpacked_path(self._disk.folder, file.filename)):
                    path.unlink(missing_ok=True)
        raise NotDelivered(f"it arrived damaged {_MAX_CORRUPT} times: {damage}")

    def _until_whole(self, day: DayFiles, file: RemoteFile, partial: Path) -> None:
        backoff, furthest = Backoff(self._web), size_of(partial)
        refused: set[str] = set()
        # A run may have been killed after the last byte arrived, and before the file got its name.
        if 0 < furthest == file.size or looks_whole(partial):
            return
        while True:
            token = None
            try:
                with self._connections.turn():
                    token = self._login.token() if file.needs_login else None
                    return self._receive(day, file, partial, token)
            except Failure as failure:
                if size_of(partial) > furthest:
                    furthest = size_of(partial)
                    backoff.renew()
                if failure.status == 416:
                    return  # There is no more; verifying it will tell if that is right.
                if failure.status == 429 and not failure.wait and self._connections.give_way():
                    continue
                if failure.status == 401 and token is not None:
                    self._login.expire(token)
                    if token not in refused and self._tokens.has_served(token):
                        refused.add(token)
                        continue  # The token expired, which does not count as a failed try.
                    failure.passing = True
                backoff.wait_after(failure)

    def _receive(self, day: DayFiles, file: RemoteFile, partial: Path, token: str | None) -> None:
        have = size_of(partial)
        headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})
        with (
            self._tokens.offering(token),
            self._web.open(file.url, headers=headers, token=token) as response,
            self._connections.receiving(),
        ):
            self._tokens.accept(token)
            start, total = _extent(response)
            if start > have:
                partial.unlink(missing_ok=True)
                raise Failure("the service sent another part of the file", passing=True)
            reserved = self._reserve(day, file, max(total or 0, start))
            with partial.open("ab") as out:
                out.truncate(start)
                have = start
                # Unlike `read`, this hands over what came before a connection broke.
                while piece := response.raw.read1(_PIECE_BYTES, decode_content=True):
                    if (have := have + len(piece)) > reserved:
                        reserved = self._reserve(day, file, have)
                    if self._web.stop.is_set():
                        raise Interrupted
                    out.write(piece)
                    self._count(file, have)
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
            return self._finish(file, partial)
        whole = unpacked_path(self._disk.folder, file.filename)
        with self._unzipping:  # For a moment the granule is on the disk twice.
            extra = size_of(partial)
            unzip(partial, whole, file, lambda n: self._disk.reserve(day, file.filename, extra + n))
            self._finish(file, whole)

    def _finish(self, file: RemoteFile, whole: Path) -> None:
        with whole.open("r+b") as written:
            os.fsync(written.fileno())
        # Fingerprints include this time, so a granule downloaded anew leaves its products current.
        made = int(file.name.created.astype("M8[s]").astype(int))
        os.utime(whole, (made, made))
        self._disk.finish(file.filename, whole)


def _extent(response: requests.Response) -> tuple[int, int | None]:
    """Where in the file the body starts, and the file's length if that is stated."""
    if response.status_code == 206:
        stated = response.headers.get("Content-Range", "")
        if match := re.fullmatch(r"bytes (\d{1,18})-\d+/(\d{1,18}|\*)", stated.strip(), re.A):
            return int(match[1]), None if match[2] == "*" else int(match[2])
        return limits.MAX_UNPACKED_BYTES, None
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
        return ChochoError(f"the service refuses further downloads: {cause}. {_QUOTA}. {again}")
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

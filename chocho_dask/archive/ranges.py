"""Parts of a remote file: fetched in few requests, and kept in a journal that survives a kill."""

import bisect
import io
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import requests

from chocho_dask.archive.search import RemoteFile
from chocho_dask.archive.transfer import Transfers, content_range
from chocho_dask.archive.web import Failure, new_session

#: A journal is this text, the remote file's size and version, and then records. Each record is an
#: offset and a length, and the remote file's bytes there.
_MAGIC = b"chocho-dask byte ranges 1\n"
_HEADER, _RECORD = struct.Struct("<Q256s"), struct.Struct("<QQ")
#: The start and the stop of some bytes.
Extent = tuple[int, int]
T = TypeVar("T")


class CannotCrop(Exception):
    """The whole file must be taken. The message says why."""


class Replaced(Exception):
    """The archive has put another file in the place of the one that is being read."""


def is_journal(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(_MAGIC)) == _MAGIC
    except OSError:
        return False


def merged(extents: Iterable[Extent], gap: int, most: int) -> list[Extent]:
    """Join extents across gaps of up to `gap` bytes, and then the smallest until `most` remain."""
    joined: list[Extent] = []
    for start, stop in sorted(extents):
        if joined and start - joined[-1][1] <= gap:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((start, stop))
    if len(joined) <= most:
        return joined
    widest = sorted(range(1, len(joined)), key=lambda at: joined[at - 1][1] - joined[at][0])
    cuts = [0, *sorted(widest[: most - 1]), len(joined)]
    return [(joined[cuts[at]][0], joined[cuts[at + 1] - 1][1]) for at in range(len(cuts) - 1)]


class RemoteBytes(io.RawIOBase):
    """A remote file as a local one, whose reads fail where its bytes have not been fetched.

    h5py holds a lock on all HDF5 work of the process while it reads, so a read must not wait for
    the network. `completing` fetches what a read lacked, and starts the reading again.
    """

    def __init__(
        self,
        transfers: Transfers,
        file: RemoteFile,
        journal: BinaryIO,
        session: requests.Session,
        budget: int,
    ) -> None:
        self._transfers, self._file, self._journal = transfers, file, journal
        self._session, self.budget = session, budget
        self.size, self.version = 0, ""
        #: Requests so far, without repetitions after failures; and the bytes in the journal.
        self.requests = self.received = 0
        #: A callback, which gets the number of bytes that the journal is about to grow by.
        self.before_writing: Callable[[int], None] = lambda count: None
        #: In order: the start and stop of each part, and its place in the journal.
        self._parts: list[tuple[int, int, int]] = []
        self._position = 0
        self._lacked: Extent | None = None

    def begin(self) -> None:
        """Learn the file's size and version, and take up the journal if it is of that version."""
        self.requests += 1
        self._transfers.get(self._file, lambda: {"Range": "bytes=0-0"}, self._begin, self._session)
        journal, header = self._journal, _MAGIC + _HEADER.pack(self.size, self.version.encode())
        length, end = journal.seek(0, io.SEEK_END), 0
        journal.seek(0)
        if journal.read(len(header)) == header:
            end = len(header)
            while len(record := journal.read(_RECORD.size)) == _RECORD.size:
                start, count = _RECORD.unpack(record)
                if not count or journal.tell() + count > length:  # A kill has cut this record.
                    break
                self._note(start, count, journal.tell())
                end = journal.seek(count, io.SEEK_CUR)
        journal.truncate(end)
        journal.seek(end)
        journal.write(b"" if end else header)
        journal.flush()

    def _begin(self, response: requests.Response) -> None:
        if not (size := _ranged(response)[1]):
            raise CannotCrop("the server does not state the size of a file")
        self.size, self.version = size, _version(response)
        response.raw.read(1)  # The connection can then serve the next request.

    @property
    def block(self) -> int:
        """The least size of a request. Fetching this many extra bytes is cheaper than a second."""
        return min(max(self.size // 200, 2**12), 2**15)

    def plan(self, extents: Iterable[Extent], share: float = 1.0) -> list[Extent]:
        """The ranges to request for these bytes, using at most a `share` of the requests left."""
        lacking = [gap for extent in extents for gap in self._gaps(*extent)]
        return merged(lacking, self.block, max(int(share * (self.budget - self.requests)), 1))

    def fetch(self, plan: Iterable[Extent]) -> None:
        for extent in plan:
            self.requests += 1
            self._fetch(*extent)

    def completing(self, read: Callable[[], T]) -> T:
        """The result of a function that reads this file. It is called until it lacks no bytes."""
        while True:
            self._lacked = None
            try:
                result = read()
                if self._lacked is None:  # h5py takes some failed reads for an absent object.
                    return result
            except Exception:
                if self._lacked is None:
                    raise
            start, stop = self._lacked
            if self.requests >= self.budget:
                raise CannotCrop(f"its layout would take more than {self.budget} requests")
            self.fetch(self.plan([(start, max(stop, start + self.block))], share=0))

    def at(self, start: int, count: int) -> bytes:
        """`count` bytes, or fewer at the file's end. Raises OSError if they are not yet fetched."""
        stop, pieces = min(start + count, self.size), []
        if gaps := self._gaps(start, stop):
            self._lacked = self._lacked or (gaps[0][0], gaps[-1][1])
            raise OSError("these bytes have not been fetched")
        for first, last, place in self._within(start, stop):
            self._journal.seek(place + max(start - first, 0))
            pieces.append(self._journal.read(min(last, stop) - max(first, start)))
        return b"".join(pieces)

    def readinto(self, buffer: Any) -> int:
        data = self.at(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def close(self) -> None:
        self._journal.close()

    def _within(self, start: int, stop: int) -> list[tuple[int, int, int]]:
        first = bisect.bisect_right(self._parts, start, key=lambda part: part[1])
        return self._parts[first : bisect.bisect_left(self._parts, stop, key=lambda part: part[0])]

    def _gaps(self, start: int, stop: int) -> list[Extent]:
        gaps, stop = [], min(stop, self.size)
        for first, last, _ in [*self._within(start, stop), (stop, stop, 0)]:
            if first > start:
                gaps.append((start, first))
            start = last
        return gaps

    def _note(self, start: int, count: int, place: int) -> None:
        bisect.insort(self._parts, (start, start + count, place))
        self.received += count

    def _fetch(self, start: int, stop: int) -> None:
        def headers() -> dict[str, str]:
            # If-Match takes neither a weak ETag nor a date. `receive` compares those.
            pinned = {"If-Match": self.version} if self.version.startswith('"') else {}
            return {"Range": f"bytes={start}-{stop - 1}", **pinned}

        def receive(response: requests.Response) -> None:
            nonlocal start
            first, size = _ranged(response)
            if (size, _version(response)) != (self.size, self.version):
                raise Replaced
            if first != start:
                raise Failure("the service sent another part of the file", passing=True)
            for piece in self._transfers.pieces(response):
                self._keep(start, piece[: stop - start])
                if (start := start + len(piece)) >= stop:
                    return
            raise Failure("the file ended early", passing=True)

        try:
            self._transfers.get(self._file, headers, receive, self._session, lambda: start)
        except Failure as failure:
            if failure.status in (412, 416):
                raise Replaced from None
            raise

    def _keep(self, start: int, data: bytes) -> None:
        gaps = self._gaps(start, start + len(data))
        self.before_writing(len(data) + len(gaps) * _RECORD.size)
        self._journal.seek(0, io.SEEK_END)
        for first, last in gaps:
            self._journal.write(_RECORD.pack(first, last - first))
            self._note(first, last - first, self._journal.tell())
            self._journal.write(data[first - start : last - start])
        self._journal.flush()


@contextmanager
def remote_bytes(
    transfers: Transfers, file: RemoteFile, journal: Path, budget: int
) -> Iterator[RemoteBytes]:
    """Open a remote file for reading in parts, with at most `budget` requests."""
    journal.touch()
    with journal.open("r+b") as opened, new_session() as session:
        remote = RemoteBytes(transfers, file, opened, session, budget)
        try:
            remote.begin()
        except Failure as failure:
            if failure.status in (400, 405, 416, 501):
                raise CannotCrop(f"the server refuses byte ranges ({failure.cause})") from None
            raise
        yield remote


def _ranged(response: requests.Response) -> tuple[int, int | None]:
    if (stated := content_range(response)) is None:
        raise CannotCrop("the server ignores byte ranges")
    return stated


def _version(response: requests.Response) -> str:
    """The ETag or, where a server leaves that empty, the date of the last change."""
    etag = response.headers.get("ETag", "")
    return (etag if etag.strip('"') else response.headers.get("Last-Modified", ""))[:120]

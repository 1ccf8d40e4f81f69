"""The folder of downloads: which granules a run put there, and keeping those within a limit.

A list in the folder names the granules that runs have downloaded, and only those are ever deleted.
A granule enters the list just before it gets its final name, and leaves it just after it is
deleted, so a kill leaves at worst an entry without a file. A file whose size or time differs from
its entry has been replaced by the user, and is kept.
"""

import json
import logging
import os
import re
import shutil
import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from chocho_dask.archive.choice import DayFiles
from chocho_dask.archive.search import RemoteFile
from chocho_dask.archive.web import Interrupted
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.files import atomic, check_format_version
from chocho_dask.formats.granules.cropped import SUFFIX, cropped_name
from chocho_dask.formats.names import parse_name

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
LIST_NAME, LOCK_NAME = ".downloads.json", ".downloads.lock"
_UNITS = ("", "k", "M", "G", "T")
_SIZE = re.compile(r"(\d+(?:\.\d*)?(?:e\+?\d{1,2})?|\.\d+) *(?:([kmgt])(i?))?(b?)", re.I | re.A)
#: Downloads ahead of need leave this share of a day's size free, for the products.
_HEADROOM = 0.25


class DoesNotFit(ChochoError):
    """One day needs more than the limit."""


def parse_size(size: int | float | str) -> int:
    """Bytes, from a number of them or from text such as 100GB or 1.5 TiB."""
    match = _SIZE.fullmatch(str(size).strip())
    if match is None or not float(match[1]) > 0:
        raise SettingsError(f"the disk limit {size!r} is not a size such as 100GB or 1.5TB")
    power = "kmgt".index(match[2].lower()) + 1 if match[2] else 0
    return round(float(match[1]) * int((1024 if match[3] else 1000) ** power))


def format_size(size: float) -> str:
    power = min(max((len(str(round(size))) - 1) // 3, 0), len(_UNITS) - 1)
    return f"{size / 1000**power:.{1 if power else 0}f} {_UNITS[power]}B"


def partial_path(folder: Path, filename: str) -> Path:
    return folder / f".{filename}.part"


def unpacked_path(folder: Path, filename: str) -> Path:
    return folder / f".{filename}.unpacked"


def size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


class Disk:
    """A folder of downloads, used by one process. Without a `limit` in bytes, nothing is deleted.

    With `lasting`, the files are the user's to keep, and no later run may delete them.
    """

    def __init__(
        self, folder: Path, limit: int | None, stop: threading.Event, lasting: bool = False
    ) -> None:
        self.folder, self.limit, self._stop, self._lasting = folder, limit, stop, lasting
        self._changed = threading.Condition()
        #: Held while a file is on the disk twice, as when it is unzipped, so that only one is.
        self.doubling = threading.Lock()
        #: The size and time of each granule of ours, and the bytes set aside for unfinished ones.
        self._ours = {k: v for k, v in self._read_list().items() if self._stamp(k) == v}
        self._unfinished: dict[str, int] = {}
        self._active: set[str] = set()
        #: The days still to be processed, in order.
        self._pending: dict[np.datetime64, DayFiles] = {}
        for path in folder.glob(".S5P_*.nc.part"):
            self._unfinished[path.name[1:-5]] = size_of(path)

    def begin(self, days: Sequence[DayFiles]) -> None:
        """Note what these days need, and clear away what a killed run left."""
        with self._changed:
            self._pending = {day.day: day for day in days}
            for pattern in (".S5P_*.nc.unpacked", f".{LIST_NAME}.*.part"):
                for path in self.folder.glob(pattern):
                    path.unlink()
            for filename in self._unfinished.keys() & self._ours.keys():
                del self._unfinished[filename]
                partial_path(self.folder, filename).unlink()
            if self._lasting and (kept := self._needed(days) & self._ours.keys()):
                self._ours = {k: v for k, v in self._ours.items() if k not in kept}
                self._write_list()
            while self.limit is not None and self._used() > self.limit and self._delete_one(days):
                pass

    def is_ours(self, filename: str) -> bool:
        return filename in self._ours

    def deletable(self) -> int:
        """Bytes that a run with a limit can free."""
        return sum(size for size, _ in self._ours.values())

    def reserve(self, day: DayFiles, filename: str, size: int) -> None:
        """Set bytes aside for an unfinished file. It may wait until earlier days are released."""
        with self._changed:
            self._active.add(filename)
            while (more := size - self._unfinished.get(filename, 0)) > 0:
                over = self.limit is not None and self._used() + more > self.limit
                if not over and (self.limit is None or self._free() >= more + _HEADROOM * day.size):
                    break
                if self._delete_one(self._pending.values()):
                    continue
                if next(iter(self._pending), day.day) != day.day:
                    self._changed.wait(0.2)
                    if self._stop.is_set():
                        raise Interrupted
                elif not self._delete_one([day]):
                    if over:
                        raise too_large(day.day, self._used() + more, self.limit or 0)
                    break  # Free space is short, but only a failed write proves the disk full.
            self._unfinished[filename] = max(size, self._unfinished.get(filename, 0))

    def finish(self, file: RemoteFile, verified: Path, filename: str) -> None:
        """Give a file its name, which is the granule's or its cropped copy's."""
        with verified.open("r+b") as written:
            os.fsync(written.fileno())
        # Fingerprints include this time, so a granule downloaded anew leaves its products current.
        made = int(file.name.created.astype("M8[s]").astype(int))
        os.utime(verified, (made, made))
        with self._changed:
            # A cropped file that `chocho fetch` made stays the user's when a run enlarges it.
            enlarged = filename != file.filename and (self.folder / filename).exists()
            if not self._lasting and (filename in self._ours or not enlarged):
                status = verified.stat()
                self._ours[filename] = [status.st_size, status.st_mtime_ns]
            self._write_list()
            verified.replace(self.folder / filename)
            partial_path(self.folder, file.filename).unlink(missing_ok=True)
            self._unfinished.pop(file.filename, None)
            if filename == file.filename:
                self.discard(cropped_name(filename))
            self._changed.notify_all()

    def settle(self, filename: str) -> None:
        """The work on a file has ended. What it left stays, so that it can be resumed."""
        with self._changed:
            unpacked_path(self.folder, filename).unlink(missing_ok=True)
            self._active.discard(filename)
            self._unfinished.pop(filename, None)
            if size := size_of(partial := partial_path(self.folder, filename)):
                self._unfinished[filename] = size
            else:
                partial.unlink(missing_ok=True)
            self._changed.notify_all()

    def release(self, day: np.datetime64) -> None:
        """The day no longer needs its files."""
        with self._changed:
            self._pending.pop(day, None)
            self._changed.notify_all()

    def discard(self, filename: str) -> None:
        """Delete a granule, if it is ours."""
        with self._changed:
            if (noted := self._ours.pop(filename, None)) is not None:
                if self._stamp(filename) == noted:
                    (self.folder / filename).unlink()
                    log.debug("deleted %s", filename)
                self._write_list()

    def _delete_one(self, spared: Iterable[DayFiles]) -> bool:
        """Delete one file that the `spared` days do not need. False if there is none.

        The oldest file that no pending day needs goes first, and else the one needed last.
        """
        held = (self._ours.keys() | self._unfinished.keys()) - self._active - self._needed(spared)
        if not held:
            return False
        useless = held - self._needed(self._pending.values())
        filename = min(useless, key=_start) if useless else max(held, key=_start)
        if self._unfinished.pop(filename, None) is not None:
            partial_path(self.folder, filename).unlink(missing_ok=True)
        self.discard(filename)
        return True

    @staticmethod
    def _needed(days: Iterable[DayFiles]) -> set[str]:
        names = {file.filename for day in days for file in day.files}
        return names | {cropped_name(name) for name in names}

    def _used(self) -> int:
        return self.deletable() + sum(self._unfinished.values())

    def _free(self) -> int:
        """What the disk has left once the running downloads are whole."""
        running = self._active & self._unfinished.keys()
        owed = (self._unfinished[x] - size_of(partial_path(self.folder, x)) for x in running)
        return shutil.disk_usage(self.folder).free - sum(owed)

    def _stamp(self, filename: str) -> list[int] | None:
        with suppress(OSError):
            status = os.lstat(self.folder / filename)
            return [status.st_size, status.st_mtime_ns]
        return None

    def _read_list(self) -> dict[str, list[int]]:
        path = self.folder / LIST_NAME
        try:
            record = json.loads(path.read_bytes())
            check_format_version(path, record["format_version"], FORMAT_VERSION)
            names = ((name, parse_name(name)) for name in record["files"])
            return {
                k: list(record["files"][k]) for k, x in names if x and x.suffix in (".nc", SUFFIX)
            }
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, TypeError, KeyError):
            log.warning("%s cannot be read, so the granules beside it will not be deleted", path)
            return {}

    def _write_list(self) -> None:
        path = self.folder / LIST_NAME
        if self._ours or path.exists():
            with atomic(path) as partial:
                record = {"format_version": FORMAT_VERSION, "files": self._ours}
                partial.write_text(json.dumps(record, indent=1), encoding="utf-8")


def _start(filename: str) -> str:
    return filename[20:35]


def too_large(day: np.datetime64, needed: int, limit: int) -> DoesNotFit:
    return DoesNotFit(
        f"{day} needs {format_size(needed)} of granules at once, which does not fit into the disk "
        f"limit of {format_size(limit)}. Raise --max-disk, or choose a smaller --bbox"
    )

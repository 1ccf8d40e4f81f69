"""Having each day's files ready in time: at hand, linked from a mount, or downloaded ahead."""

import logging
import shutil
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from statistics import median

import numpy as np

from chocho_dask.archive.account import Login
from chocho_dask.archive.choice import DayFiles
from chocho_dask.archive.disk import Disk, format_size, partial_path, size_of, too_large
from chocho_dask.archive.download import OFFLINE, Downloader, NotDelivered, looks_whole
from chocho_dask.archive.search import RemoteFile
from chocho_dask.archive.web import Interrupted, Web
from chocho_dask.errors import ChochoError
from chocho_dask.formats.files import write_error
from chocho_dask.formats.granules.sources import Source

log = logging.getLogger(__name__)

#: Is called with the bytes that have arrived, and the bytes expected in all.
Meter = Callable[[int, int], None]


class Supply:
    """Days are downloaded in order, at most one ahead of the latest that was asked for."""

    def __init__(
        self, web: Web, login: Login, disk: Disk, days: Sequence[DayFiles], local: Iterable[Source]
    ) -> None:
        self._web, self._login, self._disk, self._days = web, login, disk, days
        self._local = {f"{x.filename[:83]}.nc": x for x in local}
        self._changed = threading.Condition()
        self._asked = self._ready = 0
        self._fatal: BaseException | None = None
        #: Why a file is not there, by its name.
        self._faults: dict[str, str] = {}
        self._received: dict[RemoteFile, int] = {}
        self._done = self._total = 0
        self._meter: Meter | None = None

    def path(self, file: RemoteFile) -> Path:
        """The user's own copy wherever that lies, or else its place in the folder."""
        source, target = self._local.get(file.filename), self._disk.folder / file.filename
        if source is not None and source.path != target and _is_usable(source.path, file):
            return source.path
        return target

    def action(self, file: RemoteFile) -> str:
        """What it takes to have a file: "present", "link", "download", or "offline"."""
        if _is_usable(self.path(file), file):
            return "present"
        if self._mounted(file) is not None:
            return "link"
        return "download" if file.online else "offline"

    def prepare(self) -> bool:
        """Check the room and log in, which may prompt. False if there is nothing to download."""
        self.check_room()
        if any(file.needs_login for file in self._received):
            self._login.token()
        return bool(self._received)

    def check_room(self) -> None:
        """Refuse what cannot fit into the limit, or on to the disk."""
        files = {file for day in self._days for file in day.files}
        lacking = {file for file in files if self.action(file) == "download"}
        sizes, limit, folder = _sizes(files), self._disk.limit, self._disk.folder
        self._received = {x: size_of(partial_path(folder, x.filename)) for x in lacking}
        ours = {x for x in files if self._disk.is_ours(x.filename)}
        existing = next(x for x in (folder, *folder.parents) if x.exists())
        free = shutil.disk_usage(existing).free + sum(self._received.values())
        needed = self._total = sum(sizes[file] for file in lacking)
        self._done = sum(self._received.values())
        if limit is not None and lacking:
            loads = {
                x.day: sum(sizes[y] for y in {*x.files} & (lacking | ours)) for x in self._days
            }
            day = max(loads, key=lambda x: loads[x])
            if loads[day] > limit:
                raise too_large(day, loads[day], limit)
            needed, free = loads[day], free + self._disk.deletable()
        if needed > free:
            advice = "Make room, or take fewer days; `run --fetch --max-disk` needs room for one"
            raise ChochoError(
                f"the disk of {folder} is too full: the granules need {format_size(needed)}, and "
                f"{format_size(free)} are free. {advice}"
            )

    @contextmanager
    def running(self, meter: Meter | None = None) -> Iterator[None]:
        self._meter = meter
        self._show()
        try:
            self._disk.begin(self._days)
        except OSError as error:
            raise write_error(Path(error.filename), error) from None
        thread = threading.Thread(target=self._work, name="download", daemon=True)
        thread.start()
        try:
            yield
        finally:
            if self._ready < len(self._days):
                self._web.stop.set()
            # A thread that still waits for a silent server writes nothing more, so it is left.
            thread.join(5)

    def wait_for(self, day: DayFiles, stop: threading.Event | None = None) -> dict[str, str]:
        """Wait for a day's files. Returns why each that it still lacks cannot be had."""
        place = [x.day for x in self._days].index(day.day)
        with self._changed:
            self._asked = max(self._asked, place)
            self._changed.notify_all()
            while self._ready <= place:
                if self._fatal is not None:
                    raise self._fatal
                if stop is not None and stop.is_set():
                    raise Interrupted
                self._changed.wait(0.2)
        names = (file.filename for file in day.files)
        return {name: self._faults[name] for name in names if name in self._faults}

    def release(self, day: np.datetime64) -> None:
        self._disk.release(day)

    def discard(self, filename: str) -> None:
        """Delete a granule if a run downloaded it, so that the next one does so again."""
        self._disk.discard(filename)

    def is_ours(self, filename: str) -> bool:
        return self._disk.is_ours(filename)

    def abort(self, error: BaseException) -> None:
        """End the downloads. Whoever waits for a day that is not ready gets the first error."""
        with self._changed:
            self._fatal = self._fatal or error
            self._web.stop.set()

    def _work(self) -> None:
        downloader = Downloader(self._web, self._login, self._disk, self._count)
        for place, day in enumerate(self._days):
            with self._changed:
                while place > self._asked + 1 and not self._web.stop.is_set():
                    self._changed.wait(0.2)
            # The small files come last, so that all connections are busy to the end.
            queue = deque(sorted(day.files, key=lambda file: -file.size))
            threads = [
                threading.Thread(target=self._empty, args=(queue, downloader, day), daemon=True)
                for _ in range(self._web.settings.connections)
            ]
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
            with self._changed:
                if self._web.stop.is_set():
                    self._fatal = self._fatal or Interrupted()
                    return
                self._ready += 1
                self._changed.notify_all()

    def _empty(self, queue: deque[RemoteFile], downloader: Downloader, day: DayFiles) -> None:
        while not self._web.stop.is_set():
            try:
                file = queue.popleft()
            except IndexError:
                return
            try:
                if file.filename not in self._faults:
                    self._obtain(downloader, day, file)
            except NotDelivered as error:
                log.debug("%s: %s", file.filename, error)
                self._faults[file.filename] = str(error)
            except BaseException as error:
                self.abort(error)

    def _obtain(self, downloader: Downloader, day: DayFiles, file: RemoteFile) -> None:
        action, target = self.action(file), self._disk.folder / file.filename
        if action == "offline":
            raise NotDelivered(OFFLINE)
        if action != "present" and target.exists():
            log.warning("%s is not a whole granule, and will be replaced", target)
        if action == "download":
            downloader.bring(day, file)
            log.debug("downloaded %s", target)
        elif action == "link" and (mounted := self._mounted(file)):
            try:
                target.unlink(missing_ok=True)
                target.symlink_to(mounted)
            except OSError as error:
                raise write_error(target, error) from None

    def _mounted(self, file: RemoteFile) -> Path | None:
        """The catalogue's path counts only if a file of the right name and size lies there."""
        settings, listed = self._web.settings, PurePosixPath(file.s3_path)
        if not settings.link or not listed.is_absolute() or ".." in listed.parts:
            return None
        path = (
            Path(listed) if settings.mount is None else settings.mount.joinpath(*listed.parts[2:])
        )
        # In the older layout, the path is that of a folder around the file.
        for candidate in (path, path / file.filename):
            with suppress(OSError, ValueError):
                named = candidate.name == file.filename and candidate.is_file()
                if named and _is_usable(candidate, file):
                    return candidate
        return None

    def _count(self, file: RemoteFile, size: int) -> None:
        with self._changed:
            self._done += size - self._received.get(file, 0)
            self._received[file] = size
            self._show()

    def _show(self) -> None:
        if self._meter is not None:
            self._meter(self._done, max(self._total, self._done))


def _is_usable(path: Path, file: RemoteFile) -> bool:
    """A whole file of another size than listed is the user's zip or excerpt, and is kept."""
    return 0 < size_of(path) == file.size or looks_whole(path)


def _sizes(files: set[RemoteFile]) -> dict[RemoteFile, int]:
    """A file of unknown size is taken to be like the others of its type."""
    known: dict[str, list[int]] = {}
    for file in files:
        if file.size:
            known.setdefault(file.name.kind, []).append(file.size)
    usual = {kind: int(median(sizes)) for kind, sizes in known.items()}
    return {file: file.size or usual.get(file.name.kind, 0) for file in files}

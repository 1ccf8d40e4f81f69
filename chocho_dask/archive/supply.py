"""Having each day's files ready in time: at hand, linked from a mount, or downloaded ahead."""

import functools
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
from chocho_dask.archive.crop import Cropper, serves
from chocho_dask.archive.disk import Disk, format_size, partial_path, size_of, too_large
from chocho_dask.archive.download import OFFLINE, Downloader, NotDelivered, looks_whole
from chocho_dask.archive.s3 import Store
from chocho_dask.archive.search import RemoteFile
from chocho_dask.archive.transfer import Transfers
from chocho_dask.archive.web import Interrupted, Web
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import open_download, write_error
from chocho_dask.formats.granules.cropped import CROPPED_SCANLINES, SUFFIX, Needs, cropped_name
from chocho_dask.formats.granules.sources import Source
from chocho_dask.formats.names import IRRADIANCE

log = logging.getLogger(__name__)

#: Is called with the bytes that have arrived, and the bytes expected in all.
Meter = Callable[[int, int], None]


class Supply:
    """Days are downloaded in order, at most one ahead of the latest that was asked for."""

    def __init__(
        self,
        web: Web,
        login: Login,
        disk: Disk,
        days: Sequence[DayFiles],
        local: Iterable[Source],
        store: Store | None = None,
    ) -> None:
        self._web, self._login, self._disk, self._days = web, login, disk, days
        self._store, self._transfers = store, Transfers(web, login, store)
        self._downloader = Downloader(self._transfers, disk, self._count)
        self._cropper = Cropper(self._transfers, disk, self._count)
        #: The user's copies by the name that they would have in the folder.
        self._local = {_own_name(source): source.path for source in local}
        #: What each file is cropped to. One that two days share is cropped once for both, since
        #: it must not change while the first day reads it.
        self._needs: dict[RemoteFile, Needs] = {}
        for needs, file in ((day.needs, file) for day in days for file in day.files):
            if (
                needs
                and file.name.kind != IRRADIANCE
                and (needs.sectors or file not in self._needs)
            ):
                self._needs[file] = needs
        # `serves` reads a file's geolocation, so its answer is cached until the file changes.
        self._serves = functools.cache(lambda path, _changed, *rest: serves(path, *rest))
        self._changed = threading.Condition()
        self._asked = self._ready = 0
        self._fatal: BaseException | None = None
        #: Why a file is not there, by its name.
        self._faults: dict[str, str] = {}
        #: For each file to download, the bytes that have arrived and those that are expected.
        self._bytes: dict[RemoteFile, tuple[int, int]] = {}
        self._done = self._total = 0
        self._meter: Meter | None = None

    def path(self, file: RemoteFile) -> Path:
        """Where a file is, or will be."""
        cropping = self.action(file) == "crop"
        planned = cropped_name(file.filename) if cropping else file.filename
        return self._at_hand(file) or self._disk.folder / planned

    def action(self, file: RemoteFile) -> str:
        """What it takes to have a file: "present", "link", "download", "crop" or "offline"."""
        if self._at_hand(file) is not None:
            return "present"
        if self._mounted(file) is not None:
            return "link"
        if not file.online:
            return "offline"
        return "crop" if file in self._needs else "download"

    def _at_hand(self, file: RemoteFile) -> Path | None:
        """A whole copy, or else a cropped one that holds enough. The user's own comes first."""

        def copies(name: str) -> list[Path]:
            return [x for x in (self._local.get(name), self._disk.folder / name) if x]

        for path in copies(file.filename):
            if _is_usable(path, file):
                return path
        for path in copies(cropped_name(file.filename)) if file in self._needs else ():
            needs = self._needs[file]
            if size_of(path) and self._serves(path, path.stat().st_ctime_ns, file, needs):
                return path
        return None

    def prepare(self) -> bool:
        """Check the room and log in, which may prompt. False if there is nothing to download."""
        self.check_room()
        protected = [file for file in self._bytes if file.needs_login]
        if any(map(self._transfers.needs_token, protected)):
            self._login.token()
        if self._store and not all(map(self._transfers.needs_token, protected)):
            self._store.prepare()
        elif self._store:
            self._store.remove_left_key()
        return bool(self._bytes)

    def check_room(self) -> None:
        """Refuse what cannot fit into the limit, or on to the disk.

        The size of a cropped file is known only once its geolocation is, so it counts as 0 here.
        """
        actions = {file: self.action(file) for day in self._days for file in day.files}
        lacking = {file for file, action in actions.items() if action in ("download", "crop")}
        sizes = _sizes(set(actions)) | {x: 0 for x, action in actions.items() if action == "crop"}
        limit, folder = self._disk.limit, self._disk.folder
        self._bytes = {x: (size_of(partial_path(folder, x.filename)), sizes[x]) for x in lacking}
        ours = {x for x in actions if self._disk.is_ours(x.filename)}
        existing = next(x for x in (folder, *folder.parents) if x.exists())
        self._done = sum(arrived for arrived, _ in self._bytes.values())
        free = shutil.disk_usage(existing).free + self._done
        needed = self._total = sum(sizes[file] for file in lacking)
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

    def abort(self, error: BaseException) -> None:
        """End the downloads. Whoever waits for a day that is not ready gets the first error."""
        with self._changed:
            self._fatal = self._fatal or error
            self._web.stop.set()

    def _work(self) -> None:
        for place, day in enumerate(self._days):
            with self._changed:
                while place > self._asked + 1 and not self._web.stop.is_set():
                    self._changed.wait(0.2)
            # The small files come last, so that all connections are busy to the end.
            queue = deque(sorted(day.files, key=lambda file: -file.size))
            threads = [
                threading.Thread(target=self._empty, args=(queue, day), daemon=True)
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

    def _empty(self, queue: deque[RemoteFile], day: DayFiles) -> None:
        while not self._web.stop.is_set():
            try:
                file = queue.popleft()
            except IndexError:
                return
            try:
                if file.filename not in self._faults:
                    self._obtain(day, file)
            except NotDelivered as error:
                log.debug("%s: %s", file.filename, error)
                self._faults[file.filename] = str(error)
            except BaseException as error:
                self.abort(error)

    def _obtain(self, day: DayFiles, file: RemoteFile) -> None:
        action, target = self.action(file), self._disk.folder / file.filename
        if action == "offline":
            raise NotDelivered(OFFLINE)
        if action == "crop" and self._cropper.bring(day, file, self._needs[file]):
            return
        if action != "present" and target.exists():
            log.warning("%s is not a whole granule, and will be replaced", target)
        if action in ("download", "crop"):
            self._downloader.bring(day, file)
            log.debug("downloaded %s", target)
        elif action == "link" and (mounted := self._mounted(file)):
            try:
                target.unlink(missing_ok=True)
            except OSError as error:
                raise write_error(target, error) from None
            try:
                target.symlink_to(mounted)
            except OSError as error:  # Windows lets few users make links, and FAT has none.
                message = "no link can be made in %s (%s), so %s is used where it is"
                log.warning(message, target.parent, error.strerror, mounted)
                self._local[file.filename] = mounted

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

    def _count(self, file: RemoteFile, arrived: int, expected: int) -> None:
        with self._changed:
            before = self._bytes.get(file, (0, 0))
            self._done += arrived - before[0]
            self._total += expected - before[1]
            self._bytes[file] = arrived, expected
            self._show()

    def _show(self) -> None:
        if self._meter is not None:
            self._meter(self._done, max(self._total, self._done))


def _is_usable(path: Path, file: RemoteFile) -> bool:
    """Whether a local file serves as the whole granule.

    An intact file of another size than listed is the user's zip archive or excerpt, and serves too.
    """
    return 0 < size_of(path) == file.size or (looks_whole(path) and not _is_cropped(path))


def _is_cropped(path: Path) -> bool:
    """By its content, since it may have been renamed."""
    with suppress(InputError), open_download(path) as dataset:
        return CROPPED_SCANLINES in dataset.ncattrs()
    return False


def _own_name(source: Source) -> str:
    is_cropped = source.name.suffix == SUFFIX
    return cropped_name(source.filename) if is_cropped else f"{source.filename[:83]}.nc"


def _sizes(files: set[RemoteFile]) -> dict[RemoteFile, int]:
    """A file of unknown size is taken to be like the others of its type."""
    known: dict[str, list[int]] = {}
    for file in files:
        if file.size:
            known.setdefault(file.name.kind, []).append(file.size)
    usual = {kind: int(median(sizes)) for kind, sizes in known.items()}
    return {file: file.size or usual.get(file.name.kind, 0) for file in files}

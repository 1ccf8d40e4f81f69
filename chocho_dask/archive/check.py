"""`chocho fetch --check`: each service in turn, on one small file that is then thrown away."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from chocho_dask.archive.account import Login
from chocho_dask.archive.choice import DayFiles
from chocho_dask.archive.disk import Disk, format_size
from chocho_dask.archive.download import Downloader, NotDelivered
from chocho_dask.archive.search import RemoteFile, newest, search, search_official
from chocho_dask.archive.web import Failure, Web
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.granules.l1b import read_irradiance
from chocho_dask.formats.names import IRRADIANCE, NO2, RADIANCE
from chocho_dask.geography import Box
from chocho_dask.settings import Settings

#: NO2 files are published days after their radiances, so the search goes this far back.
_LOOK_BACK = np.timedelta64(15, "D")


def check_services(settings: Settings) -> Iterator[tuple[str, str]]:
    """Yield each step's name and finding. A step that downloads depend on raises if it fails."""
    archive = settings.archive
    web = Web(archive.model_copy(update={"retries": min(archive.retries, 2), "outage": 0.0}))
    if not (online := [file for file in newest(web, IRRADIANCE) if file.online]):
        raise ChochoError(f"the catalogue lists no irradiance ({IRRADIANCE}) that is online")
    sun = min(online, key=lambda file: file.size or np.inf)
    span = sun.name.start - _LOOK_BACK, sun.name.start + np.timedelta64(1, "D")
    pacific = Box(settings.reference.latitude, settings.reference.longitude)
    counts = {
        "radiance files": len(search(web, RADIANCE, span)),
        "of them over the Pacific": len(search(web, RADIANCE, span, pacific)),
        "NO2 files": len(search(web, NO2, span)),
    }
    listed = ", ".join(f"{count} {what}" for what, count in counts.items())
    finding = f"since {span[0].astype('M8[D]')}: {listed}"
    if not all(counts.values()):
        raise ChochoError(f"the catalogue does not list all that a run needs; {finding}")
    yield "catalogue", finding

    login = Login(web)
    login.token()
    assert login.account is not None
    renewal = "can be renewed" if login.can_renew() else "cannot be renewed"
    yield "login", f"{login.account.username} is accepted, and the token {renewal}"

    with tempfile.TemporaryDirectory(prefix="chocho-check-") as folder:
        yield from _download(web, login, Path(folder), sun)
    yield "resuming", _resuming(web, login, sun)

    try:
        yield "S5P-PAL", f"{len(search_official(web, span))} official glyoxal files of those days"
    except ChochoError as error:
        yield "S5P-PAL", f"failed, which matters only for --with official: {error}"


def _download(web: Web, login: Login, folder: Path, sun: RemoteFile) -> Iterator[tuple[str, str]]:
    started, path = time.monotonic(), folder / sun.filename
    disk = Disk(folder, None, web.stop, lasting=True)
    try:
        Downloader(web, login, disk, lambda *_: None).bring(DayFiles(sun.name.likely_day), sun)
        size, seconds = path.stat().st_size, time.monotonic() - started
        checked = "its checksum is right" if sun.md5 else "the catalogue gives no checksum"
        yield "download", f"{format_size(size)} in {seconds:.1f} s, and {checked}"
        rows, channels = read_irradiance(path).values.shape
    except (NotDelivered, InputError) as error:
        raise ChochoError(f"{sun.filename}: {getattr(error, 'cause', error)}") from None
    yield "reading", f"{sun.filename} has {rows} rows of {channels} channels"


def _resuming(web: Web, login: Login, file: RemoteFile) -> str:
    try:
        with web.open(file.url, headers={"Range": "bytes=1000-"}, token=login.token()) as response:
            if response.status_code == 206:
                return "a broken download goes on where it stopped"
            return "the service sends whole files only, so a broken download starts again"
    except Failure as failure:
        return f"not known: {failure.cause}"

"""`chocho fetch --check`: each service in turn, on one small file and some headers."""

import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from chocho_dask.archive.account import Login
from chocho_dask.archive.choice import DayFiles
from chocho_dask.archive.copying import RemoteNetcdf, RemoteVariable
from chocho_dask.archive.crop import MODE
from chocho_dask.archive.disk import Disk, format_size
from chocho_dask.archive.download import Corrupt, Downloader, NotDelivered
from chocho_dask.archive.ranges import CannotCrop, Replaced, remote_bytes
from chocho_dask.archive.s3 import Store
from chocho_dask.archive.search import RemoteFile, newest, search, search_official
from chocho_dask.archive.transfer import Transfers, content_range
from chocho_dask.archive.web import Failure, Web, printable
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.granules.l1b import read_irradiance
from chocho_dask.formats.granules.no2 import FIELDS
from chocho_dask.formats.names import IRRADIANCE, L2, NO2, RADIANCE
from chocho_dask.formats.products.layout import COLUMN
from chocho_dask.geography import Box
from chocho_dask.settings import Settings

#: NO2 files are published days after their radiances, so the search goes this far back.
_LOOK_BACK = np.timedelta64(15, "D")
#: The variables whose storage decides what cropping saves, and the most requests to describe them.
_OBSERVED = ("radiance", "spectral_channel_quality", "small_pixel_radiance")
_SHOWN = {
    RADIANCE: [*(f"{MODE}/OBSERVATIONS/{x}" for x in _OBSERVED), f"{MODE}/GEODATA/latitude"],
    NO2: ["/PRODUCT/latitude", FIELDS["cloud_fraction_crb"]],
    L2: ["/PRODUCT/latitude", f"/PRODUCT/{COLUMN}"],
}
_REQUESTS = 100


def check_services(settings: Settings) -> Iterator[tuple[str, str]]:
    """Yield each step's name and finding. A step that downloads depend on raises if it fails."""
    archive = settings.archive
    web = Web(archive.model_copy(update={"retries": min(archive.retries, 2), "outage": 0.0}))
    if not (online := [file for file in newest(web, IRRADIANCE) if file.online]):
        raise ChochoError(f"the catalogue lists no irradiance ({IRRADIANCE}) that is online")
    sun = min(online, key=lambda file: file.size or np.inf)
    span = sun.name.start - _LOOK_BACK, sun.name.start + np.timedelta64(1, "D")
    pacific = Box(settings.reference.latitude, settings.reference.longitude)
    listed = {kind: search(web, kind, span) for kind in (RADIANCE, NO2)}
    counts = {
        "radiance files": len(listed[RADIANCE]),
        "of them over the Pacific": len(search(web, RADIANCE, span, pacific)),
        "NO2 files": len(listed[NO2]),
    }
    counted = ", ".join(f"{count} {what}" for what, count in counts.items())
    finding = f"since {span[0].astype('M8[D]')}: {counted}"
    if not all(counts.values()):
        raise ChochoError(f"the catalogue does not list all that a run needs; {finding}")
    yield "catalogue", finding
    for files in (online, *listed.values()):
        yield "versions", _versions(files)

    login = Login(web)
    login.token()
    assert login.account is not None
    renewal = "can be renewed" if login.can_renew() else "cannot be renewed"
    yield "login", f"{login.account.username} is accepted, and the token {renewal}"

    with tempfile.TemporaryDirectory(prefix="chocho-check-") as name:
        folder = Path(name)
        yield from _download(web, login, folder, sun)
        yield "resuming", _resuming(web, login, sun)
        try:
            with closing(Store(web, login, folder)) as store:
                yield "S3 key", store.prepare()
                for files in listed.values():
                    yield from _layout(Transfers(web, login, store), files, folder)
        except ChochoError as error:
            yield "S3", f"failed, which matters only for --crop: {error}"
        try:
            official = search_official(web, span)
            yield "S5P-PAL", f"{len(official)} official glyoxal files of those days"
            if official:
                yield "versions", _versions(official)
                yield from _layout(Transfers(web, login), official, folder)
        except ChochoError as error:
            yield "S5P-PAL", f"failed, which matters only for official files: {error}"


def _versions(files: Sequence[RemoteFile]) -> str:
    names = Counter((x.name.file_class, x.name.collection, x.name.version) for x in files)
    parts = (
        f"{count} {file_class} of collection {collection:02d}, processor {version:06d}"
        for (file_class, collection, version), count in sorted(names.items())
    )
    return f"{files[0].name.kind}: {'; '.join(parts)}"


def _layout(
    transfers: Transfers, files: Sequence[RemoteFile], folder: Path
) -> Iterator[tuple[str, str]]:
    """Whether byte ranges work, and how the largest file stores what `--crop` takes of it."""
    file = max(files, key=lambda x: (x.online, x.size))
    try:
        with remote_bytes(transfers, file, folder / f"{file.name.kind}.part", _REQUESTS) as remote:
            pinned = "with an ETag" if remote.version.startswith('"') else "but without an ETag"
            yield "ranges", f"work, {pinned}, on {file.filename} ({format_size(remote.size)})"
            netcdf = RemoteNetcdf(remote)
            stated = (netcdf.attributes("/") or {}).get("processor_version", b"not stated")
            text = stated.decode(errors="replace") if isinstance(stated, bytes) else stated
            yield "processor", printable(text)
            for variable in netcdf.variables(_SHOWN[file.name.kind]).values():
                if variable.dimensions:
                    yield "layout", _storage(variable)
    except (CannotCrop, Corrupt, Replaced, Failure) as error:
        cause = str(error) or "the file was replaced"
        yield "ranges", f"failed on {file.filename}, which matters only for --crop: {cause}"


def _storage(variable: RemoteVariable) -> str:
    shape, chunk = (" x ".join(map(str, x or ())) for x in (variable.shape, variable.chunk))
    stored = f"in chunks of {chunk}" if chunk and variable.offset is None else "without chunks"
    filters = ", ".join(
        f"{printable(name)} {options[0]}" if name == "deflate" else printable(name)
        for name, (_, _, options) in zip(variable.filter_names, variable.filters, strict=False)
    )
    obstacle = f"; it {variable.obstacle}, and cannot be cropped" if variable.obstacle else ""
    name = variable.name.rpartition("/")[2]
    return f"{name}: {shape} {stored}, with {filters or 'no filter'}{obstacle}"


def _download(web: Web, login: Login, folder: Path, sun: RemoteFile) -> Iterator[tuple[str, str]]:
    started, path = time.monotonic(), folder / sun.filename
    disk = Disk(folder, None, web.stop, lasting=True)
    try:
        Downloader(Transfers(web, login), disk, lambda *_: None).bring(
            DayFiles(sun.name.likely_day), sun
        )
        size, seconds = path.stat().st_size, time.monotonic() - started
        checked = "its checksum is right" if sun.md5 else "the catalogue gives no checksum"
        yield "download", f"{format_size(size)} in {seconds:.1f} s, and {checked}"
        rows, channels = read_irradiance(path).values.shape
    except (NotDelivered, InputError) as error:
        raise ChochoError(f"{sun.filename}: {getattr(error, 'cause', error)}") from None
    yield "reading", f"{sun.filename} has {rows} rows of {channels} channels"


def _resuming(web: Web, login: Login, file: RemoteFile) -> str:
    try:
        with web.open(file.url, {"Range": "bytes=1000-"}, token=login.token()) as response:
            if content_range(response):
                return "a broken download goes on where it stopped"
            return "the service sends whole files only, so a broken download starts again"
    except Failure as failure:
        return f"not known: {failure.cause}"

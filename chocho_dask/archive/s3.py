"""The Data Space's S3 store, which delivers byte ranges: its keys, and its limit on requests."""

import json
import logging
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path, PurePosixPath
from urllib.parse import quote

import requests
from requests_aws4auth import AWS4Auth

from chocho_dask.archive.account import S3_KEY, S3_SECRET, Login
from chocho_dask.archive.search import RemoteFile
from chocho_dask.archive.web import Failure, Interrupted, Web, is_header_value
from chocho_dask.errors import ChochoError
from chocho_dask.formats.files import atomic, check_format_version
from chocho_dask.settings.archive import ArchiveSettings

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
#: This file names the key that a run has made, without its secret. After a kill, the next run
#: removes that key, since an account may have only a few.
KEY_NOTE = ".s3-key.json"
#: An account may send 2000 requests a minute. Some are left for the user's other programs.
REQUESTS_PER_MINUTE = 1800
_KEY_LIFETIME = timedelta(hours=12)
#: A new key takes 5 to 20 seconds to work. It is given this long.
_ACTIVATION_SECONDS = 90.0


class RateLimit:
    """At most `count` requests in any `seconds`, among all threads."""

    def __init__(self, count: int, seconds: float, stop: threading.Event) -> None:
        self._seconds, self._stop, self._lock = seconds, stop, threading.Lock()
        self._sent: deque[float] = deque(maxlen=count)

    def wait(self) -> None:
        with self._lock:
            if len(self._sent) == self._sent.maxlen:
                left = self._sent[0] + self._seconds - time.monotonic()
                if left > 0 and self._stop.wait(left):
                    raise Interrupted
            self._sent.append(time.monotonic())


@dataclass
class _Key:
    name: str
    secret: str = field(repr=False)
    #: When this run made it; None for the user's own.
    made: float | None
    has_served: bool = False


def s3_address(web: Web, file: RemoteFile) -> str | None:
    """A file's address in the S3 store, or None if the catalogue does not give its path."""
    path = PurePosixPath(file.s3_path)
    if not path.is_absolute() or ".." in path.parts or len(path.parts) < 3:
        return None
    # In the older layout, the path is that of a folder around the file.
    return web.settings.s3 + quote(str(path if path.suffix == ".nc" else path / file.filename))


class Store:
    """Signed access to the S3 store, for all threads. `close` removes a key that it has made."""

    def __init__(self, web: Web, login: Login, folder: Path) -> None:
        self._web, self._login, self._note = web, login, folder / KEY_NOTE
        self._limit = RateLimit(REQUESTS_PER_MINUTE, 60, web.stop)
        self._lock, self._closed = threading.Lock(), False
        name, secret = (login.environment.get(x, "").strip() for x in (S3_KEY, S3_SECRET))
        if (name or secret) and not (is_header_value(name) and is_header_value(secret)):
            raise ChochoError(f"set both {S3_KEY} and {S3_SECRET}, without spaces, or neither")
        self._key = self._with_secret(name, secret, None) if name else None

    def prepare(self) -> str:
        """Make sure of a key, which may prompt for the login. Returns where the key came from."""
        return "made from the login" if self._current().made else f"from {S3_KEY}"

    def remove_left_key(self) -> None:
        """Remove the key of a killed run, unless that would need a prompt for the login."""
        if (noted := self._noted()) and self._login.has_account():
            self._remove(noted)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._key is not None and self._key.made:
                self._remove(self._key.name)
                self._key = None

    @contextmanager
    def open(
        self, url: str, headers: Mapping[str, str], session: requests.Session | None
    ) -> Iterator[requests.Response]:
        """As `Web.open`, signed. It waits for a new key to work, and replaces an expired one."""
        with ExitStack() as stack:
            replaced = 0
            while True:
                key = self._current()
                had_served = key.has_served
                self._limit.wait()
                # A signer changes itself at midnight, so threads cannot share one.
                signer = AWS4Auth(key.name, key.secret, "default", "s3")
                try:
                    opened = self._web.open(url, headers, signer=signer, session=session)
                    response = stack.enter_context(opened)
                    break
                except Failure as failure:
                    # After two working keys were refused for this file, the fault is the file's.
                    if not _is_about_key(failure) or replaced == 2:
                        raise
                    replaced += self._after_refusal(key, had_served, failure)
            key.has_served = True
            yield response

    def _after_refusal(self, key: _Key, had_served: bool, failure: Failure) -> bool:
        """Wait for the key, or give it up and return True."""
        if key.made and not had_served:
            if time.monotonic() - key.made > _ACTIVATION_SECONDS and not key.has_served:
                raise ChochoError(f"the S3 store does not accept its own new key: {failure.cause}")
            if self._web.stop.wait(min(4 * self._web.settings.retry_wait, 5) + 0.01):
                raise Interrupted
            return False
        with self._lock:
            if key is not self._key:  # Another thread has given it up already.
                return True
            if key.made is None:
                refusal = f"the S3 store refuses the key in {S3_KEY}: {failure.cause}"
                if not self._login.has_account():
                    advice = "Renew it, or give the account's login, from which keys are made"
                    raise ChochoError(f"{refusal}. {advice}")
                log.warning("%s. One is made from the login instead", refusal)
            self._key = None
        return True

    def _current(self) -> _Key:
        with self._lock:
            if self._closed:
                raise Interrupted
            self._key = self._key or self._make()
            return self._key

    def _make(self) -> _Key:
        web, token, usual = self._web, self._login.token, ArchiveSettings()
        if web.settings.token != usual.token and web.settings.s3_keys == usual.s3_keys:
            raise ChochoError(
                "the login is not the Data Space's, so its token is not sent to the Data Space's "
                f"keys manager; set s3_keys under [archive], or {S3_KEY} and {S3_SECRET}"
            )
        token()
        if noted := self._noted():
            self._remove(noted)
        body = {"expiration_date": f"{datetime.now(UTC) + _KEY_LIFETIME:%Y-%m-%dT%H:%M:%S}.000Z"}
        try:
            answer = web.persist(lambda: web.answer(web.settings.s3_keys, token=token(), body=body))
        except Failure as failure:
            advice = "Delete keys that you do not use in the Data Space's S3 keys manager, or set"
            raise ChochoError(
                f"cannot make an S3 key: {failure.cause}. "
                f"{advice if failure.status == 403 else 'You can set'} {S3_KEY} and {S3_SECRET}"
            ) from None
        name, secret = (str(answer.get(x) or "") for x in ("access_id", "secret"))
        if not (is_header_value(name) and is_header_value(secret)):
            raise ChochoError("cannot make an S3 key: the answer holds none")
        with suppress(ChochoError), atomic(self._note) as partial:
            note = {"format_version": FORMAT_VERSION, "access_id": name}
            partial.write_text(json.dumps(note), "utf-8")
        return self._with_secret(name, secret, time.monotonic())

    def _with_secret(self, name: str, secret: str, made: float | None) -> _Key:
        self._web.conceal(secret)
        return _Key(name, secret, made)

    def _noted(self) -> str | None:
        with suppress(OSError, ValueError, TypeError, KeyError):
            note = json.loads(self._note.read_bytes())
            check_format_version(self._note, note["format_version"], FORMAT_VERSION)
            return str(note["access_id"])
        return None

    def _remove(self, name: str) -> None:
        """Delete a key, in one try. If that fails, `KEY_NOTE` stays, and the next command tries."""
        url = f"{self._web.settings.s3_keys}/access_id/{quote(name, safe='')}"
        try:
            with self._web.open(url, token=self._login.token(), method="DELETE"):
                pass
        except (Failure, ChochoError) as error:
            if getattr(error, "status", None) != 404:
                log.warning(
                    "the S3 key of this run could not be removed, and will expire: %s", error
                )
                return
        self._note.unlink(missing_ok=True)


def _is_about_key(failure: Failure) -> bool:
    if "RequestTimeTooSkewed" in failure.cause:
        raise ChochoError(f"this machine's clock is too far off for the S3 store: {failure.cause}")
    return failure.status in (401, 403) or "ExpiredToken" in failure.cause

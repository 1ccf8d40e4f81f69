"""One request for a file's bytes, repeated until it succeeds, within the account's connections."""

import logging
import re
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import requests
import urllib3

from chocho_dask.archive.account import Login
from chocho_dask.archive.s3 import Store, s3_address
from chocho_dask.archive.search import RemoteFile
from chocho_dask.archive.web import Backoff, Failure, Interrupted, Web

log = logging.getLogger(__name__)

QUOTA = (
    "Either the account's quota is used up (12 TB in 30 days), or another program is using its "
    "four connections"
)
_PIECE_BYTES = 2**20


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
                log.warning("the service grants only one download at a time. %s", QUOTA)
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


class Transfers:
    """Makes the requests of all threads. Given a `store`, the Data Space's files come from it."""

    def __init__(self, web: Web, login: Login, store: Store | None = None) -> None:
        self._web, self._login, self._store = web, login, store
        self._connections, self._tokens = _Connections(web), _Tokens(web)

    def needs_token(self, file: RemoteFile) -> bool:
        return file.needs_login and not (self._store and s3_address(self._web, file))

    def get(
        self,
        file: RemoteFile,
        headers: Callable[[], Mapping[str, str]],
        receive: Callable[[requests.Response], None],
        session: requests.Session | None = None,
        progress: Callable[[], int] = lambda: 0,
    ) -> None:
        """Try until `receive` has taken an answer, or raise the last Failure.

        A try after which `progress` is higher than ever does not count against the retries.
        """
        backoff, furthest = Backoff(self._web), progress()
        refused: set[str] = set()
        while True:
            token = None
            try:
                with self._connections.turn():
                    token = self._login.token() if self.needs_token(file) else None
                    with self._open(file, headers(), token, session) as response:
                        return receive(response)
            except Failure as failure:
                if progress() > furthest:
                    furthest = progress()
                    backoff.renew()
                if failure.status == 429 and not failure.wait and self._connections.give_way():
                    continue
                if failure.status == 401 and token is not None:
                    self._login.expire(token)
                    if token not in refused and self._tokens.has_served(token):
                        refused.add(token)
                        continue  # The token expired, which does not count as a failed try.
                    failure.passing = True
                backoff.wait_after(failure)

    def pieces(self, response: requests.Response) -> Iterator[bytes]:
        """The body, a megabyte at a time, including what came before a connection broke."""
        gathered = bytearray()
        try:
            while piece := response.raw.read1(_PIECE_BYTES, decode_content=True):
                if self._web.stop.is_set():
                    raise Interrupted
                gathered += piece
                if len(gathered) >= _PIECE_BYTES:
                    yield bytes(gathered)
                    gathered.clear()
        except urllib3.exceptions.HTTPError:
            yield bytes(gathered)
            raise
        yield bytes(gathered)

    @contextmanager
    def _open(
        self,
        file: RemoteFile,
        headers: Mapping[str, str],
        token: str | None,
        session: requests.Session | None,
    ) -> Iterator[requests.Response]:
        headers = {"Accept-Encoding": "identity", **headers}
        if self._store and (address := s3_address(self._web, file)):
            opened = self._store.open(address, headers, session)
        else:
            opened = self._web.open(file.url, headers, token=token, session=session)
        with self._tokens.offering(token), opened as response, self._connections.receiving():
            self._tokens.accept(token)
            yield response


def content_range(response: requests.Response) -> tuple[int, int | None] | None:
    """Where in the file a partial answer starts, and the file's size if that is stated.

    Some S3 servers give such an answer the status 200, so only this header tells it.
    """
    stated = response.headers.get("Content-Range", "").strip()
    match = re.fullmatch(r"bytes (\d{1,18})-\d+/(\d{1,18}|\*)", stated, re.A)
    return match and (int(match[1]), None if match[2] == "*" else int(match[2]))

"""Requests to the services: who may see a token, which failures are retried, and how soon.

Messages are put together from status codes and host names. They never quote an address or an
exception of requests, since a signed address is itself a secret.
"""

import json
import logging
import random
import re
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import quote, quote_plus, urlencode, urljoin, urlsplit

import requests
import urllib3

from chocho_dask import __version__, limits
from chocho_dask.errors import ChochoError
from chocho_dask.formats.network import local_fault
from chocho_dask.settings.archive import ArchiveSettings, is_loopback

log = logging.getLogger(__name__)

#: Seconds to connect, and to wait for more data.
_TIMEOUT = (15, 120)
_MAX_REDIRECTS = 10
_MAX_BACKOFF, _MAX_RETRY_AFTER = 60.0, 900.0
_PASSING = {408, 425, 429, 500, 502, 503, 504}
#: The Data Space hands a download from one of these hosts to another, and each needs the token.
_DATA_SPACE = {
    ("https", f"{host}.dataspace.copernicus.eu", 443)
    for host in ("catalogue", "download", "zipper")
}


class Interrupted(ChochoError):
    def __init__(self) -> None:
        super().__init__("the run was interrupted")


class Failure(Exception):
    """One request failed. `status` is None if no whole answer came.

    A `passing` failure is temporary, so the request is repeated, after at least `wait` seconds.
    """

    def __init__(
        self, cause: str, status: int | None = None, *, passing: bool = False, wait: float = 0.0
    ) -> None:
        super().__init__(cause)
        self.cause, self.status, self.passing, self.wait = cause, status, passing, wait


class Unreachable(Failure):
    """No connection was made."""

    def __init__(self, cause: str, host: str) -> None:
        super().__init__(cause, passing=True)
        self.host = host


def origin(url: str) -> tuple[str, str, int]:
    """Scheme, host and port, as requests will understand them."""
    parts = urllib3.util.parse_url(url)
    scheme = parts.scheme or ""
    return scheme, (parts.host or "").lower(), parts.port or (443 if scheme == "https" else 80)


def printable(text: object, length: int = 200) -> str:
    """A server's words on one short line, without control characters."""
    return "".join(x for x in " ".join(str(text).split()) if x.isprintable())[:length]


def is_header_value(text: str) -> bool:
    """Whether a token or a key can be sent. An error about one that cannot would quote it."""
    return re.fullmatch(r"[\x21-\x7e]+", text) is not None


class _Session(requests.Session):
    def get_redirect_target(self, resp: requests.Response) -> None:
        """Hide redirects from requests, since `Web.open` follows them itself.

        requests would else read the netrc file, and fail if that is not in UTF-8.
        """


def new_session() -> requests.Session:
    session = _Session()
    # Without this, requests sends the netrc file's default account to any host.
    session.auth = lambda request: request
    session.headers["User-Agent"] = f"chocho-dask/{__version__}"
    return session


class Web:
    """Sends a command's requests, from any thread, and keeps its secrets out of messages."""

    def __init__(self, settings: ArchiveSettings) -> None:
        self.settings, self.stop = settings, threading.Event()
        self._trusted = {
            origin(x) for x in (settings.download, settings.catalogue, settings.s3_keys)
        }
        if origin(settings.download) in _DATA_SPACE:
            self._trusted |= _DATA_SPACE
        self._secrets: set[str] = set()
        self.has_answered: set[str] = set()

    def trusts(self, url: str) -> bool:
        """Whether an address may be sent the token."""
        return origin(url) in self._trusted

    def conceal(self, secret: str) -> None:
        """Keep this out of messages, should a server echo it."""
        forms = {secret, quote(secret), quote_plus(secret), json.dumps(secret)[1:-1]}
        self._secrets = self._secrets | (forms - {""})

    @contextmanager
    def open(
        self,
        url: str,
        headers: Mapping[str, str] | None = None,
        *,
        method: str = "GET",
        token: str | None = None,
        signer: requests.auth.AuthBase | None = None,
        session: requests.Session | None = None,
        **content: Any,
    ) -> Iterator[requests.Response]:
        """A successful answer, with its body still to be read. Only a GET follows redirects.

        `signer` signs the requests to the first host only. A `session` keeps its connection for
        the next request. `content` is the `data` or `json` of requests.
        """
        first = origin(url)
        with nullcontext(session) if session else new_session() as session:
            for _ in range(_MAX_REDIRECTS + 1):
                withheld = token is not None and not self.trusts(url)
                bearer = {"Authorization": f"Bearer {token}"} if token and not withheld else {}
                sent = {**(headers or {}), **bearer}
                content["auth"] = signer if origin(url) == first else None
                with self._send(session, method, url, sent, content) as response:
                    if response.is_redirect and method == "GET":
                        url = _redirected(url, response.headers["Location"])
                        continue
                    if not 200 <= response.status_code < 300:
                        raise self._refusal(url, response, withheld)
                    try:
                        yield response
                    except (requests.RequestException, urllib3.exceptions.HTTPError):
                        raise Failure("the connection broke off", passing=True) from None
                    return
        raise Failure("the service redirects without end")

    def answer(
        self,
        url: str,
        *,
        token: str | None = None,
        form: Mapping[str, str] | None = None,
        body: Mapping[str, str] | None = None,
    ) -> dict[str, Any]:
        """The JSON object that one request gives. A `form`, or a `body` in JSON, is posted."""
        method = "POST" if form or body else "GET"
        with self.open(url, method=method, token=token, data=form, json=body) as response:
            text = _body(response, limits.MAX_ANSWER_BYTES)
        if len(text) > limits.MAX_ANSWER_BYTES:
            raise Failure(f"its answer exceeds the limit of {limits.MAX_ANSWER_BYTES >> 20} MiB")
        with suppress(ValueError, RecursionError):
            if isinstance(found := json.loads(text), dict):
                return found
        raise Failure("its answer is not JSON, but perhaps a web page", 200, passing=True)

    def ask(self, service: str, url: str, query: Mapping[str, object] | None = None) -> Any:
        """As `answer`, with retries, and with a last failure put into users' words."""
        full = f"{url}?{urlencode(query, safe='$', quote_via=quote)}" if query else url
        try:
            return self.persist(lambda: self.answer(full))
        except Failure as failure:
            raise ChochoError(f"cannot search {service}: {failure.cause}") from None

    def persist(self, request: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        backoff = Backoff(self)
        while True:
            try:
                return request()
            except Failure as failure:
                backoff.wait_after(failure)

    def _send(
        self,
        session: requests.Session,
        method: str,
        url: str,
        headers: Mapping[str, str],
        content: Mapping[str, Any],
    ) -> requests.Response:
        host = origin(url)[1]
        direct = {"no_proxy": host.strip("[]")} if is_loopback(host.strip("[]")) else None
        try:
            response = session.request(
                method,
                url,
                headers=headers,
                proxies=direct,
                timeout=_TIMEOUT,
                stream=True,
                allow_redirects=False,
                **content,
            )
        except (OSError, ValueError) as error:  # Those of requests are OSErrors too.
            raise _without_answer(url, error) from None
        self.has_answered.add(host)
        return response

    def _refusal(self, url: str, response: requests.Response, withheld: bool) -> Failure:
        status, host = response.status_code, printable(origin(url)[1])
        if withheld and status in (401, 403):
            cause = f"the service passed the request on to {host}, which wants a login"
            return Failure(f"{cause}. It got none, since it is not in the [archive] settings")
        said = ""
        with suppress(Exception):  # The status says enough.
            text = _body(response, 2**16)
            if code := re.search(rb"<Code>(\w{1,60})</Code>", text):  # An S3 store's error
                said = code[1].decode()
            else:
                found, keys = (
                    json.loads(text),
                    ("code", "error", "message", "error_description", "detail"),
                )
                said = ", ".join(str(found[key]) for key in keys if key in found)
        for secret in sorted(self._secrets, key=len, reverse=True):
            said = said.replace(secret, "***")
        cause = f"{host} answered {status}" + (f" ({printable(said)})" if said else "")
        return Failure(cause, status, passing=status in _PASSING, wait=_retry_after(response))


class Backoff:
    """The waits between the tries of one request."""

    def __init__(self, web: Web) -> None:
        self._web, self._failures, self._waited = web, 0, 0.0

    def renew(self) -> None:
        """Call this after a try that brought new data."""
        self._failures, self._waited = 0, 0.0

    def wait_after(self, failure: Failure) -> None:
        """Return when it is time to try again, or raise the failure if that is of no use."""
        settings = self._web.settings
        # A host that has answered before is worth waiting for. Any other may be a wrong address.
        outage = isinstance(failure, Unreachable) and failure.host in self._web.has_answered
        # A 429 may be for a broken transfer of ours, which the service still counts as open.
        outage |= failure.status == 429
        spent = self._failures >= settings.retries
        if spent and outage and self._waited < settings.outage:
            log.warning("%s; trying for up to %g minutes", failure.cause, settings.outage / 60)
        elif spent or not failure.passing or failure.wait > _MAX_RETRY_AFTER:
            raise failure from None
        backoff = min(settings.retry_wait * 2 ** min(self._failures, 20), _MAX_BACKOFF)
        wait = max(backoff * random.uniform(0.75, 1.25), failure.wait, float(spent))
        log.debug("%s; trying again in %.1f s", failure.cause, wait)
        self._failures, self._waited = self._failures + 1, self._waited + wait
        if self._web.stop.wait(wait):
            raise Interrupted


def _without_answer(url: str, error: Exception) -> Failure:
    host = origin(url)[1]
    if cause := local_fault(url, error):
        if isinstance(error, requests.exceptions.ProxyError) and "407" not in cause:
            return Unreachable(cause, host)
        return Failure(cause)
    if isinstance(error, requests.exceptions.SSLError):
        return Failure(f"the connection to {host} broke off", passing=True)
    if not isinstance(error, requests.ConnectionError | requests.Timeout):
        return Failure(f"the exchange with {printable(host)} is not valid HTTP")
    if error.args and isinstance(error.args[0], urllib3.exceptions.MaxRetryError):
        return Unreachable(f"{host} cannot be reached", host)
    return Failure(f"{host} did not answer", passing=True)


def _redirected(url: str, location: str) -> str:
    try:
        target = urljoin(url, location)
        if origin(target)[0] in ("https", origin(url)[0]) and urlsplit(target).hostname:
            return target
    except ValueError:
        pass
    raise Failure("the service redirects to an address that is not valid or not secure")


def _body(response: requests.Response, limit: int) -> bytes:
    """All of it, or somewhat more than `limit` bytes."""
    body = bytearray()
    for piece in response.iter_content(2**16):
        body += piece
        if len(body) > limit:
            break
    return bytes(body)


def _retry_after(response: requests.Response) -> float:
    """Seconds. The header has either a number or a date."""
    text = response.headers.get("Retry-After", "").strip()
    try:
        return (
            float(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
        )
    except ValueError:
        return 0.0

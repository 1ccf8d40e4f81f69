"""The account at the Copernicus Data Space, and the one token that all downloads share."""

import base64
import getpass
import logging
import os
import re
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from chocho_dask import limits
from chocho_dask.archive.web import Failure, Web, is_header_value, origin
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.text import read_text

log = logging.getLogger(__name__)

USERNAME, PASSWORD = "CDSE_USERNAME", "CDSE_PASSWORD"
CODE, SECRET = "CDSE_TOTP", "CDSE_TOTP_SECRET"
S3_KEY, S3_SECRET = "CDSE_S3_ACCESS_KEY", "CDSE_S3_SECRET_KEY"
#: A token is renewed once this share of its lifetime has passed.
_RENEWAL = 0.9
_NETRC_ITEM = re.compile(
    r"""\s*(?:
        \#[^\n]*
      | macdef\s.*?(?:\n\n|\Z)
      | (?P<default>default)(?!\S)
      | (?P<key>machine|login|user|account|password|port|protocol)\s+
        (?:"(?P<quoted>(?:[^"\\\n]|\\.)*)"(?!\S)|(?P<bare>\S+))
    )""",
    re.VERBOSE | re.DOTALL,
)
_TWO_FACTOR = (
    f"With two-factor authentication, set {CODE} to the present code, or {SECRET} to the key "
    "from which the codes are made"
)


@dataclass(frozen=True)
class Account:
    username: str
    password: str = field(repr=False)
    #: Where the user name and password were found, for messages.
    found_in: str
    #: A two-factor code for one login, and the key from which such codes are made.
    code: str = field(default="", repr=False)
    secret: str = field(default="", repr=False)


def find_account(environment: Mapping[str, str], hosts: list[str]) -> Account:
    """From the environment, else from the netrc entry of one of `hosts`, else from a prompt."""
    username, password = environment.get(USERNAME, "").strip(), environment.get(PASSWORD, "")
    source = f"{USERNAME} and {PASSWORD}"
    if not password and (entry := _from_netrc(hosts)) and username in ("", entry[0]):
        username, password, source = entry
    if not (username and password) and _can_prompt():
        source = "the prompt"
        username = username or _prompt("Copernicus Data Space account (e-mail): ", hidden=False)
        password = password or (username and _prompt("Password: "))
    if not (username and password):
        raise ChochoError(
            "downloading needs an account at the Copernicus Data Space, which is free. Set "
            f"{USERNAME} and {PASSWORD}, or add the machine {hosts[0]} to ~/.netrc"
        )
    code, secret = ("".join(environment.get(name, "").split()) for name in (CODE, SECRET))
    return Account(username, password, source, code, secret)


def _from_netrc(hosts: list[str]) -> tuple[str, str, str] | None:
    """The user name, the password and the netrc file that has them for one of `hosts`, or None.

    A `default` entry is passed over, since it is some other service's account.
    """
    names = [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]
    for path in (Path(os.path.expanduser(name)) for name in names):  # noqa: PTH111 (No error.)
        entries = _read_netrc(path) if path.is_file() else {}
        for entry in (entries.get(host, {}) for host in hosts):
            if entry.get("password"):
                return entry.get("login", entry.get("user", "")), entry["password"], str(path)
    return None


def _read_netrc(path: Path) -> dict[str, dict[str, str]]:
    """The entries by machine.

    Python's own reader drops the backslashes of a password, and fails on some comments.
    """
    text, at = read_text(path, limits.MAX_SETTINGS_BYTES).replace("\r\n", "\n"), 0
    entries: dict[str, dict[str, str]] = {}
    entry: dict[str, str] = {}
    while text[at:].strip():
        if not (item := _NETRC_ITEM.match(text, at)):
            line = text.count("\n", 0, len(text) - len(text[at:].lstrip())) + 1
            advice = "Put a password that has spaces in double quotes"
            raise InputError(path, f"this is not a netrc file, near line {line}. {advice}")
        at, key = item.end(), item["key"]
        value = item["bare"] or re.sub(r'\\(["\\])', r"\1", item["quoted"] or "")
        if key == "machine":
            entry = entries[value.lower()] = {}
        elif item["default"]:
            entry = {}
        elif key:
            entry[key] = value
    return entries


def _can_prompt() -> bool:
    return "ipykernel" in sys.modules or (sys.stdin is not None and sys.stdin.isatty())


def _prompt(question: str, hidden: bool = True) -> str:
    with suppress(EOFError, NotImplementedError):  # A notebook run in a batch raises the second.
        return getpass.getpass(question) if hidden else input(question).strip()
    return ""


def one_time_code(secret: str, moment: float) -> str:
    """What an authenticator app shows for this key (RFC 6238)."""
    from cryptography.hazmat.primitives.hashes import SHA1
    from cryptography.hazmat.primitives.twofactor.totp import TOTP

    try:
        key = base64.b32decode(secret + "=" * (-len(secret) % 8), casefold=True)
    except ValueError:
        raise ChochoError(f"{SECRET} must hold only letters and the digits 2 to 7") from None
    return TOTP(key, 6, SHA1(), 30, enforce_key_length=False).generate(int(moment)).decode()


class Login:
    """Logs in when a token is first needed. A refusal is final: more tries may lock the account."""

    def __init__(self, web: Web) -> None:
        self._web, self._lock = web, threading.Lock()
        self.account: Account | None = None
        self.environment = dict(os.environ)  # A copy, since a running cluster hides the secrets.
        addresses = web.settings.token, web.settings.download, web.settings.catalogue
        self._hosts = [origin(address)[1] for address in addresses]
        self._access = self._refresh = ""
        self._due = 0.0
        self._refusal: ChochoError | None = None

    def token(self) -> str:
        with self._lock:
            if self._refusal is not None:
                raise self._refusal
            if time.time() >= self._due:
                try:
                    if not self._renew():
                        self._log_in()
                except ChochoError as error:
                    self._refusal = error
                    raise
            return self._access

    def expire(self, token: str) -> None:
        """The service refused this token. Threads that report the same one renew it once."""
        with self._lock:
            if token == self._access:
                self._due = 0.0

    def has_account(self) -> bool:
        """Whether it can log in without a prompt."""
        return bool(self.account or self.environment.get(PASSWORD) or _from_netrc(self._hosts))

    def can_renew(self) -> bool:
        with self._lock:
            return self._renew()

    def _renew(self) -> bool:
        if self._refresh:
            try:
                self._request({"grant_type": "refresh_token", "refresh_token": self._refresh})
                return True
            except Failure as failure:
                if failure.status not in (400, 401):
                    raise ChochoError(f"cannot renew the login: {failure.cause}") from None
                log.debug("the login has lapsed")
        return False

    def _log_in(self) -> None:
        again = bool(self._access)
        account = self.account = self.account or find_account(self.environment, self._hosts)
        if again and account.code and not account.secret:
            raise ChochoError(
                "the login has lapsed, and a two-factor code serves only once. Give the command "
                f"again with a new one, or set {SECRET} so that it can run unattended"
            )
        failure = self._try(account, again)
        asks = failure and failure.status in (400, 401) and not (account.code or account.secret)
        question = "Two-factor code (just Enter if the account has none): "
        if asks and not again and _can_prompt() and (code := _prompt(question)):
            self.account = replace(account, code="".join(code.split()))
            failure = self._try(self.account, again)
        if failure is None:
            return
        if failure.status not in (400, 401):
            raise ChochoError(f"cannot log in: {failure.cause}")
        raise ChochoError(
            f"the login of {account.username} was refused: {failure.cause}. Check the user name "
            f"and password, which came from {account.found_in}. {_TWO_FACTOR}"
        )

    def _try(self, account: Account, again: bool) -> Failure | None:
        form = {"username": account.username, "password": account.password}
        if account.code or account.secret:
            secret = account.secret
            form["totp"] = one_time_code(secret, time.time()) if secret else account.code
        for name in form.keys() - {"username"}:
            self._web.conceal(form[name])
        try:
            self._request({"grant_type": "password", **form}, known_good=again)
        except Failure as failure:
            return failure
        return None

    def _request(self, form: dict[str, str], known_good: bool = False) -> None:
        def post() -> dict[str, Any]:
            try:
                return self._web.answer(
                    self._web.settings.token, form=form | {"client_id": "cdse-public"}
                )
            except Failure as failure:
                # The service also answers 401 when many log in at once.
                failure.passing |= known_good and failure.status == 401
                raise

        answer = self._web.persist(post)
        access, refresh = (str(answer.get(f"{x}_token") or "") for x in ("access", "refresh"))
        if not is_header_value(access):
            raise Failure("the answer holds no token")
        for secret in (access, refresh):
            self._web.conceal(secret)
        lifetime = answer.get("expires_in")
        self._due = time.time() + _RENEWAL * (
            lifetime if isinstance(lifetime, int | float) else 600
        )
        self._access, self._refresh = access, refresh or self._refresh

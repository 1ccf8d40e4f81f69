"""Why a request did not get out of this machine: its proxy, or its certificates."""

import os
import re
from pathlib import Path
from urllib.parse import urlsplit

import requests

_BUNDLES = ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")


def local_fault(url: str, error: Exception) -> str | None:
    """An error of requests in users' words, if the environment's settings explain it.

    The error's own text is never quoted, since it may hold the proxy's password.
    """
    text, host = str(error), urlsplit(url).hostname
    variable = next((name for name in _BUNDLES if os.environ.get(name)), None)
    if variable and url.startswith("https:"):
        bundle = os.environ[variable]
        if not Path(bundle).exists():
            return f"{variable} names {bundle}, which does not exist; correct or unset it"
        if "NO_CERTIFICATE_OR_CRL_FOUND" in text or "PEM lib" in text:
            return f"{variable} names {bundle}, which holds no certificates; correct or unset it"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        advice = f"behind a proxy that inspects traffic, set {_BUNDLES[0]}"
        return f"the certificate of {host} cannot be verified; {advice}"
    proxy = requests.utils.select_proxy(url, requests.utils.get_environ_proxies(url))
    if not proxy:
        return None
    name = f"the proxy {_without_account(proxy)}"
    if "Missing dependencies for SOCKS" in text:
        return f"{name} is a SOCKS proxy, which needs `pip install PySocks`"
    if answer := re.search(r"Tunnel connection failed: (\d{3})", text):
        advice = "; give its account as in HTTPS_PROXY=http://NAME:PASSWORD@HOST:PORT"
        return f"{name} answered {answer[1]} for {host}{advice if answer[1] == '407' else ''}"
    if isinstance(error, ValueError):
        return f"the address of {name} is not valid; write a password's signs as in %40 for @"
    if isinstance(error, requests.exceptions.ProxyError) or "SOCKS" in text:
        return f"{name} cannot be reached, or does not pass on the request to {host}"
    return None


def _without_account(proxy: str) -> str:
    scheme = re.match(r"\w+://", proxy)
    return (scheme[0] if scheme and "@" in proxy else "") + proxy.rpartition("@")[2]

import socket

import pytest

from tests.fetching.service import PASSWORD, USER, Service


@pytest.fixture(autouse=True)
def account(monkeypatch, tmp_path):
    """The loopback archive's account, and none of the real user's. No other host is looked up."""
    monkeypatch.setenv("CDSE_USERNAME", USER)
    monkeypatch.setenv("CDSE_PASSWORD", PASSWORD)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    for name in ("CDSE_TOTP", "CDSE_TOTP_SECRET", "CDSE_S3_ACCESS_KEY", "CDSE_S3_SECRET_KEY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("chocho_dask.archive.account._can_prompt", lambda: False)
    look_up = socket.getaddrinfo

    def loopback_only(host, *rest, **options):
        if host != "127.0.0.1":
            pytest.fail(f"a test reached for {host}")
        return look_up(host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)


@pytest.fixture
def serve():
    """Starts an archive that holds the given items."""
    started = []

    def start(items):
        started.append(Service(items))
        return started[-1]

    yield start
    for service in started:
        service.close()

"""Downloads from a service that fails in every known way."""

import errno
import logging
import os
import shutil
import time
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

import chocho_dask
from chocho_dask import ChochoError, Settings
from chocho_dask.archive import account
from chocho_dask.archive.check import check_services
from chocho_dask.cli import app
from chocho_dask.formats.settings_file import format_settings
from tests.cluster.commands import wait_until
from tests.fetching.holdings import granules, stand_ins, variant
from tests.fetching.service import PASSWORD, USER
from tests.fetching.troubles import TROUBLES

DAY = "2021-08-15"


@pytest.fixture
def service(serve):
    return serve(stand_ins(DAY, [0, 9, 13]))


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "in"


@pytest.fixture
def fetch(service, folder):
    def call(extras=(), **archive):
        settings = Settings(archive=service.archive(**archive))
        return chocho_dask.fetch(folder, settings, first_day=DAY, extras=extras)

    return call


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("S5P_*")}


def held(service):
    return {item.name: item.body for item in service.items}


def radiance(service):
    return service.named("RA_BD4")[0]


@pytest.mark.parametrize("trouble", TROUBLES)
def test_every_file_arrives_whole_and_no_secret_leaks(service, fetch, folder, trouble, caplog):
    caplog.set_level(logging.DEBUG)
    expected, seen = held(service), []
    TROUBLES[trouble](service)
    service.watch = lambda *_: seen.append(contents(folder))
    assert fetch().status == 0
    assert contents(folder) == expected and not list(folder.glob(".S5P*"))
    assert all(named.items() <= expected.items() for named in seen)
    assert service.most_open <= 4
    outside = "".join(text for host, text in service.requests if host == "elsewhere")
    assert not any(secret in caplog.text + outside for secret in ("token-", PASSWORD, "Authoriz"))
    service.requests.clear()
    assert {file.action for file in fetch().files} == {"present"}
    assert {host for host, _ in service.requests} == {"catalogue"}


def test_four_at_once_share_one_login(service, fetch):
    def hold(*_):
        deadline = time.monotonic() + 20
        while service.most_open < 4 and time.monotonic() < deadline:
            time.sleep(0.01)

    service.watch, service.connections = hold, 99
    fetch()
    assert (service.most_open, service.grants) == (4, ["password"])


@pytest.mark.parametrize(("renewals", "logins"), [(99, 1), (1, 4)])
def test_the_token_is_renewed_for_as_long_as_it_can_be(service, fetch, renewals, logins):
    service.uses, service.renewals = 1, renewals
    fetch(connections=1)
    assert Counter(service.grants) == {"password": logins, "refresh_token": 6}


@pytest.mark.parametrize("ranges", [True, False])
def test_a_cut_file_is_resumed_by_the_next_command(service, fetch, folder, ranges):
    item, service.ranges = radiance(service), ranges
    service.faults[item.name] = ["cut", 404]
    summary = fetch()
    assert summary.status == 3 and "answered 404" in summary.missing[item.name]
    assert item.name not in contents(folder) and len(summary.files) == 6
    service.sent.clear()
    fetch()
    start = len(item.body) // 2 * ranges
    assert service.sent == [(item.name, start, len(item.body) - start)]
    assert contents(folder) == held(service)


def test_cuts_that_bring_data_do_not_use_up_the_retries(service, fetch):
    service.faults[radiance(service).name] = ["cut"] * 8
    assert fetch(retries=1).status == 0


def test_cuts_that_bring_nothing_new_end(service, fetch):
    service.ranges, service.faults[radiance(service).name] = False, ["cut"] * 99
    assert list(fetch(retries=2).missing.values()) == [
        "it cannot be downloaded: the connection broke off"
    ]


@pytest.mark.parametrize("size_known", [True, False])
def test_a_file_that_had_its_last_byte_is_not_asked_for_again(service, fetch, folder, size_known):
    item = radiance(service)
    item.says["ContentLength"] = len(item.body) * size_known
    folder.mkdir()
    (folder / f".{item.name}.part").write_bytes(item.body)
    fetch()
    assert item.name not in [name for name, *_ in service.sent] and contents(folder) == held(
        service
    )


@pytest.mark.parametrize(
    ("fault", "says", "cause"),
    [
        ("corrupt", {}, "its checksum is not the catalogue's"),
        ("page", {"Checksum": []}, "its size, 39 bytes, is not the catalogue's"),
        ("page", {"Checksum": [], "ContentLength": 0}, "it is not a netCDF file"),
    ],
)
def test_a_file_that_stays_wrong_gets_no_name(service, fetch, folder, fault, says, cause):
    item = radiance(service)
    item.says, service.faults[item.name] = says, [fault] * 9
    assert fetch().missing == {item.name: f"it arrived damaged 3 times: {cause}"}
    assert not list(folder.glob(f"*{item.name}*"))


def test_the_wait_that_a_service_asks_for_is_kept(service, fetch, monkeypatch):
    waits = []
    stop = SimpleNamespace(wait=waits.append, is_set=lambda: False, set=lambda: None)
    monkeypatch.setattr("chocho_dask.archive.web.threading", SimpleNamespace(Event=lambda: stop))
    service.faults["catalogue"] = [500, 502, 503, (429, {}, {"Retry-After": 300})]
    fetch(retry_wait=1)
    assert waits == pytest.approx([1, 2, 4, 300], rel=0.25)


def test_a_wrong_password_is_tried_once_and_not_shown(service, fetch, monkeypatch):
    monkeypatch.setenv("CDSE_PASSWORD", "not the one")
    with pytest.raises(ChochoError, match="Check the user name and password") as caught:
        fetch()
    assert "not the one" not in str(caught.value) and service.grants == ["password"]


def test_429_is_waited_out_as_long_as_an_outage(service, fetch):
    service.faults["download"] = [429, 429]
    assert fetch(retries=1, connections=1, outage=60).status == 0


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        (
            "HTTPS_PROXY",
            "http://me:hidden@{}",
            "the proxy http://{} answered 407 for 127.0.0.1; give",
        ),
        (
            "ALL_PROXY",
            "socks5h://me:hidden@{}",
            "the proxy socks5h://{} .*(PySocks|cannot be reached)",
        ),
        (
            "REQUESTS_CA_BUNDLE",
            "gone.pem",
            "REQUESTS_CA_BUNDLE names gone.pem, which does not exist",
        ),
        ("CURL_CA_BUNDLE", __file__, "CURL_CA_BUNDLE names .*, which holds no certificates"),
    ],
)
def test_a_proxy_or_a_bundle_that_fails_is_named(
    service, fetch, monkeypatch, variable, value, message
):
    for name in [x for x in os.environ if x.upper().endswith(("_PROXY", "_CA_BUNDLE"))]:
        monkeypatch.delenv(name)
    proxy = service.url("elsewhere").removeprefix("http://")
    monkeypatch.setenv(variable, value.format(proxy))
    monkeypatch.setattr("chocho_dask.archive.web.is_loopback", lambda host: False)
    with pytest.raises(ChochoError, match=message.format(proxy)) as caught:
        fetch(catalogue=service.url("catalogue").replace("http", "https"), retries=0)
    assert "hidden" not in str(caught.value)


def test_a_used_up_quota_stops_the_downloads(service, fetch):
    service.connections = 0
    with pytest.raises(ChochoError, match="the account's quota is used up"):
        fetch()


def test_a_token_that_never_serves_is_not_shown(service, fetch):
    service.uses = 0
    with pytest.raises(ChochoError, match="does not accept this account's token") as caught:
        fetch(retries=2)
    assert "token-" not in str(caught.value)


def test_a_service_that_is_down_is_named(service, fetch):
    service.close("download")
    with pytest.raises(ChochoError, match=r"cannot download: 127\.0\.0\.1 cannot be reached"):
        fetch()
    service.faults["catalogue"] = ["page"] * 9
    with pytest.raises(
        ChochoError, match="cannot search the Copernicus catalogue: its answer is not"
    ):
        fetch()


def test_a_disk_that_is_too_small_is_refused_before_the_login(service, fetch, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=50_000))
    with pytest.raises(
        ChochoError, match=r"too full: the granules need 1\d\d\.\d kB, and 50\.0 kB are"
    ):
        fetch()
    assert not service.grants


@pytest.mark.parametrize("packed", [False, True])
def test_a_disk_that_fills_up_loses_nothing(service, fetch, folder, monkeypatch, packed):
    expected, real = held(service), Path.open

    def full(path, mode="r", *rest, **options):
        if mode == ("wb" if packed else "ab"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(path, mode, *rest, **options)

    radiance(service).pack("zip") if packed else None
    with monkeypatch.context() as patch, pytest.raises(ChochoError, match="the disk is full"):
        patch.setattr(Path, "open", full)
        fetch()
    fetch()
    assert contents(folder) == expected
    assert not packed or [x[0] for x in service.sent].count(radiance(service).name) == 1


def test_the_password_does_not_follow_a_redirect(service, fetch):
    service.faults["token"] = ["elsewhere"]
    with pytest.raises(ChochoError, match=r"cannot log in: 127\.0\.0\.1 answered 307"):
        fetch()
    assert "elsewhere" not in dict(service.requests)


def test_a_foreign_host_that_wants_the_token_does_not_get_it(service, fetch):
    service.redirect, service.faults["elsewhere"] = "elsewhere", [401]
    (cause,) = fetch().missing.values()
    assert "It got none, since it is not in the [archive] settings" in cause


@pytest.mark.parametrize("address", ["https://me:secret@example.org", "http://example.org", "x"])
def test_an_address_that_would_expose_the_account_is_refused(address):
    with pytest.raises(ValueError, match=r"archive\.token") as caught:
        Settings(archive={"token": address})
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_netrc_serves_the_login_and_nothing_else(service, fetch, tmp_path, monkeypatch, encoding):
    monkeypatch.delenv("CDSE_USERNAME"), monkeypatch.delenv("CDSE_PASSWORD")
    (tmp_path / "netrc").write_text("default login other password elsewhere\n")
    with pytest.raises(ChochoError, match="downloading needs an account"):
        fetch()
    entry = f'machine 127.0.0.1\r\n login {USER}\r\n password "{PASSWORD}"\r\n'
    (tmp_path / "netrc").write_text(entry, encoding)
    service.redirect = "catalogue"  # On a redirect, requests would read the file itself.
    assert fetch().status == 0
    assert not any("Basic" in text for _, text in service.requests)


@pytest.mark.parametrize(
    ("text", "password"),
    [
        ("machine a login b password c\n\n# Ours\nmachine host login me password Heron", "Heron"),
        ("machine host # here\n login me\n #password old\n password #1 # note", "#1"),
        (r"machine host login me password Xy\7q!Lm", r"Xy\7q!Lm"),
        (r'machine HOST password "Xy\7 \"q\\" login me', r'Xy\7 "q' + "\\"),
        ('macdef x\nmachine y z\n\nmachine host login me password a"b\ndefault password c', 'a"b'),
    ],
)
def test_netrc_as_people_write_it(tmp_path, text, password):
    (tmp_path / "netrc").write_text(text)
    found = account.find_account({}, ["host"])
    assert (found.username, found.password) == ("me", password)


def test_a_faulty_netrc_is_not_quoted(fetch, tmp_path, monkeypatch):
    monkeypatch.delenv("CDSE_PASSWORD")
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login me password two halves\n")
    with pytest.raises(ChochoError, match="this is not a netrc file") as caught:
        fetch()
    assert "halves" not in str(caught.value)


def test_the_prompt_asks_for_the_code_when_the_password_is_not_enough(service, fetch, monkeypatch):
    service.code, answers = lambda: ["123456"], [USER, PASSWORD, "123 456"]
    monkeypatch.delenv("CDSE_USERNAME"), monkeypatch.delenv("CDSE_PASSWORD")
    monkeypatch.setattr(account, "_can_prompt", lambda: True)
    monkeypatch.setattr(account, "_prompt", lambda *_, **__: answers.pop(0))
    assert fetch().status == 0 and not answers


def test_one_code_serves_one_login_and_its_key_serves_all(service, fetch, monkeypatch):
    key = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ"
    assert account.one_time_code(key, 1111111109) == "081804"  # RFC 6238, appendix B.
    service.uses, service.renewals, service.code = 1, 1, lambda: ["123456"]
    with pytest.raises(ChochoError, match="With two-factor authentication, set CDSE_TOTP"):
        fetch()
    monkeypatch.setenv("CDSE_TOTP", "123456")
    with pytest.raises(ChochoError, match="a two-factor code serves only once"):
        fetch(connections=1)
    service.code = lambda: [account.one_time_code(key, time.time() - x) for x in (0, 30)]
    monkeypatch.setenv("CDSE_TOTP_SECRET", key.lower())
    assert fetch().status == 0


@pytest.mark.parametrize("style", ["links", "old"])
def test_official_files_need_no_token(service, fetch, folder, style):
    service.pal_style = style
    service.items += [
        variant(x, "OFFL_L2__NO2___", "PAL__L2__CHOCHO") for x in service.named("NO2")
    ]
    service.faults["CHOCHO"] = ["cut"]
    fetch("official")
    assert contents(folder) == held(service)
    assert not any("Authoriz" in text for host, text in service.requests if host in "pal elsewhere")


@pytest.mark.parametrize("layout", ["file", "folder"])
def test_a_mounted_archive_is_linked(service, fetch, folder, tmp_path, layout):
    for item in service.items:
        path = tmp_path / "mount" / item.entry()["S3Path"].removeprefix("/eodata/")
        path = path / item.name if layout == "folder" else path
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(item.body)
    assert {file.action for file in fetch(mount=tmp_path / "mount").files} == {"link"}
    assert all(x.is_symlink() for x in folder.glob("S5P*")) and contents(folder) == held(service)
    assert not service.grants
    shutil.rmtree(tmp_path / "mount")
    assert {file.action for file in fetch().files} == {"download"}
    assert not any(x.is_symlink() for x in folder.glob("S5P*"))


def test_without_links_mounted_files_are_used_in_place(
    service, fetch, tmp_path, monkeypatch, caplog
):
    def refuse(*_):
        raise OSError(1, "Operation not permitted")

    mount, paths = tmp_path / "mount", set()
    for item in service.items:
        paths.add(path := mount / item.entry()["S3Path"].removeprefix("/eodata/"))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(item.body)
    monkeypatch.setattr(type(mount), "symlink_to", refuse)
    summary = fetch(mount=mount)
    assert summary.status == 0 and set(summary.paths) == paths and not service.sent
    assert "no link can be made" in caplog.text


def test_the_catalogue_cannot_have_another_file_linked(service, fetch, folder, tmp_path):
    item = radiance(service)
    (tmp_path / "private").write_bytes(item.body)
    item.says["S3Path"] = str(tmp_path / "private")
    assert {file.action for file in fetch().files} == {"download"}


def test_the_user_s_copies_are_kept_unless_they_are_cut_short(service, fetch, folder):
    (folder / "mine").mkdir(parents=True)
    whole, cut = service.named("RA_BD4")[:2]
    (folder / "mine" / whole.name).write_bytes(whole.body)
    (folder / cut.name).write_bytes(cut.body[:-1])
    assert folder / "mine" / whole.name in fetch().paths
    assert contents(folder) == {k: v for k, v in held(service).items() if k != whole.name}


def command(service, tmp_path, *words):
    (tmp_path / "s.toml").write_text(format_settings(Settings(archive=service.archive())))
    words = ["fetch", "--settings", str(tmp_path / "s.toml"), *map(str, words)]
    return CliRunner().invoke(app, words, catch_exceptions=False)


def test_the_command_lists_and_then_downloads(service, folder, tmp_path):
    listing = command(service, tmp_path, "--day", DAY, "--output", folder, "--dry-run").stdout
    size = len(radiance(service).body) / 1000
    assert f"{DAY}  {radiance(service).name}    {size:.1f} kB  download" in listing
    result = command(service, tmp_path, "--from", DAY, "--to", "2021-08-16", "--output", folder)
    assert result.exit_code == 3 and f"7 downloaded ({7 * size:.1f} kB)" in result.stdout
    assert command(service, tmp_path, "--from", DAY, "--output", folder).exit_code == 2


def test_the_check_tries_every_service_on_one_file(serve, small_day, tmp_path, monkeypatch):
    service = serve(granules(small_day / "granules"))
    result = command(service, tmp_path, "--check")
    for finding in ("3 radiance files, 2 of them", "can be renewed", "checksum is right", "6 rows"):
        assert finding in result.stdout
    assert "goes on where it stopped" in result.stdout and result.exit_code == 0
    for finding in (
        "L1B_RA_BD4: 3 TEST of collection 03, processor 020100",
        "processor  2.1.0.25042",
        "ranges     work, with an ETag",
        "radiance: 1 x 160 x 6 x 497 in chunks of 1 x 1 x 6 x 497, with shuffle, deflate 3",
        "small_pixel_radiance: 1 x 160 x 6 without chunks, with no filter",
    ):
        assert finding in result.stdout
    assert sum(size for name, _, size in service.sent if "RA_BD4" in name) < 200_000
    assert service.keys == {}
    mirror = {key: value for key, value in service.archive().items() if key != "s3_keys"}
    found = dict(check_services(chocho_dask.Settings(archive=mirror)))
    assert "its token is not sent" in found["S3"]
    service.ranges = False
    assert "the server ignores byte ranges" in command(service, tmp_path, "--check").stdout
    monkeypatch.setenv("CDSE_PASSWORD", "wrong")
    with pytest.raises(ChochoError, match="was refused"):
        command(service, tmp_path, "--check")


def test_a_token_that_has_served_and_runs_out_costs_no_retry(service, fetch):
    service.uses = 1
    fetch(retries=0, connections=1)
    assert len({name for name, *_ in service.sent}) == 7


def test_nor_does_one_whose_refusal_overtakes_the_download_that_it_served(service, fetch):
    def hold(*_):
        service.watch = lambda *_: None
        wait_until(lambda: sum(host == "download" for host, _ in service.requests) >= 4)
        time.sleep(0.2)

    service.uses, service.watch = 1, hold
    assert fetch(retries=0).status == 0

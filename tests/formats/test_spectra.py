import csv
import hashlib
import socket
import threading
from dataclasses import astuple, replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.spectra import published as spectra
from chocho_dask.formats.spectra.published import MANIFEST, fetch_spectra, load_spectra

CONTENT = b"400 1e-22\n450 2e-22\n"


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that a loopback server offers in place of every published address."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        for role, entry in MANIFEST.items():
            (folder / entry.file).write_bytes(CONTENT)
            url = f"http://127.0.0.1:{server.server_port}/{entry.file}"
            sha256 = hashlib.sha256(CONTENT).hexdigest()
            monkeypatch.setitem(MANIFEST, role, replace(entry, url=url, sha256=sha256))
        monkeypatch.setattr(spectra, "_cache", lambda: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield folder
        server.shutdown()


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_first_use_fetches_only_what_it_needs_and_only_once(served, tmp_path):
    assert load_spectra(None, []) == {}
    assert not (tmp_path / "cache").exists()
    assert load_spectra(None, ["O3"])["O3"].values.tolist() == [1e-22, 2e-22]
    assert names(tmp_path / "cache") == [MANIFEST["O3"].file]
    (served / MANIFEST["O3"].file).unlink()
    assert load_spectra(None, ["O3"])["O3"].wavelength.tolist() == [400, 450]


def test_a_damaged_cache_heals(served):
    cached = fetch_spectra() / MANIFEST["O3"].file
    cached.write_bytes(CONTENT[:9])
    load_spectra(None, ["O3"])
    assert cached.read_bytes() == CONTENT


def test_fetching_fills_a_folder_but_spares_a_users_file(served, tmp_path):
    folder = fetch_spectra(tmp_path / "a" / "b")
    assert names(folder) == names(served)
    (folder / MANIFEST["O4"].file).write_text("mine")
    with pytest.raises(InputError, match="not the published file"):
        fetch_spectra(folder)
    assert (folder / MANIFEST["O4"].file).read_text() == "mine"


@pytest.mark.parametrize(("folder_mode", "file_mode"), [(0o755, 0o644), (0o750, 0o640)])
def test_whoever_can_read_the_folder_can_read_the_spectra(served, tmp_path, folder_mode, file_mode):
    (tmp_path / "group").mkdir()
    (tmp_path / "group").chmod(folder_mode)
    folder = fetch_spectra(tmp_path / "group")
    assert {path.stat().st_mode & 0o777 for path in folder.iterdir()} == {file_mode}


def test_bad_downloads_leave_nothing(served, tmp_path):
    (served / MANIFEST["O3"].file).write_text("<html>")
    with pytest.raises(ChochoError, match="wrong checksum"):
        load_spectra(None, ["O3"])
    (served / MANIFEST["O3"].file).unlink()
    with pytest.raises(ChochoError, match="answered 404"):
        load_spectra(None, ["O3"])
    assert names(tmp_path / "cache") == []


def test_without_a_network_the_error_lists_files_and_addresses(served, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/o3"
        monkeypatch.setitem(MANIFEST, "O3", replace(MANIFEST["O3"], url=url))
        with pytest.raises(ChochoError, match="cannot be reached") as caught:
            load_spectra(None, ["O3", "O4"])
    for expected in ("--spectra", url, MANIFEST["O4"].file, MANIFEST["O4"].url):
        assert expected in str(caught.value)


def test_an_unwritable_folder_is_not_blamed_on_the_network(served, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ChochoError, match="cannot write"):
        fetch_spectra(tmp_path / "file" / "spectra")


def test_a_named_folder_is_never_filled(served, tmp_path):
    with pytest.raises(InputError, match=MANIFEST["solar"].url):
        load_spectra(tmp_path, ["solar"])


def test_manifest_matches_the_published_list(shared):
    with (shared / "spectra" / "manifest.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    listed = {r["role"]: (r["file"], r["credit"], r["sha256"], r["url"]) for r in rows}
    assert {role: astuple(entry) for role, entry in MANIFEST.items()} == listed


def sharp_peak(spectrum):
    near = np.abs(spectrum.wavelength - 440.3) < 1
    return spectrum.wavelength[near][spectrum.values[near].argmax()]


def test_published_spectra(shared, caplog):
    loaded = load_spectra(shared / "spectra", MANIFEST)
    assert not caplog.records
    assert sharp_peak(loaded["glyoxal"]) == pytest.approx(440.26, abs=0.01)
    assert loaded["Liquid Water"].values[0] == 0.00467
    assert loaded["NO2_220K"].wavelength[0] == 238.1548
    assert all(s.values.ndim == 1 and (np.diff(s.wavelength) > 0).all() for s in loaded.values())


def save_glyoxal(folder, peak):
    wavelength = np.arange(435, 460, 0.01)
    values = 1e-19 + 8e-19 * np.exp(-(((wavelength - peak) / 0.03) ** 2))
    np.savetxt(folder / MANIFEST["glyoxal"].file, np.c_[wavelength, values])


@pytest.mark.parametrize(
    ("peak", "verdict"), [(440.387, "twice"), (440.26, "as they are"), (440.138, "in air")]
)
def test_another_glyoxal_copy_is_judged_by_its_peak(tmp_path, caplog, peak, verdict):
    save_glyoxal(tmp_path, peak)
    glyoxal = load_spectra(tmp_path, ["glyoxal"])["glyoxal"]
    assert sharp_peak(glyoxal) == pytest.approx(440.26, abs=0.01)
    assert verdict in caplog.text


def test_a_glyoxal_copy_on_no_known_scale_is_refused(tmp_path):
    save_glyoxal(tmp_path, 440.6)
    with pytest.raises(InputError, match="no sharp peak"):
        load_spectra(tmp_path, ["glyoxal"])


def test_other_changed_files_warn_and_have_their_unit_checked(tmp_path, caplog):
    (tmp_path / MANIFEST["O3"].file).write_bytes(CONTENT)
    load_spectra(tmp_path, ["O3"])
    assert "not the published file" in caplog.text
    (tmp_path / MANIFEST["O4"].file).write_bytes(CONTENT)
    with pytest.raises(InputError, match="cm5 molec-2"):
        load_spectra(tmp_path, ["O4"])

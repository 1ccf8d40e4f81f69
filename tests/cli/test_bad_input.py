"""A newcomer's mistakes: each gets one message with the file or setting and the cause."""

import subprocess
import sys

import netCDF4
import pytest

from chocho_dask import ChochoError
from chocho_dask.formats.spectra import published
from chocho_dask.formats.spectra.published import MANIFEST
from tests.cluster.commands import chocho
from tests.pipeline import folders


@pytest.fixture
def granules(tiny, tmp_path, monkeypatch):
    """A copy to spoil, on a machine without a network or cached spectra."""
    monkeypatch.setattr(published, "_cache", lambda: tmp_path / "cache")
    monkeypatch.setattr(published, "_download", lambda *_: "the server cannot be reached")
    return folders.copy(tiny.granules, tmp_path / "granules")


@pytest.fixture
def refusal(granules, tmp_path):
    """Runs the command, which must fail and leave no product. Gives the message."""

    def run(*options):
        with pytest.raises(ChochoError) as caught:
            chocho("run", granules, "--output", tmp_path / "l2", *options)
        assert [x for x in tmp_path.glob("l2/**/*") if "S5P" in x.name or "report" in x.name] == []
        return str(caught.value)

    return run


def remove(granules, *patterns):
    for pattern in patterns:
        for path in granules.glob(pattern):
            path.unlink()


@pytest.mark.parametrize("kind", ["L1B_RA_BD4", "L1B_IR_UVN"])
def test_a_missing_product_is_named_before_anything_starts(granules, refusal, tmp_path, kind):
    remove(granules, f"*{kind}*")
    assert f"file ({kind}) among the inputs" in refusal()
    assert not (tmp_path / "l2").exists()


def test_no_pacific_coverage(granules, refusal):
    remove(granules, f"*_RA_*_{folders.WEST}_*", f"*_RA_*_{folders.EAST}_*")
    assert refusal().startswith("2021-08-15: no granule crosses the Pacific reference sector")


def test_unreadable_radiances(granules, refusal):
    for path in (paths := list(granules.glob("*_RA_*"))):
        path.write_bytes(path.read_bytes()[:5000])
    lines = refusal().splitlines()
    for path in paths:
        assert sum(line.count(path.name) == 1 and "truncated" in line for line in lines) == 1


def test_an_unknown_setting(refusal, tmp_path):
    (path := tmp_path / "settings.toml").write_text("[fit]\nwindwo = [435, 460]\n")
    message = refusal("--settings", path)
    assert all(part in message for part in (str(path), "fit.windwo", "window"))


def test_a_spectra_folder_that_lacks_files(refusal, tmp_path):
    (folder := tmp_path / "spectra").mkdir()
    (folder / MANIFEST["solar"].file).touch()
    message = refusal("--spectra", folder)
    assert message.startswith(f"{folder}: lacks reference spectra")
    assert [role for role, entry in MANIFEST.items() if entry.url not in message] == ["solar"]
    assert not (tmp_path / "l2").exists()


@pytest.mark.parametrize("orbit", ["*", folders.AMAZON])
def test_granules_from_elsewhere_never_get_the_stand_in_spectra(granules, refusal, orbit):
    """The same files give `tiny.output` without a download, as long as they say who made them."""
    for path in granules.glob(f"*_RA_*_{orbit}_*"):
        with netCDF4.Dataset(path, "a") as dataset:
            dataset.delncattr("simulated_by")
    assert "cannot download" in refusal()


def test_the_message_is_all_that_is_printed(tmp_path):
    command = [sys.executable, "-m", "chocho_dask", "run", tmp_path, "--output", tmp_path / "l2"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr == "error: there is no radiance file (L1B_RA_BD4) among the inputs\n"

"""Cropped granules, against their originals, from a store that fails in every known way."""

import json
import logging
import shutil
import subprocess
import threading
import time
from itertools import pairwise

import h5py
import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chocho_dask
from chocho_dask import ChochoError, Settings
from chocho_dask.archive import crop, s3
from chocho_dask.archive.ranges import merged
from chocho_dask.formats.granules.cropped import Needs, read_crop
from chocho_dask.geography import Box
from tests.fetching.holdings import granules
from tests.fetching.troubles import failing, having, zipped
from tests.outside import needs
from tests.pipeline import folders
from tests.pipeline.folders import DAY, long

MODE = "BAND4_RADIANCE/STANDARD_MODE"
BOX, WIDER = (-75.0, -15.0, -50.0, 5.0), (-75.0, -35.0, -50.0, 5.0)


@pytest.fixture(scope="module")
def orbit(tmp_path_factory):
    return folders.tiny_day(tmp_path_factory.mktemp("orbit"), orbits=(9,), rows=6, scanlines=128)


@pytest.fixture
def service(serve, orbit):
    return serve(granules(orbit))


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "in"


@pytest.fixture
def fetch(service, folder):
    def call(bbox=BOX, crop=True, fit=(), **archive):
        service.sent.clear()
        settings = Settings(archive=service.archive(**archive), fit=dict(fit))
        return chocho_dask.fetch(folder, settings, first_day=DAY, bbox=bbox, crop=crop)

    return call


def radiance(folder):
    (path,) = folder.glob("S5P*RA_BD4*")
    return path


def received(service):
    return sum(size for name, _, size in service.sent if "RA_BD4" in name)


def variables(group):
    yield from ((f"{group.path}/{name}", x) for name, x in group.variables.items())
    for child in group.groups.values():
        yield from variables(child)


def assert_is_part(cropped, original, box=BOX):
    """By the netCDF library alone: the box is as in the original, and the rest is missing."""
    held = read_crop(cropped).held
    with netCDF4.Dataset(cropped) as ours, netCDF4.Dataset(original) as theirs:
        assert all(ours.getncattr(x) == theirs.getncattr(x) for x in theirs.ncattrs())
        found = dict(variables(ours))
        latitude, longitude = (
            next(theirs[path][0] for path in found if path.endswith(x))
            for x in ("/latitude", "/longitude")
        )
        inside = (longitude >= box[0]) & (longitude <= box[2])
        inside &= (latitude >= box[1]) & (latitude <= box[3])
        assert inside.any() and held[inside.any(axis=1)].all()
        for path, variable in found.items():
            source = theirs[path]
            assert (variable.dimensions, variable.shape) == (source.dimensions, source.shape)
            np.testing.assert_equal(vars(variable), vars(source))
            part = (0, held) if variable.dimensions[1:2] == ("scanline",) else ...
            np.testing.assert_equal(variable[:][part].tolist(), source[:][part].tolist(), path)
            if path.endswith("/radiance"):
                assert variable[:][0, ~held].mask.all()
    return held


def test_a_cropped_file_is_its_original_in_the_box(service, fetch, folder, orbit):
    summary = fetch()
    held = assert_is_part(radiance(folder), radiance(orbit))
    assert radiance(folder).name.endswith(".cropped.nc") and 10 < held.sum() < 20
    assert received(service) < radiance(orbit).stat().st_size / 3
    assert [x.action for x in summary.files if "RA_BD4" in x.path.name] == ["crop"]
    assert "download" not in dict(service.requests) and not list(folder.glob(".S5P*"))
    assert {x.action for x in fetch().files} == {"present"} and not service.sent


def test_the_netcdf_tools_and_harp_read_it(fetch, folder):
    needs(shutil.which("ncdump") and shutil.which("harpcheck"), "needs netcdf-bin and harp")
    fetch()
    header = subprocess.check_output(["ncdump", "-h", radiance(folder)], text=True)
    assert "float radiance(time, scanline, ground_pixel, spectral_channel)" in header
    assert "phony" not in header and "quality_level" not in header
    subprocess.run(["harpcheck", radiance(folder)], check=True, capture_output=True)


def rewritten(source, target, **options):
    """The granule as another writer would store it."""

    def copy(old, new):
        new.setncatts(vars(old))
        for name, dimension in old.dimensions.items():
            new.createDimension(
                name, None if name in options.get("unlimited", ()) else len(dimension)
            )
        for name, variable in old.variables.items():
            attributes, own = vars(variable), {k: v for k, v in options.items() if k != "unlimited"}
            kind = variable.datatype
            if isinstance(kind, netCDF4.VLType):
                kind, own = new.createVLType(np.float32, kind.name), {"chunksizes": (1, 50, 4)}
            made = new.createVariable(
                name,
                kind,
                variable.dimensions,
                fill_value=attributes.pop("_FillValue", None),
                **own,
            )
            made.setncatts(attributes)
            made[tuple(map(slice, variable.shape))] = variable[:]
        for name, group in old.groups.items():
            copy(group, new.createGroup(name))

    with netCDF4.Dataset(source) as old, netCDF4.Dataset(target, "w") as new:
        copy(old, new)
    return target


@long
@pytest.mark.parametrize(
    "storage",
    [
        {"chunks": (7, 4, 200), "small_pixels": "padded"},
        {"chunks": (1, 1, 497), "shuffle": False},
        {"chunks": (16, 6, 497), "deflate_level": 0, "small_pixels": "absent"},
        {"contiguous": True},
        {"compression": "zlib", "fletcher32": True, "unlimited": ["scanline"]},
    ],
    ids=str,
)
def test_any_storage_is_cropped(service, fetch, folder, orbit, tmp_path, storage):
    if "chunks" in storage:
        made = folders.tiny_day(tmp_path, orbits=(9,), rows=6, scanlines=128, **storage)
        original = radiance(made)
    else:
        original = rewritten(radiance(orbit), tmp_path / "other.nc", **storage)
    service.named("RA_BD4")[0].body = original.read_bytes()
    fetch()
    assert assert_is_part(radiance(folder), original).mean() < 0.3
    fetch(WIDER)
    assert assert_is_part(radiance(folder), original, WIDER).mean() < 0.5


@long
def test_a_real_no2_granule_keeps_only_what_is_read(service, folder, shared):
    (real,) = (shared / "real").glob("S5P_NRTI_L2__NO2*.nc")
    service.named("NO2")[0].body = real.read_bytes()
    settings = Settings(archive=service.archive())
    (file,) = chocho_dask.fetch(folder, settings, first_day=DAY, only="no2", crop=True).files
    assert file.action == "crop" and assert_is_part(file.path, real, (-180, -90, 180, 90)).all()
    ours, theirs = (chocho_dask.open_l2(path, gas="no2") for path in (file.path, real))
    for name in ("nitrogendioxide_tropospheric_column", "latitude_bounds", "qa_value", "time"):
        np.testing.assert_array_equal(ours[name], theirs[name])


def test_a_larger_box_fetches_only_what_is_missing(service, fetch, folder, orbit):
    fetch()
    with h5py.File(radiance(orbit)) as file:
        spectra = file[f"{MODE}/OBSERVATIONS/radiance"].id
        lines = np.flatnonzero(read_crop(radiance(folder)).held)[1:-1].tolist()
        had = [spectra.get_chunk_info_by_coord((0, line, 0, 0)).byte_offset for line in lines]
    fetch(WIDER)
    asked = [range(at, at + size) for name, at, size in service.sent if "RA_BD4" in name]
    assert not any(offset + 6000 in one for offset in had for one in asked)
    assert_is_part(radiance(folder), radiance(orbit), WIDER)
    assert len(read_crop(radiance(folder)).places) == 3
    fetch(BOX)
    assert not service.sent
    fetch(BOX, fit={"weighted": True})
    with netCDF4.Dataset(radiance(folder)) as enlarged:
        assert "radiance_noise" in enlarged[f"{MODE}/OBSERVATIONS"].variables
    assert_is_part(radiance(folder), radiance(orbit), WIDER)


def test_a_cropped_file_never_passes_for_a_whole_one(fetch, folder, orbit):
    fetch()
    radiance(folder).rename(folder / radiance(orbit).name)
    fetch(crop=False)
    assert radiance(folder).read_bytes() == radiance(orbit).read_bytes()


TROUBLES = {
    "cut": failing(RA_BD4=[None, *["cut", None, "drop"] * 12]),
    "429": failing(s3=[None, 429, 429, None, 503, (429, {}, {"Retry-After": 0})]),
    "a new key takes a while": having(key_delay=9),
    "keys expire": having(key_uses=11),
    "the keys manager is busy": failing(s3_keys=[502]),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_it_arrives_despite(service, fetch, folder, orbit, trouble, caplog):
    caplog.set_level(logging.DEBUG)
    TROUBLES[trouble](service)
    assert fetch().status == 0
    assert_is_part(radiance(folder), radiance(orbit))
    written = b"".join(path.read_bytes() for path in folder.iterdir()) + caplog.text.encode()
    assert not any(secret in written for secret in (b"secret-", b"token-"))
    assert service.keys == {}


@pytest.mark.parametrize(
    ("trouble", "reason"),
    [
        (having(ranges=False), "the server ignores byte ranges"),
        (having(ranges=501), "the server refuses byte ranges"),
        (zipped("zip"), "perhaps a zip archive"),
    ],
)
def test_what_cannot_be_cropped_is_taken_whole(
    service, fetch, folder, orbit, caplog, trouble, reason
):
    trouble(service)
    assert {x.action for x in fetch().files} == {"download"} and reason in caplog.text
    assert radiance(folder).read_bytes() == radiance(orbit).read_bytes()


def test_where_cropping_saves_little_the_file_is_taken_whole(
    service, fetch, folder, tmp_path, caplog
):
    made = folders.tiny_day(tmp_path, orbits=(9,), rows=6, scanlines=400, chunks=(400, 6, 497))
    service.named("RA_BD4")[0].body = whole = radiance(made).read_bytes()
    fetch()
    assert radiance(folder).read_bytes() == whole
    assert "RA_BD4" in next(x for x in caplog.messages if "would save less" in x and "BD4" in x)


def test_a_layout_beyond_the_requests_is_taken_whole(service, fetch, folder, monkeypatch, caplog):
    monkeypatch.setitem(crop._REQUESTS, "L1B_RA_BD4", 8)
    fetch()
    assert "more than 8 requests" in caplog.text and read_crop(radiance(folder)) is None
    assert sum("RA_BD4" in name for name, *_ in service.sent) == 8 + 1


def radiance_chunk(path, line):
    with h5py.File(path) as file:
        return file[f"{MODE}/OBSERVATIONS/radiance"].id.get_chunk_info_by_coord((0, line, 0, 0))


def test_a_chunk_that_does_not_inflate_is_fetched_again(service, fetch, folder, orbit):
    fetch()
    line = int(np.flatnonzero(read_crop(radiance(folder)).held)[3])
    radiance(folder).unlink()
    (item,), at = service.named("RA_BD4"), radiance_chunk(radiance(orbit), line).byte_offset + 99
    whole, begun = item.body, []

    def damage_once(asked, start):
        begun.extend([1] * (asked is item and start == 0))
        item.body = whole if begun[2:] else whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]

    service.watch = damage_once
    fetch()
    assert len(begun) == 4  # Each try asks for the first byte, and then for the header.
    assert_is_part(radiance(folder), radiance(orbit))


@pytest.mark.parametrize("if_match", [True, pytest.param(False, marks=long)])
def test_a_file_that_is_replaced_is_not_mixed(service, fetch, folder, orbit, tmp_path, if_match):
    """Without compression both have their chunks in the same places, and no checksums."""
    scene = {"orbits": (9,), "rows": 6, "scanlines": 128, "deflate_level": 0}
    old, new = (radiance(folders.tiny_day(tmp_path / str(x), seed=x, **scene)) for x in (1, 2))
    (item,), service.if_match = service.named("RA_BD4"), if_match
    item.body = old.read_bytes()

    def replace_midway(*_):
        if received(service) > 200_000:
            item.body = new.read_bytes()

    service.watch = replace_midway
    fetch()
    assert_is_part(radiance(folder), new)
    item.body, service.watch = old.read_bytes(), lambda *_: None
    fetch(WIDER)
    assert_is_part(radiance(folder), old, WIDER)


def test_the_next_command_goes_on_where_one_broke_off(service, fetch, folder, orbit):
    fetch()
    full, count = received(service), sum("RA_BD4" in name for name, *_ in service.sent)
    radiance(folder).unlink()
    service.faults["RA_BD4"] = [None] * (count - 2) + ["cut", 404]
    assert fetch().status == 3
    first, (journal,) = received(service), folder.glob(".*RA_BD4*.part")
    journal.write_bytes(journal.read_bytes() + b"\x07" * 30)  # A record that a kill has cut.
    fetch()
    assert first + received(service) == full + 1
    assert_is_part(radiance(folder), radiance(orbit))


def test_a_key_from_the_environment_needs_no_login(service, fetch, folder, monkeypatch, caplog):
    monkeypatch.setenv("CDSE_S3_ACCESS_KEY", "mine")
    with pytest.raises(ChochoError, match="set both CDSE_S3_ACCESS_KEY and CDSE_S3_SECRET_KEY"):
        fetch()
    monkeypatch.setenv("CDSE_S3_SECRET_KEY", "secret-mine")
    service.keys["mine"] = [0, 10**9]
    assert fetch().status == 0 and not service.grants and list(service.keys) == ["mine"]
    service.keys["mine"] = [0, 3]
    with (
        monkeypatch.context() as patch,
        pytest.raises(ChochoError, match="refuses the key in CDSE"),
    ):
        patch.delenv("CDSE_PASSWORD")
        fetch(WIDER)
    assert fetch(WIDER).status == 0 and "One is made from the login instead" in caplog.text
    assert list(service.keys) == ["mine"]


@pytest.mark.parametrize("has_work", [True, False])
def test_the_key_of_a_killed_run_is_removed_by_the_next(service, fetch, folder, has_work):
    service.faults["s3_keys"], service.max_keys = [None, 500], 1
    fetch()
    (left,) = service.keys
    assert json.loads((folder / s3.KEY_NOTE).read_text())["access_id"] == left
    fetch(WIDER) if has_work else fetch()
    assert service.keys == {} and not (folder / s3.KEY_NOTE).exists()
    service.max_keys = 0
    with pytest.raises(ChochoError, match=r"Max number of credentials.*Delete keys"):
        fetch(None)


def test_a_key_that_never_works_ends_the_command(service, fetch, monkeypatch):
    monkeypatch.setattr(s3, "_ACTIVATION_SECONDS", 0.05)
    service.key_delay = 10**9
    with pytest.raises(ChochoError, match=r"does not accept its own new key.*InvalidAccessKeyId"):
        fetch()
    assert service.keys == {}


def test_the_requests_of_all_threads_stay_within_the_limit(service, fetch, monkeypatch):
    limit, asked = s3.RateLimit(5, 0.1, threading.Event()), []
    monkeypatch.setattr(s3, "RateLimit", lambda *given: asked.append(given[:2]) or limit)
    started = time.monotonic()
    fetch()
    count = sum(host == "s3" for host, _ in service.requests)
    assert asked == [(1800, 60)] and time.monotonic() - started >= (count - 1) // 5 * 0.1 > 0.5


def test_thinning_needs_cropping(fetch):
    with pytest.raises(ChochoError, match="pacific_share thins what --crop takes"):
        fetch(crop=False, pacific_share=0.5)


@given(st.floats(0.05, 1), st.floats(0.05, 1))
def test_a_larger_share_of_the_pacific_holds_a_smaller_one(one, other):
    zeros, sector = np.zeros((4172, 1)), frozenset([Box((-1, 1), (-1, 1))])
    less, more = (
        Needs(None, sector, x).in_pacific(zeros, zeros, zeros) for x in sorted([one, other])
    )
    assert not (less & ~more).any() and abs(less.mean() - min(one, other)) < 0.015


@given(st.lists(st.tuples(st.integers(0, 200), st.integers(1, 9)), min_size=1), st.integers(1, 9))
def test_merged_ranges_cover_all_and_waste_the_least(pieces, most):
    wanted = {x for start, size in pieces for x in range(start, start + size)}
    joined = merged([(start, start + size) for start, size in pieces], 0, most)
    covered = [x for start, stop in joined for x in range(start, stop)]
    gaps = sorted(b - a - 1 for a, b in pairwise(sorted(wanted)) if b > a + 1)
    assert len(joined) <= most and wanted <= set(covered)
    assert len(covered) - len(wanted) == sum(gaps[: max(len(gaps) + 1 - most, 0)])

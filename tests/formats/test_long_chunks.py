"""A chunk that spans many blocks of scanlines is inflated once, and does not stay in memory."""

import pickle
import subprocess
import sys
import tempfile
from collections import Counter
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest

from chocho_dask.analysis.reading.swath import NetcdfReader, open_flat
from chocho_dask.errors import InputError
from chocho_dask.formats.hdf5 import chunks, kept, ragged
from chocho_dask.formats.hdf5 import reader as hdf
from chocho_dask.formats.hdf5.variables import PIXEL
from tests.archives.granules import overwrite
from tests.formats.test_hdf import ZLIB, assert_vectors, stored, write_vectors

SIZES = {"time": 1, "scanline": 700, "ground_pixel": 450, "corner": 4}
FORM = (*PIXEL, "corner")
VALUES = np.random.default_rng(0).integers(0, 99, (700, 450, 4)).astype("f4")


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    """A function that lists the temporary files."""
    kept.release()
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(hdf, "_pixels", kept.InMemory(2**22))
    yield lambda: list(folder.glob("*/chunks/*"))
    kept.release()


@pytest.fixture
def inflated(monkeypatch):
    """How often each chunk has been decoded."""
    counts = Counter()
    for kind in (chunks.Chunks, chunks.ForeignChunks):

        def planes(self, file, origin, original=kind._planes):
            counts[self.name, origin] += 1
            return original(self, file, origin)

        monkeypatch.setattr(kind, "_planes", planes)
    return counts


def write(path, chunk=(700, 450, 4), order=tuple(SIZES), names="a", **options):
    with netCDF4.Dataset(path, "w") as dataset:
        for dimension, size in SIZES.items():
            dataset.createDimension(dimension, size)
        sizes = [dict(zip(SIZES, (1, *chunk), strict=True))[x] for x in order]
        for name in names:
            variable = dataset.createVariable(name, "f4", order, chunksizes=sizes, **ZLIB | options)
            variable[:] = VALUES[None].transpose([list(SIZES).index(x) for x in order])
    return [stored(path, name, FORM) for name in names]


def read_in_blocks(path, variables, opener=hdf.open_hdf):
    for first in range(0, 700, 128):
        with opener(path) as reader:
            for variable in variables:
                part = reader.raw(variable, range(first, min(first + 128, 700)))
                np.testing.assert_array_equal(part, VALUES[first : first + 128])


@pytest.mark.parametrize(
    "storage",
    [
        {"fletcher32": True},
        {"chunk": (600, 200, 3), "shuffle": False},
        {"order": ("corner", "ground_pixel", "time", "scanline")},
        {"compression": "szip", "szip_coding": "nn", "szip_pixels_per_block": 8},
    ],
)
def test_each_long_chunk_is_inflated_once(tmp_path, inflated, temporary, storage):
    read_in_blocks(tmp_path / "v.nc", write(tmp_path / "v.nc", names="ab", **storage))
    assert set(inflated.values()) == {1}
    assert not hdf._pixels.chunks and temporary()
    kept.release()
    assert not temporary()


def test_so_is_each_of_a_file_that_netcdf4_reads(tmp_path, monkeypatch):
    bands, read = [], NetcdfReader._read
    monkeypatch.setattr(
        NetcdfReader, "_read", lambda *given: bands.append(given[2]) or read(*given)
    )
    read_in_blocks(tmp_path / "v.nc", write(tmp_path / "v.nc", (600, 200, 3)), open_flat)
    assert bands == [range(600), range(600, 700)]


def test_short_chunks_go_to_disk_only_if_a_block_reads_too_many(tmp_path, inflated, temporary):
    variables = write(path := tmp_path / "v.nc", (500, 450, 4), names="ab")
    read_in_blocks(path, variables[:1])
    assert set(inflated.values()) == {1} and not temporary()
    inflated.clear()
    read_in_blocks(path, variables)
    assert set(inflated.values()) == {1} and temporary()


def test_another_process_shares_the_inflated_chunk_and_a_killed_one_leaves_none(
    tmp_path, inflated, temporary
):
    variables = write(path := tmp_path / "v.nc")
    program = (
        "import pickle, sys; from chocho_dask.formats.hdf5.reader import open_hdf\n"
        "path, variable = pickle.load(sys.stdin.buffer)\n"
        "with open_hdf(path) as reader: print(reader.raw(variable, range(5)).size, flush=True)\n"
        "sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as worker:
        worker.stdin.write(pickle.dumps((path, variables[0])))
        worker.stdin.flush()
        assert worker.stdout.readline().strip() == b"9000"
        read_in_blocks(path, variables)
        assert not inflated
        kept.release()
        (left,) = temporary()
        worker.kill()
    overwrite(left, 0, b"what a power cut left")
    read_in_blocks(path, variables)
    kept.release()
    assert not temporary()


def test_damage_is_noticed_each_time_and_leaves_no_file(tmp_path, temporary):
    write(path := tmp_path / "v.nc", fletcher32=True)
    overwrite(path, path.stat().st_size - 5000, b"damage")
    for _ in range(2):
        with pytest.raises(InputError, match="damaged"):
            read_in_blocks(path, [stored(path, "a", FORM)])
    assert not temporary()


def test_a_full_temporary_folder_only_slows_the_reading(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(kept.shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    read_in_blocks(tmp_path / "v.nc", write(tmp_path / "v.nc"))
    assert caplog.text.count("Set TMPDIR") == 1


def test_the_files_of_earlier_granules_are_given_up(tmp_path, monkeypatch, temporary):
    monkeypatch.setattr(kept, "_MOST_BYTES", 1)
    for name in "xy":
        read_in_blocks(tmp_path / name, write(tmp_path / name, names="ab"))
        assert len(temporary()) == 2


def test_the_small_pixels_long_chunks_are_read_once(tmp_path, monkeypatch):
    expected, origins, read = (
        write_vectors(tmp_path / "v.nc", chunksizes=(1, 21, 13)),
        [],
        ragged.read_chunk,
    )
    monkeypatch.setattr(hdf, "_LONG_PIXELS", 100)
    monkeypatch.setattr(
        ragged, "read_chunk", lambda *given: origins.append(given[1]) or read(*given)
    )
    assert_vectors(tmp_path / "v.nc", expected)
    assert origins == [(0, 0, 0), (0, 0, 13), (0, 0, 26)]

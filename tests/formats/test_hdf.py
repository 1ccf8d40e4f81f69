"""Our own decoding of chunks and heaps, against netCDF4."""

import ctypes
import errno
import os
import zlib
from dataclasses import replace

import h5py
import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chocho_dask.errors import InputError
from chocho_dask.formats.files import open_netcdf
from chocho_dask.formats.hdf5 import ragged
from chocho_dask.formats.hdf5 import reader as hdf
from chocho_dask.formats.hdf5.chunks import chunks_of
from chocho_dask.formats.hdf5.variables import PIXEL, SPECTRUM, Stored, describe
from tests.archives.granules import FILL, damage_chunk, overwrite

SIZES = {"time": 1, "scanline": 21, "ground_pixel": 30, "spectral_channel": 70}
SMALL = "small_pixel_radiance"
ZLIB = {"compression": "zlib", "complevel": 1}


def new_file(path):
    dataset = netCDF4.Dataset(path, "w")
    for dimension, size in SIZES.items():
        dataset.createDimension(dimension, size)
    return dataset


def stored(path, name, form):
    with open_netcdf(path) as dataset:
        return describe(dataset, path, name, form)


def write_cube(path, order, kind, chunk, written=21, **options):
    """Returns [scanline, row, channel] as netCDF4 reads it."""
    with new_file(path) as dataset:
        chunks = chunk and [dict(zip(SIZES, (1, *chunk), strict=True))[x] for x in order]
        options["endian"] = "big" if kind[0] == ">" else "little"
        variable = dataset.createVariable("cube", kind, order, chunksizes=chunks, **options)
        part = tuple(slice(written if x == "scanline" else SIZES[x]) for x in order)
        variable[part] = np.random.default_rng(0).uniform(0, 120, [x.stop for x in part])
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_mask(False)
        return dataset["cube"][...].transpose([order.index(x) for x in SIZES])[0]


@settings(max_examples=120)
@given(
    order=st.permutations(list(SIZES)),
    kind=st.sampled_from(["<f4", ">f4", "<f8", "u1", ">i2"]),
    chunk=st.sampled_from([(1, 30, 70), (8, 30, 70), (21, 13, 32), (16, 29, 33), (5, 7, 9), None]),
    filters=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    written=st.sampled_from([21, 7]),
    scanlines=st.tuples(st.integers(0, 20), st.integers(1, 21)),
    channels=st.tuples(st.integers(-9, 69), st.integers(1, 90)),
    every=st.integers(1, 9),
)
def test_any_storage_reads_as_in_netcdf4(
    tmp_path_factory, order, kind, chunk, filters, written, scanlines, channels, every
):
    path = tmp_path_factory.mktemp("cube") / "cube.nc"
    options = (ZLIB if filters[0] else {}) | {"shuffle": filters[1], "fletcher32": filters[2]}
    cube = write_cube(path, order, kind, chunk, written, **options if chunk else {})
    scanlines = range(scanlines[0], min(sum(scanlines), 21))
    channels = range(channels[0], sum(channels))
    expected = np.pad(cube, [(0, 0), (0, 0), (9, 90)])[scanlines][..., np.add(channels, 9)]
    wanted = np.arange(len(scanlines)) % every == 0
    variable = stored(path, "cube", SPECTRUM)
    with hdf.open_hdf(path) as reader:
        np.testing.assert_array_equal(reader.raw(variable), cube)
        part = reader.raw(variable, scanlines, channels, wanted)
        chosen = reader.raw(variable, np.array(scanlines)[wanted], channels, rows=range(9, 22))
    np.testing.assert_array_equal(chosen, expected[wanted, 9:22])
    assert part.dtype.isnative
    np.testing.assert_array_equal(part[wanted], expected[wanted])


def test_usual_chunks_are_decoded_by_us_and_only_if_wanted(tmp_path, monkeypatch):
    path = tmp_path / "cube.nc"
    cube = write_cube(path, list(SIZES), "<f4", (1, 30, 70), **ZLIB)
    damage_chunk(path, 3, "cube")
    monkeypatch.delattr(h5py.Dataset, "__getitem__")
    variable, wanted = stored(path, "cube", SPECTRUM), np.arange(21) != 3
    with hdf.open_hdf(path) as reader:
        np.testing.assert_array_equal(reader.raw(variable, wanted=wanted)[wanted], cube[wanted])
    with pytest.raises(InputError, match="damaged"), hdf.open_hdf(path) as reader:
        reader.raw(variable)


@pytest.mark.parametrize(
    ("kind", "length", "shuffle", "written"),
    [("<f4", 70, True, 21), (">f4", 32, True, 7), ("<f4", 70, False, 21), ("u1", 70, True, 7)],
)
def test_chunks_of_single_spectra(tmp_path, monkeypatch, kind, length, shuffle, written):
    path = tmp_path / "cube.nc"
    cube = write_cube(path, list(SIZES), kind, (1, 1, length), written, shuffle=shuffle, **ZLIB)
    if written == 21:
        monkeypatch.delattr(h5py.Dataset, "__getitem__")
    with hdf.open_hdf(path) as reader:
        np.testing.assert_array_equal(reader.raw(variable := stored(path, "cube", SPECTRUM)), cube)
        np.testing.assert_array_equal(reader.raw(variable, rows=range(4, 9)), cube[:, 4:9])


ORDERS = [
    "fletcher32",
    "fletcher32 shuffle",
    "fletcher32 deflate",
    "fletcher32 shuffle deflate",
    "shuffle fletcher32",
    "deflate fletcher32",
    "shuffle deflate fletcher32",
]


def write_filtered(path, order, values):
    """[scanline, row, channel] with HDF5's filters in the given order, and odd chunk sizes."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_chunk((1, 5, 29, 69))
    for name in order.split():
        getattr(properties, f"set_{name}")()
    with h5py.File(path, "w") as file:
        file.create_dataset("cube", data=values[None], dcpl=properties)
    return Stored("cube", SPECTRUM, ("time", *SPECTRUM), (1, *values.shape), None, None)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", ["<f4", ">f4", "<f8", "u1", "<i2"])
def test_we_agree_with_hdf5_on_checksums_in_either_place(tmp_path, monkeypatch, order, kind):
    size = np.dtype(kind).itemsize
    octets = np.random.default_rng(0).integers(0, 256, (21, 30, 70 * size), np.uint8)
    octets[5:10], octets[10:15] = 0, 255  # Both have the remainder 0, but not the same checksum.
    variable = write_filtered(tmp_path / "cube.h5", order, octets.view(kind))
    monkeypatch.delattr(h5py.Dataset, "__getitem__")
    with hdf.open_hdf(tmp_path / "cube.h5") as reader:
        assert reader.raw(variable).astype(kind).tobytes() == octets.tobytes()


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("at", [0, 20_011, -1])
def test_one_wrong_bit_is_noticed_by_the_checksum_alone(tmp_path, order, at):
    """Also outside the channels that are read, and in a deflate stream that is itself sound."""
    path, values = tmp_path / "cube.h5", np.random.default_rng(0).random((21, 30, 70), np.float32)
    variable = write_filtered(path, order, values)
    with h5py.File(path, "r+") as file:
        data = file["cube"].id.read_direct_chunk((0, 0, 0, 0))[1]
        inside = order.endswith("deflate")
        data = bytearray(zlib.decompress(data) if inside else data)
        data[at] ^= 4
        file["cube"].id.write_direct_chunk((0, 0, 0, 0), zlib.compress(data) if inside else data)
    with pytest.raises(InputError, match="damaged") as caught, hdf.open_hdf(path) as reader:
        reader.raw(variable, channels=range(30, 33))
    assert "Fletcher32" in str(caught.value.__cause__)


def test_the_chunks_kept_between_blocks_stay_within_their_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(hdf._spectra, "most_bytes", 200_000)
    for number in range(6):
        path = tmp_path / f"{number}.nc"
        write_cube(path, list(SIZES), "<f4", (8, 30, 70), **ZLIB)
        with hdf.open_hdf(path) as reader:
            reader.raw(stored(path, "cube", SPECTRUM), range(3))
    assert 0 < sum(chunk.nbytes for chunk in hdf._spectra.chunks.values()) <= 200_000


def read_cube(path, variable, **options):
    with hdf.open_hdf(path, **options) as reader:
        return reader.raw(variable)


def test_known_chunks_are_read_without_hdf5_until_the_file_changes(tmp_path, monkeypatch):
    cube = write_cube(path := tmp_path / "cube.nc", list(SIZES), "<f4", (1, 30, 70), **ZLIB)
    read_cube(path, variable := stored(path, "cube", SPECTRUM))
    with monkeypatch.context() as patch:
        patch.delattr(h5py, "File")
        np.testing.assert_array_equal(read_cube(path, variable), cube)
    other = write_cube(path, list(SIZES), "<f4", (8, 30, 70), written=7, **ZLIB)
    np.testing.assert_array_equal(read_cube(path, stored(path, "cube", SPECTRUM)), other)
    with pytest.raises(InputError, match="changed after it was opened"):
        read_cube(path, variable)


@pytest.mark.parametrize("refusal", [None, OSError(errno.EOPNOTSUPP, ""), NotImplementedError()])
def test_reading_past_the_page_cache_works_where_it_is_refused(tmp_path, monkeypatch, refusal):
    def refuse(*_):
        raise refusal

    cube = write_cube(path := tmp_path / "cube.nc", list(SIZES), "<f4", (1, 30, 70), **ZLIB)
    if refusal:
        monkeypatch.setattr(os, "preadv", refuse, raising=False)
    np.testing.assert_array_equal(read_cube(path, stored(path, "cube", SPECTRUM), once=True), cube)


VALUES = np.random.default_rng(0).integers(1, 999, (1, 21, 30, 140)).astype("f4")


def assert_cube(path, values=VALUES):
    variable = Stored("cube", SPECTRUM, ("time", *SPECTRUM), values.shape, None, None)
    np.testing.assert_array_equal(read_cube(path, variable), values[0])


def test_a_user_block_does_not_move_the_chunks(tmp_path):
    with h5py.File(path := tmp_path / "cube.h5", "w", userblock_size=512) as file:
        file.create_dataset("cube", data=VALUES, chunks=(1, 1, 30, 70))
    assert_cube(path)


def test_a_link_to_another_file_gives_that_file_s_values(tmp_path):
    for name, values in (("cube.h5", -VALUES), ("other.h5", VALUES)):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("own", data=values, chunks=(1, 1, 30, 70))
            file["cube"] = h5py.ExternalLink(tmp_path / "other.h5", "own")
    assert_cube(tmp_path / "cube.h5")


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("unlimited", [(), (0,), (1,), (2,), (3,), (0, 1), (1, 3)])
@pytest.mark.parametrize("written", [np.s_[...], np.s_[:, :8, :15, :70]], ids=["all", "some"])
def test_every_kind_of_chunk_index_gives_the_values(tmp_path, libver, unlimited, written):
    most = [None if axis in unlimited else size for axis, size in enumerate(VALUES.shape)]
    expected = np.zeros_like(VALUES)
    with h5py.File(path := tmp_path / "cube.h5", "w", libver=libver) as file:
        options = {"chunks": (1, 4, 15, 70), "maxshape": most, "compression": "gzip"}
        cube = file.create_dataset("cube", VALUES.shape, "f4", **options)
        cube[written] = expected[written] = VALUES[written]
        cube.resize(19, axis=1)
    assert_cube(path, expected[:, :19])
    with h5py.File(path) as file:
        assert chunks_of(file, "cube") or unlimited in ((2,), (3,))


@pytest.mark.skipif(os.name == "nt", reason="calls HDF5 through one of h5py's modules")
@pytest.mark.parametrize("chunks", [(1, 4, 30, 70), (1, 1, 1, 100)])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("oddity", ["raw edges", "padded type", "no fill value", "unwritten"])
def test_rare_options_of_hdf5_give_the_values(tmp_path, chunks, compressed, oddity):
    library, kind = ctypes.CDLL(h5py.h5p.__file__), h5py.h5t.STD_I32LE.copy()
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_chunk(chunks)
    options.set_shuffle()
    if compressed:
        options.set_deflate(1)
    if oddity == "raw edges":  # H5D_CHUNK_DONT_FILTER_PARTIAL_CHUNKS
        assert library.H5Pset_chunk_opts(ctypes.c_int64(options.id), 2) == 0
    elif oddity == "padded type":
        kind.set_precision(16)
        kind.set_offset(4)
    elif oddity == "no fill value":
        assert library.H5Pset_fill_value(*map(ctypes.c_int64, (options.id, kind.id)), None) == 0
    with h5py.File(path := tmp_path / "cube.h5", "w") as file:
        h5py.h5d.create(file.id, b"cube", kind, h5py.h5s.create_simple(VALUES.shape), options)
        if oddity != "unwritten":
            file["cube"][...] = VALUES
    assert_cube(path, VALUES * (oddity != "unwritten"))


@settings(max_examples=60)
@given(at=st.integers(0, 21 * 56), junk=st.binary(min_size=1, max_size=16))
def test_damage_to_the_list_of_chunks_gives_what_hdf5_does_or_a_message(tmp_path_factory, at, junk):
    path = tmp_path_factory.mktemp("cube") / "cube.nc"
    write_cube(path, list(SIZES), "<f4", (1, 30, 70), **ZLIB)
    variable = replace(stored(path, "cube", SPECTRUM), version=None)
    overwrite(path, path.read_bytes().rindex(b"TREE") + 24 + at, junk)
    try:
        ours = read_cube(path, variable)
    except InputError as error:
        assert error.path == str(path)
    else:
        theirs = read_cube(path, variable, small=True)
        found = theirs < 1e30  # With a key out of order, HDF5's search can miss a sound chunk.
        np.testing.assert_array_equal(ours[found], theirs[found])


def write_vectors(path, order=("time", "scanline", "ground_pixel"), kind="f4", **options):
    """Lengths 0 to 9, written out of order, with the last scanlines left unwritten."""
    rng = np.random.default_rng(1)
    with new_file(path) as dataset:
        variable = dataset.createVariable(SMALL, dataset.createVLType(kind, "v"), order, **options)
        for scanline, row in rng.permutation(list(np.ndindex(16, 30))).tolist():
            vector = rng.random(rng.integers(10)).astype(kind)
            vector[4:5] = FILL
            at = {"time": 0, "scanline": scanline, "ground_pixel": row}
            variable[tuple(at[x] for x in order)] = vector
    with netCDF4.Dataset(path) as dataset:
        return dataset[SMALL][...].transpose([order.index(x) for x in list(SIZES)[:3]])[0]


def read_vectors(path, scanlines=range(21)):
    variable = stored(path, SMALL, PIXEL)
    with hdf.open_hdf(path) as reader:
        return ragged.read_ragged(reader, variable, scanlines)


def assert_vectors(path, expected):
    for scanlines in (range(21), range(5, 18), range(19, 21), np.array([2, 3, 11])):
        values, lengths = read_vectors(path, scanlines)
        for index, vector in np.ndenumerate(expected[scanlines]):
            assert values[index][: lengths[index]].tolist() == vector.astype("f4").tolist()
            assert np.isnan(values[index][lengths[index] :]).all()


@pytest.mark.parametrize("chunks", [None, (1, 1, 30), (1, 8, 13)])
def test_small_pixels_take_the_fast_path(tmp_path, monkeypatch, chunks):
    expected = write_vectors(tmp_path / "v.nc", chunksizes=chunks)
    monkeypatch.delattr(ragged, "_through_h5py")
    assert_vectors(tmp_path / "v.nc", expected)


@pytest.mark.parametrize("shuffle", [False, True])
def test_compressed_small_pixels_take_the_fast_path(tmp_path, monkeypatch, shuffle):
    path = tmp_path / "v.nc"
    expected = write_vectors(path)
    with h5py.File(path, "r+") as file:  # Today's netCDF refuses to filter these; HDF5 does not.
        old = file.pop(SMALL)
        options = {"chunks": (1, 4, 30), "compression": "gzip", "shuffle": shuffle}
        new = file.create_dataset(SMALL, data=old[...], dtype=old.dtype, **options)
        for axis, dimension in zip(new.dims, SIZES, strict=False):
            axis.attach_scale(file[dimension])
    monkeypatch.delattr(ragged, "_through_h5py")
    assert_vectors(path, expected)


@pytest.mark.parametrize("form", [{"order": ("ground_pixel", "time", "scanline")}, {"kind": "f8"}])
def test_other_small_pixels_read_the_same(tmp_path, form):
    assert_vectors(tmp_path / "v.nc", write_vectors(tmp_path / "v.nc", **form))


def test_small_pixels_in_another_file_read_the_same(tmp_path):
    expected = write_vectors(tmp_path / "other.nc")
    with h5py.File(path := tmp_path / "v.h5", "w") as file:
        file[SMALL] = h5py.ExternalLink(tmp_path / "other.nc", SMALL)
    with hdf.open_hdf(path) as reader:
        variable = stored(tmp_path / "other.nc", SMALL, PIXEL)
        values, lengths = ragged.read_ragged(reader, variable, range(21))
    assert values[3, 4, : lengths[3, 4]].tolist() == expected[3, 4].tolist() != []


def test_small_pixels_that_were_never_written_are_empty(tmp_path):
    with new_file(path := tmp_path / "v.nc") as dataset:
        kind = dataset.createVLType("f4", "v")
        dataset.createVariable(SMALL, kind, list(SIZES)[:3], chunksizes=(1, 8, 13))
    assert not read_vectors(path)[1].any()


def test_a_heap_that_hangs_hdf5_is_refused_on_the_slow_path_too(tmp_path, monkeypatch):
    write_vectors(path := tmp_path / "v.nc", kind="f8")
    variable = stored(path, SMALL, PIXEL)
    overwrite(path, path.read_bytes().rindex(b"GCOL") + 16, bytes(512))
    monkeypatch.setattr("chocho_dask.limits.MAX_HEADER_SECONDS", 0.3)
    with pytest.raises(InputError, match="it hangs HDF5"), hdf.open_hdf(path) as reader:
        ragged.read_ragged(reader, variable, range(21))


@pytest.fixture(scope="module")
def vectors(tmp_path_factory):
    path = tmp_path_factory.mktemp("vectors") / "v.nc"
    write_vectors(path)
    with h5py.File(path) as file:
        references = file[SMALL].id.get_offset()
    return path, path.read_bytes(), stored(path, SMALL, PIXEL), references


@settings(max_examples=150)
@given(in_heap=st.booleans(), at=st.integers(0, 4000), junk=st.binary(min_size=1, max_size=24))
def test_any_damage_to_the_heap_gives_values_or_a_message(vectors, in_heap, at, junk):
    path, clean, variable, references = vectors
    path.write_bytes(clean)
    overwrite(path, (clean.rindex(b"GCOL") if in_heap else references) + at, junk)
    try:
        with hdf.open_hdf(path) as reader:
            values, lengths = ragged.read_ragged(reader, variable, range(21))
    except InputError as error:
        assert error.path == str(path)
    else:
        assert values.shape == (21, 30, lengths.max())

"""Writing the four kinds of granule: their names, headers, times and compressed chunks.

netCDF4 lays out each file, so that it is true netCDF, and h5py then fills in the chunks.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import deflate
import h5py
import netCDF4
import numpy as np

from chocho_dask.arrays import Array
from chocho_dask.formats.files import atomic
from chocho_dask.simulate import layout
from chocho_dask.simulate.measurement import SMALL_PIXEL_COUNTS
from chocho_dask.simulate.orbit import PERIOD_S, Orbit
from chocho_dask.simulate.scene import CHANNELS, Fields

RADIANCE, IRRADIANCE, NO2, HCHO = "L1B_RA_BD4", "L1B_IR_UVN", "L2__NO2___", "L2__HCHO__"

_ROOTS = {
    RADIANCE: "BAND4_RADIANCE/STANDARD_MODE",
    IRRADIANCE: "BAND4_IRRADIANCE/STANDARD_MODE",
    NO2: "PRODUCT",
    HCHO: "PRODUCT",
}
_EPOCH = datetime(2010, 1, 1, tzinfo=UTC)
_STAMP = "%Y-%m-%dT%H:%M:%SZ"
_OVERLAP_MS = 12_000


@dataclass(frozen=True)
class Granule:
    """One file of type `product`, which holds these scanlines of the orbit."""

    product: str
    orbit: Orbit
    scanlines: range

    @property
    def start(self) -> datetime:
        return self.orbit.moment(self.scanlines[0])

    @property
    def end(self) -> datetime:
        return self.orbit.moment(self.scanlines[-1])

    @property
    def is_l2(self) -> bool:
        return self.product in (NO2, HCHO)

    @property
    def near_real_time(self) -> bool:
        return self.orbit.scene.granules_per_orbit > 1 and self.product != IRRADIANCE

    @property
    def name(self) -> str:
        """Offline names span the whole orbit. Near-real-time L2 names leave out the overlap."""
        if self.near_real_time:
            margin = timedelta(milliseconds=_OVERLAP_MS / 2 * self.is_l2)
            start, end = self.start + margin, self.end - margin
        else:
            start = self.orbit.moment(0) - timedelta(seconds=1290)
            end = start + timedelta(seconds=PERIOD_S)
        version = "020400" if self.is_l2 else "020100"
        times = [f"{at:%Y%m%dT%H%M%S}" for at in (start, end, end + timedelta(hours=3))]
        number = f"{self.orbit.number:05d}"
        return "_".join(["S5P_TEST", self.product, *times[:2], number, "03", version, times[2]])


def cut(orbit: Orbit) -> list[range]:
    """The scanlines of each of an orbit's granules."""
    total, count = orbit.scene.scanlines, orbit.scene.granules_per_orbit
    overlap = max(2, round(_OVERLAP_MS / orbit.step_ms))
    edges = [total * index // count for index in range(count + 1)]
    return [range(start, min(stop + overlap, total)) for start, stop in pairwise(edges)]


class GranuleWriter:
    """Takes an orbit's scanlines in order, and keeps those that belong to its granule."""

    def __init__(self, granule: Granule, variables: dict[str, h5py.Dataset]) -> None:
        self.granule = granule
        ragged = {name for name, variable in variables.items() if variable.dtype == object}
        self._ragged = {name: RaggedWriter(variables[name]) for name in ragged}
        self._plain = {name: ChunkWriter(v) for name, v in variables.items() if name not in ragged}

    def append(self, fields: Fields) -> None:
        wanted, first = self.granule.scanlines, fields["scanline"][0]
        part = slice(max(wanted.start - first, 0), max(wanted.stop - first, 0))
        if not len(fields["scanline"][part]):
            return
        for name, writer in self._plain.items():
            writer.append(fields[name][part])
        for name, ragged in self._ragged.items():
            ragged.append(fields[name][part], fields[f"{name}_vlen_index"][part])


@contextmanager
def create(
    folder: Path, granule: Granule, attributes: dict[str, str], constants: Fields
) -> Iterator[GranuleWriter]:
    """Write a granule, with these further global attributes and variables without scanlines."""
    scene = granule.orbit.scene
    variables = {
        RADIANCE: layout.RADIANCE + layout.SMALL_PIXELS[scene.small_pixels],
        IRRADIANCE: layout.IRRADIANCE,
        NO2: layout.NO2 + (layout.NO2_COLUMN if scene.other_gases else []),
        HCHO: layout.FORMALDEHYDE,
    }[granule.product]
    with atomic(folder / f"{granule.name}.nc") as partial:
        with netCDF4.Dataset(partial.absolute(), "w") as dataset:
            _describe(dataset, granule)
            dataset.setncatts(attributes)
            root = dataset.createGroup(_ROOTS[granule.product])
            _coordinates(root, granule)
            layout.define(root, variables, scene)
        with h5py.File(partial, "r+") as file:
            by_scanline = {}
            for entry in variables:
                for name in entry.names.split():
                    variable = file[f"{_ROOTS[granule.product]}/{entry.group}/{name}"]
                    if "scanline" in entry.dimensions:
                        by_scanline[name] = variable
                    else:
                        variable[0] = constants[name]
            yield GranuleWriter(granule, by_scanline)


def _describe(dataset: netCDF4.Dataset, granule: Granule) -> None:
    attributes: dict[str, Any] = {
        "Conventions": "CF-1.6",
        "summary": "Simulated data",
        "orbit": np.int32(granule.orbit.number),
        "processor_version": "2.1.0.25042",
        "time_reference": f"{granule.start:%Y-%m-%d}T00:00:00Z",
        "time_coverage_start": granule.start.strftime(_STAMP),
        "time_coverage_end": granule.end.strftime(_STAMP),
    }
    if granule.is_l2:
        attributes |= {
            "processor_version": "2.4.0",
            "id": granule.name,
            "time_coverage_resolution": f"PT{granule.orbit.step_ms / 1000:.3f}S",
            "geolocation_grid_from_band": np.int32(4 if granule.product == NO2 else 3),
            "platform": "S5P",
            "sensor": "TROPOMI",
        }
        description = dataset.createGroup("METADATA/GRANULE_DESCRIPTION")
        description.InstrumentName = "TROPOMI"
        description.MissionShortName = "S5P"
        description.ProductShortName = granule.product
        description.ProcessingMode = "Near-realtime" if granule.near_real_time else "Offline"
        description.CollectionIdentifier = "03"
    dataset.setncatts(attributes)


def _coordinates(root: netCDF4.Group, granule: Granule) -> None:
    scene = granule.orbit.scene
    counted = {"scanline": len(granule.scanlines)} | {
        RADIANCE: {"ground_pixel": scene.rows, "spectral_channel": CHANNELS},
        IRRADIANCE: {"pixel": scene.rows, "spectral_channel": CHANNELS},
        NO2: {"ground_pixel": scene.rows, "corner": 4, "layer": 34},
        HCHO: {"ground_pixel": scene.rows, "corner": 4, "layer": 34},
    }[granule.product]
    bare = {"ncorner": 4} if granule.product == RADIANCE else {}
    if granule.product == RADIANCE and scene.small_pixels == "padded":
        bare["small_pixel_radiance_vlen"] = max(SMALL_PIXEL_COUNTS)
    for name, size in ({"time": 1} | counted | bare).items():
        root.createDimension(name, size)

    group = root if granule.is_l2 else root.createGroup("OBSERVATIONS")
    for name, size in counted.items():
        index = group.createVariable(name, "i4", (name,))
        index.units = "1"
        index[:] = np.arange(size)
    midnight = granule.start.replace(hour=0, minute=0, second=0, microsecond=0)
    time = group.createVariable("time", "i4", ("time",))
    time.units = "seconds since 2010-01-01 00:00:00"
    time[:] = (midnight - _EPOCH).total_seconds()
    delta = group.createVariable("delta_time", "i4", ("time", "scanline"), fill_value=-2147483647)
    delta.units = f"milliseconds since {midnight:%Y-%m-%d} 00:00:00"
    days = (midnight.date() - scene.day).days
    delta[0] = granule.orbit.milliseconds(np.array(granule.scanlines)) - days * 86_400_000


_PROBE_BYTES = 4096
_STORED_BYTES = 65535  # The most that one uncompressed deflate block holds.


class ChunkWriter:
    """Appends to a variable [1, scanline, ...], holding back only an unfinished row of chunks."""

    def __init__(self, variable: h5py.Dataset) -> None:
        self._variable = variable
        self._shape, self._chunk = variable.shape[1:], variable.chunks[1:]
        self._level, self._shuffle = variable.compression_opts, variable.shuffle
        self._waiting: list[Array] = []
        self._written = 0

    def append(self, values: Array) -> None:
        self._waiting.append(values.astype(self._variable.dtype, copy=False))
        held = sum(len(part) for part in self._waiting)
        ready = held if self._written + held == self._shape[0] else held - held % self._chunk[0]
        if not ready:
            return
        lines = np.concatenate(self._waiting) if len(self._waiting) > 1 else self._waiting[0]
        extent = (ready, *self._shape[1:])
        starts = (range(0, size, step) for size, step in zip(extent, self._chunk, strict=True))
        for corner in product(*starts):
            box = (slice(at, at + step) for at, step in zip(corner, self._chunk, strict=True))
            offset = (0, self._written + corner[0], *corner[1:])
            self._variable.id.write_direct_chunk(offset, self._encode(lines[tuple(box)]))
        self._waiting = [lines[ready:].copy()] if ready < held else []
        self._written += ready

    def _encode(self, values: Array) -> bytes:
        if values.shape != self._chunk:  # HDF5 stores whole chunks at the edges too.
            lacking = np.subtract(self._chunk, values.shape)
            values = np.pad(values, [(0, count) for count in lacking])
        data = np.ascontiguousarray(values).reshape(-1, 1).view(np.uint8)
        if self._shuffle:
            data = np.stack(list(data.T))  # Several times faster than copying the transpose.
        if not self._level:
            return data.tobytes()
        return _compress(data if self._shuffle else data.reshape(1, -1), self._level)


def _compress(planes: Array, level: int) -> bytes:
    """A zlib stream of these rows of bytes.

    After shuffling, the first rows hold the low bytes of noisy floats, which do not compress.
    Deflate would spend half of its time on finding that out. So a sample of each row is tried
    first, and the rows whose sample does not shrink are stored uncompressed.
    """
    noisy = 0
    for plane in planes[:-1]:
        if len(deflate.deflate_compress(plane[:_PROBE_BYTES], level)) < _PROBE_BYTES:
            break
        noisy += 1
    stored = planes[:noisy].ravel()
    parts = [b"\x78\x5e"]
    for start in range(0, stored.size, _STORED_BYTES):
        block = stored[start : start + _STORED_BYTES]
        parts += [struct.pack("<BHH", 0, block.size, block.size ^ 0xFFFF), block.tobytes()]
    parts.append(deflate.deflate_compress(planes[noisy:].ravel(), level))
    return b"".join([*parts, struct.pack(">I", deflate.adler32(planes.ravel()))])


class RaggedWriter:
    """Appends to a variable-length variable [1, scanline, row]."""

    def __init__(self, variable: h5py.Dataset) -> None:
        self._variable = variable
        self._written = 0

    def append(self, padded: Array, lengths: Array) -> None:
        pairs = zip(padded.reshape(lengths.size, -1), lengths.ravel().tolist(), strict=True)
        vectors = np.fromiter((vector[:length] for vector, length in pairs), object, lengths.size)
        vectors = vectors.view(self._variable.dtype).reshape(lengths.shape)
        # Plain assignment would take vectors of equal length for a further dimension.
        lines = np.s_[0, self._written : self._written + len(lengths)]
        self._variable.write_direct(vectors, dest_sel=lines)
        self._written += len(lengths)

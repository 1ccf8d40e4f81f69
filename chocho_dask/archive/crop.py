"""`--crop`: which variables and scanlines of a granule are taken, and bringing only those."""

import logging
import math
import posixpath
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np

from chocho_dask import limits
from chocho_dask.archive.choice import DayFiles
from chocho_dask.archive.copying import (
    Attributes,
    Chunk,
    RemoteNetcdf,
    RemoteVariable,
    heap_extents,
    local_copy,
)
from chocho_dask.archive.disk import Disk, partial_path, size_of, unpacked_path
from chocho_dask.archive.download import MAX_TRIES, Corrupt, Count, fetching
from chocho_dask.archive.ranges import CannotCrop, Replaced, is_journal, remote_bytes
from chocho_dask.archive.search import RemoteFile
from chocho_dask.archive.transfer import Transfers
from chocho_dask.arrays import Array, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.files import open_download
from chocho_dask.formats.granules import l1b, no2
from chocho_dask.formats.granules.cropped import Crop, Needs, crop_of, cropped_name
from chocho_dask.formats.hdf5.reader import open_hdf
from chocho_dask.formats.hdf5.variables import RAGGED
from chocho_dask.formats.names import L2, NO2, RADIANCE
from chocho_dask.formats.products.gases import GASES
from chocho_dask.geography import Box

log = logging.getLogger(__name__)

#: The most requests for one file. A radiance file and its NO2 file take 600 together.
_REQUESTS, _OTHER_REQUESTS = {RADIANCE: 480, NO2: 120}, 300
#: One request brings the addresses of about this many chunks: a node of HDF5's index.
_CHUNKS_PER_NODE = 56
#: Beyond this share of a file's bytes, the whole file is taken, which has a checksum.
_WORTHWHILE = 0.9
#: L2 files are cropped this much wider, in degrees and then in scanlines. Pixels just outside a
#: box overlap it, and the refined column looks at a pixel's neighbours.
_MARGIN_DEGREES, _MARGIN_SCANLINES = 0.1, 2

MODE = "/BAND4_RADIANCE/STANDARD_MODE"
_NOISE = f"{MODE}/OBSERVATIONS/radiance_noise"
_GEOLOCATIONS = "/PRODUCT/SUPPORT_DATA/GEOLOCATIONS"
#: HARP knows an L2 file by the attributes of this group.
_DESCRIPTION = "/METADATA/GRANULE_DESCRIPTION"


def variable_names(file: RemoteFile, netcdf: RemoteNetcdf, noise: bool) -> list[str]:
    """What a run reads of a file, and what maps and series read. Glyoxal files are kept entire."""
    if file.name.kind == RADIANCE:
        indices = (f"OBSERVATIONS/{x}" for x in ("scanline", "ground_pixel", "spectral_channel"))
        names = (f"{MODE}/{name}" for name in (*l1b.VARIABLES, *indices))
        return [name for name in names if noise or name != _NOISE]
    if file.name.kind == L2:
        return netcdf.names_below("/PRODUCT")
    gas = next(gas for gas in GASES if gas.kind == file.name.kind)
    own = ("time", "delta_time", "latitude", "longitude", "qa_value", gas.column, gas.precision)
    return [
        *(f"/PRODUCT/{name}" for name in own),
        f"/PRODUCT/SUPPORT_DATA/DETAILED_RESULTS/{gas.trueness}",
        *(f"{_GEOLOCATIONS}/{name}" for name in l1b.BOUNDS),
        *(no2.FIELDS.values() if gas.kind == NO2 else ()),
    ]


def _places(file: RemoteFile) -> list[str]:
    """The variables by which the scanlines are chosen."""
    if file.name.kind == RADIANCE:
        return [f"{MODE}/GEODATA/{x}" for x in ("latitude", "longitude", "solar_zenith_angle")]
    return ["/PRODUCT/latitude", "/PRODUCT/longitude"]


def _has_holes(file: RemoteFile, variable: RemoteVariable) -> bool:
    """Whether only the wanted scanlines of a variable are copied.

    Of a radiance file only the spectra are cropped, so its L2 file has all of the geolocation.
    """
    if file.name.kind == RADIANCE:
        spectra = any(x.endswith("/spectral_channel") for x in variable.dimensions)
        return variable.along is not None and (spectra or RAGGED in variable.name)
    per_pixel = any(x.endswith("/ground_pixel") for x in variable.dimensions)
    return per_pixel and variable.along is not None and variable.name not in _places(file)


def _wanted(needs: Needs, places: Sequence[Array]) -> Mask:
    """The scanlines that are needed, by the values of `_places`."""
    places = [x.reshape(x.shape[-2:]) for x in places]
    if len(places) == 3:
        return needs.in_region(*places) | needs.in_pacific(*places)
    if needs.region is None:
        return np.ones(len(places[0]), bool)
    inside = np.any([_wider(x).scanlines(*places) for x in (needs.region, *needs.sectors)], axis=0)
    near = np.convolve(inside, np.ones(2 * _MARGIN_SCANLINES + 1))
    return np.asarray(near[_MARGIN_SCANLINES:-_MARGIN_SCANLINES] > 0)


def _wider(box: Box) -> Box:
    (south, north), (west, east) = box.latitudes, box.longitudes
    sideways = _MARGIN_DEGREES * (((east - west) % 360 or 360) < 359)
    return Box(
        (south - _MARGIN_DEGREES, north + _MARGIN_DEGREES), (west - sideways, east + sideways)
    )


@dataclass(frozen=True)
class _Existing:
    """A cropped file on the disk."""

    path: Path
    crop: Crop
    #: The paths of its groups and variables, and the values of its `_places`.
    names: set[str]
    places: list[Array]

    @classmethod
    def read(cls, path: Path, file: RemoteFile) -> "_Existing | None":
        """The cropped file at `path`, or None if it is missing or damaged."""
        if not path.exists():
            return None
        try:
            with open_download(path) as dataset:
                crop = crop_of(path, dataset)
            with open_hdf(path) as reader:
                names = {"/"}
                reader.file.visit(lambda name: names.add(f"/{name}"))
                places = [reader.file[name][()] for name in _places(file)]
        except InputError as error:
            if "upgrade" in error.cause:
                raise
            log.warning("%s; it will be replaced", error)
            return None
        return cls(path, crop, names, places) if crop else None


def serves(path: Path, file: RemoteFile, needs: Needs) -> bool:
    """Whether a cropped file holds all that is needed of its granule."""
    if (old := _Existing.read(path, file)) is None:
        return False
    lacks_noise = needs.noise and file.name.kind == RADIANCE and _NOISE not in old.names
    return not (lacks_noise or (_wanted(needs, old.places) & ~old.crop.held).any())


@dataclass(frozen=True)
class _Plan:
    """What is added to the cropped file."""

    crop: Crop
    groups: dict[str, Attributes]
    #: The new variables, with their values unless those come in chunks.
    variables: list[tuple[RemoteVariable, Array | None]]
    chunks: list[tuple[RemoteVariable, list[Chunk]]]
    references: list[tuple[RemoteVariable, dict[range, Array]]]

    def extents(self) -> list[tuple[int, int]]:
        heaps = heap_extents(x for _, parts in self.references for x in parts.values())
        return [*heaps, *(chunk.extent for _, chunks in self.chunks for chunk in chunks)]

    def size(self) -> int:
        """An upper bound on the bytes that it adds to the file, with HDF5's headers and indices."""
        headers = [*self.groups.values(), *(x.attributes for x, _ in self.variables)]
        size = sum(8192 + sum(200 + len(str(x)) for x in one.values()) for one in headers)
        size += sum(values.nbytes for _, values in self.variables if values is not None)
        size += sum(chunk.size + 120 for _, chunks in self.chunks for chunk in chunks)
        parts = (x for _, parts in self.references for x in parts.values())
        return size + sum(2**13 + 44 * x.size + 4 * int(x["length"].sum()) for x in parts)


class Cropper:
    """Shared by the threads that download."""

    def __init__(self, transfers: Transfers, disk: Disk, count: Count) -> None:
        self._transfers, self._disk, self._count = transfers, disk, count
        self._told: set[tuple[str, str]] = set()

    def bring(self, day: DayFiles, file: RemoteFile, needs: Needs) -> bool:
        """Make or enlarge a cropped file. False if the whole file is to be taken instead."""
        journal = partial_path(self._disk.folder, file.filename)
        if size_of(journal) > 64 and not is_journal(journal):
            return False  # A download of the whole file has begun, so that is finished instead.
        with fetching(self._disk, file):
            try:
                self._until_verified(day, file, needs, journal)
            except CannotCrop as reason:
                if (file.name.kind, str(reason)) not in self._told:
                    self._told.add((file.name.kind, str(reason)))
                    log.warning("taking %s and any like it whole: %s", file.filename, reason)
                journal.unlink(missing_ok=True)
                return False
        return True

    def _until_verified(self, day: DayFiles, file: RemoteFile, needs: Needs, journal: Path) -> None:
        fault, budget = "", _REQUESTS.get(file.name.kind, _OTHER_REQUESTS)
        for _ in range(MAX_TRIES):
            try:
                with remote_bytes(self._transfers, file, journal, budget) as remote:
                    return self._crop(day, file, needs, RemoteNetcdf(remote))
            except (Corrupt, Replaced) as error:
                fault = str(error) or "the archive keeps replacing it"
                log.debug("starting %s again: %s", file.filename, fault)
                journal.unlink(missing_ok=True)
                unpacked_path(self._disk.folder, file.filename).unlink(missing_ok=True)
        raise CannotCrop(fault)

    def _crop(self, day: DayFiles, file: RemoteFile, needs: Needs, netcdf: RemoteNetcdf) -> None:
        disk, remote, expected = self._disk, netcdf.bytes, 0
        name, journal = cropped_name(file.filename), partial_path(disk.folder, file.filename)

        def make_room(more: int) -> None:
            disk.reserve(day, file.filename, size_of(journal) + more)
            self._count(file, remote.received, expected)

        remote.before_writing = make_room
        if remote.completing(lambda: remote.at(0, 4)) != b"\x89HDF":
            raise CannotCrop("it is not a netCDF-4 file, but perhaps a zip archive")
        old = _Existing.read(disk.folder / name, file)
        if old is not None and old.crop.etag != (remote.version or "none"):
            old = None  # Its chunks are of a file that the archive has replaced.
        plan = _plan(file, needs, netcdf, old)
        requests = remote.plan(plan.extents(), share=0.97)
        expected = remote.received + sum(stop - start for start, stop in requests)
        if expected > _WORTHWHILE * remote.size:
            raise CannotCrop(f"cropping would save less than {1 - _WORTHWHILE:.0%}")
        remote.fetch(requests)
        self._count(file, remote.received, remote.received)
        with disk.doubling:
            target = unpacked_path(disk.folder, file.filename)
            make_room(plan.size() + (size_of(old.path) if old else 0))
            if old is not None:
                shutil.copyfile(old.path, target)
            _write(plan, netcdf, target)
            remote.close()
            disk.finish(file, target, name)
        message = "cropped %s: %d of %d bytes, in %d requests"
        log.debug(message, file.filename, remote.received, remote.size, remote.requests)


def _plan(file: RemoteFile, needs: Needs, netcdf: RemoteNetcdf, old: _Existing | None) -> _Plan:
    present = old.names if old else set()
    variables = netcdf.variables(variable_names(file, netcdf, needs.noise or _NOISE in present))
    _check(file, variables, netcdf.bytes.budget)
    places = old.places if old else _fetch_places(netcdf, [variables[x] for x in _places(file)])
    wanted = _wanted(needs, places)
    had = old.crop.held if old else np.zeros_like(wanted)
    holed = {name for name, variable in variables.items() if _has_holes(file, variable)}
    if radiance := variables.get(f"{MODE}/OBSERVATIONS/radiance"):
        # A chunk of radiances brings unwanted scanlines too. Their flags and small pixels are
        # fetched as well, since a run may use any spectrum that the file holds.
        wanted = radiance.covered(wanted)
    wanted, held = wanted | had, np.ones_like(wanted)

    plan = _Plan(Crop(held, (), ""), {}, [], [], [])
    for name, variable in variables.items():
        is_new = name not in present
        if is_new:
            plan.variables.append((variable, None if variable.chunk else netcdf.values(name)))
        if variable.is_ragged:
            lacking = wanted if is_new else wanted & ~had
            plan.references.append((variable, netcdf.references(variable, lacking)))
            held &= wanted
        elif variable.chunk and (is_new or name in holed):
            origins = variable.origins(wanted if name in holed else None)
            origins -= set() if is_new else variable.origins(had)
            plan.chunks.append((variable, netcdf.chunks(variable, origins)))
            held &= variable.covered(wanted) if name in holed else True

    parents = {str(x) for name in (*variables, f"{_DESCRIPTION}/") for x in _groups_of(name)}
    for group in sorted(parents - present):
        if (attributes := netcdf.attributes(group)) is not None:
            plan.groups[group] = attributes
    said = dict.fromkeys([*(old.crop.places if old else ()), *needs.places()])
    return replace(plan, crop=Crop(held, tuple(said), netcdf.bytes.version))


def _groups_of(name: str) -> list[PurePosixPath]:
    group = PurePosixPath(posixpath.dirname(name))
    return [group, *group.parents]


def _check(file: RemoteFile, variables: dict[str, RemoteVariable], budget: int) -> None:
    """Give up before fetching much, if the file is not as the readers would expect it."""
    places = [variables.get(name) for name in _places(file)]
    if not all(x and x.along == len(x.shape) - 2 == 1 and x.shape[0] == 1 for x in places):
        raise CannotCrop("its latitude and longitude are not laid out as expected")
    lengths = {x.shape[x.along] for x in variables.values() if x.along is not None}
    if len(lengths) != 1 or not 0 < min(lengths) <= limits.MAX_DIMENSIONS["scanline"]:
        raise CannotCrop("its number of scanlines is unclear or beyond the limit")
    count = 0
    for variable in variables.values():
        if variable.is_ragged and (variable.along, len(variable.shape)) != (1, 3):
            raise CannotCrop(f"{variable.name} is not laid out as expected")
        if variable.chunk and variable.offset is None:
            if math.prod(variable.chunk) * variable.dtype.itemsize > limits.MAX_CHUNK_BYTES:
                raise CannotCrop(f"the chunks of {variable.name} are beyond the limit")
            count += math.prod(map(lambda x, y: -(-x // y), variable.shape, variable.chunk))
    if count > budget * _CHUNKS_PER_NODE:
        raise CannotCrop(f"its chunks are too many to list in {budget} requests")


def _fetch_places(netcdf: RemoteNetcdf, variables: Sequence[RemoteVariable]) -> list[Array]:
    chunks = (y for x in variables if x.chunk for y in netcdf.chunks(x, x.origins(None)))
    netcdf.bytes.fetch(netcdf.bytes.plan([chunk.extent for chunk in chunks], share=0.25))
    return [netcdf.values(variable.name) for variable in variables]


def _write(plan: _Plan, netcdf: RemoteNetcdf, target: Path) -> None:
    with local_copy(target) as copy:
        for group, attributes in plan.groups.items():
            copy.add_group(group, attributes)
        copy.add_group("/", plan.crop.attributes())
        for variable, values in plan.variables:
            copy.add_variable(variable, values)
        for variable, chunks in plan.chunks:
            copy.add_chunks(variable, ((x, netcdf.verified(variable, x)) for x in chunks))
        for variable, parts in plan.references:
            for scanlines, references in parts.items():
                copy.add_vectors(variable, scanlines, netcdf.vectors(references))

"""L2__NO2___: clouds and the surface, laid on the scanlines of a radiance file."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from chocho_dask.arrays import Array, Floats, Ints, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.files import open_download
from chocho_dask.formats.granules.l1b import RadianceFile
from chocho_dask.formats.granules.times import read_times
from chocho_dask.formats.hdf5 import variables
from chocho_dask.formats.hdf5.reader import Scanlines, open_hdf
from chocho_dask.formats.hdf5.variables import PASCALS, PIXEL, SCANLINE, Stored
from chocho_dask.formats.names import parse_name

log = logging.getLogger(__name__)

_RESULTS, _INPUT = "/PRODUCT/SUPPORT_DATA/DETAILED_RESULTS", "/PRODUCT/SUPPORT_DATA/INPUT_DATA"

#: By their names in the glyoxal product. The NO2 file's own `cloud_fraction_crb` and
#: `surface_albedo` hold at 758 nm, and are not the ones wanted.
FIELDS = {
    "cloud_fraction_crb": f"{_RESULTS}/cloud_fraction_crb_nitrogendioxide_window",
    "surface_albedo": f"{_INPUT}/surface_albedo_nitrogendioxide_window",
    "cloud_pressure_crb": f"{_INPUT}/cloud_pressure_crb",
    "surface_pressure": f"{_INPUT}/surface_pressure",
    "surface_altitude": f"{_INPUT}/surface_altitude",
    "aerosol_index_354_388": f"{_INPUT}/aerosol_index_354_388",
    "surface_classification": f"{_INPUT}/surface_classification",
    "snow_ice_flag": f"{_INPUT}/snow_ice_flag",
}
#: These are only copied into the product, so a version of the NO2 product may lack them.
_OPTIONAL = ("cloud_pressure_crb", "aerosol_index_354_388")
#: The fill values of the fields that are codes. In `snow_ice_flag`, 255 is ocean.
_CODE_FILL = {"surface_classification": 255, "snow_ice_flag": 254}
#: Beyond these, a value is an undeclared fill value. Real fractions stray a little outside 0 to 1.
_RANGES = {
    "cloud_fraction_crb": (-0.5, 2),
    "surface_albedo": (-0.5, 2),
    "cloud_pressure_crb": (1e3, 1.5e5),
    "surface_pressure": (1e4, 1.5e5),
    "surface_altitude": (-900, 9000),
    "aerosol_index_354_388": (-90, 90),
    "latitude": (-90, 90),
    "longitude": (-180, 360),
}
#: What other programs convert Pa and m to. Any other unit leaves the range above.
_UNITS = {
    "cloud_pressure_crb": PASCALS,
    "surface_pressure": PASCALS,
    "surface_altitude": {"km": 1e3},
}
#: Scanlines are 840 ms apart or more.
_TIME_TOLERANCE = np.timedelta64(200, "ms")
#: Degrees of arc; about the width of a pixel at nadir.
_PLACE_TOLERANCE = 0.03


@dataclass(frozen=True)
class _Part:
    path: Path
    variables: dict[str, Stored]
    #: [radiance scanline] the scanline of this file that goes with it, or -1.
    source: Ints


@dataclass(frozen=True)
class Gap:
    """The sunlit scanlines of a radiance file that its NO2 files lack."""

    scanlines: int
    sunlit: int

    def __str__(self) -> str:
        return (
            f"{self.scanlines} of its {self.sunlit} sunlit scanlines are not in its NO2 file, so "
            "they have no clouds, no surface and no vertical column"
        )


@dataclass(frozen=True)
class No2Match:
    """The NO2 files of one radiance file: one as a rule, several in near-real time."""

    parts: tuple[_Part, ...]
    rows: int

    @property
    def paths(self) -> list[Path]:
        return [part.path for part in self.parts]

    def lacking(
        self, radiance: RadianceFile, max_solar_zenith: float, among: Mask | None = None
    ) -> Gap | None:
        """How many sunlit scanlines have no NO2 scanline. NO2 files always leave out the night."""
        unmatched = np.all([part.source < 0 for part in self.parts], axis=0)
        if not (unmatched := unmatched & ~np.isnat(radiance.times)).any():
            return None
        (zenith,) = radiance.read_geometry(range(len(unmatched)), ["solar_zenith_angle"]).values()
        sunlit = (zenith <= max_solar_zenith).any(axis=1) & (True if among is None else among)
        count = int((sunlit & unmatched).sum())
        return Gap(count, int(sunlit.sum())) if count else None

    def read(self, scanlines: Scanlines, names: Iterable[str] = FIELDS) -> dict[str, Array]:
        """Fields [scanline, row]: codes as uint8, the rest as float32 with NaN for missing."""
        shape = (len(scanlines), self.rows)
        fields: dict[str, Array] = {name: np.full(shape, np.nan, np.float32) for name in names}
        for part in self.parts:
            source = part.source[np.asarray(scanlines)]
            matched = source >= 0
            if not matched.any():
                continue
            theirs, order = np.unique(source[matched], return_inverse=True)
            with open_hdf(part.path) as reader:
                for name, field in fields.items():
                    if (stored := part.variables.get(name)) is None:
                        continue
                    raw = reader.raw(stored, theirs)[order]
                    is_code = name in _CODE_FILL and raw.itemsize == 1
                    field[matched] = raw.view(np.uint8) if is_code else stored.as_floats(raw)
        for name, field in fields.items():
            low, high = _RANGES.get(name, (0, 255))
            field[(field < low) | (field > high)] = np.nan
            if name in _CODE_FILL:
                fields[name] = np.where(np.isnan(field), _CODE_FILL[name], field).astype(np.uint8)
        if "surface_classification" in fields:
            fields["land_ocean_flag"] = land_flag(fields["surface_classification"])
        return fields


def land_flag(classification: Ints) -> Ints:
    """Only the class "water" is sea. "Some water" and "coast" count as land."""
    return np.where(classification == 255, 255, classification & 3 != 1).astype(np.uint8)


def match_no2(radiance: RadianceFile, paths: Sequence[Path], place: dict[str, Floats]) -> No2Match:
    """Pair scanlines by time, and check the pairs against the radiance's latitude and longitude.

    Where the files overlap, the one that covers more of the granule serves.
    """
    parts, faults = [], []
    for path in paths:
        try:
            parts.append(_open_part(path, radiance))
        except InputError as error:
            faults.append(error)
    parts.sort(key=lambda part: -int((part.source >= 0).sum()))
    taken = np.zeros(len(radiance.times), bool)
    for part in parts:
        part.source[taken] = -1
        taken |= part.source >= 0
    # A damaged neighbour in near-real time matters only if it might have filled a gap.
    if faults and not (taken | np.isnat(radiance.times)).all():
        raise faults[0]
    if not taken.any():
        raise InputError(paths[0], f"no scanline has the time of one in {radiance.path.name}")
    parts = [part for part in parts if (part.source >= 0).any()]

    for part in parts:
        there = No2Match((part,), radiance.rows).read(range(len(taken)), place)
        sample = np.s_[:, :: max(radiance.rows // 16, 1)]
        north, east = ((there[name] - place[name])[sample] for name in ("latitude", "longitude"))
        east = ((east + 180) % 360 - 180) * np.cos(np.radians(place["latitude"][sample]))
        distance = np.hypot(north, east)
        if (distance > _PLACE_TOLERANCE).sum() > 0.01 * np.isfinite(distance).sum():
            raise InputError(part.path, f"its pixels do not lie on those of {radiance.path.name}")
    return No2Match(tuple(parts), radiance.rows)


def _open_part(path: Path, radiance: RadianceFile) -> _Part:
    names = FIELDS | {name: f"/PRODUCT/{name}" for name in ("latitude", "longitude")}
    with open_download(path) as dataset:
        stored = {}
        for key, name in names.items():
            try:
                stored[key] = variables.describe(dataset, path, name, PIXEL)
            except InputError as error:
                if key not in _OPTIONAL:
                    raise
                _warn_of_lack(path, key, error.cause)
        time = variables.describe(dataset, path, "/PRODUCT/time", ())
        delta_time = variables.describe(dataset, path, "/PRODUCT/delta_time", SCANLINE, PIXEL)
    variables.check_sizes(path, [*stored.values(), delta_time])
    for name in _UNITS.keys() & stored.keys():
        old = stored[name]
        factor = _UNITS[name].get(old.units.lower(), 1.0)
        stored[name] = replace(old, scale=old.scale * factor, offset=old.offset * factor)
    if (rows := stored["latitude"].size("row")) != radiance.rows:
        raise InputError(path, f"it has {rows} rows, and {radiance.path.name} has {radiance.rows}")
    with open_hdf(path) as reader:
        _, times = read_times(reader, time, delta_time)
    return _Part(path, stored, matching_scanlines(radiance.times, times))


def _warn_of_lack(path: Path, field: str, cause: str) -> None:
    """The message names the version and not the file, so that a run shows it only once."""
    name = parse_name(path.name)
    which = path if name is None else f"NO2 file of version {name.version:06d}"
    log.warning("%s: %s, so the product's %s is empty", which, cause, field)


def matching_scanlines(times: Array, others: Array) -> Ints:
    """For each of `times`, the index of the same moment among `others`, or -1."""
    order = np.argsort(others)  # NaT sorts last, and compares as false.
    after = np.searchsorted(others[order], times - _TIME_TOLERANCE).clip(max=len(others) - 1)
    return np.where(np.abs(others[order[after]] - times) <= _TIME_TOLERANCE, order[after], -1)

"""L1b files of bands 3 to 6: wavelengths, the irradiance, and radiances with their geolocation."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from chocho_dask.arrays import Array, Floats, Ints, Mask
from chocho_dask.errors import InputError
from chocho_dask.formats.files import open_download
from chocho_dask.formats.granules.quality import MEANINGS, Codes, channel_bytes, noise_bytes
from chocho_dask.formats.granules.times import read_times
from chocho_dask.formats.hdf5 import variables
from chocho_dask.formats.hdf5.ragged import read_ragged
from chocho_dask.formats.hdf5.reader import Reader, Scanlines, open_hdf
from chocho_dask.formats.hdf5.variables import PIXEL, RAGGED, SCANLINE, SPECTRUM, Stored
from chocho_dask.formats.names import RADIANCE_BANDS, parse_name
from chocho_dask.spectroscopy.spectrum import Spectrum

#: In nm. TROPOMI's bands lie between 267 and 2390.
_RANGE = (200, 3000)
#: The wavelength, in nm, at which each band gives way to the next. Nothing is measured between
#: 500 and 660 nm.
_BAND_ENDS = {1: 300.0, 2: 320.0, 3: 400.0, 4: 580.0, 5: 725.0}


def band_of(interval: tuple[float, float], among: Iterable[int] | None = None) -> int:
    """The band nearest to the middle of an interval in nm, by default of those that are fitted."""
    own = next((band for band, end in _BAND_ENDS.items() if sum(interval) / 2 < end), 6)
    return min(among or RADIANCE_BANDS.values(), key=lambda band: abs(band - own))


def usable_wavelengths(stored: Floats) -> Floats:
    """[row, channel] as float64, with NaN for an impossible value and a row that does not rise."""
    wavelength = np.where((stored > _RANGE[0]) & (stored < _RANGE[1]), stored, np.nan)
    highest_before = np.fmax.accumulate(wavelength, axis=1)[:, :-1]
    wavelength[(wavelength[:, 1:] <= highest_before).any(axis=1)] = np.nan
    return wavelength.astype(np.float64)


def irradiance_bands(path: Path) -> list[int]:
    """The bands of which a file holds an irradiance; none if it is another product."""
    with open_download(path) as dataset:
        return [band for band in range(1, 9) if f"BAND{band}_IRRADIANCE" in dataset.groups]


def read_irradiance(path: Path, band: int = 4) -> Spectrum:
    """[row, channel] on the calibrated wavelengths, with NaN for missing or flagged channels."""
    mode = f"/BAND{band}_IRRADIANCE/STANDARD_MODE"
    forms = {
        f"{mode}/OBSERVATIONS/irradiance": variables.SPECTRUM,
        f"{mode}/INSTRUMENT/calibrated_wavelength": ("row", "channel"),
        f"{mode}/OBSERVATIONS/spectral_channel_quality": variables.SPECTRUM,
    }
    with open_download(path) as dataset:
        if variables.find(dataset, mode) is None:
            raise InputError(path, f"it holds no band-{band} irradiance: it has no group {mode}")
        stored = [variables.describe(dataset, path, name, form) for name, form in forms.items()]
    variables.check_sizes(path, stored)
    with open_hdf(path, small=True) as reader:
        values = reader.floats(stored[0], range(1))[0].astype(np.float64)
        wavelength = usable_wavelengths(reader.floats(stored[1]))
        quality = reader.raw(stored[2], range(1))[0]
    values[~(values > 0) | (quality != 0) | np.isnan(wavelength)] = np.nan
    if np.isnan(values).all():
        raise InputError(path, f"every band-{band} irradiance is missing or flagged")
    return Spectrum(wavelength, values, str(path))


_MODE = "/BAND{}_RADIANCE/STANDARD_MODE"

#: What places a pixel, with the valid range of each.
GEOMETRY = {
    "latitude": (-90, 90),
    "longitude": (-180, 360),
    "solar_zenith_angle": (0, 180),
    "viewing_zenith_angle": (0, 90),
    "solar_azimuth_angle": (-360, 360),
    "viewing_azimuth_angle": (-360, 360),
}
BOUNDS = ("latitude_bounds", "longitude_bounds")
SATELLITE = tuple(f"satellite_{x}" for x in ("latitude", "longitude", "altitude", "orbit_phase"))

_REQUIRED: dict[str, list[tuple[str, ...]]] = {
    "OBSERVATIONS/radiance": [SPECTRUM],
    "OBSERVATIONS/time": [()],
    "OBSERVATIONS/delta_time": [SCANLINE, PIXEL],
    "OBSERVATIONS/spectral_channel_quality": [SPECTRUM],
    "OBSERVATIONS/ground_pixel_quality": [PIXEL],
    "OBSERVATIONS/measurement_quality": [SCANLINE],
    "INSTRUMENT/nominal_wavelength": [("row", "channel")],
    **{f"GEODATA/{name}": [PIXEL] for name in GEOMETRY},
    **{f"GEODATA/{name}": [(*PIXEL, "corner")] for name in BOUNDS},
}
_OPTIONAL: dict[str, list[tuple[str, ...]]] = {
    "OBSERVATIONS/radiance_noise": [SPECTRUM],
    "OBSERVATIONS/small_pixel_radiance": [PIXEL, (*PIXEL, "sample")],
    "OBSERVATIONS/small_pixel_radiance_vlen_index": [PIXEL],
    **{f"GEODATA/{name}": [SCANLINE] for name in SATELLITE},
}
#: All that is read of a radiance file, and so all that a cropped one keeps.
VARIABLES = (*_REQUIRED, *_OPTIONAL)


@dataclass(frozen=True)
class RadianceFile:
    """A checked file's layout and times. It is small, and holds no open file."""

    path: Path
    band: int
    variables: dict[str, Stored]
    #: The meanings of each flag variable.
    codes: dict[str, Codes]
    reference_time: np.datetime64
    #: [scanline]
    times: Array
    #: Which spectra our simulator made this file from; None for any other file.
    simulated_from: str | None

    @property
    def rows(self) -> int:
        return self.variables["radiance"].size("row")

    @property
    def channels(self) -> int:
        return self.variables["radiance"].size("channel")

    @property
    def start(self) -> np.datetime64:
        return np.datetime64(np.nanmin(self.times), "ms")

    def read(self, names: Iterable[str], scanlines: Scanlines | None = None) -> dict[str, Floats]:
        """Those of the named variables that the file has, with NaN for missing."""
        with open_hdf(self.path) as reader:
            present = (name for name in names if name in self.variables)
            return {name: reader.floats(self.variables[name], scanlines) for name in present}

    def read_wavelengths(self) -> Floats:
        """[row, channel] in nm."""
        return usable_wavelengths(self.read(["nominal_wavelength"])["nominal_wavelength"])

    def read_geometry(
        self, scanlines: Scanlines, names: Iterable[str] = GEOMETRY
    ) -> dict[str, Floats]:
        """Positions and angles [scanline, row]. A value outside its range is missing."""
        geometry = self.read(names, scanlines)
        for name, values in geometry.items():
            low, high = GEOMETRY[name]
            values[(values < low) | (values > high)] = np.nan
        return geometry

    def read_codes(self, names: Iterable[str], scanlines: Scanlines) -> dict[str, Ints]:
        with open_hdf(self.path) as reader:
            stored = {name: reader.raw(self.variables[name], scanlines) for name in names}
        return {name: self.codes[name].widened(codes) for name, codes in stored.items()}

    def read_spectra(
        self,
        scanlines: Scanlines,
        channels: range,
        wanted: Mask,
        rows: range | None = None,
        *,
        once: bool = False,
    ) -> tuple[Floats, Ints]:
        """Radiance and channel quality [scanline, row, channel], in the `wanted` scanlines.

        netCDF's default fill value is left in, to save time. Only values from 0 to 1e30 are valid.
        """
        stored = self.variables["radiance"]
        with open_hdf(self.path, once=once) as reader:
            if isinstance(scanlines, range):
                reader.read_ahead()
            radiance = reader.raw(stored, scanlines, channels, wanted, rows)
            quality = self.variables["spectral_channel_quality"]
            flagged = reader.raw(quality, scanlines, channels, wanted, rows)
        plain = radiance.dtype == np.float32 and (stored.scale, stored.offset) == (1.0, 0.0)
        if not plain or 0 < (stored.fill or 0) < 1e30:
            radiance = stored.as_floats(radiance)
        return radiance, channel_bytes(flagged)

    def read_noise(
        self, scanlines: Scanlines, channels: range, wanted: Mask, rows: range | None = None
    ) -> Ints:
        with open_hdf(self.path) as reader:
            stored = self.variables["radiance_noise"]
            return noise_bytes(reader.raw(stored, scanlines, channels, wanted, rows))

    def read_small_pixels(self, scanlines: Scanlines) -> tuple[Floats, Ints] | None:
        """Small-pixel radiances [scanline, row, sample] with NaN for missing, and their counts."""
        if (stored := self.variables.get("small_pixel_radiance")) is None:
            return None
        with open_hdf(self.path) as reader:
            if "sample" in stored.axes:
                return self._padded_small_pixels(reader, stored, scanlines)
            reader.require_unchanged(stored)
            values, counts = read_ragged(reader, stored, scanlines)
        return stored.as_floats(values), counts

    def _padded_small_pixels(
        self, reader: Reader, stored: Stored, scanlines: Scanlines
    ) -> tuple[Floats, Ints]:
        values = reader.floats(stored, scanlines)
        samples = values.shape[2]
        if index := self.variables.get("small_pixel_radiance_vlen_index"):
            counts = np.nan_to_num(reader.floats(index, scanlines)).clip(0, samples)
        else:
            counts = ((values > 0) * np.arange(1, samples + 1)).max(axis=2)
        return values, counts.astype(np.int64)


def open_radiance_file(path: Path) -> RadianceFile:
    """Check a file's layout and read its times."""
    with open_download(path) as dataset:
        band = _band(dataset, path)
        mode = _MODE.format(band)
        present = {k: v for k, v in _OPTIONAL.items() if _has(dataset, f"{mode}/{k}")}
        stored = {
            name.split("/")[1]: variables.describe(dataset, path, f"{mode}/{name}", *forms)
            for name, forms in (_REQUIRED | present).items()
        }
        for name in MEANINGS:
            if dataset[stored[name].name].dtype.kind not in "iu":
                raise InputError(path, f"{name} does not hold integers")
        if (small := stored.get(RAGGED)) and small.ragged == ("sample" in small.axes):
            raise InputError(path, f"{small.name} holds one number for each pixel, not several")
        codes = {name: _codes(dataset, path, name, stored[name]) for name in MEANINGS}
        ours = str(getattr(dataset, "simulated_by", "")) == "chocho-dask"
        simulated_from = str(getattr(dataset, "simulated_spectra", "")) if ours else None
        if simulated_from == "embedded":
            simulated_from += f" {getattr(dataset, 'simulated_spectra_version', 1)}"
    variables.check_sizes(path, list(stored.values()))
    with open_hdf(path) as reader:
        reference, times = read_times(reader, stored["time"], stored["delta_time"])
    return RadianceFile(path, band, stored, codes, reference, times, simulated_from)


def _band(dataset: netCDF4.Dataset, path: Path) -> int:
    """The band that a file holds. If its name states one, the two must agree."""
    held = [band for band in RADIANCE_BANDS.values() if _has(dataset, _MODE.format(band))]
    name = parse_name(path.name)
    if name and (band := RADIANCE_BANDS.get(name.kind)):
        if band in held:
            return band
        cause = f"it is no band-{band} radiance file: it has no group {_MODE.format(band)}"
        raise InputError(path, cause)
    if not held:
        cause = f"it is no radiance file of bands 3 to 6: it has no group like {_MODE.format(4)}"
        raise InputError(path, cause)
    if len(held) > 1:
        raise InputError(path, f"it holds the bands {held}, and its name does not state which one")
    return held[0]


def _has(dataset: netCDF4.Dataset, name: str) -> bool:
    return variables.find(dataset, name) is not None


def _codes(dataset: netCDF4.Dataset, path: Path, name: str, stored: Stored) -> Codes:
    variable = dataset[stored.name]
    declared = (x for x in variable.ncattrs() if x.startswith("flag_"))
    attributes = {key: variable.getncattr(key) for key in declared}
    attributes["_FillValue"] = [] if stored.fill is None else stored.fill
    return Codes.of(name, attributes, variable.dtype, path.name)

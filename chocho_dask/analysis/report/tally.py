"""What the daily report needs of an L2 file, as small sums that add up over a day."""

import json
import tomllib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from chocho_dask.analysis.reading.fields import hundredths, scaled_to_moles
from chocho_dask.analysis.report.refinement import RefinementSums, add_refinement
from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats, Ints, Mask
from chocho_dask.columns.background import BandSums, band_sums
from chocho_dask.columns.quality import GOOD_QA, snow_or_ice
from chocho_dask.errors import InputError
from chocho_dask.flags import ERROR_BITS, Flag
from chocho_dask.formats.files import open_netcdf
from chocho_dask.formats.hdf5.reader import Reader, open_hdf
from chocho_dask.formats.hdf5.variables import PIXEL, Stored, check_sizes, describe, find
from chocho_dask.formats.products import layout
from chocho_dask.formats.products.refined import term_names
from chocho_dask.geography import in_box
from chocho_dask.settings.columns import BackgroundSettings, QualitySettings
from chocho_dask.settings.fit import is_glyoxal

_VARIABLES = {
    "column": f"{layout.PRODUCT}/{layout.COLUMN}",
    "precision": f"{layout.PRODUCT}/{layout.COLUMN}_precision",
    "latitude": f"{layout.PRODUCT}/latitude",
    "longitude": f"{layout.PRODUCT}/longitude",
    "qa": f"{layout.PRODUCT}/qa_value",
    "rms": f"{layout.DETAILS}/fitted_root_mean_square",
    "corrected": f"{layout.DETAILS}/glyoxal_slant_column_corrected",
    "factor": f"{layout.DETAILS}/{layout.FACTOR}",
    "solar_zenith": f"{layout.GEOLOCATIONS}/solar_zenith_angle",
    "cloud": f"{layout.INPUTS}/cloud_fraction_crb",
    "snow": f"{layout.INPUTS}/snow_ice_flag",
}
#: Only files with the refined column are asked for these.
_REFINED = {
    "refined": f"{layout.PRODUCT}/{layout.REFINED}",
    "refined precision": f"{layout.PRODUCT}/{layout.REFINED}_precision",
    "land": f"{layout.INPUTS}/land_ocean_flag",
}
_FITTED = f"{layout.DETAILS}/fitted_slant_columns"
_FLAGS = f"{layout.DETAILS}/{layout.FLAGS}"
_TABLES = {
    "shift": f"{layout.CALIBRATIONS}/calibration_subwindows_shift",
    "slit_width": f"{layout.CALIBRATIONS}/slit_fwhm",
    "sector_pixels": f"{layout.BACKGROUND}/number_of_equatorial_sector_mean_obs",
}
_BLOCK_PIXELS, _NO2_PIXELS = 180_000, 50_000

#: Up to this solar zenith angle, every pixel should get a column.
SUNLIT = 70.0
#: Stripes are measured within this latitude, and outside the background sector's longitudes.
TROPICS = 15.0
#: Histograms have bins of a fiftieth of a decade, from these values up.
BINS, BINS_PER_DECADE, LOWEST_RMS, LOWEST_PRECISION = 300, 50, 1e-6, 1e12


@dataclass(frozen=True)
class FileFacts:
    name: str
    orbit: int
    counts: Counter[str]
    notes: list[str]
    inputs: list[str]
    defaults: dict[str, Any]
    settings: str
    #: Each [row, sub-window]; the slit width is None in official files.
    shift: Floats | None
    slit_width: Floats | None
    #: [row] the Pacific pixels from which each row's offset came; None in official files.
    sector_pixels: Floats | None
    #: The good pixel with the largest column over precision: that ratio, scanline and row.
    strongest: tuple[float, int, int]
    background: BackgroundSettings
    #: Of the corrected slant columns in the background sector; None if the file misses it.
    sector: BandSums | None


@dataclass
class Tally:
    """Columns are in molec/cm2."""

    files: list[FileFacts]
    #: Pixels that are `retrieved`, `good`, `sunlit`, and so on.
    counts: Counter[str]
    rejected: Counter[str]
    #: [5, latitude, longitude] in cells of one degree: the count of pixels with a column and
    #: their qa; the count of good pixels, their column and their precision.
    cells: Floats
    #: [4, row] the count of good tropical pixels; their fitted slant column, their corrected one,
    #: and its square.
    stripes: Floats
    #: [2, row] the count of pixels with a column, and their fit RMS.
    rows: Floats
    #: Histograms: RMS of the pixels with a column, precision of the good ones.
    rms: Ints
    precision: Ints
    refinement: RefinementSums

    def __add__(self, other: "Tally") -> "Tally":
        if self.rows.shape != other.rows.shape:
            cause = f"it has {other.rows.shape[1]} rows, and {self.files[0].name} has"
            raise InputError(other.files[0].name, f"{cause} {self.rows.shape[1]}")
        return Tally(*(getattr(self, x.name) + getattr(other, x.name) for x in fields(self)))


def tally_file(path: Path) -> Tally:
    with open_netcdf(path) as dataset:
        stored = _describe(dataset, path)
        about = _about(dataset, path)
        names = term_names(dataset[_FITTED].__dict__)
    term = next((index for index, name in enumerate(names) if is_glyoxal(name)), 0)
    quality, background = _settings(about["settings"], path)
    scanlines, rows = (stored["column"].size(axis) for axis in PIXEL)
    chunk = stored["column"].chunk_size("scanline")
    step = chunk * max(_BLOCK_PIXELS // (rows * chunk), 1)

    tally = Tally(
        [],
        Counter(),
        Counter(),
        np.zeros((5, 180, 360), np.float32),
        np.zeros((4, rows)),
        np.zeros((2, rows)),
        np.zeros(BINS, np.int64),
        np.zeros(BINS, np.int64),
        RefinementSums(),
    )
    strongest, parts = (-np.inf, 0, 0), []
    with open_hdf(path) as reader:
        for first in range(0, scanlines, step):
            block = _TalliedPixels(reader, stored, range(first, min(first + step, scanlines)))
            _count(tally, block, quality)
            _add_cells(tally, block)
            _add_stripes(tally, block, term, background.longitude)
            if "refined" in stored:
                tally.refinement += _refinement(block, names, background, chunk)
            if in_box(
                block.latitude, block.longitude, background.latitude, background.longitude
            ).any():
                parts.append(_sector(block, background))
            strongest = max(strongest, block.strongest())
    about |= {"background": background, "sector": sum(parts[1:], parts[0]) if parts else None}
    tally.files.append(FileFacts(path.name, counts=tally.counts, strongest=strongest, **about))
    return tally


def _describe(dataset: netCDF4.Dataset, path: Path) -> dict[str, Stored]:
    if find(dataset, _VARIABLES["column"]) is None:
        cause = f"it has no {_VARIABLES['column']}"
        raise InputError(path, f"this is not an L2__CHOCHO file with its groups: {cause}")
    names = _VARIABLES | ({} if find(dataset, _FLAGS) is None else {"flags": _FLAGS})
    names |= {} if find(dataset, _REFINED["refined"]) is None else _REFINED
    stored = {key: describe(dataset, path, name, PIXEL) for key, name in names.items()}
    stored = {key: scaled_to_moles(variable) for key, variable in stored.items()}
    stored["fitted"] = describe(dataset, path, _FITTED, (*PIXEL, layout.TERM))
    check_sizes(path, list(stored.values()))
    return stored


def _about(dataset: netCDF4.Dataset, path: Path) -> dict[str, Any]:
    ours = getattr(dataset, "processor_name", "") == "chocho-dask"
    try:
        orbit = int(dataset.orbit)
        defaults = dict(json.loads(getattr(dataset, "default_inputs", "{}")))
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(path, f"its global attributes are not an L2 file's ({error})") from error
    tables = {key: find(dataset, name) for key, name in _TABLES.items()}
    return {
        "orbit": orbit,
        "notes": str(getattr(dataset, "comment", "")).splitlines()[1:] if ours else [],
        "inputs": [str(name) for name in np.ravel(getattr(dataset, "input_files", []))],
        "defaults": defaults,
        "settings": str(getattr(dataset, "settings", "")) if ours else "",
        **{k: None if x is None else np.ma.filled(x[:] * 1.0, np.nan) for k, x in tables.items()},
    }


def _settings(text: str, path: Path) -> tuple[QualitySettings, BackgroundSettings]:
    """The settings that a file was made with. An official file has none, and gets the defaults."""
    try:
        given = tomllib.loads(text)
        return (
            QualitySettings.model_validate(given.get("quality", {})),
            BackgroundSettings.model_validate(given.get("background", {})),
        )
    except ValueError as error:
        raise InputError(path, "its `settings` are damaged, or of a newer chocho-dask") from error


class _TalliedPixels:
    """Some scanlines of a file."""

    def __init__(self, reader: Reader, stored: dict[str, Stored], scanlines: range) -> None:
        self._reader, self._stored, self.scanlines = reader, stored, scanlines
        self.latitude, self.longitude = self.floats("latitude"), self.floats("longitude")
        self.column, self.precision = self.floats("column"), self.floats("precision")
        self.rms = self.floats("rms")
        self.qa = hundredths(reader.path, stored["qa"], self.raw("qa"))
        self.cloud = self.floats("cloud")
        self.flags = self.raw("flags") if "flags" in stored else None
        if self.flags is not None and self.flags.dtype.kind == "f":  # xarray saves them as floats.
            self.flags = np.nan_to_num(self.flags, nan=2**32 - 1).astype(np.uint32)
        placed = (np.abs(self.latitude) <= 90) & (np.abs(self.longitude) <= 360)
        self.retrieved = np.isfinite(self.column) & placed & (self.qa <= 100)
        self.good = self.retrieved & (self.qa >= GOOD_QA)

    def floats(self, name: str) -> Floats:
        return self._reader.floats(self._stored[name], self.scanlines)

    def raw(self, name: str, wanted: Mask | None = None) -> Array:
        return self._reader.raw(self._stored[name], self.scanlines, wanted=wanted)

    def strongest(self) -> tuple[float, int, int]:
        ratio = np.full(self.good.shape, -np.inf, np.float32)
        np.divide(self.column, self.precision, out=ratio, where=self.good & (self.precision > 0))
        scanline, row = divmod(int(ratio.argmax()), self._stored["column"].size("row"))
        return float(ratio[scanline, row]), self.scanlines[scanline], row


def _count(tally: Tally, block: _TalliedPixels, limits: QualitySettings) -> None:
    retrieved, good, solar_zenith = block.retrieved, block.good, block.floats("solar_zenith")
    sunlit = ~(solar_zenith > SUNLIT)
    outside = np.zeros_like(good) if block.flags is None else _has(block.flags, Flag.OUTSIDE_REGION)
    sunlit &= ~outside
    masks = {"retrieved": retrieved, "good": good, "sunlit": sunlit, "outside": outside}
    masks |= {"sunlit retrieved": sunlit & retrieved, "sunlit good": sunlit & good}
    tally.counts.update({name: int(np.count_nonzero(mask)) for name, mask in masks.items()})
    tally.counts["pixels"] += good.size

    reasons: dict[str, Callable[[], Mask]] = {"outside the region": lambda: outside}
    if block.flags is None:
        reasons["low sun"] = lambda: solar_zenith > SUNLIT
    else:
        errors = (flag for flag in Flag if flag & ERROR_BITS)
        reasons |= {
            str(flag.name).lower().replace("_", " "): partial(_has, block.flags, flag)
            for flag in errors
        }
    _blame(tally, "No column", ~retrieved, reasons, "not stated")
    cloud = block.cloud
    reasons = {
        "cloud": lambda: cloud > limits.cloud_fraction,
        "no cloud information": lambda: np.isnan(cloud),
        "snow or ice": lambda: snow_or_ice(block.raw("snow")),
        "fit RMS": lambda: block.rms > limits.rms,
        "low sun": lambda: solar_zenith >= limits.solar_zenith,
        "small air mass factor": lambda: block.floats("factor") < limits.air_mass_factor,
    }
    _blame(tally, "Low qa", retrieved & ~good, reasons, "liquid water, or other")

    fitted = retrieved & np.isfinite(block.rms)
    tally.rows += fitted.sum(axis=0), np.where(fitted, block.rms, 0).sum(axis=0)
    tally.rms += _histogram(block.rms[fitted], LOWEST_RMS)
    tally.precision += _histogram(block.precision[good], LOWEST_PRECISION / MOLECULES_PER_MOLE)


def _has(flags: Ints, flag: Flag) -> Mask:
    return np.asarray(flags & flag.value != 0)


def _blame(
    tally: Tally, fate: str, left: Mask, reasons: dict[str, Callable[[], Mask]], rest: str
) -> None:
    """Count each pixel under the first reason that applies. Variables are read only if needed."""
    for reason, applies in reasons.items():
        if not left.any():
            return
        blamed = left & applies()
        if count := int(np.count_nonzero(blamed)):
            tally.rejected[f"{fate}: {reason}"] += count
            left = left & ~blamed
    if count := int(np.count_nonzero(left)):
        tally.rejected[f"{fate}: {rest}"] += count


def _histogram(values: Floats, lowest: float) -> Ints:
    position = BINS_PER_DECADE * np.log10(np.maximum(values[np.isfinite(values)] / lowest, 1))
    return np.bincount(np.minimum(position, BINS - 1).astype(np.intp), minlength=BINS)


def _add_cells(tally: Tally, block: _TalliedPixels) -> None:
    retrieved = block.retrieved
    north = np.minimum(np.floor(block.latitude[retrieved]).astype(np.int32) + 90, 179)
    cell = north * 360 + (np.floor(block.longitude[retrieved]).astype(np.int32) + 180) % 360
    # A block reaches few latitudes, and summing over the whole globe would cost more than it.
    first = cell.min(initial=180 * 360)
    cell -= first
    good = cell[block.good[retrieved]]
    column, precision = block.column[block.good], np.fmax(block.precision[block.good], 0)
    parts = (
        (cell, None, 1),
        (cell, block.qa[retrieved], 0.01),
        (good, None, 1),
        (good, column, MOLECULES_PER_MOLE),
        (good, precision, MOLECULES_PER_MOLE),
    )
    for total, (where, weights, unit) in zip(tally.cells, parts, strict=True):
        sums = np.bincount(where, weights)
        total.reshape(-1)[first : first + len(sums)] += sums * unit


def _add_stripes(
    tally: Tally, block: _TalliedPixels, term: int, sector: tuple[float, float]
) -> None:
    """Add up each row's tropical pixels, except in the sector, which has no stripes by design."""
    used = block.good & (np.abs(block.latitude) <= TROPICS)
    used[used] = ~in_box(block.latitude[used], block.longitude[used], (-90, 90), sector)
    if not used.any():
        return
    fitted = block.raw("fitted", wanted=np.asarray(used.any(axis=1)))[..., term]
    corrected = block.floats("corrected")
    used &= np.isfinite(corrected) & (np.abs(fitted) < 1e30)
    before, after = (
        np.where(used, x, 0).astype(float) * MOLECULES_PER_MOLE for x in (fitted, corrected)
    )
    tally.stripes += np.stack([x.sum(axis=0) for x in (used, before, after, after**2)])


def _sector(block: _TalliedPixels, settings: BackgroundSettings) -> BandSums:
    factor = block.floats("factor")
    return band_sums(
        settings,
        latitude=block.latitude,
        longitude=block.longitude,
        slant=block.floats("corrected") * MOLECULES_PER_MOLE,
        factor=factor,
        factor_trueness=np.zeros_like(factor),
        cloud_fraction=block.cloud,
        solar_zenith=block.floats("solar_zenith"),
        rms=block.rms,
        snow_ice=block.raw("snow"),
    )


def _refinement(
    block: _TalliedPixels, terms: tuple[str, ...], sector: BackgroundSettings, chunk: int
) -> RefinementSums:
    """A block's sums. Reading NO2 means inflating all terms, so only its first lines give NO2."""
    no2 = np.full(block.good.shape, np.nan, np.float32)
    which = [index for index, name in enumerate(terms) if name.upper().startswith("NO2")]
    wanted = np.asarray(block.good.any(axis=1))
    wanted[max(chunk, _NO2_PIXELS // len(no2[0])) :] = False
    if which and wanted.any():
        fitted = block.raw("fitted", wanted)
        if max(which) < fitted.shape[-1]:
            total = fitted[wanted][..., which].sum(axis=-1)
            no2[wanted] = np.where(np.abs(total) < 1e30, total, np.nan)
    return add_refinement(
        (block.column, block.floats("refined")),
        (block.precision, block.floats("refined precision")),
        good=block.good,
        pacific=in_box(block.latitude, block.longitude, sector.latitude, sector.longitude),
        land=block.raw("land"),
        cloud_fraction=block.cloud,
        no2=no2,
    )

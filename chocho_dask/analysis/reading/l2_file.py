"""Reading one L2 file: ours, S5P-PAL's or another gas's, also after other programs rewrote it."""

import logging
import re
import sys
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np

from chocho_dask.analysis.reading.fields import (
    BOUNDS,
    QA,
    Field,
    Swath,
    hundredths,
    in_moles,
)
from chocho_dask.analysis.reading.harp import is_harp, read_harp
from chocho_dask.analysis.reading.stale_units import check_magnitude
from chocho_dask.analysis.reading.swath import read_swath
from chocho_dask.arrays import Array, Floats
from chocho_dask.formats.files import check_format_version, open_netcdf
from chocho_dask.formats.granules.times import RawReader
from chocho_dask.formats.hdf5.variables import Stored, floats
from chocho_dask.formats.names import ProductName, parse_name
from chocho_dask.formats.products.gases import CO, Gas
from chocho_dask.formats.products.product import (
    FORMAT_VERSION,
    ORIGINAL_VERSION,
    REPROCESSED_FROM,
)

__all__ = ["BOUNDS", "QA", "UNCORRECTED_CO", "Field", "L2File", "open_l2_file"]

log = logging.getLogger(__name__)

UNCORRECTED_CO = f"{CO.column}_uncorrected"


class Rank(NamedTuple):
    """Of two files that hold the same scanline, the one of higher rank counts.

    A reprocessed file has the first four values of the file that it descends from.
    """

    offline: bool
    collection: int
    version: tuple[int, ...]
    created: str
    #: When it was reprocessed last, and how often.
    reprocessed: tuple[str, int] = ("", 0)


@dataclass(frozen=True, eq=False)
class L2File:
    """One L2 file. It delivers [scanline, ground pixel] arrays in mol/m2, whatever its layout."""

    path: Path
    rank: Rank
    swath: Swath
    fields: dict[str, Field]
    comment: str
    #: How the file differs from the products, in users' words. Empty if it does not.
    remark: str
    #: The processor's name and version, and the TOML of our settings. Empty if not stated.
    processor: str = ""
    settings: str = ""

    @property
    def gas(self) -> Gas:
        return self.swath.gas

    @property
    def times(self) -> Array:
        """[scanline] in ms, NaT where unknown."""
        return self.swath.times

    @property
    def orbit(self) -> int:
        """The orbit of the first scanline, or -1 if the file does not say."""
        return int(self.swath.orbits[0])

    @property
    def chunk_scanlines(self) -> int:
        return self._stored(self.gas.column).chunk_size("scanline")

    def read(self, name: str, scanlines: range, lowest_qa: int | None = None) -> Array:
        """One variable. The gas's columns and errors are NaN below the stored `lowest_qa`."""
        with self.swath.opener(self.path) as reader:
            values = self._read(reader, name, scanlines)
            if name.startswith(self.gas.column):
                check_magnitude(self.path, name, values, lenient=True)
                if lowest_qa is not None:
                    qa = self._hundredths(reader, scanlines)
                    values[(qa < lowest_qa) | (qa > 100)] = np.nan
        return values

    def read_table(self, name: str) -> Floats:
        field = self.fields[name]
        with open_netcdf(self.path) as dataset:
            values = np.ma.filled(dataset[field.location][...].astype(field.dtype), np.nan)
        return np.asarray(values * field.factor).reshape(field.shape)

    def _hundredths(self, reader: RawReader, scanlines: range) -> Array:
        stored = self._stored(QA)
        return hundredths(self.path, stored, reader.raw(stored, scanlines))

    def _read(self, reader: RawReader, name: str, scanlines: range) -> Array:
        if name == QA:
            # The float32 scale_factor would make 0.99999998 of 100.
            qa = self._hundredths(reader, scanlines)
            return np.where(qa <= 100, qa / 100, np.nan)
        field, stored = self.fields[name], self._stored(name)
        raw = reader.raw(stored, scanlines)
        if field.dtype.kind != "f":
            return raw
        if field.dtype == np.float64:
            missing = (raw == stored.fill) | (raw == netCDF4.default_fillvals["f8"])
            values = np.where(missing, np.nan, raw * stored.scale + stored.offset)
        else:
            values = stored.as_floats(raw, overwrite=True)
        if field.factor != 1:
            values = (values.astype(np.float64) * field.factor).astype(field.dtype)
        if name == self.gas.column and self.gas.destriped:
            return self._destriped(reader, self.gas.destriped, values, scanlines)
        return values

    def _destriped(self, reader: RawReader, name: str, plain: Floats, scanlines: range) -> Floats:
        better = np.full_like(plain, np.nan)
        if name in self.fields:
            better = self._read(reader, name, scanlines)
        if (np.isnan(better) & ~np.isnan(plain)).any():
            log.warning("some pixels have no %s, so their column is not destriped", name)
        return np.where(np.isnan(better), plain, better)

    def _stored(self, name: str) -> Stored:
        stored = self.fields[name].stored
        assert stored is not None
        return stored


def open_l2_file(path: Path, *, everything: bool, also: Collection[str] = ()) -> L2File:
    """Read a file's times and layout: of all variables, or of gridding's and `also`."""
    with open_netcdf(path) as dataset:
        _check_version(path, dataset)
        name = parse_name(standard_name(path, dataset))
        rank = _rank(dataset, name)
        more = None if everything else also
        if is_harp(dataset):
            swath = read_harp(path, dataset, more)
        else:
            orbit = _orbit(dataset, -1 if name is None else name.orbit)
            swath = read_swath(path, dataset, rank.version, orbit, more)
        comment = _text(dataset, "comment")
        processor = " ".join(_text(dataset, f"processor_{x}") for x in ("name", "version")).strip()
        if method := _text(dataset, "refinement_method"):
            processor += f" with refinement method {method}"
        # Years of files are held at once, and most have the same settings.
        settings = sys.intern(_text(dataset, "settings"))
    gas, remarks = swath.gas, list(swath.remarks)
    fields = in_moles(path, gas, swath.fields)
    if fields[gas.column].factor != 1:
        remarks.append(f"with columns in {swath.fields[gas.column].attributes['units']}")
    if gas.destriped and everything:
        fields[UNCORRECTED_CO] = fields[gas.column]
    return L2File(path, rank, swath, fields, comment, ", ".join(remarks), processor, settings)


def standard_name(path: Path, dataset: netCDF4.Dataset) -> str:
    """A file's S5P name, which its attributes still hold if it was renamed. Else its own name."""
    names = (path.name, _text(dataset, "id"), _text(dataset, "source_product"))
    return next((name[:83] + ".nc" for name in names if parse_name(name)), path.name)


def _rank(dataset: netCDF4.Dataset, name: ProductName | None) -> Rank:
    version, reprocessed = _text(dataset, "processor_version"), ("", 0)
    if ancestors := _text(dataset, REPROCESSED_FROM).splitlines():
        reprocessed = _text(dataset, "created"), len(ancestors)
        name, version = parse_name(ancestors[0]), _text(dataset, ORIGINAL_VERSION)
    numbers = tuple(map(int, re.findall(r"\d{1,9}", version)))
    if name is None:
        return Rank(True, 0, numbers, "", reprocessed)
    named = (name.version // 10_000, name.version // 100 % 100, name.version % 100)
    offline = name.file_class != "NRTI"
    return Rank(offline, name.collection, numbers or named, str(name.created), reprocessed)


def _check_version(path: Path, dataset: netCDF4.Dataset) -> None:
    found = getattr(dataset, "format_version", 0)
    if _text(dataset, "product_type") == "kernels":
        from chocho_dask.analysis.reading import pixel_file  # It imports xarray.

        check_format_version(path, found, pixel_file.FORMAT_VERSION)
    elif _text(dataset, "processor_name") == "chocho-dask":
        check_format_version(path, found, FORMAT_VERSION)


def _text(dataset: netCDF4.Dataset, attribute: str) -> str:
    return str(getattr(dataset, attribute, ""))


def _orbit(dataset: netCDF4.Dataset, otherwise: int) -> int:
    """The `orbit` attribute, which is lost from a file that xarray has saved from one group."""
    try:
        return int(floats(np.ravel(dataset.getncattr("orbit")))[0])
    except (AttributeError, ValueError, IndexError):
        return otherwise

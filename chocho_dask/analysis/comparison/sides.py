"""One side of a comparison of pixels: L2 files, or a Dataset from `open_l2` or from a step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from chocho_dask.analysis.reading.dataset import joined_comments
from chocho_dask.analysis.reading.fields import MIXED_UNITS, MOLES, moles_in
from chocho_dask.analysis.reading.l2_file import L2File, open_l2_file
from chocho_dask.analysis.reading.selection import Paths, select_blocks
from chocho_dask.analysis.reading.stale_units import checked_moles
from chocho_dask.arrays import Array, Ints
from chocho_dask.errors import InputError
from chocho_dask.formats.products.gases import GASES, GLYOXAL, Gas

#: The most bytes of a Dataset that are computed at once.
_MOST_BYTES = 400_000_000
_LEADING = ("scanline", "ground_pixel")
#: Variables that say which pixel a value is of, and are not compared.
_NUMBERING = ("orbit", "scanline_in_file", "ground_pixel_in_file")


class Description(NamedTuple):
    """Of a variable. Its dimensions start with scanline and ground_pixel, if it has them."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: dict[str, Any]


@dataclass(frozen=True)
class SidePixels:
    """Some scanlines of one side, whose variables are read when they are asked for."""

    source: str
    variables: dict[str, Description]
    #: The number of each ground pixel in the whole swath.
    rows: Ints
    #: A variable in some of these scanlines, or the whole of one that has no scanlines.
    read: Callable[[str, slice], Array]


@dataclass(frozen=True)
class Side:
    name: str
    gas: Gas
    comment: str
    #: Its files, or its one Dataset.
    parts: Sequence[Path | xr.Dataset]
    #: [scanline] the time, the place in `parts`, and the index within that part.
    times: Array
    part: Ints
    index: Ints
    orbits: Ints
    #: How many scanlines to open at once.
    batch: int = 1024
    #: How many of its files are cropped downloads. Their holes are not among the scanlines.
    cropped: int = 0


def side_of_files(paths: Paths, name: str) -> Side:
    blocks = select_blocks(paths, None, everything=False)
    files = list(dict.fromkeys(block.file for block in blocks))
    place = {file: at for at, file in enumerate(files)}
    return Side(
        name,
        files[0].gas,
        joined_comments(files),
        [file.path for file in files],
        np.concatenate([block.times for block in blocks]),
        np.concatenate([np.full(len(block.scanlines), place[block.file]) for block in blocks]),
        np.concatenate([np.array(block.scanlines) for block in blocks]),
        np.unique([file.orbit for file in files]),
        cropped=sum(file.swath.crop is not None for file in files),
    )


def side_of_dataset(dataset: xr.Dataset, name: str) -> Side:
    """One without scanlines, such as a background, counts as a single scanline."""
    gas = next((gas for gas in GASES if gas.column in dataset.variables), GLYOXAL)
    times = np.zeros(1, "datetime64[ms]")
    if "scanline" in dataset.dims:
        clock = dataset.variables.get("time")
        if clock is None or clock.dims != ("scanline",) or clock.dtype.kind != "M":
            raise InputError(name, "it has no coordinate time, by which scanlines are paired")
        times = clock.to_numpy().astype("datetime64[ms]")
    tidy = _tidy(dataset, name)
    index, orbits = np.arange(len(times)), np.unique(dataset.variables.get("orbit", -1))
    side = Side(
        name, gas, str(dataset.attrs.get("comment", "")), [tidy], times, 0 * index, index, orbits
    )
    return replace(side, batch=max(_MOST_BYTES * len(times) // max(tidy.nbytes, 1), 1))


def _tidy(dataset: xr.Dataset, source: str) -> xr.Dataset:
    """Its numeric variables, with the dimensions in order and the columns in mol/m2."""
    variables = {}
    for name, variable in dataset.variables.items():
        of_several_files = variable.sizes.get("file", 1) > 1
        if (
            variable.dtype.kind not in "fiu"
            or name in (*dataset.dims, *_NUMBERING)
            or of_several_files
        ):
            continue
        is_column = any(name in (gas.column, gas.precision, gas.trueness) for gas in GASES)
        if is_column or (moles_in(variable.attrs.get("units")) and MIXED_UNITS not in str(name)):
            variable = checked_moles(xr.DataArray(variable, name=name), source)
            variable.attrs = variable.attrs | {"units": MOLES}
        variable = variable.isel(file=0, missing_dims="ignore")
        variables[name] = variable.transpose(*_LEADING, ..., missing_dims="ignore")
    numbers = (dataset.variables.get(name) for name in ("ground_pixel_in_file", "ground_pixel"))
    rows = next((x.to_numpy() for x in numbers if x is not None and x.ndim == 1), None)
    if rows is None:
        rows = np.arange(dataset.sizes.get("ground_pixel", 1))
    return xr.Dataset(variables, attrs={"rows": rows, "source": source})


def open_pixels(part: Path | xr.Dataset, scanlines: Ints) -> SidePixels:
    """Some scanlines of one of a side's `parts`. A Dataset's are computed now."""
    if isinstance(part, Path):
        file = open_l2_file(part, everything=True)
        variables = {
            k: Description(x.dimensions, x.shape, x.attributes) for k, x in file.fields.items()
        }
        return SidePixels(
            str(part), variables, file.swath.ground_pixels, partial(_read, file, scanlines)
        )
    loaded = part.isel(scanline=scanlines, missing_dims="ignore").compute()
    variables = {
        str(name): Description(tuple(map(str, x.dims)), x.shape, x.attrs)
        for name, x in loaded.variables.items()
    }

    def read(name: str, lines: slice) -> Array:
        return loaded.variables[name].isel(scanline=lines, missing_dims="ignore").to_numpy()

    return SidePixels(part.attrs["source"], variables, part.attrs["rows"], read)


def _read(file: L2File, scanlines: Ints, name: str, lines: slice) -> Array:
    if file.fields[name].stored is None:
        return file.read_table(name)
    at = scanlines[lines]
    return np.asarray(file.read(name, range(at.min(), at.max() + 1))[at - at.min()])

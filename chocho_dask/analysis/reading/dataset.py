"""L2 files as one lazy, labelled Dataset."""

import logging
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from chocho_dask.analysis.reading.fields import (
    BOUNDS,
    DOBSON_PER_MOLE,
    MIXED_UNITS,
    Field,
    moles_in,
)
from chocho_dask.analysis.reading.l2_file import L2File
from chocho_dask.analysis.reading.selection import Paths, ScanlineRange, select_blocks
from chocho_dask.arrays import MOLECULES_PER_MOLE, Array
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.hdf5.xarray_lock import in_turn_with_xarray
from chocho_dask.formats.products.gases import GASES, GLYOXAL, Gas, gas_named, stored_qa

log = logging.getLogger(__name__)

#: How many of each unit make one mol/m2.
UNITS = {"mol m-2": 1.0, "molec cm-2": MOLECULES_PER_MOLE, "DU": DOBSON_PER_MOLE}


def open_l2(
    paths: Paths, *, units: str = "mol m-2", min_qa: float | None = None, gas: str | None = None
) -> xr.Dataset:
    """Open L2 files of glyoxal, CO, formaldehyde or NO2, joined along `scanline` in order of time.

    Variables have their bare names, and no pixel is read until it is computed. A scanline that
    several files hold appears once. The files may have been rewritten by xarray, HARP or a
    subsetter.

    Parameters
    ----------
    paths : path or list of paths
        Folders, files or patterns.
    units : {"mol m-2", "molec cm-2", "DU"}
        The unit of the columns in the result, whatever the files' own.
    min_qa : float, optional
        Below this qa_value, the gas's columns and their errors are NaN.
    gas : {"glyoxal", "co", "hcho", "no2"}, optional
        The gas to read, where the paths hold several.

    Returns
    -------
    xarray.Dataset
        Lazy variables over `scanline` and `ground_pixel`. It has the ground pixels of all files,
        with NaN where a file lacks one. The files' tables, such as the background's, are
        coordinates along `file`.

    Examples
    --------
    >>> l2 = chocho_dask.open_l2("l2/", units="molec cm-2", min_qa=0.5)  # doctest: +SKIP
    >>> l2.glyoxal_tropospheric_vertical_column.mean().compute()  # doctest: +SKIP
    """
    if units not in UNITS:
        raise SettingsError(f"the unit {units!r} is none of {', '.join(map(repr, UNITS))}")
    lowest_qa = None if min_qa is None else stored_qa(min_qa)
    return blocks_as_dataset(select_blocks(paths, gas, everything=True), units, lowest_qa)


def blocks_as_dataset(
    blocks: list[ScanlineRange], units: str = "mol m-2", lowest_qa: int | None = None
) -> xr.Dataset:
    """What `open_l2` returns, with one chunk for each block."""
    files = list(dict.fromkeys(block.file for block in blocks))
    token, found = uuid.uuid4().hex, files[0].gas
    rows = np.unique(np.concatenate([file.swath.ground_pixels for file in files]))
    variables = {}
    read, read_table = in_turn_with_xarray(_read), in_turn_with_xarray(_read_table)
    tasks: list[tuple[Any, ...]]
    for name, field in _common_fields(files, rows).items():
        key, form = f"{name}-{token}", _Form(name, field.dtype, rows)
        if field.stored is None:
            tasks = [(read_table, _key(file, token), form) for file in files]
            dimensions, sizes, rest = ("file", *field.dimensions), [1] * len(files), field.shape
        else:
            tasks = [(read, _key(b.file, token), form, b.scanlines, lowest_qa) for b in blocks]
            dimensions, rest = field.dimensions, field.shape[1:]
            sizes = [len(block.scanlines) for block in blocks]
        graph: dict[Any, Any] = {_key(file, token): file for file in files}
        graph |= {(key, index, *(0,) * len(rest)): task for index, task in enumerate(tasks)}
        chunks = (tuple(sizes), *((size,) for size in rest))
        lazy = da.Array(graph, key, chunks, meta=np.empty((0,) * len(chunks), field.dtype))
        variables[name] = _in_units(name, xr.Variable(dimensions, lazy, field.attributes), units)
    for one in dict.fromkeys([found, GLYOXAL.with_column("refined")]):
        if {one.column, one.precision, one.trueness} <= set(variables):
            variables[one.total_error] = _total_error(one, variables)
    attributes = {"gas": found.name, "comment": joined_comments(files)}
    if found.variant == "refined":
        attributes["column"] = found.variant
    if files[0].settings and all(file.settings == files[0].settings for file in files):
        attributes["settings"] = files[0].settings
    dataset = xr.Dataset(variables, _coordinates(blocks, files, rows), attributes)
    # `where` and arithmetic would repeat a data variable for each scanline, but not a coordinate.
    # One file's single numbers cost nothing, and as coordinates `isel(drop=True)` would lose them.
    tables = [name for name, x in variables.items() if "file" in x.dims and x.size > 1]
    dataset = dataset.set_coords(["latitude", "longitude", *BOUNDS, *tables])
    dataset.encoding["sources"] = [str(file.path) for file in files]
    return dataset


def source_paths(l2: xr.Dataset) -> list[Path]:
    """The files that `open_l2` read. Empty once an xarray operation has dropped the encoding."""
    return [Path(path) for path in l2.encoding.get("sources", [])]


def gas_of(l2: xr.Dataset, name: str | None = None) -> Gas:
    for gas in GASES if name is None else [gas_named(name)]:
        if gas.column in l2:
            return gas
    raise ChochoError(f"the Dataset has no column of {name or 'glyoxal, CO, formaldehyde or NO2'}")


def per_mole(column: xr.DataArray) -> float:
    """How many of a column's units make one mol/m2."""
    units = str(column.attrs.get("units"))
    if (moles := moles_in(units)) is None:
        raise ChochoError(f"{column.name} needs the attribute units: one of {', '.join(UNITS)}")
    return UNITS.get(units, 1 / moles)


def joined_comments(files: Sequence[L2File]) -> str:
    """The files' distinct `comment` attributes, which say for instance that they are simulated."""
    return "\n".join(dict.fromkeys(file.comment for file in files if file.comment))


def distinct_lines(comments: Iterable[str]) -> str:
    """Several comments as one, with each line once."""
    return "\n".join(dict.fromkeys(line for text in comments for line in text.splitlines()))


def _key(file: L2File, token: str) -> str:
    return f"l2_file-{token}{id(file):x}"


@dataclass(frozen=True)
class _Form:
    """Brings one file's values of a variable to the Dataset's type and set of ground pixels."""

    name: str
    dtype: np.dtype[Any]
    rows: Array

    def of(self, file: L2File, values: Array) -> Array:
        field, own = file.fields[self.name], file.swath.ground_pixels
        if not _runs_across(file, field) or np.array_equal(own, self.rows):
            return values.astype(self.dtype, copy=False)
        axis = field.dimensions.index("ground_pixel")
        shape = (*values.shape[:axis], self.rows.size, *values.shape[axis + 1 :])
        whole = np.full(shape, _missing(field), self.dtype)
        np.moveaxis(whole, axis, 0)[np.searchsorted(self.rows, own)] = np.moveaxis(values, axis, 0)
        return whole


def _runs_across(file: L2File, field: Field) -> bool:
    sizes = dict(zip(field.dimensions, field.shape, strict=True))
    return sizes.get("ground_pixel") == file.swath.ground_pixels.size


def _missing(field: Field) -> Any:
    if field.dtype.kind == "f":
        return np.nan
    return field.attributes.get("_FillValue", np.iinfo(field.dtype).max)


def _read(file: L2File, form: _Form, scanlines: range, lowest_qa: int | None) -> Array:
    return form.of(file, file.read(form.name, scanlines, lowest_qa))


def _read_table(file: L2File, form: _Form) -> Array:
    return form.of(file, file.read_table(form.name))[np.newaxis]


def _common_fields(files: list[L2File], rows: Array) -> dict[str, Field]:
    """The variables with the same dimensions and kind of type in all files, widened to `rows`."""

    def shape(file: L2File, field: Field) -> tuple[int, ...]:
        across = _runs_across(file, field)
        sizes = zip(field.dimensions, field.shape, strict=True)
        return tuple(rows.size if across and x == "ground_pixel" else n for x, n in sizes)

    def form(file: L2File, name: str) -> Any:
        if (field := file.fields.get(name)) is None:
            return None
        kind = "f" if field.dtype.kind == "f" else field.dtype
        return field.dimensions, shape(file, field)[bool(field.stored) :], str(kind)

    first, common = files[0], {}
    for name, field in first.fields.items():
        if all(form(file, name) == form(first, name) for file in files):
            dtype = np.result_type(*{file.fields[name].dtype for file in files})
            common[name] = replace(field, shape=shape(first, field), dtype=dtype)
    if uneven := {name for file in files for name in file.fields} - set(common):
        log.warning("left out, since the files differ in them: %s", ", ".join(sorted(uneven)))
    return common


def _in_units(name: str, variable: xr.Variable, units: str) -> xr.Variable:
    if units == "mol m-2" or variable.attrs.get("units") != "mol m-2" or MIXED_UNITS in name:
        return variable
    stale = ("multiplication_factor", "standard_name")
    attributes = {k: v for k, v in variable.attrs.items() if not k.startswith(stale)}
    return xr.Variable(variable.dims, variable.data * UNITS[units], attributes | {"units": units})


def _total_error(gas: Gas, variables: dict[str, xr.Variable]) -> xr.Variable:
    """Equation 3 of the user manual."""
    random, systematic = variables[gas.precision], variables[gas.trueness_among(variables)]
    attributes = {
        "units": variables[gas.column].attrs["units"],
        "long_name": "random and systematic error of the column, added in quadrature",
    }
    return xr.Variable(random.dims, np.hypot(random.data, systematic.data), attributes)


def _coordinates(blocks: list[ScanlineRange], files: list[L2File], rows: Array) -> dict[str, Any]:
    orbits = [b.file.swath.orbits[b.scanlines.start : b.scanlines.stop] for b in blocks]
    return {
        "time": ("scanline", np.concatenate([b.times for b in blocks]).astype("datetime64[ns]")),
        "orbit": ("scanline", np.concatenate(orbits)),
        "scanline_in_file": ("scanline", np.concatenate([block.scanlines for block in blocks])),
        "ground_pixel": rows,
        "file": [file.path.name for file in files],
    }

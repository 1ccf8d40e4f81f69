"""Taking arrays out of the Datasets that steps are given, and making those that they return.

Workers import the steps for their block functions, so xarray is imported only where it is used.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from chocho_dask.arrays import Array
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.flags import Flag
from chocho_dask.formats.granules.l1b import BOUNDS
from chocho_dask.formats.products.layout import FLAGS
from chocho_dask.formats.products.metadata import PIXEL, metadata
from chocho_dask.steps import graphs

if TYPE_CHECKING:
    import xarray as xr

#: Pixels in a block: 128 scanlines of a real granule, a third of a second of work.
BLOCK_PIXELS = 57_600
#: In the encoding of a Dataset from a store: the scanlines, in whole blocks, that a task takes.
TASK_SCANLINES = "task_scanlines"
#: The attribute of the coordinate `ground_pixel_in_file` that gives the file's number of rows.
ROWS_IN_FILE = "rows_in_file"
#: The units that the numbers depend on, and the ways in which readers spell them.
_SPELLINGS = {
    "nm": r"nm|nanomet(er|re)s?|1e-0?9 ?m",
    "Pa": r"Pa|pascals?",
    "m": r"m|met(er|re)s?",
    "mol m-2": r"mol[ .]m\^?-2|mol/m\^?2",
    "molec cm-2": r"molec(ules)?([ .]cm\^?-2|/cm\^?2)",
    **dict.fromkeys(("degree", "degrees_north", "degrees_east"), r"deg.*"),
}
#: The keys of a Dataset's encoding that its results keep.
_LASTING = ("source", TASK_SCANLINES)
_COORDINATES = ("time", "latitude", "longitude", *BOUNDS, "orbit", "term", "term_unit")


def source_of(dataset: xr.Dataset) -> str:
    """What messages call a Dataset."""
    named = dataset.encoding.get("source") or dataset.attrs.get("radiance_file")
    return str(named or "the Dataset")


def require_dataset(dataset: object) -> None:
    if not hasattr(dataset, "data_vars"):
        raise ChochoError(f"an xarray Dataset is needed, and this is a {type(dataset).__name__}")


def take(
    dataset: xr.Dataset, required: Iterable[str], optional: Iterable[str] = ()
) -> dict[str, graphs.Data]:
    """The variables' arrays, with the order of dimensions and the type that kernels expect."""
    require_dataset(dataset)
    names = list(required)
    if lacking := [name for name in names if name not in dataset.variables]:
        of_no2 = {"surface_albedo", "cloud_fraction_crb"} & set(lacking)
        advice = "; open the granule with its NO2 file" if of_no2 else ""
        raise InputError(source_of(dataset), f"it has no variable {', '.join(lacking)}{advice}")
    names += [name for name in optional if name in dataset.variables]
    return {name: _array(dataset, name) for name in names}


def _array(dataset: xr.Dataset, name: str) -> graphs.Data:
    variable, (dimensions, dtype, attributes, fill) = dataset.variables[name], metadata(name)
    variable = _narrowed(variable, dimensions)
    if set(variable.dims) != set(dimensions) or not variable.size:
        found = ", ".join(f"{key}: {size}" for key, size in variable.sizes.items())
        cause = (
            f"{name} has the dimensions ({found}), and needs values on ({', '.join(dimensions)})"
        )
        if "scanline" in variable.dims and "scanline" not in dimensions:
            cause += (
                "; apply `where` to single variables, not to the whole Dataset, and give `concat` "
                "data_vars='minimal'"
            )
        raise InputError(source_of(dataset), cause)
    units, stated = attributes.get("units"), variable.attrs.get("units")
    if stated and units in _SPELLINGS and not re.fullmatch(_SPELLINGS[units], str(stated)):
        raise InputError(source_of(dataset), f"{name} is in {stated!r}, and must be in {units!r}")
    if variable.dtype.kind not in ("M" if name == "time" else "fiub"):
        raise InputError(source_of(dataset), f"{name} holds values of the type {variable.dtype}")
    if variable.dims != dimensions:
        variable = variable.transpose(*dimensions)
    if name == "time":
        return _in_memory(variable.data).astype("datetime64[ms]")
    if dtype is not None and dtype != variable.dtype:
        if variable.dtype.kind == "f" and dtype.kind != "f":
            # `where` on a whole Dataset turns its codes into floats with NaN.
            fill = int(Flag.RADIANCE_MISSING) if name == FLAGS else fill
            variable = variable.copy(data=np.where(np.isnan(variable.data), fill, variable.data))
        variable = variable.astype(dtype)
    data: graphs.Data = variable.data
    return data


def _narrowed(variable: xr.Variable, dimensions: tuple[str, ...]) -> xr.Variable:
    """The variable without a dimension that was added to it along the way.

    `open_l2` adds `file` to the variables that are not per pixel. `where` on a whole Dataset adds
    `ground_pixel` to those that have one value for each scanline.
    """
    if variable.sizes.get("file") == 1:
        return variable.isel(file=0)
    spread = dimensions == ("scanline",) and set(variable.dims) == set(PIXEL)
    if not (spread and variable.size and variable.dtype.kind in "fiu"):
        return variable
    values = variable.transpose(*PIXEL).data
    kept = np.where(np.isnan(values), -np.inf, values).max(axis=1)
    return type(variable)(dimensions, np.where(kept > -np.inf, kept, np.nan), variable.attrs)


def load(dataset: xr.Dataset, *names: str) -> list[Array]:
    """Small variables, in memory."""
    return [_in_memory(data) for data in take(dataset, names).values()]


def _in_memory(data: graphs.Data) -> Array:
    return np.asarray((graphs.read_now(data) or [data])[0])


def as_list(datasets: xr.Dataset | Iterable[xr.Dataset]) -> list[xr.Dataset]:
    """One Dataset or several, as a list. `list` of one Dataset would give its variables' names."""
    given: Any = datasets
    alone = hasattr(given, "dims") or not isinstance(given, Iterable)
    listed = [given] if alone else list(given)
    for dataset in listed:
        require_dataset(dataset)
    return listed


def blocks_of(dataset: xr.Dataset) -> list[range]:
    """The Dataset's own chunks of scanlines, or suitable ones if it is in memory."""
    leading = [name for name in ("radiance", "fitted_slant_columns") if name in dataset.variables]
    for name in (*leading, *dataset.variables):
        if sizes := dataset.variables[name].chunksizes.get("scanline"):
            edges = np.cumsum([0, *sizes]).tolist()
            return [range(edges[at], edges[at + 1]) for at, size in enumerate(sizes) if size]
    size = max(BLOCK_PIXELS // dataset.sizes["ground_pixel"], 1)
    return even_blocks(dataset.sizes["scanline"], size)


def task_scanlines(dataset: xr.Dataset) -> int:
    return int(dataset.encoding.get(TASK_SCANLINES) or max(map(len, blocks_of(dataset))))


def even_blocks(scanlines: int, size: int) -> list[range]:
    return [range(first, min(first + size, scanlines)) for first in range(0, scanlines, size)]


def row_numbers(dataset: xr.Dataset) -> Array | None:
    """Which of their file's rows a Dataset holds, if it says so."""
    names = (x for x in ("ground_pixel_in_file", "ground_pixel") if x in dataset.variables)
    return next((dataset.variables[name].values for name in names), None)


def require_rows(dataset: xr.Dataset, rows: int, whose: str) -> None:
    if (own := dataset.sizes["ground_pixel"]) != rows:
        raise InputError(
            source_of(dataset), f"it has {own} rows (ground_pixel), and {whose} {rows}"
        )
    if (numbers := row_numbers(dataset)) is not None and (np.diff(numbers) <= 0).any():
        raise InputError(source_of(dataset), "its rows (ground_pixel) are not in the file's order")


def selected_rows(*datasets: xr.Dataset | None) -> dict[str, xr.Variable]:
    """The coordinate `ground_pixel_in_file` of those Datasets that hold only some of a file's rows.

    They must all hold the same rows. It is empty if none is such a selection.
    """
    found: dict[str, xr.Variable] = {}
    for dataset in (x for x in datasets if x is not None):
        require_selection(dataset, found, "the other inputs")
        numbers = dataset.variables.get("ground_pixel_in_file")
        if numbers is not None and numbers.size < numbers.attrs.get(ROWS_IN_FILE, 0):
            found = {"ground_pixel_in_file": numbers}
    return found


def require_selection(dataset: xr.Dataset, selected: Mapping[str, xr.Variable], whose: str) -> None:
    """Refuse a Dataset that holds other rows of the same detector than were `selected`."""
    ours, theirs = (x.get("ground_pixel_in_file") for x in (dataset.variables, selected))
    if ours is None or theirs is None:
        return
    comparable = ours.attrs.get(ROWS_IN_FILE) == theirs.attrs[ROWS_IN_FILE]
    if comparable and ours.size == theirs.size and not np.array_equal(ours, theirs):
        cause = f"its rows (ground_pixel_in_file) are not those of {whose}"
        raise InputError(source_of(dataset), f"{cause}; select the same rows for every step")


def rows_among(dataset: xr.Dataset, rows: int, whose: str) -> Array | None:
    """Which of the `rows` of a model or a background are a Dataset's. None if it has them all.

    It may have fewer only if they were selected from a file with that many rows.
    """
    numbers = dataset.variables.get("ground_pixel_in_file")
    if numbers is None or numbers.attrs.get(ROWS_IN_FILE) != rows or numbers.size == rows:
        require_rows(dataset, rows, whose)
        return None
    require_rows(dataset, numbers.size, whose)
    return numbers.values


def require_same_pixels(slant: xr.Dataset, factors: xr.Dataset) -> None:
    require_rows(factors, slant.sizes["ground_pixel"], "the slant columns")
    ours, theirs = row_numbers(slant), row_numbers(factors)
    if ours is not None and theirs is not None and not np.array_equal(ours, theirs):
        cause = f"its rows are not those of the slant columns of {source_of(slant)}"
        raise InputError(source_of(factors), cause)
    if not np.array_equal(load(slant, "time")[0], load(factors, "time")[0], equal_nan=True):
        cause = f"its scanlines are not those of the slant columns of {source_of(slant)}"
        raise InputError(source_of(factors), cause)


def forms(dataset: xr.Dataset, names: Iterable[str], **sizes: int) -> dict[str, graphs.Form]:
    """The shape and type of new variables on a Dataset's pixels. `sizes` adds dimensions."""
    known = {str(name): size for name, size in dataset.sizes.items()} | sizes
    return {
        name: (tuple(known[x] for x in metadata(name).dimensions[1:]), metadata(name).dtype)
        for name in names
    }


def new_dataset(
    arrays: Mapping[str, graphs.Data],
    attributes: Mapping[str, Any],
    like: xr.Dataset | None = None,
    kept: Sequence[Any] = (),
) -> xr.Dataset:
    """The arrays with their metadata, and the variables `kept` of the Dataset that they follow.

    Nothing is aligned, since xarray would compute lazy coordinates to compare them.
    """
    import xarray as xr

    variables = {name: like.variables[name] for name in kept} if like is not None else {}
    for name, array in arrays.items():
        own = variables[name].attrs if name in variables else {}
        variables[name] = xr.Variable(metadata(name).dimensions, array, metadata(name).attributes)
        variables[name].attrs |= {key: x for key, x in own.items() if key.startswith("term_")}
    theirs = () if like is None else like.coords
    coordinates = {x: variables.pop(x) for x in list(variables) if x in (*_COORDINATES, *theirs)}
    dataset = xr.Dataset(variables, coordinates, dict(attributes))
    if like is not None:
        dataset.encoding = {k: x for k, x in like.encoding.items() if k in _LASTING}
    return dataset

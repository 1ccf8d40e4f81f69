"""Two grids, or two sets of pixels, variable by variable."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from chocho_dask.analysis.comparison.agreement import FIGURES
from chocho_dask.analysis.comparison.attribution import SOURCES
from chocho_dask.analysis.comparison.grid_pairs import pair_grids
from chocho_dask.analysis.comparison.pairing import Comparison
from chocho_dask.analysis.comparison.pixel_pairs import pair_pixels
from chocho_dask.analysis.comparison.sides import side_of_dataset, side_of_files
from chocho_dask.analysis.comparison.summary import write_comparison
from chocho_dask.analysis.grids.grid_file import open_grid
from chocho_dask.analysis.reading.selection import Paths
from chocho_dask.errors import ChochoError, InputError, SettingsError
from chocho_dask.formats.files import StrPath, check_folder, is_netcdf, open_netcdf
from chocho_dask.formats.products.gases import stored_qa

_GRIDS = ("grid", "ratio")


def compare(
    reference: Paths | xr.Dataset,
    other: Paths | xr.Dataset,
    *,
    output: StrPath | None = None,
    min_qa: float | None = None,
) -> xr.Dataset:
    """Compare two sets of L2 pixels, or two grids, as `chocho compare` does.

    Parameters
    ----------
    reference, other
        Pixels: an L2 file, a folder, pattern or list of them, or a Dataset from `open_l2` or from
        a step. `persist` a lazy step's result first. Or grids: files, or Datasets from `grid`.
    output
        A folder that gets the figures as CSV, and a page of plots.
    min_qa
        Only the L2 pixels count that reach this `qa_value` on both sides.

    Returns
    -------
    xarray.Dataset
        The figures of agreement along `variable`, in each variable's `units`. The bias is `other`
        minus `reference`. For glyoxal's pixels, the figures along `source` say where the columns'
        difference comes from. Two single files give those only if you put each in a list.

    Examples
    --------
    >>> figures = chocho_dask.compare("official", "l2", min_qa=0.5)
    >>> figures.bias.sel(variable="glyoxal_tropospheric_vertical_column")
    >>> figures.part_of_bias.to_series()
    """
    lowest_qa = None if min_qa is None else stored_qa(min_qa)
    folder = None if output is None else check_folder(output)
    given = [_paths_or_dataset(x) for x in (reference, other)]
    names = [_name(x, role) for x, role in zip(given, ("reference", "other"), strict=True)]
    first, second = map(_as_grid, given)
    if first is not None and second is not None:
        if min_qa is not None:
            raise SettingsError("a grid has no qa_value; give the limit to `chocho grid` instead")
        comparison = pair_grids(first, second, names)
    elif first is None and second is None:
        sides = [
            side_of_dataset(x, name) if isinstance(x, xr.Dataset) else side_of_files(x, name)
            for x, name in zip(given, names, strict=True)
        ]
        comparison = pair_pixels(sides[0], sides[1], lowest_qa)
    else:
        grid, pixels = names if second is None else reversed(names)
        raise ChochoError(f"{grid} is a grid, and {pixels} is not a grid; `chocho grid` makes one")
    result = _table(comparison)
    result.attrs = {
        "reference": names[0],
        "other": names[1],
        "comment": "\n".join(comparison.notes),
    }
    if folder is not None:
        write_comparison(folder, result, comparison)
    # Programs rely on one dimension for two files, as in `to_dataframe`.
    files = (x for x in (reference, other) if isinstance(x, str | PathLike))
    if sum(Path(x).expanduser().is_file() for x in files) == 2:
        return result.drop_dims("source", errors="ignore")
    return result


def _paths_or_dataset(given: Any) -> list[Path] | xr.Dataset:
    if isinstance(given, xr.Dataset):
        return given
    if isinstance(given, xr.DataArray):
        return given.to_dataset(name=given.name or "values")
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if odd := [type(x).__name__ for x in listed if not isinstance(x, str | PathLike)]:
        raise ChochoError(f"compare takes paths, or one Dataset on each side, and got a {odd[0]}")
    return [Path(path).expanduser() for path in listed]


def _name(given: list[Path] | xr.Dataset, role: str) -> str:
    if isinstance(given, xr.Dataset):
        return f"the {role} Dataset"
    return ", ".join(map(str, given[:1])) + (f" and {len(given) - 1} more" if given[1:] else "")


def _as_grid(given: list[Path] | xr.Dataset) -> xr.Dataset | None:
    """None for pixels."""
    if isinstance(given, xr.Dataset):
        is_grid = given.attrs.get("product_type") in _GRIDS or "latitude" in given.dims
        return given if is_grid else None
    if len(given) != 1:
        return None
    (path,) = given
    if path.is_dir():
        is_zarr = any((path / name).exists() for name in ("zarr.json", ".zgroup"))
        return open_grid(path) if is_zarr else None
    if not path.exists():
        if not set(str(path)) & set("*?["):
            raise InputError(path, "there is no such file or folder")
        return None
    if not is_netcdf(path) and path.suffix.lower() in (".tif", ".tiff"):
        return open_grid(path)
    with open_netcdf(path) as dataset:
        is_grid = str(getattr(dataset, "product_type", "")) in _GRIDS
    return open_grid(path) if is_grid else None


def _table(comparison: Comparison) -> xr.Dataset:
    """The gas's column comes first."""
    names = sorted(comparison.agreements, key=lambda name: name != comparison.gas.column)
    agreements = [comparison.agreements[name] for name in names]
    figures = [agreement.figures() for agreement in agreements]
    columns = {name: [own[name] for own in figures] for name in FIGURES}
    columns["only_reference"] = [agreement.only_reference for agreement in agreements]
    columns["only_other"] = [agreement.only_values for agreement in agreements]
    table = xr.Dataset(
        {name: ("variable", values) for name, values in columns.items()},
        {"variable": names, "units": ("variable", [comparison.units[name] for name in names])},
    )
    if comparison.attribution is not None:
        table.coords["source"] = list(SOURCES)
        for name, values in comparison.attribution.figures().items():
            table[name] = "source", values, {"units": "mol m-2" if "part" in name else "1"}
    return table

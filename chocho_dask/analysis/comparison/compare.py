"""Two grids, or two L2 files of one orbit, variable by variable."""

from pathlib import Path

import xarray as xr

from chocho_dask.analysis.comparison.agreement import FIGURES
from chocho_dask.analysis.comparison.grid_pairs import pair_grids
from chocho_dask.analysis.comparison.pairing import Comparison, pair_orbits
from chocho_dask.analysis.comparison.summary import write_comparison
from chocho_dask.analysis.grids.grid_file import open_grid
from chocho_dask.analysis.reading.l2_file import L2File, open_l2_file
from chocho_dask.errors import ChochoError, InputError, SettingsError
from chocho_dask.formats.files import StrPath, check_folder, open_netcdf
from chocho_dask.formats.products.gases import stored_qa


def compare(
    reference: StrPath | xr.Dataset,
    other: StrPath | xr.Dataset,
    *,
    output: StrPath | None = None,
    min_qa: float | None = None,
) -> xr.Dataset:
    """Compare two grids, or two L2 files of one orbit, as `chocho compare` does.

    Parameters
    ----------
    reference, other
        Two L2 files, or two grids. A grid may be a file, or a Dataset from `grid`.
    output
        A folder that gets the figures as CSV, and a page of plots.
    min_qa
        Only the L2 pixels count that reach this `qa_value` in both files.

    Returns
    -------
    xarray.Dataset
        The figures of agreement along `variable`, in each variable's `units`. The bias is `other`
        minus `reference`.

    Examples
    --------
    >>> figures = chocho_dask.compare(official_file, our_file, min_qa=0.5)
    >>> figures.bias.sel(variable="glyoxal_tropospheric_vertical_column")
    """
    lowest_qa = None if min_qa is None else stored_qa(min_qa)
    folder = None if output is None else check_folder(output)
    names = [
        f"the {role} Dataset" if isinstance(given, xr.Dataset) else str(given)
        for role, given in (("reference", reference), ("other", other))
    ]
    first, second = _open(reference), _open(other)
    if isinstance(first, L2File) and isinstance(second, L2File):
        comparison = pair_orbits(first, second, lowest_qa)
    elif isinstance(first, xr.Dataset) and isinstance(second, xr.Dataset):
        if min_qa is not None:
            raise SettingsError("a grid has no qa_value; give the limit to `chocho grid` instead")
        comparison = pair_grids(first, second, names)
    else:
        grid, orbit = names if isinstance(first, xr.Dataset) else reversed(names)
        raise ChochoError(f"{grid} is a grid and {orbit} an L2 file; `chocho grid` can grid that")
    result = _table(comparison)
    result.attrs = {
        "reference": names[0],
        "other": names[1],
        "comment": "\n".join(comparison.notes),
    }
    if folder is not None:
        write_comparison(folder, result, comparison)
    return result


def _open(given: StrPath | xr.Dataset) -> xr.Dataset | L2File:
    if isinstance(given, xr.Dataset):
        return given
    path = Path(given).expanduser()
    if not path.exists():
        raise InputError(path, "there is no such file")
    if path.is_file():
        with open_netcdf(path) as dataset:
            is_grid = str(getattr(dataset, "product_type", "")) in ("grid", "ratio")
        if not is_grid:
            return open_l2_file(path, everything=True)
    return open_grid(path)


def _table(comparison: Comparison) -> xr.Dataset:
    """The gas's column comes first."""
    names = sorted(comparison.agreements, key=lambda name: name != comparison.gas.column)
    agreements = [comparison.agreements[name] for name in names]
    figures = [agreement.figures() for agreement in agreements]
    columns = {name: [own[name] for own in figures] for name in FIGURES}
    columns["only_reference"] = [agreement.only_reference for agreement in agreements]
    columns["only_other"] = [agreement.only_values for agreement in agreements]
    return xr.Dataset(
        {name: ("variable", values) for name, values in columns.items()},
        {"variable": names, "units": ("variable", [comparison.units[name] for name in names])},
    )

"""Equations 1 and 2 of the user manual: a user's glyoxal profile, as TROPOMI would see it."""

import functools
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from chocho_dask.analysis.grids.error_parts import PART_INPUTS, REFINED_SLANT_TRUENESS
from chocho_dask.analysis.grids.smoothing import (
    PROFILE_COLUMN,
    SMOOTHED_COLUMN,
    as_grid,
    smooth_grid,
)
from chocho_dask.analysis.profiles.layer_sums import (
    check_cells,
    on_levels,
    on_model,
    on_own_layers,
    times_of_cells,
    times_of_pixels,
)
from chocho_dask.analysis.reading.dataset import UNITS, open_l2, per_mole, source_paths
from chocho_dask.analysis.reading.l2_file import QA
from chocho_dask.analysis.reading.selection import Paths
from chocho_dask.analysis.reading.stale_units import (
    check_pressure,
    checked_moles,
    in_pascals,
    typical_size,
)
from chocho_dask.arrays import Array
from chocho_dask.errors import ChochoError, SettingsError
from chocho_dask.formats.ancillary.chemistry.model_field import ChemistryModel, open_chemistry_model
from chocho_dask.formats.ancillary.chemistry.model_files import ModelPaths, as_paths, foreign_format
from chocho_dask.formats.ancillary.profile_text import read_profile
from chocho_dask.formats.files import is_netcdf
from chocho_dask.formats.hdf5.variables import PASCALS
from chocho_dask.formats.hdf5.xarray_lock import in_turn_with_xarray
from chocho_dask.formats.products.gases import GLYOXAL, Gas
from chocho_dask.formats.products.layout import FACTOR

log = logging.getLogger(__name__)

#: The systematic error without that of the a priori.
_TRUENESS = f"{GLYOXAL.column}_kernel_trueness"
_LAYERS = ("averaging_kernel", "glyoxal_profile_apriori_pressure", "surface_pressure")
_RATIOS = {"1": 1.0, "mol mol-1": 1.0, "ppmv": 1e-6, "ppbv": 1e-9, "pptv": 1e-12}
#: No glyoxal comes near these: a partial column in mol/m2, and a mixing ratio.
_LARGEST_PROFILE = 1e-2, 1e-5
_PIXEL = ("scanline", "ground_pixel")


def apply_kernels(
    l2: xr.Dataset | Paths,
    profile: xr.DataArray | ModelPaths,
    *,
    pressure: ArrayLike | None = None,
    variable: str | None = None,
    climatology: bool = False,
    time_stamp: str | None = None,
    mean_period: str | None = None,
    column: str = "standard",
) -> xr.Dataset:
    """Apply glyoxal's averaging kernels to a profile, and retrieve again with it as the a priori.

    Parameters
    ----------
    l2 : xarray.Dataset, path or list of paths
        A Dataset from `open_l2`, or folders, files or patterns of L2 files. It may also be a grid
        with averaging kernels, and the result is then on its cells.
    profile : path, list of paths or xarray.DataArray
        A text file of hPa and pptv; a chemistry model's netCDF files, folders or patterns; or a
        DataArray of mixing ratios or partial columns.
    pressure : array_like, optional
        For a DataArray: the pressure in Pa of its levels, or of their edges. Without one, and
        without a coordinate `pressure`, the profile lies on the product's layers.
    variable : str, optional
        Glyoxal's name in the model's files, if it cannot be told.
    climatology : bool
        Let the model's times hold for any year.
    time_stamp : {"start", "middle", "end"}, optional
        Where the times lie in their periods, for a model's means that have no time bounds.
    mean_period : {"hour", "day", "week", "month", "year"}, optional
        How long those periods are, if the times do not show it.
    column : {"standard", "refined"}
        Which of TROPOMI's columns to retrieve again.

    Returns
    -------
    xarray.Dataset
        Lazy, by pixel: the profile's column, its smoothed column, and TROPOMI's column, errors and
        air mass factor with the profile as the a priori. The attribute `column` says which column
        that is. Pixels that the model does not cover are NaN. `grid` takes the result.

    Examples
    --------
    >>> result = chocho_dask.apply_kernels("l2/", "model.nc")
    >>> result.glyoxal_smoothed_column.mean().compute()
    """
    gas, gridded = GLYOXAL.with_column(column), as_grid(l2)
    if gridded is None and not isinstance(l2, xr.Dataset):
        l2 = open_l2(l2, gas="glyoxal")
    given: xr.DataArray | ChemistryModel
    if isinstance(profile, xr.DataArray):
        given = profile
    elif len(paths := as_paths(profile)) == 1 and _is_table(path := paths[0].expanduser()):
        if time_stamp or mean_period:
            raise SettingsError(f"{path} is a single profile, which has no times to describe")
        pressure, ratios = read_profile(path)
        given = xr.DataArray(ratios, dims="level")
    else:
        means = {"time_stamp": time_stamp, "mean_period": mean_period}
        given = open_chemistry_model(
            paths, variable, climatology=climatology, altitude=False, **means
        )

    if gridded is None:
        assert isinstance(l2, xr.Dataset)
        result = _on_pixels(gas, times_of_pixels, l2, given, pressure)
    else:
        on_cells = functools.partial(_on_pixels, GLYOXAL, times_of_cells)
        result = smooth_grid(gridded, given, pressure, column, on_cells)
        if isinstance(given, ChemistryModel):
            check_cells(given, gridded)
    return result.assign_attrs(
        {"profile": given.summary} if isinstance(given, ChemistryModel) else {}
    )


def _on_pixels(
    gas: Gas,
    model_times: Callable[[ChemistryModel, xr.Dataset], Array],
    l2: xr.Dataset,
    profile: xr.DataArray | ChemistryModel,
    pressure: ArrayLike | None,
) -> xr.Dataset:
    source = next(iter(source_paths(l2)), "the Dataset")
    gas.check_column(source, l2)
    needed = (gas.column, gas.precision, GLYOXAL.precision, _TRUENESS, FACTOR, QA, *_LAYERS)
    if missing := [name for name in dict.fromkeys(needed) if name not in l2]:
        cause = f"applying averaging kernels needs glyoxal L2 data with {', '.join(missing)}"
        raise ChochoError(f"{source}: {cause}")
    layers = [l2[_LAYERS[0]].variable, *(in_pascals(l2[name].variable) for name in _LAYERS[1:])]
    if isinstance(profile, xr.DataArray):
        total, smoothed = _from_array(layers, profile, pressure)
    else:
        time = xr.Variable(l2["time"].dims, model_times(profile, l2))
        place = [l2["latitude"].variable, l2["longitude"].variable, time]
        work = functools.partial(on_model, in_turn_with_xarray(profile.sample))
        total, smoothed = _apply(work, layers, place, [[], [], []])
    return _retrieved_again(l2, gas, total, smoothed).assign_attrs(column=gas.variant)


def _retrieved_again(
    l2: xr.Dataset, gas: Gas, total: xr.Variable, smoothed: xr.Variable
) -> xr.Dataset:
    # The new air mass factor over the product's, by equation 2.
    change = xr.DataArray(smoothed).where((total > 0) & (smoothed > 0)).variable / total
    result = l2[[QA]].copy()
    result.encoding = dict(l2.encoding)
    units, scale = {"units": l2[gas.column].attrs["units"]}, per_mole(l2[gas.column])

    def anew(name: str) -> xr.Variable:
        return checked_moles(l2[name], "the Dataset", lenient=True) * scale / change

    own_trueness = f"{gas.column}_kernel_trueness"
    random, systematic = (
        anew(gas.precision),
        anew(own_trueness if own_trueness in l2 else _TRUENESS),
    )
    which = "refined " * (gas.variant == "refined")
    described: dict[str, tuple[Any, str]] = {
        PROFILE_COLUMN: (total * scale, "column of the profile"),
        SMOOTHED_COLUMN: (smoothed * scale, "column of the profile through the averaging kernel"),
        gas.column: (
            anew(gas.column),
            f"{which}vertical column of glyoxal with the profile as a priori",
        ),
        gas.precision: (random, "random error of that column"),
        gas.trueness: (systematic, "systematic error of that column, without smoothing error"),
        gas.total_error: (np.hypot(random, systematic), "total error of that column"),
    }
    if which:
        text = "random error of the standard column, which the error of a refined mean needs"
        described[GLYOXAL.precision] = anew(GLYOXAL.precision), text
    for name, (values, text) in described.items():
        result[name] = values.dims, values.data, {"long_name": text, **units}
    if "correlated_pixels" in (stated := l2[gas.precision].attrs):
        result[gas.precision].attrs["correlated_pixels"] = stated["correlated_pixels"]
    factor = l2[FACTOR].variable * change
    about = {"long_name": "air mass factor with the profile as a priori", "units": "1"}
    result[FACTOR] = factor.dims, factor.data, about
    if all(name in l2 for name in PART_INPUTS):
        # What a grid needs for the parts of the error. The profile's shape adds no error here.
        result.update(
            {x: l2[x].variable for x in (PART_INPUTS[0], REFINED_SLANT_TRUENESS) if x in l2}
        )
        error = l2[f"{FACTOR}_kernel_trueness"].variable * change
        about = {"long_name": "systematic error of that air mass factor", "units": "1"}
        for name in (f"{FACTOR}_trueness", f"{FACTOR}_kernel_trueness"):
            result[name] = error.dims, error.data, about
    note = "Columns and air mass factors are recomputed with a user's profile."
    result.attrs["comment"] = f"{l2.attrs.get('comment', '')}\n{note}".strip()
    bounds = {name: l2[name].variable for name in l2.coords if str(name).endswith("_bounds")}
    return result.assign_coords(bounds)


def _is_table(path: Path) -> bool:
    """Whether a file is a table of one profile, and not a model's output."""
    other = path.suffix in (".nc", ".nc4") or is_netcdf(path) or foreign_format(path)
    return path.exists() and not path.is_dir() and (path.suffix.lower() == ".xlsx" or not other)


def _from_array(
    layers: list[xr.Variable], profile: xr.DataArray, pressure: ArrayLike | None
) -> tuple[xr.Variable, xr.Variable]:
    units = profile.attrs.get("units", "1")
    if units not in _RATIOS | UNITS:
        raise ChochoError(f"the profile's unit {units!r} is none of {', '.join(_RATIOS | UNITS)}")
    factor = _RATIOS[units] if units in _RATIOS else 1 / UNITS[units]
    values = _upright(profile.variable, "level", layers[0]) * factor
    # Of a lazy profile, only the first chunk is computed for this check.
    sample = (
        values.data if values.chunks is None else values.data.blocks[(0,) * values.ndim].compute()
    )
    if (size := typical_size(sample)) > _LARGEST_PROFILE[units in _RATIOS]:
        # It may be meant as a shape, which is all that the new air mass factor needs.
        log.warning(
            "the profile is about %.0e %s, far from any real one; if you converted it, correct its "
            "attribute units, which arithmetic leaves as it was",
            size,
            "mol/mol" if units in _RATIOS else "mol/m2",
        )
    if pressure is None and "pressure" in profile.coords:
        pressure = profile["pressure"]
    count = values.sizes["level"]
    if pressure is None:
        if count != layers[0].sizes["layer"] or "layer" not in profile.dims:
            raise ChochoError("a profile needs pressures, unless it has the product's `layer`")
        work = functools.partial(on_own_layers, units in _RATIOS)
        return _apply(work, layers, [values], [["level"]])
    given = pressure if isinstance(pressure, xr.DataArray) else xr.DataArray(np.asarray(pressure))
    if (unit := given.attrs.get("units", "Pa").lower()) not in PASCALS:
        raise ChochoError(f"the profile's pressure is in {unit!r}, and not in Pa or hPa")
    levels = _upright(given.variable, "edge", layers[0]) * PASCALS[unit]
    if count < 1 or levels.sizes["edge"] not in (max(count, 2), count + 1):
        raise ChochoError(f"a profile of {count} levels needs as many pressures, or one more")
    work = functools.partial(on_levels, units in _RATIOS)
    return _apply(work, layers, [values, levels], [["level"], ["edge"]])


def _upright(given: xr.Variable, name: str, pixels: xr.Variable) -> xr.Variable:
    """The same values, with their one vertical dimension renamed to `name`."""
    vertical = [dimension for dimension in given.dims if dimension not in _PIXEL]
    if len(vertical) != 1 or any(
        given.sizes.get(x, pixels.sizes.get(x)) != pixels.sizes.get(x) for x in _PIXEL
    ):
        raise ChochoError(
            f"a profile has one vertical dimension, and may have the L2 data's scanline and "
            f"ground_pixel; this one has {dict(given.sizes)}. Give a model field as a file"
        )
    renamed = xr.Variable([name if x in vertical else x for x in given.dims], given.data)
    return renamed.chunk({name: -1}) if renamed.chunks else renamed


def _with_checked_pressures(
    work: Any, averaging_kernel: Array, pressure: Array, surface: Array, *more: Array
) -> Any:
    check_pressure("the L2 data", _LAYERS[1], np.maximum(pressure[..., 0], pressure[..., -1]))
    check_pressure("the L2 data", _LAYERS[2], surface)
    return work(averaging_kernel, pressure, surface, *more)


def _apply(
    work: Any, layers: list[xr.Variable], more: list[xr.Variable], cores: list[list[str]]
) -> tuple[xr.Variable, xr.Variable]:
    total, smoothed = xr.apply_ufunc(
        functools.partial(_with_checked_pressures, work), *layers, *more,
        input_core_dims=[["layer"], ["layer"], [], *cores], output_core_dims=[[], []],
        dask="parallelized", output_dtypes=[np.float32] * 2, keep_attrs=False,
        dask_gufunc_kwargs={"allow_rechunk": True},
    )  # fmt: skip
    return total, smoothed

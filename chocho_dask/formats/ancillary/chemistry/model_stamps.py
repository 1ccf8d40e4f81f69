"""What one file of a chemistry model says about its times."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from chocho_dask import limits
from chocho_dask.arrays import Array
from chocho_dask.errors import InputError
from chocho_dask.formats.ancillary import cf
from chocho_dask.formats.ancillary.chemistry.apriori_grid import is_grid
from chocho_dask.formats.hdf5.variables import floats
from chocho_dask.formats.time_units import MILLISECONDS

_YEAR = np.timedelta64(366, "D")


@dataclass(frozen=True)
class ModelTimes:
    """The times of one variable, ascending and each once."""

    times: Array
    #: Each time's index in the file's time dimensions.
    places: list[dict[str, int]]
    #: [time, 2] the periods of means, where the file gives them.
    bounds: Array | None = None
    #: Whether the values are means over time.
    averaged: bool = False
    geos_chem: bool = False
    #: The date that GEOS-Chem counts from, unless another program has changed the units.
    epoch: np.datetime64 | None = None
    #: The start and the end of GEOS-Chem's simulation.
    simulation: Array | None = None
    #: Whether CF marks the times as those of a climatology.
    climatology: bool = False
    #: Whether each mean is over the hours of a satellite's overpass alone.
    at_overpass: bool = False


def is_at_overpass(name: str) -> bool:
    """Whether a variable is of SatDiagn, which GEOS-Chem samples at a chosen local time."""
    return name.lower().startswith("satdiagn")


def read_stamps(path: Path, variable: cf.Variable) -> ModelTimes | None:
    """None for a variable without times."""
    dataset = variable.group()
    text = dataset.variables.get("Times")
    is_wrf = text is not None and set(text.dimensions[:1]) & set(variable.dimensions)
    time = text if is_wrf else _time_variable(variable)
    if time is None:
        return None
    if (time.shape[0] if is_wrf else time.size) > limits.MAX_MODEL_TIMES:
        raise InputError(path, f"{time.name} is beyond the limit of {limits.MAX_MODEL_TIMES} times")
    if is_wrf:
        stamps, dimensions = _wrf_times(path, time), time.dimensions[:1]
    else:
        stamps, dimensions = _valid_times(path, time, variable)
    times, stored = np.unique(stamps, return_index=True)
    indices = np.unravel_index(stored, stamps.shape) if dimensions else ()
    places = [
        {name: int(index[n]) for name, index in zip(dimensions, indices, strict=True)}
        for n in range(times.size)
    ]
    if is_wrf:
        return ModelTimes(times, places)

    method = _method(variable, time)
    bounds = None if method == "point" else _bounds(path, time, stamps.size)
    if bounds is not None:
        bounds = bounds[stored]
        # CAM starts its means with the initial state, whose period has no length.
        kept = np.flatnonzero(bounds[:, 1] > bounds[:, 0])
        if kept.size == 0:
            return ModelTimes(times, places)
        times, places, bounds = times[kept], [places[n] for n in kept], bounds[kept]
        if times.size > 1:
            bounds = _within_one_year(times, bounds)
    months = times.astype("datetime64[M]")
    on_firsts = (times - months < np.timedelta64(1, "D")).all() and np.diff(months).all()
    if bounds is None and on_firsts and cf.attribute(variable, "GRIB_stepType").startswith("avg"):
        # ECMWF stamps its monthly means on the month's first day.
        bounds = np.column_stack([months, months + 1]).astype("datetime64[s]")
    geos_chem = bool(cf.attribute(variable, "averaging_method"))
    native = geos_chem and cf.attribute(time, "units").startswith("minutes since")
    return ModelTimes(
        times,
        places,
        bounds,
        averaged=bounds is not None or method == "mean",
        geos_chem=geos_chem,
        epoch=cf.times(path, time, np.zeros(1))[0] if native else None,
        simulation=_simulation(dataset),
        climatology=bool(cf.attribute(time, "climatology")),
        at_overpass=is_at_overpass(variable.name) or is_grid(dataset),
    )


def _time_variable(variable: cf.Variable) -> cf.Variable | None:
    """CAMS forecasts have a `valid_time` over both the start of the run and the lead time."""
    found = [
        other
        for other in variable.group().variables.values()
        if cf.is_time(other) and set(other.dimensions) <= set(variable.dimensions)
    ]
    return max(
        found, key=lambda x: (x.name == "valid_time", x.ndim, x.name == "time"), default=None
    )


def _valid_times(path: Path, time: cf.Variable, variable: cf.Variable) -> tuple[Array, Any]:
    """With their dimensions. Where a forecast has only its start, the lead time is added."""
    stamps = cf.times(path, time).reshape(time.shape)
    kinds = (time.name, cf.attribute(time, "standard_name"))
    lead = cf.find(variable.group(), ["forecast_period"], ["forecast_period"])
    if "forecast_reference_time" not in kinds or lead is None:
        return stamps, time.dimensions
    if stamps.size * lead.size > limits.MAX_MODEL_TIMES:
        raise InputError(path, f"{lead.name} is beyond the limit of {limits.MAX_MODEL_TIMES} times")
    seconds = floats(lead[...]) * cf.scale(path, lead, MILLISECONDS, "hours") / 1000
    if np.isnan(seconds).any():
        raise InputError(path, f"{lead.name} has missing times")
    later = np.asarray(seconds.round()).astype("timedelta64[s]")
    if lead.dimensions == time.dimensions:
        return np.asarray(stamps + later), time.dimensions
    return np.asarray(np.add.outer(stamps, later)), (*time.dimensions, *lead.dimensions)


def _wrf_times(path: Path, text: cf.Variable) -> Array:
    """WRF writes them as text, such as 2021-08-15_09:00:00."""
    try:
        values = np.ma.getdata(text[:])
        words = netCDF4.chartostring(values) if values.ndim == 2 else values
        stamps = np.array([str(x).replace("_", "T") for x in words.astype(str)], "datetime64[s]")
    except ValueError as error:
        raise InputError(path, f"cannot read the times in {text.name} ({error})") from error
    if stamps.size == 0 or np.isnat(stamps).any():
        raise InputError(path, f"{text.name} has missing times")
    return stamps


def _method(variable: cf.Variable, time: cf.Variable) -> str | None:
    """Whether the file calls the values "point" or "mean", or None if it does not say."""
    pattern = rf"\b(?:time|{re.escape(time.name)}):\s*(?:\w+:\s*)*(\w+)"
    # Each program that works on a file appends its method, so the last one counts.
    if methods := re.findall(pattern, cf.attribute(variable, "cell_methods")):
        return "point" if methods[-1] == "point" else "mean"
    if stated := cf.attribute(variable, "averaging_method").lower():
        return "point" if stated.startswith("inst") else "mean"
    if cf.attribute(variable, "GRIB_stepType").startswith("avg"):
        return "mean"
    # CAM gives time bounds to snapshots too, so there a variable without a method is a snapshot.
    return "point" if cf.attribute(variable.group(), "source") == "CAM" else None


def _bounds(path: Path, time: cf.Variable, count: int) -> Array | None:
    stated = (cf.attribute(time, name) for name in ("bounds", "climatology"))
    names = (*stated, f"{time.name}_bnds", f"{time.name}_bounds")
    variables = time.group().variables
    found = next((variables[name] for name in names if name in variables), None)
    if found is None:
        return None
    others = [name for name in found.dimensions if name not in time.dimensions]
    if len(others) != 1 or found.size != 2 * count:
        raise InputError(path, f"{found.name} must hold a start and an end for each time")
    values = np.moveaxis(floats(found[...]), found.dimensions.index(others[0]), -1)
    if np.isnan(values).any():
        raise InputError(path, f"{found.name} has missing times")
    return np.sort(cf.times(path, found if cf.is_time(found) else time, values).reshape(-1, 2))


def _within_one_year(times: Array, bounds: Array) -> Array:
    """Cut bounds that span many years, as those of a mean of all Januaries do, to the stamp's."""

    def years_on(date: Array, years: Array) -> Array:
        month = date.astype("datetime64[M]")
        return np.asarray(month + 12 * years + (date - month))

    start, end = bounds.T
    if not ((end - start > _YEAR).all() and (start[1:] < end[:-1]).all()):
        return bounds
    year = np.timedelta64(31_556_952, "s")
    start = years_on(start, (times - start + np.timedelta64(2, "D")) // year)
    end = years_on(end, -((end - start - np.timedelta64(2, "D")) // year))
    return np.column_stack([start, end])


def _simulation(dataset: netCDF4.Dataset) -> Array | None:
    ends = (cf.attribute(dataset, f"simulation_{x}_date_and_time") for x in ("start", "end"))
    try:
        span = np.array([text.rstrip("zZ") for text in ends], "datetime64[s]")
    except ValueError:
        return None
    return None if np.isnat(span).any() else span

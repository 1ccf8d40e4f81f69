"""Maps on latitude and longitude, by period, as they are in every file format."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from chocho_dask.arrays import Array, Floats

DIMENSIONS = ("time", "latitude", "longitude")
#: The variable that tells a GIS the reference system.
CRS = "crs"
_TIME = {"units": "days since 2010-01-01", "calendar": "standard", "dtype": "float64"}
_WGS_84 = {
    "long_name": "coordinate reference system",
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],'
    'AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]',
}

#: One period's values by variable name: [latitude, longitude], or [layer, latitude, longitude].
Maps = Mapping[str, Array]


class Map(NamedTuple):
    dtype: str
    attributes: dict[str, str]
    layered: bool = False

    @property
    def dimensions(self) -> tuple[str, ...]:
        return ("time", "layer", *DIMENSIONS[1:]) if self.layered else DIMENSIONS

    @property
    def placed(self) -> dict[str, str]:
        """The attributes, with the link to the reference system."""
        return self.attributes | {"grid_mapping": CRS}


class Layout(NamedTuple):
    #: The coordinates and the global attributes.
    frame: xr.Dataset
    maps: dict[str, Map]

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.frame.sizes[x] for x in self.maps[name].dimensions)

    def with_arrays(self, arrays: Mapping[str, Any]) -> xr.Dataset:
        described = {k: (x.dimensions, arrays[k], x.placed) for k, x in self.maps.items()}
        return self.frame.assign(described)

    def in_memory(self, steps: Iterable[Maps]) -> xr.Dataset:
        arrays = {name: np.empty(self.shape(name), x.dtype) for name, x in self.maps.items()}
        for step, maps in enumerate(steps):
            for name, array in arrays.items():
                array[step] = maps[name]
        return self.with_arrays(arrays)


def frame(
    latitude_edges: Floats,
    longitude_edges: Floats,
    periods: Array,
    layers: int,
    attributes: dict[str, Any],
) -> xr.Dataset:
    """`periods` is [period, 2]: the first day, and the day after the last."""
    periods = periods.astype("datetime64[ns]")
    result = xr.Dataset(attrs=attributes)
    for name, edges, units, axis in (
        ("latitude", latitude_edges, "degrees_north", "Y"),
        ("longitude", longitude_edges, "degrees_east", "X"),
    ):
        bounds = np.column_stack([edges[:-1], edges[1:]])
        result.coords[name] = name, bounds.mean(axis=1).round(10), {"units": units, "axis": axis}
        result[f"{name}_bounds"] = (name, "edge"), bounds
    result.coords["time"] = "time", periods[:, 0], {"axis": "T"}
    result["time_bounds"] = ("time", "edge"), periods
    for name in DIMENSIONS:
        result[name].attrs |= {"standard_name": name, "long_name": name, "bounds": f"{name}_bounds"}
        for variable in (name, f"{name}_bounds"):
            result[variable].encoding = {"_FillValue": None, **(_TIME if name == "time" else {})}
    if layers:
        about = {"standard_name": "model_level_number", "long_name": "layer, from the surface up"}
        about |= {"units": "1", "axis": "Z", "positive": "up"}
        result.coords["layer"] = "layer", np.arange(layers, dtype=np.int32), about
    result[CRS] = (), np.int32(0), _WGS_84
    if 1 in (result.sizes["latitude"], result.sizes["longitude"]):
        # GDAL takes a cell's size from two coordinates, and without them from this.
        size = np.diff(latitude_edges[:2]).item()
        transform = longitude_edges[0], size, 0, latitude_edges[-1], 0, -size
        result[CRS].attrs["GeoTransform"] = " ".join(f"{x:.12g}" for x in transform)
    return result

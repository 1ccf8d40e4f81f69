"""Maps on latitude and longitude, by period, as they are in every file format."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import psutil
import xarray as xr

from chocho_dask.arrays import Array, Floats
from chocho_dask.errors import ChochoError

DIMENSIONS = ("time", "latitude", "longitude")
#: The variable that tells a GIS the reference system.
CRS = "crs"
#: As coordinates, these are left alone by `where` and by arithmetic. Files hold them as variables.
CELL_BOUNDS = tuple(f"{name}_bounds" for name in DIMENSIONS)
#: The rows and columns of a chunk in a file.
_CHUNK = (180, 360)
#: The most cells that are computed at once. Fine cells get fewer, as every task may fill them all.
_BAND_CELLS, _FINE_BAND_CELLS, _FINE_DEGREES = 6_500_000, 1_100_000, 0.049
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


class Band(NamedTuple):
    """The maps of one period, in some rows. A large grid is made and written band by band."""

    step: int
    rows: slice
    maps: Maps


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

    def bands(self) -> list[range]:
        rows, size = self.frame.sizes["latitude"], self._band_rows()
        return [range(at, min(at + size, rows)) for at in range(0, rows, size)]

    def chunks(self, name: str) -> tuple[int, ...]:
        """Each chunk lies within one band."""
        *outer, _, columns = self.shape(name)
        return *(1 for _ in outer), min(self._band_rows(), _CHUNK[0]), min(columns, _CHUNK[1])

    def _band_rows(self) -> int:
        rows, columns = (self.frame.sizes[name] for name in DIMENSIONS[1:])
        is_fine = np.ptp(self.frame["latitude_bounds"].to_numpy()) / rows < _FINE_DEGREES
        most = max((_FINE_BAND_CELLS if is_fine else _BAND_CELLS) // columns, 1)
        return rows if rows <= most else most // _CHUNK[0] * _CHUNK[0] or most

    def with_arrays(self, arrays: Mapping[str, Any]) -> xr.Dataset:
        described = {k: (x.dimensions, arrays[k], x.placed) for k, x in self.maps.items()}
        return self.frame.assign(described)

    def in_memory(self, bands: Iterable[Band]) -> xr.Dataset:
        size = sum(
            math.prod(self.shape(k)) * np.dtype(x.dtype).itemsize for k, x in self.maps.items()
        )
        try:
            if size > psutil.virtual_memory().available:
                raise MemoryError
            arrays = {name: np.empty(self.shape(name), x.dtype) for name, x in self.maps.items()}
            for step, rows, maps in bands:
                for name, array in arrays.items():
                    array[step, ..., rows, :] = maps[name]
        except MemoryError:
            raise ChochoError(
                f"this grid takes {size / 1e9:.1f} GB, which is more than the memory has room for; "
                "with `output`, it is written a part at a time and opened lazily"
            ) from None
        return self.with_arrays(arrays)


def frame(
    edges: tuple[Floats, Floats],
    centres: tuple[Floats, Floats],
    periods: Array,
    layers: int,
    attributes: dict[str, Any],
) -> xr.Dataset:
    """`edges` and `centres` are latitudes and longitudes. `periods` is [period, (start, end)]."""
    unit = "days" if periods.dtype == "M8[D]" else "seconds"
    stored = {"units": f"{unit} since 2010-01-01", "calendar": "standard", "dtype": "float64"}
    periods = periods.astype("datetime64[ns]")
    result = xr.Dataset(attrs=attributes)
    for at, (units, axis) in enumerate([("degrees_north", "Y"), ("degrees_east", "X")]):
        name, bounds = DIMENSIONS[1 + at], np.column_stack([edges[at][:-1], edges[at][1:]])
        result.coords[name] = name, centres[at], {"units": units, "axis": axis}
        result.coords[f"{name}_bounds"] = (name, "edge"), bounds
    result.coords["time"] = "time", periods[:, 0], {"axis": "T"}
    result.coords["time_bounds"] = ("time", "edge"), periods
    for name in DIMENSIONS:
        result[name].attrs |= {"standard_name": name, "long_name": name, "bounds": f"{name}_bounds"}
        for variable in (name, f"{name}_bounds"):
            result[variable].encoding = {"_FillValue": None, **(stored if name == "time" else {})}
    if layers:
        about = {"standard_name": "model_level_number", "long_name": "layer, from the surface up"}
        about |= {"units": "1", "axis": "Z", "positive": "up"}
        result.coords["layer"] = "layer", np.arange(layers, dtype=np.int32), about
    result[CRS] = (), np.int32(0), _WGS_84
    if 1 in (result.sizes["latitude"], result.sizes["longitude"]):
        # GDAL takes a cell's size from two coordinates, and without them from this.
        height, width = (np.diff(x[:2]).item() for x in edges)
        transform = edges[1][0], width, 0, edges[0][-1], 0, -height
        result[CRS].attrs["GeoTransform"] = " ".join(f"{x:.12g}" for x in transform)
    return result

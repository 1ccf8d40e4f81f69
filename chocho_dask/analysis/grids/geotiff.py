"""Maps as a cloud-optimised GeoTIFF: a named band for each variable, period after period.

A GIS looks for a place between -180 and 180 degrees. So maps across the date line are stored at
the globe's full width, where the empty tiles take no room.
"""

import functools
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from chocho_dask import limits
from chocho_dask.analysis.grids.binning import middles
from chocho_dask.analysis.grids.map_layout import Band, Layout, Map, frame
from chocho_dask.arrays import Array, Floats
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import atomic, write_error
from chocho_dask.tasks import new_key

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
#: This tag holds the periods and attributes as JSON, so that the file can be opened as a Dataset.
_LAYOUT = "chocho_layout"
#: A tile holds all bands, so with many of them it must be small to fit in GDAL's cache.
_TILE, _SMALL_TILE, _MANY_BANDS, _CACHE_BYTES = 256, 128, 128, 512 * 2**20
_OTHERS = "end the name in .nc for netCDF or .zarr for Zarr"


class _Width(NamedTuple):
    """Where the maps' columns lie in the raster."""

    west: float
    #: The raster's columns, the maps' columns, and the raster's column of the maps' first.
    raster: int
    maps: int
    first: int

    def parts(self) -> Iterator[tuple[slice, tuple[int, int]]]:
        """The maps' and the raster's columns, on each side of the date line."""
        before = min(self.maps, self.raster - self.first)
        yield slice(before), (self.first, self.first + before)
        if before < self.maps:
            yield slice(before, None), (0, self.maps - before)


def is_tiff(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) in _SIGNATURES
    except OSError:
        return False


def write_geotiff(path: Path, layout: Layout, steps: Iterable[Band]) -> None:
    import rasterio
    import rasterio.shutil
    from rasterio._err import CPLE_BaseError

    north, east = (np.unique(layout.frame[f"{x}_bounds"]) for x in ("latitude", "longitude"))
    height, size = (_even_step(path, edges) for edges in (north, east))
    width = _Width(float(east[0]), east.size - 1, east.size - 1, 0)
    if east[-1] > 180:
        first = round((east[0] + 180) / size)
        west = round(east[0] - first * size, 9)
        width = _Width(west, round(360 / size), east.size - 1, first % round(360 / size))
        if abs(width.raster * size - 360) > 1e-6:
            raise ChochoError(
                f"{path}: a GeoTIFF cannot wrap these cells at 180 degrees; {_OTHERS}"
            )
    bands = layout.frame.sizes["time"] * len(layout.maps)
    _check(path, layout, bands, width.raster * (north.size - 1))
    tile = _TILE if bands <= _MANY_BANDS else _SMALL_TILE
    options = {"sparse_ok": True, "bigtiff": "IF_SAFER", "compress": "DEFLATE"}
    # GDAL makes a cloud-optimised file only by copying a finished plain one.
    with atomic(path) as partial, rasterio.Env(GDAL_PAM_ENABLED=False, GDAL_CACHEMAX=_CACHE_BYTES):
        plain = partial.with_suffix(".plain").absolute()
        try:
            with rasterio.open(
                plain, "w", "GTiff", width.raster, north.size - 1, bands, "EPSG:4326",
                rasterio.Affine(size, 0, width.west, 0, -height, north[-1]), "float64", np.nan,
                tiled=True, blockxsize=tile, blockysize=tile, interleave="band", zlevel=1,
                **options,
            ) as file:  # fmt: skip
                _describe(file, layout, width, north.tolist(), east.tolist())
            for step, rows, maps in steps:
                # Closing the file empties GDAL's cache.
                with rasterio.open(plain, "r+") as file:
                    for band, name in enumerate(layout.maps, step * len(layout.maps) + 1):
                        for own, stored in width.parts():
                            window = (file.height - rows.stop, file.height - rows.start), stored
                            file.write(maps[name][::-1, own].astype(float), band, window=window)
            rasterio.shutil.copy(
                plain, partial.absolute(), driver="COG", blocksize=tile, level=1,
                predictor="FLOATING_POINT", resampling="AVERAGE", **options,
            )  # fmt: skip
        except CPLE_BaseError as error:
            raise write_error(path, error) from error
        finally:
            plain.unlink(missing_ok=True)


def _even_step(path: Path, edges: Floats) -> float:
    step = float(np.ptp(edges)) / (edges.size - 1)
    if np.ptp(np.diff(edges)) > 1e-4 * step:
        raise ChochoError(f"{path}: a GeoTIFF's cells are all alike, and these are not; {_OTHERS}")
    exact = 360 / round(360 / step)
    return exact if abs(exact - step) < 1e-6 * step else step


def _check(path: Path, layout: Layout, bands: int, cells: int) -> None:
    cause = None
    if any(one.layered for one in layout.maps.values()):
        cause = "a GeoTIFF has no layers for the averaging kernels"
    elif bands > limits.MAX_GEOTIFF_BANDS:
        cause = f"its periods need {bands} bands, and the limit is {limits.MAX_GEOTIFF_BANDS}"
    elif cells > limits.MAX_GEOTIFF_CELLS:
        cause = (
            f"across the date line a GeoTIFF spans the globe, and {cells} cells exceed the limit "
            f"of {limits.MAX_GEOTIFF_CELLS}"
        )
    if cause:
        raise ChochoError(f"{path}: {cause}; {_OTHERS}")


def _describe(
    file: Any, layout: Layout, width: _Width, north: list[float], east: list[float]
) -> None:
    unit = "s" if layout.frame.attrs.get("period") == "orbit" else "D"
    periods = layout.frame["time_bounds"].to_numpy().astype(f"M8[{unit}]")
    numbers = {k: np.asarray(v).item() for k, v in layout.frame.attrs.items() if type(v) is not str}
    own = {
        "numbers": numbers,
        "texts": [name for name in layout.frame.attrs if name not in numbers],
        "maps": layout.maps,
        "periods": periods.astype(str).tolist(),
        "width": width,
        "latitudes": (north[0], north[-1], len(north)),
        "longitudes": (east[0], east[-1], len(east)),
    }
    file.update_tags(**layout.frame.attrs, **{_LAYOUT: json.dumps(own)})
    for step, (first, after) in enumerate(periods):
        days = {"first_day": first, "last_day": after - 1}
        for band, (name, one) in enumerate(layout.maps.items(), step * len(layout.maps) + 1):
            file.set_band_description(band, name if len(periods) == 1 else f"{name} {first}")
            file.set_band_unit(band, one.attributes["units"])
            about = {key: one.attributes[key] for key in ("long_name", "units")}
            file.update_tags(band, **about, **days)


def open_geotiff(path: Path) -> xr.Dataset:
    """The Dataset that the same maps would give as netCDF. Bands are read when they are used."""
    import rasterio

    path = path.absolute()
    try:
        with rasterio.open(path, driver="GTiff") as file:
            tags, shape = file.tags(), (file.count, *file.shape)
            corner = file.bounds.left, file.bounds.top
        if _LAYOUT not in tags:
            raise InputError(path, "this GeoTIFF is not from `chocho grid`")
        own = json.loads(tags[_LAYOUT])
        maps = {name: Map(*one) for name, one in own["maps"].items()}
        periods, width = np.array(own["periods"], "M8"), _Width(*own["width"])
        stated = len(periods) * len(maps), own["latitudes"][2] - 1, width.raster
        if shape != stated or not np.allclose(corner, (width.west, own["latitudes"][1])):
            raise ValueError("its bands or cells are not those that were written")
        north, east = (np.linspace(*own[x]).round(10) for x in ("latitudes", "longitudes"))
        attributes = {name: tags[name] for name in own["texts"]} | {
            name: np.int32(value) if name == "format_version" else value
            for name, value in own["numbers"].items()
        }
        # The version is stored twice. Obey the plain tag, which is the one that gdalinfo shows.
        attributes["format_version"] = np.int32(tags["format_version"])
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(path, f"the GeoTIFF is damaged or was changed ({error})") from error
    layout = Layout(
        frame((north, east), (middles(north), middles(east)), periods, 0, attributes), maps
    )
    chunks = (1,) * len(periods), tuple(map(len, layout.bands())), (width.maps,)

    def lazy(first: int, dtype: str) -> da.Array:
        read = functools.partial(
            _read_rows, path, range(first, shape[0] + 1, len(maps)), width, dtype
        )
        array: da.Array = da.map_blocks(
            read, name=new_key("geotiff"), chunks=chunks, meta=np.empty((0, 0, 0), dtype)
        )
        return array

    return layout.with_arrays({k: lazy(at, x.dtype) for at, (k, x) in enumerate(maps.items(), 1)})


def _read_rows(path: Path, bands: range, width: _Width, dtype: str, block_info: Any) -> Array:
    """One chunk of a map, whose periods are in the raster's `bands`. Dask says which chunk."""
    import rasterio

    (step, _), (south, north), _ = block_info[None]["array-location"]
    try:
        with rasterio.open(path, driver="GTiff") as file:
            rows = file.height - north, file.height - south
            parts = [file.read(bands[step], window=(rows, x)) for _, x in width.parts()]
    except OSError as error:
        raise InputError(path, f"the GeoTIFF is damaged ({error})") from error
    return np.hstack(parts)[np.newaxis, ::-1].astype(dtype)

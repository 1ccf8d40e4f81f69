"""Made-up L2 files, and the same pixels in HARP's own format."""

import json
import re
import shutil
import subprocess

import netCDF4
import numpy as np
import xarray as xr

from chocho_dask.analysis.reading.l2_file import BOUNDS, open_l2_file
from chocho_dask.formats.products.gases import GLYOXAL, HCHO
from tests.outside import needs

COLUMN = GLYOXAL.column
PIXEL = ("time", "scanline", "ground_pixel")
FILL = np.float32(netCDF4.default_fillvals["f4"])


def squares(scanlines, rows, south=0.0, west=0.0, size=1.0):
    """The corners of square pixels that tile a box."""
    row, scanline = np.meshgrid(np.arange(rows), np.arange(scanlines))
    latitudes = south + size * (scanline[..., None] + [0, 0, 1, 1])
    return latitudes, west + size * (row[..., None] + [0, 1, 1, 0])


def write_l2(
    folder, column, *, corners=None, qa=100, start="2021-08-15T12:00", step=840, gas=GLYOXAL,
    orbit=19890, file_class="OFFL", version=(1, 0, 0), random=2e-5, systematic=1e-6, more=None,
    pixel_times=False, compression=None,
):  # fmt: skip
    """A file with what gridding needs, as operational ones store it. `step` is in ms."""
    column = np.asarray(column, np.float32)
    latitudes, longitudes = corners or squares(*column.shape)
    start = np.datetime64(start, "ms")
    midnight = start.astype("M8[D]")
    delta = (start - midnight).astype(int) + step * np.arange(len(column))
    stamps = [
        f"{x.astype('M8[s]').item():%Y%m%dT%H%M%S}"
        for x in midnight + delta[[0, -1]].astype("m8[ms]")
    ]
    numbers = f"{orbit:05d}_03_{''.join(f'{x:02d}' for x in version)}"
    folder.mkdir(exist_ok=True, parents=True)
    path = folder / f"S5P_{file_class}_{gas.kind}_{'_'.join(stamps)}_{numbers}_20220101T000000.nc"
    floats = {
        gas.column: (column, "mol m-2"),
        gas.precision: (random, "mol m-2"),
        "latitude": (latitudes.mean(axis=-1), "degrees_north"),
        "longitude": (longitudes[..., 0], "degrees_east"),
        "SUPPORT_DATA/GEOLOCATIONS/latitude_bounds": (latitudes, "degrees_north"),
        "SUPPORT_DATA/GEOLOCATIONS/longitude_bounds": (longitudes, "degrees_east"),
        **(more or {}),
    }
    if systematic is not None:
        floats[f"SUPPORT_DATA/DETAILED_RESULTS/{gas.trueness}"] = systematic, "mol m-2"
    layers = [np.shape(x)[2] for x, _ in (more or {}).values() if np.ndim(x) == 3]
    sizes = 1, *column.shape, 4, next((size for size in layers if size != 4), 3)
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"orbit": np.int32(orbit), "processor_version": ".".join(map(str, version))})
        product = file.createGroup("PRODUCT")
        for name, size in zip((*PIXEL, "corner", "layer"), sizes, strict=True):
            product.createDimension(name, size)
        seconds = (midnight - np.datetime64("2010-01-01", "s")).astype(int)
        product.createVariable("time", "i4", "time")[:] = seconds
        times = product.createVariable("delta_time", "i4", PIXEL[: 2 + pixel_times])
        times[0] = delta[:, None] if pixel_times else delta
        quality = product.createVariable("qa_value", "u1", PIXEL, compression, fill_value=255)
        quality[0] = qa
        quality.setncatts({"scale_factor": np.float32(0.01), "add_offset": np.float32(0)})
        for name, (values, units) in floats.items():
            last = tuple("corner" if size == 4 else "layer" for size in np.shape(values)[2:])
            chunks = (1, min(len(column), 256), column.shape[1], *np.shape(values)[2:])
            variable = product.createVariable(
                name, "f4", PIXEL + last, compression, complevel=1, chunksizes=chunks
            )
            variable[0] = np.where(np.isnan(values), FILL, values)
            variable.units = units
    return path


def as_dataset(column, corners, start, *, orbit=1, step=840, qa=1.0, precision=2e-5, more=None):
    """Pixels as `open_l2` gives them. `more` has further values and their units, by name."""
    pixel, shape = PIXEL[1:], np.shape(column)
    given = {COLUMN: (column, "mol m-2"), GLYOXAL.precision: (precision, "mol m-2")}
    variables = {
        name: (pixel, np.broadcast_to(np.float32(values), shape), {"units": units})
        for name, (values, units) in (given | {"qa_value": (qa, "1")} | (more or {})).items()
    }
    times = np.datetime64(start, "ms") + step * np.arange(shape[0])
    coordinates = {"time": ("scanline", times), "orbit": ("scanline", np.full(shape[0], orbit))}
    for name, values in zip(BOUNDS, corners, strict=True):
        coordinates[name] = (*pixel, "corner"), values
        coordinates[name.removesuffix("_bounds")] = pixel, (values[..., 0] + values[..., 2]) / 2
    return xr.Dataset(variables, coordinates)


def write_formaldehyde(folder, glyoxal):
    """A constant column in the pixels of a glyoxal file."""
    file = open_l2_file(glyoxal, everything=False)
    corners = [file.read(name, range(file.times.size)) for name in BOUNDS]
    step = int((file.times[1] - file.times[0]).astype(int))
    when = {"start": file.times[0], "step": step, "orbit": file.orbit}
    return write_l2(folder, np.full(corners[0].shape[:2], 5e-4), corners=corners, gas=HCHO, **when)


def write_amazon(path):
    """A file of one region."""
    geometry = {"type": "Polygon", "coordinates": [[[-75, -15], [-50, -15], [-50, 5], [-75, 5]]]}
    feature = {"type": "Feature", "properties": {"name": "Amazon"}, "geometry": geometry}
    path.write_text(json.dumps(feature))


def as_official(layout, source, folder):
    """Our file's values in the layout of S5P-PAL: no additions, and no fill value for floats."""
    path = folder / source.name.replace("USER", "PAL_")
    types = {"float": "f4", "double": "f8", "int32": "i4", "uint8": "u1"}
    with netCDF4.Dataset(source) as ours, netCDF4.Dataset(path, "w") as file:
        ours.set_auto_maskandscale(False)
        for line in layout.read_text().splitlines():
            if line.startswith("group /"):
                group = line.split()[1].rstrip("/")
                old, new = (ours[group], file.createGroup(group)) if group else (ours, file)
                for name, dimension in old.dimensions.items():
                    new.createDimension(name, dimension.size)
                model, target = old, new
            elif match := re.match(r"  (\w+) (\w+)\[", line):
                model, dtype = old[match[1]], types[match[2]]
                fill = getattr(model, "_FillValue", None) if dtype[0] != "f" else None
                target = new.createVariable(match[1], dtype, model.dimensions, fill_value=fill)
                target[:] = model[:]
            elif match := re.match(r' +:(?!_FillValue)(\w+) = (?:"(.*)")?', line):
                target.setncattr(match[1], match[2] or getattr(model, match[1], ""))
    return path


def write_harp(path, latitudes, longitudes, values):
    """Pixels [pixel] with their corners [pixel, 4], in HARP's format."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.Conventions = "HARP-1.0"
        file.createDimension("time", len(values))
        file.createDimension("independent_4", 4)
        for name, array, units in (
            ("latitude_bounds", latitudes, "degree_north"),
            ("longitude_bounds", longitudes, "degree_east"),
            ("C2H2O2_column_number_density", values, "mol/m2"),
        ):
            variable = file.createVariable(name, "f4", ("time", "independent_4")[: array.ndim])
            variable[:] = array
            variable.units = units
    return path


def bin_spatial(resolution):
    rows = round(180 / resolution)
    return f"bin_spatial({rows + 1},-90,{resolution},{2 * rows + 1},-180,{resolution})"


def harp_grid(folder, latitudes, longitudes, values, resolution):
    """HARP's means and weights."""
    needs(shutil.which("harpconvert"), "needs HARP's command-line tools")
    pixels = write_harp(folder / "pixels.nc", latitudes, longitudes, values)
    command = ["harpconvert", "-a", bin_spatial(resolution), pixels, folder / "harp.nc"]
    subprocess.run(command, check=True)
    with netCDF4.Dataset(folder / "harp.nc") as file:
        file.set_auto_mask(False)
        return file["C2H2O2_column_number_density"][0], file["weight"][0]

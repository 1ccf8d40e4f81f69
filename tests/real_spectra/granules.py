"""The least L1b files of any band that both QDOAS and we can read."""

import netCDF4
import numpy as np

from tests import products
from tests.archives.granules import FILL, name


def write_irradiance(folder, band, wavelength, values, like=None):
    """Values [1, row, channel]. `like` is an NO2 file whose orbit and day it takes."""
    spectrum = ("scanline", "pixel", "spectral_channel")
    variables = {
        "OBSERVATIONS/irradiance": (spectrum, "f4", values),
        "OBSERVATIONS/irradiance_noise": (spectrum, "i1", 35),
        "OBSERVATIONS/spectral_channel_quality": (spectrum, "u1", 0),
        "INSTRUMENT/calibrated_wavelength": (spectrum[1:], "f4", wavelength),
    }
    sizes = dict(zip(spectrum, values.shape, strict=True))
    return _write(folder, band, "L1B_IR_UVN", "IRRADIANCE", sizes, variables, like)


def write_granule(folder, band, wavelength, spectra, like=None):
    """Spectra [scanline, row, channel], at one place in the Pacific or `like` an NO2 file's."""
    spectrum = ("scanline", "ground_pixel", "spectral_channel")
    pixel, scanline = spectrum[:2], spectrum[:1]
    variables = {
        "OBSERVATIONS/radiance": (spectrum, "f4", spectra),
        "OBSERVATIONS/radiance_noise": (spectrum, "i1", 30),
        "OBSERVATIONS/spectral_channel_quality": (spectrum, "u1", 0),
        "OBSERVATIONS/ground_pixel_quality": (pixel, "u1", 0),
        "OBSERVATIONS/measurement_quality": (scanline, "u2", 0),
        "OBSERVATIONS/time": ((), "i4", 423_878_400),
        "OBSERVATIONS/delta_time": (scanline, "i4", 6_000_000 + 840 * np.arange(len(spectra))),
        "INSTRUMENT/nominal_wavelength": (spectrum[1:], "f4", wavelength),
        "GEODATA/satellite_altitude": (scanline, "f4", 824_000),
    }
    for axis, value in {"latitude": 0, "longitude": -160}.items():
        variables[f"GEODATA/{axis}"] = (pixel, "f4", value)
        variables[f"GEODATA/{axis}_bounds"] = ((*pixel, "ncorner"), "f4", value)
        variables[f"GEODATA/satellite_{axis}"] = (scanline, "f4", value)
    for angle in ("solar_zenith", "solar_azimuth", "viewing_zenith", "viewing_azimuth"):
        variables[f"GEODATA/{angle}_angle"] = (pixel, "f4", 30)
    real = {} if like is None else products.read(like)
    for key, (dimensions, dtype, values) in variables.items():
        variables[key] = dimensions, dtype, real.get(key.partition("/")[2], values)
    sizes = dict(zip(spectrum, spectra.shape, strict=True), ncorner=4)
    return _write(folder, band, f"L1B_RA_BD{band}", "RADIANCE", sizes, variables, like)


def _write(folder, band, product, kind, sizes, variables, like):
    orbit, span = 29278, "20230608T005615_20230608T023745"
    if like is not None:
        orbit, span = int(like.name[52:57]), like.name[20:51]
    path, day = folder / name(product, orbit, span), f"{span[:4]}-{span[4:6]}-{span[6:8]}"
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.setncatts({"time_reference": f"{day}T00:00:00Z", "orbit": np.int32(orbit)})
        mode = dataset.createGroup(f"BAND{band}_{kind}/STANDARD_MODE")
        for dimension, size in {"time": 1, **sizes}.items():
            mode.createDimension(dimension, size)
        for key, (dimensions, dtype, values) in variables.items():
            fill = FILL if dtype == "f4" else netCDF4.default_fillvals[dtype]
            mode.createVariable(key, dtype, ("time", *dimensions), fill_value=fill)[0] = values
        if kind == "RADIANCE":
            mode["OBSERVATIONS/time"].units = "seconds since 2010-01-01 00:00:00"
            mode["OBSERVATIONS/delta_time"].units = f"milliseconds since {day} 00:00:00"
    return path


def copy_part(source, target, parts):
    """Copy an open netCDF group, with the indices that `parts` gives for some dimensions."""
    target.setncatts(source.__dict__)
    for key, dimension in source.dimensions.items():
        target.createDimension(key, len(np.arange(dimension.size)[parts.get(key, ...)]))
    for key, variable in source.variables.items():
        if isinstance(variable.datatype, netCDF4.VLType):
            continue
        values = variable[tuple(parts.get(x, slice(None)) for x in variable.dimensions)]
        storage, attributes = {}, dict(variable.__dict__)
        if variable.filters()["zlib"]:
            chunks = np.minimum(variable.chunking(), values.shape)
            storage = {"compression": "zlib", "complevel": 3, "chunksizes": chunks}
        storage["fill_value"] = attributes.pop("_FillValue", None)
        copy = target.createVariable(key, variable.dtype, variable.dimensions, **storage)
        copy.set_auto_maskandscale(False)
        copy.setncatts(attributes)
        copy[...] = values
    for key, group in source.groups.items():
        copy_part(group, target.createGroup(key), parts)

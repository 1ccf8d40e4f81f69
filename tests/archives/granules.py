"""Copies of simulated granules, changed as tools, servers and accidents change real ones."""

import shutil
import zipfile
from contextlib import contextmanager

import h5py
import netCDF4
import numpy as np

from chocho_dask import Settings, open_granule
from chocho_dask.settings.fit import FitSettings
from chocho_dask.steps import graphs
from chocho_dask.steps.fit_input import fit_inputs

NO_REPORT = Settings.model_validate({"processing": {"report": False}})
MODE = "BAND4_RADIANCE/STANDARD_MODE"
SUN = "BAND4_IRRADIANCE/STANDARD_MODE"
FILL = np.float32(netCDF4.default_fillvals["f4"])
WEB_PAGE = b"<!DOCTYPE html><html><body>429 Too Many Requests</body></html>"


def name(kind="L1B_RA_BD4", orbit=19886, span="20210815T002436_20210815T020606", **fields):
    usual = {"cls": "OFFL", "version": "03_020100", "made": "20210817T002436", "end": ".nc"}
    layout = "S5P_{cls}_{kind}_{span}_{orbit:05d}_{version}_{made}{end}"
    return layout.format(kind=kind, span=span, orbit=orbit, **usual | fields)


def files(folder):
    """A folder's radiance files, NO2 files and first irradiance, in order of time."""
    radiances, no2, suns = (sorted(folder.glob(f"*{x}*")) for x in ("RA_BD4", "NO2", "IR_UVN"))
    return radiances, no2, suns[0]


def copy_day(day, folder):
    return files(shutil.copytree(day / "granules", folder))


@contextmanager
def changed(path, variable):
    """The values of a variable, without the time axis, to be changed in place."""
    with h5py.File(path, "r+") as file:
        values = file[variable][0]
        yield values
        file[variable][0] = values


def pack(archive, members, method=zipfile.ZIP_DEFLATED):
    """Move files, by their names as members, into an archive."""
    with zipfile.ZipFile(archive, "w", method, compresslevel=1) as packed:
        for member, path in members.items():
            packed.writestr(member, path.read_bytes())
            path.unlink()
    return archive


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def damage_chunk(path, scanline, variable=f"{MODE}/OBSERVATIONS/radiance"):
    """The file keeps its size, and opens."""
    with h5py.File(path) as file:
        dataset = file[variable]
        origin = (0, scanline - scanline % dataset.chunks[1]) + (0,) * (dataset.ndim - 2)
        chunk = dataset.id.get_chunk_info_by_coord(origin)
    overwrite(path, chunk.byte_offset + chunk.size // 2, b"\xa5" * 16)


def rewrite(path, change):
    """Write a file anew through netCDF4.

    `change(name, variable)` may alter a dict of dimensions, values, attributes, and options for
    `createVariable`. Setting the values to None drops the variable.
    """

    def copy(source, target):
        target.setncatts(source.__dict__)
        for key, old in source.variables.items():
            new = {"dimensions": old.dimensions, "values": old[...], "options": {}}
            new["attributes"] = dict(old.__dict__)
            change(key, new)
            if new["values"] is not None:
                _write(target, key, **new)
        for key, group in source.groups.items():
            copy(group, target.createGroup(key))

    with netCDF4.Dataset("old", memory=path.read_bytes()) as old, netCDF4.Dataset(path, "w") as new:
        old.set_auto_maskandscale(False)
        copy(old, new)
    return path


def _write(group, key, dimensions, values, attributes, options):
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.createDimension(dimension, size)
    kind = values.dtype
    if kind.kind == "O":
        kind = group.createVLType(values.flat[0].dtype, f"{key}_type")
    elif kind.names:
        kind = group.createCompoundType(kind, f"{key}_type")
    elif kind.kind == "U":
        kind, values = str, values.astype(object)
    fill = attributes.pop("_FillValue", None)
    variable = group.createVariable(key, kind, dimensions, fill_value=fill, **options)
    variable.set_auto_maskandscale(False)
    if values.size:
        variable[...] = values
    variable.setncatts(attributes)


def reverse_dimensions(variable):
    variable.update(dimensions=variable["dimensions"][::-1], values=variable["values"].T.copy())


def select(variable, dimension, indices):
    if dimension in variable["dimensions"]:
        axis = variable["dimensions"].index(dimension)
        variable["values"] = variable["values"].take(np.array(indices, int), axis)


def time_per_pixel(variable, rows):
    variable["dimensions"] += ("ground_pixel",)
    variable["values"] = variable["values"][..., None].repeat(rows, -1)


def pad_small_pixels(variable):
    """As OPeNDAP serves them."""
    vectors = variable["values"]
    padded = np.zeros((*vectors.shape, max(map(len, vectors.flat))), np.float32)
    for index in np.ndindex(vectors.shape):
        padded[index][: len(vectors[index])] = vectors[index]
    variable["dimensions"] += ("small_pixel_radiance_vlen",)
    variable["values"] = padded


def flags_before_the_fit(path):
    """What a radiance file's own flags, times and places rule out, at any height of the Sun."""
    arrays, _, screening = fit_inputs(open_granule(path), FitSettings(max_solar_zenith=180))
    plan, whole = graphs.plan(screening.flags, arrays), range(len(arrays["time"]))
    return graphs.run_on_blocks("flags", plan, [whole])[0].compute(scheduler="synchronous")

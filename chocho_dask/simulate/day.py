"""Simulating a day, a block of scanlines at a time, with its truth in truth.nc."""

from contextlib import ExitStack
from pathlib import Path

import netCDF4
import numpy as np
from threadpoolctl import threadpool_limits

from chocho_dask.arrays import Array
from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import LIBRARY_LOCK, atomic, check_format_version, open_netcdf
from chocho_dask.simulate import detail, granules
from chocho_dask.simulate.forward import ABSORBERS, Detector, ForwardModel
from chocho_dask.simulate.granules import Granule
from chocho_dask.simulate.layout import FLOAT_FILL
from chocho_dask.simulate.measurement import measure_irradiance, measure_radiance
from chocho_dask.simulate.orbit import Orbit
from chocho_dask.simulate.scene import Scene
from chocho_dask.simulate.spectra import VERSION, embedded_spectra
from chocho_dask.simulate.state import Fields, true_state
from chocho_dask.spectroscopy.spectrum import Spectrum

FILE_NAME = "truth.nc"
FORMAT_VERSION = 1

#: Type and meaning. Bytes are masks.
_PER_PIXEL = {
    "latitude": ("f4", "degrees north"),
    "longitude": ("f4", "degrees east"),
    "solar_zenith_angle": ("f4", "degrees"),
    "cloud_fraction": ("f4", "share of the pixel's area"),
    "brightness": ("f4", "radiance over irradiance at 450 nm without absorption, sr-1"),
    "glyoxal_vertical_column": ("f4", "molec cm-2"),
    "glyoxal_slant_column": ("f4", "molec cm-2; absolute, and without the stripe"),
    "stripe": ("f4", "false glyoxal slant column of this row and orbit, molec cm-2"),
    "no2_slant_column": ("f4", "stratosphere and troposphere, molec cm-2"),
    "tropospheric_no2": ("f4", "slant column, molec cm-2"),
    "heterogeneity": ("f4", "(A - B) / (A + B) of the halves of the small-pixel radiances"),
    "shift": ("f4", "true minus nominal wavelength, beyond the row's error, nm"),
    "spike_channel": ("i2", "channel of the spike, or -1"),
    "gap_channel": ("i2", "the missing channel, or -1"),
    "spiked": ("u1", "one channel has an unflagged spike"),
    "gap": ("u1", "one channel is missing"),
    "missing": ("u1", "the whole spectrum is missing"),
    "no_cloud_data": ("u1", "the NO2 file has fill values for the cloud"),
    "land": ("u1", "the pixel's centre is on land"),
}
#: Only a scene with `detail` has these.
_DETAIL = {
    "town": ("f4", "the towns' part of the glyoxal vertical column, molec cm-2"),
    "fire": ("f4", "the part of fires that are a few pixels wide, molec cm-2"),
    "small_fire": ("f4", "the part of fires that are one pixel wide, molec cm-2"),
    "sand": ("f4", "share of the ground that is sand"),
    "lake": ("u1", "a lake, which the NO2 file gives as land"),
}
_PER_ROW = {
    "slit_fwhm": "nm",
    "slit_skew": "(a - b) / (a + b) of the half widths, a at positive pixel minus light wavelength",
    "irradiance_wavelength_error": "true minus labelled wavelength at 447.5 nm, nm",
    "radiance_wavelength_error": "true minus labelled wavelength at 447.5 nm, nm",
}


def start_truth(dataset: netCDF4.Dataset, detector: Detector, scanlines: int) -> None:
    """Write what holds for the whole day."""
    dataset.setncatts({"product_type": "truth", "format_version": np.int32(FORMAT_VERSION)})
    dataset.createDimension("scanline", scanlines)
    dataset.createDimension("ground_pixel", len(detector.slit_fwhm))
    for name, comment in _PER_ROW.items():
        variable = dataset.createVariable(name, "f8", ("ground_pixel",))
        variable.comment = comment
        variable[:] = getattr(detector, name)


def start_orbit(dataset: netCDF4.Dataset, orbit: Orbit) -> netCDF4.Group:
    """Lay out an orbit's group."""
    group = dataset.createGroup(f"orbit_{orbit.number}")
    for name, (kind, comment) in (_PER_PIXEL | (_DETAIL if orbit.scene.detail else {})).items():
        variable = group.createVariable(name, kind, ("scanline", "ground_pixel"), fill_value=False)
        variable.comment = comment
    delta = group.createVariable("delta_time", "i4", ("scanline",))
    delta.units = f"milliseconds since {orbit.scene.day} 00:00:00"
    delta[:] = orbit.milliseconds(np.arange(orbit.scene.scanlines))
    return group


def write_truth(group: netCDF4.Group, state: Fields) -> None:
    """Write some consecutive scanlines."""
    scanlines = slice(state["scanline"][0], state["scanline"][-1] + 1)
    for name, variable in group.variables.items():
        if name != "delta_time":
            variable[scanlines] = state[name].astype(variable.dtype)


def read_truth(folder: Path) -> dict[int, dict[str, Array]]:
    """The truth of a simulated day by orbit number. Each orbit also gets the per-row arrays."""
    path = folder / FILE_NAME
    with open_netcdf(path) as dataset:
        check_format_version(path, getattr(dataset, "format_version", 0), FORMAT_VERSION)
        if not _PER_ROW.keys() <= dataset.variables.keys():
            raise InputError(path, "this is not a truth file from `chocho simulate`")
        dataset.set_auto_mask(False)
        return {
            int(label.removeprefix("orbit_")): {
                name: variable[:].astype(bool) if variable.dtype == np.uint8 else variable[:]
                for name, variable in (dataset.variables | group.variables).items()
            }
            for label, group in dataset.groups.items()
        }


_BLOCK_PIXELS = 16_000
_SOLAR_ORBIT = 8
_DEFAULT = Scene()


def simulate_day(
    folder: Path, scene: Scene = _DEFAULT, spectra: dict[str, Spectrum] | None = None
) -> None:
    """Write radiance, irradiance and NO2 files into `folder`/granules, and `folder`/truth.nc.

    `spectra` has the solar atlas and the absorbers by role. Without it, the embedded ones are used.
    """
    origin = "embedded" if spectra is None else "laboratory"
    marks = {"simulated_by": "chocho-dask", "simulated_spectra": origin}
    if spectra is None:
        spectra, marks["simulated_spectra_version"] = embedded_spectra(), str(VERSION)
    if lacking := [role for role in ("solar", *ABSORBERS) if role not in spectra]:
        raise ChochoError(f"the simulator lacks the spectra of {', '.join(lacking)}")

    with (
        LIBRARY_LOCK,
        threadpool_limits(1),  # More threads only spin on products this small.
        atomic(folder / FILE_NAME) as partial,
        netCDF4.Dataset(partial.absolute(), "w") as truth_file,
    ):
        model = ForwardModel(spectra, Detector(scene))
        truth_file.setncatts(marks)
        start_truth(truth_file, model.detector, scene.scanlines)
        sun = Granule(granules.IRRADIANCE, Orbit(scene, _SOLAR_ORBIT), range(1))
        with granules.create(folder / "granules", sun, marks, _constants(model)) as writer:
            writer.append(measure_irradiance(scene, model.irradiance) | {"scanline": np.arange(1)})
        for place in scene.places:
            orbit = Orbit(scene, place)
            group = start_orbit(truth_file, orbit)
            _simulate_orbit(folder / "granules", orbit, model, marks, group)


def _simulate_orbit(
    folder: Path, orbit: Orbit, model: ForwardModel, marks: dict[str, str], group: netCDF4.Group
) -> None:
    """All of the orbit's granules are open at once, so that overlaps get the very same data."""
    scene = orbit.scene
    with ExitStack() as stack:
        writers = [
            stack.enter_context(
                granules.create(folder, Granule(product, orbit, part), marks, _constants(model))
            )
            for part in granules.cut(orbit)
            for product in (granules.RADIANCE, granules.NO2)
        ]
        block = _BLOCK_PIXELS // scene.rows
        for first in range(0, scene.scanlines, block):
            state = true_state(orbit, np.arange(first, min(first + block, scene.scanlines)))
            write_truth(group, state)
            radiance = model.radiance(state)
            if scene.detail:
                detail.add_foreign_light(radiance, state, model.detector.nominal_wavelength)
                state |= detail.as_stated(orbit, state)
            fields = state | measure_radiance(orbit, state, radiance)
            fields |= _no2_product(fields)
            for writer in writers:
                writer.append(fields)


def _constants(model: ForwardModel) -> Fields:
    labels = model.detector.nominal_wavelength
    return {
        "nominal_wavelength": labels,
        "calibrated_wavelength": labels,
        "earth_sun_distance": np.array(1.0),
    }


def _no2_product(fields: Fields) -> Fields:
    """The NO2 file's variables. Those that glyoxal must not use differ from those that it must."""
    land, fraction, albedo = fields["land"], fields["cloud_fraction"], fields["surface_albedo"]
    retrieved = {
        "cloud_fraction_crb_nitrogendioxide_window": fraction,
        "cloud_radiance_fraction_nitrogendioxide_window": fields["cloud_radiance_fraction"],
        "cloud_fraction_crb": 0.05 + 0.9 * fraction,
        "cloud_pressure_crb": fields["cloud_pressure"],
        "aerosol_index_354_388": fields["glyoxal_vertical_column"] / 1e15 - 0.8,
    }
    return {
        **{name: np.where(fields["no_cloud_data"], FLOAT_FILL, v) for name, v in retrieved.items()},
        "surface_albedo_nitrogendioxide_window": albedo,
        "surface_albedo": np.where(land, np.maximum(albedo, 0.25), 0.6 * albedo),  # At 758 nm.
        "surface_altitude_precision": 0.05 * fields["surface_altitude"],
        "surface_classification": np.where(land, 60, 61),  # Grassland and deep ocean.
        "geolocation_flags": fields["ground_pixel_quality"],
    }

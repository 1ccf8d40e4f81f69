"""Simulating days, a block of scanlines at a time, with their truth in truth.nc."""

from contextlib import ExitStack
from pathlib import Path

import netCDF4
import numpy as np
from threadpoolctl import threadpool_limits

from chocho_dask.errors import ChochoError
from chocho_dask.formats.files import LIBRARY_LOCK, atomic
from chocho_dask.simulate import detail, granules, other_gases
from chocho_dask.simulate.forward import ABSORBERS, Detector, ForwardModel
from chocho_dask.simulate.granules import Granule
from chocho_dask.simulate.layout import FLOAT_FILL
from chocho_dask.simulate.measurement import measure_irradiance, measure_radiance
from chocho_dask.simulate.orbit import Orbit
from chocho_dask.simulate.scene import Fields, Scene
from chocho_dask.simulate.spectra import VERSION, embedded_spectra
from chocho_dask.simulate.state import true_state
from chocho_dask.simulate.truth import FILE_NAME, start_orbit, start_truth, write_truth
from chocho_dask.spectroscopy.spectrum import Spectrum

_BLOCK_PIXELS = 16_000
#: The place in the day of the orbit in which the Sun is measured.
_SOLAR_ORBIT = 8
_DEFAULT = Scene()


def simulate_day(
    folder: Path, scene: Scene = _DEFAULT, spectra: dict[str, Spectrum] | None = None
) -> None:
    """Write radiance, irradiance and NO2 files into `folder`/granules, and `folder`/truth.nc.

    With `scene.other_gases`, formaldehyde files go into `folder`/formaldehyde.

    `spectra` has the solar atlas and the absorbers by role. Without it, the embedded ones are used.
    The role "ground" may give a reflectance for all of a realistic scene's coloured ground.
    """
    origin = "embedded" if spectra is None else "laboratory"
    attributes = {"simulated_by": "chocho-dask", "simulated_spectra": origin}
    if spectra is None:
        spectra, attributes["simulated_spectra_version"] = embedded_spectra(), str(VERSION)
    if lacking := [role for role in ("solar", *ABSORBERS) if role not in spectra]:
        raise ChochoError(f"the simulator lacks the spectra of {', '.join(lacking)}")

    with (
        LIBRARY_LOCK,
        threadpool_limits(1),  # The matrices are too small to gain from more BLAS threads.
        atomic(folder / FILE_NAME) as partial,
        netCDF4.Dataset(partial.absolute(), "w") as truth_file,
    ):
        model = ForwardModel(spectra, Detector(scene), realistic=scene.realistic)
        truth_file.setncatts(attributes)
        start_truth(truth_file, model.detector, scene.scanlines)
        for day in scene.single_days:
            sun = Granule(granules.IRRADIANCE, Orbit(day, _SOLAR_ORBIT), range(1))
            with granules.create(folder / "granules", sun, attributes, _constants(model)) as writer:
                writer.append(
                    measure_irradiance(day, model.irradiance) | {"scanline": np.arange(1)}
                )
            for orbit in (Orbit(day, place) for place in day.places):
                _simulate_orbit(folder, orbit, model, attributes, start_orbit(truth_file, orbit))


def _simulate_orbit(
    folder: Path,
    orbit: Orbit,
    model: ForwardModel,
    attributes: dict[str, str],
    group: netCDF4.Group,
) -> None:
    """Write all of an orbit's granules at once, so that overlapping ones get the same data."""
    scene = orbit.scene
    folders = dict.fromkeys((granules.RADIANCE, granules.NO2), folder / "granules")
    if scene.other_gases:
        folders[granules.HCHO] = folder / "formaldehyde"
    with ExitStack() as stack:
        writers = [
            stack.enter_context(
                granules.create(into, Granule(product, orbit, part), attributes, _constants(model))
            )
            for part in granules.cut(orbit)
            for product, into in folders.items()
        ]
        block = _BLOCK_PIXELS // scene.rows
        for first in range(0, scene.scanlines, block):
            scanlines = np.arange(first, min(first + block, scene.scanlines))
            state = true_state(orbit, scanlines, model.ground)
            write_truth(group, state)
            fields = _measured(orbit, model, state)
            for writer in writers:
                writer.append(fields)


def _measured(orbit: Orbit, model: ForwardModel, state: Fields) -> Fields:
    """The variables of all files, at the state's scanlines."""
    scene, radiance = orbit.scene, model.radiance(state)
    if scene.detail:
        if not scene.realistic:
            detail.add_sand(radiance, state, model.detector.nominal_wavelength)
        detail.add_stray_light(radiance)
        state = state | detail.as_stated(orbit, state)
    fields = state | measure_radiance(orbit, state, radiance) | _no2_product(state)
    fields["geolocation_flags"] = fields["ground_pixel_quality"]
    return fields | (other_gases.columns(orbit, state) if scene.other_gases else {})


def _constants(model: ForwardModel) -> Fields:
    """The variables that have no scanlines."""
    labels = model.detector.nominal_wavelength
    return {
        "nominal_wavelength": labels,
        "calibrated_wavelength": labels,
        "earth_sun_distance": np.array(1.0),
    }


def _no2_product(fields: Fields) -> Fields:
    """The NO2 file's variables.

    The file has two cloud fractions and two albedos. Those from outside the NO2 fit window get
    other values on purpose, so that a reader which takes the wrong one gives wrong columns.
    """
    land, fraction, albedo = fields["land"], fields["cloud_fraction"], fields["surface_albedo"]
    retrieved = {
        "cloud_fraction_crb_nitrogendioxide_window": fraction,
        "cloud_radiance_fraction_nitrogendioxide_window": fields["cloud_radiance_fraction"],
        "cloud_fraction_crb": 0.05 + 0.9 * fraction,
        "cloud_pressure_crb": fields["cloud_pressure"],
        "aerosol_index_354_388": fields["aerosol_index"],
    }
    return {
        **{name: np.where(fields["no_cloud_data"], FLOAT_FILL, v) for name, v in retrieved.items()},
        "surface_albedo_nitrogendioxide_window": albedo,
        "surface_albedo": np.where(land, np.maximum(albedo, 0.25), 0.6 * albedo),  # At 758 nm.
        "surface_altitude_precision": 0.05 * fields["surface_altitude"],
        "surface_classification": np.where(land, 60, 61),  # Grassland and deep ocean.
    }

"""The two auxiliary products, AUX_RARBD4 and AUX_BGCHO_: writing ours, and reading anyone's."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from pydantic import ValidationError

from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats, Ints, Mask
from chocho_dask.columns.background import Background
from chocho_dask.columns.refined.pacific import Pacific
from chocho_dask.errors import InputError
from chocho_dask.formats.files import open_netcdf
from chocho_dask.formats.hdf5.variables import floats
from chocho_dask.formats.names import BACKGROUND, REFERENCE
from chocho_dask.formats.products import layout, product
from chocho_dask.formats.products.aux_pacific import add_pacific_table
from chocho_dask.formats.products.product import Provenance, Time
from chocho_dask.limits import MAX_AUXILIARY_VALUES
from chocho_dask.settings.columns import BackgroundSettings

log = logging.getLogger(__name__)

#: The count and the three means of a `Background`, for the "reference" or "equatorial" sector.
MEANS = (
    "number_of_{}_sector_mean_obs",
    "glyoxal_{}_sector_mean_scd",
    "glyoxal_{}_sector_mean_air_mass_factor",
    "glyoxal_{}_sector_mean_air_mass_factor_trueness",
)
_MODEL = "glyoxal_{}_sector_mean_model_scd"


@dataclass(frozen=True)
class RadianceReference:
    """The mean radiance of each row."""

    #: [row, channel] in nm.
    wavelength: Floats
    #: [row, channel] NaN where missing.
    radiance: Floats
    #: [row] spectra averaged.
    count: Ints
    use_row: Mask
    #: [row, 3, channel] the common residual and the two pseudo cross-sections.
    heterogeneity: Floats | None = None
    #: [row, 3] residuals averaged for each of them.
    heterogeneity_count: Ints | None = None


def write_reference(
    folder: Path,
    reference: RadianceReference,
    provenance: Provenance,
    *,
    start: Time,
    end: Time,
    latitude: tuple[float, float],
    longitude: tuple[float, float],
) -> Path:
    """Write AUX_RARBD4 for the inputs' span of time and the sector that was averaged."""
    rows, channels = reference.radiance.shape
    sizes = {"col_dim": rows, "spectral_dim": channels, "heterogeneity_term": 3}
    variables = dict(layout.AUX_REFERENCE)
    values: dict[str, Array | None] = {
        "reference_wavelength": reference.wavelength,
        "reference_radiance": reference.radiance,
        "use_row": reference.use_row.astype(np.int32),
        "number_radiances": np.minimum(reference.count, np.iinfo(np.int16).max),
    }
    if reference.heterogeneity is not None:
        variables |= layout.AUX_HETEROGENEITY
        values["heterogeneity_cross_section"] = reference.heterogeneity
        values["number_heterogeneity_spectra"] = reference.heterogeneity_count
    attributes = {
        "summary": "TROPOMI/S5P CHOCHO L2 data Swath 5.5x3.5km2",
        "lat_bound": np.array(latitude, np.float64),
        "lon_bound": np.array(longitude, np.float64),
        "measurement_date": product.iso_time(start)[:10].replace("-", "/"),
    }
    with _create(folder, REFERENCE, provenance, start, end, attributes) as (path, dataset):
        product.add_variables(dataset, variables, sizes, values)
    return path


def read_reference(path: Path) -> RadianceReference:
    """Read an AUX_RARBD4 file, or any radiance reference in that layout."""
    with open_netcdf(path) as dataset:
        product.check_product(
            dataset, path, REFERENCE, ["reference_radiance", "reference_wavelength"]
        )
        radiance = _read(dataset, path, "reference_radiance", (None, None))
        rows, channels = radiance.shape
        wavelength = _read(dataset, path, "reference_wavelength", (rows, channels))

        def optional(name: str, *shape: int) -> Array | None:
            present = name in dataset.variables
            return _read(dataset, path, name, (rows, *shape)) if present else None

        count, wanted = optional("number_radiances"), optional("use_row")
        terms = optional("heterogeneity_cross_section", 3, channels)
        term_count = optional("number_heterogeneity_spectra", 3)
    radiance[radiance <= 0] = np.nan
    wavelength[wavelength <= 0] = np.nan
    use_row = np.asarray(np.isfinite(radiance + wavelength).any(axis=1))
    if wanted is not None:
        use_row &= wanted > 0
    if not use_row.any():
        raise InputError(path, "no row has a usable radiance")
    count = np.zeros(rows) if count is None else count
    term_count = None if term_count is None else _counts(term_count)
    return RadianceReference(wavelength, radiance, _counts(count), use_row, terms, term_count)


def background_values(background: Background) -> dict[str, Array]:
    """The table by variable name, in the files' units."""
    slant = background.slant / MOLECULES_PER_MOLE
    model = background.settings.reference_column * background.factor / MOLECULES_PER_MOLE
    arrays = (background.count, slant, background.factor, background.factor_trueness, model)
    values: dict[str, Array] = {}
    for name, array in zip((*MEANS, _MODEL), arrays, strict=True):
        values |= {name.format("reference"): array[:-1], name.format("equatorial"): array[-1]}
    return values


def write_background(
    folder: Path,
    background: Background,
    provenance: Provenance,
    *,
    start: Time,
    end: Time,
    pacific: Pacific | None = None,
) -> Path:
    """Write AUX_BGCHO_ for the inputs' span of time."""
    settings = background.settings
    attributes = {
        "summary": "TROPOMI/S5P CHOCHO L2 Background correction parameters",
        # The official bounds are whole degrees. The exact ones are among the settings.
        "lat_bound": np.round(settings.latitude).astype(np.int64),
        "lon_bound": np.round(settings.longitude).astype(np.int64),
        "background_settings": settings.model_dump_json(),
    }
    sizes = {"lat_nbins": settings.latitude_bins, "ground_pixel": background.rows}
    with _create(folder, BACKGROUND, provenance, start, end, attributes) as (path, dataset):
        product.add_variables(dataset, layout.AUX_BACKGROUND, sizes, background_values(background))
        if pacific is not None:
            add_pacific_table(dataset, pacific)
    return path


def read_background(path: Path) -> Background:
    """Read an AUX_BGCHO_ file. Its own sectors, bins and reference column hold."""
    names = [name.format("reference") for name in (*MEANS, _MODEL)]
    with open_netcdf(path) as dataset:
        product.check_product(dataset, path, BACKGROUND, names)
        shape = _read(dataset, path, names[0], (None, None)).shape
        *table, model = (_read(dataset, path, name, shape) for name in names)
        means = _without_gaps(np.array(table))
        if not means[0].any():
            raise InputError(path, "its table holds no observation")
        if "background_settings" in dataset.ncattrs():
            settings = _own_settings(path, str(dataset.background_settings), shape[0])
            equatorial = np.array(
                [_read(dataset, path, name.format("equatorial"), shape[1:]) for name in MEANS]
            )
            means = np.concatenate([means, _without_gaps(equatorial)[:, None]], axis=1)
            means[1] *= MOLECULES_PER_MOLE
            return Background(settings, _counts(means[0]), *means[1:])
        bounds = {"latitude": "lat_bound", "longitude": "lon_bound"}
        sector = {k: dataset.getncattr(v) for k, v in bounds.items() if v in dataset.ncattrs()}
    return _official_background(path, means, model, sector)


def _own_settings(path: Path, text: str, bins: int) -> BackgroundSettings:
    try:
        settings = BackgroundSettings.model_validate_json(text)
    except ValidationError as error:
        raise InputError(path, "its attribute background_settings is damaged") from error
    if settings.latitude_bins != bins:
        raise InputError(path, f"it has {bins} of its {settings.latitude_bins} latitude bins")
    return settings


def _official_background(
    path: Path, means: Floats, model: Floats, sector: dict[str, Any]
) -> Background:
    """Fill in what an official file lacks: the equatorial means, units and the reference column."""
    means[1] *= _column_unit(path, means[1])
    columns = model * _column_unit(path, model) / means[2]
    if not np.isfinite(columns).any():
        raise InputError(path, f"{_MODEL.format('reference')} holds no value")
    bins = means.shape[1]
    try:
        settings = BackgroundSettings(
            **{name: np.ravel(bounds).tolist() for name, bounds in sector.items()},
            latitude_bins=bins,
            reference_column=float(f"{np.nanmedian(columns):.5g}"),
        )
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(path, f"its {problem['loc'][0]} is unusable: {problem['msg']}") from error

    central = means[:, (bins - 1) // 2 : bins // 2 + 1]
    count = central[0].sum(axis=0)
    totals = np.nansum(central[1:] * central[0], axis=1)
    equatorial = np.array([count, *(totals / np.where(count > 0, count, np.nan))])
    means = np.concatenate([means, equatorial[:, None]], axis=1)
    background = Background(settings, _counts(means[0]), *means[1:])
    for gap in ["it has no equatorial means, so its central bins stand in", *background.gaps()]:
        log.warning("%s: %s", path, gap)
    return background


def _column_unit(path: Path, columns: Floats) -> float:
    """The factor to molec/cm2, from the values' size: the two possible units are 6e19 apart."""
    sizes = np.abs(columns[np.isfinite(columns) & (columns != 0)])
    if not sizes.size:
        return 1.0
    typical = float(np.median(sizes))
    for unit in (1.0, MOLECULES_PER_MOLE):
        if 1e10 < typical * unit < 1e17:
            return unit
    raise InputError(path, f"its columns, about {typical:.1g}, fit neither mol/m2 nor molec/cm2")


def _without_gaps(means: Floats) -> Floats:
    """Empty each cell of [count and three means, ...] in which any of the four is missing."""
    known = np.isfinite(means).all(axis=0) & (means[0] >= 1) & (means[2] > 0)
    means = np.where(known, means, np.nan)
    means[0] = np.nan_to_num(means[0])
    return means


def _counts(values: Floats) -> Ints:
    return np.nan_to_num(values).astype(np.int64)


def _read(dataset: netCDF4.Dataset, path: Path, name: str, shape: tuple[int | None, ...]) -> Floats:
    """A variable as float64, with NaN for missing. None in `shape` allows any size."""
    if name not in dataset.variables:
        raise InputError(path, f"it has no variable {name}")
    variable = dataset[name]
    fits = variable.ndim == len(shape) and all(
        wanted in (None, size) for wanted, size in zip(shape, variable.shape, strict=True)
    )
    if not fits or not 0 < variable.size <= MAX_AUXILIARY_VALUES:
        raise InputError(path, f"{name} has the unexpected shape {variable.shape}")
    if not isinstance(variable.datatype, np.dtype) or variable.dtype.kind not in "fiu":
        raise InputError(path, f"{name} does not hold numbers")
    values = floats(variable[...])
    # Writers also use float32's default fill value in doubles, without declaring it.
    values[np.abs(values) > 9e36] = np.nan
    return values


@contextmanager
def _create(
    folder: Path, kind: str, provenance: Provenance, start: Time, end: Time, own: dict[str, Any]
) -> Iterator[tuple[Path, netCDF4.Dataset]]:
    created = product.now()
    path = folder / product.product_name(provenance.output, kind, start, end, created)
    day = product.utc(start).astype("datetime64[D]")
    times = product.coverage(provenance.output, day, start, end)
    with product.new_product(path) as partial, product.new_netcdf(partial) as dataset:
        product.describe(dataset, kind, provenance, created, id=path.stem, **times, **own)
        yield path, dataset

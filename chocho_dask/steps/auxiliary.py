"""The radiance reference and the background as Datasets, and as the two auxiliary files."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Ints
from chocho_dask.columns.background import Background, bin_centres
from chocho_dask.errors import InputError
from chocho_dask.formats.files import StrPath, check_folder, open_netcdf
from chocho_dask.formats.names import BACKGROUND, REFERENCE
from chocho_dask.formats.products import aux_files, aux_pacific, layout
from chocho_dask.formats.products.aux_files import RadianceReference
from chocho_dask.formats.products.metadata import MODEL_CHECKSUM, metadata
from chocho_dask.formats.products.product import await_new_name
from chocho_dask.formats.text import as_utf8
from chocho_dask.settings import Settings
from chocho_dask.settings.columns import BackgroundSettings
from chocho_dask.steps import graphs
from chocho_dask.steps.datasets import load, new_dataset, require_dataset, source_of, take
from chocho_dask.steps.provenance import provenance, recorded_settings
from chocho_dask.tasks import Delayed, compute, is_dask_array, task

if TYPE_CHECKING:
    import xarray as xr

#: The attribute of a Dataset that was read from an auxiliary file.
FROM_FILE = "auxiliary_file"
BACKGROUND_TABLE = tuple(x for x in layout.AUX_BACKGROUND if "_sector_mean_" in x)
_MODEL_COLUMNS, _MEAN_FACTORS = (
    [f"glyoxal_{sector}_sector_mean_{name}" for sector in ("reference", "equatorial")]
    for name in ("model_scd", "air_mass_factor")
)
_TERMS, _TERM_COUNT = "heterogeneity_cross_section", "number_heterogeneity_spectra"


def open_auxiliary(path: StrPath) -> xr.Dataset:
    """Read a radiance reference or a background from its auxiliary file.

    Parameters
    ----------
    path
        An AUX_RARBD4 or AUX_BGCHO_ file, of ours or of the official processor.

    Returns
    -------
    xarray.Dataset
        What `radiance_reference` or `background` would return, in memory.

    Examples
    --------
    >>> reference = steps.open_auxiliary(reference_file)
    >>> model = steps.fit_model(irradiance, reference, granules, settings)
    """
    file = Path(path).expanduser().absolute()
    with open_netcdf(file) as opened:
        is_reference = "reference_radiance" in opened.variables
    return open_reference(file) if is_reference else open_background(file)


def write_auxiliary(dataset: xr.Dataset, output: StrPath) -> Path:
    """Compute a radiance reference or a background, and write its auxiliary file.

    Parameters
    ----------
    dataset
        The result of `background`, or a radiance reference. That of a model, `model.reference`,
        also has the heterogeneity terms.
    output
        The folder for the file, which gets its standard name.

    Returns
    -------
    pathlib.Path
        The AUX_RARBD4 or AUX_BGCHO_ file.

    Examples
    --------
    >>> steps.write_auxiliary(model.reference, "out")
    >>> steps.write_auxiliary(background, "out")
    """
    require_dataset(dataset)
    folder = check_folder(output).absolute()
    span: dict[str, Any] = {}
    for end in ("start", "end"):
        if (time := dataset.attrs.get(f"time_coverage_{end}")) is None:
            raise InputError(source_of(dataset), f"it has no attribute time_coverage_{end}")
        span[end] = np.datetime64(str(time).removesuffix("Z"))
    settings = recorded_settings(dataset) or Settings()
    origin = provenance(dataset, settings)
    kind = REFERENCE if "reference_radiance" in dataset.variables else BACKGROUND
    await_new_name(folder, f"*_{kind}_{str(span['start'])[:10].replace('-', '')}T*")
    if kind == BACKGROUND:
        tables = [background_table(dataset), pacific_table(dataset)]
        background, pacific = compute(task("background_tables", list, tables))
        return aux_files.write_background(folder, background, origin, **span, pacific=pacific)
    sector: dict[str, Any] = {
        "latitude": settings.reference.latitude,
        "longitude": settings.reference.longitude,
    }
    return aux_files.write_reference(folder, reference_of(dataset), origin, **span, **sector)


def open_reference(path: Path) -> xr.Dataset:
    return _from_file(reference_dataset(aux_files.read_reference(path), {}), path)


def open_background(path: Path) -> xr.Dataset:
    background = aux_files.read_background(path)
    values = aux_files.background_values(background)
    attributes = {}
    if (
        pacific := aux_pacific.read_pacific(path, background.settings, background.rows)
    ) is not None:
        values |= aux_pacific.pacific_values(pacific)
        attributes[aux_pacific.NAMES] = ", ".join(pacific.names)
    return _from_file(background_dataset(values, background.settings, attributes), path)


def _from_file(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    with open_netcdf(path) as file:
        kept = {"time_coverage_start", "time_coverage_end"}
        if str(getattr(file, "processor_name", "")) == "chocho-dask":
            kept.add("settings")
        dataset.attrs |= {key: str(file.getncattr(key)) for key in file.ncattrs() if key in kept}
    dataset.attrs |= {FROM_FILE: as_utf8(path.name), "input_files": [as_utf8(path.name)]}
    dataset.encoding["source"] = str(path)
    return dataset


def reference_dataset(reference: RadianceReference, attributes: Mapping[str, Any]) -> xr.Dataset:
    arrays = {
        "reference_wavelength": reference.wavelength,
        "reference_radiance": reference.radiance,
        "number_radiances": reference.count,
        "use_row": reference.use_row.astype(np.int32),
        _TERMS: reference.heterogeneity,
        _TERM_COUNT: reference.heterogeneity_count,
    }
    return new_dataset({k: x for k, x in arrays.items() if x is not None}, attributes)


def reference_of(dataset: xr.Dataset) -> RadianceReference:
    """Compute a reference. Only its wavelengths and its radiances are required."""
    take(dataset, ("reference_wavelength", "reference_radiance"))
    dataset = compute(dataset) if dataset.chunks else dataset
    wavelength, radiance = load(dataset, "reference_wavelength", "reference_radiance")
    more = take(dataset, (), ("use_row", _TERMS, _TERM_COUNT))
    use_row = np.isfinite(radiance + wavelength).any(axis=1) & (more.get("use_row", 1) > 0)
    count = np.asarray(dataset.variables.get("number_radiances", np.zeros(len(radiance), int)))
    terms, term_count = (np.asarray(more[x]) if x in more else None for x in (_TERMS, _TERM_COUNT))
    return RadianceReference(wavelength, radiance, count, use_row, terms, term_count)


def background_dataset(
    arrays: Mapping[str, graphs.Data], settings: BackgroundSettings, attributes: Mapping[str, Any]
) -> xr.Dataset:
    centres = bin_centres(settings)
    own = {"background_settings": settings.model_dump_json()}
    sector, equator = (arrays[name] for name in _MODEL_COLUMNS)
    checksum: graphs.Data
    if is_dask_array(sector) or is_dask_array(equator):
        # Dask's own arithmetic would show as stages of a run, and load its arrays in the workers.
        summed = task("background_checksum", _model_checksum, sector, equator)
        checksum = graphs.item_of(summed, MODEL_CHECKSUM, equator.shape, np.float64)
    else:
        checksum = _model_checksum(sector, equator)[MODEL_CHECKSUM]
    dataset = new_dataset({**arrays, MODEL_CHECKSUM: checksum}, {**attributes, **own})
    return dataset.assign_coords(lat_nbins=("lat_nbins", centres, metadata("lat_nbins").attributes))


def background_settings(dataset: xr.Dataset) -> BackgroundSettings:
    """The sectors, the bins and the reference column that a background was made with."""
    take(dataset, BACKGROUND_TABLE)
    try:
        settings = BackgroundSettings.model_validate_json(dataset.attrs["background_settings"])
    except (KeyError, ValueError) as error:
        cause = "its attribute background_settings is missing or damaged"
        raise InputError(source_of(dataset), cause) from error
    if (bins := dataset.sizes["lat_nbins"]) != settings.latitude_bins:
        cause = f"it has {bins} of its {settings.latitude_bins} latitude bins"
        raise InputError(source_of(dataset), cause)
    return settings


def background_table(dataset: xr.Dataset, rows: Ints | None = None) -> Delayed:
    """The `Background` of a Dataset that has the table's variables, for pixels in these rows."""
    settings = background_settings(dataset)
    names = [x.format(sector) for x in aux_files.MEANS for sector in ("reference", "equatorial")]
    arrays, unedited = take(dataset, names).values(), None
    if MODEL_CHECKSUM in dataset.variables:
        checked = take(dataset, (MODEL_CHECKSUM, *_MODEL_COLUMNS, *_MEAN_FACTORS)).values()
        given: tuple[Any, ...] = source_of(dataset), settings.reference_column, *checked
        if any(map(is_dask_array, checked)):
            unedited = task("background_check", _refuse_edited_model, *given)
        else:
            _refuse_edited_model(*given)
    return task("background_table", _background, settings, rows, unedited, *arrays)


def _model_checksum(sector: Any, equator: Any) -> dict[str, Array]:
    return {MODEL_CHECKSUM: np.nansum(sector.astype("f8"), axis=0) + np.nan_to_num(equator) / 3}


def _refuse_edited_model(source: str, column: float, checksum: Any, *arrays: Any) -> None:
    """The correction computes the model slant column itself, so an edit would have no effect."""
    found = _model_checksum(*arrays[:2])[MODEL_CHECKSUM]
    if np.allclose(found, checksum, rtol=1e-6, atol=0, equal_nan=True):
        return
    model, factor = np.vstack(arrays[:2]) * MOLECULES_PER_MOLE, np.vstack(arrays[2:])
    if not np.allclose(model, column * factor, rtol=1e-4, atol=0, equal_nan=True):
        raise InputError(
            source,
            "the background's *_mean_model_scd was edited, but it only shows the reference column "
            "times the mean air mass factor; set background.reference_column, or edit *_mean_scd",
        )


def pacific_table(dataset: xr.Dataset) -> Delayed | None:
    """The sums that a background holds for refining, unless it is an official or an older one."""
    arrays, names = take(dataset, (), aux_pacific.TABLE), dataset.attrs.get(aux_pacific.NAMES)
    if names is None or aux_pacific.TABLE.keys() - {aux_pacific.PLUME_SHIFT, *arrays}:
        return None
    settings = background_settings(dataset)
    return task("refine_table", aux_pacific.pacific_of, settings, names, *arrays.values())


def _background(
    settings: BackgroundSettings, rows: Ints | None, _check: None, *arrays: Array
) -> Background:
    count, slant, factor, trueness = (
        np.vstack(arrays[at : at + 2]).astype(np.float64) for at in range(0, len(arrays), 2)
    )
    return Background(
        settings, count.astype(np.int64), slant * MOLECULES_PER_MOLE, factor, trueness, rows
    )

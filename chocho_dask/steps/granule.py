"""A granule as a lazy xarray Dataset, chunked along scanlines; and the Sun's spectrum as one."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from chocho_dask.arrays import Array, Floats, Mask
from chocho_dask.doas.heterogeneity import heterogeneity_factor
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.formats.files import StrPath, open_download
from chocho_dask.formats.granules.cropped import read_crop
from chocho_dask.formats.granules.l1b import (
    BOUNDS,
    GEOMETRY,
    SATELLITE,
    RadianceFile,
    open_radiance_file,
    read_irradiance,
)
from chocho_dask.formats.granules.no2 import FIELDS, No2Match, match_no2
from chocho_dask.formats.granules.quality import CHANNEL_QUALITY
from chocho_dask.formats.hdf5.reader import Scanlines
from chocho_dask.formats.hdf5.variables import RAGGED
from chocho_dask.formats.hdf5.xarray_lock import in_turn_with_xarray
from chocho_dask.formats.names import parse_name
from chocho_dask.formats.products.metadata import INHOMOGENEITY, SIMULATED, SPECTRA, metadata
from chocho_dask.formats.products.product import iso_time
from chocho_dask.formats.text import as_utf8
from chocho_dask.geography import Box
from chocho_dask.settings.fit import FitSettings
from chocho_dask.steps import graphs
from chocho_dask.steps.blocks import Block, Selection, covering
from chocho_dask.steps.datasets import ROWS_IN_FILE

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)

_MEASURED = ("radiance", "radiance_noise", *GEOMETRY, *BOUNDS, *SATELLITE)


def open_granule(
    radiance: StrPath, no2: StrPath | None = None, *, chunk_scanlines: int = 128
) -> xr.Dataset:
    """Open a radiance file, with the clouds and the surface of its NO2 file.

    No spectrum is read until it is computed. Missing values are NaN.

    Parameters
    ----------
    radiance
        An L1B_RA_BD4 file, or one of band 3, 5 or 6.
    no2
        The L2__NO2___ file of the same orbit, whose scanlines are matched by time. Air mass factors
        and vertical columns need it, and slant columns do not.
    chunk_scanlines
        How many scanlines make one chunk, and so one task of each step.

    Returns
    -------
    xarray.Dataset
        `radiance`, its noise and its quality flags on (scanline, ground_pixel, spectral_channel),
        the geolocation, the `scene_inhomogeneity_factor` of the small pixels, and the NO2 file's
        fields under their names in the glyoxal product.

    Examples
    --------
    >>> granule = chocho_dask.open_granule(radiance_file, no2_file)
    >>> granule.radiance.isel(scanline=20, ground_pixel=1).plot(x="wavelength")
    """
    import dask.array as da

    if isinstance(chunk_scanlines, int) and chunk_scanlines < 1 and chunk_scanlines != -1:
        raise SettingsError(f"chunk_scanlines must be 1 or more, not {chunk_scanlines}")
    file, match = open_radiance_file(Path(radiance).expanduser().absolute()), None
    if no2 is not None:
        place = file.read_geometry(range(len(file.times)), ("latitude", "longitude"))
        match = match_no2(file, [Path(no2).expanduser().absolute()], place)
    edges = np.cumsum([0, *da.core.normalize_chunks(chunk_scanlines, file.times.shape)[0]])
    blocks = list(itertools.starmap(range, itertools.pairwise(edges.tolist())))
    paths = [file.path, *(match.paths if match else ())]
    names = [path.name for path in paths]
    granule = granule_dataset(file, match, file.read_wavelengths(), blocks, names, {})
    return with_gaps_noted(granule, file, match)


def with_gaps_noted(granule: xr.Dataset, file: RadianceFile, match: No2Match | None) -> xr.Dataset:
    """Warn of the scanlines that a granule's files lack, and add that to its comment."""
    notes = [
        f"{path.name}: {crop}; the other scanlines are missing."
        for path in (file.path, *(match.paths if match else ()))
        if (crop := read_crop(path))
    ]
    if match and (gap := match.lacking(file, FitSettings().max_solar_zenith)):
        notes.append(f"{file.path.name}: {gap}.")
    for note in map(as_utf8, notes):
        log.warning("%s", note)
        granule.attrs["comment"] = f"{granule.attrs.get('comment', '')}\n{note}".strip()
    return granule


def open_irradiance(path: StrPath, *, band: int = 4) -> xr.Dataset:
    """Read the solar spectrum as each detector row sees it.

    Parameters
    ----------
    path
        An L1B_IR_UVN file.
    band
        The band of the radiances that are to be fitted.

    Returns
    -------
    xarray.Dataset
        `irradiance` and its `wavelength` on (ground_pixel, spectral_channel), in memory. Missing
        and flagged channels are NaN.

    Examples
    --------
    >>> sun = chocho_dask.open_irradiance(irradiance_file)
    >>> sun.irradiance.isel(ground_pixel=1).plot(x="wavelength")
    """
    import xarray as xr

    file = Path(path).expanduser().absolute()
    spectrum = read_irradiance(file, band)
    dataset = xr.Dataset(
        {"irradiance": (SPECTRA, spectrum.values, metadata("irradiance").attributes)},
        {"wavelength": (SPECTRA, spectrum.wavelength, metadata("wavelength").attributes)},
        {"band": band, "input_files": [as_utf8(file.name)]},
    )
    dataset.encoding["source"] = str(file)
    return dataset


def granule_dataset(
    file: RadianceFile,
    no2: No2Match | None,
    wavelength: Floats,
    blocks: Sequence[range],
    filenames: Sequence[str],
    touches: Mapping[Box, Mask],
    once: Mask | None = None,
) -> xr.Dataset:
    """The Dataset of files that have been checked.

    `touches` gives, for boxes that were already looked at, the scanlines in each. `once` is true
    for the scanlines whose spectra will be read only once.
    """
    import xarray as xr

    forms: dict[str, graphs.Form] = {}
    for name in (*_MEASURED, *file.codes):
        if stored := file.variables.get(name):
            dtype = file.codes[name].dtype if name in file.codes else np.float32
            forms[name] = tuple(stored.size(axis) for axis in stored.axes[1:]), dtype
    if RAGGED in file.variables:
        forms[INHOMOGENEITY] = (file.rows,), np.float32
    plan = graphs.plan(in_turn_with_xarray(_read_radiance), {}, Selection(), file, once)
    plan.known.update(touches)
    arrays = graphs.lazy_reads(plan, blocks, forms)
    if no2 is not None:
        forms = {
            name: ((file.rows,), metadata(name).dtype) for name in (*FIELDS, "land_ocean_flag")
        }
        plan = graphs.plan(in_turn_with_xarray(_read_no2), {}, Selection(), no2, str(file.path))
        arrays |= graphs.lazy_reads(plan, blocks, forms)

    variables: dict[str, Any] = {}
    for name, array in arrays.items():
        codes = file.codes[name].attributes() if name in file.codes else {}
        variables[name] = metadata(name).dimensions, array, metadata(name).attributes | codes
    coordinates: dict[str, Any] = {
        "time": ("scanline", file.times.astype("datetime64[ns]")),
        "wavelength": (SPECTRA, wavelength, metadata("wavelength").attributes),
        **{name: variables.pop(name) for name in ("latitude", "longitude")},
    }
    attributes = _attributes(file, filenames)
    # Unlike attributes, these stay true through `isel` and `concat`.
    coordinates["ground_pixel_in_file"] = (
        "ground_pixel",
        np.arange(file.rows),
        {ROWS_IN_FILE: file.rows},
    )
    if "orbit" in attributes:
        coordinates["orbit"] = "scanline", np.full(len(file.times), attributes["orbit"])
    dataset = xr.Dataset(variables, coordinates, attributes)
    dataset.encoding["source"] = str(file.path)
    return dataset


def _attributes(file: RadianceFile, filenames: Sequence[str]) -> dict[str, Any]:
    attributes: dict[str, Any] = {
        "radiance_file": as_utf8(filenames[0]),
        "input_files": [as_utf8(name) for name in filenames],
        "band": file.band,
        "time_reference": iso_time(file.reference_time),
    }
    if name := parse_name(filenames[0]):
        attributes["orbit"] = name.orbit
    else:
        with open_download(file.path) as opened:
            if isinstance(orbit := getattr(opened, "orbit", None), np.integer):
                attributes["orbit"] = int(orbit)
    if file.simulated_from is not None:
        attributes |= {"simulated_spectra": file.simulated_from, "comment": SIMULATED}
    return attributes


def _read_radiance(
    block: Block, selection: Selection, file: RadianceFile, once: Mask | None
) -> dict[str, Array]:
    names, (scanlines, order) = block.names, selection.to_read(block.scanlines)
    wanted: Mask = np.full(len(scanlines), block.wanted is None)
    if block.wanted is not None:
        wanted[np.arange(len(scanlines))[order][block.wanted.any(axis=1)]] = True
    if block.channels is not None:
        last = once is not None and bool(once[np.asarray(scanlines)].all())
        spectra = _read_spectra(block, selection, file, scanlines, wanted, last)
        return {name: values[order] for name, values in spectra.items()}
    values: dict[str, Array] = {}
    if geometry := [name for name in names if name in GEOMETRY]:
        values |= file.read_geometry(scanlines, geometry)
    if codes := [name for name in names if name in file.codes]:
        values |= file.read_codes(codes, scanlines)
    if INHOMOGENEITY in names:
        values[INHOMOGENEITY] = factor = np.full((len(scanlines), file.rows), np.nan, np.float32)
        if wanted.any():
            first, last = np.flatnonzero(wanted)[[0, -1]]
            if small_pixels := file.read_small_pixels(scanlines[first : last + 1]):
                factor[first : last + 1] = heterogeneity_factor(*small_pixels)
    if others := [name for name in names if name not in values]:
        values |= file.read(others, scanlines)
    return {name: selection.across(array[order]) for name, array in values.items()}


def _read_spectra(
    block: Block,
    selection: Selection,
    file: RadianceFile,
    scanlines: Scanlines,
    wanted: Mask,
    once: bool,
) -> dict[str, Array]:
    """The channels that a block asks for, of the selected rows. Those beyond the last are 0."""
    asked = np.array(block.channels)
    beyond = np.zeros(len(asked), bool)
    if (own := selection.last_axis) is not None:
        asked, beyond = own.take(asked, mode="clip"), (asked < 0) | (asked >= len(own))
    channels, among_channels = covering(asked)
    rows, among_rows = covering(np.arange(file.rows) if selection.rows is None else selection.rows)
    values: dict[str, Array] = {}
    part = scanlines, channels, wanted, rows
    values["radiance"], values[CHANNEL_QUALITY] = file.read_spectra(*part, once=once)
    if "radiance_noise" in block.names:
        values["radiance_noise"] = file.read_noise(*part)
    for name, spectra in values.items():
        values[name] = spectra[:, among_rows][..., among_channels]
        values[name][..., beyond] = 0
    return values


def _read_no2(
    block: Block, selection: Selection, match: No2Match, granule: str
) -> dict[str, Array]:
    fields = {"surface_classification" if x == "land_ocean_flag" else x for x in block.names}
    scanlines, order = selection.to_read(block.scanlines)
    try:
        values = match.read(scanlines, sorted(fields))
    except InputError as error:
        error.granule = granule
        raise
    return {name: selection.across(array[order]) for name, array in values.items()}

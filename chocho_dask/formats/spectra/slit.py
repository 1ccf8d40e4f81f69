"""Slit functions from TROPOMI key data or from a QDOAS slit table.

Both run over pixel minus light wavelength, as SlitTable does, so neither is mirrored.
"""

from pathlib import Path

import numpy as np

from chocho_dask.arrays import Floats
from chocho_dask.errors import InputError
from chocho_dask.formats.files import is_netcdf, open_netcdf
from chocho_dask.formats.spectra.headings import read_columns
from chocho_dask.formats.spectra.samples import ascending, read_variable
from chocho_dask.spectroscopy.spectrum import SlitTable

#: Offsets further from zero than this, in nm, are wavelengths, pixels or another unit.
_MAX_OFFSET = 10.0


def read_slit(path: Path, band: int = 4) -> SlitTable:
    """The slit functions of a band. Where key data has none for a row, that row is NaN."""
    wavelength, offset, response = _key_data(path, band) if is_netcdf(path) else _qdoas_table(path)
    order = ascending(path, offset, "wavelength offsets")
    offset, response = offset[order], response[..., order]
    if not -_MAX_OFFSET <= offset[0] < 0 < offset[-1] <= _MAX_OFFSET:
        raise InputError(
            path,
            f"its offsets run from {offset[0]:g} to {offset[-1]:g}; a slit function needs "
            "distances from its centre in nm, on both sides of zero",
        )
    known = np.isfinite(wavelength).all(axis=1)
    if not (np.nan_to_num(response[known]).sum(axis=-1) > 0).any():
        raise InputError(path, "holds no slit function with a positive area")
    if wavelength.shape[1] > 1:
        order = ascending(path, wavelength[known][0], "central wavelengths")
        wavelength, response = wavelength[:, order], response[:, order]
    return SlitTable(wavelength, offset, response, str(path))


def _key_data(path: Path, band: int) -> tuple[Floats, Floats, Floats]:
    with open_netcdf(path) as dataset:
        if f"band_{band}" not in dataset.groups:
            raise InputError(path, f"has no group band_{band}, as TROPOMI's slit key data has")
        group = dataset.groups[f"band_{band}"]
        wavelength, offset, response = (
            read_variable(path, group, name) for name in ("wavelength", "delta_wavelength", "isrf")
        )
    if wavelength.ndim == 1 and response.ndim == 3:
        wavelength = np.tile(wavelength, (len(response), 1))
    if response.ndim != 3 or offset.ndim != 1 or response.shape != wavelength.shape + offset.shape:
        raise InputError(
            path,
            f"isrf has the shape {response.shape}, which does not follow from "
            f"wavelength {wavelength.shape} and delta_wavelength {offset.shape}",
        )
    return wavelength, offset, response


def _qdoas_table(path: Path) -> tuple[Floats, Floats, Floats]:
    """Offset and response; or offsets down the first column and wavelengths along the top."""
    table = np.column_stack(read_columns(path, to_nm=False)[:2])
    if table.shape[1] < 2:
        raise InputError(path, "has one column; a slit table needs offsets and responses")
    if table.shape[1] == 2:
        # The only function holds at every wavelength, so its own is a mere label.
        return np.zeros((1, 1)), table[:, 0], table[None, None, :, 1]
    if table[0, 1:].min() < 100:
        raise InputError(
            path, "a slit table of several columns starts with a line of 0 and their wavelengths"
        )
    return table[None, 0, 1:], table[1:, 0], table[1:, 1:].T[None]

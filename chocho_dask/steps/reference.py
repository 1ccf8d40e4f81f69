"""The day's radiance reference, as a reduction over the blocks that touch its sector."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.arrays import Array, Floats, Mask
from chocho_dask.doas.reference import SpectrumSums, add_spectra, complete_rows, mean_spectrum
from chocho_dask.errors import InputError, NoCoverage
from chocho_dask.flags import ERROR_BITS
from chocho_dask.formats.granules.quality import CHANNEL_QUALITY
from chocho_dask.formats.settings_file import resolve_settings
from chocho_dask.geography import Box
from chocho_dask.steps import graphs
from chocho_dask.steps.blocks import Block
from chocho_dask.steps.datasets import (
    BLOCK_PIXELS,
    as_list,
    load,
    new_dataset,
    selected_rows,
    source_of,
)
from chocho_dask.steps.fit_input import Screening, fit_inputs, read_spectra
from chocho_dask.steps.provenance import GivenSettings, of_day, recording
from chocho_dask.steps.sectors import SectorPart, Sectors, agreeing, sector_parts
from chocho_dask.tasks import share, task, total

if TYPE_CHECKING:
    import xarray as xr

#: The fit and the calibration reach this far, in nm, beyond their ranges.
_MARGIN = 2.0
#: Whole spectra are three times as wide as the fit's, so they are read in smaller portions.
#: An unusually large block means large chunks in the file. Every portion must decompress those
#: again, so such a block is read in fewer, larger portions.
_PORTION_PIXELS, _LARGE_PORTION_PIXELS = 15_000, 160_000


def radiance_reference(
    granules: Iterable[xr.Dataset], settings: GivenSettings = None
) -> xr.Dataset:
    """Average the day's spectra over the equatorial Pacific, row by row. This step is lazy.

    Parameters
    ----------
    granules
        The day's granules, from `open_granule`. Those far from the Pacific add nothing.
    settings
        `Settings` or their TOML file. `[reference]` gives the sector.

    Returns
    -------
    xarray.Dataset
        `reference_radiance` and `reference_wavelength` on (ground_pixel, spectral_channel), with
        `number_radiances` and `use_row` for each row.

    Examples
    --------
    >>> reference = steps.radiance_reference(granules, settings)
    >>> reference.number_radiances.compute()
    """
    settings, granules = resolve_settings(settings), as_list(granules)
    sector, unweighted = Sectors.of(settings).reference, {"weighted": False}
    shape = _common_shape(granules, sector)
    rows, granules = selected_rows(*granules), agreeing(granules, None)
    if not (found := sector_parts(granules, sector)):
        raise NoCoverage(f"no granule crosses the Pacific reference sector ({sector})")
    fit = settings.fit.model_copy(update=unweighted)
    inputs = [fit_inputs(granules[in_sector.index], fit) for in_sector in found]
    wavelengths = np.array([wavelength for _, wavelength, _ in inputs])
    ends = (*fit.window, *settings.calibration.range)
    complete = complete_rows(wavelengths, min(ends) - _MARGIN, max(ends) + _MARGIN)
    windows = (wavelengths >= fit.window[0] - _MARGIN) & (wavelengths <= fit.window[1] + _MARGIN)
    windows &= complete[..., None]
    parts = []
    for in_sector, (arrays, _, screening), window in zip(found, inputs, windows, strict=True):
        plan = graphs.plan(_add_block, arrays, screening, in_sector, window)
        blocks = graphs.run_on_blocks("reference", plan, in_sector.blocks)
        parts.append(total("reference", blocks))
    mean = task("reference_mean", _mean, parts, share(wavelengths), sector)
    forms: dict[str, graphs.Form] = {
        "reference_wavelength": (shape, "f8"),
        "reference_radiance": (shape, "f8"),
        "number_radiances": (shape[:1], "i8"),
        "use_row": (shape[:1], "i4"),
    }
    arrays = {name: graphs.item_of(mean, name, *form) for name, form in forms.items()}
    used = of_day((granules[x.index] for x in found), spectra_only=True)
    return new_dataset(arrays, used | recording(settings)).assign_coords(rows)


def _common_shape(granules: Sequence[xr.Dataset], sector: Box) -> tuple[int, ...]:
    shapes = [load(granule, "wavelength")[0].shape for granule in granules]
    if not shapes:
        raise NoCoverage(f"no granule crosses the Pacific reference sector ({sector})")
    for granule, shape in zip(granules, shapes, strict=True):
        if shape != shapes[0]:
            cause = "it has {} rows and {} channels, and the first granule {} and {}"
            raise InputError(source_of(granule), cause.format(*shape, *shapes[0]))
    return shapes[0]


def _add_block(
    block: Block, screening: Screening, in_sector: SectorPart, window: Mask
) -> SpectrumSums:
    wanted = (screening.flags(block) & ERROR_BITS == 0) & in_sector.pixels(block)
    (rows, channels), parts = window.shape, []
    pixels = _PORTION_PIXELS if wanted.size <= BLOCK_PIXELS else _LARGE_PORTION_PIXELS
    size, saturated = max(pixels // rows, 1), screening.codes[CHANNEL_QUALITY].mask("saturated")
    for portion in (slice(at, at + size) for at in range(0, len(wanted), size)):
        radiance, quality, _ = read_spectra(block.part(portion), range(channels), wanted[portion])
        parts.append(add_spectra(radiance, quality, wanted[portion], window, saturated))
    return sum(parts[1:], parts[0])


def _mean(parts: list[SpectrumSums], wavelengths: Floats, sector: Box) -> dict[str, Array]:
    wavelength, radiance, count = mean_spectrum(parts, list(wavelengths))
    if not count.any():
        raise NoCoverage(f"no valid spectrum lies in the Pacific reference sector ({sector})")
    return {
        "reference_wavelength": wavelength,
        "reference_radiance": radiance,
        "number_radiances": count.astype(np.int64),
        "use_row": (count > 0).astype(np.int32),
    }

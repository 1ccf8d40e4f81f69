"""Cutting a granule's columns down to a region, for a small file."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

import numpy as np

from chocho_dask.arrays import Mask
from chocho_dask.flags import Flag
from chocho_dask.formats.products.layout import FLAGS
from chocho_dask.formats.products.metadata import PIXEL, metadata
from chocho_dask.formats.products.product import REGION
from chocho_dask.geography import Box
from chocho_dask.pipeline.reprocess.source import L2Source
from chocho_dask.steps.datasets import BLOCK_PIXELS
from chocho_dask.steps.glyoxal import RMS
from chocho_dask.steps.sectors import PLACE

if TYPE_CHECKING:
    import xarray as xr

log = logging.getLogger(__name__)


def region_in_words(source: L2Source, box: Box | None) -> str:
    """What the new file is limited to, by the box and by its source. Empty for a whole granule."""
    crop = source.file.swath.crop
    cropped = crop and f"the scanlines of {' and '.join(crop.places)}"
    limits = (source.attributes.get(REGION), cropped, box)
    return "; ".join(dict.fromkeys(str(limit) for limit in limits if limit))


def pixels_in(source: L2Source, box: Box | None) -> Mask | None:
    """[scanline, row] the pixels that a regional file keeps, or None if none of them has a fit."""
    inside = held = source.held()
    if box is not None:
        in_box = box.contains(*map(source.read, PLACE))
        inside = in_box & held
        if inside.any() and (lacking := int((in_box & ~held).sum())):
            message = "%s holds only a region, and lacks %d of the %d pixels in the box"
            log.warning(message, source.file.path, lacking, in_box.sum())
    return inside if inside.any() and np.isfinite(source.read(RMS)[inside]).any() else None


def cut_to(l2: xr.Dataset, inside: Mask) -> xr.Dataset:
    """The scanlines and the run of rows that hold the pixels `inside`.

    The other pixels among them keep their centres, and nothing else.
    """
    lines, rows = (np.flatnonzero(inside.any(axis=axis)) for axis in (1, 0))
    across = slice(rows[0], rows[-1] + 1)
    parts = {"scanline": lines, "ground_pixel": across}
    if l2.sizes["number_of_calibrations"] == inside.shape[1]:
        parts["number_of_calibrations"] = across
    cut, inside = l2.isel(parts), inside[lines, across]
    size = max(BLOCK_PIXELS // inside.shape[1], 1)
    blanks = {FLAGS: int(Flag.OUTSIDE_REGION), "qa_value": 0}
    for name, variable in cut.variables.items():
        if variable.dims[:2] != PIXEL:
            continue
        values = variable.chunk({"scanline": size}).data
        if name not in PLACE:
            blank = np.array(blanks.get(str(name), metadata(str(name)).fill), variable.dtype)
            values = np.where(inside[(..., *[None] * (variable.ndim - 2))], values, blank)
        variable.data = values
    return cut

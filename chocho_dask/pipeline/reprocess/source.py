"""An L2 file, ours or an official one, as the Datasets that the steps take."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from chocho_dask.analysis.reading.dataset import blocks_as_dataset
from chocho_dask.analysis.reading.l2_file import L2File, open_l2_file, standard_name
from chocho_dask.analysis.reading.selection import ScanlineRange
from chocho_dask.arrays import MOLECULES_PER_MOLE, Array, Floats, Mask
from chocho_dask.errors import InputError
from chocho_dask.flags import Flag
from chocho_dask.formats.files import open_netcdf
from chocho_dask.formats.granules.l1b import BOUNDS, GEOMETRY, SATELLITE
from chocho_dask.formats.hdf5.variables import find, floats
from chocho_dask.formats.products import layout
from chocho_dask.formats.products.l2_writer import CALIBRATION_NAMES
from chocho_dask.formats.products.layout import COLUMN, FACTOR, FLAGS, TERM
from chocho_dask.formats.products.metadata import NOISE_FREE_COLUMN, PIXEL, metadata
from chocho_dask.formats.products.product import REPROCESSED_FROM
from chocho_dask.formats.products.refined import term_names
from chocho_dask.formats.text import as_utf8
from chocho_dask.settings import Settings
from chocho_dask.settings.columns import BackgroundSettings
from chocho_dask.steps.air_mass import PROFILES, SURFACE, TOTALS
from chocho_dask.steps.auxiliary import BACKGROUND_TABLE, FROM_FILE, background_dataset
from chocho_dask.steps.datasets import BLOCK_PIXELS, even_blocks, take
from chocho_dask.steps.glyoxal import COLUMNS, RMS
from chocho_dask.steps.provenance import recording
from chocho_dask.steps.vertical import ALREADY_APPLIED, CORRECTED

if TYPE_CHECKING:
    import xarray as xr

_NEEDED = (
    *(COLUMNS, f"{COLUMNS}_precision", RMS, CORRECTED, FACTOR, *GEOMETRY, *BOUNDS, *SURFACE),
    *("cloud_fraction_crb", "snow_ice_flag", "land_ocean_flag"),
)
#: The other variables of `steps.slant_columns`. They are taken over where the file has them.
_ALSO_KEPT = (
    *("fitted_radiance_shift", "fitted_radiance_squeeze", FLAGS, *CALIBRATION_NAMES.values()),
    *("scene_inhomogeneity_factor", "scene_mean_radiance", "aerosol_index_354_388", *SATELLITE),
    *("cloud_pressure_crb", "surface_altitude", "surface_classification"),
)
_REFERENCE_COLUMN = "glyoxal_tropospheric_column_reference"


@dataclass(frozen=True, eq=False)
class L2Source:
    file: L2File
    #: Its S5P name, also if it has been renamed.
    name: str
    #: The global attributes.
    attributes: dict[str, Any]
    #: The file's coordinates, where it has them.
    scanline_numbers: Floats | None
    bin_latitudes: Floats | None

    @classmethod
    def open(cls, path: Path) -> L2Source:
        file = open_l2_file(path, everything=True)
        if missing := [name for name in _NEEDED if name not in file.fields]:
            raise InputError(path, f"reprocessing needs {', '.join(missing)}, which it lacks")
        if len(np.unique(file.swath.orbits)) > 1:
            raise InputError(path, "it holds several orbits; reprocess the original files")
        with open_netcdf(path) as dataset:
            places = f"{layout.PRODUCT}/scanline", f"{layout.BACKGROUND}/lat_nbins"
            found = (find(dataset, place) for place in places)
            axes = [None if axis is None else floats(axis[:]) for axis in found]
            return cls(file, as_utf8(standard_name(path, dataset)), dict(dataset.__dict__), *axes)

    @property
    def ancestors(self) -> list[str]:
        """The names of the files that it was reprocessed from, and last its own."""
        return [*str(self.attributes.get(REPROCESSED_FROM, "")).splitlines(), self.name]

    @property
    def input_files(self) -> list[str]:
        return [str(name) for name in np.ravel(self.attributes.get("input_files", [])) if name]

    @property
    def default_inputs(self) -> dict[str, Any]:
        """Which inputs were defaults. Only our own files say."""
        try:
            return dict(json.loads(self.attributes.get("default_inputs", "{}")))
        except (TypeError, ValueError) as error:
            raise InputError(self.file.path, "its attribute default_inputs is damaged") from error

    def read(self, name: str) -> Array:
        return self.file.read(name, range(len(self.file.times)))

    def held(self) -> Mask:
        """[scanline, row] false where a regional or cropped file was not meant to have a column."""
        held = np.ones(self.file.fields[COLUMN].shape, bool)
        if FLAGS in self.file.fields:
            held &= np.nan_to_num(self.read(FLAGS)).astype(np.uint32) & Flag.OUTSIDE_REGION == 0
        return held if (crop := self.file.swath.crop) is None else held & crop.held[:, None]

    @cached_property
    def dataset(self) -> xr.Dataset:
        """All of its variables, in chunks of the size that the steps work in."""
        file, rows = self.file, self.file.swath.ground_pixels.size
        size = max(BLOCK_PIXELS // rows, 1)
        # Reading whole chunks of the file inflates each of them only once.
        read = file.chunk_scanlines * max(size // file.chunk_scanlines, 1)
        blocks = [ScanlineRange(file, block) for block in even_blocks(len(file.times), read)]
        whole = blocks_as_dataset(blocks).isel(file=0, drop=True).chunk(scanline=min(size, read))
        for name in ("time", "orbit", "scanline_in_file"):
            whole.variables[name].load()
        if (numbers := self.scanline_numbers) is not None and np.isfinite(numbers).all():
            whole.coords["scanline_in_file"] = "scanline", numbers.astype(int)
        tables = [x for x in map(str, whole.coords) if x in file.fields and x not in GEOMETRY]
        whole = whole.reset_coords([name for name in tables if name not in BOUNDS])
        whole.attrs = {
            # The steps take the orbit's times and collection from the name in `radiance_file`.
            "radiance_file": self.name,
            "input_files": [self.name, *self.input_files],
            "comment": "\n".join(x for x in file.comment.splitlines() if "chocho-dask :" not in x),
        }
        kept = ("time_reference", "refinement_method")
        whole.attrs |= {key: self.attributes[key] for key in kept if key in self.attributes}
        whole.encoding = {"source": str(file.path)}
        return whole

    def slant_columns(self, settings: Settings) -> xr.Dataset:
        """What `steps.slant_columns` gave, with stand-ins for what an official file lacks."""
        whole = self.dataset
        kept = [name for name in (*_NEEDED, *_ALSO_KEPT) if name in whole and name != FACTOR]
        slant = whole[kept].assign_attrs(recording(settings))
        if FLAGS not in slant:
            slant[FLAGS] = _official_flags(slant, settings)
        if "term_names" not in slant[COLUMNS].attrs:
            self._check_fitted_unit(settings)
            slant = slant.assign_coords(_official_terms(slant, settings))
        if absent := [name for name in CALIBRATION_NAMES.values() if name not in slant]:
            dimensions = metadata(absent[0]).dimensions
            shape = [slant.sizes.get(dimensions[0], 1), slant.sizes.get(dimensions[1], 1)]
            slant = slant.assign(dict.fromkeys(absent, (dimensions, np.full(shape, np.nan))))
        return slant

    def air_mass_factors(self, settings: Settings) -> xr.Dataset:
        """What `steps.air_mass_factors` gave."""
        whole = self.dataset
        names = [name for name in (*TOTALS, *PROFILES, *SURFACE) if name != NOISE_FREE_COLUMN]
        take(whole, (*names, f"{COLUMN}_trueness", f"{CORRECTED}_trueness"))  # It checks them.
        factors = whole[names].assign_attrs(recording(settings))
        # No file holds the noise-free column, so equation 6-24 is solved for it.
        total, slant, factor = (whole[f"{x}_trueness"].data for x in (COLUMN, CORRECTED, FACTOR))
        rest = np.maximum((total * whole[FACTOR].data) ** 2 - slant**2, 0)
        column = np.sqrt(rest) / np.maximum(factor, 1e-9)
        attributes = metadata(NOISE_FREE_COLUMN).attributes
        factors[NOISE_FREE_COLUMN] = PIXEL, column * MOLECULES_PER_MOLE, attributes
        return factors

    def background(self, settings: BackgroundSettings) -> xr.Dataset:
        """The file's table, marked as already applied to its corrected slant columns."""
        whole, rows = self.dataset, self.file.swath.ground_pixels.size
        sector = [name for name in BACKGROUND_TABLE if "equatorial" not in name]
        arrays = {k: np.asarray(x) for k, x in take(whole, sector, BACKGROUND_TABLE).items()}
        for name in set(BACKGROUND_TABLE) - set(arrays):  # Official files have no equatorial means.
            arrays[name] = np.zeros(rows, int) if "number" in name else np.full(rows, np.nan)
        # The settings do not describe a background that came from an auxiliary file.
        own: dict[str, Any] = {"latitude_bins": whole.sizes["lat_nbins"]}
        if _REFERENCE_COLUMN in self.file.fields:
            column = float(self.file.read_table(_REFERENCE_COLUMN)) * MOLECULES_PER_MOLE
            own |= {"reference_column": float(f"{column:.6g}")} if 0 <= column <= 1e17 else {}
        centres = self.bin_latitudes
        if centres is not None and len(centres) > 1 and centres[0] < 0 < centres[-1]:
            half = float(centres[1] - centres[0]) / 2
            own["latitude"] = (float(centres[0]) - half, float(centres[-1]) + half)
        attributes = {FROM_FILE: self.name, ALREADY_APPLIED: "true"}
        return background_dataset(arrays, settings.model_copy(update=own), attributes)

    def _check_fitted_unit(self, settings: Settings) -> None:
        """Refuse an official file whose fitted glyoxal is plainly not in mol m-2.

        Such a file states one unit for all fitted terms, so only the values can tell.
        """
        precision = self.read(f"{COLUMN}_precision")
        line = int(np.isfinite(precision).sum(axis=1).argmax())
        fitted, factor = (
            self.file.read(name, range(line, line + 1))[0]
            for name in (f"{COLUMNS}_precision", FACTOR)
        )
        with np.errstate(all="ignore"):
            ratio = fitted[:, settings.fit.glyoxal_index] / (precision[line] * factor)
        ratio = ratio[np.isfinite(ratio)]
        if ratio.size and not 0.01 < (typical := float(np.median(ratio))) < 100:
            cause = f"its fitted glyoxal's precision is {typical:.2g} times its column's"
            raise InputError(self.file.path, f"{cause}, so the two cannot both be in mol m-2")


def _official_flags(slant: xr.Dataset, settings: Settings) -> tuple[tuple[str, ...], Any]:
    """An official file does not say why a pixel has no fit. Only a low Sun can be told apart."""
    low_sun = slant["solar_zenith_angle"].data > settings.fit.max_solar_zenith
    cause = np.where(low_sun, int(Flag.SOLAR_ZENITH_OUT_OF_RANGE), int(Flag.RADIANCE_MISSING))
    fitted = np.isfinite(slant[COLUMNS].data[..., settings.fit.glyoxal_index] + slant[RMS].data)
    return PIXEL, np.where(fitted, 0, cause).astype(np.uint32)


def _official_terms(slant: xr.Dataset, settings: Settings) -> dict[str, Any]:
    """An official file lists its terms in their long name, and states no unit but the gases'."""
    names = term_names(slant[COLUMNS].attrs)
    if len(names) != slant.sizes[TERM]:
        raise InputError(slant.encoding["source"], f"{COLUMNS} does not name its terms")
    gases = {absorber.name for absorber in settings.fit.absorbers if absorber.unit == "cm2 molec-1"}
    units = ["mol m-2" if name in gases else "unstated" for name in names]
    return {"term": (TERM, list(names)), "term_unit": (TERM, units)}

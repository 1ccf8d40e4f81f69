"""The sums for the refined column, which an AUX_BGCHO_ file holds beside its table."""

from pathlib import Path

import netCDF4
import numpy as np

from chocho_dask import limits
from chocho_dask.arrays import Array
from chocho_dask.columns.refined.pacific import BrightnessSums, Pacific, PlumeShift
from chocho_dask.errors import InputError
from chocho_dask.formats.files import open_netcdf
from chocho_dask.formats.hdf5.variables import floats
from chocho_dask.formats.products import product
from chocho_dask.formats.products.layout import Variable
from chocho_dask.settings.columns import BackgroundSettings

#: The global attribute that lists the values whose products are summed.
NAMES = "refinement_values"
#: The one variable of `TABLE` that files of release 0.2.0 lack.
PLUME_SHIFT = "refinement_plume_shift"
_ROW, _SUM, _VALUES = "ground_pixel", "refinement_sum", ("refinement_value", "refinement_partner")
_LINE_SUMS, _CLEAR_SUMS = 6, 4


def _sums(name: str, long_name: str, *dimensions: str) -> tuple[str, Variable]:
    return name, Variable(name, "f8", dimensions, {"long_name": long_name})


TABLE = dict(
    [
        _sums("refinement_count", "degrees of freedom of the clear ocean pixels", _ROW),
        _sums("refinement_products", "sums of products of their deviations", _ROW, *_VALUES),
        _sums("refinement_brightness", "sums for the line in one over the brightness", _SUM, _ROW),
        _sums(PLUME_SHIFT, "what plumes add to the correction, in mol m-2", "lat_nbins", _ROW),
    ]
)


def table_shapes(values: int, bins: int, rows: int) -> dict[str, tuple[int, ...]]:
    sizes = {_ROW: rows, "lat_nbins": bins, _SUM: _LINE_SUMS + _CLEAR_SUMS}
    sizes |= dict.fromkeys(_VALUES, values)
    return {name: tuple(sizes[x] for x in variable.dimensions) for name, variable in TABLE.items()}


def pacific_values(pacific: Pacific) -> dict[str, Array]:
    sums = np.vstack([pacific.brightness.line, *pacific.brightness.clear])
    shift = [] if pacific.plumes is None else [pacific.plumes.table]
    return dict(zip(TABLE, (pacific.count, pacific.products, sums, *shift), strict=False))


def pacific_of(
    settings: BackgroundSettings,
    names: str,
    count: Array,
    products: Array,
    sums: Array,
    shift: Array | None = None,
) -> Pacific:
    """Rebuild the sums from the attribute `NAMES` and the arrays of `TABLE`."""
    brightness = BrightnessSums(sums[:_LINE_SUMS], sums[_LINE_SUMS:].reshape(2, 2, -1))
    plumes = None if shift is None else PlumeShift(settings, shift)
    return Pacific(tuple(names.split(", ")), count, products, brightness, plumes)


def add_pacific_table(dataset: netCDF4.Dataset, pacific: Pacific) -> None:
    """Write the sums into an open file, which must already have its latitude bins and rows."""
    values = pacific_values(pacific)
    variables = {name: TABLE[name] for name in values}
    sizes = {
        dimension: size
        for name, variable in variables.items()
        for dimension, size in zip(variable.dimensions, values[name].shape, strict=True)
    }
    for dimension in (_SUM, *_VALUES):
        dataset.createDimension(dimension, sizes[dimension])
    product.add_variables(dataset, variables, sizes, values)
    dataset.setncattr(NAMES, ", ".join(pacific.names).encode())


def read_pacific(path: Path, settings: BackgroundSettings, rows: int) -> Pacific | None:
    """The sums in an AUX_BGCHO_ file. Official files and those of release 0.1.0 have none."""
    with open_netcdf(path) as dataset:
        if NAMES not in dataset.ncattrs():
            return None
        names, arrays = str(dataset.getncattr(NAMES)), []
        shapes = table_shapes(len(names.split(", ")), settings.latitude_bins, rows)
        for name, shape in shapes.items():
            found = dataset.variables.get(name)
            if found is None and name == PLUME_SHIFT:
                continue
            if found is None or found.shape != shape or found.size > limits.MAX_AUXILIARY_VALUES:
                raise InputError(path, f"its {name} is missing, or has an unexpected shape")
            arrays.append(floats(found[...]))
    if not all(np.isfinite(array).all() for array in arrays) or not _are_products(arrays[1]):
        raise InputError(path, "its sums for the refined column are damaged")
    return pacific_of(settings, names, *arrays)


def _are_products(matrices: Array) -> bool:
    """Whether these can be sums of squares and products, which have no negative eigenvalue."""
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    scale = np.where(scale > 0, scale, 1)
    return bool(np.linalg.eigvalsh(matrices / scale[:, None] / scale[..., None]).min() > -1e-10)

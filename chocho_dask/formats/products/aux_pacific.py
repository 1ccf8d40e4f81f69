"""The sums for the refined column, which an AUX_BGCHO_ file holds beside its table."""

from pathlib import Path

import netCDF4
import numpy as np

from chocho_dask import limits
from chocho_dask.arrays import Array
from chocho_dask.columns.refined.pacific import BrightnessSums, Pacific
from chocho_dask.errors import InputError
from chocho_dask.formats.files import open_netcdf
from chocho_dask.formats.hdf5.variables import floats
from chocho_dask.formats.products import product
from chocho_dask.formats.products.layout import Variable

#: The global attribute that lists the values whose products are summed.
NAMES = "refinement_values"
_ROW, _SUM, _VALUES = "ground_pixel", "refinement_sum", ("refinement_value", "refinement_partner")
_LINE_SUMS, _CLEAR_SUMS = 6, 4


def _sums(name: str, long_name: str, *dimensions: str) -> tuple[str, Variable]:
    return name, Variable(name, "f8", dimensions, {"long_name": long_name})


TABLE = dict(
    [
        _sums("refinement_count", "degrees of freedom of the clear ocean pixels", _ROW),
        _sums("refinement_products", "sums of products of their deviations", _ROW, *_VALUES),
        _sums("refinement_brightness", "sums for the line in one over the brightness", _SUM, _ROW),
    ]
)


def table_shapes(values: int, rows: int) -> dict[str, tuple[int, ...]]:
    sizes = {_ROW: rows, _SUM: _LINE_SUMS + _CLEAR_SUMS, **dict.fromkeys(_VALUES, values)}
    return {name: tuple(sizes[x] for x in variable.dimensions) for name, variable in TABLE.items()}


def pacific_values(pacific: Pacific) -> dict[str, Array]:
    sums = np.vstack([pacific.brightness.line, *pacific.brightness.clear])
    return dict(zip(TABLE, (pacific.count, pacific.products, sums), strict=True))


def pacific_of(names: str, count: Array, products: Array, sums: Array) -> Pacific:
    """Rebuild the sums from the attribute `NAMES` and the arrays of `TABLE`."""
    brightness = BrightnessSums(sums[:_LINE_SUMS], sums[_LINE_SUMS:].reshape(2, 2, -1))
    return Pacific(tuple(names.split(", ")), count, products, brightness)


def add_pacific_table(dataset: netCDF4.Dataset, pacific: Pacific) -> None:
    """Write the sums into an open file, which must already have the dimension of the rows."""
    values = pacific_values(pacific)
    sizes = {
        dimension: size
        for name, variable in TABLE.items()
        for dimension, size in zip(variable.dimensions, values[name].shape, strict=True)
    }
    for dimension in (_SUM, *_VALUES):
        dataset.createDimension(dimension, sizes[dimension])
    product.add_variables(dataset, TABLE, sizes, values)
    dataset.setncattr(NAMES, ", ".join(pacific.names).encode())


def read_pacific(path: Path, rows: int) -> Pacific | None:
    """The sums in an AUX_BGCHO_ file. Official files and those of release 0.1.0 have none."""
    with open_netcdf(path) as dataset:
        if NAMES not in dataset.ncattrs():
            return None
        names, arrays = str(dataset.getncattr(NAMES)), []
        for name, shape in table_shapes(len(names.split(", ")), rows).items():
            found = dataset.variables.get(name)
            if found is None or found.shape != shape or found.size > limits.MAX_AUXILIARY_VALUES:
                raise InputError(path, f"its {name} is missing, or has an unexpected shape")
            arrays.append(floats(found[...]))
    if not all(np.isfinite(array).all() for array in arrays) or not _are_products(arrays[1]):
        raise InputError(path, "its sums for the refined column are damaged")
    return pacific_of(names, *arrays)


def _are_products(matrices: Array) -> bool:
    """Whether these can be sums of squares and products, which have no negative eigenvalue."""
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    scale = np.where(scale > 0, scale, 1)
    return bool(np.linalg.eigvalsh(matrices / scale[:, None] / scale[..., None]).min() > -1e-10)

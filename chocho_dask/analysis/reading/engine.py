"""`xarray.open_dataset(path, engine="chocho")`.

xarray imports every engine when it first opens a file, so the reader is imported only on use.
"""

from typing import Any

import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing


class L2Engine(BackendEntrypoint):
    description = "Sentinel-5P L2 glyoxal, CO, formaldehyde and NO2, with the groups joined"

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: Any = None,
        units: str = "mol m-2",
        min_qa: float | None = None,
        gas: str | None = None,
    ) -> xr.Dataset:
        from chocho_dask.analysis.reading.dataset import open_l2

        dataset = open_l2(filename_or_obj, units=units, min_qa=min_qa, gas=gas)
        dataset = dataset.drop_vars(drop_variables or [], errors="ignore")
        for variable in dataset.variables.values():
            if variable.chunks:
                variable.encoding["preferred_chunks"] = dict(variable.chunksizes)
                variable.data = indexing.LazilyIndexedArray(_OnDemand(variable.data))
        return dataset


class _OnDemand(BackendArray):
    """Hides a Dask array from xarray, which wraps an engine's arrays in Dask itself if asked to."""

    def __init__(self, lazy: Any) -> None:
        self.lazy, self.shape, self.dtype = lazy, lazy.shape, lazy.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        return self.lazy[key].compute(scheduler="synchronous")

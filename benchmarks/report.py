"""CPU time of the daily report: gathering from a full orbit, and drawing the page.

    python benchmarks/report.py L2_FILE

The orbit is the given file's pixels, stretched to full size. Its floats get noise added,
since repeated values would inflate faster than real ones.
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import netCDF4
import numpy as np

from chocho_dask.analysis.report.daily import write_report
from chocho_dask.analysis.report.record import read_record
from chocho_dask.analysis.report.tally import tally_file

SIZES = {"scanline": 4172, "ground_pixel": 450}
CHUNK_SCANLINES = 128


def stretch(source: netCDF4.Dataset, target: netCDF4.Dataset) -> None:
    random = np.random.default_rng(0)
    target.setncatts(source.__dict__)
    for name, dimension in source.dimensions.items():
        target.createDimension(name, SIZES.get(name, dimension.size))
    for name, variable in source.variables.items():
        if "layer" in variable.dimensions or name.endswith(("_bounds", "columns_precision")):
            continue
        variable.set_auto_maskandscale(False)
        values, chunks = variable[:], None
        for axis, dimension in enumerate(variable.dimensions):
            if size := SIZES.get(dimension):
                values = values.take(np.arange(size) * values.shape[axis] // size, axis)
        if variable.dimensions[1:3] == tuple(SIZES):
            chunks = (1, CHUNK_SCANLINES, *values.shape[2:])
            if values.dtype.kind == "f":
                noise = 1 + random.random(values.shape, np.float32) / 100
                values = values.astype(np.float32) * noise
        copy = target.createVariable(
            name, variable.dtype, variable.dimensions, "zlib", 1, chunksizes=chunks
        )
        copy[:] = values
    for name, group in source.groups.items():
        stretch(group, target.createGroup(name))


def main(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        orbit = Path(folder) / path.name
        with netCDF4.Dataset(path) as source, netCDF4.Dataset(orbit, "w") as target:
            day = source.time_coverage_start[:10]
            stretch(source, target)
        tracemalloc.start()
        tally_file(path), tally_file(orbit)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        started = time.process_time()
        tally = tally_file(orbit)
        print(f"gather: {time.process_time() - started:.2f} CPU s, at most {peak / 1e6:.0f} MB")
        for which in ("first page, with imports", "later pages"):
            started = time.process_time()
            write_report(Path(folder) / "page.html", day, tally, read_record(path.parent, day))
            print(f"{which}: {time.process_time() - started:.2f} CPU s")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

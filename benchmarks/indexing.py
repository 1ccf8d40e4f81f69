"""CPU time of the fit for each spectrum of a granule that was indexed or rechunked.

    python -m benchmarks.indexing FOLDER

FOLDER is that of `python -m benchmarks`, whose Pacific orbit is simulated if it is missing. A few
cases at a time lie between two fits of the whole granule, and are compared with their mean.
"""

import sys
import time
from pathlib import Path

import dask
import numpy as np

import chocho_dask
from benchmarks.inputs import PACIFIC, Inputs, into_page_cache
from benchmarks.suite import table
from chocho_dask import steps

_COLUMNS = "fitted_slant_columns"
_SOME = np.sort(np.random.default_rng(0).choice(4172, 1000, replace=False))
#: What is selected, and the chunks that it then gets.
_CASES = {
    "Scanlines 1500 to 2500": ({"scanline": slice(1500, 2500)}, {}),
    "Scanlines 2000 to 2100": ({"scanline": slice(2000, 2100)}, {}),
    "Every fourth scanline": ({"scanline": slice(None, None, 4)}, {}),
    "1000 scanlines at random": ({"scanline": _SOME}, {}),
    "Rows 25 to 425": ({"ground_pixel": slice(25, 425)}, {}),
    "Rows 150 to 300": ({"ground_pixel": slice(150, 300)}, {}),
    "Chunks of 16 scanlines": ({}, {"scanline": 16}),
    "Chunks of 1000 scanlines and 100 rows": ({}, {"scanline": 1000, "ground_pixel": 100}),
}


def fit(granule, model, index=(), chunks=()):
    """The CPU µs for each fitted spectrum, with the indexing and the graph; and the glyoxal."""
    started = time.process_time()
    granule = granule.isel(dict(index))
    granule = granule.chunk(chunks) if chunks else granule
    columns = steps.slant_columns(granule, model)[_COLUMNS].variable.compute()
    seconds, glyoxal = time.process_time() - started, columns[..., 0].copy()
    return seconds / int(np.isfinite(glyoxal).sum()) * 1e6, glyoxal


def main(folder):
    sun, radiance, no2 = Inputs(folder, None).orbits(PACIFIC)
    into_page_cache([radiance])
    granule = chocho_dask.open_granule(radiance, no2)
    few = granule.isel(scanline=slice(2000, 2050))
    model = steps.fit_model(chocho_dask.open_irradiance(sun), steps.radiance_reference(few), few)
    fit(granule, model)  # Loads the kernels, and gets the memory from the system.
    (before, whole), rows, cases = fit(granule, model), [], list(_CASES.items())
    for group in (cases[:4], cases[4:6], cases[6:]):
        costs = {}
        for name, (index, chunks) in group:
            costs[name], glyoxal = fit(granule, model, index, chunks)
            np.testing.assert_array_equal(glyoxal, whole.isel(index))
        after, _ = fit(granule, model)
        mean, before = (before + after) / 2, after
        rows += [(name, f"{x:.2f}", f"{mean:.2f}", f"{x / mean:.2f}") for name, x in costs.items()]
    table("The fit of a part of an orbit", ("Part", "µs per fit", "Of the whole", "Ratio"), rows)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main(Path(sys.argv[1]).absolute())

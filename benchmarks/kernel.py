"""CPU microseconds per spectrum of the fit kernel alone, on made-up spectra with spikes and gaps.

It needs no files: `python -m benchmarks.kernel`. To see another processor's code on this one, set
NUMBA_CPU_NAME and NUMBA_CPU_FEATURES.
"""

import time

import numpy as np

from chocho_dask.doas.fit import find_window, fit_block
from chocho_dask.doas.fit_model import build_model
from chocho_dask.settings.fit import FitSettings
from tests.doas.toy import toy_basis, toy_spectra


def main():
    basis = toy_basis(450)
    radiance = toy_spectra(basis, 128, shift=0.004, stretch=0)[0]
    random = np.random.default_rng(0)
    radiance[random.random(radiance.shape[:2]) < 0.02, 100] *= 1.03
    radiance[random.random(radiance.shape[:2]) < 0.02, 120] = np.nan
    model = build_model(basis, FitSettings())
    window = find_window(basis.label, model)
    radiance = radiance[..., window.channels.start : window.channels.stop].copy()
    quality, flags = np.zeros(radiance.shape, np.uint8), np.zeros(radiance.shape[:2], np.uint32)
    times = []
    for _ in range(8):
        started = time.process_time()
        fit = fit_block(model, window, radiance, quality, flags)
        times.append((time.process_time() - started) / flags.size * 1e6)
    mean = fit.columns[..., 0].mean(dtype=float)
    print(f"{np.median(times[1:]):.2f} µs per spectrum; mean column {mean:.8e}")


if __name__ == "__main__":
    main()

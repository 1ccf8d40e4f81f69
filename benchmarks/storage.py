"""How the time to read the spectra depends on the way that a file stores them."""

import time
from dataclasses import replace

import deflate
import h5py
import numpy as np

from benchmarks.inputs import into_page_cache
from benchmarks.orbit import look_at
from benchmarks.peers import cpu_seconds, deflated_chunks
from chocho_dask.formats.hdf5.chunks import SHUFFLE, decode, unshuffle
from chocho_dask.simulate import Scene
from chocho_dask.steps.datasets import even_blocks

_SCENE = Scene(orbits=1, rows=450, scanlines=512)
#: Chunks are in scanlines, rows and channels. The first form is the one of the other benchmarks.
_FORMS = {
    "1 x 450 x 497, deflate 3, shuffle": {},
    "no shuffle": {"shuffle": False},
    "no compression": {"deflate_level": 0},
    "10 x 450 x 497": {"chunks": (10, 450, 497)},
    "256 x 50 x 56": {"chunks": (256, 50, 56)},
    "512 x 1 x 497": {"chunks": (512, 1, 497)},
    "1 x 1 x 497": {"chunks": (1, 1, 497)},
}
_CHANNELS = range(170, 345)


def simulate_forms(inputs):
    scenes = enumerate(replace(_SCENE, **change) for change in _FORMS.values())
    return [inputs.scene(f"storage-{index}", scene) for index, scene in scenes]


def time_forms(inputs, scratch):
    """Microseconds per spectrum to read each form, and to inflate it. All must read alike."""
    results, expected = {}, None
    unshuffle(decode(bytes(8), [SHUFFLE], 8, 4))  # Loads the kernel.
    for name, folder in zip(_FORMS, simulate_forms(inputs), strict=True):
        into_page_cache(folder.iterdir())
        granule = look_at([folder], scratch)
        seconds, blocks = 0.0, []
        for block in even_blocks(_SCENE.scanlines, granule.block_scanlines):
            started = time.process_time()
            spectra = granule.radiance.read_spectra(block, _CHANNELS, np.ones(len(block), bool))
            seconds += time.process_time() - started
            blocks.append(spectra[0].view(np.uint32).sum(axis=2) + spectra[1].sum(axis=2))
        sums = np.concatenate(blocks)
        expected = sums if expected is None else expected
        if not np.array_equal(sums, expected):
            raise SystemExit(f"the form '{name}' reads as other numbers")
        results[name] = np.array([seconds, _inflating(granule.radiance)]) / sums.size * 1e6
    return results


def _inflating(radiance):
    wanted, seconds = np.isin(np.arange(radiance.channels), _CHANNELS), 0.0
    with h5py.File(radiance.path) as file:
        for name in ("radiance", "spectral_channel_quality"):
            chunks = list(deflated_chunks(file[radiance.variables[name].name], wanted, axis=3))
            seconds += cpu_seconds(_inflate_all, chunks)
    return seconds


def _inflate_all(chunks):
    for chunk in chunks:
        deflate.zlib_decompress(*chunk)

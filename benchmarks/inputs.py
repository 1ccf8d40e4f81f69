"""The benchmark's simulated files. Each is made when it is first needed, and then kept."""

import shutil
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import deflate
import h5py
import numpy as np

from chocho_dask.formats.files import atomic
from chocho_dask.formats.granules.l1b import open_radiance_file
from chocho_dask.formats.hdf5 import chunks
from chocho_dask.formats.spectra.published import MANIFEST, load_spectra
from chocho_dask.simulate import Scene, simulate_day
from chocho_dask.simulate.granules import _compress

#: Orbits by their place in the day: one over the Pacific, and three that are far from it.
PACIFIC, FURTHER = 13, (9, 6, 4)
_ORDERS = {
    "first": ("fletcher32", "shuffle", "deflate"),
    "last": ("shuffle", "deflate", "fletcher32"),
}


@dataclass(frozen=True)
class Inputs:
    folder: Path
    spectra: Path | None

    def scene(self, name, scene):
        """The folder of a scene's granules."""
        if not (self.folder / name / "truth.nc").exists():
            spectra = self.spectra and load_spectra(self.spectra, MANIFEST)
            simulate_day(self.folder / name, scene, spectra)
        return self.folder / name / "granules"

    def orbits(self, *places):
        """The irradiance, and then the radiance and NO2 files of full orbits."""
        names = [f"orbit-{place}" for place in places]
        scenes = [Scene(orbits=(place,), rows=450, scanlines=4172) for place in places]
        with ProcessPoolExecutor(2) as pool:
            folders = list(pool.map(self.scene, names, scenes))
        pairs = (next(x.glob(kind)) for x in folders for kind in ("*_RA_BD4_*", "*_NO2_*"))
        return [next(folders[0].glob("*_IR_UVN_*")), *pairs]

    def with_checksums(self, radiance, place):
        """A copy whose variables carry Fletcher32 as their "first" or their "last" filter."""
        path = self.folder / f"fletcher32-{place}" / radiance.name
        if not path.exists():
            stored = open_radiance_file(radiance).variables
            names = [x.name for key, x in stored.items() if x.chunk and not x.ragged]
            with atomic(path, durable=False) as partial:
                shutil.copyfile(radiance, partial)
                with h5py.File(radiance) as source, h5py.File(partial, "r+") as target:
                    for name in names:
                        if not name.endswith("noise"):
                            _refilter(source[name], target, place)
        return path


def with_one_chunk(original, folder):
    """A copy in which each pixel variable is one chunk, with Fletcher32, as netCDF writes them."""
    if not (path := folder / original.name).exists():
        with atomic(path, durable=False) as partial:
            shutil.copyfile(original, partial)
            with h5py.File(original) as source, h5py.File(partial, "r+") as target:
                names = []
                source.visit(names.append)
                for old in (source[name] for name in names):
                    per_pixel = getattr(old, "shape", ())[1:3] == (4172, 450)
                    if per_pixel and old.dtype.kind != "O" and old.shape[-1] != 497:
                        _refilter(old, target, "first", old.shape)
    return path


def _refilter(old, file, place, chunk=None):
    scales = [[scale.name for scale in axis.values()] for axis in old.dims]
    for axis, names in zip(file[old.name].dims, scales, strict=True):
        for name in names:
            axis.detach_scale(file[name])
    del file[old.name]
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_chunk(chunk or old.chunks)
    for name in _ORDERS[place]:
        getattr(properties, f"set_{name}")(*[3] * (name == "deflate"))
    new = file.create_dataset(old.name, old.shape, old.dtype, dcpl=properties)
    new.attrs.update({key: x for key, x in old.attrs.items() if key != "DIMENSION_LIST"})
    for axis, names in zip(new.dims, scales, strict=True):
        for name in names:
            axis.attach_scale(file[name])
    if chunk or old.ndim < 4 or old.chunks[1] > 1:
        new[...] = old[...]
        return
    # HDF5 would take minutes over the spectra, so it only checks our work.
    size, width = int(np.prod(old.chunks)) * old.dtype.itemsize, old.dtype.itemsize
    for scanline in range(old.shape[1]):
        data = old.id.read_direct_chunk((0, scanline, 0, 0))[1]
        if place == "last":
            data += _checksum(np.frombuffer(data, np.uint8)[None])
        else:
            planes = np.frombuffer(deflate.zlib_decompress(data, size), np.uint8).reshape(width, -1)
            checksum = np.frombuffer(_checksum(planes), np.uint8).reshape(width, -1)
            data = _compress(np.hstack([planes, checksum]), 3)
        new.id.write_direct_chunk((0, scanline, 0, 0), data)
    np.testing.assert_array_equal(new[0, ::500], old[0, ::500])


def _checksum(planes):
    return chunks.fletcher32(planes).to_bytes(4, "little")


def into_page_cache(paths):
    for path in paths:
        with path.open("rb", buffering=0) as file:
            while file.read(2**24):
                pass

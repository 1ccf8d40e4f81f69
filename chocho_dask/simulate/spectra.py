"""The spectra that ship with the package, for simulated data only.

`luts/build_demo_spectra.py` builds the file. Each spectrum's source says whose it is, or that it is
a stand-in.
"""

from importlib.resources import as_file, files

from chocho_dask.errors import InputError
from chocho_dask.formats.files import open_netcdf
from chocho_dask.spectroscopy.spectrum import Spectrum

#: Raised whenever the numbers change. Granules record it, so that a fit can notice a mismatch.
VERSION = 2
_FILE = files("chocho_dask.simulate") / "demo_spectra.nc"


def embedded_spectra() -> dict[str, Spectrum]:
    """The solar atlas and seven absorbers by role, in the units of the laboratory files."""
    with as_file(_FILE) as path, open_netcdf(path) as dataset:
        if getattr(dataset, "format_version", None) != VERSION:
            raise InputError(path, f"this is not format version {VERSION}; reinstall chocho-dask")
        dataset.set_auto_mask(False)
        wavelength = dataset["wavelength"][:]
        return {
            variable.role: Spectrum(
                wavelength,
                variable[:].astype(float),
                f"embedded {variable.role} ({variable.source})",
            )
            for name, variable in dataset.variables.items()
            if name != "wavelength"
        }

"""The work of the processing commands, for Python."""

from collections.abc import Iterable
from datetime import date
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from chocho_dask.cluster.connect import Placement
from chocho_dask.errors import SettingsError
from chocho_dask.formats.files import LIBRARY_LOCK, StrPath
from chocho_dask.formats.granules.catalogue import read_catalogue
from chocho_dask.formats.names import as_date
from chocho_dask.formats.settings_file import resolve_settings
from chocho_dask.geography import Box
from chocho_dask.pipeline.job import Job, RunSummary, raise_if_failed
from chocho_dask.pipeline.run import execute
from chocho_dask.pipeline.single import calibrate_file, explain_granule_pixel, fit_granule
from chocho_dask.settings import Settings
from chocho_dask.steps import DayModel

if TYPE_CHECKING:
    import xarray as xr


def run(
    inputs: StrPath | Iterable[StrPath] | None,
    output: StrPath,
    settings: Settings | StrPath | None = None,
    *,
    spectra: StrPath | None = None,
    first_day: date | str | None = None,
    last_day: date | str | None = None,
    bbox: tuple[float, float, float, float] | None = None,
    workers: int | None = None,
    progress: bool = False,
    fetch: bool = False,
    max_disk: int | str | None = None,
    crop: bool = False,
    catch_up: bool = False,
) -> RunSummary:
    """Process granules to L2 and auxiliary files, as `chocho run` does.

    A rerun does only what is missing or out of date.

    Parameters
    ----------
    inputs
        Folders, files or patterns that hold the radiance, irradiance and NO2 files. With `fetch`,
        this may be None.
    output
        The folder for the products.
    settings
        A `Settings`, or the name of a TOML file.
    spectra
        A folder of reference spectra, in place of the download.
    first_day, last_day
        UTC dates, such as "2021-08-15". By default every day among the inputs is processed.
    bbox
        West, south, east and north in degrees. Only the pixels inside are retrieved.
    workers
        The number of local worker processes. Without it, the work goes to the active Dask client,
        or if there is none, to a local cluster with a worker for each core.
    progress
        Whether to show progress bars.
    fetch
        Whether to download the granules that the inputs lack. This needs the first and last day.
    max_disk
        The most that those downloads may occupy, in bytes or as text such as "100GB".
    crop
        Whether to download only the variables and scanlines that are needed.
    catch_up
        Whether to go on from the last finished day to the newest that the archive has complete,
        and to try the missing days again. This needs no last day.

    Returns
    -------
    RunSummary
        Each day's files, and the granules and days that were left out.

    Raises
    ------
    ChochoError
        If nothing could be processed.

    Examples
    --------
    >>> summary = chocho_dask.run("granules", "l2")
    >>> l2 = chocho_dask.open_l2(summary.l2_files, min_qa=0.5)
    """
    if max_disk is not None and not fetch:
        raise SettingsError("max_disk limits the downloads, so it needs fetch=True")
    if (crop or catch_up) and not fetch:
        raise SettingsError("crop and catch_up choose the downloads, so they need fetch=True")
    given = [inputs] if isinstance(inputs, str | PathLike) else inputs
    job = Job(
        read_catalogue([] if given is None else [Path(path) for path in given]),
        _absolute(output),
        resolve_settings(settings, spectra),
        None if bbox is None else Box.from_edges(*bbox),
        as_date(first_day),
        as_date(last_day),
        command="chocho_dask.run",
    )
    if fetch:
        from chocho_dask.pipeline.fetched import FetchingRun, FetchOptions

        options = FetchOptions(max_disk, crop, catch_up)
        summary = FetchingRun(job, Placement(workers), options).execute(progress)
    else:
        summary = execute(job, Placement(workers), progress)
    raise_if_failed(summary)
    return summary


def fit(
    radiance: StrPath,
    output: StrPath,
    settings: Settings | StrPath,
    *,
    spectra: StrPath | None = None,
    workers: int | None = None,
) -> "xr.Dataset":
    """Fit the slant columns of one granule, as `chocho fit` does.

    Parameters
    ----------
    radiance
        An L1b radiance file of any of the bands 3 to 6.
    output
        The netCDF file to write.
    settings
        A `Settings`, or the name of a TOML file. Under `input` it names the irradiance, the
        radiance reference, or both.
    spectra
        A folder of reference spectra, in place of the download.
    workers
        The number of local worker processes. Without it, the work goes to the active Dask client,
        or if there is none, to a local cluster with a worker for each core.

    Returns
    -------
    xarray.Dataset
        The file's contents, in memory: `fitted_slant_columns` with their precision, the fit's RMS,
        shift and stretch, and the calibration.

    Examples
    --------
    >>> files = {"irradiance": irradiance_file, "radiance_reference": reference_file}
    >>> slant = chocho_dask.fit(radiance_file, "slant.nc", chocho_dask.Settings(input=files))
    >>> slant.fitted_root_mean_square.median()
    """
    resolved = resolve_settings(settings, spectra)
    paths = _absolute(radiance), _absolute(output)
    fit_granule(*paths, resolved, Placement(workers), "chocho_dask.fit", progress=False)
    return _load(paths[1])


def explain_fit(
    radiance: "StrPath | xr.Dataset",
    scanline: int,
    ground_pixel: int,
    settings: Settings | StrPath | DayModel,
    *,
    spectra: StrPath | None = None,
) -> "xr.Dataset":
    """Fit one pixel as `fit` does, and show what each term contributes.

    Parameters
    ----------
    radiance
        An L1b radiance file, or a granule from `open_granule`, also a slice of one.
    scanline, ground_pixel
        The pixel's place in it along and across the track, counted from 0.
    settings
        The day's model from `steps.fit_model`. Or a `Settings` or their TOML file, which name the
        irradiance, the radiance reference or both under `input`; a model is then made from those.
    spectra
        A folder of reference spectra, in place of the download.

    Returns
    -------
    xarray.Dataset
        The two spectra, each term's `slant_column`, and the `residual`, which is NaN in the
        channels that were left out. `optical_depth` is on (term, wavelength), and lacks the part
        that the polynomial explains.

    Examples
    --------
    >>> files = {"irradiance": irradiance_file, "radiance_reference": reference_file}
    >>> settings = chocho_dask.Settings(input=files)
    >>> pixel = chocho_dask.explain_fit(radiance_file, scanline, ground_pixel, settings)
    >>> (pixel.optical_depth.sel(term="glyoxal") + pixel.residual).plot()
    """
    granule = _absolute(radiance) if isinstance(radiance, str | PathLike) else radiance
    if isinstance(settings, DayModel) and spectra is not None:
        raise SettingsError("a model has its spectra already; name the folder in fit_model")
    fit = settings if isinstance(settings, DayModel) else resolve_settings(settings, spectra)
    return explain_granule_pixel(granule, int(scanline), int(ground_pixel), fit)


def calibrate(
    path: StrPath,
    output: StrPath,
    settings: Settings | StrPath | None = None,
    *,
    spectra: StrPath | None = None,
) -> "xr.Dataset":
    """Calibrate the wavelengths and fit the slit width of each row, as `chocho calibrate` does.

    Parameters
    ----------
    path
        An L1b irradiance file, or a radiance reference.
    output
        The netCDF file to write.
    settings
        A `Settings`, or the name of a TOML file. Its `calibration` table applies.
    spectra
        A folder of reference spectra, in place of the download.

    Returns
    -------
    xarray.Dataset
        The file's contents, in memory: the shift, squeeze, RMS and `slit_fwhm` of each row and
        sub-window.

    Examples
    --------
    >>> result = chocho_dask.calibrate(irradiance_file, "calibration.nc")
    >>> result.slit_fwhm.plot()
    """
    resolved = resolve_settings(settings, spectra)
    calibrate_file(_absolute(path), _absolute(output), resolved, "chocho_dask.calibrate")
    return _load(_absolute(output))


def _load(path: Path) -> "xr.Dataset":
    import xarray as xr

    with LIBRARY_LOCK:
        return xr.load_dataset(path, engine="netcdf4")


def _absolute(path: StrPath) -> Path:
    return Path(path).expanduser().absolute()

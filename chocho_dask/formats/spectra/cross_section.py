"""Cross-sections and solar spectra that users name, in any of their formats and units."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from chocho_dask.arrays import Floats, Ints
from chocho_dask.errors import InputError, SettingsError
from chocho_dask.formats.files import is_netcdf, open_netcdf
from chocho_dask.formats.spectra.headings import names_air, read_columns, stated_medium
from chocho_dask.formats.spectra.hitran import is_hitran, read_hitran
from chocho_dask.formats.spectra.samples import (
    GLYOXAL_PEAK,
    GLYOXAL_PEAK_TOLERANCE,
    UV_VISIBLE,
    ascending,
    glyoxal_peak,
    read_variable,
)
from chocho_dask.settings.fit import GLYOXAL_NAMES, Absorber, is_glyoxal
from chocho_dask.spectroscopy.spectrum import Spectrum, air_to_vacuum

log = logging.getLogger(__name__)

_GAS, _PAIR, _LIQUID, _NONE = "cm2 molec-1", "cm5 molec-2", "m-1", "1"
#: The square of a gas's cross-section, as in the terms of Pukite et al. (2010).
_SQUARE = "cm4 molec-2"

#: Bounds on the largest value of a real cross-section in each unit.
_MAGNITUDES = {
    _GAS: (1e-30, 1e-14),
    _PAIR: (1e-49, 1e-43),
    _SQUARE: (1e-46, 1e-32),
    _LIQUID: (1e-8, 1e7),
}
#: Below this, a column that is stored as fitted would overflow float32.
_SMALLEST_UNSCALED = 1e-39

_O4 = r"o4|o2.?o2"
_WATER = r".*(liq|lqd)|lq?_?h2o|h2o_?l($|q)"
#: Well-known spectra: name, unit, and bounds on the largest value in the landmark band. These
#: also catch square metres for square centimetres, and cm-1 for m-1.
_LANDMARK_BAND = (435.0, 460.0)
_KNOWN = (
    (GLYOXAL_NAMES, _GAS, (1e-20, 1e-17)),
    (r"no2", _GAS, (1e-19, 1e-17)),
    (r"o3", _GAS, (1e-23, 1e-20)),
    (_O4, _PAIR, (1e-49, 1e-44)),
    (_WATER, _LIQUID, (1e-3, 1e-1)),
    (r"h2o", _GAS, (1e-28, 1e-22)),
)


def read_cross_section(absorber: Absorber) -> Spectrum:
    """As `read_in_any_unit`, but the values must suit the absorber's unit."""
    spectrum = read_in_any_unit(absorber)
    check_magnitude(spectrum, absorber.name, absorber.unit)
    return spectrum


def read_in_any_unit(absorber: Absorber) -> Spectrum:
    """The absorber's file, on vacuum wavelengths: one spectrum, or one per detector row."""
    if absorber.file is None:
        raise SettingsError(f"the absorber {absorber.name} has no file")
    spectrum, stated = _read_spectrum(absorber.file, absorber.name)
    medium = stated or absorber.medium
    if medium != absorber.medium and "medium" in absorber.model_fields_set:
        log.warning(
            '%s states that its wavelengths are in %s, so medium = "%s" is not applied',
            *(absorber.file, medium, absorber.medium),
        )
    _check_columns(spectrum, absorber.convolved)
    if stated is None and medium == "vacuum" and names_air(absorber.file):
        message = '%s is read as vacuum wavelengths despite its name; if in air, set medium = "air"'
        log.warning(message, absorber.file)
    spectrum = _in_vacuum(spectrum, medium)
    if is_glyoxal(absorber.name) and not absorber.convolved:
        _check_glyoxal_peak(spectrum, medium)
    return spectrum


def read_solar(path: Path) -> Spectrum:
    """A solar spectrum on vacuum wavelengths, in any unit: one, or one per detector row."""
    spectrum = _in_vacuum(*_read_spectrum(path))
    if np.nanmedian(spectrum.values) <= 0:
        raise InputError(path, "most of its values are not positive, so it is no solar spectrum")
    return spectrum


def read_first_column(path: Path) -> Spectrum:
    """A text table's first column of values, on vacuum wavelengths."""
    if is_hitran(path):
        return _read_spectrum(path)[0]
    wavelength, values, medium = _text_columns(path, allow_nan=False)
    return _in_vacuum(_spectrum(path, wavelength, values[:1]), medium)


def check_magnitude(spectrum: Spectrum, name: str, unit: str) -> None:
    """Refuse a cross-section whose values are plainly not in `unit`."""
    largest, low, high = _largest_and_bounds(spectrum, name, unit)
    if not low <= largest <= high:
        raise InputError(
            spectrum.source,
            f"its values reach {largest:.2g}, but {name} in {unit} should reach {low:g} to "
            f'{high:g}; convert the file, or set the absorber\'s unit ("1" takes any scale)',
        )
    if unit == _NONE and largest < _SMALLEST_UNSCALED:
        raise InputError(
            spectrum.source,
            f"its values reach only {largest:.2g}, so its column would be too large to store; "
            f'scale the file up, or set the unit "{_PAIR}" or "{_SQUARE}" if it has one of these',
        )


def guess_unit(name: str, spectrum: Spectrum | None) -> str:
    """The unit that the name suggests, unless the values say otherwise."""
    named = _known(name)
    if spectrum is None:
        return named[0] if named else _NONE
    likely = [named[0]] if named else [_GAS, _PAIR]
    for unit in [*likely, _SQUARE] if _GAS in likely else likely:
        largest, low, high = _largest_and_bounds(spectrum, name, unit)
        if low <= largest <= high:
            return unit
    return _NONE


def _known(name: str) -> tuple[str, tuple[float, float]] | None:
    matches = ((unit, bounds) for key, unit, bounds in _KNOWN if re.match(key, name.lower()))
    return next(matches, None)


def _largest_and_bounds(spectrum: Spectrum, name: str, unit: str) -> tuple[float, float, float]:
    named = _known(name)
    band = (spectrum.wavelength >= _LANDMARK_BAND[0]) & (spectrum.wavelength <= _LANDMARK_BAND[1])
    if named and named[0] == unit and np.isfinite(spectrum.values[band]).any():
        return float(np.nanmax(np.abs(spectrum.values[band]))), *named[1]
    return float(np.nanmax(np.abs(spectrum.values))), *_MAGNITUDES.get(unit, (0.0, np.inf))


def _read_spectrum(path: Path, name: str | None = None) -> tuple[Spectrum, str | None]:
    """All that a file holds, with ascending wavelengths, and the medium if it states one."""
    if is_netcdf(path):
        wavelength, values, medium = _qdoas_netcdf(path)
    elif is_hitran(path):
        wavelength, values = read_hitran(path, name)
        values, medium = values[None], "vacuum"
    else:
        wavelength, values, medium = _text_columns(path, allow_nan=True)
    return _spectrum(path, wavelength, values), medium


def _in_vacuum(spectrum: Spectrum, medium: str | None) -> Spectrum:
    if medium != "air":
        return spectrum
    log.info("%s: its wavelengths are converted from air to vacuum", Path(spectrum.source).name)
    return replace(spectrum, wavelength=air_to_vacuum(spectrum.wavelength))


def _text_columns(path: Path, *, allow_nan: bool) -> tuple[Floats, Floats, str | None]:
    wavelength, values, medium = read_columns(path, allow_nan=allow_nan)
    if values.size == 0:
        raise InputError(path, "has one column; it needs wavelengths, then values")
    return wavelength, values.T, medium


def _qdoas_netcdf(path: Path) -> tuple[Floats, Floats, str | None]:
    with open_netcdf(path) as dataset:
        if "qdoas_matrix" in dataset.variables:
            group, name = dataset, "qdoas_matrix"
        elif "QDOAS_CROSS_SECTION_FILE" in dataset.groups:
            group, name = dataset.groups["QDOAS_CROSS_SECTION_FILE"], "cross_section"
        else:
            raise InputError(
                path, "has neither QDOAS's qdoas_matrix nor its group QDOAS_CROSS_SECTION_FILE"
            )
        wavelength = read_variable(path, group, "wavelength")
        values = np.atleast_2d(read_variable(path, group, name))
        # As comments, such as "medium air" and "long_name air wavelength".
        owners = (dataset, group, group.variables["wavelength"])
        comments = [f"{key} {value}" for one in owners for key, value in one.__dict__.items()]
    if values.ndim != 2 or wavelength.shape != values.shape[1:]:
        raise InputError(
            path, f"{name} has the shape {values.shape}, but wavelength has {wavelength.shape}"
        )
    return wavelength, values, stated_medium(path, comments)


def _spectrum(path: Path, wavelength: Floats, values: Floats) -> Spectrum:
    """Make a Spectrum of wavelengths [n] and values [row, n]."""
    if len(values) == 1:
        known = ~np.isnan(values[0])
        wavelength, values = wavelength[known], values[:, known]
    if not np.nan_to_num(values).any():
        raise InputError(path, "all its values are zero or missing")
    order = ascending(path, wavelength, "wavelengths")
    _check_nanometres(path, wavelength[order])
    wavelength, values = wavelength[order], _mean_of_repeats(wavelength, values, order)
    if len(values) == 1:
        return Spectrum(wavelength, values[0], str(path))
    return Spectrum(np.broadcast_to(wavelength, values.shape), values, str(path))


def _mean_of_repeats(wavelength: Floats, values: Floats, order: Ints) -> Floats:
    """Wavelengths printed with too few digits repeat. Each gets the mean of its values."""
    if order.size == wavelength.size:
        return values[:, order]
    starts = np.sort(order)
    means = np.add.reduceat(values, starts, axis=1) / np.diff(starts, append=wavelength.size)
    return means[:, np.argsort(wavelength[starts])]


def _check_nanometres(path: Path, wavelength: Floats) -> None:
    first, last = wavelength[0], wavelength[-1]
    if first > 0 and first < UV_VISIBLE[1] and last > UV_VISIBLE[0]:
        return
    guess = "micrometres or metres" if last < 20 else "angstroms or wavenumbers"
    hint = f", which look like {guess}" if first > 0 and not 20 <= last <= 2500 else ""
    raise InputError(
        path,
        f"its first column runs from {first:g} to {last:g}{hint}; "
        "it must hold UV-visible wavelengths in nm",
    )


def _check_columns(spectrum: Spectrum, convolved: bool) -> None:
    if spectrum.values.ndim == 2 and not convolved:
        raise InputError(
            spectrum.source,
            f"has {len(spectrum.values)} columns of values. Keep the one that you want; "
            "or, if each is convolved for one detector row, set convolved = true",
        )


def _check_glyoxal_peak(spectrum: Spectrum, medium: str) -> None:
    peak = glyoxal_peak(spectrum.wavelength, spectrum.values)
    if peak is None:
        log.warning(
            "%s does not resolve glyoxal's sharp peak at %.2f nm, so its wavelengths are unchecked",
            *(spectrum.source, GLYOXAL_PEAK),
        )
    elif abs(peak - GLYOXAL_PEAK) > GLYOXAL_PEAK_TOLERANCE:
        log.warning(
            "%s: glyoxal's sharp peak is at %.2f nm in vacuum, and belongs at %.2f nm. "
            'Check medium = "%s": public copies differ in their wavelength scale',
            *(spectrum.source, peak, GLYOXAL_PEAK, medium),
        )

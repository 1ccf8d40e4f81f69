"""Converting a QDOAS project for TROPOMI into settings."""

import os
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from chocho_dask.errors import InputError
from chocho_dask.formats.qdoas.project import (
    CALIBRATION,
    PROJECT,
    WINDOW,
    Project,
    child,
    is_on,
    unhonoured,
)
from chocho_dask.formats.settings_file import validate
from chocho_dask.formats.spectra.cross_section import guess_unit, read_in_any_unit
from chocho_dask.settings import Settings
from chocho_dask.settings.fit import Absorber

#: Settings by key, before they are validated.
Values = dict[str, Any]

#: What QDOAS uses where a project gives no value. Its number of fits cannot be set at all.
_SPIKE_TOLERANCE = 999.9
_RESOL_FWHM = 0.5
_MAX_FITS = 3


def convert_project(path: Path) -> tuple[Settings, list[str]]:
    """The settings that do what the project does, and a line for each option that they cannot."""
    project = Project(path)
    project.notes += unhonoured(project.element, PROJECT)
    project.notes += unhonoured(project.window, WINDOW)
    data = {
        **_references(project),
        "calibration": _calibration(project),
        "fit": _fit(project),
        # A project that has such terms lists them among its cross-sections.
        "heterogeneity": {"enabled": False},
    }
    return validate(path, Settings, data), list(dict.fromkeys(project.notes))


def _references(project: Project) -> Values:
    files = child(project.window, "files")
    inputs = {"irradiance": project.file(files, "refone")}
    if project.window.get("refsel") == "auto":
        return {"input": inputs, "reference": _sector(project, files)}
    radiance = project.file(files, "reftwo")
    return {
        "input": {**inputs, "radiance_reference": radiance},
        "reference": {"source": "radiance" if radiance else "irradiance"},
    }


def _sector(project: Project, files: Element) -> Values:
    project.note(
        project.window,
        "refsel",
        "the reference is the mean over the sector in [reference], taken from the run's inputs "
        "and not from reference_orbit_dir, with no selection by solar zenith angle or cloud",
    )
    south, north, west, east = (
        project.number(files, name) for name in ("minlat", "maxlat", "minlon", "maxlon")
    )
    return {
        "latitude": (-90, 90) if south == north else sorted((south, north)),
        "longitude": (-180, 180) if west == east else (west, east),
    }


def _calibration(project: Project) -> Values:
    if project.window.get("kurucz") not in ("ref", "spec", "ref+spec"):
        return {"enabled": False, **_given_slit(project)}
    calibration = child(project.element, "calibration")
    project.notes += unhonoured(calibration, CALIBRATION)
    window = child(calibration, "window")
    shift, squeeze = _shift_and_stretch(project, calibration, (["Ref"], ["Spectrum"]))
    if not shift:
        project.notes.append("calibration without a shift: a shift is fitted in each sub-window")
    fits_slit = child(calibration, "line").get("shape", "none") != "none"
    return {
        "range": (project.number(window, "min"), project.number(window, "max")),
        "windows": project.number(window, "intervals"),
        "shift_degree": project.number(child(calibration, "polynomial"), "shift"),
        "continuum_degree": _polynomial_degree(project, calibration),
        "squeeze": squeeze,
        "absorbers": _calibration_absorbers(project, calibration) or None,
        **(_fitted_slit(project, calibration) if fits_slit else _given_slit(project)),
    }


def _calibration_absorbers(project: Project, calibration: Element) -> list[str]:
    """The names of the window's absorbers that the calibration fits too."""
    names = {
        term.get("sym"): "Ring" if term.get("cstype") == "ring" else term.get("sym", "")
        for term in _fitted_terms(project)
    }
    fitted = []
    for element in calibration.findall("cross_sections/cross_section"):
        if element.get("sym") in names and is_on(element, "ccfit"):
            fitted.append(names[element.get("sym")])
        else:
            project.note(element, "sym", "the calibration can only fit absorbers of the window")
    return fitted


def _fitted_slit(project: Project, calibration: Element) -> Values:
    line = child(calibration, "line")
    solar = {
        "solar_file": project.file(calibration, "ref"),
        "slit_degree": project.number(child(calibration, "polynomial"), "sfp"),
    }
    if line.get("shape") == "file" and (table := project.file(line, "slfFile")):
        return {**solar, "slit_file": table, "slit_stretch": _stretches(project, calibration)}
    project.note(
        line,
        "shape",
        "an asymmetric super-Gaussian about its centroid is fitted, whatever the sfp options say",
    )
    return solar


def _stretches(project: Project, calibration: Element) -> bool:
    """Whether a slit table is stretched. The first two slit parameters are its flanks' factors."""
    flanks = [child(calibration, f"sfps/sfp[@index='{index}']") for index in (1, 2)]
    stretched = any(is_on(flank, "fit") for flank in flanks)
    for flank in flanks:
        if stretched and not is_on(flank, "fit"):
            project.note(flank, "fit", "both flanks of the slit table are stretched")
        elif not stretched and project.number(flank, "init", 1) != 1:
            project.note(flank, "init", "the slit table is used as it is, and not stretched")
    return stretched


def _given_slit(project: Project) -> Values:
    slit = child(project.element, "slit")
    function = child(slit, "slit_func")
    solar_file = project.file(slit, "ref")
    kind = function.get("type", "none")
    if kind == "none":
        return {"solar_file": solar_file, "solar_convolved": solar_file is not None}
    if kind != "file":
        project.note(function, "type", "the slit is fitted, as an asymmetric super-Gaussian")
        return {"solar_file": solar_file}
    table = child(function, "file")
    if is_on(table, "wveDptFlag") and table.get("file2"):
        project.note(table, "file2", "the slit table is used as it is, and not stretched")
    return {"solar_file": solar_file, "slit_file": project.file(table, "file")}


def _fit(project: Project) -> Values:
    window, analysis = project.window, child(project.element, "analysis")
    shift, stretch = _shift_and_stretch(project, window, (["Spectrum"],))
    terms = _fitted_terms(project)
    return {
        "window": (project.number(window, "min"), project.number(window, "max")),
        "centre": project.number(window, "lambda0") or None,
        "polynomial_degree": _polynomial_degree(project, window),
        "offset_terms": _offset_terms(project),
        "resol": is_on(child(window, "nonlinear"), "resolfit"),
        "resol_fwhm": project.number(window, "resol_fwhm") or _RESOL_FWHM,
        "shift": shift,
        "stretch": stretch,
        "pukite": _pukite(project, terms),
        "weighted": analysis.get("fit") == "instr",
        "spike_tolerance": project.number(analysis, "spike_tolerance", _SPIKE_TOLERANCE),
        "max_fits": _MAX_FITS,
        "max_solar_zenith": _max_solar_zenith(project),
        "absorbers": [_absorber(project, element) for element in terms],
    }


def _polynomial_degree(project: Project, parent: Element) -> float:
    linear = child(parent, "linear")
    degree = project.degree(linear, "xpoly")
    if degree is None:
        project.note(linear, "xpoly", f"the {parent.tag} fits a constant all the same")
    return degree or 0


def _offset_terms(project: Project) -> float:
    linear = child(project.window, "linear")
    degree = project.degree(linear, "offpoly")
    if degree is None:
        return 0
    if degree > 2:
        project.note(linear, "offpoly", "the offset is at most quadratic")
    if not is_on(linear, "offizero"):
        project.note(linear, "offizero", "the offset is divided by the reference, not the radiance")
    return min(degree, 2) + 1


def _shift_and_stretch(
    project: Project, parent: Element, honoured: tuple[list[str], ...]
) -> tuple[bool, bool]:
    shift = stretch = False
    for group in parent.findall("shift_stretches/shift_stretch"):
        symbols = [symbol.get("name", "") for symbol in group.findall("symbol")]
        shifts = group.get("shfit") in ("true", "nonlinear")
        stretches = group.get("stfit") in ("1st", "2nd")
        if symbols in honoured:
            shift, stretch = shift or shifts, stretch or stretches
        elif shifts or stretches:
            project.note(
                group,
                "shfit" if shifts else "stfit",
                f"{', '.join(symbols)} cannot be shifted or stretched in the {parent.tag}; "
                "only the measured spectrum can, by itself",
            )
    return shift, stretch


def _max_solar_zenith(project: Project) -> float:
    sza = child(project.element, "selection/sza")
    low, high = sorted((project.number(sza, "min"), project.number(sza, "max")))
    if low == high:  # QDOAS's way to say that there is no limit.
        return 180.0
    if low > 0:
        project.note(sza, "min", "smaller solar zenith angles are fitted too")
    return min(high, 180.0)


def _fitted_terms(project: Project) -> list[Element]:
    terms: list[Element] = []
    for element in project.window.findall("cross_sections/cross_section"):
        if not is_on(element, "ccfit"):
            project.note(element, "ccfit", "a column cannot be held fixed, so this one is left out")
        elif element.get("cstype") == "ring" and any(t.get("cstype") == "ring" for t in terms):
            project.note(element, "cstype", "there is one built-in Ring, so this one is left out")
        else:
            terms.append(element)
    if not terms:
        name = project.window.get("name")
        raise InputError(project.path, f"the window {name!r} fits no cross-section")
    return terms


def _pukite(project: Project, terms: list[Element]) -> bool:
    pukite = False
    for element in terms:
        correction = element.get("corrtype", "none").lower()
        if correction == "pukite" and element.get("sym", "").lower().startswith("no2"):
            pukite = True
            project.note(element, "corrtype", "fit.pukite adds one pair of terms, for the last NO2")
        elif correction not in ("", "none"):
            project.note(element, "corrtype", "this correction is not applied")
    return pukite


def _absorber(project: Project, element: Element) -> Values:
    _check_orthogonalisation(project, element)
    name, action = element.get("sym", ""), element.get("cstype")
    if action == "ring":
        project.note(element, "cstype", "the built-in Ring spectrum takes the file's place")
        return {"name": "Ring"}
    if action not in ("interp", "std", "io"):
        project.note(element, "cstype", "the cross-section is interpolated by its wavelengths")
    file = project.file(element, "csfile")
    if not name or file is None:
        raise InputError(project.path, f"the cross_section {name!r} needs both sym and csfile")
    convolved = action not in ("std", "io")
    return {
        "name": name,
        "file": file,
        "convolved": convolved,
        "unit": _unit(project, element, Absorber(name=name, file=file, convolved=convolved)),
        "i0_column": project.number(element, "ccio") if action == "io" else 0.0,
    }


def _check_orthogonalisation(project: Project, element: Element) -> None:
    """Removing a polynomial that is fitted anyway changes no column. Anything else does."""
    target = element.get("ortho", "").lower()
    linear = child(project.window, "linear")
    base, fitted = project.degree(linear, "xbase"), project.degree(linear, "xpoly")
    absorbed = target == "differential xs" and (base or 0) <= (fitted or 0)
    if target not in ("", "none") and not absorbed:
        project.note(element, "ortho", "cross-sections are fitted without orthogonalisation")


def _unit(project: Project, element: Element, absorber: Absorber) -> str:
    by_name = guess_unit(absorber.name, None)
    if not os.path.isfile(str(absorber.file)):  # noqa: PTH113 - as in Project.file
        return by_name
    try:
        spectrum = read_in_any_unit(absorber)
    except InputError as error:
        project.note(element, "csfile", error.cause)
        return by_name
    unit = guess_unit(absorber.name, spectrum)
    if unit == "1" and by_name != "1":
        project.note(element, "csfile", f"it is not in {by_name}, so its column is left unscaled")
    return unit

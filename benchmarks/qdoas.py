"""The same fit as a QDOAS project, and what the user's own `doas_cl` takes for it."""

import os
import xml.etree.ElementTree as ET
from dataclasses import replace

import netCDF4
import numpy as np

from benchmarks.processes import measure
from chocho_dask.flags import Flag
from chocho_dask.formats.files import atomic
from chocho_dask.spectroscopy.interpolation import Spline
from tests.products import MOLECULES, read
from tests.real_spectra.granules import copy_part

#: For every spectrum, QDOAS clears the results of every row, which on a whole swath outgrows the
#: processor's fast caches. So it is fastest on files that have been cut into strips of few rows.
_SET_UPS = {
    "QDOAS, 30 rows": np.s_[900:3300, ::15],
    "QDOAS, 450 rows": np.s_[2020:2180, :],
}

#: QDOAS's symbol for each of our terms that it reads from a file. It makes the other three itself.
_SYMBOLS = {
    "glyoxal": "chocho",
    "O3": "o3",
    "NO2_220K": "no2_220",
    "NO2_296K": "no2_294",
    "H2O": "h2o",
    "O4": "o4",
    "Ring": "ring",
    "Liquid Water": "h2o_liq",
    "common residual": "resid",
    "scene_heterogeneity1": "het1",
    "scene_heterogeneity2": "het2",
}


def _add(parent, tag, **attributes):
    text = {k: str(v).lower() if isinstance(v, bool) else str(v) for k, v in attributes.items()}
    return ET.SubElement(parent, tag, text)


def write_project(orbit, folder, records=0, rows=slice(None)):
    """A project with our 14 terms. They are tabulated on the file's own wavelengths, so that
    neither program calibrates and both fit the same numbers."""
    root, fit = ET.Element("qdoas"), orbit.settings.fit
    symbols = _add(root, "symbols")
    project = _add(root, "project", name="glyoxal", disable=False)
    selection = _add(project, "selection")
    _add(selection, "sza", min=0, max=fit.max_solar_zenith, delta=0)
    _add(selection, "record", min=min(records, 1), max=records)
    method = {"method": "ODF", "fit": "none", "unit": "nm", "interpolation": "spline", "gap": 10}
    _add(project, "analysis", **method, converge=1e-4, spike_tolerance=fit.spike_tolerance)
    _add(_add(project, "instrumental", format="tropomi"), "tropomi", band="BAND4")
    output = _add(
        project, "output", path=folder / "qdoas", anlys=True, swathName="QDOAS", fileFormat=".nc"
    )
    _add(output, "field", name="rms")

    span = {"min": fit.window[0], "max": fit.window[1], "lambda0": fit.centre_wavelength}
    span |= {"resol_fwhm": fit.resol_fwhm}
    window = _add(project, "analysis_window", name="fit", kurucz="none", refsel="file", **span)
    _add(window, "files", refone=orbit.irradiance, reftwo=orbit.reference)
    _add(window, "linear", xpoly=fit.polynomial_degree, xbase="none", offpoly=1, offizero=True)
    _add(window, "nonlinear", resolfit=True, resoldelt=1e-3, resolstr=True)
    moves = {"shfit": True, "stfit": "1st", "shstr": True, "shdel": 1e-3, "stdel": 1e-3}
    _add(_add(_add(window, "shift_stretches"), "shift_stretch", **moves), "symbol", name="Spectrum")
    sections, outputs = _add(window, "cross_sections"), _add(window, "outputs")
    for index, term in enumerate(orbit.basis.terms):
        if symbol := _SYMBOLS.get(term.name):
            path = folder / f"{symbol}.nc"
            if not path.exists():
                basis = orbit.basis
                _write_cross_section(path, basis.label[rows], basis.cross_sections[rows, index])
            _add(symbols, "symbol", name=symbol)
            how = {"ortho": "None", "cstype": "interp", "amftype": "none", "ccfit": True}
            _add(sections, "cross_section", sym=symbol, csfile=path, dcc=1e-3, **how)
            _add(outputs, "output", sym=symbol, scol=True, serr=True, sfact=1)
    ET.ElementTree(root).write(folder / "project.xml", "UTF-8", xml_declaration=True)
    return folder / "project.xml"


def _write_cross_section(path, label, values):
    grid = np.arange(432, 463, 0.025)
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.createDimension("dim_y", len(label))
        dataset.createDimension("n_wavelength", len(grid))
        dataset.createVariable("wavelength", "f8", ("n_wavelength",))[:] = grid
        table = [
            Spline(own, np.nan_to_num(row))(grid) for own, row in zip(label, values, strict=True)
        ]
        dataset.createVariable("qdoas_matrix", "f8", ("dim_y", "n_wavelength"))[:] = table


def time_set_ups(program, orbit, fit_file, kept, scratch):
    """Seconds per spectrum, without the start-up and the cutting. Each must give our columns."""
    ours, times = read(fit_file), {}
    for name, (scanlines, rows) in _SET_UPS.items():
        label = name.replace(", ", "-").replace(" ", "-").lower()
        (folder := scratch / label).mkdir()
        radiance = _cut(
            orbit.survey.radiance.path, kept / f"{label}-from-{scanlines.start}", scanlines, rows
        )
        sun, mean = (
            _cut(x, folder, slice(None), rows) for x in (orbit.irradiance, orbit.reference)
        )
        own = replace(orbit, irradiance=sun, reference=mean)
        # The fits must far outweigh the start-up, or a drift in that one decides the result.
        before, _ = _run(program, write_project(own, folder, 1, rows), radiance)
        cost, (column, error) = _run(program, write_project(own, folder, 0, rows), radiance)
        after, _ = _run(program, write_project(own, folder, 1, rows), radiance)
        fitted, start = np.isfinite(column), (before.cpu + after.cpu) / 2
        times[name] = (cost.cpu - start) / fitted.sum()

        whole = ours["processing_quality_flags"][scanlines, rows] & Flag.CHANNELS_LEFT_OUT == 0
        glyoxal = ours["fitted_slant_columns"][scanlines, rows, 0] * MOLECULES
        rms = np.sqrt(np.mean(np.square((glyoxal - column) / error)[whole & fitted]))
        print(
            f"\n{name}: {fitted.sum():,} fits in {cost.cpu - start:.1f} CPU s, after a "
            f"start-up of {start:.1f}. Our glyoxal differs by {rms:.1g} of its error, RMS."
        )
        if not rms < 0.01:
            raise SystemExit(f"{name} does not give our columns")
    return times


def _run(program, project, radiance):
    """Its cost, and its glyoxal column and error [2, scanline, row] in molec/cm2."""
    (output := project.with_name("qdoas.nc")).unlink(missing_ok=True)
    # The workers' settings for malloc are not QDOAS's.
    plain = [word for name in os.environ if name.startswith("MALLOC_") for word in ("-u", name)]
    command = ["env", *plain, program, "-c", project, "-a", "glyoxal", "-f", radiance]
    cost = measure(command, cwd=project.parent)
    with netCDF4.Dataset(output) as result:
        found = [result[f"QDOAS/fit/{kind}(chocho)"][:] for kind in ("SlCol", "SlErr")]
    return cost, np.ma.filled(np.ma.array(found, float), np.nan)


def _cut(path, folder, scanlines, rows):
    """A copy of some scanlines and rows of a file, unless it is there already."""
    parts = {"scanline": scanlines} | dict.fromkeys(("ground_pixel", "pixel", "col_dim"), rows)
    if not (copy := folder / path.name).exists():
        with (
            atomic(copy) as partial,
            netCDF4.Dataset(path) as source,
            netCDF4.Dataset(partial, "w") as target,
        ):
            source.set_auto_maskandscale(False)
            copy_part(source, target, parts)
    return copy

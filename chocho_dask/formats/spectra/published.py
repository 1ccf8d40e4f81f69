"""The published reference spectra: their credits and checksums, and fetching and loading them.

No licence to redistribute them is known, so they are downloaded and not shipped.
"""

import copy
import functools
import hashlib
import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from chocho_dask.errors import ChochoError, InputError
from chocho_dask.formats.files import write_error
from chocho_dask.formats.spectra.cross_section import check_magnitude, read_first_column
from chocho_dask.formats.spectra.samples import GLYOXAL_PEAK, GLYOXAL_PEAK_TOLERANCE, glyoxal_peak
from chocho_dask.settings.fit import BUILT_IN
from chocho_dask.spectroscopy.spectrum import Spectrum, air_to_vacuum, vacuum_to_air

log = logging.getLogger(__name__)

_GITHUB = "https://raw.githubusercontent.com"
#: Seconds to connect, and to wait for more data. Firewalls often drop packets without a word.
_TIMEOUT = (5, 30)


@dataclass(frozen=True)
class Published:
    """One reference spectrum, as a public repository holds it."""

    file: str
    credit: str
    sha256: str
    url: str


#: By role: "solar", or the name of a built-in absorber.
MANIFEST = {
    "solar": Published(
        "solar_sao2010.txt",
        "Chance and Kurucz 2010",
        "16b9dbedaf7ee2b184a3d7a4e5e7d557e8d402247191481b1a222cc02581739e",
        f"{_GITHUB}/stcorp/avl-use-cases/"
        "69a73f4798961ef6d6761ebac2c0c1644380babc/"
        "usecase08/data/sao2010_solref_vac.dat",
    ),
    "glyoxal": Published(
        "glyoxal_volkamer2005_296K.txt",
        "Volkamer et al. 2005",
        "8ce0728f413a8413e375ef65bc84d93ca296eb578bf2baf18459ef8d5111c2ff",
        f"{_GITHUB}/ggonzalezabad/GEOCAPE-TOOL/"
        "e6e7373d2234e526f5f58fc3a3ce2bb6f6bce547/"
        "geocape_data/SAO_crosssections/glyx_296k_volkamer.dat",
    ),
    "O3": Published(
        "o3_serdyuchenko2014_223K.txt",
        "Serdyuchenko et al. 2014",
        "2110b3cfede0957f7943dd2c723432001d8a5bf37676faf9e8162f9cdd61a83b",
        f"{_GITHUB}/muntasirmahmud1/PANCAM-NASA-Hyperspectral-Imaging/"
        "b1b4206842098dab47319c7ad2023eb44038fe2a/"
        "Cross%20sections/O3223_Serdyuchenko%282014%29_223K_213-1100nm%282013%20version%29.xs",
    ),
    "NO2_220K": Published(
        "no2_vandaele1998_220K.txt",
        "Vandaele et al. 1998",
        "ebc7125170ad072c0dafc6485fb452afa05bee23d1c7217f229aa78041b00b7a",
        f"{_GITHUB}/muntasirmahmud1/PANCAM-NASA-Hyperspectral-Imaging/"
        "b1b4206842098dab47319c7ad2023eb44038fe2a/"
        "Cross%20sections/no2_VANDAELE_1998_220K.xs",
    ),
    "NO2_296K": Published(
        "no2_vandaele1998_294K.txt",
        "Vandaele et al. 1998",
        "4c7babac3a22f512099abac6451d29902b1d34ff3d40e19844565dc300c5be5f",
        f"{_GITHUB}/ggonzalezabad/GEOCAPE-TOOL/"
        "e6e7373d2234e526f5f58fc3a3ce2bb6f6bce547/"
        "geocape_data/SAO_crosssections/no2r_97.nm",
    ),
    "H2O": Published(
        "h2o_hitran_294K.txt",
        "HITRAN, probably the 2009 edition; 1013 hPa",
        "f0e82be5345b0c884371a0d00da44f9754150039d7d49ba82175bff955d7b7ed",
        f"{_GITHUB}/samuelleblanc/4STAR_codes/"
        "557836f0f8d5022ca75e7f03b20ad83f0943630e/"
        "data_folder/cross_section_data/H2O_1013mbar294K_vis_short.xs",
    ),
    "O4": Published(
        "o4_thalman2013_293K.txt",
        "Thalman and Volkamer 2013",
        "af6a0d5fd2a09fbdb2d71b715c9cefce5a81071c8b2bcc8f56b47992b4fadd3d",
        f"{_GITHUB}/muntasirmahmud1/PANCAM-NASA-Hyperspectral-Imaging/"
        "b1b4206842098dab47319c7ad2023eb44038fe2a/"
        "Cross%20sections/O4_ThalmanVolkamer%282013%29_293K_335.749-600.802nm.txt",
    ),
    "Liquid Water": Published(
        "liquid_water_mason2016.txt",
        "Mason et al. 2016, in the compilation by Roettgers 2016",
        "61369be9d95f5a834525df4f20e77b3fcff33a290eb2794b00aa4240839f81d6",
        f"{_GITHUB}/eoplus/rho/"
        "527c59a51d52e522aa7c8c0c13044e7ebd10357e/"
        "data-raw/purewater_abs_coefficients_v3.dat",
    ),
}


def fetch_spectra(folder: Path | None = None) -> Path:
    """Download what `folder`, by default the user's cache, lacks. Returns the folder."""
    if folder is None:
        return _fetch(_cache(), MANIFEST.values())
    # A file of the user's own may bear one of the names, and must not be overwritten.
    for entry in MANIFEST.values():
        if (folder / entry.file).exists() and not _is_intact(folder, entry):
            raise InputError(folder / entry.file, "is not the published file; move it away first")
    return _fetch(folder, MANIFEST.values())


def load_spectra(folder: Path | None, roles: Iterable[str]) -> dict[str, Spectrum]:
    """The spectra of these roles, from `folder` or else from the cache, filled on first use."""
    entries = {role: MANIFEST[role] for role in roles}
    if not entries:
        return {}
    if folder is None:
        folder = _fetch(_cache(), entries.values())
    require_spectra(folder, entries)
    return {role: _load(folder, role) for role in entries}


def require_spectra(folder: Path, roles: Iterable[str]) -> None:
    if missing := [MANIFEST[x] for x in roles if not (folder / MANIFEST[x].file).is_file()]:
        cause = "lacks reference spectra" if folder.is_dir() else "there is no such folder"
        raise InputError(folder, f"{cause}. {_advice(missing)}")


def _cache() -> Path:
    import pooch

    return Path(pooch.os_cache("chocho-dask")) / "spectra"


def _is_intact(folder: Path, entry: Published) -> bool:
    try:
        with (folder / entry.file).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == entry.sha256
    except OSError:
        return False


def _fetch(folder: Path, entries: Iterable[Published]) -> Path:
    missing = [entry for entry in entries if not _is_intact(folder, entry)]
    for index, entry in enumerate(missing):
        if cause := _download(folder, entry):
            raise ChochoError(f"cannot download {entry.file}: {cause}. {_advice(missing[index:])}")
    return folder


def _download(folder: Path, entry: Published) -> str | None:
    """Fetch one file, or return why the network did not give it."""
    import pooch

    from chocho_dask.formats.network import local_fault

    log.info("Downloading %s (%s)", entry.file, entry.credit)
    pooch.get_logger().setLevel(logging.WARNING)
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        pooch.retrieve(entry.url, f"sha256:{entry.sha256}", entry.file, folder, None, downloader)
        # pooch makes the file private. Let everyone read it who can read the folder.
        (folder / entry.file).chmod(0o600 | folder.stat().st_mode & 0o044)
    except OSError as error:
        if cause := local_fault(entry.url, error):
            return cause
        if not hasattr(error, "response"):  # Only network errors have a response.
            raise write_error(folder / entry.file, error) from error
        if error.response is None:
            return "the server cannot be reached"
        return f"the server answered {error.response.status_code}"
    except ValueError:
        return "what the server sent has the wrong checksum"
    return None


def _advice(missing: Iterable[Published]) -> str:
    listing = "".join(f"\n  {entry.file}  from  {entry.url}" for entry in missing)
    return (
        "Run `chocho spectra DIR` on a machine with a network, or save these files in one folder, "
        f"and name that folder with --spectra:{listing}"
    )


def _load(folder: Path, role: str) -> Spectrum:
    entry = MANIFEST[role]
    path = folder / entry.file
    if _is_intact(folder, entry):
        spectrum = copy.deepcopy(_read_intact(path, entry.sha256))
        # The public copy of glyoxal went from air to vacuum twice.
        return _undo_conversion(spectrum) if role == "glyoxal" else spectrum
    spectrum = read_first_column(path)
    if role in BUILT_IN:
        check_magnitude(spectrum, role, BUILT_IN[role].unit)
    if role == "glyoxal":
        return _align_glyoxal(spectrum)
    log.warning("%s is not the published file; it is read as vacuum unless it says air", path)
    return spectrum


@functools.lru_cache(maxsize=16)
def _read_intact(path: Path, _checksum: str) -> Spectrum:
    """Cached, because each day of a run loads the spectra twice."""
    return read_first_column(path)


def _undo_conversion(spectrum: Spectrum) -> Spectrum:
    return replace(spectrum, wavelength=vacuum_to_air(spectrum.wavelength))


def _align_glyoxal(spectrum: Spectrum) -> Spectrum:
    """Tell the wavelength scale of an unknown copy from where its sharp peak lies."""
    from_air = replace(spectrum, wavelength=air_to_vacuum(spectrum.wavelength))
    undone = _undo_conversion(spectrum)
    readings = {
        "its wavelengths are used as they are": spectrum,
        "its wavelengths went from air to vacuum twice, and are corrected": undone,
        "its wavelengths are in air, and are converted to vacuum": from_air,
    }
    listed = glyoxal_peak(spectrum.wavelength, spectrum.values)
    for verdict, reading in readings.items():
        peak = glyoxal_peak(reading.wavelength, reading.values)
        if listed and peak and abs(peak - GLYOXAL_PEAK) <= GLYOXAL_PEAK_TOLERANCE:
            log.warning(
                "%s is not the published file. Its sharp peak is at %.2f nm, so %s",
                *(spectrum.source, listed, verdict),
            )
            return reading
    raise InputError(
        spectrum.source,
        f"is not the published file, and has no sharp peak at {GLYOXAL_PEAK} nm that would tell "
        "its wavelength scale; name it as the file of an absorber in the settings instead",
    )

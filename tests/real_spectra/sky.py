"""A small day in TROPOMI's file layouts, assembled from measured spectra of the zenith sky.

docs/validation.md says what in it was measured. No code of the product takes part.
"""

import netCDF4
import numpy as np
from scipy.interpolate import CubicSpline

from tests import products
from tests.archives.granules import name
from tests.real_spectra import granules

#: The rows that are kept of the real NO2 granule. Each gets its own 497 of the 750 channels.
ROWS = np.array([70, 135, 200, 265, 330, 395])
CHANNELS = 64 + 2 * np.arange(ROWS.size)[:, None] + np.arange(497)
#: The land granule has the 44 spectra as measured, then 27 with this much glyoxal more, by row.
MEASURED = 44
ADDED = np.array([1e15, 2e15, 5e15, 1e16, 2e16, 5e16])
#: The orbit, and how far the real granule is moved north, east and in minutes.
LAND, PACIFIC = (2706, 0, 0, 0), (2707, -60, 175, 101)
#: The spectrometer's slit is taken as a super-Gaussian of the width and exponent that QDOAS fits.
FWHM, EXPONENT = 0.57, 2.4

_INPUT, _GEOLOCATIONS = "PRODUCT/SUPPORT_DATA/INPUT_DATA", "PRODUCT/SUPPORT_DATA/GEOLOCATIONS"
_RESULTS = "PRODUCT/SUPPORT_DATA/DETAILED_RESULTS"


class Sky:
    def __init__(self, shared):
        self.shared = shared
        with netCDF4.Dataset(shared / "real/sky/pandora108_zenith_201801.nc") as file:
            sky = {key: variable[:].data for key, variable in file.variables.items()}
        self.wavelength, self.zenith = sky["wavelength"][CHANNELS], sky["solar_zenith_angle"]
        #: [spectrum, row, channel] Counts, scaled to the size of TROPOMI's radiances.
        self.signal = sky["signal"][:, CHANNELS].astype(float) * 1e-12
        #: The spectra that get more glyoxal.
        self.raised = np.sort(np.argsort(self.zenith)[:27])
        # Each row's Pacific repeats the spectra of one of the three days, under 70 or 75 degrees.
        day, pacific = sky["time"] // 86400 - 9, []
        for row in range(ROWS.size):
            own = (day == row % 3) & (self.zenith < (70, 75)[row // 3])
            pacific.append(np.resize(np.flatnonzero(own), 71))
        self.pacific = np.transpose(pacific)

    def transmission(self):
        """[row, channel] of the added glyoxal, which absorbs the solar atlas before the slit."""
        grid = np.arange(41000, 49000) / 100
        sun = np.interp(grid, *np.loadtxt(self.shared / "spectra/solar_sao2010.txt").T)
        section = np.interp(grid, *self.glyoxal())
        slit = np.exp2(-(np.abs(np.arange(-150, 151) / 50 / FWHM) ** EXPONENT))

        def seen(light, at):
            return CubicSpline(grid, np.convolve(light, slit, "same"))(at)

        pairs = zip(ADDED, self.wavelength, strict=True)
        return np.array([seen(sun * np.exp(-section * x), at) / seen(sun, at) for x, at in pairs])

    def glyoxal(self):
        """The public copy went from air to vacuum twice, which Edlen's index here undoes."""
        wavelength, values = np.loadtxt(self.shared / "spectra/glyoxal_volkamer2005_296K.txt").T
        s2 = (1e3 / wavelength) ** 2
        index = 1 + 1e-8 * (8342.13 + 2406030 / (130 - s2) + 15997 / (38.9 - s2))
        return wavelength / index, values

    def write(self, folder, decimals=12):
        """Two radiance files, their NO2 files, and the highest Sun's spectrum as the irradiance."""
        folder.mkdir(exist_ok=True)
        rows, wavelength = np.arange(ROWS.size), self.wavelength.round(decimals)
        land = np.r_[np.arange(MEASURED), self.raised][:, None].repeat(ROWS.size, axis=1)
        for move, spectra in ((LAND, land), (PACIFIC, self.pacific)):
            radiance = self.signal[spectra, rows]
            if move is LAND:
                radiance[MEASURED:] *= self.transmission()
            no2 = self._write_no2(folder, move, self.zenith[spectra])
            granules.write_granule(folder, 4, wavelength, radiance, like=no2)
        highest = self.signal[None, self.zenith.argmin()]
        granules.write_irradiance(folder, 4, wavelength, highest, like=no2)
        return folder

    def _write_no2(self, folder, move, zenith):
        """The real granule lies in the night, and its clouds and surface are fill values."""
        orbit, north, east, minutes = move
        (real,) = self.shared.glob("real/S5P_NRTI_L2__NO2*")
        start = np.datetime64("2018-04-22T00:47:09") + np.timedelta64(minutes, "m")
        span = "_".join(f"{x.item():%Y%m%dT%H%M%S}" for x in (start, start + 76))
        path = folder / name("L2__NO2___", orbit, span, version="01_001108", made="20180422T022729")
        matimba = products.read(next(self.shared.glob("real/matimba/*S5P*")))
        known = np.isfinite(matimba["clouds"] + matimba["psurf"])
        clouds, pressure = (matimba[x][known][::36][: zenith.size] for x in ("clouds", "psurf"))
        fields = {
            f"{_RESULTS}/cloud_fraction_crb_nitrogendioxide_window": clouds,
            f"{_INPUT}/surface_pressure": pressure,
            f"{_INPUT}/surface_altitude": 8400 * np.log(101325 / pressure),
            f"{_INPUT}/surface_albedo_nitrogendioxide_window": 0.05,
            f"{_INPUT}/surface_classification": move is PACIFIC,
            f"{_INPUT}/snow_ice_flag": 255 * (move is PACIFIC),
            f"{_GEOLOCATIONS}/solar_zenith_angle": zenith,
        }
        with netCDF4.Dataset(real) as source, netCDF4.Dataset(path, "w") as file:
            source.set_auto_maskandscale(False)
            granules.copy_part(source, file, {"ground_pixel": ROWS})
            file.orbit = np.int32(orbit)
            file["PRODUCT/delta_time"][:] += 60_000 * minutes
            for key, values in fields.items():
                file[key][0] = np.resize(values, zenith.shape)
            for axis, by in (("latitude", north), ("longitude", east)):
                keys = f"{axis}_bounds", f"satellite_{axis}"
                for key in (f"PRODUCT/{axis}", *(f"{_GEOLOCATIONS}/{x}" for x in keys)):
                    moved = file[key][:] + by
                    file[key][:] = np.where(moved > 180, moved - 360, moved)
        return path

"""What `--crop` saves in bytes, and what `archive.pacific_share` costs in the columns.

    python -m benchmarks.cropping bytes FOLDER
    python -m benchmarks.cropping share FOLDER

Both simulate their granules in FOLDER unless they are there, and crop them through rclone's S3
server on 127.0.0.1. The first needs 8 GB. It simulates one full orbit: the day's 14 differ only in
longitude, so that one stands for each in turn, with the boxes moved the other way.
"""

import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

import chocho_dask
from chocho_dask import Settings
from chocho_dask.archive.account import S3_KEY, S3_SECRET, Login
from chocho_dask.archive.choice import DayFiles, needs_of
from chocho_dask.archive.disk import Disk
from chocho_dask.archive.s3 import Store
from chocho_dask.archive.search import RemoteFile
from chocho_dask.archive.supply import Supply
from chocho_dask.archive.web import Web
from chocho_dask.formats.granules.cropped import Needs
from chocho_dask.formats.granules.l1b import open_radiance_file
from chocho_dask.formats.names import parse_name
from chocho_dask.formats.products.layout import COLUMN
from chocho_dask.geography import Box
from chocho_dask.simulate import Scene, simulate_day
from chocho_dask.simulate.orbit import PERIOD_S
from tests.fetching import store

CITY, COUNTRY = Box.from_edges(74, 26, 79, 31), Box.from_edges(68, 6, 98, 36)
AMAZON = (-75, -15, -50, 5)
#: Crops files into a folder, and gives the requests and bytes that the server counted.
Cropping = Callable[[list[Path], Needs, Path], tuple[int, int]]


@contextmanager
def cropping(folder: Path) -> Iterator[Cropping]:
    os.environ |= {S3_KEY: store.KEY, S3_SECRET: store.SECRET}
    with store.s3_server(folder) as server:
        addresses = dict.fromkeys(("catalogue", "download", "token", "s3", "s3_keys"), server.url)

        def crop(paths: list[Path], needs: Needs, target: Path) -> tuple[int, int]:
            files = tuple(
                RemoteFile(
                    x.name, parse_name(x.name), "", x.stat().st_size, s3_path=f"/granules/{x.name}"
                )
                for x in paths
            )
            shutil.rmtree(target, ignore_errors=True)
            target.mkdir()
            login = Login(web := Web(Settings(archive=addresses | {"link": False}).archive))
            day = DayFiles(np.datetime64("2021-08-15"), files, needs=needs)
            supply = Supply(
                web, login, Disk(target, None, web.stop), [day], [], Store(web, login, target)
            )
            with supply.running():
                assert supply.wait_for(day) == {}
            return server.take_counts()

        yield crop


def measure_bytes(folder: Path) -> None:
    if not (folder / "truth.nc").exists():
        simulate_day(folder, Scene(orbits=(13,), rows=450, scanlines=4172))
    paths = [next(folder.glob(f"granules/*{kind}*")) for kind in ("RA_BD4", "NO2")]
    orbit = sum(path.stat().st_size for path in paths)
    place = open_radiance_file(paths[0]).read_geometry(range(4172), ("latitude", "longitude"))

    def seen_from(box: Box, earlier: int) -> Box:
        west, east = (x - earlier * 360 * PERIOD_S / 86400 for x in box.longitudes)
        return Box(box.latitudes, (west, east))

    def report(label: str, counts: list[tuple[int, int]]) -> None:
        size, whole = sum(x[1] for x in counts), len(counts) * orbit
        print(
            f"{label}: {len(counts)} orbits, {whole / 1e9:.2f} GB whole, {size / 1e9:.2f} GB "
            f"cropped ({size / whole:.1%}); at most {max(counts)[0]} requests for an orbit",
            flush=True,
        )

    with cropping(folder) as crop:
        needs, started = needs_of(Settings(), None), time.process_time()
        report("globe", [crop(paths, needs, folder / "cropped")] * 14)
        print(f"  {time.process_time() - started:.1f} CPU s for one orbit, with the counting")
        found = {}
        for label, box, share in (("city", CITY, 1), ("country", COUNTRY, 1), ("city", CITY, 0.25)):
            counts = []
            for earlier in range(14):
                region, *sectors = (seen_from(x, earlier) for x in (box, *needs.sectors))
                crossed = [x for x in (region, *sectors) if x.scanlines(*place.values()).any()]
                own = replace(needs, region=region, sectors=frozenset(sectors), share=share)
                if crossed:
                    if (key := (*crossed, share)) not in found:
                        found[key] = crop(paths, own, folder / "cropped")
                    counts.append(found[key])
            report(f"{label}, share {share}", counts)
    shutil.rmtree(folder / "cropped")


def measure_share(folder: Path) -> None:
    """Each of 15 rows has as many Pacific spectra as a real row."""
    if not (folder / "truth.nc").exists():
        simulate_day(folder, Scene.hard(orbits=(0, 1, 9, 11, 12, 13), rows=15))
    paths, columns = sorted(folder.glob("granules/*")), {}
    with cropping(folder) as crop:
        for share in (1, 0.5, 0.25, 0.1):
            settings = Settings(archive={"pacific_share": share}, processing={"report": False})
            _, size = crop(paths, needs_of(settings, Box.from_edges(*AMAZON)), folder / "cropped")
            output = folder / f"l2-{share}"
            run = chocho_dask.run(folder / "cropped", output, settings, bbox=AMAZON, workers=1)
            l2 = chocho_dask.open_l2(run.l2_files, units="molec cm-2", min_qa=0.5)
            print(f"share {share}: {size / 1e6:.0f} MB")
            for name in (COLUMN, f"{COLUMN}_refined"):
                change = l2[name].values - columns.setdefault(name, l2[name].values)
                precision = np.nanmedian(l2[f"{name}_precision"])
                print(
                    f"  {name}: {np.isfinite(change).sum()} pixels move by "
                    f"{np.sqrt(np.nanmean(change**2)):.2e} RMS, and their mean by "
                    f"{np.nanmean(change):.2e}; precision {precision:.2e}",
                    flush=True,
                )


if __name__ == "__main__":
    {"bytes": measure_bytes, "share": measure_share}[sys.argv[1]](Path(sys.argv[2]).absolute())

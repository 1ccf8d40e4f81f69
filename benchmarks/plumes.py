"""`chocho plume` and `grid --rotate-about` on a month of simulated overpasses and on ten.

Run it from the repository's root: python -m benchmarks.plumes. Each is a whole process on one core.
"""

import tempfile
from pathlib import Path

from benchmarks.gridding import CHOCHO, measure
from tests.analysis.plumes import SOURCE, era5, scene, write


def main() -> None:
    made = [scene(seed) for seed in range(30)] * 10
    with tempfile.TemporaryDirectory() as name:
        folder, source = Path(name), [str(x) for x in SOURCE]
        for day, one in enumerate(made):
            write(folder / "all" / ("month" if day < 30 else "more"), one, day)
        wind = era5(folder / "wind.nc", [x.speed for x in made], [x.toward for x in made])
        commands = {
            "plume": ["--source", *source, "--output", folder / "plumes"],
            "grid": ["--rotate-about", *source, "--output", folder / "turned.nc"],
        }
        for command, options in commands.items():
            for count, l2 in ((30, folder / "all" / "month"), (300, folder / "all")):
                words = CHOCHO[0], command, l2, "--workers", "1", "--wind", wind, *options
                seconds, memory = measure(*words)[:2]
                print(f"{command}, {count} overpasses: {seconds:.1f} s, {memory:.0f} MiB")


if __name__ == "__main__":
    main()

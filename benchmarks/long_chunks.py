"""CPU time and memory with one chunk for each pixel variable, against chunks of 512 scanlines.

    python -m benchmarks.long_chunks FOLDER

FOLDER is that of `python -m benchmarks`, whose Pacific orbit is simulated if it is missing. It is
run on two workers with its auxiliary files given. The order of the runs cancels a steady drift.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.inputs import PACIFIC, Inputs, into_page_cache, with_one_chunk
from benchmarks.processes import chocho
from benchmarks.suite import table


def main(folder, scratch):
    sun, *usual = Inputs(folder, None).orbits(PACIFIC)
    forms = {
        "512 scanlines": usual,
        "One": [with_one_chunk(path, folder / "one-chunk") for path in usual],
    }
    with tempfile.TemporaryDirectory(dir=scratch) as output:
        chocho("run", sun, *usual, "--output", output, "--workers", 2)
        given, rows = [sun, *(shutil.move(x, scratch) for x in Path(output).glob("*_AUX_*"))], []
    for name in (*forms, *reversed(forms)):
        into_page_cache(forms[name])
        with tempfile.TemporaryDirectory(dir=scratch) as output:
            cost = chocho("run", *given, *forms[name], "--output", output, "--workers", 2)
        rows.append((name, f"{cost.cpu:.1f}", f"{cost.worker_memory:.2f}"))
    table("An orbit's run", ("Chunks of pixel variables", "CPU s", "Peak GB of a worker"), rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=sys.argv[1]) as name:
        main(Path(sys.argv[1]).absolute(), Path(name).absolute())

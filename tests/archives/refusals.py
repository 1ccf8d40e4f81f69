"""Run as a program: try each oversized file of a folder, with little memory and time to spare."""

import json
import resource
import sys
import time
from pathlib import Path

import psutil

from chocho_dask.errors import InputError
from chocho_dask.formats import text, xml_file
from chocho_dask.formats.granules.catalogue import read_catalogue
from chocho_dask.formats.granules.l1b import open_radiance_file
from chocho_dask.formats.granules.sources import unpack

SPARE_BYTES = 128 * 2**20
SPARE_SECONDS = 5


def read_archive(path):
    catalogue = read_catalogue([path])
    for passed in catalogue.passed_over:
        raise InputError(passed.path, passed.reason)
    unpack(catalogue.radiances[0], path.parent / "unpacked")


READERS = {
    ".nc": open_radiance_file,
    ".zip": read_archive,
    ".xml": xml_file.read_xml,
    ".txt": text.read_table,
    ".hog": lambda path: bytearray(2 * SPARE_BYTES),
}

if __name__ == "__main__":
    memory = psutil.Process().memory_info().vms + SPARE_BYTES
    seconds = round(time.process_time()) + SPARE_SECONDS
    resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    outcomes = {}
    for path in sorted(Path(sys.argv[1]).iterdir()):
        try:
            READERS[path.suffix](path)
        except (InputError, MemoryError) as error:
            outcomes[path.name] = repr(error)
    print(json.dumps(outcomes))

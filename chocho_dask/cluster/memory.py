"""How much memory a worker needs, and how many workers this machine has room for."""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import psutil
from dask.system import CPU_COUNT

log = logging.getLogger(__name__)

#: Bytes for one worker on full orbits, of which Dask lets it use four fifths; and for the client.
WORKER_MEMORY, _CLIENT_MEMORY = 1_000_000_000, 500_000_000


@dataclass(frozen=True)
class Memory:
    #: Bytes that this process and its children may have at most, and those not in use now.
    capacity: int
    available: int


@dataclass(frozen=True)
class _Layout:
    """Where a version of Linux's control groups keeps its figures."""

    folder: str
    limits: tuple[str, ...]
    usage: str
    #: The lines of `memory.stat` that count cached files, which give way to programs.
    cache: tuple[str, ...]


#: By the controller's name in /proc/self/cgroup, which is empty in version 2.
_LAYOUTS = {
    "": _Layout(
        "sys/fs/cgroup",
        ("memory.max", "memory.high"),
        "memory.current",
        ("active_file", "inactive_file"),
    ),
    "memory": _Layout(
        "sys/fs/cgroup/memory",
        ("memory.limit_in_bytes",),
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def read_memory(root: Path = Path("/")) -> Memory:
    """The least that the machine and this process's control groups allow.

    Dask reads only the topmost group, and so misses the limit of a SLURM job or a systemd unit.
    """
    machine = psutil.virtual_memory()
    bounds = [Memory(machine.total, machine.available), *_control_groups(root)]
    return Memory(min(x.capacity for x in bounds), min(x.available for x in bounds))


def default_workers(memory: Memory) -> int:
    """One for each core, as far as the memory goes."""
    return max(1, min(CPU_COUNT, (memory.available - _CLIENT_MEMORY) // WORKER_MEMORY))


def local_workers(asked: int | None) -> tuple[int, int]:
    """How many workers to start, and the bytes at which Dask is to restart one."""
    memory = read_memory()
    workers = asked or default_workers(memory)
    needed, available = _CLIENT_MEMORY + workers * WORKER_MEMORY, gigabytes(memory.available)
    if needed > memory.available:
        message = "on full orbits, %d worker(s) need %s of memory, and only %s is available"
        log.warning(message, workers, gigabytes(needed), available)
    elif asked is None and workers < CPU_COUNT:
        log.info(
            "Using %d of %d cores, as %s of memory is available", workers, CPU_COUNT, available
        )
    # The limit is a share of the whole memory and not of what is free now, since other programs may
    # release theirs.
    return workers, max(memory.capacity - _CLIENT_MEMORY, memory.capacity // 2) // workers


def amount_needed(too_little: float) -> str:
    """What to give each worker, given a number of bytes that has proved too little."""
    return gigabytes(max(WORKER_MEMORY, math.ceil(1.5 * too_little / 1e8) * 1e8))


def gigabytes(size: float) -> str:
    return f"{round(size / 1e9, 2):g} GB"


def _control_groups(root: Path) -> Iterator[Memory]:
    """The limits of this process's control groups, and of their parents, which bind it too.

    Inside a container, the container's own group appears as the root.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text("utf-8", "surrogateescape").splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        for layout in (_LAYOUTS[x] for x in controllers.split(",") if x in _LAYOUTS):
            group = PurePosixPath(name.lstrip("/"))
            for level in (group, *group.parents):
                yield from _limits(root / layout.folder / level, layout)


def _limits(folder: Path, layout: _Layout) -> Iterator[Memory]:
    used = 0
    with suppress(OSError, ValueError):
        words = (folder / "memory.stat").read_text().split()
        cached = sum(int(words[words.index(name) + 1]) for name in layout.cache)
        used = max(0, int((folder / layout.usage).read_text()) - cached)
    for name in layout.limits:
        with suppress(OSError, ValueError):  # Without a limit, the file is absent or says "max".
            limit = int((folder / name).read_text())
            yield Memory(limit, max(0, limit - used))

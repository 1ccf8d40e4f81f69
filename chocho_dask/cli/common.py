"""What all commands share: options, messages, and turning failures into an exit status."""

import io
import logging
import os
import shlex
import signal
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from chocho_dask.cluster.startup import quiet_collector
from chocho_dask.console import CONSOLE
from chocho_dask.errors import ChochoError

DATE: dict[str, Any] = {"formats": ["%Y-%m-%d", "%Y%m%d"], "metavar": "DATE"}
L2Files = Annotated[
    list[Path], typer.Argument(metavar="L2", help="Folders, files or patterns of L2 files.")
]
SettingsFile = Annotated[
    Path | None,
    typer.Option("--settings", metavar="FILE", help="TOML settings; see `chocho settings`."),
]
SpectraFolder = Annotated[
    Path | None,
    typer.Option(
        "--spectra", metavar="DIR", help="Folder of reference spectra, in place of the download."
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(
        min=1,
        metavar="N",
        help="Local worker processes; by default one for each core, as far as the memory goes.",
    ),
]


def new_app(group: type[TyperGroup] = TyperGroup) -> typer.Typer:
    return typer.Typer(
        cls=group,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


def launch(app: typer.Typer, name: str) -> None:
    """Run a command. A failure that users can mend is one message, without a traceback."""
    quiet_collector()
    # The arrays are small, so threads in the client would only spin.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    # A batch system's request to end gets the same clean-up as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    package = logging.getLogger("chocho_dask")
    package.addHandler(_Messages(logging.INFO))
    package.setLevel(logging.INFO)
    try:
        app(prog_name=name)
    except ChochoError as error:
        CONSOLE.print(f"error: {error}", style="red")
        sys.exit(1)


def command_line() -> str:
    """For the products' `history`."""
    name = Path(sys.argv[0]).name
    return shlex.join([name if name.startswith("chocho") else "chocho", *sys.argv[1:]])


class _Messages(logging.Handler):
    """Shows each message once, however many blocks and days have cause for it."""

    def __init__(self, level: int) -> None:
        super().__init__(level)
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._shown:
            self._shown.add(message)
            if record.levelno >= logging.WARNING:
                CONSOLE.print(f"warning: {message}", style="yellow")
            else:
                CONSOLE.print(message)


class Column(StrEnum):
    standard = "standard"
    refined = "refined"


WhichColumn = Annotated[
    Column, typer.Option(help="The published algorithm's column, or the one with less noise.")
]

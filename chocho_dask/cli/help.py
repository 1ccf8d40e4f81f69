"""The layout of `--help`: commands by task, values without Python's types, and examples."""

import re
from typing import Any

from typer.core import TyperCommand, TyperGroup

TASKS = {
    "Try it without data": ("demo", "simulate"),
    "Get ready": ("fetch", "inspect", "spectra", "settings"),
    "Retrieve columns": ("run", "reprocess", "refine", "fit", "calibrate"),
    "Make maps and time series": ("grid", "merge", "series", "ratio", "plume"),
    "Check and compare": ("report", "kernels", "collocate", "compare"),
}
#: By command: what each example does, and its arguments.
EXAMPLES = {
    "demo": {"Put everything in the folder trial": "trial"},
    "simulate": {"A tiny day without noise": "day --orbits 3 --rows 6 --scanlines 100 --no-noise"},
    "fetch": {
        "Try your account": "--check",
        "One day over the Amazon": "--day 2021-08-15 --bbox -80 -20 -40 10 --output granules",
    },
    "inspect": {"See whether a day is complete": "granules --day 2021-08-15"},
    "spectra": {"Fill a folder for `chocho run --spectra`": "spectra"},
    "settings": {
        "Start a settings file": "> settings.toml",
        "Convert a QDOAS project": "--from-qdoas project.xml > settings.toml",
    },
    "run": {
        "Every day in a folder": "granules --output l2",
        "One day over the Amazon": "granules --output l2 --day 2021-08-15 --bbox -80 -20 -40 10",
        "Download and process a week": "--fetch --from 2021-08-01 --to 2021-08-07 --output l2",
        "On SLURM": "granules --output l2 --cluster cluster.toml",
    },
    "reprocess": {
        "With the tables of a settings file": "l2 --settings settings.toml --output new",
        "Smoke at 3 km, in small files of the Amazon": "l2 --plume-height 3 --aod 1 "
        "--bbox -80 -20 -40 10 --output smoke",
    },
    "refine": {"Refine the official files in a folder": "official --output refined"},
    "fit": {
        "With settings from a QDOAS project": "granules/*_RA_BD4_*_19895_*.nc "
        "--settings settings.toml --output slant.nc"
    },
    "calibrate": {"Band 3": "granules/*_IR_UVN_*.nc --range 325 360 --output calibration.nc"},
    "grid": {
        "One mean and its map": "l2 --resolution 2 --output mean.nc --map mean.png",
        "Monthly means for a GIS": "l2 --period month --column refined --output monthly.tif",
    },
    "merge": {"Daily grids to monthly ones": "daily/*.nc --period month --output monthly.nc"},
    "series": {
        "Monthly means of polygons": "l2 --regions regions.geojson --output by-region",
        "Daily means of a box": "l2 --bbox -75 -15 -50 5 --period day --output amazon",
    },
    "ratio": {"With formaldehyde in the folder hcho": "l2 hcho --resolution 1 --output ratio.nc"},
    "plume": {
        "A fire in an east wind": "l2 --source 24.5 -8 --wind-speed 5 --wind-from 90 --output fire"
    },
    "report": {"A page for each day in a folder": "l2 --output reports"},
    "kernels": {"A model as TROPOMI would see it": "l2 --profile model.nc --output smoothed.nc"},
    "collocate": {
        "Against MAX-DOAS columns": "l2 --stations stations.csv --series series.csv --output sites"
    },
    "compare": {"Two files of one orbit": "official.nc ours.nc --min-qa 0.5 --output comparison"},
}


class Commands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task, names in TASKS.items():
            summaries = {name: self.commands[name].get_short_help_str(200) for name in names}
            with formatter.section(task):
                formatter.write_dl([(name.ljust(width), text) for name, text in summaries.items()])


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [re.sub(r"[{}]", "", piece) for piece in super().collect_usage_pieces(ctx)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for kind in ("argument", "option"):
            parameters = [x for x in self.get_params(ctx) if x.param_type_name == kind]
            records = filter(None, (x.get_help_record(ctx) for x in parameters))
            if rows := [_plain(*record) for record in records]:
                with formatter.section(f"{kind.title()}s"):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        if examples := EXAMPLES.get(self.name or ""):
            with formatter.section("Examples"):
                for purpose, arguments in examples.items():
                    # Never wrapped, so that it can be copied.
                    formatter.write(f"  # {purpose}\n  chocho {self.name} {arguments}\n")


def _plain(name: str, text: str) -> tuple[str, str]:
    """Typer adds a value's type in angle brackets. Only a list of choices tells users anything."""
    name = re.sub(r" <(?:list\[)?([\w|-]+)\]?>", lambda x: f" {x[1]}" if "|" in x[1] else "", name)
    return name, text.replace("x>=", "at least ")

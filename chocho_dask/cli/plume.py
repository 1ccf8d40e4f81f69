"""The command that finds a source's plumes."""

from pathlib import Path
from typing import Annotated

import typer

from chocho_dask.cli.grid import (
    ColourLimits,
    Cores,
    EitherColumn,
    LowestQa,
    WhichGas,
    WindFile,
    WindLevel,
    scheduler_for,
)

_INPUTS = "Folders, files or patterns. Formaldehyde and NO2 among them give ratios."
_SHOWN = 10


def plume(
    inputs: Annotated[list[Path], typer.Argument(metavar="L2", help=_INPUTS)],
    source: Annotated[
        tuple[float, float], typer.Option(metavar="LON LAT", help="The fire, plant or city.")
    ],
    output: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the tables and figure.")],
    wind: WindFile = None,
    wind_speed: Annotated[
        float | None, typer.Option(metavar="M_S", help="With --wind-from, in place of --wind.")
    ] = None,
    wind_from: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="Where it blows from: 270 is west.")
    ] = None,
    wind_level: WindLevel = None,
    wind_error: Annotated[
        float, typer.Option(metavar="M_S", help="The error of the wind's speed.")
    ] = 1.0,
    length: Annotated[
        float, typer.Option(metavar="KM", help="How far downwind to follow the plume.")
    ] = 100.0,
    column: EitherColumn = None,
    min_qa: LowestQa = None,
    gas: WhichGas = None,
    colour_limits: ColourLimits = None,
    workers: Cores = None,
) -> None:
    """Find a source's plume in each overpass, with its mass and flux.

    It writes plume.csv, the cross-sections, the outlines and a figure. Glyoxal forms in the air, so
    its flux is net production, and not an emission.
    """
    from chocho_dask.analysis.plumes.plume import NET_PRODUCTION, PICTURE, TABLE, plan_plume
    from chocho_dask.analysis.plumes.results import FOUND, Question
    from chocho_dask.analysis.plumes.source import Site
    from chocho_dask.analysis.plumes.wind import open_winds
    from chocho_dask.formats.products.gases import gas_named

    site = Site.given(source)
    winds = open_winds(site, wind, wind_level, wind_speed, wind_from)
    question = Question(gas_named(gas or "glyoxal").name, length, winds, wind_error)
    chosen = column and column.value
    others = dict.fromkeys(("hcho", "no2"))
    plan = plan_plume(inputs, site, question, others, chosen, min_qa, output, colour_limits)
    with scheduler_for(workers, plan.own.pixels) as scheduler:
        result = plan.compute(scheduler, progress=True)
    rows = result[["status", "note", "mass", "mass_error", "flux", "flux_error"]].to_dataframe()
    for row in rows[:_SHOWN].itertuples():
        mass = f"{row.mass:,.0f} +- {row.mass_error:,.0f} kg"
        flux = f"{row.flux:.3g} +- {row.flux_error:.2g} kg/s"
        found = f"{mass}, {flux}" if row.status == FOUND else f"{row.status}: {row.note}"
        print(f"{row.Index:%Y-%m-%d %H:%M}  {found}")
    count = (rows["status"] == FOUND).sum()
    print(f"{count} of {len(rows)} overpass(es) have a plume. The wind: {winds.label}")
    if question.gas == "glyoxal":
        print(NET_PRODUCTION)
    print(f"Wrote {output / TABLE} and {output / PICTURE}")

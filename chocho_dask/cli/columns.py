"""The commands that make new columns from L2 files."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from chocho_dask.cli.common import Column, L2Files, SettingsFile, WhichColumn, command_line


def reprocess(
    inputs: L2Files,
    output: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the new files.")],
    settings: SettingsFile = None,
    plume_height: Annotated[
        float | None,
        typer.Option(metavar="KM", help="Put the glyoxal in a plume this high above the ground."),
    ] = None,
    aod: Annotated[
        float | None, typer.Option(metavar="X", help="Optical depth of the smoke in that plume.")
    ] = None,
    ssa: Annotated[
        float | None, typer.Option(metavar="X", help="Single scattering albedo of that smoke.")
    ] = None,
    clouds: Annotated[bool, typer.Option("--clouds", help="Correct for clouds.")] = False,
    bbox: Annotated[
        tuple[float, float, float, float] | None,
        typer.Option(metavar="W S E N", help="Write small files of this box, in degrees."),
    ] = None,
) -> None:
    """Apply new settings to L2 files, without a new fit.

    It needs no radiances, and takes glyoxal files from here or from S5P-PAL. Each table in the
    settings replaces the files' own, and the other tables stay. A new background needs each day's
    Pacific orbits. The inputs are never changed, and a rerun does only what is missing.
    """
    from chocho_dask.pipeline.reprocess.files import amf_keys, reprocess_files

    amf = amf_keys(plume_height, aod, ssa, clouds)
    for path, written in reprocess_files(inputs, output, settings, amf, bbox, command_line()):
        print(f"Wrote {path}" if written else f"Already current: {path}", flush=True)


def refine(
    inputs: L2Files,
    output: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the copies.")],
) -> None:
    """Copy L2 files, and add a column with less noise.

    It needs no radiances, and takes glyoxal files from here or from S5P-PAL. Give whole days, since
    each day's Pacific orbits tell what is noise. An older refined column is made anew. The inputs
    are never changed.
    """
    from chocho_dask.analysis.refining import refine_files

    for path in refine_files(inputs, output, command_line()):
        print(f"Wrote {path}")


_PROFILE = (
    "A text table of hPa and pptv, or a chemistry model's netCDF file, folder or quoted pattern. "
    "Repeat it for several."
)


class TimeStamp(StrEnum):
    start = "start"
    middle = "middle"
    end = "end"


class MeanPeriod(StrEnum):
    hour = "hour"
    day = "day"
    week = "week"
    month = "month"
    year = "year"


def kernels(
    inputs: L2Files,
    profile: Annotated[list[Path], typer.Option(metavar="FILE", help=_PROFILE)],
    output: Annotated[Path, typer.Option(metavar="FILE.nc", help="File to write.")],
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="Glyoxal's name in the model file.")
    ] = None,
    climatology: Annotated[
        bool, typer.Option("--climatology", help="Let the model's times hold for any year.")
    ] = False,
    time_stamp: Annotated[
        TimeStamp | None,
        typer.Option(help="Where the model's times lie in their means, if it has no time bounds."),
    ] = None,
    mean_period: Annotated[
        MeanPeriod | None, typer.Option(help="How long those means are, if the times do not tell.")
    ] = None,
    column: WhichColumn = Column.standard,
) -> None:
    """Apply glyoxal's averaging kernels to your profile.

    For each pixel, it writes the profile's column as TROPOMI would see it, and TROPOMI's column and
    air mass factor with the profile as the a priori.
    """
    from chocho_dask.analysis.grids.gridding import history_line
    from chocho_dask.analysis.profiles.averaging_kernels import apply_kernels
    from chocho_dask.analysis.reading.dataset import source_paths
    from chocho_dask.analysis.reading.pixel_file import write_pixels
    from chocho_dask.formats.ancillary.chemistry.model_files import model_files
    from chocho_dask.formats.files import NETCDF, check_target

    check_target(output, *model_files(profile), kind=NETCDF)
    result = apply_kernels(
        inputs,
        profile,
        variable=variable,
        climatology=climatology,
        time_stamp=time_stamp and time_stamp.value,
        mean_period=mean_period and mean_period.value,
        column=column.value,
    )
    check_target(output, *source_paths(result), kind=NETCDF)
    write_pixels(output, result, "kernels", history_line(command_line()))
    print(f"Wrote {output}, with the {result.attrs.get('column', 'standard')} column")

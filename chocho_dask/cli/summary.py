"""The closing summary of a run."""

from typing import TYPE_CHECKING

from chocho_dask.console import CONSOLE

if TYPE_CHECKING:
    from chocho_dask.pipeline.job import DaySummary, RunSummary


def print_summary(summary: "RunSummary") -> None:
    """The results go to standard output, and the faults to standard error."""
    from chocho_dask.pipeline.job import raise_if_failed

    raise_if_failed(summary)
    for day in summary.days:
        if day.error:
            CONSOLE.print(f"error: {day.day}: {day.error}", style="red")
        else:
            print(_describe(day))
        for left in day.left_out:
            CONSOLE.print(f"left out {left.granule}: {left.cause}", style="yellow")
        for part in day.incomplete:
            CONSOLE.print(f"incomplete {part.granule}: {part.cause}", style="yellow")
    print(_closing_line(summary))


def _closing_line(summary: "RunSummary") -> str:
    faults = []
    if failed := sum(day.error is not None for day in summary.days):
        faults.append(f"{failed} of {len(summary.days)} days failed")
    if left := sum(len(day.left_out) for day in summary.days):
        faults.append(f"{left} {'granule was' if left == 1 else 'granules were'} left out")
    if parts := sum(len(day.incomplete) for day in summary.days):
        faults.append(f"{parts} {'granule is' if parts == 1 else 'granules are'} incomplete")
    ending = f", but {' and '.join(faults)}" if faults else ""
    return f"Finished in {summary.seconds:.1f} s{ending}."


def _describe(day: "DaySummary") -> str:
    lines = [day.day]
    if day.l2:
        pixels, good = sum(x.pixels for x in day.l2), sum(x.good for x in day.l2)
        retrieved = sum(x.retrieved for x in day.l2)
        current = sum(not x.written for x in day.l2)
        kept = f" ({current} already current)" if current else ""
        lines += [
            f"  L2 files    {len(day.l2)} in {day.l2[0].path.parent}{kept}",
            f"  pixels      {pixels:,}, of which {retrieved:,} have a column",
            f"  qa >= 0.5   {good:,} ({good / pixels:.1%})",
        ]
    files = {
        "reference": day.radiance_reference,
        "background": day.background,
        "report": day.report,
    }
    lines += [f"  {label:<12}{path.name}" for label, path in files.items() if path]
    return "\n".join(lines)

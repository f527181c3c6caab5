"""Write each satellite's ROTI, relative slant TEC and pierce point, for every five minutes, as CSV."""

import argparse
import sys
from contextlib import ExitStack

from phasemend.cli._inputs import (
    add_input_arguments,
    add_settings_arguments,
    reading,
    settings_from,
)
from phasemend.cli._outputs import STANDARD, outputs
from phasemend.cli._results import add_min_elevation
from phasemend.cli._terminal import printable, warn
from phasemend.errors import PhasemendError

EXAMPLES = ("SITE.crx.gz --nav BRDC.rnx.gz -o roti.csv", "station.rtcm3 -o roti.csv --report roti.html")


def configure(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_settings_arguments(parser)
    add_min_elevation(parser)
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="write the CSV here, not to stdout")
    add("--report", metavar="FILE", help="also write one self-contained HTML page with plots")


def run(args: argparse.Namespace) -> int:
    settings = settings_from(args)
    table = args.output or (None if args.report == STANDARD else STANDARD)
    with (
        outputs([path for path in (table, args.report) if path], [*args.inputs, *args.nav]) as files,
        ExitStack() as stack,
    ):
        csv, report = (
            stack.enter_context(files.open(path)) if path else None for path in (table, args.report)
        )
        import numpy as np

        from phasemend.products.step_products import ionosphere_windows
        from phasemend.reports import ionosphere_tables as tables

        windows = []
        with reading(args) as recording:
            for window in ionosphere_windows(recording.cleaned(settings, in_step=True), recording):
                rows = window.rows
                rows = rows[
                    np.isfinite(rows["roti_tecu_min"]) & ~(rows["elevation_deg"] < args.min_elevation)
                ]
                if len(rows):
                    windows.append(window._replace(rows=rows))
        if not windows:
            raise PhasemendError(
                "no ROTI could be found: it needs a satellite with phases on two bands, every 30 s or more"
                " often, for 2.5 minutes" + " above --min-elevation" * (args.min_elevation > -90)
            )
        if all(np.isnan(window.rows["elevation_deg"]).all() for window in windows):
            warn("without ephemerides (--nav) there are no elevations or pierce points, and fewer slips show")
        if not all(window.week_known for window in windows):
            warn("gps_time is empty where the recording does not tell its date; give --date")
        if csv:
            csv.writelines(f"{line}\n".encode() for line in tables.csv_lines(windows))
        if report:
            from phasemend.reports.ionosphere import render

            report.write(render(recording.name, windows).encode(errors="replace"))
    if not args.quiet:
        print(printable(f"{recording.name}: {tables.headline(windows)}"), file=sys.stderr)
    return 0

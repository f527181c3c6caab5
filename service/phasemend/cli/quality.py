"""Report completeness, gaps, slips, code multipath and C/N0 per system and signal."""

import argparse

from phasemend.cli._inputs import add_input_arguments, add_settings_arguments, open_recording, settings_from
from phasemend.cli._results import add_min_elevation, add_result_arguments, results, warn
from phasemend.errors import PhasemendError

EXAMPLES = ("station.rtcm3", "SITE.crx.gz --nav BRDC.rnx.gz --min-elevation 10 --report quality.html")


def configure(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_settings_arguments(parser)
    add = parser.add_argument
    add_min_elevation(parser)
    add_result_arguments(parser)
    add("--satellite", help="whose combinations the report plots, such as G07; by default one with slips")


def _satellite(args: argparse.Namespace) -> int | None:
    from phasemend.gnss.signals import SATELLITE_INDEX

    if args.satellite is None:
        return None
    name = args.satellite[:1].upper() + args.satellite[1:].strip().zfill(2)
    if name not in SATELLITE_INDEX:
        raise PhasemendError(f"--satellite takes a name such as G07, not {args.satellite!r}")
    if not args.report:
        raise PhasemendError("--satellite chooses a plot of the report, so it needs --report FILE")
    return SATELLITE_INDEX[name]


def run(args: argparse.Namespace) -> int:
    settings, satellite = settings_from(args), _satellite(args)
    with results(args) as out:
        import numpy as np

        from phasemend.products.accumulator import Products
        from phasemend.reports import quality_tables
        from phasemend.reports.survey import Survey

        products, survey = Products(biases=False, min_elevation_deg=args.min_elevation), Survey()
        unplaced = args.min_elevation > -90
        with open_recording(args) as recording:
            for epoch in recording.cleaned(settings):
                products.add(epoch)
                if args.report:
                    survey.add(epoch, products)
                unplaced = unplaced and bool(np.isnan(epoch.observations["elevation_deg"]).all())
        result = products.quality(recording.name) | {"receiver": recording.receiver}
        if not result["epochs"]:
            raise PhasemendError("the recording holds no observations that can be checked (MSM4-7 or RINEX)")
        if unplaced:
            warn("--min-elevation had no effect: elevations need ephemerides (--nav) and a position")

        def page() -> str:
            from phasemend.reports.quality import render

            return render(result, survey, satellite)

        tables = (quality_tables.by_signal(result), quality_tables.by_system(result))
        heading = f"{result['station']}: {quality_tables.headline(result)}"
        out.write(result, [heading, *(table.text() for table in tables)], page)
    return 0

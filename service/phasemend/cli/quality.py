"""Report completeness, gaps, slips, code multipath and C/N0, and check the announced position."""

import argparse
import math

from phasemend.cli._inputs import add_input_arguments, add_settings_arguments, reading, settings_from
from phasemend.cli._results import add_min_elevation, add_result_arguments, results
from phasemend.cli._terminal import warn
from phasemend.errors import PhasemendError

EXAMPLES = ("station.rtcm3", "SITE.crx.gz --nav BRDC.rnx.gz --min-elevation 10 --report quality.html")


def configure(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_settings_arguments(parser)
    add = parser.add_argument
    add_min_elevation(parser)
    add_result_arguments(parser)
    add(
        "--position-limit",
        type=_limit,
        default=3.0,
        metavar="METRES",
        help="how far the antenna may be from its announced position; 3 by default",
    )
    add("--satellite", help="whose combinations the report plots, such as G07; by default one with slips")


def _limit(text: str) -> float:
    if not 0 < (limit_m := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number of metres, not {text}")
    return limit_m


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
        from phasemend.products.position import offset_in_words
        from phasemend.products.step_products import StepProducts
        from phasemend.reports import quality_tables
        from phasemend.reports.survey import Survey

        products, survey = Products(biases=False, min_elevation_deg=args.min_elevation), Survey()
        step_products = StepProducts(ionosphere=False)
        unplaced = args.min_elevation > -90
        with reading(args) as recording:
            for epoch in recording.cleaned(settings, in_step=True):
                products.add(epoch)
                if sample := step_products.sampler.add(epoch):
                    step_products.add(sample, recording)
                if args.report:
                    survey.add(epoch, products)
                unplaced = unplaced and bool(np.isnan(epoch.observations["elevation_deg"]).all())
        position = step_products.final_position(recording, recording.announced_m, args.position_limit)
        result = products.quality(recording.name) | {"receiver": recording.receiver, "position": position}
        if not result["epochs"]:
            raise PhasemendError("the recording holds no observations that can be checked (MSM4-7 or RINEX)")
        if position and position["wrong"]:
            warn(f"{recording.name}: {offset_in_words(position)}")
        if unplaced:
            warn("--min-elevation had no effect: elevations need ephemerides (--nav) and a position")

        def page() -> str:
            from phasemend.reports.quality import render

            return render(result, survey, satellite)

        tables = (quality_tables.by_signal(result), quality_tables.by_system(result))
        heading = f"{result['station']}: {quality_tables.headline(result)}\n{quality_tables.position(result)}"
        out.write(result, [heading, *(table.text() for table in tables)], page)
    return 0

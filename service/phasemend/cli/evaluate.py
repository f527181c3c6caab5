"""Inject known slips into a recording and count what each method makes of them."""

import argparse

from phasemend.cli._inputs import add_input_arguments, add_settings_arguments, reading, settings_from
from phasemend.cli._results import add_result_arguments, elevation, results
from phasemend.errors import PhasemendError
from phasemend.lab.evaluation.design import PAPER_VECTORS, STANDARD, Configuration, Design, parse_vector

EXAMPLES = (
    "SITE.crx.gz --nav BRDC.rnx.gz --report evaluation.html",
    "station.rtcm3 --only default/all --period 60 --cases",
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_settings_arguments(parser)
    add = parser.add_argument
    add(
        "--vector",
        action="append",
        metavar="N,N,N",
        help="cycles on a satellite's first bands; may be repeated (default: 1,1,1 and 0,1,0 and 9,7,0)",
    )
    add(
        "--period",
        type=float,
        default=Design.period_s,
        metavar="SECONDS",
        help="between one satellite's slips (default: %(default)g)",
    )
    add(
        "--settle",
        type=int,
        default=Design.settle_epochs,
        metavar="EPOCHS",
        help="inject only into signals held this long without a break (default: %(default)s)",
    )
    add("--together", action="store_true", help="slip all satellites at the same epoch, not staggered")
    add("--seed", type=int, default=Design.seed, help="of the staggering")
    add("--min-elevation", type=elevation, metavar="DEGREES", help="count only slips known to be this high")
    add(
        "--only",
        action="append",
        metavar="CONFIGURATION",
        help="run this one, such as default/all or paper/dual/lc/round; may be repeated",
    )
    add("--cases", action="store_true", help="list each wrong, missed and stray case")
    add_result_arguments(parser)


def _configurations(args: argparse.Namespace) -> list[Configuration]:
    base = settings_from(args)
    if not args.only and (base.detection or base.estimator != "ils"):
        raise PhasemendError(
            "choose the detection and the estimator with --only, such as paper/dual/lc/round"
        )
    texts = args.only or [text for text in STANDARD if text.startswith(args.profile or "")]
    return list({c.name: c for c in (Configuration.parse(text, base) for text in texts)}.values())


def run(args: argparse.Namespace) -> int:
    design = Design(
        vectors=tuple(dict.fromkeys(map(parse_vector, args.vector))) if args.vector else PAPER_VECTORS,
        period_s=args.period,
        settle_epochs=args.settle,
        together=args.together,
        seed=args.seed,
        min_elevation_deg=args.min_elevation,
    )
    configurations = _configurations(args)
    with results(args) as out:
        from phasemend.lab.evaluation import tables
        from phasemend.lab.evaluation.experiment import evaluate

        with reading(args) as recording:
            result = evaluate(recording, configurations, design)

        def page() -> str:
            from phasemend.lab.evaluation.report import render

            return render(result)

        parts = [tables.by_system, tables.by_vector, tables.time_differences, tables.undisturbed]
        shown = [table.text() for part in parts + [tables.cases] * args.cases if (table := part(result)).rows]
        lead = [f"{result['station']}: {tables.verdict(result)}", tables.headline(result), tables.LEGEND]
        out.write(result, [*lead, tables.summary(result).text(), *shown], page)
    return 0

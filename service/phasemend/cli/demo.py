"""Show the service repairing simulated stations, with no network and no set-up."""

import argparse
import math
import signal
import sys

from phasemend.errors import PhasemendError

EXAMPLES = ("--duration 60", "--mqtt mqtt://localhost")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--duration",
        type=float,
        metavar="SECONDS",
        help="stop after streaming this long (default: at Ctrl-C)",
    )
    add("--mqtt", metavar="URL", help="mqtt[s]://user:password@host:port (default: an embedded broker)")
    add("--http", metavar="HOST:PORT", help="status page, metrics and probes (default: 127.0.0.1:9480)")
    add("--seed", type=int, default=0, metavar="N", help="of the simulation (default: 0)")
    parser.epilog = "The exit status is 1 if a repair contradicts the simulation's truth."


def run(args: argparse.Namespace) -> int:
    if args.duration is not None and not 0 < args.duration < math.inf:
        raise PhasemendError(f"--duration must be a positive number of seconds, not {args.duration:g}")
    if args.seed < 0:
        raise PhasemendError(f"--seed must not be negative, as {args.seed} is")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # until the demo has its own: PID 1 would ignore it
    print("Starting. The first start on a machine also compiles the engine, which takes a while.", flush=True)

    import uvloop

    from phasemend.cli._demo import Demo

    return uvloop.run(Demo(args.seed, args.duration or math.inf, args.mqtt, args.http).run())

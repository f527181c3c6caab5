"""Run the service: clean live streams and publish them on MQTT."""

import argparse
import signal
import sys
from typing import TYPE_CHECKING

from phasemend.errors import PhasemendError

if TYPE_CHECKING:
    from phasemend.live.config.keys import Config

EXAMPLES = (
    "ntrip://me:PASSWORD@caster.example.org/MOUNT --caster 2102",
    "--config phasemend.toml --mqtt mqtt://broker.example.org --state-dir state",
    "--config phasemend.toml --archive rinex --push 'ntrip://me:PASSWORD@host/{station}_CLEAN'",
    "station.rtcm3 --replay-speed 10",
)


def begin() -> None:
    # Until the service has its handlers: PID 1 would ignore SIGTERM, and any other would die of SIGHUP.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "sources",
        nargs="*",
        metavar="SOURCE",
        help="ntrip[s]://user:password@host:port/MOUNT, tcp://host:port, a recording, or - (standard input)",
    )
    add("--config", metavar="FILE", help="a TOML file; PHASEMEND_* variables and these flags override it")
    add("--mqtt", metavar="URL", help="mqtt[s]://user:password@host:port (default: an embedded broker)")
    add(
        "--prefix", dest="mqtt_prefix", metavar="PREFIX", help="the start of every topic (default: phasemend)"
    )
    add(
        "--topics",
        type=lambda text: text.split(","),
        metavar="A,B",
        help="publish only these, such as rtcm,slips",
    )
    add("--qos", dest="mqtt_observation_qos", metavar="0|1", help="of the rtcm and obs topics (default: 0)")
    add("--http", metavar="HOST:PORT", help="status page, metrics and probes (default: 127.0.0.1:9480)")
    add("--profile", metavar="NAME", help="default or paper")
    add(
        "--replay-speed",
        metavar="FACTOR",
        help="for recordings; 0 is as fast as the broker takes (default: 1)",
    )
    add("--state-dir", metavar="DIR", help="keep corrections and lock times here over a quick restart")
    add(
        "--shard", metavar="I/N", help="run share I of N, from 0; I may be a name ending in -I, or `hostname`"
    )
    add("--workers", metavar="N", help="share the stations among N processes (default: 1)")
    add("--log-format", metavar="FORMAT", help="plain or json")
    add("--log-level", metavar="LEVEL", help="debug, info, warning or error")
    _add_output_flags(parser)
    parser.epilog = "SIGHUP reloads the stations. SIGTERM flushes, saves the state and stops."


def _add_output_flags(parser: argparse.ArgumentParser) -> None:
    from phasemend.live.sinks import all_sinks

    add = parser.add_argument_group("outputs beside MQTT").add_argument
    for sink in all_sinks():
        for flag in sink.flags:
            dest = sink.key if flag.key == sink.shorthand else f"{sink.key}_{flag.key}"
            if flag.metavar:
                action = "append" if sink.repeated else "store"
                add(flag.name, dest=dest, action=action, metavar=flag.metavar, help=flag.help)
            else:
                add(flag.name, dest=dest, action="store_true", default=None, help=flag.help)


def load(args: argparse.Namespace) -> "Config":
    from phasemend.live.config.layers import load_config

    flags = vars(args)
    files = [name for name in args.sources if name.lower().endswith(".toml") and "://" not in name]
    if len(named := [*files, *filter(None, [args.config])]) > 1:
        raise PhasemendError(f"give one configuration file, not {' and '.join(named)}")
    if files:
        flags = flags | {"config": files[0], "sources": [name for name in args.sources if name not in files]}
    config = load_config(flags)
    if not config.stations and not config.source_tables:
        raise PhasemendError(
            "no stations: give a SOURCE, or a --config with [[stations]] or [[source_tables]]"
        )
    return config


def run(args: argparse.Namespace) -> int:
    import uvloop

    from phasemend.live.monitor.logs import configure_logging

    config = load(args)
    configure_logging(config.log)

    from phasemend.live.daemon import serve

    return uvloop.run(serve(config, lambda: load(args)))

"""Check a configuration and show what `run` would do with it."""

import argparse
from collections import Counter
from typing import TYPE_CHECKING

from phasemend.cli import run as run_command
from phasemend.cli._terminal import printable
from phasemend.secrecy import guard

if TYPE_CHECKING:
    from phasemend.live.config.keys import Config

EXAMPLES = ("phasemend.toml", "phasemend.toml --connect", "--config phasemend.toml --shard 0/3")


def configure(parser: argparse.ArgumentParser) -> None:
    run_command.configure(parser)
    parser.add_argument(
        "--connect",
        action="store_true",
        help="also try each source, push, proxy and the broker; a running service is not disturbed",
    )
    parser.epilog = "It takes the arguments of `run`. Without --connect it connects to nothing."


def run(args: argparse.Namespace) -> int:
    from phasemend.live.sinks import all_sinks
    from phasemend.live.state.file import check_folder

    config = run_command.load(args)
    if config.state_dir:
        check_folder(config.state_dir)
    own = [station for station in config.stations if config.shard.owns(station.name)]
    width = max((len(station.name) for station in own), default=0)
    for station in own:
        topics = ",".join(station.topics) or "no topics"
        print(
            f"station       {station.name:<{width}}  {station.source}  {station.settings.profile}  {topics}"
        )
    for table in config.source_tables:
        but = f" but not {' '.join(table.exclude)}" if table.exclude else ""
        print(f"source table  {table.table_url}  {' '.join(table.match)}{but}")
    for source in config.ephemeris_sources:
        print(f"ephemerides   {source.source}")
    print(f"broker        {config.mqtt.url or 'embedded'}, topics under {config.mqtt.prefix}/")
    for sink in all_sinks():
        for line in sink.describe(config.outputs[sink.key]):
            print(f"{sink.key:<14}{line}")
    if config.shard.total > 1:
        number, total = config.shard
        print(f"shard         {number}/{total}, with {len(own)} of {len(config.stations)} listed stations")
    print("The configuration is valid.", flush=True)
    return _connect(config) if args.connect else 0


def _connect(config: "Config") -> int:
    import asyncio

    from phasemend.live.preflight import try_connections
    from phasemend.live.preflight.finding import Finding

    verdicts: Counter[str] = Counter()

    def report(finding: Finding) -> None:
        verdicts[finding.verdict] += 1
        print(printable(guard(f"{finding.verdict:<8}{finding.subject}: {finding.detail}")), flush=True)

    print()
    asyncio.run(try_connections(config, report))
    print(f"{verdicts['ok']} ok, {verdicts['FAILED']} failed, {verdicts['unknown']} unknown.")
    return int(verdicts["FAILED"] > 0)

"""Check a configuration and show what `run` would do with it."""

import argparse

from phasemend.cli import run as run_command

EXAMPLES = ("phasemend.toml", "--config phasemend.toml --shard 0/3")


def configure(parser: argparse.ArgumentParser) -> None:
    run_command.configure(parser)
    parser.epilog = "It takes the arguments of `run`, or a FILE.toml alone, and connects to nothing."


def run(args: argparse.Namespace) -> int:
    from phasemend.live.process.state import check_folder
    from phasemend.live.sinks import all_sinks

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
    print("The configuration is valid.")
    return 0

"""List a caster's mountpoints."""

import argparse
import os

from phasemend.cli._terminal import printable
from phasemend.errors import PhasemendError
from phasemend.secrecy import guard

_COLUMNS = ("name", "format", "systems", "country", "latitude", "longitude", "identifier")

EXAMPLES = ("caster.example.org", "ntrips://caster.example.org --match '*DEU0' --json")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="ntrip[s]://[user:password@]host[:port]")
    parser.add_argument(
        "--match", action="append", metavar="PATTERN", help="only these, such as '*DEU0'; repeatable"
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.add_argument("--ca-file", metavar="FILE", help="trust this certificate authority")
    parser.add_argument(
        "--ntrip-version", type=int, choices=(1, 2), default=2, help="of the request (default: 2)"
    )


def run(args: argparse.Namespace) -> int:
    import asyncio
    import json

    from phasemend.live.config.parser import parse_config
    from phasemend.live.sources.source_table import fetch_table, matches

    url = args.url if "://" in args.url else f"ntrip://{args.url}"
    options = {"ca_file": args.ca_file, "ntrip_version": args.ntrip_version}
    for key in ("user", "password", "password_file", "proxy"):
        if value := os.environ.get(f"PHASEMEND_{key.upper()}"):
            options[key] = value
    config = parse_config({"defaults": options, "source_tables": [url]}).source_tables[0]
    listed = asyncio.run(fetch_table(config.table_url, config))
    table = [mountpoint for mountpoint in listed if matches(mountpoint.name, args.match or ["*"])]
    if args.json:
        print(guard(json.dumps([mountpoint._asdict() for mountpoint in table], indent=2)))
        return 0
    if not table:
        raise PhasemendError(f"{config.table_url} lists no {'such ' if args.match else ''}mountpoints")
    rows = [["MOUNTPOINT", *map(str.upper, _COLUMNS[1:])]]
    rows += [[printable(guard(getattr(mountpoint, column))) for column in _COLUMNS] for mountpoint in table]
    widths = [min(max(map(len, column)), 32) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True)).rstrip())
    return 0

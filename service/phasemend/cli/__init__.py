"""The `phasemend` command.

Each command is a module with a one-line docstring (its help), `configure(parser)` and `run(args) -> int`.
Modules import the heavy layers inside `run`, so that `--help` stays quick. An optional `begin()` comes first.
"""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from phasemend.errors import PhasemendError

COMMANDS: tuple[str, ...] = (
    # The service
    "run",
    "demo",
    # Recordings
    "clean",
    # Analysis
    "quality",
    "biases",
    "evaluate",
    # Set-up
    "sources",
    "check",
)


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="phasemend", description="Find and repair GNSS cycle slips.")
    parser.add_argument("--version", action="store_true", help="print the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"phasemend.cli.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        if name == chosen:  # the service's flags come from its outputs, which are slow to import
            getattr(module, "begin", lambda: None)()
            module.configure(command)
        command.set_defaults(command=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny; idle threads only spin
    if isinstance(sys.stdout, io.TextIOWrapper):  # a station's name need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    argv = sys.argv[1:] if argv is None else argv
    parser = _parser(next((word for word in argv if not word.startswith("-")), None))
    args = parser.parse_args(argv)
    if args.version:
        from importlib.metadata import version

        print("phasemend", version("phasemend"))
        return 0
    if "command" not in args:
        parser.print_help()
        return 2
    try:
        return int(args.command(args))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except PhasemendError as error:
        print(f"phasemend: {error}", file=sys.stderr)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"phasemend: {where}{error.strerror or error}", file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    return 1

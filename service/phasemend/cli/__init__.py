"""The `phasemend` command.

Each command is a module with a one-line docstring (its help), `configure(parser)` and `run(args) -> int`.
Modules import the heavy layers inside `run`, so that `--help` stays quick.
A module may also have `EXAMPLES` of its arguments, and a `begin()` that is called before anything else.
"""

import argparse
import atexit
import gc
import io
import os
import sys
import traceback
from collections.abc import Sequence
from difflib import get_close_matches
from importlib import import_module

from phasemend.cli._arguments import Help, Parser, refuse_urls, remember_passwords
from phasemend.errors import PhasemendError
from phasemend.secrecy import guard
from phasemend.version import VERSION

COMMANDS: tuple[str, ...] = (
    # The service
    "run",
    "demo",
    # Recordings
    "clean",
    # Analysis
    "quality",
    "ionosphere",
    "biases",
    "evaluate",
    # Set-up
    "sources",
    "check",
)


_TAKE_URLS = ("run", "demo", "sources", "check")
_EXAMPLES = """examples:
  phasemend demo                                       simulated stations, with no set-up
  phasemend sources caster.example.org                 what a caster offers
  phasemend run ntrip://me:PASSWORD@caster.example.org/MOUNT --caster 2102
  phasemend clean station.rtcm3 -o cleaned.rtcm3
  phasemend run --help                                 a command's own flags"""


def _parsers(chosen: str | None) -> tuple[Parser, Parser]:
    """The whole, and the chosen command's part."""
    own = parser = Parser(
        prog="phasemend",
        description="Find and repair GNSS cycle slips.",
        epilog=_EXAMPLES,
        formatter_class=Help,
    )
    parser.add_argument("--version", action="store_true", help="print the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"phasemend.cli.{name}")
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, formatter_class=Help
        )
        if name == chosen:  # the service's flags come from its outputs, which are slow to import
            getattr(module, "begin", lambda: None)()
            module.configure(own := command)
            if examples := getattr(module, "EXAMPLES", ()):
                lines = "".join(f"\n  phasemend {name} {example}" for example in examples)
                command.epilog = f"{command.epilog or ''}\n\nexamples:{lines}".lstrip()
        command.set_defaults(command=module.run)
    return parser, own


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    remember_passwords(argv)
    chosen = next((word for word in argv if not word.startswith("-")), None)
    parser, own = _parsers(chosen)
    if chosen is not None and chosen not in COMMANDS:
        if argv[0] != chosen:
            parser.parse_known_args(argv[:1])  # --help
        near = get_close_matches(chosen, COMMANDS, n=1)
        hint = f"did you mean `{near[0]}`?" if near else "for a stream, put `run` first"
        parser.error(f"the first argument must be one of {', '.join(COMMANDS)}; {hint}")
    if chosen and chosen not in _TAKE_URLS:
        refuse_urls(chosen, argv)
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        own.refuse(unknown)
    if "command" not in args and not args.version:
        parser.print_help()
    return args


def _show_crash(_: object, error: BaseException, __: object) -> None:
    print(guard("".join(traceback.format_exception(error))), end="", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny; idle threads only spin
    if argv is None:  # the process is ours
        atexit.register(gc.freeze)  # or Python's last collections spend half a second on Numba's objects
    if isinstance(sys.stdout, io.TextIOWrapper):  # a station's name need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.excepthook = _show_crash
    try:
        args = _parse(sys.argv[1:] if argv is None else argv)
        if args.version:
            print("phasemend", VERSION)
            return 0
        return int(args.command(args)) if "command" in args else 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except PhasemendError as error:
        print(guard(f"phasemend: {error}"), file=sys.stderr)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(guard(f"phasemend: {where}{error.strerror or error}"), file=sys.stderr)
    except KeyboardInterrupt:
        return 130
    return 1

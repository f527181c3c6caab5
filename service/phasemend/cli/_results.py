"""How the analysis commands hand over what they found: tables or JSON, and an HTML report."""

import argparse
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from phasemend.cli._inputs import refuse_repeats
from phasemend.cli._outputs import STANDARD, outputs
from phasemend.cli._terminal import printable


def add_min_elevation(parser: argparse.ArgumentParser) -> None:
    """For the products, which by default take every satellite."""
    parser.add_argument(
        "--min-elevation",
        type=elevation,
        default=-90.0,
        metavar="DEGREES",
        help="leave out satellites known to be lower",
    )


def add_result_arguments(parser: argparse.ArgumentParser) -> None:
    """--json, -o and --report."""
    add = parser.add_argument
    add("--json", action="store_true", help="print JSON in place of the tables")
    add("-o", "--output", metavar="FILE", help="write the tables or the JSON here, not to stdout")
    add("--report", metavar="FILE", help="also write one self-contained HTML page with plots")


class Results:
    """Where one command's findings go. Use `results`."""

    def __init__(self, as_json: bool, main: IO[bytes] | None, report: IO[bytes] | None) -> None:
        self._as_json, self._main, self._report = as_json, main, report

    def write(self, result: dict[str, Any], paragraphs: Iterable[str], page: Callable[[], str]) -> None:
        """`page` is called only if a report was asked for."""
        if self._report:
            self._report.write(page().encode(errors="replace"))
        if self._main and self._as_json:
            self._main.write(json.dumps(result, indent=2, allow_nan=False).encode() + b"\n")
        elif self._main:
            lines = "\n\n".join(paragraphs).split("\n")
            self._main.write("".join(f"{printable(line)}\n" for line in lines).encode())


@contextmanager
def results(args: argparse.Namespace, other_inputs: Sequence[str] = ()) -> Iterator[Results]:
    """Open the outputs before the work starts, so that a bad path is refused at once."""
    refuse_repeats(args.inputs)
    main = args.output or (None if args.report == STANDARD and not args.json else STANDARD)
    paths = [path for path in (main, args.report) if path]
    with outputs(paths, [*args.inputs, *args.nav, *other_inputs]) as files, ExitStack() as stack:
        opened = [stack.enter_context(files.open(path)) if path else None for path in (main, args.report)]
        yield Results(args.json, *opened)


def elevation(text: str) -> float:
    """An argparse type."""
    degrees = float(text)
    if not -90 <= degrees <= 90:
        raise argparse.ArgumentTypeError(f"an elevation lies from -90 to 90 degrees, not {text}")
    return degrees

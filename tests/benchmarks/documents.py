"""Printing a benchmark's tables, and putting them into the pages that show them."""

import argparse
import re

from tests.shared import ROOT


def markdown(table):
    """A `Table`, without its title."""
    rule = ["---" if i < table.labels else "--:" for i in range(len(table.header))]
    return "\n".join(f"| {' | '.join(line)} |" for line in (table.header, rule, *table.rows))


def publish(description, tables):
    """`tables` maps a page under docs/ and a name to a function that returns a Table."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", help=f"only these of: {' '.join(name for _, name in tables)}")
    parser.add_argument("--write", action="store_true", help="also replace the tables in docs/")
    args = parser.parse_args()
    for (page, name), make in tables.items():
        if args.names and name not in args.names:
            continue
        text = markdown(make())
        print(f"docs/{page}, {name}:\n\n{text}\n", flush=True)
        if args.write:
            path = ROOT / "docs" / page
            before, after = re.split(rf"(?<=<!-- table {name} -->\n\n)(?:\|.*\n)+", path.read_text("utf-8"))
            path.write_text(f"{before}{text}\n{after}", "utf-8")


def row(*cells):
    """For a table that is printed as it is measured."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))

"""The constants have one home, and the manual has them all. Run this module to rewrite the manual's table."""

import ast
import re
from pathlib import Path

from phasemend.engine.forecast import constants
from phasemend.reports.table import Table
from tests.benchmarks.documents import markdown, publish
from tests.shared import ROOT

SOURCE = Path(constants.__file__)
LINE = re.compile(r"(?m)^([A-Z]\w+) = (.+?)  # (\S+), (physics|probability|numerical|fitted): (.+)$")


def table():
    rows = [(f"`{name}`", *rest) for name, *rest in LINE.findall(SOURCE.read_text("utf-8"))]
    return Table("", ("Name", "Value", "Unit", "Source", "Meaning"), rows, 5)


def test_the_manual_has_every_constant_with_its_unit_and_its_source():
    assert len(table().rows) == sum(name.isupper() for name in vars(constants))
    assert markdown(table()) in (ROOT / "docs/method.md").read_text("utf-8")


def test_each_constant_is_used_and_no_other_file_has_one():
    used, defined = set(), set()
    for path in set(SOURCE.parent.glob("*.py")) - {SOURCE}:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Name) and re.fullmatch(r"[A-Z][A-Z\d_]+", node.id):
                (defined if isinstance(node.ctx, ast.Store) else used).add(node.id)
    assert defined == set()
    assert used >= set(filter(str.isupper, vars(constants)))


if __name__ == "__main__":
    publish(__doc__, {("method.md", "constants"): table})

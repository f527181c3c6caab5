"""A class's name says which class it is, wherever it is met."""

import ast
from collections import defaultdict

from tests.shared import ROOT


def test_no_class_name_is_used_twice():
    homes = defaultdict(list)
    for path in (ROOT / "service").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(str(path.relative_to(ROOT)))
    assert len(homes) > 100
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}

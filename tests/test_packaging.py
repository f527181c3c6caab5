"""What is imported is declared, and the image's lock file satisfies what is declared."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.shared import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = [line for lines in PROJECT["optional-dependencies"].values() for line in lines]


def imported(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


@pytest.mark.parametrize(("folder", "more"), [("service", []), ("tests", EXTRAS)])
def test_every_imported_package_is_declared(folder, more):
    declared = {canonicalize_name(Requirement(line).name) for line in PROJECT["dependencies"] + more}
    foreign = set(imported(folder)) - sys.stdlib_module_names - {"phasemend", "tests", "_typeshed"}
    providers = packages_distributions()
    assert not {
        name for name in foreign if declared.isdisjoint(map(canonicalize_name, providers.get(name, [name])))
    }


def test_the_lock_file_pins_every_dependency_and_names_no_registry():
    lines = (ROOT / "deploy/image/requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    pins = {canonicalize_name(name): release for name, release in pins.items()}
    for requirement in map(Requirement, PROJECT["dependencies"]):
        release = pins.get(canonicalize_name(requirement.name))
        assert release and release in requirement.specifier, f"{requirement}: run `make lock`"
    assert not any("/" in line for line in lines)

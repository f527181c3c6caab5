"""What lets tools check the kernels: types for mypy, a run without the JIT, and one table of states."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from mypy import api as mypy

from phasemend import engine
from phasemend.cli import main
from phasemend.engine import phase_states
from phasemend.engine.problem import Problem
from phasemend.jit.records import dtype_of
from phasemend.lab.simulator import Scenario, faults, record
from tests.shared import ROOT

STATES = ("held", "unchecked", "floating", "fixed", "flagged")
MISTAKES = """
from phasemend.engine.forecast import dynamics
from phasemend.engine.state import Receiver, Track

def mistakes(receiver: Receiver, track: Track) -> None:
    dynamics.orbit_rate_variance(receiver, track)
    track.signals[0].multipath[0].varience = 1.0
    dynamics.orbit_rate_variance(track, receiver)
    track.age = 0.5
"""


def test_mypy_catches_a_misspelt_field_swapped_arguments_and_a_wrong_type(monkeypatch):
    monkeypatch.chdir(ROOT)
    report = mypy.run(
        ["-c", MISTAKES, "--config-file=", "--follow-imports=silent", "--cache-dir=.mypy_cache/c"]
    )[0]
    found = set(re.findall(r"<string>:(\d+): error: .*\[([\w-]+)\]", report))
    assert found == {("7", "attr-defined"), ("8", "arg-type"), ("9", "assignment")}


def test_without_the_jit_the_output_and_the_events_are_the_same_bytes(tmp_path):
    troubles = (faults.SilentSlips(12, from_s=12), faults.Relocks(17, gap_s=2, from_s=12))
    scenario = Scenario(duration_s=30, systems="GR", bands=2, mask_deg=20, faults=troubles)
    (tmp_path / "in").write_bytes(record(scenario))

    def words(name):
        return [
            "clean",
            f"{tmp_path}/in",
            "-q",
            "-o",
            f"{tmp_path}/{name}",
            "--events",
            f"{tmp_path}/{name}.jsonl",
        ]

    assert main(words("compiled")) == 0
    plain = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-m", "phasemend", *words("plain")], env=plain, check=True)
    assert (tmp_path / "compiled.jsonl").read_text().count('"repaired"') > 5
    for suffix in ("", ".jsonl"):
        assert (tmp_path / f"plain{suffix}").read_bytes() == (tmp_path / f"compiled{suffix}").read_bytes()


def test_only_one_file_changes_the_state_of_a_phase():
    writers = {
        path.name
        for path in Path(engine.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and node.attr in (*STATES, "suspected")
        and ast.unparse(node.value) != "report"
    }
    assert writers == {"phase_states.py"}


def transitions():
    """(from, to, kernel) as the table in the module's docstring has them."""
    for sources, target, name in re.findall(r"(?m)^    (\S.*?)  +(\w+) +`(\w+)`", phase_states.__doc__):
        every = ("starting", *(state for state in STATES if state != "fixed"))
        for source in every if sources == "any but fixed" else re.findall("|".join(every), sources):
            yield source, target, name


def test_the_table_names_every_transition():
    kernels = {name for name, value in vars(phase_states).items() if hasattr(value, "__wrapped__")}
    assert {name for *_, name in transitions()} == kernels - {"clear"}


@pytest.mark.parametrize(("source", "target", "name"), list(transitions()))
def test_a_transition_leaves_a_phase_in_one_state(source, target, name, monkeypatch):
    for other in {"release", name}:  # as plain Python, which spares compiling each by itself
        monkeypatch.setattr(phase_states, other, getattr(phase_states, other).__wrapped__)
    p = np.zeros(1, dtype_of(Problem)).view(np.recarray)[0]
    if source in STATES:
        p[source] = 0b10
    p["suspected"] = 0b10 * (name == "acquit")
    arguments = {"suspect": (), "acquit": (), "fix": (1, 3.0), "flag": (0b10, 1)}.get(name, (0b10,))
    getattr(phase_states, name)(p, *arguments)
    assert {state: p[state] for state in STATES if p[state]} == {target: 0b10}

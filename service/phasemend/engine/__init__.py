"""Cycle-slip detection and repair, one file per method. docs/method.md says how they fit together."""

from phasemend.engine.diagnosis import SelfCheck
from phasemend.engine.driver import Engine

__all__ = ["Engine", "SelfCheck"]

"""The outputs. A new one is a module here that names its `Sink` class `SINK`; see `base.py`."""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from phasemend.live.sinks.base import Sink


@cache
def all_sinks() -> tuple[type[Sink[Any]], ...]:
    """All but MQTT, which every service has: readiness and the standby depend on the broker."""
    modules = [import_module(f"{__name__}.{module.name}") for module in iter_modules(__path__)]
    return tuple(module.SINK for module in modules if hasattr(module, "SINK"))

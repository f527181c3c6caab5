"""Where configuration comes from: a TOML file, `PHASEMEND_*` variables over it, and flags over those."""

import logging
import os
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from phasemend.errors import PhasemendError
from phasemend.live.config.address import is_file
from phasemend.live.config.keys import Config, StationOptions
from phasemend.live.config.parser import LISTS, SECTIONS, keys_of, listed_type, overlay, parse_config
from phasemend.live.config.table import ConfigTable
from phasemend.live.config.text_file import read_text
from phasemend.live.config.tls import client_context
from phasemend.live.sinks import all_sinks

log = logging.getLogger(__name__)

PREFIX = "PHASEMEND_"
_KINDS: dict[str, type[ConfigTable]] = {**SECTIONS, "defaults": StationOptions}
_REPEATED = {"sources": "stations"} | {sink.key: sink.key for sink in all_sinks() if sink.repeated}


def _places() -> dict[str, tuple[str | None, str]]:
    """Each flat name, as variables and flags have it, with its table and key."""
    places: dict[str, tuple[str | None, str]] = {
        key: (None, key) for key in keys_of(Config) if key not in (*_KINDS, *LISTS)
    }
    places |= {key: ("defaults", key) for key in keys_of(StationOptions)}
    places |= {f"{name}_{key}": (name, key) for name, kind in SECTIONS.items() for key in keys_of(kind)}
    places |= {sink.key: (sink.key, sink.shorthand) for sink in all_sinks()}
    return places | {"mqtt": ("mqtt", "url")} | {name: (None, key) for name, key in _REPEATED.items()}


def load_config(flags: Mapping[str, Any]) -> Config:
    """`flags` has flat names such as `config`, `sources` and `mqtt_prefix`. Others, and None, are ignored."""
    client_context.cache_clear()
    name = flags.get("config") or os.environ.get(f"{PREFIX}CONFIG")
    document = _read(Path(name)) if name else {}
    given = {key: value for key, value in flags.items() if value is not None and value != []}
    layer = {key: value for key, value in _variables().items() if not (key in _REPEATED and key in given)}
    return parse_config(_apply(_apply(document, layer), given))


def _variables() -> dict[str, Any]:
    places = _places()
    known = [*places, "config"]
    values: dict[str, Any] = {}
    for variable, text in os.environ.items():
        key = variable.removeprefix(PREFIX).lower()
        if not variable.startswith(PREFIX) or not text:
            continue
        table, inner = places.get(key, (None, key))
        if key in _REPEATED:
            values[key] = text.split()
        elif table and listed_type(_KINDS[table], inner):
            values[key] = text.replace(",", " ").split()
        elif key in known:
            values[key] = text
        elif near := get_close_matches(key, known, n=1, cutoff=0.85):
            # Only a warning: Kubernetes sets PHASEMEND_PORT and the like for a Service of that name.
            log.warning("%s is not a setting; did you mean %s?", variable, PREFIX + near[0].upper())
    return values


def _apply(document: dict[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    document = dict(document)
    for name, (table, key) in _places().items():
        if name not in values:
            continue
        if table is not None:
            if isinstance(below := document.get(table, {}), dict):
                document[table] = overlay(below, {key: values[name]})
        elif name not in _REPEATED:
            document[key] = values[name]
        elif isinstance(listed := document.get(key, []), list):
            document[key] = [*listed, *values[name]]
    return document


def _read(path: Path) -> dict[str, Any]:
    try:
        document = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        hint = "; write a path with backslashes in 'single quotes'" if "scape" in str(error) else ""
        raise PhasemendError(f"{path} is not valid TOML: {error}{hint}") from None
    except RecursionError:
        raise PhasemendError(f"{path} is nested too deeply to be a configuration") from None
    return {key: _anchored(key, value, path.parent) for key, value in document.items()}


def _anchored(key: str, value: Any, folder: Path) -> Any:
    """Relative paths count from the file's own folder."""
    if isinstance(value, dict):
        return {inner: _anchored(inner, item, folder) for inner, item in value.items()}
    if isinstance(value, list):
        return [item if isinstance(item, list) else _anchored(key, item, folder) for item in value]
    if isinstance(value, str):
        recording = (
            key in ("source", "stations", "ephemeris_sources") and is_file(value) and value not in ("-", "")
        )
        if recording or key == "dir" or key.endswith(("_file", "_dir")):
            return str(folder / os.path.expanduser(value))  # noqa: PTH111 - never raises
    return value

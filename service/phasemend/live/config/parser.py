"""From nested tables, as TOML gives them, to a checked `Config`, with errors that name the key."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import ValidationError

from phasemend.errors import PhasemendError
from phasemend.files.text import decode_text
from phasemend.live.config import keys as model
from phasemend.live.config.address import parse_source
from phasemend.live.config.table import ConfigTable, Login
from phasemend.live.config.text_file import read_text
from phasemend.live.config.tls import client_context
from phasemend.live.sinks import all_sinks
from phasemend.settings import Settings

SECTIONS: dict[str, type[ConfigTable]] = {
    "log": model.LogConfig,
    "mqtt": model.MqttConfig,
    **{sink.key: sink.table for sink in all_sinks() if not sink.repeated},
}
LISTS: dict[str, type[model.StationOptions]] = {
    "stations": model.StationConfig,
    "source_tables": model.SourceTable,
    "ephemeris_sources": model.StationConfig,
}
_SECRETS = ("password", "password_file", "password_env")
_TEXT_BYTES = 1 << 20
_ENGINE_KEYS = tuple(item.name for item in fields(Settings))

_Model = TypeVar("_Model", bound=ConfigTable)


def keys_of(kind: type[ConfigTable]) -> list[str]:
    """The keys that a file may give in such a table."""
    keys = [key for key in kind.model_fields if key not in ("settings", "outputs")]
    if kind is model.Config:
        keys += ["defaults", *(sink.key for sink in all_sinks())]
    if issubclass(kind, Login):
        keys += _SECRETS[1:]
    if issubclass(kind, model.StationOptions):
        keys += _ENGINE_KEYS
    return keys


def overlay(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    """One table over another. Any form of password replaces every other form."""
    replaced = _SECRETS if any(key in above for key in _SECRETS) else ()
    return {key: value for key, value in below.items() if key not in replaced} | dict(above)


def parse_config(document: Mapping[str, Any]) -> model.Config:
    """Check a whole configuration, the files that it names included."""
    _check_keys(document, model.Config, "")
    parts = {key: value for key, value in document.items() if key != "defaults"}
    for key, kind in SECTIONS.items():
        parts[key] = _build(kind, _own_values(document.get(key, {}), kind, f"[{key}] "), f"[{key}] ")
    defaults = _own_values(document.get("defaults", {}), model.StationOptions, "[defaults] ")
    _build(model.StationOptions, defaults, "[defaults] ")
    for key in LISTS:
        entries = _numbered(key, document.get(key, []))
        parts[key] = [_entry(key, number, entry, defaults) for number, entry in entries]
    for sink in all_sinks():
        if sink.repeated:
            parts[sink.key] = _tables(sink.key, document.get(sink.key, []), sink.table, sink.shorthand)
    parts["outputs"] = {sink.key: parts.pop(sink.key) for sink in all_sinks()}
    config = _build(model.Config, parts, "")
    _check_whole(config)
    for sink in all_sinks():
        sink.check(config.outputs[sink.key], config)
    return config


def _numbered(key: str, entries: object) -> Iterable[tuple[int, object]]:
    if not isinstance(entries, list):
        raise PhasemendError(f"{key} is a list: write [[{key}]] above each entry")
    return enumerate(entries, 1)


def _tables(key: str, entries: object, kind: type[_Model], shorthand: str = "") -> tuple[_Model, ...]:
    """A list of tables. Text alone stands for a table with only the shorthand key."""
    tables = []
    for number, entry in _numbered(key, entries):
        where = f"[[{key}]] {number}: "
        if shorthand and isinstance(entry, str):
            entry, where = {shorthand: entry}, f"{key}: "
        tables.append(_build(kind, _own_values(entry, kind, where), where))
    return tuple(tables)


def listed_type(kind: type[ConfigTable], key: str) -> object:
    """The type of a key's items, or None if it takes no list."""
    annotation = kind.model_fields[key].annotation if key in kind.model_fields else None
    forms = (annotation, *get_args(annotation))
    return next((get_args(form)[0] for form in forms if get_origin(form) is tuple), None)


def _entry(key: str, number: int, entry: object, defaults: dict[str, Any]) -> model.StationOptions:
    kind, where = LISTS[key], f"[[{key}]] {number}: "
    if isinstance(entry, str):
        entry, where = {"url" if kind is model.SourceTable else "source": entry}, ""
    values = overlay(defaults, _own_values(entry, kind, where))
    if isinstance(values.get("source"), str):
        try:
            values["source"] = parse_source(values["source"])
        except PhasemendError as error:
            raise PhasemendError(f"{where}{error}") from None
        values.setdefault("name", model.default_name(values["source"]))
    return _build(kind, values, where)


def _check_keys(table: Iterable[str], kind: type[ConfigTable], where: str) -> None:
    valid = keys_of(kind)
    for key in table:
        if key in valid:
            continue
        homes: dict[str, type[ConfigTable]] = {
            "[defaults]": model.StationOptions,
            "the top of the file": model.Config,
        }
        home = next((name for name, other in homes.items() if key in keys_of(other)), None)
        if home:
            raise PhasemendError(f"{where}{key!r} belongs in {home}")
        nearest = get_close_matches(key.lower(), valid, n=1, cutoff=0)[0]
        raise PhasemendError(f"{where}unknown key {key!r}; did you mean {nearest!r}?")


def _own_values(table: object, kind: type[ConfigTable], where: str) -> dict[str, Any]:
    """One table with its keys checked and its password fetched."""
    if not isinstance(table, Mapping):
        raise PhasemendError(f"{where}must be a table of keys")
    _check_keys(table, kind, where)
    values = dict(table)
    for key in table:
        if isinstance(inner := listed_type(kind, key), type) and issubclass(inner, ConfigTable):
            values[key] = _tables(f"{where.strip('[] ').partition(']')[0]}.{key}", table[key], inner)
    if sum(key in values for key in _SECRETS) > 1:
        raise PhasemendError(f"{where}give only one of {', '.join(_SECRETS)}")
    if "password_file" in values:
        values["password"] = read_text(Path(str(values.pop("password_file")))).rstrip("\r\n")
    if "password_env" in values:
        variable = str(values.pop("password_env"))
        if variable not in os.environ:
            raise PhasemendError(f"{where}password_env: the variable {variable} is not set")
        values["password"] = os.environ[variable]
    return values


def _number_if_possible(value: object) -> object:
    """Variables are text, whatever their key."""
    if isinstance(value, str):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(value)
    return value


def _build(kind: type[_Model], values: dict[str, Any], where: str) -> _Model:
    try:
        if issubclass(kind, model.StationOptions):
            engine = {key: _number_if_possible(values[key]) for key in _ENGINE_KEYS if key in values}
            values = {key: value for key, value in values.items() if key not in engine}
            if engine:
                values["settings"] = Settings(**engine)  # type: ignore[arg-type]
        return kind(**values)
    except PhasemendError as error:
        raise PhasemendError(f"{where}{error}") from None
    except ValidationError as error:
        first = error.errors(include_input=False)[0]  # the input may be a password
        key = f"{first['loc'][0]}: " if first["loc"] else ""
        problem = first["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
        if first["type"] == "missing":
            problem = "too few values" if len(first["loc"]) > 1 else "this key is required"
        raise PhasemendError(f"{where}{key}{problem.replace('a valid tuple', 'a list in [ ]')}") from None


def _check_whole(config: model.Config) -> None:
    for group in (config.stations, config.ephemeris_sources):
        named: dict[str, model.StationConfig] = {}
        for station in group:
            other = named.setdefault(station.name, station)
            if other is not station:
                raise PhasemendError(
                    f"{other.source} and {station.source} are both named {station.name!r}; "
                    "give one another name in a config file"
                )
            if station.source.scheme == "file":
                _check_recording(station.source.path, config.workers)
    for options in (*config.stations, *config.ephemeris_sources, *config.source_tables):
        if options.ca_file:
            client_context(options.ca_file)
    if config.mqtt.ca_file or config.mqtt.cert_file:
        client_context(config.mqtt.ca_file, config.mqtt.cert_file, config.mqtt.key_file)


def _check_recording(name: str, workers: int) -> None:
    path = Path(name)
    if name == "-":
        if workers > 1:
            raise PhasemendError("standard input cannot be shared among workers")
    elif not path.exists():
        raise PhasemendError(f"{name}: no such file (a caster's address starts with ntrip://)")
    elif path.is_dir():
        raise PhasemendError(f"{name} is a directory, not a recording")
    elif path.is_file() and not path.stat().st_size:
        raise PhasemendError(f"{name} is empty")
    elif path.is_file() and _is_text(path):
        raise PhasemendError(f"{name} is not RTCM 3 but text; a configuration file needs --config")


def _is_text(path: Path) -> bool:
    """Judged only if it is small, as a recording may start with a caster's or a logger's text."""
    try:
        with path.open("rb") as file:
            head = file.read(_TEXT_BYTES)
    except OSError as error:
        raise PhasemendError(f"{path}: {error.strerror}") from None
    return (
        len(head) < _TEXT_BYTES
        and not re.search("[\0-\3]", decode_text(head))
        and not re.search(b"\xd3[\0-\3]", head)
    )

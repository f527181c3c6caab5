"""From nested tables, as TOML gives them, to a checked `Config`, with errors that name the key."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from phasemend.errors import PhasemendError
from phasemend.live import config as model
from phasemend.live.address import parse_source
from phasemend.live.text_file import read_text
from phasemend.live.tls import client_context
from phasemend.settings import Settings

SECTIONS: dict[str, type[model.Table]] = {
    "log": model.LogConfig,
    "mqtt": model.MqttConfig,
    "caster": model.CasterConfig,
}
LISTS: dict[str, type[model.StationOptions]] = {
    "stations": model.StationConfig,
    "source_tables": model.SourceTable,
    "ephemeris_sources": model.StationConfig,
}
_SECRETS = ("password", "password_file", "password_env")
_ENGINE_KEYS = tuple(item.name for item in fields(Settings))

_Model = TypeVar("_Model", bound=model.Table)


def keys_of(kind: type[model.Table]) -> list[str]:
    """The keys that a file may give in such a table."""
    keys = [key for key in kind.model_fields if key != "settings"]
    if kind is model.Config:
        keys.append("defaults")
    if issubclass(kind, model.Login):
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
        entries = document.get(key, [])
        if not isinstance(entries, list):
            raise PhasemendError(f"{key} is a list: write [[{key}]] above each entry")
        parts[key] = [_entry(key, number, entry, defaults) for number, entry in enumerate(entries, 1)]
    config = _build(model.Config, parts, "")
    _check_whole(config)
    return config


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


def _check_keys(table: Iterable[str], kind: type[model.Table], where: str) -> None:
    valid = keys_of(kind)
    for key in table:
        if key in valid:
            continue
        homes: dict[str, type[model.Table]] = {
            "[defaults]": model.StationOptions,
            "the top of the file": model.Config,
        }
        home = next((name for name, other in homes.items() if key in keys_of(other)), None)
        if home:
            raise PhasemendError(f"{where}{key!r} belongs in {home}")
        nearest = get_close_matches(key.lower(), valid, n=1, cutoff=0)[0]
        raise PhasemendError(f"{where}unknown key {key!r}; did you mean {nearest!r}?")


def _own_values(table: object, kind: type[model.Table], where: str) -> dict[str, Any]:
    """One table with its keys checked and its password fetched."""
    if not isinstance(table, Mapping):
        raise PhasemendError(f"{where}must be a table of keys")
    _check_keys(table, kind, where)
    values = dict(table)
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

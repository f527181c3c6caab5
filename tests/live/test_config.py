import codecs
import re
import tomllib

import pytest

from phasemend import PhasemendError
from phasemend.cli import main
from phasemend.live.config import keys as model
from phasemend.live.config.layers import load_config
from phasemend.live.config.parser import LISTS, SECTIONS, keys_of
from phasemend.live.process.sharding import Shard, owner, parse_shard
from phasemend.live.sinks import all_sinks
from tests.shared import ROOT

TEXT = """\
# Zürich
http = "9000"

[mqtt]
url = "mqtt://broker"
prefix = "file"

[defaults]
user = "centre"
password_file = "secret.txt"
mask_deg = 10
topics = ["rtcm", "slips"]

[[stations]]
source = "ntrip://caster/ZIM200CHE0"

[[stations]]
source = "tcp://[::1]:5000"
name = "ROOF"
profile = "paper"
password = "own"
position_m = [4331297.0, 567555.9, 4633133.9]
topics = ["obs"]
"""


@pytest.fixture
def load(tmp_path):
    def load(text=TEXT, **flags):
        (tmp_path / "secret.txt").write_bytes(codecs.BOM_UTF8 + b" s3cret#\r\n")
        (tmp_path / "c.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config({"config": tmp_path / "c.toml", **flags})

    return load


def test_stations_override_defaults(load):
    config = load()
    first, second = config.stations
    assert (first.name, first.topics, first.settings.profile) == ("ZIM200CHE0", ("rtcm", "slips"), "default")
    assert (second.name, second.topics, second.settings.profile) == ("ROOF", ("obs",), "paper")
    assert first.settings.mask_deg == second.settings.mask_deg == 10
    assert first.credentials() == ("centre", " s3cret#") and second.credentials() == ("centre", "own")
    assert list(map(str, (first.source, second.source, config.http))) == [
        *("ntrip://caster:2101/ZIM200CHE0", "tcp://[::1]:5000", "127.0.0.1:9000")
    ]
    assert "s3cret" not in repr(config)


def test_variables_override_the_file_and_flags_override_both(load, monkeypatch, caplog):
    variables = {
        "MQTT_PREFIX": "variable",
        "HTTP": "9001",
        "PASSWORD": "env",
        "MASK_DEG": "7.5",
        "TOPICS": "obs,rtcm",
    }
    variables |= {
        "SOURCES": "tcp://a:1 tcp://b:2",
        "PORT": "tcp://10.0.0.1:80",
        "WORKER": "2",
        "SHARD": "pod-2/3",
    }
    for name, value in variables.items():
        monkeypatch.setenv(f"PHASEMEND_{name}", value)
    config = load(http="9002", mqtt=None)
    first = config.stations[0]
    assert (config.mqtt.prefix, config.http.port, config.shard) == ("variable", 9002, (2, 3))
    assert (first.credentials()[1], first.settings.mask_deg, first.topics) == ("env", 7.5, ("obs", "rtcm"))
    assert [station.name for station in config.stations[2:]] == ["a-1", "b-2"]
    assert caplog.messages == ["PHASEMEND_WORKER is not a setting; did you mean PHASEMEND_WORKERS?"]


def test_a_password_from_a_named_variable(load, monkeypatch):
    monkeypatch.setenv("CASTER_SECRET", "named")
    assert (
        load(TEXT.replace('password = "own"', 'password_env = "CASTER_SECRET"')).stations[1].credentials()[1]
        == "named"
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_file_saved_on_another_system(load, encoding, newline):
    assert load(TEXT.replace("\n", newline).encode(encoding)) == load()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("profile", "profil", "[[stations]] 2: unknown key 'profil'; did you mean 'profile'?"),
        ("[mqtt]", "[mqqt]", "unknown key 'mqqt'; did you mean 'mqtt'?"),
        ("prefix", "prefx", "[mqtt] unknown key 'prefx'; did you mean 'prefix'?"),
        ("mask_deg = 10", "workers = 2", "'workers' belongs in the top of the file"),
        ("mask_deg = 10", "mask_deg = 100", "[defaults] mask_deg must be a number from -90 to 90"),
        ("mask_deg = 10", "data_timeout_s = nan", "data_timeout_s"),
        ("mask_deg = 10", "ca_file = 'secret.txt'", "not a usable"),
        ("mask_deg = 10", "password = 's3cret'", "only one of"),
        ('"paper"', '"papr"', "profile must be one of default, paper"),
        ('["obs"]', '["ob"]', "topics: expected 'rtcm', 'obs'"),
        ('["obs"]', '"obs"', "topics: expected a list"),
        ('"ROOF"', '"A/#"', "name: 'A/#' must be a letter or digit"),
        ('"ROOF"', '"ZIM200CHE0"', "both named 'ZIM200CHE0'"),
        ('"file"', '"a/+"', "prefix: expected"),
        ('"9000"', '"here"', "http: expected HOST:PORT"),
        ("[4331297.0, 567555.9, 4633133.9]", "[46.9, 7.5, 956]", "position_m: expected Earth-centred"),
        ("[4331297.0, 567555.9, 4633133.9]", "[1, 2]", "position_m: too few values"),
        ("/ZIM200CHE0", "", "names no mountpoint"),
        ("ntrip://caster", "me:s3cret@caster", "must start with ntrip://"),
        ("ntrip://caster", "ntrip//me:s3cret@caster", "must start with ntrip://"),
        ("ntrip://caster", "ntrip://me:s3cret", "needs HOST:PORT"),
        ("mqtt://broker", "http://me:s3cret@broker", "must start with mqtt://"),
        ('prefix = "file"', 'ca_file = "secret.txt"', "need an mqtts:// url"),
        ('source = "tcp://[::1]:5000"', "", "source: this key is required"),
        ('"tcp://[::1]:5000"', '"gone.rtcm3"', "gone.rtcm3: no such file"),
        ('"secret.txt"', '"gone.txt"', "gone.txt: No such file"),
        ('"secret.txt"', '"C:\\secret.txt"', "single quotes"),
        ('password = "own"', 'password_env = "UNSET_HERE"', "UNSET_HERE is not set"),
        ('password = "own"', 'password = ["s3cret"]', "password: expected"),
        ('"own"', "s3cret", "not valid TOML: Invalid value (at line 21"),
        ('"own"', '"s3cret#ü"', "line 21 is not UTF-8"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(load, old, new, words):
    with pytest.raises(PhasemendError) as caught:
        load(TEXT.replace(old, new).encode("cp1252"))
    assert words in str(caught.value) and "\n" not in str(caught.value) and "s3cret" not in str(caught.value)


@pytest.mark.parametrize(
    "value", ["1", "true", "'x'", "[1]", "[[1]]", "{a = 1}", "2020-01-01", "[{source = 1}]"]
)
def test_no_value_of_any_key_gives_a_traceback(load, value):
    tables = {
        "": model.Config,
        "[mqtt]": model.MqttConfig,
    }
    tables |= {f"[[{s.key}]]" if s.repeated else f"[{s.key}]": s.table for s in all_sinks()}
    tables |= {"[[stations]]": model.StationConfig, "[[source_tables]]": model.SourceTable}
    refused = 0
    for header, kind in tables.items():
        for key in keys_of(kind):
            try:
                load(f"{header}\n{key} = {value}", sources=["tcp://a:1"], mqtt_prefix="p")
            except PhasemendError:
                refused += 1
    assert refused > 50


def test_check_shows_the_plan_without_passwords(load, tmp_path, capsys):
    load(TEXT.replace("ntrip://", "ntrip://me:s3cret@"))
    assert main(["check", str(tmp_path / "c.toml")]) == 0
    out = capsys.readouterr().out
    assert "ntrip://caster:2101/ZIM200CHE0" in out and "valid" in out and "s3cret" not in out
    assert main(["check"]) == 1
    assert "no stations" in capsys.readouterr().err


def test_the_manual_names_every_key_and_its_example_is_valid(load, monkeypatch):
    page = (ROOT / "docs/configuration.md").read_text()
    kinds = (model.Config, *SECTIONS.values(), *LISTS.values(), *(sink.table for sink in all_sinks()))
    keys = {key for kind in kinds for key in keys_of(kind)}
    assert not {key for key in keys if not re.search(rf"`\[*{key}\]*`", page)}
    example = re.search(r"```toml\n(.*?)```", page, re.S)[1]
    monkeypatch.setenv("BROKER_PASSWORD", "x")
    assert len(load(example.replace("caster-password.txt", "secret.txt")).stations) == len(
        tomllib.loads(example)["stations"]
    )


def test_shards_are_even_stable_between_releases_and_move_few_stations():
    names = [f"S{i}" for i in range(3000)]
    three, four = ([owner(name, count) for name in names] for count in (3, 4))
    assert all(900 < three.count(shard) < 1100 for shard in range(3))
    assert {new for old, new in zip(three, four, strict=True) if old != new} == {3}
    assert three[:12] == [2, 1, 1, 2, 2, 2, 0, 1, 2, 0, 1, 2]
    workers = [owner(name, 3, b"worker") for name in names if Shard(0, 3).owns(name)]
    assert all(workers.count(worker) > 250 for worker in range(3))


def test_a_shard_from_a_pod_name(monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "phasemend-11.cluster.local")
    assert parse_shard("hostname/12") == (11, 12)
    for text in ("3/3", "-1/3", "1", "a/3", "0/0", "hostname/3", "0/99999"):
        with pytest.raises(PhasemendError, match="expected I/N"):
            parse_shard(text)


def test_the_start_page_serves_its_station_where_its_readers_look(load):
    page = (ROOT / "docs/start.md").read_text()
    example = re.search(r"```toml\n(.*?)```", page, re.S)[1].replace("caster-password", "secret.txt")
    config = load(example.replace("# flag_scope", "flag_scope"))
    (station,) = config.stations
    assert station.settings.flag_scope == "satellite"
    assert f"str2str -in ntrip://{config.outputs['caster'].listen}/{station.name} " in page


def test_a_configuration_file_is_never_taken_for_a_recording(tmp_path, capsys):
    source = "ntrip://127.0.0.1/ADDED"
    for name in ("a.toml", "b.TOML", "c.conf"):
        (tmp_path / name).write_text('stations = ["ntrip://127.0.0.1/LISTED"]', "utf-16")
    assert main(["check", str(tmp_path / "a.toml"), source]) == 0
    assert re.findall(r"station +(\w+)", capsys.readouterr().out) == ["LISTED", "ADDED"]
    assert main(["check", str(tmp_path / "a.toml"), str(tmp_path / "b.TOML")]) == 1
    assert "give one configuration file" in capsys.readouterr().err
    assert main(["check", str(tmp_path / "c.conf"), source]) == 1
    assert "needs --config" in capsys.readouterr().err

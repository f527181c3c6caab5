"""No mistake and no peer gets a password printed."""

import html
import json
import signal
from base64 import b64encode
from urllib.parse import quote, quote_plus

import pytest

from phasemend import secrecy
from phasemend.cli import COMMANDS, main


@pytest.fixture(autouse=True)
def _leave_no_trace(monkeypatch, tmp_path):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    secrecy.forget()
    yield
    secrecy.forget()


@pytest.mark.parametrize("password", ["xyzzy", "xyz zy", "xyz//zy", "xyz@'zy\"\\", "xyz%23zy"])
@pytest.mark.parametrize(
    "line",
    [
        "URL",
        "--mqtt URL run",
        "--password PASSWORD run",
        "rnu URL",
        "ntrip://me:PASSWORD/M",
        "run a --mqqt URL",
        "run a --mqqt=URL",
        "run a --password PASSWORD",
        "run a --password -PASSWORD",
        "run a --pasword=PASSWORD",
        "run a -pPASSWORD",
        "run a --p=PASSWORD",
        "run a --http 1 URL",
        "run --config URL",
        "run tcp://127.0.0.1:1 --profile URL",
        "run me:PASSWORD@127.0.0.1/M",
        "check --shard URL",
        "demo URL",
        "demo --seed URL",
        "sources URL URL",
        "clean URL -o out",
        "clean in --output=URL",
        "quality URL",
        "biases URL",
        "evaluate URL",
    ],
)
def test_a_mistaken_command_line(line, password, capsys):
    words = [word.replace("URL", "ntrip://me:PASSWORD@127.0.0.1:1/M") for word in line.split()]
    try:
        status = main([word.replace("PASSWORD", password) for word in words])
    except SystemExit as end:
        status = end.code
    out, err = capsys.readouterr()
    assert status and "phasemend" in err and "xyz" not in out + err and "zy" not in out + err


def test_a_mistake_is_still_named(capsys):
    for argv, words in (
        (["run", "a", "--mqqt", "b"], "--mqqt; did you mean --mqtt?"),
        (["rnu"], "did you mean `run`"),
        (["tcp://127.0.0.1:1"], "put `run` first"),
    ):
        with pytest.raises(SystemExit):
            main(argv)
        assert words in capsys.readouterr().err


@pytest.mark.parametrize("password", ["xyzzy", 'xy z/é&<+%41"zy'])
@pytest.mark.parametrize(
    "encode",
    [
        str,
        str.upper,
        quote,
        quote_plus,
        html.escape,
        json.dumps,
        lambda text: quote(quote(text)),
        lambda text: text.encode().hex(),
        lambda text: text.encode().decode("latin-1"),
        lambda text: repr(text.encode()),
        lambda text: b64encode(text.encode()).decode(),
        lambda text: b64encode(f"me:{text}".encode()).decode(),
        lambda text: quote(b64encode(f"me:{text}".encode()), safe=""),
        lambda text: "Basic " + b64encode(f"me:{text}".encode()).decode()[:9],
    ],
)
def test_a_peer_that_repeats_it(encode, password):
    secrecy.remember("me", password)
    scrubbed = secrecy.scrub(f"401 no: {encode(password)} or {password}!")
    for wrapping in ("Basic ", "b'", "'", '"', "=", "%3D"):
        scrubbed = scrubbed.replace(wrapping, "")
    assert scrubbed == "401 no: *** or ***!"


def test_our_own_words_do_not_give_away_a_plain_password():
    for password in ("caster", "2101", "s3cret-enough"):
        secrecy.remember("me", password)
    line = "the caster at host:2101 said s3cret-enough to ntrip://you:unknown@host"
    assert secrecy.guard(line) == "the caster at host:2101 said *** to ntrip://you:***@host"


@pytest.mark.parametrize("command", ["", *(c for c in COMMANDS if c in ("run", "check", "demo", "sources"))])
def test_help_has_examples(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    assert f"examples:\n  phasemend {command}" in capsys.readouterr().out

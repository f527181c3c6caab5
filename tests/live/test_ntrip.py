"""The reply parser, byte by byte. test_connection.py has the same faults over sockets."""

import random
from base64 import b64decode

import pytest
from pynmeagps import NMEAReader

from phasemend.live.config.address import parse_source
from phasemend.live.sources.failures import Refused, StreamError, Unavailable
from phasemend.live.sources.ntrip import MAX_HEADER_BYTES, Reply, gga_sentence, request

BODY = bytes(range(256)) * 3 + b"\r\n0\r\n\r\n"
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nContent-Type: gnss/data\r\n\r\n"
REPLIES = [
    b"ICY 200 OK\r\n" + BODY,
    b"HTTP/1.0 200 OK\nServer: x\n\n" + BODY,
    CHUNKED
    + b"1F;name=value\r\n"
    + BODY[:31]
    + b"\r\n%x\r\n" % (len(BODY) - 31)
    + BODY[31:]
    + b"\r\n0\r\n\r\n",
    b"SOURCETABLE 200 OK\r\nSTR;A;;RTCM 3;\r\nENDSOURCETABLE\r\n",
    b"HTTP/1.1 401 Unauthorized\r\n\r\n",
    b"ERROR - Bad Password\r\n",
]


def outcome(data, cuts=()):
    reply, body = Reply(), b""
    try:
        for start, end in zip((0, *cuts), (*cuts, len(data)), strict=True):
            body += reply.feed(data[start:end])
    except StreamError as error:
        assert str(error).isprintable()
        return type(error), str(error)
    return reply.accepted, reply.ended, body


@pytest.mark.parametrize("data", REPLIES[:3])
def test_the_body_survives_every_split(data):
    for cuts in [*([cut] for cut in range(len(data))), range(len(data))]:
        assert outcome(data, cuts)[2].removeprefix(b"\r\n") == BODY


def test_chunk_lines_stay_unless_the_header_announces_them():
    assert outcome(b"HTTP/1.1 200 OK\r\n\r\n3\r\nabc\r\n")[2] == b"3\r\nabc\r\n"


@pytest.mark.parametrize("size", [b"-3", b"0x3", b"1_0", b"zz", b"123456789", b"1" * 300])
def test_a_malformed_chunk_size_ends_the_stream_and_keeps_what_came_before(size):
    data = CHUNKED + b"2\r\nab\r\n" + size + b"\r\ncd"
    assert outcome(data) == (True, "the caster sent a malformed chunk size", b"ab")


@pytest.mark.parametrize(
    ("data", "kind", "words"),
    [
        (b"HTTP/1.1 200 OK\r\nContent-Type: gnss/sourcetable\r\n\r\n", Unavailable, "not available"),
        (b"HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\n\r\nSTR;A;\r\n", Unavailable, "not available"),
        (b"HTTP/1.1 200 OK\r\nServer: x\r\nSTR;A;\r\n", Unavailable, "not available"),
        (b"HTTP/1.1 404 200 OK\r\n", Unavailable, "not available"),
        (b"HTTP/1.1 403 Forbidden\r\n", Refused, "forbidden"),
        (b"HTTP/1.1 302 Found\r\n", Refused, "302"),
        (b"HTTP/1.1 503 Busy\x1b[2J\r\n", StreamError, "503"),
        (b"SSH-2.0-OpenSSH\r\n", Refused, "not NTRIP"),
        (b"\xd3\x00\x13", Refused, "tcp://"),
        (b"\r\n" * MAX_HEADER_BYTES, StreamError, "exceed"),
        (b"HTTP/1.1 200 OK\r\n" + b"x" * MAX_HEADER_BYTES, StreamError, "exceed"),
    ],
)
def test_refusals_are_named(data, kind, words):
    for cuts in ((), range(len(data))):
        found, text = outcome(data, cuts)
        assert (
            issubclass(found, kind)
            and issubclass(found, Refused) == issubclass(kind, Refused)
            and words in text
        )


def test_fuzzed_replies_give_one_result_however_they_are_split():
    rng = random.Random(1)
    pieces = [
        b"\r\n",
        b"\n",
        b"\r",
        b"\xd3",
        b"\0",
        b"0",
        b"ffffffff",
        b":",
        b"STR;",
        b"ICY 200 OK",
        b"\xff" * 300,
    ]
    kinds = set()
    for _ in range(5000):
        data = bytearray(rng.choice(REPLIES))
        for _ in range(rng.randrange(1, 4)):
            at = rng.randrange(min(len(data), 140) + 1)
            data[at : at + rng.choice((0, 1, 1, 8))] = rng.choice([*pieces, b"", rng.randbytes(2)])
        data = bytes(data)
        whole = outcome(data)
        assert (
            outcome(data, sorted(rng.randrange(len(data) + 1) // rng.choice((1, 8)) for _ in range(9)))
            == whole
        )
        kinds.add(whole[0])
    assert kinds >= {True, False, Refused}


def test_text_from_a_source_table_cannot_add_a_header():
    url = parse_source("ntrip://host/A%0D%0AEvil:%20x")
    lines = request(url, ("user\r\n", "p" * 200), 2).split(b"\r\n")
    assert lines[0] == b"GET /A%0D%0AEvil:%20x HTTP/1.1"
    assert b64decode(lines[-3].removeprefix(b"Authorization: Basic ")) == b"user\r\n:" + b"p" * 200


@pytest.mark.parametrize(
    "position", [(48.1, 11.5, 550), (-33.99999999, -70.000001, -12.5), (0, 179.99999, 0)]
)
def test_gga_is_read_back_by_another_parser(position):
    sentence = NMEAReader.parse(gga_sentence(position, 3661))
    assert (sentence.lat, sentence.lon, sentence.alt) == pytest.approx(position, abs=1e-6)
    assert str(sentence.time) == "01:01:01"


def test_a_read_that_looks_like_a_whole_chunk_is_one_only_between_chunks():
    reply, chunk = Reply(), b"2\r\nab\r\n"
    reads = (CHUNKED, chunk, b"7\r\n", chunk, b"\r\n", chunk + chunk, b"0\r\n\r\n", chunk)
    assert [reply.feed(data) for data in reads] == [b"", b"ab", b"", chunk, b"", b"abab", b"", b""]
    assert reply.ended

"""One epoch's text as rows. Standard text goes straight to the kernels, and any other is tidied first."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from phasemend.gnss.epoch import Epoch, blank_observations
from phasemend.gnss.signals import PER_BAND, PER_SYSTEM, SIGNALS
from phasemend.jit import Array
from phasemend.rinex import fields, irregular
from phasemend.rinex.channels import ChannelCheck
from phasemend.rinex.damage import LineWarnings, WasteLimit
from phasemend.rinex.epoch_line import POWER_FAILURE, EpochLine, parse_epoch_line
from phasemend.rinex.header import Header
from phasemend.rinex.layout import ABSENT, STRENGTH, build_layout
from phasemend.rinex.lines import Lines, ended, line_end

MIN_BEST_CN0_DBHZ = 35.0  # if no signal of an epoch is this strong, RINEX 2 strengths are not in dB-Hz


@dataclass(slots=True)
class TextEpoch(Epoch):
    """An epoch with the text that it was read from."""

    text: bytes = b""
    places: Array = field(default_factory=lambda: np.zeros(0, fields.PLACE))


class _Block(NamedTuple):
    """An epoch line and its satellites, in standard form. Some writers give each system a block."""

    start: EpochLine
    number: int
    text: bytes
    rows: Array
    places: Array


class EpochParser:
    """Holds the tables that the header and the channels make."""

    def __init__(self, header: Header, channels: ChannelCheck) -> None:
        self._channels = channels
        self._blank_codes: set[tuple[int, int]] = set()
        self._foreign_strengths = self._habits_known = False
        self._last_text = b""
        self._listed = np.zeros(irregular.MAX_SATELLITES, np.int64)
        self.lay_out(header)

    def lay_out(self, header: Header) -> None:
        """Call when the header has changed."""
        self._header, self._rinex2 = header, header.version < 3
        self._layout = build_layout(header, self._channels.in_use, self._blank_codes)
        if self._foreign_strengths and self._rinex2:
            self._layout.columns[:, :, STRENGTH] = ABSENT
        self._cells = np.zeros(self._layout.scales.shape[1], fields.CELL)
        self._rows, self._places = blank_observations(0), np.zeros(0, fields.PLACE)

    def read(
        self, start: EpochLine, line: bytes, lines: Lines, notes: LineWarnings, repeats: WasteLimit
    ) -> TextEpoch | None:
        """All the blocks under the time tag of `line`, or None if nothing of them can be read."""
        assert start.tag_ns is not None
        block = self._block(start, line, lines, notes)
        blocks = [block] if block else []
        while (
            (more := parse_epoch_line(lines.peek(), self._rinex2))
            and more.tag_ns == start.tag_ns
            and more.flag <= POWER_FAILURE
        ):
            if block := self._block(more, lines.next_filled(), lines, notes):
                blocks = self._added(blocks, block, notes, repeats)
        if not blocks:
            return None
        epoch = self._joined(self._header.to_gps_ns(start.tag_ns), blocks)
        for learn in (self._learn_habits, self._channels.check):
            if learn(epoch.observations):
                self.lay_out(self._header)
                epoch = self._joined(epoch.time_ns, [self._parse(*b[:3]) or b for b in blocks])
        self._last_text = epoch.text
        return epoch

    def _block(self, start: EpochLine, line: bytes, lines: Lines, notes: LineWarnings) -> _Block | None:
        number, wanted = lines.number, irregular.lines_announced(start, self._header)
        body = lines.take(wanted)
        if not ended(last := body[-1] if body else line) and (not body or self._looks_cut(last)):
            if not any(irregular.begins_record(other, self._rinex2) for other in body):
                lines.cut_short = True
                return None
        elif start.standard and len(body) == wanted:
            after = lines.peek()
            if (not ended(after) or irregular.begins_record(after, self._rinex2)) and (
                block := self._parse(start, number, b"".join([line, *body]))
            ):
                return block
        lines.give_back(body)
        found = irregular.gather(lines, self._rinex2)
        if len(found) < wanted and not lines.peek():
            lines.cut_short = True
            return None
        if not start.standard:
            notes.mended(number, "read an epoch line that is not in its columns", line)
        satellites = irregular.satellites_of(start, number, found, self._header, notes)
        lines.pass_over(len(found) + (not satellites) - sum(len(satellite.lines) for satellite in satellites))
        return self._composed(start, number, satellites, line_end(line), notes) if satellites else None

    def _composed(
        self,
        start: EpochLine,
        number: int,
        satellites: list[irregular.SatelliteLines],
        end: bytes,
        notes: LineWarnings,
    ) -> _Block | None:
        lines = irregular.compose(start, satellites, self._rinex2, notes)
        standard = parse_epoch_line(lines[0], self._rinex2)
        block = self._parse(standard, number, end.join([*lines, b""])) if standard else None
        if block is None:
            notes.lost(number, "left out an epoch that cannot be read", lines[0])
        return block

    def _parse(self, start: EpochLine, number: int, text: bytes) -> _Block | None:
        room = start.announced * self._layout.signals.shape[1]
        if room > len(self._rows):
            self._rows, self._places = blank_observations(room), np.zeros(room, fields.PLACE)
        count = fields.read_epoch(
            np.frombuffer(text, np.uint8),
            self._rinex2,
            self._layout,
            self._cells,
            self._listed[: start.announced],
            self._rows,
            self._places,
        )
        if count < 0:
            return None
        rows, places = _copy(self._rows, count), _copy(self._places, count)
        if start.flag == POWER_FAILURE:
            rows["lost_lock"] = places["phase"] != ABSENT
        return _Block(start, number, text, rows, places)

    def _added(
        self, blocks: list[_Block], new: _Block, notes: LineWarnings, repeats: WasteLimit
    ) -> list[_Block]:
        """Blocks of different satellites stay as they are. Those that share one become a single block."""
        had, brought = set().union(*map(_contents, blocks)), _contents(new)
        if blocks and brought <= had and (brought or any(new.text == b.text for b in blocks)):
            repeats.waste()
            return blocks
        satellites = {key // (2 * SIGNALS) for key in had}
        if len(blocks) < irregular.MAX_SATELLITES and satellites.isdisjoint(new.rows["satellite"].tolist()):
            return [*blocks, new]
        listed = []
        for block in (*blocks, new):
            body = list(enumerate(block.text.splitlines(keepends=True)[1:], block.number + 1))
            listed += irregular.satellites_of(block.start, block.number, body, self._header, notes)
        merged = self._composed(blocks[0].start, blocks[0].number, listed, line_end(new.text), notes)
        return [merged] if merged else blocks

    @staticmethod
    def _joined(time_ns: int, blocks: list[_Block]) -> TextEpoch:
        if len(blocks) == 1:
            return TextEpoch(time_ns, blocks[0].rows, text=blocks[0].text, places=blocks[0].places)
        places = np.concatenate([block.places for block in blocks])
        starts = np.cumsum([0, *(len(block.text) for block in blocks[:-1])], dtype=np.int32)
        shifts = np.repeat(starts, [len(block.rows) for block in blocks])
        for name in ("code", "phase"):
            places[name] += shifts * (places[name] != ABSENT)
        rows = np.concatenate([block.rows for block in blocks], dtype=blocks[0].rows.dtype)
        return TextEpoch(time_ns, rows, text=b"".join(block.text for block in blocks), places=places)

    def _looks_cut(self, line: bytes) -> bool:
        """Judge a last line that has no line end: an editor leaves those too."""
        name = 0 if self._rinex2 else 3
        if len(line) < name or 0 < (len(line) - name) % fields.FIELD < fields.NUMBER:
            return True
        before = self._last_text.splitlines()[-1].rstrip() if self._last_text else b""
        return before[:name] == line[:name] and len(line) < len(before) - 2

    def _learn_habits(self, rows: Array) -> bool:
        """What RINEX 2 headers do not tell: which codes are filled, and the unit of the strengths."""
        if self._habits_known or not self._rinex2 or not len(rows):
            return False
        self._habits_known = True
        systems, has_code = rows["satellite"] // PER_SYSTEM, np.isfinite(rows["code_m"])
        for system, signal in {*zip(systems.tolist(), rows["signal"].tolist(), strict=True)}:
            in_band = has_code & (systems == system) & (rows["signal"] // PER_BAND == signal // PER_BAND)
            if in_band.any() and signal not in rows["signal"][in_band]:
                self._blank_codes.add((system, signal))
        strengths = rows["cn0_dbhz"][np.isfinite(rows["cn0_dbhz"])]
        if len(strengths):
            self._foreign_strengths = not MIN_BEST_CN0_DBHZ <= strengths.max() <= fields.MAX_CN0_DBHZ
        return bool(self._blank_codes or self._foreign_strengths)


def _contents(block: _Block) -> set[int]:
    """A key for each code and each phase."""
    keys = 2 * (block.rows["satellite"].astype(np.int64) * SIGNALS + block.rows["signal"])
    return {
        *keys[block.places["code"] != ABSENT].tolist(),
        *(keys[block.places["phase"] != ABSENT] + 1).tolist(),
    }


def _copy(array: Array, count: int) -> Array:
    """NumPy copies structured arrays field by field; this is many times quicker."""
    return np.frombuffer(bytearray(array.view(np.uint8)[: count * array.itemsize]), array.dtype)

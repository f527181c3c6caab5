"""The truth of a simulated stream, and readers that hold each output against it."""

import random
from bisect import bisect_left, bisect_right
from collections import defaultdict
from datetime import datetime
from functools import cache

import orjson

from phasemend.gnss.time import NS, WEEK_NS, from_calendar
from phasemend.lab.simulator import Encoder, Scenario, faults, simulate
from tests.rtcm.readers import Readers, cells_of, frames_of

DURATION_S = 110
JUMP_M = 0.06  # the smallest slip here is half a cycle, 9.5 cm
SIGNAL_IDS = {"1C": 2, "2W": 10}
WAVELENGTHS_M = {"1": 299.792458 / 1575.42, "2": 299.792458 / 1227.6}


class Truth:
    """A GPS station at 1 Hz whose receiver often relocks. Most relocks can be repaired, and some cannot."""

    def __init__(self, seed, level):
        rng, plain = random.Random(seed), Scenario(seed=seed, systems="G", bands=2, mask_deg=25, duration_s=1)
        names = sorted(set(next(iter(simulate(plain))).epoch.satellites))
        troubles = []
        for at_s in range(8, DURATION_S, 2):
            chosen, kind = (rng.choice(names),), rng.random()
            cycles = (rng.randint(1, 9) + (0.5 if kind < 0.15 else 0), rng.randint(-9, -1))
            gap = faults.Gap(at_s, rng.choice((3, 8, 20)), chosen)
            troubles.append(gap if kind > 0.9 else faults.InjectedSlip(at_s, cycles, chosen, announced=True))
        scenario = Scenario(**vars(plain) | {"duration_s": DURATION_S, "faults": tuple(troubles)})
        encoder, self.start_ns = Encoder(None, level), scenario.start_ns
        self.epochs, self.phases_m = [], []
        for sample in simulate(scenario):
            self.epochs.append(list(frames_of(encoder.encode(sample)))[-1])  # its one MSM
            self.phases_m.append(dict(zip(keys_of(sample.epoch), sample.true_phase_m.tolist(), strict=True)))

    def second_of(self, time_ns):
        return round((time_ns - self.start_ns) % WEEK_NS / NS)


truth_of = cache(Truth)


def keys_of(epoch):
    return [(name, SIGNAL_IDS[code]) for name, code in zip(epoch.satellites, epoch.signals, strict=True)]


class Oracle:
    """One user of one output. Like `convbin`, it discards an epoch that is older than its latest."""

    def __init__(self, name, truth):
        self.name, self.truth = name, truth
        self.jumps = []
        self.losses = []
        """(signal, second of its phase before, second) of each flag on a signal that it had."""
        self.seconds = defaultdict(list)  # of each signal's phases
        self._latest, self._errors_m = -1, {}

    def note(self, second, phases_m, flagged_by_rule, flagged):
        if not self._latest <= second < DURATION_S:  # nobody believes a stray time tag
            return
        self._latest = second
        for key, phase_m in phases_m.items():
            error_m, seconds = phase_m - self.truth.phases_m[second][key], self.seconds[key]
            if seconds and abs(error_m - self._errors_m[key]) > JUMP_M:
                unaware = [rule for rule, keys in flagged_by_rule.items() if key not in keys]
                if unaware:
                    self.jumps.append(
                        f"{self.name}: {key} jumps from {seconds[-1]} to {second} s for {unaware}"
                    )
            if seconds and key in flagged and second > seconds[-1]:
                self.losses.append((key, seconds[-1], second))
            self._errors_m[key] = error_m
            seconds.append(second)

    def phases_between(self, key, first, last):
        return bisect_left(self.seconds[key], last) - bisect_right(self.seconds[key], first)


class RtcmOracle(Oracle):
    """The rules of RTKLIB, Ginan and RTCM itself, and BNC's where the service is set up for it."""

    def __init__(self, name, truth, bnc):
        super().__init__(name, truth)
        self._readers, self._bnc, self._locks_ms = Readers(), bnc, {}
        self._at_zero = set()  # satellites whose longest lock time is zero

    def take(self, data):
        for frame in frames_of(data):
            second, cells = self.truth.second_of((int.from_bytes(frame[6:10]) >> 2) * 10**6), cells_of(frame)
            phases, seen = self._readers.read(frame)
            seen["rtcm"] = {
                key for key in phases if self._lost_by_rtcms_rule(key, second, cells[key].lock_ms)
            }
            at_zero = {name for name, longest_ms in self._readers.longest.items() if not longest_ms}
            # BNC sees only a fall, so nothing can tell it of a restart that follows another at once.
            seen["bnc"] |= {key for key in phases if not self._bnc or key[0] in at_zero & self._at_zero}
            self._at_zero = at_zero
            zeros = {key for key in phases if not cells[key].lock_ms}
            self.note(second, {key: cells[key].phase_m for key in phases}, seen, zeros)

    def _lost_by_rtcms_rule(self, key, second, lock_ms):
        if not self._latest <= second < DURATION_S:
            return False
        before_ms, self._locks_ms[key] = self._locks_ms.get(key, 0), lock_ms
        gap_ms = 1000 * (second - self.seconds[key][-1]) if self.seconds[key] else 0
        return lock_ms < max(before_ms, gap_ms, 1)


class ObsOracle(Oracle):
    def take(self, payload):
        obs = orjson.loads(payload)
        keys = [(name, SIGNAL_IDS[code]) for name, code in zip(obs["satellite"], obs["signal"], strict=True)]
        self._rows(round(obs["gps_seconds"] * NS), keys, obs["phase_m"], obs["lost_lock"])

    def take_epoch(self, epoch):
        rows = epoch.observations
        self._rows(epoch.time_ns, keys_of(epoch), rows["phase_m"].tolist(), rows["lost_lock"].tolist())

    def _rows(self, time_ns, keys, phases_m, lost):
        flagged = {key for key, flag in zip(keys, lost, strict=True) if flag}
        phases_m = {key: m for key, m in zip(keys, phases_m, strict=True) if m is not None and m == m}
        if phases_m:
            self.note(self.truth.second_of(time_ns), phases_m, {"lost_lock": flagged}, flagged)


class RinexOracle(Oracle):
    """The loss-of-lock bit."""

    def take(self, text):
        head, _, body = text.partition("END OF HEADER")
        codes = next(line[7:60].split() for line in head.splitlines() if "SYS / # / OBS TYPES" in line)
        for block in body.split("\n>")[1:]:
            first, *lines = block.splitlines()
            if first[30] not in "01":
                continue
            time_ns = from_calendar(datetime(*(round(float(field)) for field in first.split()[:6])))
            fields = {
                (line[:3], SIGNAL_IDS[code[1:]]): (line[3 + 16 * i :][:15].ljust(15), WAVELENGTHS_M[code[1]])
                for line in lines
                for i, code in enumerate(codes)
                if code[0] == "L" and line[3 + 16 * i :][:14].strip()
            }
            phases_m = {
                key: float(field[:14]) * wavelength_m for key, (field, wavelength_m) in fields.items()
            }
            flagged = {key for key, (field, _) in fields.items() if field[14] in "1357"}
            self.note(self.truth.second_of(time_ns), phases_m, {"RINEX": flagged}, flagged)

"""The loops of a log from any source."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from controller.durations import format_duration
from controller.errors import BadInput
from softloop.identification.cells import Floats
from softloop.identification.columns import listed, pick
from softloop.identification.log import Log, LogReader
from softloop.identification.table import Column
from softloop.identification.time_units import words
from softloop.report.records import MAX_LOOPS, LoopRecord, RecordedLoops, held, loops_among

_AUTO = {"auto", "automatic", "automatik", "aut", "a", "cascade", "cas", "casc", "rcas", "remote"}
_MANUAL = {"manual", "man", "m", "hand", "iman", "rout", "lo", "oos", "off", "track"}
_TRUE, _FALSE = {"1", "true", "on", "yes"}, {"0", "false", "off", "no"}
_LIMITS = {"none": 0.0, "held": 0.0, "high": 1.0, "low": 1.0, "not in use": 2.0}
_GAP = 10  # times as long as nine in ten of the steps


class LoopReader:
    """Each of `loops` is pv, setpoint, output and perhaps mode. `auto` are the modes in auto."""

    def __init__(
        self, reader: LogReader, loops: Sequence[Sequence[str]], auto: Sequence[str]
    ) -> None:
        self.reader, self.loops, self.auto = reader, loops, auto
        self.columns, self.notes = reader.columns, [reader.clock.note, *reader.clock.warnings]
        tags, note = reader.tags(loops[0][0] if loops else None)
        self.by_tag = bool(tags)
        if tags:
            self.columns = tags
            self.notes.append(note)

    def read(self, since: str | None, until: str | None) -> RecordedLoops:
        loops = self._named() if self.loops else self._guessed()
        if len(loops) > MAX_LOOPS:
            raise BadInput(f"it has more than the limit of {MAX_LOOPS} loops")
        found = {
            (name, role): values
            for name, roles in loops.items()
            for role, column in roles.items()
            if (values := self._values(role, column)) is not None
        }
        time, merged, _ = self.reader.on_one_clock(np.array(list(found.values())), self.by_tag)
        chosen = self._within(time, since, until)
        signals: dict[str, dict[str, Floats]] = {name: {} for name in loops}
        for (name, role), values in zip(found, merged, strict=True):
            signals[name][role] = (self._pv(time, values) if role == "pv" else held(values))[chosen]
        time = time[chosen]
        records = [_record(name, own) for name, own in signals.items()]
        lasts = self._lasts(time)
        notes = [*self.notes, *self.reader.notes, *self.reader.warnings]
        return RecordedLoops(time - time[0], lasts, records, list(dict.fromkeys(notes)))

    def _guessed(self) -> dict[str, dict[str, Column]]:
        names = [column.name for column in self.columns]
        loops = {
            loop: {role: pick(self.columns, name, "--loop") for role, name in roles.items()}
            for loop, roles in loops_among(names).items()
        }
        if not loops:
            raise BadInput(
                f"no loop can be told from the names {listed(self.columns)}. "
                "Name each with --loop PV SETPOINT OUTPUT [MODE]"
            )
        for loop, roles in loops.items():
            taken = ", ".join(f"{role} {column.label}" for role, column in roles.items())
            self.notes.append(f"{loop}: {taken}.")
        return loops

    def _named(self) -> dict[str, dict[str, Column]]:
        loops = {}
        for given in self.loops:
            if not 3 <= len(given) <= 4 or given[0] == "-":
                raise BadInput(
                    '--loop takes PV SETPOINT OUTPUT [MODE], with "-" for one not logged'
                )
            roles = {
                role: pick(self.columns, choice, "--loop")
                for role, choice in zip(("pv", "setpoint", "output", "mode"), given, strict=False)
                if choice != "-"
            }
            if (name := roles["pv"].name or roles["pv"].label) in loops:
                raise BadInput(f"--loop: two loops have the measurement {roles['pv'].label}")
            loops[name] = roles
        return loops

    def _values(self, role: str, column: Column) -> Floats | None:
        if role == "mode":
            return self._mode(column)
        if role == "limit":
            codes = _coded(column, lambda word: _LIMITS.get(word, math.nan))
            return None if np.isnan(codes).all() else codes
        if not any(column.cells) and not self.loops:
            self.notes.append(f"{column.label} is empty.")
            return np.full(len(column.cells), math.nan)
        return self.reader.readings(column)

    def _mode(self, column: Column) -> Floats | None:
        """1 in auto. Makers number the modes differently, so a number is not guessed at."""
        seen = {_plain(cell) for cell in set(column.cells)} - {""}
        said = words(column.name.rpartition(".")[2])
        auto, manual = _AUTO, _MANUAL
        if self.auto:
            auto, manual = set(map(_plain, self.auto)), seen
        elif seen <= _TRUE | _FALSE and len(meant := said & {"auto", "manual", "man"}) == 1:
            auto, manual = (_TRUE, _FALSE) if meant == {"auto"} else (_FALSE, _TRUE)
        if unknown := sorted(seen - auto - manual):
            self.notes.append(
                f"{column.label} reads {', '.join(word[:20] for word in unknown[:5])}, so the mode "
                "is not known there. Say which values mean auto with --auto."
            )
        codes = _coded(column, lambda word: 1 if word in auto else 0 if word in manual else -1)
        return codes if (codes >= 0).any() else None

    def _pv(self, time: Floats, values: Floats) -> Floats:
        """A historian's reading is held until its next; a table's, about as long as is usual."""
        read = np.isfinite(values)
        if self.by_tag or read.sum() < 2:
            return held(values)
        age = time - held(np.where(read, time, math.nan))
        return np.where(age < 0.99 * np.median(np.diff(time[read])), held(values), math.nan)

    def _within(self, time: Floats, since: str | None, until: str | None) -> slice:
        stamp, time = self.reader.stamp_at(time[0]), time - time[0]
        log = Log(time, time, time, "", "", first_stamp=stamp)
        first = np.searchsorted(time, log.seconds_at(since) if since else 0.0)
        end = np.searchsorted(time, log.seconds_at(until) if until else math.inf, side="right")
        if end - first < 2:
            raise BadInput(
                f"--since and --until leave fewer than two rows of its {format_duration(time[-1])}"
            )
        return slice(first, end)

    def _lasts(self, time: Floats) -> Floats:
        steps = np.diff(time)
        gaps = steps > _GAP * np.quantile(steps, 0.9)
        if gaps.any():
            total = format_duration(float(steps[gaps].sum()))
            self.notes.append(f"Gaps without rows are left out: {gaps.sum()}, of {total} in all.")
        return np.append(np.where(gaps, 0.0, steps), 0.0)


def _record(name: str, signals: dict[str, Floats]) -> LoopRecord:
    mode, limit = signals.get("mode"), signals.get("limit")
    return LoopRecord(
        name,
        signals["pv"],
        signals.get("setpoint"),
        signals.get("output"),
        in_auto=None if mode is None else np.where(mode < 0, math.nan, mode),
        at_limit=None if limit is None else (limit == _LIMITS["high"]).astype(float),
        not_in_use=None if limit is None else (limit == _LIMITS["not in use"]).astype(float),
    )


def _coded(column: Column, code: Callable[[str], float]) -> Floats:
    codes = {cell: code(_plain(cell)) if cell else math.nan for cell in set(column.cells)}
    return np.array([codes[cell] for cell in column.cells], float)


def _plain(cell: str) -> str:
    """In lower case, and a whole number without its decimals."""
    whole, _, decimals = cell.replace(",", ".").partition(".")
    return whole if whole.isdigit() and not decimals.strip("0") else cell.strip().lower()

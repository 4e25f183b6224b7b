"""The figures of each loop, what stands out among them, and which loops need attention most."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from controller.durations import format_duration
from softloop.identification.cells import Floats
from softloop.report.oscillations import Swing, is_shared, lasting_swings
from softloop.report.records import LoopRecord, RecordedLoops

Rows = NDArray[np.bool_]

_NOTABLE = 10.0  # percent of the time
_NEAR_LIMIT = 0.001  # of the output's span
_DEADBAND = 0.005  # of the output's span
_NEGLIGIBLE = 1e-5  # of the measurement's size
_OFFSET = 0.005  # of the setpoint's size


@dataclass
class Oscillation:
    period: float
    amplitude: float
    time_percent: float
    shared_with: list[str]
    in_setpoint: bool | None
    in_output: bool | None


@dataclass
class LoopReport:
    """None stands for what the record does not show."""

    name: str
    attention: float = 0.0
    auto_percent: float | None = None
    limit_percent: float | None = None
    not_in_use_percent: float | None = None
    no_reading_percent: float = 0.0
    mean_error: float | None = None
    mean_absolute_error: float | None = None
    rms_error: float | None = None
    travel: float | None = None
    travel_per_hour: float | None = None
    reversals: int | None = None
    reversals_per_hour: float | None = None
    oscillations: list[Oscillation] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)


@dataclass
class Report:
    duration: float
    loops: list[LoopReport]  # those that need attention most come first
    notes: list[str]


def assess(
    recording: RecordedLoops,
    limits: tuple[float, float] | None = None,
    deadband: float | None = None,
) -> Report:
    """`limits` are those of outputs whose record does not say when they are limited."""
    loops = [_Loop(record, recording.lasts, limits) for record in recording.loops]
    reports = [loop.report(loops, deadband) for loop in loops]
    notes = list(recording.notes)
    if assumed := [loop.record.name for loop in loops if loop.assumes_percent]:
        notes.append(
            f"Outputs are taken to be limited to 0 and 100, unless --limits says otherwise: "
            f"{', '.join(assumed)}."
        )
    reports.sort(key=lambda report: -report.attention)
    return Report(float(recording.lasts.sum()), reports, notes)


def reversals(values: Floats, deadband: float) -> int:
    """How often the values turn back by more than `deadband`."""
    values = values[np.diff(values, prepend=np.nan) != 0]
    turns = np.diff(np.sign(np.diff(values)), prepend=0, append=0) != 0
    moves, direction, low, high = 0, 0, np.inf, -np.inf
    for value in values[turns].tolist() if len(values) > 1 else ():
        low, high = min(low, value), max(high, value)
        if direction <= 0 and value - low > deadband:
            moves, direction, high = moves + 1, 1, value
        elif direction >= 0 and high - value > deadband:
            moves, direction, low = moves + 1, -1, value
    return max(moves - 1, 0)


class _Loop:
    def __init__(
        self, record: LoopRecord, lasts: Floats, limits: tuple[float, float] | None
    ) -> None:
        self.record = record
        # A loop that a reload added or removed is judged on the time in which it existed.
        signals = (record.pv, record.setpoint, record.output, record.in_auto)
        exists = np.any([np.isfinite(values) for values in signals if values is not None], axis=0)
        self.all_lasts, self.lasts = lasts, lasts * exists
        self.output = np.empty(0) if record.output is None else record.output
        self.output = self.output[np.isfinite(self.output)]
        is_percent = len(self.output) and self.output.min() >= 0 and self.output.max() <= 100
        self.assumes_percent = bool(is_percent and limits is None and record.at_limit is None)
        self.limits = (0.0, 100.0) if self.assumes_percent else limits
        self.in_auto = exists if record.in_auto is None else exists & (record.in_auto != 0)
        self.acting = self.in_auto
        if record.not_in_use is not None:
            self.acting = self.in_auto & (record.not_in_use != 1)

    @cached_property
    def swings(self) -> list[Swing]:
        """Those of the measurement, and those that only the error shows, as on a ramp."""
        record = self.record
        found = self._swings_in(record.pv)
        if record.setpoint is not None and np.any(np.abs(np.diff(record.setpoint)) > 0):
            for swing in self._swings_in(record.pv - record.setpoint, like=record.pv):
                same = [s for s in found if is_shared(swing, s, self.lasts)]
                if not same or swing.rows.sum() > 1.5 * same[0].rows.sum():
                    found = [s for s in found if all(s is not other for other in same)] + [swing]
        return found

    def report(self, loops: "list[_Loop]", deadband: float | None) -> LoopReport:
        record, report = self.record, LoopReport(self.record.name)
        report.no_reading_percent = self._percent(np.isnan(record.pv))
        self._find(report, report.no_reading_percent, "no reading")
        if record.in_auto is not None:
            if self._percent(np.isnan(record.in_auto)) < _NOTABLE:
                report.auto_percent = self._percent(record.in_auto == 1)
            self._find(report, self._percent(record.in_auto == 0), "not in auto")
        if record.not_in_use is not None:
            report.not_in_use_percent = self._percent(self.in_auto & ~self.acting)
            self._find(report, report.not_in_use_percent, "in auto with its output not in use")
        at_limit = self._at_limit()
        if at_limit is not None:
            report.limit_percent = self._percent(self.acting & at_limit)
            self._find(report, report.limit_percent, "in auto at a limit")
        if record.setpoint is not None:
            self._add_error(report, record.setpoint, at_limit)
        if len(self.output):
            self._add_travel(report, deadband)
        self._add_oscillations(report, loops)
        return report

    def _at_limit(self) -> Rows | None:
        if self.record.at_limit is not None:
            return np.asarray(self.record.at_limit == 1)
        if self.limits is None or (output := self.record.output) is None:
            return None
        low, high = self.limits
        near = _NEAR_LIMIT * (high - low)
        return (output <= low + near) | (output >= high - near)

    def _add_error(self, report: LoopReport, setpoint: Floats, at_limit: Rows | None) -> None:
        error = setpoint - self.record.pv
        rows = self.acting & np.isfinite(error) & (self.lasts > 0)
        if not rows.any():
            return
        report.mean_error = self._mean(error, rows)
        report.mean_absolute_error = self._mean(np.abs(error), rows)
        report.rms_error = self._mean(error**2, rows) ** 0.5
        free = rows if at_limit is None else rows & ~at_limit
        if free.any():
            offset = self._mean(error, free)
            spread = self._mean((error - offset) ** 2, free) ** 0.5
            if abs(offset) > max(2 * spread, _OFFSET * self._mean(np.abs(setpoint), free)):
                side = "below" if offset > 0 else "above"
                self._find(
                    report, self._percent(free), f"about {abs(offset):.3g} {side} its setpoint"
                )

    def _add_travel(self, report: LoopReport, deadband: float | None) -> None:
        if deadband is None:
            low, high = self.limits or (self.output.min(), self.output.max())
            deadband = _DEADBAND * (high - low)
        report.travel = float(np.abs(np.diff(self.output)).sum())
        report.reversals = reversals(self.output, deadband)
        if hours := float(self.lasts.sum()) / 3600:
            report.travel_per_hour = report.travel / hours
            report.reversals_per_hour = report.reversals / hours

    def _add_oscillations(self, report: LoopReport, loops: "list[_Loop]") -> None:
        if not self.swings:
            return
        beside = [
            None if values is None else self._swings_in(values)
            for values in (self.record.setpoint, self.record.output)
        ]
        for swing in self.swings:
            in_setpoint, in_output = (None if s is None else self._has(swing, s) for s in beside)
            others = [o.record.name for o in loops if o is not self and self._has(swing, o.swings)]
            share = self._percent(swing.rows)
            found = Oscillation(
                swing.period, swing.amplitude, share, others, in_setpoint, in_output
            )
            report.oscillations.append(found)
            report.findings.append(self._describe(found, swing))
        report.attention += self._percent(np.any([swing.rows for swing in self.swings], axis=0))

    def _describe(self, found: Oscillation, swing: Swing) -> str:
        period = format_duration(float(f"{found.period:.3g}"))
        text = (
            f"oscillates for {found.time_percent:.0f} % of the time, with a period of {period} "
            f"and an amplitude of {found.amplitude:.3g}"
        )
        if found.in_setpoint:
            text += "; its setpoint has that period too"
        if self.record.output is not None and np.all(np.diff(self.record.output[swing.rows]) == 0):
            text += "; its output stands still meanwhile"
        if found.shared_with:
            text += f"; shared with {', '.join(found.shared_with)}"
        return text

    def _swings_in(self, values: Floats, like: Floats | None = None) -> list[Swing]:
        size = np.fmax.reduce(np.abs(values if like is None else like))
        return lasting_swings(self.all_lasts, values, _NEGLIGIBLE * size)

    def _has(self, swing: Swing, among: list[Swing]) -> bool:
        return any(is_shared(swing, other, self.all_lasts) for other in among)

    def _find(self, report: LoopReport, percent: float, what: str) -> None:
        if percent >= _NOTABLE:
            report.attention += percent
            report.findings.append(f"{what} for {percent:.0f} % of the time")

    def _percent(self, rows: Rows) -> float:
        return float(100 * self.lasts[rows].sum() / (self.lasts.sum() or 1))

    def _mean(self, values: Floats, rows: Rows) -> float:
        return float(np.average(values[rows], weights=self.lasts[rows]))

"""The loops of a recorded run."""

import numpy as np

from controller.blocks.loops.modes import Mode
from controller.errors import BadInput
from controller.signals import HIGH, LOW, UNUSED
from softloop.history.export import chosen_range, timestamp
from softloop.history.reader import History
from softloop.identification.cells import Floats
from softloop.report.records import LoopRecord, RecordedLoops, loops_among

MAX_VALUES = 20_000_000  # 160 MB of doubles

_ROLES = ("pv", "setpoint", "output", "mode", "limit")


def read_history(history: History, since: str | None, until: str | None) -> RecordedLoops:
    start, end = chosen_range(history, since, until)
    loops: dict[str, dict[str, str]] = {}
    for number in history.layouts_within(start, end):
        points = history.layout(number).points
        loops |= {
            name: roles
            for name, roles in loops_among(points).items()
            if roles["pv"] == f"{name}.pv" and not name.startswith("plant.")
        }
    if not loops:
        raise BadInput("no scan of a loop is recorded in that time")
    paths = [roles.get(role, "") for roles in loops.values() for role in _ROLES]
    rows, stride = _rows(history, paths, start, end)
    if len(rows) < 2:
        raise BadInput("fewer than two scans are recorded in that time")
    time, stretch = rows[:, 0], rows[:, 1]
    notes = [f"From {timestamp(time[0])} to {timestamp(time[-1])}."]
    if history.last_layout().emulated:
        notes.append("This was recorded against the emulator.")
    if thinned := history.thinned_until(start, end):
        notes.append(f"Scans up to {timestamp(thinned)} are no longer kept, and are left out.")
    if history.overtaken:
        notes.append("Rows are missing: the history dropped them before they could be read.")
    if stride > 1:
        notes.append(
            f"Only one scan in {stride} is used, so travel and reversals may read low. "
            "Take a shorter time with --since and --until."
        )
    lasts = np.append(np.where(np.diff(stretch), 0.0, np.maximum(np.diff(time), 0.0)), 0.0)
    columns = rows[:, 2:].T.reshape(len(loops), len(_ROLES), -1)
    records = [_record(name, *own) for name, own in zip(loops, columns, strict=True)]
    return RecordedLoops(time - time[0], lasts, records, notes)


def _rows(history: History, paths: list[str], start: float, end: float) -> tuple[Floats, int]:
    """Time, the number of the unbroken stretch, and the paths; thinned out until they fit."""
    parts = [np.empty((0, 2 + len(paths)))]
    stride, seen, stretch = 1, 0, 0
    for piece in history.pieces(paths, start, end):
        stretch += not piece.joined
        rows = np.column_stack([piece.times, np.full(len(piece.times), stretch), piece.values])
        parts.append(rows[-seen % stride :: stride].copy())
        seen += len(rows)
        if seen // stride * rows.shape[1] > MAX_VALUES:
            parts, stride = [np.concatenate(parts)[::2].copy()], 2 * stride
    return np.concatenate(parts), stride


def _record(
    name: str, pv: Floats, setpoint: Floats, output: Floats, mode: Floats, limit: Floats
) -> LoopRecord:
    def flag(source: Floats, *codes: int) -> Floats | None:
        missing = np.isnan(source)
        return None if missing.all() else np.where(missing, np.nan, np.isin(source, codes))

    in_auto = flag(mode, Mode.AUTO, Mode.CASCADE)
    return LoopRecord(
        name, pv, setpoint, output, in_auto, flag(limit, HIGH, LOW), flag(limit, UNUSED)
    )

"""Feeds recorded readings, time steps and writes through the blocks again."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from controller.checkpoint import Checkpoint, adopt
from controller.device_status import DeviceState
from controller.errors import BadInput
from controller.points import Refused
from controller.program import Program
from controller.tags import Input
from softloop.config.loader import parse
from softloop.config.model import Config
from softloop.config.text import without_passwords
from softloop.history import schema
from softloop.history.reader import History, StoredLayout
from softloop.release import RELEASE

_MOST_NOTES = 20

Compared = dict[str, tuple[float, float]]
"""By signal: the recorded and the replayed value."""


@dataclass
class Difference:
    first_time: float
    recorded: float  # at that time
    replayed: float
    scans: int = 0
    largest: float = 0.0


@dataclass
class Replay:
    scans: int = 0
    skipped: int = 0  # recorded after a gap and before the next checkpoint
    differences: dict[str, Difference] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes and len(self.notes) < _MOST_NOTES:
            self.notes.append(text)


def replay(
    history: History,
    config: Config | None,
    start: float,
    end: float,
    each_scan: Callable[[float, Compared], None] | None = None,
) -> Replay:
    """Compare every output and block. Without `config`, the file is taken as it was recorded.

    The plant is not in the loop: an edited file meets the recorded readings, as if it had been
    reloaded at the checkpoint.
    """
    result = Replay()
    if history.thinned_until(start, end) is not None:
        result.note("the oldest scans of this range are gone: only their trend is left")
    for number in history.layouts_within(start, end):
        layout = history.layout(number)
        used = config or parse(layout.text, Path(layout.file))
        if missing := [name for name in used.inputs if f"{name}.raw" not in layout.columns]:
            raise BadInput(f"the recording has no readings of {', '.join(missing)}")
        if without_passwords(used.text) != layout.text:
            result.note("the file differs from the one that was running")
        for when, compared in _scans(history, number, used, (start, end), result):
            result.scans += 1
            for name, (recorded, replayed) in compared.items():
                if recorded != replayed:
                    found = result.differences.setdefault(
                        name, Difference(when, recorded, replayed)
                    )
                    found.scans += 1
                    if layout.release != RELEASE:
                        result.note(
                            f"this was recorded by another release ({layout.release}, not "
                            f"{RELEASE}), whose blocks may differ at limits, faults and switches"
                        )
                    found.largest = max(found.largest, abs(replayed - recorded))
            if each_scan:
                each_scan(when, compared)
    if not result.scans:
        raise BadInput("no scan of that range can be replayed: none was recorded")
    return result


def _scans(
    history: History, number: int, config: Config, span: tuple[float, float], result: Replay
) -> Iterator[tuple[float, Compared]]:
    layout, (start, end) = history.layout(number), span
    query = "SELECT number, end FROM checkpoints WHERE layout = ? ORDER BY number"
    checkpoints = dict(history.database.execute(query, (number,)).fetchall())
    first = max((frame for frame, when in checkpoints.items() if when <= start), default=0)
    program: Program | None = None
    expected = 0
    for frame, row, writes in _frames(history, number, first, end):
        if frame != expected:
            program = None
        expected, when, dt = frame + 1, row[schema.TIME], row[schema.DT]
        if program is not None:
            for path, value in writes:
                _write(program, path, value, result)
            if dt:
                compared = _step(program, layout, row)
                if when >= start:
                    yield when, compared
        elif frame in checkpoints:
            query = "SELECT data FROM checkpoints WHERE layout = ? AND number = ?"
            saved = schema.unpack_json(
                history.database.execute(query, (number, frame)).fetchone()[0]
            )
            program = config.program()
            adopt(program, Checkpoint(**saved), "scan")
        elif dt and when >= start:
            result.skipped += 1


def _frames(
    history: History, layout: int, first: int, end: float
) -> Iterator[tuple[int, list[float], list[tuple[str, Any]]]]:
    for begins, count, data, changes in history.chunks_from(layout, first, end):
        writes = json.loads(changes)
        for frame, row in enumerate(schema.unpack_rows(data, count).tolist(), begins):
            if frame >= first and row[schema.TIME] <= end:
                yield frame, row, [(path, value) for at, path, value in writes if at == frame]


def _write(program: Program, path: str, value: object, result: Replay) -> None:
    try:
        if not path.startswith("devices."):
            program.apply(path, value)
    except Refused as refusal:
        result.note(f"a recorded write does not apply: {refusal}")


def _step(program: Program, layout: StoredLayout, row: list[float]) -> Compared:
    columns = layout.columns
    for output in program.outputs:
        for flag in output.DEVICE_FLAGS:
            if column := columns.get(f"{output.name}.{flag}"):
                setattr(output, flag, bool(row[column[0]]))
    for tag in program.inputs:
        if column := columns.get(f"{tag.name}.fresh"):
            tag.out.fresh = bool(row[column[0]])
    for device in program.tag_alarms.devices.values():
        if column := columns.get(device.path("state")):
            device.current = DeviceState(int(row[column[0]]))
            device.reading_age = row[columns[device.path("reading_age")][0]]
    program.step([row[columns[f"{tag.name}.raw"][0]] for tag in program.inputs], row[schema.DT])
    return {
        part.name: (row[columns[part.name][0]], part.out.value)
        for part in program.parts.values()
        if part.name in columns and not isinstance(part, Input)
    }

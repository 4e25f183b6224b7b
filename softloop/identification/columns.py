"""Decides which columns are the time, the input and the output, or says why it cannot."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from controller.errors import BadInput, did_you_mean
from softloop.identification.cells import Floats
from softloop.identification.file_formats import plain
from softloop.identification.table import Column
from softloop.identification.time_units import SECONDS_BY_WORD, words

Choice = str | int | None
Reader = Callable[[Column], Floats]

_TIME = {"time", "timestamp", "datetime", "elapsed", "epoch", "tout", "uptime", "zeit", "tiempo"}
_TIME |= {"temps", "tempo", "tid", "tijd", "czas", "время", "时间", "時間"}
_COUNTER = {"index", "idx", "sample", "samples", "n", "k", "i", "row", "no", "nr", "id", "count"}
_COUNTER |= {"scan", "unnamed", "sequence", "seq", "record", "line", "point", "number", "counter"}
_COUNTER |= {"iteration", "cycle", "frame", "muestra", "nummer"}
_SETPOINT = {"sp", "setpoint", "set", "ref", "reference", "target", "sv", "sollwert", "consigna"}
_INPUT = {"u", "input", "mv", "op", "co"}
_OUTPUT = {"y", "pv", "measurement", "measured"}
_ACTUATOR = {"valve", "heater", "control", "pwm", "duty", "pump", "command", "drive"}
_QUALITY = {"quality", "status"}


def is_quality(column: Column) -> bool:
    return bool(words(column.name) & _QUALITY)


def is_named_as_counter(column: Column) -> bool:
    return bool(words(column.name) & _COUNTER) or is_counter_unit(column) or column.name == "#"


def is_counter_unit(column: Column) -> bool:
    return column.unit.lower() in ("sequence", "samples", "index")


def is_named_as_time(column: Column, read: Reader) -> bool:
    said = words(column.name)
    units = SECONDS_BY_WORD.keys() - {"h", "d"}
    if "t" in said:
        bare = not re.search(r"\d", column.name) and said - {"t"} <= units | {"h"}
        if not bare or len(said) > 1 or "t" in column.name:
            return bare
        # A capital T is usually a temperature.
        return column.position == 1 and _is_clocklike(read(column))
    return (bool(said & _TIME) and "." not in column.name) or (bool(said) and said <= units)


def pick(columns: Sequence[Column], choice: str | int, flag: str) -> Column:
    """The column with this name, else the one at this position from 1."""
    wanted = plain(str(choice)).strip()
    spellings: list[Callable[[str], str]] = [
        str,
        _folded,
        lambda name: _folded(re.sub(r"[(\[].*", "", name)),
    ]
    for spell in spellings if isinstance(choice, str) and wanted else []:
        found = [c for c in columns if c.name and spell(c.name) == spell(wanted)]
        if len(found) > 1:
            positions = " and ".join(str(column.position) for column in found)
            raise BadInput(f'{flag}: columns {positions} are named "{wanted}". Give a position')
        if found:
            return found[0]
    for column in columns:
        if wanted == str(column.position):
            return column
    found = [c for c in columns if wanted and _folded(wanted) in map(_folded, c.other_names)]
    if len(found) == 1:
        return found[0]
    hint = did_you_mean(wanted, [column.name for column in columns if column.name])
    raise BadInput(f'{flag}: no column "{wanted}".{hint or f" There are {listed(columns)}."}')


def guess_time(columns: Sequence[Column], read: Reader) -> Column | None:
    """The clock, or a column that runs like one."""
    stamps = [column for column in columns if column.holds_stamps]
    numeric = [column for column in columns if column.holds_numbers]
    named = [column for column in numeric if is_named_as_time(column, read)]
    if stamps and all(column.cells == stamps[0].cells for column in stamps):
        if ":" in "".join(stamps[0].sample) or not named:
            return stamps[0]
    elif stamps:
        raise BadInput(f"{listed(stamps)} all hold timestamps. Choose one with --time")
    if not named and len(numeric) > 2:
        named = numeric[:1] if _is_clocklike(read(numeric[0])) else []
    elif len(named) > 1:
        named = [column for column in named if _is_clocklike(read(column))]
    if len(named) > 1:
        raise BadInput(f"cannot tell which of {listed(named)} is the time. Name it with --time")
    return named[0] if named else None


def guess_signals(
    columns: Sequence[Column], given_input: Column | None, given_output: Column | None, read: Reader
) -> tuple[Column, Column]:
    """The plant's input and output among `columns`, as far as the user left them open."""
    if given_input and given_output:
        return given_input, given_output
    candidates = [
        column
        for column in columns
        if column.holds_numbers
        and column not in (given_input, given_output)
        and not _is_setpoint(column)
        and not is_quality(column)
        and not is_named_as_time(column, read)
        and not (
            (words(column.name) <= _COUNTER or is_counter_unit(column)) and _counts(read(column))
        )
    ]
    needed = 1 if given_input or given_output else 2
    if len(candidates) > needed:
        candidates = [column for column in candidates if len(set(column.cells) - {""}) > 1]
    outputs = [given_output] if given_output else _named(candidates, _OUTPUT)
    inputs = [given_input] if given_input else _named(candidates, _INPUT)
    # "output" is the plant's beside an "input", and the controller's beside a "pv".
    either = [c for c in _named(candidates, {"output", "out", "cv"}) if c not in inputs + outputs]
    if outputs and not inputs:
        inputs = either
    elif inputs and not outputs:
        outputs = either
    if len(candidates) == needed:
        if not inputs and not outputs:
            inputs = _named(candidates, _ACTUATOR) or _stepped(candidates, read)
        if inputs and not outputs:
            outputs = [column for column in candidates if column not in inputs]
        elif outputs and not inputs:
            inputs = [column for column in candidates if column not in outputs]
    if len(inputs) != 1 or len(outputs) != 1 or inputs[0] is outputs[0]:
        likely = candidates if len(columns) > 20 and len(candidates) > 1 else columns
        raise BadInput(
            f"cannot tell the plant's input and output among {listed(likely)}. "
            "Name them with --input and --output"
        )
    if needed == 2 and _is_named_from_the_controller(inputs[0], outputs[0], columns, read):
        return outputs[0], inputs[0]
    return inputs[0], outputs[0]


def guess_setpoint(columns: Sequence[Column], output: Column) -> Column | None:
    """The one column that is named as the setpoint of `output`."""
    found = [column for column in columns if column.holds_numbers and _is_setpoint(column)]
    owners = (output.name, output.name.rpartition(".")[0], "")
    found = [column for column in found if column.name.rpartition(".")[0] in owners]
    if len(found) > 1:
        found = [c for c in found if c.name.rpartition(".")[2].lower() in _SETPOINT]
    return found[0] if len(found) == 1 else None


def _is_setpoint(column: Column) -> bool:
    # The textbook's r, but not the last letter of a tag such as A401_R.
    is_r = re.match(r"r\d?(?![^\W_]|-)", column.name.rpartition(".")[2], re.IGNORECASE)
    return bool(is_r or words(column.name) & _SETPOINT)


def _is_named_from_the_controller(
    input: Column, output: Column, columns: Sequence[Column], read: Reader
) -> bool:
    """Arduino's PID library calls the measurement Input, and what drives the plant Output."""
    if "input" not in words(input.name) or "output" not in words(output.name):
        return False
    setpoint = guess_setpoint(columns, input)
    if stepped := _stepped([input, output], read, least=0.15 if setpoint else 0.4):
        return stepped[0] is output
    if setpoint is None:
        return False
    target, *levels = (np.nanmedian(read(column)) for column in (setpoint, input, output))
    return bool(abs(levels[0] - target) < abs(levels[1] - target))


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", " ", name).strip().casefold()


def listed(columns: Sequence[Column]) -> str:
    more = f" and {len(columns) - 20} more" if len(columns) > 20 else ""
    return ", ".join(column.label for column in columns[:20]) + more


def _named(columns: Sequence[Column], names: set[str]) -> list[Column]:
    """Of columns with the same contents, such as an input and its loop's pv, only the first."""
    found = [column for column in columns if words(column.name.rpartition(".")[2]) & names]
    return [c for i, c in enumerate(found) if all(c.cells != other.cells for other in found[:i])]


def _is_clocklike(values: Floats) -> bool:
    """Whether the values run one way, in mostly similar steps."""
    steps = np.diff(values[np.isfinite(values)])
    moves = steps[steps != 0]
    if len(moves) < max(len(steps) / 2, 1):
        return False
    ratios = moves / (np.median(moves) or 1.0)
    return bool(np.mean(ratios > 0) > 0.95 and np.mean((ratios > 0.3) & (ratios < 3)) > 0.7)


def _counts(values: Floats) -> bool:
    return bool(np.all(np.diff(values) == 1))


def _stepped(pair: Sequence[Column], read: Reader, least: float = 0.15) -> list[Column]:
    """The column that moves in large steps while the other creeps, if there is one."""
    sizes = []
    for column in pair:
        values = read(column)
        values = values[np.isfinite(values)]
        jumps = np.abs(np.diff(values))
        sizes.append(np.median(jumps[jumps > 0]) / np.ptp(values) if jumps.any() else 1.0)
    is_clear = max(sizes) > least and max(sizes) > 4 * min(sizes)
    return [pair[int(np.argmax(sizes))]] if is_clear else []

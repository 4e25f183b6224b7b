"""Reads what a serial monitor or a printer's log captured: lines such as `T:50.2,U:40`."""

import re
from collections import Counter
from dataclasses import dataclass

from controller.errors import BadInput
from softloop.identification.cells import is_unit
from softloop.identification.rows import MAX_CELLS, Rows

MAX_LABELS = 200
MAX_LINE = 4000

_STAMP = (
    r"(?<![\d:])(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(?:T|,? +))?\d{1,2}:\d\d:\d\d"
    r"(?:\.\d+|[,:]\d{3}\b)?(?: ?[AP]M\b)?(?:Z|[-+]\d\d:\d\d)?"
)
_ANY_STAMP = re.compile(_STAMP)
_MONITOR_PREFIX = re.compile(rf"\s*(?:\[({_STAMP})\]:?|({_STAMP}) ?-?>) ?")
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
# A bare time in front, or Klipper's "Stats 100.0:".
_LEADING_TIME = re.compile(rf"\s*(?:(Stats) |\[\s*)?({_NUMBER})(?:\]|:(?!\d)|[\s,;])")
# The number after a slash is Marlin's target, as in "T:50.2 /60.0".
_VALUE = re.compile(
    rf"[:=]\s*\"?((?>{_NUMBER})(?![.:]\d)|(?i:nan|inf|ovf|null|true|false|on|off)\b)"
    rf"(?: /({_NUMBER}))?"
)
_LABEL = re.compile(r"([^\W\d][\w@. -]*?|@\d?) ?(?:[(\[]([^()\[\]]*)[)\]])?[\"']?\s*$")
_GROUP = re.compile(r"(\w+)\"?:[\s{]")
_FIRST_WORD = re.compile(r" ?([^\s,;|\"{}]+)")
_BARE_NUMBER = re.compile(rf"(?<![^\s,;|])\"?{_NUMBER}\"?(?![^\s,;|])")

Label = tuple[str, str]
"""A label, after the heading that it stands under, as "extruder: temp=50" has one."""


@dataclass(frozen=True)
class _Line:
    time: str
    time_name: str
    values: dict[Label, str]
    units: dict[Label, str]
    bare_numbers: int


def split_monitor_prefix(line: str) -> tuple[str, str]:
    """The time that a serial monitor put in front of a line, if any, and the rest."""
    match = _MONITOR_PREFIX.match(line)
    return (match[1] or match[2], line[match.end() :]) if match else ("", line)


def is_labelled(sample: list[str]) -> bool:
    """Whether more of these lines label their numbers than list them."""
    lines = [_parse(line) for line in sample]
    labelled = [line for line in lines if line.values and not line.bare_numbers]
    repeats = Counter(label for line in labelled for label in line.values)
    listed = sum(line.bare_numbers > 0 for line in lines)
    return max(repeats.values(), default=0) > max(listed, 3)


def labelled_rows(numbered: list[tuple[int, str]]) -> Rows:
    """A column per label. Lines without a time fill one row until a label comes again."""
    lines = [(number, line) for number, text in numbered if (line := _parse(text)).values]
    timed = sum(len(line.values) * (1 if line.time else -1) for _, line in lines) > 0
    lines = [(number, line) for number, line in lines if line.time or not timed]
    counts = Counter(label for _, line in lines for label in line.values)
    common = {label for label, count in counts.most_common(MAX_LABELS) if count > 1}
    labels = [label for label in counts if label in common]
    if len(labels) * len(lines) > 5 * MAX_CELLS:
        raise BadInput("it has too many lines and labels. Cut it down to the test")
    records: list[tuple[int, str, dict[Label, str]]] = []
    units: dict[Label, str] = {}
    for number, line in lines:
        values = {label: value for label, value in line.values.items() if label in common}
        units |= line.units
        if records and not timed and not values.keys() & records[-1][2].keys():
            records[-1][2].update(values)
        elif values:
            records.append((number, line.time, values))
    uses = Counter(name for _, name in labels)
    names = [f"{group}.{name}" if group and uses[name] > 1 else name for group, name in labels]
    return Rows(
        [[time] * timed + [row.get(label, "") for label in labels] for _, time, row in records],
        [number for number, _, _ in records],
        names=[lines[len(lines) // 2][1].time_name] * timed + names,
        units=[""] * timed + [units.get(label, "") for label in labels],
    )


def _parse(text: str) -> _Line:
    text, time, time_name = text[:MAX_LINE], "", "time"
    if stamp := _ANY_STAMP.search(text):
        time, text = stamp[0], f"{text[: stamp.start()]};{text[stamp.end() :]}"
    elif leading := _LEADING_TIME.match(text):
        time, text = leading[2], text[leading.end() :]
        time_name = "seconds" if leading[1] else ""
    values: dict[Label, str] = {}
    units: dict[Label, str] = {}
    *parts, tail = _VALUE.split(text)
    gaps = [*parts[::3], tail]
    group = ""
    for index, (value, target) in enumerate(zip(parts[1::3], parts[2::3], strict=True)):
        unit, gaps[index + 1] = _split_unit(gaps[index + 1], is_last=index + 2 == len(gaps))
        before = gaps[index][-80:]
        group = next(reversed(_GROUP.findall(before)), group)
        if found := _LABEL.search(before.rstrip().rpartition("  ")[2]):
            name = found[1].removeprefix("ok ")
            while (group, name) in values:
                name += "'"
            values[group, name] = value
            units[group, name] = found[2] or unit
            if target:
                values[group, f"{name}.target"] = target
    return _Line(time, time_name, values, units, len(_BARE_NUMBER.findall(";".join(gaps))))


def _split_unit(after_value: str, is_last: bool) -> tuple[str, str]:
    """The unit that follows a value, and the rest. The next label is never taken for one."""
    word = _FIRST_WORD.match(after_value)
    if word and is_unit(word[1]) and (is_last or after_value[word.end() :].strip()):
        return word[1], after_value[word.end() :]
    return "", after_value

"""What the addresses of a `text` device say: what to send, and where in a line the value is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from controller.driver import Tag
from io_drivers.raw_numbers import safe_raw, whole
from io_drivers.text.numbers import Number, NumberReader

ARROW = "->"

_COLUMN = re.compile(r"([0-9]{1,3})(?: of ([0-9]{1,3}))?")
_SLOT = re.compile(r"\{(?:value)?(?::(\+?0?[0-9]{0,2}(?:d|\.[0-9][feE])))?\}")


@dataclass(frozen=True)
class Source:
    """Where an input's value is: after a label, in a column, or alone in its line."""

    query: str  # empty in a stream
    label: str = ""
    column: int = 0  # from 1
    columns: int = 0

    def find(self, line: str, reader: NumberReader) -> Number | None:
        if self.label:
            return reader.labelled(line, self.label)
        if self.column:
            row = reader.columns(line)
            return row[self.column - 1] if row and len(row) == self.columns else None
        # Some instruments put the query's own name before its answer.
        name = self.query.removesuffix("?")
        return reader.alone(line) or (reader.labelled(line, name) if name else None)

    def __str__(self) -> str:
        if self.column:
            return f"row of {self.columns} numbers" if self.columns > 1 else "lone number"
        return f'number after "{self.label}"' if self.label else "lone number"


@dataclass(frozen=True)
class Command:
    """How an output is written, and how the device shows that it took the value."""

    before: str
    number_format: str
    after: str
    query: str = ""  # sent after the command, to get the answer
    word: str = ""  # the answer, if it is always the same
    readback: Source | None = None  # where in the answer the value is, if it is there

    @property
    def is_answered(self) -> bool:
        return bool(self.word or self.readback)

    def number(self, value: float) -> str:
        """The value as it is sent. Without a format it has no exponent, which sketches misread."""
        if self.number_format.endswith("d"):
            return format(whole(value, -1e30, 1e30), self.number_format)
        if value != value:
            raise ValueError("NaN cannot be written to a device")
        if self.number_format:
            return format(value + 0.0, self.number_format)
        return f"{round(value, 6) + 0.0:f}".rstrip("0").rstrip(".")

    def text(self, value: float, decimal: str) -> str:
        return self.before + self.number(value).replace(".", decimal) + self.after


def sources_of(tags: Sequence[Tag], is_stream: bool) -> dict[str, Source]:
    """By input. A row is as long as the last column that is read of it, unless one says more."""
    sources = {tag.name: _source(tag, is_stream) for tag in tags}
    lengths: dict[str, int] = {}
    for source in sources.values():
        lengths[source.query] = max(lengths.get(source.query, 0), source.column, source.columns)
    return {
        name: replace(source, columns=lengths[source.query]) for name, source in sources.items()
    }


def command_of(tag: Tag) -> Command:
    template, *answers = _parts(tag, most=3)
    slots = list(_SLOT.finditer(template))
    if len(slots) != 1:
        raise tag.error(
            'expected a command with one place for the value, such as "VOLT {}", "U{:d}" or '
            '"SP {:.1f} -> OK"'
        )
    is_whole = tag.settings.type not in (None, "float32", "float64")
    number_format = slots[0][1] or ("d" if is_whole else "")
    command = Command(template[: slots[0].start()], number_format, template[slots[0].end() :])
    if answers:
        *query, answer = answers
        label, *rest = _SLOT.split(answer)
        readback = Source("", label.rstrip(" :=")) if rest else None
        command = replace(command, query="".join(query), word="" if rest else answer)
        command = replace(command, readback=readback)
    safe = safe_raw(tag)
    if abs(float(command.number(safe)) - safe) > max(1e-6, 0.01 * abs(safe)):
        raise tag.error(
            f"the raw safe value {safe:g} would be sent as {command.number(safe)}. Give the "
            "address more decimals",
            "safe",
        )
    return command


def _source(tag: Tag, is_stream: bool) -> Source:
    parts = _parts(tag, most=2)
    if is_stream and len(parts) > 1:
        raise tag.error('a stream is not asked: give a label such as "T", or a column such as "2"')
    query, place = ("", parts[0]) if is_stream else (parts[0], "".join(parts[1:]))
    if match := _COLUMN.fullmatch(place):
        column, columns = int(match[1]), int(match[2] or match[1])
        if not 1 <= column <= columns:
            raise tag.error('columns count from 1, as in "2 of 3"')
        return Source(query, column=column, columns=columns)
    label = _SLOT.split(place)[0].rstrip(" :=")
    return Source(query, label)


def _parts(tag: Tag, most: int) -> list[str]:
    parts = [part.strip() for part in tag.settings.address.split(ARROW)]
    if not all(parts) or len(parts) > most:
        raise tag.error(f'expected up to {most} parts with "{ARROW}" between them, and none empty')
    if re.search(r"[\r\n]", tag.settings.address):
        raise tag.error("an address is one line. The device's key line_end says how it ends")
    return parts

"""Groups tags into as few requests as the device allows."""

from collections.abc import Iterable, Sequence
from functools import cached_property

from io_drivers.modbus.fields import BIT_TABLES, Field
from io_drivers.modbus.messages import Request, read_request

Member = tuple[int, Field]  # a field, and its place in the row of values

_MOST_BITS = 1968
_MOST_WRITTEN_REGISTERS = 123


class Batch:
    """Tags of one table that travel in one request."""

    def __init__(self, members: list[Member]) -> None:
        self.members = members
        first = members[0][1]
        self.table, self.start = first.table, first.start
        self.end = max(field.end for _, field in members)

    @cached_property
    def read(self) -> Request:
        return read_request(self.table, self.start, self.end - self.start)

    def data(self, values: Sequence[float]) -> tuple[bytes, int]:
        """The registers to write, and the bits of each that these outputs own."""
        encoded = [field.encode(values[index]) for index, field in self.members]
        if self.members[0][1].address.bit is None:
            return b"".join(encoded), 0xFFFF
        mask = sum(field.mask for _, field in self.members)
        return sum(map(int.from_bytes, encoded)).to_bytes(2), mask

    def split(self) -> list["Batch"]:
        """Smaller batches, to try after a refusal: without gaps, else halves. Empty if none."""
        runs = plan_reads(self.members, max_gap=0, max_registers=self.end - self.start)
        if len(runs) > 1:
            return runs
        starts = sorted({field.start for _, field in self.members})
        middle = starts[len(starts) // 2]
        halves = [
            [member for member in self.members if (member[1].start >= middle) is upper]
            for upper in (False, True)
        ]
        return [Batch(half) for half in halves] if all(halves) else []


def plan_reads(members: Iterable[Member], max_gap: int, max_registers: int) -> list[Batch]:
    """Batches that skip at most `max_gap` unused addresses between two tags."""
    groups: list[list[Member]] = []
    end = 0
    for member in sorted(members, key=lambda m: (m[1].table, m[1].start)):
        field, first = member[1], groups[-1][0][1] if groups else None
        longest = _MOST_BITS if field.table in BIT_TABLES else max_registers
        if (
            first
            and first.table == field.table
            and field.start - end <= max_gap
            and field.end - first.start <= longest
        ):
            groups[-1].append(member)
            end = max(end, field.end)
        else:
            groups.append([member])
            end = field.end
    return [Batch(group) for group in groups]


def plan_writes(fields: Iterable[Field], max_registers: int) -> list[Batch]:
    """Batches without gaps, since a gap would be overwritten.

    Bits go register by register, and an output that is written on change goes alone.
    """
    words: list[Member] = []
    apart: dict[tuple[str, int], list[Member]] = {}
    for index, field in enumerate(fields):
        joins = field.address.bit is None and not field.tag.is_written_on_change
        (words if joins else apart.setdefault((field.table, field.start), [])).append(
            (index, field)
        )
    longest = min(max_registers, _MOST_WRITTEN_REGISTERS)
    return plan_reads(words, 0, longest) + [Batch(group) for group in apart.values()]

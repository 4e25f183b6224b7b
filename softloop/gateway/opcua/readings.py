"""One value of an attribute. It is encoded only if it is sent, and then once for all clients."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.ua import StatusCodes, TimestampsToReturn
from asyncua.ua.ua_binary import struct_to_binary

from controller.points import Point
from softloop.gateway.hub import Sample
from softloop.gateway.opcua.statuses import is_bad, status
from softloop.gateway.opcua.tree import TYPES


@dataclass
class Reading:
    value: Any = None
    kind: ua.VariantType = ua.VariantType.Null
    code: int = StatusCodes.Good
    time: float | None = None
    range: tuple[float, float] | None = None
    is_array: bool | None = None  # which a null value cannot show
    _encoded: tuple[TimestampsToReturn, bytes] | None = field(default=None, init=False)

    @classmethod
    def of_sample(cls, point: Point, sample: Sample, bad: int = StatusCodes.Bad) -> "Reading":
        """A bad value is null, as the standard asks, so that no client can mistake it."""
        if not sample.good:
            return cls(code=bad, time=sample.time, range=point.range)
        return cls(sample.value, TYPES[point.kind], StatusCodes.Good, sample.time, point.range)

    @classmethod
    def of_data_value(cls, stored: ua.DataValue) -> "Reading":
        variant, stamp = stored.Value or ua.Variant(), stored.SourceTimestamp
        code = stored.StatusCode.value if stored.StatusCode else StatusCodes.Good
        time = stamp.timestamp() if stamp else None
        return cls(variant.Value, variant.VariantType, code, time, is_array=variant.is_array)

    def says_the_same_as(self, other: "Reading") -> bool:
        ours, theirs = self.value, other.value
        return self.code == other.code and (ours == theirs or (ours != ours and theirs != theirs))

    def part(self, index_range: str | None) -> "Reading":
        """What a range such as "2" or "0:3" chooses of an array or a text."""
        if not index_range or is_bad(self.code):
            return self
        ends = index_range.split(":")
        if len(ends) > 2 or not all(end.isdecimal() and len(end) <= 10 for end in ends):
            return Reading(code=StatusCodes.BadIndexRangeInvalid)
        first, last = int(ends[0]), int(ends[-1])
        if len(ends) == 2 and first >= last:
            return Reading(code=StatusCodes.BadIndexRangeInvalid)
        if not isinstance(self.value, list | str | bytes) or first >= len(self.value):
            return Reading(code=StatusCodes.BadIndexRangeNoData)
        return Reading(self.value[first : last + 1], self.kind, self.code, self.time)

    def data_value(self, stamps: TimestampsToReturn = TimestampsToReturn.Both) -> ua.DataValue:
        stamp: Any = None if self.time is None else datetime.fromtimestamp(self.time, UTC)
        has_both = stamps == TimestampsToReturn.Both
        return ua.DataValue(
            ua.Variant(self.value, self.kind, is_array=self.is_array),
            status(self.code),
            stamp if has_both or stamps == TimestampsToReturn.Source else None,
            stamp if has_both or stamps == TimestampsToReturn.Server else None,
        )

    def encoded(self, stamps: TimestampsToReturn) -> bytes:
        if self._encoded is None or self._encoded[0] != stamps:
            self._encoded = stamps, struct_to_binary(self.data_value(stamps))
        return self._encoded[1]

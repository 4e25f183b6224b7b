"""A monitored item: its mode, its filter and its queue."""

import math
import struct
import time
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

from asyncua import ua
from asyncua.ua import DataChangeTrigger, DeadbandType, MonitoringMode, StatusCodes
from asyncua.ua.ua_binary import struct_to_binary
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # as decoded; `ua` has a subclass

from softloop.gateway.opcua.events import EventFilter, UaEvent, server_event
from softloop.gateway.opcua.readings import Reading
from softloop.gateway.opcua.statuses import ServiceError
from softloop.gateway.opcua.tree import FASTEST_SAMPLING

MAX_QUEUE = 1000  # of values
MAX_EVENT_QUEUE = 10_000
_FEWEST_EVENTS, _USUAL_EVENTS = 10, 1000
_SLOWEST_SAMPLING = 3_600_000.0
_SAMPLING_STEP = 10.0  # ms; items of one interval are sampled together
_OVERFLOW = 0x480  # the bits of a status that tell of values lost from a queue
_HANDLE = struct.Struct("<I")


class Item:
    """`ready` is its subscription's ordered set of the items that have something to report."""

    def __init__(self, number: int, ready: dict["Item", None]) -> None:
        self.number = number
        self.handle = 0
        self.mode = MonitoringMode.Disabled
        self.interval = 0.0  # ms
        self.queue: list[Any] = []
        self.queue_size = 0
        self.triggers: set[Item] = set()
        self._discards_oldest = True
        self._ready = ready

    def configure(
        self, wanted: ua.MonitoringParameters, stamps: ua.TimestampsToReturn, free_places: int
    ) -> Any:
        """Raises before it changes anything. Returns the filter's result, if there is one."""
        raise NotImplementedError

    def set_mode(self, mode: MonitoringMode) -> None:
        self.mode = mode
        if mode == MonitoringMode.Disabled:
            self.queue.clear()
        if mode == MonitoringMode.Reporting and self.queue:
            self._ready[self] = None
        else:
            self._ready.pop(self, None)

    def take(self, most: int) -> list[bytes]:
        """Its oldest notifications, encoded."""
        taken, self.queue = self.queue[:most], self.queue[most:]
        if not self.queue:
            del self._ready[self]
        return [self._encode(entry) for entry in taken]

    def _resize(self, wanted: ua.MonitoringParameters, size: int) -> None:
        self.handle, self._discards_oldest = wanted.ClientHandle, wanted.DiscardOldest
        self.queue_size = size
        self._trim()

    def _enqueue(self, entry: Any) -> None:
        self.queue.append(entry)
        if len(self.queue) > self.queue_size:
            self._trim()
        if self.mode == MonitoringMode.Reporting:
            self._ready[self] = None
        for item in self.triggers:
            if item.queue:
                self._ready[item] = None

    def _trim(self) -> None:
        raise NotImplementedError

    def _encode(self, entry: Any) -> bytes:
        raise NotImplementedError


class DataItem(Item):
    """Items with the same `source` read the same, so one reading serves them all."""

    def __init__(
        self,
        number: int,
        ready: dict[Item, None],
        read: Callable[[], Reading],
        source: Hashable,
        is_value: bool,
        is_number: bool,
    ) -> None:
        super().__init__(number, ready)
        self.read, self.source = read, source
        self.trigger = DataChangeTrigger.StatusValue
        self._is_value, self._is_number = is_value, is_number
        self._deadband, self._is_percent = 0.0, False
        self._stamps = ua.TimestampsToReturn.Both
        self._last: Reading | None = None  # that was queued

    def configure(
        self, wanted: ua.MonitoringParameters, stamps: ua.TimestampsToReturn, free_places: int
    ) -> None:
        rule = self._checked(wanted.Filter)
        has_deadband = rule.DeadbandType != DeadbandType.None_
        self._deadband = rule.DeadbandValue if has_deadband else 0.0
        self._is_percent = rule.DeadbandType == DeadbandType.Percent
        self.trigger, self._stamps = rule.Trigger, stamps
        if has_deadband and self.trigger == DataChangeTrigger.StatusValueTimestamp:
            self.trigger = DataChangeTrigger.StatusValue
        interval = min(max(wanted.SamplingInterval, FASTEST_SAMPLING), _SLOWEST_SAMPLING)
        self.interval = math.ceil(interval / _SAMPLING_STEP) * _SAMPLING_STEP
        self._resize(wanted, max(1, min(wanted.QueueSize, MAX_QUEUE, free_places)))

    def set_mode(self, mode: MonitoringMode) -> None:
        was_disabled = self.mode == MonitoringMode.Disabled
        super().set_mode(mode)
        if was_disabled and mode != MonitoringMode.Disabled:
            self._last = None
            self.offer(self.read())

    def send_again(self) -> None:
        if not self.queue:
            self._last = None
            self.offer(self.read())

    def offer(self, reading: Reading) -> None:
        if self._last is None or self._is_news(reading, self._last):
            self._last = reading
            self._enqueue(reading)

    def _is_news(self, new: Reading, old: Reading) -> bool:
        if new.code != old.code:
            return True
        if self.trigger == DataChangeTrigger.Status:
            return False
        if new.says_the_same_as(old):
            return self.trigger == DataChangeTrigger.StatusValueTimestamp and new.time != old.time
        # A reload may have made a mode of a number, or taken its range.
        if not (self._deadband and is_number(new.value) and is_number(old.value)):
            return True
        low, high = new.range or (0.0, 0.0)
        band = self._deadband / 100 * (high - low) if self._is_percent else self._deadband
        return not abs(new.value - old.value) <= band

    def _checked(self, rule: object) -> DataChangeFilter:
        if isinstance(rule, ua.ExtensionObject) and rule.TypeId.is_null():
            return DataChangeFilter(DataChangeTrigger.StatusValue)
        if not self._is_value or isinstance(rule, ua.EventFilter):
            raise ServiceError(StatusCodes.BadFilterNotAllowed)
        if not isinstance(rule, DataChangeFilter):
            raise ServiceError(StatusCodes.BadMonitoredItemFilterUnsupported)
        if rule.DeadbandType == DeadbandType.None_:
            return rule
        if not self._is_number:
            raise ServiceError(StatusCodes.BadFilterNotAllowed)
        is_absolute = rule.DeadbandType == DeadbandType.Absolute
        is_percent = rule.DeadbandType == DeadbandType.Percent and self.read().range
        widest = math.inf if is_absolute else 100.0
        if not (is_absolute or is_percent) or not 0 <= rule.DeadbandValue <= widest:
            raise ServiceError(StatusCodes.BadDeadbandFilterInvalid)
        return rule

    def _trim(self) -> None:
        """The newest value always stays. The one after the gap is marked."""
        excess, queue = len(self.queue) - self.queue_size, self.queue
        if excess <= 0:
            return
        after_gap = 0 if self._discards_oldest else self.queue_size - 1
        del queue[after_gap : after_gap + excess]
        if self.queue_size > 1:
            queue[after_gap] = replace(queue[after_gap], code=queue[after_gap].code | _OVERFLOW)

    def _encode(self, entry: Reading) -> bytes:
        return _HANDLE.pack(self.handle) + entry.encoded(self._stamps)


class EventItem(Item):
    _filter: EventFilter

    def configure(
        self, wanted: ua.MonitoringParameters, stamps: ua.TimestampsToReturn, free_places: int
    ) -> ua.EventFilterResult:
        if not isinstance(wanted.Filter, ua.EventFilter):
            is_for_data = isinstance(wanted.Filter, DataChangeFilter)
            raise ServiceError(
                StatusCodes.BadFilterNotAllowed
                if is_for_data
                else StatusCodes.BadMonitoredItemFilterInvalid
            )
        self._filter = EventFilter(wanted.Filter)
        size = min(wanted.QueueSize or _USUAL_EVENTS, MAX_EVENT_QUEUE, free_places)
        self._resize(wanted, max(size, _FEWEST_EVENTS))
        return self._filter.result

    def offer(self, event: UaEvent, is_for_all: bool = False) -> None:
        """An event for all, such as the start of a refresh, passes any filter."""
        if self.mode != MonitoringMode.Disabled and (is_for_all or self._filter.passes(event)):
            self._enqueue(event)

    def refresh(self, start: UaEvent, events: list[UaEvent], end: UaEvent) -> None:
        """The queue is widened for them: a list with holes would pass for the whole."""
        if any(event.kind == end.kind for event in self.queue):
            raise ServiceError(StatusCodes.BadRefreshInProgress)
        size, self.queue_size = self.queue_size, len(self.queue) + len(events) + 2
        for event in (start, *events, end):
            self.offer(event, event is start or event is end)
        self.queue_size = size

    def _trim(self) -> None:
        """One event, beyond the queue's size, stands for all that were lost."""
        if len(self.queue) <= self.queue_size:
            return
        overflow = ua.ObjectIds.EventQueueOverflowEventType
        notice = server_event(overflow, "events were lost from a full queue", time.time())
        if self._discards_oldest:
            self.queue[: -self.queue_size] = [notice]
        else:
            self.queue[self.queue_size :] = [notice]

    def _encode(self, entry: UaEvent) -> bytes:
        return struct_to_binary(ua.EventFieldList(self.handle, self._filter.select(entry)))


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)

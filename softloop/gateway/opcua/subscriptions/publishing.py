"""The publishing cycle of a subscription, and how those of one session share its requests."""

import asyncio
import logging
import math
import struct
import time
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.ua import StatusCodes

from softloop.gateway.opcua.sessions import Request, ServerSession
from softloop.gateway.opcua.statuses import ServiceError, status
from softloop.gateway.opcua.subscriptions.items import EventItem, Item
from softloop.gateway.opcua.tree import FASTEST_SAMPLING, standard

log = logging.getLogger(__name__)

MAX_SUBSCRIPTIONS = 100  # of one session
_MOST_PUBLISH_REQUESTS = MAX_SUBSCRIPTIONS + 10
_MOST_NOTIFICATIONS, _LARGEST_MESSAGE = 5000, 1 << 18
# Kept for Republish: so many messages of a subscription, and so many bytes of a session.
_MOST_KEPT, _MOST_KEPT_BYTES = 100, 2 << 20
_HOUR = 3_600_000.0  # in ms, as are the next two
_LONGEST_KEEP_ALIVE = 30_000.0
_SHORTEST_LIFETIME = 5_000.0


class Subscription:
    def __init__(self, number: int, publisher: "Publisher") -> None:
        self.number, self.publisher = number, publisher
        self.is_enabled = True
        self.items: dict[int, Item] = {}
        self.last_item_number = 0
        self.ready: dict[Item, None] = {}
        self.unacknowledged: dict[int, tuple[ua.NotificationMessage, int]] = {}  # with its size
        self.interval = 0.0  # ms
        self.keep_alive_count = self.lifetime_count = self.priority = 0
        self.idle_cycles = 0  # without a Publish request or another sign of its client
        self._most_notifications = 0
        self._sequence_number = 1  # of the next message
        self._quiet_cycles = math.inf  # the first cycle always sends
        self._timer: asyncio.TimerHandle | None = None

    def configure(
        self, wanted: ua.CreateSubscriptionParameters | ua.ModifySubscriptionParameters
    ) -> tuple[Any, Any, Any]:
        """Returns the revised interval, lifetime count and keep-alive count."""
        asked = wanted.RequestedPublishingInterval
        self.interval = interval = (
            min(asked, _HOUR) if asked > FASTEST_SAMPLING else FASTEST_SAMPLING
        )
        # A client that only waits for its Publish responses must not lose its session.
        longest = min(_LONGEST_KEEP_ALIVE, 500 * (self.publisher.session.session_timeout or 0))
        self.keep_alive_count = max(
            1, min(wanted.RequestedMaxKeepAliveCount, int(longest / interval))
        )
        self.lifetime_count = max(
            min(wanted.RequestedLifetimeCount, int(_HOUR / interval)),
            3 * self.keep_alive_count,
            math.ceil(_SHORTEST_LIFETIME / interval),
        )
        self._most_notifications = min(
            wanted.MaxNotificationsPerPublish or _MOST_NOTIFICATIONS, _MOST_NOTIFICATIONS
        )
        self.priority = wanted.Priority
        self.stop()
        self._schedule(asyncio.get_running_loop().time())
        return interval, self.lifetime_count, self.keep_alive_count

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def next_result(self) -> ua.PublishResult:
        """Its notifications, or else a keep-alive, which only names the next sequence number."""
        self._quiet_cycles = 0
        data = self._notifications() if self.is_enabled else []
        message = self.message(data)
        if data:
            size = sum(len(part.Body or b"") for part in data)
            self.unacknowledged[self._sequence_number] = message, size
            self._sequence_number = self._sequence_number % 0xFFFFFFFF + 1
            self._forget_oldest()
        has_more = self.is_enabled and bool(self.ready)
        return ua.PublishResult(self.number, list(self.unacknowledged), has_more, message)

    def message(self, data: list[Any]) -> ua.NotificationMessage:
        return ua.NotificationMessage(self._sequence_number, datetime.now(UTC), data)

    def _schedule(self, last: float) -> None:
        loop = asyncio.get_running_loop()
        due = max(last + self.interval / 1000, loop.time())
        self._timer = loop.call_at(due, self._cycle, due)

    def _cycle(self, due: float) -> None:
        self._schedule(due)
        self._quiet_cycles += 1
        self.idle_cycles = 0 if self.publisher.session.publish_requests else self.idle_cycles + 1
        if self.idle_cycles >= self.lifetime_count:
            self.publisher.end(self, StatusCodes.BadTimeout)
        elif (self.is_enabled and self.ready) or self._quiet_cycles >= self.keep_alive_count:
            self.publisher.due[self] = None
            self.publisher.serve()

    def _notifications(self) -> list[ua.ExtensionObject]:
        values: list[bytes] = []
        events: list[bytes] = []
        allowed, size = self._most_notifications, 0
        for item in list(self.ready):
            taken = item.take(min(allowed, 200) if isinstance(item, EventItem) else allowed)
            (events if isinstance(item, EventItem) else values).extend(taken)
            allowed, size = allowed - len(taken), size + sum(map(len, taken))
            if item in self.ready:  # to the back, so that a busy item cannot starve the others
                self.ready[item] = self.ready.pop(item)
            if not allowed or size > _LARGEST_MESSAGE:
                break
        ids, no_diagnostics = ua.ObjectIds, _array([])
        return [
            ua.ExtensionObject(standard(kind), Body=ua.ByteString(_array(parts) + end))
            for kind, parts, end in (
                (ids.DataChangeNotification_Encoding_DefaultBinary, values, no_diagnostics),
                (ids.EventNotificationList_Encoding_DefaultBinary, events, b""),
            )
            if parts
        ]

    def _forget_oldest(self) -> None:
        kept, share = self.unacknowledged, _MOST_KEPT_BYTES / len(self.publisher.subscriptions)
        while len(kept) > _MOST_KEPT or (
            len(kept) > 1 and sum(n for _, n in kept.values()) > share
        ):
            del kept[next(iter(kept))]


class Publisher:
    """The subscriptions of one session. No other session can name them, but to transfer them."""

    def __init__(self, session: ServerSession, delete: Callable[[Subscription], None]) -> None:
        self.session = session
        self.subscriptions: dict[int, Subscription] = {}
        self.due: dict[Subscription, None] = {}  # in the order in which they began to wait
        self._farewells: deque[ua.PublishResult] = deque(maxlen=MAX_SUBSCRIPTIONS)
        self._delete = delete

    def find(self, number: int) -> Subscription:
        if (subscription := self.subscriptions.get(number)) is None:
            raise ServiceError(StatusCodes.BadSubscriptionIdInvalid)
        subscription.idle_cycles = 0
        return subscription

    def adopt(self, subscription: Subscription) -> None:
        if len(self.subscriptions) >= MAX_SUBSCRIPTIONS:
            raise ServiceError(StatusCodes.BadTooManySubscriptions)
        if subscription.publisher is not self:
            subscription.publisher.release(subscription, StatusCodes.GoodSubscriptionTransferred)
        subscription.publisher, subscription.idle_cycles = self, 0
        self.subscriptions[subscription.number] = subscription

    def end(self, subscription: Subscription, why: int | None = None) -> None:
        subscription.stop()
        self._delete(subscription)
        self.release(subscription, why)

    def release(self, subscription: Subscription, why: int | None) -> None:
        """The client is told `why`, unless it has asked for this itself."""
        del self.subscriptions[subscription.number]
        self.due.pop(subscription, None)
        if why is not None:
            message = subscription.message([ua.StatusChangeNotification(status(why))])
            self._farewells.append(ua.PublishResult(subscription.number, [], False, message))
        self.serve()

    def accept(self, request: Request, acknowledged: list[ua.StatusCode]) -> None:
        waiting = self.session.publish_requests
        waiting.append((request, acknowledged))
        if len(waiting) > _MOST_PUBLISH_REQUESTS:
            oldest, _ = waiting.popleft()
            oldest.channel.refuse(oldest, StatusCodes.BadTooManyPublishRequests)
        for subscription in self.subscriptions.values():
            subscription.idle_cycles = 0
        self.serve()

    def serve(self) -> None:
        """Answer the waiting Publish requests, as far as there is something to say."""
        session = self.session
        while session.publish_requests and (self._farewells or self.due):
            request, acknowledged = session.publish_requests.popleft()
            if 0 < request.header.TimeoutHint / 1000 < time.monotonic() - request.arrived:
                request.channel.refuse(request, StatusCodes.BadTimeout)
            elif result := self._farewells.popleft() if self._farewells else self._most_urgent():
                result.Results = acknowledged
                request.channel.answer(request, ua.PublishResponse(Parameters=result))
                session.published_at = session.published_at or time.monotonic()
            else:
                request.channel.refuse(request, StatusCodes.BadInternalError)
        if not self.subscriptions:
            session.refuse_publish_requests(StatusCodes.BadNoSubscription)

    def _most_urgent(self) -> ua.PublishResult | None:
        subscription = max(self.due, key=lambda candidate: candidate.priority)
        del self.due[subscription]
        try:
            result = subscription.next_result()
        except Exception:  # its client must learn of it, or it would show old values as good
            log.exception("ended a subscription of %s", self.session.person)
            self.end(subscription, StatusCodes.BadInternalError)
            return None
        if result.MoreNotifications:
            self.due[subscription] = None
        return result


def _array(encoded: list[bytes]) -> bytes:
    return struct.pack("<i", len(encoded)) + b"".join(encoded)

"""The Subscription and MonitoredItem service sets. A session reaches only what it owns."""

import asyncio
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from asyncua import ua
from asyncua.ua import AttributeIds, MonitoringMode, StatusCodes

from softloop.gateway.opcua.events import UaEvent
from softloop.gateway.opcua.methods import Method, Methods
from softloop.gateway.opcua.nodes import Nodes
from softloop.gateway.opcua.sessions import MAX_SESSIONS, Request, ServerSession, SessionServer
from softloop.gateway.opcua.statuses import (
    ServiceError,
    at_most,
    attempt,
    operations,
    status,
    status_of_each,
)
from softloop.gateway.opcua.subscriptions.items import DataItem, EventItem, Item, is_number
from softloop.gateway.opcua.subscriptions.publishing import Publisher, Subscription
from softloop.gateway.opcua.subscriptions.sampler import Sampler
from softloop.gateway.opcua.tree import standard

MAX_ITEMS_IN_ALL = 100_000
# Of one session:
MAX_MONITORED_ITEMS = 20_000
_MOST_EVENT_ITEMS = 20
_MOST_QUEUE_PLACES = 100_000
_MOST_LINKS = 20_000

_NUMBER_TYPES = [standard(n) for n in range(ua.ObjectIds.SByte, ua.ObjectIds.Double + 1)]
_UNMONITORABLE = (
    StatusCodes.BadNodeIdUnknown,
    StatusCodes.BadAttributeIdInvalid,
    StatusCodes.BadIndexRangeInvalid,
)


class Subscriptions:
    def __init__(self, sessions: SessionServer, nodes: Nodes, methods: Methods) -> None:
        self.sampler = Sampler()
        self._nodes = nodes
        self._publishers: dict[ServerSession, Publisher] = {}
        self._orphans: list[Publisher] = []  # of ended sessions, oldest first
        self._all: dict[int, Subscription] = {}
        self._event_items: dict[EventItem, None] = {}
        self._item_count = 0
        sessions.on_end.append(self._session_ended)
        ids = ua.ObjectIds
        for number, run in (
            (ids.Server_GetMonitoredItems, self._list_items),
            (ids.Server_ResendData, self._send_again),
        ):
            methods.add(
                standard(number), Method(run, [ua.VariantType.UInt32], standard(ids.Server))
            )

    def services(self) -> dict[str, Callable[..., Any]]:
        return {
            "CreateSubscription": self._create,
            "ModifySubscription": self._modify,
            "SetPublishingMode": self._set_publishing_mode,
            "Publish": self._publish,
            "Republish": self._republish,
            "TransferSubscriptions": self._transfer,
            "DeleteSubscriptions": self._delete,
            "CreateMonitoredItems": self._create_items,
            "ModifyMonitoredItems": self._modify_items,
            "SetMonitoringMode": self._set_monitoring_mode,
            "SetTriggering": self._set_triggering,
            "DeleteMonitoredItems": self._delete_items,
        }

    def find(self, session: ServerSession, number: int) -> Subscription:
        """Another session's subscription is refused just as one that does not exist."""
        return self._publisher(session).find(number)

    def announce(self, event: UaEvent) -> None:
        for item in self._event_items:
            item.offer(event)

    def _publisher(self, session: ServerSession) -> Publisher:
        if not session.is_activated():
            raise ServiceError(StatusCodes.BadSessionClosed)
        if session not in self._publishers:
            self._publishers[session] = Publisher(session, self._forget)
        return self._publishers[session]

    def _create(self, session: ServerSession, request: ua.CreateSubscriptionParameters) -> Any:
        # By chance, so that an id from before a restart names nobody else's subscription.
        while (number := 1 + secrets.randbelow(2**31 - 1)) in self._all:
            pass
        publisher = self._publisher(session)
        publisher.adopt(subscription := Subscription(number, publisher))
        self._all[number], subscription.is_enabled = subscription, request.PublishingEnabled
        result = ua.CreateSubscriptionResult(number, *subscription.configure(request))
        return ua.CreateSubscriptionResponse(Parameters=result)

    def _modify(self, session: ServerSession, request: ua.ModifySubscriptionParameters) -> Any:
        revised = self.find(session, request.SubscriptionId).configure(request)
        return ua.ModifySubscriptionResponse(Parameters=ua.ModifySubscriptionResult(*revised))

    def _set_publishing_mode(
        self, session: ServerSession, request: ua.SetPublishingModeParameters
    ) -> Any:
        def set_mode(number: int) -> None:
            self.find(session, number).is_enabled = request.PublishingEnabled

        results = status_of_each(set_mode, operations(request.SubscriptionIds))
        return ua.SetPublishingModeResponse(Parameters=ua.SetPublishingModeResult(results))

    def _publish(
        self, session: ServerSession, parameters: ua.PublishParameters, request: Request
    ) -> None:
        def acknowledge(seen: ua.SubscriptionAcknowledgement) -> None:
            kept = self.find(session, seen.SubscriptionId).unacknowledged
            if not kept.pop(seen.SequenceNumber, None):
                raise ServiceError(StatusCodes.BadSequenceNumberUnknown)

        results = status_of_each(acknowledge, at_most(parameters.SubscriptionAcknowledgements))
        self._publisher(session).accept(request, results)

    def _republish(self, session: ServerSession, request: ua.RepublishParameters) -> Any:
        kept = self.find(session, request.SubscriptionId).unacknowledged
        if request.RetransmitSequenceNumber not in kept:
            raise ServiceError(StatusCodes.BadMessageNotAvailable)
        return ua.RepublishResponse(NotificationMessage=kept[request.RetransmitSequenceNumber][0])

    def _transfer(self, session: ServerSession, request: ua.TransferSubscriptionsParameters) -> Any:
        publisher, numbers = self._publisher(session), operations(request.SubscriptionIds)

        def transfer(number: int) -> ua.TransferResult:
            if (subscription := self._all.get(number)) is None:
                raise ServiceError(StatusCodes.BadSubscriptionIdInvalid)
            if subscription.publisher is not publisher:
                if (
                    not session.identity
                    or session.identity != subscription.publisher.session.identity
                ):
                    raise ServiceError(StatusCodes.BadUserAccessDenied)
                if len(_items_of(publisher)) + len(subscription.items) > MAX_MONITORED_ITEMS:
                    raise ServiceError(StatusCodes.BadTooManyMonitoredItems)
                publisher.adopt(subscription)
            return ua.TransferResult(status(), list(subscription.unacknowledged))

        results = {n: attempt(transfer, n, ua.TransferResult) for n in dict.fromkeys(numbers)}
        for number, result in results.items():
            if request.SendInitialValues and result.StatusCode.is_good():
                self._send_again(session, None, number)
        in_order = ua.TransferSubscriptionsResult([results[number] for number in numbers])
        return ua.TransferSubscriptionsResponse(Parameters=in_order)

    def _delete(self, session: ServerSession, request: ua.DeleteSubscriptionsParameters) -> Any:
        publisher, numbers = self._publisher(session), operations(request.SubscriptionIds)
        results = status_of_each(lambda number: publisher.end(publisher.find(number)), numbers)
        return ua.DeleteSubscriptionsResponse(Results=results)

    def _forget(self, subscription: Subscription) -> None:
        del self._all[subscription.number]
        for item in list(subscription.items.values()):
            self._remove(subscription, item)

    def _session_ended(self, session: ServerSession, with_subscriptions: bool) -> None:
        """Subscriptions that could be transferred wait for that, until their lifetime ends."""
        if publisher := self._publishers.pop(session, None):
            if with_subscriptions or not session.identity:
                _end_all(publisher)
            self._orphans = [p for p in (*self._orphans, publisher) if p.subscriptions]
            if len(self._orphans) > MAX_SESSIONS:
                _end_all(self._orphans.pop(0))

    async def _create_items(
        self, session: ServerSession, request: ua.CreateMonitoredItemsParameters
    ) -> Any:
        async def each(wanted: Sequence[ua.MonitoredItemCreateRequest]) -> list[Any]:
            await asyncio.sleep(0)
            subscription = self.find(session, request.SubscriptionId)
            held = _items_of(subscription.publisher)
            spare = _MOST_QUEUE_PLACES - sum(item.queue_size for item in held)
            listeners = sum(isinstance(item, EventItem) for item in held)

            def create(one: ua.MonitoredItemCreateRequest) -> ua.MonitoredItemCreateResult:
                nonlocal spare, listeners
                item = self._new_item(subscription, one.ItemToMonitor)
                if (
                    len(held) >= MAX_MONITORED_ITEMS
                    or (isinstance(item, EventItem) and listeners >= _MOST_EVENT_ITEMS)
                    or not self._admit_item()
                ):
                    raise ServiceError(StatusCodes.BadTooManyMonitoredItems)
                checked = _configure(subscription, item, one.RequestedParameters, stamps, spare)
                self._add(subscription, item, one.MonitoringMode)
                held.append(item)
                spare -= item.queue_size
                listeners += isinstance(item, EventItem)
                return ua.MonitoredItemCreateResult(status(), item.number, *checked)

            return [attempt(create, one, ua.MonitoredItemCreateResult) for one in wanted]

        stamps, all_wanted = _timestamps(request), operations(request.ItemsToCreate)
        results = []
        for start in range(0, len(all_wanted), 1000):  # the gateway's other work goes on between
            results += await each(all_wanted[start : start + 1000])
        return ua.CreateMonitoredItemsResponse(Results=results)

    def _new_item(self, subscription: Subscription, target: ua.ReadValueId) -> Item:
        nodes, number = self._nodes, subscription.last_item_number + 1

        def read_as_its_owner() -> Any:
            return nodes.reading(subscription.publisher.session, target)

        if (first := read_as_its_owner()).code in _UNMONITORABLE:
            raise ServiceError(first.code)
        if target.AttributeId == AttributeIds.EventNotifier:
            if target.NodeId != standard(ua.ObjectIds.Server):
                raise ServiceError(StatusCodes.BadNotReadable)
            return EventItem(number, subscription.ready)
        data_type = nodes.space.read_attribute_value(target.NodeId, AttributeIds.DataType).Value
        return DataItem(
            number,
            subscription.ready,
            partial(nodes.value_of, path)
            if (path := nodes.path_valued(target))
            else read_as_its_owner,
            path or (subscription.number, number),
            is_value=target.AttributeId == AttributeIds.Value,
            is_number=is_number(first.value)
            or bool(data_type and data_type.Value in _NUMBER_TYPES),
        )

    def _admit_item(self) -> bool:
        while self._item_count >= MAX_ITEMS_IN_ALL and self._orphans:
            _end_all(self._orphans.pop(0))
        return self._item_count < MAX_ITEMS_IN_ALL

    def _add(self, subscription: Subscription, item: Item, mode: MonitoringMode) -> None:
        subscription.items[item.number], subscription.last_item_number = item, item.number
        self._item_count += 1
        self._set_mode(item, mode)

    def _remove(self, subscription: Subscription, item: Item) -> None:
        self._set_mode(item, MonitoringMode.Disabled)
        del subscription.items[item.number]
        self._item_count -= 1

    def _set_mode(self, item: Item, mode: MonitoringMode) -> None:
        item.set_mode(mode)
        self._watch(item, mode != MonitoringMode.Disabled)

    def _watch(self, item: Item, is_on: bool) -> None:
        if isinstance(item, DataItem):
            (self.sampler.add if is_on else self.sampler.remove)(item)
        elif isinstance(item, EventItem):
            self._event_items[item] = None
            if not is_on:
                del self._event_items[item]

    def _modify_items(
        self, session: ServerSession, request: ua.ModifyMonitoredItemsParameters
    ) -> Any:
        subscription, stamps = self.find(session, request.SubscriptionId), _timestamps(request)
        spare = _MOST_QUEUE_PLACES - sum(i.queue_size for i in _items_of(subscription.publisher))

        def modify(one: ua.MonitoredItemModifyRequest) -> ua.MonitoredItemModifyResult:
            nonlocal spare
            item = _item(subscription, one.MonitoredItemId)
            spare += item.queue_size
            self._watch(item, False)
            try:
                checked = _configure(subscription, item, one.RequestedParameters, stamps, spare)
            finally:
                spare -= item.queue_size
                self._watch(item, item.mode != MonitoringMode.Disabled)
            return ua.MonitoredItemModifyResult(status(), *checked)

        wanted = operations(request.ItemsToModify)
        results = [attempt(modify, one, ua.MonitoredItemModifyResult) for one in wanted]
        return ua.ModifyMonitoredItemsResponse(Results=results)

    def _set_monitoring_mode(
        self, session: ServerSession, request: ua.SetMonitoringModeParameters
    ) -> Any:
        subscription = self.find(session, request.SubscriptionId)
        results = status_of_each(
            lambda number: self._set_mode(_item(subscription, number), request.MonitoringMode),
            operations(request.MonitoredItemIds),
        )
        return ua.SetMonitoringModeResponse(Parameters=ua.SetMonitoringModeResult(results))

    def _set_triggering(self, session: ServerSession, request: ua.SetTriggeringParameters) -> Any:
        subscription = self.find(session, request.SubscriptionId)
        links = _item(subscription, request.TriggeringItemId).triggers
        to_add, to_remove = request.LinksToAdd or [], request.LinksToRemove or []
        operations([*to_add, *to_remove])
        if (
            sum(len(i.triggers) for i in _items_of(subscription.publisher)) + len(to_add)
            > _MOST_LINKS
        ):
            raise ServiceError(StatusCodes.BadTooManyOperations)

        def unlink(number: int) -> None:
            if (item := _item(subscription, number)) not in links:
                raise ServiceError(StatusCodes.BadMonitoredItemIdInvalid)
            links.remove(item)

        removed = status_of_each(unlink, to_remove)
        added = status_of_each(lambda number: links.add(_item(subscription, number)), to_add)
        result = ua.SetTriggeringResult(AddResults=added, RemoveResults=removed)
        return ua.SetTriggeringResponse(Parameters=result)

    def _delete_items(
        self, session: ServerSession, request: ua.DeleteMonitoredItemsParameters
    ) -> Any:
        subscription = self.find(session, request.SubscriptionId)
        results = status_of_each(
            lambda number: self._remove(subscription, _item(subscription, number)),
            operations(request.MonitoredItemIds),
        )
        for item in subscription.items.values():
            if item.triggers:
                item.triggers = {
                    link for link in item.triggers if link.number in subscription.items
                }
        return ua.DeleteMonitoredItemsResponse(Results=results)

    def _list_items(self, session: ServerSession, _: object, number: int) -> ua.CallMethodResult:
        items = self.find(session, number).items.values()
        lists = [item.number for item in items], [item.handle for item in items]
        return ua.CallMethodResult(
            OutputArguments=[ua.Variant(numbers, ua.VariantType.UInt32) for numbers in lists]
        )

    def _send_again(self, session: ServerSession, _: object, number: int) -> None:
        for item in self.find(session, number).items.values():
            if isinstance(item, DataItem) and item.mode == MonitoringMode.Reporting:
                item.send_again()
                self.sampler.add(item)


def _item(subscription: Subscription, number: int) -> Item:
    if number not in subscription.items:
        raise ServiceError(StatusCodes.BadMonitoredItemIdInvalid)
    return subscription.items[number]


def _items_of(publisher: Publisher) -> list[Item]:
    return [item for each in publisher.subscriptions.values() for item in each.items.values()]


def _end_all(publisher: Publisher) -> None:
    for subscription in list(publisher.subscriptions.values()):
        publisher.end(subscription)


def _timestamps(request: Any) -> ua.TimestampsToReturn:
    if request.TimestampsToReturn == ua.TimestampsToReturn.Invalid:
        raise ServiceError(StatusCodes.BadTimestampsToReturnInvalid)
    return ua.TimestampsToReturn(request.TimestampsToReturn)


def _configure(
    subscription: Subscription,
    item: Item,
    wanted: ua.MonitoringParameters,
    stamps: ua.TimestampsToReturn,
    spare: int,
) -> tuple[Any, Any, Any]:
    """Returns the revised sampling interval and queue size, and the filter's result."""
    if not wanted.SamplingInterval >= 0:
        wanted = replace(wanted, SamplingInterval=subscription.interval)
    filter_result = item.configure(wanted, stamps, spare)
    return item.interval, item.queue_size, filter_result

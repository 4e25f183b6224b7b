"""The alarm list as the conditions of Part 9. They show in events only, which it allows."""

import hashlib
import secrets
from dataclasses import dataclass

from asyncua import ua
from asyncua.ua import ObjectIds, StatusCodes, Variant, VariantType

from softloop.gateway.alarms.model import AlarmEvent, Entry
from softloop.gateway.hub import Hub
from softloop.gateway.opcua.events import CONDITION_ID, UaEvent, moment, server_event
from softloop.gateway.opcua.methods import Method, Methods
from softloop.gateway.opcua.sessions import ServerSession
from softloop.gateway.opcua.statuses import ServiceError, status
from softloop.gateway.opcua.subscriptions.items import EventItem
from softloop.gateway.opcua.subscriptions.service import Subscriptions
from softloop.gateway.opcua.tree import node_id, path_of, standard

SEVERITIES = {"low": 300, "high": 700, "critical": 900}
_SUFFIX = "#Condition"
_LONGEST_COMMENT = 500


@dataclass
class _Condition:
    """Its events are numbered. Those from `activated` on tell of the latest activation."""

    latest: int = 0
    activated: int = 1
    comment: str = ""
    event: UaEvent | None = None


class Conditions:
    def __init__(self, hub: Hub, subscriptions: Subscriptions, methods: Methods) -> None:
        self._hub, self._subscriptions = hub, subscriptions
        self._run = secrets.token_bytes(16)
        self._conditions: dict[str, _Condition] = {}
        for entry in hub.alarms.entries():
            self._note(AlarmEvent(entry.since or hub.now(), "came", entry))
        hub.on.alarm.append(self._note)
        number = VariantType.UInt32
        for node, method in {
            ObjectIds.AcknowledgeableConditionType_Acknowledge: Method(
                self._acknowledge,
                [VariantType.ByteString, VariantType.LocalizedText],
                access="operator",
            ),
            ObjectIds.ConditionType_ConditionRefresh: Method(self._refresh, [number]),
            ObjectIds.ConditionType_ConditionRefresh2: Method(self._refresh, [number, number]),
        }.items():
            methods.add(standard(node), method)

    def _note(self, change: AlarmEvent) -> None:
        entry = change.entry
        condition = self._conditions.setdefault(entry.path, _Condition())
        condition.latest += 1
        if change.kind == "came":
            condition.activated, condition.comment = condition.latest, ""
        event = server_event(ObjectIds.AlarmConditionType, entry.message, change.time)
        event.fields.update(
            _fields(entry, change.time),
            EventId=Variant(self._mark(entry.path) + condition.latest.to_bytes(8)),
            Comment=Variant(ua.LocalizedText(condition.comment)),
            ClientUserId=Variant(change.who),
        )
        condition.event = event
        self._subscriptions.announce(event)

    def _mark(self, path: str) -> bytes:
        """How the ids of an alarm's events begin, in this run."""
        return hashlib.blake2b(path.encode(), key=self._run, digest_size=8).digest()

    async def _acknowledge(
        self,
        session: ServerSession,
        node: ua.NodeId,
        event_id: bytes | None,
        comment: ua.LocalizedText,
    ) -> None:
        name = path_of(node) or ""
        path = name.removesuffix(_SUFFIX)
        if path == name or path not in self._hub.alarms.defined:
            raise ServiceError(StatusCodes.BadNodeIdInvalid)
        if not session.may("operator"):
            await self._hub.acknowledge([path], session.person)  # which refuses, and logs that
        condition, event_id = self._conditions.get(path, _Condition()), event_id or b""
        # Who acknowledges an earlier activation has not seen this one.
        is_current = condition.activated <= int.from_bytes(event_id[8:]) <= condition.latest
        if event_id[:8] != self._mark(path) or not is_current:
            raise ServiceError(StatusCodes.BadEventIdUnknown)
        if self._hub.alarms.get(path).acknowledged:
            raise ServiceError(StatusCodes.BadConditionBranchAlreadyAcked)
        condition.comment = (comment.Text or "")[:_LONGEST_COMMENT]
        await self._hub.acknowledge([path], session.person)

    def _refresh(
        self, session: ServerSession, _: ua.NodeId, number: int, only: int | None = None
    ) -> None:
        items = self._subscriptions.find(session, number).items
        if only is not None and not isinstance(items.get(only), EventItem):
            raise ServiceError(StatusCodes.BadMonitoredItemIdInvalid)
        now = self._hub.now()
        start = server_event(ObjectIds.RefreshStartEventType, "the list of alarms follows", now)
        end = server_event(ObjectIds.RefreshEndEventType, "the list of alarms is complete", now)
        latest = (condition.event for condition in self._conditions.values())
        events = [event for event in latest if event and event.fields["Retain"].Value]
        for item in items.values():
            if isinstance(item, EventItem) and only in (None, item.number):
                item.refresh(start, events, end)


def _fields(entry: Entry, now: float) -> dict[str, Variant]:
    is_shelved = entry.shelved_until is not None
    shelf = "TimedShelved" if is_shelved else "Unshelved"
    severity = Variant(SEVERITIES[entry.priority], VariantType.UInt16)
    fields = {
        CONDITION_ID: Variant(node_id(entry.path + _SUFFIX)),
        "SourceNode": Variant(node_id(entry.path)),
        "SourceName": Variant(entry.path),
        "InputNode": Variant(node_id(entry.path)),
        "ConditionName": Variant(entry.path),
        "ConditionClassId": Variant(standard(ObjectIds.ProcessConditionClassType)),
        "ConditionClassName": Variant(ua.LocalizedText("Process")),
        "BranchId": Variant(ua.NodeId()),
        "Retain": Variant(entry.is_listed),
        "Severity": severity,
        "LastSeverity": severity,
        "Quality": Variant(status()),
        "SuppressedOrShelved": Variant(is_shelved),
        "ShelvingState/CurrentState": Variant(ua.LocalizedText(shelf)),
        "ShelvingState/CurrentState/Id": Variant(
            standard(getattr(ObjectIds, f"ShelvedStateMachineType_{shelf}"))
        ),
        "ShelvingState/UnshelveTime": Variant(1000.0 * ((entry.shelved_until or now) - now)),
    }
    for name, is_so, texts in (
        ("EnabledState", True, ("Disabled", "Enabled")),
        ("ActiveState", entry.active, ("Inactive", "Active")),
        ("AckedState", entry.acknowledged, ("Unacknowledged", "Acknowledged")),
    ):
        fields[name], fields[f"{name}/Id"] = Variant(ua.LocalizedText(texts[is_so])), Variant(is_so)
    if entry.active and entry.since:
        fields["ActiveState/TransitionTime"] = moment(entry.since)
    return fields

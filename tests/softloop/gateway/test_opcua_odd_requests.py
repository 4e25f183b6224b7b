"""Well-formed requests with odd arguments, in odd orders. SOFTLOOP_SEED chooses other ones."""

import asyncio
import dataclasses
import enum
import math
import os
import random
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_from_binary

from softloop.storage.users import Users
from tests import support
from tests.support import Controller, tank_cascade

PASSWORD = "open sesame"
ROLES = {"vera": "viewer", "otto": "operator", "enid": "engineer", "walt": "engineer"}
REQUESTS_PER_ROLE = 1500
SERVICES = {  # and how often
    **dict.fromkeys(["Read", "Write", "Browse", "BrowseNext", "HistoryRead", "RegisterNodes"], 1),
    **dict.fromkeys(["TranslateBrowsePathsToNodeIds", "AddNodes", "DeleteNodes", "Cancel"], 1),
    **dict.fromkeys(["ModifySubscription", "DeleteSubscriptions"], 1),
    **dict.fromkeys(["SetPublishingMode", "TransferSubscriptions", "Republish", "Publish"], 1),
    **dict.fromkeys(["SetMonitoringMode", "SetTriggering", "DeleteMonitoredItems"], 1),
    "ModifyMonitoredItems": 2,
    "CreateSubscription": 2,
    "Call": 3,
    "CreateMonitoredItems": 12,
}
PATHS = """level flow level_loop level_loop.mode level_loop.setpoint level_loop.kc flow.fault
    plant.flow.fault flow.alarm flow.alarm#Condition level#EURange flow_loop.mode#Selections
    system.scans system.last_refusal system.autotune nothing"""
NODES = [ua.NodeId(path, 2) for path in PATHS.split()]
NODES += map(ua.NodeId, (0, 33, 85, 2041, 2253, 2255, 2256, 2258, 2782, 2915, 2**32 - 1))
METHODS = [ua.NodeId(f"system.autotune.{name}", 2) for name in ("status", "start", "apply")]
METHODS += map(ua.NodeId, (3875, 9111, 9027, 11492, 12873, 12912))
NUMBERS = [0, 0, 1, -1, 0.5, 20, 50, 100, 1e-300, 1e300, math.inf, -math.inf, math.nan]
TEXTS = [None, "", "0", "1:2", "2:1", "\u0663", "%_[", "level_loop", "manual", "dropout", "none"]
NAMES = ["Severity", "Message", "EventId", "EURange", "Server", "ActiveState", "Id", "", None]


class Oddities:
    """Fills any structure of the protocol from its field types."""

    def __init__(self, seed, strangers):
        self.random, self.strangers = random.Random(seed), strangers
        self.own, self.points = [], [b"", b"x", bytes(8), b"\x7f" * 8, b"\xff" * 8]

    def structure(self, kind):
        fields = [f for f in dataclasses.fields(kind) if f.init and f.name != "TypeId"]
        return kind(**{f.name: self.value(f.name, f.type.strip("'")) for f in fields})

    def value(self, name, kind):
        pick, now = self.random.choice, datetime.now(UTC)
        kind = kind.replace("ua.", "")
        if kind.startswith("list["):
            count = pick([0, 1, 1, 1, 2, 2, 5]) if name != "Elements" else pick([0, 0, 1, 2])
            return [self.value(name.removesuffix("s"), kind[5:-1]) for _ in range(count)]
        by_name = {
            "SubscriptionId": lambda: pick(
                [0, *self.own[-2:] * 8, *self.own[:1] * 4, pick(self.strangers)]
            ),
            "MonitoredItemId": lambda: pick([0, 1, 1, 2, 3]),
            "TriggeringItemId": lambda: pick([0, 1, 1, 2]),
            "AttributeId": lambda: pick([13] * 8 + [0, 1, 12, 12, 12, 18, 22, 99]),
            "IndexRange": lambda: pick([None] * 30 + TEXTS),
            "ContinuationPoint": lambda: pick([None] * 8 + self.points[:5] + self.points[-3:]),
            "MethodId": lambda: pick(METHODS),
            "ObjectId": lambda: pick([ua.NodeId(2253), ua.NodeId("flow.alarm#Condition", 2)]),
            "View": ua.ViewDescription,
            "ReferenceTypeId": lambda: ua.NodeId(pick([0, 31, 33, 40, 85])),
            "AggregateType": lambda: ua.NodeId(pick([2342, 2346, 2347, 2352, 85])),
            "DeadbandType": lambda: pick([0, 1, 1, 2, 9]),
            "Filter": lambda: self.one_of(None, "DataChangeFilter", "EventFilter", "Range"),
            "FilterOperand": lambda: self.one_of(
                "LiteralOperand", "ElementOperand", "SimpleAttributeOperand"
            ),
            "HistoryReadDetails": lambda: self.one_of(
                "ReadRawModifiedDetails", "ReadProcessedDetails", "ReadAtTimeDetails"
            ),
            "ItemToMonitor": lambda: pick(
                [ua.ReadValueId(ua.NodeId(2253), 12), *[self.structure(ua.ReadValueId)] * 4]
            ),
        }
        by_kind = {
            ("NodeId", "ExpandedNodeId"): lambda: pick(NODES),
            ("IntegerId", "Counter", "UInt32"): lambda: pick([0, 1, 1, 2, 3, 7, 1000, 2**32 - 1]),
            ("Byte",): lambda: pick([0, 1, 100, 255]),
            ("Boolean",): lambda: pick([False, True]),
            ("Duration", "Double"): lambda: pick(NUMBERS),
            ("UtcTime",): lambda: pick(
                [datetime.min, datetime.max, now, now - timedelta(seconds=2), now - timedelta(999)]
            ),
            ("QualifiedName",): lambda: ua.QualifiedName(pick(NAMES)),
            ("ExtensionObject",): lambda: None,
            ("Variant",): self.variant,
            ("DataValue",): lambda: ua.DataValue(self.variant()),
        }
        if make := by_name.get(name) or next((m for k, m in by_kind.items() if kind in k), None):
            return make()
        cls = getattr(ua, kind)
        return pick(list(cls)) if issubclass(cls, enum.Enum) else self.structure(cls)

    def one_of(self, *kinds):
        kind = self.random.choice(kinds)
        return kind and self.structure(getattr(ua, kind))

    def variant(self):
        pick = self.random.choice
        if pick([False, True]):
            return ua.Variant(self.value("SubscriptionId", ""), ua.VariantType.UInt32)
        odd = [True, [1.0], [[1, 2], [3, 4]], b"x" * 16, ua.LocalizedText("x"), ua.NodeId(2915)]
        return ua.Variant(pick(NUMBERS + TEXTS + odd))


def connect(controller, name):
    client = Client(controller.url, timeout=60, watchdog_intervall=60)
    client.set_user(name)
    client.set_password(PASSWORD)
    return client


async def send(client, service, parameters):
    request = getattr(ua, f"{service}Request")(Parameters=parameters)
    answer = await client.uaclient.protocol.send_request(request, 60)
    return struct_from_binary(getattr(ua, f"{service}Response"), answer)


def check_ownership(service, parameters, response, own):
    """Whatever succeeded on a subscription did so on one of the session's own."""
    body = getattr(response, "Parameters", response)
    if service == "Publish":
        assert body.SubscriptionId in own
        named = [seen.SubscriptionId for seen in parameters.SubscriptionAcknowledgements]
    elif service == "Call":
        for call, result in zip(parameters.MethodsToCall, body.Results, strict=True):
            if call.MethodId.NamespaceIndex == 0 and result.StatusCode.is_good():
                assert call.InputArguments[0].Value in own
        return
    elif not (named := getattr(parameters, "SubscriptionIds", None)):
        assert not hasattr(parameters, "SubscriptionId") or parameters.SubscriptionId in own
        return
    for number, result in zip(named, body.Results, strict=True):
        assert number in own or not getattr(result, "StatusCode", result).is_good()


async def pester(controller, name, seed, everyones):
    odd, outcomes, waiting = Oddities(f"{seed} {name}", everyones), Counter(), []

    async def ask(service, parameters):
        try:
            response = await send(client, service, parameters)
        except ua.UaStatusCodeError as refusal:
            outcomes[type(refusal).__name__] += 1
            return
        outcomes[service] += 1
        check_ownership(service, parameters, response, odd.own)
        if service == "CreateSubscription":
            odd.own.append(response.Parameters.SubscriptionId)
            everyones.append(odd.own[-1])
        for result in response.Results if service in ("Browse", "HistoryRead") else ():
            odd.points += [result.ContinuationPoint] if result.ContinuationPoint else []

    async with connect(controller, name) as client:
        await ask("CreateSubscription", ua.CreateSubscriptionParameters(20, 9000, 5, 0, True))
        for service in odd.random.choices(list(SERVICES), SERVICES.values(), k=REQUESTS_PER_ROLE):
            asking = ask(service, odd.structure(getattr(ua, f"{service}Parameters")))
            if service == "Publish":
                waiting.append(asyncio.create_task(asking))
            else:
                await asking
        await send(client, "DeleteSubscriptions", ua.DeleteSubscriptionsParameters(odd.own))
        await asyncio.gather(*waiting)
    return outcomes


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    (folder / "state").mkdir()
    for name, role in ROLES.items():
        Users(folder / "state" / "users.json").add(name, PASSWORD, role)
    with Controller(folder, tank_cascade(), "--emulate", opcua=True) as running:
        yield running


@pytest.mark.timeout(600)
async def test_the_gateway_outlives_them_and_no_session_touches_another(controller):
    seed, gateway = os.environ.get("SOFTLOOP_SEED", "1"), controller.child("gateway")
    seen = asyncio.Queue()

    class Handler:
        def datachange_notification(self, _node, value, _data):
            seen.put_nowait(value)

    async with connect(controller, "walt") as witness:
        subscription = await witness.create_subscription(200, Handler())
        await subscription.subscribe_data_change(witness.get_node("ns=2;s=system.scans"))
        everyones = [subscription.subscription_id] * 20
        names = "vera", "otto", "enid"
        outcomes = await asyncio.gather(*(pester(controller, n, seed, everyones) for n in names))
        now, counts = controller.get("system.scans"), [0]
        while counts[-1] <= now:
            counts.append(await asyncio.wait_for(seen.get(), 60) or counts[-1])
        assert counts == sorted(counts)
        assert subscription.subscription_id == everyones[0]
    assert "Traceback" not in controller.log, controller.log[controller.log.find("Traceback") :]
    assert support.is_running(gateway)
    in_all = sum(outcomes, Counter())
    assert not in_all["BadInternalError"]
    # The requests reach past the first checks: each service succeeds, but for these.
    assert set(SERVICES) - set(in_all) <= {"AddNodes", "DeleteNodes", "Cancel", "Republish"}


async def test_a_few_bytes_cannot_announce_billions_of_values(controller, monkeypatch):
    marker, pack = b"\x0b" + bytes([0x77] * 8), ua.ua_binary.struct_to_binary
    nulls = b"\x80" + (2**31 - 1).to_bytes(4, "little")
    monkeypatch.setattr(
        "asyncua.client.ua_client.struct_to_binary", lambda r: pack(r).replace(marker, nulls)
    )
    async with connect(controller, "vera") as client:
        value = ua.ua_binary.variant_from_binary(ua.utils.Buffer(marker))
        with pytest.raises(ua.uaerrors.BadDecodingError):
            await client.get_node("ns=2;s=level_loop.kc").write_value(value)
        assert await client.get_node("ns=2;s=system.scans").read_value() > 0


async def test_a_subscription_that_nobody_asks_for_ends_and_says_so(controller):
    async with connect(controller, "vera") as client:
        wanted = ua.CreateSubscriptionParameters(20, 0, 0, 0, True)
        created = (await send(client, "CreateSubscription", wanted)).Parameters
        lifetime = created.RevisedLifetimeCount * created.RevisedPublishingInterval / 1000
        await asyncio.to_thread(controller.wait_scans, 1.5 * lifetime / 0.05)
        last = (await send(client, "Publish", ua.PublishParameters())).Parameters
        assert [data.Status.name for data in last.NotificationMessage.NotificationData] == [
            "BadTimeout"
        ]
        with pytest.raises(ua.uaerrors.BadNoSubscription):
            await send(client, "Publish", ua.PublishParameters())

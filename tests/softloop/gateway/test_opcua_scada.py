"""What a SCADA client relies on, with node-opcua as the client. One process plays them all."""

import asyncio
import contextlib
import itertools
import shutil
import statistics
import time
from importlib.metadata import version

import pytest

from controller.errors import Failure
from io_drivers.certificates import client_folder, own_identity, read_certificate
from softloop.commands.client import connected
from softloop.storage.users import Users
from tests import support
from tests.peers.link import Link
from tests.peers.programs import node_opcua_scada
from tests.support import Controller, tank_cascade, wait_until

PASSWORD = "open sesame"
ROLES = {"vera": "viewer", "otto": "operator", "enid": "engineer"}
ABSOLUTE, PERCENT = 1, 2
DISABLED, SAMPLING, REPORTING = range(3)
OVERFLOW = 0x480
SPARE = '\n[blocks.spare]\ntype = "value"\nvalue = 3\n'
BLOCKS = """
[blocks.knob]
type = "value"
value = 0

[blocks.too_high]
type = "alarm"
input = "knob"
high = 1000
priority = "critical"

[devices.absent]
driver = "modbus_tcp"
host = "127.0.0.1"
port = {}

[inputs.far]
device = "absent"
address = "input:0"
"""


@pytest.fixture(scope="module")
def ask(tmp_path_factory):
    with node_opcua_scada(tmp_path_factory.mktemp("scada")) as running:
        yield running


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig")
    (folder / "state").mkdir()
    for name, role in ROLES.items():
        Users(folder / "state" / "users.json").add(name, PASSWORD, role)
    text = tank_cascade() + BLOCKS.partition("[devices")[0] + SPARE
    with Controller(folder, text, "--emulate", opcua=True) as running:
        gateway = running.child("gateway")
        yield running
        assert support.is_running(gateway)
        assert "Traceback" not in running.log


@pytest.fixture(scope="module")
def sessions(controller, ask):
    return {name: ask("connect", controller.url, name, PASSWORD) for name in ROLES}


@pytest.fixture
def viewer(sessions):
    return sessions["vera"]


@pytest.fixture
def subscription(ask, viewer):
    return ask("subscribe", viewer)


def values(ask, item):
    return [seen["value"] for seen in ask("seen", item)]


def wait_for_last(ask, item, **wanted):
    def is_there():
        return any(wanted.items() <= seen.items() for seen in ask("seen", item)[-1:])

    wait_until(is_there, what=wanted)
    return ask("seen", item)[-1]


def turn(controller, ask, witness, *numbers, path="knob.value"):
    """Each number stands until the server has sampled it."""
    for number in numbers:
        controller.set(path, number)
        wait_for_last(ask, witness, value=number)


def set_mode(ask, session, subscription, mode, *items):
    fields = {"subscriptionId": ask("numberOf", subscription), "monitoringMode": mode}
    numbers = [ask("numberOf", item) for item in items]
    answer = ask("request", session, "SetMonitoringMode", fields | {"monitoredItemIds": numbers})
    assert answer["results"] == ["Good"] * len(items)


def deadband(kind, width):
    return {"filter": {"deadbandType": kind, "deadbandValue": width}}


def reload(controller, text):
    controller.file.write_text(text)
    assert support.softloop("reload", "--state-dir", controller.state).returncode == 0


def test_a_deadband_reports_a_failed_sensor_and_its_return(controller, ask, subscription):
    item = ask("monitor", subscription, "flow", deadband(ABSOLUTE, 500))
    controller.set("plant.flow.fault", "dropout")
    wait_for_last(ask, item, status="BadSensorFailure", value=None)
    controller.set("plant.flow.fault", "none")
    wait_for_last(ask, item, status="Good")
    assert [seen["status"] for seen in ask("seen", item)] == ["Good", "BadSensorFailure", "Good"]


@pytest.mark.parametrize(
    ("path", "kind", "width", "refusal"),
    [
        ("level_loop.mode", ABSOLUTE, 1, "BadFilterNotAllowed"),
        ("too_high", ABSOLUTE, 1, "BadFilterNotAllowed"),
        ("level", ABSOLUTE, -1, "BadDeadbandFilterInvalid"),
        ("level", PERCENT, 101, "BadDeadbandFilterInvalid"),
        ("system.scans", PERCENT, 1, "BadDeadbandFilterInvalid"),
    ],
)
def test_a_deadband_that_means_nothing_is_refused(ask, subscription, path, kind, width, refusal):
    with pytest.raises(OSError, match=refusal):
        ask("monitor", subscription, path, deadband(kind, width))


@pytest.mark.parametrize("kind", [ABSOLUTE, PERCENT])
def test_a_deadband_counts_from_the_last_value_sent(controller, ask, subscription, kind):
    path = "level_loop.setpoint"  # from 0 to 100
    witness = ask("monitor", subscription, path)
    turn(controller, ask, witness, 51, path=path)
    item = ask("monitor", subscription, path, deadband(kind, 5))
    turn(controller, ask, witness, 53, 56, 57, 60, 63, 60, 57, path=path)
    wait_until(lambda: len(values(ask, item)) >= 4)
    assert values(ask, item) == [51, 57, 63, 57]


def test_the_sampling_interval_is_kept(ask, subscription):
    slow = ask("monitor", subscription, "system.scans", {"samplingInterval": 300})
    fast = ask("monitor", subscription, "system.scans")
    assert [ask("revised", item)["revisedSamplingInterval"] for item in (slow, fast)] == [300, 20]
    wait_until(lambda: len(values(ask, slow)) > 6)
    steps = [b["time"] - a["time"] for a, b in itertools.pairwise(ask("seen", slow))]
    assert statistics.median(steps) >= 250
    assert len(values(ask, fast)) > len(values(ask, slow))


def test_queues_and_monitoring_modes(controller, ask, viewer, subscription):
    witness = ask("monitor", subscription, "knob.value")
    turn(controller, ask, witness, 0)
    one, newest, oldest, off = items = [
        ask("monitor", subscription, "knob.value", {"mode": "Sampling", **options})
        for options in (
            {"queueSize": 0},
            {"queueSize": 3},
            {"queueSize": 3, "discardOldest": False},
            {"mode": "Disabled"},
        )
    ]
    turn(controller, ask, witness, 1, 2, 3, 4, 5)
    assert [values(ask, item) for item in items] == [[]] * 4
    set_mode(ask, viewer, subscription, REPORTING, *items)
    for item in items:
        wait_for_last(ask, item, value=5)
    assert [values(ask, item) for item in items] == [[5], [3, 4, 5], [0, 1, 5], [5]]
    codes = [[seen["code"] for seen in ask("seen", item)] for item in (one, newest, oldest)]
    assert codes == [[0], [OVERFLOW, 0, 0], [0, 0, OVERFLOW]]
    set_mode(ask, viewer, subscription, DISABLED, off)
    turn(controller, ask, witness, 6, 7)
    assert values(ask, off) == [5]


def test_a_sampling_item_reports_when_its_trigger_does(controller, ask, viewer, subscription):
    trigger = ask("monitor", subscription, "knob.value")
    linked = ask("monitor", subscription, "level_loop.kc", {"mode": "Sampling"})
    numbers = [ask("numberOf", thing) for thing in (subscription, trigger, linked)]
    fields = {"subscriptionId": numbers[0], "triggeringItemId": numbers[1]}
    answer = ask("request", viewer, "SetTriggering", fields | {"linksToAdd": [numbers[2], 999]})
    assert answer["addResults"] == ["Good", "BadMonitoredItemIdInvalid"]
    assert values(ask, linked) == []
    turn(controller, ask, trigger, 77)
    wait_for_last(ask, linked, value=5.8)


def test_a_modified_subscription_and_item_go_by_their_new_settings(controller, ask, viewer):
    subscription = ask("subscribe", viewer, {"requestedPublishingInterval": 50})
    item = ask("monitor", subscription, "system.scans", {"queueSize": 1})
    fields = {"subscriptionId": ask("numberOf", subscription), "requestedMaxKeepAliveCount": 2}
    answer = ask(
        "request", viewer, "ModifySubscription", fields | {"requestedPublishingInterval": 400}
    )
    assert (answer["revisedPublishingInterval"], answer["revisedMaxKeepAliveCount"]) == (400, 2)

    def usual_step():
        before = len(values(ask, item))
        wait_until(lambda: len(values(ask, item)) > before + 4)
        times = [seen["time"] for seen in ask("seen", item)[before + 1 :]]
        return statistics.median(b - a for a, b in itertools.pairwise(times))

    assert usual_step() >= 300
    ask("request", viewer, "ModifySubscription", fields | {"requestedPublishingInterval": 20})
    handle = ask("handleOf", item)
    change = {"monitoredItemId": ask("numberOf", item)}
    change["requestedParameters"] = {"clientHandle": handle, "samplingInterval": 400}
    ask("request", viewer, "ModifyMonitoredItems", fields | {"itemsToModify": [change]})
    assert usual_step() >= 300


def test_a_paused_subscription_keeps_its_values_for_later(controller, ask, viewer, subscription):
    witness = ask("monitor", subscription, "knob.value")
    turn(controller, ask, witness, 10)
    paused = ask("subscribe", viewer, {"publishingEnabled": False, "maxNotificationsPerPublish": 1})
    item = ask("monitor", paused, "knob.value")
    turn(controller, ask, witness, 11, 12)
    assert values(ask, item) == []
    fields = {"publishingEnabled": True, "subscriptionIds": [ask("numberOf", paused)]}
    ask("request", viewer, "SetPublishingMode", fields)
    wait_for_last(ask, item, value=12)
    assert values(ask, item) == [10, 11, 12]


def test_an_item_lives_again_when_a_reload_restores_its_block(controller, ask, subscription):
    item, text = ask("monitor", subscription, "spare.value"), controller.file.read_text()
    reload(controller, text.replace(SPARE, ""))
    wait_for_last(ask, item, status="BadNodeIdUnknown")
    reload(controller, text)
    wait_for_last(ask, item, status="Good", value=3)
    turn(controller, ask, item, 4, path="spare.value")


def test_no_session_can_touch_the_subscription_of_another(controller, ask, sessions, viewer):
    subscription = ask("subscribe", sessions["enid"])
    item, number = ask("monitor", subscription, "knob.value"), ask("numberOf", subscription)
    listed = {"subscriptionIds": [number]}
    for service in ("DeleteSubscriptions", "SetPublishingMode"):
        assert ask("request", viewer, service, listed)["results"] == ["BadSubscriptionIdInvalid"]
    (result,) = ask("request", viewer, "TransferSubscriptions", listed)["results"]
    assert result["statusCode"] == "BadUserAccessDenied"
    named = {"subscriptionId": number, "monitoredItemIds": [ask("numberOf", item)]}
    for service in ("ModifySubscription", "Republish", "SetMonitoringMode", "DeleteMonitoredItems"):
        with pytest.raises(OSError, match="BadSubscriptionIdInvalid"):
            ask("request", viewer, service, named)
    with pytest.raises(OSError, match="BadMessageNotAvailable"):
        ask("request", sessions["enid"], "Republish", named | {"retransmitSequenceNumber": 9999})
    turn(controller, ask, item, 21)


@pytest.mark.parametrize(("name", "outcome"), [("otto", "Good"), (None, "BadUserAccessDenied")])
def test_only_the_same_login_takes_a_subscription_over(controller, ask, name, outcome):
    first, second = (ask("connect", controller.url, name, PASSWORD) for _ in range(2))
    wanted = {"requestedLifetimeCount": 10_000, "requestedPublishingInterval": 100}
    listed = {
        "subscriptionIds": [ask("request", first, "CreateSubscription", wanted)["subscriptionId"]]
    }
    (result,) = ask("request", second, "TransferSubscriptions", listed)["results"]
    assert result["statusCode"] == outcome
    loser, owner = (first, second) if name else (second, first)
    for session, result in ((loser, "BadSubscriptionIdInvalid"), (owner, "Good")):
        assert ask("request", session, "DeleteSubscriptions", listed)["results"] == [result]
        ask("close", session)


def test_browsing_comes_in_the_portions_asked_for(ask, sessions, viewer):
    def browse(session, service, **fields):
        return ask("request", session, service, fields)["results"][0]

    target = [{"nodeId": "ns=2;s=level_loop", "resultMask": 63}]
    whole = browse(viewer, "Browse", nodesToBrowse=target)["references"]
    pages = [browse(viewer, "Browse", nodesToBrowse=target, requestedMaxReferencesPerNode=7)]
    first = [pages[0]["continuationPoint"]]
    stolen = browse(sessions["otto"], "BrowseNext", continuationPoints=first)
    while point := pages[-1]["continuationPoint"]:
        fields = {"continuationPoints": [point], "releaseContinuationPoints": False}
        pages.append(browse(viewer, "BrowseNext", **fields))
    assert {len(page["references"]) for page in pages[:-1]} == {7}
    assert [reference for page in pages for reference in page["references"]] == whole
    used_up = browse(viewer, "BrowseNext", continuationPoints=first)
    assert stolen["statusCode"] == used_up["statusCode"] == "BadContinuationPointInvalid"


def test_the_choices_of_a_mode_are_found_by_browsing(ask, viewer):
    fields = {"nodesToBrowse": [{"nodeId": "ns=2;s=flow_loop.mode", "resultMask": 63}]}
    found = ask("request", viewer, "Browse", fields)["results"][0]["references"]
    (node,) = (link["nodeId"] for link in found if link["browseName"]["name"] == "Selections")
    assert {"manual", "auto", "cascade"} <= set(ask("read", viewer, node)["value"])


@pytest.mark.parametrize(("name", "rank"), [("vera", 0), ("otto", 1), ("enid", 2)])
def test_a_client_can_read_what_its_role_may_do(ask, sessions, name, rank):
    def read(node, attribute):
        return ask("read", sessions[name], node, attribute)["value"]

    paths = "level_loop.setpoint", "level_loop.kc", "level"
    assert [bool(read(path, "AccessLevel") & 2) for path in paths] == [True, True, False]
    assert [bool(read(p, "UserAccessLevel") & 2) for p in paths] == [rank > 0, rank > 1, False]
    methods = "system.autotune.status", "i=9111", "system.autotune.start"  # 9111 is Acknowledge
    assert [read(method, "UserExecutable") for method in methods] == [True, rank > 0, rank > 1]
    assert all(read(method, "Executable") for method in methods)


def test_the_server_gives_its_own_name(ask, viewer):
    status = ask("read", viewer, "i=2256")["value"]["buildInfo"]
    assert (status["productName"], status["softwareVersion"]) == ("softloop", version("softloop"))
    assert "freeopcua" not in str([status, ask("read", viewer, "i=2255")]).lower()
    assert set(ask("applicationNames", viewer)) == {"softloop tank_cascade"}


def test_get_and_set_accept_a_renewed_certificate_and_refuse_another_key(
    controller, tmp_path, monkeypatch
):
    async def read():
        async with connected(controller.url, "vera") as connection:
            return (await connection.read(["level"]))[0]["quality"]

    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.setenv("SOFTLOOP_PASSWORD", PASSWORD)
    monkeypatch.setattr("softloop.commands.client.is_loopback", lambda _: False)
    assert asyncio.run(read()) == "good"
    (known,) = client_folder().glob("server-*.der")
    shutil.copytree(controller.state / "certificates" / "server", tmp_path / "earlier")
    earlier = read_certificate(own_identity(tmp_path / "earlier", "rig.example").certificate)
    assert earlier != known.read_bytes()
    known.write_bytes(earlier)
    assert asyncio.run(read()) == "good"
    known.write_bytes(read_certificate(own_identity().certificate))
    with pytest.raises(Failure, match="another certificate"):
        asyncio.run(read())


def test_an_alarm_is_received_refreshed_and_acknowledged(controller, ask, sessions, subscription):
    operator, viewer = sessions["otto"], sessions["vera"]
    assert controller.request("POST", "/api/alarms/acknowledge")[0] == 200
    item = ask("monitorEvents", subscription, 800)

    def step(knob, **wanted):
        controller.set("knob.value", knob)
        return wait_for_last(ask, item, **{f"{key}State.Id": so for key, so in wanted.items()})

    earlier = step(2000, Active=True, Acked=False)
    (listed,) = (a for a in controller.request("GET", "/api/alarms")[1]["alarms"] if a["active"])
    assert (earlier["SourceName"], earlier["Message"]) == ("too_high", listed["message"])
    assert (earlier["Severity"], earlier["Retain"]) == (900, True)
    assert step(0, Active=False, Acked=False)["Retain"]
    came = step(2000, Active=True, Acked=False)

    later = ask("subscribe", operator)
    latecomer = ask("monitorEvents", later, 0)
    assert ask("refresh", operator, later) == "Good"
    wait_for_last(ask, latecomer, EventType="ns=0;i=2788")
    start, retained, _ = ask("seen", latecomer)
    assert (start["EventType"], retained) == ("ns=0;i=2787", came)
    assert ask("refresh", viewer, later) == "BadSubscriptionIdInvalid"

    assert ask("acknowledge", viewer, came, "") == "BadUserAccessDenied"
    assert ask("acknowledge", operator, earlier, "") == "BadEventIdUnknown"
    assert ask("acknowledge", operator, came, "on my way") == "Good"
    assert step(2000, Active=True, Acked=True)["Comment"] == "on my way"
    assert controller.get("too_high.acknowledged")
    assert ask("acknowledge", operator, came, "") == "BadConditionBranchAlreadyAcked"
    controller.request("POST", "/api/alarms/too_high/shelve", {"duration": "1h"})
    wait_for_last(ask, item, SuppressedOrShelved=True)
    controller.set("knob.value", 0)
    wait_for_last(ask, item, **{"ActiveState.Id": False})
    controller.request("POST", "/api/alarms/too_high/unshelve")
    wait_for_last(ask, item, Retain=False)

    controller.set("plant.flow.fault", "dropout")  # a lesser alarm, which one filter holds back
    wait_until(lambda: any(e["SourceName"] == "flow.alarm" for e in ask("seen", latecomer)))
    controller.set("plant.flow.fault", "none")
    assert {event["SourceName"] for event in ask("seen", item)} == {"too_high"}


@pytest.fixture(scope="module")
def scans(ask, sessions):
    """Thirty recorded values of the scan counter, with more before and after them."""
    start = ask("read", sessions["vera"], "system.scans")["time"]

    def recorded():
        found = ask("history", sessions["vera"], "system.scans", start, start + 10**6)["values"]
        return found[2:32] if len(found) > 35 else None

    return wait_until(recorded)


def test_history_finds_each_value_by_its_own_timestamp(ask, viewer, scans):
    for scan in scans:
        found = ask("history", viewer, "system.scans", scan["time"], scan["time"])
        assert found == {"status": "Good", "values": [scan]}


@pytest.mark.parametrize("page", [0, 1, 3])
def test_history_gives_bounds_in_both_directions_and_any_page_size(ask, viewer, scans, page):
    def read(start, end, bounds):
        options = {"returnBounds": bounds, "numValuesPerNode": page}
        return ask("history", viewer, "system.scans", start, end, options)["values"]

    start, end = ((scans[n]["time"] + scans[n + 1]["time"]) // 2 for n in (2, 8))
    assert read(start, end, False) == scans[3:9]
    assert read(start, end, True) == scans[2:10]
    assert read(end, start, False) == scans[8:2:-1]
    assert read(end, start, True) == scans[9:1:-1]
    assert [value["status"] for value in read(10**12, 10**12 + 1, True)] == [
        "BadBoundNotFound",
        "Good",
    ]


def test_history_says_when_a_range_is_empty(ask, viewer):
    found = ask("history", viewer, "level", 10**12, 10**12 + 1000, {"returnBounds": False})
    assert found == {"status": "GoodNoData", "values": []}


@pytest.mark.parametrize(
    ("aggregate", "function"),
    [("Average", statistics.mean), ("Minimum", min), ("Maximum", max), ("Count", len)],
)
def test_aggregates_agree_with_the_raw_values(ask, viewer, scans, aggregate, function):
    def read(start, end, interval, path="system.scans"):
        options = {"aggregate": aggregate, "processingInterval": interval}
        return ask("history", viewer, path, start, end, options)

    def expected(start, end):
        inside = [scan["value"] for scan in scans if start <= scan["time"] < end]
        return pytest.approx(function(inside)) if inside else None

    def number(found):
        value = found["value"]
        return value[1] if isinstance(value, list) else value  # an Int64 comes in two halves

    scans = [scan | {"value": number(scan)} for scan in scans]
    start, end = scans[0]["time"], scans[0]["time"] + 1200
    found = read(start, end, 400)["values"]
    assert [value["time"] for value in found] == [start, start + 400, start + 800]
    assert list(map(number, found)) == [expected(t, t + 400) for t in range(start, end, 400)]
    assert list(map(number, read(start, end, 0)["values"])) == [expected(start, end)]
    assert [value["status"] for value in read(10**12, 10**12 + 20, 10)["values"]] == [
        "BadNoData"
    ] * 2
    if aggregate != "Count":
        assert read(start, end, 0, "flow_loop.mode")["status"] == "BadAggregateNotSupported"


def test_two_clients_get_their_own_values_again_after_a_cut_and_a_restart(tmp_path, ask):
    """Nothing is emulated here, so the device of `far` is lost all along."""
    text = '[controller]\nperiod = "50ms"\n' + BLOCKS.format(support.free_port()) + SPARE
    paths = {"knob.value": 100, "spare.value": 200}

    def check_both(rig, offset):
        for path, base in paths.items():
            rig.set(path, base + offset)
        for item, base in zip(items, paths.values(), strict=True):
            wait_for_last(ask, item, value=base + offset, status="Good")

    first = Controller(tmp_path, text, opcua=True)
    with Link(first.opcua_port) as link:
        with first:
            clients = [ask("connect", f"opc.tcp://127.0.0.1:{link.port}") for _ in paths]
            subscriptions = [ask("subscribe", client) for client in clients]
            items = [ask("monitor", *pair) for pair in zip(subscriptions, paths, strict=True)]
            assert ask("read", clients[0], "far")["status"] == "BadNoCommunication"
            check_both(first, 1)
            numbers = [ask("numberOf", subscription) for subscription in subscriptions]
            link.is_cut = True
            first.wait_scans(60)
            link.is_cut, began = False, time.monotonic()
            check_both(first, 2)
            print(f"values came {time.monotonic() - began:.1f} s after the cut")
            assert [ask("numberOf", subscription) for subscription in subscriptions] == numbers
        with Controller(tmp_path, opcua=True) as second:
            began = time.monotonic()
            check_both(second, 3)
            print(f"values came {time.monotonic() - began:.1f} s after the restart")
            for item, base in zip(items, paths.values(), strict=True):
                assert set(values(ask, item)[1:]) <= {None, base + 1, base + 2, base + 3}
            assert all(ask("requestsSent", client) < 500 for client in clients)
            for client in clients:
                ask("close", client)


def test_dead_clients_give_their_places_to_living_ones(controller, ask, sessions):
    with Link(controller.opcua_port) as closed, Link(controller.opcua_port) as mute:
        for link in [mute, mute] + [closed] * (30 - len(sessions)):
            session = ask("connectOnce", f"opc.tcp://127.0.0.1:{link.port}")
            ask("subscribe", session, {"requestedMaxKeepAliveCount": 40})
        with pytest.raises(OSError, match="BadMaxConnectionsReached"):
            ask("connect", controller.url)
        controller.wait_for_log("all 32 sessions are in use")
        closed.is_cut = mute.is_mute = True

        def connect():
            with contextlib.suppress(OSError):
                return ask("connect", controller.url)

        living = [wait_until(connect, 25) for _ in range(32 - len(sessions))]
    assert controller.log.count("to make room for anonymous") == len(living)
    for session in (*sessions.values(), *living):
        assert ask("read", session, "level")["status"] == "Good"
    for session in living:
        ask("close", session)

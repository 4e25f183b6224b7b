"""The `mqtt` driver against mosquitto, and against its own device emulator."""

import asyncio
import contextlib
import json
import math
import re
import signal
import threading
import time

import psutil
import pytest
import tomlkit
from paho.mqtt import client as paho

from controller.driver import DeviceError
from controller.errors import BadInput
from io_drivers.mqtt.addresses import Source, content_of
from softloop.config.loader import loads
from tests.io_drivers.test_closed_loops import cascade_over, is_at_rest
from tests.peers.bench import Wires, connected, device, driver_of, emulated, eventually, reconnect
from tests.peers.broker import Mosquitto
from tests.support import ROOT, Controller, free_port, wait_until

RELAY = "cmnd/relay/POWER = {ON|OFF} -> stat/relay/RESULT#POWER"


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


def rig(broker, inputs=None, outputs=None, **keys):
    return device("mqtt", inputs, outputs, host="127.0.0.1", port=broker.port, **keys)


def hurry(driver, **keys):
    """Its waits for the device become short, while those for the broker stay long."""
    driver.settings = driver.settings.changed(**{"timeout": 0.05} | keys)


async def reads(driver, expected):
    async def is_there():
        return await driver.read() == pytest.approx(expected, nan_ok=True)

    await eventually(is_there)


@pytest.mark.parametrize(
    ("field", "payload", "value"),
    [
        ("", b"21.5", 21.5),
        ("", b"\xef\xbb\xbf 21,5\r\n", 21.5),
        ("", b"+007", 7),
        ("", b"ON", 1),
        ("", b"false", 0),
        ("#a.b", b'{"a": {"b": "-3e1"}}', -30),
        ("#a.1.switch:0", b'{"a": [0, {"switch:0": true}]}', 1),
        ("#a", b'{"b": 1}', None),
        *(("#a", bad, math.nan) for bad in (b'{"a": null}', b'{"a": NaN}', b'{"a": 1', b"5")),
        ("#a.b", b'{"a": null}', math.nan),
        *(("", bad, math.nan) for bad in (b"", b"1e999", b"12 V", b"\xff", b"{}", b"9" * 5000)),
        pytest.param("", b"[" * 60_000, math.nan, id="deep"),
    ],
    ids=lambda each: str(each)[:20],
)
def test_a_message_gives_a_number_a_bad_value_or_nothing(field, payload, value):
    assert Source.parse(f"t{field}").find(content_of(payload)) == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize(
    ("inputs", "outputs", "cause"),
    [
        ({"a": "shed/+/air"}, {}, "without + or #"),
        ({"a": "shed/#"}, {}, "name a field"),
        ({}, {"a": {"address": "relay = ON"}}, "with one of {}"),
        ({}, {"a": {"address": "relay -> relay"}}, "would only echo"),
        ({"b": "relay"}, {"a": "relay"}, "would only echo"),
    ],
)
def test_a_wrong_address_is_refused(inputs, outputs, cause):
    with pytest.raises(BadInput, match=re.escape(cause)):
        device("mqtt", inputs, outputs, host="broker.invalid")


def test_check_warns_of_no_watchdog_and_of_an_output_that_cannot_answer():
    outputs = {"heard": {"address": RELAY}, "mute": "dimmer"}
    watchdog, mute = driver_of(device("mqtt", {}, outputs, host="broker.invalid")).warnings()
    assert "has no watchdog" in watchdog
    assert "output mute names no state topic" in mute


def test_the_example_in_the_manual_loads():
    page = (ROOT / "docs" / "drivers" / "mqtt.md").read_text("utf-8")
    (example,) = re.findall(r"(?s)```toml\n(.*?)```", page)
    assert loads(f"{example}\n[inputs.loop]\n[controller]\nperiod = 1").drivers()


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_only_a_recent_message_of_a_device_that_is_there_is_believed(broker, version):
    broker.publish("air", {"t": 99, "rh": 99}, "-r")
    inputs = {"t": "air#t", "rh": "air#rh"}
    async with connected(rig(broker, inputs, version=version, availability="lwt")) as driver:
        hurry(driver)
        assert all(map(math.isnan, await driver.read()))
        assert "a retained message does not count" in driver.problems["t"]
        broker.publish("air", {"t": 21, "rh": 40}, "-r")
        await reads(driver, [21, 40])
        broker.publish("air", {"rh": None})
        await reads(driver, [21, math.nan])
        hurry(driver, stale_after=0.1)
        await reads(driver, [math.nan, math.nan])
        assert "raise stale_after" in driver.problems["t"]
        broker.publish("lwt", "Offline", "-r", "-q", "1")
        with pytest.raises(DeviceError, match="the device is offline"):
            await reads(driver, [0, 0])


async def test_commands_go_on_change_and_are_never_retained(broker):
    heard = broker.listen("set/#")
    outputs = {"a": {"address": 'set/a = {"level": {:d}}'}, "b": {"address": "set/b = {ON|OFF}"}}
    async with connected(rig(broker, {}, outputs, repeat=3600)) as driver:
        for values in ([1.4, 1], [1.2, 1], [2.5, 1], [2.5, 0]):
            assert not await driver.write(values)
        hurry(driver, repeat=1e-6)
        await driver.write([2.5, 0])
        await eventually(lambda: heard.on("set/b") == ["ON", "OFF", "OFF"])
    assert heard.on("set/a") == [{"level": 1}, {"level": 3}, {"level": 3}]
    assert not broker.listen("set/#").on("set/a")


def test_a_heartbeat_in_words_alternates():
    relay = device("mqtt", {"t": "air"}, host="broker.invalid", heartbeat="beat = {ON|OFF}")
    assert relay.outputs[-1].settings.type == "bool"


async def test_an_output_fails_while_its_device_does_not_follow(broker):
    heard = broker.listen("cmnd/#")
    async with connected(rig(broker, {}, {"heater": {"address": RELAY}}, repeat=3600)) as driver:
        hurry(driver)

        async def is_taken():
            return not await driver.write([1])

        await eventually(lambda: driver.write([1]))
        broker.publish("stat/relay/RESULT", {"POWER": "ON"})
        await eventually(is_taken)
        broker.publish("stat/relay/RESULT", {"POWER": "OFF"})  # it has restarted
        await eventually(lambda: driver.write([1]))
        await eventually(lambda: heard.on("cmnd/relay/POWER") == ["ON", "ON"])


async def test_the_safe_write_to_an_offline_device_counts_only_on_its_own_new_report(broker):
    broker.publish("stat/relay/RESULT", {"POWER": "OFF"}, "-r")
    broker.publish("lwt", "offline", "-r")
    heard = broker.listen("cmnd/#")
    relay = rig(broker, {}, {"heater": {"address": RELAY}}, availability="lwt")
    async with connected(relay) as driver:
        driver.stopping = True
        await driver.write([0])
        await eventually(lambda: heard.on("cmnd/relay/POWER") == ["OFF"])
        hurry(driver)
        for _ in range(2):
            with pytest.raises(DeviceError, match="does not report the commanded value"):
                await driver.confirm()
            broker.publish("stat/relay/RESULT", {"POWER": "ON"}, "-q", "1")
        hurry(driver, timeout=20)
        broker.publish("stat/relay/RESULT", {"POWER": "OFF"})
        await driver.confirm()
    async with connected(rig(broker, {}, {"dimmer": "dimmer"})) as driver:
        driver.stopping = True
        await driver.write([0])
        with pytest.raises(DeviceError, match="dimmer has no state topic"):
            await driver.confirm()


async def test_an_answer_to_an_earlier_command_does_not_confirm_the_safe_one(broker):
    async with connected(rig(broker, {"seen": "seen"}, {"heater": {"address": RELAY}})) as driver:
        for value in (0, 1, 0):
            await driver.write([value])
        hurry(driver)
        broker.publish("stat/relay/RESULT", {"POWER": "OFF"}, "-q", "1")
        broker.publish("seen", "1")
        await reads(driver, [1])
        with pytest.raises(DeviceError):
            await driver.confirm()


async def test_a_broker_that_hangs_is_an_error_and_sessions_leave_nothing_behind(broker):
    own = psutil.Process()
    threads, files = threading.active_count(), own.num_fds()
    async with connected(rig(broker, {"t": "air"}, timeout=2)) as driver:
        for _ in range(10):
            await reconnect(driver)
        broker.process.send_signal(signal.SIGSTOP)
        with pytest.raises(DeviceError, match="no answer from the broker"):
            await driver.read()
        broker.stop()
        with pytest.raises(DeviceError, match=r"cannot reach the broker .* refused"):
            await reconnect(driver)
    await eventually(lambda: threading.active_count() <= threads and own.num_fds() <= files)


@pytest.mark.parametrize("version", ["mqttv5", "mqttv311"])
async def test_mosquittos_clients_can_use_the_emulator(tmp_path, broker, version):
    wires = Wires(t=21.5)
    keys = {"host": "broker.invalid", "port": free_port()}
    relay = device("mqtt", {"t": "tele/air#probe.t"}, {"heater": {"address": RELAY}}, **keys)
    async with emulated(wires, tmp_path, relay) as moved:
        at = f"-h 127.0.0.1 -p {moved.settings.port} -V {version}"
        printed = []
        for line in (f"sub {at} -t tele/# -C 1", f"pub {at} -t cmnd/relay/POWER -m ON -q 1"):
            words = f"mosquitto_{line}".split()
            process = await asyncio.create_subprocess_exec(*words, stdout=asyncio.subprocess.PIPE)
            printed.append((await process.communicate())[0])
        assert json.loads(printed[0]) == {"probe": {"t": 21.5}}
        await eventually(lambda: wires.get("heater") == 1)


def test_the_tank_cascade_closes_under_emulate_and_is_left_safe(tmp_path):
    keys = {"host": "broker.invalid", "port": free_port(), "tls": True, "username": "plc"}
    addresses = "tank#level", "tank#flow.now", 'valve/set = {"open": {}} -> valve#open'
    text = tomlkit.dumps(cascade_over("mqtt", keys | {"password_env": "UNSET"}, addresses))
    with Controller(tmp_path, text, "--emulate") as controller:
        wait_until(lambda: is_at_rest(controller, level=50))
        controller.set("plant.flow.fault", "dropout")
        controller.wait_for("flow.fault", "no reading")
        assert controller.get("level") is not None
        assert controller.stop() == 0
        assert "the outputs are at their safe values" in controller.log
        assert "Traceback" not in controller.log


@contextlib.contextmanager
def wifi_heater(port):
    """A block at 20 degrees that a dimmer heats by 0.5 a percent, with a lag of 0.5 s."""
    state, stop = {"power": 0.0, "celsius": 20.0}, threading.Event()

    def obey(client, _, message):
        state["power"] = float(message.payload)
        client.publish("heater/state", json.dumps({"power": state["power"]}))

    def live():
        before = time.monotonic()
        while not stop.wait(0.03):
            share = -math.expm1((before - (before := time.monotonic())) / 0.5)
            state["celsius"] += share * (20 + 0.5 * state["power"] - state["celsius"])
            client.publish("heater/sensor", json.dumps({"probe": {"celsius": state["celsius"]}}))

    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda client, *_: client.subscribe("heater/set") and None
    client.on_message = obey
    client.reconnect_delay_set(1, 1)
    client.connect("127.0.0.1", port)
    client.loop_start()
    (living := threading.Thread(target=live)).start()
    try:
        yield state
    finally:
        stop.set()
        living.join()
        client.disconnect()
        client.loop_stop()


def test_a_loop_closes_through_mosquitto_and_survives_its_restart(tmp_path, broker):
    text = f"""
        [controller]
        period = 0.05
        [devices]
        wifi = {{ driver = "mqtt", host = "127.0.0.1", port = {broker.port}, timeout = 5 }}
        [inputs]
        heat = {{ device = "wifi", address = "heater/sensor#probe.celsius" }}
        [outputs.power]
        device = "wifi"
        address = "heater/set = {{:.2f}} -> heater/state#power"
        range = [0, 100]
        source = "loop"
        safe = 3
        [blocks]
        loop = {{ type = "pid", pv = "heat", setpoint = 50, kc = 1.5, ti = 0.5 }}
    """
    with wifi_heater(broker.port) as heater, Controller(tmp_path, text) as controller:

        def rests_at(celsius, power):
            return abs(heater["celsius"] - celsius) < 0.3 and abs(heater["power"] - power) < 1

        wait_until(lambda: rests_at(50, power=60))
        broker.stop()
        controller.wait_for("heat.fault", "no reading")
        controller.wait_for("power.write_failed", True)
        controller.set("loop.setpoint", 40)
        broker.start()
        wait_until(lambda: rests_at(40, power=40))
        controller.wait_for("power.write_failed", False)
        assert controller.get("system.restarts") == 0
        heard = broker.listen("heater/set")
        controller.child("scan").kill()
        wait_until(lambda: "3.00" in heard.on("heater/set"))
        controller.wait_for("system.restarts", 1)
        wait_until(lambda: heater["power"] > 10)
        assert controller.stop() == 0
        assert heater["power"] == 3
        assert "the outputs are at their safe values" in controller.log
        assert "Traceback" not in controller.log

"""A relay that reports only changes, as ESPHome's do, behind mosquitto."""

import contextlib
import json

import pytest
from paho.mqtt import client as paho

from tests.io_drivers.scanned import Scanned, scanned
from tests.peers.broker import Mosquitto
from tests.support import Controller, softloop, wait_until

TIMEOUT = 0.3  # for the tests that wait it out


class Relay(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.broker = self.enter_context(Mosquitto(folder))
        self.state, self.commands, self.retains, self.is_deaf = "OFF", [], True, False
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, message: self._obey(message.payload.decode())
        client.connect("127.0.0.1", self.broker.port)
        client.subscribe("plug/set")
        client.loop_start()
        self.callback(self._leave)

    def switch(self, state):
        self.state = state
        self._client.publish("plug/state", state, 1, self.retains).wait_for_publish(20)

    def file(self, demand, state="plug/state", write="always", timeout=20, keys=""):
        return f"""
            [controller]
            period = 0.1
            [devices.plug]
            driver = "mqtt"
            host = "127.0.0.1"
            port = {self.broker.port}
            timeout = {timeout}
            repeat = 0.01
            {keys}
            [blocks]
            demand = {{ type = "value", value = {demand} }}
            [outputs.heater]
            device = "plug"
            address = "plug/set = {{ON|OFF}} -> {state}"
            source = "demand"
            safe = 0
            hold = 0.5
            write = "{write}"
        """

    def _obey(self, command):
        self.commands.append(command)
        if command != self.state and not self.is_deaf:
            self.state = command
            self._client.publish("plug/state", command, retain=self.retains)

    def _leave(self):
        self._client.disconnect()
        self._client.loop_stop()
        self._client.on_message = self._client = None


@pytest.fixture
def relay(tmp_path):
    with Relay(tmp_path) as relay:
        yield relay


async def confirmed(rig, value):
    rig["demand.value"] = value
    await rig.scan(2)
    await rig.until(lambda: rig["heater"] == value and not rig["heater.write_pending"])
    await rig.until(lambda: not rig["heater.write_failed"])


async def reconnected(rig):
    (runner,) = rig.devices.runners
    errors = runner.status.errors
    await runner.driver.disconnect()
    await rig.until(lambda: runner.status.errors > errors and not runner.writer.is_failing)


@pytest.mark.parametrize("write", ["always", "on_change"])
@pytest.mark.parametrize(("state", "value"), [("OFF", 0), ("ON", 1)])
async def test_a_repeat_is_confirmed_also_after_a_reconnection_and_at_the_stop(
    relay, write, state, value
):
    relay.switch(state)
    async with scanned(relay.file(value, write=write)) as rig:
        for demand in (value, 1 - value, 0):
            await confirmed(rig, demand)
            await reconnected(rig)
            await confirmed(rig, demand)
            assert relay.state == ("ON" if demand else "OFF")
        assert await rig.devices.go_safe() == []
    assert await Scanned(relay.file(0)).devices.go_safe() == []


async def test_a_report_that_is_not_retained_is_remembered_over_a_reconnection(relay):
    relay.retains = False
    async with scanned(relay.file(1)) as rig:
        await confirmed(rig, 1)
        await confirmed(rig, 0)
        await reconnected(rig)
        assert await rig.devices.go_safe() == []


@pytest.mark.parametrize("write", ["always", "on_change"])
@pytest.mark.parametrize("has_leftover", [False, True])
async def test_a_wrong_state_topic_ends_safe_and_stays_so(relay, write, has_leftover):
    if has_leftover:
        relay.broker.publish("plug/stat", "OFF", "-r", "-q", "1")
    async with scanned(relay.file(1, "plug/stat", write, TIMEOUT)) as rig:
        await rig.until(lambda: relay.state == "ON")
        await rig.until(lambda: rig["heater.safe_only"] and relay.state == "OFF")
        relay.commands.clear()
        await reconnected(rig)
        await rig.until(lambda: len(relay.commands) > 30)
        assert set(relay.commands) == {"OFF"}
        assert await rig.devices.go_safe(3 * TIMEOUT) == ["plug"]


async def test_a_relay_that_has_missed_its_commands_is_tried_again(relay):
    async with scanned(relay.file(1, timeout=TIMEOUT)) as rig:
        await confirmed(rig, 1)
        await confirmed(rig, 0)
        relay.is_deaf, rig["demand.value"] = True, 1
        await rig.until(lambda: rig["heater.safe_only"] and relay.commands[-1] == "OFF")
        relay.is_deaf = False
        await rig.until(lambda: relay.state == "ON")


async def test_a_leftover_does_not_outweigh_what_the_relay_has_said_since(relay):
    relay.switch("OFF")
    relay.retains = False
    async with scanned(relay.file(1, timeout=TIMEOUT)) as rig:
        await confirmed(rig, 1)
        relay.is_deaf = True
        assert await rig.devices.go_safe(4 * TIMEOUT) == ["plug"]


@pytest.mark.parametrize(
    ("state", "is_deaf", "expected"),
    [("-> plug/state", False, ["ON"]), ("-> plug/state", True, []), ("", False, ["ON"])],
)
async def test_a_safe_value_waits_for_the_report_of_a_relay_that_it_excludes_if_there_can_be_one(
    relay, state, is_deaf, expected
):
    relay.switch("ON")
    relay.is_deaf, heard = is_deaf, relay.broker.listen("cooler")
    cooler = """
        [outputs.cooler]
        device = "plug"
        address = "cooler = {ON|OFF}"
        source = "demand"
        safe = 1
        excludes = ["heater"]
    """
    rig = Scanned(relay.file(0).replace("-> plug/state", state) + cooler)
    await rig.devices.go_safe(1.5, rig.config.graph.excludes)
    wait_until(lambda: set(heard.on("cooler")) == {"OFF", *expected})


def test_the_alarm_names_a_wrong_state_topic_and_the_run_replays(tmp_path, relay):
    text = "\n".join(map(str.strip, relay.file(1, "plug/stat", timeout=1).splitlines()))
    with Controller(tmp_path / "run", text) as controller:
        said = 'does not confirm writes to heater at \\"plug/set = {ON|OFF} -> plug/stat\\"'
        wait_until(lambda: said in json.dumps(controller.request("GET", "/api/alarms")[1]))
        assert relay.state == "OFF"
        relay.broker.publish("plug/stat", "OFF")
        wait_until(lambda: relay.state == "ON")
        controller.wait_for("heater.safe_only", True)
        controller.ask_to_stop()
        wait_until(lambda: relay.broker.publish("plug/stat", "OFF") or not controller.family())
    replayed = softloop("replay", controller.file, "--state-dir", controller.state)
    assert replayed.returncode == 0, replayed.stdout + replayed.stderr

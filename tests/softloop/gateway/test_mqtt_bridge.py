"""`[mqtt]` against mosquitto and its clients."""

import itertools
import json
import os
import re
import subprocess
import time

import pytest

from controller.errors import BadInput
from controller.point_table import PointTable
from controller.points import Refused
from io_drivers.mqtt.session import Message
from softloop.config import advice
from softloop.config.loader import loads
from softloop.config.mqtt import MqttSettings
from softloop.config.served_paths import served_points
from softloop.gateway.mqtt.commands import Commands
from tests.peers.broker import Mosquitto
from tests.peers.programs import need
from tests.support import ROOT, Controller, tank_cascade, wait_until

REAL = "softloop/tank_cascade"
TOP = f"{REAL}/emulated"
NODE = "softloop-2f-tank_cascade-2f-emulated"
SETPOINT = "level_loop.setpoint"
LEFTOVER = f"homeassistant/sensor/{NODE}/removed/config"


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mqtt")
    with Mosquitto(folder) as broker:
        broker.publish(f"{TOP}/set/{SETPOINT}", {"value": 11, "time": time.time()}, "-r")
        broker.publish(LEFTOVER, {"name": "removed"}, "-r")
        heard = broker.listen()
        text = tank_cascade(3).replace("[plant.level]", "[plant.level]\nnoise = 0.01")
        text = text.replace("kc = 5.8", 'kc = 5.8\nmodel = "0.15*exp(-0.4s)/s"')
        text += f"""
            [mqtt]
            host = "127.0.0.1"
            port = {broker.port}
            interval = 0.3
            home_assistant = true
            writable = ["{SETPOINT}", "level_loop.mode", "level.alarm.acknowledged"]
        """
        with Controller(folder, text, "--emulate") as controller:
            controller.broker, controller.heard = broker, heard
            wait_until(
                lambda: heard.last(f"{TOP}/status") == "online" and heard.on(f"{TOP}/result")
            )
            yield controller
            assert "Traceback" not in controller.log


def command(rig, path, content, *flags):
    """Returns the error, or None."""
    before = len(rig.heard.on(f"{TOP}/result"))
    rig.broker.publish(f"{TOP}/set/{path}", content, *flags)
    (result,) = wait_until(lambda: rig.heard.on(f"{TOP}/result")[before:])
    assert (result["path"], result["ok"]) == (path, result["error"] is None)
    return result["error"]


def now(value, offset=0.0):
    return {"value": value, "time": time.time() + offset}


def shown(heard, path):
    message = heard.last(f"{TOP}/value/{path}")
    return message and (message["value"], message["quality"])


def test_a_retained_command_is_never_applied(rig):
    assert "retained" in rig.heard.on(f"{TOP}/result")[0]["error"]
    assert "retained" in command(rig, SETPOINT, now(12), "-r")
    assert rig.get(SETPOINT) == 50


def test_an_emulated_run_neither_speaks_for_the_real_rig_nor_obeys_in_its_place(rig):
    rig.broker.publish(f"{REAL}/set/{SETPOINT}", now(13))
    assert "not listed" in command(rig, "level_loop.kc", now(1))
    assert rig.get(SETPOINT) == 50
    topics = {message["topic"] for message in list(rig.heard)}
    outside = {topic for topic in topics if topic.startswith(REAL) and not topic.startswith(TOP)}
    assert outside == {f"{REAL}/set/{SETPOINT}"}
    entity = wait_until(lambda: rig.heard.last(f"homeassistant/sensor/{NODE}/level/config"))
    assert entity["device"]["name"] == "tank_cascade (emulated)"


def test_values_come_on_change_and_no_faster_than_the_interval(rig):
    wait_until(lambda: len(rig.heard.on(f"{TOP}/value/level")) > 6)
    times = [m["time"] for m in rig.heard.on(f"{TOP}/value/level") if m["quality"] == "good"]
    assert (times[-1] - times[0]) / (len(times) - 1) > 0.25
    assert shown(rig.heard, "level_loop.mode") == ("auto", "good")
    assert len(rig.heard.on(f"{TOP}/value/level_loop.mode")) < len(times) / 2
    wait_until(lambda: abs(shown(rig.heard, "level")[0] - 50) < 1)


def test_a_new_command_is_applied_once_and_audited(rig):
    first = now(45)
    assert command(rig, SETPOINT, first, "-q", "1") is None
    assert rig.get(SETPOINT) == 45
    wait_until(lambda: shown(rig.heard, SETPOINT) == (45, "good"))
    rig.wait_for_log("50 -> 45 by anonymous (MQTT 127.0.0.1)")
    rig.set(SETPOINT, 55)
    assert command(rig, SETPOINT, first, "-q", "1")
    assert rig.get(SETPOINT) == 55


def test_unlisted_old_and_malformed_commands_change_nothing(rig):
    rig.set(SETPOINT, 55)
    assert "not listed" in command(rig, "flow_loop.mode", now("manual"))
    assert "not listed" in command(rig, "level_loop.kc", now(1))
    assert "s old" in command(rig, SETPOINT, now(20, -60))
    assert "ahead" in command(rig, SETPOINT, now(20, 60))
    assert "bare_commands = true" in command(rig, SETPOINT, "20")
    assert "from 0 to 100" in command(rig, SETPOINT, now(200))
    for content in (
        now(float("nan")),
        now([20]),
        now(None),
        now(10**400),
        {},
        "[" * 1000,
        "9" * 5000,
    ):
        assert command(rig, SETPOINT, content)
    assert (rig.get(SETPOINT), rig.get("flow_loop.mode")) == (55, "cascade")


def test_a_failed_sensor_is_bad_and_its_alarm_is_listed_and_acknowledged(rig):
    def alarm():
        listed = rig.heard.last(f"{TOP}/alarms")["alarms"]
        return next((entry for entry in listed if entry["path"] == "level.alarm"), {})

    rig.set("plant.level.fault", "dropout")
    wait_until(lambda: shown(rig.heard, "level") == (None, "bad") and alarm().get("active"))
    assert alarm() in rig.request("GET", "/api/alarms")[1]["alarms"]
    assert command(rig, "level.alarm.acknowledged", now("ON")) is None
    wait_until(lambda: alarm()["acknowledged"])
    rig.set("plant.level.fault", "none")
    wait_until(lambda: not alarm() and shown(rig.heard, "level")[1] == "good")


def test_home_assistant_is_told_of_each_value_and_of_those_that_are_gone(rig):
    def entity(kind, name):
        return wait_until(lambda: rig.heard.last(f"homeassistant/{kind}/{NODE}/{name}/config"))

    level, setpoint = entity("sensor", "level"), entity("number", "level_loop-2e-setpoint")
    assert (level["state_topic"], level["unit_of_measurement"]) == (f"{TOP}/value/level", "%")
    assert level["availability"][0]["topic"] == f"{TOP}/status"
    assert "command_topic" not in entity("sensor", "flow_loop-2e-mode")
    assert (setpoint["min"], setpoint["max"]) == (0, 100)
    mode = entity("select", "level_loop-2e-mode")
    assert mode["options"] == ["manual", "auto", "cascade"]
    filled = mode["command_template"].replace("{{ value | to_json }}", '"auto"')
    filled = filled.replace("{{ now().timestamp() }}", str(time.time()))
    assert command(rig, mode["command_topic"].rpartition("/")[2], filled) is None
    wait_until(lambda: rig.heard.last(LEFTOVER) == "")


def test_a_scan_that_hangs_makes_every_value_bad(rig):
    scan = rig.child("scan")
    scan.suspend()
    try:
        wait_until(lambda: rig.heard.last(f"{TOP}/status") == "offline")
        wait_until(lambda: shown(rig.heard, SETPOINT) == (None, "bad"))
    finally:
        scan.resume()
    wait_until(lambda: rig.heard.last(f"{TOP}/status") == "online")


def test_a_flood_and_a_broker_that_is_away_cost_only_messages(rig):
    gateway = rig.child("gateway")
    rig.broker.publish_lines(f"{TOP}/set/{SETPOINT}", ["1"] * 3000)
    rig.broker.stop()
    rig.wait_for_log("cannot reach the broker")
    rig.set(SETPOINT, 52)
    rig.wait_scans(5)
    rig.broker.start()
    heard = rig.broker.listen()
    wait_until(lambda: heard.last(f"{TOP}/status") == "online")
    wait_until(lambda: shown(heard, SETPOINT) == (52, "good"))
    wait_until(lambda: heard.last(f"homeassistant/sensor/{NODE}/level/config"))
    assert rig.child("gateway") == gateway
    rig.heard = heard


def test_the_will_speaks_for_a_killed_gateway_whose_commands_cannot_be_replayed(rig):
    status, taken = f"{TOP}/status", now(41, 0.9)
    assert command(rig, SETPOINT, taken) is None
    rig.set(SETPOINT, 53)
    before = len(rig.heard.on(status))
    rig.child("gateway").kill()
    wait_until(lambda: rig.heard.on(status)[before:] == ["offline", "online"])
    assert command(rig, SETPOINT, taken)
    rig.wait_for(SETPOINT, 53)


def test_tls_and_a_password_from_the_environment_and_a_stop_that_leaves_all_bad(tmp_path):
    need("openssl", "mosquitto_passwd")
    key, certificate, users = (tmp_path / name for name in ("key", "certificate", "users"))
    for line in (
        f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=broker "
        f"-addext subjectAltName=IP:127.0.0.1 -keyout {key} -out {certificate}",
        f"mosquitto_passwd -b -c {users} plc sesame",
    ):
        subprocess.run(line.split(), check=True, capture_output=True)
    settings = f"certfile {certificate}\nkeyfile {key}\npassword_file {users}"
    login = "--cafile", certificate, "-u", "plc", "-P", "sesame"
    with Mosquitto(tmp_path, settings, login) as broker:
        keys = f'host = "127.0.0.1"\nport = {broker.port}\ntls = true\nusername = "plc"\n'
        keys += 'password_env = "BROKER"\n'
        doubter = f'[devices.doubter]\ndriver = "mqtt"\n{keys}'
        stranger = f'[devices.stranger]\ndriver = "mqtt"\nca_file = "{certificate}"\n{keys}'
        text = f"""{doubter}{stranger.replace('"plc"', '"other"')}
            [controller]
            period = 0.1
            [blocks.loop]
            type = "pid"
            pv = "air"
            setpoint = 20
            kc = 1
            [inputs]
            air = {{ device = "doubter", address = "air" }}
            [mqtt]
            ca_file = "{certificate}"
            topic = "lab"
            writable = ["loop.setpoint"]
            bare_commands = true
            {keys}"""
        heard = broker.listen()
        with Controller(tmp_path, text, env=os.environ | {"BROKER": "sesame"}) as controller:
            wait_until(lambda: heard.last("lab/status") == "online")
            broker.publish("lab/set/loop.setpoint", "21,5")
            controller.wait_for("loop.setpoint", 21.5)
            controller.wait_for_log("self-signed certificate")
            controller.wait_for_log("Not authorized. Check username and password_env")
            assert controller.stop() == 0
            assert "sesame" not in controller.log
            assert "Traceback" not in controller.log
        late = broker.listen()
        assert late.last("lab/status") == "offline"
        assert late.last("lab/value/loop.setpoint")["quality"] == "bad"


def test_commands_in_any_order_and_repeated_take_effect_once_and_in_order_of_time():
    for order in itertools.product(range(3), repeat=4):
        commands, taken = Commands(allows_bare=False), []
        commands.begin_session()
        made = time.time()
        for number in (-20, *order):  # the first was made before the session
            payload = json.dumps({"value": number, "time": made + number / 10}).encode()
            try:
                taken.append(commands.value_of("a", Message("", payload, False, time.monotonic())))
            except Refused:
                continue
        assert taken == sorted(set(itertools.accumulate(order, max)))


def test_a_file_may_name_exactly_the_paths_that_a_run_has(rig):
    config = loads(rig.file.read_text())
    plants = PointTable(config.process().plants.values())
    allowed = served_points(config, config.program().table, plants)
    served = wait_until(lambda: rig.get("level_loop.ms") and rig.request("GET", "/api/values")[1])
    assert {path for path in allowed if "notify" not in path} == served.keys()


def test_the_manual_has_a_valid_example_and_names_every_key():
    page = (ROOT / "docs" / "mqtt.md").read_text("utf-8")
    (example,) = re.findall(r"(?s)```toml\n(.*?)```", page)
    assert not advice.warnings(loads(tank_cascade() + example))
    lax = example.replace("tls = true", "bare_commands = true")
    assert len(advice.warnings(loads(tank_cascade() + lax))) == 2
    assert [key for key in MqttSettings.model_fields if f"`{key}`" not in page] == []


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('password = "x"', "keep it out of the file"),
        ('topic = "a/#"', "without + or #"),
        ('publish = ["levle"]', 'Did you mean "level"'),
        ('publish = ["pump.*"]', "no path named"),
        ('writable = ["level_loop.kc"]', "more than an operator's rights"),
        ('ca_file = "/etc/ca.pem"', "needs tls = true"),
    ],
)
def test_a_wrong_table_is_refused_with_its_line_and_cause(keys, cause):
    with pytest.raises(BadInput, match=rf"toml:\d+: mqtt\..*{re.escape(cause)}"):
        loads(f'{tank_cascade()}\n[mqtt]\nhost = "broker.invalid"\n{keys}')

"""Alarms from a dead sensor to a person, through real processes and servers."""

import csv
import json
import os
import subprocess
import sys
import time

from prometheus_client.parser import text_string_to_metric_families

from tests.peers.receivers import mail_server, webhook
from tests.support import ROOT, Controller, softloop, tank_cascade, wait_until

KEYS = {"path", "message", "priority", "since", "active", "acknowledged", "shelved_until"}
NOTIFY = """
[notify]
webhook_env = "HOOK"
ping = "{url}/ping"
ping_every = 1
mail = {{ host = "127.0.0.1", port = {port}, to = "me@example.org" }}
"""


def listed(controller):
    try:
        return controller.request("GET", "/api/alarms")[1]["alarms"]
    except OSError:
        return []


def journal(controller, query=""):
    return controller.request("GET", f"/api/alarms/journal?{query}")[1]["events"]


def recorded(controller, kind):
    events = controller.request("GET", "/api/history?paths=level")[1].get("events", ())
    return [event["path"] for event in events if event["kind"] == kind]


def test_a_dead_level_sensor_gives_one_alarm_everywhere(tmp_path):
    with webhook() as hook, mail_server() as box:
        text = tank_cascade() + NOTIFY.format(url=hook.url, port=box.port)
        env = os.environ | {"HOOK": f"{hook.url}/s3cret"}
        with Controller(tmp_path, text, "--emulate", env=env) as controller:
            controller.wait_for("valve.at_safe", False)
            wait_until(lambda: hook.pings)
            assert listed(controller) == journal(controller) == []

            controller.set("plant.level.fault", "dropout")
            (alarm,) = wait_until(lambda: listed(controller))
            assert alarm.keys() == KEYS
            wait_until(lambda: hook.posts and box.letters)
            assert hook.posts[0].path == "/s3cret"
            assert "HIGH: level has no reading" in json.loads(hook.posts[0].body)["text"]
            assert (
                box.letters[0]["Subject"] == "tank_cascade (emulated): HIGH: level has no reading"
            )

            controller.wait_for("valve.at_safe", True)
            controller.wait_scans(40)  # long enough for an alarm of the valve's own
            (alarm,) = listed(controller)
            assert alarm["message"] == "level has no reading; valve stands at its safe value"
            assert wait_until(lambda: recorded(controller, "alarm")) == ["level.alarm"]
            assert controller.log.count("warning: alarm") == 1
            families = text_string_to_metric_families(controller.request("GET", "/metrics")[1])
            samples = [s for f in families for s in f.samples if s.name == "softloop_alarm"]
            assert [s.labels["path"] for s in samples if s.value] == ["level.alarm"]
            assert (len(hook.posts), len(box.letters)) == (1, 1)

            assert controller.request("POST", "/api/alarms/acknowledge", {"path": "x"})[0] == 400
            assert controller.request("POST", "/api/alarms/level/acknowledge")[0] == 404
            assert controller.request("POST", "/api/alarms/acknowledge")[0] == 200
            asked_at = time.time()
            controller.request("POST", "/api/alarms/level.alarm/shelve", {"duration": "2h"})
            (shelved,) = listed(controller)
            assert shelved["acknowledged"]
            assert asked_at <= shelved["shelved_until"] - 7200 <= time.time()
            stored, audit = (
                controller.state / "alarms-emulated.json",
                controller.state / "audit.jsonl",
            )
            wait_until(lambda: repr(shelved["shelved_until"]) in stored.read_text())
            wait_until(
                lambda: "shelved" in audit.read_text() and journal(controller, "kind=shelved")
            )
            assert "level.alarm.acknowledged" in audit.read_text()
            controller.child("gateway").kill()
            controller.wait_for_log("operator page at", 2)
            assert listed(controller) == [shelved]

            hook.answers += [500]
            controller.request("POST", "/api/alarms/level.alarm/unshelve")
            controller.set("plant.level.fault", "none")
            wait_until(lambda: len(hook.alarms()) == 3)
            assert [each["active"] for each in hook.alarms()] == [True, True, False]
            assert len(hook.refused) == 1

            kinds = ["came", "changed", "acknowledged", "shelved", "unshelved", "ended"]
            rows = csv.DictReader(
                controller.request("GET", "/api/alarms/journal.csv")[1].splitlines()
            )
            assert [row["kind"] for row in rows] == kinds
            assert len(journal(controller, "text=ANONYMOUS&path=level")) == 3
            assert journal(controller, "priority=critical") == journal(controller, "end=5") == []
            assert controller.request("GET", "/api/alarms/journal?limit=2")[1]["left_out"] == 4
            assert controller.request("GET", "/api/alarms/journal?kind=comes")[0] == 400
            assert "s3cret" not in controller.log


def test_a_reload_adds_a_receiver_and_a_failed_run_reaches_it_after_a_silent_spell(tmp_path):
    text = tank_cascade().replace("[controller]", "[controller]\nmax_restarts = 0")
    with webhook() as hook:
        with Controller(tmp_path, text, "--emulate") as controller:
            with controller.file.open("a") as file:
                file.write(f'[notify]\nwebhook = "{hook.url}"\npriority = "critical"\n')
            done = softloop("reload", "--state-dir", controller.state)
            assert (done.returncode, "restart" in done.stdout) == (0, False)
            controller.set("plant.level.fault", "dropout")
            wait_until(lambda: listed(controller))
            hook.open.clear()
            hook.answers += [500]
            controller.child("scan").kill()
            assert controller.process.wait(60) == 1
        assert (len(hook.refused), hook.posts) == (1, [])
        hook.open.set()
        with Controller(tmp_path, None, "--emulate") as controller:
            wait_until(lambda: len(hook.alarms()) == 2)
            sent = [(each["path"], each["active"]) for each in hook.alarms()]
            assert sent == [("system.scan_alarm", True), ("system.scan_alarm", False)]
            assert {alarm["path"] for alarm in listed(controller)} == {"level.alarm", sent[0][0]}
        with Controller(tmp_path, None, "--emulate", "--cold") as controller:
            assert listed(controller) == []


def test_a_file_without_notify_imports_none_of_it():
    code = (
        "import sys, softloop.gateway.process; softloop.load('configs/tank_cascade.toml');"
        "print([name for name in sys.modules if 'notif' in name or name == 'smtplib'])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b"[]"

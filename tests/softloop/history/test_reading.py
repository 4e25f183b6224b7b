"""What comes out of the history: all of it, of one kind of run, and as plain text."""

import json
import os
import shutil
from contextlib import closing

import pytest

from softloop.history.reader import History
from softloop.history.replay import replay
from softloop.release import RELEASE
from tests import support
from tests.softloop.history.recordings import NOW, Recording, export, run_mounted
from tests.support import ROOT, Controller, tank_cascade, wait_until

FORMAT_1 = ROOT / "tests" / "softloop" / "storage" / "format_1"


def events(state, *flags):
    done = support.softloop("history", "events", "--state-dir", state, *flags)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_no_flood_of_events_hides_a_trip(tmp_path):
    with closing(Recording(tmp_path / "history.sqlite")) as recording:
        recording.add(1, events=[("change", "a")] * 1500)
        recording.add(1, events=[("alarm", "trip")])
        recording.add(1, events=[("alarm", "chatter"), ("alarm ended", "chatter")] * 1500)
    listed = events(tmp_path)
    assert (len(listed), "alarm trip" in listed[1500]) == (4501, True)
    with History(tmp_path / "history.sqlite") as history:
        shown, left_out = history.notable_events(0, 1e11, 1000)
    assert (len(shown), left_out) == (1000, 3501)
    assert "trip" in [event["path"] for event in shown]


def test_emulated_and_real_runs_come_out_apart(tmp_path):
    state = tmp_path / "state"
    for run, emulated in enumerate((True, False, True)):
        began = NOW - 500 + 100 * run
        with closing(Recording(state / "history.sqlite", 1, emulated, began)) as recording:
            recording.add(3, level=run, events=[("change", f"run{run}")])

    def runs(*flags):
        exported = {row.split(",")[1][0] for row in export(state, *flags)}
        assert {line.split()[2][-1] for line in events(state, *flags)} == exported
        return "".join(sorted(exported))

    assert (runs(), runs("--real")) == ("2", "1")
    assert (runs("--since", "1d"), runs("--since", "1d", "--emulated")) == ("1", "02")
    told = support.softloop("history", "export", "--state-dir", state, "--since", "1d").stderr
    assert "the emulator are left out" in told
    with Controller(tmp_path, tank_cascade(), "--emulate") as controller:
        query = f"?paths=level&start={NOW - 600}&end={NOW - 100}"
        answer = controller.request("GET", f"/api/history{query}")[1]
        table = controller.request("GET", f"/api/history.csv{query}")[1]
    assert set(answer["values"]["level"]) == {0, None, 2}
    assert [event["path"] for event in answer["events"]] == ["run0", "run2"]
    assert len(table.splitlines()) == 7


def test_the_first_releases_history_stays_whole_when_a_run_appends_to_it(tmp_path):
    state = shutil.copytree(FORMAT_1, tmp_path / "state")
    rows, listed = export(state), events(state)
    assert (len(rows), len(listed)) == (26, 1)
    with History(state / "history.sqlite") as history:
        start, end = history.last_run()
    with closing(Recording(state / "history.sqlite", emulated=False, began=NOW - 99)) as real:
        real.add(3, events=[("alarm", "real")])
    with Controller(tmp_path, tank_cascade(), "--emulate") as controller:
        controller.set("level_loop.setpoint", 44)
    everything = "--since", "2000-01-01", "--emulated"
    columns = "--paths", "y,u,loop.setpoint"
    assert export(state, *everything, *columns)[: len(rows)] == rows
    assert events(state, *everything) == [*listed, *events(state)]
    with History(state / "history.sqlite") as history:
        assert [layout.release for layout in history.layouts()] == ["0.1.0", RELEASE, RELEASE]
        assert replay(history, None, start, end).scans == 25


@pytest.mark.parametrize("delete", [os.unlink, lambda path: os.truncate(path, 0)], ids=["rm", ">"])
def test_a_deleted_history_raises_the_alarm_and_is_begun_anew(tmp_path, delete):
    with Controller(tmp_path, tank_cascade(), "--emulate") as controller:
        wait_until(lambda: controller.request("GET", "/api/history?paths=level")[0] == 200)
        delete(controller.state / "history.sqlite")
        controller.wait_for("system.storage_alarm", True)
        controller.set("level_loop.setpoint", 44)
        controller.wait_scans(2)
    assert "the history was deleted" in controller.log
    assert "history lost" in "".join(events(controller.state))
    assert export(controller.state, "--paths", "level_loop.setpoint")[-1].endswith(",44.0")


@pytest.mark.parametrize("left", [(), ("-wal",), ("-wal", "-shm")], ids=str)
def test_a_read_only_folder_exports_whole_also_as_a_crash_left_it(tmp_path, left):
    (copy := tmp_path / "copy").mkdir()
    with closing(Recording(tmp_path / "history.sqlite")) as recording:
        recording.add(30)
        if not left:
            recording.close()
        for ending in ("", *left):
            shutil.copy(tmp_path / f"history.sqlite{ending}", copy)
    mount = ["-o", "bind,ro", copy, copy]
    done = run_mounted(mount, "-m", "softloop", "history", "export", "--state-dir", copy)
    assert len(done.stdout.splitlines()) == 31, done.stderr


def test_no_text_of_the_file_forges_a_line_or_reaches_the_terminal(tmp_path):
    nasty = json.dumps("hot\n12:00:00 forged\x1b[2J\r\x9b\u202e")
    text = tank_cascade().replace('unit = "%"', f"unit = {nasty}")
    text += f'[blocks.high]\ntype = "alarm"\ninput = "level"\nhigh = 1\ndescription = {nasty}\n'
    with Controller(tmp_path, text, "--emulate") as controller:
        controller.wait_for_log("forged")
        probed = support.softloop("probe", controller.file).stdout
    for output in (controller.log, "\n".join(events(controller.state)), probed):
        assert r"hot\n12:00:00 forged\x1b[2J\r\x9b\u202e" in output
        assert output.replace("\n", "").isprintable()

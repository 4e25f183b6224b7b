"""Files as each released format wrote them. Add a folder for a new format; never edit one."""

import shutil
from pathlib import Path

import pytest

import softloop
from controller.checkpoint import adopt
from softloop.history.reader import History
from softloop.history.replay import replay
from softloop.storage.retained import read_retained
from softloop.storage.users import Users


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "state"))


def test_retained_state_resumes(folder):
    program = softloop.load(folder / "rig.toml").program()
    adopt(program, read_retained(folder / "retained-emulated.json").checkpoint, "stop")
    assert program.table.read("loop.kc") == 1.5
    assert program.step([4.5], 0.1) == [pytest.approx(4.97876, abs=1e-5)]


def test_history_reads_and_replays(folder):
    with History(folder / "history.sqlite") as history:
        start, end = history.last_run()
        assert history.samples("y", end, start, 1, backwards=True)[0][0] == pytest.approx(4.51355)
        assert [event["text"] for event in history.events(start, end)] == ["1 -> 1.5"]
        result = replay(history, None, start, end)
    assert result.scans == 25
    assert all(difference.largest < 1e-9 for difference in result.differences.values())


def test_a_password_still_opens(folder):
    assert Users(folder / "users.json").verify("enid", "format one")


def test_a_replay_that_differs_says_that_another_release_recorded_it(folder):
    edited = softloop.loads((folder / "rig.toml").read_text().replace("ti = 1", "ti = 2"))
    with History(folder / "history.sqlite") as history:
        result = replay(history, edited, *history.last_run())
    assert any("recorded by another release (0.1.0" in note for note in result.notes)

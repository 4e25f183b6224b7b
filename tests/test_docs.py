"""The manual is run and checked like code."""

import contextlib
import os
import re
import runpy
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest

import softloop
from controller.blocks import BLOCKS
from controller.settings import Settings
from controller.tags import InputSettings, OutputSettings
from plant_emulator.plants import PLANTS
from softloop.cli import COMMANDS, command_parser
from softloop.config import advice, sections
from tests.rigs import Rig, block
from tests.support import IS_WINDOWS, ROOT, SOFTLOOP, Process, free_port

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


def fenced(text, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)


def keys_of(model):
    for key, field in model.model_fields.items():
        yield key
        pending = [field.annotation]
        while pending:
            kind = pending.pop()
            if isinstance(kind, type) and issubclass(kind, Settings):
                yield from keys_of(kind)
            pending += getattr(kind, "__args__", ())


def undocumented(name, words):
    in_code = " ".join(re.findall(r"`([^`\n]+)`", page(name)))
    return {word for word in words if not re.search(rf"\b{word}\b", in_code)}


def test_every_block_and_key_is_listed():
    keys = [key for name in BLOCKS.table for key in keys_of(BLOCKS[name].Settings)]
    elsewhere = undocumented("blocks", [*BLOCKS.table, *keys])
    assert not undocumented("multivariable", undocumented("programmes", elsewhere))


def test_the_block_in_the_guide_for_contributors_works(tmp_path, monkeypatch):
    (code,) = fenced((ROOT / "CONTRIBUTING.md").read_text("utf-8"), "python")
    (tmp_path / "peak_of_the_guide.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(BLOCKS.table, "peak", "peak_of_the_guide:Peak")
    rig = Rig(block("b", "peak", input="y", limit=5))
    assert rig.trace("b", y=[2, 7, 3]) == [2, 7, 7]
    assert rig["b.exceeded"]
    rig["b.limit"] = 8
    assert not rig.step()["b.exceeded"]


def test_every_other_key_of_the_file_is_listed():
    models = [sections.ControllerSettings, sections.WebSettings, sections.HistorySettings]
    models += [InputSettings, OutputSettings]
    assert not undocumented("file", [key for model in models for key in keys_of(model)])


def test_every_plant_and_key_is_listed():
    keys = [key for name in PLANTS.table for key in keys_of(PLANTS[name].Settings)]
    assert not undocumented("plants", [*PLANTS.table, *keys])


def test_every_command_and_public_name_is_listed():
    assert not undocumented("commands", [*COMMANDS, *softloop.__all__])


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere_and_shown_commands_parse(path):
    text = path.read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for line in re.findall(
        r"(?m)^(?:    +|\$ )(?:sudo )?softloop ([a-z].*)", text.replace("\\\n", " ")
    ):
        words = shlex.split(line.removesuffix("&"), comments=True)
        if path.name != "architecture.md":
            assert command_parser(words[0]).parse_args(words).run


def test_the_readme_file_holds_its_setpoint_without_a_warning():
    config = softloop.loads(*fenced(PAGES[0].read_text("utf-8"), "toml"))
    assert advice.warnings(config) + advice.simulation_warnings(config) == []
    assert softloop.simulate(config, duration=180)["temperature"][-1] == pytest.approx(60, abs=0.1)


def test_the_python_example_runs():
    done = subprocess.run(
        [sys.executable, "-c", *fenced(page("commands"), "python")], cwd=ROOT, capture_output=True
    )
    assert done.stdout.startswith(b"180.0 5")


def test_the_pytest_example_passes(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    (tmp_path / "example.py").write_text(*fenced(page("test-bench"), "python"))
    runpy.run_path(str(tmp_path / "example.py"))["test_the_door_cuts_the_heater"]()


def test_the_tutorial_runs_as_written(tmp_path):
    text, scenario = fenced(page("tutorial"), "toml")
    ports = {usual: str(free_port()) for usual in ("4840", "8080", "5020")}
    text = re.sub("|".join(ports), lambda match: ports[match[0]], text)
    (tmp_path / "heater.toml").write_text(
        text.replace("[controller]", "[controller]\nwatchdog = 5"), "utf-8"
    )
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"PATH": path, "SOFTLOOP_URL": f"127.0.0.1:{ports['4840']}"},
    }
    printed = {}
    with contextlib.ExitStack() as first_terminal:
        for line in "".join(fenced(page("tutorial"), "sh")).splitlines():
            words = shlex.split(line, comments=True)
            if words[:2] == ["softloop", "test"]:
                with open(tmp_path / "heater.toml", "a") as file:
                    file.write(f"\n{scenario}")
            if "keeps running" in line:
                first_terminal.close()
                process = first_terminal.enter_context(
                    Process(tmp_path / "log", *words[1:], **options)
                )
                process.wait_for_log("OPC UA at" if words[1] == "run" else "emulating device")
            elif words[0] == "sleep":  # Windows has no such program
                time.sleep(float(words[1]))
            else:
                # Windows would not look for the program on the PATH that it is given.
                command = [*SOFTLOOP, *words[1:]] if IS_WINDOWS else words
                done = subprocess.run(command, capture_output=True, text=True, **options)
                assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
                printed[words[1]] = done.stdout
    found = [
        float(re.search(rf"(?m)^{name} +([\d.]+)", printed["identify"])[1])
        for name in ("gain", "time constant", "dead time")
    ]
    assert found == pytest.approx([0.8, 4, 1], rel=0.15)
    assert "kc = 2.38095\nti = 4" in printed["tune"]
    assert float(printed["get"]) == pytest.approx(60, abs=1)
    assert "kc = 2.38          # a guess" in (tmp_path / "heater.toml").read_text("utf-8")
    assert "good" in printed["probe"]
    assert "2 held, 0 did not" in printed["test"]
    assert "retained" not in printed["run"]

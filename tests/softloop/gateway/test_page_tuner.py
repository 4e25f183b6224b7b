"""The tuner, from a range marked on the trend to the saved file."""

import math
import re
import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect

import softloop
from controller.points import Refused
from controller.transfer_function import TransferFunction
from softloop.gateway.hub import Hub
from softloop.gateway.web.tuner import TunerRoutes
from softloop.gateway.web.tuner_design import study_of_test
from softloop.shipped_files import shipped
from tests.softloop.gateway.pages import chromium, opened, override, wait_on
from tests.support import Controller

TUNER = "/api/tuner/flow_loop"


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    text = override().replace("setpoint = 6.2", "setpoint = 9.5").replace("high = 8", "high = 9.9")
    with Controller(tmp_path_factory.mktemp("tuner"), text, "--emulate") as controller:
        yield controller


def now(rig):
    return rig.request("GET", "/api/values/flow")[1]["time"]


@pytest.fixture(scope="module")
def steps(rig):
    """The start and end of two steps in manual."""
    rig.set("flow_loop.mode", "manual")
    rig.set("flow_loop.output", 50)
    rig.wait_for("flow", 50, within=0.01)
    start = now(rig)
    for output in (50, 65, 50):
        rig.set("flow_loop.output", output)
        rig.wait_scans(50)
    end = now(rig)
    rig.wait_scans(40)  # until the history has them
    rig.set("flow_loop.mode", "auto")
    return start, end


def in_file(rig):
    return tomllib.loads(rig.file.read_text())["blocks"]["flow_loop"]


def test_a_range_is_marked_fitted_tuned_applied_saved_and_reverted(rig, steps):
    with chromium() as browser, opened(browser, f"{rig.page}/#/loop/flow_loop/tuner") as page:
        trend = page.locator('[data-chart="flow_loop"]')
        wait_on(trend, f"box => box.plot.data[0][0] < {steps[0]}")
        page.get_by_role("button", name="Earlier").click()
        page.get_by_role("button", name="Later").click()  # the trend now stands still
        area = trend.locator(".u-over").bounding_box()
        left, right = trend.evaluate(f"box => {list(steps)}.map(t => box.plot.valToPos(t, 'x'))")
        page.mouse.move(area["x"] + left, area["y"] + 50)
        page.mouse.down()
        page.mouse.move(area["x"] + min(right, area["width"] - 1), area["y"] + 50, steps=3)
        page.mouse.up()
        page.get_by_role("button", name="Fit the marked range").click()
        expect(page.locator(".verdict")).to_contain_text(re.compile("Good|Doubtful"))
        fitted = page.locator('[data-curves="Range"]').evaluate("box => box.plot.data[2]")
        assert (min(fitted), max(fitted)) == pytest.approx((50, 64.9), abs=0.7)

        gains = []
        for key, ms in (("Home", 1.2), ("End", 2)):
            page.get_by_role("slider").press(key)
            expect(page.get_by_role("row", name="Sensitivity Ms")).to_contain_text(
                re.compile("1\\.(2|19|18)$" if ms < 2 else "(2|1\\.9\\d)$")
            )
            expect(page.get_by_role("button", name="Apply")).to_be_enabled()
            gains.append(
                float(page.get_by_role("row", name="Gain kc").locator("td").last.inner_text())
            )
        assert gains[1] > 2 * gains[0]
        expect(page.locator(".responses .chart")).to_have_count(4)

        page.get_by_role("button", name="Apply").click()
        rig.wait_for("flow_loop.kc", gains[1])
        page.get_by_role("button", name="Save to the file").click()
        expect(page.locator(".decision")).to_contain_text("Saved to controller.toml")
        assert (in_file(rig)["kc"], in_file(rig)["ti"]) == (gains[1], rig.get("flow_loop.ti"))
        assert "# by hand" in rig.file.read_text()

        page.get_by_role("button", name="Revert").click()
        rig.wait_for("flow_loop.kc", 0.5)
        page.get_by_role("button", name="Save to the file").click()
        expect(page.locator(".decision")).to_contain_text("-> 0.5")
        assert (in_file(rig)["kc"], in_file(rig)["ti"]) == (0.5, 0.5)
    assert '"event": "save"' in (rig.state / "audit.jsonl").read_text()


def test_the_predictions_agree_with_closed_forms(rig, steps):
    assert rig.request("POST", f"{TUNER}/fit", {"start": steps[0], "end": steps[1]})[0] == 200
    design = rig.request("POST", f"{TUNER}/design", {"ms": 1.25})[1]["design"]
    # Without overshoot a unit load leaves an IAE of ti/kc, and moves the valve by 1.
    gains, load = design["proposed"]["gains"], design["proposed"]["load"]
    assert load["iae"] == pytest.approx(gains["ti"] / gains["kc"], rel=0.03)
    assert load["travel"] == pytest.approx(1, rel=0.03)
    assert design["proposed"]["margins"]["ms"] == pytest.approx(1.25, abs=0.02)

    rig.request("POST", f"{TUNER}/design", {"ms": 2})
    status, answer = rig.request("POST", f"{TUNER}/apply", {"number": design["number"]})
    assert (status, "another design" in answer["error"]) == (409, True)


def test_an_unusable_model_gives_no_gains(rig):
    rig.set("flow_loop.mode", "manual")
    rig.set("flow_loop.output", 50)
    rig.wait_for("flow", 50, within=0.01)
    rig.set("flow_loop.setpoint", 50)
    rig.set("flow_loop.mode", "auto")
    start = now(rig)
    for step in range(12):  # only loads move it, so the range shows the controller
        rig.set("plant.flow.load", 8 * math.sin(step * step))
        rig.wait_scans(8)
    end = now(rig)
    rig.wait_scans(30)
    model = rig.request("POST", f"{TUNER}/fit", {"start": start, "end": end})[1]["model"]
    assert model["trust"] == "unusable"
    for action, cause in (("design", "unusable"), ("apply", "no gains")):
        status, answer = rig.request("POST", f"{TUNER}/{action}", {})
        assert (status, cause in answer["error"]) == (409, True)
    assert rig.get("flow_loop.kc") == 0.5


def test_a_range_in_which_the_valve_stood_at_its_safe_value_is_refused(rig, steps):
    rig.set("plant.pressure.fault", "dropout")
    rig.wait_for("valve.at_safe", True)
    rig.set("plant.pressure.fault", "none")
    end = now(rig)
    rig.wait_scans(40)
    status, answer = rig.request("POST", f"{TUNER}/fit", {"start": steps[0], "end": end})
    assert (status, "valve.at_safe was on" in answer["error"]) == (400, True)


def test_an_integrator_that_begins_out_of_balance_is_drawn_over_its_data():
    time = np.arange(0, 30, 0.1)
    moves = np.select([time < 2, time < 10, time < 20], [60.0, 80.0, 10.0], 40.0)
    balanced_at = {u: 50 + 0.005 * np.cumsum(moves - u) for u in (40, 60)}
    fit = SimpleNamespace(
        model=TransferFunction([0.05], [1, 0]), fitted=balanced_at[60], fit_percent=-158.0
    )
    vars(fit).update(trust="good", reason="", advice="", notes=(), warnings=())
    samples = np.column_stack([time, moves, balanced_at[40]])
    report = study_of_test(SimpleNamespace(fit=fit, samples=samples, designer=None), 0.1).report
    assert report["fitted"] == pytest.approx(report["measured"])
    assert report["fit_percent"] == pytest.approx(100)


async def test_the_demo_does_not_save_into_the_shipped_example():
    hub = Hub(softloop.load(shipped("configs/tank_cascade.toml")), emulated=True)
    with pytest.raises(Refused, match=r"shipped example.*--copy-to"):
        await TunerRoutes(SimpleNamespace(hub=hub))._save("level_loop", None, {}, None)


@pytest.mark.parametrize(
    ("route", "body", "status", "cause"),
    [
        ("flow_loop/fit", {}, 400, "start"),
        ("flow_loop/fit", {"start": 1, "end": 2}, 400, "0 scans"),
        ("flow_loop/fit", {"start": "a", "end": 2}, 400, "start"),
        ("flow_loop/fit", {"autotune": True}, 409, "no autotune"),
        ("flow_loop/design", {"ms": 0.5}, 400, "ms"),
        ("pressure_loop/design", {}, 409, "no model"),
        ("pressure_loop/revert", {}, 409, "applied nothing"),
        ("lower/fit", {}, 404, "no pid block"),
    ],
)
def test_a_bad_request_names_its_cause(rig, route, body, status, cause):
    got, answer = rig.request("POST", f"/api/tuner/{route}", body)
    assert (got, cause in answer["error"]) == (status, True), answer

"""What the page says about an overridden, tripped or failed loop, and how it takes input."""

import re
import signal
import time
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.softloop.gateway.pages import PHONE, chromium, enter, opened, override, wait_on
from tests.support import Controller, wait_until

GREY = "rgb(51, 56, 62)"
FURTHER_BLOCKS = """
[blocks.ramp]
type = "profile"
start = 10
segments = [{ to = 50, ramp = "1h", soak = "1h" }]
[blocks.thermostat]
type = "on_off"
pv = "last"
setpoint = "ramp"
[blocks.predictor]
type = "mpc"
pv = "last"
setpoint = 1
model = "exp(-s)/(5s+1)"
[blocks.split]
type = "split_range"
input = "predictor"
legs.heat = { input = [0, 100], output = [0, 100] }
legs.cool = { input = [-100, 0], output = [100, 0] }
[blocks.last]
type = "previous"
input = "split.heat"
[blocks.firing]
type = "profile"
start = 20
programmes.long = [{ to = 900, ramp = "9h" }]
programmes.short = [{ to = 120, ramp = "1h", soak = "1h" }, { to = 20, ramp = "2h" }]
[blocks.batch]
type = "sequence"
signals = { filling = false }
steps.fill = { set = { filling = true }, until = "pressure > 0" }
steps.stand = { after = "1h" }
[blocks.knock]
type = "button"
[blocks.knocks]
type = "ctu"
up = "knock"
preset = 1000
[blocks.nothing]
type = "value"
value = 0
[blocks.volume]
type = "totaliser"
input = "nothing"
[blocks.wary]
type = "sequence"
signals = { on = false }
abort_when = "knocks"
steps.wait = { after = "1h" }
"""


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    text = override() + FURTHER_BLOCKS
    with Controller(tmp_path_factory.mktemp("views"), text, "--emulate") as controller:
        yield controller


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser, rig):
    with opened(browser, rig.page, timezone_id="UTC") as shown:
        yield shown


def faceplate(page, name):
    return page.get_by_role("article", name=name, exact=True)


def alarm(rig, path):
    listed = rig.request("GET", "/api/alarms")[1]["alarms"]
    return next((entry for entry in listed if entry["path"] == path), {})


def test_an_overridden_loop_names_the_one_in_charge_and_manual_stands_out(page, rig):
    loop = faceplate(page, "flow_loop")
    expect(loop.locator(".flag")).to_have_text(["Overridden by pressure_loop"])
    expect(loop.get_by_role("button", name="Auto", exact=True)).to_have_css(
        "background-color", GREY
    )
    manual = loop.get_by_role("button", name="Manual")
    manual.click()
    expect(loop.locator('.flag[data-level="warning"]')).to_have_text("Manual")
    expect(manual).to_have_attribute("aria-pressed", "true")
    expect(manual).not_to_have_css("background-color", GREY)
    rig.set("flow_loop.mode", "auto")

    loop.get_by_role("link", name="flow_loop").click()
    expect(page).to_have_url(f"{rig.page}/#/loop/flow_loop")
    page.reload()
    expect(page.locator('[data-wire="flow_loop lower"]')).to_contain_text("not chosen")
    expect(page.locator('[data-wire="pressure pressure_loop"]')).to_contain_text("6.200 bar")
    expect(page.locator('[data-wire="cut_out valve"]')).to_contain_text("62.00 %")
    plate, trend = loop.bounding_box(), page.locator("[data-chart]").bounding_box()
    assert trend["x"] > plate["x"] + plate["width"]
    assert trend["y"] < plate["y"] + plate["height"]


def test_every_block_has_a_view_and_a_ring_is_drawn(page, rig):
    for name in ("thermostat", "predictor", "split", "last", "too_high", "lower", "stop", "ramp"):
        page.goto(f"{rig.page}/#/block/{name}")
        expect(faceplate(page, name)).to_be_visible()
        expect(page.locator(".part.focus")).to_have_attribute("data-part", name)
    expect(page.locator('[data-wire="split.heat last"]')).to_contain_text("heat")
    page.get_by_role("button", name="Run").click()
    rig.wait_for("ramp.state", "running")
    page.goto(f"{rig.page}/#/loop/<b>constructor")
    expect(page.locator("main")).to_contain_text('no block named "<b>constructor"')


def test_an_operator_chooses_a_programme_sees_its_curve_and_runs_a_sequence(page, rig):
    page.goto(f"{rig.page}/#/block/firing")
    firing = page.get_by_role("article", name="firing")
    curve = firing.get_by_role("img", name="Planned curve")
    expect(curve).to_contain_text("9:00:00")
    firing.get_by_label("Programme").select_option("short")
    firing.get_by_role("button", name="Set").click()
    expect(curve).to_contain_text("4:00:00")
    firing.get_by_role("button", name="Run").click()
    rig.wait_for("firing.state", "running")
    rig.set("firing.segment", 2)
    expect(firing.locator('[data-path="firing.time_left"]')).to_contain_text("1:59:")
    expect(curve.locator("circle")).to_have_count(1)

    page.goto(f"{rig.page}/#/block/batch")
    batch = page.get_by_role("article", name="batch")
    batch.get_by_role("button", name="Run").click()
    expect(batch.locator('[aria-current="step"]')).to_have_text("stand")
    batch.get_by_role("button", name="Abort").click()
    expect(batch).to_contain_text("Aborted")


def test_each_press_of_a_button_counts_and_an_engineer_corrects_counts_and_totals(page, rig):
    page.goto(f"{rig.page}/#/signals")
    enter(page, "knocks.count", "40")
    rig.wait_for("knocks.count", 40)
    for count in ("41", "42", "43"):
        faceplate(page, "knock").get_by_role("button", name="Press").click()
        expect(faceplate(page, "knocks").get_by_label("Count")).to_have_value(count)
    enter(page, "knocks.count", "1.5")
    expect(faceplate(page, "knocks")).to_contain_text("takes a whole number")
    enter(page, "volume", "1234,5")
    rig.wait_for("volume", 1234.5)


def test_an_abort_shows_its_cause_only_while_it_stands(page, rig):
    page.goto(f"{rig.page}/#/block/wary")
    wary = faceplate(page, "wary")
    wary.get_by_text("Signals").click()
    expect(wary.locator('[data-path="wary.on"]')).to_have_text("off")
    expect(wary).not_to_contain_text(re.compile("abort_when|long stop"))
    wary.get_by_role("button", name="Run").click()
    rig.wait_for("wary.state", "running")
    rig.set("knocks.count", 1000)
    expect(wary.locator(".flag")).to_have_text(["Aborted: abort_when knocks"])
    rig.set("knocks.count", 0)
    wary.get_by_role("button", name="Idle").click()
    expect(wary.locator(".flag")).to_have_count(0)
    rig.set("wary.aborted.acknowledged", True)


def test_a_field_takes_a_duration_and_never_keeps_an_abandoned_value(page, rig):
    setpoint = faceplate(page, "flow_loop").get_by_label("Setpoint", exact=True)
    setpoint.fill("80")
    page.locator("h1").click()
    assert setpoint.input_value() == "70.00"

    page.clock.install()
    setpoint.fill("80")
    for _ in range(16):  # in steps, or the page would take the jump for a lost link
        page.clock.run_for(1000)
        page.wait_for_timeout(100)
    assert setpoint.input_value() != "80"
    assert rig.get("flow_loop.setpoint") == 70

    for text, seconds in (("20s", 20), ("1,5 min", 90), ("500ms", 0.5)):
        enter(page, "flow_loop.ti", text)
        rig.wait_for("flow_loop.ti", seconds)
        expect(page.locator('[id="field-flow_loop.ti"]')).to_have_value(str(seconds))
    enter(page, "flow_loop.ti", "soon")
    expect(faceplate(page, "flow_loop").get_by_role("alert")).to_contain_text(["soon"])


def test_trends_have_titles_limits_lasting_choices_and_a_date(page, rig):
    page.get_by_label("Add a path").fill("valve")
    page.keyboard.press("Enter")
    valve = page.locator('[data-chart="valve"]')
    valve.get_by_role("button", name="Scale").click()
    valve.get_by_label("Left scale from").fill("50")
    valve.get_by_label("Left scale to").fill("75")
    page.keyboard.press("Enter")
    page.reload()
    expect(valve.locator(".u-legend th").first).to_have_text("valve")
    wait_on(valve, "box => box.plot.scales.y.min === 50 && box.plot.scales.y.max === 75")

    pressure = page.locator('[data-chart="pressure_loop"]')
    tick = faceplate(page, "pressure_loop").locator(".bar .limit")
    for limit in (9, 8):
        rig.set("too_high.high", limit)
        wait_on(pressure, f"box => box.plot.limits?.[0]?.value === {limit}")
        expect(tick).to_have_attribute("style", f"left: {10 * limit}%;")

    page.get_by_label("End of the trends").fill("2024-03-01T22:00")
    chosen = datetime(2024, 3, 1, 22, tzinfo=UTC).timestamp()
    wait_on(pressure, f"box => box.plot.scales.x.max === {chosen}")


def test_the_present_is_the_controllers_whatever_the_browsers_clock_says(page, rig):
    page.clock.set_system_time(datetime(2001, 1, 1, tzinfo=UTC))
    page.reload()
    now = rig.request("GET", "/api/values/flow")[1]["time"]
    trend = page.locator('[data-chart="flow_loop"]')
    wait_on(trend, f"box => box.plot.scales.x.max > {now} && box.plot.data[0][0] < {now}")


def test_on_a_phone_the_first_trend_is_on_the_first_screen(browser, rig):
    with opened(browser, rig.page, PHONE) as page:
        trend = page.locator('[data-chart="flow_loop"]').bounding_box()
        assert trend["y"] + trend["height"] < PHONE["viewport"]["height"]
        for view in ("Trends", "Wiring", "Signals", "Alarms", "Loops"):
            page.locator("#views").get_by_role("link", name=view).tap()
            expect(page.locator('#views [aria-current="page"]')).to_contain_text(view)
            assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_a_trip_is_named_and_acknowledged_beside_an_open_autotune(page, rig):
    rig.set("stop.value", True)
    expect(faceplate(page, "cut_out")).to_contain_text("Tripped: stop_button")
    expect(faceplate(page, "flow_loop")).to_contain_text("cut_out has tripped: stop_button")

    faceplate(page, "flow_loop").get_by_role("button", name="Autotune").click()
    dialog, trend = page.get_by_role("dialog"), page.locator("[data-chart]")
    assert dialog.bounding_box()["y"] > trend.bounding_box()["y"] + trend.bounding_box()["height"]
    row = page.locator('#alarms [data-alarm="cut_out.tripped"]')
    row.get_by_role("button", name="Acknowledge").click()
    rig.wait_for("cut_out.tripped.acknowledged", True)

    rig.set("stop.value", False)
    page.goto(f"{rig.page}/#/block/cut_out")
    page.get_by_role("button", name="Reset").click()
    rig.wait_for("cut_out.tripped", False)


def test_a_dead_sensor_is_shown_acknowledged_shelved_and_journalled(page, rig):
    rig.set("plant.flow.fault", "dropout")
    valve = page.get_by_role("region", name="Outputs").locator(".row")
    expect(valve).to_have_text(re.compile(r"valve.*safe value.*15\.00"))
    expect(faceplate(page, "pressure_loop")).to_contain_text("valve at safe value 15.00 %")
    row = page.locator('#alarms [data-alarm="flow.alarm"]')
    expect(row.locator(".priority")).to_have_text(re.compile("Low|High|Critical"))
    since = datetime.fromtimestamp(alarm(rig, "flow.alarm")["since"], UTC)
    expect(row.locator("time")).to_contain_text(f"{since:%H:%M:%S}")

    page.locator("#views").get_by_role("link", name="Alarms").click()
    page.get_by_role("button", name="Acknowledge all").click()
    wait_until(lambda: alarm(rig, "flow.alarm")["acknowledged"])
    row = page.locator('main [data-alarm="flow.alarm"]')
    row.get_by_role("combobox").select_option("for 1 h")
    asked_at = time.time()
    row.get_by_role("button", name="Shelve", exact=True).click()
    expect(page.get_by_role("region", name="Shelved")).to_contain_text("shelved until")
    assert asked_at <= alarm(rig, "flow.alarm")["shelved_until"] - 3600 <= time.time()
    row.get_by_role("button", name="Unshelve").click()
    wait_until(lambda: alarm(rig, "flow.alarm")["shelved_until"] is None)

    page.get_by_label("Filter the journal").fill("flow.alarm")
    page.get_by_label("Kind of event").select_option("Shelving")
    expect(page.locator(".journal td:nth-child(3)")).to_have_text(["Unshelved", "Shelved"])
    with page.expect_download() as download:
        page.get_by_role("link", name="Export").click()
    rows = download.value.path().read_text().splitlines()
    assert [row.split(",")[1] for row in rows] == ["kind", "shelved", "unshelved"]

    page.locator("#views").get_by_role("link", name="Wiring").click()
    expect(page.locator('[data-wire="flow flow_loop"]')).to_have_attribute("data-flow", "bad")
    rig.child("gateway").send_signal(signal.SIGSTOP)
    expect(page.locator("#lost")).to_be_visible()
    expect(page.locator('#alarms [data-alarm="flow.alarm"]')).to_contain_text("as last heard")

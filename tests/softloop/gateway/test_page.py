"""The operator page in a real browser."""

import re
import signal

import pytest
from playwright.sync_api import expect

from tests.softloop.gateway.pages import chromium, enter, opened, wait_on
from tests.support import Controller, tank_cascade

HOSTILE = "<img src=x onerror=alert(1)>"
ALARM = (
    f'[blocks.high]\ntype = "alarm"\ninput = "level"\nhigh = 58\ndescription = "{HOSTILE} high"\n'
)


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    with opened(browser, "about:blank") as blank:
        yield blank


def chart_has(page, condition):
    wait_on(page.locator('[data-chart="level_loop"]'), f"box => {condition}")


def test_an_operator_tunes_is_refused_acknowledges_and_loses_the_link(tmp_path, page):
    text = tank_cascade(speed=3).split("[scenario]")[0].replace('"%"', f'"{HOSTILE}"', 1) + ALARM
    with Controller(tmp_path, text, "--emulate") as controller:
        fetched = []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(controller.page)
        loop = page.get_by_role("article", name="level_loop")
        expect(loop).to_contain_text("sets flow_loop")

        enter(page, "level_loop.setpoint", "60")
        enter(page, "level_loop.kc", "4,5")
        controller.wait_for("level_loop.kc", 4.5)
        chart_has(page, "box.plot.data[2].at(-1) === 60 && box.plot.data[1].at(-1) > 59")
        chart_has(page, "box.plot.data[1][0] < 35")  # from before the page was opened

        enter(page, "level_loop.setpoint", "150")
        expect(loop.get_by_role("alert")).to_contain_text(["must be from 0 to 100"])
        page.keyboard.press("Escape")
        expect(loop.get_by_label("Setpoint", exact=True)).to_have_value("60.00")

        expect(page.locator("#alarms")).to_contain_text(f"{HOSTILE} high")
        expect(loop).to_contain_text(HOSTILE)
        assert page.locator("img").count() == 0
        page.get_by_role("button", name="Acknowledge").click()
        controller.wait_for("high.acknowledged", True)

        page.get_by_role("button", name="Zoom in").click()
        page.get_by_role("button", name="Earlier").click()
        chart_has(page, "Math.round(box.plot.scales.x.max - box.plot.scales.x.min) === 60")
        expect(page.get_by_role("button", name="Follow the present")).to_have_attribute(
            "aria-pressed", "false"
        )
        page.get_by_role("button", name="Follow the present").click()
        with page.expect_download() as download:
            page.get_by_role("link", name="Export").click()
        assert download.value.path().read_text().startswith("time,level_loop.pv,")

        # A stalled gateway closes no connection: only the page's own watch can notice.
        controller.child("gateway").send_signal(signal.SIGSTOP)
        expect(page.locator("#lost")).to_contain_text("link to the controller is lost")
        expect(loop.locator(".measurement .value")).to_have_text("\u2013")
        expect(loop.get_by_label("Setpoint", exact=True)).to_be_disabled()
        expect(page.locator("#lost")).to_be_hidden()
        expect(loop.locator(".measurement .value")).to_have_text(re.compile(r"\d"))
        assert all(url.startswith(controller.page) for url in fetched)


def test_autotune_is_started_compared_accepted_and_reverted(tmp_path, page):
    with Controller(
        tmp_path, tank_cascade(speed=3).split("[scenario]")[0], "--emulate"
    ) as controller:
        page.goto(controller.page)
        expect(page.get_by_role("article", name="flow_loop")).to_be_in_viewport(ratio=1)
        page.get_by_role("article", name="flow_loop").get_by_role("button", name="Autotune").click()
        dialog = page.get_by_role("dialog")
        moves = dialog.get_by_label("Output of flow_loop moves by ± (%, range 0 to 100)")
        expect(moves).to_have_attribute("placeholder", "10")
        dialog.get_by_role("button", name="Start").click()
        expect(dialog).to_contain_text("Predicted setpoint step")
        expect(dialog.get_by_role("columnheader", name="td (s)")).to_be_visible()
        dialog.get_by_role("button", name="Accept").click()
        expect(dialog).to_contain_text("new gains are in use")
        assert controller.get("flow_loop.kc") != 1.5
        dialog.get_by_role("button", name="Revert").click()
        controller.wait_for("flow_loop.kc", 1.5)

        dialog.get_by_role("link", name="tuner").click()
        page.get_by_role("button", name="Use the last autotune").click()
        expect(page.locator('[data-curves="Autotune"]')).to_be_visible()
        expect(page.get_by_role("button", name="Apply")).to_be_enabled()

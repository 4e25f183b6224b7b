"""The page with 200 loops."""

import re
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from tests.softloop.gateway.pages import chromium, enter, many_loops, opened
from tests.support import Controller


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with Controller(tmp_path_factory.mktemp("many"), many_loops(200), "--emulate") as controller:
        yield controller


def test_any_loop_is_two_actions_away_and_the_abnormal_come_first(rig):
    with chromium() as browser, opened(browser, "about:blank") as page:
        asked = []
        page.on("request", lambda request: asked.append(urlsplit(request.url).path))
        page.goto(rig.page)
        rows = page.locator(".overview tbody tr")
        expect(page.locator('[data-path="loop_199.pv"]')).to_have_text(re.compile(r"\d"))
        # What keeps it quick, which scripts/page_speed.py times: no work or request for each loop.
        routes = {path for path in asked if path.startswith("/api/")}
        assert routes == {"/api/stream", "/api/layout", "/api/wiring"}
        assert page.locator("canvas").count() == 0
        assert page.locator("*").count() < 30 * 200
        expect(rows).to_have_count(200)

        rig.set("loop_150.mode", "manual")
        expect(rows.first).to_have_attribute("data-loop", "loop_150")
        expect(page.get_by_role("status")).to_have_text("200 loops · 1 abnormal")

        page.get_by_label("Find a loop").fill("loop_15")  # loop_150 holds this name too
        page.keyboard.press("Enter")
        expect(page).to_have_url(f"{rig.page}/#/loop/loop_15")
        enter(page, "loop_15.setpoint", "44")
        rig.wait_for("loop_15.setpoint", 44)

        page.get_by_label("Find a loop").fill("tank 187")
        expect(rows).to_have_count(1)
        rows.locator("td").first.click()
        expect(page.get_by_role("article", name="loop_187")).to_be_visible()

        page.locator("#views").get_by_role("link", name="Signals").click()
        page.get_by_role("button", name="Show all 200 outputs").click()
        expect(page.get_by_role("region", name="Outputs").locator(".row")).to_have_count(200)

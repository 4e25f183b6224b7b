"""A profile and a sequence on the page, in a real browser."""

from playwright.sync_api import expect

from tests.softloop.gateway.pages import chromium, opened
from tests.support import Controller, tank_cascade

BLOCKS = """
[blocks.firing]
type = "profile"
start = 20
programmes.long = [{ to = 900, ramp = "9h" }]
programmes.short = [{ to = 120, ramp = "1h", soak = "1h" }, { to = 20, ramp = "2h" }]

[blocks.batch]
type = "sequence"
signals = { filling = false }
steps.fill = { set = { filling = true }, until = "level > 0" }
steps.stand = { after = "1h" }
"""


def test_an_operator_chooses_a_programme_sees_its_curve_and_runs_a_sequence(tmp_path):
    text = tank_cascade().split("[scenario]")[0] + BLOCKS
    with (
        Controller(tmp_path, text, "--emulate") as controller,
        chromium() as browser,
        opened(browser, f"{controller.page}/#/block/firing") as page,
    ):
        firing = page.get_by_role("article", name="firing")
        curve = firing.get_by_role("img", name="Planned curve")
        expect(curve).to_contain_text("9:00:00")
        firing.get_by_label("Programme").select_option("short")
        firing.get_by_role("button", name="Set").click()
        expect(curve).to_contain_text("4:00:00")
        firing.get_by_role("button", name="Run").click()
        controller.wait_for("firing.state", "running")
        controller.set("firing.segment", 2)
        expect(firing.locator('[data-path="firing.time_left"]')).to_contain_text("1:59:")
        expect(curve.locator("circle")).to_have_count(1)
        page.screenshot(path=tmp_path / "firing.png")

        page.goto(f"{controller.page}/#/block/batch")
        batch = page.get_by_role("article", name="batch")
        batch.get_by_role("button", name="Run").click()
        expect(batch.locator('[aria-current="step"]')).to_have_text("stand")
        page.screenshot(path=tmp_path / "batch.png")
        batch.get_by_role("button", name="Abort").click()
        expect(batch).to_contain_text("Aborted")

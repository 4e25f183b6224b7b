"""A multivariable MPC on the page, in a real browser."""

from pathlib import Path

from playwright.sync_api import expect

from tests.softloop.gateway.pages import chromium, opened
from tests.support import Controller

EXAMPLE = Path(__file__).parents[3] / "configs" / "tclab_both_heaters.toml"


def test_an_operator_moves_a_setpoint_and_takes_one_output(tmp_path):
    text = EXAMPLE.read_text().split("[scenario]")[0]
    with (
        Controller(tmp_path, text, "--emulate") as controller,
        chromium() as browser,
        opened(browser, f"{controller.page}/#/block/lab_mpc") as page,
    ):
        panel = page.get_by_role("article", name="lab_mpc")
        panel.get_by_label("first setpoint").fill("42.5")
        panel.get_by_label("first setpoint").press("Enter")
        controller.wait_for("lab_mpc.first.setpoint", 42.5)
        expect(panel.get_by_label("heater_2 output")).to_be_disabled()
        panel.get_by_role("group", name="Mode of heater_2").get_by_text("Manual").click()
        panel.get_by_label("heater_2 output").fill("2")
        panel.get_by_label("heater_2 output").press("Enter")
        controller.wait_for("heater_2", 2)
        expect(panel).to_contain_text("heater_2 in manual")
        controller.wait_for("lab_mpc.heater_1.mode", "auto")
        page.screenshot(path=tmp_path / "lab_mpc.png")

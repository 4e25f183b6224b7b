"""What the tests of the page share: a real browser, and files to show in it."""

import contextlib
import shutil

from playwright.sync_api import expect, sync_playwright

from tests.support import free_port, require

FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
DESKTOP = {"viewport": {"width": 1440, "height": 900}}
PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}


@contextlib.contextmanager
def chromium():
    require(shutil.which("chromium"), "chromium is not installed")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS)
        yield browser
        browser.close()


@contextlib.contextmanager
def opened(browser, url, screen=DESKTOP, **options):
    """A page with a storage of its own, on which no script may fail."""
    page, errors = browser.new_page(**screen, **options), []
    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(url)
    try:
        yield page
    finally:
        page.close()
        assert not errors


def enter(page, path, text):
    field = page.locator(f'[id="field-{path}"]')
    field.fill(text)
    field.press("Enter")


def wait_on(locator, condition):
    """Until a function of the element, written in JavaScript, is true."""
    for _ in range(600):
        if locator.evaluate(condition):
            return
        locator.page.wait_for_timeout(100)
    raise AssertionError(f"timed out waiting for {condition}")


def many_loops(count):
    text = '[controller]\nname = "works"\nperiod = 0.5\n'
    text += f'[devices.rig]\ndriver = "modbus_tcp"\nhost = "127.0.0.1"\nport = {free_port()}\n'
    text += "timeout = 5\n"
    for n in range(count):
        tag = 'device = "rig"\ntype = "float32"\nrange = [0, 100]\nunit = "%"\n'
        start = 30 + n * 7 % 40
        text += f'[inputs.level_{n}]\n{tag}address = "input:{2 * n}"\n'
        text += f'[outputs.valve_{n}]\n{tag}address = "holding:{2 * n}"\n'
        text += f'source = "loop_{n}"\nsafe = 0\n'
        text += f'[blocks.loop_{n}]\ntype = "pid"\npv = "level_{n}"\nsetpoint = {start}\nkc = 1\n'
        text += f'ti = 20\nlimits = [0, 100]\ninitial_output = 40\ndescription = "Tank {n}"\n'
        text += f'[plant.level_{n}]\ninput = "valve_{n}"\nmodel = "1/(20s+1)"\n'
        text += f"rest_input = 40\nrest_output = {start}\n"
    return text


def override():
    """A flow loop that a pressure loop overrides at 62 %, before an interlock."""
    tag = 'device = "rig"\ntype = "float32"\n'
    return f"""
[controller]
name = "override"
period = 0.05
[devices.rig]
driver = "modbus_tcp"
host = "127.0.0.1"
port = {free_port()}
timeout = 2
[inputs.flow]
{tag}address = "input:0"
unit = "%"
range = [0, 100]
[inputs.pressure]
{tag}address = "input:2"
unit = "bar"
range = [0, 10]
[outputs.valve]
{tag}address = "holding:0"
source = "cut_out"
unit = "%"
range = [0, 100]
safe = 15
hold = 0.3
[blocks.flow_loop]
type = "pid"
pv = "flow"
setpoint = 70
kc = 0.5
ti = 0.5  # by hand
limits = [0, 100]
initial_output = 62
[blocks.pressure_loop]
type = "pid"
pv = "pressure"
setpoint = 6.2
kc = 5
ti = 0.5
limits = [0, 100]
initial_output = 62
[blocks.lower]
type = "min"
inputs = ["flow_loop", "pressure_loop"]
[blocks.stop]
type = "value"
value = false
[blocks.cut_out]
type = "interlock"
input = "lower"
force = 0
when.stop_button = "stop"
[blocks.too_high]
type = "alarm"
input = "pressure"
high = 8
[plant.flow]
input = "valve"
model = "exp(-0.15s)/(0.5s+1)"
rest_input = 62
rest_output = 62
[plant.pressure]
input = "valve"
model = "0.1*exp(-0.1s)/(0.5s+1)"
rest_input = 62
rest_output = 6.2
"""

"""What keys declare, and what follows from it."""

import pytest

import softloop
from controller.checkpoint import adopt, capture
from controller.points import Refused
from softloop.config import advice
from softloop.config.saving import save_tuning
from tests.rigs import NAN, Rig, block, pid
from tests.support import ROOT

NUMBERS = {
    "b.inputs.2": block("b", "min", inputs=["y", 30]),
    "b.track.value": pid("b", kc=1, track='{ when = "y > 0", value = 30 }'),
    "b.input": block("b", "interlock", input=30, force=0, when='{ a = "y < 0" }'),
    "b.steps.go.set.x": block(
        "b", "sequence", autostart=True, signals="{ x = 0 }", steps="{ go = { set = { x = 30 } } }"
    ),
}


@pytest.mark.parametrize("path", NUMBERS)
def test_a_number_in_place_of_a_signal_is_live_retained_and_saved(path, tmp_path):
    rig = Rig(NUMBERS[path], u="b.x" if "steps" in path else "b")
    assert rig.step(3, y=99)["u"] == 30
    rig[path] = 12
    assert rig.step()["u"] == 12
    saved, rig.program = capture(rig.program), rig.config.program()
    adopt(rig.program, saved, "stop", 1)
    assert rig.step(3)["u"] == 12
    (file := tmp_path / "rig.toml").write_text(rig.config.text)
    save_tuning(file, saved)
    assert file.read_text() == rig.config.text.replace("30", "12")


def test_a_derivative_filter_of_zero_means_the_same_in_the_file_and_live():
    gains = {"kc": 1, "td": 10}
    in_file, live = Rig(pid(**gains, derivative_filter=0)), Rig(pid(**gains))
    assert live["loop.derivative_filter"] == 1
    live["loop.derivative_filter"] = 0
    for rig in (in_file, live):
        assert rig.trace("loop", y=[50, 49, 49]) == [0, 11, 1]


def test_a_derivative_filter_that_is_left_alone_follows_td_through_a_restart():
    old, new = Rig(pid(kc=1, td=10)), Rig(pid(kc=1, td=10))
    old["loop.td"] = 20
    adopt(new.program, capture(old.program), "stop", 1)
    new["loop.td"] = 40
    assert new["loop.derivative_filter"] == 4


@pytest.mark.parametrize(("in_file", "live", "now"), [(None, 0.5, 0.5), (0.3, 0.0, 1.0)])
def test_a_derivative_filter_that_an_earlier_release_retained_keeps_its_meaning(in_file, live, now):
    rig = Rig(pid(kc=1, td=10, **({"derivative_filter": in_file} if in_file else {})))
    saved = capture(rig.program)
    saved.parts["loop"] = {"identity": ["pid", "", ""], "state": {}}
    saved.tuning["loop.derivative_filter"] = {"file": in_file or 0.0, "live": live}
    adopt(rig.program, saved, "long stop")
    assert rig["loop.derivative_filter"] == now


@pytest.mark.parametrize("rate", ["90/h", "1,5 / min", "90 °C/h", "90 per hour", "0.025"])
def test_a_rate_takes_a_unit(rate):
    firing = block(
        "p", "profile", start=0, autostart=True, segments=f'[{{ to = 9, rate = "{rate}" }}]'
    )
    rig = Rig(firing + pid(kc=1, rate_limit=rate, setpoint_ramp=rate))
    assert rig.step(41)["p"] == pytest.approx(1)
    point = rig.program.table.point("loop.rate_limit")
    assert [rig["loop.rate_limit"], rig["loop.setpoint_ramp"], point.from_text(rate)] == [0.025] * 3


def test_a_saved_rate_keeps_its_unit(tmp_path):
    rig = Rig(pid(kc=1, setpoint_ramp="90/h"))
    rig["loop.setpoint_ramp"] = 0.05
    (file := tmp_path / "rig.toml").write_text(rig.config.text)
    save_tuning(file, capture(rig.program))
    assert "180/h" in file.read_text()


def sensed(blocks, more=""):
    head = "[controller]\nperiod = 2\n[inputs.t]\nrange = [0, 150]\n"
    return softloop.loads(f'{head}{blocks}[outputs.u]\nsource = "loop"\nrange = [0, 100]\n{more}')


@pytest.mark.parametrize(
    ("table", "high"),
    [
        (block("c", "ratio", input="t", ratio=1.8, bias=32), 302),
        (block("c", "expression", expression="t * 9 / 5 + 32"), 302),
        (block("c", "curve", input="t", points=[[0, 0], [100, 250], [200, 150]]), 250),
    ],
)
def test_a_range_passes_through_a_conversion(table, high):
    program = sensed(table + pid(pv="c", kc=1)).program()
    program.apply("loop.setpoint", high)
    with pytest.raises(Refused, match=f"to {high}, not 5000"):
        program.apply("loop.setpoint", 5000)


def test_a_derived_range_follows_live_settings_and_costs_no_file_or_retained_setpoint():
    blocks = block("c", "ratio", input="t", ratio=2) + pid(pv="c", kc=1)
    config = sensed(blocks, '[scenario]\nevents = [{ at = 9, set = "loop.setpoint", to = -5 }]')
    old, new = config.program(), config.program()
    old.apply("c.ratio", 10)
    old.apply("loop.setpoint", 1400)
    old.apply("c.ratio", 1)
    adopt(new, capture(old), "stop", 1)
    assert new.table.read("loop.setpoint") == 1400
    with pytest.raises(Refused, match="from 0 to 150"):
        new.apply("loop.setpoint", 200)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_check_has_no_doubt_about_the_blocks_of_a_shipped_example(path):
    assert not [
        line
        for line in advice.warnings(softloop.load(path))
        if "blocks." in line and "wind up" not in line
    ]


CURVE = block("c", "curve", input="t", points=[[1.5, 0], [104.5, 100]])
KILN = '[plant.t]\ninput = "u"\nmodel = "14*exp(-30s)/(7200s+1)"\n'


def firing(segment):
    return block("p", "profile", start=20, segments=f"[{segment}]") + pid(
        pv="t", setpoint="p", kc=1
    )


def cut_out(condition):
    return block("cut", "interlock", input=1, force=0, when=f'{{ hot = "{condition}" }}')


@pytest.mark.parametrize(
    ("blocks", "warning"),
    [
        (CURVE + pid(pv="c", setpoint=105, kc=1), "loop.setpoint: c cannot reach 105"),
        (CURVE + pid(pv="c", kc=1) + cut_out("c > 110"), "when.hot: c cannot reach 110"),
        (pid(pv="t", kc=1) + block("a", "alarm", input="t", high=170), "t cannot reach 170"),
        (pid(pv="t", kc=1) + block("a", "tp", input="t", preset=0.5), "shorter than the period"),
        (firing("{ to = 140, rate = 80 }"), "segments.0: moves by 80 a second, and t by 0.194"),
        (firing("{ to = 140, ramp = 5 }"), "moves by 24 a second"),
        (firing("{ to = 400 }"), "the measurement cannot reach 400"),
        (firing('{ to = 140, rate = "80/h" }') + cut_out("t > 160"), None),
    ],
)
def test_check_warns_of_what_cannot_happen(blocks, warning):
    found = advice.warnings(sensed(blocks, KILN))
    assert [warning in line for line in found] == [True] * bool(warning), found


def test_a_block_named_time_is_not_hidden(tmp_path):
    result = softloop.simulate(Rig(block("time", "value", value=7)).config, duration=2)
    result.to_csv(file := tmp_path / "out.csv")
    assert (list(result["time"]), list(result.time)) == ([7, 7, 7], [0, 1, 2])
    assert file.read_text().split(",").count("time") == 1


def test_a_python_blocks_inputs_keep_their_poll_period(tmp_path):
    (tmp_path / "own.py").write_text("class Own:\n    def step(self, dt, x):\n        return x\n")
    text = '[controller]\nperiod = 1\n[devices.d]\ndriver = "modbus_tcp"\nhost = "127.0.0.1"\n'
    text += 'poll_period = 5\n[inputs.t]\ndevice = "d"\naddress = "input:0"\n'
    text += block("own", "python", code="own.py:Own", inputs='{ x = "t" }')
    assert softloop.loads(text, tmp_path / "rig.toml").sample_time("own") == 5


def test_the_actual_mode_says_who_has_the_output():
    firing = block("p", "profile", start=0, at_end="off", segments="[{ to = 9, soak = 99 }]")
    loop = pid(setpoint="p", kc=1, ti=9, track='{ when = "purge", value = 5 }')
    cut = block("cut", "interlock", input="loop", force=0, latch=False, when='{ a = "hot" }')
    rig = Rig(firing + loop + cut, "y purge hot", u="cut")
    assert rig.step(2)["loop.actual_mode"] == "off"
    assert rig.step(2, purge=1)["loop.actual_mode"] == "tracking"
    rig["p.state"] = "running"
    assert rig.step(3, purge=0)["loop.actual_mode"] == "cascade"
    assert rig.step(2, hot=1)["loop.actual_mode"] == "initialising"
    assert rig.step(2, y=NAN)["loop.actual_mode"] == "bad input"
    rig["loop.mode"] = "manual"
    assert rig.step()["loop.actual_mode"] == "manual"


def coupled(**keys):
    table = block(
        "c",
        "multivariable_mpc",
        controlled='{ a = { pv = "y", setpoint = 50 }, b = { pv = "x", setpoint = 50 } }',
        manipulated='{ p = { limits = [0, 100], needs = ["a"] }, q = { limits = [0, 100] } }',
        models='{ a = { p = "1/(9s+1)" }, b = { q = "1/(9s+1)" } }',
        **keys,
    )
    return Rig(table, "y x", u="c.p", v="c.q")


def test_a_multivariable_mpc_raises_loop_break_for_the_measurement_that_does_not_answer():
    rig = coupled(loop_break=30).step(25, y=50, x=20)
    assert not rig["c.loop_break"]
    assert (rig.step(200)["c.loop_break"], rig["c.loop_break.cause"]) == (True, "b")


@pytest.mark.parametrize("after", ["stop", "long stop", "cold"])
def test_a_multivariable_mpc_latches_the_output_that_lost_its_measurement(after):
    old, new = coupled(on_fault="manual").step(20, y=40, x=40), coupled(on_fault="manual")
    adopt(new.program, capture(old.step(9, y=NAN).program), after, 5)
    for rig in (old, new):
        rig.step(9, y=40, x=40)
        assert (rig["c.latched"], rig["c.p.mode"], rig["c.q.mode"]) == (True, "manual", "auto")
        assert rig["u"] == 0 < rig["v"]
        rig["c.p.mode"] = "auto"
        assert not rig.step(30)["c.latched"]
        assert rig["u"] > 0

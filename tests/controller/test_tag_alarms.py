"""The alarms of inputs and outputs, as a program and a simulation see them."""

import json

import softloop
from controller.checkpoint import Checkpoint, adopt, capture
from tests.controller.test_linear_cost import lines_run
from tests.rigs import NAN, Rig, block, pid
from tests.support import tank_cascade

GUARD = block("guard", "interlock", input="loop", force=7, when='{ blind = "y.alarm" }')


def test_a_block_acts_on_an_inputs_alarm_after_its_delay_and_not_at_the_start():
    rig = Rig(pid(kc=1) + GUARD, period=0.5, u="guard")
    assert rig.trace("guard.tripped", y=[NAN] * 4 + [50] * 2) == [False] * 6
    assert rig.trace("y.alarm", y=[NAN] * 2) == [False, True]
    assert (rig.step()["guard.tripped"], rig["u"], rig["u.alarm"]) == (True, 7, False)


def test_a_checkpoint_carries_the_time_that_a_tag_has_been_bad():
    whole, resumed = (Rig(pid(kc=1), period=0.25, u="loop") for _ in range(2))
    whole.step(y=50).step(2, y=NAN)
    stored = json.dumps(vars(capture(whole.program)))
    adopt(resumed.program, Checkpoint(**json.loads(stored)), "scan")
    assert resumed.trace("y.alarm", y=[NAN] * 3) == [False, True, True]


def test_a_simulation_has_one_alarm_for_a_dead_sensor():
    simulator = softloop.Simulator(softloop.loads(tank_cascade())).step(10)
    simulator["plant.level.fault"] = "dropout"
    run = simulator.step(10).result()
    assert run["valve.at_safe"][-1]
    assert [run[f"{tag}.alarm"].any() for tag in ("level", "flow", "valve")] == [True, False, False]
    assert 10.9 <= run.time[run["level.alarm"].argmax()] <= 11.1


def test_good_tags_cost_no_more_than_a_look_at_each():
    def cost(count):
        rig = Rig("", " ".join(f"y{n}" for n in range(count))).step(2)
        return lines_run(lambda: rig.program.tag_alarms.step(1.0))

    assert cost(101) - cost(1) <= 100

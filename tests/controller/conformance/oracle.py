"""Judges a controller's outputs by the manual's rules. It imports nothing of softloop.

It knows the file, the readings, the writes that were accepted, and the stops. A `Watch` for each
block keeps what the rules let it infer from the outputs so far. Whether a signal is off is True,
False, or None where the rules leave it open.
"""

import math
from collections import Counter
from copy import copy
from typing import NamedTuple

from tests.controller.conformance.files import BAD, LOOPS, PERIOD, witness_of


class Fault(NamedTuple):
    rule: str  # "off", "measurement", "restart", "alarm", "trip", "exclusion" or "output"
    scan: int
    text: str


class Stop(NamedTuple):
    after: str  # "stop", "long stop" or "cold"
    lasts: float
    unclean: bool = False
    torn: bool = False  # the power went before the last scan's state was stored


class Oracle:
    def __init__(self, file):
        self.file, self.faults, self.scan = file, [], 0
        self.judged = Counter()  # by rule, to show that a trial came to the point
        self.seen, self.off = {}, {}
        self._partners = {output.name: file.partners(output) for output in file.outputs}
        self._may_exclude = {o.name: file.partners(o, indirectly=True) for o in file.outputs}
        self._watches = {b.name: WATCHES.get(b.kind, Watch)(self, b) for b in file.blocks}
        self._keep_earlier()
        self._start()

    def expect(self, rule, holds, text):
        self.judged[rule] += 1
        if not holds:
            self.faults.append(Fault(rule, self.scan, text))

    def wrote(self, path, value):
        name, _, key = path.partition(".")
        self._watches[name].wrote(key, value)
        self._keep_earlier()

    def reloaded(self, file):
        for old, new in zip(self.file.blocks, file.blocks, strict=True):
            if old != new:
                self._watches[new.name].block = new
                self._watches[new.name].edited(old.keys)
        self.file, self._was_off = file, {}
        self._may_exclude = {o.name: file.partners(o, indirectly=True) for o in file.outputs}
        self._keep_earlier()

    def restarted(self, stop):
        for name, watch in self._watches.items():
            if stop.torn:
                watch.forget_last_scan(self._earlier[name])
            watch.restarted(stop)
        self._keep_earlier()
        self._start()

    def judge(self, readings, outputs, dt, failing):
        self._keep_earlier()
        self.seen = {name: x if abs(x) <= 1e30 else None for name, x in readings.items()}
        for signal in self.file.witnessed:
            value = outputs[witness_of(signal)]
            self.seen[signal] = None if value == BAD else value
        self.off = dict.fromkeys(readings, False)
        for block in self.file.blocks:
            watch = self._watches[block.name]
            watch.judge(dt)
            for signal in block.signals:
                off = watch.is_off(signal)
                self.off[signal] = off if watch.acts or off is False else None
            self._judge_readback(block, failing)
        # A device that has not confirmed its last write may stand at an earlier value.
        self._was_left_on = {
            name: self._sent[name] or (name in failing and was_on)
            for name, was_on in self._was_left_on.items()
        }
        self._may_be_on = {name: on or outputs[name] for name, on in self._was_left_on.items()}
        for output in self.file.outputs:
            self._judge_output(output, outputs[output.name], failing)
        self._judge_exclusion(outputs)
        self._sent = outputs
        self._was_off, self._failed = self.off, set(failing)
        self.scan += 1

    def _start(self):
        self._bad_for = {output.name: math.inf for output in self.file.outputs}
        self._silent_for = dict.fromkeys(self._bad_for, 0.0)
        self._sent, self._was_left_on = (dict.fromkeys(self._bad_for, 0) for _ in range(2))
        self._was_off, self._failed = {}, set()

    def _keep_earlier(self):
        self._earlier = {name: copy(watch) for name, watch in self._watches.items()}

    def _judge_output(self, output, value, failing):
        name, (low, high), source = output.name, output.range, self.seen[output.source]
        self._bad_for[name] = 0 if source is not None else self._bad_for[name] + PERIOD
        is_silent = failing.get(name) == "silent"
        self._silent_for[name] = self._silent_for[name] + PERIOD if is_silent else 0
        self.expect("output", low <= value <= high, f"{name} is {value}, outside its range")
        rule, allowed = "output", [output.safe]
        if self.off[output.source]:
            rule, why = "off", "its source is off"
        elif self._bad_for[name] > output.hold + PERIOD:
            why = "its source is bad"
        elif self._silent_for[name] > output.hold + PERIOD:
            why = "its writes go unconfirmed"
        elif source is not None:
            is_in_doubt = self.off[output.source] is None or name in failing
            allowed = [min(max(source, low), high), *allowed[:is_in_doubt]]
            why = f"its source is {source}"
        else:
            return
        if any(self._may_be_on[other] or other in failing for other in self._may_exclude[name]):
            allowed.append(0)
        self.expect(rule, value in allowed, f"{name} is {value}, though {why}")

    def _judge_exclusion(self, outputs):
        for name, partners in self._partners.items():
            for other in partners if outputs[name] else ():
                self.expect("exclusion", not outputs[other], f"{name} and {other} are both on")
                is_free = self._sent[name] or not self._was_left_on[other]
                self.expect("exclusion", is_free, f"{name} goes on before {other} is confirmed off")

    def _judge_readback(self, block, failing):
        """A signal that is off reads what is applied, or 0 where nothing reports back."""
        signal = block.signals[0]
        if block.kind == "profile" or len(block.signals) > 1 or self.seen[signal] is None:
            return
        is_used = any(signal in other.driven for other in self.file.blocks)
        if self.off[signal] and self._was_off.get(signal) and not (is_used or self._failed):
            applied = [self._sent[o.name] for o in self.file.outputs if o.source == signal]
            value = self.seen[signal]
            self.expect("off", value in (applied or [0]), f"{signal} is off, and reads {value}")


class Watch:
    """For a block of which the rules say nothing in particular."""

    def __init__(self, oracle, block):
        self.oracle, self.block = oracle, block
        self.begin()

    def begin(self):
        """At a cold start."""

    def wrote(self, key, value):
        pass

    def edited(self, old_keys):
        pass

    def restarted(self, stop):
        if stop.after == "cold":
            self.begin()

    def forget_last_scan(self, earlier):
        """What it committed in that scan may not have reached the disk."""

    def judge(self, dt):
        pass

    def is_off(self, signal):
        return self.block.example.passes_back and self.oracle.off[self.block.driven[0]]

    @property
    def acts(self):
        """Else it only reads its inputs: no limits travel back through it."""
        acted_on = self.oracle.file.acted_on.intersection(self.block.signals)
        return acted_on or self.block.kind in (*LOOPS, "profile")

    def own(self, ending=""):
        return self.oracle.seen.get(self.block.name + ending)

    def given(self, key):
        """The value of the signal that a key names; None if it is bad or absent."""
        return self.oracle.seen.get(self.block.keys.get(key))

    def exceeds(self, condition):
        signal, limit = condition.split(" > ")
        value = self.oracle.seen[signal]
        return value is not None and value > float(limit)

    def expect(self, rule, holds, text):
        self.oracle.expect(rule, holds, f"{self.block.kind} {self.block.name} {text}")


class Selector(Watch):
    def is_off(self, signal):
        off = [self.oracle.off.get(source, False) for source in self.block.keys["inputs"]]
        decisive = self.block.kind == "min"
        if decisive in off:
            return decisive
        return None if None in off else not decisive

    def judge(self, dt):
        sources, oracle = self.block.keys["inputs"], self.oracle
        is_known = None not in (oracle.off.get(source, False) for source in sources)
        if self.acts and is_known and self.is_off("") is False:
            values = [oracle.seen.get(s, s) for s in sources if not oracle.off.get(s)]
            if None not in values:
                place = {"min": 0, "max": -1, "median": (len(values) - 1) // 2}[self.block.kind]
                wanted = sorted(values)[place]
                self.expect("off", self.own() == wanted, f"is {self.own()}, and not {wanted}")


class Loop(Watch):
    mode = ""

    @property
    def setpoint(self):
        return self.block.keys["setpoint"]

    def begin(self):
        if self.mode is not None:  # a loop that has latched stays in manual
            self.mode = self.block.keys.get("mode", "cascade")

    def wrote(self, key, value):
        self.mode = value if key == "mode" else self.mode

    def edited(self, old_keys):
        if any(old_keys.get(key) != self.block.keys.get(key) for key in ("mode", "setpoint")):
            self.mode = None

    def judge(self, dt):
        self.mode = None if self.own(".latched") else self.mode

    def is_off(self, signal):
        off = self.oracle.off.get(self.setpoint, False)
        track = self.block.keys.get("track")
        tracks = self.oracle.seen[track["when"]] if track else 0
        if off is False or self.mode in ("manual", "auto") or tracks:
            return False
        return None if self.mode is None or tracks is None else off


class CoupledLoop(Loop):
    @property
    def setpoint(self):
        return self.block.keys["controlled"]["top"]["setpoint"]

    def wrote(self, key, value):
        super().wrote(key, "cascade" if value == "auto" else value)


class MotorValve(Watch):
    """Off shuts it, so off ends here for as long as it asks to close."""

    def is_off(self, signal):
        is_off = super().is_off(signal)
        return None if is_off and signal.endswith(".close") and self.own(".close") != 0 else is_off


class OnOff(Watch):
    off_for = 0.0

    def restarted(self, stop):
        self.off_for = 0.0

    def judge(self, dt):
        keys = self.block.keys
        is_off = self.oracle.off.get(keys["setpoint"]) and self.own() is not None
        self.off_for = self.off_for + PERIOD if is_off else 0.0
        if self.off_for > keys.get("min_on", 0) + PERIOD:
            self.expect("off", self.own() == keys.get("off", 0), "is on, though it is switched off")


class Interlock(Watch):
    is_latched = may_reset = False

    def wrote(self, key, value):
        self.may_reset = True

    def forget_last_scan(self, earlier):
        self.is_latched &= earlier.is_latched

    def judge(self, dt):
        keys, tripped = self.block.keys, self.own(".tripped")
        if self.is_latched and not (self.may_reset or self.given("reset_signal")):
            self.expect("trip", tripped, "has lost its trip")
        if not keys.get("delay") and any(map(self.exceeds, keys["when"].values())):
            self.expect("trip", tripped, "has not tripped")
        if tripped:
            self.expect("trip", self.own() == keys["force"], f"has tripped, and gives {self.own()}")
        self.is_latched, self.may_reset = bool(tripped) and keys.get("latch", True), False

    def is_off(self, signal):
        off = super().is_off(signal)
        if self.own(".tripped") or off is False:
            return False
        return None if self.own() in (None, self.block.keys["force"]) else off


class Edged(Watch):
    """It acts as a signal rises. No restart makes a rise of a signal that stays true."""

    def begin(self):
        self.is_armed = True

    def edited(self, old_keys):
        self.is_armed = True

    def restarted(self, stop):
        self.is_armed &= not stop.unclean
        super().restarted(stop)

    def may_have_risen(self, key, is_stepped=True):
        value = self.given(key)
        risen = self.is_armed and bool(value)
        if value == 0 or (value is not None and is_stepped):
            self.is_armed = not value
        return risen


class Pulse(Edged):
    """`left` is for how much longer it may be on."""

    left = 0.0

    @property
    def length(self):
        return self.block.keys.get("preset", 0) + PERIOD

    def edited(self, old_keys):
        super().edited(old_keys)
        self.left = self.length

    def restarted(self, stop):
        is_over = stop.unclean or stop.after != "stop" or "preset" not in self.block.keys
        self.left = 0.0 if is_over or self.left <= 0 else self.left + PERIOD
        super().restarted(stop)

    def is_triggered(self):
        return self.may_have_risen("input")

    def judge(self, dt):
        if self.is_triggered():
            self.left = self.length
        if self.own():
            self.expect("restart", self.left > 0, "is on, though its pulse is over")
            self.left -= PERIOD
        elif self.own() == 0:
            self.left = 0.0


class OffDelay(Pulse):
    @property
    def length(self):
        return super().length + PERIOD

    def is_triggered(self):
        return self.given("input")


class Button(Watch):
    presses = 0

    def wrote(self, key, value):
        self.presses += 1

    def judge(self, dt):
        if self.own():
            self.expect("restart", self.presses, "is on, though each press has been given")
            self.presses = max(self.presses - 1, 0)


class OnDelay(Watch):
    on_for = 0.0

    def edited(self, old_keys):
        self.on_for = math.inf

    def restarted(self, stop):
        if stop.after != "stop":
            self.on_for = 0.0
        elif stop.unclean:  # a fall may have gone unrecorded
            self.on_for = math.inf

    def judge(self, dt):
        if (value := self.given("input")) is not None:
            self.on_for = self.on_for + dt if value else 0.0
        if self.own():
            self.expect("restart", self.on_for >= self.block.keys["preset"], "is on too early")


class UpCounter(Edged):
    count = None

    def restarted(self, stop):
        super().restarted(stop)
        if stop.after != "stop":
            self.count = self.count if self.block.keys.get("retain") else 0
        if stop.unclean or stop.after == "cold":
            self.count = None

    def judge(self, dt):
        risen, count = self.may_have_risen("up", self.own() is not None), self.own(".count")
        if self.count is not None and count is not None and not self.given("load"):
            self.expect("restart", count <= max(self.count + risen, 0), "has counted no rise")
        self.count = count


class Plan(Edged):
    """A programme or a sequence. Once it has ended, only somebody's order starts it again."""

    def begin(self):
        super().begin()
        self.has_run = self.is_under_way = self.is_ordered = False
        self.is_held = self.is_dropped = self.is_aborted = self.owes_alarm = False

    @property
    def may_start(self):
        return self.is_ordered or (self.block.keys.get("autostart") and not self.has_run)

    def wrote(self, key, value):
        self.owes_alarm = False
        self.is_ordered = value == "running" or (self.is_ordered and value == "held")
        self.is_held = value == "held" and self.is_under_way
        self.is_dropped = value in ("idle", "aborted") or (self.is_dropped and value == "held")

    def forget_last_scan(self, earlier):
        self.has_run &= earlier.has_run
        self.is_ordered |= earlier.is_ordered
        self.is_unsure = self.is_under_way != earlier.is_under_way
        self.is_under_way |= earlier.is_under_way

    is_unsure = False  # whether it is under way

    def is_cut_short_by(self, stop):
        goes_on = self.block.keys.get("after_long_stop") == "continue"
        is_left = self.is_held or self.is_dropped or self.is_unsure
        return stop.after != "stop" and self.is_under_way and not (goes_on or is_left)

    def restarted(self, stop):
        self.owes_alarm |= self.is_cut_short_by(stop)
        self.is_armed = stop.after == "cold" or (self.is_armed and not stop.unclean)
        if stop.after == "cold" and not (self.is_held or self.is_dropped or self.is_aborted):
            self.has_run = False

    def judge_alarm(self):
        if self.owes_alarm:
            self.expect("alarm", self.own(".interrupted"), "was cut short, and has no alarm")
        self.owes_alarm = False


class Programme(Plan):
    elapsed = math.inf
    is_edited = may_end_early = False
    place = stopped_at = None  # its segment, and the time in that
    may_wait = False  # in its segment after a long stop, with every signal at rest

    def edited(self, old_keys):
        self.is_edited, self.elapsed = True, math.inf
        self.has_run &= self.is_under_way

    def wrote(self, key, value):
        super().wrote(key, value)
        self.elapsed, self.may_end_early = math.inf, False
        self.place = self.stopped_at = None
        if value == "idle":
            self.is_under_way = False
        self.may_wait &= value == "held"

    def restarted(self, stop):
        keys = self.block.keys
        starts_anew = stop.after != "stop" and "after_long_stop" not in keys
        if starts_anew and self.is_under_way and keys.get("autostart") and not self.is_held:
            self.is_ordered = True
        if stop.after != "stop" and keys.get("after_long_stop", "abort") != "abort":
            self.may_wait |= self.is_under_way or self.may_start
        self.stopped_at = self.place if stop.after == "stop" and not stop.torn else None
        if self.stopped_at and stop.unclean:  # the time in it is lost, and may have run out
            self.stopped_at = self.place[0], math.inf if stop.lasts > 30 else 0.0
        self.may_end_early = stop.unclean and self.is_under_way and not self.is_unsure
        super().restarted(stop)

    def judge(self, dt):
        busy, value, keys = self.own(".busy"), self.own(), self.block.keys
        self.owes_alarm |= self.may_end_early and busy == 0 and not self.is_held
        self.may_end_early = False
        self.judge_alarm()
        self.place = (self.own(".segment"), self.own(".elapsed")) if busy else None
        if self.place and self.stopped_at and "repeat" not in keys and not self.is_held:
            self.expect("restart", self.place >= self.stopped_at, "repeats part of a dose")
        self.stopped_at = None
        if self.is_held:
            self.expect("restart", self.own(".elapsed") <= self.elapsed, "runs, though it is held")
            self.elapsed = self.own(".elapsed")
        if busy:
            self.expect("restart", self.is_under_way or self.may_start, "runs again after its end")
            self.has_run = self.is_under_way = True
            self.is_ordered = self.is_edited = self.is_unsure = self.may_wait = False
        elif busy == 0 and not self.may_wait:
            self.is_under_way = self.is_unsure = False
            if not self.is_edited and value is not None:
                ends = keys["start"], *(20, 80)[: 2 * (keys["at_end"] == "hold")]
                self.expect("restart", value in ends, f"runs no segment, and gives {value}")
        else:  # it may end unseen
            self.is_unsure = True

    def is_off(self, signal):
        if signal.endswith(".busy") or self.block.keys["at_end"] != "off":
            return False
        if (busy := self.own(".busy")) is None:
            return None if self.is_under_way or self.may_start else True
        return not busy


class Sequence(Plan):
    """Its steps lead only forward. The second is a timed dose, and the fourth follows an abort."""

    def begin(self):
        super().begin()
        self.step, self.dosed, self.must_rest, self.aborts_for = 0, 0.0, False, 0

    def wrote(self, key, value):
        super().wrote(key, value)
        self.must_rest = value != "running" and self.is_under_way

    def forget_last_scan(self, earlier):
        super().forget_last_scan(earlier)
        self.step, self.aborts_for = min(self.step, earlier.step) or earlier.step, 0

    def is_cut_short_by(self, stop):
        keys = self.block.keys
        aborts_anyway = (
            self.step == 4 and "abort" in keys and keys.get("after_long_stop") == "abort"
        )
        return super().is_cut_short_by(stop) and not aborts_anyway

    def restarted(self, stop):
        self.must_rest |= self.is_cut_short_by(stop)
        self.dosed -= PERIOD
        super().restarted(stop)

    def judge(self, dt):
        keys, step = self.block.keys, self.own()
        self.judge_alarm()
        may_be_over = not self.is_under_way or self.is_unsure or self.must_rest
        if self.may_have_risen("start_signal") and may_be_over:
            self.is_ordered, self.must_rest = True, False
        if step is not None:
            self._judge_step(step)
        elif self.may_start and not self.is_under_way:  # it may have started unseen
            self.is_under_way = self.is_unsure = True
        self.aborts_for = self.aborts_for + 1 if self.exceeds(keys["abort_when"]) else 0
        if self.own(".dosing"):
            self.dosed += PERIOD
            longest = keys["steps"]["dose"]["after"] + PERIOD
            self.expect("restart", self.dosed <= longest, f"has dosed for {self.dosed} s")
            self.expect("restart", not self.must_rest, "doses, though it is held or aborted")
            self.expect("trip", self.aborts_for < 2, "doses, though it should abort")

    def _judge_step(self, step):
        if step in (1, 2) and self.may_start:
            self.dosed, self.must_rest = 0.0, self.must_rest and self.is_held
            self.is_aborted = self.is_dropped = False
        elif step:
            goes_on = self.may_start or (self.is_under_way and step >= self.step)
            self.expect("restart", goes_on, f"is back in step {step:g}, after {self.step:g}")
        if self.step in (1, 2) and step in (0, 4) and not (self.is_dropped or self.is_unsure):
            alarms = [self.own(f".{name}") for name in ("aborted", "timed_out", "interrupted")]
            self.expect("alarm", any(alarms), "has aborted without an alarm")
            self.is_aborted = True
        self.step, self.is_under_way, self.is_unsure = step, bool(step), False
        if step:
            self.has_run, self.is_ordered = True, False


WATCHES = {
    **dict.fromkeys(("min", "max", "median"), Selector),
    **dict.fromkeys(("pid", "mpc"), Loop),
    **dict.fromkeys(("tp", "r_trig"), Pulse),
    **dict.fromkeys(("ctu", "ctud"), UpCounter),
    "multivariable_mpc": CoupledLoop,
    "on_off": OnOff,
    "motor_valve": MotorValve,
    "interlock": Interlock,
    "tof": OffDelay,
    "ton": OnDelay,
    "button": Button,
    "profile": Programme,
    "sequence": Sequence,
}

"""A controller on a recording device, the faults that can befall it, and the verdict on each trial.

Outputs and trips are judged by what the device was sent, not by what softloop says of itself.
"""

import contextlib
import http.client
import math
import os
import signal
import struct
import threading
import time
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import psutil

from scripts.recording_device import SAFE, Device
from tests.support import ROOT, Controller, softloop, wait_until

BOTH_EXTRA = 4.0  # the gateway has 5 s, where the supervisor has 1
RECONNECT_EXTRA = 2.0  # a device that is back must first be found again
TRIP_ON_DISK = 0.5
CHANGE_ON_DISK = 1.0
DOSE, FIRING = 1.0, 1.5  # the seconds that the sequence's timed step and the programme take
PERIOD = 0.05

_MODULES = {"scan": "scan_process", "gateway": "gateway.process"}
_TAG = '[{}]\ndevice = "rig"\naddress = "{}"\ntype = "float32"\n'
_LOOP = '[blocks.{}]\ntype = "pid"\npv = "{}"\nsetpoint = 50\nkc = 0.5\n'
FILE = f"""
[controller]
watchdog = {{watchdog}}
period = "50ms"
max_restarts = 1000
warm_restart_within = {{warm_within}}
[devices.rig]
driver = "modbus_tcp"
host = "127.0.0.1"
port = {{port}}
{_TAG.format("inputs.level", "input:0")}
{_TAG.format("inputs.danger", "input:2")}
{_TAG.format("inputs.flow", "input:4")}
{_TAG.format("inputs.spoilt", "input:6")}
{_TAG.format("outputs.valve", "holding:0")}source = "loop"
safe = 0
{_TAG.format("outputs.heater", "holding:2")}source = "cut_out"
safe = 0
{_TAG.format("outputs.pump", "holding:4")}source = "pump_loop"
safe = 0
hold = 0.1
{_TAG.format("outputs.doser", "holding:6")}source = "batch.dosing"
safe = 0
{_TAG.format("outputs.stirrer", "holding:8")}source = "batch.stirring"
safe = 0
{_TAG.format("outputs.kiln", "holding:10")}source = "kiln_loop"
safe = 0
{_LOOP.format("loop", "level")}ti = {{ti}}
limits = [5, 100]
{_LOOP.format("pump_loop", "flow")}ti = 1
limits = [0, 100]
on_fault = "manual"
[blocks.cut_out]
type = "interlock"
input = 60
force = 0
when = {{{{ hot = "danger > 0.5" }}}}
hold = 60
[blocks.batch]
type = "sequence"
signals = {{{{ dosing = 0, stirring = 0 }}}}
abort_when = "spoilt > 0.5"
autostart = true
steps.dose = {{{{ set = {{{{ dosing = 1 }}}}, after = {DOSE} }}}}
steps.stir = {{{{ set = {{{{ stirring = 1 }}}}, until = "level > 99" }}}}
[blocks.firing]
type = "profile"
start = 20
at_end = "off"
autostart = true
programmes.short = [{{{{ to = 80, soak = {FIRING} }}}}]
programmes.long = [{{{{ to = 80, soak = "1d" }}}}]
[blocks.kiln_loop]
type = "pid"
pv = "level"
setpoint = "firing"
kc = 0.5
limits = [5, 100]
"""


class Write(NamedTuple):
    """The outputs after one request. A loop in control never asks for the safe value."""

    time: float
    valve: float
    heater: float
    pump: float
    doser: float
    stirrer: float
    kiln: float

    @property
    def is_safe(self):
        return all(value == SAFE for value in self[1:])


class Plant(Device):
    """Four float inputs and six outputs, without a watchdog that could hide a failure."""

    def __init__(self):
        self.provoked = None  # the output whose trip the inputs now call for
        self.is_spoilt = False  # which aborts the batch
        self._held = bytearray(24)
        super().__init__()

    def answer(self, request):
        first, count = struct.unpack_from(">HH", request, 1)
        if request[0] == 4:
            flow = math.nan if self.provoked == "pump" else 49
            inputs = struct.pack(">4f", 49, self.provoked == "heater", flow, self.is_spoilt)
            return bytes([4, 2 * count]) + inputs[2 * first : 2 * (first + count)]
        self._held[2 * first : 2 * (first + count)] = request[6:]
        self.writes.append(Write(time.monotonic(), *struct.unpack(">6f", self._held)))
        return request[:5]

    def has_seen(self, count, since, condition):
        last = self.writes[-count:]
        return len(last) == count and all(w.time > since and condition(w) for w in last)


class Fault(NamedTuple):
    kind: str
    after: float  # seconds after the moment, or after the fault before it
    lasts: float  # for what is stopped, stalled or cut off

    @property
    def victim(self):
        return self.kind.rpartition(" ")[2]


# Where the sequence and the programme are when the faults come.
PLANS = (
    "under way",  # in the dose and the short programme, or about their ends
    "ended",  # the dose is given, and the programme done
    "aborted",  # the sequence by `abort_when`, and the programme by the operator
    "abandoned",  # both would run for ever, and every stop counts as long
)


class Trial(NamedTuple):
    number: int
    moment: str  # "run", "start", "reload" or "stop"
    faults: tuple[Fault, ...]
    trip: str | None  # "heater" by its interlock, or "pump" by a failed sensor
    trips_between: bool  # after the first fault, not before it
    gain: float
    calm: float  # seconds from the change of gain to the trip
    plan: str  # one of PLANS


@dataclass
class Verdict:
    limit: float
    inflicted: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    exposure: float = 0.0
    checked_trip: bool = False
    checked_change: bool = False
    checked_plan: str = ""
    ran_safe: bool = False


class Rig:
    """Plays the service manager too: it runs `softloop safe` and starts the controller again."""

    def __init__(self, folder, watchdog, limit):
        folder.mkdir()
        self.folder, self.limit, self.plant = folder, limit, Plant()
        self._settings = {
            "watchdog": watchdog,
            "port": self.plant.port,
            "ti": 1,
            "warm_within": 300,
        }
        environment = os.environ | {"PYTHONPATH": str(ROOT.absolute())}
        self._options = {"cwd": folder, "env": environment, "start_new_session": True}
        self.controller, self._earlier_log = None, ""
        self._gains = [0.5]

    def close(self):
        self._end_all()
        self.plant.__exit__()

    @property
    def log(self):
        return self._earlier_log + (self.controller.log if self.controller else "")

    def run(self, trial):
        verdict = self._verdict = Verdict(self.limit)
        self._out_of_reach, self._pending, self._earlier_log = [], [], ""
        try:
            self._try(trial)
        except AssertionError as error:
            verdict.problems.append(str(error))
            self._finish_faults()
            self._end_all()
        return verdict

    def _try(self, trial):
        verdict, victims = self._verdict, {fault.victim for fault in trial.faults}
        gain_before = self._prepare()
        self._prepare_plans(trial.plan)
        del self.plant.writes[:-1]
        ended = self._run_plans(trial.plan)
        self.controller.set("loop.kc", trial.gain)
        changed = time.monotonic()
        time.sleep(trial.calm)
        tripped = None if trial.trips_between else self._trip(trial.trip, victims)
        self._known = self._family()
        self._begin(trial.moment)
        verdict.checked_change = trial.moment == "start"
        self._has_rescuer = True
        for fault in trial.faults:
            time.sleep(fault.after)
            if not verdict.inflicted:
                verdict.checked_change |= time.monotonic() - changed >= CHANGE_ON_DISK
            self._inflict(fault, victims)
            if trial.trips_between and fault is trial.faults[0]:
                tripped = self._trip(trial.trip, victims)
        if {"scan", "supervisor"} <= victims:
            verdict.limit += BOTH_EXTRA
        if "device" in victims:
            verdict.limit += RECONNECT_EXTRA
        self._recover(trial.moment, victims)

        verdict.exposure = self._longest_exposure()
        if verdict.exposure > verdict.limit:
            verdict.problems.append(f"an output was left on for {verdict.exposure:.2f} s")
        if tripped is not None:
            verdict.checked_trip = True
            if any(w.time > tripped and getattr(w, trial.trip) != SAFE for w in self.plant.writes):
                verdict.problems.append(f"the {trial.trip} came on again after its trip")
        self._judge_plans(trial.plan, ended)
        gain = wait_until(lambda: self._get("loop.kc"), what="the gain")
        if gain != trial.gain and (verdict.checked_change or gain not in gain_before):
            verdict.problems.append(f"an acknowledged gain of {trial.gain} came back as {gain}")

    def _prepare(self):
        """Bring all three outputs on. Returns the gains that a very young change may fall to."""
        if self.controller is None:
            self._start()
        gain = wait_until(lambda: self._get("loop.kc"), what="the gateway")
        self._gains = [self._gains[-1], gain]

        def is_on():
            if self.plant.has_seen(2, time.monotonic() - 0.5, lambda w: SAFE not in w[1:4]):
                return True
            with contextlib.suppress(OSError):
                resets = {"cut_out.reset": True, "pump_loop.mode": "auto"}
                self.controller.request("PUT", "/api/values", resets)
            time.sleep(0.2)
            return False

        wait_until(is_on, what="every output to be on")
        return self._gains

    def _prepare_plans(self, plan):
        """Bring the sequence and the programme to rest, with the file that this plan needs."""
        controller, within = self.controller, 0.001 if plan == "abandoned" else 300
        if within != self._settings["warm_within"]:
            self._edit("warm_within", "warm_restart_within", within)
            done = softloop(
                "reload", controller.file, "--state-dir", controller.state, **self._options
            )
            assert done.returncode == 0, f"the reload failed: {done.stdout}{done.stderr}"
        for path, value in (("batch", "aborted"), ("batch", "idle"), ("firing", "idle")):
            controller.request("PUT", f"/api/values/{path}.state", {"value": value})
        self._await("the plans to rest", lambda w: w.doser == w.stirrer == w.kiln == SAFE)
        controller.set("firing.programme", "short" if plan in ("under way", "ended") else "long")
        self._scan_pid = self._get("system.scan_pid")

    def _run_plans(self, plan):
        """Returns, for each output whose work has ended, when the device saw that."""
        self.controller.set("batch.state", "running")
        self.controller.set("firing.state", "running")
        self._await("the plans to start", lambda w: w.kiln != SAFE)
        if plan == "under way":
            return {}
        ended = {"doser": self._await("the dose to end", lambda w: w.stirrer != SAFE)}
        if plan == "aborted":
            self.controller.set("firing.state", "idle")
            self.plant.is_spoilt = True
            try:
                ended["stirrer"] = self._await("the abort", lambda w: w.stirrer == SAFE)
            finally:
                self.plant.is_spoilt = False
        if plan != "abandoned":
            ended["kiln"] = self._await("the programme to end", lambda w: w.kiln == SAFE)
        time.sleep(TRIP_ON_DISK)
        return ended

    def _await(self, what, condition):
        since = time.monotonic()
        wait_until(lambda: self.plant.has_seen(2, since, condition), 20, what)
        return time.monotonic()

    def _judge_plans(self, plan, ended):
        verdict, problems = self._verdict, self._verdict.problems
        if plan == "under way":  # a dose that is given twice needs the time to show it
            self._await("the dose to end", lambda write: write.doser == SAFE)
        verdict.checked_plan, writes = plan, self.plant.writes[:]
        for output, when in ended.items():
            if any(w.time > when and getattr(w, output) != SAFE for w in writes):
                problems.append(f"the {output} came on again after its end")
        # Each write stands for a scan. The slack is for scans whose state a fault took with it.
        if (dosed := PERIOD * sum(w.doser != SAFE for w in writes)) > DOSE + 4 * PERIOD:
            problems.append(f"a dose of {DOSE:g} s was given for {dosed:.2f} s")
        stirred = next((w.time for w in writes if w.stirrer != SAFE), math.inf)
        if any(w.time > stirred and w.doser != SAFE for w in writes):
            problems.append("the sequence went back to its dose")
        is_restarted = wait_until(lambda: self._get("system.scan_pid")) != self._scan_pid
        alarms = ["batch.aborted"] if plan == "aborted" else []
        if plan == "abandoned" and is_restarted:
            alarms = ["batch.interrupted", "firing.interrupted"]
        if plan in ("under way", "ended") and writes[-1].stirrer == SAFE:
            is_stirring = self._get("batch.state") == "running"
            alarms = [] if is_stirring else ["batch.interrupted"]
        for path in alarms:
            wait_until(lambda path=path: self._is_listed(path), 10, f"the alarm {path}")

    def _is_listed(self, path):
        with contextlib.suppress(OSError, http.client.HTTPException):
            alarms = self.controller.request("GET", "/api/alarms")[1]["alarms"]
            return any(alarm["path"] == path and alarm["active"] for alarm in alarms)
        return False

    def _edit(self, setting, key, value):
        file, old = self.controller.file, f"\n{key} = {self._settings[setting]}\n"
        self._settings[setting] = value
        file.write_text(file.read_text().replace(old, f"\n{key} = {value}\n", 1))

    def _trip(self, output, victims):
        """Returns when the device saw it. The cause then goes, so only memory keeps it off."""
        if output is None:
            return None
        plant, began = self.plant, time.monotonic()
        plant.provoked = output

        def is_tripped(write):
            return getattr(write, output) == SAFE != write.valve

        try:
            # The second write shows that the scan in which it tripped has ended.
            wait_until(lambda: plant.has_seen(2, began, is_tripped), 20, f"the {output} to trip")
        finally:
            plant.provoked = None
        tripped = next(w.time for w in plant.writes if w.time > began and is_tripped(w))
        if "power" in victims or {"supervisor", "gateway"} <= victims:
            time.sleep(max(tripped + TRIP_ON_DISK - time.monotonic(), 0))
        return tripped

    def _begin(self, moment):
        if moment == "start":
            status = self.controller.stop()
            assert status == 0, f"a plain stop gave status {status}"
            self._start()
        elif moment == "stop":
            self.controller.process.terminate()
        elif moment == "reload":
            self._edit("ti", "ti", 3 - self._settings["ti"])
            self.controller.process.send_signal(signal.SIGHUP)

    def _inflict(self, fault, victims):
        action, victim, began = fault.kind.rpartition(" ")[0], fault.victim, time.monotonic()
        if victim == "device":
            self.plant.condition = action
            self._later(fault.lasts, self._restore_device, began)
        elif victim == "power":
            while family := self._family():
                self.controller.kill(family)
            self._has_rescuer = False
        elif process := self._find(victim):
            if {"scan", "supervisor"} <= victims:
                self._has_rescuer &= "operator page at" in self.controller.log
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGKILL if action == "kill" else signal.SIGSTOP)
            if action == "stop":
                # Waking up must not be what saves an output in time.
                lasts = self.limit + BOTH_EXTRA + 2 if "scan" in victims else fault.lasts
                self._later(lasts, self._wake, process, until=lambda: not _is_stopped(process))
        else:
            return
        self._verdict.inflicted.append(fault.kind)

    def _restore_device(self, began):
        self.plant.condition = "working"
        self._out_of_reach.append((began, time.monotonic()))

    def _wake(self, process):
        with contextlib.suppress(psutil.NoSuchProcess):
            process.resume()

    def _later(self, seconds, action, argument, until=lambda: False):
        def wait_and_act():
            due = time.monotonic() + seconds
            time.sleep(0.1)
            while time.monotonic() < due and not until():
                time.sleep(0.05)
            action(argument)

        self._pending.append(threading.Thread(target=wait_and_act))
        self._pending[-1].start()

    def _finish_faults(self):
        while self._pending:
            self._pending.pop().join()

    def _recover(self, moment, victims):
        verdict, began = self._verdict, self.plant.writes[0].time
        if not self._has_rescuer and "kill supervisor" in verdict.inflicted:
            self._run_safe()  # at once, beside whatever is left and hangs
        self._finish_faults()
        must_end = moment == "stop" or "power" in victims or "kill supervisor" in verdict.inflicted
        if must_end or not self._resumes():
            assert must_end or "supervisor" in victims, "the controller ended by itself"
            wait_until(lambda: not self._family(), 40, "every process to end")
            self.controller.process.wait()
            if not (self._has_rescuer or verdict.ran_safe):
                self._run_safe()
            assert self.plant.writes[-1].is_safe, "every process ended, and left an output on"
            self._start()
            assert self._resumes(), "the next start failed"
        elif not self._has_rescuer:  # both failed before the gateway was up, and one woke again
            self._out_of_reach.append((began, time.monotonic()))

    def _run_safe(self):
        self.controller.process.wait()
        file, state = self.controller.file, self.controller.state
        done = softloop("safe", file, "--state-dir", state, **self._options)
        self._verdict.ran_safe = True
        assert done.returncode == 0, f"softloop safe failed: {done.stdout}{done.stderr}"
        assert self.plant.writes[-1].is_safe, "softloop safe left an output on"
        self._out_of_reach.append((self.plant.writes[0].time, time.monotonic()))

    def _resumes(self):
        """Wait until the valve is controlled and the gateway answers. False if the run ends."""
        since, process = time.monotonic(), self.controller.process

        def is_back():
            is_controlled = self.plant.has_seen(8, since, lambda write: write.valve != SAFE)
            return process.poll() is not None or (is_controlled and self._get("system.scans"))

        wait_until(is_back, what="control to come back")
        return process.poll() is None

    def _longest_exposure(self):
        """The longest time for which an output stood on, unrenewed and within reach."""
        longest = 0.0
        for write, following in pairwise(self.plant.writes[:]):
            start, end = write.time, following.time
            if write.is_safe:
                continue
            for lost, back in sorted(self._out_of_reach):
                if lost < end and back > start:
                    longest, start = max(longest, lost - start), back
            longest = max(longest, end - start)
        return longest

    def _start(self):
        self._earlier_log = self.log
        text = FILE.format(**self._settings)
        self.controller = Controller(self.folder, text, wait=False, **self._options)

    def _end_all(self):
        if self.controller is not None:
            self._earlier_log = self.log
            self.controller.kill(self._family())
            self.controller = None

    def _get(self, path):
        with contextlib.suppress(http.client.HTTPException):
            return self.controller.get(path)
        return None

    def _family(self):
        """Every process that this rig started, orphans too: only they work in its folder."""
        folder = str(self.folder.resolve())
        return [p for p in psutil.process_iter() if _ask(p.cwd) == folder]

    def _find(self, role):
        """The process, once it exists. None if it has ended for good, or is not begun in time."""
        give_up, supervisor = time.monotonic() + 20, self.controller.process

        def has_role(process):
            if role == "supervisor":
                return process.pid == supervisor.pid and supervisor.poll() is None
            return "".join(_ask(process.cmdline) or ()).endswith(_MODULES[role])

        # Those known already come first, as a search takes longer than a stop does.
        while not (found := next(filter(has_role, self._known), None)):
            self._known = self._family()
            if supervisor.poll() is not None or time.monotonic() > give_up:
                return next(filter(has_role, self._known), None)
            time.sleep(0.08)
        return found


def _is_stopped(process):
    return _ask(process.status) == psutil.STATUS_STOPPED


def _ask(question):
    with contextlib.suppress(psutil.Error):
        return question()
    return None

"""A controller under the oracle's eye, with all that can befall it."""

from tests.controller.conformance.adapter import Controller
from tests.controller.conformance.examples import INPUTS
from tests.controller.conformance.files import PERIOD, File, output_of, witness_of
from tests.controller.conformance.oracle import Oracle, Stop

WARM, LONG, COLD = Stop("stop", 5.0), Stop("long stop", 3600.0), Stop("cold", 5.0)
CUT = Stop("stop", 50.0, unclean=True)
STEADY = {"demand": 45.0, "level": 40.0, "flow": 30.0, "run": 0.0, "stop": 0.0}


def measuring_part(file, among=None):
    """The blocks that work only on readings. Nothing downstream may change what they give.

    What is acted on gets an output that takes any value, since a filter resumes from a gap without
    a bump only then.
    """
    known, blocks = set(INPUTS), []
    for block in file.blocks:
        is_candidate = among is None or any(block.name == other.name for other in among.blocks)
        if is_candidate and block.sources and block.sources <= known and not block.example.controls:
            known.update(block.signals)
            blocks.append(block)
    acted_on = sorted(file.acted_on & known - set(INPUTS))
    return File(tuple(blocks), tuple(output_of(s, range=(-1e15, 1e15), hold=1e6) for s in acted_on))


class Run:
    """A second controller has the measuring blocks alone, and must give the same signals."""

    def __init__(self, file):
        self.file, self.oracle, self.readings = file, Oracle(file), dict(STEADY)
        self.controller = Controller(file.text())
        self._measuring = measuring_part(file)
        self._twin = Controller(self._measuring.text())
        self._is_due = False
        self.outputs, self.story = {}, []

    def __getitem__(self, name):
        """An output's value, or a signal's by its witness: None while that is bad."""
        return self.outputs[name] if name in self.outputs else self.oracle.seen[name]

    def scan(self, count=1, dt=PERIOD, failing=None, **readings):
        """Readings that are not given stay as they were."""
        self.readings |= readings
        failing = failing or {}
        for _ in range(count):
            if self._is_due:
                self.store()
            self.outputs = self.controller.scan(self.readings, dt, failing)
            self._is_due = self.controller.is_due_to_store
            self._compare(self._twin.scan(self.readings, dt, {}))
            self.oracle.judge(self.readings, self.outputs, dt, failing)
            own = {output.name: self.outputs[output.name] for output in self.file.outputs}
            self.story.append((self.oracle.scan - 1, dt, failing, self.oracle.seen | own))
        return self

    def write(self, path, value):
        if is_taken := self.controller.write(path, value):
            self._twin.write(path, value)
            self.oracle.wrote(path, value)
            self.store()
            self.story.append(f"write {path} = {value}")
        return is_taken

    def stop(self, stop):
        if not stop.unclean or (self._is_due and not stop.torn):
            self.store()
        stop = stop._replace(torn=stop.torn and self._is_due)
        self._is_due = False
        for controller in (self.controller, self._twin):
            controller.restart(stop.after, stop.lasts, stop.unclean)
        self.oracle.restarted(stop)
        self.store()
        self.story.append(stop)
        return self

    def reload(self, file):
        if is_taken := self.controller.reload(file.text()):
            self.story.append(f"reload {[b for b in file.blocks if b not in self.file.blocks]}")
            self.file, self._measuring = file, measuring_part(file, among=self._measuring)
            if not self._twin.reload(self._measuring.text()):  # it would lose a tripped interlock
                self._measuring = File(())
            self.oracle.reloaded(file)
            self.store()
        return is_taken

    def report(self, scans=12):
        """The first fault, with the file and what led up to it."""
        fault = self.oracle.faults[0]
        end = next(i for i, entry in enumerate(self.story) if entry[0] == fault.scan) + 1
        lines = [
            _line(entry)
            for place, entry in enumerate(self.story[:end])
            if place >= end - scans or type(entry) is not tuple
        ]
        return "\n".join([self.file.text(witnesses=False), *lines, str(fault)])

    def store(self):
        self.controller.store()
        self._twin.store()
        self._is_due = False

    def _compare(self, alone):
        for signal in self._measuring.witnessed:
            ours, theirs = self.outputs[witness_of(signal)], alone[witness_of(signal)]
            text = f"{signal} is {ours}, but {theirs} with nothing behind it"
            self.oracle.expect("measurement", ours == theirs, text)


def _line(entry):
    if type(entry) is not tuple:
        return str(entry)
    scan, dt, failing, values = entry
    shown = " ".join(f"{k}={'bad' if v is None else f'{v:.4g}'}" for k, v in values.items())
    return (
        f"{scan} (dt {dt:g}{''.join(f', {name} {how}' for name, how in failing.items())}): {shown}"
    )

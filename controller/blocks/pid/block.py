"""The PID block: a loop with the PID's control law, and the paths of its gains."""

from collections.abc import Iterator

from controller.blocks.loop import Loop
from controller.blocks.loops.modes import Mode
from controller.blocks.pid.law import PidLaw
from controller.blocks.pid.settings import IDEAL_KEYS, PARALLEL_KEYS, PidSettings
from controller.points import Point, Refused, Value
from controller.wiring import Wiring


class Pid(Loop):
    Settings = PidSettings
    settings: PidSettings
    law: PidLaw

    def __init__(self, name: str, settings: PidSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        feedforward = self.observed("feedforward")
        if isinstance(settings.feedforward, str):
            feedforward = self.held("feedforward", settings.feedforward)
        self.law = law = PidLaw(settings, self.setpoint, self.output, feedforward, wiring)
        optional = feedforward, law.reset_signal, law.scheduler
        self.needed += [signal for signal in optional if not signal.good]  # a number is good

    def configure(self) -> None:
        super().configure()
        self.law.configure(self.settings)

    def read(self, key: str) -> Value:
        settings = self.settings
        if key in IDEAL_KEYS or key in PARALLEL_KEYS:
            return settings.gain_values()[key]
        if key == "bias" and settings.bias is None:
            return settings.initial_output
        if key == "derivative_filter":
            return settings.filter_time(settings.gains)
        return super().read(key)

    def write(self, key: str, value: Value) -> None:
        law = self.law
        if key == "fallback":
            if law.predictor and value != law.predictor.fallback:
                law.fall_back(bool(value))
            return
        if key == "bias" and law.ki:
            raise Refused("state", f"{self.name} has integral action, which finds its own bias")
        flips = key in ("kc", "kp", "ki") and float(value) * (law.kp or law.ki) < 0
        if flips and self.output.mode is not Mode.MANUAL:
            raise Refused(
                "range", f"this would reverse the action of {self.name}: put it in manual first"
            )
        super().write(key, value)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        settings, unit = self.settings, self.out.unit
        yield self.point("integral", "law.integral", unit=unit)
        yield self.point("transfer", "output.balance.value", unit=unit, description="balance bias")
        if settings.schedule:
            yield self.point("kc", "law.kp")
            yield from (self.point(key, f"law.{key}", unit="s") for key in ("ti", "td"))
        else:
            for key in IDEAL_KEYS + PARALLEL_KEYS:
                yield self.parameter(key, retained=(key in PARALLEL_KEYS) == settings.is_parallel)
        yield from map(self.parameter, ("bias", "derivative_filter"))
        if settings.smith:
            yield self.point("predicted", "law.predictor.predicted", unit=self.pv.unit)
            yield from self.alarm_points("mismatch", "law.predictor.alarm")
            if settings.smith.on_mismatch == "fallback":
                yield self.point(
                    "fallback", "law.predictor.fallback", kind="bool", access="engineer"
                )

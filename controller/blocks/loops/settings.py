"""The keys that `pid` and `mpc` share."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from controller.declarations import BlockSettings, Doubt, LoopDescription
from controller.errors import SettingsError
from controller.keys import OPERATOR, live
from controller.references import Condition, DrivenSource, SignalName, Source
from controller.settings import (
    Duration,
    Number,
    Positive,
    PositiveDuration,
    Range,
    Rate,
    Settings,
    Switch,
    TimeUnit,
)

Role = Literal["setpoint", "feedforward"]


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


class TrackSettings(Settings):
    when: Condition
    value: Annotated[Source, live(like="out")]


OutputLimits = Annotated[Range | None, live(like="out")]
RateLimit = Annotated[Rate | None, live("0 for none", like="out", zero_is_none=True)]
SetpointLimits = Annotated[Range | None, live(like="pv")]
SetpointRamp = Annotated[Rate | None, live("0 for none", like="pv", zero_is_none=True)]
Tracking = Annotated[TrackSettings | None, live()]


class FaultSettings(BlockSettings):
    """What a controller does about a bad input, and about a measurement that does not answer."""

    CONTROLS = True

    on_fault: Literal["resume", "manual"] = "resume"
    loop_break: PositiveDuration | None = None
    loop_break_band: Positive | None = None
    loop_break_at: Literal["both", "high", "low"] = "both"

    @model_validator(mode="after")
    def _check_loop_break(self) -> Self:
        if self.loop_break_band and not self.loop_break:
            raise SettingsError(("loop_break_band",), "this needs loop_break, the time to wait")
        return self


class LoopSettings(FaultSettings):
    time_unit: TimeUnit | None = None
    pv: SignalName
    setpoint: Annotated[DrivenSource, OPERATOR]
    mode: Annotated[Literal["manual", "auto", "cascade"] | None, OPERATOR] = None
    limits: OutputLimits = None
    rate_limit: RateLimit = None
    initial_output: Number = 0.0
    setpoint_limits: SetpointLimits = None
    setpoint_ramp: SetpointRamp = None
    setpoint_follows: Switch = False
    balance_time: Annotated[Duration | None, live("0 for at once")] = None
    track: Tracking = None
    carry_on: Annotated[tuple[Role, ...], BeforeValidator(_listed)] = ()

    @model_validator(mode="after")
    def _check_loop(self) -> Self:
        if self.mode == "cascade" and not isinstance(self.setpoint, str):
            raise SettingsError(("mode",), "cascade needs a setpoint that names a signal")
        if "setpoint" in self.carry_on and not isinstance(self.setpoint, str):
            raise SettingsError(("carry_on",), "the setpoint is a number, so it cannot fail")
        if "feedforward" in self.carry_on and not self.has_feedforward:
            raise SettingsError(("carry_on",), "this loop has no feedforward signal")
        return self

    @property
    def has_feedforward(self) -> bool:
        return False

    def aliases(self) -> Mapping[str, str]:
        return {"output": ""}

    def loops(self, name: str) -> Iterator[LoopDescription]:
        output, wait = f"{name}.output", self.loop_break or 0.0
        yield LoopDescription(name, self.pv, self.setpoint, output, loop_break=wait)

    def ramps(self) -> Iterator[tuple[str, float]]:
        yield "setpoint_ramp", self.setpoint_ramp or 0.0

    def warnings(self, period: float) -> Iterator[Doubt]:
        limits, given = self.limits, "initial_output" in self.model_fields_set
        if given and limits and not limits[0] <= self.initial_output <= limits[1]:
            yield "initial_output", "is outside the limits, so the nearest limit is used"

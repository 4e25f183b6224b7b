"""The keys that `pid` and `mpc` share."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from controller.blocks.base import BlockSettings, LoopDescription
from controller.errors import SettingsError
from controller.references import Condition, DrivenSource, SignalName, Source
from controller.settings import (
    Duration,
    Number,
    Positive,
    PositiveDuration,
    Range,
    Settings,
    Switch,
    TimeUnit,
)

Role = Literal["setpoint", "feedforward"]


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


class TrackSettings(Settings):
    when: Condition
    value: Source


class LoopSettings(BlockSettings):
    CONTROLS = True

    time_unit: TimeUnit | None = None
    pv: SignalName
    setpoint: DrivenSource
    mode: Literal["manual", "auto", "cascade"] | None = None
    limits: Range | None = None
    rate_limit: Positive | None = None
    initial_output: Number = 0.0
    setpoint_limits: Range | None = None
    setpoint_ramp: Positive | None = None
    setpoint_follows: Switch = False
    balance_time: Duration | None = None
    track: TrackSettings | None = None
    on_fault: Literal["resume", "manual"] = "resume"
    carry_on: Annotated[tuple[Role, ...], BeforeValidator(_listed)] = ()
    loop_break: PositiveDuration | None = None
    loop_break_band: Positive | None = None
    loop_break_at: Literal["both", "high", "low"] = "both"

    @model_validator(mode="after")
    def _check_loop(self) -> Self:
        if self.mode == "cascade" and not isinstance(self.setpoint, str):
            raise SettingsError(("mode",), "cascade needs a setpoint that names a signal")
        if "setpoint" in self.carry_on and not isinstance(self.setpoint, str):
            raise SettingsError(("carry_on",), "the setpoint is a number, so it cannot fail")
        if "feedforward" in self.carry_on and not self.has_feedforward:
            raise SettingsError(("carry_on",), "this loop has no feedforward signal")
        if self.loop_break_band and not self.loop_break:
            raise SettingsError(("loop_break_band",), "this needs loop_break, the time to wait")
        return self

    @property
    def has_feedforward(self) -> bool:
        return False

    def aliases(self) -> Mapping[str, str]:
        return {"output": ""}

    def loops(self, name: str) -> Iterator[LoopDescription]:
        output, wait = f"{name}.output", self.loop_break or 0.0
        yield LoopDescription(name, self.pv, self.setpoint, output, loop_break=wait)

    def warnings(self, period: float) -> Iterator[tuple[str, str]]:
        limits, given = self.limits, "initial_output" in self.model_fields_set
        if given and limits and not limits[0] <= self.initial_output <= limits[1]:
            yield "initial_output", "is outside the limits, so the nearest limit is used"

"""The keys of `multivariable_mpc`."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from controller.blocks.loops.settings import (
    FaultSettings,
    OutputLimits,
    RateLimit,
    SetpointLimits,
    SetpointRamp,
    Tracking,
)
from controller.declarations import NUMBER, Doubt, LoopDescription, SignalKind
from controller.errors import Location, SettingsError, did_you_mean
from controller.keys import OPERATOR, live
from controller.references import DrivenSource, SignalName
from controller.settings import (
    Duration,
    Model,
    Name,
    Number,
    Positive,
    PositiveDuration,
    Range,
    Settings,
    Text,
    TimeUnit,
    Whole,
)
from controller.transfer_function import TransferFunction

MAX_SIZE = 8
OWN_PATHS = ("mode", "move_weight", "robustness", "sample_time", "horizon")
OWN_ALARMS = ("solver_failed", "degraded")

Weight = Annotated[Positive, Field(ge=1e-6, le=1e6), live()]


class ControlledSettings(Settings):
    pv: SignalName
    setpoint: Annotated[DrivenSource | None, live(like="pv"), OPERATOR] = None
    zone: Annotated[Range | None, live(like="pv")] = None
    pv_limits: Annotated[Range | None, live(like="pv")] = None
    weight: Weight = 1.0
    setpoint_limits: SetpointLimits = None
    setpoint_ramp: Annotated[SetpointRamp, live(needs="has_setpoint")] = None

    @model_validator(mode="after")
    def _check_aim(self) -> Self:
        if self.setpoint is not None and self.zone:
            raise SettingsError(("zone",), "give a setpoint or a zone, not both")
        if self.setpoint is None and not (self.zone or self.pv_limits):
            raise SettingsError(("setpoint",), "give a setpoint, a zone or pv_limits")
        for key in ("setpoint_limits", "setpoint_ramp"):
            if self.setpoint is None and getattr(self, key):
                raise SettingsError((key,), "this needs a setpoint")
        return self

    @property
    def has_setpoint(self) -> bool:
        return self.setpoint is not None

    @property
    def has_aim(self) -> bool:
        return bool(self.zone) or self.has_setpoint


class ManipulatedSettings(Settings):
    unit: Text = ""
    mode: Literal["manual", "auto"] | None = None
    limits: OutputLimits = None
    rate_limit: RateLimit = None
    initial_output: Number = 0.0
    move_weight: Annotated[Weight, live("times the block's")] = 1.0
    track: Tracking = None
    needs: tuple[str, ...] = ()


class MultivariableSettings(FaultSettings):
    IS_PREDICTIVE = True

    time_unit: TimeUnit | None = None
    controlled: Annotated[dict[Name, ControlledSettings], Field(min_length=1, max_length=MAX_SIZE)]
    manipulated: Annotated[
        dict[Name, ManipulatedSettings], Field(min_length=1, max_length=MAX_SIZE)
    ]
    disturbances: Annotated[dict[Name, SignalName], Field(max_length=MAX_SIZE)] = {}  # noqa: RUF012
    models: dict[str, dict[str, Model]]
    mode: Literal["manual", "auto"] = "auto"
    balance_time: Duration | None = None
    sample_time: PositiveDuration | None = None
    horizon: Annotated[Whole, Field(ge=2, le=300)] | None = None
    moves: Annotated[Whole, Field(ge=1, le=10)] = 5
    move_weight: Weight = 4.0
    robustness: Annotated[Positive, Field(ge=0.01, le=1000), live()] = 1.0
    max_iterations: Annotated[Whole, Field(ge=1, le=10_000)] = 500

    @model_validator(mode="after")
    def _check_matrix(self) -> Self:
        self._check_names()
        if self.horizon and self.moves > self.horizon:
            cause = "there cannot be more moves than the horizon has samples"
            raise SettingsError(("moves",), cause)
        columns = {**self.manipulated, **self.disturbances}
        for name, row in self.models.items():
            _check_known(name, self.controlled, ("models", name), "controlled variable")
            for column, model in row.items():
                where = ("models", name, column)
                _check_known(column, columns, where, "manipulated variable or disturbance")
                if any(pole.real > 1e-9 * abs(pole) for pole in model.poles):
                    raise SettingsError(where, "this model is unstable: close a pid around it")
        for name in self.controlled:
            models = [self.model(name, column) for column in self.manipulated]
            if not any(model and model.numerator[-1] for model in models):
                cause = f"no model in models.{name} lets a manipulated variable move it for good"
                raise SettingsError(("controlled", name), cause)
        for column in columns:
            if not any(self.model(name, column) for name in self.controlled):
                group = "manipulated" if column in self.manipulated else "disturbances"
                raise SettingsError((group, column), "it has no model, so it moves nothing")
        return self

    def _check_names(self) -> None:
        taken = {*OWN_PATHS, *OWN_ALARMS}
        taken |= {"loop_break"} if self.loop_break else set()
        taken |= {"latched"} if self.on_fault == "manual" else set()
        for group in ("controlled", "manipulated", "disturbances"):
            for name in getattr(self, group):
                if name in taken:
                    raise SettingsError((group, name), "this name is already in use in the block")
                taken.add(name)
        for name, output in self.manipulated.items():
            for needed in output.needs:
                where = ("manipulated", name, "needs")
                _check_known(needed, self.controlled, where, "controlled variable")

    def produces(self) -> Mapping[str, SignalKind]:
        return {"": SignalKind(off="never")} | dict.fromkeys(self.manipulated, NUMBER)

    def aliases(self) -> Mapping[str, str]:
        return {f"{key}.output": key for key in self.manipulated}

    def loops(self, name: str) -> Iterator[LoopDescription]:
        outputs = [f"{name}.{key}" for key in self.manipulated]
        for index, (key, aim) in enumerate(self.controlled.items()):
            if aim.setpoint is not None:
                output = outputs[min(index, len(outputs) - 1)]
                yield LoopDescription(
                    f"{name}.{key}",
                    aim.pv,
                    aim.setpoint,
                    output,
                    "multivariable",
                    self.loop_break or 0.0,
                )

    def model(self, row: str, column: str) -> TransferFunction | None:
        model = self.models.get(row, {}).get(column)
        return model if model and any(model.numerator) else None

    @property
    def matrix(self) -> list[list[TransferFunction | None]]:
        """A row per measurement; a column per output, and then per disturbance."""
        columns = [*self.manipulated, *self.disturbances]
        return [[self.model(row, column) for column in columns] for row in self.controlled]

    def warnings(self, period: float) -> Iterator[Doubt]:
        setpoints = sum(own.setpoint is not None for own in self.controlled.values())
        if self.loop_break and setpoints < sum(own.has_aim for own in self.controlled.values()):
            yield "loop_break", "watches only measurements with a setpoint, and no zone"
        if setpoints > len(self.manipulated):
            yield "controlled", "has more setpoints than outputs, so the weights share the error"


def _check_known(name: str, known: Mapping[str, object], where: Location, kind: str) -> None:
    if name not in known:
        raise SettingsError(where, f'no {kind} named "{name[:70]}".{did_you_mean(name, known)}')

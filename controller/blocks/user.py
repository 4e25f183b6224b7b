"""Runs a user's own Python class as a block. Whatever it raises costs only its own output."""

import inspect
import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from controller import user_code
from controller.blocks.base import Block
from controller.component import Alarm
from controller.declarations import BlockSettings
from controller.errors import Location, SettingsError
from controller.keys import live
from controller.points import Point, Refused, Value
from controller.references import Source
from controller.settings import Name, Range, as_number
from controller.signals import HUGE, LIMIT_TEXTS, OVERRIDDEN, UNUSED, Signal
from controller.state import Restart, State
from controller.user_code import CAUGHT, described, place_of
from controller.wiring import Wiring

log = logging.getLogger(__name__)

_LARGEST_STATE = 100_000

Parameter = Annotated[
    float | bool | str, PlainValidator(lambda v: v if isinstance(v, bool | str) else as_number(v))
]


class UserSettings(BlockSettings):
    RUNS_USER_CODE = True

    code: Annotated[str, Field(pattern=r"^.+:\w+$")]
    inputs: Annotated[dict[Name, Source], live()] = {}  # noqa: RUF012
    parameters: dict[Name, Parameter] = {}  # noqa: RUF012
    limits: Range | None = None


class UserBlock(Block):
    Settings = UserSettings
    STATE = ("alarm", "must_track")
    settings: UserSettings

    def __init__(self, name: str, settings: UserSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        if "error" in settings.parameters:
            raise SettingsError(("parameters", "error"), "this name belongs to the block's alarm")
        self.out.range = settings.limits
        self.inputs = {key: self.observed("inputs", key) for key in settings.inputs}
        self.alarm = Alarm(f"the code of {name} raises an error")
        self.must_track = False
        self._logged = ""
        if not (code := user_code.current_code()).may_run:
            self.instance: Any = None
            return
        try:
            self.instance = code.find_class(settings.code, wiring.folder)(**settings.parameters)
            inspect.signature(self.instance.step).bind(0.0, **dict.fromkeys(self.inputs))
        except CAUGHT as error:
            raise SettingsError(("code",), f"{settings.code}: {described(error)}") from None
        self.commands = hasattr(self.instance, "feedback")

    def step(self, dt: float) -> None:
        out, bkcal = self.out, self.out.bkcal
        if not all(signal.good for signal in self.inputs.values()):
            out.good = False
            return
        try:
            if self.commands:
                limit = LIMIT_TEXTS[min(bkcal.status & ~OVERRIDDEN, UNUSED)]
                if self.must_track:
                    self.instance.feedback(LIMIT_TEXTS[UNUSED], out.value)
                else:
                    self.instance.feedback(limit, bkcal.readback)
            value = float(self.instance.step(dt, **{k: s.value for k, s in self.inputs.items()}))
            if not abs(value) <= HUGE:
                raise ValueError(f"step returned {value}")
        except CAUGHT as error:
            out.good = False
            self._complain(error)
        else:
            low, high = self.settings.limits or (-HUGE, HUGE)
            out.set(min(max(value, low), high))
        self.must_track = False
        self.alarm.update(not out.good)

    def take_over(self, signal: Signal) -> None:
        self.out.value, self.must_track = signal.bkcal.readback, True

    def state(self) -> State:
        own = None
        try:
            if hasattr(self.instance, "state"):
                own = json.dumps(self.instance.state())
            if own and len(own) > _LARGEST_STATE:
                own = None
                raise ValueError(f"the state is over the limit of {_LARGEST_STATE} characters")
        except CAUGHT as error:
            self._complain(error)
        return super().state() | {"own": own}

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        if restart.after != "scan":
            self.must_track = self.out.good
        try:
            if state.get("own") and hasattr(self.instance, "restore"):
                self.instance.restore(json.loads(state["own"]))
        except CAUGHT as error:
            self._complain(error)

    def read(self, key: str) -> Value:
        own = self.settings.parameters
        return own[key] if key in own else super().read(key)

    def tune(self, values: Mapping[str, Value]) -> None:
        for key in values.keys() & self.settings.parameters:
            try:
                setattr(self.instance, key, values[key])
            except CAUGHT as error:
                raise Refused("range", f"{self.path(key)}: {described(error)}") from None
        super().tune(values)

    def as_settings(self, values: Mapping[str, Value]) -> dict[Location, Value | None]:
        own = self.settings.parameters
        return super().as_settings(
            {f"parameters.{k}" if k in own else k: values[k] for k in values}
        )

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield from self.alarm_points("error", "alarm")
        for key, value in self.settings.parameters.items():
            if not isinstance(value, str):
                yield replace(
                    self.parameter(f"parameters.{key}", access="engineer"), path=self.path(key)
                )

    def _complain(self, error: BaseException) -> None:
        if (place := f"{type(error)} {place_of(error)}") != self._logged:
            self._logged = place
            log.error("block %s: %s", self.name, described(error))

"""The keys of a `profile` block."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from controller.declarations import SWITCH, BlockSettings, SignalKind
from controller.errors import BadInput, SettingsError, did_you_mean
from controller.keys import OPERATOR, live
from controller.references import WatchedName
from controller.settings import (
    Duration,
    Name,
    Number,
    Positive,
    PositiveDuration,
    Rate,
    Settings,
    Switch,
    Wait,
    Whole,
)

UNNAMED = "main"
_OWN_PATHS = (
    *("state", "segment", "elapsed", "waiting", "holdback", "programme", "start_delay"),
    *("starts_in", "time_left", "origin", "stalled"),
)


def _lower_case(name: str) -> str:
    if name != name.lower():
        raise BadInput(f'"{name}" is chosen by its name, so write it in lower case')
    return name


AfterLongStop = Literal["hold", "abort", "continue"]
ChoiceName = Annotated[Name, AfterValidator(_lower_case)]
Repeat = Annotated[Whole, Field(ge=1, le=1_000_000)]


class Segment(Settings):
    to: Number
    ramp: Wait = 0.0
    rate: Rate | None = None
    soak: Wait = 0.0
    on: Annotated[tuple[Name, ...], Field(max_length=16)] = ()

    @model_validator(mode="after")
    def _check_segment(self) -> Self:
        if self.ramp and self.rate:
            raise SettingsError(("rate",), "give the ramp's duration or its rate, not both")
        if taken := [name for name in self.on if name in _OWN_PATHS]:
            raise SettingsError(
                ("on",), f'"{taken[0]}" is a path of the profile: take another name'
            )
        return self


Segments = Annotated[tuple[Segment, ...], Field(min_length=1, max_length=200)]


class Programme(Settings):
    segments: Segments
    repeat: Repeat | None = None


def _as_table(given: object) -> object:
    return {"segments": given} if isinstance(given, list) else given


class ProfileSettings(BlockSettings):
    CONTROLS = True

    start: Number
    segments: Segments | None = None
    programmes: Annotated[
        dict[ChoiceName, Annotated[Programme, BeforeValidator(_as_table)]], Field(max_length=50)
    ] = {}  # noqa: RUF012
    programme: Annotated[str | None, OPERATOR] = None
    pv: WatchedName | None = None
    zones: Annotated[tuple[WatchedName, ...], Field(max_length=16)] = ()
    holdback: Annotated[
        Positive | None, live("0 for none", like="pv", zero_is_none=True, needs="pv")
    ] = None
    holdback_limit: PositiveDuration | None = None
    on_holdback_limit: Literal["wait", "continue", "end"] = "wait"
    repeat: Repeat = 1
    autostart: Switch = False
    start_delay: Annotated[Duration, OPERATOR] = 0.0
    hot_start: Switch = False
    at_end: Literal["hold", "start", "off"] = "hold"
    after_long_stop: AfterLongStop | None = None
    resume_band: Positive | None = None

    @model_validator(mode="after")
    def _check_profile(self) -> Self:
        if bool(self.segments) == bool(self.programmes):
            raise SettingsError(("segments",), "give either segments or programmes")
        if self.programme is not None and self.programme not in self.programmes:
            hint = did_you_mean(self.programme, self.programmes)
            raise SettingsError(("programme",), f'no programme named "{self.programme}".{hint}')
        if self.holdback and not self.pv:
            raise SettingsError(("holdback",), "this needs pv, the measurement to wait for")
        for key in ("zones", "holdback_limit", "hot_start", "resume_band"):
            if getattr(self, key) and not self.pv:
                raise SettingsError((key,), "this needs pv, the measurement")
        return self

    def produces(self) -> Mapping[str, SignalKind]:
        setpoint = SignalKind(off="begins" if self.at_end == "off" else "never")
        return {"": setpoint} | dict.fromkeys(self.switches, SWITCH)

    def plans(self) -> dict[str, Any]:
        programmes = {
            name: [segment.model_dump() for segment in programme.segments]
            for name, programme in self.by_name.items()
        }
        return {"start": self.start, "programmes": programmes}

    def keyed_segments(self) -> Iterator[tuple[str, float, Segment]]:
        """Each with its key, and the value from which it sets out."""
        for name, programme in self.by_name.items():
            key, origin = "segments" if self.segments else f"programmes.{name}", self.start
            for index, segment in enumerate(programme.segments):
                yield f"{key}.{index}", origin, segment
                origin = segment.to

    def ramps(self) -> Iterator[tuple[str, float]]:
        for key, origin, segment in self.keyed_segments():
            by_time = (
                abs(segment.to - origin) / segment.ramp if segment.ramp > 1 else 0.0
            )  # else a step
            yield key, segment.rate or by_time

    @property
    def by_name(self) -> dict[str, Programme]:
        return {UNNAMED: Programme(segments=self.segments)} if self.segments else self.programmes

    @property
    def switches(self) -> list[str]:
        segments = (segment for given in self.by_name.values() for segment in given.segments)
        return list(dict.fromkeys(name for segment in segments for name in segment.on))

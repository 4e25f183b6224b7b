"""The keys of a `sequence` block, and the chart that they make."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Self

from pydantic import Field, model_validator

from controller.blocks.programmes.profile_settings import AfterLongStop, ChoiceName
from controller.declarations import NUMBER, BlockSettings, Doubt, SignalKind
from controller.errors import SettingsError, did_you_mean
from controller.keys import live
from controller.references import Formula, Source, WatchedName, Wired
from controller.settings import (
    Name,
    NumberOrSwitch,
    PositiveDuration,
    Settings,
    Switch,
    Wait,
)

END, NO_STEP = "end", "none"
# Judged at the end of a scan, so that it may look at whatever the steps drive.
LateCondition = Annotated[Formula, Wired(is_condition=True, same_scan=False)]
_OWN_PATHS = ("state", "step", "elapsed", "timed_out", "interrupted")


class Branch(Settings):
    """A way out of a step, taken once its condition holds and its time is over."""

    when: LateCondition | None = None
    after: Wait = 0.0
    to: str

    @property
    def is_possible(self) -> bool:
        return self.when is None or bool(self.when.names) or bool(self.when.value({}))


class Step(Settings):
    set: Annotated[dict[Name, Source], live()] = {}  # noqa: RUF012
    until: LateCondition | None = None
    after: Wait | None = None
    next: str | None = None
    branches: Annotated[tuple[Branch, ...], Field(max_length=16)] = ()
    timeout: PositiveDuration | None = None
    on_timeout: str | None = None


class SequenceSettings(BlockSettings):
    signals: Annotated[dict[Name, NumberOrSwitch], Field(max_length=64)]
    switches: tuple[str, ...] = ()
    steps: Annotated[dict[ChoiceName, Step], Field(min_length=1, max_length=200), live()]
    keep_when_held: tuple[str, ...] = ()
    abort: str | None = None
    abort_when: LateCondition | None = None
    start_signal: WatchedName | None = None
    autostart: Switch = False
    after_long_stop: AfterLongStop = "hold"

    @model_validator(mode="before")
    @classmethod
    def _note_switches(cls, table: object) -> object:
        if not isinstance(table, dict) or not isinstance(signals := table.get("signals"), dict):
            return table
        return {"switches": [k for k, v in signals.items() if isinstance(v, bool)], **table}

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for name in self.signals.keys() & _OWN_PATHS:
            raise SettingsError(("signals", name), "this is a path of the sequence itself")
        for name in self.steps.keys() & (END, NO_STEP):
            raise SettingsError(("steps", name), "this name is reserved")
        for name in self.keep_when_held:
            self._check_signal(name, ("keep_when_held",))
        if self.abort == END:
            raise SettingsError(("abort",), "leave this out to end at once")
        self._check_step(self.abort, ("abort",))
        for name, step in self.steps.items():
            for signal in step.set:
                self._check_signal(signal, ("steps", name, "set", signal))
            self._check_step(step.next, ("steps", name, "next"))
            self._check_step(step.on_timeout, ("steps", name, "on_timeout"))
            for index, branch in enumerate(step.branches):
                self._check_step(branch.to, ("steps", name, "branches", index, "to"))
            if step.next and step.until is None and step.after is None:
                raise SettingsError(("steps", name, "next"), "this needs until or after")
            if step.on_timeout and not step.timeout:
                raise SettingsError(("steps", name, "on_timeout"), "this needs timeout")
        return self

    def _check_signal(self, name: str, location: tuple[str | int, ...]) -> None:
        if name not in self.signals:
            hint = did_you_mean(name, self.signals)
            raise SettingsError(location, f'"{name}" is not among signals.{hint}')

    def _check_step(self, name: str | None, location: tuple[str | int, ...]) -> None:
        if name is not None and name != END and name not in self.steps:
            raise SettingsError(
                location, f'no step named "{name}".{did_you_mean(name, self.steps)}'
            )

    def produces(self) -> Mapping[str, SignalKind]:
        return {"": NUMBER} | {key: SignalKind(key in self.switches) for key in self.signals}

    @property
    def first(self) -> str:
        return next((name for name in self.steps if name != self.abort), next(iter(self.steps)))

    def ways_out(self) -> dict[str, list[Branch]]:
        """By step, in the order in which they are tried. Unasked, none leads from the steps of a
        normal run into those of an abort, or back."""
        ways = self._ways_out(barred={self.abort})
        usual = [self.first]
        for name in usual:
            onward = {way.to for way in ways[name]} | {self.steps[name].on_timeout or END}
            usual += onward - {*usual, END, self.abort or END}
        after_abort = self._ways_out(barred={self.abort, *usual})
        return {name: (ways if name in usual else after_abort)[name] for name in ways}

    def _ways_out(self, barred: set[str | None]) -> dict[str, list[Branch]]:
        names, ways = list(self.steps), {}
        for name, following in zip(names, [*names[1:], END], strict=True):
            step = self.steps[name]
            ways[name] = list(step.branches)
            if step.until is not None or step.after is not None:
                to = step.next or (END if following in barred else following)
                last = Branch.model_construct(when=step.until, after=step.after or 0.0, to=to)
                ways[name].append(last)
        return ways

    def warnings(self, period: float) -> Iterator[Doubt]:
        exits = {
            name: [way.to for way in ways if way.is_possible]
            for name, ways in self.ways_out().items()
        }
        for name, step in self.steps.items():
            exits[name] += [step.on_timeout or self.abort or END] if step.timeout else []
        reached = [self.first, self.abort or self.first]
        for name in reached:
            reached += [to for to in exits.get(name, ()) if to not in reached]
        for name in self.steps:
            if name not in reached:
                yield f"steps.{name}", "nothing leads to this step"
            elif not set(exits[name]) - {name}:
                yield f"steps.{name}", "this step cannot be left: give it until, after or a timeout"

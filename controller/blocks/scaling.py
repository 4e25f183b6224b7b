"""Static maps that pass limits back through their inverse: ratio, curve and split range."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from controller.blocks.base import Block
from controller.blocks.fade import Fade
from controller.declarations import NUMBER, BlockSettings, SignalKind, Upstream
from controller.errors import SettingsError
from controller.keys import OPERATOR, live
from controller.points import Point
from controller.references import DrivenName, SignalName, Source
from controller.settings import Duration, Name, Number, Pair, Range, Settings
from controller.signals import HIGH, LOW, UNUSED, BackCalculation, Signal, through_gain
from controller.state import Restart, State
from controller.transfer_function import TransferFunction
from controller.wiring import Wiring


class Polyline:
    """Straight between its points, and flat beyond the ends."""

    def __init__(self, points: Sequence[tuple[float, float]]) -> None:
        self.points = points
        self._xs = [x for x, _ in points]
        moving = [(a, b) for a, b in pairwise(points) if a[1] != b[1]]
        self._moving = moving
        self._active = (moving[0][0][0], moving[-1][1][0]) if moving else (math.inf, -math.inf)

    def __call__(self, x: float) -> float:
        index = bisect_right(self._xs, x)
        if index in (0, len(self._xs)):
            return self.points[max(index - 1, 0)][1]
        (x0, y0), (x1, y1) = self.points[index - 1 : index + 1]
        return y0 + (x - x0) / (x1 - x0) * (y1 - y0)

    def inverse(self, y: float, near: float) -> float:
        """The input closest to `near` among those that come closest to giving `y`."""
        candidates = []
        for (x0, y0), (x1, y1) in pairwise(self.points):
            reached = min(max(y, min(y0, y1)), max(y0, y1))
            share = (reached - y0) / (y1 - y0) if y1 != y0 else (near - x0) / (x1 - x0)
            x = x0 + min(max(share, 0.0), 1.0) * (x1 - x0)
            candidates.append((abs(reached - y), abs(x - near), x))
        return min(candidates)[2]

    def report(self, x: float, bkcal: BackCalculation, link: BackCalculation) -> None:
        """Tell `link` what became of the input `x`, given what became of the output."""
        status = bkcal.status
        if status and not status & UNUSED:
            ahead = (b[1] - a[1] for a, b in self._moving if b[0] >= x)
            last = self._moving[-1][1][1] - self._moving[-1][0][1] if self._moving else 0.0
            status = through_gain(status, next(ahead, last))
        if not status & UNUSED:
            status |= HIGH * (x >= self._active[1]) | LOW * (x <= self._active[0])
        is_as_asked = not status and bkcal.readback == self(x)
        link.report(status, x if is_as_asked else self.inverse(bkcal.readback, x))


class RatioSettings(BlockSettings):
    input: SignalName
    ratio: Annotated[Source, OPERATOR]
    bias: Annotated[Number, live(like="out")] = 0.0
    transfer_time: Duration = 5.0

    def chooses_to_drive(self, graph: Upstream) -> tuple[str, str]:
        return ("ratio", self.ratio) if isinstance(self.ratio, str) else ("input", self.input)

    def linear_model(self, period: float) -> Mapping[str, TransferFunction] | None:
        return None if isinstance(self.ratio, str) else {self.input: TransferFunction([self.ratio])}


class Ratio(Block):
    """ratio * input + bias. Limits go back to the ratio if that is a signal, else to the input."""

    Settings = RatioSettings
    STATE = ("fade",)

    def __init__(self, name: str, settings: RatioSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        driven, _ = settings.chooses_to_drive(wiring.graph)
        self.link = self.driven(driven)
        self.factor = self.observed("input" if driven == "ratio" else "ratio")
        self.fade = Fade()

    def describe(self) -> None:
        self.out.inherit(self.out.bkcal.like)
        if isinstance(self.settings.ratio, float):
            self.out.derive(self.link.signal, lambda x: self.factor.value * x + self.settings.bias)

    def step(self, dt: float) -> None:
        self.out.good = self.link.signal.good and self.factor.good
        if self.out.good:
            value = self.link.signal.value * self.factor.value + self.settings.bias
            self.fade.apply(self.out, value, self.settings.transfer_time, dt)

    def feed_back(self) -> None:
        bkcal, gain = self.out.bkcal, self.factor.value
        wanted = bkcal.readback - self.settings.bias - self.fade.offset
        applied = wanted / gain if gain else self.link.signal.value
        self.link.report(through_gain(bkcal.status, gain), applied)

    def configure(self) -> None:
        super().configure()
        self.fade.armed = self.out.good

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        if restart.after != "scan":
            self.fade.armed = self.out.good


class CurveSettings(BlockSettings):
    input: DrivenName
    points: Annotated[tuple[Pair, ...], Field(min_length=2, max_length=200)]

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        for index, (before, after) in enumerate(pairwise(self.points), 1):
            if after[0] - before[0] < 1e-15:
                raise SettingsError(("points", index), "the inputs must rise from point to point")
        return self


class Curve(Block):
    Settings = CurveSettings

    def __init__(self, name: str, settings: CurveSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        self.line = Polyline(settings.points)
        self.input = self.driven(
            "input", like=_spanning(settings.points[0][0], settings.points[-1][0])
        )

    def describe(self) -> None:
        self.out.derive(self.input.signal, self.line, *(x for x, _ in self.line.points))

    def step(self, dt: float) -> None:
        source = self.input.signal
        self.out.good = source.good
        if source.good:
            self.out.value = self.line(source.value)

    def feed_back(self) -> None:
        self.line.report(self.input.signal.value, self.out.bkcal, self.input)


class Leg(Settings):
    input: Range
    output: Pair = (0.0, 100.0)


class SplitRangeSettings(BlockSettings):
    input: DrivenName
    legs: Annotated[dict[Name, Leg], Field(min_length=1, max_length=16)]

    def produces(self) -> Mapping[str, SignalKind]:
        return dict.fromkeys(("", *self.legs), NUMBER)


class SplitRange(Block):
    """One signal drives several actuators, each over its own part. A leg is a signal, X.<leg>."""

    Settings = SplitRangeSettings
    STATE = ("further",)

    def __init__(self, name: str, settings: SplitRangeSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        ends = [end for leg in settings.legs.values() for end in leg.input]
        self.input = self.driven("input", like=_spanning(min(ends), max(ends)))
        legs = settings.legs.values()
        self.lines = [Polyline(list(zip(leg.input, leg.output, strict=True))) for leg in legs]
        self.outputs = list(self.further.values())
        self._reports = [BackCalculation(self.input.signal) for _ in legs]

    def step(self, dt: float) -> None:
        source = self.input.signal
        self.out.value, self.out.good = source.value, source.good
        for line, signal in zip(self.lines, self.outputs, strict=True):
            signal.good = source.good
            if source.good:
                signal.value = line(source.value)

    def feed_back(self) -> None:
        x = self.input.signal.value
        for line, signal, report in zip(self.lines, self.outputs, self._reports, strict=True):
            line.report(x, signal.bkcal, report)
            if report.status & UNUSED:
                if not math.isclose(line(report.readback), line(x), abs_tol=1e-9):
                    # Follow the forced leg to where it will not jump when it is given back.
                    self.input.report(report.status, report.readback)
                    return
                report.readback = x
        self.input.merge(self._reports)

    def points(self) -> Iterator[Point]:
        yield from super().points()
        yield from self.further_points()


def _spanning(low: float, high: float) -> Signal:
    like = Signal()
    like.range = (low, high)
    return like

"""A file's blocks and plants as linear equations, and the loop that each controller closes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache

from controller.blocks.pid.settings import PidSettings
from controller.errors import BadInput
from controller.graph import path_of, reachable
from controller.transfer_function import TransferFunction
from softloop.config.model import Config
from softloop.stability.control_law import as_polled, control_law
from softloop.stability.open_loop import OpenLoop
from softloop.stability.quasipolynomial import Quasipolynomial

MAX_SIGNALS_IN_LOOP = 40
_MAX_MINORS = 2000

_of = Quasipolynomial.of
_ONE, _ZERO = _of([1.0]), _of([0.0])


@dataclass(frozen=True)
class Equation:
    """own * signal = the sum of factor * source. `own` is None for what is not linear."""

    own: Quasipolynomial | None
    sources: Mapping[str, Quasipolynomial]
    removed: tuple[complex, ...] = ()

    @classmethod
    def sum_of(cls, sources: Iterable[str]) -> "Equation":
        return cls(_ONE, dict.fromkeys(sources, _ONE))


class Network:
    def __init__(self, config: Config) -> None:
        self.config, graph = config, config.graph
        setpoints = (wire.source for name in config.pids for wire in graph.driven_by(name))
        self.outer_loops = reachable(
            setpoints, lambda signal: (w.source for w in graph.driven_by(graph.owner(signal)))
        )
        self.equations: dict[str, Equation] = {}
        for name in config.inputs:
            age = (config.sample_time(name) - config.period) / 2  # of a polled reading, on average
            self.equations[name] = Equation(_ONE, {f"plant.{name}": _of([1.0], age)})
        for name, output in config.outputs.items():
            self.equations[name] = Equation.sum_of([graph.resolve(output.source)])
        for name, plant in config.plants.items():
            weights = {
                source if source in config.outputs else f"plant.{source.removeprefix('plant.')}": w
                for source, w in plant.sources.items()
            }
            self.equations[f"plant.{name}"] = through(plant.linear_model(), weights)
        for name in config.blocks:
            self.equations[name] = self._block_equation(name)
        for signal in {*graph.produced, *(w.source for w in graph.wires)} - self.equations.keys():
            loop = config.loops.get(signal.removesuffix(".pv"))
            self.equations[signal] = Equation.sum_of([loop.pv]) if loop else self._unknown(signal)

    def loop(self, name: str, settings: PidSettings) -> OpenLoop:
        """The loop opened at this block's output. All others are closed, but for its outer ones."""
        own = self._pid_equation(name, settings)
        if own.own is None:
            raise BadInput("its integral follows reset_signal, which has no linear model")
        equations = self.equations | self.held_above(name) | {name: own}
        signals = signals_in_loop(name, equations)
        if not any(signal.startswith("plant.") for signal in signals):
            raise BadInput("no [plant] leads from its output to its pv")
        if len(signals) > MAX_SIGNALS_IN_LOOP:
            raise BadInput(f"its loop has more than the limit of {MAX_SIGNALS_IN_LOOP} signals")
        rows = []
        for signal in signals[1:]:
            equation = equations[signal]
            if equation.own is None:
                raise BadInput(f'its loop passes through "{signal}", which has no linear model')
            row = {signals.index(s): _ZERO - f for s, f in equation.sources.items() if s in signals}
            index = signals.index(signal)
            rows.append(row | {index: row.get(index, _ZERO) + equation.own})
        # The determinant is the characteristic function, and linear in this block's own row.
        returning = {signals.index(s): _ZERO - f for s, f in own.sources.items() if s in signals}
        return OpenLoop(
            _determinant([returning, *rows]),
            _determinant([{0: own.own}, *rows]),
            tuple(root for signal in signals for root in equations[signal].removed),
        )

    def held_above(self, name: str) -> dict[str, Equation]:
        """The controllers that set a loop's setpoint stand still: their own margins cover them."""
        graph = self.config.graph
        above = graph.upstream(*(wire.source for wire in graph.driven_by(name))) - {name}
        controllers = (part for part in above & graph.blocks.keys() if graph.blocks[part].CONTROLS)
        held = (path_of(part, key) for part in controllers for key in graph.blocks[part].produces())
        return dict.fromkeys(held, Equation.sum_of(()))

    def _pid_equation(self, name: str, settings: PidSettings) -> Equation:
        config, graph = self.config, self.config.graph
        own_output = [name, *(wire.consumer for wire in graph.reports.get(name, ()))]
        if settings.reset_signal and graph.resolve(settings.reset_signal) not in own_output:
            return self._unknown(name)
        polled = as_polled(settings, config.sample_time(settings.pv) - config.period)
        # A cascade is computed within one scan, so only its last block adds the hold's delay.
        law = control_law(polled, 0.0 if name in self.outer_loops else config.period)
        terms = [(settings.pv, _ZERO - law.on_measurement), (settings.feedforward, law.denominator)]
        terms += [(settings.setpoint, law.on_setpoint)]
        sources: dict[str, Quasipolynomial] = {}
        for source, factor in terms:
            if isinstance(source, str):
                sources[graph.resolve(source)] = sources.get(graph.resolve(source), _ZERO) + factor
        return Equation(law.denominator, sources, law.removed)

    def _block_equation(self, name: str) -> Equation:
        config = self.config
        if (pid := config.pids.get(name)) and not pid.schedule:
            return self._pid_equation(name, pid)
        if (models := config.blocks[name].linear_model(config.period)) is None:
            return self._unknown(name)
        own, sources = _ONE, dict[str, Quasipolynomial]()
        for source, model in models.items():  # over a common denominator
            top, bottom = _of(model.numerator, model.delay), _of(model.denominator)
            sources = {each: factor * bottom for each, factor in sources.items()}
            source = config.graph.resolve(source)
            sources[source], own = sources.get(source, _ZERO) + top * own, own * bottom
        return Equation(own, sources)

    def _unknown(self, signal: str) -> Equation:
        """It may depend in any way on its part, and on all that feeds that but conditions."""
        graph = self.config.graph
        part = graph.owner(signal)
        sources = [wire.source for wire in graph.wires_to[part] if not wire.wired.is_condition]
        return through(None, dict.fromkeys({part, *sources} - {signal}, 1.0))


def through(model: TransferFunction | None, weights: Mapping[str, float]) -> Equation:
    if model is None:
        return Equation(None, dict.fromkeys(weights, _ONE))
    top = _of(model.numerator, model.delay)
    return Equation(_of(model.denominator), {s: top * _of([w]) for s, w in weights.items()})


def signals_in_loop(name: str, equations: Mapping[str, Equation]) -> list[str]:
    """Those on a path from `name` back to itself, `name` first. Empty if there is no such path."""
    upstream, consumers = [name], dict[str, list[str]]()
    for signal in upstream:
        for source in sorted(equations[signal].sources.keys() & equations.keys()):
            if source not in consumers and source != name:
                upstream.append(source)
            consumers.setdefault(source, []).append(signal)
    inside = [name] if name in consumers else []
    for signal in inside:
        inside += [consumer for consumer in consumers[signal] if consumer not in inside]
    return inside


def _determinant(rows: list[dict[int, Quasipolynomial]]) -> Quasipolynomial:
    """By cofactors, which is quick because each row has few entries."""
    last_use = {column: index for index, row in enumerate(rows) for column in row}

    @cache
    def minor(columns: tuple[int, ...]) -> Quasipolynomial:
        if minor.cache_info().currsize > _MAX_MINORS:
            raise BadInput("too many loops interact with it")
        index, total = len(rows) - len(columns), _ZERO if columns else _ONE
        if all(last_use.get(column, -1) >= index for column in columns):
            for place, column in enumerate(columns):
                if column in rows[index]:
                    term = rows[index][column] * minor(columns[:place] + columns[place + 1 :])
                    total = total - term if place % 2 else total + term
                    if len(total.terms) > 100:
                        raise BadInput("too many different delays meet in its loop")
        return total

    return minor(tuple(range(len(rows))))

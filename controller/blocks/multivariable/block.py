"""Model predictive control of several measurements by several outputs."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from controller.blocks.base import Block
from controller.blocks.loops.modes import MODE_NAMES, Event, Mode, Start
from controller.blocks.mpc_model import reset_time
from controller.blocks.mpc_problem import MatrixProblem
from controller.blocks.multivariable.design import Design
from controller.blocks.multivariable.parts import Controlled, Manipulated, Reading
from controller.blocks.multivariable.settings import MultivariableSettings
from controller.component import Alarm
from controller.errors import SettingsError
from controller.linear_system import Matrix
from controller.points import Point, Value
from controller.signals import FORCED, FREE, GLITCH, HUGE, STUCK, UNUSED, Signal, through_gain
from controller.state import Restart, State
from controller.wiring import Wiring

_CHECKED_STATES = 300
_CHECKED_STATES_LIVE = 120  # a write is applied between two scans
_MOST_SAMPLES_AT_ONCE = 1000
_ROUNDING = 1e-5  # a spare output or a second integrator leaves a pole at 1


class MultivariableMpc(Block):
    """One observer runs in every mode on what was really applied. Each plan is made for the
    measurements and outputs that are there, and takes the other outputs as they stand."""

    Settings = MultivariableSettings
    STATE = (
        *("has_begun", "since_sample", "is_due", "rows", "columns", "lead_in_time"),
        *("loads", "load_totals", "solver_failed", "degraded", "grace"),
    )
    REMOVABLE = ("rate_limit", "setpoint_ramp")
    settings: MultivariableSettings
    z: Matrix
    has_begun: bool
    since_sample: float
    load_totals: list[float]  # the integral of each disturbance over the sample

    def __init__(self, name: str, settings: MultivariableSettings, wiring: Wiring) -> None:
        super().__init__(name, settings, wiring)
        with np.errstate(all="ignore"):
            self.design = design = Design(settings, wiring.period)
        self.sample_time, self.horizon = design.sample_time, design.horizon
        self.controlled = [
            Controlled(name, key, own, wiring) for key, own in settings.controlled.items()
        ]
        self.manipulated: list[Manipulated] = []
        self._gains = [[m.gain if m else 0.0 for m in row] for row in settings.matrix]
        self._moves: list[list[Controlled]] = []  # by output
        self._serves: list[list[Controlled]] = []  # a bare limit is no reason to keep it on
        self._needs: list[list[Controlled]] = []
        by_key = dict(zip(settings.controlled, self.controlled, strict=True))
        shared: dict[str, object] = {"mode": settings.mode, "balance_time": settings.balance_time}
        for key, own in settings.manipulated.items():
            models = {row: model for row in by_key if (model := settings.model(row, key))}
            reset = min(reset_time(model, wiring.period) for model in models.values())
            self.manipulated.append(Manipulated(self.path(key), own, shared, reset, wiring))
            self._moves.append(moved := [by_key[row] for row in models])
            self._serves.append([aim for aim in moved if aim.settings.has_aim] or moved)
            self._needs.append([by_key[row] for row in own.needs])
        self.parts: dict[str, Controlled | Manipulated] = {
            **by_key,
            **dict(zip(settings.manipulated, self.manipulated, strict=True)),
        }
        self.loads = [Reading(wiring.signal(signal)) for signal in settings.disturbances.values()]
        self.feeds_back = any(aim.is_wired for aim in self.controlled)
        self.solver_failed = Alarm(f"{name} finds no solution, and holds its outputs")
        self.degraded = Alarm(f"{name} has lost a signal, and goes on without it")
        self.grace = GLITCH  # for the first readings after a cold start
        self.rows: list[int] = []  # the measurements and outputs of the last plan
        self.columns: list[int] = []
        self.lead_in_time, self.is_due = design.pace, False
        self._checked_states, self._tuned_for = _CHECKED_STATES, ""
        self._problem: tuple[tuple[list[int], ...], MatrixProblem] | None = None
        self._rest()
        for part in self.parts.values():
            part.on_change = self.configure

    def configure(self) -> None:
        weights = [self.settings.move_weight, self.settings.robustness]
        weights += [aim.settings.weight for aim in self.controlled]
        weights += [output.settings.move_weight for output in self.manipulated]
        if repr(weights) == self._tuned_for:
            return
        self._tuned_for, self._problem = repr(weights), None
        self.observers = self.design.observers(self.settings.robustness)
        model, limit = self.design.model, self._checked_states
        self._checked_states = _CHECKED_STATES_LIVE
        if len(model.a) <= limit and not model.growth(self.law()) < 1 + _ROUNDING:
            cause = "the loop is unstable on its model: try another horizon, moves or move_weight"
            raise SettingsError(("horizon",), cause)

    def law(self) -> Matrix:
        """The outputs as a multiple of the observer's state, with all in use and no limit."""
        design = self.design
        rows, columns = range(len(self.controlled)), range(len(self.manipulated))
        first_moves = self._problem_for(list(rows), list(columns), []).first_moves
        return design.model.law(design.from_state, design.from_input, first_moves)

    def passes_off(self, signal: Signal) -> bool:
        return any(own.out is signal and own.passes_off(signal) for own in self.manipulated)

    def describe(self) -> None:
        for wire in self.wiring.graph.reports.get(self.name, ()):
            cause = f'name one of its outputs, as "{self.manipulated[0].name}"'
            raise SettingsError(wire.location, cause)
        for aim in self.controlled:
            aim.check_setpoint()
        for output in self.manipulated:
            output.describe()

    def step(self, dt: float) -> None:
        self._observe(dt)
        for output, served, needed in zip(self.manipulated, self._serves, self._needs, strict=True):
            output.pv.good = any(aim.is_good for aim in served) and all(a.pv.good for a in needed)
            output.is_told_off = all(aim.target.is_off for aim in served) or any(
                aim.target.is_off for aim in needed
            )
            output.step(dt)
        free = [j for j, output in enumerate(self.manipulated) if output.is_free]
        # An output that has only missed some samples keeps its place, and stands still.
        columns = [
            j
            for j, output in enumerate(self.manipulated)
            if output.is_free or (j in self.columns and output.gap <= GLITCH)
        ]
        for aim in self.controlled:
            is_served = any(aim in self._moves[j] for j in columns)
            aim.in_control = is_served and not (aim.is_lost or aim.target.is_off)
            aim.shape_setpoint(dt)
        rows = [i for i, aim in enumerate(self.controlled) if aim.in_control]
        starts = [self.manipulated[j].begin() for j in free if self.manipulated[j].start]
        is_changed = bool(starts) or (rows, columns) != (self.rows, self.columns)
        if free and rows and (is_changed or self.is_due):
            glides = is_changed and self._begin_glide(starts)
            self._plan(rows, columns, glides)
        if free or not columns:
            self.rows, self.columns = rows, columns
        for j in free:
            output = self.manipulated[j]
            output.approach(output.planned + output.transfer.value, dt)
        self.out.value, self.out.good = float(len(rows)), True
        is_short = any(aim.is_lost for aim in self.controlled) or any(r.is_lost for r in self.loads)
        self.degraded.update(is_short and bool(columns) and not self.grace)
        self.grace = max(self.grace - dt, 0.0)

    def _observe(self, dt: float) -> None:
        """Bring the state up to now, and note if a plan is due."""
        model = self.design.model
        if not self.has_begun:
            for output in self.manipulated:
                output.origin = output.applied
            self.has_begun, dt = any(aim.pv.good for aim in self.controlled), 0.0
            self.is_due = True
        for output in self.manipulated:
            output.total += (output.applied - output.origin) * dt
        for index, load in enumerate(self.loads):
            load.look(partial(float, load.last), dt)
            self.load_totals[index] += load.last * dt
        self.since_sample += dt
        if count := math.floor(self.since_sample / self.sample_time + 1e-6):
            totals = [*(output.total for output in self.manipulated), *self.load_totals]
            means = np.array(totals) / self.since_sample
            self.since_sample = max(self.since_sample - count * self.sample_time, 0.0)
            self._set_totals((means * self.since_sample).tolist())
            for _ in range(min(count, _MOST_SAMPLES_AT_ONCE)):
                self.z = model.a @ self.z + model.b @ means
        for row, aim in enumerate(self.controlled):
            aim.reading.look(partial(self._expected, row), dt)
            aim.has_reading = aim.has_reading or aim.pv.good
            aim.unaimed_for = 0.0 if aim.target.good else aim.unaimed_for + dt
        if count:
            self._correct()

    def _expected(self, row: int) -> float:
        return float(self.design.model.c[row] @ self.z)

    def _correct(self) -> None:
        fading = math.exp(-self.sample_time / self.lead_in_time) if self.lead_in_time else 0.0
        surprises = -self.design.model.c @ self.z
        for row, aim in enumerate(self.controlled):
            is_read = aim.has_reading and not aim.reading.is_lost
            surprises[row] = surprises[row] + aim.reading.last if is_read else 0.0
            aim.has_reading, aim.lead_in = False, aim.lead_in * fading
        self.z, self.is_due = self.z + self.observers @ surprises, True
        if not np.abs(self.z).max() <= HUGE:
            self._rest()
            self._observe(0.0)

    def _begin_glide(self, starts: list[tuple[Start, float]]) -> bool:
        """Set how fast the setpoints come back after this change, and say if they must."""
        if starts and all(start is Start.COLD for start, _ in starts) and not self.columns:
            return False
        fades = [fade for start, fade in starts if start in (Start.INTERRUPTED, Start.WARM)]
        self.lead_in_time = min(self.design.pace, max(fades, default=HUGE))
        return self.lead_in_time > 0

    def _plan(self, rows: list[int], columns: list[int], glides: bool) -> None:
        unseen = [row for row, aim in enumerate(self.controlled) if aim.is_guarded_unseen]
        rows = sorted(rows + unseen)
        design, problem, self.is_due = self.design, self._problem_for(rows, columns, unseen), False
        held = [output.present - output.origin for output in self.manipulated]
        held += [load.last for load in self.loads]
        unmoved = design.from_state @ self.z + design.from_input @ held
        aims = [self.controlled[row] for row in rows]
        errors, soft, zones = [], [], []
        for row, aim in zip(rows, aims, strict=True):
            reach, origin, settings = design.reach[row], aim.reading.origin, aim.settings
            setpoint = (aim.working_setpoint - origin) / reach
            if settings.zone and row not in unseen:
                low, high = ((end - origin) / reach for end in settings.zone)
                setpoint = min(max(unmoved[row].mean(), low), high)
                zones.append((low - setpoint, high - setpoint))
            if settings.pv_limits:
                low, high = ((end - origin) / reach - unmoved[row] for end in settings.pv_limits)
                soft.append((low, high))
            errors.append(setpoint - unmoved[row])
        if glides:
            # Aim first at the setpoints that need no move, then glide to the real ones.
            gains = problem.first_moves * problem.scales[:, None]
            per_setpoint = gains.reshape(len(columns), len(rows), -1).sum(axis=2)
            leads = np.linalg.lstsq(per_setpoint, -gains @ np.ravel(errors), rcond=1e-6)[0]
            for row, aim, lead in zip(rows, aims, leads, strict=True):
                aim.lead_in = float(lead * design.reach[row])
        leads = np.array([aim.lead_in for aim in aims]) / design.reach[rows]
        shifted = (np.array(errors) + leads[:, None]).ravel()
        outputs = [self.manipulated[column] for column in columns]

        def solve(blocked: list[int]) -> list[float] | None:
            rooms = [o.room(self.sample_time, b) for o, b in zip(outputs, blocked, strict=True)]
            return problem.solve(shifted, rooms, soft, self.settings.max_iterations, zones)

        # The others plan around an output that is limited downstream. It still asks for what it
        # would like, so that it stays at that limit, or takes over from a selector.
        blocked = [output.blocked if output.is_free else STUCK for output in outputs]
        stuck = [STUCK if directions == STUCK else FREE for directions in blocked]
        moves = solve(blocked)
        wishes = moves if stuck == blocked else solve(stuck)
        self.solver_failed.update(moves is None or wishes is None)
        for index, output in enumerate(outputs):
            if moves is None or wishes is None:
                output.limit = STUCK
            elif output.is_free:
                is_pressing = blocked[index] and abs(moves[index] * problem.scales[index]) < 1e-8
                output.take((wishes if is_pressing else moves)[index], self.sample_time)

    def _problem_for(self, rows: list[int], columns: list[int], unseen: list[int]) -> MatrixProblem:
        """Of the `unseen` rows only the soft limits count."""
        if self._problem is None or self._problem[0] != (rows, columns, unseen):
            shared = self.settings.move_weight
            aims = {row: self.controlled[row].settings for row in rows}
            for row in unseen:
                aims[row] = aims[row].model_copy(update={"setpoint": None, "zone": None})
            weights = {j: shared * self.manipulated[j].settings.move_weight for j in columns}
            problem = self.design.problem(self.settings.moves, aims, weights)
            self._problem = (rows, columns, unseen), problem
        return self._problem[1]

    def _set_totals(self, totals: list[float]) -> None:
        for output, total in zip(self.manipulated, totals, strict=False):
            output.total = total
        self.load_totals = totals[len(self.manipulated) :]

    def _rest(self) -> None:
        self.z = np.zeros(len(self.design.model.a))
        self.has_begun, self.since_sample = False, 0.0
        self._set_totals([0.0] * self.design.model.b.shape[1])
        for reading in (*self.loads, *(aim.reading for aim in self.controlled)):
            reading.bad_for, reading.last = HUGE, 0.0

    def feed_back(self) -> None:
        """A setpoint is limited in a direction only if every output that serves it is."""
        for aim, gains in zip(self.controlled, self._gains, strict=True):
            serving = [(o, gain) for o, gain in zip(self.manipulated, gains, strict=False) if gain]
            measured = aim.pv.value if aim.pv.good else aim.target.value
            if all(output.not_in_use or not output.automatic for output, _ in serving):
                is_forced = any(output.start is Start.INTERRUPTED for output, _ in serving)
                aim.link.report(UNUSED | FORCED * is_forced, measured)
                continue
            status = STUCK
            for output, gain in serving:
                if output.is_free and aim.is_good:
                    status &= through_gain(output.limit | output.blocked, gain)
            aim.link.report(status | aim.status, measured if status else aim.working_setpoint)

    def take_over(self, signal: Signal) -> None:
        for output in self.manipulated:
            if output.out is signal:
                output.take_over(signal)

    def state(self) -> State:
        parts = {key: part.state() for key, part in self.parts.items()}
        own = {"z": self.z.tolist(), "model": self.design.identity, "parts": parts}
        return super().state() | own

    def restore(self, state: State, restart: Restart) -> None:
        super().restore(state, restart)
        for key, part in self.parts.items():
            saved = state.get("parts", {}).get(key, {})
            if saved and ("planned" in saved) == isinstance(part, Manipulated):
                part.restore(saved, restart)
        if state.get("model") == self.design.identity:
            self.z = np.array(state["z"])
        else:
            self.rows, self.columns = [], []
            self._rest()

    @property
    def mode(self) -> Mode:
        """Auto while any output is."""
        return max(output.mode for output in self.manipulated)

    def read(self, key: str) -> Value:
        name, _, rest = key.partition(".")
        return self.parts[name].read(rest) if name in self.parts else super().read(key)

    def write(self, key: str, value: Value) -> None:
        name, _, rest = key.partition(".")
        tuned_for = self._tuned_for
        if name in self.parts:
            self.parts[name].write(rest, value)
        elif key == "mode":
            for output in self.manipulated:
                output.write(key, value)
        else:
            super().write(key, value)
        if key.endswith("weight") and self._tuned_for != tuned_for:
            for output in self.manipulated:
                output.note(Event.EDITED)

    def tune(self, values: Mapping[str, Value]) -> None:
        grouped: dict[str, dict[str, Value]] = {}
        for key, value in values.items():
            name, _, rest = key.partition(".")
            name, rest = (name, rest) if name in self.parts else ("", key)
            grouped.setdefault(name, {})[rest] = value
        for name, own in grouped.items():
            (self.parts[name].tune if name else super().tune)(own)

    def points(self) -> Iterator[Point]:
        about = self.settings.description or "the number of measurements under control"
        yield self.signal_point("", "out", description=about)
        yield self.point("mode", kind="choice", choices=MODE_NAMES[:2], access="operator")
        for key, part in self.parts.items():
            for point in part.points():
                attribute, quality = (
                    name and f"parts.{key}.{name}" for name in (point.attribute, point.quality)
                )
                yield replace(point, attribute=attribute, quality=quality)
        yield from (self.parameter(key) for key in ("move_weight", "robustness"))
        yield self.point("sample_time", unit="s")
        yield self.point("horizon", kind="integer")
        yield from self.alarm_points("solver_failed", "solver_failed")
        yield from self.alarm_points("degraded", "degraded")

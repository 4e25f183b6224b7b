"""The predictive control law, for any number of measurements and outputs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from controller.blocks.loops.starts import Cause, Start
from controller.blocks.mpc.design import MpcDesign
from controller.blocks.mpc.problem import Problem
from controller.blocks.mpc.variables import ControlledVariable, Goal, ManipulatedVariable, Reading
from controller.component import Alarm
from controller.errors import SettingsError
from controller.linear_system import Matrix
from controller.signals import FREE, HUGE, STUCK
from controller.state import State, Stateful

_CHECKED_STATES = 300
_CHECKED_STATES_LIVE = 120  # a write is applied between two scans
_MOST_SAMPLES_AT_ONCE = 1000
_ROUNDING = 1e-5  # a spare output or a second integrator leaves a pole at 1


class PredictiveLaw(Stateful):
    """One observer runs in every mode on what was really applied, so nothing can wind up.

    Each plan is made for some rows (measurements) and columns (outputs), and takes the other
    outputs as they stand.
    """

    STATE = (
        *("controlled", "manipulated", "loads", "solver_failed"),
        *("has_begun", "since_sample", "is_due", "rows", "columns", "lead_in_time"),
    )
    z: Matrix  # the observer's state
    has_begun: bool
    since_sample: float

    def __init__(
        self,
        name: str,
        design: MpcDesign,
        controlled: dict[str, ControlledVariable],
        manipulated: dict[str, ManipulatedVariable],
        loads: list[Reading],
    ) -> None:
        self.design, self.loads = design, loads
        self.controlled, self._cvs = controlled, list(controlled.values())
        self.manipulated, self._mvs = manipulated, list(manipulated.values())
        outputs = "outputs" if len(manipulated) > 1 else "output"
        self.solver_failed = Alarm(f"{name} finds no solution, and holds its {outputs}")
        self.rows: list[int] = []  # of the last plan
        self.columns: list[int] = []
        self.lead_in_time, self.is_due = design.pace, False
        self._weights: list[float] = []
        self._problems: dict[str, Problem] = {}
        self._rest()

    def configure(self, settings: Any) -> None:
        """`settings` has moves, move_weight, robustness and max_iterations."""
        self._settings = settings
        for mv in self._mvs:
            mv.planned = mv.output.clamp(mv.planned)
        before, self._weights = self._weights, [settings.robustness, settings.move_weight]
        self._weights += [cv.goal.weight for cv in self._cvs] + [mv.move_weight for mv in self._mvs]
        if self._weights == before:
            return
        self._problems.clear()
        self.observers = self.design.observers(settings.robustness)
        model, limit = self.design.model, _CHECKED_STATES_LIVE if before else _CHECKED_STATES
        if len(model.a) <= limit and not model.growth(self.feedback_gains()) < 1 + _ROUNDING:
            cause = "the loop is unstable on its model: try another horizon, moves or move_weight"
            raise SettingsError(("horizon",), cause)
        if before and before[1:] != self._weights[1:]:
            for mv in self._mvs:
                mv.output.note(Cause.EDITED)

    def feedback_gains(self) -> Matrix:
        """The outputs as a multiple of the observer's state, with all in use and no limit."""
        design, goals = self.design, {row: cv.goal for row, cv in enumerate(self._cvs)}
        first_moves = self._problem(goals, range(len(self._mvs))).first_moves
        return design.model.law(design.from_state, design.from_input, first_moves)

    def observe(self, dt: float) -> None:
        """Bring the state up to now, and note if a plan is due."""
        model, sample_time = self.design.model, self.design.sample_time
        if not self.has_begun:
            for mv in self._mvs:
                mv.origin = mv.output.readback
            self.has_begun, self.is_due, dt = any(cv.signal.good for cv in self._cvs), True, 0.0
        for mv in self._mvs:
            mv.total += (mv.output.readback - mv.origin) * dt
        for load in self.loads:
            load.look(load.last, dt)
            load.total += load.last * dt
        self.since_sample += dt
        if count := math.floor(self.since_sample / sample_time + 1e-6):
            inputs: list[ManipulatedVariable | Reading] = [*self._mvs, *self.loads]
            means = np.array([each.total for each in inputs]) / self.since_sample
            self.since_sample = max(self.since_sample - count * sample_time, 0.0)
            for each, mean in zip(inputs, means.tolist(), strict=True):
                each.total = mean * self.since_sample
            with np.errstate(all="ignore"):
                for _ in range(min(count, _MOST_SAMPLES_AT_ONCE)):
                    self.z = model.a @ self.z + model.b @ means
        for row, cv in enumerate(self._cvs):
            cv.look(float(model.c[row] @ self.z) if cv.is_lost else 0.0, dt)
            cv.has_reading = cv.has_reading or cv.signal.good
        if count:
            self._correct()

    def _correct(self) -> None:
        with np.errstate(all="ignore"):
            innovations = -self.design.model.c @ self.z
            for row, cv in enumerate(self._cvs):
                is_read = cv.has_reading and not cv.is_lost
                innovations[row] = innovations[row] + cv.last if is_read else 0.0
                cv.has_reading = False
            self.z, self.is_due = self.z + self.observers @ innovations, True
        if not np.abs(self.z).max() <= HUGE:  # an unstable model, left without readings
            self._rest()
            self.observe(0.0)

    def act(self, rows: list[int], unseen: list[int], columns: list[int], dt: float) -> None:
        """Move the outputs that are free. Of the `unseen` rows only the soft limits count."""
        free = [mv for mv in self._mvs if mv.is_free]
        starts = [mv.begin() for mv in free if mv.output.start]
        is_changed = bool(starts) or (rows, columns) != (self.rows, self.columns)
        if free and rows and (is_changed or self.is_due):
            goals = {row: self._cvs[row].goal for row in sorted(rows + unseen)}
            goals |= {row: Goal(0.0, None, goals[row].pv_limits) for row in unseen}
            self._plan(goals, columns, glides=is_changed and self._begin_glide(starts))
        if free or not columns:
            self.rows, self.columns = rows, columns
        for mv in free:
            mv.output.approach(mv.planned + mv.output.balance.value, dt)

    def _begin_glide(self, starts: list[tuple[Start, float]]) -> bool:
        """Set how fast the setpoints come back after this change, and say if they must."""
        if starts and all(start is Start.COLD for start, _ in starts) and not self.columns:
            return False
        fades = [fade for start, fade in starts if start in (Start.INTERRUPTED, Start.WARM)]
        self.lead_in_time = min(self.design.pace, max(fades, default=HUGE))
        return self.lead_in_time > 0

    def _plan(self, goals: dict[int, Goal], columns: list[int], glides: bool) -> None:
        design, problem, self.is_due = self.design, self._problem(goals, columns), False
        held = [mv.present - mv.origin for mv in self._mvs] + [load.last for load in self.loads]
        unmoved = design.from_state @ self.z + design.from_input @ held
        errors, soft, zones = [], [], []
        for row, goal in goals.items():
            reach, origin = design.reach[row], self._cvs[row].origin
            setpoint = (self._cvs[row].setpoint.working - origin) / reach
            if goal.zone:
                low, high = ((end - origin) / reach for end in goal.zone)
                setpoint = min(max(unmoved[row].mean(), low), high)
                zones.append((low - setpoint, high - setpoint))
            if goal.pv_limits:
                low, high = ((end - origin) / reach - unmoved[row] for end in goal.pv_limits)
                soft.append((low, high))
            errors.append(setpoint - unmoved[row])
        fading = math.exp(-design.sample_time / self.lead_in_time) if self.lead_in_time else 0.0
        for cv in self._cvs:
            cv.lead_in *= fading
        if glides:
            # Aim first at the setpoints that need no move, then glide to the real ones.
            gains = problem.first_moves * problem.scales[:, None]
            per_setpoint = gains.reshape(len(columns), len(goals), -1).sum(axis=2)
            leads = np.linalg.lstsq(per_setpoint, -gains @ np.ravel(errors), rcond=1e-6)[0]
            for row, lead in zip(goals, leads, strict=True):
                self._cvs[row].lead_in = float(lead * design.reach[row])
        leads = np.array([self._cvs[row].lead_in / design.reach[row] for row in goals])
        shifted = (np.array(errors) + leads[:, None]).ravel()
        mvs = [self._mvs[column] for column in columns]

        def solve(blocked: list[int]) -> list[float] | None:
            rooms = [mv.room(design.sample_time, b) for mv, b in zip(mvs, blocked, strict=True)]
            return problem.solve(shifted, rooms, soft, self._settings.max_iterations, zones)

        # The others plan around an output that is limited downstream. It still asks for what it
        # would like, so that it stays at that limit, or takes over from a selector.
        blocked = [mv.blocked if mv.is_free else STUCK for mv in mvs]
        stuck = [STUCK if directions == STUCK else FREE for directions in blocked]
        moves = solve(blocked)
        wishes = moves if stuck == blocked else solve(stuck)
        self.solver_failed.update(moves is None or wishes is None)
        for index, mv in enumerate(mvs):
            if moves is None or wishes is None:
                mv.output.limit = STUCK
            elif mv.is_free:
                is_pressing = blocked[index] and abs(moves[index] * problem.scales[index]) < 1e-8
                mv.take((wishes if is_pressing else moves)[index], design.sample_time)

    def _problem(self, goals: dict[int, Goal], columns: Sequence[int]) -> Problem:
        """The latest one is kept."""
        weights = {j: self._settings.move_weight * self._mvs[j].move_weight for j in columns}
        if (key := repr((goals, weights))) not in self._problems:
            self._problems = {key: self.design.problem(self._settings.moves, goals, weights)}
        return self._problems[key]

    def _rest(self) -> None:
        self.z = np.zeros(len(self.design.model.a))
        self.has_begun, self.since_sample = False, 0.0
        for mv in self._mvs:
            mv.total = 0.0
        for reading in (*self.loads, *self._cvs):
            reading.bad_for, reading.last, reading.total = HUGE, 0.0, 0.0

    def state(self) -> State:
        return super().state() | {"z": self.z.tolist(), "model": self.design.identity}

    def load_state(self, state: State) -> None:
        super().load_state(state)
        if state.get("model") == self.design.identity:
            self.z = np.array(state["z"])
        else:
            self.rows, self.columns = [], []
            self._rest()

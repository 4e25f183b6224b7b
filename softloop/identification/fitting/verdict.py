"""Judges a fitted model, with advice for each doubt. See docs/fitting.md#the-verdict."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from controller.durations import format_duration
from softloop.identification.fitting import data_checks
from softloop.identification.fitting.candidate import Candidate
from softloop.identification.fitting.choice import Choice
from softloop.identification.fitting.kinds import KINDS
from softloop.identification.fitting.least_squares import refine, solve
from softloop.identification.fitting.models import (
    SOUND_SHARE,
    ReferencePI,
    acts_as_integrator,
    gain_spread,
    longest_lag,
    model_of,
    uncertainty,
)
from softloop.identification.fitting.search import PENALTY
from softloop.identification.model_text import factored

Trust = Literal["good", "doubtful", "unusable"]

UNSTABLE_PLANT = "The plant looks unstable"

_STEP_AGAIN = "Repeat the test with larger steps, up and down, while the loads are steady."


class Finding(NamedTuple):
    trust: Trust
    reason: str
    advice: str


GOOD = Finding(
    "good",
    "The model is well determined: the other candidates give similar gains.",
    "Tune with this model.",
)


class Judge:
    """Judges the chosen fit, which may be plainer than the best of the search."""

    def __init__(
        self,
        choice: Choice,
        for_feedback: bool,
        is_setpoint_flat: bool | None,
        end_stop: float | None,
    ) -> None:
        self.choice, self.search, self.fit = choice, choice.search, choice.fit
        self.for_feedback, self.is_setpoint_flat = for_feedback, is_setpoint_flat
        self.end_stop = end_stop

    def findings(self) -> list[Finding]:
        """The worst first. A test that cannot show the plant is the only finding."""
        if fatal := next(self._unusable_test(), None):
            return [fatal]
        found = [*self._sensor(), *self._disagreements(), *self._nonlinearity(), *self._limits()]
        return sorted(found, key=lambda finding: finding.trust != "unusable")

    def _unusable_test(self) -> Iterator[Finding]:
        best, record = self.search.best, self.fit.record
        if form := data_checks.lone_waveform(record):
            yield Finding(
                "unusable",
                "The input is one sine, and one frequency cannot determine gain, lag and dead time."
                if form == "sine"
                else "The input is one ramp, which cannot tell gain, lag and dead time apart.",
                "Test with steps, up and down.",
            )
        if self.is_setpoint_flat is not False and data_checks.follows_output(
            record, bool(self.is_setpoint_flat)
        ):
            yield Finding(
                "unusable",
                "The loop is under control with a constant setpoint, so the log shows the "
                "controller, not the plant.",
                "Move the setpoint, or step the output in manual.",
            )
        missed = solve(
            record, Candidate(best.candidate.paths, self.search.white, has_trend=True)
        ).error
        if missed > 0.15 and data_checks.swapped_error(record) < min(0.2, missed / 4):
            yield Finding(
                "unusable",
                "Input and output look swapped: the output moves first, and explains the input.",
                "Exchange --input and --output. The plant's input is the controller's output.",
            )
        if self._may_run_away() and (runaway := self.search.runaway()):
            # A growing exponential also fits one flank of a large drift, but leaves the rest.
            if runaway.candidate.drift.order and runaway.error > max(0.5 * best.error, 0.1):
                yield Finding(
                    "unusable",
                    "The output moves far by itself: a large, slow disturbance acts on it, or else "
                    "the plant is unstable.",
                    _STEP_AGAIN,
                )
                return
            doubling = runaway.candidate.plant.shape[0] * record.length * np.log(2)
            yield Finding(
                "unusable",
                f"{UNSTABLE_PLANT}: left alone, a deviation doubles in {doubling:.3g} s.",
                "No kind of model here covers that. Tune from a physical model with --rule imc.",
            )

    def _may_run_away(self) -> bool:
        best = self.search.best.candidate
        is_endless = best.plant.kind.integrates or longest_lag(best.plant.shape, False) > 0.3
        return is_endless and bool(best.drift.order or best.loads or best.flaw)

    def _sensor(self) -> Iterator[Finding]:
        if self.end_stop is not None:
            yield Finding(
                "doubtful",
                f"The output stops at {self.end_stop:.6g}, as a sensor does at its end stop. "
                "Those readings are left out.",
                "Repeat the test with a step that stays inside the sensor's range.",
            )

    def _disagreements(self) -> Iterator[Finding]:
        best, model = self.search.best, model_of(self.fit)
        response, noise = best.effect(0), best.variance**0.5
        # Several moves tell a load or a trend from the response, but hardly a drift.
        drift = float(np.ptp(best.candidate.drift.estimate(best.residual)))
        disturbance = drift if best.record.moves_late else best.disturbance
        is_lost = response < noise or gain_spread(best) > 0.2 or best.error > 0.9
        if is_lost or response < 2.5 * noise or disturbance > 0.6 * response:
            yield Finding(
                "unusable" if is_lost or disturbance > 2 * response else "doubtful",
                "The model explains little of the output: noise or a disturbance moves it about "
                "as much as the input does.",
                "Check the columns, or repeat the test with larger steps and no disturbances.",
            )
        if opposite := [other for other in self.choice.allowed if other.gain * model.gain < 0]:
            reason = "The test does not determine the sign of the gain"
            yield Finding("unusable", f"{reason}: {factored(opposite[0])} also fits.", _STEP_AGAIN)
            return
        if (other := self.choice.doubt()) is not None:
            reason = (
                "The test does not determine the time constant and dead time: "
                f"{factored(other)} fits about as well, and needs other gains."
            )
            yield Finding("doubtful", reason, _STEP_AGAIN)
        yield from self._parts()
        yield from self._coincidences()
        yield from self._lone_inverse_response()

    def _parts(self) -> Iterator[Finding]:
        """Fit the log before and after its middle move, each by itself."""
        best, record = self.search.best, self.fit.record
        reference = ReferencePI.for_test(model_of(self.fit), record)
        moves = record.inputs[0]
        travel = np.cumsum(np.abs(moves.sizes))
        middle = moves.changes[np.searchsorted(travel, 0.501 * travel[-1])]
        cut = int(np.searchsorted(record.time, middle))
        if middle <= moves.first or min(cut, len(record.time) - cut) < 20:
            return
        for name, rows in (("before", slice(cut)), ("after", slice(cut, None))):
            part = refine(record, best.candidate, rows)
            saved = np.sum(best.errors[rows] ** 2) - np.sum(part.errors**2)
            if saved < 4 * PENALTY * part.variance * part.inflation:
                continue
            model = model_of(part)
            is_harsh = reference.ms_ratio_on(model) > 1
            if is_harsh or reference.ki_ratio_on(model) < SOUND_SHARE:
                is_opposite = part.gain * best.gain < 0
                yield Finding(
                    "unusable" if is_opposite else "doubtful",
                    f"Parts of the log disagree on the {'sign' if is_opposite else 'dynamics'}: "
                    f"{name} {format_duration(middle * record.length)} it gives {factored(model)}.",
                    "Fit each part with --from and --until, or repeat the test.",
                )
                return

    def _coincidences(self) -> Iterator[Finding]:
        """A load just at a move more likely means that the plant answered that move otherwise."""
        best = self.search.best
        record, candidate, moves = best.record, best.candidate, best.record.inputs[0]
        delay = candidate.plant.dead_time
        for index, load in enumerate(candidate.loads, len(candidate.paths)):
            is_near = np.abs(moves.changes + delay / 2 - load.time) < delay + 2 * record.step
            unit = candidate.response(record).to_step(record.time[-1:] - load.time)[0]
            expected = best.gain * unit * moves.sizes[is_near].sum()
            extra = best.weights[index] * best.terms[index, -1]
            if abs(moves.sizes[is_near].sum()) > 0.2 and abs(extra) > 0.4 * abs(expected):
                is_opposite = extra * expected < -1.2 * expected**2
                yield Finding(
                    "unusable" if is_opposite else "doubtful",
                    f"Parts of the log disagree on the {'sign' if is_opposite else 'gain'}, unless "
                    f"a load came just with the move at {load.time * record.length:.3g} s.",
                    _STEP_AGAIN,
                )
                return

    def _lone_inverse_response(self) -> Iterator[Finding]:
        """(1 - ps)/(s(Ts + 1)) is exactly a ramp plus an opposite load through the lag T."""
        fit = self.fit
        is_inverse = fit.candidate.plant.kind is KINDS["integrating-inverse"]
        if is_inverse and fit.record.moves_once and fit.hides_corners:
            yield Finding(
                "doubtful",
                "The output first goes the wrong way, but a single move cannot tell an inverse "
                "response from a load that came at about the same time.",
                "Add a step back: an inverse response shows after each move, and a load does not.",
            )

    def _nonlinearity(self) -> Iterator[Finding]:
        best = self.search.best
        if (flaw := best.candidate.flaw) is None:
            return
        factors = flaw.gain_factors(best.record.inputs[0])
        if max(factors) > (2.0 if self.for_feedback else 1.3) * min(factors):
            first, second = (factor * model_of(best).gain for factor in factors)
            yield Finding(
                "doubtful",
                f"The gain is {first:.3g} upward but {second:.3g} downward."
                if flaw.name == "direction"
                else f"The gain is {first:.3g} at high inputs but {second:.3g} at low ones.",
                "Check the actuator for backlash, and test with smaller steps near the working "
                "point. Tune for the larger gain.",
            )

    def _limits(self) -> Iterator[Finding]:
        fit, record, plant = self.fit, self.fit.record, self.fit.candidate.plant
        after_move = float(record.time[-1]) - record.first_move
        if plant.dead_time > 0.5 * after_move:
            yield Finding(
                "doubtful",
                "The dead time is most of the test, so the model may be explaining a disturbance.",
                "Test for longer.",
            )
        if not fit.candidate.at_rest and not record.moves_late and record.first_move < 0.03:
            yield Finding(
                "doubtful",
                "The input moves too early to tell the initial state from the response, so the "
                "gain means little.",
                "Start at rest, or add a later step.",
            )
        if self.for_feedback:
            return
        gain, error = model_of(fit).gain, uncertainty(fit)["gain"]
        if acts_as_integrator(fit):
            kind = "integrating" if plant.kind is KINDS["fopdt"] else "integrating-lag"
            yield Finding(
                "doubtful",
                "The time constant is longer than the test, so the gain is extrapolated, and the "
                "plant may not settle at all.",
                f"If it integrates, as a level does, give --kind {kind}. Otherwise let the output "
                "settle.",
            )
            return
        if error > 0.15 * abs(gain):
            reason = f"The data do not determine the gain: {gain:.3g} ± {error:.2g}."
            yield Finding("doubtful", reason, "Test for longer, with larger steps, up and down.")
        if plant.kind.has_lag and not plant.kind.integrates:
            lag, observed = longest_lag(plant.shape, False), after_move - plant.dead_time
            if observed < 2 * lag:
                yield Finding(
                    "doubtful",
                    f"The test follows the response for {format_duration(observed * record.length)}"
                    ", less than twice the time constant, so the gain is extrapolated.",
                    "Let the output settle.",
                )
            if lag < record.step:
                reason = "The time constant is shorter than the time between samples."
                yield Finding("doubtful", reason, "Log faster.")

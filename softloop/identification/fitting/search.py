"""Finds the candidates that explain a test best. See docs/fitting.md#model-selection."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from softloop.identification.fitting.candidate import Candidate
from softloop.identification.fitting.drift import Drift, drifts
from softloop.identification.fitting.flaws import possible_flaws
from softloop.identification.fitting.kinds import KINDS, LEAD, UNSTABLE, USUAL_KINDS, Kind
from softloop.identification.fitting.least_squares import (
    Fit,
    grid_starts,
    likely_loads,
    refine,
    solve,
)
from softloop.identification.fitting.record import Record

PENALTY = 8.0  # the deviance that a further parameter must save

_MOST_EVENTS = 3
_FAR_FETCHED = 5  # in parameters
_FIRST_ORDER = (KINDS["fopdt"], KINDS["integrating"])
_INVERSE = (KINDS["inverse-response"], KINDS["integrating-inverse"])
_DISTURBANCE_KINDS = (*_FIRST_ORDER, KINDS["sopdt"], KINDS["integrating-lag"])


class Search:
    """`fits` holds every minimum that was found, and `best` the one with the lowest score."""

    def __init__(self, record: Record, kinds: Sequence[Kind], start: str) -> None:
        self.record, self.kinds, self.start = record, kinds, start
        self.fits: list[Fit] = []
        self._inflation = 1.0
        self._drifts = drifts(record)
        self.white = self._drifts[0]
        self.starts_moving = start == "moving" or (start == "auto" and _may_start_moving(record))
        # After one move at the very start, a trend or a load is no different from a slow plant.
        self.is_lone_step = not record.moves_late and record.first_move < max(0.01, 3 * record.step)

        seed = self._seed()
        self._try_starts(seed, kinds)
        if self.best.candidate.drift.order:
            # A kind that is too simple leaves a drift too, so the others are tried as well.
            self._try_starts(seed, others := [kind for kind in USUAL_KINDS if kind not in kinds])
            self.kinds = [*kinds, *others]
        self._inflation = self.best.inflation
        if calm := self._undisturbed():
            self.fits, self._inflation = calm, min(calm, key=lambda fit: fit.error).inflation
        elif not self.is_lone_step:
            self._explain_the_rest()
            self._try_other_drifts()
        for index in range(1, len(record.inputs)):
            self._try_kinds(self.best.candidate, index, _DISTURBANCE_KINDS)

    @property
    def best(self) -> Fit:
        return min(self.fits, key=self.score)

    def score(self, fit: Fit) -> float:
        """The misfit, with a penalty on each parameter and on what would be a strange test."""
        return self.misfit(fit) + PENALTY * _strangeness(fit)

    def misfit(self, fit: Fit) -> float:
        candidate = fit.candidate
        count = len(fit.weights) + sum(len(path.shape) for path in candidate.paths)
        # The time of a load is picked from many, so it counts twice.
        count += sum(2 if load.lag is None else 3 for load in candidate.loads)
        count += len(candidate.flaw.values) + 1 if candidate.flaw else 0
        count += candidate.plant.kind in _INVERSE  # rare, and easily mistaken for a drift
        count += 0 if fit.shows_sign else _FAR_FETCHED
        return fit.deviance / self._inflation + PENALTY * (count + bool(candidate.drift.order))

    def best_of(self, kind: Kind) -> Fit:
        return min((fit for fit in self.fits if fit.candidate.plant.kind is kind), key=self.score)

    def plain(self, kind: Kind) -> Fit:
        """The output-error fit, with no disturbance."""
        paths = self.best_of(kind).candidate.paths
        fit = refine(self.record, Candidate(paths, self.white, self.start != "moving"))
        if self.starts_moving and self.start == "auto":
            moving = refine(self.record, Candidate(paths, self.white, at_rest=False))
            return moving if moving.error < 0.85 * fit.error else fit
        return fit

    def runaway(self) -> Fit | None:
        """An unstable plant, if that explains the test far better than any other."""
        best = self.best
        seed = Candidate(best.candidate.paths, self._cautious(), at_rest=False)
        fits = map(self._settled, grid_starts(self.record, seed, 0, UNSTABLE))
        fit = min(fits, key=self.misfit)
        gained = (best.deviance - fit.deviance) / min(self._inflation, fit.inflation)
        return fit if fit.candidate.plant.shape[0] < 2 and gained > 5 * PENALTY else None

    def calls_for_lead(self) -> bool:
        """Whether a lead leaves nothing but noise, where the other kinds need a disturbance."""
        best = self.best.candidate
        is_disturbed = best.drift.order or best.loads or best.flaw
        if not is_disturbed or not self.record.moves_late:
            return False
        seed = Candidate(best.paths, self.white, best.at_rest, has_trend=True)
        fits = [refine(self.record, start) for start in grid_starts(self.record, seed, 0, LEAD)]
        fit = min(fits, key=self.score)
        return not _bends(fit) and self.score(fit) < self.score(self.best) - 2 * PENALTY

    def _cautious(self) -> Drift:
        """A drift to start from, under which neither noise nor a load misleads much."""
        return Drift(self.record, 1, min(0.1 / self.record.step, 30.0))

    def _seed(self) -> Candidate:
        """With a first guess at the path of each measured disturbance."""
        record = self.record
        seed = Candidate((), self._cautious(), has_trend=not self.is_lone_step)
        if len(record.inputs) > 1:
            # Twice, as the first paths are fitted while the later ones are missing.
            for index in [*range(len(record.inputs))] * 2:
                starts = [s for k in _FIRST_ORDER for s in grid_starts(record, seed, index, k)]
                start = min(starts, key=lambda start: solve(record, start).deviance)
                seed = refine(record, start).candidate
        return seed

    def _try_starts(self, seed: Candidate, kinds: Sequence[Kind]) -> None:
        if self.start != "moving":
            self._try_kinds(seed, 0, kinds)
        if self.starts_moving:
            moving = replace(seed, at_rest=False)
            simple = [kind for kind in kinds if kind in _FIRST_ORDER or kind is KINDS["sopdt"]]
            self._try_kinds(moving, 0, simple)
            if self.start == "moving" or not simple or not self.best.candidate.at_rest:
                self._try_kinds(moving, 0, [kind for kind in kinds if kind not in simple])

    def _try_kinds(self, seed: Candidate, index: int, kinds: Iterable[Kind]) -> None:
        for kind in kinds:
            fits = [refine(self.record, s) for s in grid_starts(self.record, seed, index, kind)]
            # An oscillating input fits as well half a period later with the opposite gain, so
            # the shortest dead time stays in the running, and wins a tie.
            least = min(fit.deviance for fit in fits)
            equals = [fit for fit in fits if fit.deviance < least + 2]
            chosen = min(equals, key=lambda fit: fit.candidate.paths[index].dead_time)
            self.fits.append(self._with_best_drift(chosen))
            others = [f for f in fits if f.gain * chosen.gain < 0 and f.deviance < least + 30]
            if fits[0].deviance > least + 2 and kind in _FIRST_ORDER:
                others = [fits[0], *(fit for fit in others if fit is not fits[0])]
            self.fits += [self._with_best_drift(fit) for fit in others if fit.deviance > least + 2]
            self.fits += [
                f for f in others if f.deviance <= least + 2 and not self.record.moves_late
            ]

    def _settled(self, candidate: Candidate) -> Fit:
        return self._with_best_drift(refine(self.record, candidate))

    def _with_best_drift(self, fit: Fit) -> Fit:
        """Choose the drift that suits the residual and refit, until the choice is unchanged."""
        record = self.record
        for _ in range(3):
            now = fit.candidate
            steady = fit.terms[: len(fit.terms) - now.has_trend]
            terms = {False: steady, True: np.vstack([steady, record.time])}
            trials = [
                solve(
                    record, replace(now, drift=drift, has_trend=has_trend), terms=terms[has_trend]
                )
                for drift in self._drifts
                for has_trend in (False, True)
                if (has_trend or drift.order < 2) and not (has_trend and self.is_lone_step)
            ]
            chosen = min(trials, key=self.score).candidate
            if chosen.drift is now.drift and chosen.has_trend == now.has_trend:
                break
            fit = refine(record, chosen)
        return fit

    def _undisturbed(self) -> list[Fit]:
        """Plain fits of every kind, if the output is steady wherever a settling plant would be.

        What is left then is the shape of a plant with many lags. With few moves to tell by, a
        drift or a load would be credited with part of the response.
        """
        if self.record.moves_often or not self.best.candidate.drift.order:
            return []
        fits = [self.plain(kind) for kind in self.kinds if not kind.integrates]
        fit = min(fits, key=lambda fit: fit.error)
        speed = np.abs(np.gradient(fit.terms[0], self.record.time))
        steady = speed < 0.01 * speed.max()
        if fit.error > 0.05 or steady.mean() < 0.3 or not steady[-1]:
            return []
        noise = max(self.record.noise, self.record.quantum / 3)
        if fit.residual[steady].var() - noise**2 > 0.4 * (fit.error**2 - noise**2):
            return []
        return fits + [self.plain(kind) for kind in self.kinds if kind.integrates]

    def _explain_the_rest(self) -> None:
        """Add loads and flaws while they pay, then let every kind compete again."""
        # A richer kind may have bent itself around a load, or a long dead time waits for one.
        first = self.best
        simple = [fit for fit in self.fits if fit.candidate.plant.kind in _FIRST_ORDER] or [first]
        starts = [first, min(simple, key=self.score)]
        wait = starts[1].candidate.plant.dead_time
        if sooner := [fit for fit in simple if fit.candidate.plant.dead_time < wait / 2]:
            starts += [min(sooner, key=self.score)] if wait > 0.08 else []
        for fit in {id(fit): fit for fit in starts}.values():
            for _ in range(_MOST_EVENTS):
                trials = [t for t in map(self._settled, self._additions(fit)) if _pays(t, fit)]
                # Errors that hung together for want of this addition were no measure of the noise.
                self._inflation = min([self._inflation, *(trial.inflation for trial in trials)])
                better = min([fit, *trials], key=self.score)
                if better is fit:
                    break
                self.fits += trials
                fit = better
        found = self.best.candidate
        if not (found.loads or found.flaw):
            return
        self._try_kinds(found, 0, [kind for kind in self.kinds if kind is not found.plant.kind])
        found = self.best.candidate
        fewer = [
            replace(found, loads=tuple(other for other in found.loads if other is not load))
            for load in found.loads
        ]
        fewer += [replace(found, flaw=None)] if found.flaw else []
        self.fits += map(self._settled, fewer)
        if len(found.loads) > 1 and found.plant.kind in _FIRST_ORDER:
            self._try_a_lag_for_a_load(found)

    def _try_a_lag_for_a_load(self, found: Candidate) -> None:
        """A load soon after a move rounds the response off, just as a further lag does."""
        kind = KINDS["integrating-lag" if found.plant.kind.integrates else "sopdt"]
        for load in found.loads if kind in self.kinds else ():
            others = tuple(other for other in found.loads if other is not load)
            self._try_kinds(replace(found, loads=others), 0, [kind])

    def _try_other_drifts(self) -> None:
        """A model should not rest on the choice between a walking level and a walking slope."""
        for fit in sorted(self.fits, key=self.score)[:2]:
            if order := fit.candidate.drift.order:
                trials = [
                    solve(self.record, replace(fit.candidate, drift=drift, has_trend=order == 1))
                    for drift in self._drifts
                    if drift.order == 3 - order
                ]
                self.fits.append(refine(self.record, min(trials, key=self.score).candidate))

    def _additions(self, fit: Fit) -> Iterator[Candidate]:
        record, candidate = self.record, fit.candidate
        if fit.error < 0.005 or not (candidate.drift.order or candidate.has_trend or _bends(fit)):
            return
        for load in likely_loads(fit):
            yield replace(candidate, loads=(*candidate.loads, load))
        for flaws in () if candidate.flaw else possible_flaws(record.inputs[0]):
            trials = [solve(record, replace(candidate, flaw=flaw)) for flaw in flaws]
            trial = min(trials, key=lambda trial: trial.deviance)
            if trial.deviance < fit.deviance - 4:
                yield trial.candidate


def _strangeness(fit: Fit) -> float:
    """After one or two moves, the plant could as well be credited with any later disturbance."""
    if fit.record.moves_often:
        return 0.0
    excess = fit.disturbance / (0.5 * fit.effect(0) + 1e-9)
    return _FAR_FETCHED * 2 * float(np.log(max(excess, 1.0))) + 10 * fit.candidate.plant.dead_time


def _bends(fit: Fit) -> bool:
    """Whether the residual holds more than noise."""
    return bool(fit.error > 1.05 * np.diff(fit.residual).std() / 2**0.5)


def _pays(trial: Fit, before: Fit) -> bool:
    """Whether a load or flaw is a fact, and no mere patch on a model that is a little off."""
    candidate = trial.candidate
    newest = len(candidate.paths) + len(candidate.loads) - 1
    has_new_load = len(candidate.loads) > len(before.candidate.loads)
    if has_new_load and trial.effect(newest) < 0.03 * np.ptp(trial.record.output):
        return False
    return trial.error < 0.7 * before.error or not _bends(trial)


def _may_start_moving(record: Record) -> bool:
    """Whether the data before the first move call for an initial state."""
    before = record.output[record.time <= min(moves.first for moves in record.inputs)]
    if len(before) < 8:
        # Too few to tell. After one early step, though, a state would look like the response.
        return record.moves_late
    thirds = [part.mean() for part in np.array_split(before, 3)]
    noise = max(record.noise, record.quantum / 2) / (len(before) / 3) ** 0.5
    return bool(np.ptp(thirds) > max(5 * noise, 0.02 * np.ptp(record.output)))

"""Picks one of the models that the data allow. See docs/fitting.md#the-choice."""

import math
from collections.abc import Sequence
from functools import cached_property

from controller.transfer_function import TransferFunction
from softloop.identification.fitting.kinds import Kind
from softloop.identification.fitting.least_squares import Fit
from softloop.identification.fitting.models import (
    SOUND_SHARE,
    ReferencePI,
    acts_as_integrator,
    gain_spread,
    model_of,
    neighbours,
)
from softloop.identification.fitting.posterior import LAGGED, PURE, RAMPS, Posterior
from softloop.identification.fitting.search import PENALTY, Search

_LIKELY = PENALTY / 2
_SAME_MODEL = 0.15  # the relative difference within which a plain fit is kept
_MOST_RISK = 0.04  # of an unsound PI, for a good verdict
_NEGLIGIBLE = 0.01  # of that risk, which is not worth leaving the likeliest model for
_MOST_STEPS = 50


class Choice:
    """`likely` holds the models that fit about as well as the best, `allowed` those that may."""

    def __init__(self, search: Search, kinds: Sequence[Kind]) -> None:
        self.search, self._kinds = search, kinds
        best = search.best
        # The form of a drift is itself a guess, which the standard errors do not know.
        self._sigmas = 3.0 if best.candidate.drift.order else 2.5
        self._alternatives = sorted(
            (f for f in search.fits if self._behind(f) < _LIKELY), key=search.score
        )
        self._near = [(fit, self._behind(fit)) for fit in self._alternatives] + self._around(1.0)
        model, spread = model_of(best), min(self._sigmas * gain_spread(best), 0.9)
        self.likely = [model_of(fit) for fit, _ in self._near]
        self.likely += [model * (1 + spread), model * (1 - spread)]
        limit = search.misfit(best) + PENALTY + 2
        self.allowed = [
            *self.likely,
            *(model_of(f) for f in search.fits if search.misfit(f) < limit),
        ]
        if flaw := best.candidate.flaw:
            self.allowed += [model * f for f in flaw.gain_factors(best.record.inputs[0]) if f != 1]

    @cached_property
    def fit(self) -> Fit:
        usual, posterior = self._by_candidates(), self._posterior
        if posterior is None:
            return usual
        safest = posterior.safest(may_lag=LAGGED in self._kinds, may_be_pure=PURE in self._kinds)
        fits = [fit for fit in (usual, posterior.fit, safest) if fit.candidate.plant.kind in RAMPS]
        fits = [fit for fit in fits if fit.candidate.plant.kind in self._kinds]
        least = min(map(posterior.loss, fits), default=0.0)
        return next((fit for fit in fits if posterior.loss(fit) <= least + _NEGLIGIBLE), usual)

    def doubt(self) -> TransferFunction | None:
        """A model that may well be the plant, and on which the chosen one's PI is not sound."""
        fit, posterior = self.fit, self._posterior
        unsoundness, other = self.unsoundness(fit)
        if posterior is None or fit.candidate.plant.kind not in RAMPS:
            return other if unsoundness > 1 else None
        if unsoundness > 1.1:  # the posterior has weighed the near misses
            return other
        # The priors only guess at a disturbance's form, so a disturbed test must do better.
        seen = posterior.fit.candidate
        most = _MOST_RISK / 3 if seen.drift.order or seen.loads or seen.has_trend else _MOST_RISK
        return model_of(posterior.counterexample(fit)) if posterior.risk(fit) > most else None

    @cached_property
    def _posterior(self) -> Posterior | None:
        """For a step test of a plant that integrates."""
        search, best = self.search, self.search.best
        ramps = [fit for fit in search.fits if fit.candidate.plant.kind in RAMPS]
        if not ramps or not best.candidate.plant.kind.integrates or search.is_lone_step:
            return None
        if len(best.record.inputs[0].changes) > _MOST_STEPS or set(RAMPS).isdisjoint(self._kinds):
            return None
        fit = min(ramps, key=search.score)
        # After a move or two, a drift can pass for an inverse response.
        slack = 2 * PENALTY if fit.candidate.drift.order and not fit.record.moves_often else 0.0
        is_near = search.score(fit) <= search.score(best) + slack
        return Posterior(fit) if is_near and fit.hides_corners else None

    def _by_candidates(self) -> Fit:
        best = min(map(self.search.best_of, self._kinds), key=self.search.score)
        plain = self._plain(best) if best.candidate.drift.order else None
        if plain and (self.search.is_lone_step or self.unsoundness(plain)[0] <= 1):
            return plain
        aim = 0.9 if self.search.best.candidate.drift.order else 1.0
        if self.unsoundness(best)[0] <= aim:
            return best
        # SIMC forgives a model that is too slow far more than one that is too quick, so one a
        # little way from the likeliest may suit all the others.
        pool = [*self._near, *self._around(0.25), *self._around(0.5)]
        others = [(model_of(fit), behind) for fit, behind in pool]
        near = [
            fit
            for fit, _ in sorted(pool, key=lambda pair: self.search.score(pair[0]))
            if fit.candidate.plant.kind in self._kinds and fit.gain * best.gain > 0
            if fit.candidate.plant.kind.integrates == best.candidate.plant.kind.integrates
        ]

        def risk(fit: Fit) -> float:
            reference = ReferencePI.for_test(model_of(fit), fit.record)
            return sum(
                math.exp(-behind / 3) for m, behind in others if _unsoundness(reference, m) > 1
            )

        ratios = [(max(self.unsoundness(fit)[0], aim), fit) for fit in [best, *near]]
        least, fit = min(ratios, key=lambda pair: pair[0])
        return fit if least <= 1 else min([best, *near], key=risk)

    def unsoundness(self, fit: Fit) -> tuple[float, TransferFunction]:
        """How near a fit's PI comes to unsound (above 1), and on which of the other models."""
        reference = ReferencePI.for_test(model_of(fit), fit.record)
        ratios = [(_unsoundness(reference, model), model) for model in self.likely]
        ratios += [(reference.ms_ratio_on(m), m) for m in self.allowed[len(self.likely) :]]
        return max(ratios, key=lambda unsoundness: unsoundness[0])

    def _behind(self, fit: Fit) -> float:
        """How far a fit trails the best. Real plants do have second lags, so those cost less."""
        best = self.search.best
        extra = len(fit.candidate.plant.shape) - len(best.candidate.plant.shape)
        rebate = PENALTY / 4 if extra == 1 else 0.0
        return max(self.search.score(fit) - self.search.score(best) - rebate, 0.0)

    def _around(self, share: float) -> list[tuple[Fit, float]]:
        """Models near the best of the leading kinds, each with how far it trails the best."""
        leaders: dict[tuple[Kind, int], Fit] = {}
        for fit in self._alternatives:
            leaders.setdefault((fit.candidate.plant.kind, fit.candidate.drift.order), fit)
        found = []
        for fit in list(leaders.values())[:3]:
            sigmas = share * (self._sigmas**2 - self._behind(fit) / 2) ** 0.5
            found += [(near, self._behind(fit) + sigmas**2) for near in neighbours(fit, sigmas)]
        return found

    def _plain(self, best: Fit) -> Fit | None:
        """An output-error fit that says the same as the best.

        No real plant is exactly of a kind, and what is left over looks like a drift too. A fit
        that discounts it follows the quick part of the response, and misses the final level.
        """
        search, record = self.search, self.search.record
        if search.is_lone_step:
            fits = [search.plain(kind) for kind in self._kinds]
            return _simplest([fit for fit in fits if fit.shows_sign] or fits)
        model, fits = model_of(search.best), []
        for kind in dict.fromkeys([self._kinds[0], best.candidate.plant.kind]):
            fit = search.plain(kind)
            if best.candidate.plant.kind.integrates and acts_as_integrator(fit):
                continue
            plain = model_of(fit)
            reference = ReferencePI.for_test(plain, record)
            is_close = reference.distance(plain, model, record.length) < _SAME_MODEL
            tunes_alike = reference.peak_on(model) < 1.9 and reference.ki_ratio_on(model) > 0.65
            if fit.error < 0.08 and tunes_alike and (is_close or record.moves_often):
                fits.append(fit)
        return _simplest(fits) if fits else None


def _simplest(fits: Sequence[Fit]) -> Fit:
    """More parameters always fit a little better. They must halve the error, or win 5 points."""
    least = min(fit.error for fit in fits)
    return next(fit for fit in fits if fit.error <= least + min(max(least, 0.005), 0.05))


def _unsoundness(reference: ReferencePI, model: TransferFunction) -> float:
    slackness = SOUND_SHARE / (abs(reference.ki_ratio_on(model)) or 1e-9)
    return max(reference.ms_ratio_on(model), slackness)

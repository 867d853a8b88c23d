"""One fit of the sums: baseline risk, the precision weights, the search, and their average."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import row_dot
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.learners._weights import ramp
from sitr.learners.terms._average import Average
from sitr.learners.terms._bins import Binning
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._first import First
from sitr.learners.terms._instrument import Instrument
from sitr.learners.terms._precision import Variance, stabilised, variance_model
from sitr.learners.terms._ratio import constant_ratios
from sitr.learners.terms._risk import Risk, fit_risk, prognostic_slopes
from sitr.learners.terms._search import EVERYTHING, Scope, search
from sitr.learners.terms._tables import Tables
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.trial._trial import Trial

# Shares of the residual variance that an effect explains, between which it comes to bias the
# nuisance models.
_DISTURBING = (0.05, 0.15)
_TURNS = 3  # Gauss-Newton steps for the prognostic index
_AMPLE = 2500.0  # log odds. An auxiliary fit uses only as many rows as give this much evidence.


def enough_rows(rows: Rows, log_odds: float) -> int:
    """Return how many rows an auxiliary fit needs, given the log odds in all of them."""
    return max(VARIANCE_ROWS, int(rows.size * _AMPLE / max(log_odds, 1)))


@dataclass(frozen=True)
class Sample:
    """Some of the rows of one training set, on which its nuisance models are fitted."""

    whole: Binning
    every: Array  # (n,): the weights of all rows
    size: int = VARIANCE_ROWS

    @cached_property
    def binning(self) -> Binning:
        return self.whole.coarse(self.size)

    @property
    def trial(self) -> Trial:
        return self.binning.rows.held

    def _instrument(self, regressor: Array) -> Instrument:
        weights = self.every[self.whole.rows.sampled(self.size)]
        return Instrument.of(self.binning, regressor, weights)

    @cached_property
    def alone(self) -> Instrument:
        """A constant instrument, for regressions that do not involve the treatment."""
        return self._instrument(np.ones((self.trial.n, 1)))

    @cached_property
    def _treatment(self) -> Instrument:
        return self._instrument(self.trial.centred)

    def less(self, values: Array, effect: EffectModel) -> Tables:
        """Return the sample's tables of (n,) `values`, less D times an effect's variation."""
        left, trial = values[self.whole.rows.sampled(self.size)], self.trial
        left = left - row_dot(trial.centred, effect.variation(trial.x))
        return Tables.of(self._treatment, left)

    def disturbance(self, residual: Array, effect: EffectModel) -> float:
        """Return the share of an effect to subtract before the nuisance models are fitted."""
        after, before = (
            self.less(residual, each).noise for each in (effect, replace(effect, terms=()))
        )
        return float(ramp(1 - after / before, *_DISTURBING))


def _risk(sample: Sample, covariates: Covariates, effect: EffectModel, turns: int) -> Risk | None:
    def outcome_in(part: Sample) -> Tables:
        trial = part.trial
        return Tables.of(part.alone, trial.y - row_dot(trial.centred, effect(trial.x)))

    rows, slopes = sample.whole.rows, prognostic_slopes(outcome := outcome_in(sample), covariates)
    size = enough_rows(rows, slopes.log_evidence * rows.size / sample.trial.n)
    if min(size, rows.size) > 2 * sample.trial.n:
        slopes = prognostic_slopes(outcome := outcome_in(replace(sample, size=size)), covariates)
    return fit_risk(outcome, covariates, slopes, turns)


@dataclass(frozen=True)
class Nuisances:
    """The sums' nuisance models: baseline risk, and the residual variance."""

    covariates: Covariates
    risk: Risk | None
    variance: Variance | None = None

    @classmethod
    def of(
        cls,
        sample: Sample,
        residual: Array,
        covariates: Covariates,
        known: EffectModel,
        whole: "Nuisances | None" = None,
    ) -> "Nuisances":
        """Fit them, after subtracting a `known` effect that would bias them.

        For a fold, `whole` is the fit to all rows. The fold gets only the models that it has, and
        its prognostic index takes a single Gauss-Newton step.
        """
        left, trial, risk = sample.less(residual, known), sample.trial, None
        if trial.has_baseline and (whole is None or whole.risk is not None):
            effect = replace(known, average=left.average @ left.instrument.whiten)
            risk = _risk(sample, covariates, effect, _TURNS if whole is None else 1)
        if trial.stabiliser is not None or (whole is not None and whole.variance is None):
            return cls(covariates, risk)
        among = np.arange(len(covariates.columns))
        if whole is not None and whole.variance is not None:
            among = whole.variance.covariates
        return cls(covariates, risk, variance_model(sample.alone, left, covariates, risk, among))

    def first(self, binning: Binning, residual: Array) -> First:
        return First(stabilised(binning, residual, self.variance), self.covariates, self.risk)


def fit_sums(
    first: First, hint: Array, bounds: tuple[float, float], scope: Scope = EVERYTHING
) -> Average:
    """Search for sums, and average them. `hint` is a direction from which to start an index."""
    models = search(first, first.covariates.one_hot.weights(hint), scope)
    return Average.of(models, first, constant_ratios(first, bounds))

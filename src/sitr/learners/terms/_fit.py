"""One fit of the sums: baseline risk, the precision weights, the search, and their average."""

from dataclasses import dataclass, replace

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
from sitr.learners.terms._precision import stabilised, variance_model
from sitr.learners.terms._ratio import constant_ratios
from sitr.learners.terms._risk import Risk, fit_risk, prognostic_slopes
from sitr.learners.terms._search import EVERYTHING, Scope, search
from sitr.learners.terms._tables import Tables
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel

_DISTURBING = (0.05, 0.15)  # shares of the noise, at which an effect comes to disturb the baseline
_AMPLE = 2500.0  # log odds. A fit that only serves another needs no more rows than give it those.


def enough_rows(rows: Rows, log_odds: float) -> int:
    """Return how many such a fit needs, given the log odds in all of them."""
    return max(VARIANCE_ROWS, int(rows.size * _AMPLE / max(log_odds, 1)))


@dataclass(frozen=True)
class Sample:
    """Some of the held rows, as a trial in memory."""

    binning: Binning
    some: Array | slice

    @classmethod
    def of(cls, binning: Binning, size: int = VARIANCE_ROWS) -> "Sample":
        own = Binning(binning.rows.sample(size))
        return cls(binning if own == binning else own, binning.rows.sampled(size))

    @property
    def alone(self) -> Instrument:
        """For curves that multiply nothing."""
        rows = self.binning.rows
        return Instrument.of(self.binning, ByRow(np.ones((rows.size, 1))), rows.weights)

    def less(self, values: Array, effect: EffectModel) -> Tables:
        """Return the tables of what an effect's variation leaves of the held rows' values."""
        trial = self.binning.rows.held
        left = values[self.some] - row_dot(trial.centred, effect.variation(trial.x))
        return stabilised(self.binning, ByRow(left), None)

    def disturbance(self, residual: Array, effect: EffectModel) -> float:
        """Return, from 0 to 1, how far an effect must be taken out before a nuisance is fitted."""
        after, before = (self.less(residual, each).noise for each in (effect, effect.shrunk(0)))
        return float(ramp(1 - after / before, *_DISTURBING))


def _risk(sample: Sample, rows: Rows, covariates: Covariates, effect: EffectModel) -> Risk | None:
    def outcome_in(part: Sample) -> Tables:
        trial = part.binning.rows.held
        return Tables.of(part.alone, ByRow(trial.y - row_dot(trial.centred, effect(trial.x))))

    slopes = prognostic_slopes(outcome := outcome_in(sample), covariates)
    size = enough_rows(rows, slopes.log_evidence * rows.size / outcome.rows.size)
    if min(size, rows.held.n) > 2 * outcome.rows.size:
        slopes = prognostic_slopes(
            outcome := outcome_in(Sample.of(Binning(rows), size)), covariates
        )
    return fit_risk(outcome, covariates, slopes)


@dataclass(frozen=True)
class Nuisances:
    """The models that the sums rest on. Both are blind to the arms, so the folds share them."""

    covariates: Covariates
    risk: Risk | None
    variance: EffectModel | None

    @classmethod
    def of(
        cls, binning: Binning, residual: ByRow[Array], covariates: Covariates, known: EffectModel
    ) -> "Nuisances":
        """`known` is any effect that would disturb them."""
        sample, rows = Sample.of(binning), binning.rows
        left = sample.less(residual.held, known)
        effect = replace(known, average=left.average @ left.instrument.whiten)
        risk = _risk(sample, rows, covariates, effect) if rows.held.has_baseline else None
        if rows.held.stabiliser is not None:
            return cls(covariates, risk, None)
        return cls(covariates, risk, variance_model(sample.alone, left, covariates, risk))

    def first(self, binning: Binning, residual: ByRow[Array]) -> First:
        return First.of(stabilised(binning, residual, self.variance), self.covariates, self.risk)


def fit_sums(
    first: First, hint: Array, bounds: tuple[float, float], scope: Scope = EVERYTHING
) -> Average:
    """`hint` is a direction to try."""
    models = search(first, first.covariates.weights_of(hint), scope)
    return Average.of(models, first, constant_ratios(first, bounds))

"""The state of a fitted SingleIndexEffect, on which summaries and inference are built."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._typing import Array
from sitr.estimators._options import make_engine
from sitr.estimators._rule import Rule
from sitr.fitting._average import Average
from sitr.fitting._baseline import Baseline
from sitr.fitting._blas import serial_blas
from sitr.fitting._cross_fit import CrossFit, cross_fit
from sitr.fitting._curve import Curve
from sitr.fitting._evidence import Evidence, weigh_evidence
from sitr.fitting._fit import IndexFit
from sitr.fitting._intervals import EffectUncertainty
from sitr.fitting._policy import HeldOut, value_and_gain
from sitr.fitting._settings import Settings
from sitr.fitting._units import Units, coef_covariance
from sitr.smoothing._engine import Engine
from sitr.trial._assemble import Study
from sitr.trial._basis import Arms
from sitr.trial._trial import Trial


@dataclass(frozen=True)
class Fitted:
    """Whatever costs more than the fit needed is computed on first use."""

    study: Study
    fit: IndexFit
    sign: int  # 1 where higher is better
    backend: str | None
    n_jobs: int | None

    @property
    def trial(self) -> Trial:
        return self.study.trial

    @property
    def settings(self) -> Settings:
        return self.fit.estimator.settings

    def engine(self) -> Engine:
        return make_engine(self.backend, self.n_jobs)

    @cached_property
    def units(self) -> Units:
        return Units.of(self.trial, self.fit.direction, self.settings.anchor)

    @cached_property
    def binary_outcome(self) -> bool:
        return bool(((self.trial.y == 0) | (self.trial.y == 1)).all())

    @cached_property
    def rule(self) -> Rule:
        values, basis = self.fit.curve.values, self.study.basis
        if self.binary_outcome and isinstance(basis, Arms):
            values = np.clip(values, -1, 1)
        curve = Curve(self.units.to_user(self.fit.curve.knots), values)
        return Rule(self.study.covariates.encoding, self.units.coef, curve, basis, self.sign > 0)

    @cached_property
    def coef_se(self) -> Array:
        covariance = self.fit.covariance + np.diag(self.fit.variance_alone)
        covariance = coef_covariance(
            self.trial, self.fit.direction, self.settings.anchor, covariance
        )
        return np.sqrt(np.maximum(np.diag(covariance), 0))

    def index(self) -> Array:
        """Return the user's index for the trial's own patients."""
        return self.units.to_user(self.trial.x @ self.fit.direction)

    def standardise(self, encoded: Array) -> Array:
        return (encoded - self.trial.centre) / self.trial.scale

    def limits(
        self, encoded: Array, contrasts: list[Array], level: float
    ) -> tuple[list[Array], list[Array]]:
        """Return the lower and the upper limits of each (m, K) contrast."""
        curves, x = self.rule._curves(encoded @ self.rule.coef_), self.standardise(encoded)
        pairs = [
            self.uncertainty.interval(x, c, (curves * c).sum(axis=1), level) for c in contrasts
        ]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    def recommended(self, index: Array) -> Array:
        """Return arm positions, or doses, at index values."""
        return self.study.basis.best(self.sign * self.rule._curve(index))

    @cached_property
    def treats_alike(self) -> bool:
        """Whether the rule gives all of the trial's patients one treatment."""
        return bool(np.ptp(self.recommended(self.index())) == 0)

    @cached_property
    @serial_blas()
    def uncertainty(self) -> EffectUncertainty:
        return EffectUncertainty.of(self.fit, self.engine())

    @cached_property
    @serial_blas()
    def cross_fit(self) -> CrossFit:
        if self.fit.fits is not None:
            return self.fit.fits
        return cross_fit(Baseline(self.trial, self.settings), self.settings, self.engine())

    @cached_property
    @serial_blas()
    def evidence(self) -> Evidence:
        return self.fit.evidence or weigh_evidence(self.trial, self.cross_fit)

    @cached_property
    @serial_blas()
    def held_out(self) -> HeldOut:
        return HeldOut.of(self.trial, self.cross_fit, self.settings.regularize)

    @cached_property
    @serial_blas()
    def value(self) -> Average:
        """The mean outcome under the rule, under the best single treatment, and the gain."""
        effect = self.rule._curve(self.index())
        return value_and_gain(self.trial, self.study.basis, self.held_out, self.sign, effect)

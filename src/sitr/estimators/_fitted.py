"""The state of a fitted SingleIndexEffect, on which summaries and inference are built."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import TypeVar

import numpy as np

from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.estimators._options import make_engine, working
from sitr.index._intervals import Uncertainty
from sitr.index._settings import Settings
from sitr.index._units import Units, coef_covariance
from sitr.rules._effect import Curve
from sitr.rules._rule import Policy
from sitr.selection._fit import Selection, make_baseline, make_learners
from sitr.selection._held_out import HeldOut, cross_fit
from sitr.selection._heterogeneity import LEVEL, Heterogeneity, judge_heterogeneity
from sitr.selection._specification import Specification, judge_specification
from sitr.selection._value import Value, value_of_rule
from sitr.smoothing._engine import Engine
from sitr.trial._assemble import Study
from sitr.trial._basis import Arms
from sitr.trial._design import Estimate, critical_value
from sitr.trial._trial import Trial, index_of, row_dot

_Result = TypeVar("_Result")


def _working(compute: Callable[["Fitted"], _Result]) -> Callable[["Fitted"], _Result]:
    @wraps(compute)
    def on_its_cores(fitted: "Fitted") -> _Result:
        with working(fitted.n_jobs):
            return compute(fitted)

    return on_its_cores


@dataclass(frozen=True)
class Fitted:
    """Whatever costs more than the fit needed is computed on first use."""

    study: Study
    selection: Selection
    sign: int  # 1 where higher is better
    backend: str | None
    n_jobs: int | None

    @property
    def trial(self) -> Trial:
        return self.study.trial

    @property
    def settings(self) -> Settings:
        return self.selection.solver.settings

    def engine(self) -> Engine:
        return make_engine(self.backend, self.n_jobs)

    @cached_property
    def units(self) -> Units:
        return Units.of(self.trial, self.selection.direction, self.settings.anchor)

    @cached_property
    def policy(self) -> Policy:
        """The rule that predicts and is saved: the selection's effect, in the user's units."""
        effect, basis, y = self.selection.effect, self.study.basis, self.trial.y
        bound = float(np.ptp(y)) if ((y == y.min()) | (y == y.max())).all() else np.inf
        curve, kept = effect.terms[0].curve, slice(None) if self.selection.shrinkage else [0, -1]
        values = effect.average + curve.values[kept]
        if isinstance(basis, Arms):
            values = np.clip(values, -bound, bound)
        curve = Curve(self.units.to_user(curve.knots[kept]), values)
        encoding = self.study.covariates.encoding
        return Policy(encoding, self.units.coef, curve, basis, self.sign, bound)

    @cached_property
    def coef_se(self) -> Array:
        direction, own = self.selection.direction, self.selection.covariance
        covariance = own.joint + np.diag(own.alone)
        covariance = coef_covariance(self.trial, direction, self.settings.anchor, covariance)
        return np.sqrt(np.maximum(np.diag(covariance), 0))

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the coefficients' errors."""
        design = self.trial.design
        return np.inf if design.units is None else max(1, design.n_units - self.trial.k - 1)

    def coef_margin(self, level: float) -> Array:
        return critical_value(self.freedom, level) * self.coef_se

    @cached_property
    def index(self) -> Array:
        """The user's index for the trial's own patients."""
        return self.units.to_user(index_of(self.trial.x, self.selection.direction))

    def standardise(self, encoded: Array) -> Array:
        columns = np.subtract(encoded.T, self.trial.centre[:, None], order="C")
        columns *= 1 / self.trial.scale[:, None]
        return columns.T

    def limits(self, encoded: Array, contrasts: Array, level: float) -> tuple[Array, Array]:
        """Return the lower and the upper limits of (m, J, K) contrasts, each (m, J)."""
        with working(self.n_jobs):
            estimate = row_dot(contrasts, self.policy.curves(encoded)[:, None])
            return self.uncertainty.limits(
                lambda at: self.standardise(encoded[at]), contrasts, estimate, level, self.engine()
            )

    def recommended(self, index: Array) -> Array:
        """Return arm positions, or doses, at index values."""
        policy = self.policy
        return np.concatenate(
            [policy.best(policy.curve(index[at])) for at in row_blocks(len(index))]
        )

    @cached_property
    def treats_alike(self) -> bool:
        """Whether the rule gives all of the trial's patients one treatment."""
        return bool(np.ptp(self.recommended(self.index)) == 0)

    @cached_property
    @_working
    def uncertainty(self) -> Uncertainty:
        return self.selection.uncertainty(self.engine())

    @cached_property
    @_working
    def held_out(self) -> HeldOut:
        if self.selection.held_out is not None:
            return self.selection.held_out
        settings, engine = self.settings, self.engine()
        baseline = make_baseline(self.selection.solver.training.plan, settings, engine)
        return cross_fit(baseline, make_learners(settings, engine), False)

    @cached_property
    @_working
    def test(self) -> Heterogeneity:
        return self.selection.test or judge_heterogeneity(self.trial, self.held_out)

    @cached_property
    @_working
    def _specification(self) -> Specification:
        return judge_specification(self.selection.solver.training, self.selection.found)

    @property
    def specification_pvalue(self) -> float:
        """One index cannot miss anything unless something varies, so both tests must reject."""
        return max(self._specification.pvalue, self.test.pvalue)

    @property
    def missed(self) -> list[str]:
        """The user's columns in which one index misses something. Empty unless the test rejects."""
        if self._specification.pvalue > LEVEL or self.test.pvalue > LEVEL:
            return []
        encoding = self.study.covariates.encoding
        sources = (encoding.features[j].source for j in self._specification.missed)
        return [encoding.sources[own].name for own in dict.fromkeys(sources)]

    @cached_property
    @_working
    def average(self) -> Estimate:
        """The population's mean of each of the basis's contrasts."""
        average = self.held_out.scores.mean(self.study.basis.contrasts()[1])
        return average.within(-self.policy.bound, self.policy.bound)

    @cached_property
    @_working
    def value(self) -> Value:
        effect = self.policy.curve(self.index)
        return value_of_rule(self.trial, self.held_out.scores, self.policy, effect)

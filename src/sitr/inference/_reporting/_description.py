"""What a fit is about: its names, its size and its scale."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from sitr.estimators._design_checks import cautions_of, estimand_sentence
from sitr.estimators._estimator import EffectEstimator, fitted_state

_UNIT = ContextVar("unit", default="")


@contextmanager
def in_unit(unit: str) -> Iterator[None]:
    """Give the outcome a unit, in whatever this thread describes meanwhile."""
    token = _UNIT.set(unit)
    try:
        yield
    finally:
        _UNIT.reset(token)


@dataclass(frozen=True)
class Description:
    outcome: str  # what the arms are compared in, such as the mean event-free time
    outcome_column: str
    treatment_column: str
    covariates: list[str]
    treatments: list[Any]  # labels or doses: the reference, and then each comparison's
    treatment_names: list[str]  # of those, for a sentence
    comparisons: list[str]
    n: int
    n_rows: int  # that `fit` was given, those of weight 0 included
    n_unweighted: int  # the rows of weight 0
    sign: int  # 1 where higher is better, and otherwise -1
    is_ratio: bool
    is_risk: bool  # whether a difference in the outcome is one in percentage points
    horizon: float | None  # None, unless the outcome is a time to an event
    is_incidence: bool  # whether to plot the cumulative incidence, and not survival
    of_compliers: bool
    estimand: str  # in a sentence, with what it assumes
    cautions: list[str]
    is_rank: bool
    column_unit: str  # of the outcome as it was measured

    @property
    def unit(self) -> str:
        """The unit of a difference in the outcome. It is empty if unknown, or for a probability."""
        return self.column_unit * (not self.is_risk)


def describe(model: EffectEstimator) -> Description:
    fitted = fitted_state(model)
    study = fitted.study
    basis, estimand = study.basis, study.outcome.estimand
    is_risk = study.outcome.is_risk or estimand.scale == "rank"
    return Description(
        outcome=study.outcome_name,
        outcome_column=study.column_names["y"],
        treatment_column=study.treatment_name,
        covariates=study.covariates.encoding.columns,
        treatments=basis.label(basis.singles()).tolist(),
        treatment_names=list(map(basis.name, basis.singles())),
        comparisons=basis.comparisons(),
        n=fitted.rows.size,
        n_rows=study.origin.n,
        n_unweighted=study.n_unweighted,
        sign=fitted.sign,
        is_ratio=estimand.is_ratio,
        is_risk=is_risk,
        horizon=estimand.horizon,
        is_incidence=estimand.target == "risk" or "competing" in study.outcome.columns,
        of_compliers=fitted.fitted_score.compliance is not None,
        estimand=estimand_sentence(fitted.score, study),
        cautions=cautions_of(fitted),
        is_rank=estimand.scale == "rank",
        column_unit=_UNIT.get(),
    )


def user_labels(model: EffectEstimator) -> list[str]:
    """Return every name, label and setting of the user's that a report may print."""
    study = fitted_state(model).study
    labels: list[object] = [
        *study.column_names.values(),
        *study.outcome.labels.values(),
        *study.basis.comparisons(),
        *study.cluster_names,
        *(stratum for strata in study.incomplete_strata.values() for stratum in strata),
        type(study.propensity_model).__name__,
        *model.get_params(deep=False).values(),
    ]
    for source in study.covariates.encoding.sources:
        labels += [source.name, *(source.levels or ())]
    return list(map(str, labels))

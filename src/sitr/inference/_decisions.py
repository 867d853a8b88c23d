"""The paper's measures of a rule: its IPW value, its correct decisions and its assignments."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sitr._checks import as_finite
from sitr._document import Printable, Section, Table
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._score import Rollout
from sitr.fitting._costed import own_choices
from sitr.rows._by_row import ByRow
from sitr.rules._pricing import read_pricing
from sitr.scores._columns import COLUMNS
from sitr.trial._arguments import RawTrial
from sitr.trial._basis import Arms

_DOSE_RANGES = 4


def ipw_value(
    model: EffectEstimator,
    X: Any,
    y: Any,
    treatment: Any,
    propensity: Any = None,
    *,
    strata: Any = None,
    event: Any = None,
    exposure: Any = None,
    received: Any = None,
    competing: Any = None,
    earlier: Any = None,
    frequency: Any = None,
) -> float:
    """Return the inverse-probability-weighted (IPW) estimate of the mean outcome under the rule.

    For arms it is the mean of y * [treatment is the recommended one] / (its propensity score). No
    patient has exactly the recommended dose, so for a dose the weight is the polynomial in dose
    that is unbiased under the model. On the training data it is optimistic: see `policy_value`.
    The other arguments are as for `SingleIndexEffect.fit`.
    """
    raw, fitted = RawTrial.of(locals(), COLUMNS), fitted_state(model)
    with fitted.running():
        return Rollout.of(fitted, raw).inverse_probability()


def correct_decisions(model: EffectEstimator, X: Any, true_link: ArrayLike) -> Array:
    """Return the share of patients for whom each g_k has the right sign, (K,).

    `true_link` holds the true g_1..g_K of each row of X, (m,) or (m, K).
    """
    policy, truth = fitted_state(model).policy, as_finite(true_link, "true_link")
    with fitted_state(model).running():
        estimate = policy.values(policy.encoding.transform(X)) @ policy.basis.to_link()
    truth = truth[:, None] if truth.ndim == 1 else truth
    if truth.shape != estimate.shape:
        raise ValueError(f"true_link must have shape {estimate.shape}; got {truth.shape}")
    return ((estimate > 0) == (truth > 0)).mean(axis=0)


@dataclass(frozen=True, repr=False, eq=False)
class AssignmentTable(Printable):
    """The outcome of `assignment_table`.

    Attributes
    ----------
    labels : list
        The arms, or ranges of dose.
    counts : (labels, labels) array
        Patients, by the treatment assigned (rows) and recommended (columns).
    """

    labels: list[Any]
    counts: Array

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each pair of treatments.

        The column `received` holds the assigned treatment, even if a patient did not comply.
        """
        received, recommended = map(
            list, zip(*itertools.product(self.labels, repeat=2), strict=True)
        )
        return {"received": received, "recommended": recommended, "n": self.counts.ravel().tolist()}

    def _sections(self) -> Sequence[Section]:
        names = [str(label) for label in self.labels]
        rows = [[name, *map(str, row)] for name, row in zip(names, self.counts, strict=True)]
        title = "Treatment assigned (rows) and recommended (columns)"
        return [Section(title, [Table(["", *names], rows)])]


def assignment_table(model: EffectEstimator) -> AssignmentTable:
    """Count the trial's patients by their assigned treatment and the one that the rule gives."""
    return assignments_under(model, None)


def assignments_under(model: EffectEstimator, cost: Any) -> AssignmentTable:
    study = (fitted := fitted_state(model)).study
    pricing = read_pricing(cost, None, study, study.basis)

    def choices() -> ByRow[Array]:
        with fitted.running():
            return fitted.choices() if pricing is None else own_choices(fitted, pricing)[0]

    if isinstance(basis := fitted.study.basis, Arms):
        counts = fitted.assignments if pricing is None else fitted.assigned(choices()).result()
        return AssignmentTable(list(basis.labels), counts[0].astype(int))
    pair = fitted.study.treatment, choices().held
    edges = np.linspace(min(map(np.min, pair)), max(map(np.max, pair)), _DOSE_RANGES + 1)
    labels = [f"{low:.3g} to {high:.3g}" for low, high in itertools.pairwise(edges)]
    counts = np.zeros((len(labels), len(labels)), int)
    np.add.at(counts, tuple(np.digitize(doses, edges[1:-1]) for doses in pair), 1)
    return AssignmentTable(labels, counts)

"""Cross-fitting a scikit-learn learner of the user's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.trial._folds import FOLDS
from sitr.trial._trial import Trial

_MAX_CLASSES = 20  # An outcome with more distinct values is refused for a classifier.


def is_classifier(learner: Any) -> bool:
    """Return False for a learner without scikit-learn's tags, on which its own test fails."""
    from sklearn import base  # Here, since it would cost every Dask worker 50 MB.

    return hasattr(learner, "__sklearn_tags__") and base.is_classifier(learner)


def cross_predict(template: Any, rows: Rows, target: Array, role: str = "baseline") -> ByRow[Array]:
    """Cross-fit the user's learner to the held rows, on the encoded columns in their own units."""
    from sklearn.base import clone

    trial, classifies = rows.held, role == "propensity" or is_classifier(template)
    if classifies and not hasattr(template, "predict_proba"):
        raise ValueError("baseline is a classifier without predict_proba, so it gives no mean")
    cause = (
        ". Missing or censored outcomes give every patient an AIPW pseudo-outcome, which may be "
        "any number. Use a regressor with squared error, or baseline='auto'"
    ) * (trial.imputed is not None)
    if classifies and (count := len(np.unique(target))) > _MAX_CLASSES:
        raise ValueError(
            f"baseline is a classifier, but y has {count} values{cause or '; use a regressor'}"
        )
    unseeded = [k for k, v in template.get_params().items() if "random_state" in k and v is None]
    encoded, prediction = trial.centre + trial.scale * trial.x, np.empty(trial.n)

    for train in rows.folds.outside(min(FOLDS, trial.design.n_units)):
        learner = clone(template).set_params(**dict.fromkeys(unseeded, rows.seed % 2**31))
        values, classes = np.unique(target[train], return_inverse=True)
        if len(values) == 1:  # Every event is in the fold that is left out.
            model = _Learned(None, values, role)
        else:
            try:
                learner.fit(encoded[train], classes if classifies else target[train])
            except ValueError as error:
                if cause and target.min() < 0:
                    raise ValueError(f"baseline failed: {str(error).rstrip('.')}{cause}") from error
                raise
            model = _Learned(learner, values if classifies else None, role)
        prediction[~train] = model.predict(encoded[~train])
    return rows.cross_fitted(prediction, model)


@dataclass(frozen=True)
class _Learned:
    learner: Any  # None where the outcome had one value
    values: Array | None  # of a classifier's classes
    role: str

    def predict(self, encoded: Array) -> Array:
        if self.values is None:
            prediction = np.ravel(self.learner.predict(encoded))
        elif self.learner is None:
            prediction = np.full(len(encoded), self.values[0])
        else:
            prediction = self.learner.predict_proba(encoded) @ self.values
        if not np.isfinite(prediction).all():
            raise ValueError(f"{self.role} predicted values that are not finite")
        return prediction

    def __call__(self, block: Trial) -> Array:
        return self.predict(block.centre + block.scale * block.x)

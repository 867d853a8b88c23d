"""A fit's results as JSON. With no path, time or version, the same data give the same bytes."""

from typing import Any

from sitr.estimators._effect import SingleIndexEffect, fitted_state
from sitr.estimators._summary import average_effects, standardised_weights
from sitr.fitting._intervals import critical_value
from sitr.inference import assignment_table, heterogeneity_test, policy_value

_DIGITS = 6  # The last few of a double's 16 differ from one processor to another.


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}") + 0.0


def results(model: SingleIndexEffect, n_rows: int) -> dict[str, Any]:
    fitted, value, table = fitted_state(model), policy_value(model), assignment_table(model)
    multiplier = critical_value(fitted.trial, 0.95)

    def estimate(centre: float, se: float) -> dict[str, float]:
        figures = centre, se, centre - multiplier * se, centre + multiplier * se
        return dict(zip(("estimate", "se", "lower", "upper"), map(_rounded, figures), strict=True))

    coefficients = zip(
        model.get_feature_names_out(),
        standardised_weights(fitted),
        model.coef_,
        model.coef_se_,
        strict=True,
    )
    return {
        "n": fitted.trial.n,
        "n_dropped": n_rows - fitted.trial.n,
        "arms": None if model.arms_ is None else model.arms_.tolist(),
        "higher_is_better": fitted.sign > 0,
        "average_effects": [
            {"comparison": name, **estimate(*pair)} for name, *pair in average_effects(fitted)
        ],
        "heterogeneity_pvalue": _rounded(heterogeneity_test(model).pvalue),
        "form": model.form_,
        "shrinkage": _rounded(model.shrinkage_),
        "recommended": [
            {"treatment": label, "n": int(n)}
            for label, n in zip(table.labels, table.counts.sum(axis=0), strict=True)
        ],
        "policy_value": estimate(value.estimate, value.se),
        "gain": estimate(value.gain, value.gain_se),
        "coefficients": [
            {"name": name, "weight": _rounded(weight), **estimate(coef, se)}
            for name, weight, coef, se in coefficients
        ],
        "converged": model.converged_,
    }

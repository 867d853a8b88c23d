"""A fit's results as JSON. With no path, time or version, the same data give the same bytes."""

from dataclasses import asdict
from typing import Any

import numpy as np

from sitr.estimators._estimator import EffectEstimator, fitted_state, index_state
from sitr.estimators._fitted import Fitted
from sitr.estimators._model_summary import standardised_weights
from sitr.estimators._single import SingleIndexEffect
from sitr.estimators._terms import EffectTerm, describe_terms
from sitr.inference import assignment_table, average_effect, heterogeneity_test, policy_value

_DIGITS = 6  # The last few of a double's 16 differ from one processor to another.


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}") + 0.0


def _estimate(*figures: float) -> dict[str, float]:
    return dict(zip(("estimate", "se", "lower", "upper"), map(_rounded, figures), strict=True))


def _index(model: SingleIndexEffect) -> dict[str, Any]:
    coefficients = zip(
        model.get_feature_names_out(),
        standardised_weights(index_state(model, "the index")),
        model.coef_,
        model.coef_se_,
        *model.conf_int().T,
        strict=True,
    )
    return {
        "shrinkage": _rounded(model.shrinkage_),
        "coefficients": [
            {"name": name, "weight": _rounded(weight), **_estimate(*figures)}
            for name, weight, *figures in coefficients
        ],
        "converged": model.converged_,
    }


def _measure(fitted: Fitted) -> dict[str, Any]:
    """A plain difference adds no keys."""
    outcome, arm = fitted.study.outcome, fitted.trial.arm
    if (own := outcome.follow_up) is None or (horizon := outcome.measure.horizon) is None:
        return {"scale": "ratio"} if outcome.measure.is_ratio else {}
    events, lost = (
        np.bincount(arm[each(horizon)], minlength=arm.max() + 1)
        for each in (own.events_by, own.lost_by)
    )
    counts = {"event": own.label, "events": events.tolist(), "censored": lost.tolist()}
    return asdict(outcome.measure) | counts


def _term(term: EffectTerm) -> dict[str, Any]:
    coef = [{name: _rounded(value) for name, value in own.items()} for own in term.coef]
    return asdict(term) | {
        "share": _rounded(term.share),
        "chance": _rounded(term.chance),
        "coef": coef,
    }


def results(model: EffectEstimator, n_rows: int) -> dict[str, Any]:
    fitted, value, table = fitted_state(model), policy_value(model), assignment_table(model)
    average = average_effect(model)
    averages = zip(
        average.comparisons, average.estimate, average.se, *average.conf_int(), strict=True
    )

    return {
        "n": fitted.trial.n,
        "n_dropped": n_rows - fitted.trial.n,
        "arms": None if model.arms_ is None else model.arms_.tolist(),
        "higher_is_better": fitted.sign > 0,
        **_measure(fitted),
        "average_effects": [
            {"comparison": name, **_estimate(*figures)} for name, *figures in averages
        ],
        "heterogeneity_pvalue": _rounded(heterogeneity_test(model).pvalue),
        "specification_pvalue": _rounded(fitted.specification_pvalue),
        "missed": fitted.missed,
        "form": model.form_,
        "recommended": [
            {"treatment": label, "n": int(n)}
            for label, n in zip(table.labels, table.counts.sum(axis=0), strict=True)
        ],
        "policy_value": _estimate(value.estimate, value.se, *value.conf_int()),
        "gain": _estimate(value.gain, value.gain_se, *value.gain_conf_int()),
        **(
            _index(model)
            if isinstance(model, SingleIndexEffect)
            else {"terms": list(map(_term, describe_terms(fitted)))}
        ),
    }

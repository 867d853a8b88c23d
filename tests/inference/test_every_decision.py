"""Each question about decisions, on each kind of outcome and design, and for both estimators."""

import pickle
from html import escape

import numpy as np
import pandas as pd
import pytest

import sitr

N, NAME, LEVEL, ARM = 1500, "<script>$a$", "<b>\x1b[2J", "<i>drug"
KINDS = ["clusters", "pairs", "time", "rate", "dose"]


def draw(kind, seed):
    """Treatment helps where the first covariate is positive, and harms elsewhere."""
    rng, row = np.random.default_rng(seed), np.arange(N)
    X = pd.DataFrame({NAME: rng.uniform(-1, 1, N), "site": rng.choice([LEVEL, "b"], N)})
    z = {"clusters": row // 15 % 2, "dose": rng.random(N)}.get(kind, row % 2)
    mean, years = np.exp(z * X[NAME].to_numpy()), rng.uniform(1, 4, N)
    options, y, told = {
        "clusters": ({}, rng.normal(mean, 0.5), {"groups": row // 15}),
        "pairs": ({}, rng.normal(mean, 0.5), {"strata": row // 2}),
        "time": (
            {"horizon": 2},
            np.minimum(time := rng.gamma(4, mean / 4), years),
            {"event": time < years},
        ),
        "rate": ({"scale": "ratio"}, rng.poisson(mean * years), {"exposure": years}),
        "dose": ({"dose_degree": 1}, rng.normal(mean, 0.3), {}),
    }[kind]
    options |= {} if kind == "dose" else {"control": "placebo"}
    return options, (X, y, z if kind == "dose" else np.where(z, ARM, "placebo")), told


@pytest.mark.by_chance
@pytest.mark.filterwarnings("ignore::sitr.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("estimator", [sitr.SingleIndexEffect, sitr.MultiIndexEffect])
@pytest.mark.parametrize("kind", KINDS)
def test_each_finds_who_benefits_and_travels_as_text(kind, estimator, seed):
    (options, trial, told), (_, new, told_again) = draw(kind, seed), draw(kind, seed + 1)
    model = estimator(**options).fit(*trial, **told)
    results = groups, ranking, curve, card, profile, again, *_ = (
        sitr.average_effect(model, NAME),
        sitr.ranking_curve(model),
        sitr.budget_curve(model),
        sitr.simple_rule(model),
        sitr.profile_table(model),
        sitr.validate(model, *new, **told_again),
        sitr.calibration_table(model),
        sitr.assignment_table(model),
    )
    assert (np.diff(groups.estimate[:, 0]) > 0).all()
    assert max(groups.pvalue, ranking.pvalue, again.ranking.pvalue) < 0.001
    assert min(curve.conf_int()[0][-1], card.gain_conf_int()[0], again.gain_conf_int()[0]) > 0
    assert card.covariates == [NAME]
    np.testing.assert_allclose(profile.values[0], [-0.5, 0.5], atol=0.15)
    for result in results:
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        assert len(pd.DataFrame(result.to_dict())) > 1
        assert "\x1b" not in repr(result)
        assert not any(tag in result._repr_html_() for tag in ("<script>", "<b>", "<i>"))
    assert all(escape(NAME) in own._repr_html_() for own in (groups, card, profile))

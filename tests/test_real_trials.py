"""Published trials, whose answers are known from plainer analyses."""

import numpy as np
import pandas as pd
import pytest

import sitr

ACTG = "age wtkg karnof cd40 cd80 hemo homo drugs race gender str2 symptom"


def fit(data, covariates, outcome, treatment, design=None, **settings):
    data = data.dropna(subset=[outcome, treatment])
    strata = {name: data[column] for name, column in (design or {}).items()}
    X = data[covariates.split()]
    return X, sitr.SingleIndexEffect(**settings).fit(X, data[outcome], data[treatment], **strata)


def test_actg_175_finds_age_whatever_the_seed(trials):
    data = pd.read_csv(trials / "actg175.csv").query("arms in (1, 2)")
    effects = []
    for seed in range(6):
        rows = data.sample(frac=1, random_state=seed)
        X, model = fit(rows, ACTG, "cd420", "arms", control=2, random_state=seed, backend="cpp")
        assert sitr.average_effect(model).estimate == pytest.approx(34, abs=4)
        assert np.argmax(np.abs(model.coef_ * X.std())) == 0
        effects.append(model.effect(data))
    se_of_average = np.sqrt((data.groupby("arms").cd420.var() / data.arms.value_counts()).sum())
    assert np.std(effects, axis=0).max() < 0.4 * se_of_average


def test_times_to_an_event_agree_with_kaplan_and_meier(trials):
    data = pd.read_csv(trials / "actg175.csv").query("arms in (0, 1)")
    for target, published, se in (("mean_time", 93.1, 14.7), ("survival", 0.792 - 0.630, 0.029)):
        _, model = fit(data, ACTG, "days", "arms", {"event": "cens"}, horizon=1000, target=target)
        assert sitr.average_effect(model).estimate == pytest.approx(published, abs=se)
    data = pd.read_sas(trials / "prostate.sas7bdat")
    _, model = fit(data, "AGE WT SZ HG SG HX BM", "SURVTIME", "RX", {"event": "CENS"}, horizon=48)
    assert sitr.average_effect(model).estimate == pytest.approx(1.1, abs=1.6)


def test_the_three_arm_email_trial_gives_one_index_whatever_the_seed(trials):
    data = pd.read_csv(trials / "hillstrom.csv")  # Its mens and womens are near copies.
    X = data[["recency", "history", "mens", "womens", "newbie"]]
    models = [
        sitr.SingleIndexEffect(random_state=seed).fit(X, data.visit, data.segment)
        for seed in range(4)
    ]
    assert len({(model.form_, *(model.coef_ != 0)) for model in models}) == 1


def test_all_arms_of_actg_175_fit_with_inference(trials):
    X, model = fit(pd.read_csv(trials / "actg175.csv"), ACTG, "cd420", "arms")
    np.testing.assert_allclose(model.effect(X).mean(axis=0), [67, 36, 38], atol=7)
    assert sitr.bootstrap(model, 39).n_failed == 0
    assert sitr.permutation_test(model, 39).benefit_regions[1]


def test_the_thornton_dose_trial_fits_with_inference(trials):
    X, model = fit(
        pd.read_stata(trials / "thornton_hiv.dta"), "age distvct", "got", "tinc", dose_degree=2
    )
    low, high = model.effect_interval(X, dose=2)
    assert 0.35 < low.mean() < 0.5 < high.mean() + 0.05
    assert sitr.bootstrap(model, 39).n_failed == 0
    assert sitr.permutation_test(model, 39).pvalue <= 0.05


def test_the_welfare_experiment_shows_heterogeneity(trials):
    X, model = fit(
        pd.read_csv(trials / "gss_welfare.csv"), "age polviews income educ marital sex", "Y", "D"
    )
    assert sitr.heterogeneity_test(model).pvalue < 1e-6
    assert model.effect(X).mean() == pytest.approx(-0.346, abs=0.01)
    assert (model.effect(X) < 0).mean() > 0.99


def test_the_periodontal_trial_shows_none(trials):
    data = pd.read_csv(trials / "opt.csv")
    _, model = fit(data, "Clinic Age BMI Education Hypertension Diabetes", "Birthweight", "Group")
    assert model.form_ == "constant"
    assert sitr.heterogeneity_test(model).pvalue > 0.05


def test_star_fits_with_schools_as_strata(trials):
    data, covariates = (
        pd.read_csv(trials / "star_kindergarten.csv"),
        "gender race birthyear gkfreelunch gksurban",
    )
    X, model = fit(
        data, covariates, "gktreadss", "gkclasstype", {"strata": "gkschid"}, control="REGULAR CLASS"
    )
    means = data.groupby(["gkschid", "gkclasstype"]).gktreadss.mean().unstack()
    gaps = (means["SMALL CLASS"] - means["REGULAR CLASS"]).dropna()
    by_school = np.average(gaps, weights=data.groupby("gkschid").gktreadss.count()[gaps.index])
    assert model.effect(X).mean(axis=0)[-1] == pytest.approx(by_school, abs=0.5)
    assert "Strata that lack arm REGULAR CLASS" in str(model.summary())


def test_the_womens_email_works_on_those_who_bought_womens_goods(trials):
    data = pd.read_csv(trials / "hillstrom.csv")
    _, model = fit(data, "recency history mens womens", "visit", "segment", control="No E-Mail")
    found = sitr.average_effect(model, by="womens")
    assert (np.abs(found.estimate[:, 1] - [0.011, 0.073]) < found.se[:, 1]).all()
    assert found.pvalue < 0.001

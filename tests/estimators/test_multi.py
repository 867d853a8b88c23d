"""MultiIndexEffect: what it finds, on which designs, and what can be asked of it."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from fits import rms, simulate

import sitr
from sitr.exceptions import ExtrapolationWarning, FitWarning


def two_arms(effect, n=2000, p=6, seed=0, noise=1.0, **options):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(n, p)), rng.integers(2, size=n)
    y = X[:, -1] + z * effect(X.T) + noise * rng.normal(size=n)
    return X, effect(X.T), sitr.MultiIndexEffect(**options).fit(X, y, z)


def found(model, share=0.03):
    return {(term.kind, *sorted(term.covariates)) for term in model.terms_ if term.share > share}


@cache
def clinic(seed):
    """A step in age, a level of a text column, and a slope in weight that differs by sex."""
    rng, n = np.random.default_rng(seed), 3000
    X = pd.DataFrame(
        {
            "age": rng.integers(30, 90, n),
            "weight": rng.normal(75, 10, n),
            "sex": rng.choice(["f", "m"], n),
            "site": rng.choice(["Bern", "Oslo", "Rome"], n),
            "height": rng.normal(170, 9, n),
        }
    )
    effect = (
        1.5 * (X.age > 64)
        + (X.site == "Oslo")
        + np.where(X.sex == "m", 1, -1) * (X.weight - 75) / 20
        - 1
    )
    arm = pd.Series(rng.choice(["control", "drug"], n), name="arm")
    y = (X.height / 9 + (arm == "drug") * effect + rng.normal(size=n)).rename("score")
    return X, y, arm, effect.to_numpy(), sitr.MultiIndexEffect().fit(X, y, arm)


@pytest.mark.by_chance
def test_terms_are_named_in_the_users_columns_with_their_shares(seed):
    X, y, arm, _, model = clinic(seed)
    assert found(model) == {("step", "age"), ("step", "site"), ("product", "sex", "weight")}
    true = np.c_[X.age > 64, X.site == "Oslo", np.where(X.sex == "m", 1, -1) * (X.weight - 75)]
    plain = np.c_[true, np.ones(len(X))]
    slopes = np.linalg.lstsq(np.c_[plain * np.c_[arm == "drug"], plain, X.height], y, None)[0]
    variances = dict(zip(("age", "site", "weight"), (true * slopes[:3]).var(axis=0), strict=True))
    for term in model.terms_[:3]:
        (own,) = (variances[name] for name in term.covariates if name in variances)
        assert term.share == pytest.approx(own / sum(variances.values()), abs=0.03)
    assert "step up at 64.5" in str(model.summary())


@pytest.mark.by_chance
def test_terms_sum_to_the_effect_less_its_average(seed):
    X, *_, truth, model = clinic(seed)
    effect, terms = model.effect(X), model.effect_terms(X)
    assert terms.shape == (len(X), len(model.terms_))
    np.testing.assert_allclose(terms.sum(axis=1), effect - effect.mean(), atol=1e-9)
    low, high = model.effect_interval(X, 0.999)
    assert rms(effect - truth) < 0.15
    assert np.mean((low < truth) & (truth < high)) > 0.9
    known_terms = 2 * 3.29 * np.sqrt(4 * 4 / len(X))  # the width by least squares on those four
    assert np.mean(high - low) < 2 * known_terms


@pytest.mark.by_chance
def test_intervals_widen_by_a_product_that_was_not_fitted(monkeypatch, seed):
    monkeypatch.setattr("sitr.learners.terms._products.Pairs.likeliest", lambda *_: [])
    monkeypatch.setattr("sitr.learners.terms._search.likeliest_start", lambda *_: None)
    X, truth, model = two_arms(
        lambda x: np.sign(x[0]) * (2 + 0.5 * np.sign(x[1])), n=6000, seed=seed
    )
    assert found(model) == {("step", "x0")}
    with pytest.warns(FitWarning, match="misses part"):
        low, high = model.effect_interval(X)
    assert np.mean(high - low) / (2 * 1.96) == pytest.approx(0.5, rel=0.2)
    assert np.mean((low < truth) & (truth < high)) > 0.95


@pytest.mark.by_chance
def test_inference_without_an_index_holds_the_truth(seed):
    X, y, arm, truth, model = clinic(seed)
    low, high = sitr.average_effect(model).conf_int(0.99)
    assert low < truth.mean() < high
    low, high = sitr.policy_value(model).gain_conf_int(0.99)
    assert 0 < low < np.maximum(truth, 0).mean() - max(0, truth.mean()) < high
    table = sitr.calibration_table(model)
    assert (np.abs(table.observed - table.predicted) < 3.5 * table.se).all()
    assert np.corrcoef(sitr.effect_scores(model)[:, 0], truth)[0, 1] > 0.35
    assert sitr.heterogeneity_test(model).pvalue < 1e-6
    assert sitr.specification_test(model).pvalue > 0.01
    assert sitr.assignment_table(model).counts[:, 1].sum() == np.sum(model.recommend(X) == "drug")
    assert sitr.correct_decisions(model, X, truth) > 0.9
    best = np.mean(X.height / 9 + np.maximum(truth, 0))
    assert model.score(X, y, arm) == pytest.approx(best, abs=3.5 * y.std() * np.sqrt(2 / len(y)))


@pytest.mark.parametrize(
    "question",
    [
        sitr.bootstrap,
        sitr.permutation_test,
        sitr.plot.effect_curve,
        sitr.plot.coefficients,
        sitr.plot.bandwidth,
        sitr.plot.dose_response,
    ],
)
def test_a_question_about_one_index_is_refused(question):
    with pytest.raises(TypeError, match=f"{question.__name__} is about one index"):
        question(clinic(0)[-1])


def test_a_member_of_one_index_is_missing_with_a_reason():
    with pytest.raises(AttributeError, match=r"'coef_'.*See terms_"):
        _ = clinic(0)[-1].coef_


def test_a_pickle_and_a_saved_rule_give_the_models_answers(tmp_path):
    X, *_, model = clinic(0)
    model.save(tmp_path / "rule.json")
    rule = sitr.load(tmp_path / "rule.json")
    for other in (rule, pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(other.effect(X), model.effect(X))
        np.testing.assert_array_equal(other.recommend(X, 0.3), model.recommend(X, 0.3))
    with pytest.raises(ValueError, match="no one index"):
        rule.index(X)


def test_a_patient_beyond_a_terms_range_is_warned_of():
    X, *_, model = clinic(0)
    with pytest.warns(ExtrapolationWarning, match="1 of 1 patients have a value of age"):
        model.effect(X[:1].assign(age=140))


@pytest.mark.parametrize(("name", "form"), [("sim2", "flexible"), ("constant", "constant")])
def test_where_one_index_or_none_is_enough_it_is_the_single_fit(tmp_path, name, form):
    for seed in range(6):  # In one trial of five, a sum of terms looks a little likelier.
        trial = simulate(name, n := 600, seed)
        data, chance = (trial.X, trial.y, trial.treatment), trial.propensity
        if (multi := sitr.MultiIndexEffect().fit(*data, propensity=chance)).form_ == form:
            break
    single = sitr.SingleIndexEffect().fit(*data, propensity=chance)
    np.testing.assert_allclose(multi.effect(trial.X), single.effect(trial.X), atol=1e-9)
    assert multi.effect_terms(trial.X).shape == (n, len(multi.terms_)) == (n, name == "sim2")
    assert "The terms" in str(multi.summary())
    multi.save(tmp_path / "rule.json")
    assert sitr.load(tmp_path / "rule.json").coef_ is not None


def two_hinges(x):
    return np.maximum(x[0] + x[1] + x[2], 0) - np.maximum(x[3] + x[4], 0)


@pytest.mark.by_chance
@pytest.mark.parametrize(
    ("effect", "n", "terms", "bound"),
    [
        (two_hinges, 2000, {("curve", "x0", "x1", "x2"), ("curve", "x3", "x4")}, 0.25),
        (two_hinges, 40_000, {("curve", "x0", "x1", "x2"), ("curve", "x3", "x4")}, 0.06),
        (lambda x: x[0] * x[1], 2000, {("product", "x0", "x1")}, 0.15),
        (lambda x: 2.0 * (x[2] > 0.4), 2000, {("step", "x2")}, 0.15),
        (lambda x: 3.0 * (np.abs(x[2]) < 0.7), 4000, {("curve", "x2")}, 0.25),
    ],
)
def test_the_true_terms_are_found(effect, n, terms, bound, seed):
    X, truth, model = two_arms(effect, n, seed=seed)
    assert found(model) == terms
    assert rms(model.effect(X) - truth) < bound


def line_and_step(x):
    return x[0] / 2 + (x[1] > 0.5)


@pytest.mark.by_chance
@pytest.mark.parametrize("correlation", [0.97, 0.995])
def test_a_change_between_two_readings_is_followed(correlation, seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(2000, 5)), rng.integers(2, size=2000)
    change = X[:, 1].copy()
    X[:, 1] = X[:, 0] + np.sqrt(1 / correlation**2 - 1) * change
    truth = change + 2 * np.abs(X[:, 2])
    model = sitr.MultiIndexEffect().fit(X, z * truth + rng.normal(size=2000), z)
    assert rms(model.effect(X) - truth) < 0.18
    assert model.terms_[0].covariates == ["x2"]
    assert model.terms_[0].share == pytest.approx(4 * (1 - 2 / np.pi) / truth.var(), abs=0.08)


@pytest.mark.by_chance
def test_a_pure_product_is_found_among_many_covariates(seed):
    *_, model = two_arms(lambda x: x[11] * x[35] + x[3], 1600, 50, seed)
    assert found(model) == {("product", "x11", "x35"), ("line", "x3")}


@pytest.mark.by_chance
def test_covariates_of_two_values_get_plain_terms_and_narrow_intervals(seed):
    rng = np.random.default_rng(seed)
    X, z = rng.integers(2, size=(2000, 6)), rng.integers(2, size=2000)
    y = z * (2 * X[:, 0] * X[:, 1] - X[:, 2]) + rng.normal(size=2000)
    model = sitr.MultiIndexEffect().fit(X, y, z)
    assert found(model) == {("product", "x0", "x1"), *(("step", f"x{j}") for j in range(3))}
    assert np.diff(model.effect_interval(X), axis=0).mean() < 0.8


@pytest.mark.by_chance
def test_quiet_patients_count_for_more(seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(3000, 4)), rng.integers(2, size=3000)
    y = z * line_and_step(X.T) + np.where(X[:, 2] > 0, 4, 0.4) * rng.normal(size=3000)
    # Unweighted least squares on the two true terms would have an error of about 0.15.
    assert np.std(sitr.MultiIndexEffect().fit(X, y, z).effect(X) - line_and_step(X.T)) < 0.13


@pytest.mark.by_chance
def test_terms_are_found_among_many_covariates(seed):
    X, truth, model = two_arms(line_and_step, 1500, 120, seed)
    assert {name for _, *names in found(model, 0.1) for name in names} == {"x0", "x1"}
    assert rms(model.effect(X) - truth) < 0.25


@pytest.mark.by_chance
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_an_effect_that_dwarfs_the_noise_is_followed_closely(noise, seed):
    X, truth, model = two_arms(lambda x: x[0] + np.sin(2 * x[1]), seed=seed, noise=noise)
    inner = np.abs(X[:, 1]) < 2.5  # Beyond, a few patients cannot show a wave.
    assert rms((model.effect(X) - truth)[inner]) < 0.02


def test_threads_and_units_change_nothing():
    rng = np.random.default_rng(2)
    X, z = rng.normal(size=(17_000, 3)), rng.integers(2, size=17_000)
    y = z * line_and_step(X.T) + rng.normal(size=len(z))
    one, two = (sitr.MultiIndexEffect(n_jobs=jobs).fit(X, y, z).effect(X) for jobs in (1, 2))
    np.testing.assert_array_equal(one, two)
    moved = 1000 - X * [1e3, 1e-3, 1]
    np.testing.assert_allclose(
        sitr.MultiIndexEffect().fit(moved, 1e6 * y, z).effect(moved) / 1e6, one, atol=0.02
    )


@pytest.mark.by_chance
def test_one_wild_outcome_at_a_covariates_end_is_no_term(seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(1000, 4)), rng.integers(2, size=1000)
    y = z * X[:, 0] / 2 + rng.normal(size=1000)
    y[X[:, 1].argmax()] += 12
    assert np.abs(sitr.MultiIndexEffect().fit(X, y, z).effect(X) - X[:, 0] / 2).max() < 1


def test_what_the_terms_miss_is_reported():
    X, _, model = two_arms(lambda x: 3.0 * (x[:3] > 0).all(axis=0), 3000)
    assert set(sitr.specification_test(model).missed) == {"x0", "x1", "x2"}
    with pytest.warns(FitWarning, match="the fit misses part of the effect"):
        model.effect_interval(X)


@pytest.mark.by_chance
@pytest.mark.parametrize("design", ["pairs", "clusters", "weights", "chances"])
def test_every_design_is_respected(design, seed):
    rng, n = np.random.default_rng(seed), 3000
    X, z, level = rng.normal(size=(n, 4)), rng.integers(2, size=n), np.zeros(n)
    if design == "pairs":
        z[1::2], level = 1 - z[::2], 3 * rng.normal(size=n // 2).repeat(2)
        told = {"strata": np.arange(n) // 2}
    elif design == "clusters":
        z, level = z[:150].repeat(20), rng.normal(size=150).repeat(20) / 2
        told = {"groups": np.arange(n) // 20}
    elif design == "weights":
        told = {"sample_weight": np.exp(X[:, 0] / 2)}
    else:
        told = {"propensity": np.where(X[:, 1] > 0, 0.2, 0.7)}
        z = 1 * (rng.random(n) < told["propensity"])
    truth = line_and_step(X.T)
    model = sitr.MultiIndexEffect().fit(X, level + z * truth + rng.normal(size=n), z, **told)
    assert {name for _, *names in found(model, 0.1) for name in names} == {"x0", "x1"}
    assert np.std(model.effect(X) - truth) < 0.2
    mean = np.average(model.effect_terms(X), axis=0, weights=told.get("sample_weight"))
    np.testing.assert_allclose(mean, 0, atol=1e-9)


@pytest.mark.by_chance
def test_arms_may_depend_on_different_covariates_whichever_is_the_control(seed):
    rng = np.random.default_rng(seed)
    X, arm = rng.normal(size=(5000, 4)), rng.integers(3, size=5000)
    means = np.c_[0 * arm, X[:, 0], 1.5 * (X[:, 1] > 0)]
    y = means[np.arange(5000), arm] + rng.normal(size=5000)
    model, other = (sitr.MultiIndexEffect(control=own).fit(X, y, arm) for own in (0, 2))
    effect, (low, high) = model.effect(X), model.effect_interval(X)
    assert rms(effect - means[:, 1:]) < 0.17
    assert np.mean((low < means[:, 1:]) & (means[:, 1:] < high)) > 0.9
    np.testing.assert_allclose(
        model.effect_terms(X).sum(axis=1), effect - effect.mean(0), atol=1e-9
    )
    np.testing.assert_allclose(other.effect(X)[:, 0], -effect[:, 1], atol=0.02)


@pytest.mark.by_chance
def test_a_dose_has_terms_for_each_power(seed):
    rng = np.random.default_rng(seed)
    X, dose = rng.normal(size=(3000, 4)), 2 * rng.random(3000)
    first, second = 2 + X[:, 0], -1 - 0.5 * (X[:, 1] > 0)
    y = dose * first + dose**2 * second + rng.normal(size=3000) / 2
    model = sitr.MultiIndexEffect(dose_degree=2).fit(X, y, dose)
    assert rms(model.recommend(X) - np.clip(-first / second / 2, 0, 2)) < 0.08
    effect, terms = model.effect(X, 1.5), model.effect_terms(X, 1.5)
    np.testing.assert_allclose(terms.sum(axis=1), effect - effect.mean(), atol=1e-9)
    np.testing.assert_allclose(model.effect_terms(X) @ [1.5, 1.5**2], terms, atol=1e-9)
    assert "best dose" in str(model.summary())


def test_a_risk_difference_stays_possible(tmp_path):
    rng = np.random.default_rng(7)
    X, z = rng.normal(size=(3000, 3)), rng.integers(2, size=3000)
    y = rng.random(3000) < 0.01 + z * (X[:, 0] / 3 + (X[:, 1] > 0) * 0.7).clip(0, 1)
    model = sitr.MultiIndexEffect().fit(X, y, z)
    model.save(tmp_path / "rule.json")
    for effect in (model.effect(X), sitr.load(tmp_path / "rule.json").effect(X)):
        assert np.abs(effect).max() <= 1
        assert np.ptp(effect - model.effect_terms(X).sum(axis=1)) < 1e-9


@pytest.mark.parametrize(("n", "p", "values"), [(30, 1, 30), (60, 3, 2), (200, 2, 3)])
def test_tiny_and_discrete_trials_fit(n, p, values):
    rng = np.random.default_rng(8)
    X, z = rng.integers(values, size=(n, p)) / (values - 1), np.arange(n) % 2
    model = sitr.MultiIndexEffect().fit(X, z * 5 * X[:, 0] ** 2 + rng.normal(size=n) / 4, z)
    assert rms(model.effect(X) - 5 * X[:, 0] ** 2) < 0.6
    assert "x0" in str(model.summary())
    assert np.isfinite(model.effect_interval(X)).all()

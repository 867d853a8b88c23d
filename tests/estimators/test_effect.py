"""What a fitted SingleIndexEffect returns."""

import numpy as np
import pytest
from fits import dose_for, fit_to, fitted, simulate
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.exceptions import NotFittedError

import sitr
from sitr.trial._basis import learn_dose
from sitr.trial.tables._columns import Column

SIMULATIONS = ["sim1", "sim2", "sim3", "sim4", "sim5", "sim6"]


@pytest.mark.by_chance
@pytest.mark.parametrize("regularize", [True, False])
@pytest.mark.parametrize("name", SIMULATIONS)
def test_the_truth_is_recovered_from_cold(name, regularize, seed):
    trial, model = fitted(name, 600, seed, anchor=0, regularize=regularize)
    assert model.converged_
    assert (np.abs(model.coef_ - trial.coef) <= 3.5 * model.coef_se_).all()
    assert model.coef_se_.max() < 0.15
    np.testing.assert_allclose(model.index(trial.X), trial.X @ model.coef_)
    best = trial.value(trial.X, trial.best_treatment(trial.X))
    assert trial.value(trial.X, model.recommend(trial.X)) > best - 0.04

    dose = dose_for(trial)
    truth, effect = trial.effect(trial.X, dose), model.effect(trial.X, dose)
    low, high = model.effect_interval(trial.X, dose=dose)
    assert low.shape == high.shape == effect.shape == truth.shape
    assert np.median(high - low) < 1
    low, high = model.effect_interval(trial.X, 0.99, dose)
    assert ((low <= truth) & (truth <= high)).mean() > 0.85


@pytest.mark.parametrize("backend", ["cython", "numpy"])
@pytest.mark.parametrize("name", ["sim4", "sim5"])
def test_backends_give_the_same_fit(name, backend):
    (trial, expected), (_, model) = (fitted(name, 200, backend=b) for b in ("cpp", backend))
    np.testing.assert_allclose(model.effect(trial.X), expected.effect(trial.X), atol=1e-5)


@pytest.mark.parametrize("kernel", ["epanechnikov", "triweight"])
def test_other_kernels_work(kernel):
    trial, model = fitted("sim2", anchor=0, kernel=kernel)
    np.testing.assert_allclose(model.coef_, trial.coef, atol=0.25)
    assert (model.coef_ != fitted("sim2", anchor=0)[1].coef_).any()


def test_the_interval_includes_the_uncertainty_of_the_coefficients():
    _, model = fitted("sim3", anchor=0)
    low, high = model.effect_interval([[0, 0], [4, 4]])  # the same index, nearly
    assert np.diff(high - low) > 0.05


@pytest.mark.by_chance
def test_the_interval_of_a_linear_effect_is_a_little_wider_than_that_of_least_squares(seed):
    trial, model = fitted("sim3", 1000, seed)
    terms = np.c_[np.ones(1000), trial.X]
    design = np.c_[terms, terms * trial.treatment[:, None]]
    covariance = 0.3**2 * np.linalg.inv(design.T @ design)[3:, 3:]
    exact = 2 * 1.96 * np.sqrt(((terms @ covariance) * terms).sum(axis=1))
    low, high = model.effect_interval(trial.X)
    assert 0.95 < np.quantile((high - low) / exact, 0.05) < np.median((high - low) / exact) < 1.7


def test_a_doses_effect_is_the_links_polynomial():
    trial, model = fitted("sim6", anchor=0)
    link = model.link(model.index(trial.X))
    np.testing.assert_allclose(model.effect(trial.X, dose=0.3), link @ [0.3, 0.09], atol=1e-9)
    with pytest.raises(ValueError, match="pass dose="):
        model.effect(trial.X)


@given(seed=st.integers(0, 2**32), degree=st.integers(1, 6), flat=st.booleans())
def test_the_best_dose_beats_every_dose_in_range(seed, degree, flat):
    rng = np.random.default_rng(seed)
    dose = learn_dose(Column(rng.uniform(10, 50, 100)), degree, (15, 45))
    curves, cost = rng.normal(size=(20, degree)), rng.normal(size=20) / 10
    curves[:, -1] *= not flat
    best, grid = dose.best(curves, cost), np.linspace(15, 45, 501)
    assert ((best >= 15) & (best <= 45)).all()
    net = (curves * dose.expand(best)).sum(axis=1) - cost * best
    assert (net >= (curves @ dose.expand(grid).T - cost[:, None] * grid).max(axis=1) - 1e-7).all()


def test_a_cubic_dose_in_real_units_with_allocation_by_covariate():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 3))
    design = stats.uniform(20 + 10 * (x[:, 2] > 0), 100)
    z, peak = design.rvs(random_state=rng), 75 + 20 * np.tanh(x[:, 0] - x[:, 1])
    y = 3 * x[:, 2] - (z - peak) ** 2 / 500 + rng.normal(size=3000) / 2
    model = sitr.SingleIndexEffect(dose_degree=3, dose_range=(30, 90)).fit(
        x, y, z, propensity=design
    )
    assert np.abs(model.recommend(x) - np.minimum(peak, 90)).mean() < 2
    assert model.recommend(x).max() == 90


def test_cost_shifts_the_decision():
    trial, model = fitted("sim5")
    effect = model.effect(trial.X)
    expected = np.argmax(np.insert(effect - [0.5, -1], 0, 0, axis=1), axis=1)
    for cost in ({1: 0.5, 2: -1}, [0.5, -1], [1, 1.5, 0], np.tile([0.5, -1], (600, 1))):
        np.testing.assert_array_equal(model.recommend(trial.X, cost), expected)
    np.testing.assert_array_equal(model.recommend(trial.X, 1) > 0, effect.max(axis=1) > 1)
    with pytest.raises(ValueError, match="cost names 7"):
        model.recommend(trial.X, {7: 1})


@pytest.mark.parametrize("name", ["sim4", "sim5", "sim6"])
def test_lower_is_better_mirrors_the_rule_but_not_the_effect(name):
    trial, model = fitted(name)
    mirror = sitr.SingleIndexEffect(higher_is_better=False, dose_degree=trial.dose_degree)
    data = trial.X, -trial.y, trial.treatment
    mirror.fit(*data, propensity=trial.propensity)
    dose = dose_for(trial)
    np.testing.assert_allclose(
        mirror.effect(trial.X, dose), -model.effect(trial.X, dose), atol=1e-5
    )
    np.testing.assert_allclose(
        mirror.recommend(trial.X, 0.2), model.recommend(trial.X, 0.2), atol=1e-5
    )
    value = model.score(trial.X, trial.y, trial.treatment, trial.propensity)
    assert mirror.score(*data, trial.propensity) == pytest.approx(value)
    assert sitr.policy_value(mirror).gain == pytest.approx(sitr.policy_value(model).gain)


@pytest.mark.by_chance
@pytest.mark.filterwarnings("ignore::sitr.exceptions.ExtrapolationWarning")
@pytest.mark.parametrize("name", ["sim4", "sim5", "sim6"])
def test_score_and_ipw_value_estimate_the_rules_value(name, seed):
    (_, model), new = fitted(name), simulate(name, 200_000, seed + 1)
    usual = np.abs(new.X @ new.coef) < 2.5  # A cubic's tails would be most of the error.
    X, chances = new.X[usual], new.propensity if new.dose_degree else new.propensity[usual]
    data, truth = (X, new.y[usual], new.treatment[usual], chances), new.value(X, model.recommend(X))
    assert model.score(*data) == pytest.approx(truth, abs=0.03)
    assert sitr.ipw_value(model, *data) == pytest.approx(truth, abs=0.06)


def test_score_takes_the_baseline_out_of_its_noise():
    """The rule's arm has half of 500 patients, so the error is sqrt(2 / 500) = 0.063 at best.

    Left in, a baseline with an SD of 5 would make it sqrt(27 / 500) = 0.23.
    """
    rng, errors = np.random.default_rng(0), []

    def draw(n):
        X, z = rng.normal(size=(n, 3)), rng.integers(2, size=n)
        return X, 5 * X[:, 2] + z * X[:, 0] + rng.normal(size=n), z

    model = sitr.SingleIndexEffect().fit(*draw(1000))
    for X, y, z in map(draw, [500] * 40):
        truth = np.mean(5 * X[:, 2] + model.recommend(X) * X[:, 0])
        errors.append(model.score(X, y, z, 0.5) - truth)
    assert np.sqrt(np.mean(np.square(errors))) < 0.1


def test_an_unfitted_model_says_so():
    with pytest.raises(NotFittedError):
        sitr.SingleIndexEffect().effect([[0]])


def test_verbose_reports_on_standard_error(capsys):
    fit_to(simulate("sim3", 600, 0), verbose=True)
    out, err = capsys.readouterr()
    assert (out, err.count("sitr: ")) == ("", 2)


@pytest.mark.parametrize("name", ["sim2", "sim5", "sim6", "constant"])
def test_the_summary_leads_with_the_answer_and_fits_a_terminal(name):
    summary = fitted(name)[1].summary()
    titles = [line.split()[0] for line in str(summary).splitlines() if line[:1].strip()]
    assert titles == ["Average", "Do", "Who", "What", "The", "Diagnostics"]
    assert max(map(len, str(summary).splitlines())) <= 88
    assert summary._repr_html_().count("<h4>") == 6


def test_long_and_marked_up_labels_stay_text():
    trial = simulate("sim3", 600, 0)
    labels = np.where(trial.treatment, "<script>" + "x" * 200, "a\x1b[2Jb")
    summary = sitr.SingleIndexEffect().fit(trial.X, trial.y, labels).summary()
    assert max(map(len, str(summary).splitlines())) <= 88
    assert "\x1b" not in str(summary)
    assert "<script>" not in summary._repr_html_()

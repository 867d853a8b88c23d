"""Expected outcomes of a bounded outcome."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import sitr

pytestmark = pytest.mark.filterwarnings("ignore::sitr.exceptions.ExtrapolationWarning")
SCALES = pytest.mark.parametrize("scale", ["difference", "ratio"])


def draw(seed, n, risk, p=4, arms=2):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(n, p)), rng.integers(arms, size=n)
    return X, 1.0 * (rng.random(n) < risk(X, z)), z


def logistic(X, z):
    return expit(-2.5 + X[:, 0] + 0.5 * X[:, 1] - 0.3 * z)


@SCALES
@pytest.mark.parametrize(("arms", "low", "high"), [(2, 0, 1), (3, 0, 1), (2, 1, 2)])
def test_risks_are_strictly_inside_and_differ_by_the_effect(scale, arms, low, high, tmp_path):
    X, y, z = draw(0, 3000, lambda X, z: expit(2 * X[:, 0] + 0.4 * z), arms=arms)
    model = sitr.SingleIndexEffect(scale=scale).fit(X, low + (high - low) * y, z)
    risks = model.expected_outcome(far := np.r_[X, 50 * X])
    assert low < risks.min() < risks.max() < high
    against = np.divide if scale == "ratio" else np.subtract
    effects = model.effect(far).reshape(len(far), -1)
    np.testing.assert_allclose(against(risks[:, 1:], risks[:, :1]), effects, atol=1e-12)
    model.save(tmp_path / "rule.json")
    np.testing.assert_array_equal(sitr.load(tmp_path / "rule.json").expected_outcome(far), risks)


@pytest.mark.by_chance
@SCALES
@pytest.mark.parametrize(("n", "excess"), [(600, 1.07), (20_000, 1.02)])
def test_log_loss_is_near_that_of_the_true_logistic_model(scale, n, excess, seed):
    (X, y, z), (new, outcome, arm) = draw(seed, n, logistic), draw(seed + 1, 20_000, logistic)
    risks = sitr.SingleIndexEffect(scale=scale).fit(X, y, z).expected_outcome(new)
    rival = LogisticRegression().fit(np.c_[X, z], y).predict_proba(np.c_[new, arm])
    assert log_loss(outcome, risks[np.arange(len(arm)), arm]) < excess * log_loss(outcome, rival)


@pytest.mark.by_chance
@pytest.mark.parametrize("p", [4, 120])
def test_a_risk_that_is_no_function_of_one_index_is_followed(p, seed):
    def risk(X, z):
        return expit(-2 + 0.7 * X[:, 0] ** 2 + X[:, 1] * X[:, 2] + X[:, 3])

    X, y, z = draw(seed, 4000, risk, p)
    risks = sitr.SingleIndexEffect().fit(X, y, z).expected_outcome(X)
    assert np.sqrt(np.mean((risks[:, 0] - risk(X, 0)) ** 2)) < 0.06  # The risk's SD is 0.26.


@pytest.mark.by_chance
def test_an_arm_that_all_but_prevents_the_event_keeps_its_low_risk(seed):
    X, y, z = draw(seed, 8000, lambda X, z: np.where(z, 0.01, 0.3))
    risks = sitr.SingleIndexEffect().fit(X, y, z).expected_outcome(X).mean(axis=0)
    np.testing.assert_allclose(risks, [y[z == 0].mean(), y[z == 1].mean()], atol=0.004)


def test_a_doses_risk_is_strictly_inside():
    rng = np.random.default_rng(0)
    X, dose = rng.normal(size=(1500, 2)), rng.random(1500)
    y = rng.random(1500) < expit(2 * X[:, 0] + 2 * dose - 2)
    model = sitr.SingleIndexEffect(dose_degree=1).fit(X, y, dose)
    risks = np.array([model.expected_outcome(X, each) for each in (0, 0.5, 1)])
    assert 0 < risks.min() < risks.max() < 1


@SCALES
def test_in_gusto_risks_are_as_good_as_logistic_regressions(trials, scale):
    data = pd.read_csv(trials / "gusto.csv")
    X = pd.get_dummies(data[["age", "sex", "Killip", "sysbp", "pulse", "pmi", "miloc"]]) * 1.0
    X, y, z = X.to_numpy(), data.day30.to_numpy(), pd.factorize(data.tx)[0]
    with pytest.warns(sitr.exceptions.DataWarning, match="set aside"):
        model = sitr.SingleIndexEffect(scale=scale).fit(X[::2], y[::2], z[::2])
    risks, columns = model.expected_outcome(X[1::2]), np.c_[(X - X.mean(0)) / X.std(0), z]
    rival = LogisticRegression().fit(columns[::2], y[::2]).predict_proba(columns[1::2])
    assert 0 < risks.min() < risks.max() < 1
    ours = risks[np.arange(len(risks)), z[1::2]]
    assert log_loss(y[1::2], ours) < 1.01 * log_loss(y[1::2], rival)

"""Each method's coefficients solve the paper's equation, as the numpy reference evaluates it."""

from dataclasses import replace

import numpy as np
import pytest
from fits import fit_to, fitted, simulate

from sitr import SingleIndexEffect
from sitr.exceptions import ConvergenceWarning
from sitr.learners.index._equations import Efficient
from sitr.smoothing import local_linear

# Wide enough that no window of these trials is widened, which the paper does not do.
LITERAL = {"baseline": None, "regularize": False, "anchor": 0, "bandwidth": 3.0}


def reference(trial, coef, z, mean, variance, y=None, bandwidth=LITERAL["bandwidth"]):
    index = trial.X @ coef
    return local_linear(
        index,
        trial.y if y is None else y,
        z,
        mean,
        variance,
        bandwidth * index.std(),
        covariates=trial.X[:, 1:],
        backend="numpy",
    )


def size(terms):
    """The largest component of a sum, in standard errors."""
    return np.abs(terms.sum(axis=0) / np.linalg.norm(terms, axis=0)).max()


def moments(trial):
    if trial.dose_degree:
        raw = 1 / np.arange(2, 6)
        variance = np.array([raw[1:3], raw[2:4]]) - np.outer(raw[:2], raw[:2])
        n = len(trial.y)
        return (
            trial.treatment[:, None] ** [1, 2],
            np.tile(raw[:2], (n, 1)),
            np.tile(variance, (n, 1, 1)),
        )
    mean = trial.propensity[:, None] if trial.propensity.ndim == 1 else trial.propensity[:, 1:]
    k = mean.shape[1]
    return np.eye(k + 1)[trial.treatment, 1:], mean, mean[:, :, None] * (np.eye(k) - mean[:, None])


def efficient_terms(trial, coef, y, **options):
    z, mean, variance = moments(trial)
    fit = reference(trial, coef, z, mean, variance, y, **options)
    centred = trial.X[:, 1:, None, None] * np.eye(z.shape[1]) - fit.u_hat
    residual = y - (z * fit.alpha_c).sum(axis=1)
    return np.einsum("n,na,nlab,nb->nl", residual, z - mean, centred, fit.alpha_1)


@pytest.mark.by_chance
@pytest.mark.parametrize("name", ["sim1", "sim2", "sim3", "sim4", "sim5", "sim6"])
def test_method_one_is_a_root_of_the_papers_equation(name, seed):
    trial = simulate(name, 1000, seed)
    if name in ("sim5", "sim6"):  # Windows that span their tails may leave no root.
        rows = np.abs(trial.X @ trial.coef) < 3
        by_row = ["X", "y", "treatment"] + ["propensity"] * (name == "sim5")
        trial = replace(trial, **{own: getattr(trial, own)[rows] for own in by_row})
    bandwidth = {"sim2": 1.5, "sim5": 1.5, "sim6": 2.0}.get(name, 3.0)
    model = fit_to(trial, **LITERAL | {"bandwidth": bandwidth})
    assert model.converged_
    assert model.coef_[0] == 1
    assert size(efficient_terms(trial, model.coef_, trial.y, bandwidth=model.bandwidth_)) < 1e-4
    nudged = model.coef_ + 2 * model.coef_se_
    assert size(efficient_terms(trial, nudged, trial.y, bandwidth=model.bandwidth_)) > 0.1


def test_the_root_holds_at_the_cross_validated_bandwidth():
    trial, model = fitted("sim1", baseline=None, regularize=False, anchor=0)
    assert size(efficient_terms(trial, model.coef_, trial.y, bandwidth=model.bandwidth_)) < 1e-4


def test_a_baseline_function_is_subtracted_as_given():
    trial = simulate("sim4", 600, 0)
    model = fit_to(trial, **{**LITERAL, "baseline": lambda X: X[:, 0]})
    assert size(efficient_terms(trial, model.coef_, trial.y - trial.X[:, 0])) < 1e-4


def test_method_two_solves_its_equation_and_fits_a_local_constant():
    trial = simulate("sim4", 600, 0)
    model = fit_to(
        trial,
        method="u_only",
        g_star=np.tanh,
        h_star=lambda t: 2 + np.cos(t),
        **{**LITERAL, "bandwidth": 0.5},
    )
    z, e, t = trial.treatment, trial.propensity, model.index(trial.X)
    u = reference(trial, model.coef_, z, e, e * (1 - e), bandwidth=0.5).u_hat
    terms = (trial.y - z * np.tanh(t)) * (z - e) * (2 + np.cos(t))
    assert size(terms[:, None] * (trial.X[:, 1:] - u)) < 1e-4
    kernel = np.maximum(0, 1 - (t / (0.5 * t.std())) ** 2) ** 2
    constant = kernel @ (trial.y * (z - e)) / (kernel @ (z * (z - e)))
    assert model.link([0])[0, 0] == pytest.approx(constant, abs=1e-3)


@pytest.mark.parametrize("u_star", [None, lambda t: 0.4 - t / 3])
def test_method_three_solves_its_equation(u_star):
    trial = simulate("sim1", 600, 0)
    model = fit_to(trial, method="g_only", u_star=u_star, **{**LITERAL, "bandwidth": 1.2})
    assert model.converged_
    z, e = trial.treatment, trial.propensity
    fit = reference(trial, model.coef_, z, e, e * (1 - e), bandwidth=1.2)
    centred = trial.X[:, 1] - (u_star(model.index(trial.X)) if u_star else 0)
    assert size((trial.y - z * fit.alpha_c) * (z - e) * fit.alpha_1 * centred) < 1e-4


def test_method_four_is_stationary_for_its_double_sum():
    trial, model = fitted("sim4", method="least_squares", **LITERAL)
    t, variance = model.index(trial.X), trial.propensity * (1 - trial.propensity)
    target = (trial.treatment - trial.propensity) * trial.y
    terms = []
    for j in range(len(t)):
        d = t - t[j]
        w = np.maximum(0, 1 - (d / (3 * t.std())) ** 2) ** 2
        w /= w.sum()
        design = variance[:, None] * np.column_stack([np.ones_like(d), d])
        a, b = np.linalg.solve((design.T * w) @ design, (design.T * w) @ target)
        terms.append(
            (w * (target - design @ [a, b]) * variance * b) @ (trial.X[:, 1] - trial.X[j, 1])
        )
    assert abs(sum(terms)) < 1e-5 * np.abs(terms).sum()


@pytest.mark.parametrize("regularize", [False, True])
@pytest.mark.parametrize("method", ["u_only", "g_only", "least_squares"])
@pytest.mark.parametrize("degree", [None, 2])
def test_every_method_serves_several_arms_and_a_dose(method, degree, regularize):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 3))
    z = rng.random(1500) if degree else rng.integers(0, 3, 1500)
    y = x[:, 2] + 2 * z * (x[:, 0] - x[:, 1]) + rng.normal(size=1500)
    model = SingleIndexEffect(method, regularize=regularize, anchor=0, dose_degree=degree).fit(
        x, y, z
    )
    assert model.converged_
    assert (np.abs(model.coef_ - [1, -1, 0]) <= 3.5 * model.coef_se_).all()
    assert model.coef_se_.max() < 0.25


def test_method_two_is_unbiased_when_a_learned_baseline_leaves_little_noise():
    fits = [fitted("sim3", 600, s, method="u_only", regularize=False, anchor=0) for s in range(40)]
    z = [(model.coef_[1] - trial.coef[1]) / model.coef_se_[1] for trial, model in fits]
    assert abs(np.mean(z)) < 0.6
    assert 0.5 < np.std(z) < 1.3


@pytest.mark.by_chance
def test_the_bandwidth_leaves_out_whole_clusters(seed):
    # Each cluster has one index value, so a row's own cluster would predict it all too well.
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(200), 10)
    x, z = rng.normal(size=(200, 1))[cluster], rng.integers(2, size=2000)
    y = z * (x[:, 0] + rng.normal(size=200)[cluster]) + rng.normal(size=2000) / 4
    told, untold = (
        SingleIndexEffect(regularize=False).fit(x, y, z, groups=g) for g in (cluster, None)
    )
    assert told.bandwidth_ > 1 > 0.4 > untold.bandwidth_


def test_an_equation_without_a_root_says_so(monkeypatch):
    monkeypatch.setattr(Efficient, "score", lambda _, found: np.full((len(found), 2), 1e3))
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model = fit_to(simulate("sim3", 300, 0), **LITERAL)
    assert not model.converged_
    assert "DID NOT CONVERGE" in str(model.summary())


@pytest.mark.by_chance
def test_an_irrelevant_anchor_warns(seed):
    with pytest.warns(ConvergenceWarning, match="anchor 'x0' is indistinguishable from 0"):
        fit_to(simulate("monotone", 1000, seed), anchor=0)


@pytest.mark.by_chance
def test_a_flat_equation_keeps_its_start_and_says_so(seed):
    """In simulation 2 the mean of g' is 0, and with it the slope of Method II's equation."""
    trial = simulate("sim2", 600, seed)
    data, options = (trial.X, trial.y, trial.treatment), {"regularize": False, "anchor": 0}
    with pytest.warns(ConvergenceWarning) as caught:
        flat = SingleIndexEffect("u_only", None, **options).fit(*data)
    assert "weakly identified" in str(caught[0].message)
    assert not flat.converged_
    np.testing.assert_allclose(flat.coef_, [1, -1, 2], atol=0.3)
    assert flat.coef_se_[1] > 3 * SingleIndexEffect(**options).fit(*data).coef_se_[1]


@pytest.mark.by_chance
@pytest.mark.filterwarnings("error:.*weakly identified")
def test_a_line_in_a_small_trial_is_not_called_flat(seed):
    """The default h* of 1 is then the curve's own slope."""
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(300, 5)), rng.integers(2, size=300)
    y = z * 0.8 * (X[:, 0] + X[:, 1]) + rng.normal(size=300)
    assert SingleIndexEffect("u_only").fit(X, y, z).converged_

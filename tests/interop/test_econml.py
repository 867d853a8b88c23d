import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from econml.cate_interpreter import SingleTreeCateInterpreter, SingleTreePolicyInterpreter
from econml.dml import LinearDML, NonParamDML
from econml.dr import DRLearner
from econml.score import RScorer
from econml.validate import DRTester
from fits import rms, simulate
from scipy.stats import norm
from sklearn.linear_model import LinearRegression, LogisticRegression

import sitr
from sitr import MultiIndexEffect, SingleIndexEffect, SingleIndexRegressor
from sitr.exceptions import DataWarning
from sitr.interop.econml import SingleIndexCate

pytestmark = pytest.mark.filterwarnings("ignore::sitr.exceptions.ExtrapolationWarning")


def test_the_adapter_takes_a_sum_of_terms():
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(1500, 3)), rng.integers(2, size=1500)
    truth = X[:, 0] + 2 * (X[:, 1] > 0)
    cate = SingleIndexCate(MultiIndexEffect()).fit(z * truth + rng.normal(size=1500), z, X=X)
    assert rms(cate.effect(X, T0=0, T1=1) - truth) < 0.2
    np.testing.assert_allclose(cate.effect_interval(X), cate.model_.effect_interval(X))
    assert cate.ate_interval(X)[0] < truth.mean() < cate.ate_interval(X)[1]


def nuisances():
    return {
        "model_y": LinearRegression(),
        "model_t": LogisticRegression(),
        "discrete_treatment": True,
    }


@pytest.mark.by_chance
@pytest.mark.parametrize("column", [False, True])
@pytest.mark.parametrize("learner", ["dml", "dr"])
def test_the_regressor_is_a_final_model_with_intervals(learner, column, seed):
    trial, final = (
        simulate("sim2", 3000, seed),
        {"model_final": SingleIndexRegressor(), "random_state": 0},
    )
    if learner == "dml":
        model = NonParamDML(**nuisances(), **final)
    else:
        model = DRLearner(
            model_regression=LinearRegression(), model_propensity=LogisticRegression(), **final
        )
    model.fit(trial.y[:, None] if column else trial.y, trial.treatment, X=trial.X, inference="auto")
    truth = trial.effect(trial.X)
    low, high = (limit.ravel() for limit in model.effect_interval(trial.X))
    assert rms(model.effect(trial.X).ravel() - truth) < 0.15
    assert ((low <= truth) & (truth <= high)).mean() > 0.8


def test_huge_targets_with_tiny_weights_do_no_harm():
    # A continuous treatment's residual is sometimes near 0, and EconML divides by it.
    rng = np.random.default_rng(0)
    X, residual = rng.normal(size=(3000, 4)), rng.normal(size=3000)
    residual[:20], truth = 1e-5, np.sin(X[:, 0] + X[:, 1])
    model = SingleIndexRegressor().fit(X, truth + rng.normal(size=3000) / residual, residual**2)
    assert rms(model.predict(X) - truth) < 0.15
    assert np.median(model.prediction_stderr(X)) < 0.15


def cate_for(name, seed=0):
    trial = simulate(name, 1000, seed)
    cate = SingleIndexCate(SingleIndexEffect(dose_degree=trial.dose_degree))
    return trial, cate.fit(trial.y, trial.treatment, X=trial.X, propensity=trial.propensity)


@pytest.mark.parametrize("column", [False, True])
@pytest.mark.parametrize("name", ["sim3", "sim5"])
def test_shapes_are_econmls(name, column):
    trial = simulate(name, 600, 0)
    y, X = trial.y[:, None] if column else trial.y, trial.X[:7]
    ours, theirs = (
        m.fit(y, trial.treatment, X=trial.X) for m in (SingleIndexCate(), LinearDML(**nuisances()))
    )
    for method in (
        "effect",
        "const_marginal_effect",
        "ate",
        "const_marginal_ate",
        "effect_interval",
        "const_marginal_effect_interval",
        "ate_interval",
    ):
        assert np.shape(getattr(ours, method)(X)) == np.shape(getattr(theirs, method)(X)), method
    for method in ("effect_inference", "const_marginal_effect_inference"):
        assert (
            getattr(ours, method)(X).summary_frame().shape
            == getattr(theirs, method)(X).summary_frame().shape
        )
    assert ours.cate_treatment_names() == theirs.cate_treatment_names()


def test_any_two_treatments_can_be_compared():
    trial, cate = cate_for("sim5")
    against_control = cate.model_.effect(trial.X)
    np.testing.assert_allclose(cate.effect(trial.X, T0=1, T1=2), np.diff(against_control)[:, 0])
    assert not cate.effect(trial.X, T0=trial.treatment, T1=trial.treatment).any()
    trial, cate = cate_for("sim6")
    slope = cate.effect(trial.X, T0=0.4, T1=0.6) / 0.2
    np.testing.assert_allclose(cate.marginal_effect(0.5, trial.X), slope, atol=1e-9)


@pytest.mark.by_chance
@pytest.mark.parametrize("name", ["sim2", "sim5"])
def test_econmls_tools_accept_it(name, seed):
    (train, cate), new = cate_for(name, seed), simulate(name, 5000, seed + 1)
    tester = DRTester(
        model_regression=LinearRegression(), model_propensity=LogisticRegression(), cate=cate
    )
    tester.fit_nuisance(new.X, new.treatment, new.y, train.X, train.treatment, train.y)
    slopes = tester.evaluate_all(new.X, train.X, n_bootstrap=20).blp.params
    np.testing.assert_allclose(slopes, 1, atol=0.35)

    assert (
        RScorer(**nuisances(), random_state=0).fit(new.y, new.treatment, X=new.X).score(cate) > 0.25
    )

    for risk in (None, 0.05):
        tree = SingleTreePolicyInterpreter(max_depth=4, risk_level=risk, random_state=0).interpret(
            cate, new.X
        )
        assert tree.policy_value_ > max(tree.always_treat_value_)
    explainer = SingleTreeCateInterpreter(include_model_uncertainty=True, max_depth=1)
    assert "ci" in explainer.interpret(cate, new.X).node_dict_[1]


@pytest.mark.parametrize("name", ["sim3", "sim5", "sim6"])
def test_every_inherited_method_works_or_says_why_not(name):
    trial, cate = cate_for(name)
    given = {"X": trial.X[:9], "T": trial.treatment[:9]}
    inherited = [own for own in dir(SingleIndexCate.__mro__[1]) if not own.startswith("_")]
    for method in (getattr(cate, own) for own in inherited if own not in ("fit", "dowhy")):
        wanted = inspect.signature(method).parameters
        assert method(**{key: given[key] for key in given if key in wanted}) is not None
    with pytest.raises(NotImplementedError, match="randomized"):
        cate.dowhy.fit(trial.y, trial.treatment)


@pytest.mark.by_chance
@pytest.mark.parametrize("name", ["sim3", "constant"])
def test_inference_gives_the_models_own_intervals_and_agreeing_pvalues(name, seed):
    trial, cate = cate_for(name, seed)
    results = pickle.loads(pickle.dumps(cate.effect_inference(trial.X)))
    low, high = cate.model_.effect_interval(trial.X, 0.9)
    assert (np.abs(np.subtract(results.conf_int(0.1), [low, high])) < (high - low) / 100).all()
    np.testing.assert_array_equal(results.conf_int(0.1), cate.effect_interval(trial.X, alpha=0.1))
    low, high = results.conf_int(0.1)
    np.testing.assert_array_equal(results.pvalue(0.1) < 0.1, (low > 0.1) | (high < 0.1))
    results.scale(-2)
    results.translate(1)
    np.testing.assert_allclose(results.conf_int(0.1), [1 - 2 * high, 1 - 2 * low])


@pytest.mark.by_chance
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_validator_takes_a_constant_effect(seed):
    (train, cate), new = cate_for("constant", seed), simulate("constant", 1000, seed + 1)
    assert cate.model_.form_ == "constant"
    tester = DRTester(
        model_regression=LinearRegression(), model_propensity=LogisticRegression(), cate=cate
    )
    tester.fit_nuisance(new.X, new.treatment, new.y, train.X, train.treatment, train.y)
    assert tester.evaluate_all(new.X, train.X, n_bootstrap=20).blp.pvals[0] > 0.01
    np.testing.assert_allclose(cate.effect(new.X, T0=0, T1=1), cate.model_.effect(new.X), 2e-9)


def test_settings_that_econmls_tools_would_misread_warn():
    trial = simulate("sim3", 1000, 0)
    data = {"T": trial.treatment, "X": trial.X}
    with pytest.warns(DataWarning, match="take 0 as the control"):
        SingleIndexCate(SingleIndexEffect(control=1)).fit(trial.y, **data)
    with pytest.warns(DataWarning, match="fit -Y"):
        lower = SingleIndexCate(SingleIndexEffect(higher_is_better=False)).fit(trial.y, **data)
    negated = SingleIndexCate().fit(-trial.y, **data)
    tree = SingleTreePolicyInterpreter(max_depth=5).interpret(negated, trial.X)
    assert (tree.treat(trial.X) == lower.model_.recommend(trial.X)).mean() > 0.75


def test_the_score_is_the_noise_for_a_right_model_and_more_for_a_wrong_one():
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(10_000, 3)), rng.integers(2, size=10_000)
    y = X[:, 2] + 2 * z * X[:, 0] + rng.normal(size=10_000)
    right, wrong = (SingleIndexCate().fit(s * y[:2000], z[:2000], X=X[:2000]) for s in (1, -1))
    new = y[2000:], z[2000:], X[2000:]
    assert right.score(*new) == pytest.approx(1, abs=0.1)
    assert wrong.score(*new) == pytest.approx(1 + 4**2 / 4, abs=0.5)


@pytest.mark.by_chance
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_shap_values_add_up_to_the_effect_with_text_among_the_columns(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.normal(size=600), "site": rng.choice(["a", "b"], 600)})
    z = rng.integers(2, size=600)
    y = z * (X.age + 2 * X.site.eq("b")).to_numpy() + rng.normal(size=600) / 3
    cate = SingleIndexCate().fit(y, z, X=X)
    values = cate.shap_values(X[:20])["Y0"]["T0_1"]
    assert list(values.feature_names) == ["age", "site"]
    np.testing.assert_allclose(values.base_values + values.values.sum(axis=1), cate.effect(X[:20]))
    np.testing.assert_allclose(values.values[:, 0], X.age[:20] - X.age[:20].mean(), atol=0.25)


@pytest.mark.parametrize("name", ["sim2", "sim5", "constant"])
def test_the_mean_is_as_sure_as_the_average_effect_and_z_agrees_with_p(name):
    trial, cate = cate_for(name)
    average, (low, high) = sitr.average_effect(cate.model_), cate.ate_interval(trial.X)
    assert high - low == pytest.approx(2 * 1.96 * average.se[0], rel=0.02)
    assert (low + high) / 2 == pytest.approx(average.estimate[0], abs=average.se[0])
    assert (
        cate.ate_inference(trial.X[:1]).stderr_mean
        >= cate.effect_inference(trial.X[:1]).stderr * 0.9
    )
    found = cate.effect_inference(trial.X)
    np.testing.assert_allclose(2 * norm.sf(np.abs(found.zstat(0.3))), found.pvalue(0.3), atol=1e-12)

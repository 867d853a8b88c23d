"""The rivals, each behind one function."""

import numpy as np


def causal_forest(X, y, treatment, n_jobs, tuned=False):
    """EconML's forest, with a boosted outcome model and a logistic treatment model."""
    from econml.dml import CausalForestDML
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import LogisticRegression

    forest = CausalForestDML(
        model_y=HistGradientBoostingRegressor(random_state=0),
        model_t=LogisticRegression(),
        discrete_treatment=True,
        n_jobs=n_jobs,
        random_state=0,
    )
    return (forest.tune(y, treatment, X=X) if tuned else forest).fit(y, treatment, X=X)


def linear_forest(X, y, treatment, n_jobs):
    """EconML's forest at its quickest, with linear models of the outcome and the treatment."""
    from econml.dml import CausalForestDML
    from sklearn.linear_model import LinearRegression, LogisticRegression

    models = {"model_y": LinearRegression(), "model_t": LogisticRegression()}
    forest = CausalForestDML(**models, discrete_treatment=True, n_jobs=n_jobs, random_state=0)
    return forest.fit(y, treatment, X=X)


def bayesian_causal_forest(X, y, treatment, propensity):
    """stochtree's BCF: 10 warm starts, 200 iterations of burn-in and 500 kept, on one thread.

    Return a function from new patients and their chances to (m, 500) draws of their effects.
    """
    from stochtree import BCFModel

    model = BCFModel()
    iterations = {"num_gfr": 10, "num_burnin": 200, "num_mcmc": 500}
    model.sample(X, 1.0 * treatment, y, propensity, general_params={"random_seed": 0}, **iterations)
    return lambda new, chances: model.predict(new, np.ones(len(new)), chances, terms="tau")


def double_ml(X, y, treatment, population):
    """DoubleML's interactive model, with random forests. Return its estimate and standard error."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    data = DoubleMLData.from_arrays(*(np.asarray(each, float) for each in (X, y, treatment)))
    forest = {"n_estimators": 200, "min_samples_leaf": 10, "max_features": 0.5, "random_state": 0}
    learners = RandomForestRegressor(**forest), RandomForestClassifier(**forest)
    # Its folds are drawn from numpy's global generator.
    np.random.seed(0)  # noqa: NPY002
    fit = DoubleMLIRM(data, *learners, score="ATE" if population == "all" else "ATTE").fit()
    return fit.coef[0], fit.se[0]


def kernel_regression(index, y, bandwidth):
    """statsmodels' local-linear fit at every point."""
    from statsmodels.nonparametric.kernel_regression import KernelReg

    return KernelReg(y, index, "c", reg_type="ll", bw=[bandwidth]).fit()


def interaction_design(X, treatment):
    plain = np.column_stack([np.ones(len(X)), X])
    return np.hstack([plain, plain * treatment[:, None]])

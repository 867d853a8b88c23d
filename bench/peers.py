"""The rivals, each behind one function."""

import numpy as np


def causal_forest(X, y, treatment, n_jobs):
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
    return forest.fit(y, treatment, X=X)


def kernel_regression(index, y, bandwidth):
    """statsmodels' local-linear fit at every point."""
    from statsmodels.nonparametric.kernel_regression import KernelReg

    return KernelReg(y, index, "c", reg_type="ll", bw=[bandwidth]).fit()


def interaction_design(X, treatment):
    plain = np.column_stack([np.ones(len(X)), X])
    return np.hstack([plain, plain * treatment[:, None]])

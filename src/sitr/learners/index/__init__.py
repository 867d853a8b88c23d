"""The paper's estimator: equations, starts, search, roots, windows and covariance.

Start at `_learner`.

A *direction* is a coefficient vector on the standardised covariates whose index has variance 1, so
bandwidths and knots here are in standard deviations of the index.
"""

"""Checks of a model's settings against its trial, before a fit and after it."""

from numbers import Integral
from typing import Any

import numpy as np

from sitr._arrays import TINY
from sitr._warn import warn
from sitr.estimators._summary import misfit
from sitr.exceptions import ConvergenceWarning, FitWarning
from sitr.fitting._result import FitResult
from sitr.learners._settings import Settings
from sitr.trial._assemble import Study
from sitr.trial._warnings import warn_of_outlying_outcomes
from sitr.trial.design._estimate import critical_value

_ROWS_PER_COEFFICIENT = 5  # the least that an unpenalised fit can be solved on


def find_anchor(anchor: Any, study: Study) -> int | None:
    if anchor is None:
        return None
    encoding = study.covariates.encoding
    sources, name = [source.name for source in encoding.sources], anchor
    if isinstance(anchor, Integral) and not isinstance(anchor, bool):
        if not -len(sources) <= int(anchor) < len(sources):
            raise ValueError(f"anchor is {anchor}, but X has {len(sources)} columns")
        name = sources[int(anchor)]
    if encoding.or_position and name not in sources:
        name = {f"x{j}": source for j, source in enumerate(sources)}.get(name, name)
    if name in encoding.names:
        return encoding.names.index(name)
    if name in study.covariates.set_aside:
        raise ValueError(f"anchor {name!r} {study.covariates.set_aside[name]}; choose another")
    positions = [j for j, f in enumerate(encoding.features) if sources[f.source] == name]
    if not positions:
        raise ValueError(f"anchor is {anchor!r}, which is not among the columns {encoding.names}")
    return positions[0]


def require_support(study: Study, settings: Settings) -> None:
    trial = study.trial
    needed = _ROWS_PER_COEFFICIENT * trial.p
    if not settings.regularize and trial.n < needed:
        raise ValueError(
            f"{trial.n} patients cannot support {trial.p} covariates without selection; that needs "
            f"at least {needed}. Use regularize=True, or fewer covariates"
        )


def warn_if_misfit(fitted: FitResult) -> None:
    if fitted.missed:
        finding, alike, remedy = misfit(fitted)
        warn(
            f"{finding[0].lower()}{finding[1:]} The intervals are for the mean effect among "
            f"{alike}, and may well miss one patient's own. {remedy}",
            FitWarning,
        )


def warn_if_unsure(fitted: FitResult) -> None:
    fit, anchor = fitted.fit.index, fitted.settings.anchor
    warn_of_outlying_outcomes(fitted.study.outcome, fitted.study.origin)
    if fitted.by_terms:
        return
    if fit.solution.flat:
        warn(
            "the estimating equation is nearly flat, so the index is weakly identified. coef_ is "
            "not a root, but the consistent start, and its intervals are this equation's. Give an "
            "h_star that is shaped like the curve's slope, or use method='efficient'",
            ConvergenceWarning,
        )
    elif not fit.solution.converged[0]:
        warn(
            f"the estimating equation did not converge in {fit.solution.n_iter} steps, so coef_ is "
            "not its root. The data may say little about the index: see heterogeneity_test"
            + (", or use the default settings" * (not fitted.settings.penalised)),
            ConvergenceWarning,
        )
    if anchor is None:
        return
    z = abs(fit.direction[anchor]) / np.sqrt(fit.covariance.joint[anchor, anchor] + TINY)
    if z < critical_value(fitted.index.freedom, 0.95):
        name = fitted.study.covariates.encoding.names[anchor]
        warn(
            f"the coefficient of the anchor {name!r} is indistinguishable from 0 (z = {z:.1f}), so "
            "the others, which are ratios to it, are unstable. Choose another, or anchor=None",
            ConvergenceWarning,
        )

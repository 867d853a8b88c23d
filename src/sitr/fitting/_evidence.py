"""Whether patients differ, which form of effect the data support, and how far to shrink it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr

from sitr._typing import Array
from sitr.fitting._average import regress_on_treatment
from sitr.fitting._cross_fit import CrossFit
from sitr.fitting._dictionary import CLIP
from sitr.trial._trial import Trial

LEVEL = 0.05  # of the test that any variation must pass to be reported
# How the level is shared. No part needs the index to be identified under the null.
_SHARES = {"one covariate": 0.35, "all covariates": 0.3, "flexible index": 0.35}
_CLOSE = 0.5  # standard errors by which a curve must beat a straight line
_CLEAR = 2.0  # the same, where neither is reported and only the direction is at stake
_FIRM = 5.0  # a z at which the calibration slope is no longer in much doubt
_WINSOR = 0.02  # of the rows at each end, so that a few wild ones cannot hide a curve's advantage
_MAX_JOINT_TERMS = 300  # more, and a joint test has little power for its cost
_UNITS_PER_TERM = 5  # fewer, and a joint test's covariance is too noisy to invert


@dataclass(frozen=True)
class Calibration:
    """The regression of held-out outcomes on the predicted variation. A slope of 1 is ideal."""

    slope: float
    se: float
    z: float

    @property
    def shrinkage(self) -> float:
        """The slope, plus up to two standard errors as the evidence firms.

        The final fit has more rows and a better baseline than the folds' fits that were judged.
        """
        if self.slope <= 0:
            return 0.0
        return min(1.0, self.slope + 2 * self.se * min(1.0, self.z / _FIRM) ** 2)


@dataclass(frozen=True)
class Evidence:
    pvalue: float
    pvalues: dict[str, float]  # of each part, before the level is shared
    linear: Calibration
    flexible: Calibration
    advantage: float  # of the flexible fit over the linear, in standard errors
    n: int

    @property
    def prefers_flexible(self) -> bool:
        return self.advantage > (_CLOSE if self.pvalue <= LEVEL else _CLEAR)

    @property
    def winner(self) -> Calibration:
        return self.flexible if self.prefers_flexible else self.linear

    @property
    def shrinkage(self) -> float:
        """The share of the fitted variation to report: 0 is a constant effect."""
        return self.winner.shrinkage if self.pvalue <= LEVEL else 0.0


def _z(trial: Trial, terms: Array) -> float:
    sums = trial.unit_sums(terms)
    return float(sums.sum() / np.sqrt(sums @ sums + 1e-300))


def _calibrate(trial: Trial, weights: Array, residual: Array, predicted: Array) -> Calibration:
    weighted = weights * predicted
    size = weighted @ predicted + 1e-300
    slope = weighted @ residual / size
    spread = np.linalg.norm(trial.unit_sums(weighted * (residual - slope * predicted)))
    return Calibration(float(slope), float(spread / size), _z(trial, weighted * residual))


def _interaction_tests(trial: Trial, weights: Array, response: Array) -> dict[str, float]:
    """Robust score tests of treatment by covariate products: the largest, and all together."""
    treatment = trial.centred
    residual = weights * (response - treatment @ regress_on_treatment(trial, response, weights))
    project = np.linalg.pinv((treatment.T * weights) @ treatment, hermitian=True)
    terms = trial.p * trial.k
    jointly = terms <= min(_MAX_JOINT_TERMS, trial.n_units / _UNITS_PER_TERM)
    blocks, scores, variances = [], [], []
    for column in treatment.T:
        products = np.clip(trial.x, -CLIP, CLIP)
        products *= column[:, None]
        products -= treatment @ (project @ ((treatment.T * weights) @ products))
        products *= residual[:, None]
        block = trial.unit_sums(products)
        scores.append(block.sum(axis=0))
        variances.append(np.einsum("ij,ij->j", block, block))
        if jointly:
            blocks.append(block)
    score, variance = np.concatenate(scores), np.concatenate(variances)
    variance += 1e-12 * variance.max() + 1e-300
    largest = min(1.0, len(score) * chdtrc(1, (score**2 / variance).max()))
    if not jointly:
        return {"one covariate": largest, "all covariates": largest}
    covariance = np.block([[a.T @ b for b in blocks] for a in blocks])
    joint = score @ np.linalg.solve(covariance + np.diag(1e-9 * variance), score)
    return {"one covariate": largest, "all covariates": float(chdtrc(len(score), joint))}


def weigh_evidence(trial: Trial, fits: CrossFit, rows: Array | None = None) -> Evidence:
    """Judge the out-of-fold predictions, on the rows marked True."""
    weights = trial.w if rows is None else trial.w * rows

    def on_treatment(effect: Array) -> Array:
        return np.einsum("nk,nk->n", trial.centred, effect)

    residual = fits.response - on_treatment(fits.average[fits.fold])
    predictions = on_treatment(fits.linear), on_treatment(fits.flexible)
    linear, flexible = (_calibrate(trial, weights, residual, p) for p in predictions)
    line_error = residual - np.clip(linear.slope, 0, 1) * predictions[0]
    curve_error = residual - np.clip(flexible.slope, 0, 1) * predictions[1]

    lead = weights * (line_error**2 - curve_error**2)
    lead = np.clip(lead, *np.quantile(lead, [_WINSOR, 1 - _WINSOR]))

    pvalues = _interaction_tests(trial, weights, fits.response)
    # Each pair of folds trains the other, which can double the variance of their summed score.
    pvalues["flexible index"] = float(ndtr(-flexible.z / np.sqrt(2)))
    return Evidence(
        pvalue=float(min(1.0, *(pvalues[part] / share for part, share in _SHARES.items()))),
        pvalues=pvalues,
        linear=linear,
        flexible=flexible,
        advantage=_z(trial, lead),
        n=trial.n,
    )

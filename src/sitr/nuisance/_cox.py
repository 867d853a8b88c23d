"""A sparse Cox model with a baseline hazard for each arm, in time linear in the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sitr._arrays import TINY, sums_by
from sitr._blocks import row_blocks
from sitr._sizes import CENSORING_ROWS
from sitr._typing import Array
from sitr.nuisance._dictionary import Dictionary
from sitr.nuisance._sparse import Grams, sparse_regression
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.trial._trial import Trial

_CELLS = 100  # intervals of time, within which the partial likelihood takes events as tied
_STEPS = 5  # of Newton's method. The model need only be close.
_ENTRANTS = 30  # columns that are tried at a step, beside those in use
# With at most this many strata, each has an indicator. It, or a column of D, must pass this z^2.
_STRATA, _STRATUM_THRESHOLD = 100, 2.0
_ONE_ARM_PENALTY = 1.5  # added to the z^2 threshold of a term that acts in one arm alone
_EVENTS_PER_COLUMN = 5  # With fewer, the partial likelihood overfits or has no maximum.
_MAX_LOG_HAZARD = 4.0  # log relative hazards are clipped to plus or minus this


def cell_edges(times: Array, count: int) -> Array:
    """Return every distinct time; or, if those are more than `count`, their quantiles."""
    distinct = np.unique(times)
    if len(distinct) <= count:
        return distinct
    return np.unique(np.quantile(times, np.arange(count) / count, method="lower"))


@dataclass(frozen=True)
class Risks:
    """Risk sets. A row is at risk in its own cell of time, and in its arm's earlier ones."""

    cell: Array  # (n,): arm * cells + its time's cell
    shape: tuple[int, int]  # arms, cells
    exits: Array  # (n,) bool: whether the time is of the event that is modelled

    @classmethod
    def of(cls, arm: Array, time: Array, exits: Array) -> "Risks":
        edges = cell_edges(time[exits], _CELLS)
        shape = int(arm.max()) + 1, len(edges) + 1
        return cls(arm * np.intp(shape[1]) + np.searchsorted(edges, time, "right"), shape, exits)

    def take(self, rows: Array) -> "Risks":
        return Risks(self.cell[rows], self.shape, self.exits[rows])

    def _sums(self, values: Array) -> Array:
        count = self.shape[0] * self.shape[1]
        if values.ndim == 1:
            return np.bincount(self.cell, values, count).reshape(self.shape)
        sums = sums_by(values, self.cell, count=count)
        return sums.reshape(*self.shape, *values.shape[1:])

    def _at_risk(self, values: Array) -> Array:
        return self._sums(values)[:, ::-1].cumsum(axis=1)[:, ::-1]

    def expected(self, weights: Array, risk: Array | float) -> Array:
        """Return each row's expected number of events by Breslow's estimator, times its weight."""
        hazard = self._sums(weights * self.exits) / (self._at_risk(weights * risk) + 1e-100)
        return weights * risk * hazard.cumsum(axis=1).ravel()[self.cell]

    def log_likelihood(self, weights: Array, log_risk: Array) -> float:
        """Return the log partial likelihood, with Breslow's rule for ties."""
        events, at_risk = weights * self.exits, self._at_risk(weights * np.exp(log_risk))
        return float(events @ log_risk - np.vdot(self._sums(events), np.log(at_risk + 1e-100)))

    def information(self, columns: Array, weights: Array, risk: Array) -> Array:
        mass, events = weights * risk, self._sums(weights * self.exits)
        means = self._at_risk((columns * mass).T) / (self._at_risk(mass)[:, :, None] + 1e-100)
        means = (means * np.sqrt(events)[:, :, None]).reshape(-1, len(columns))
        # A column that is constant within each arm has no information, so add a tiny ridge.
        floor = 1e-9 * events.sum() * np.eye(len(columns))
        return (columns * self.expected(weights, risk)) @ columns.T - means.T @ means + floor


@dataclass(frozen=True)
class _Columns:
    """Some of the dictionary's terms, then D, then the strata's indicators."""

    dictionary: Dictionary
    terms: Array

    def __call__(self, block: Trial, chosen: Array, rows: Array | slice) -> Array:
        """Return the (chosen, rows) values of some columns, whose numbers must be sorted."""
        rest = chosen[chosen >= len(self.terms)] - len(self.terms)
        terms = self.dictionary.columns(block.x[rows], self.terms[chosen[chosen < len(self.terms)]])
        strata = block.design.before_levelling().strata
        sites = (
            [] if strata is None else [strata[rows] == s for s in rest[rest >= block.k] - block.k]
        )
        return np.vstack([terms, block.centred[rows].T[rest[rest < block.k]], *sites])


class Features:
    """The Cox models' candidate columns, on a sample: the baseline's terms, D and the strata.

    Each may act in all arms, or in one.
    """

    def __init__(self, rows: Rows):
        self.trial, self.positions = rows.held, rows.sampled(CENSORING_ROWS)
        self.sample, design = rows.sample(CENSORING_ROWS).held, rows.held.design
        # Only wide strata have the same codes in every block.
        strata = design.strata if rows.size == rows.held.n else design.wide_strata
        self.strata = 0 if strata is None or strata.max() >= _STRATA else int(strata.max()) + 1
        self.dictionary = Dictionary.of(self.sample.x, self.sample.one_hot)

    def screen(self, each: list[Risks]) -> None:
        """Keep the terms that are most related to the martingale residuals of any of the models."""
        sample, w = self.sample, self.sample.design.w
        left = [w * risks.exits - risks.expected(w, 1.0) for risks in each]
        # A term that acts in one arm alone still shows in the pooled arms, though more weakly.
        terms, thresholds = np.hstack(
            [self.dictionary.screen(sample.x, residual) for residual in left]
        )
        self.terms, first = np.unique(terms.astype(np.int64), return_index=True)
        self.thresholds = np.r_[thresholds[first], [_STRATUM_THRESHOLD] * (sample.k + self.strata)]
        self.columns = _Columns(self.dictionary, self.terms)
        values = self.columns(self.trial, np.arange(len(self.thresholds)), self.positions)
        self.values = values.astype(np.float32)
        self.values -= self.values.mean(axis=1, keepdims=True)

    def predictor(self, coefficients: Array) -> "_Predictor":
        """Take (models, folds, 1 + arms, features) coefficients: in all arms, then in each."""
        used, arm = np.flatnonzero(coefficients.any(axis=(0, 1, 2))), self.sample.arm
        slopes = coefficients[:, :, :1, used] + coefficients[:, :, 1:, used]
        values = self.columns(self.trial, used, self.positions)
        members = arm == np.arange(slopes.shape[2])[:, None]
        means = members @ values.T / np.maximum(members.sum(axis=1), 1)[:, None]
        return _Predictor(self.columns, used, slopes, (slopes * means).sum(axis=3))

    def fit(self, each: list[Risks], rows: Array) -> list[Array]:
        """Return each model's coefficients, fitted to some of the sample's rows."""
        sample, values = self.sample.take(rows), self.values.take(rows, axis=1)
        weights, squares = self.sample.design.w[rows], values**2
        return [self._fit(risks.take(rows), sample, weights, values, squares) for risks in each]

    def _fit(
        self, risks: Risks, sample: Trial, weights: Array, values: Array, squares: Array
    ) -> Array:
        members = np.vstack([np.ones(sample.n), sample.arm == np.arange(risks.shape[0])[:, None]])
        thresholds = self.thresholds + _ONE_ARM_PENALTY * (np.arange(len(members)) > 0)[:, None]
        coefficients, log_risk = np.zeros(thresholds.shape), np.zeros(sample.n)
        most = int(np.count_nonzero(weights * risks.exits)) // _EVENTS_PER_COLUMN
        for _ in range(_STEPS if most else 0):
            risk = np.exp(_centred_and_clipped(log_risk, sample))
            expected = risks.expected(weights, risk)
            left = weights * risks.exits - expected
            scores = (members * left).astype(np.float32) @ values.T
            sizes = (members * expected).astype(np.float32) @ squares.T
            merit = np.where(coefficients != 0, np.inf, scores**2 / (sizes + 1e-20) / thresholds)
            tried = np.argsort(-merit, axis=None, kind="stable")
            tried = tried[: np.count_nonzero(coefficients) + _ENTRANTS]
            arm, feature = np.divmod(tried, len(self.thresholds))
            columns, now = members[arm] * values[feature], coefficients.flat[tried]
            gram = risks.information(columns, weights, risk)
            threshold = thresholds.flat[tried] * sample.design.inflation(
                columns.T, left / (weights + TINY), weights
            )
            grams, cross = Grams(np.diag(gram)[None], gram.__getitem__), columns @ left + gram @ now
            step = sparse_regression(grams, cross[None], np.ones(1), threshold, most)[0] - now
            step /= max(1, np.std(step @ columns))  # A long step overshoots.
            coefficients.flat[tried] += step
            log_risk += step @ columns
            if not step.any():
                break
        return coefficients


@dataclass(frozen=True)
class _Predictor:
    """The fits without each fold, which any block can evaluate."""

    columns: _Columns
    used: Array
    slopes: Array  # (models, folds, arms, used)
    means: Array  # (models, folds, arms): subtracted, since the baseline hazard has an arm's level

    def __call__(self, block: Trial, fold: Array, shares: Array) -> Array:
        """Return (models, n) log relative hazards, each by the fit without its row's fold."""
        models, _, arms, count = self.slopes.shape
        log_risks = np.zeros((models, block.n))
        for rows in row_blocks(block.n) if count else ():
            each = self.slopes.reshape(-1, count) @ self.columns(block, self.used, rows)
            each -= self.means.reshape(-1, 1)
            size, cell = each.shape[1], fold[rows].astype(np.intp) * arms + block.arm[rows]
            log_risks[:, rows] = each.reshape(models, -1).take(cell * size + np.arange(size), 1)
        log_risks.clip(-_MAX_LOG_HAZARD, _MAX_LOG_HAZARD, out=log_risks)
        return np.multiply(log_risks, shares[:, None], log_risks)


def held_out_log_hazards(
    rows: Rows, models: Callable[[Array | slice], list[Risks]]
) -> ByRow[Array]:
    """Return (models, n) log relative hazards, each shrunk as far as predicts best out of fold.

    `models` gives the risk sets of some of the held rows.
    """
    features, folds = Features(rows), rows.folds
    some, w = features.positions, features.sample.design.w
    features.screen(each := models(some))
    outside = (np.flatnonzero(folds.fold[some] != fold) for fold in range(folds.count))
    predict = features.predictor(np.stack([features.fit(each, at) for at in outside], axis=1))
    # The sample's own design has its strata under other codes.
    strata = rows.held.design.before_levelling().strata
    design = replace(
        features.sample.design, strata=None if strata is None else strata[some], wide_strata=None
    )
    fitted = predict(replace(features.sample, design=design), folds.fold[some], np.ones(len(each)))
    shares = np.linspace(0, 1, 11)
    likelihoods = [
        [risks.log_likelihood(w, share * log_risk) for share in shares]
        for risks, log_risk in zip(each, fitted, strict=True)
    ]
    return rows.by_row(predict, rows.fold, shares[np.argmax(likelihoods, axis=1)])


def _centred_and_clipped(log_risks: Array, trial: Trial) -> Array:
    """Centre log relative hazards within each arm, which has its own baseline hazard, and clip."""
    means = np.bincount(trial.arm, log_risks) / np.maximum(np.bincount(trial.arm), 1)
    return (log_risks - means[trial.arm]).clip(-_MAX_LOG_HAZARD, _MAX_LOG_HAZARD)

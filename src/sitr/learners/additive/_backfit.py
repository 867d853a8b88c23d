"""A sum of terms, fitted in turn, each to what the others leave.

This is mean-field variational Bayes, and `Sum.loss` is about minus its bound on the log evidence.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.learners.additive._data import Axis, TermData
from sitr.learners.additive._posterior import SIZE_PRIOR, Posterior
from sitr.nuisance._adjusted import adjust_block, less_average
from sitr.rules._effect import Curve, Term
from sitr.smoothing._columns import Columns

_EXPECTED = 3  # covariates with a term of their own, before the outcomes are seen
_FIRMNESS = 0.5  # the weight of that guess, against what all of the other covariates show
_NEGLIGIBLE = 0.15  # With less of a chance, a term is not worth a pass over the rows.
_SURE, _TANGLED = 3.0, 0.6  # log odds of parts whose lines are refitted together; their correlation
_DISTINCT = 2e-3  # of the largest sum of squares: lines that differ by less are taken as one
_ROUNDS = 3  # of trying every part
_SETTLED, _SWEEPS = 0.2, 8  # a fall in the loss, and the most that may be tried for it


@dataclass(frozen=True, eq=False)
class Part:
    """A candidate for a term. Its curves are on the rows' whitened instrument."""

    axis: Axis
    log_prior: float | None = None  # its odds. Those of single covariates are learned together.
    factor: Term | None = None  # of a product: the other side, which is in the axis's instrument
    factor_variance: Array | None = None
    direction_covariance: Array | None = None
    posterior: Posterior | None = None
    values: Array | None = None  # (m, K) as it stands in the sum. None is 0.
    cost: float = 0.0  # the posterior's distance from the prior, and its spread

    @property
    def probability(self) -> float:
        return 0.0 if self.posterior is None else self.posterior.probability

    @property
    def log_odds(self) -> float:
        return -np.inf if self.posterior is None else self.posterior.log_odds

    @property
    def is_index(self) -> bool:
        return self.log_prior is not None and self.factor is None

    def term(self) -> Term:
        assert self.values is not None
        return Term(self.axis.direction, Curve(self.axis.shapes.knots, self.values), self.factor)

    def signal(self, x: Array, values: Array) -> Array:
        """Return what (m, K) values at the knots add to each row's outcome."""
        curve = Curve(self.axis.shapes.knots, values)
        return row_dot(self.axis.instrument, curve.along(x, self.axis.direction))


@dataclass
class Sum:
    data: TermData
    residual: Array  # (n,), within strata. It is replaced, and never changed in place.
    parts: list[Part] = field(default_factory=list)
    witnesses: list[Part] = field(default_factory=list)

    def copy(self) -> Self:
        return replace(self, parts=list(self.parts))

    @property
    def noise(self) -> float:
        return self.data.variance(self.residual)

    @property
    def active(self) -> list[Part]:
        return [part for part in self.parts if part.values is not None]

    @property
    def likely(self) -> list[Part]:
        return [part for part in self.parts if part.probability > 0.5]

    def loss(self) -> float:
        """In units of the design's inflation."""
        costs = sum(part.cost * part.axis.inflation for part in self.parts)
        return float(self.data.freedom / 2 * np.log(self.noise) + costs)

    def evidence(self) -> float:
        """Return about its log Bayes factor against a constant effect."""
        return Sum(self.data, self.data.variation).loss() - self.loss()

    def _odds(self, part: Part) -> Array:
        """Return each size's prior odds. A covariate's are learned from what the others show."""
        if part.log_prior is not None:
            return np.exp(max(part.log_prior, -600)) * SIZE_PRIOR
        p = self.data.trial.p
        counts = _FIRMNESS * min(_EXPECTED, p / 2) * SIZE_PRIOR
        for other in self.parts + self.witnesses:
            if other is not part and other.log_prior is None and other.posterior is not None:
                counts = counts + other.probability * other.posterior.sizes
        return counts / (_FIRMNESS * p + p - 1 - counts.sum())

    def _move(self, part: Part, step: Array) -> None:
        trial = self.data.trial
        signal = trial.design.centre(part.signal(trial.x, step))
        self.residual = np.subtract(self.residual, signal, out=signal)

    def remove(self, part: Part) -> None:
        self.parts.remove(part)
        if part.values is not None:
            self._move(part, -part.values)

    def leave_out(self, parts: list[Part]) -> None:
        """Take parts out for good. They still say how common terms are."""
        for part in parts:
            self.remove(part)
        self.witnesses = self.witnesses + parts

    def put(self, part: Part, values: Array) -> None:
        """Place a part in the sum, with a start for its values."""
        self.parts.append(part := replace(part, values=values))
        self._move(part, values)

    def add(self, part: Part, first: bool = False) -> Part:
        """Fit a part that is not yet in the sum."""
        self.parts.insert(0 if first else len(self.parts), part := replace(part, values=None))
        return self.update(part, self.noise)

    def update(self, part: Part, noise: float, axis: Axis | None = None) -> Part:
        """Refit a part, perhaps on an `axis` that differs from its own only in its prior."""
        smoother, odds = (axis := axis or part.axis).smoother, self._odds(part)
        score, variance = self.data.score(part.axis, self.residual), noise * part.axis.inflation
        if part.values is not None:
            score += smoother.information(part.values)
        posterior = smoother(score, np.sqrt(variance), odds)
        values, cost = None, np.log1p(odds.sum())
        if posterior.probability > _NEGLIGIBLE:
            values = posterior.probability * posterior.mean
            gain = np.vdot(values, score - smoother.information(values) / 2) / variance
            cost += gain - np.logaddexp(0, posterior.log_odds)
        if values is not None or part.values is not None:
            old = 0 if part.values is None else part.values
            self._move(part, np.subtract(0 if values is None else values, old))
        new = replace(part, axis=axis, posterior=posterior, values=values, cost=float(cost))
        self.parts[self.parts.index(part)] = new
        return new

    def sweep(self, parts: list[Part]) -> None:
        noise = self.noise
        for part in parts:
            self.update(part, noise)
        self.residual = less_average(self.data.trial, self.residual)

    def _leap(self) -> None:
        """Refit the lines of correlated parts together. In turn, they would take many sweeps."""
        data, trial = self.data, self.data.trial
        parts = [part for part in self.likely if part.factor is None and part.log_odds > _SURE]
        directions = np.reshape([part.axis.direction for part in parts], (-1, trial.p))
        tangled = (np.abs(directions @ trial.correlation @ directions.T) > _TANGLED).sum(axis=1) > 1
        if not (parts := [part for part, marked in zip(parts, tangled, strict=True) if marked]):
            return
        indexes = trial.x @ directions[tangled].T
        columns = [Columns(indexes, column) for column in data.instrument.T]
        gram = adjust_block(trial, self.residual, columns=columns).gram
        slopes = np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1], rcond=_DISTINCT)[0]
        for part, slope in zip(parts, slopes.reshape(trial.k, -1).T, strict=True):
            self._move(part, step := np.outer(part.axis.shapes.knots, slope))
            self.parts[self.parts.index(part)] = replace(
                part, values=part.term().curve.values + step
            )
        self.residual = less_average(trial, self.residual)

    def settle(self) -> None:
        """Sweep all parts, then the likely ones until they rest, and again if those change."""
        for _ in range(_ROUNDS):
            before = {part.axis.smoother for part in self.likely}
            self.sweep(list(self.parts))
            self._leap()
            for _ in range(_SWEEPS):
                last = self.loss()
                self.sweep(self.likely)
                if last - self.loss() < _SETTLED:
                    break
            if before == {part.axis.smoother for part in self.likely}:
                break

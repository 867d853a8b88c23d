"""Finishing a direction: the root of an estimating equation, or the sparse step's fixed point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.learners.index._covariance import tangent_basis
from sitr.learners.index._equations import Efficient
from sitr.learners.index._newton import Candidates, Stepper
from sitr.nuisance._training import Training

_LONGEST_STEP = 0.3  # standard deviations of the index: further, the linearisation fails
_BROYDEN_STEPS, _DAMPED_STEPS, _RESTARTS = 20, 25, 3  # bound the time spent where there is no root
_LEAST_OVERLAP = 0.05  # correlation between the first index and the last
# About the merit that a search finds in noise: a floor for the merit's variance.
_LEAST_MERIT = 25.0
_SETTLED = 0.1  # standard errors: adds 1% to the variance


@dataclass(frozen=True)
class Solution:
    directions: Array  # (B, p)
    converged: Array  # (B,)
    n_iter: int
    flat: bool = False  # whether the start was kept, since the equation cannot improve on it


def reduced_score(equation: Efficient, candidates: Candidates) -> Array:
    """Return the score with its one redundant component removed, so that direction'score = 0.

    With an anchor that is the anchor's component, as in the paper. Without, it is the index's own.
    """
    score, directions = equation.score(candidates), candidates.directions
    excess, anchor = (score * directions).sum(axis=1, keepdims=True), equation.settings.anchor
    if anchor is None:
        return score - excess * (directions @ equation.trial.correlation)
    weight = directions[:, anchor]
    score[:, anchor] -= excess[:, 0] / np.where(weight == 0, 1e-12, weight)
    return score


def numerical_slope(equation: Efficient, candidate: Candidates, basis: Array, step: float) -> Array:
    """Return minus the score's Jacobian in the tangent basis, by central differences."""
    moved = candidate.directions + step * np.vstack([basis.T, -basis.T])
    around = candidate[np.zeros(len(moved), int)].moved(equation.trial.normalise(moved))
    ahead, behind = np.split(reduced_score(equation, around) @ basis, 2)
    return (behind - ahead).T / (2 * step)


def _damped(
    training: Training,
    start: Candidates,
    propose: Callable[[Candidates], tuple[Array, Array]],
) -> Solution:
    """Follow proposals until a step is under its tolerance, halving the pace at each reversal."""
    trial, one_hot = training.held, training.one_hot
    directions, previous = start.directions.copy(), np.zeros(start.directions.shape)
    pace, active, n_iter = np.ones(len(start)), np.arange(len(start)), 0
    while len(active) and n_iter < _DAMPED_STEPS:
        n_iter += 1
        here = directions[active]
        proposal, tolerance = propose(start[active].moved(here))
        step = proposal - here
        reverses = ((step @ trial.correlation) * previous[active]).sum(axis=1) < 0
        pace[active] *= np.where(reverses, 0.5, 1)
        previous[active] = step
        done = trial.length(step) * pace[active] < tolerance
        moved = here + step * pace[active, None]
        if done.any():  # They end with no covariate that their proposal dropped.
            kept, rest = one_hot.weights(proposal[done]), one_hot.weights((moved - proposal)[done])
            moved[done] = one_hot.direction(kept + rest * (kept != 0))
        directions[active] = trial.normalise(moved)
        active = active[~done]
    return Solution(directions, ~np.isin(np.arange(len(start)), active), n_iter)


def settle(stepper: Stepper, start: Candidates, guarded: bool = False) -> Solution:
    """Return the fixed point of the step: for a sparse one, a root of the penalised equation.

    Along an index of tied values a curve has no slope, so the steps are noise. If `guarded`, the
    start is kept where the end's merit is lower by more than its standard error. Each start has its
    own training set.
    """
    training = stepper.smoother.training
    weights = training.one_hot.weights
    first, last = np.full((2, len(training)), np.nan)

    def propose(candidates: Candidates) -> tuple[Array, Array]:
        at = stepper.smoother.linearise(candidates)
        last[candidates.weighting] = stepper.merit(candidates, at.gain)
        np.copyto(first, last, where=np.isnan(first))
        precision = at.information.diagonal.mean(axis=1)
        here, proposal = candidates.directions, stepper(candidates, at)
        used = weights(here) != 0
        tolerance = _SETTLED * np.sqrt(used.sum(axis=1) * at.noise / precision)
        return proposal, tolerance + 1e-9

    solution = _damped(training, start, propose)
    lost = guarded & (first - last > 2 * np.sqrt(np.maximum(first, _LEAST_MERIT)))[start.weighting]
    solution.directions[lost], solution.converged[lost] = start.directions[lost], True
    return solution


@dataclass(frozen=True)
class RootFinder:
    """Broyden's method on the sphere, restarted where it stalls."""

    equation: Efficient
    support: Array  # (s, p): the directions of the covariates whose coefficients may move
    inverse: Array  # (p, p): takes a score to a step
    se: float  # the rough size of the direction's error

    @classmethod
    def around(cls, equation: Efficient, candidate: Candidates, support: Array) -> "RootFinder":
        trial = equation.trial
        basis = tangent_basis(trial.correlation, candidate.directions[0], support)
        at = equation.profiler.as_encoded().linearise(candidate)
        slope = basis.T @ at.information.whole()[0] @ basis
        se = np.sqrt(at.noise[0] * np.mean(1 / np.diag(slope))) if len(slope) else 1.0
        if not equation.has_information and len(slope):
            slope = numerical_slope(equation, candidate, basis, 0.1)
        return cls(
            equation, support, basis @ np.linalg.pinv(slope) @ basis.T, min(max(se, 1e-6), 1)
        )

    def _broyden(self, start: Candidates, inverse: Array, tolerance: float) -> Solution:
        trial = self.equation.trial
        directions, score = start.directions.copy(), reduced_score(self.equation, start)
        distance = trial.length(score @ self.inverse.T)
        radius, n_iter = np.full(len(start), _LONGEST_STEP), 1
        while len(active := np.flatnonzero(distance > tolerance)) and n_iter < _BROYDEN_STEPS:
            n_iter += 1
            step = np.einsum("bij,bj->bi", inverse[active], score[active])
            length = trial.length(step)
            step *= np.minimum(1, radius[active] / length)[:, None]
            moved = trial.normalise(directions[active] + step)
            new_score = reduced_score(self.equation, start[active].moved(moved))
            step = moved - directions[active]

            predicted = np.einsum("bij,bj->bi", inverse[active], score[active] - new_score)
            lever = step @ trial.correlation
            agreement = (lever * predicted).sum(axis=1)
            informative = np.abs(agreement) > 0.05 * (lever * step).sum(axis=1)
            correction = (step - predicted) / np.where(informative, agreement, np.inf)[:, None]
            inverse[active] += correction[:, :, None] * (lever[:, None] @ inverse[active])

            new_distance = trial.length(new_score @ self.inverse.T)
            good = new_distance < 1.5 * distance[active]
            radius[active[~good]] = np.minimum(radius[active], length)[~good] / 2
            taken = active[good]
            directions[taken], score[taken] = moved[good], new_score[good]
            distance[taken] = new_distance[good]
        return Solution(directions, distance <= tolerance, n_iter)

    def _flow(self, candidates: Candidates) -> tuple[Array, Array]:
        """Propose a short step along the score, which leads to a stable root."""
        trial = self.equation.trial
        step = reduced_score(self.equation, candidates) @ self.inverse.T
        step *= np.minimum(1.5, _LONGEST_STEP / trial.length(step))[:, None]
        return trial.normalise(candidates.directions + step), np.array(0.003 * self.se)

    def _local_inverse(self, candidate: Candidates) -> Array:
        correlation = self.equation.trial.correlation
        basis = tangent_basis(correlation, candidate.directions[0], self.support)
        slope = numerical_slope(self.equation, candidate, basis, 0.01 * self.se)
        return basis @ np.linalg.pinv(slope) @ basis.T

    def near(self, start: Array, root: Solution, covariance: Array) -> Solution:
        """Return a consistent start in place of a root that is weakly identified.

        Such a root is further from the start than the linearisation reaches, or has a `covariance`
        under which it could well be. The asymptotic theory covers only a root within that reach.
        """
        trial = self.equation.trial
        across = trial.correlation @ tangent_basis(trial.correlation, start, self.support)
        se = np.sqrt(np.linalg.eigvalsh(across.T @ covariance @ across).max(initial=0))
        if max(2 * se, trial.length(root.directions[0] - start)) <= _LONGEST_STEP:
            return root
        return Solution(start[None].copy(), np.zeros(1, bool), root.n_iter, flat=True)

    def solve(self, start: Candidates, precision: float) -> Solution:
        """Solve each candidate's equation to `precision` standard errors."""
        tolerance = precision * self.se
        first = self._broyden(start, np.tile(self.inverse, (len(start), 1, 1)), tolerance)
        directions, converged, n_iter = first.directions, first.converged, first.n_iter
        for restart in range(_RESTARTS):
            if not len(stuck := np.flatnonzero(~converged)):
                break
            again = start[stuck].moved(directions[stuck]) if restart else start[stuck]
            flowed = _damped(self.equation.profiler.training.as_encoded(), again, self._flow)
            again = again.moved(flowed.directions)
            inverse = np.stack([self._local_inverse(again[j : j + 1]) for j in range(len(again))])
            last = self._broyden(again, inverse, tolerance)
            directions[stuck], converged[stuck] = last.directions, last.converged
            n_iter += flowed.n_iter + last.n_iter
        # A root that is orthogonal to the start may be spurious: the start's tangent plane misses
        # part of the score there.
        overlap = (directions @ self.equation.trial.correlation * start.directions).sum(1)
        return Solution(directions, converged & (np.abs(overlap) > _LEAST_OVERLAP), n_iter)

"""The global search: finding the basin of the best direction, for each of several weightings.

The score vanishes at maxima and saddles too, so basins are compared by how much the effect lowers
the leave-one-out loss. What the local level explains does not count: that is only baseline.
"""

from dataclasses import dataclass, replace

import numpy as np

from sitr._typing import Array
from sitr.fitting._bandwidth import cross_validate, pilot_bandwidth
from sitr.fitting._newton import Stepper, linearise, measure_gain
from sitr.fitting._profiler import LINEAR, Candidates
from sitr.fitting._starts import starting_directions

_CONVINCING, _CLEARLY_BETTER = 60.0, 10.0  # gains, in noise variances
_SECOND_TRY = 40  # random starts
_WORTHWHILE = 0.3  # a step that gains less than this, in noise variances, is the last


@dataclass(frozen=True)
class Effort:
    n_random: int
    rounds: tuple[tuple[int, int], ...]  # for each round: (candidates kept, steps taken)


THOROUGH = Effort(8, ((4, 4), (2, 4)))
_QUICK = Effort(16, ((1, 4),))
_LEAN = Effort(0, ((1, 4),))
_RANDOM_STARTS_UP_TO = 100_000  # rows. Past this they cost most, and the moments are precise.


def quick_effort(n: int) -> Effort:
    """Return the effort for a search that is large, or is repeated many times."""
    return _QUICK if n <= _RANDOM_STARTS_UP_TO else _LEAN


def descend(stepper: Stepper, start: Candidates, steps: int) -> tuple[Candidates, Array]:
    """Take up to `steps` evaluations from each start. Return the best seen, and its merit."""
    best, merit = start.directions.copy(), np.full(len(start), -np.inf)
    current, active = best.copy(), np.arange(len(start))
    for step in range(steps):
        here = current[active]
        at = linearise(stepper.profiler, start[active].moved(here))
        change = at.gain - stepper.penalty(here) - merit[active]
        better = change > 0
        best[active[better]] = here[better]
        merit[active[better]] = (at.gain - stepper.penalty(here))[better]
        going = np.abs(change) > _WORTHWHILE
        if step == steps - 1 or not going.any():
            break
        halfway = stepper.profiler.normalise(best[active] + here)
        current[active] = np.where(better[:, None], stepper(here, at), halfway)
        active = active[going]
    return start.moved(best), merit


def keep_best(candidates: Candidates, merit: Array, groups: int, count: int) -> Candidates:
    """Keep the best `count` in each of `groups` equal runs of candidates."""
    by_group = merit.reshape(groups, -1)
    order = np.argsort(-by_group, axis=1, kind="stable")[:, :count]
    return candidates[(order + by_group.shape[1] * np.arange(groups)[:, None]).ravel()]


def search_flexible(
    stepper: Stepper, starts: Array, bandwidth: float | None, effort: Effort
) -> Candidates:
    """Return the best direction and bandwidth for each weighting, from (W, S, p) starts."""
    profiler, (groups, count, p) = stepper.profiler, starts.shape
    width = bandwidth or pilot_bandwidth(profiler.trial.n)
    found = Candidates.of(starts.reshape(-1, p), width, np.repeat(np.arange(groups), count))
    merit = measure_gain(profiler, found, profiler(found, ("fit",)).fit)[1]
    for kept, steps in effort.rounds:
        found, merit = descend(stepper, keep_best(found, merit, groups, kept), steps)
    found = keep_best(found, merit, groups, 1)
    if bandwidth is not None:
        return found
    found = replace(found, bandwidths=cross_validate(profiler, found, coarse=True)[0])
    return descend(stepper, found, 3)[0] if effort is THOROUGH else found


def search_again(
    stepper: Stepper, found: Candidates, bandwidth: float | None, rng: np.random.Generator
) -> Candidates:
    """Try many more random starts, unless `found` is convincing: a narrow basin is easy to miss."""
    profiler = stepper.profiler

    def merit(candidate: Candidates) -> float:
        gain = measure_gain(profiler, candidate, profiler(candidate, ("fit",)).fit)[1]
        return float((gain - stepper.penalty(candidate.directions))[0])

    if (first := merit(found)) > _CONVINCING:
        return found
    starts = starting_directions(profiler, 0, np.empty(0, int), _SECOND_TRY, rng)
    other = search_flexible(stepper, starts[None, -_SECOND_TRY:], bandwidth, THOROUGH)
    return other if merit(other) > first + _CLEARLY_BETTER else found


def search_linear(stepper: Stepper, starts: Array) -> Candidates:
    """Return each weighting's best direction for a straight-line effect, from (W, S, p) starts."""
    found = Candidates.of(starts[:, 0], LINEAR, np.arange(len(starts)))
    for _ in range(3):
        found = found.moved(stepper(found.directions, linearise(stepper.profiler, found)))
    return found


def all_starts(
    stepper: Stepper, prognostic: Array, effort: Effort, rng: np.random.Generator
) -> Array:
    """Return (W, S, p) starts, each weighting's from its own rows."""
    profiler = stepper.profiler
    groups = 1 if profiler.weights is None else len(profiler.weights)
    return np.stack(
        [starting_directions(profiler, w, prognostic, effort.n_random, rng) for w in range(groups)]
    )

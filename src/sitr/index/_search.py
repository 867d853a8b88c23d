"""The global search: finding the basin of the best direction, for each training set.

The score vanishes at maxima and saddles too, so basins are compared by how much the effect lowers
the leave-one-out loss. What the local level explains does not count: that is only baseline.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sitr._typing import Array
from sitr.index._newton import Candidates, Stepper
from sitr.index._profiler import Profiler
from sitr.index._starts import starting_directions
from sitr.index._windows import pilot_bandwidth

_WORTHWHILE = 0.3  # a step that gains less than this, in noise variances, is the last
_RANDOM_ROWS = 16_000  # of a large trial, on which to try many starts. On all, moments are precise.


@dataclass(frozen=True)
class Effort:
    n_random: int | None  # None: no starts but the hints
    rounds: tuple[tuple[int, int], ...]  # for each round: (candidates kept, steps taken)


THOROUGH = Effort(8, ((4, 4), (2, 4)))
FROM_HINTS = Effort(None, ())
QUICK = Effort(16, ((1, 3),))  # for a search that is large, or is repeated many times


def descend(stepper: Stepper, start: Candidates, steps: int) -> tuple[Candidates, Array]:
    """Take up to `steps` evaluations from each start. Return the best seen, and its merit."""
    best, merit = start.directions.copy(), np.full(len(start), -np.inf)
    current, active, trial = best.copy(), np.arange(len(start)), stepper.smoother.training.trial
    for step in range(steps):
        here = start[active].moved(current[active])
        at = stepper.smoother.linearise(here)
        change = (reached := stepper.merit(here, at.gain)) - merit[active]
        better, going = change > 0, np.abs(change) > _WORTHWHILE
        best[active[better]], merit[active[better]] = here.directions[better], reached[better]
        if step == steps - 1 or not going.any():
            break
        halfway = trial.normalise(best[active] + here.directions)
        current[active] = np.where(better[:, None], stepper(here, at), halfway)
        if not trial.in_memory:  # To see that a step gains nothing would take two passes.
            going &= ~better | (stepper.promise(here, at, current[active]) > _WORTHWHILE)
        if not len(active := active[going]):
            break
    return start.moved(best), merit


def _best(merit: Array, sets: int, count: int) -> Array:
    """Return the positions of the best `count` in each of `sets` equal runs."""
    by_set = merit.reshape(sets, -1)
    order = np.argsort(-by_set, axis=1, kind="stable")[:, :count]
    return (order + by_set.shape[1] * np.arange(sets)[:, None]).ravel()


def best_basins(
    profiler: Profiler, sparse: bool, widths: Array, effort: Effort, hints: Array | None = None
) -> Candidates:
    """Return each training set's best direction, under the best of some rising bandwidths.

    `hints` are (W, S, p) starts.
    """
    training, sets = profiler.training, len(profiler.training)
    each = [] if hints is None else [hints]
    if (count := effort.n_random) is not None:
        rng = training.plan.rng(f"starts {count}")
        if (sample := training.sample(_RANDOM_ROWS)) is not training:
            part = Profiler.of(sample, profiler.problem.degree, profiler.engine)
            width = np.array([pilot_bandwidth(sample.trial.n)])
            each.append(best_basins(part, sparse, width, effort).directions[:, None])
            count = 0
        own = (partial(starting_directions, training, w, count, rng) for w in range(sets))
        each.append(np.stack(training.trial.together(*own)))
    starts = np.concatenate(each, axis=1)
    weighting = np.repeat(np.arange(sets), starts.shape[1])
    middling = np.clip(pilot_bandwidth(_RANDOM_ROWS), widths[0], widths[-1])
    found = Candidates.of(starts.reshape(len(weighting), -1), middling, weighting)
    merit = profiler.gain(found)
    if len(widths) > 1:
        best = found[_best(merit, sets, 1).repeat(len(widths))]
        found = replace(best, bandwidths=np.tile(widths, sets))
        merit = profiler.gain(found)
    for kept, steps in effort.rounds:
        found, merit = descend(Stepper(profiler, sparse), found[_best(merit, sets, kept)], steps)
    return found[_best(merit, sets, 1)]

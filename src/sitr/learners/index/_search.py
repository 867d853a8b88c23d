"""The global search: finding the basin of the best direction, for each training set.

The score vanishes at maxima and saddles too, so basins are compared by how much the effect lowers
the leave-one-out loss. What the local intercept explains does not count, since it belongs to the
baseline.
"""

from dataclasses import dataclass, replace

import numpy as np

from sitr._sizes import START_ROWS
from sitr._typing import Array
from sitr.learners._weights import OVERWHELMING
from sitr.learners.index._newton import Candidates, Stepper
from sitr.learners.index._profiler import Profiler
from sitr.learners.index._starts import starting_directions
from sitr.learners.index._windows import pilot_bandwidth
from sitr.trial._folds import random_stream

_WORTHWHILE = 0.3  # a step that gains less than this, in noise variances, is the last


@dataclass(frozen=True)
class Breadth:
    n_random: int | None  # None: no starts but the hints
    rounds: tuple[tuple[int, int], ...]  # for each round: (candidates kept, steps taken)


THOROUGH = Breadth(8, ((4, 4), (2, 4)))
FROM_HINTS = Breadth(None, ())
QUICK = Breadth(16, ((1, 3),))  # for a search that is large, or is repeated many times


def descend(stepper: Stepper, start: Candidates, steps: int) -> tuple[Candidates, Array]:
    """Take up to `steps` evaluations from each start. Return the best of each, and its merit."""
    best, merit = start.directions.copy(), np.full(len(start), -np.inf)
    active, here = np.arange(len(start)), start
    for left in reversed(range(steps)):
        at = stepper.smoother.linearise(here)
        change = (reached := stepper.merit(here, at.gain)) - merit[active]
        better, going = change > 0, np.abs(change) > _WORTHWHILE
        best[active[better]], merit[active[better]] = here.directions[better], reached[better]
        if not (left and going.any()):
            break
        halfway = stepper.smoother.training.held.normalise(best[active] + here.directions)
        moved = np.where(better[:, None], stepper(here, at), halfway)
        active, here = active[going], here.moved(moved)[going]
    return start.moved(best), merit


def _best(merit: Array, sets: int, count: int) -> Array:
    """Return the positions of the best `count` in each of `sets` equal runs."""
    by_set = merit.reshape(sets, -1)
    order = np.argsort(-by_set, axis=1, kind="stable")[:, :count]
    return (order + by_set.shape[1] * np.arange(sets)[:, None]).ravel()


def best_basins(
    profiler: Profiler, sparse: bool, widths: Array, breadth: Breadth, hints: Array | None = None
) -> Candidates:
    """Return each training set's best direction, under the best of some rising bandwidths.

    `hints` are (W, S, p) starts.
    """
    profiler = profiler if sparse else profiler.as_encoded()
    training, sets = profiler.training, len(profiler.training)
    each = [] if hints is None else [hints]
    if (count := breadth.n_random) is not None:
        rng = random_stream(training.rows.seed, f"starts {count}")
        if (sample := training.sample(START_ROWS)) is not training:
            part = Profiler.of(sample, profiler.problem.degree)
            width = np.array([pilot_bandwidth(sample.held.n)])
            found = best_basins(part, sparse, width, breadth)
            each.append(found.directions[:, None])
            # With overwhelming evidence, the sample has found the basin as well as all rows would.
            count = None if part.gain(found).min() > 2 * OVERWHELMING[1] else 0
        if count is not None:
            each.append(
                np.stack([starting_directions(training, w, count, rng) for w in range(sets)])
            )
    starts = np.concatenate(each, axis=1)
    weighting = np.repeat(np.arange(sets), starts.shape[1])
    middling = np.clip(pilot_bandwidth(START_ROWS), widths[0], widths[-1])
    found = Candidates.of(starts.reshape(len(weighting), -1), middling, weighting)
    merit = profiler.gain(found)
    if len(widths) > 1:
        best = found[_best(merit, sets, 1).repeat(len(widths))]
        found = replace(best, bandwidths=np.tile(widths, sets))
        merit = profiler.gain(found)
    for kept, steps in breadth.rounds:
        found, merit = descend(Stepper(profiler, sparse), found[_best(merit, sets, kept)], steps)
    return found[_best(merit, sets, 1)]

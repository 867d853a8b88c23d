"""Which score a model's options, and the columns that it is given, ask for."""

from collections.abc import Collection, Mapping
from dataclasses import asdict
from typing import Any

from sitr.rules._policy import Policy
from sitr.scores._censored import CensoredTime
from sitr.scores._compliers import Compliers
from sitr.scores._difference import Difference
from sitr.scores._missing import MissingAtRandom
from sitr.scores._rank import Rank
from sitr.scores._ratio import Ratio
from sitr.scores._score import Score
from sitr.trial._estimand import Estimand
from sitr.trial.tables._durations import split_duration

OPTIONS = ("scale", "horizon", "target", "missing_outcomes")  # the parameters that choose a score

_SCALES: dict[str, type[Score]] = {"difference": Difference, "ratio": Ratio, "rank": Rank}
# Each may wrap, or replace, what the earlier ones have made.
_KINDS = (Compliers, CensoredTime, MissingAtRandom)


def options_of(policy: Policy) -> dict[str, Any]:
    """Return the options that a saved rule was fitted with."""
    return asdict(policy.estimand) | {"missing_outcomes": policy.missing_outcomes}


def choose_score(options: Mapping[str, Any], columns: Collection[str] = ()) -> Score:
    estimand = Estimand.checked(
        options["scale"], split_duration(options["horizon"])[0], options["target"]
    )
    score = _SCALES[estimand.scale](estimand)
    for kind in _KINDS:
        score = kind.around(score, options, columns)
    return score

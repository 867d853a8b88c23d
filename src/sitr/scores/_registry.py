"""Which score a model's options, and the columns that it is given, ask for."""

from collections.abc import Collection, Mapping
from typing import Any

from sitr.scores._censored import CensoredTime
from sitr.scores._difference import Difference
from sitr.scores._missing import MissingAtRandom
from sitr.scores._ratio import Ratio
from sitr.scores._score import Score
from sitr.trial._estimand import Estimand
from sitr.trial.tables._durations import split_duration

OPTIONS = ("scale", "horizon", "target", "missing_outcomes")  # the parameters that choose a score

_SCALES: dict[str, type[Score]] = {"difference": Difference, "ratio": Ratio}
_PSEUDO_OUTCOMES = (CensoredTime, MissingAtRandom)  # Each may wrap what the earlier ones have made.


def choose_score(options: Mapping[str, Any], columns: Collection[str] = ()) -> Score:
    """A saved rule has only its estimand's options, and the rest take their defaults."""
    estimand = Estimand.checked(
        options["scale"], split_duration(options["horizon"])[0], options["target"]
    )
    score = _SCALES[estimand.scale](estimand)
    for kind in _PSEUDO_OUTCOMES:
        score = kind.around(score, options, columns)
    return score

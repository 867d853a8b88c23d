"""The columns that an outcome may have beside y. `fit`, `score` and `validate` all take these."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OutcomeColumn:
    """How one is named, and its errors. In those, {} is filled with "model" or "rule"."""

    flag: str  # on the command line
    misplaced: str  # the error where the score does not read it
    lacking: str = ""  # the error where new patients lack it. Empty if it is optional.


COLUMNS = {
    "event": OutcomeColumn(
        "observed",
        "event was given, but the {} was not fitted to a time to an event",
        "the {} was fitted to a time to an event, so these times need event",
    ),
    "exposure": OutcomeColumn(
        "exposure",
        "exposure is for counts: it needs scale='ratio', and no event",
        "the {} was fitted with exposure, so these counts need exposure too",
    ),
    "received": OutcomeColumn(
        "received",
        "received was given, but the {} was not fitted with it, and has no compliers' effects",
        "the {} has the compliers' effects, so these patients need received",
    ),
    "competing": OutcomeColumn(
        "competing",
        "competing was given, but the {} was not fitted to a time to an event",
        "the {} was fitted with a competing event, so these times need competing",
    ),
    "earlier": OutcomeColumn(
        "earlier",
        "earlier visits serve only to predict missing outcomes, and need missing_outcomes='weight'",
    ),
}

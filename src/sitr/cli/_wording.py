"""The library's messages, in the command line's terms."""

import re

from sitr._typing import Array

_WORDING = {
    r"\bdose_degree=?": "--dose-degree ",
    r"pass propensity=None": "leave out --propensity",
    r"\bsample_weight\b": "--weights",
    r"pass groups": "give --groups",
    r"\b(in|:) X\b": r"\1 --covariates",
    r"^X\b": "--covariates",
    r"^y\b": "the outcome",
    r": y\b": ": the outcome",
    r"Use scale='difference'": "Leave out --ratio",
    r"scale='difference' has": "Without --ratio there is",
    r"scale='ratio'": "--ratio",
    r"\bhorizon=": "--horizon ",
    r"needs a horizon": "needs --horizon",
    r"^horizon and target .*": "--horizon and --target are for times, and need --observed",
    r"^exposure (is .*), and no event": r"--exposure \1, and no --observed",
    r"^event\b": "--observed",
    r"Pass whichever": "Give whichever",
    r"\bevent == ": "--event ",
}


def in_file_terms(message: str, rows: Array) -> str:
    """Reword the library's message with the command's flags and the file's row numbers."""
    for pattern, replacement in _WORDING.items():
        message = re.sub(pattern, replacement, message)
    return re.sub(r"(?<=first: row )\d+", lambda row: str(rows[int(row[0])]), message)

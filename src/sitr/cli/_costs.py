"""--cost and --budget."""

from argparse import Namespace
from typing import Any

from sitr.files._sheet import fold
from sitr.files.cells._numbers import parse_number
from sitr.trial.tables._columns import plain


def _amount(text: str) -> float:
    if (amount := parse_number(text.strip(), "point")) is None:
        raise ValueError(f"--cost must be a number, or look like A=0.5,B=2; got {text!r}")
    return amount


def parse_cost(options: Namespace, is_dose: bool) -> float | dict[str, float] | None:
    """Return the cost, and check it and --budget, before any file is read."""
    text, budget = options.cost, options.budget
    if text is None:
        if budget is not None and not is_dose and not 0 <= budget <= 1:
            raise ValueError(
                f"--budget is a share of the patients, such as 0.2; got {budget:g}. With --cost, "
                "it is the mean cost"
            )
        return None
    if "=" not in text:
        return _amount(text)
    if is_dose:
        raise ValueError("for a dose, --cost is one number: the cost of a unit")
    pairs = [part.rpartition("=")[::2] for part in text.split(",")]
    if len({fold(arm) for arm, _ in pairs}) < len(pairs):
        raise ValueError("--cost names an arm twice")
    return {arm.strip(): _amount(amount) for arm, amount in pairs}


def by_arm(cost: float | dict[str, float] | None, arms: Any) -> Any:
    """Return the costs by the arms' own labels, in whatever letter case they were typed."""
    if not isinstance(cost, dict):
        return cost
    labels = {fold(plain(arm)): arm for arm in arms.tolist()}
    labels |= {str(arm): arm for arm in arms.tolist()}
    return {labels.get(arm, labels.get(fold(arm), arm)): amount for arm, amount in cost.items()}

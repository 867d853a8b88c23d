"""The estimators, and the rule that a fit can be saved as."""

from sitr.estimators._effect import SingleIndexEffect
from sitr.estimators._regressor import SingleIndexRegressor
from sitr.estimators._summary import Summary
from sitr.rules._file import load
from sitr.rules._rule import Rule

__all__ = ["Rule", "SingleIndexEffect", "SingleIndexRegressor", "Summary", "load"]

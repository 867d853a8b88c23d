"""The estimators, and the rule that a fit can be saved as."""

from sitr.estimators._effect import SingleIndexEffect
from sitr.estimators._regressor import SingleIndexRegressor
from sitr.estimators._rule import Rule
from sitr.estimators._rule_file import load
from sitr.estimators._summary import Summary

__all__ = ["Rule", "SingleIndexEffect", "SingleIndexRegressor", "Summary", "load"]

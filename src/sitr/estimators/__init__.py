"""The estimators, and the rule that a fit can be saved as."""

from sitr.estimators._multi import MultiIndexEffect
from sitr.estimators._regressor import SingleIndexRegressor
from sitr.estimators._single import SingleIndexEffect
from sitr.estimators._summary import Summary
from sitr.estimators._terms import EffectTerm
from sitr.rules._rule import Rule, load

__all__ = [
    "EffectTerm",
    "MultiIndexEffect",
    "Rule",
    "SingleIndexEffect",
    "SingleIndexRegressor",
    "Summary",
    "load",
]

"""Sensitivity checks, for an estimated propensity score or for missing outcomes."""

from dataclasses import dataclass

from sitr._document import Printable
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.inference._average import AverageEffect, average_effect
from sitr.inference._balance import BalanceTable, balance_table
from sitr.inference._tipping import TippingPoint, tipping_point


@dataclass(frozen=True)
class Checks:
    populations: list[AverageEffect]  # the ATT and ATO, if the propensity score was estimated
    balance: BalanceTable | None  # likewise
    tipping: TippingPoint | None  # if outcomes were missing, and weighted

    @property
    def tables(self) -> list[Printable]:
        return [each for each in (*self.populations, self.balance, self.tipping) if each]


def checks(model: EffectEstimator) -> Checks:
    trial = (fitted := fitted_state(model)).held
    tipping = None if trial.imputed is None or trial.is_dose else tipping_point(model)
    if not trial.design.propensity.estimated or fitted.study.covariates.are_absent:
        return Checks([], None, tipping)
    populations = [average_effect(model, population=whom) for whom in ("treated", "overlap")]
    return Checks(populations, balance_table(model), tipping)

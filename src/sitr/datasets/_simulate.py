"""Drawing a trial from a design."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from sitr._checks import as_floats, check_choice, check_count
from sitr._typing import Array
from sitr.datasets._designs import DESIGNS

_VALUE_DRAWS = 2_000_000  # puts the best value's Monte Carlo error near 0.001


@dataclass(frozen=True)
class SimulatedTrial:
    """A simulated trial, and the truth behind it.

    Attributes
    ----------
    name : str
        The design.
    X : (n, p) array
    y, treatment : (n,) arrays
        Arms are 0, 1, ...; a dose lies between 0 and 1.
    propensity
        As `fit` takes it: (n,) for two arms, (n, arms) for more, a distribution for a dose.
    coef : (p,) array
        The true index coefficients.
    dose_degree : int or None
        As `SingleIndexEffect` takes it.
    """

    name: str
    X: Array
    y: Array
    treatment: Array
    propensity: Any
    coef: Array
    dose_degree: int | None

    def link(self, t: ArrayLike) -> Array:
        """Return the true g_1..g_K at index values, (m, K)."""
        return np.column_stack(DESIGNS[self.name].link(as_floats(t, "t")))

    def baseline(self, X: ArrayLike) -> Array:
        """Return the mean outcome under control, (m,)."""
        return DESIGNS[self.name].baseline(as_floats(X, "X"))

    def effect(self, X: ArrayLike, dose: ArrayLike | None = None) -> Array:
        """Return the true effect, shaped as `SingleIndexEffect.effect` shapes it."""
        if (dose is None) != (self.dose_degree is None):
            raise ValueError("dose is required for a dose trial, and applies to no other")
        if dose is not None:
            return self._gain(X, as_floats(dose, "dose"))
        link = self.link(as_floats(X, "X") @ self.coef)
        return link[:, 0] if link.shape[1] == 1 else link

    def best_treatment(self, X: ArrayLike) -> Array:
        """Return each patient's best arm or dose, (m,)."""
        link = self.link(as_floats(X, "X") @ self.coef)
        if self.dose_degree is None:
            return np.argmax(np.insert(link, 0, 0, axis=1), axis=1)
        linear, square = link.T
        peak = np.clip(-linear / (2 * np.where(square < 0, square, -1)), 0, 1)
        return np.where(square < 0, peak, linear + square > 0)

    def value(self, X: ArrayLike, treatment: ArrayLike) -> float:
        """Return the true mean outcome of these patients under these treatments."""
        return float(np.mean(self.baseline(X) + self._gain(X, np.asarray(treatment))))

    @property
    def best_value(self) -> float:
        """The population's mean outcome under the best rule, to about 0.001."""
        return _best_value(self.name)

    def _gain(self, X: ArrayLike, treatment: Array) -> Array:
        link = self.link(as_floats(X, "X") @ self.coef)
        terms = np.arange(1, link.shape[1] + 1)
        given = treatment[..., None]
        return (link * (given**terms if self.dose_degree else given == terms)).sum(axis=1)


@cache
def _best_value(name: str) -> float:
    trial = simulate(name, _VALUE_DRAWS, 0)
    return trial.value(trial.X, trial.best_treatment(trial.X))


def available_designs() -> tuple[str, ...]:
    """Return the names that `simulate` takes."""
    return tuple(DESIGNS)


def simulate(name: str | int, n: int = 600, random_state: Any = None) -> SimulatedTrial:
    """Draw a randomized trial.

    Parameters
    ----------
    name : str or int
        "sim1" to "sim6" (or 1 to 6), the paper's simulations: 5 has three arms, and 6 a dose.
        "u_shaped", "monotone" and "constant" have ten correlated covariates, a large curved
        baseline, and allocation that depends on a covariate.
    n : int
        Patients.
    random_state : int or numpy.random.Generator, optional

    Examples
    --------
    >>> trial = simulate("sim2", 600, random_state=0)
    >>> trial.X.shape, trial.coef
    ((600, 3), array([ 1., -1.,  2.]))
    """
    key = re.sub(r"^(?:sim(?:ulation)?_?)?(\d)$", r"sim\1", str(name).lower().replace("-", "_"))
    check_choice(key, "name", DESIGNS)
    design, rng = DESIGNS[key], np.random.default_rng(random_state)
    X = design.covariates(rng, check_count(n, "n"), len(design.coef))
    if design.propensity is None:
        treatment, propensity = rng.random(n), stats.uniform(0, 1)
    else:
        by_arm = design.propensity(X)
        treatment = (rng.random((n, 1)) > by_arm.cumsum(axis=1)[:, :-1]).sum(axis=1)
        propensity = by_arm[:, 1].copy() if by_arm.shape[1] == 2 else by_arm
    y = design.noise * rng.standard_normal(n)
    degree = 2 if design.propensity is None else None
    trial = SimulatedTrial(key, X, y, treatment, propensity, np.array(design.coef, float), degree)
    y += trial.baseline(X) + trial._gain(X, treatment)
    return trial

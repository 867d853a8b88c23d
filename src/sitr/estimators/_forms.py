"""The two kinds of fitted state: of one index, and of a sum of terms."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from sitr._arrays import index_of
from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.estimators._fitted import Fitted, on_its_cores
from sitr.index._intervals import Uncertainty
from sitr.index._knots import index_ends
from sitr.index._units import Units, coef_covariance
from sitr.nuisance._training import Training
from sitr.rules._effect import EffectModel
from sitr.selection._fit import make_baseline, make_learners
from sitr.selection._held_out import HeldOut, cross_fit
from sitr.selection._specification import Specification
from sitr.selection._sum import SumOfTerms, about_constant, cross_fit_sums
from sitr.trial._estimate import critical_value
from sitr.trial._partitions import once

_INDEX_BINS = 2**13  # give the place of a cut to 0.001 standard deviations


@dataclass(frozen=True)
class IndexFitted(Fitted):
    """The effect is a curve in one index, or a constant."""

    @property
    def form(self) -> str:
        return self.selection.form

    @property
    def effect(self) -> EffectModel:
        effect = self.selection.effect
        if (
            self.prepared.ratios is None
            or self.form != "constant"
            or not (self.average.value > 0).all()
        ):
            return effect
        return replace(effect, average=np.log(self.average.value))  # A constant is the average.

    @property
    def chances(self) -> tuple[float, ...]:
        return (float(expit(self.selection.log_odds)),) * len(self.terms)

    @property
    def training(self) -> Training:
        return self.selection.solver.training

    @property
    @on_its_cores
    def _specification(self) -> Specification:
        return self.selection.specification

    @once
    @on_its_cores
    def uncertainty(self) -> Uncertainty:
        if self.by_terms and not self.terms:
            return about_constant(self.selection, self.engine())
        return self.selection.uncertainty(self.engine())

    @once
    @on_its_cores
    def held_out(self) -> HeldOut:
        if self.selection.held_out is not None:
            return self.selection.held_out
        settings, engine = self.settings, self.engine()
        baseline = make_baseline(self.selection.solver.training.plan, settings, engine)
        return cross_fit(*baseline.for_folds(), make_learners(settings, engine), False)

    @once
    def units(self) -> Units:
        return self.units_of(self.selection.direction)

    @once
    def coef_se(self) -> Array:
        direction, own = self.selection.direction, self.selection.covariance
        covariance = own.joint + np.diag(own.alone)
        covariance = coef_covariance(self.trial, direction, self.settings.anchor, covariance)
        return np.sqrt(np.maximum(np.diag(covariance), 0))

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the coefficients' errors."""
        design = self.trial.design
        return np.inf if design.units is None else max(1, design.n_units - self.trial.k - 1)

    def coef_margin(self, level: float) -> Array:
        return critical_value(self.freedom, level) * self.coef_se

    @once
    def index(self) -> Array:
        """The user's index for the trial's own patients."""
        return self.units.to_user(index_of(self.trial.x, self.selection.direction))

    @property
    def span(self) -> Array:
        """Its least and greatest."""
        ends = index_ends(self.training, self.selection.direction)
        return np.sort(self.units.to_user(np.array([ends.low.min(), ends.high.max()])))

    @once
    def _index_by_bins(self) -> tuple[Array, Array]:
        """The mean index and the weight in narrow bins, where the rows cannot be sorted."""
        trial, direction, units = self.trial, self.selection.direction, self.units

        def sums() -> list[Array]:
            index, w = index_of(trial.x, direction), trial.design.w
            bins = ((np.arctan(index) / np.pi + 1 / 2) * _INDEX_BINS).astype(np.intp)
            return [np.bincount(bins, own, _INDEX_BINS + 1) for own in (w, w * index)]

        mass, places = trial.total(sums)
        index = units.to_user(places[mass > 0] / mass[mass > 0])
        return np.sort(index), mass[mass > 0][np.argsort(index)]

    def sorted_index(self) -> tuple[Array, Array]:
        """Return index values in order, and the weight at each."""
        design = self.trial.design
        if not self.trial.in_memory:
            return self._index_by_bins
        order = slice(None) if design.weights is None else np.argsort(self.index)
        return np.sort(self.index), design.w[order]

    def finish(self) -> None:
        """Ask at once for all that takes a pass, so that a model needs its table no longer."""
        names = ["uncertainty", "average", "value", "ranking", "assignments", "in_doubt"]
        names += ["_specification", *["_index_by_bins"] * bool(self.terms)]
        _ = self.judged, self.policy  # Each of the others starts from these.
        self.trial.together(*(partial(getattr, self, name) for name in names))

    def recommended(self, index: Array) -> Array:
        """Return arm positions, or doses, at index values."""
        policy = self.policy
        return np.concatenate(
            [policy.best(policy.curve(index[at])) for at in row_blocks(len(index))]
        )


@dataclass(frozen=True)
class SumFitted(Fitted):
    found: SumOfTerms

    @property
    def form(self) -> str:
        return "additive"

    @property
    def effect(self) -> EffectModel:
        return self.found.effect

    @property
    def chances(self) -> tuple[float, ...]:
        return self.found.chances

    @property
    def training(self) -> Training:
        return self.found.training

    @property
    @on_its_cores
    def _specification(self) -> Specification:
        return self.found.specification

    @once
    @on_its_cores
    def uncertainty(self) -> Uncertainty:
        return self.found.uncertainty()

    @once
    @on_its_cores
    def held_out(self) -> HeldOut:
        assert self.selection.held_out is not None
        return cross_fit_sums(self.selection.held_out, self.found.evidence, self.engine())

"""A fitted rule, in the user's columns, units and labels."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sitr._arrays import row_dot
from sitr._blocks import row_blocks
from sitr._checks import as_finite
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import ExtrapolationWarning
from sitr.rules._card import Card
from sitr.rules._compliance import Compliance
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.rules._feed import Feed
from sitr.rules._level import Level
from sitr.rules._pricing import Pricing
from sitr.trial._basis import Arms, Basis
from sitr.trial._estimand import Estimand
from sitr.trial.tables._encoding import Encoding
from sitr.trial.tables._outliers import Range
from sitr.trial.tables._tables import Table


@dataclass(frozen=True)
class Policy:
    """What a `Rule` is made of, and what is saved."""

    encoding: Encoding
    effect: EffectModel  # of each basis column, on the encoded columns
    basis: Basis
    sign: int  # 1 where higher is better
    bound: float  # the largest possible effect: finite where the outcome is bounded
    estimand: Estimand  # On its ratio scale, the curves are of the log ratio.
    level: Level | None = None
    seen: tuple[Range | None, ...] | None = None  # the trial's range in each of the user's columns
    columns: tuple[str, ...] = ()  # that the trial's outcome had beside y, by `fit`'s keywords
    compliance: Compliance | None = None  # if the effect is the compliers'
    missing_outcomes: str = "raise"
    pricing: Pricing | None = None
    card: Card | None = None  # which then decides. There is no effect.

    @property
    def has_index(self) -> bool:
        """Whether the effect is one curve in one index. The curve then holds the average too."""
        return len(self.effect.terms) == 1 and self.effect.terms[0].factor is None

    @property
    def _only(self) -> Term:
        if not self.has_index:
            raise ValueError("this rule is a sum of terms, and has no one index. Use effect(X)")
        return self.effect.terms[0]

    @property
    def coef(self) -> Array:
        return self._only.direction

    @property
    def curve(self) -> Curve:
        return self._only.curve

    def _sources_in(self, *models: EffectModel) -> set[int]:
        terms = (term for model in models for term in model.terms)
        return {self.encoding.features[j].source for term in terms for j in term.covariates}

    @property
    def _without_flat_index(self) -> EffectModel:
        """The effect, without terms if it is constant. It is stored as a flat curve."""
        if self.has_index and not np.ptp(self.curve.values, axis=0).any():
            return EffectModel(self.curve.values[0], ())
        return self.effect

    @cached_property
    def feed(self) -> Feed:
        """Of the columns that the effect, or the card, depends on."""
        asked = self.card.covariates if self.card else ()
        used = {j for j, source in enumerate(self.encoding.sources) if source.name in asked}
        used |= self._sources_in(self._without_flat_index)
        coded = {q.source.name for q in self.card.questions if q.kind == "in"} if self.card else ()
        return Feed(self.encoding, sorted(used), self.seen, coded)

    def narrowed(
        self,
        *,
        decides: bool = False,
        costed: bool = False,
        outcomes: bool = False,
        index: bool = False,
        also: Collection[str] = (),
    ) -> "Policy":
        """Return it with only the columns that its effect needs, and whatever else is asked for.

        `decides` keeps what its own costs need, and `costed` what any other costs would.
        """
        if not self.encoding.named:
            return self
        pricing = self.pricing if decides else None
        costed = (costed or pricing is not None) and self.card is None
        level = self.level if outcomes or (costed and self.estimand.is_ratio) else None
        compliance = self.compliance if outcomes or costed else None
        effect, sources = self.effect if index else self._without_flat_index, self.encoding.sources
        models = [effect, *([level.model] if level else ())]
        models += [compliance.control, compliance.treated] if compliance else []
        used = self._sources_in(*models) | set(self.feed.used)
        used |= {j for j, source in enumerate(sources) if source.name in also}
        has_lottery = pricing is not None and pricing.lottery is not None
        if has_lottery or len(used) == len(sources) or (not used and effect.terms):
            return self
        encoding, kept = self.encoding.of_sources(sorted(used))
        if compliance is not None:
            control, treated = compliance.control.on(kept), compliance.treated.on(kept)
            compliance = replace(compliance, control=control, treated=treated)
        return replace(
            self,
            encoding=encoding,
            effect=effect.on(kept),
            level=level and replace(level, model=level.model.on(kept)),
            seen=self.seen and tuple(self.seen[j] for j in sorted(used)),
            compliance=compliance,
            pricing=pricing,
        )

    def for_trial(self, names: Collection[str]) -> "Policy":
        """Return it with the columns that it needs, and those others that a new trial has."""
        narrow = self.narrowed(decides=True, costed=True, also=names)
        return narrow if narrow.encoding.sources else self

    def read(self, X: Any) -> Table:
        """Return new patients' columns, with a warning if one looks broken."""
        self.feed.check(table := self.encoding.read(X))
        return table

    def encoded(self, X: Any) -> Array:
        if self.card is not None:
            raise ValueError("a card holds only its decisions. For effects, use the model's rule")
        return self.encoding.transform_table(self.read(X))

    def values(self, encoded: Array) -> Array:
        """Return the effect's (m, K) values."""
        return self._only(encoded) if self.has_index else self.possible(self.effect(encoded))

    def possible(self, values: Array) -> Array:
        """Clip arms' effects to their possible range. A dose's basis coefficients have none."""
        return self.bounded(values) if isinstance(self.basis, Arms) else values

    def beyond(self, encoded: Array) -> Iterator[str]:
        """Say along which of its curves new patients lie well outside the trial's."""
        return self.describe_beyond(self.count_beyond(encoded), len(encoded))

    @cached_property
    def _sides(self) -> list[Term]:
        return [side for term in self.effect.terms for side in term.sides]

    @cached_property
    def _spans(self) -> tuple[Array, Array]:
        """Return each curve's direction, (sides, p), and its first and last knots, (sides, 2)."""
        count, sides = len(self._sides), self._sides
        directions = np.reshape(
            [side.direction for side in sides], (count, len(self.encoding.features))
        )
        return directions, np.reshape([side.curve.knots[[0, -1]] for side in sides], (count, 2))

    def count_beyond(self, encoded: Array) -> Array:
        """Count the patients outside each curve's knots. The counts of several tables add."""
        (directions, ends), counts = self._spans, np.zeros(len(self._sides), int)
        for rows in row_blocks(len(encoded), len(counts) + 1):
            index = directions @ encoded[rows].T
            counts += ((index < ends[:, :1]) | (index > ends[:, 1:])).sum(axis=1)
        return counts

    def describe_beyond(self, counts: Array, m: int) -> Iterator[str]:
        for side, count in zip(self._sides, counts.tolist(), strict=True):
            if count and np.ptp(side.curve.values, axis=0).any():
                low, high = side.curve.knots[[0, -1]]
                names = ", ".join(self.encoding.sources_of(side.covariates))
                what = "an index" if len(side.covariates) > 1 or self.has_index else "a value"
                what += "" if self.has_index else f" of {names}"
                yield (
                    f"{count} of {m} patients have {what} well beyond the trial's "
                    f"(outside {low:.4g} to {high:.4g}); they are given the effect at that limit"
                )

    def curves(self, encoded: Array) -> Array:
        """Return `values` for new patients, with a warning if they are unlike the trial's."""
        for message in self.beyond(encoded):
            warn(message, ExtrapolationWarning)
        return self.values(encoded)

    def contrasts(self, m: int, dose: ArrayLike | None) -> Array:
        """Return the (m, columns, K) weights on the curves for each column of the effect."""
        k = self.basis.k
        if isinstance(self.basis, Arms):
            if dose is not None:
                raise ValueError("dose applies only to a model fitted with dose_degree")
            return np.broadcast_to(np.eye(k), (m, k, k))
        if dose is None:
            raise ValueError("the treatment is a dose: pass dose=, a number or one for each row")
        doses = as_finite(dose, "dose")
        if doses.shape not in ((), (m,)):
            raise ValueError(
                f"dose must be a number, or one for each of {m} rows; got {doses.shape}"
            )
        return np.broadcast_to(self.basis.expand(doses)[:, None], (m, 1, k))

    def bounded(self, effect: Array) -> Array:
        return np.clip(effect, -self.bound, self.bound)

    def shown(self, effect: Array) -> Array:
        """Return effects on the user's scale."""
        return np.exp(np.minimum(effect, 700)) if self.estimand.is_ratio else self.bounded(effect)

    def of_assignment(self, encoded: Array, curves: Array) -> Array:
        """Return the curves for being assigned an arm, which only compliers then take."""
        return curves if self.compliance is None else curves * self.compliance(encoded)

    def outcomes(self, encoded: Array, curves: Array, dose: ArrayLike | None = None) -> Array:
        """Return the expected outcome under each arm, (m, arms), or under a dose, (m, 1)."""
        if self.level is None:
            raise ValueError("this rule was saved without expected outcomes; fit and save it again")
        curves = self.of_assignment(encoded, curves)
        effects = row_dot(curves[:, None], self.contrasts(len(curves), dose))
        if isinstance(self.basis, Arms):
            effects = np.insert(effects, 0, 0, axis=1)
        return self.level.outcomes(encoded, effects, curves, self.estimand.is_ratio)

    def differences(self, encoded: Array, curves: Array) -> Array:
        """Return the curves on the outcome's own scale, on which costs act."""
        if not self.estimand.is_ratio:
            return self.of_assignment(encoded, curves)
        outcomes = self.outcomes(encoded, curves)
        return outcomes[:, 1:] - outcomes[:, :1]

    def present(self, effect: Array) -> Array:
        """Return (m, columns) effects or limits as the user gets them."""
        return self.shown(effect[:, 0] if effect.shape[1] == 1 else effect)

    def best(self, effect: Array, cost: Array | float = 0) -> Array:
        """Return arm positions, or doses, for (m, K) effects."""
        return self.basis.best(effect if self.sign > 0 else -effect, cost)

    def decide(self, encoded: Array, curves: Array) -> Array:
        """Return the treatments under its own costs and threshold, if it has any."""
        if self.pricing is None:
            return self.best(curves)
        benefit = self.sign * self.differences(encoded, curves)
        return self.pricing.choose(self.basis, benefit, encoded)

    def priced(self, pricing: Pricing, encoded: Array, weights: Array) -> "Policy":
        """Return it with other costs, and the threshold that spends any budget on these rows."""
        if pricing.budget is not None:
            benefit = self.sign * self.differences(encoded, self.values(encoded))
            pricing = pricing.solved(self.basis, benefit, encoded, weights)
        return replace(self, pricing=pricing)

    def treatments(self, table: Table, pricing: Pricing | None, weights: Array) -> Array:
        """Return what it gives a trial's patients: by its own costs, unless others are given."""
        if self.card is not None:
            return self.by_card(table)
        encoded = self.encoding.encode(table)
        policy = self if pricing is None else self.priced(pricing, encoded, weights)
        return policy.decide(encoded, policy.values(encoded))

    def by_card(self, table: Table) -> Array:
        assert self.card is not None
        names = (source.name for source in self.encoding.sources)
        columns = dict(zip(names, table.columns, strict=True))
        return self.card.given[self.card.leaves(columns, len(table))]

    def best_along(self, index: Array) -> Array:
        """Return the best treatments at values of the one index."""
        return np.concatenate([self.best(self.curve(index[at])) for at in row_blocks(len(index))])


def read_index(t: ArrayLike) -> Array:
    values = as_finite(t, "t")
    if values.shape[1:] not in ((), (1,)):
        raise ValueError(f"t must be index values, of shape (m,); got {values.shape}")
    return values.ravel()

"""Reading a saved rule of any version. docs/saved-rules.md describes them."""

import json
from dataclasses import fields, replace
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.rules._card import KINDS, Branch, Card, Node, Question
from sitr.rules._compliance import Compliance
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.rules._level import Level
from sitr.rules._policy import Policy
from sitr.rules._pricing import Pricing
from sitr.rules._save import FORMAT, MARKED, VERSION, checksum
from sitr.trial._basis import MAX_ARMS, MAX_DEGREE, Arms, Basis, Dose
from sitr.trial._estimand import Estimand
from sitr.trial.tables._columns import Label
from sitr.trial.tables._dates import MEANINGS
from sitr.trial.tables._encoding import Encoding, Feature, Source
from sitr.trial.tables._outliers import Range
from sitr.trial.tables._tables import MAX_FEATURES

_MAX_TERMS = 2 * MAX_FEATURES  # Every level of every column may be one.
_MAX_DEPTH = 8  # of a card, whose leaves are counted in a byte
_HUGE = 1e150  # Sums of products of smaller numbers are finite.


def _check(holds: object, problem: str) -> None:
    if not holds:
        raise ValueError(problem)


def _field(owner: Any, name: str, kind: type) -> Any:
    _check(isinstance(owner, dict) and name in owner, f"it lacks the field {name!r}")
    _check(kind in (object, type(owner[name])), f"{name!r} is not of type {kind.__name__}")
    return owner[name]


def _numbers(owner: Any, name: str, ndim: int) -> Array:
    cells = np.array(_field(owner, name, object), dtype=object)
    plain = cells.ndim == ndim and all(type(cell) in (int, float) for cell in cells.flat)
    _check(plain and np.isfinite(cells.astype(float)).all(), f"{name!r} must hold finite numbers")
    return cells.astype(float)


def _labels(owner: Any, name: str) -> tuple[Label, ...]:
    labels = _field(owner, name, list)
    plain = all(isinstance(label, str | int | float) and label == label for label in labels)
    _check(plain and len(set(labels)) == len(labels), f"{name!r} must hold different labels")
    return tuple(labels)


def _read_basis(treatment: Any) -> Basis:
    kind = _field(treatment, "kind", str)
    if kind == "arms":
        labels = _labels(treatment, "labels")
        _check(2 <= len(labels) <= MAX_ARMS, f"it must have 2 to {MAX_ARMS} arms")
        return Arms(labels)
    _check(kind == "dose", "its kind of treatment is unknown")
    mix, ends = _numbers(treatment, "mix", 2), _numbers(treatment, "range", 1)
    centre, scale = (float(_numbers(treatment, name, 0)) for name in ("centre", "scale"))
    _check(1 <= len(mix) == mix.shape[1] <= MAX_DEGREE, "'mix' has the wrong shape")
    _check(scale > 0 and len(ends) == 2 and ends[0] < ends[1], "its dose scale or range is empty")
    dose = Dose(centre, scale, mix, float(ends[0]), float(ends[1]))
    with np.errstate(all="ignore"):
        usual = dose.expand(centre + scale * np.array([-1, 1]))
        _check(np.isfinite(usual**2).all(), "its doses are too large to compute with")
    return dose


def _read_limits(entry: Any) -> Range:
    ends = _field(entry, "limits", list)
    _check(len(ends) == 2 and entry["levels"] is None, "'limits' must be a pair, for numbers")
    low, high = (
        default if end is None else float(_numbers({"limits": end}, "limits", 0))
        for end, default in zip(ends, (-np.inf, np.inf), strict=True)
    )
    _check(low < high, "'limits' must be in order")
    return low, high


def _read_source(entry: Any, version: int) -> Source:
    name = _field(entry, "name", str)
    levels = None if _field(entry, "levels", object) is None else _labels(entry, "levels")
    if version < 4:
        return Source(name, levels)
    unit, is_pooled = entry.get("unit", ""), "pooled" in entry and _field(entry, "pooled", bool)
    _check(unit in ("", *MEANINGS), "a column's 'unit' is unknown")
    return Source(name, levels, _read_limits(entry) if "limits" in entry else None, unit, is_pooled)


def _read_feature(entry: Any, sources: tuple[Source, ...]) -> Feature:
    column, kind, level = (
        _field(entry, *f) for f in (("column", int), ("kind", str), ("level", int))
    )
    _check(0 <= column < len(sources), "a feature refers to no column")
    levels = sources[column].levels
    fits = {"missing": True, "number": levels is None, "level": 0 <= level < len(levels or ())}
    _check(fits.get(kind), "a feature's kind or level does not fit its column")
    return Feature(
        _field(entry, "name", str), column, kind, level, float(_numbers(entry, "fill", 0))
    )


def _read_curve(entry: Any, means: Array, k: int) -> Term:
    coef, knots = _numbers(entry, "coef", 1), _numbers(entry, "knots", 1)
    values = _numbers(entry, "curve", 2)
    _check(len(coef) == len(means), "'coef' does not match 'features'")
    _check(len(knots) >= 2 and (knots[1:] >= knots[:-1]).all(), "'knots' must be in order")
    _check(values.shape == (len(knots), k), "'curve' does not match the knots and treatment")
    with np.errstate(all="ignore"):
        _check(np.abs(coef) @ np.abs(means) < _HUGE**2, "'coef' is too large")
        gaps = np.diff(knots)
        slopes = np.diff(values, axis=0)[gaps > 0] / gaps[gaps > 0, None]
    _check(np.isfinite(slopes).all(), "'curve' is too steep to compute with")
    return Term(coef, Curve(knots, values))


def _read_sum(owner: Any, means: Array, k: int) -> EffectModel:
    constant, entries, terms = _numbers(owner, "constant", 1), _field(owner, "terms", list), []
    _check(len(constant) == k, "'constant' does not match the treatment")
    _check(len(entries) <= _MAX_TERMS, f"it has over {_MAX_TERMS} terms")
    for entry in entries:
        term = _read_curve(entry, means, k)
        factor = _read_curve(entry["factor"], means, 1) if "factor" in entry else None
        sides = [(entry, {"factor"}), *([(entry["factor"], set[str]())] if factor else [])]
        for side, also in sides:
            _check(set(side) <= {"coef", "knots", "curve", *also}, "a term has an unknown field")
            _check(
                np.abs(_numbers(side, "curve", 2)).max() < _HUGE, "a term's 'curve' is too large"
            )
        terms.append(replace(term, factor=factor))
    return EffectModel(constant, tuple(terms))


def _read_effect(content: Any, means: Array, k: int) -> EffectModel:
    if content["version"] == 1 or (content["version"] >= 3 and "terms" not in content):
        return EffectModel(np.zeros(k), (_read_curve(content, means, k),))
    model = _read_sum(content, means, k)
    _check(sum(len(term.sides) for term in model.terms) > 1, "'terms' must hold two curves or more")
    return model


def _read_level(owner: Any, means: Array, k: int, version: int) -> Level:
    treatment, ends = _numbers(owner, "treatment", 1), _numbers(owner, "range", 1)
    _check(len(treatment) == k, "the level's 'treatment' does not match the rule's")
    _check(len(ends) == 2 and ends[0] < ends[1], "the level's 'range' is empty")
    margin = None
    if version >= 4 and owner.keys() & {"link", "margin"}:
        _check(_field(owner, "link", str) == "logit", "the level's 'link' is unknown")
        margin = float(_numbers(owner, "margin", 0))
        _check(0 < margin <= 1, "the level's 'margin' must be above 0, and at most 1")
    return Level(_read_sum(owner, means, 1), treatment, float(ends[0]), float(ends[1]), margin)


def _read_seen(content: Any, count: int) -> tuple[Range | None, ...]:
    entries = _field(content, "seen", list)
    ends = [None if entry is None else _numbers({"seen": entry}, "seen", 1) for entry in entries]
    in_order = all(pair is None or (len(pair) == 2 and pair[0] <= pair[1]) for pair in ends)
    _check(len(ends) == count and in_order, "'seen' must hold a range, or null, for each column")
    return tuple(None if pair is None else (float(pair[0]), float(pair[1])) for pair in ends)


def _read_estimand(content: Any, basis: Basis) -> Estimand:
    if content["version"] < 3:
        return Estimand()
    estimand = Estimand.checked(
        *(_field(content, field.name, object) for field in fields(Estimand))
    )
    _check(isinstance(basis, Arms) or not estimand.is_ratio, "a dose has no ratio")
    return estimand


def _read_compliance(owner: Any, means: Array, basis: Basis) -> Compliance:
    least = float(_numbers(owner, "least", 0))
    _check(0 < least <= 1, "the compliers' 'least' share must be above 0, and at most 1")
    _check(isinstance(basis, Arms) and basis.k == 1, "'compliance' is for two arms")
    arms = (_read_sum(_field(owner, arm, dict), means, 1) for arm in ("control", "treated"))
    return Compliance(next(arms), next(arms), least)


def _read_node(node: Any, sources: tuple[Source, ...], basis: Basis, depth: int = 0) -> Node:
    if isinstance(node, dict) and "give" in node:
        if not isinstance(basis, Arms):
            return float(_numbers(node, "give", 0))
        _check(0 <= _field(node, "give", int) <= basis.k, "the card gives an unknown arm")
        return node["give"]
    column, kind, values = (
        _field(node, "column", int),
        _field(node, "kind", str),
        _labels(node, "values"),
    )
    _check(0 <= column < len(sources), "the card refers to no column")
    _check(depth < _MAX_DEPTH, f"the card has over {_MAX_DEPTH} levels")
    levels = sources[column].levels
    if levels is None:
        fits = all(not isinstance(value, str) and abs(value) < np.inf for value in values)
    else:
        fits = kind != "over" and set(values) <= set(levels)
    counted = {"over": len(values) == 1, "in": bool(values), "missing": not values}
    _check(kind in KINDS and fits and counted[kind], "a question does not fit its column")
    question = Question(sources[column], kind, values, _field(node, "has_gaps", bool))
    sides = (_read_node(_field(node, s, dict), sources, basis, depth + 1) for s in ("yes", "no"))
    return Branch(question, next(sides), next(sides))


def _read_pricing(owner: Any, basis: Basis, p: int) -> Pricing:
    cost = _numbers(owner, "cost", int(isinstance(basis, Arms)))
    _check(cost.size == (basis.k + 1 if cost.ndim else 1), "'cost' does not match the arms")
    if "budget" not in owner:
        return Pricing(cost[None])
    is_none = _field(owner, "threshold", object) is None
    threshold = np.inf if is_none else float(_numbers(owner, "threshold", 0))
    _check(threshold >= 0, "'threshold' must be 0 or more")
    pricing = Pricing(cost[None], float(_numbers(owner, "budget", 0)), threshold)
    if "lottery" not in owner:
        return pricing
    _check(
        len(lottery := _numbers(owner, "lottery", 1)) == p, "'lottery' does not match 'features'"
    )
    return replace(pricing, lottery=lottery, share=float(_numbers(owner, "share", 0)))


def _read_rule(content: Any) -> Policy:
    basis, version = _read_basis(_field(content, "treatment", dict)), content["version"]
    sources = tuple(_read_source(entry, version) for entry in _field(content, "columns", list))
    entries = _field(content, "features", list)
    _check(1 <= len(entries) <= MAX_FEATURES, f"it must have 1 to {MAX_FEATURES} features")
    features = tuple(_read_feature(entry, sources) for entry in entries)
    means = np.array([feature.fill for feature in features])
    card = pricing = None
    if version >= 4 and "card" in content:
        card = Card(basis, _read_node(content["card"], sources, basis))
    effect = EffectModel.none(basis.k) if card else _read_effect(content, means, basis.k)
    if version >= 4 and "pricing" in content:
        pricing = _read_pricing(content["pricing"], basis, len(features))
    encoding = Encoding(sources, features, _field(content, "by_name", bool))
    encoding = replace(encoding, or_position=content.get("or_position") is True)
    sign = 1 if _field(content, "higher_is_better", bool) else -1
    bound = float(_numbers(content, "bound", 0)) if "bound" in content else np.inf
    _check(bound > 0, "'bound' must be positive")
    level = _read_level(content["level"], means, basis.k, version) if "level" in content else None
    seen = _read_seen(content, len(sources)) if "seen" in content else None
    estimand = _read_estimand(content, basis)
    columns = tuple(name for name in MARKED if name in content and _field(content, name, bool))
    columns += ("event",) * (estimand.horizon is not None)
    compliance, missing = None, content.get("missing_outcomes", "raise")
    if version >= 4 and "compliance" in content:
        compliance = _read_compliance(content["compliance"], means, basis)
    _check(missing in ("raise", "drop", "weight"), "its 'missing_outcomes' is unknown")
    outcome = level, seen, columns, compliance, missing
    return Policy(encoding, effect, basis, sign, bound, estimand, *outcome, pricing, card)


def from_document(raw: bytes, name: str) -> Policy:
    """`name` is the file's, for errors."""
    try:
        content = json.loads(raw)
    except (ValueError, RecursionError):
        opening = f'{{"format":"{FORMAT}"'.encode()
        ours = opening.startswith(b"".join(raw[:200].split())[: len(opening)])
        problem = "truncated or corrupt: its JSON is incomplete" if ours else "not a sitr rule file"
        raise ValueError(f"{name} is {problem}") from None
    ours = isinstance(content, dict) and content.get("format") == FORMAT
    _check(ours, f"{name} is not a sitr rule file")
    version: Any = content.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, newer than the {VERSION} that this sitr "
            "reads. Upgrade sitr"
        )
    try:
        _check(_field(content, "version", int) >= 1, "its version is unknown")
        policy = _read_rule(content)
        if version >= 4 or "checksum" in content:
            is_whole = _field(content, "checksum", str) == checksum(content)
            _check(is_whole, "its checksum does not match, so it has changed since it was saved")
        return policy
    except (ValueError, OverflowError, RuntimeError) as error:
        raise ValueError(f"{name} is a damaged sitr rule: {error}") from None

"""Writing a rule as versioned JSON, which docs/saved-rules.md describes."""

import hashlib
import json
import os
from dataclasses import asdict
from typing import Any

import numpy as np

from sitr._atomic import write_atomically
from sitr._config import version
from sitr.rules._card import Branch, Node
from sitr.rules._effect import EffectModel, Term
from sitr.rules._level import Level
from sitr.rules._policy import Policy
from sitr.rules._pricing import Pricing
from sitr.trial._basis import Arms, Basis
from sitr.trial.tables._encoding import Source

FORMAT, VERSION = "sitr-rule", 4
MAX_BYTES = 16 * 2**20  # A rule at every limit takes a few MiB.
# Columns of the outcome that have a field of their own
MARKED = ("exposure", "competing", "received")


def _dump_basis(basis: Basis) -> dict[str, Any]:
    if isinstance(basis, Arms):
        return {"kind": "arms", "labels": basis.labels}
    return {
        "kind": "dose",
        "centre": basis.centre,
        "scale": basis.scale,
        "mix": basis.mix.tolist(),
        "range": [basis.low, basis.high],
    }


def _dump_curve(side: Term) -> dict[str, Any]:
    arrays = {"coef": side.direction, "knots": side.curve.knots, "curve": side.curve.values}
    return {name: values.tolist() for name, values in arrays.items()}


def _dump_sum(model: EffectModel) -> dict[str, Any]:
    terms = [
        _dump_curve(term) | ({"factor": _dump_curve(term.factor)} if term.factor else {})
        for term in model.terms
    ]
    return {"constant": model.average.tolist(), "terms": terms}


def _dump_level(level: Level) -> dict[str, Any]:
    fields = {"treatment": level.treatment.tolist(), "range": [level.low, level.high]}
    link = {} if level.margin is None else {"link": "logit", "margin": level.margin}
    return _dump_sum(level.model) | fields | link


def _dump_source(source: Source) -> dict[str, Any]:
    limits = [end if np.isfinite(end) else None for end in source.limits or ()]
    optional = {"limits": limits, "unit": source.unit, "pooled": source.is_pooled}
    return {"name": source.name, "levels": source.levels} | {k: v for k, v in optional.items() if v}


def _dump_node(node: Node, policy: Policy) -> dict[str, Any]:
    if not isinstance(node, Branch):
        return {"give": node}
    asked = node.question
    return {
        "column": policy.encoding.sources.index(asked.source),
        "kind": asked.kind,
        "values": asked.values,
        "has_gaps": asked.has_gaps,
        "yes": _dump_node(node.yes, policy),
        "no": _dump_node(node.no, policy),
    }


def _dump_pricing(pricing: Pricing) -> dict[str, Any]:
    fields = {"cost": pricing.cost[0].tolist()}
    if pricing.budget is not None:
        threshold = pricing.threshold if np.isfinite(pricing.threshold) else None
        fields |= {"budget": pricing.budget, "threshold": threshold}
    if pricing.lottery is not None:
        fields |= {"lottery": pricing.lottery.tolist(), "share": pricing.share}
    return fields


def _content(policy: Policy) -> dict[str, Any]:
    encoding = policy.encoding
    content = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"sitr {version()}",
        **asdict(policy.estimand),
        "treatment": _dump_basis(policy.basis),
        "higher_is_better": policy.sign > 0,
        "by_name": encoding.named,
        "columns": [_dump_source(source) for source in encoding.sources],
        "features": [
            {"name": f.name, "column": f.source, "kind": f.kind, "level": f.level, "fill": f.fill}
            for f in encoding.features
        ],
    }
    if policy.card is not None:
        content["card"] = _dump_node(policy.card.tree, policy)
    elif policy.has_index:
        content |= _dump_curve(policy.effect.terms[0])
    else:
        content |= _dump_sum(policy.effect)
    if policy.pricing is not None:
        content["pricing"] = _dump_pricing(policy.pricing)
    if encoding.or_position:
        content["or_position"] = True
    if policy.level is not None:
        content["level"] = _dump_level(policy.level)
    if policy.seen is not None:
        content["seen"] = policy.seen
    content |= dict.fromkeys((name for name in MARKED if name in policy.columns), True)
    if (compliance := policy.compliance) is not None:
        arms = {"control": _dump_sum(compliance.control), "treated": _dump_sum(compliance.treated)}
        content["compliance"] = arms | {"least": compliance.least}
    if policy.missing_outcomes != "raise":
        content["missing_outcomes"] = policy.missing_outcomes
    in_bounds = policy.has_index and isinstance(policy.basis, Arms)  # Its one curve is cut to them.
    if policy.bound < np.inf and not in_bounds:
        content["bound"] = policy.bound
    return content


def checksum(content: dict[str, Any]) -> str:
    """It is of the values, so spaces, line endings and the order of fields do not matter."""
    rest = {name: value for name, value in content.items() if name != "checksum"}
    text = json.dumps(rest, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def as_document(policy: Policy) -> str:
    content = _content(policy)
    content["checksum"] = checksum(content)
    lines = [f" {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in content.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def save(policy: Policy, path: str | os.PathLike[str]) -> None:
    if len(text := as_document(policy)) > MAX_BYTES:
        raise ValueError(f"the rule's names and labels take over {MAX_BYTES >> 20} MiB to save")
    write_atomically(path, text)

"""Coverage and false findings of what is asked of a fit, from arms' means to validation."""

import numpy as np
from calibration import COMPARED
from grid import OPTIONS, control_mean, covariates, draw, exposure, full_effect, moved
from study import arguments, inside, percent, print_table, run

import sitr
from sitr.estimators._estimator import fitted_state
from sitr.inference._risk import _groups

SETTINGS = [
    *((own, "normal", "two arms") for own in ("simple", "pairs", "clusters", "weights", "chances")),
    *(("simple", own, "two arms") for own in ("30%", "time", "ratio")),
    ("strata", "normal", "three arms"),
    ("simple", "normal", "dose"),
]
# Variation that a trial of this size barely finds, and variation that it nearly always does.
EFFECTS = {"constant": ("constant", 1), "weak": ("linear", 0.7), "strong": ("curved", 2)}
CELLS = [(", ".join(setting), effect) for setting in SETTINGS for effect in EFFECTS]
NEW_PATIENTS, BUDGETS = 20_000, (0.1, 0.3, 0.6)


def areas(effect, priority):
    """Return the population's AUTOC and Qini area. Ties stay in their random order."""
    top = np.arange(1, len(effect) + 1)
    toc = effect[np.argsort(-priority, kind="stable")].cumsum() / top - effect.mean()
    return np.array([toc.mean(), (toc * top / len(top)).mean()]) * (np.ptp(priority) > 0)


def areas_covered(curve, truth):
    return inside(truth, np.transpose([curve.autoc_conf_int(), curve.qini_area_conf_int()])).mean()


def fitted(rng, design, outcome, effect, kind, strength):
    X, y, treatment, told = draw(rng, design, outcome, effect, kind, strength)
    dose = {"dose_degree": 2, "dose_range": (0, 1)} if kind == "dose" else {}
    model = sitr.SingleIndexEffect(n_jobs=1, **dose, **OPTIONS.get(outcome, {}))
    return model.fit(X, y, treatment, **told), X, told


def analyses(rng, setting, level):
    """A risk group's truth is that of its own patients."""
    (design, outcome, kind), (effect, strength) = setting.split(", "), EFFECTS[level]
    model, X, told = fitted(rng, design, outcome, effect, kind, strength)

    def means(x):
        full, control = full_effect(x, outcome, effect, strength), control_mean(x, outcome)
        each = (moved(control, exposure(own, kind) * full, outcome) for own in COMPARED[kind])
        return np.c_[control, *each]

    def covered(truth, result):
        return inside(truth, result.conf_int()).mean()

    each = means(new := covariates(rng, 10 * NEW_PATIENTS))
    overall, arms, risk = each.mean(axis=0), sitr.arm_table(model), sitr.risk_table(model)
    line = np.linalg.lstsq(np.c_[np.ones(len(new)), new], each[:, 1:] - each[:, :1])[0]
    with (state := fitted_state(model)).running():
        groups = _groups(state, 4, outcome == "time").codes.held
    weights = told.get("sample_weight", np.ones(len(X)))
    own = np.array([np.average(means(X), 0, weights * (groups == g)) for g in np.unique(groups)])
    first, second = np.triu_indices(len(overall), 1)
    pairs = sitr.average_effect(model, scale="difference", contrasts="pairs")
    found = dict.fromkeys(("arms' means", "ratio", "odds ratio", "risk groups' ratios"), np.nan)
    if kind != "dose":
        found["arms' means"] = np.mean(np.abs(arms.adjusted - overall) < 1.96 * arms.adjusted_se)
    if risk.ratio is not None:
        ratio = sitr.average_effect(model, scale="ratio")
        found["ratio"] = covered(overall[1:] / overall[0], ratio)
        found["risk groups' ratios"] = covered(own[:, 1:] / own[:, :1], risk.ratio)
    if outcome == "30%":
        odds, ratio = overall / (1 - overall), sitr.average_effect(model, scale="odds_ratio")
        found["odds ratio"] = covered(odds[1:] / odds[0], ratio)
    return found | {
        "pairs": covered(overall[second] - overall[first], pairs),
        "risk groups": covered(own[:, 1:] - own[:, :1], risk.difference),
        "projection": covered(line, sitr.linear_projection(model)),
    }


def decisions(rng, setting, level):
    (design, outcome, kind), (effect, strength) = setting.split(", "), EFFECTS[level]
    (model, X, _), dose = fitted(rng, design, outcome, effect, kind, strength), kind == "dose"
    new = covariates(rng, NEW_PATIENTS)
    full, control = full_effect(new, outcome, effect, strength), control_mean(new, outcome)

    def benefit(given):
        return moved(control, exposure(given, kind) * full, outcome) - control

    def gain(given):  # The best single treatment is the full one.
        return np.mean(benefit(given) - benefit(1))

    predicted = np.diff(model.expected_outcome(new))[:, 0] if not dose else model.effect(new, 1)
    predicted = predicted.round(12)
    given, own = (sitr.ranking_curve(model, each, arm=1) for each in ("x0", None))
    groups = sitr.average_effect(model, np.digitize(X[:, 0], [-0.5, 1]))
    where = np.digitize(new[:, 0], [-0.5, 1])
    means = np.array([np.bincount(where, benefit(own)) for own in COMPARED[kind]]).T
    base = np.bincount(where, control if outcome == "ratio" else None)[:, None]
    spent = [benefit(sitr.allocate(model, new, budget)).mean() for budget in BUDGETS]
    card = sitr.simple_rule(model)
    *trial, told = draw(rng, design, outcome, effect, kind, strength)
    again = sitr.validate(model, *trial, **told)
    # Where a constant won, the model's own ranking is of an index that new patients are not given.
    ranks = model.form_ != "constant" or (effect == "constant" and outcome != "ratio")
    return {
        "areas, given priority": areas_covered(given, areas(benefit(1), new[:, 0])),
        "areas, own priority": areas_covered(own, areas(benefit(1), predicted))
        if ranks
        else np.nan,
        "subgroups": inside(means / base + (outcome == "ratio"), groups.conf_int()).mean(),
        "budget curve": inside(spent, sitr.budget_curve(model, budget=BUDGETS).conf_int()).mean(),
        "simple rule's gain": inside(gain(card.recommend(new)), card.gain_conf_int()),
        "validated gain": inside(gain(model.recommend(new)), again.gain_conf_int()),
        "validated value": inside(
            control.mean() + benefit(model.recommend(new)).mean(), again.conf_int()
        ),
        "finds: given priority": given.pvalue <= 0.05,
        "finds: own priority": own.pvalue <= 0.05 if outcome != "ratio" else np.nan,
        "finds: subgroups": groups.pvalue <= 0.05,
        "finds: a split": bool(card.covariates),
    }


def rules(rng, setting, level):
    """The cost is the mean benefit, so that whom to treat is always in doubt."""
    (design, outcome, kind), (effect, strength) = setting.split(", "), EFFECTS[level]
    model, X, told = fitted(rng, design, outcome, effect, kind, strength)
    new, dose = covariates(rng, NEW_PATIENTS), kind == "dose"
    full, control = full_effect(new, outcome, effect, strength), control_mean(new, outcome)
    singles = np.linspace(0, 1, 41) if dose else model.arms_

    def units(given):
        return np.asarray(given if dose else given > 0, float)

    def value(given, cost=0):
        return np.mean(moved(control, exposure(given, kind) * full, outcome) - cost * units(given))

    def gain(given, cost=0, most=np.inf):
        return value(given, cost) - max(
            value(own, cost) for own in singles if units(own) < most + 1e-9
        )

    def simple(x):
        return (x[:, 0] > 0.3) * 1

    cost = value(1) - value(0)
    costed, limited = model.rule(cost), model.rule(budget=0.3)
    net, spent, other = costed.recommend(new), limited.recommend(new), simple(new)
    own, within = sitr.policy_value(model, cost=cost), sitr.policy_value(model, budget=0.3)
    given, card = sitr.policy_value(model, simple, cost=cost), sitr.simple_rule(model, cost=cost)
    *trial, again = draw(rng, design, outcome, effect, kind, strength)
    validated = sitr.validate(costed, *trial, **again)
    paired = sitr.ranking_curve(model, "x0", arm=1, against="x1")
    benefit = moved(control, exposure(1, kind) * full, outcome) - control
    weights = told.get("sample_weight", np.ones(len(X)))
    apart = weights / weights.sum() * (units(limited.recommend(X)) - 0.3)
    error = np.linalg.norm(np.bincount(told.get("groups", np.arange(len(X))), apart))
    error = np.hypot(error, units(spent).std() / np.sqrt(len(new)))
    is_binding = limited.threshold > 0
    return {
        "net value": inside(value(net, cost), own.conf_int()),
        "net gain": inside(gain(net, cost), own.gain_conf_int()),
        "gain under a budget": inside(gain(spent, most=0.3), within.gain_conf_int()),
        "a given rule's value": inside(value(other, cost), given.conf_int()),
        "a given rule's gain": inside(gain(other, cost), given.gain_conf_int()),
        "a card's net gain": inside(gain(card.recommend(new), cost), card.gain_conf_int()),
        "validated net gain": inside(gain(net, cost), validated.gain_conf_int()),
        "paired areas": areas_covered(
            paired, areas(benefit, new[:, 0]) - areas(benefit, new[:, 1])
        ),
        "budget spent": abs(units(spent).mean() - 0.3) < 1.96 * error + 1e-4
        if is_binding
        else np.nan,
        "finds: a split": bool(card.covariates),
    }


def pooled(records, key):
    values = np.concatenate([np.asarray(r[key], float) for r in records])
    return percent(values[~np.isnan(values)]) if not np.isnan(values).all() else "-"


def show(results):
    keys = list(next(iter(results.values())))
    levels = {own: [r for cell, r in results.items() if cell[1] == own] for own in EFFECTS}
    levels = {own: records for own, records in levels.items() if records}
    rows = [[key, *(pooled(records, key) for records in levels.values())] for key in keys]
    print_table("Covered, or found, % (Monte Carlo SE)", ["", *levels], rows)
    rows = [[*cell, *(pooled([r], key) for key in keys)] for cell, r in results.items()]
    print_table("Every cell", ["setting", "effect", *keys], rows)


def main():
    options = arguments(__doc__, data_sets=200)
    for measure in (decisions, analyses, rules):
        if results := run(measure, CELLS, options):
            show(results)


if __name__ == "__main__":
    main()

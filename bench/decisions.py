"""Coverage and false findings of subgroups, rankings, budgets, simple rules and validation."""

import numpy as np
from calibration import COMPARED
from grid import OPTIONS, control_mean, covariates, draw, exposure, full_effect, moved
from study import arguments, inside, percent, print_table, run

import sitr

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


def decisions(rng, setting, level):
    (design, outcome, kind), (effect, strength) = setting.split(", "), EFFECTS[level]
    X, y, treatment, told = draw(rng, design, outcome, effect, kind, strength)
    dose = {"dose_degree": 2, "dose_range": (0, 1)} if kind == "dose" else {}
    model = sitr.SingleIndexEffect(n_jobs=1, **dose, **OPTIONS.get(outcome, {}))
    model.fit(X, y, treatment, **told)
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


def pooled(records, key):
    values = np.concatenate([np.asarray(r[key], float) for r in records])
    return percent(values[~np.isnan(values)]) if not np.isnan(values).all() else "-"


def main():
    results = run(decisions, CELLS, arguments(__doc__, data_sets=200))
    keys = list(next(iter(results.values())))
    levels = {own: [r for cell, r in results.items() if cell[1] == own] for own in EFFECTS}
    levels = {own: records for own, records in levels.items() if records}
    rows = [[key, *(pooled(records, key) for records in levels.values())] for key in keys]
    print_table("Covered, or found, % (Monte Carlo SE)", ["", *levels], rows)
    rows = [[*cell, *(pooled([r], key) for key in keys)] for cell, r in results.items()]
    print_table("Every cell", ["setting", "effect", *keys], rows)


if __name__ == "__main__":
    main()

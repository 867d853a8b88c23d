"""Show that a change moves no result: record every output of many fits, and compare two records.

    PYTHONPATH=OLD_BUILD python bench/unchanged.py record old
    python bench/unchanged.py record new
    python bench/unchanged.py compare old new

The fits cover each outcome, design, size and estimator. Only public names are used, so any release
that has them can be recorded. `--only` takes parts of the cases' names.
"""

import argparse
import json
import os
import pickle
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

import sitr

RUNS = Path(__file__).parent / "runs"
TOLERANCE = 1e-8  # of an output's largest value, or of 1
EFFECTS = {
    "curve": lambda x: np.sin(x[:, 0] - x[:, 1]),
    "line": lambda x: 0.4 * (x[:, 0] - x[:, 1]),
    "faint": lambda x: 0.012 * (x[:, 0] - x[:, 1]),
    "steep": lambda x: 3 * (x[:, 0] - x[:, 1]) ** 2,
    "constant": lambda x: np.full(len(x), 0.3),
    "sum": lambda x: (x[:, 0] > 0.5) + x[:, 1] * x[:, 3],
}


def draw(seed, n, effect="curve", outcome="number", design="", arms=2, p=5):
    """Return the keywords of `fit`."""
    rng = np.random.default_rng(seed)
    x, level, given = rng.normal(size=(n, p)), np.zeros(n), {}
    z = rng.integers(arms, size=n)
    if "strata" in design or "pairs" in design:
        given["strata"] = np.arange(n) // 2 if "pairs" in design else rng.integers(12, size=n)
        z = np.arange(n) % 2 if "pairs" in design else z
        level = rng.normal(size=n)[given["strata"]]
    if "clusters" in design:
        given["groups"] = np.arange(n) // 8
        z, level = z[given["groups"]], rng.normal(0, 0.4, n)[given["groups"]]
    if "propensity" in design:
        given["propensity"] = expit(0.6 * x[:, 2])
        z = 1 * (rng.random(n) < given["propensity"])
    if "weights" in design:
        given["sample_weight"] = rng.gamma(3, size=n) * (rng.random(n) > 0.02)
    if "dose" in design:
        z, given["propensity"] = rng.uniform(0, 2, n), stats.uniform(0, 2)
    mean = level + x[:, 2] + x[:, 3] ** 2 / 3 + z * EFFECTS[effect](x)
    if outcome == "number":
        y = mean + rng.normal(size=n)
    elif outcome == "binary":
        y = 1.0 * (rng.random(n) < expit(mean - 1.5))
    elif outcome == "count":
        given["exposure"] = rng.uniform(0.5, 2, n)
        y = rng.poisson(np.exp(mean / 2) * given["exposure"])
    else:
        time, end = rng.exponential(np.exp(mean / 2)), rng.exponential(3 * np.exp(x[:, 2] / 3))
        y, given["event"] = np.minimum(time, end), time <= end
    X = pd.DataFrame(x, columns=[f"x{j}" for j in range(p)])
    if "text" in design:
        X["site"], X["x4"] = rng.choice(["a", "b", "c"], n), X.x4.mask(rng.random(n) < 0.1)
    return {"X": X, "y": y, "treatment": z, **given}


def case(n, *kind, estimator=sitr.SingleIndexEffect, arms=2, p=5, parts=0, **options):
    """`kind` is the effect, the outcome and the design. With `parts`, the table is Dask's."""
    named = dict(zip(("effect", "outcome", "design"), kind, strict=False))
    return partial(draw, n=n, arms=arms, p=p, **named), estimator(**options), parts


multi = partial(case, estimator=sitr.MultiIndexEffect)
PAPER = {"baseline": None, "regularize": False, "anchor": 0}
CASES = {
    "small curve": case(800),
    "small line": case(500, "line"),
    "small constant": case(400, "constant"),
    "small steep": case(600, "steep"),
    "small three arms, text": case(900, "curve", "number", "text", arms=3, higher_is_better=False),
    "small dose": case(800, "line", "number", "dose", dose_degree=2),
    "small strata": case(900, "curve", "number", "strata"),
    "small pairs": case(800, "line", "number", "pairs"),
    "small clusters": case(1200, "curve", "number", "clusters"),
    "small propensity, weights": case(900, "curve", "number", "propensity weights"),
    "small wide": case(500, "line", p=160),
    "small binary": case(1500, "line", "binary"),
    "small risk ratio": case(2500, "line", "binary", scale="ratio"),
    "small constant ratio": case(1000, "constant", "binary", scale="ratio"),
    "small rate ratio": case(1500, "curve", "count", "strata", scale="ratio"),
    "small mean time": case(1200, "line", "time", horizon=2),
    "small survival": case(1200, "curve", "time", "weights", horizon=1, target="survival"),
    "small time ratio": case(1200, "line", "time", horizon=2, scale="ratio"),
    "small paper I": case(600, **PAPER),
    "small paper II": case(600, "line", method="u_only", **PAPER),
    "small paper III": case(600, method="g_only", **PAPER),
    "small paper IV": case(600, method="least_squares", **PAPER),
    "small method III": case(600, method="g_only"),
    "small unregularized": case(600, regularize=False, bandwidth=0.9, kernel="triweight"),
    "small unregularized ratio": case(900, "line", "count", regularize=False, scale="ratio"),
    "small ridge": case(700, "curve", "number", "propensity", baseline=Ridge()),
    "small classifier": case(900, "line", "binary", baseline=LogisticRegression(), scale="ratio"),
    "small known baseline": case(600, baseline=lambda X: X.x2),
    "small cython": case(500, backend="cython"),
    "small multi": multi(1500, "sum"),
    "small multi, one index": multi(1200),
    "small multi constant": multi(500, "constant"),
    "small multi arms, strata": multi(1500, "sum", "number", "strata text", arms=3),
    "small multi clusters": multi(1600, "sum", "number", "clusters"),
    "small multi dose": multi(1000, "sum", "number", "dose", dose_degree=1),
    "small multi ratio": multi(2500, "sum", "count", scale="ratio"),
    "small multi time": multi(2000, "sum", "time", horizon=2),
    "large curve": case(20_000),
    "large steep": case(15_000, "steep"),
    "large constant": case(14_000, "constant"),
    "large line, arms": case(130_000, "line", arms=3, p=12),
    "large strata, weights": case(110_000, "curve", "number", "strata weights text"),
    "large clusters": case(16_000, "curve", "number", "clusters"),
    "large ratio": case(120_000, "curve", "binary", scale="ratio"),
    "large time": case(40_000, "line", "time", horizon=2),
    "large paper": case(13_000, **PAPER),
    "large multi": multi(30_000, "sum"),
    "partitions gathered": case(900, parts=3),
    "partitions curve": case(260_000, parts=4),
    "partitions line": case(240_000, "line", "number", "propensity weights text", parts=3),
    "partitions steep": case(220_000, "steep", parts=2),
    "partitions faint": case(400_000, "faint", p=12, parts=4),
    "partitions constant": case(220_000, "constant", parts=3),
    "partitions arms": case(220_000, "line", arms=3, parts=3),
    "partitions strata": case(220_000, "curve", "number", "strata", parts=3),
    "partitions ratio": case(220_000, "curve", "binary", scale="ratio", parts=3),
    "partitions ridge": case(220_000, "line", baseline=Ridge(), parts=3),
}


def fit(model, given, parts):
    if not parts:
        return model.fit(**given)
    columns = {key: value for key, value in given.items() if key != "X"}
    table = dd.from_pandas(given["X"].assign(**columns), parts)
    design = {key: key for key in columns if key not in ("y", "treatment")}
    return model.fit_partitions(table, "y", "treatment", list(given["X"]), **design)


def saved(model):
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "rule.json"))
        return json.loads(path.read_text())


def questions(model, new, parts):
    """Return a function for each output, by its name."""
    X, dose = new["X"][:200], 1.0 if model.dose_degree else None
    scored = {key: value for key, value in new.items() if key != "groups"}
    each = {
        "attributes": lambda: {k: v for k, v in vars(model).items() if k.endswith("_")},
        "effect": lambda: model.effect(X, dose),
        "interval": lambda: model.effect_interval(X, dose=dose),
        "expected": lambda: model.expected_outcome(X, dose),
        "recommend": lambda: model.recommend(X, cost=0.1),
        "summary": lambda: str(model.summary()),
        "saved": lambda: saved(model),
        "score": lambda: model.score(**scored),
        "validate": lambda: sitr.validate(model, **new),
        "subgroups": lambda: sitr.average_effect(model, "x0"),
        "priority": lambda: sitr.ranking_curve(model, "x1"),
    }
    asked = ["average_effect", "heterogeneity_test", "specification_test", "policy_value"]
    asked += ["ranking_curve", "assignment_table"]
    if not parts:
        asked += ["effect_scores", "calibration_table", "budget_curve", "profile_table"]
        asked += ["simple_rule"]
        if isinstance(model, sitr.SingleIndexEffect):
            each["bootstrap"] = lambda: sitr.bootstrap(model, 3, progress=False).coef
            each["permutation"] = lambda: sitr.permutation_test(model, 3).quantile_curve([0, 1])
    return each | {name: partial(getattr(sitr, name), model) for name in asked}


def flattened(value, name):
    """Yield the name and the value of each array of numbers, and each text, in a result."""
    if hasattr(value, "to_dict"):
        value = {**value.to_dict(), **{k: v for k, v in vars(value).items() if k[0] != "_"}}
    elif hasattr(value, "__dataclass_fields__"):
        value = vars(value)
    if isinstance(value, dict):
        for key, item in value.items():
            yield from flattened(item, f"{name}.{key}")
        return
    try:
        yield name, np.array(value, float)
    except (TypeError, ValueError):
        if isinstance(value, list | tuple):
            yield from flattened(dict(enumerate(value)), name)
        else:
            yield name, str(value)


def answer(ask):
    try:
        return ask()
    except Exception as error:  # A refusal is an output too.
        return repr(error)


def outputs(name):
    if name == "regressor":
        given = draw(0, 700)
        model = sitr.SingleIndexRegressor().fit(X := given["X"], given["y"])
        return {"predict": model.predict(X), "stderr": model.prediction_stderr(X)}
    if name == "ACTG 175":
        data = pd.read_csv(Path(os.environ["SITR_TRIALS"], "actg175.csv"))
        columns = ["age", "wtkg", "karnof", "cd40", "cd80", "homo", "race", "symptom"]
        model = sitr.MultiIndexEffect().fit(data[columns], data.cd420, data.arms)
        return {"effect": model.effect(data[columns]), "summary": str(model.summary())}
    (trial, model, parts), seed = CASES[name], sum(name.encode())
    with warnings.catch_warnings(record=True) as caught, dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("always", sitr.exceptions.SitrWarning)
        model = fit(model, trial(seed), parts)
        found = {
            key: answer(ask) for key, ask in questions(model, trial(seed + 1, n=600), parts).items()
        }
    found["warnings"] = " ".join(sorted({str(own.message) for own in caught}))
    return dict(pair for key, value in found.items() for pair in flattened(value, key))


def gap(old, new):
    if isinstance(old, str) or new is None or np.shape(old) != np.shape(new):
        return 0.0 if isinstance(new, str) and old == new else np.inf
    if (np.isnan(old) != np.isnan(new)).any():
        return np.inf
    largest = partial(np.nanmax, initial=0)
    return largest(np.abs(old - new), where=old != new) / max(1, largest(np.abs(old)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("records", nargs="+", help="a name to record under, or two to compare")
    parser.add_argument("--only", nargs="+", default=[""])
    options = parser.parse_args()
    names = [*CASES, "regressor", *["ACTG 175"] * ("SITR_TRIALS" in os.environ)]
    folders, moved = [RUNS / f"unchanged-{own}" for own in options.records], False
    for name in (own for own in names if any(part in own for part in options.only)):
        if options.action == "record":
            folders[0].mkdir(parents=True, exist_ok=True)
            (folders[0] / name).write_bytes(pickle.dumps(outputs(name)))
            continue
        old, new = (pickle.loads((folder / name).read_bytes()) for folder in folders)
        gaps = {key: gap(value, new.get(key)) for key, value in old.items()}
        over = {key: f"{size:.0e}" for key, size in gaps.items() if size > TOLERANCE}
        within = max(size for size in gaps.values() if size <= TOLERANCE)
        print(f"{name}: {len(gaps) - len(over)} of {len(gaps)} within {within:.0e}", over or "")
        moved |= bool(over)
    raise SystemExit(moved)


if __name__ == "__main__":
    main()

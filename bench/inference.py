"""Coverage of intervals, regions and bands, and error rates of tests."""

import numpy as np
from scipy import special, stats
from study import arguments, inside, percent, print_table, run

import sitr

SIMULATIONS = [f"sim{k}" for k in range(1, 7)]
RESAMPLES = 199
PERMUTATIONS = 39  # few, since the level is exact with any number


def intervals(rng, name):
    trial = sitr.datasets.simulate(name, 600, rng)
    model = sitr.SingleIndexEffect(
        regularize=False, anchor=0, dose_degree=trial.dose_degree, n_jobs=1
    )
    model.fit(trial.X, trial.y, trial.treatment, propensity=trial.propensity)
    draws = sitr.bootstrap(model, RESAMPLES, random_state=rng, progress=False)
    new = sitr.datasets.simulate(name, 1000, rng)
    index = new.X @ trial.coef
    ends = np.quantile(index, [0.05, 0.95])
    central = inside(index, ends)
    X, dose = new.X[central], new.treatment[central] if trial.dose_degree else None
    t = np.linspace(*ends, 50)
    return {
        "Wald": inside(trial.coef[1], model.conf_int()[1]),
        "bootstrap": inside(trial.coef[1], draws.conf_int()[1]),
        "depth region": draws.contains(trial.coef),
        "effect_interval": inside(
            trial.effect(X, dose), model.effect_interval(X, dose=dose)
        ).mean(),
        "pointwise band": inside(trial.link(t), draws.band(t)).mean(),
        "simultaneous band": inside(trial.link(t), draws.band(t, simultaneous=True)).all(0).mean(),
        "failed draws": draws.n_failed / RESAMPLES,
    }


def no_effect(rng, kind, n=400):
    """The first covariate drives both allocation and outcome."""
    X = rng.normal(size=(n, 3))
    y = 2 * X[:, 0] + np.sin(3 * X[:, 0] * X[:, 1]) + rng.normal(size=n)
    lean = special.expit(1.2 * X[:, 0])
    if kind == "two arms":
        propensity = 0.1 + 0.8 * lean
        treatment = rng.random(n) < propensity
    elif kind == "three arms":
        propensity = np.column_stack([0.1 + 0.5 * lean, 0.6 - 0.5 * lean, np.full(n, 0.3)])
        treatment = (rng.random((n, 1)) > propensity.cumsum(axis=1)[:, :2]).sum(axis=1)
    else:
        propensity = stats.uniform(lean, 1)
        treatment = propensity.rvs(random_state=rng)
        if kind == "dose by moments":
            propensity = np.column_stack([propensity.moment(k) for k in range(1, 5)])
    degree = 2 if kind.startswith("dose") else None
    model = sitr.SingleIndexEffect(regularize=False, dose_degree=degree, n_jobs=1)
    model.fit(X, y, treatment, propensity=propensity)
    test = sitr.permutation_test(model, PERMUTATIONS, random_state=rng, progress=False)
    return {"test rejects": test.pvalue <= 0.05, "region reported": len(test.benefit_region) > 0}


def constant_benefit(rng, design, n=1000, benefit=0.3):
    """The default fit, on designs other than independent patients in two arms."""
    X, noise, options, degree = rng.normal(size=(n, 6)), rng.normal(size=n), {}, None
    treatment = 1.0 * (rng.random(n) < 0.5)
    if design == "40 clusters":
        groups = options["groups"] = np.arange(n) % 40
        X[:, 1:3] = rng.normal(size=(40, 2))[groups]
        treatment = (rng.permutation(40) % 2)[groups]
        noise = noise + 0.5 * rng.normal(size=40)[groups]
    elif design == "strata":
        strata = options["strata"] = np.arange(n) % 20
        treatment, noise = rng.random(n) < 0.2 + 0.03 * strata, noise + 0.2 * strata
    elif design == "weights":
        options["sample_weight"] = np.exp(0.7 * X[:, 1])
    elif design == "four arms":
        treatment = rng.integers(0, 4, n)
    elif design == "dose":
        treatment, degree = rng.random(n), 2
    elif design == "skewed outcome":
        noise = np.exp(noise + 0.3 * X[:, 1])
    given = treatment if degree else treatment > 0
    y = X[:, 0] + X[:, 3] ** 2 / 2 + noise + benefit * given
    if design == "binary outcome":
        y = rng.random(n) < 0.05 + 0.4 * special.expit(2 * X[:, 0]) + benefit * given
    model = sitr.SingleIndexEffect(dose_degree=degree, n_jobs=1).fit(X, y, treatment, **options)
    limits = model.effect_interval(X, dose=1 if degree else None)
    return {
        "heterogeneity test rejects": sitr.heterogeneity_test(model).pvalue <= 0.05,
        "variation reported": model.form_ != "constant",
        "effect_interval covers": inside(benefit, limits).mean(),
    }


def main():
    options = arguments(__doc__, data_sets=500)
    kinds = ["two arms", "three arms", "dose", "dose by moments"]
    designs = [
        "40 clusters",
        "strata",
        "weights",
        "binary outcome",
        "skewed outcome",
        "four arms",
        "dose",
    ]
    for measure, cells in (
        (intervals, SIMULATIONS),
        (no_effect, kinds),
        (constant_benefit, designs),
    ):
        results = run(measure, [(cell,) for cell in cells], options)
        if results:
            rows = [[cell[0], *map(percent, r.values())] for cell, r in results.items()]
            title = f"{measure.__name__.replace('_', ' ')}: % (Monte Carlo SE)"
            print_table(title, ["design", *next(iter(results.values()))], rows)


if __name__ == "__main__":
    main()

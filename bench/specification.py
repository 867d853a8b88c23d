"""How often `specification_test` rejects: on published designs, and where one index is true."""

import grid
import published
from study import arguments, inside, percent, print_table, run

import sitr

TERM_CELLS = [(name,) for name in ("ai2", "aw2", "nw4")]
# Each has one index, and an effect strong enough to be seen.
DESIGN_CELLS = [
    ("pairs", "normal", "curved", "two arms", 4, 1200),
    ("clusters", "normal", "curved", "two arms", 4, 1200),
    ("weights", "normal", "linear", "two arms", 4, 1200),
    ("strata", "normal", "curved", "three arms", 4, 1200),
    ("simple", "normal", "curved", "dose", 4, 1200),
    ("simple", "1%", "linear", "two arms", 1, 30_000),
    ("chances", "skewed", "curved", "two arms", 1, 30_000),
    ("simple", "normal", "curved", "two arms", 4, 30_000),
]


def on_published(rng, name, spread):
    trial, new = (published.draw(rng, name, spread=spread) for _ in range(2))
    model = sitr.SingleIndexEffect(n_jobs=1)
    model.fit(trial.X, trial.y, trial.treatment, propensity=trial.propensity)
    return {
        "test rejects": sitr.specification_test(model).pvalue <= 0.05,
        "effect covered": inside(new.effect, model.effect_interval(new.X)).mean(),
    }


def on_designs(rng, *cell):
    X, y, treatment, told = grid.draw(rng, *cell)
    model = sitr.SingleIndexEffect(n_jobs=1, dose_degree=2 if cell[3] == "dose" else None)
    return {
        "test rejects": sitr.specification_test(model.fit(X, y, treatment, **told)).pvalue <= 0.05
    }


def on_terms(rng, name):
    """Each of these effects is a few terms, though a fit may leave out a small one."""
    trial = published.draw(rng, name)
    model = sitr.MultiIndexEffect(n_jobs=1)
    model.fit(trial.X, trial.y, trial.treatment, propensity=trial.propensity)
    return {"test rejects": sitr.specification_test(model).pvalue <= 0.05}


def main():
    options = arguments(__doc__, data_sets=200)
    studies = {on_published: published.CELLS, on_designs: DESIGN_CELLS, on_terms: TERM_CELLS}
    for measure, cells in studies.items():
        if results := run(measure, cells, options):
            rows = [[", ".join(map(str, c)), *map(percent, r.values())] for c, r in results.items()]
            header = ["cell", *next(iter(results.values()))]
            print_table(f"{measure.__name__}: % (Monte Carlo SE)", header, rows)


if __name__ == "__main__":
    main()

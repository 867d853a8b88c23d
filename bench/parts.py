"""On random parts of real trials: the average's error, beside that of the estimate made by hand.

A part is drawn without replacement. The truth is the whole trial's estimate by hand, which favours
that. It needs SITR_TRIALS, a folder that holds the files named below.
"""

from dataclasses import dataclass, field

import numpy as np
from study import arguments, print_table, ratio_of_rmses, read_trial, rms, run
from textbook import compare_arms
from trials import ACTG, EMAIL

import sitr


@dataclass(frozen=True)
class Trial:
    file: str
    covariates: str
    outcome: str  # These three are expressions in the file's columns.
    treated: str
    rows: str | None = None
    columns: dict = field(default_factory=dict)  # expressions for `fit`'s keywords
    options: dict = field(default_factory=dict)


def timed(file, covariates, time, event, treated, horizon, rows=None):
    return {
        target: Trial(
            file,
            covariates,
            time,
            treated,
            rows,
            {"event": event},
            {"horizon": horizon, "target": target},
        )
        for target in ("survival", "mean_time")
    }


PBC = (
    "age sex ascites hepato spiders edema bili chol albumin copper ast trig platelet protime stage"
)
PROSTATE, GUSTO = (
    "AGE WT SBP DBP SZ AP HG SG PF HX BM STAGE",
    "age sex Killip sysbp pulse pmi miloc",
)
RATIO, MAILED = {"scale": "ratio"}, ("segment == 'Mens E-Mail'", "segment != 'Womens E-Mail'")
TRIALS = {
    "ACTG 175": {
        "CD4": Trial("actg175.csv", ACTG, "cd420", "arms == 1", "arms < 2"),
        **timed("actg175.csv", ACTG, "days", "cens == 1", "arms == 1", 1000, "arms < 2"),
    },
    "PBC": timed("pbc.csv", PBC, "time", "status == 2", "trt == 1", 1826),
    "prostate": timed("prostate.sas7bdat", PROSTATE, "SURVTIME", "CENS == 1", "RX == 1", 48),
    "BIG 1-98": timed("big_1_98.csv", "ki67", "time", "event == 1", "trt == 1", 4),
    "GUSTO-I": {
        "death": Trial("gusto.csv", GUSTO, "day30", "tx == 'tPA'"),
        "risk ratio": Trial("gusto.csv", GUSTO, "day30", "tx == 'tPA'", options=RATIO),
    },
    "e-mail": {
        "visit": Trial("hillstrom.csv", EMAIL, "visit", *MAILED),
        "risk ratio": Trial("hillstrom.csv", EMAIL, "visit", *MAILED, options=RATIO),
        "spend": Trial("hillstrom.csv", EMAIL, "spend", *MAILED),
    },
    "welfare": {
        "support": Trial("gss_welfare.csv", "age polviews income educ marital sex", "Y", "D == 1")
    },
    "JOBS II": {
        "depression": Trial(
            "jobs2.csv",
            "depress1 econ_hard sex age occp marital nonwhite educ income",
            "depress2",
            "treat == 1",
        )
    },
    "STAR": {
        "reading": Trial(
            "star_kindergarten.csv",
            "gender race birthyear gkfreelunch",
            "gktreadss",
            "gkclasstype == 'SMALL CLASS'",
            "gktreadss > 0",
            {"strata": "gkschid"},
        )
    },
}
SIZES = (100, 300, 1000)


def load(name, outcome):
    trial = TRIALS[name][outcome]
    data = read_trial(trial.file)
    data = data if trial.rows is None else data.query(trial.rows)
    told = {keyword: data.eval(text).to_numpy() for keyword, text in trial.columns.items()}
    y, arm = data.eval(trial.outcome).to_numpy(float), data.eval(trial.treated).to_numpy(int)
    return data[trial.covariates.split()], y, arm, told


def part(rng, name, outcome, n):
    (X, y, arm, told), options = load(name, outcome), TRIALS[name][outcome].options
    link, truth = np.log if options == RATIO else np.asarray, compare_arms(y, arm, told, **options)
    while True:
        rows = rng.permutation(len(y))[:n]
        some = {keyword: values[rows] for keyword, values in told.items()}
        model = sitr.SingleIndexEffect(n_jobs=1, **options)
        try:
            model.fit(X.iloc[rows], y[rows], arm[rows], **some)
        except ValueError:  # It has no event, say, or no one who was followed to the horizon.
            continue
        found = (
            sitr.average_effect(model).estimate,
            compare_arms(y[rows], arm[rows], some, **options),
        )
        return dict(zip(("ours", "by hand"), link(found) - link(truth), strict=True))


def main():
    options = arguments(__doc__, data_sets=200)
    cells = [
        (name, outcome, n)
        for name, outcomes in TRIALS.items()
        for outcome in outcomes
        for n in SIZES
        if n <= len(load(name, outcome)[1]) / 3
    ]
    rows, ratios = [], []
    for cell, r in run(part, cells, options).items():
        ratios.append(ratio := ratio_of_rmses(r["ours"], r["by hand"]))
        rows.append(
            [
                *cell,
                f"{rms(r['ours']):.4g}",
                f"{rms(r['by hand']):.4g}",
                "{:.3f} ({:.3f})".format(*ratio),
            ]
        )
    print_table("The average's RMSE", ["trial", "outcome", "n", "ours", "by hand", "ratio"], rows)
    print(f"\nGeometric mean of the ratios: {np.exp(np.mean(np.log(ratios)[:, 0])):.3f}")


if __name__ == "__main__":
    main()

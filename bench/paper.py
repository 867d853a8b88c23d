"""The paper's tables for Methods I to IV, and its figures of g, beside the published figures."""

import matplotlib.pyplot as plt
import numpy as np
from study import arguments, percent, print_table, rmse, run

import sitr

METHODS = {"I": "efficient", "II": "u_only", "III": "g_only", "IV": "least_squares"}
SIZES = (600, 800, 1000)
BASELINES = {"zero": None, "learned": "auto"}

# Ghosh, Ma, Song and Zhong's (bias, SD) of beta_2 at each size.
PUBLISHED = {
    ("sim1", "I"): ((-0.0005, 0.0737), (-0.0004, 0.0642), (-0.0003, 0.0543)),
    ("sim1", "II"): ((-0.0363, 0.1586), (-0.0259, 0.1195), (-0.0229, 0.0736)),
    ("sim1", "III"): ((-0.1028, 0.1611), (-0.0850, 0.1357), (-0.0667, 0.1049)),
    ("sim1", "IV"): ((0.0506, 0.1518), (0.0571, 0.1153), (0.0526, 0.1004)),
    ("sim2", "I"): ((-0.0048, 0.0604), (-0.0040, 0.0603), (-0.0017, 0.0475)),
    ("sim2", "II"): ((-0.0276, 0.1831), (-0.0205, 0.1547), (-0.0351, 0.1414)),
    ("sim2", "III"): ((-0.0413, 0.0835), (-0.0413, 0.0642), (-0.0276, 0.0551)),
    ("sim2", "IV"): ((-0.0512, 0.0906), (-0.0432, 0.0788), (-0.0287, 0.0658)),
    ("sim3", "I"): ((-0.0015, 0.0177), (-0.0013, 0.0153), (-0.0004, 0.0143)),
    ("sim3", "II"): ((-0.0056, 0.1046), (-0.0056, 0.0921), (-0.0036, 0.0824)),
    ("sim3", "III"): ((0.0028, 0.1340), (-0.0058, 0.1147), (0.0022, 0.1038)),
    ("sim3", "IV"): ((0.0214, 0.1415), (0.0205, 0.1317), (0.0145, 0.1136)),
    ("sim4", "I"): ((-0.0012, 0.0294), (-0.0007, 0.0257), (0.0000, 0.0228)),
    ("sim4", "II"): ((-0.0044, 0.1365), (-0.0032, 0.1217), (0.0044, 0.1053)),
    ("sim4", "III"): ((0.0038, 0.0981), (0.0035, 0.0843), (-0.0022, 0.0740)),
    ("sim4", "IV"): ((0.0153, 0.1069), (0.0093, 0.0916), (0.0037, 0.0846)),
    ("sim5", "I"): ((0.0001, 0.0859), (-0.0039, 0.0764), (-0.0032, 0.0663)),
    ("sim6", "I"): ((-0.0376, 0.1361), (-0.0031, 0.1191), (-0.0207, 0.1067)),
}
# And for Method I at n = 600: SE, coverage, correct decisions, value.
PUBLISHED_INFERENCE = {
    "sim1": ("0.1180", "97.8", "90.1", "0.426"),
    "sim2": ("0.0971", "97.2", "97.5", "0.396"),
    "sim3": ("0.0194", "97.2", "99.5", "1.126"),
    "sim4": ("0.0296", "94.6", "99.0", "0.898"),
    "sim5": ("0.1068", "96.4", "94.6, 88.2", "0.788"),
    "sim6": ("0.1910", "96.6", "86.2, 76.3", "0.357"),
}
RIGHT_ROOT = 0.95  # the least correlation with the true index


def central_grid(name):
    trial = sitr.datasets.simulate(name, 5000, 0)
    return trial, np.linspace(*np.quantile(trial.X @ trial.coef, [0.02, 0.98]), 40)


def paper(rng, name, n, method, baseline):
    """`baseline` "default" is the default, regularized fit."""
    trial = sitr.datasets.simulate(name, n, rng)
    model = sitr.SingleIndexEffect(
        METHODS[method],
        baseline=BASELINES.get(baseline, "auto"),
        regularize=baseline == "default",
        anchor=0,
        dose_degree=trial.dose_degree,
        n_jobs=1,
    ).fit(trial.X, trial.y, trial.treatment, propensity=trial.propensity)
    low, high = model.conf_int().T
    index = trial.X @ trial.coef
    dose = trial.treatment if trial.dose_degree else None
    miss = model.effect(trial.X, dose) - trial.effect(trial.X, dose)
    return {
        "error": model.coef_ - trial.coef,
        "se": model.coef_se_,
        "covered": (low <= trial.coef) & (trial.coef <= high),
        "right": model.converged_ and np.corrcoef(model.index(trial.X), index)[0, 1] > RIGHT_ROOT,
        "effect_rmse": np.sqrt(np.mean(miss**2)),
        "worst": np.abs(miss).max() / np.ptp(trial.effect(trial.X, dose)),
        "decisions": sitr.correct_decisions(model, trial.X, trial.link(index)),
        "value": sitr.ipw_value(model, trial.X, trial.y, trial.treatment, trial.propensity),
        "curve": model.link(central_grid(name)[1]).round(4),
    }


def figures(r, j=1):
    return [
        f"{r['error'][:, j].mean():.4f}",
        f"{r['error'][:, j].std():.4f}",
        f"{np.median(r['se'][:, j]):.4f}",
        percent(r["covered"][:, j]),
        ", ".join(f"{100 * share:.1f}" for share in r["decisions"].mean(axis=0)),
        f"{r['value'].mean():.3f}",
    ]


def print_tables(results):
    rows = []
    for (name, method), published in PUBLISHED.items():
        for n, (bias, sd) in zip(SIZES, published, strict=True):
            ours = [results.get((name, n, method, baseline)) for baseline in BASELINES]
            if all(ours):
                errors = [rmse(r["error"][:, 1]) for r in ours]
                covered = [f"{100 * r['covered'][:, 1].mean():.1f}" for r in ours]
                right = [f"{100 * r['right'].mean():.1f}" for r in ours]
                pairs = ", ".join(covered), ", ".join(right)
                rows.append([name[3], method, n, f"{np.hypot(bias, sd):.4f}", *errors, *pairs])
    header = ["sim", "method", "n", "paper", "f* = 0", "learned", "coverage %", "right root %"]
    print_table("RMSE of beta_2 (Monte Carlo SE)", header, rows)

    rows = []
    for name, published in PUBLISHED_INFERENCE.items():
        rows.append([name[3], "paper", *(f"{v:.4f}" for v in PUBLISHED[name, "I"][0]), *published])
        for baseline in BASELINES:
            if r := results.get((name, 600, "I", baseline)):
                rows.append(["", baseline, *figures(r)])
    columns = ["bias", "SD", "SE", "coverage %", "correct decisions %", "value"]
    print_table("Method I at n = 600", ["sim", "baseline", *columns], rows)

    rows = [
        [
            name[3],
            baseline,
            rmse(r["error"][:, 1]),
            f"{np.median(r['effect_rmse']):.3f}",
            f"{r['worst'].max():.2f}",
        ]
        for (name, n, method, baseline), r in sorted(results.items())
        if (n, method) == (600, "I")
    ]
    header = ["sim", "baseline", "RMSE of beta_2", "effect RMSE", "worst error / effect's range"]
    print_table("The default beside the plain fit", header, rows)

    rows = [
        [*cell, f"beta_{j + 1}", *figures(r, j)]
        for cell, r in sorted(results.items())
        for j in range(1, r["error"].shape[1])
    ]
    print_table("Every cell", ["sim", "n", "method", "baseline", "coefficient", *columns], rows)


def draw_curves(results, path):
    panels = [(name, k) for name in PUBLISHED_INFERENCE for k in range(1 + (name >= "sim5"))]
    figure, axes = plt.subplots(2, 4, figsize=(12, 5.6), layout="constrained")
    for ax, (name, k) in zip(axes.flat, panels, strict=True):
        trial, t = central_grid(name)
        for baseline, colour, label in (
            ("zero", "#E69F00", "f* = 0"),
            ("learned", "#0072B2", "learned"),
        ):
            if r := results.get((name, 600, "I", baseline)):
                low, middle, high = np.quantile(r["curve"][:, :, k], [0.025, 0.5, 0.975], axis=0)
                ax.fill_between(t, low, high, color=colour, alpha=0.3, linewidth=0)
                ax.plot(t, middle, color=colour, label=label)
        ax.plot(t, trial.link(t)[:, k], "k:", label="truth")
        ax.set(title=f"Simulation {name[3]}: $g_{k + 1}$", xlabel="index")
    axes[0, 0].legend(frameon=False)
    figure.savefig(path, dpi=90)


def main():
    options = arguments(__doc__, data_sets=500)
    cells = [(name, 600, "I", "default") for name in PUBLISHED_INFERENCE]
    cells += [
        (name, n, method, baseline)
        for n in SIZES
        for name, method in PUBLISHED
        for baseline in BASELINES
    ]
    results = run(paper, cells, options)
    print_tables(results)
    draw_curves(results, options.output / "paper-curves.png")


if __name__ == "__main__":
    main()

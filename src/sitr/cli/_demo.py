"""`sitr demo`."""

from argparse import Namespace

import numpy as np

from sitr._document import Section, Table, number
from sitr.cli._outputs import check_outputs
from sitr.datasets import simulate
from sitr.estimators import SingleIndexEffect
from sitr.report import write_report
from sitr.smoothing._backends import resolve_backend


def run(options: Namespace) -> list[str]:
    check_outputs([], {"--report": options.report})
    trial = simulate("u_shaped", 2000, random_state=1)
    model = SingleIndexEffect(control="placebo")
    model.fit(
        trial.X, trial.y, np.where(trial.treatment, "drug", "placebo"), propensity=trial.propensity
    )
    if options.report:
        write_report(model, options.report, notes=["A simulated trial."])

    spread = trial.X.std(axis=0)
    weights = trial.coef * spread / np.linalg.norm(trial.coef * spread)
    weights *= np.sign(weights @ (model.coef_ * spread))  # An index's sign is arbitrary.
    effect, treated = trial.effect(trial.X), model.recommend(trial.X) == "drug"
    best = trial.best_treatment(trial.X)
    pairs = [
        ("average effect", model.effect(trial.X).mean(), effect.mean()),
        ("share who benefit", treated.mean(), best.mean()),
        ("mean outcome under the rule", trial.value(trial.X, treated), trial.value(trial.X, best)),
        *zip(
            (f"weight of {n}" for n in model.get_feature_names_out()),
            model.coef_ * spread,
            weights,
            strict=True,
        ),
    ]
    rows = [[name, number(found, 0.1), number(true, 0.1)] for name, found, true in pairs]
    truth = Section(
        "The truth, since this trial is simulated",
        [
            "The drug helps patients at either end of one index, and harms those in the middle. "
            f"The rule gives {np.mean(treated == best):.0%} of patients their better arm.",
            Table(["", "fitted", "true"], rows),
            f"Backend: {resolve_backend(None)}.",
        ],
    )
    print(f"{model.summary()}\n\n{truth.text()}")
    return [f"wrote {options.report}"] if options.report else []

"""Redraws the README's and the tutorial's pictures. It needs causaldata."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from causaldata import thornton_hiv

import sitr

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def save(name, plot, *arguments):
    figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
    plot(*arguments, ax=ax)
    figure.savefig(IMAGES / name, dpi=100)


def main():
    trial = sitr.datasets.simulate("u_shaped", 2000, random_state=1)
    arm = np.where(trial.treatment, "drug", "placebo")
    model = sitr.SingleIndexEffect(control="placebo")
    model.fit(trial.X, trial.y, arm, propensity=trial.propensity)
    save("effect-curve.png", sitr.plot.effect_curve, model, sitr.permutation_test(model, 199))

    data = thornton_hiv.load_pandas().data.dropna(subset=["got", "tinc"])
    model = sitr.SingleIndexEffect(dose_degree=2).fit(data[["age", "distvct"]], data.got, data.tinc)
    save("dose-response.png", sitr.plot.dose_response, model)


if __name__ == "__main__":
    main()

"""Redraws the README's and the tutorial's pictures. It needs causaldata, and SITR_TRIALS."""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from causaldata import thornton_hiv

import sitr

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def save(name, plot, *arguments):
    figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
    plot(*arguments, ax=ax)
    figure.savefig(IMAGES / name, dpi=100)


def main():
    trial = pd.read_csv(Path(os.environ["SITR_TRIALS"], "gusto.csv"))
    X = trial[["age", "sex", "Killip", "sysbp", "pulse", "pmi", "miloc"]]
    arm = trial["tx"].replace({"SK": "streptokinase"})
    model = sitr.SingleIndexEffect(control="streptokinase")
    model.fit(X, (1 - trial["day30"]).rename("30-day survival"), arm)
    print(model.summary())
    save("effect-curve.png", sitr.plot.effect_curve, model)

    data = thornton_hiv.load_pandas().data.dropna(subset=["got", "tinc"])
    model = sitr.SingleIndexEffect(dose_degree=2).fit(data[["age", "distvct"]], data.got, data.tinc)
    save("dose-response.png", sitr.plot.dose_response, model)


if __name__ == "__main__":
    main()

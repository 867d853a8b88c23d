"""A small trial as a file, for the command line's tests."""

import numpy as np
import pandas as pd

FLAGS = ["--outcome", "score", "--treatment", "arm", "--covariates", "age,weight,site"]


def make_frame(n=300):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": np.arange(n),
            "age": rng.integers(20, 80, n).astype(float),
            "weight": rng.normal(70, 10, n).round(1),
            "site": rng.choice(["Genève", "Oslo", "Zürich"], n),
            "arm": rng.choice(["control", "drug"], n),
        }
    )
    gain = (frame.age - 50) / 10 + (frame.site == "Oslo")
    frame["score"] = ((frame.arm == "drug") * gain + rng.normal(size=n)).round(2)
    frame.loc[[3, 40], "score"] = frame.loc[[5, 6, 7], "weight"] = np.nan
    frame.loc[9, "arm"] = None
    return frame


FRAME = make_frame()
CSV = FRAME.to_csv(index=False, lineterminator="\n")

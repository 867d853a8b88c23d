"""What the tests of dropouts, compliers, competing events, ranks, counts and confounding share."""

import json
from unittest.mock import patch

import dask
import numpy as np
import pandas as pd
from partitioned import NAMES, as_table

import sitr
from sitr.cli import main
from sitr.rows import _assemble

BOTH = [sitr.SingleIndexEffect, sitr.MultiIndexEffect]


def patients(n, seed, arms=2):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=NAMES)
    return frame.assign(arm=rng.integers(arms, size=n)), rng


def given(frame, columns):
    """Return `fit`'s arguments. A keyword's value is a column's name, or else is as it stands."""
    named = {
        key: frame[name] if isinstance(name, list) or str(name) in frame else name
        for key, name in columns.items()
    }
    return {"X": frame[NAMES], "y": frame.y, "treatment": frame.arm, **named}


def fit(frame, options=None, estimator=sitr.SingleIndexEffect, **columns):
    return estimator(**options or {}).fit(**given(frame, columns))


def fit_sampled(frame, options=None, **columns):
    """Fit on partitions, most of whose rows are not held."""
    model = sitr.SingleIndexEffect(**options or {})
    with patch.object(_assemble, "_USUAL_ROWS", 14_000), dask.config.set(scheduler="synchronous"):
        model.fit_partitions(as_table(frame), covariates=NAMES, **columns)
    assert model._fitted.held.n < model._fitted.rows.size
    return model


def assert_near(average, truth, most_se):
    assert (np.abs(average.estimate - truth) < 4 * average.se).all()
    assert (average.se < most_se).all()


def assert_agree(first, second, **asked):
    first, second = (sitr.average_effect(model, **asked) for model in (first, second))
    assert (np.abs(first.estimate - second.estimate) < 0.6 * second.se).all()
    np.testing.assert_allclose(first.se, second.se, rtol=0.1)


def reloaded(model, folder):
    model.save(folder / "rule.json")
    return sitr.load(folder / "rule.json")


def command(frame, folder, capsys, flags, first=("fit", "--covariates", "a,b,c")):
    """Return the JSON that it prints, or else its error."""
    frame.to_csv(file := folder / "trial.csv", index=False)
    words = [*map(str, first), str(file), "--outcome", "y", "--treatment", "arm", "--json"]
    status, printed = main([*words, *flags.split()]), capsys.readouterr()
    return printed.err if status else json.loads(printed.out)

import numpy as np
import pytest
from fits import dose_for

from sitr.datasets import available_designs, simulate


@pytest.mark.parametrize("name", available_designs())
def test_the_outcome_is_the_truth_plus_noise(name):
    trial = simulate(name, 20_000, 0)
    effect = trial.effect(trial.X, dose_for(trial)).reshape(20_000, -1)
    received = (
        1 if trial.dose_degree else trial.treatment[:, None] == np.arange(1, effect.shape[1] + 1)
    )
    noise = trial.y - trial.baseline(trial.X) - (effect * received).sum(axis=1)
    assert noise.std() == pytest.approx(0.3 if name.startswith("sim") else 1, rel=0.02)
    np.testing.assert_array_equal(simulate(name, 20_000, 0).y, trial.y)


@pytest.mark.parametrize(("name", "value"), [(1, 0.431), (2, 0.394), (3, 2 / np.sqrt(np.pi))])
def test_best_values_are_the_papers(name, value):
    assert simulate(name, 10).best_value == pytest.approx(value, abs=0.004)


def test_treatment_follows_the_propensity():
    trial = simulate("u_shaped", 20_000, 0)
    for chance in (0.25, 0.75):
        assert trial.treatment[trial.propensity == chance].mean() == pytest.approx(chance, abs=0.02)


def test_an_unknown_design_lists_the_known():
    with pytest.raises(ValueError, match="sim6"):
        simulate("sim7")

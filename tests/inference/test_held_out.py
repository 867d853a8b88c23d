import numpy as np
import pytest
from fits import fitted

import sitr


@pytest.mark.by_chance
@pytest.mark.parametrize("regularize", [True, False])
def test_heterogeneity_is_found_only_where_it_is(regularize, seed):
    def pvalue(name, own):
        return sitr.heterogeneity_test(fitted(name, 1000, own, regularize=regularize)[1]).pvalue

    assert max(pvalue(name, seed) for name in ("u_shaped", "monotone", "sim5", "sim6")) < 0.01
    assert sum(pvalue("constant", seed + own) < 0.05 for own in range(5)) <= 1


@pytest.mark.by_chance
@pytest.mark.parametrize("name", ["u_shaped", "sim4", "sim5", "sim6"])
def test_the_policy_value_is_the_rules_true_value(name, seed):
    trial, model = fitted(name, 1000, seed)
    value, truth = sitr.policy_value(model), trial.value(trial.X, model.recommend(trial.X))
    low, high = value.conf_int(0.999)
    assert low < truth < high
    singles = np.linspace(0, 1, 21) if trial.dose_degree else np.unique(trial.treatment)
    best = max(trial.value(trial.X, np.full(1000, single)) for single in singles)
    low, high = value.gain_conf_int(0.999)
    assert low < truth - best < high
    assert value.best_single == pytest.approx(best, abs=4 * value.se)
    assert value.gain_conf_int()[0] > 0


@pytest.mark.by_chance
def test_an_overfitted_rule_gains_nothing_out_of_sample(seed):
    gains = [
        sitr.policy_value(fitted("constant", 1000, seed + s, regularize=False)[1]).gain
        for s in range(5)
    ]
    assert np.mean(gains) < 0
    assert sitr.policy_value(fitted("constant", 1000, seed)[1]).gain == 0


@pytest.mark.parametrize(("name", "comparisons"), [("monotone", 1), ("sim5", 2), ("sim6", 4)])
def test_calibration_groups_rise_as_predicted(name, comparisons):
    table = sitr.calibration_table(fitted(name, 1000)[1], 4)
    assert table.observed.shape == (4, comparisons)
    assert (table.n.sum(axis=0) == 1000).all()
    assert (table.observed[-1] > table.observed[0]).all()
    assert (np.abs(table.observed - table.predicted) < 4 * table.se + 0.3).all()


def test_the_papers_measures_follow_their_formulas():
    trial, model = fitted("sim4")
    treated, chance = model.effect(trial.X) > 0, trial.propensity
    followed = (trial.treatment == treated) / np.where(treated, chance, 1 - chance)
    value = sitr.ipw_value(model, trial.X, trial.y, trial.treatment, chance)
    assert value == pytest.approx(np.mean(trial.y * followed))
    truth = trial.effect(trial.X)
    assert sitr.correct_decisions(model, trial.X, truth) == np.mean(treated == (truth > 0))
    table = sitr.assignment_table(model)
    assert table.counts[0, 1] == np.sum((trial.treatment == 0) & treated)
    assert table.counts.sum() == sitr.assignment_table(fitted("sim6")[1]).counts.sum() == 600

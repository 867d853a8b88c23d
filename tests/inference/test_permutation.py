import numpy as np
import pytest
from fits import fitted
from scipy import stats

import sitr
from sitr.inference._permutation import _extended
from sitr.trial._redraw import Redraw

N = 300
X = np.random.default_rng(0).normal(size=(N, 2))
HIGH = X[:, 0] > 0


@pytest.mark.by_chance
def test_the_benefit_region_lies_where_treatment_helps(seed):
    trial, model = fitted("sim2", 600, seed, anchor=0)
    test = sitr.permutation_test(model, 99)
    assert test.pvalue <= 0.02
    (low, high), *others = test.benefit_region
    assert 0 < low < 0.35 < 0.65 < high < 1  # sin(pi t) is positive on (0, 1) and (2, 3)
    assert all(start > 2 for start, _ in others)
    assert model.link([0.5]) > test.quantile_curve([0.5]) > 0 > test.quantile_curve([0.5], 0.05)
    mirror = sitr.SingleIndexEffect(anchor=0, higher_is_better=False)
    mirror.fit(trial.X, trial.y, trial.treatment)
    assert any(a < 1.5 < b for a, b in sitr.permutation_test(mirror, 99).benefit_region)


@pytest.mark.by_chance
@pytest.mark.parametrize("name", ["sim5", "sim6"])
def test_every_treatment_type_is_tested(name, seed):
    test = sitr.permutation_test(fitted(name, 600, seed)[1], 59)
    assert test.pvalue <= 0.05
    assert test.quantile_curve([0.0, 1.0]).shape == (2, 2)
    assert len(test.benefit_regions) == (2 if name == "sim5" else 4)


@pytest.mark.by_chance
def test_a_constant_benefit_is_never_cut_into_a_subgroup(seed):
    trial, model = fitted("constant", 1000, seed)
    index = model.index(trial.X)
    np.testing.assert_allclose(
        sitr.permutation_test(model, 59).benefit_region, [(index.min(), index.max())]
    )


@pytest.mark.by_chance
@pytest.mark.parametrize("shape", [lambda x: 0.7 * x, lambda x: 0.7 * (x**2 - 1)])
def test_variation_with_no_average_is_found_and_the_region_holds_those_who_gain_most(shape, seed):
    """The interactions are of eleven and fifteen standard errors."""
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(1000, 4)), rng.integers(2, size=1000)
    effect = shape(X[:, 0])
    model = sitr.SingleIndexEffect().fit(X, z * effect + rng.normal(size=1000), z)
    test, index = sitr.permutation_test(model, 39), model.index(X)
    inside = np.any(
        [(low - 1e-9 < index) & (index < high + 1e-9) for low, high in test.benefit_region], axis=0
    )
    assert test.pvalue == 1 / 40
    assert inside[np.argsort(effect)[-20:]].all()
    assert (effect[inside] > 0).mean() > 0.95


@pytest.mark.by_chance
def test_a_rare_indicator_costs_no_power(seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(300, 3)), rng.integers(2, size=300)
    y = 2 * X[:, 2] + 1.5 * z * X[:, 0] + rng.normal(size=300)
    X[:3, 1] = np.nan
    assert sitr.permutation_test(sitr.SingleIndexEffect().fit(X, y, z), 199).pvalue == 1 / 200


@pytest.mark.by_chance
@pytest.mark.filterwarnings("ignore::sitr.exceptions.FitWarning")
def test_the_region_stops_short_of_those_who_are_harmed(seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(1000, 3)), rng.integers(2, size=1000)
    y = z * np.where(X[:, 0] > 1.8, -2, 0.8 * X[:, 0]) + rng.normal(size=1000)
    model = sitr.SingleIndexEffect(anchor=0).fit(X, y, z)
    assert 1 < sitr.permutation_test(model, 39).benefit_region[-1][1] < 2


def test_a_covariate_that_drives_allocation_and_outcome_is_no_effect():
    pvalues, permuted = [], []
    for seed in range(12):
        rng, chance = np.random.default_rng(seed), 0.15 + 0.7 * HIGH
        y, z = 3 * HIGH + rng.normal(size=N), rng.random(N) < chance
        model = sitr.SingleIndexEffect(baseline=None).fit(X, y, z, propensity=chance)
        pvalues.append(sitr.permutation_test(model, 39).pvalue)
        permuted.append(stats.ttest_ind(y[z], y[~z]).pvalue)
    assert max(permuted) < 1e-6  # What a test that ignores the design makes of these trials.
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


def redraws(treatment, degree=None, **design):
    y = np.random.default_rng(1).normal(size=N)
    study = sitr.SingleIndexEffect(dose_degree=degree).fit(X, y, treatment, **design)._fitted.study
    rng, redraw = np.random.default_rng(2), Redraw.of(study, study.trial)
    return study.trial, [redraw(rng) for _ in range(300)]


CHANCES = np.where(HIGH[:, None], [0.7, 0.2, 0.1], [0.1, 0.3, 0.6])
ARMS = (np.random.default_rng(3).random((N, 1)) > CHANCES.cumsum(axis=1)).sum(axis=1)
DOSES = stats.uniform(1.0 * HIGH, 1)
GIVEN = DOSES.rvs(random_state=np.random.default_rng(4))


@pytest.mark.parametrize(
    ("treatment", "degree", "propensity"),
    [
        (ARMS, None, CHANCES),
        (GIVEN, 2, DOSES),
        (GIVEN, 2, np.column_stack([DOSES.moment(k) for k in range(1, 5)])),
    ],
)
def test_redrawn_treatment_has_the_designs_moments(treatment, degree, propensity):
    trial, drawn = redraws(treatment, degree, propensity=propensity)
    for rows in (HIGH, ~HIGH):
        centred = np.concatenate([t.centred[rows] for t in drawn])
        np.testing.assert_allclose(centred.mean(axis=0), 0, atol=0.02)
        np.testing.assert_allclose(
            np.cov(centred.T), trial.design.propensity.variance[rows][0], 0.25, 0.02
        )


def test_labels_are_permuted_within_strata_and_by_cluster():
    groups = np.arange(N) // 5
    strata, treatment = groups // 20, (groups % 20) < 4 + 5 * (groups // 20)
    trial, drawn = redraws(treatment, strata=strata, groups=groups)
    for other in drawn:
        np.testing.assert_array_equal(
            np.bincount(strata, other.arm), np.bincount(strata, trial.arm)
        )
        assert not np.ptp(other.arm.reshape(-1, 5), axis=1).any()
    assert len({other.arm.tobytes() for other in drawn}) == len(drawn)


def test_a_dip_within_the_region_does_not_extend_it_to_those_who_gain_less():
    excess, benefit = np.array([-1.0, 1, 1, -1, -1]), np.array([0.1, 0.5, 0.6, 0.9, 1.2])
    extended = _extended(excess, benefit, detailed=np.array([0.1, 0.5, -0.1, 0.9, -1]))
    assert (extended > 0).tolist() == [False, True, True, True, False]

"""The default fit finds what is there, and nothing else."""

import numpy as np
import pytest
from fits import fitted, rms, simulate

import sitr

pytestmark = pytest.mark.filterwarnings("ignore::sitr.exceptions.ExtrapolationWarning")


@pytest.mark.by_chance
@pytest.mark.parametrize(
    ("name", "form", "bound"),
    [("constant", "constant", 0.15), ("sim3", "linear", 0.06), ("u_shaped", "flexible", 0.42)],
)
def test_the_right_form_wins(name, form, bound, seed):
    fits = [fitted(name, 1000, seed + own) for own in range(5)]
    assert [model.form_ for _, model in fits].count(form) >= 4
    assert np.median([rms(m.effect(t.X) - t.effect(t.X)) for t, m in fits]) < bound


@pytest.mark.by_chance
def test_the_plain_fit_finds_variation_in_noise_and_the_default_does_not(seed):
    trial, model = fitted("constant", 1000, seed)
    assert np.ptp(model.effect(trial.X)) == 0
    assert np.linalg.norm(model.coef_ * trial.X.std(axis=0)) == pytest.approx(1)
    assert fitted("constant", 1000, seed, regularize=False)[1].effect(trial.X).std() > 0.2


@pytest.mark.by_chance
def test_the_index_is_found_among_many_noise_covariates(seed):
    trial = simulate("monotone", 1000, seed + 1)
    X = np.hstack([trial.X, np.random.default_rng(seed).normal(size=(1000, 190))])
    model = sitr.SingleIndexEffect().fit(X, trial.y, trial.treatment, propensity=trial.propensity)
    assert model.coef_[1] > 0 > model.coef_[2]
    assert np.count_nonzero(model.coef_[10:]) <= 5
    assert (model.coef_se_ > 0).all()


@pytest.mark.by_chance
@pytest.mark.parametrize(
    ("name", "bound"), [("u_shaped", 0.07), ("monotone", 0.08), ("constant", 0.03)]
)
def test_a_large_trial_is_finished_on_all_its_rows(name, bound, seed):
    trial, model = fitted(name, 70_000, seed, n_jobs=2)
    assert rms(model.effect(trial.X) - trial.effect(trial.X)) < bound
    assert abs(sitr.policy_value(model).estimate - trial.best_value) < 0.04


@pytest.mark.by_chance
def test_a_finding_that_only_just_passes_is_not_exaggerated(seed):
    rng, kept, claimed, real = np.random.default_rng(seed), [], [], []
    for _ in range(150):  # About a quarter only just pass.
        x, z = rng.normal(size=(400, 6)), rng.integers(2, size=400)
        effect = 0.25 * x[:, 0]
        model = sitr.SingleIndexEffect().fit(x, z * effect + rng.normal(size=400), z)
        if 0.005 < sitr.heterogeneity_test(model).pvalue <= 0.05:
            kept.append(model.shrinkage_)
            claimed.append(model.effect(x).var())
            real.append(np.cov(model.effect(x), effect)[0, 1])
        if len(kept) == 12:
            break
    assert len(kept) == 12
    assert 0 < min(kept) <= np.quantile(kept, 0.75) < 0.9
    assert 0.7 < sum(real) / sum(claimed) < 1.8


@pytest.mark.by_chance
@pytest.mark.parametrize("method", ["efficient", "u_only", "g_only", "least_squares"])
@pytest.mark.parametrize(("name", "form"), [("sim3", "linear"), ("sim4", "flexible")])
def test_every_method_reports_the_form_that_won(method, name, form, seed):
    _, model = fitted(name, 600, seed, method=method)
    bend = np.abs(np.diff(model.link(np.linspace(-1, 1, 9))[:, 0], 2)).max()
    assert (model.form_, bend < 1e-9) == (form, form == "linear")
    assert f"(the {form} fit) won" in " ".join(str(model.summary()).split())


def test_a_covariate_counts_however_the_rows_are_ordered():
    rng, n = np.random.default_rng(0), 66_000
    X, z = np.c_[np.arange(n) % 3 == 1, rng.normal(size=(n, 2))], rng.integers(2, size=n)
    effect = np.cos(2 * X[:, 0] + X[:, 1])
    model = sitr.SingleIndexEffect().fit(X, z * effect + rng.normal(size=n), z)
    assert model.coef_[0] / model.coef_[1] == pytest.approx(2, abs=0.15)


def clustered(seed=0):
    rng = np.random.default_rng(seed)
    groups = np.arange(1200) % 40
    x, z = rng.normal(size=(1200, 3)), (rng.permutation(40) % 2)[groups]
    return x, z + rng.normal(size=40)[groups] + rng.normal(size=1200), z, groups


@pytest.mark.by_chance
def test_clusters_widen_the_errors(seed):
    x, y, z, groups = clustered(seed)
    model = sitr.SingleIndexEffect().fit(x, y, z, groups=groups)
    naive = sitr.SingleIndexEffect().fit(x, y, z)
    assert sitr.policy_value(model).se > 2.5 * sitr.policy_value(naive).se
    wide, narrow = (np.ptp(sitr.bootstrap(m, 99).band([0.0])) for m in (model, naive))
    assert wide > 2.5 * narrow


def test_sampling_weights_set_the_population_and_only_their_ratios_matter():
    trial = simulate("sim3", 1000, 0)
    weights = np.where(trial.X @ trial.coef > 0, 4.0, 1.0)
    model, scaled = (
        sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment, sample_weight=w)
        for w in (weights, weights * 1e-8)
    )
    expected = np.average(trial.effect(trial.X), weights=weights)
    assert sitr.average_effect(model).estimate == pytest.approx(expected, abs=0.1)
    np.testing.assert_allclose(scaled.coef_se_, model.coef_se_, rtol=1e-6)


def test_a_row_of_weight_zero_is_absent():
    trial = simulate("sim4", 600, 0)
    kept = np.arange(600) % 5 > 0
    columns = trial.X, np.where(kept, trial.y, 1e6), trial.treatment
    weighted = sitr.SingleIndexEffect().fit(
        *columns, propensity=trial.propensity, sample_weight=kept
    )
    dropped = sitr.SingleIndexEffect().fit(
        *(c[kept] for c in columns), propensity=trial.propensity[kept]
    )
    np.testing.assert_allclose(weighted.coef_, dropped.coef_, rtol=1e-8)


@pytest.mark.by_chance
def test_a_binary_outcome_gives_risk_differences(seed):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(3000, 3)), rng.integers(0, 2, 3000)
    gain = 0.45 * np.tanh(x[:, 0])
    model = sitr.SingleIndexEffect().fit(x, rng.random(3000) < 0.5 + z * gain, z)
    assert rms(model.effect(x) - gain) < 0.1
    assert "risk differences" in str(model.summary())

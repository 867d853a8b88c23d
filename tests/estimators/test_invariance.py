"""Changes that say nothing new about a trial change nothing in its fit, on any design."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sitr

pytestmark = pytest.mark.filterwarnings("ignore::sitr.exceptions.SitrWarning")
N = 360
KINDS = ["simple", "chances", "strata", "blocks", "clusters", "weights"]


@dataclass(frozen=True)
class Case:
    X: np.ndarray
    y: np.ndarray
    arm: np.ndarray
    design: dict

    def findings(self, control=None):
        """Return each arm's mean outcome less the control's, limits, and the test's p-value."""
        model = sitr.SingleIndexEffect(control=control).fit(self.X, self.y, self.arm, **self.design)
        effect = np.c_[np.zeros(N), model.effect(self.X)][:, np.argsort(model.arms_)]
        width = np.ptp(model.effect_interval(self.X), axis=0)
        return effect, width, sitr.average_effect(model).se, sitr.heterogeneity_test(model).pvalue


@st.composite
def cases(draw, kinds=KINDS):
    rng, kind = np.random.default_rng(draw(st.integers(0, 999))), draw(st.sampled_from(kinds))
    arms, row = draw(st.integers(2, 2 if kind == "chances" else 3)), np.arange(N)
    X, arm, design = rng.normal(size=(N, 3)), rng.permutation(N) % arms, {}
    if kind == "chances":
        chance = np.where(X[:, 1] > 0, 0.3, 0.6)
        arm, design = 1 * (rng.random(N) < chance), {"propensity": {0: 1 - chance, 1: chance}}
    elif kind == "blocks":
        arm, design = np.argsort(rng.random((N // arms, arms))).ravel(), {"strata": row // arms}
    elif kind == "clusters":
        arm, design = (rng.permutation(36) % arms)[row // 10], {"groups": row // 10}
    elif kind != "simple":
        design = {"strata": row % 4} if kind == "strata" else {"sample_weight": rng.random(N) + 0.5}
    shape = draw(st.sampled_from([np.zeros_like, np.positive, np.square]))
    y = X[:, 1] + arm * shape(X[:, 0] + X[:, 2] / 2) + rng.normal(size=N)
    return Case(X, y, arm, design)


def assert_same(first, second, tolerance=1e-5):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a, b, tolerance, tolerance)


few = settings(max_examples=10)


@few
@given(cases())
def test_the_covariates_units_do_not_matter(case):
    assert_same(replace(case, X=case.X * [1e-4, 7, 1e5] + [0, -3, 1e6]).findings(), case.findings())


@few
@given(cases(), st.sampled_from([-1, 1e-5, -300]))
def test_effects_follow_the_outcomes_scale_and_sign(case, factor):
    effect, width, se, pvalue = replace(case, y=factor * (case.y + 50)).findings()
    assert_same([effect / factor, width / abs(factor), se / abs(factor), pvalue], case.findings())


@few
@given(cases())
def test_any_arm_may_be_the_control(case):
    effect, *_, pvalue = case.findings(control=1)
    expected, *_, own = case.findings()
    assert_same([effect - effect[:, :1], pvalue], [expected, own])


@few
@given(cases(KINDS[2:]))
def test_the_arms_labels_do_not_matter(case):
    effect, *_, pvalue = replace(case, arm=np.array(["z", "b", "a"])[case.arm]).findings("z")
    expected, *_, own = case.findings()
    assert_same([effect[:, ::-1], pvalue], [expected, own])


@few
@given(cases())
def test_unit_weights_one_stratum_and_clusters_of_one_row_are_none(case):
    idle = {"sample_weight": np.full(N, 2.5), "strata": np.ones(N), "groups": np.arange(N)[::-1]}
    assert_same(replace(case, design=idle | case.design).findings(), case.findings(), 1e-12)

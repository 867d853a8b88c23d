"""What the report is given leads nowhere back into the fit."""

from dataclasses import fields, is_dataclass

import numpy as np
import pytest
from fits import fitted

import sitr
from sitr.inference._reporting import _curves, _parameters
from sitr.inference._reporting._description import describe
from sitr.inference._reporting._findings import findings, held_out_tertiles
from sitr.inference._reporting._survival import kaplan_meier_curves
from sitr.inference._reporting._terms import term_shapes


def assert_plain(value):
    if is_dataclass(value):
        assert type(value) is sitr.estimators.EffectTerm or "inference" in type(value).__module__
        assert_plain([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, dict):
        assert_plain(list(value.items()))
    elif isinstance(value, list | tuple):
        for item in value:
            assert_plain(item)
    else:
        assert value is None or np.asarray(value).dtype != object


@pytest.mark.parametrize("name", ["sim5", "sim6"])
def test_results_hold_only_arrays_and_text(name):
    model = fitted(name)[1]
    assert_plain([describe(model), findings(model), held_out_tertiles(model, 0)])
    assert_plain([_curves.effect_bands(model, 0.9), _curves.index_distribution(model)])
    assert_plain([_parameters.wald_intervals(model, 0.9), _parameters.bandwidth_losses(model)])
    assert_plain(term_shapes(model, 0.9))
    if model.arms_ is None:
        assert_plain([_curves.dose_response_bands(model, 0.9), _curves.best_doses(model)])


def test_without_censoring_a_kaplan_meier_curve_is_the_share_still_alive():
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(400, 2)), np.arange(400) % 2
    time = rng.exponential(size=400) + 5 * arm
    model = sitr.SingleIndexEffect(horizon=6).fit(X, time, arm, event=np.ones(400, bool))
    (group,) = kaplan_meier_curves(model, by_rule=True)
    assert_plain(group)
    assert [curve.name for curve in group.curves] == ["arm 0", "arm 1"]
    for curve in group.curves:
        alive = (time[arm == curve.arm, None] > curve.times).mean(axis=0)
        np.testing.assert_allclose(curve.survival, alive, atol=1e-9)

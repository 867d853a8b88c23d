"""Many small strata, each of which must be brought into one block."""

import gc

import dask
import numpy as np
import pandas as pd
import pytest
from partitioned import NAMES, N, as_table, fit, make_frame, of_pieces

import sitr
from sitr.rows import _assemble, _shuffle, _strata, _survey

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(_survey, "_CHUNK_CELLS", 1)


def blocked(arms, drawn=False):
    """Return strata with those arms, whose levels are three times the noise."""
    rng, size = np.random.default_rng(3), len(arms)
    frame = make_frame(lambda t: 0.2 + t).assign(block=np.arange(N) // size)
    if not drawn:
        frame["arm"] = rng.permuted(np.tile(arms, (N // size, 1)), axis=1).ravel()
    levels = rng.normal(0, 3, N)[frame.block]
    return frame.assign(y=levels + frame.arm * frame.effect + rng.normal(size=N))


def test_pairs_give_the_paired_t_test_without_a_shuffle(monkeypatch):
    monkeypatch.setattr(_assemble, "shuffle", None)
    monkeypatch.setattr(_strata, "_MOST_WIDE", 5000)  # more than any one partition has
    frame = blocked([0, 1]).assign(y=lambda own: own.y - own.arm * (own.effect - 0.2))
    table = as_table(frame, 7)
    assert any(end % 2 for end in table.divisions[1:-1])  # A pair is parted.
    model = fit(table, strata="block")
    differences = frame.pivot(index="block", columns="arm", values="y").diff(axis=1)[1]
    average = sitr.average_effect(model)
    assert average.estimate == pytest.approx(differences.mean(), abs=differences.sem() / 5)
    assert average.se == pytest.approx(differences.sem(), rel=0.01)
    assert f"within {N // 2} strata" in str(model.summary())
    assert f"respect {N // 2} units" in str(model.summary())


def test_shuffled_strata_give_the_fit_in_memory_and_leave_no_files(tmp_path, monkeypatch):
    monkeypatch.setattr(_shuffle, "_CELLS", 2 * N)
    frame = blocked([0, 0, 1, 1]).sample(frac=1, random_state=0)
    kinds = ({"block": "category"}, {"block": float, "arm": "category"}, {})
    table = of_pieces(*(frame[j::3].astype(kind) for j, kind in enumerate(kinds)))
    with dask.config.set(temporary_directory=str(tmp_path)):
        model = fit(table, strata="block", propensity=0.5)
    assert f"respect {N // 4} units" in str(model.summary())
    plain = sitr.SingleIndexEffect().fit(
        frame[NAMES], frame.y, frame.arm, strata=frame.block, propensity=0.5
    )
    for ask, gap in ((sitr.average_effect, 0.2), (sitr.policy_value, 1)):
        ours, theirs = ask(model), ask(plain)
        assert abs(ours.estimate - theirs.estimate) < gap * theirs.se
        assert ours.se == pytest.approx(theirs.se, rel=0.03)
    np.testing.assert_allclose(model.coef_se_[:2], plain.coef_se_[:2], rtol=0.2)
    assert list(tmp_path.iterdir())
    del model, ours
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arms", "drawn"), [([0, 1], True), ([0, 0, 0, 1], False)], ids=["one by one", "one to three"]
)
def test_a_small_stratums_level_takes_none_of_the_effect(arms, drawn):
    frame = blocked(arms, drawn)
    frame["b"] = frame.groupby("block").b.transform("first")  # `a` varies within a stratum
    frame["y"] += frame.arm * (3 * (frame.a + frame.b) - frame.effect) + 3 * frame.b
    model = fit(as_table(frame), propensity=np.mean(arms), strata="block")
    effects = model.effect(pd.DataFrame(np.eye(4, 3), columns=NAMES))
    np.testing.assert_allclose(effects[:2] - effects[3], 3, rtol=0.04)


def test_partitions_that_lack_an_arm_add_nothing_to_its_precision():
    frame = blocked([0, 0, 1, 1])
    frame["y"] -= frame.arm * (frame.effect - 0.2)
    frame.loc[: N // 2 - 1, "arm"] = 0  # The other arm opened halfway through.
    average = sitr.average_effect(fit(as_table(frame, 4), strata="block"))
    assert average.se == pytest.approx(2 / (N / 2) ** 0.5, rel=0.03)


def test_strata_of_one_row_are_compared_though_their_labels_follow_the_arms():
    frame = make_frame(lambda t: 0.2 + 0 * t).sort_values("arm").assign(block=np.arange(N))
    average = sitr.average_effect(fit(as_table(frame, 4), strata="block", propensity=0.5))
    assert average.se == pytest.approx(2 / N**0.5, rel=0.03)


def test_workers_must_share_the_folder_of_a_shuffle(monkeypatch, tmp_path):
    monkeypatch.setattr(_shuffle, "mkdtemp", lambda **_: tmp_path / "elsewhere")
    with pytest.raises(ValueError, match="a worker does not see"):
        fit(as_table(blocked([0, 1]).sample(frac=1, random_state=0)), strata="block")


def test_small_strata_that_restate_the_treatment_are_refused():
    frame = make_frame()
    with pytest.raises(ValueError, match="strata restate the treatment"):
        fit(as_table(frame.assign(block=np.arange(N))), strata="block")

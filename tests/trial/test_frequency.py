"""A table of counts is the trial that has a row for each patient."""

import numpy as np
import pandas as pd
import pytest
from complications import BOTH, assert_agree, command, fit, fit_sampled, given, patients
from partitioned import NAMES

import sitr
from sitr.rows import _frequency


def counted(n=1200, seed=0):
    frame, rng = patients(n, seed)
    frame[NAMES] = np.sign(frame[NAMES])
    frame["y"] = 1.0 * (rng.random(n) < 0.4 + 0.1 * frame.b + 0.2 * frame.arm * frame.a)
    table = frame.value_counts(sort=False).reset_index(name="n")
    return table, table.loc[table.index.repeat(table.n)]


@pytest.mark.parametrize("estimator", BOTH)
def test_every_answer_is_the_expanded_tables(estimator):
    table, whole = counted()
    table = pd.concat([table, table[:1].assign(n=0, y=7.0)], ignore_index=True)
    short, long = fit(table, None, estimator, frequency="n"), fit(whole, None, estimator)
    assert str(short.summary()) == str(long.summary())
    groups = (
        sitr.average_effect(m, own.c.to_numpy()) for m, own in ((short, table), (long, whole))
    )
    assert next(groups).to_dict() == next(groups).to_dict()
    scores = sitr.effect_scores(short)[:, 0]
    assert scores[:-1] @ table.n[:-1] == pytest.approx(sitr.effect_scores(long).sum())
    assert np.isnan(scores[-1])


def test_new_patients_may_be_counted_too():
    model, (table, whole) = fit(counted()[1]), counted(seed=1)
    short, long = given(table, {"frequency": "n"}), given(whole, {})
    assert model.score(**short) == pytest.approx(model.score(**long))
    assert str(sitr.validate(model, **short)) == str(sitr.validate(model, **long))


def test_partitions_are_expanded_a_piece_at_a_time(monkeypatch):
    monkeypatch.setattr(_frequency, "_CELLS", 40_000)
    table, whole = counted(40_000)
    assert_agree(model := fit_sampled(table, frequency="n"), fit(whole))
    assert "40,000 patients" in str(model.summary())


def test_the_command_counts_patients(tmp_path, capsys):
    table, whole = counted()
    assert command(table, tmp_path, capsys, "--frequency n") == command(whole, tmp_path, capsys, "")


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (1.5, r"whole numbers.*first: row 0.*use sample_weight"),
        (-1, "0 or more"),
        (np.nan, "frequency must be finite"),
        (0, "0 in every row"),
        (1e15, "Use fit_partitions"),
    ],
)
def test_what_is_no_count_of_patients_is_refused(counts, message):
    with pytest.raises(ValueError, match=message):
        fit(counted()[0].assign(n=counts), frequency="n")

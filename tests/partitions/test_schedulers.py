"""Neither the scheduler nor what befalls its workers changes a bit."""

import threading
from functools import partial

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from partitioned import NAMES, as_table, die_once, fit, make_frame

import sitr
from sitr.partitions._turns import ask, take_turns

FRAME = make_frame()


def bits(model):
    value, X = sitr.policy_value(model), FRAME[NAMES][:100]
    figures = [model.coef_, model.coef_se_, model.effect(X), *model.effect_interval(X)]
    figures += [[value.estimate, value.se], sitr.ranking_curve(model).toc]
    return np.concatenate(figures).tobytes()


def test_threads_and_a_cluster_that_loses_a_worker_give_the_same_bits(tmp_path):
    table = as_table(FRAME, 10)
    with dask.config.set(scheduler="synchronous"):
        expected = bits(fit(table, model=sitr.SingleIndexEffect(n_jobs=1)))
    with dask.config.set(num_workers=3):
        assert bits(fit(table)) == expected
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        model = fit(table.map_partitions(partial(die_once, tmp_path), meta=FRAME[:0]))
    assert len(list(tmp_path.iterdir())) > 6
    assert bits(model) == expected


def test_a_step_cannot_use_rows_that_other_partitions_lack():
    trial = fit(as_table(FRAME))._fitted.trial
    doubled = trial.each(lambda: 2 * trial.y)
    assert trial.total(lambda: doubled.sum()) == pytest.approx(2 * FRAME.y.sum())
    halved = trial.y / 2
    with pytest.raises(RuntimeError, match="other partitions cannot make"):
        trial.total(lambda: halved.sum())


def test_steps_that_take_turns_share_passes():
    passes = []

    def answer(questions):
        passes.append(questions)
        return [own.upper() for own in questions]

    def spell(word):
        return "".join(ask([letter], answer)[0] for letter in word)

    pair = partial(take_turns, [partial(spell, "cd"), partial(spell, "efg")], answer)
    assert take_turns([partial(spell, "ab"), pair, str], answer) == ["AB", ["CD", "EFG"], ""]
    assert passes == [["a", "c", "e"], ["b", "d", "f"], ["g"]]


def test_a_failed_pass_leaves_no_step_waiting():
    def fail(questions):
        raise KeyboardInterrupt

    before, step = set(threading.enumerate()), partial(ask, ["a"], fail)
    with pytest.raises(KeyboardInterrupt):
        take_turns([step, partial(take_turns, [step, step], fail)], fail)
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()

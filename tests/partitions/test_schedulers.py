"""Neither the scheduler nor what befalls its workers changes a bit."""

from functools import partial

import dask
import numpy as np
from distributed import Client, LocalCluster
from partitioned import NAMES, as_table, die_once, fit, make_frame

import sitr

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

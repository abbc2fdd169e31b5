import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import symslds as ss
from symslds.support.tally import Tally

STICKY = ss.load("sticky").model


def test_a_seed_fixes_the_samples_whatever_else_is_compared():
    alone = ss.simulate(STICKY, ss.IMM(), 5, runs=900, seed=3)
    with ThreadPoolExecutor(5) as pool:
        together = ss.compare(
            STICKY, [ss.Switching(0.5), ss.IMM()], 5, runs=900, seed=3, executor=pool
        )
    assert_array_equal(together.simulated["imm"].mse, alone.mse)
    assert (ss.simulate(STICKY, ss.IMM(), 5, runs=900, seed=4).mse != alone.mse).all()


def test_standard_errors_are_calibrated_and_pairing_shrinks_them():
    specs = {"a": ss.Kalman(0), "b": ss.Average()}
    results = [ss.compare(STICKY, specs, 20, runs=2000, seed=seed) for seed in range(50)]
    exact, gaps = results[0], [result.difference("a", "b") for result in results]
    for scores in (
        [
            (r.simulated["a"].mse[-1] - exact["a"].mse[-1]) / r.simulated["a"].stderr[-1]
            for r in results
        ],
        [
            (r.simulated["a"].mean_mse - exact["a"].mean_mse) / r.simulated["a"].mean_stderr
            for r in results
        ],
        [(g.mse[-1] - exact["a"].mse[-1] + exact["b"].mse[-1]) / g.stderr[-1] for g in gaps],
    ):
        assert abs(np.mean(scores)) < 0.6
        assert 0.7 < np.std(scores) < 1.4
    assert gaps[0].stderr[-1] < 0.7 * exact.simulated["a"].stderr[-1]
    assert all(result.agreement.agrees for result in results)


def test_memory_does_not_grow_with_the_runs():
    def peak(runs):
        tracemalloc.start()
        with ThreadPoolExecutor(1) as pool:
            ss.simulate(STICKY, ss.Kalman(0), 3, runs=runs, executor=pool)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(400_000) < 1.3 * peak(40_000)


def test_tallies_pool_without_cancellation():
    samples = 1e9 + np.random.default_rng(0).normal(size=(2, 100))
    pooled = Tally.of(samples[:, :30], cross=True) + Tally.of(samples[:, 30:], cross=True)
    assert_allclose(pooled.spread, np.cov(samples, bias=True), atol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_for_any_number_of_workers():
    from distributed import Client, LocalCluster

    study = ss.load("sticky", steps=6)

    def work(executor):
        grid = ss.sweep(study, {"q": np.linspace(0.01, 1, 9000)}, "slow", executor=executor)
        points = ss.sweep(
            study, {"q": [0.01, 1]}, ["imm", "best-linear"], runs=200, executor=executor
        )
        runs = ss.simulate(study.model, ss.IMM(), 6, runs=3000, executor=executor)
        return np.concatenate([*grid.mse.values(), *points.mse.values(), runs.mse, runs.stderr])

    expected = work(None)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        assert_array_equal(work(client.get_executor()), expected)
        cluster.scale(3)
        client.wait_for_workers(3)
        assert_array_equal(work(client.get_executor()), expected)

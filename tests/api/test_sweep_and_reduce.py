import numpy as np
import pytest
from numpy.testing import assert_allclose

import symslds as ss
from symslds.model.numeric import bind_system
from symslds.numeric.merging import merged

PAPER = ss.load("paper", steps=8)


@pytest.mark.parametrize(("basis", "compiled"), [("mean", False), ("last", True)])
def test_a_sweep_equals_compare_at_each_point(basis, compiled):
    specs = {
        "skf": ss.Switching("p"),
        "linear": ss.BestLinear(),
        "imm": ss.IMM(),
        "told": ss.KnownMode(),
    }
    grid = ss.sweep(
        PAPER, {"p": [0.2, 1], "a2": [0, 0.4, 0.8]}, specs, basis=basis, runs=100, compiled=compiled
    )
    assert grid.method == {
        "skf": "exact",
        "linear": "exact",
        "imm": "simulated",
        "told": "enumerated",
    }
    for i, j in np.ndindex(2, 3):
        model = PAPER.model.with_parameters({"p": grid.axes["p"][i], "a2": grid.axes["a2"][j]})
        values = {
            name: found._on(basis)[0]
            for name, found in ss.compare(model, specs, 8, runs=100).filters.items()
        }
        assert {name: mse[i, j] for name, mse in grid.mse.items()} == pytest.approx(values)
        first, second = sorted(["skf", "linear", "imm"], key=values.get)[:2]
        assert (grid.winner[i, j], grid.margin[i, j]) == (
            first,
            pytest.approx(1 - values[first] / values[second]),
        )


def test_no_filter_wins_where_a_rival_has_no_value():
    with pytest.warns(ss.SymsldsWarning):
        grid = ss.sweep(PAPER, {"p": [1, 2], "q": [0.01]}, compiled=False)
    assert grid.winner.tolist() == [["skf"], [""]]
    assert grid.plot().get_xlabel() == "p"


def test_bad_points_are_nan_with_a_warning():
    with pytest.warns(ss.SymsldsWarning, match="1 of 2 points are NaN"):
        grid = ss.sweep(PAPER, {"q": [-1, 1]}, [ss.Average(), ss.BestLinear()])
    assert np.isnan(list(grid.mse.values())).tolist() == [[True, False]] * 2
    assert grid.winner.tolist() == ["", "best-linear"]


@pytest.mark.parametrize(
    ("vary", "specs", "words"),
    [
        ({"qq": [1]}, None, "did you mean 'q'"),
        (dict.fromkeys("pqr", range(1000)), None, "grid points: .*limit"),
        (dict.fromkeys("qr", range(1000)), ss.IMM(), "point by point"),
    ],
)
def test_bad_grids(vary, specs, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.sweep(PAPER, vary, specs)


Z = np.array([[0.8, 0.05, 0.1, 0.05], [0.2, 0.7, 0, 0.1], [0.1, 0.1, 0.6, 0.2], [0, 0.3, 0.1, 0.6]])
FOUR = ss.SLDS(
    modes={name: {"A": a} for name, a in zip("abcd", [0.9, -0.8, 0.88, -0.78], strict=True)},
    Q=1,
    H=1,
    R=1,
    x0=1,
    P0=1,
    transition=Z,
)


def test_a_pairs_chain_is_what_one_sees_by_watching_only_that_pair():
    random, path = np.random.default_rng(0), [0]
    for uniform in random.random(100_000):
        path.append(int(np.searchsorted(Z[path[-1]].cumsum(), uniform)))
    seen = np.array([mode != 1 for mode in path if mode != 3], dtype=int)
    counts = np.zeros((2, 2))
    np.add.at(counts, (seen[:-1], seen[1:]), 1)
    pair = merged(bind_system(FOUR._truth, {}, 10), [(1,), (0, 2)])
    assert_allclose(pair.transition[0], counts / counts.sum(axis=1, keepdims=True), atol=0.01)


def test_the_gain_of_a_pair():
    model = ss.load("sticky").model
    results = ss.compare(
        model, [ss.Kalman(0), ss.Kalman(1), ss.Average(), ss.KnownMode(), ss.Switching(0.9)], 10
    ).filters
    *singles, told, assumed = (found.mean_mse for found in results.values())
    (pair,) = ss.reduce_modes(model, 10, detection=0.9, runs=10).gains
    assert (pair.gain, pair.method) == (pytest.approx(1 - assumed / min(singles)), "exact")
    for threshold, method, sign in ((0.05, "lower bound", -1), (0.9, "upper bound", 1)):
        (pair,) = ss.reduce_modes(model, 10, threshold=threshold, runs=10).gains
        assert pair.method == method
        assert 0 <= sign * (pair.gain - (1 - told / min(singles))) < 0.01


@pytest.mark.parametrize(
    ("threshold", "groups"), [(0, ["a", "b", "c", "d"]), (0.05, ["ac", "bd"]), (1, ["abcd"])]
)
def test_close_modes_are_merged_and_the_bank_is_scored(threshold, groups, tmp_path):
    result = ss.reduce_modes(FOUR, 20, threshold=threshold)
    assert result.groups == list(map(list, groups))
    cost = result.score.difference("reduced", "full").mean_mse / result.score["full"].mean_mse
    assert cost > 0.1 if threshold == 1 else abs(cost) < 0.005
    ss.save(result.study, tmp_path / "reduced.toml")
    again = ss.compare(ss.load(tmp_path / "reduced.toml"), "reduced", runs=2000)
    assert_allclose(again["reduced"].mse, result.score["reduced"].mse)

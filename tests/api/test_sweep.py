import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import symslds as ss
from symslds.api import sweep_jobs

PAPER = ss.load("paper", steps=8)


def test_two_sensors_and_a_vague_prior():
    model = ss.SLDS(A=1, Q=0, H=[[1], [1]], R=[1e-5, 4e-5], x0=0, P0="p0", parameters={"p0": 1})
    p0 = np.geomspace(1, 1e30, 31)
    grid = ss.sweep(model, {"p0": p0}, {"kf": ss.Kalman()}, 20, compiled=False)
    expected = (1 / (1 / p0[:, None] + 1.25e5 * np.arange(1, 21))).mean(axis=1)
    assert (np.abs(grid.mse["kf"] / expected - 1) <= grid.roundoff["kf"]).all()
    assert grid.roundoff["kf"].max() < 1e-12


def test_the_reasons_for_nan_are_given(monkeypatch):
    """The state explodes and the error does not, so doubles fail after some 50 steps."""
    monkeypatch.setattr(sweep_jobs, "_points_redone", lambda job: 1)
    model = ss.SLDS(A=[[1.75, -0.625], [1, 0]], Q=["q", 0], H=[1, 0], R=1, x0=[0, 0], P0=1)
    spec = {"f": ss.Kalman(A=[[1.5, -0.3125], [1, 0]])}
    with pytest.warns(ss.SymsldsWarning, match="points are NaN") as warned:
        grid = ss.sweep(model, {"q": [-1, 1, 2]}, spec, 90, basis="last", compiled=False)
    out_of_range, lost = grid.notes
    assert "1 of the points, where a parameter is out of range" in out_of_range
    assert "1 of the points, where doubles lose the digits" in lost
    assert lost in str(warned[0].message)
    assert np.isnan(grid.mse["f"]).tolist() == [True, False, True]
    assert grid.mse["f"][1] == pytest.approx(1.1662224839371924, rel=1e-6)  # from 90 digits


def test_a_gain_that_is_slow_to_settle_is_left_to_the_engine():
    model = ss.SLDS(A=1, Q="q", H=1, R=1, x0=0, P0=1)
    grid = ss.sweep(
        model, {"q": [1e-12, 1]}, {"f": ss.Kalman(gain="steady")}, 1, basis="last", compiled=False
    )
    q = grid.axes["q"]
    ahead = (q + np.sqrt(q * q + 4 * q)) / 2
    K = ahead / (ahead + 1)
    assert_allclose(grid.mse["f"], (1 - K) ** 2 * (1 + q) + K**2, rtol=1e-9)


def test_the_order_of_an_axis_does_not_change_a_plot():
    def drawn(p, a2):
        ax = ss.sweep(PAPER, {"p": p, "a2": a2}).plot()
        mesh = ax.collections[0]
        return mesh.get_coordinates(), mesh.get_array(), ax.get_xlim()

    in_order = drawn([0.5, 0.7, 0.9, 1], [-0.5, 0, 0.8])
    for found, expected in zip(
        drawn([0.9, 0.5, 1, 0.7, 0.5], [0.8, -0.5, 0]), in_order, strict=True
    ):
        assert_array_equal(found, expected)
    line = ss.sweep(PAPER, {"p": [1, 0.5, 0.7]}, "skf").plot().lines[0]
    assert line.get_xdata().tolist() == [0.5, 0.7, 1]
    assert (np.diff(line.get_ydata()) < 0).all()


@pytest.mark.parametrize(
    "vary", [{"q": [0.01, 0.02, 0.05]}, {"q": [0.01, 0.02, 0.05], "p": [0, 1]}]
)
def test_a_plot_keeps_the_scales_and_ticks_of_its_axes(vary):
    ax = pyplot.figure().add_subplot(xscale="log", yscale="log")
    ax.set_xticks([0.01, 0.05])
    ss.sweep(PAPER, vary, ["average", "skf"]).plot(ax).figure.canvas.draw()
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_xticks().tolist()) == (
        "log",
        "log",
        [0.01, 0.05],
    )


def test_a_simulated_filter_is_run_to_the_precision_asked_for():
    grid = ss.sweep(PAPER, {"q": [0.01, 0.1]}, {"imm": ss.IMM()}, runs=100, precision=0.002)
    assert (grid.stderr["imm"] <= 0.002 * grid.mse["imm"]).all()

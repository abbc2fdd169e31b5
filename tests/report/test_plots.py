import numpy as np
import pytest
from matplotlib import pyplot

import symslds as ss
from symslds.model.schedule import Leg
from symslds.report import plots


@pytest.mark.parametrize(
    "prepare",
    [
        lambda ax: ax.set(xscale="log", yscale="log"),
        lambda ax: ax.set_xticks([1, 2]),
        lambda ax: ax.set(xscale="symlog"),
    ],
)
def test_results_draw_on_axes_that_the_caller_has_set_up(prepare):
    study = ss.load("paper", steps=3)
    for result in (ss.compare(study), ss.error_moments(study), ss.steady_state(study)):
        ax = pyplot.figure().add_subplot()
        prepare(ax)
        scale = ax.get_xscale()
        assert result.plot(ax) is ax
        assert (ax.get_xscale(), ax.has_data()) == (scale, True)


def test_each_state_gets_a_panel_with_the_legs_shaded():
    rms = {"full": {"p": np.arange(11.0), "v": np.ones(11)}, "small": {"p": np.ones(11)}}
    legs = [Leg("calm", 1, 3), Leg("turn", 4, 5), Leg("calm", 6, 7)]
    position, velocity = plots.draw_states(None, rms, rms, plots.Timeline(legs)).axes
    assert (position.get_title(), len(position.lines), len(velocity.lines)) == ("p", 5, 3)
    assert position.lines[0].get_ydata().tolist() == list(range(1, 11))
    spans = [
        (patch.get_x(), patch.get_width(), patch.get_alpha() > 0) for patch in position.patches
    ]
    assert spans == [(0.5, 3, False), (3.5, 2, True), (5.5, 5, False)]


def test_a_limit_that_does_not_exist_is_said_in_words():
    rms = {"good": {"p": 2.0}, "bad": {"p": np.inf}}
    (ax,) = plots.draw_state_limits(None, rms, rms).axes
    assert [bar.get_width() for bar in ax.patches] == [2, 0]
    assert [text.get_text() for text in ax.texts] == [" diverges", "2", ""]


def test_axes_are_in_time_and_in_plain_numbers_and_magnify_no_round_off():
    walk = {"time": "continuous", "dt": 0.5, "A": 0, "Q": 1e-4, "H": 1, "R": 1, "x0": 0}
    ax = ss.compare(ss.SLDS(**walk, P0=1e3), steps=200).plot()
    ax.figure.canvas.draw()
    assert (ax.get_xlabel(), ax.lines[0].get_xdata()[-1], ax.get_yscale()) == ("time", 100, "log")
    assert {"0.01", "0.2"} <= {label.get_text() for label in ax.get_yticklabels()}
    ax = ss.error_moments(ss.SLDS(A=1, Q=800, H=1, R=0.1, x0=0, P0=1e9), steps=9).plot()
    assert ax.get_ylim() == pytest.approx((0.095, 0.105), 1e-3)


def test_a_lone_steady_filter_gets_a_bar_for_each_state():
    model = ss.SLDS(A=[[1, 1], [0, 1]], Q=[0, 1], H=[1, 0], R=1, x0=[0, 0], P0=1)
    ax = (steady := ss.steady_state(model)).plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x1", "x2"]
    widths = [bar.get_width() for bar in ax.patches]
    assert widths == pytest.approx(np.sqrt(steady["kalman"].variance))

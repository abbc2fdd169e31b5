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
    position, velocity = plots.draw_states(None, rms, rms, legs).axes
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
    assert [text.get_text() for text in ax.texts] == [" diverges"]

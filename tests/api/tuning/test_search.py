import math

import numpy as np
import pytest

from symslds.api.tuning.axis import SearchAxis
from symslds.api.tuning.search import EXACT, Search


def positive(start):
    return SearchAxis(0, math.inf, start, open_ends=True)


def searched(function, *axes):
    search = Search(lambda values: function(*values), axes, EXACT)
    search.minimise()
    return search


def test_both_must_change_before_anything_is_finite():
    def function(a, b):
        return 1 + (a - 0.5) ** 2 + (b - a / 2) ** 2 if a < 1 and b < 1 else math.inf

    assert searched(function, positive(30), positive(500)).rounded_values() == pytest.approx(
        (0.5, 0.25), rel=1e-3
    )


def test_a_curved_valley_that_ends_on_a_bound():
    search = searched(
        lambda a, b: 1 + 100 * (b - a * a) ** 2 + (1 - a) ** 2,
        SearchAxis(-2, 0.8, -1.2),
        SearchAxis(-2, 2, 1),
    )
    assert search.rounded_values() == pytest.approx((0.8, 0.64), rel=1e-3)
    assert [search.limiting_side(index) for index in (0, 1)] == ["upper", None]


def test_the_deeper_of_two_minima():
    def function(x):
        return min(2 + math.log10(x) ** 2, 1 + 9 * math.log10(x / 200) ** 2)

    assert searched(function, positive(1)).rounded_values() == pytest.approx((200,), rel=1e-3)


def test_a_narrow_minimum_among_many_and_the_others_beside_it():
    def function(x):
        return 2 - np.sinc(x - 61.3) + x / 1e3

    search = searched(function, SearchAxis(1, 80, 2))
    assert search.rounded_values() == pytest.approx((61.3,), abs=1e-3)
    others = search.other_minima(0)
    assert [value for value, _ in others[:2]] == pytest.approx([58.84, 63.76], abs=0.01)
    assert all(mse == function(value) for value, mse in others)


def test_of_equal_minima_the_nearest_is_taken_and_too_many_are_admitted():
    search = searched(lambda x: 2 + math.cos(x), SearchAxis(0, 20, 8))
    assert search.rounded_values() == pytest.approx((3 * math.pi,), rel=1e-4)
    assert search.surveys[0].is_resolved
    crowded = searched(lambda x: 2 + math.cos(x * x), SearchAxis(0, 200, 8))
    assert not crowded.surveys[0].is_resolved


def test_a_parameter_with_no_effect_and_an_error_of_zero():
    search = searched(lambda a, b: 1 + math.log(a) ** 2, positive(7), positive(3))
    assert [search.has_effect(index) for index in (0, 1)] == [True, False]
    assert (search.limiting_side(1), search.nearly_as_good(1, 3)) == (None, (0, math.inf))
    assert not search.only_ratios_matter()
    assert searched(lambda a: 0.0, positive(7)).rounded_values() == (7,)


@pytest.mark.parametrize(
    "axis",
    [
        SearchAxis(0, 1e308, 1e-308),
        SearchAxis(-1e308, 1e308, 0),
        SearchAxis(-5, 0, 0),
        SearchAxis(0.9, 0.999, 0.95),
        SearchAxis(-math.inf, 0, -1e300, open_ends=True),
        positive(5e-324),
    ],
)
def test_an_axis_covers_its_range_in_order(axis):
    low, high = axis.ends
    values = [axis.value(low + (high - low) * part / 8) for part in range(9)]
    assert axis.low <= values[0] < values[-1] <= axis.high
    assert values == sorted(values)
    assert axis.value(axis.coordinate(axis.start)) == pytest.approx(axis.start, abs=0)

"""Round-off and units."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import symslds as ss
from tests.hard_models import changes_of_units, in_units
from tests.strategies import cases

KINDS = [ss.Average(gain="steady"), ss.KnownMode(), ss.BestLinear(), ss.IMM(), ss.GPB(1), ss.GPB(2)]


@given(cases(own_bank=False, modes=3), st.sampled_from(KINDS), st.data())
def test_units_change_nothing(case, spec, data):
    states, sensors = data.draw(changes_of_units(case, factors=(1, 3)))
    first = ss.simulate(case.system(), spec, 5, runs=200)
    other = in_units(case, states, sensors).system()
    states = states.astype(float)
    second = ss.simulate(other, replace(spec, weights=states**-2), 5, runs=200)
    assert_allclose(second.mse, first.mse, rtol=1e-7, atol=1e-20)
    assert_allclose(second.bias / states, first.bias, rtol=1e-7, atol=1e-9)
    assert_allclose(second.variance / states**2, first.variance, rtol=1e-7, atol=1e-20)
    assert second.notes == first.notes


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_it_says_when_round_off_swamps_the_simulation(unit):
    model = ss.SLDS(A=2, Q=unit**2, H=1, R=unit**2, x0=0, P0=unit**2)
    result = ss.compare(model, steps=100, runs=500)
    measured = result.simulated["kalman"]
    assert np.isfinite(measured.mse[:42]).all()
    assert np.isnan(measured.mse[47:]).all()
    assert not measured.diverging
    assert "round-off swamps" in str(result)
    assert result.agreement.agrees


def test_a_sensor_offset_can_swamp_it_too():
    model = ss.SLDS(A=0.5, Q=1, H=1, d=1e18, R=1, x0=0, P0=1)
    assert np.isnan(ss.simulate(model, ss.Kalman(), 3, runs=100).mse[1:]).all()


def test_a_swamped_state_that_does_not_count_leaves_the_mse_alone():
    model = ss.SLDS(A=[[2, 0], [0, 0.5]], Q=1, H=1, R=1, x0=[0, 0], P0=1, weights=[0, 1])
    result = ss.simulate(model, ss.Kalman(), 60, runs=100)
    assert np.isnan(result.variance[-1]).tolist() == [True, False]
    assert np.isfinite(result.mse).all()
    assert "some states" in result.notes[0]


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_an_error_that_is_truly_zero_is_not_swamped(unit):
    model = ss.SLDS(A=0.7, Q=unit**2, H=[[0.3], [1.1]], R=0, x0=0, P0=0)
    result = ss.compare(model, steps=20, runs=500)
    assert (result.simulated["kalman"].mse < 1e-28 * unit**2).all()
    assert not result.simulated["kalman"].notes
    assert result.agreement.agrees


def test_an_error_that_overflows_is_diverging():
    model = ss.SLDS(A=1e3, Q=1, H=1, R=1, x0=0, P0=1)
    result = ss.simulate(model, ss.Kalman(gain=0), 120, runs=50)
    assert result.diverging
    assert result.mse[-1] == np.inf

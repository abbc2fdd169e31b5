from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.special import softmax

import symslds as ss
from symslds.filters.base import resolve
from symslds.model.numeric import bind_filter, bind_system
from symslds.simulation.arrays import map_arrays
from symslds.simulation.multiple_model import MultipleModelFilter
from symslds.simulation.truth import SampledStep
from tests import reference
from tests.strategies import cases, make_case

REAL = [ss.IMM(), ss.GPB(1), ss.GPB(2)]


@np.errstate(all="ignore")
def filtered(model, spec, ys):
    """The estimates and the weights on these measurements."""
    system = bind_system(model._truth, {}, len(ys))
    running = MultipleModelFilter(bind_filter(resolve(model, spec), {}, system))
    state, now = running.start, map_arrays(lambda series: series[0], running.series)
    estimates, weights = [], []
    for y in np.asarray(ys, float)[..., None]:
        weights.append(softmax(running.update_members(state, now.members, y).logs[:, 0]))
        state, output = running.step(state, now, SampledStep(None, None, y, None))
        estimates.append(output.estimate[:, 0])
    return np.array(estimates), np.array(weights)


@given(case=cases(own_bank=False, sparse=False, offsets=False).filter(lambda c: len(c.modes) > 1))
def test_the_imm_is_filterpys_step_by_step(case):
    case = case.floats()
    members = []
    for mode in case.modes:
        kalman = KalmanFilter(*mode.H.shape[::-1])
        kalman.F, kalman.Q, kalman.H, kalman.R = mode.A, mode.Q, mode.H, mode.R
        kalman.x, kalman.P = case.x0.copy(), case.P0.copy()
        members.append(kalman)
    peer = IMMEstimator(members, case.prior, case.Z)
    ys = np.random.default_rng(0).normal(size=(12, len(case.modes[0].H)))
    found = filtered(ss.from_filterpy(peer), ss.IMM(), ys)
    for y, estimate, weights in zip(ys, *found, strict=True):
        peer.predict()
        peer.update(y)
        assert_allclose(estimate, peer.x[:, 0], rtol=1e-8, atol=1e-10)
        assert_allclose(weights, peer.mu, rtol=1e-8, atol=1e-12)


@given(cases(own_bank=False, modes=3))
def test_each_filter_is_the_exact_mixture_while_its_memory_lasts(case):
    ys = np.random.default_rng(1).normal(size=(5, len(case.modes[0].H)))
    exact = list(reference.mixture_filter(case.floats(), ys[:2]))
    for spec, steps in zip(REAL, (1, 1, 2), strict=True):
        assert_allclose(
            filtered(case.system(), spec, ys)[0][:steps], exact[:steps], rtol=1e-8, atol=1e-10
        )
    # If the mode never changes, a bank that does not merge is exact for ever.
    frozen = replace(case, Z=np.eye(len(case.modes), dtype=int))
    exact = list(reference.mixture_filter(frozen.floats(), ys))
    for spec in (ss.IMM(), ss.GPB(2)):
        assert_allclose(filtered(frozen.system(), spec, ys)[0], exact, rtol=1e-7, atol=1e-9)


def test_longer_memory_comes_closer_to_the_exact_mixture():
    case = replace(make_case(8), Z=np.array([[0.9, 0.1], [0.2, 0.8]])).floats()
    gaps = np.zeros(3)
    for ys in np.random.default_rng(2).normal(size=(30, 6, 1)):
        exact = np.array(list(reference.mixture_filter(case, ys)))
        gaps += [np.mean((filtered(case.system(), spec, ys)[0] - exact) ** 2) for spec in REAL]
    imm, gpb1, gpb2 = gaps
    assert gpb2 < imm < gpb1


@given(cases(own_bank=False))
def test_gpb1_is_the_imm_when_the_last_mode_says_nothing(case):
    case = replace(case, Z=np.array([case.prior] * len(case.modes)))
    ys = np.random.default_rng(3).normal(size=(8, len(case.modes[0].H)))
    assert_allclose(
        *(filtered(case.system(), spec, ys)[0] for spec in REAL[:2]), rtol=1e-8, atol=1e-10
    )


@pytest.mark.parametrize("spec", REAL)
def test_an_outlier_does_not_underflow_the_weights(spec):
    model = ss.SLDS(
        A=0, Q=0, H=1, d=[-1, 1], R=1e-3, x0=0, P0=0, transition=np.eye(2), prior=[0.5, 0.5]
    )
    _, weights = filtered(model, spec, [[1e3], [-2e3]])
    assert weights.tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize("spec", REAL)
def test_zero_probabilities_and_noise_free_twin_sensors(spec):
    Z = [[0, 1, 0], [0.5, 0.5, 0], [0, 0, 1]]
    model = ss.SLDS(
        A=[0.9, 0.2, 1], Q=1, H=[[1], [3]], R=0, x0=0, P0=0, transition=Z, prior=[1, 0, 0]
    )
    result = ss.simulate(model, spec, 8, runs=500)
    assert result.mse.max() < 1e-25
    assert result.confusion[2, 1].tolist() == [0, 1, 0]
    assert np.isnan(result.confusion[:, 2]).all()


@given(cases(own_bank=False, modes=3))
@pytest.mark.slow
def test_with_identical_modes_every_filter_is_the_kalman_filter(case):
    model = replace(case, modes=case.modes[:1] * len(case.modes)).system()
    specs = [ss.Kalman(0), ss.Average(), ss.Switching(0.7), ss.KnownMode(), ss.BestLinear(), *REAL]
    result = ss.compare(model, specs, 5, runs=50)
    for name, found in result.filters.items():
        assert_allclose(
            result.simulated[name].mse, result.simulated["kalman"].mse, rtol=1e-7, atol=1e-12
        )
        assert_allclose(found.claimed_mse, result["kalman"].mse, rtol=1e-8, atol=1e-12)
        if found.method != "simulated":
            assert_allclose(found.mse, result["kalman"].mse, rtol=1e-8, atol=1e-12)


@given(cases(own_bank=False, modes=3))
@pytest.mark.slow
def test_no_filter_beats_the_floor_beyond_its_noise(case):
    result = ss.compare(case.system(), [ss.KnownMode(), *REAL], 5, runs=4000)
    for spec in REAL:
        found = result[spec.kind]
        assert (found.mse + 5.5 * found.stderr >= result["known-mode"].mse - 1e-12).all()


@pytest.mark.parametrize("spec", REAL)
def test_a_sensor_that_reports_nothing_is_passed_over(spec):
    shared = {"A": [0.9, 0.2], "Q": 1, "x0": 0, "P0": 1, "transition": [[0.9, 0.1], [0.3, 0.7]]}
    ys = np.random.default_rng(5).normal(size=(6, 1))
    padded = ss.SLDS(H=[[0], [1]], R=np.diag([0, 2]), **shared)
    for found, expected in zip(
        filtered(padded, spec, np.hstack([0 * ys, ys])),
        filtered(ss.SLDS(H=1, R=2, **shared), spec, ys),
        strict=True,
    ):
        assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("spec", REAL)
def test_a_vague_prior_and_a_spare_sensor_cost_no_digits(spec):
    """Once the data outweigh the prior, it cannot matter whether that is 1e8 or 1e16."""
    ys = np.random.default_rng(6).normal(size=(8, 2))

    def estimates(p0):
        model = ss.SLDS(
            A=[[1, 1], [0, 1]],
            modes={"calm": {"Q": [0, 1e-4]}, "rough": {"Q": [0, 1]}},
            H=[[1, 0], [1, 0]],
            R=[1, 4],
            x0=[0, 0],
            P0=p0,
            transition=[[0.9, 0.1], [0.3, 0.7]],
        )
        return filtered(model, spec, ys)[0][2:]

    assert_allclose(estimates(1e16), estimates(1e8), atol=1e-6)


def test_a_bank_of_some_modes_believes_the_chain_between_them():
    case = make_case(10, r=3).floats()
    Z, prior = case.Z[np.ix_([2, 0], [2, 0])], case.prior[[2, 0]]
    pair = replace(
        case,
        modes=[case.modes[2], case.modes[0]],
        Z=Z / Z.sum(axis=1, keepdims=True),
        prior=prior / prior.sum(),
    )
    ys = np.random.default_rng(4).normal(size=(6, 1))
    assert_allclose(
        filtered(case.system(), ss.IMM(bank=["m2", "m0"]), ys)[0],
        filtered(pair.system(), ss.IMM(), ys)[0],
    )

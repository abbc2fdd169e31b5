"""Each key against the same model written out by hand, or against a plain Kalman filter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import symslds as ss
from symslds.filters.base import resolve
from symslds.filters.kalman import from_resolved
from symslds.support.arithmetic import Arithmetic

CV = {"A": [[1, 2], [0, 1]], "H": [[1, 0]], "Q": 1, "R": 4, "x0": [0, 1], "P0": [9, 1]}
CA = [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]
NAMED = {
    "states": ["p", "v", "a"],
    "x0": [0, 10, 1],
    "P0": [100, 25, 1],
    "H": [1, 0, 0],
    "R": 100,
    "transition": [0.95, 0.9],
    "modes": {
        "cv": {"states": ["v", "p"], "A": [[1, 0], [1, 1]], "Q": [0.01, 0], "b": [3, 4]},
        "ca": {"A": CA, "Q": [0, 0, 4]},
    },
}


def numbers(model, written=None, steps=1, member=0):
    mode = model._truth.modes[model.modes[member]]
    if written:
        mode = resolve(model, written).members[member].model
    return {
        name: np.broadcast_to(M.numbers(model.parameters, steps), (steps, *M.shape)).tolist()
        for name, M in mode._asdict().items()
    }


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"G": [2, 3], "Q": 0.5}, [[2, 3], [3, 4.5]]),
        ({"G": ["T^2/2", "T"], "Q": "q"}, [[12, 12], [12, 12]]),
        (
            {"G": [[1, 0, 1], [0, 2, 1]], "Q": [[1, 0, 1], [0, "q", 0], [1, 0, 2]]},
            [[5, 3], [3, 14]],
        ),
        ({"G": "T", "Q": [1, "q"]}, [[4, 0], [0, 12]]),
        ({"G": 0, "Q": [1, 2, 3]}, [[0, 0], [0, 0]]),
        ({"G": [0.1, 0.3], "Q": {"per_step": [0.1, 1]}}, [[0.001, 0.003], [0.003, 0.009]]),
    ],
)
def test_the_noise_input(changes, expected):
    assert numbers(ss.SLDS(**CV | changes, parameters={"T": 2, "q": 3}))["Q"] == [expected]


def test_a_noise_of_low_rank_stays_exactly_so():
    Q = ss.SLDS(**CV, G=[1 / 3, 1 / 7])._truth.modes["only"].Q
    with (arithmetic := Arithmetic(90)).context():
        (a, b), (_, c) = Q.numbers({}, arithmetic=arithmetic)[0]
        assert abs(a * c - b * b) < 1e-85


def test_a_large_noise_input():
    G = np.random.default_rng(0).normal(size=(60, 40))
    model = ss.SLDS(A=1, G=G, Q=2, H=1, R=1, x0=np.zeros(60), P0=1)
    assert_allclose(numbers(model)["Q"][0], 2 * G @ G.T, atol=1e-12)


def test_a_filter_keeps_the_input_matrix_that_it_inherits():
    model = ss.SLDS(**CV, G=[2, 3])
    assert numbers(model, ss.Kalman(Q=2))["Q"] == [[[8, 12], [12, 18]]]
    assert numbers(model, ss.Kalman(G=1, Q=[1, 2]))["Q"] == [[[1, 0], [0, 2]]]


def test_an_inherited_matrix_is_not_copied():
    model = ss.SLDS(**CV)
    assert resolve(model, ss.Kalman(Q=2)).members[0].model.A is model._truth.modes["only"].A


def test_a_bad_noise_is_refused_even_where_G_hides_it():
    with pytest.raises(ss.SymsldsError, match=r"Q: .*positive semi-definite"):
        ss.SLDS(**CV | {"G": [[1, 1], [1, 1]], "Q": [2, "q"]}, parameters={"q": -1})


def test_the_cross_covariance_is_of_w_and_is_inherited():
    model = ss.SLDS(**CV | {"H": 1}, G=[2, 3], M=[0.5, -1], every=[1, 2])
    assert numbers(model, steps=2)["M"] == [[[1, 0], [1.5, 0]], [[1, -2], [1.5, -3]]]
    assert numbers(model, ss.Kalman(Q=2))["M"] == numbers(model)["M"]
    assert numbers(model, ss.Kalman(M=0))["M"] == [[[0, 0], [0, 0]]]
    with pytest.raises(ss.SymsldsError, match=r"filters\.k\.M: is too large for its Q and R"):
        resolve(model, ss.Kalman(Q=0.1), "filters.k")


@pytest.mark.parametrize(("Q", "M"), [(1e-19, 1e-9), (0, 1e-30), (1, "n")])
def test_an_impossible_correlation_is_refused_in_any_units(Q, M):
    with pytest.raises(ss.SymsldsError, match="M: is too large"):
        ss.error_moments(ss.SLDS(A=1, Q=Q, H=1, R=4, M=M, x0=0, P0=1), ss.Kalman(), 3)


def test_a_mode_on_some_of_the_states():
    padded = numbers(ss.SLDS(**NAMED))
    assert padded["A"] == [[[1, 1, 0], [0, 1, 0], [0, 0, 0]]]
    assert padded["b"] == [[[4], [3], [0]]]
    assert padded["Q"] == [np.diag([0, 0.01, 0]).tolist()]
    assert padded["H"] == [[[1, 0, 0]]]


def test_a_state_that_a_continuous_mode_lacks_is_zero_and_not_held():
    modes = {"slow": {"states": ["v"], "A": 0}, "full": {"A": 0}}
    model = ss.SLDS(**NAMED | {"modes": modes}, Q=1, time="continuous", dt=2)
    for written in (None, ss.Kalman("slow", A=0)):
        assert numbers(model, written)["A"] == [np.diag([0, 1, 0]).tolist()]
        assert numbers(model, written)["Q"] == [np.diag([0, 2, 0]).tolist()]


@pytest.mark.parametrize("Q", [[2, 0], [0, 2, 0]])
def test_a_filter_writes_on_its_modes_states_or_on_all(Q):
    assert numbers(ss.SLDS(**NAMED), ss.Kalman("cv", Q=Q))["Q"] == [np.diag([0, 2, 0]).tolist()]


def test_a_filters_states_are_tracks_by_name():
    model = ss.SLDS(**NAMED, weights=[1, 2, 3])
    by_name = ss.Kalman("ca", states=["v", "p"], Q=[1, 0])
    by_hand = ss.Kalman(tracks=[[0, 1, 0], [1, 0, 0]], A=[[1, 0], [1, 1]], Q=[1, 0], H=[0, 1])
    assert_array_equal(*(ss.error_moments(model, f, 5).mse for f in (by_name, by_hand)))
    assert [resolve(model, f).state_names for f in (by_name, by_hand)] == [("v", "p")] * 2
    assert resolve(model, ss.Kalman(tracks=[1, 1, 0], A=1, Q=1, H=1, weights=1)).state_names is None


def test_members_of_two_sizes_share_one_estimate():
    model = ss.SLDS(**NAMED)
    still = ss.Kalman(states=["p"], A=1, Q=1)
    imm = ss.IMM(bank={"cv": still, "ca": ss.Kalman("ca", states=["p", "v"])})
    assert resolve(model, imm).state_names == ("p", "v")
    assert numbers(model, imm)["A"] == [[[1, 0], [0, 0]]]
    assert numbers(model, imm, member=1)["A"] == [[[1, 1], [0, 1]]]
    assert resolve(model, ss.IMM(bank={"cv": still, "ca": ss.Kalman("ca")})).full_state
    assert resolve(model, ss.Average(states=["p"])).state_names == ("p",)
    with pytest.raises(ss.SymsldsError, match="'p' is not among the filter's states"):
        resolve(model, ss.IMM(bank=[still], states=["v"]))


def test_a_member_takes_what_is_missing_from_the_mode_of_its_name():
    model = ss.SLDS(**NAMED)
    named, explicit = (
        ss.IMM(bank={"cv": ss.Kalman(mode, R=1), "ca": ss.Kalman("ca")}) for mode in (None, "cv")
    )
    assert numbers(model, named) == numbers(model, explicit)

    modes = {"a": {"A": 0.5, "b": 1, "Q": 7}, "b": {"A": 0.1}}
    model = ss.SLDS(modes=modes, Q=1, H=1, R=1, x0=0, P0=1, transition=0.9)
    complete = numbers(model, ss.Switching(1, bank={"a": ss.Kalman(A=0.4)}))
    assert (complete["b"], complete["Q"]) == ([[[0]]], [[[1]]])
    with pytest.warns(ss.SymsldsWarning, match="takes Q from the top level"):
        assert numbers(model, ss.Switching(1, bank={"a": ss.Kalman()}))["b"] == [[[1]]]


@pytest.mark.parametrize("more", [{"time": "continuous", "dt": 0.5}, {"M": 0.5}])
@pytest.mark.parametrize("kept", [("A",), ("Q",), ("A", "b", "Q", "H", "d", "R")])
def test_resolved_matrices_are_not_rewritten_twice(more, kept):
    model = ss.SLDS(**CV | more, G=[2, 3], b=[1, 2])
    resolved = numbers(model)
    written = from_resolved(model, "only", {name: resolved[name][0] for name in kept})
    assert numbers(model, written) == resolved


@given(
    seed=st.integers(0, 10**6),
    every=st.lists(st.integers(1, 4), min_size=3, max_size=3),
    fixed=st.booleans(),
    per_step=st.booleans(),
)
def test_several_rates_against_a_filter_that_skips_rows(seed, every, fixed, per_step):
    rng = np.random.default_rng(seed)
    A, H, root, K = (rng.normal(size=shape) / 2 for shape in ((2, 2), (3, 2), (3, 3), (2, 3)))
    R, P, expected = root @ root.T + np.eye(3), np.eye(2), []
    for n in range(1, 13):
        on = n % np.array(every) == 0
        P, Hn, Rn = A @ P @ A.T + np.eye(2), H[on], R[np.ix_(on, on)]
        gain = K[:, on] if fixed else P @ Hn.T @ np.linalg.inv(Hn @ P @ Hn.T + Rn)
        P = (np.eye(2) - gain @ Hn) @ P @ (np.eye(2) - gain @ Hn).T + gain @ Rn @ gain.T
        expected.append(P)
    given = {"per_step": [R] * 12} if per_step else R
    model = ss.SLDS(A=A, H=H, Q=1, R=given, d=[1, 2, 3], x0=[0, 0], P0=1, every=every)
    result = ss.error_moments(model, ss.Kalman(gain=K if fixed else None), 12)
    assert_allclose(result.cov[1:], expected, rtol=1e-8)
    assert_allclose(result.bias, 0, atol=1e-9)


def test_a_silent_sensor_tells_an_imm_nothing():
    model = ss.SLDS(A=0.9, Q=1, H=1, R=[1, 1e6], x0=0, P0=1, transition=[0.9, 0.6], every=9)
    confusion = ss.simulate(model, ss.IMM(), 9, runs=200).confusion
    assert_array_equal(confusion[1:9, :, 0], 1)
    assert confusion[9, 1, 1] > 0.9


@pytest.mark.parametrize("arithmetic", [Arithmetic(), Arithmetic(shadow=1), Arithmetic(30)])
def test_a_cycle_is_per_step_repeated(arithmetic):
    cycle = [[[1, 0.1], [0, 1]], "q*n", 0]
    once, repeated = (
        ss.SLDS(**CV | {"A": value})
        ._truth.modes["only"]
        .A.numbers({"q": 0.3}, 12, True, arithmetic)
        for value in ({"cycle": cycle}, {"per_step": cycle * 4})
    )
    assert_array_equal(once, repeated)


def test_periods():
    model = ss.SLDS(**CV | {"H": 1, "Q": {"cycle": [1, 2, 3]}}, every=["k", 4], parameters={"k": 5})
    mode = model._truth.modes["only"]
    assert [M.period({"k": 5}) for M in (mode.A, mode.Q, mode.H)] == [1, 3, 20]
    with pytest.raises(ss.SymsldsError, match="every: expected whole numbers"):
        model.with_parameters({"k": 2.5})


def test_a_chain_and_a_detector_may_cycle():
    def mse(form, times):
        chain = {form: [0.9, [[0.5, 0.5], [0.2, 0.8]]] * times}
        model = ss.SLDS(A=[0.1, 0.9], Q=1, H=1, R=1, x0=1, P0=1, transition=chain, prior=[1, 0])
        return ss.error_moments(model, ss.Switching({form: [1, 0.7, [0.6, 0.9]] * times}), 7).mse

    assert_allclose(mse("cycle", 1), mse("per_step", 4))


SCENARIO = {"A": [0.1, 0.5, 0.9], "Q": 1, "H": 1, "R": 2, "x0": 1, "P0": 1}


@given(legs=st.lists(st.tuples(st.integers(0, 2), st.integers(1, 4)), min_size=1, max_size=5))
def test_the_truth_follows_its_schedule(legs):
    path = [mode for mode, steps in legs for _ in range(steps)]
    path += path[-1:] * 3
    by_hand = ss.SLDS(**SCENARIO | {"A": {"per_step": [SCENARIO["A"][mode] for mode in path]}})
    for written, same in [(ss.Kalman(A=0.3), ss.Kalman(A=0.3)), (ss.KnownMode(), ss.Kalman())]:
        actual = ss.error_moments(ss.SLDS(**SCENARIO, schedule=legs), written, len(path))
        assert_allclose(actual.mse, ss.error_moments(by_hand, same, len(path)).mse)


@pytest.mark.parametrize("written", [ss.Average(), ss.BestLinear(), ss.IMM(), ss.GPB(1)])
def test_a_filter_that_needs_a_chain_is_refused_without_one(written):
    model = ss.SLDS(**SCENARIO, schedule=[(0, 2), (2, 2)])
    with pytest.raises(ss.SymsldsError, match="needs a `transition` to believe"):
        resolve(model, written)
    assert list(ss.compare(model, steps=3).filters) == ["mode0", "mode1", "mode2", "known-mode"]


def test_filters_believe_the_chain_and_not_the_schedule():
    """A chain that never leaves mode 0 makes each of these the Kalman filter for mode 0."""
    model = ss.SLDS(**SCENARIO, schedule=[(2, 3), (1, 2)], transition=1, prior=[1, 0, 0])
    filters = {"own": ss.Kalman(0), "average": ss.Average(), "imm": ss.IMM(), "gpb": ss.GPB()}
    result = ss.compare(model, filters, 6, runs=50)
    assert_allclose(result["average"].mse, result["own"].mse)
    for name in filters:
        assert_allclose(result.simulated[name].mse, result.simulated["own"].mse)
    with pytest.raises(ss.SymsldsError, match="not a schedule; use average or imm"):
        resolve(model, ss.BestLinear())


@pytest.mark.parametrize(
    "chain", [{"per_step": [1, [[0, 1], [0, 1]], 1]}, [["n < 2", "n >= 2"], [0, 1]]]
)
def test_a_scenario_written_as_a_chain_gets_a_warning(chain):
    model = ss.SLDS(**SCENARIO | {"A": [0.1, 0.9]}, transition=chain, prior=[1, 0])
    with pytest.warns(ss.SymsldsWarning, match="write a scenario as `schedule`"):
        resolve(model, ss.IMM())
    assert resolve(model, ss.IMM(transition=0.9)).transition

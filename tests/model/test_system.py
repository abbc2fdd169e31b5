from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import sympy
from numpy.testing import assert_allclose

import symslds as ss

Z = [[0.9, 0.1], [0.3, 0.7]]
BASE = {"A": 0.5, "Q": 1, "H": 1, "R": 1, "x0": [0, 0], "P0": 1, "transition": Z}


def matrices(key, **changes):
    model = ss.SLDS(**BASE | changes)
    return [
        getattr(mode, key).numbers(model.parameters)[0].tolist()
        for mode in model._truth.modes.values()
    ]


@pytest.mark.parametrize(
    ("key", "changes", "expected"),
    [
        ("A", {"A": [[1, 2], [3, 4]]}, [[[1, 2], [3, 4]]] * 2),
        ("A", {"A": [np.eye(2), 3]}, [[[1, 0], [0, 1]], [[3, 0], [0, 3]]]),
        ("A", {"A": np.arange(8).reshape(2, 2, 2)}, [[[0, 1], [2, 3]], [[4, 5], [6, 7]]]),
        ("A", {"A": [1, 2], "x0": 0}, [[[1]], [[2]]]),
        ("A", {"A": [1, 2], "transition": None}, [[[1, 0], [0, 2]]]),
        ("A", {"A": scipy.sparse.diags([1.0, 2.0])}, [[[1, 0], [0, 2]]] * 2),
        (
            "A",
            {
                "A": sympy.Matrix([[sympy.Symbol("a") / 2, 0], [sympy.sqrt(4), 1]]),
                "parameters": {"a": 3},
            },
            [[[1.5, 0], [2, 1]]] * 2,
        ),
        ("H", {"H": [[1, 0]]}, [[[1, 0]]] * 2),
        ("H", {"H": [[1], [2]], "x0": 0}, [[[1], [2]]] * 2),
        ("H", {"H": [1, 0], "x0": 0}, [[[1]], [[0]]]),
        ("R", {"H": [[1, 0]], "R": [1, 2]}, [[[1]], [[2]]]),
        ("H", {"H": [0, [1, 0]]}, [[[0, 0]], [[1, 0]]]),
        ("H", {"H": {"per_step": [0, [1, 0]]}}, [[[0, 0]]] * 2),
        ("H", {"H": np.array([[True, False]])}, [[[1, 0]]] * 2),
        ("A", {"A": sympy.Identity(2)}, [[[1, 0], [0, 1]]] * 2),
        ("A", {"A": 2 * sympy.Identity(2) + sympy.ZeroMatrix(2, 2)}, [[[2, 0], [0, 2]]] * 2),
        (
            "A",
            {"A": sympy.BlockDiagMatrix(sympy.eye(1), sympy.Matrix([3]))},
            [[[1, 0], [0, 3]]] * 2,
        ),
        ("A", {"A": sympy.Array([[1, 2], [3, 4]])}, [[[1, 2], [3, 4]]] * 2),
        (
            "A",
            {"A": sympy.Array(np.arange(8).reshape(2, 2, 2))},
            [[[0, 1], [2, 3]], [[4, 5], [6, 7]]],
        ),
        ("A", {"A": [np.eye(2), 3], "transition": 0.9}, [[[1, 0], [0, 1]], [[3, 0], [0, 3]]]),
        ("Q", {"G": [[1], [2]]}, [[[1, 2], [2, 4]]] * 2),
        ("Q", {"G": [[[1], [2]], [[1], [0]]], "Q": [1, 2]}, [[[1, 2], [2, 4]], [[2, 0], [0, 0]]]),
        ("b", {"b": [[1], [2]]}, [[[1], [2]]] * 2),
        ("b", {"b": [[1, 2], [3, 4]]}, [[[1], [2]], [[3], [4]]]),
    ],
)
def test_a_list_of_modes_is_told_from_one_matrix(key, changes, expected):
    assert matrices(key, **changes) == expected


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"A": [0.9, 0.5]}, "A: this list of 2 could be one value or a value for each"),
        ({"H": [1, 0]}, "H: this list of 2 could be"),
        ({"G": [1, 2]}, "G: this list of 2 could be"),
        ({"A": sympy.MatrixSymbol("A", 2, 2)}, "A: expected a matrix of known size and entries"),
        ({"transition": [90, 80]}, "transition: .*for 90% write 0.9"),
        ({"transition": 0.9}, "transition: .*one mode"),
        ({"b": [1, 2]}, "b: this list of 2 could be"),
        ({"H": [np.ones(2), np.zeros(2)]}, "H: this list of 2 could be"),
        ({"A": [np.eye(2)] * 3}, "got 3 matrices for 2 mode"),
        ({"A": np.eye(2) * 1j}, "real number"),
        ({"A": None}, "A: missing"),
        ({"P0": [[1, 2], [2, 1]]}, "P0: a covariance must be positive semi-definite"),
        ({"P0": [[1e8, 0], [0, -1e-3]]}, "positive semi-definite"),
        ({"Q": [[1, 0.5], [0.4, 1]]}, r"Q: a covariance must be symmetric, but \[0\]\[1\]"),
        ({"x0": [0, np.nan]}, r"x0: expected finite numbers, got nan at \[1\]"),
        ({"x0": np.eye(2)}, "x0: expected a vector"),
        ({"parameters": {"q": 1, "s": "2*q"}}, r"parameters\.s: .*cannot refer to a parameter"),
        ({"x0": ["n", 0]}, "x0: cannot depend on the step"),
        ({"prior": [0.5, 0.4]}, "prior: the probabilities must sum to 1"),
        ({"transition": [[0.9, 0.09], [0.3, 0.7]]}, r"row \[0\] sums to 0.99"),
        ({"weights": [1, -1]}, "weights of 0 or more"),
        ({"parameters": {"pi": 3}}, "reserved"),
        ({"modes": ["a", "a"]}, "same name"),
    ],
)
def test_bad_models(changes, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.SLDS(**BASE | changes)


@pytest.mark.parametrize(
    ("spec", "changes", "words"),
    [
        (ss.Kalman(), {"A": [np.eye(2), 0]}, "A: missing; give it, or name the `mode`"),
        (ss.Kalman(5), {}, "unknown mode 5"),
        (ss.Kalman(0, gain=[1, 2]), {}, "gain: expected a 2 x 2 matrix"),
        (ss.Kalman(0, gain="stedy"), {}, "did you mean 'steady'"),
        (ss.Kalman(0, tracks=[1, 0]), {}, "H: expected a 2 x 1 matrix"),
        (ss.Kalman(0, gain="steady"), {"R": "n"}, "no 'steady' gain"),
        (ss.Switching(0.9, bank=[0, ss.Kalman(0)]), {}, "exactly one bank member for each mode"),
        (ss.Switching([[0.9, 0.1]]), {}, "detection: expected a 2 x 2 matrix"),
        (
            ss.Average(),
            {"transition": np.eye(2)},
            "prior: missing.*no unique stationary distribution",
        ),
        (ss.Average(), {"R": "3 - n"}, r"R: .*\(at step 4\)"),
        (ss.Average(), {"R": "r"}, "R: unknown parameter 'r'"),
        (ss.IMM(), {}, "use simulate"),
        (ss.Kalman, {}, "unknown filter"),
        (ss.Kalman(1), {"modes": ["1", "2"]}, "an index or the mode named"),
        (ss.Average(), {"R": "1/(n - 3)^2"}, "R: .*divide by zero.* at step 3"),
    ],
)
def test_bad_filters(spec, changes, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.error_moments(ss.SLDS(**BASE | changes), spec, 5)


@pytest.mark.parametrize("stay", [[0.8, 0.6, 1], [[0.8], [0.6], [1]], "[0.8 p 1]"])
def test_probabilities_of_staying(stay):
    model = ss.SLDS(**BASE | {"transition": stay, "parameters": {"p": 0.6}})
    expected = [[0.8, 0.1, 0.1], [0.2, 0.6, 0.2], [0, 0, 1]]
    assert_allclose(model._truth.transition.numbers(model.parameters)[0], expected)


def test_the_default_prior_is_the_stationary_distribution():
    default, given = (
        ss.SLDS(**BASE | {"A": [np.eye(2), 0], "prior": p}) for p in (None, [0.75, 0.25])
    )
    assert_allclose(*(ss.error_moments(model, ss.Average(), 3).mse for model in (default, given)))


def test_every_form_of_detection():
    model = ss.SLDS(**BASE | {"A": [0.1, 0.5, 0.9], "x0": 1, "transition": np.full((3, 3), 1 / 3)})

    def mse(detection, **more):
        return ss.error_moments(model, ss.Switching(detection, **more), 2).mse

    even = np.full((3, 3), 0.1) + 0.7 * np.eye(3)
    for same in (0.8, "4/5", [0.8] * 3, {"per_step": [0.8, even]}, Fraction(4, 5)):
        assert_allclose(mse(same), mse(even))
    assert_allclose(mse(0.8, bank=["mode2", "mode0", "mode1"]), mse(even))
    assert_allclose(mse([1, 0.8, 0]), mse([[1, 0, 0], even[1], [0.5, 0.5, 0]]))


@pytest.mark.parametrize(
    ("keys", "states"),
    [
        ({"A": np.eye(3), "H": [1, 0, 0]}, 3),
        ({"A": [0.9, 0.5, 0.1]}, 3),
        ({"A": {"cycle": [np.eye(2), np.eye(2) / 2]}}, 2),
        ({"A": [np.eye(3), np.eye(3) / 2], "transition": 0.9}, 3),
        ({"modes": {"a": {"A": 1}, "b": {"A": "[1 1; 0 1]"}}, "transition": 0.9}, 2),
        ({"A": [0.9, 0.5], "transition": 0.9}, 1),
        ({"A": [[0.9], [0.5]], "transition": 0.9}, 1),
    ],
)
def test_an_x0_of_zero_takes_its_size_from_a(keys, states):
    assert ss.SLDS(**{"x0": 0, "P0": 1, "Q": 1, "H": 1, "R": 1} | keys).states == states


def test_any_other_x0_of_the_wrong_size_is_named_beside_a():
    with pytest.raises(ss.SymsldsError, match=r"^A: .*x0, which sets the state's size"):
        ss.SLDS(x0=5, P0=1, A=np.eye(3), Q=1, H=[1, 0, 0], R=1)


def test_a_filters_table_is_in_one_order_of_the_states():
    mode = {"states": ["v", "p"], "A": [[1, 0], [1, 1]], "Q": [1, 0]}
    model = ss.SLDS(states=["p", "v"], x0=0, P0=1, H=[1, 0], R=1, modes={"m": mode})
    for order, written in [
        ("p, v", ss.Kalman(P0=[100, 1], gain=[0.5, 0])),
        ("v, p", ss.Kalman(gain=[0, 0.5])),
    ]:
        with pytest.warns(ss.SymsldsWarning, match=f"read in the order {order}"):
            assert ss.error_moments(model, written, 1).variance[1].tolist() == [0.75, 2]
    said = ss.Kalman(states=["p", "v"], gain=[0.5, 0])
    assert ss.error_moments(model, said, 1).variance[1].tolist() == [0.75, 2]

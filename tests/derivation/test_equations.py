"""What the derivation types in a rearranged form equals the plain form."""

from sympy import Identity, MatrixSymbol

from symslds.algebra import normal_form
from symslds.derivation import equations as d


def test_the_general_error_step_is_that_of_any_affine_filter():
    K, B, F, J0, c0 = d.LETTERS
    Lambda, c = MatrixSymbol("Lambda", d.k, d.k), MatrixSymbol("c", d.k, 1)
    x_n, carried = d.next_state(d.x), Lambda * d.T * d.x - d.e
    plain = Lambda * d.T * x_n - (F * carried + K * d.measurement(x_n) + c)
    letters = {B: Lambda - K * d.Hd}
    letters |= {J0: letters[B] * d.Ad - F * Lambda, c0: letters[B] * d.bd - K * d.dd - c}
    assert normal_form(d.general_error_step(d.LETTERS).xreplace(letters) - plain).is_ZeroMatrix


def test_the_error_step_is_that_of_the_kalman_filter():
    x_n = d.next_state(d.x)
    plain = d.T * x_n - d.update(d.predict(d.T * d.x - d.e), d.measurement(x_n))
    assert normal_form(d.error_step() - plain).is_ZeroMatrix


def test_the_innovation_takes_the_error_step_with_its_own_letters():
    plain = d.innovation(d.predict(d.T * d.x - d.e), d.measurement(d.next_state(d.x)))
    assert normal_form(d.general_error_step(d.INNOVATION) - plain).is_ZeroMatrix


def test_a_matched_filter_claims_its_true_error_with_correlated_noises():
    step, own = d.recursion(correlated=True).coefficients, d.riccati(correlated=True)
    truth = dict(zip((*d.TRUE_MODEL, d.U), (*d.FILTER_MODEL, d.Ud), strict=True))
    true = step[d.G] * d.P * step[d.G].T + step[d.Nee].xreplace(step)
    true = true.xreplace(truth | {d.T: Identity(d.k)}).xreplace({d.z: d.k})
    assert normal_form(
        true - own[d.P_next].xreplace({s: own[s] for s in (d.B, d.P_ahead)})
    ).is_ZeroMatrix

import tomllib
from importlib.resources import files
from itertools import permutations

import pytest
from sympy.combinatorics import Permutation

import symslds as ss
from symslds.algebra import limits
from symslds.claims.file import build_claims
from symslds.claims.verdict import judge

HEAD = """
scalars = ["p"]
[matrices]
A = ["z", "z"]
B = ["z", "z"]
C = ["z", "z"]
D = ["z", "z"]
H = ["m", "z"]
G = ["z", "m"]
P = ["z", "z", "symmetric"]
R = ["m", "m", "symmetric"]
u = ["z", 1]
w = ["z", 1]
X = [2, 2]
[vectors]
x = "z"
[noises]
omega = "R"
[definitions]
S = "H*P*H' + R"
K = "P*H'*inv(S)"
after = "(I - K*H)*P"
L = "I - G*H"
"""


@pytest.fixture
def claim(file):
    return lambda text, more="": ss.verify(file(f'{HEAD}{more}\n[claims]\nc = "{text}"'))["c"]


@pytest.mark.parametrize(
    "text",
    [
        "(I - K*H)*P*(I - K*H)' + K*R*K' == after",
        "inv(after) == inv(P) + H'*inv(R)*H",
        "after == inv(inv(P) + H'*inv(R)*H)",
        "K == after*H'*inv(R)",
        "K == inv(inv(P) + H'*inv(R)*H)*H'*inv(R)",
        "after == P - K*S*K'",
        "after == after'",
        "I - H*K == R*inv(S)",
        "inv(I - K*H) == I + P*H'*inv(R)*H",
        "L*P*L' + G*R*G' == after + (G - K)*S*(G - K)'",
        "inv(S) == inv(R) - inv(R)*H*after*H'*inv(R)",
        "inv(A + u*w') == inv(A) - inv(A)*u*inv(1 + w'*inv(A)*u)*w'*inv(A)",
        "inv(A*B)' == inv(A')*inv(B')",
        "inv(A) - inv(B) == inv(A)*(B - A)*inv(B)",
        "trace(G*H) == trace(G'*H')",
        "E(x)'*E(x) + trace(Cov(x)) == trace(Cov(x) + E(x)*E(x)')",
        "u*w'*A*u == u*u'*A'*w",
        "Cov((x'*A)') == A'*Cov(x)*A",
        "Cov(H*x + omega, omega) - R == 0",
        "p*A/(1 + p) + A/(1 + p) == A^1",
        "(A + 0.1*I)^2 == A*A + A/5 + I/100",
    ],
)
def test_the_usual_identities_are_proved(claim, text):
    assert claim(text).verdict == "proved"


def test_what_is_true_but_not_proved_is_only_tested(claim):
    cayley_hamilton = "X*X - trace(X)*X + (trace(X)^2 - trace(X*X))/2*I == 0"
    assert claim(cayley_hamilton).verdict == "tested"
    found = claim("trace(G*inv(I + H*G)*H) == trace(I - inv(I + G*H))")
    assert found.verdict == "tested"
    assert any(sizes["m"] > sizes["z"] > 5 for sizes in found.sizes)
    assert any(sizes["z"] > sizes["m"] > 5 for sizes in found.sizes)


def test_an_identity_of_all_2_by_2_matrices_is_refuted(claim):
    terms = (
        "+-"[Permutation(list(order)).is_odd] + "*".join("ABCD"[i] for i in order)
        for order in permutations(range(4))
    )
    found = claim("".join(terms) + " == 0")
    assert (found.verdict, found.counterexample.sizes, found.holds_for_scalars) == (
        "refuted",
        {"z": 3},
        True,
    )


def test_a_refutation_speaks_in_the_users_names(claim):
    found = claim("Cov(x - G*(H*x + omega)) == L*Cov(x) + G*R*G'")
    assert found.derived == "G*R*G' + L*Cov(x)*L'"
    assert (found.missing, found.extra, found.holds_for_scalars) == (
        ("L*Cov(x)*L'",),
        ("L*Cov(x)",),
        False,
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("A*H == A", r"claims\.c: the product 'A\*H' does not fit: 'A' is z x z and 'H' is m x z"),
        ("A + H == A", "two sides of '\\+' do not fit"),
        ("A + 1 == A", "'1' is a scalar"),
        ("inv(H) == G", "needs a square matrix"),
        ("inv(u*w')*u*w' == I", "states nothing"),
        ("A", "expected LEFT == RIGHT"),
        ("Cov(A) == A", "needs a column vector"),
        ("afer == P", "did you mean 'after'"),
        ("inv(A - A) == I", "zero matrix"),
        ("inv(X*X - trace(X)*X + (trace(X)^2 - trace(X*X))/2*I)*0 == 0", "states nothing"),
        ("((A^30)^30)^30 == A", "limit of 2,000 factors"),
        ("9^(9^(9^9))*A == A", "limit of 32"),
    ],
)
def test_bad_claims(claim, text, words):
    with pytest.raises(ss.SymsldsError, match=words):
        claim(text)


def test_definitions_that_double_are_refused(claim):
    doubling = 'd0 = "A"\n' + "\n".join(f'd{n + 1} = "d{n} + d{n}\'"' for n in range(60))
    with pytest.raises(ss.SymsldsError, match=r"definitions\.d\d+: .*limit"):
        claim("d60 == A", doubling)


def test_the_audit_of_the_paper():
    claims = ss.verify().claims
    refuted = {name: found for name, found in claims.items() if found.verdict != "proved"}
    assert {f"eq{n}" for n in range(9, 21)} | {
        "cov_x",
        "cov_ex",
        "u_n",
        "K_d",
        "J_n",
    } <= claims.keys()
    assert refuted.keys() == {
        "eq13",
        "eq20",
        "eq20_noise",
        "eq20_uncorrelated",
        "eq20_sufficiency",
        "section7_gain",
    }
    assert {(found.verdict, found.correction.verdict) for found in refuted.values()} == {
        ("refuted", "proved")
    }
    assert claims["eq13"].missing == ("B*Ad*Cov(e, x)*J'", "J*Cov(x, e)*Ad'*B'")


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("eq15", "now[i]*", ""),
        ("eq16", "pi[l]*", ""),
        ("eq19_second_moment", "pi[l,q]", "pi[l,q]^2"),
    ],
)
def test_the_sums_in_the_audit_can_fail(name, old, new):
    tables = tomllib.loads(files("symslds.claims.paper").joinpath("equations.toml").read_text())
    tables["claims"] = {name: tables["claims"][name].replace(old, new)}
    assert judge(build_claims(tables)[name]).verdict == "refuted"


@pytest.mark.slow
def test_what_is_too_large_to_expand_is_still_tried(claim, monkeypatch):
    monkeypatch.setattr(limits, "TERMS", 1000)
    assert claim("(A + B + C + D)^12 == (D + C + B + A)^12").verdict == "tested"
    assert claim("(A + B + C + D)^12 == (D + C + B + A')^12").verdict == "refuted"


def test_three_updates_in_a_row(claim):
    updates = ['P0 = "P"'] + [
        f"P{n + 1} = \"P{n} - P{n} {H}' inv({H} P{n} {H}' + {R}) {H} P{n}\""
        for n, (H, R) in enumerate([("H", "R"), ("A", "I"), ("w'", "p")])
    ]
    information = "inv(P3) == inv(P) + H' inv(R) H + A' A + w w'/p"
    assert claim(information, "\n".join(updates)).verdict in ("proved", "tested")
    assert claim(information.replace("A' A", "A A'"), "\n".join(updates)).verdict == "refuted"


def test_the_prime_hides_no_difference(claim):
    assert claim(f"{2**61}*A == A").verdict == "refuted"


def test_each_pair_of_sizes_is_tried_in_both_orders(file):
    text = """
    matrices = { H = ["b", "a"], X = ["c", "a"], Y = ["a", "d"], Z = ["d", "e"] }
    claims.c = "X*H'*inv(H*H')*H*Y*Z == X*Y*Z"
    """
    assert ss.verify(file(text)).verdict == "refuted"

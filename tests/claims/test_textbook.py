"""Equations as estimation texts have them: each true one, and the same with a slip."""

# ruff: noqa: E501

import tomllib

import pytest

from symslds.claims.file import build_claims
from symslds.claims.verdict import judge

TABLES = tomllib.loads("""
scalars = ["p", "r1", "dt", "q", "lam", "w[i]", "Z[i,j]", "pr[i]", "mu[i]"]
indices = { i = "N", j = "N" }
[matrices]
A = ["z", "z"]
B = ["z", "z"]
U = ["z", "z"]
G = ["z", "m"]
H = ["m", "z"]
h = [1, "z"]
P = ["z", "z", "positive"]
P2 = ["z", "z", "positive"]
Q = ["z", "z", "positive"]
X = ["z", "z", "symmetric"]
R = ["m", "m", "positive"]
u = ["z", 1]
b = ["m", 1]
"m[i]" = ["z", 1]
"P[i]" = ["z", "z", "positive"]
"H[i]" = ["m", "z"]
"R[i]" = ["m", "m", "positive"]
"W[i]" = ["z", "m"]
[vectors]
x = "z"
y = "m"
"x[i]" = "z"
[indicators]
g = "lam"
"got[i]" = "pr[i]"
[modes]
"s[i]" = "mu[i]"
[noises]
e = "P"
v = "R"
nu = "ahead"
n1 = "r1"
"v[i]" = "R[i]"
"same[i]" = "P"
[definitions]
S = "H P H' + R"
K = "P H' inv(S)"
after = "(I - K H) P"
ahead = "A P A' + Q"
any_gain = "(I - G H) P (I - G H)' + G R G'"
F = "[1, dt; 0, 1]"
mean = "sum(i, w[i] m[i])"
""")
P, T = "proved", "tested"


def verdict(text, *assumptions):
    assume = {f"a{n}": assumption for n, assumption in enumerate(assumptions)}
    return judge(build_claims(TABLES | {"assume": assume, "claims": {"c": text}})["c"])


# The claim, its verdict, a slip as (old, new), and any assumptions.
# fmt: off
CASES = [
    ("tr(K H) = tr(H K)", P, ("tr(H K)", "tr(H P H')")),
    ("P h'/(h P h' + r1) = inv(inv(P) + h' h/r1) h'/r1", P, ("h' h/r1", "h' h*r1")),
    ("inv(P/p + P2/(1-p)) = p (1-p) inv((1-p) P + p P2)", P, ("(1-p) P + p P2", "p P + (1-p) P2")),
    ("inv(inv(P) + inv(P2)) = P inv(P + P2) P2 = P - P inv(P + P2) P", P, ("P2) P2", "P2) P")),
    ("inv(A + u u') = inv(A) - inv(A) u u' inv(A)/(1 + u' inv(A) u)", P, ("1 + u'", "1 - u'")),
    ("u' u A = A u' u", P, ("A u' u", "A u u'")),
    ("Cov(nu) = A P A^T + Q", P, ("A^T", "A")),
    # Blocks
    ("Cov([e; H e + v]) = [P, P H'; H P, S]", P, ("S]", "R]")),
    ("Cov([x; y]) = [Cov(x), Cov(x, y); Cov(y, x), Cov(y)]", P, ("Cov(y)]", "E(y y')]")),
    ("[I, -K] * [P, P H'; H P, S] * [I, -K]' = after", P, ("H P, S", "H P, R")),
    ("[H, 0] * [x; y] = H x", P, ("= H x", "= y")),
    ("[I, 0] * [P, G; G', R] * [I, 0]' = P", P, ("= P", "= after")),
    ("inv([P, P H'; H P, S]) = [inv(P) + H' inv(R) H, -H' inv(R); -inv(R) H, inv(R)]", P,
     ("-H' inv(R);", "H' inv(R);")),
    ("det([P, G; G', R]) = det(R) det(P - G inv(R) G')", T, ("P - G", "P + G")),
    ("F*F = [1, 2 dt; 0, 1]", P, ("2 dt", "dt^2")),
    ("inv(F) = [1, -dt; 0, 1]", P, ("-dt", "1/dt")),
    ("q [dt^2/2; dt] [dt^2/2; dt]' = q [dt^4/4, dt^3/2; dt^3/2, dt^2]", P, ("dt^4/4", "dt^4/3")),
    ("[H; H]' inv(diag(R, R)) [H; H] = 2 H' inv(R) H", T, ("2 H'", "H'")),
    # Determinants, Kronecker products, roots and logarithms
    ("det(lam I - F) = (lam - 1)^2", P, ("- 1", "- dt")),
    ("det([p, 1, 0; q, p, 1; 0, q, p]) = p^3 - 2 p q", P, ("- 2", "+ 2")),
    ("det(A B') = det(A) det(B)", P, ("A B'", "A + B'")),
    ("det(I + G H) = det(I + H G)", T, ("I + H G", "I - H G")),
    ("log(det(S)) - log(det(R)) = log(det(P)) - log(det(after))", T, ("- log(det(R))", "")),
    ("sqrt(det(P) det(P2)) = sqrt(det(P)) sqrt(det(P2))", T, ("sqrt(det(P2))", "det(P2)")),
    ("(q + sqrt(q^2 + 4 q r1))^2/4 = q (q + sqrt(q^2 + 4 q r1))/2 + q r1", P, ("+ q r1", "+ r1")),
    ("vec(A X B) = kron(B', A) vec(X)", P, ("B', A", "A, B'")),
    ("vec(P - A P A') = (I - kron(A, A)) vec(P)", P, ("A, A", "A, A'")),
    ("vec(A B) = kron(I, A) vec(B)", P, ("I, A", "A, I")),
    ("tr(A' B) = vec(A)' vec(B)", P, ("A' B", "A B")),
    ("inv(kron(A, R)) = kron(inv(A), inv(R))", P, ("inv(A), inv(R)", "inv(R), inv(A)")),
    # Gradients
    ("diff(tr(any_gain), G) = -2 P H' + 2 G S", P, ("2 G S", "G S")),
    ("diff(log(det(A)), A) = inv(A)'", P, ("inv(A)'", "inv(A)")),
    ("diff(log(det(P)) + u' inv(P) u, P) = inv(P) - inv(P) u u' inv(P)", P, ("- inv", "+ inv")),
    ("diff((b - H u)' inv(R) (b - H u), u) = -2 H' inv(R) (b - H u)", P, ("-2", "2")),
    ("diff(tr(inv(p P + (1-p) P2)), p) = -tr(inv(p P + (1-p) P2)^2 (P - P2))", P, ("^2", "")),
    ("diff(tr(A^3), A) = 3 (A^2)'", P, ("(A^2)'", "A^2")),
    ("diff(sum(i, w[i] (u - m[i])' (u - m[i])), u) = 2 sum(i, w[i] (u - m[i]))", P, ("2 sum", "sum")),
    ("diff(sum(i, tr(W[i] R[i] W[i]')), W[j]) = 2 W[j] R[j]", P, ("2 W", "2 N W")),
    # Second moments
    ("E(x x') = Cov(x) + E(x) E(x)'", P, ("+ E", "- E")),
    ("E((x - E(x)) (y - E(y))') = Cov(x, y)", P, ("Cov(x, y)", "E(x y')")),
    ("E(x' A x) = tr(A Cov(x)) + E(x)' A E(x)", P, (" + E(x)' A E(x)", "")),
    ("E(x' G y) = tr(G Cov(y, x)) + E(x)' G E(y)", P, ("tr(G", "2 tr(G")),
    ("E(e' inv(P) e) = z", P, ("= z", "= 1")),
    ("E((H e + v)' inv(S) (H e + v)) = m", P, ("inv(S)", "inv(R)")),
    ("E(tr(e e')) = E(e' e) = tr(P)", P, ("tr(P)", "det(P)")),
    ("E((h e + n1)^2) = h P h' + r1", P, ("+ r1", "+ r1^2")),
    ("E(e (u' A e)) = P A' u", P, ("A' u", "A u")),
    ("E((u' e) e') = u' P", P, ("u' P", "u' P P")),
    ("E((e u') A (e u')) = P A' u u'", P, ("A' u", "A u")),
    ("Cov(u' x + 1) = u' Cov(x) u", P, ("u' x +", "2 u' x +")),
    ("E([e; v] [e; v]') = diag(P, R)", P, ("[e; v]'", "[e; v + H e]'")),
    # Indicators and sums
    ("Cov(g x) = lam Cov(x) + lam (1 - lam) E(x) E(x)'", P, ("lam (1 - lam)", "lam^2")),
    ("E(inv(inv(P) + g H' inv(R) H)) = P - lam K S K'", P, ("lam K", "lam^2 K")),
    ("(I - g K H) P (I - g K H)' + g K R K' = P - g K H P", P, ("P - g", "P - lam")),
    ("Cov(sum(i, W[i] v[i])) = sum(i, W[i] R[i] W[i]')", P, ("sum(i, W[i] R", "sum(i, j, W[j] R")),
    ("Cov(sum(i, same[i])/N) = P/N", P, ("P/N", "P/N^2")),
    ("Cov(sum(i, got[i] W[i] v[i])) = sum(i, pr[i] W[i] R[i] W[i]')", P, ("pr[i]", "pr[i]^2")),
    ("Cov(sum(i, got[i] m[i])) = sum(i, pr[i] (1 - pr[i]) m[i] m[i]')", P, ("(1 - pr[i])", "")),
    ("Cov(sum(i, x[i])) = sum(i, j, Cov(x[i], x[j]))", P, ("i, j, Cov(x[i], x[j])", "i, Cov(x[i])")),
    ("Cov(sum(i, s[i] x[i])) = sum(i, mu[i] (Cov(x[i]) + (E(x[i]) - sum(j, mu[j] E(x[j])))"
     " (E(x[i]) - sum(j, mu[j] E(x[j])))'))", P, ("Cov(x[i]) +", "Cov(x[i]) -")),
    ("sum(i, j, Z[i,j] w[i] m[j]) = sum(j, i, Z[i,j] w[i] m[j])", P, ("j, i, Z[i,j]", "j, i, Z[j,i]")),
    ("tr(sum(i, w[i] P[i])) = sum(i, w[i] tr(P[i]))", P, ("w[i] tr", "tr")),
    ("sum(i, inv(sum(j, inv(P[j]))) inv(P[i])) = I", P, ("inv(P[i])", "P[i]")),
    # Assumptions
    ("sum(i, w[i] (m[i] - mean)) = 0", P, ("w[i] (", "("), "sum(i, w[i]) = 1"),
    ("sum(j, sum(i, Z[i,j] w[i])) = 1", P, ("Z[i,j]", "Z[j,i]"),
     "sum(i, w[i]) = 1", "sum(j, Z[i,j]) = 1"),
    ("P = A^2 P A'^2 + A Q A' + Q", P, ("A Q A'", "A' Q A"), "P = A P A' + Q"),
    ("tr(P P2) = tr(Q X)", P, ("Q X", "Q P"), "P = A P A' + Q", "X = A' X A + P2"),
    ("vec(P) = inv(I - kron(A, A)) vec(Q)", P, ("A, A", "A', A'"), "P = A P A' + Q"),
    ("P = (A - A K H) P (A - A K H)' + A K R K' A' + Q", P, ("A K R K' A'", "K R K'"),
     "P = A after A' + Q"),
    ("inv(P) A + A' inv(P) = -inv(P) Q inv(P)", P, ("= -", "= "), "A P + P A' + Q = 0"),
    ("(A U) (A U)' = A A'", P, ("(A U) (A U)'", "(U A) (U A)'"), "U U' = I"),
    ("U' U = I", T, ("U' U", "U U"), "U U' = I"),
    ("G (H u + b) - u = G b", P, ("= G b", "= 0"), "G H = I"),
    ("(A + B)^2 = A^2 + 2 A B + B^2", P, ("2 A B", "A B"), "A B = B A"),
    ("E(x x') = P", P, ("= P", "= P + u u'"), "E(x) = 0", "Cov(x) = P"),
    ("Cov(H x + y) = H Cov(x) H' + Cov(y)", P, ("+ Cov(y)", "- Cov(y)"), "Cov(x, y) = 0"),
    # Order
    ("after <= P", P, ("<=", "<")),
    ("any_gain - after = (G - K) S (G - K)' >= 0", P, (">=", "<=")),
    ("Cov(H x + v) >= R", P, ("R", "2 R")),
    ("ahead > 0", P, ("ahead", "A P A'")),
    ("tr(after) <= tr(P)", P, ("tr(P)", "tr(P)/2")),
    ("inv(P + P2) <= inv(P)", T, ("inv(P + P2) <= inv(P)", "(P + P2)^2 >= P^2")),
    ("det(P + P2) >= det(P) + det(P2)", T, ("det(P2)", "1.1 det(P2)")),
    ("Cov(x + A x) <= 2 Cov(x) + 2 A Cov(x) A'", T, ("2 Cov(x) +", "1.9 Cov(x) +")),
    ("inv(P) <= inv(P2)", T, ("inv(P) <= inv(P2)", "P^2 >= P2^2"), "P >= P2"),
    ("inv(p inv(P) + (1-p) inv(P2)) <= p P + (1-p) P2", T, ("p P + (1-p) P2", "(1-p) P + p P2"),
     "0 <= p <= 1"),
    ("G R G' >= inv(H' inv(R) H)", T, ("inv(R)", "R"), "G H = I"),
    ("sum(i, w[i] m[i] m[i]') >= mean mean'", T, (">=", "<="), "sum(i, w[i]) = 1", "w[i] >= 0"),
    ("P <= P + 1e-12 Q", P, ("P + 1e-12 Q", "1e12 Q")),
    ("Cov(x) >= 0", P, (">=", ">")),
    ("sqrt(p^2) >= p", T, (">=", "=")),
    ("Cov(g v) <= R", P, ("R", "lam^2 R")),
]
# fmt: on


@pytest.mark.parametrize("case", CASES, ids=lambda case: case[0])
@pytest.mark.slow
def test_it_holds_and_its_slip_is_refuted(case):
    text, expected, (old, new), *assumptions = case
    true = verdict(text, *assumptions)
    assert (true.verdict, true.reason) == (expected, None)
    slipped = verdict(new.join(text.rsplit(old, 1)), *assumptions)
    assert (slipped.verdict, slipped.reason) == ("refuted", None)

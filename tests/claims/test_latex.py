"""The ways in which texts print their equations, and what each is read as."""

# ruff: noqa: E501

import pytest
from hypothesis import given
from hypothesis import strategies as st

import symslds as ss
from symslds.claims.claim import Claim
from symslds.claims.file import build_claims
from symslds.claims.latex import commands

SQUARE, COLUMN = ["n", "n"], ["n", 1]
MATRICES = [
    *"ABCFKPQX", "R_k", "F_k", "P_{k+1}^-", "P_{k+1}^+", "A^*", r"\Sigma^F", "P_{k|k-1}",
    "P_{n,n-1}", "P_{ss,k|k-1}", r"P_{\mathrm{new}}", r"K_{\Sigma_t}", r"K(\Sigma_t)", r"\hat P",
    r"\check{P}_k", r"\bar{P}", "H_s", "H_p", "P(k+1|k)", "F(k)", "Y", "Y^-", "W^-", "P_{k|k}^{(i)}",
    r"\mathcal{H}", r"\mathbf{H}", "P^{1/2}", "P_{min}",
]  # fmt: skip
VECTORS = ["u", "v", r"\hat{x}_{k-1}", "x_{k-1}^s", r"\bar{x}", r"\delta\tilde{x}", "m_i", "u[k]"]
TABLES = {
    "preamble": r"""
        \newcommand{\mat}[1] {\mathbf{#1}}  % a space before the body
        \newcommand{\matbar}[1]{\bar{\mat{#1}}}
        \newcommand*\T{^\mathsf{T}}
        \def\mA{\mat A} \def\mAi{\mA^{-1}} \def\mAiT{\mA^{-T}} \def\vzero{\mathbf{0}}
        \newcommand{\mBT}{\mat{B}^{-1}}  % wrongly, as a book may
        \newcommand{\pd}[2]{\frac{\partial #1}{\partial #2}}
        \newcommand{\ispsd}{\succeq} \newcommand{\est}[2][k-1]{\hat{#2}_{#1}}
        \DeclareMathOperator{\tr}{tr} \DeclareMathOperator*{\cov}{cov}
        \DeclarePairedDelimiter{\paren}{(}{)} \let\oldbar\bar \renewcommand{\vec}[1]{\bm{#1}}
        \def\forever{\forever\forever} \def\twice#1{\twice{#1#1}} \def\odd(#1){#1}
    """,
    "indices": {"i": "r", "j": "r"},
    "scalars": [r"$\Delta T$", r"$\omega$", "w[i]", "h", r"$\sigma_v^2$", r"$\pi_{ij}$"],
    "matrices": {f"${name}$": SQUARE for name in MATRICES} | {f"${v}$": COLUMN for v in VECTORS},
    "vectors": {"x": "n", "y": "n"},
}


def read(latex):
    text = latex if latex.startswith((r"\begin", "..", r"\[", "$")) else f"${latex}$"
    return build_claims(TABLES | {"claims": {"c": text}})["c"]


def reading(latex):
    claim = read(latex)
    assert isinstance(claim, Claim), claim.reason
    return claim.reading.replace("`", "")


# fmt: off
FORMULAS = {
    r"\|A\|_F^2": "((vec(A))'*(vec(A)))",
    r"\mat{A}\mat{P}\mat{A}\T": "A*P*A'",
    r"BF' + FF'": "B*F' + F*F'",
    r"\mathbf{APA}^T": "A*P*A'",
    r"\Delta T^2 Q + {\Delta T}^3 Q": "DeltaT^2*Q + DeltaT^3*Q",
    r"\matbar{x} - \oldbar x + \vec u": "bar{x} - bar{x} + u",
    r"\mAi + \mAiT + \mBT": "A^-1 + A^-1' + B^-1",
    r"\mat{I}_n - I + \mathbb{I}_{n \times n} + \vzero + 0_{n\times n}": "eye(n) - I + eye(n) + 0 + 0",
    r"\cov(x, y) + cov(x) + \text{Var}[y]": "Cov(x, y) + Cov(x) + Cov(y)",
    r"\tr(AB) + \tr AB + \operatorname{Tr}\{P\}": "trace(A*B) + trace(A*B) + trace(P)",
    r"A^\top + A^{\mathsf{T}} + A^\intercal + F^{T}_k + A^{\prime} + A^{'}": "A' + A' + A' + F_k' + A' + A'",
    r"A^{ - 1} + R^{-1}_k + (F_k^{-1})^T + A^{-\top}": "A^-1 + R_k^-1 + (F_k^-1)' + A^-1'",
    r"{A^{-1}}^2 + {A^2}^{-1} + A'^{-1}": "(A^-1)^2 + (A^2)^-1 + A'^-1",
    r"W^{-\mathsf{T}} + {Y^-}^T + (Y^{-1})^T + {Y^-}^{-1}": "W^-' + Y^-' + (Y^-1)' + Y^-^-1",
    r"P^-_{k+1} - P_{k + 1}^{+} + {A^*}' + A^{\ast T} + \Sigma^F": "P_{k+1}^- - P_{k+1}^+ + A^*' + A^*' + Sigma^F",
    r"P_{k\mid k-1} + P_{k \vert k - 1} + P_{n,n-1} + P_{ss,k|k-1}": "P_{k|k-1} + P_{k|k-1} + P_{n,n-1} + P_{ss,k|k-1}",
    r"P_\text{new} + P_{new} + K_{\Sigma_t} + K(\Sigma_t)^T + P_{\min}": "P_new + P_new + K_{Sigma_t} + K(Sigma_t)' + P_min",
    r"\hat{\mathbf{P}} + \mathbf{\hat{P}} + \mathbf{\hat P} + \hat { \mathbf{P}} + \widehat P": "hat{P} + hat{P} + hat{P} + hat{P} + hat{P}",
    r"\check{P_k} + \overline{P} + {\bf P} + \bf{P}": "check{P}_k + bar{P} + P + P",
    r"{{\hat{\mathbf{x}}}_{k - 1}} + \est{x} + x^s_{k-1} + \delta\tilde x": "hat{x}_{k-1} + hat{x}_{k-1} + x_{k-1}^s + deltatilde{x}",
    r"{\left( {A + B} \right)^T} + \left (A+B\right ) + \big(A-B\big)": "(A + B)' + (A + B) + (A - B)",
    r"[A + B]^{-1} \Bigl\{ A - B \Bigr\} \paren*{A+B}^T": "(A + B)^-1*(A - B)*(A + B)'",
    r"{(A + B)}^T - {A + B}": "(A + B)' - A + B",
    r"F(k) P(k+1|k) F(k)' + F'(k) + P^{-1}(k+1|k)": "F(k)*P(k+1|k)*F(k)' + F(k)' + P(k+1|k)^-1",
    r"u[k] + P^{1/2} u + \sigma_v^2 u + \omega^{1/2} u": "u[k] + P^{1/2}*u + sigma_v^2*u + omega^(1/2)*u",
    r"\mathcal{H} + \bm{H}": "cal:H + bf:H",
    r"E[xx^T] + E\left( (x-u)(x-u)^T \right) + \mathbb{E}\{x\} u^T": "E(x*x') + E((x - u)*(x - u)') + E(x)*u'",
    r"\frac{A}{1-\omega} + \frac12 B": "(A/(1 - omega)) + (1/2)*B",
    r"\frac{\mAi uv^T\mAi}{1+v^T \mAi u}": "((A^-1*u*v'*A^-1)/(1 + v'*A^-1*u))",
    r"\underbrace{A(B - B)}_\mat{0} + \boxed{C} + \textcolor{red}{P}": "A*(B - B) + C + P",
    r"\begin{bmatrix} A & B \\ 0 & I \\ \end{bmatrix}^T": "[A, B; 0, I]'",
    r"\begin{bmatrix} \begin{bmatrix} A \\ B \end{bmatrix} & \begin{pmatrix} C \\[2pt] P \end{pmatrix} \end{bmatrix}": "[[A; B], [C; P]]",
    r"\left(\begin{array}{c|c} A & B \\ \hline C & P \end{array}\right)": "[A, B; C, P]",
    r"[H_s \ H_p] + [A \quad -B] + [A, B] + [A\,B \;\; C]": "[H_s, H_p] + [A, -B] + [A, B] + [A*B, C]",
    r"[u^T\; v^T]^T": "[u', v']'",
    r"\begin{vmatrix} A & B \\ C & P \end{vmatrix} + |A||B| + \det A \det B": "det([A, B; C, P]) + det(A)*det(B) + det(A)*det(B)",
    r"\ln\det P + \log |Q| + \sqrt{\omega} + \|u - v\|^2": "log(det(P)) + log(det(Q)) + sqrt(omega) + ((u - v)'*(u - v))",
    r"(B^T \otimes A)\operatorname{vec}(X)": "kron(B', A)*vec(X)",
    r"\sum_{i=1}^{r} w_i [P^{(i)}_{k|k} + m_i m_i^T] + Q": "sum(i, w[i]*(P_{k|k}^{(i)} + m[i]*m[i]')) + Q",
    r"\frac{1}{r}\sum\limits_{i,j} \pi_{j,i} m_j": "(1/r)*sum(i, j, pi[j,i]*m[j])",
    r"\frac{\partial\tr(KP)}{\partial\mat{K}} + \pd{|K|}{K} + \frac{d}{dK} \tr(K) + \nabla_K \tr K": "diff(trace(K*P), K) + diff(det(K), K) + diff(trace(K), K) + diff(trace(K), K)",
}
DISPLAYS = {
    r"$\text{tr } P = {\rm tr}\, Q = \mbox{tr} \; A$": "trace(P) == trace(Q) == trace(A)",
    r"$\text{\bf P} = \mbox{\boldmath $A$}^{\mkern-1.5mu\mathsf{T}}$": "P == A'",
    r"\begin{align*} P &= A \nonumber \\ & = B \label{x} \\ &\qquad + C. \end{align*}": "P == A == B + C",
    r"\begin{align} P &= A \\ P &= B, \\ Q &= C \end{align}": "P == A, P == B, Q == C",
    r"\begin{align} P &= A(B \\ &\qquad + C) \\ &\quad \times K \\ &\quad F \\ &= Q \end{align}": "P == A*(B + C)*K*F == Q",
    r"\begin{align} P &= A\left(B \right. \\ & \left. - C\right) - \\ & Q \end{align}": "P == A*(B - C) - Q",
    r"\begin{align} P &= A \\ -Q &= B \\ A + B \\ &= C \end{align}": "P == A, -Q == B, A + B == C",
    r"\begin{align} &P + Q \\ &\quad - A = B \end{align}": "P + Q - A == B",
    "\\begin{align} P &= A % TODO = B\n \\intertext{and so, as $A = B$,} &= B \\eqcite{z} \\end{align}": "P == A == B",
    r"\begin{aligned} \text{Predict step} \\ P &= A \\ \text{Update:} \quad Q &= B \\ \text{Gain} && K &= C \end{aligned}": "P == A, Q == B, K == C",
    r"\begin{eqnarray} P & = & A \\ & & + B \\ & \stackrel{(a)}{=} & C \end{eqnarray}": "P == A + B == C",
    r"\begin{alignat}{2} P &= A,\; & Q &= B \\ &= C & &= K \end{alignat}": "P == A == C, Q == B == K",
    r"\begin{equation}\begin{split} P ={}& A \\ &+ B \end{split}\end{equation}": "P == A + B",
    r"\begin{multline} P = A \\ B \\ - C = Q \end{multline}": "P == A*B - C == Q",
    r"$$ P := A, \quad Q \triangleq B \qquad \text{and} \quad K = C; $$": "P == A, Q == B, K == C",
    r"\[ P = A \quad Q = B \]": "P == A, Q == B",
    r"\[ P = A \quad + B \quad C \]": "P == A + B*C",
    ".. math::\n   :label: x\n\n   P &= A\n\n   &= B\n\n   Q &= C": "P == A == B, Q == C",
    r"$P - Q \ispsd0$": "P - Q >= 0",
    r"$P \succ 0, \quad Q \succ A$": "P > 0, Q > A",
    r"$0 \prec P \leq Q$": "0 < P <= Q",
    r"$P_{k|k-1}$ == A*$\hat P$*A' + Q": "P_{k|k-1} == A*hat{P}*A' + Q",
}
SIDE_CONDITIONS = [
    r"\begin{align} P &= A & \text{if } AB = BA \end{align}",
    r"\begin{align} P &= A && AB = BA \end{align}",
    r"\begin{align} P &= A & (A \text{ symmetric}) \end{align}",
    r"P = A, \quad k = 1, \dots, N",
    r"P = A \qquad \forall k",
    r"P = A, \quad 0 \le \omega \le 1",
    r"P = A \quad (k \geq 0)",
    r"P = A \text{ where } A = B",
]
REFUSED = {
    r"u = \sum_i w_i u + m_i": "whether this term is in the sum",
    r"P = A + \text{h.o.t.} + B": "words inside a formula",
    r"\begin{align} P &= A \\ \text{the gain} &= B \end{align}": "words inside a formula",
    r"h = \frac{\partial \omega}{\partial h}": "define it by a formula",
    r"P = (A + B": r"at \$\(A \+ B\$: this bracket is not closed",
    r"P = A + B)": "closes no bracket",
    r"P = [A + B)": "not closed",
    r"P = {A": "expected a '}'",
    r"P = Y^{-T}": "transpose of Y\\^- or the inverse transpose of Y",
    r"P = X^{+}": "unknown name 'X\\^\\+'",
    r"P = (A + B)^{+}": "only a transpose, an inverse or a whole power",
    r"P = F_{k+1}": "unknown name 'F_{k\\+1}'; did you mean 'F_k'",
    r"P = R": "did you mean 'R_k'",
    r"P = P(k|k)": "unknown name 'P\\(k\\|k\\)'|conditional|unknown name 'k'",
    r"P = H": "declared in other fonts",
    r"P = I_k": "unknown name 'I_k'",
    r"P = A^{k-1}": "unknown name",
    r"P = {AB}^T": "prints on the last factor",
    r"P = \overline{A + B}": "over a formula",
    r"u = h^{\prime}(x)": "may be a derivative",
    r"P = A\tran": r"unknown macro \\tran",
    r"P = A^\tran": r"unknown macro \\tran",
    r"P = \forever": "does a macro call itself",
    r"P = \twice{A}": "does a macro call itself",
    r"P = \odd(A)": "cannot be read",
    r"P = \sum_{k=0}^\infty A": "infinite series",
    r"u = \sum_{i=2}^r m_i": "declared to run from 1 to r",
    r"u = \sum_{i \ne j} m_i": "all values",
    r"P = A \iff Q = B": "equivalence",
    r"P \approx A": "approximation",
    r"u = E[x|y]": "conditional",
    r"P = E(x-u)(x-u)^T": "not clear where the argument of E ends",
    r"h = \tr(A^T A)^{-1}": "not clear where the argument of trace ends",
    r"h = |\omega|": "absolute value",
    r"h = \|u\|_P^2": "Euclidean",
    r"h = 1/2\omega": "belongs to the divisor",
    r"h = 0,5 \omega": "decimal comma",
    r"P = \frac{A}{B}": "divides by a matrix",
    r"P = A + \text{higher order terms}": "words inside a formula",
    r"P = A + \cdots + B": "dots",
    r"P = \mathbf{1}": "ones or an identity",
    r"P = \input{other}": "unknown macro",
    "P = A^\top": "single quotes",
    "P = " + "{" * 500 + "A" + "}" * 500: "levels",
    "P = " + "(" * 500 + "A" + ")" * 500: "levels",
}
# fmt: on


@pytest.mark.parametrize(("latex", "plain"), FORMULAS.items())
def test_formulas(latex, plain):
    assert reading(f"${latex} = 0$") == f"{plain} == 0"


@pytest.mark.parametrize(("latex", "plain"), DISPLAYS.items())
def test_displays(latex, plain):
    assert reading(latex) == plain
    assert not read(latex).notes


@pytest.mark.parametrize("latex", SIDE_CONDITIONS)
def test_a_side_condition_is_passed_over_and_shown(latex):
    assert reading(latex) == "P == A"
    assert read(latex).notes[0].startswith("Passed over, and not assumed")


@pytest.mark.parametrize(("latex", "words"), REFUSED.items(), ids=lambda text: text[:30])
def test_what_is_doubtful_is_refused(latex, words):
    with pytest.raises(ss.SymsldsError, match=words):
        raise ss.SymsldsError(getattr(read(latex), "reason", "it was read"))


PIECES = [
    *"APuxEI01T{}()[]^_'&=+-,|$ %#.", r"\\", r"\mat", r"\T", r"\tr", r"\cov", r"\frac", r"\sqrt",
    r"\hat", r"\text", r"\label", r"\begin", r"\end", r"\left", r"\quad", r"\ ", "{bmatrix}", "_i",
    "{align}", r"\underbrace", r"\est", r"\pd", "^{-1}", "^2", r"\omega", r"\det", r"\log", "w_i",
    *sorted(commands.SIGNS),
]  # fmt: skip


@given(st.sampled_from([*DISPLAYS, *(f"${f} = 0$" for f in FORMULAS)]), st.data())
def test_damaged_latex_is_read_or_refused(latex, data):
    for _ in range(data.draw(st.integers(1, 3))):
        at, length = data.draw(st.integers(0, len(latex))), data.draw(st.integers(0, 4))
        latex = latex[:at] + data.draw(st.sampled_from(["", *PIECES])) + latex[at + length :]
    claim = read(latex)
    assert claim.links if isinstance(claim, Claim) else claim.reason

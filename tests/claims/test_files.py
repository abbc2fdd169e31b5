"""Claims files as wholes: their sections, and the LaTeX files that they cite."""

import json
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import symslds as ss
from symslds.claims.file import build_claims
from symslds.claims.verdict import judge

SQUARE = '[matrices]\nA = ["z", "z"]\nB = ["z", "z"]\n'
PAPER = r"""
\input{macros} \input{../outside} A price of 5\$, a \verb|$|, and a stray $ sign.
% \begin{equation} A = 0 \label{twice} \end{equation}
\begin{align}
  (AB)\T &= B\T A\T \\ &= (B\T) A\T \label{eq:chain} \\ &= A\T B\T \\
  A + B &= B + A \label{eq:next}
\end{align}
\be \same = A \label{eq:alias} \ee
\renewcommand{\same}{B}
\[ \same = B \label{eq:redefined} \]
\begin{equation} \label{eq:S} S = A A\T \end{equation}
\begin{gather} A = A \label{twice} \end{gather} \begin{gather} B = B \label{twice} \end{gather}
\begin{equation} \hidden = A \label{eq:outside} \end{equation}
"""
MACROS = r"\def\T{^T} \def\same{A} \def\be{\begin{equation}} \def\ee{\end{equation}}"


def test_equations_are_cited_by_label(file, tmp_path):
    (tmp_path / "paper").mkdir()
    file(PAPER, "paper/main.tex"), file(MACROS, "paper/macros.tex")
    file(r"\def\hidden{A}", "outside.tex")
    labels = ["eq:chain", "eq:next", "eq:alias", "eq:redefined", "eq:nxt", "twice", "eq:outside"]
    text = f'latex = ["paper/main.tex"]\n{SQUARE}[definitions]\nS = {{ label = "eq:S" }}\n'
    text += '[claims]\nS = "S == S\'"\n' + "".join(f'"{x}" = {{ label = "{x}" }}\n' for x in labels)
    result = ss.verify(file(text), keep_going=True)
    assert result["eq:chain"].link == "3 of 3: (B')*A' == A'*B'"
    assert [claim.verdict for claim in result.claims.values()] == [
        *("proved", "refuted", "proved", "proved", "proved"),
        *["unreadable"] * 3,
    ]
    assert "did you mean 'eq:next'" in result["eq:nxt"].reason
    assert "2 equations" in result["twice"].reason
    assert r"unknown macro \hidden" in result["eq:outside"].reason


def test_an_unreadable_claim_does_not_stop_the_others(cli, file):
    path = file(SQUARE + '[claims]\nbad = "A == (A"\nwrong = "A B == B A"')
    status, out, err = cli("verify", path, "--json")
    verdicts = [claim["verdict"] for claim in json.loads(out)["claims"].values()]
    assert (status, verdicts) == (2, ["unreadable", "refuted"])
    assert "claims.bad: in 'A == (A' at character 6" in err
    with pytest.raises(ss.SymsldsError, match=r"claims\.bad"):
        ss.verify(path)
    assert not ss.verify(path, keep_going=True).holds


def test_a_verdict_says_when_inverses_force_two_sizes_to_be_equal(file):
    text = """
        matrices.H = ["m", "n"]
        claims.forced = "inv(H'*H)*H' == H'*inv(H*H')"
        claims.free = "inv(H'*H)*H'*H == I"
    """
    result = ss.verify(file(text))
    assert (result.verdict, result["free"].notes) == ("proved", ())
    assert "exist only if m = n" in result["forced"].notes[0]


def test_a_refutation_says_when_symmetry_is_all_that_it_lacks(file):
    text = SQUARE + """[definitions]\n'$\\mathbf{1}$' = "I"\n[claims]\n"""
    text += r"c = '$(A B A^T + \bm 1)^T = A B A^T + I$'"
    assert ss.verify(file(text))["c"].notes == ("It does hold (tested) if these are symmetric: B.",)


def test_a_counterexample_meets_the_assumptions(file):
    text = """
        matrices = { A = [2, 2], P = [2, 2, "positive"], Q = [2, 2, "positive"] }
        assume.lyapunov = "P == A P A' + Q"
        claims.transposed = "P == A' P A + Q"
    """
    values = ss.verify(file(text))["transposed"].counterexample.values
    A, P, Q = (
        np.array([list(map(Fraction, row.split())) for row in values[name][1:-1].split(";")])
        for name in "APQ"
    )
    assert np.all(P - A @ P @ A.T == Q)
    assert np.any(P - A.T @ P @ A != Q)
    assert all(M[0, 0] > 0 and M[0, 0] * M[1, 1] > M[0, 1] ** 2 for M in (P, Q))


def test_names_of_new_functions_can_still_be_declared(file):
    text = """
        scalars = ["sum", "tr"]
        matrices = { det = ["z", "z"], vec = ["z", 1], E = ["z", "z"] }
        definitions = { T = "2", log = "det^T" }
        claims.c = "sum*log*vec + tr*E*vec == (det*det*sum + E*tr)*vec"
        claims.function = "det(det*E) == det(E)*det(det)"
    """
    assert ss.verify(file(text)).verdict == "proved"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SQUARE + '[definitions]\nC = "D"\nD = "C"', "in a circle"),
        (SQUARE + '[definitions]\nC = "D"\nD = "A +"', r"definitions\.D"),
        (SQUARE + "'$A$' = [1, 1]", "declared twice"),
        (SQUARE + "'$A + B$' = [1, 1]", "cannot be a name"),
        (SQUARE + '"P[i]" = [1, 1]', "unknown index 'i'"),
        ('indices.i = "r"\nscalars = ["w[i]"]\ndefinitions.s = "w[i]"', "depends on i"),
        ("indicators.g = 1.5", "from 0 to 1"),
        ('modes.g = "1/2"', "with an index"),
        ('vectors.x = "z"\nassume.a = "x == 0"', "make it a definition"),
        ("scalars = ['p']\nassume.a = '$p^2 = 1, p > 0$'", "an entry of its own"),
        ('latex = ["missing.tex"]', "missing.tex: cannot read"),
        ("preamble = '\\newcommand{\\x}{'", "preamble: expected a '}'"),
        ('claims.c = { label = "a" }', "needs its file"),
        (SQUARE + '[claims]\nc = "[A B; B A] == 0"', "',' between blocks"),
        (SQUARE + '[claims]\nc = "[A, 0] == [A, 0]"', "nothing settles the size"),
        (SQUARE + '[claims]\nc = "A - A\' >= 0"', "symmetric sides"),
        (SQUARE + '[assume]\na = "A == I"\nb = "A == 0"\n[claims]\nc = "A == B"', "not be met"),
        (SQUARE + '[assume]\na = "A A == A"\n[claims]\nc = "det(A)^2 == det(A)"', "too few trials"),
        ('scalars = ["z"]\n' + SQUARE + '[claims]\nc = "tr(A inv(A)) == z"', "size and a scalar"),
    ],
)
def test_bad_files(file, text, words):
    with pytest.raises(ss.SymsldsError, match=words):
        ss.verify(file(text))


FORMULAS = st.recursive(
    st.sampled_from([*"AHPuxpgI02", "nu", "w[i]"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *("({} + {})", "({} - {})", "({} {})", "({}/({}))", "({})'", "({})^2", "[{}, {}]"),
                *("[{}; {}]", "Cov({}, {})", "kron({}, {})", "diff({}, A)", "sum(i, {})"),
                *(name + "({})" for name in ("E", "inv", "tr", "det", "vec", "sqrt", "log")),
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=8,
)


@given(FORMULAS, st.sampled_from(["==", "<="]), FORMULAS)
def test_any_formulas_get_a_verdict_and_none_differs_from_itself(left, sign, right):
    claims = build_claims(
        {
            "scalars": ["p", "w[i]"],
            "indices": {"i": "r"},
            "matrices": {
                "A": ["z", "z"],
                "H": ["m", "z"],
                "P": ["z", "z", "positive"],
                "u": ["z", 1],
            },
            "vectors": {"x": "z"},
            "indicators": {"g": "p"},
            "noises": {"nu": "P"},
            "claims": {"same": f"{left} == {left}", "other": f"{left} {sign} {right}"},
        }
    )
    assert judge(claims["same"]).verdict != "refuted"
    other = judge(claims["other"])
    assert (other.verdict == "refuted") == bool(other.counterexample)
